"""Cut a formula into tokens that remember where they stood, so that an error can point at them."""

import re
import unicodedata
from typing import NamedTuple

from gss_py.errors import FormulaError

MAX_CHARACTERS = 200_000
MAX_BRACKETS = 32
BOOLEANS = {"True": True, "False": False, "TRUE": True, "FALSE": False}

_NUMBER = r"(?:[0-9]++\.?+[0-9]*+|\.[0-9]++)(?:[eE][+-]?[0-9]++)?+(?![\w.])"
# Dots and leading digits are allowed (Sepal.Length, 2nd), and so are combining accents.
_NAME = r"[\w.\u0300-\u036f]++"
_TOKEN = re.compile(
    rf"""(?P<number>{_NUMBER})|(?P<name>{_NAME})|(?P<quoted>`(?:[^`]|``)*+`)
    |(?P<string>"(?:[^"\\]|\\.)*+"|'(?:[^'\\]|\\.)*+')
    |(?P<symbol>\*\*|//|%%|%in%|[<>=!]=|[-+*/%^:~|&!<>=,()\[\]])|(?P<stray>\S)""",
    re.VERBOSE | re.DOTALL,
)
_BARE_NAME = re.compile(rf"(?!{_NUMBER}){_NAME}")
_DUNDER = re.compile(r"(?:^|\.)__.*__(?:$|\.)")
_SYNONYMS = {"^": "**", "%%": "%"}
_ESCAPES = {"n": "\n", "t": "\t", "\\": "\\", '"': '"', "'": "'"}
_CLOSERS = {"(": ")", "[": "]"}
_STRAYS = {
    "`": "This backtick is never closed.",
    '"': "This quotation mark is never closed.",
    "'": "This quotation mark is never closed.",
    "{": "Braces are not used in formulas. Write arithmetic as I(a + b).",
    "$": "Name the column alone, without its table. If '$' is part of the name, put the name in backticks.",
}


class Span(NamedTuple):
    """A stretch of a formula."""

    source: str
    start: int
    end: int

    @property
    def text(self) -> str:
        return self.source[self.start : self.end]

    def through(self, last: "Span") -> "Span":
        return Span(self.source, self.start, last.end)

    def error(self, message: str) -> FormulaError:
        """The message, then the formula around this stretch with carets beneath it."""
        end = min(self.end, self.start + 50)
        first, last = max(0, self.start - 60), end + 40
        before = ("..." if first else "") + _one_line(self.source[first : self.start])
        marked = _one_line(self.source[self.start : end])
        after = _one_line(self.source[end:last]) + ("..." if last < len(self.source) else "")
        carets = " " * _width(before) + "^" * max(1, _width(marked))
        return FormulaError(f"{message}\n    {before}{marked}{after}\n    {carets}")


class Token(NamedTuple):
    kind: str  # number, name, quoted, string, end, or the symbol itself
    value: str
    span: Span


def tokenize(source: str) -> list[Token]:
    """The tokens of `source`, whose brackets are known to match, and a last one of kind "end"."""
    if len(source) > MAX_CHARACTERS:
        raise FormulaError(
            f"The formula has {len(source):,} characters, and the limit is {MAX_CHARACTERS:,}. "
            "Use fewer terms, or shorthand such as (s(a) + s(b) + s(c))**2."
        )
    tokens = [_token(match) for match in _TOKEN.finditer(source)]
    _check_brackets(tokens)
    end = len(source.rstrip())
    return [*tokens, Token("end", "", Span(source, end, end))]


def spell_name(name: str, *, quoted: bool = False) -> str:
    """A column's name as a formula must write it."""
    bare = _BARE_NAME.fullmatch(name) and name.strip(".") and not _DUNDER.search(name)
    if bare and not quoted and name not in BOOLEANS and not name.startswith(("np.", "numpy.")):
        return name
    return "`" + name.replace("`", "``") + "`"


def spell_value(value: object) -> str:
    """A number, a label, a truth value or a tuple of these, as a formula must write it."""
    if isinstance(value, str):
        escaped = value.replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n")
        return f'"{escaped}"'
    if isinstance(value, tuple):
        return "[" + ", ".join(map(spell_value, value)) + "]"
    return repr(value)


def _token(match: re.Match[str]) -> Token:
    kind, text, span = str(match.lastgroup), match.group(), Span(match.string, *match.span())
    if kind == "symbol":
        kind = text = _SYNONYMS.get(text, text)
    elif kind == "quoted":
        text = text[1:-1].replace("``", "`")
    elif kind == "string":
        text = re.sub(r"\\(.)", lambda escape: _ESCAPES.get(escape[1], escape[0]), text[1:-1])
    elif kind == "stray":
        general = f"{text!r} has no meaning in a formula. If it is part of a name, put the name in backticks."
        raise span.error(_STRAYS.get(text, general))
    elif kind == "name" and _DUNDER.search(text):
        raise span.error(
            "Python's special names are not allowed in a formula. If this is a column, put it in backticks."
        )
    return Token(kind, text, span)


def _check_brackets(tokens: list[Token]) -> None:
    opened: list[Token] = []
    for token in tokens:
        if token.kind in _CLOSERS:
            opened.append(token)
            if len(opened) > MAX_BRACKETS:
                raise token.span.error(
                    f"Brackets nest more than {MAX_BRACKETS} deep. Compute this as a column of the data."
                )
        elif token.kind in (")", "]") and (not opened or _CLOSERS[opened.pop().kind] != token.kind):
            raise token.span.error(f"This '{token.kind}' has no opening bracket to match it.")
    if opened:
        raise opened[-1].span.error(f"This bracket is never closed. Add '{_CLOSERS[opened[-1].kind]}'.")


def _one_line(text: str) -> str:
    return "".join(character if character.isprintable() else " " for character in text)


def _width(text: str) -> int:
    """Cells on a terminal, so that the carets line up under accents and East Asian names."""
    spacing = (character for character in text if not unicodedata.combining(character))
    return sum(2 if unicodedata.east_asian_width(character) in "WF" else 1 for character in spacing)
