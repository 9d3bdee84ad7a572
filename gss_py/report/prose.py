"""Marks the user's names within a sentence, so that a column called "rate" or "above" reads as a name."""

from collections.abc import Iterable

from markupsafe import Markup, escape

from gss_py.errors import listing

# Unicode reserves these code points for a program's internal use.
_NAME, _NAME_END, _LABEL, _LABEL_END = "\ufdd0", "\ufdd1", "\ufdd2", "\ufdd3"
_TAGS = str.maketrans({_NAME: "<var>", _NAME_END: "</var>", _LABEL: "<code>", _LABEL_END: "</code>"})
_NO_TAGS = dict.fromkeys(_TAGS)


def var(name: str) -> str:
    """A variable or a level."""
    return f"{_NAME}{name}{_NAME_END}"


def code(label: str) -> str:
    """A term or a formula."""
    return f"{_LABEL}{label}{_LABEL_END}"


def codes(labels: Iterable[str], most: int = 5) -> str:
    return listing(map(code, labels), most)


def capital(text: str) -> str:
    return text[:1].upper() + text[1:]


def html(sentence: str) -> Markup:
    return Markup(str(escape(sentence)).translate(_TAGS))


def plain(sentence: str) -> str:
    return sentence.translate(_NO_TAGS)
