"""What a result other than a fit says of itself, and its summary: as text, for a notebook, and as data."""

import datetime as dt
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from gss_py.report import prose
from gss_py.report.summary import as_text, table_lines, wrapped
from gss_py.report.tables import Table
from gss_py.report.templating import Templates
from gss_py.terminal import one_line

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Statistic(NamedTuple):
    """A headline number, already written out."""

    name: str
    value: str
    meaning: str = ""


@dataclass(frozen=True)
class Drawing:
    """One panel. `alt` says what it shows to someone who cannot see it."""

    draw: Callable[["Axes"], None]
    alt: str
    caption: str = ""


@dataclass(frozen=True, kw_only=True)
class Outline:
    """Sentences are plain text, with the user's names marked by `prose.var` or `prose.code`.

    `findings` and `method` are paragraphs. `tables` are keyed by their headings, and their frames' indexes
    are named. `values` holds the unrounded numbers for `to_dict`. `call` is Python that repeats the work.
    """

    title: str
    formula: str = ""
    statistics: Sequence[Statistic] = ()
    findings: Sequence[str] = ()
    tables: Mapping[str, Table] = field(default_factory=dict)
    values: Mapping[str, Any] = field(default_factory=dict)
    method: Sequence[str] = ()
    call: str = ""

    @property
    def filled_tables(self) -> dict[str, Table]:
        return {heading: table for heading, table in self.tables.items() if len(table)}


class ResultSummary:
    """What `summary` gives. Print it, display it in a notebook, or call `to_dict`."""

    def __init__(self, outline: Outline, notes: Sequence[str]) -> None:
        self._outline, self._notes = outline, tuple(notes)

    def __repr__(self) -> str:
        outline = self._outline
        blocks = [
            [outline.title, *[f"Formula: {one_line(outline.formula)}"] * bool(outline.formula)],
            [f"{item.name}: {item.value}" for item in outline.statistics],
            [line for finding in outline.findings for line in wrapped(prose.plain(finding))],
            *([f"{heading}:", *table_lines(table)] for heading, table in outline.filled_tables.items()),
        ]
        return as_text(blocks, self._notes)

    def _repr_html_(self) -> str:
        outline = self._outline
        statistics = " · ".join(f"{item.name}: {item.value}" for item in outline.statistics)
        return Templates().render(
            "notebook.html",
            formula=outline.formula,
            lines=[line for line in (outline.title, statistics, *outline.findings) if line],
            tables=outline.tables,
            notes=self._notes,
        )

    def to_dict(self) -> dict[str, Any]:
        """Plain, unrounded data for strict JSON. A number that is missing or infinite becomes None."""
        tables = {table.name: table.frame for table in self._outline.tables.values()}
        return _plain({**self._outline.values, **tables, "notes": self._notes})


def _plain(value: Any) -> Any:
    if isinstance(value, pd.DataFrame):
        value = value.reset_index(allow_duplicates=True).to_dict("records")
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping | pd.Series):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or isinstance(value, str | int):
        return value
    return None if pd.isna(value) else value.isoformat() if isinstance(value, dt.date) else str(value)
