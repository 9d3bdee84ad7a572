"""Text that could be taken for another kind of column: labels like quantities, and times like labels."""

import re
from collections.abc import Sequence

from gss_py.data.labels import plain_label
from gss_py.data.times import MONTHS, YEAR

_SEASON = re.compile(r"(\d{4})[-/](\d\d)")
_CLASS = re.compile(
    r"([<>]=?|[≤≥])? ?\d+( ?\+| ?([-–]|to) ?\d+| (or|and) (more|over|above|less|fewer|under))?"
)
_FILLER = r"(?:[\d\W]|st|nd|rd|th|FY)*"
_UNSURE_YEAR = re.compile(
    rf"(?=.*\d\d){_FILLER}({'|'.join(MONTHS)}|(?-i:Q[1-4](?!\d)|[1-4]Q)){_FILLER}", re.IGNORECASE
)
_UNSURE_PART = re.compile(r"\d{4}([-/_]|[- ]?[TSK])[1-4]|([1-4][-/]|[TSK][1-4][-/ ])\d{4}")
_LONGEST_TIME = 30


def are_seasons(labels: Sequence[object]) -> bool:
    """Such as 2009-10 and 2010-11, which would pass for months."""
    matches = (_SEASON.fullmatch(str(label)) for label in labels)
    return len(labels) > 1 and all(m and (int(m[1]) + 1) % 100 == int(m[2]) for m in matches)


def are_classes(labels: Sequence[object]) -> bool:
    """Counts, and classes of counts: 2, 3+, >3, 3-5, 3 or more."""
    return all(_CLASS.fullmatch(str(plain_label(label)).strip()) for label in labels)


def are_parts_of_years(labels: Sequence[object]) -> bool:
    """Such as 2019-1 and 2019-2, which could be months, quarters or terms."""
    return all(have_years([label]) and _UNSURE_PART.fullmatch(str(label)) for label in labels)


def have_years(labels: Sequence[object]) -> bool:
    return all(re.search(rf"(?<!\d){YEAR}(?!\d)", str(label)) for label in labels)


def unsure_time(label: object) -> re.Match[str] | None:
    """Such as Jan-19, 3 Apr 21 and 1Q19, in which a short number could be a day or a year."""
    return _UNSURE_YEAR.fullmatch(str(label)) if len(str(label)) <= _LONGEST_TIME else None
