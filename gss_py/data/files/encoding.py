"""Telling a text file's encoding, and checking that all of the file is text in it."""

import codecs
import io
import re
from dataclasses import dataclass
from pathlib import Path

from gss_py.data.files.codepages import plausible_code_pages
from gss_py.data.files.options import spelling
from gss_py.data.files.source import open_bytes
from gss_py.errors import DataError

BLOCK_SIZE = 1 << 20
_MOST_WORDS = 2_000
# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x19]")
_EAST_ASIAN = ("gbk", "cp950", "cp932", "cp949")
_TWO_WIDE_CHARACTERS = re.compile(rb"[\x80-\xff].[\x80-\xff].")
_WORD = re.compile(rb"[A-Za-z\x80-\xff]+")


@dataclass(frozen=True)
class Encoding:
    """A codec that decodes the whole file."""

    name: str
    doubt: str | None = None
    """If the name is only a guess: the error to give should any of the guessed text be needed."""


def detect_encoding(path: Path, given: str | None) -> Encoding:
    """The encoding, from the option, a byte-order mark or the bytes. Holds one block at a time."""
    with open_bytes(path) as stream:
        start = stream.read(4096)
    marked = next((name for mark, name in _MARKS.items() if start.startswith(mark)), None)
    if given and marked and not codecs.lookup(given).name.startswith(marked.removesuffix("-sig")):
        raise DataError(
            f"{path} is marked as {marked.removesuffix('-sig')}. Leave out {spelling('encoding', given)}."
        )
    known = marked or given or _unmarked_utf16(start)
    if known is None and len(_CONTROL.findall(start)) > len(start) // 100:
        raise DataError(f"{path} is binary or damaged: it is not a text table, an .xlsx workbook or Parquet.")
    name = known or "utf-8"
    line = _first_undecodable_line(path, name)
    if line is None:
        return Encoding(name)
    if known:
        raise DataError(
            f"Line {line} of {path} is not valid {name.removesuffix('-sig')}: the file is damaged or in "
            f"another encoding. Name the right one, such as {spelling('encoding', 'cp1252')}."
        )
    return _code_page(path)


def _unmarked_utf16(start: bytes) -> str | None:
    """Digits and delimiters have a zero byte in UTF-16, always on the same side."""
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) < max(len(start) / 8, 10 * min(even, odd), 2):
        return None
    return "utf-16-le" if odd > even else "utf-16-be"


def _first_undecodable_line(path: Path, name: str) -> int | None:
    try:
        with io.TextIOWrapper(open_bytes(path), name, newline="") as text:
            while block := text.read(BLOCK_SIZE):
                # pandas would silently end a cell at a zero byte.
                if "\0" in block:
                    raise DataError(
                        f"Line {_first_line_with(chr(0), path, name)} of {path} has a zero byte (NUL), so "
                        "the file is binary or damaged. If an export pads cells with these, remove them."
                    )
    except UnicodeDecodeError:
        return _first_line_with("\ufffd", path, name)
    except UnicodeError:  # UTF-16 or UTF-32 was named, and the file has no byte-order mark
        return 1
    return None


def _first_line_with(character: str, path: Path, name: str) -> int:
    with io.TextIOWrapper(open_bytes(path), name, errors="replace") as text:
        return next((number for number, line in enumerate(text, 1) if character in line), 1)


def _non_ascii_words(path: Path) -> dict[bytes, int]:
    """The first few distinct words that have a byte beyond ASCII, each with its line."""
    words: dict[bytes, int] = {}
    with io.TextIOWrapper(open_bytes(path), "latin-1") as text:
        for number, line in enumerate(text, 1):
            if not line.isascii():
                for word in _WORD.findall(line.encode("latin-1")):
                    if not word.isascii():
                        words.setdefault(word, number)
                if len(words) >= _MOST_WORDS:
                    break
    return words


def _code_page(path: Path) -> Encoding:
    words = _non_ascii_words(path)
    in_utf8 = [word for word in words if word.decode("utf-8", "ignore").encode() == word]
    if 2 * len(in_utf8) >= len(words):
        word = next((word for word in words if word not in in_utf8), max(words))
        doubt = (
            f"{path} is partly UTF-8, but {word.decode('utf-8', 'replace')!r} on line {words[word]} is not. "
            f"Retype it, or name the encoding, such as {spelling('encoding', 'cp1252')}."
        )
        return Encoding(_any_that_decodes(path, []), doubt)
    pages = [page for page in plausible_code_pages(words) if _first_undecodable_line(path, page) is None]
    if len(pages) == 1:
        return Encoding(pages[0])
    examples = pages[:3] or ["cp1252", "cp1250", "cp1251", "cp850", "mac-roman"]
    word = max(words, key=lambda word: len({word.decode(page, "replace") for page in examples}))
    if not pages and _TWO_WIDE_CHARACTERS.search(word):
        examples += [page for page in _EAST_ASIAN if _first_undecodable_line(path, page) is None]
    readings = ", ".join(f"{word.decode(page, 'replace')!r} in {page}" for page in examples)
    doubt = (
        f"{path} is not UTF-8, and its code page cannot be told: line {words[word]} reads {readings}. "
        f"Name the right one, such as {spelling('encoding', examples[0])}, or save the file as UTF-8."
    )
    return Encoding(_any_that_decodes(path, pages), doubt)


def _any_that_decodes(path: Path, pages: list[str]) -> str:
    return next(page for page in [*pages, "cp1252", "latin-1"] if _first_undecodable_line(path, page) is None)
