"""Numbers as they are written with a decimal point or a decimal comma."""

import re

from gss_py.data.files.cells import Cell

MARKS = (".", ",")

_TYPOGRAPHY = str.maketrans(
    "−–‐‑\xa0\u202f\u2009’０１２３４５６７８９．，－＋",
    "----   '0123456789.,-+",
)
# Accounts write (3.25) or 3.25- for a negative. Without a mark, (1) and 2- are as likely to be labels.
_NEGATIVE = re.compile(r"\((\d[\d ']*[.,][\d.,]+)\)|(\d[\d ']*[.,][\d.,]+)-")
_WITH_UNIT = re.compile(r"([-+−(]?)([$€£¥₹])\s?(.+)|([^eE]*\d)\s?([$€£¥₹%])")
_INFINITY = re.compile(r"[+-]?inf(inity)?", re.IGNORECASE)


def _plain(mark: str) -> re.Pattern[str]:
    return re.compile(rf"[+-]?(\d+[{mark}]?\d*|[{mark}]\d+)([eE][+-]?\d+)?", re.ASCII)


def _grouped(mark: str, other: str) -> re.Pattern[str]:
    in_threes = rf"[1-9]\d{{0,2}}(?P<separator>[{other} '])\d{{3}}((?P=separator)\d{{3}})*"
    in_lakhs = rf"[1-9]\d?([{other}]\d\d)+[{other}]\d{{3}}"
    return re.compile(rf"[+-]?({in_threes}|{in_lakhs})([{mark}]\d*)?", re.ASCII)


PLAIN = {mark: _plain(mark) for mark in MARKS}
_GROUPED = {".": _grouped(".", ","), ",": _grouped(",", ".")}
_TO_PYTHON = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}


def numeral(cell: Cell, mark: str) -> str | None:
    """The number as Python writes it, if the cell is one when `mark` is the decimal mark.

    The digits are only moved, never computed with, so that `float` rounds once.
    """
    if not isinstance(cell, str):
        return repr(cell)
    if not cell.isascii():
        cell = cell.translate(_TYPOGRAPHY)
    if PLAIN[mark].fullmatch(cell):
        return cell.replace(",", ".")
    if _GROUPED[mark].fullmatch(cell):
        return cell.translate(_TO_PYTHON[mark])
    if negative := _NEGATIVE.fullmatch(cell):
        return numeral(f"-{negative[1] or negative[2]}", mark)
    return cell if _INFINITY.fullmatch(cell) else None


def is_number(cell: Cell) -> bool:
    """Whether the cell is a number under either decimal mark."""
    return numeral(cell, ".") is not None or numeral(cell, ",") is not None


def without_unit(cells: list[Cell]) -> tuple[list[Cell], str]:
    """The cells without a currency or percent sign, and that sign, if all their numbers carry the same."""
    bare: list[Cell] = []
    units = set()
    for cell in cells:
        match = _WITH_UNIT.fullmatch(cell) if isinstance(cell, str) else None
        amount = match and (match[4] or match[1] + match[3])
        if match and amount and is_number(amount):
            units.add(match[2] or match[5])
            bare.append(amount)
        elif is_number(cell):
            return cells, ""
        else:
            bare.append(cell)
    return (bare, units.pop()) if len(units) == 1 else (cells, "")


def proved_marks(by_point: list[str | None], by_comma: list[str | None]) -> set[str]:
    """The decimal marks that some cell needs in order to be a number, given the cells' two readings."""
    pairs = zip(by_point, by_comma, strict=True)
    return {"." if comma is None else "," for point, comma in pairs if (point is None) != (comma is None)}
