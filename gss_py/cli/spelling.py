"""The library's messages with the command line's flags in place of Python's keywords.

A message that marks its options with `errors.option` is taken at its word. In the others they are guessed.
"""

import re

from gss_py.cli.arguments import FITTING, FIXING, INTERVALS, LINKING, PREDICTING, READING, SELECTING
from gss_py.errors import FormulaError, Message, as_flag

_KEYWORDS = "|".join({**FITTING, **LINKING, **FIXING, **SELECTING, **PREDICTING, **INTERVALS})
_VALUE = r"""'[^']*'|"[^"]*"|-?(?:\d+(?:\.\d+)?(?:e[-+]?\d+)?|inf|nan)"""
_SETTING = re.compile(rf"(?<![\w.(`'\"-])({_KEYWORDS})=(?!=)({_VALUE})?")
# Messages about files give both spellings already: decimal=',' (--decimal ',').
_BOTH = re.compile(rf"\b(?:dayfirst|{'|'.join(READING)})(?:=(?:{_VALUE}|True|False))? \((--[^()]+)\)")
_PHRASES = {
    r"[Pp]ass (\w+)= to ssanova": r"use --\1",
    r"(?<=\. )use --": "Use --",
    r"Pass a function [\w ]*by name, with context=\{.*?\}": "Add its values to the data as a column",
    r", or pass the value in context": "",
    r"Convert it with pandas\.to_numeric or pandas\.to_datetime": "Write its values in one plain form",
    r"replace them with NaN": "empty those cells",
    r"(Add|Remove) it with \.dt\.tz_localize\([^)]*\)": r"\1 it in the file",
    r"\bsmoothing(?= names)": "--smoothing",
    r"\bmissing must be": "--missing must be",
    r", or one of statsmodels' own families": "",
    r"\bgss\.select\b": "gss-py select",
}


def for_command_line(message: str | Exception) -> str:
    own = Message(message)
    if own.on_command_line != own:
        return own.on_command_line
    # A formula's own options, and the lines that point into it, stay as they were typed.
    text, *pointer = own.split("\n")
    for phrase, replacement in _PHRASES.items():
        text = re.sub(phrase, replacement, text)
    if not isinstance(message, FormulaError):
        text = _SETTING.sub(_as_flag, _BOTH.sub(r"\1", text))
    return "\n".join([text, *pointer])


def _as_flag(match: re.Match[str]) -> str:
    name, value = match.groups()
    if re.search(r"\b(?:s|ti|te|C|jump|poly)\([^()]*$", match.string[: match.start()]):
        return match[0]
    if value is None:
        return as_flag(name)
    bare = value.strip("'\"")
    return f"{as_flag(name)} {bare if re.fullmatch(r'[A-Za-z0-9_.+-]+', bare) else value}"
