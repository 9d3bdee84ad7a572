"""Single values: which are numbers, how a level is spelt, and when two labels mean the same level."""

import datetime as dt
import re
from collections.abc import Iterable, Sequence
from decimal import Decimal
from numbers import Real

import numpy as np
import pandas as pd

from gss_py.data.times import date_label, read_date, read_duration

Label = str | int | float | bool

# Stricter than float(), which also takes "nan", "infinity" and "1_000".
_NUMERAL = re.compile(r"\s*[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?\s*", re.ASCII)
_LONG, _LONGEST = 13, 300  # powers of ten
TRUTHS = {"true": True, "false": False}


def read_number(value: object) -> float | None:
    """The value of a number, a boolean or a numeral, or None for anything else."""
    if isinstance(value, str):
        return float(value) if _NUMERAL.fullmatch(value) else None
    if isinstance(value, Real | Decimal | np.bool_) and not isinstance(value, np.timedelta64):
        # Through Decimal, an integer beyond the range of floats is infinite instead of an OverflowError.
        return float(Decimal(value) if isinstance(value, int) else value)
    return None


def is_boolean(labels: Sequence[object]) -> bool:
    return len(labels) > 0 and all(isinstance(label, bool | np.bool_) for label in labels)


def plain_label(value: object) -> Label:
    """A value as JSON can hold it, spelt the same however it was stored."""
    if isinstance(value, str):
        return str.__str__(value) if type(value) is not str else value
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if (span := read_duration(value)) is not None:
        return str(pd.Timedelta(span))
    if isinstance(value, dt.date | np.datetime64) and (date := read_date(value)) is not None:
        return date_label(date)
    if isinstance(value, int | np.integer):
        return int(value)
    if isinstance(value, Decimal) and value.is_finite() and _LONG < value.adjusted() < _LONGEST:
        # A float would merge long identifiers.
        return int(value) if value == int(value) else str(value).rstrip("0")
    # Going through the text makes a float32 0.1 the label 0.1.
    number = float(str(value)) if isinstance(value, np.floating) else read_number(value)
    if number is None:
        return str(value)
    return int(number) if number.is_integer() and abs(number) < 2**63 else number


def sorted_labels(labels: Iterable[Label]) -> list[Label]:
    """Numerals sort as their numbers do, so that a column of codes has one order as text and as integers."""
    distinct = set(labels)
    if all(isinstance(label, str) and _NUMERAL.fullmatch(label) for label in distinct):
        return sorted(distinct, key=lambda label: (Decimal(label), label))
    return sorted(distinct, key=lambda label: (isinstance(label, str), label))


def level_positions(labels: Iterable[Label], levels: Sequence[Label]) -> list[int]:
    """Each label's position among the levels, or −1.

    A file read in batches gives 7 in one and "7" in the next, so text also matches the number or
    boolean that it spells, provided that only one level does. Text against text must be exact.
    """
    exact = {level: position for position, level in enumerate(levels)}
    spelt: dict[object, int] | None = None
    positions = []
    for label in labels:
        if label in exact:
            positions.append(exact[label])
        elif isinstance(label, str):
            positions.append(exact.get(_meaning(label), -1))
        else:
            spelt = _positions_by_meaning(levels) if spelt is None else spelt
            positions.append(spelt.get(label, -1))
    return positions


def _positions_by_meaning(levels: Sequence[Label]) -> dict[object, int]:
    positions: dict[object, int] = {}
    for position, level in enumerate(levels):
        if isinstance(level, str):
            meaning = _meaning(level)
            positions[meaning] = -1 if meaning in positions else position
    return positions


def _meaning(text: str) -> Label:
    if _NUMERAL.fullmatch(text):
        return plain_label(Decimal(text.strip()))
    return TRUTHS.get(text.casefold(), text)
