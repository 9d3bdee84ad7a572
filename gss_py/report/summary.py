"""The summary of any result: as text, for a notebook, and as plain data."""

import datetime as dt
import math
import textwrap
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from gss_py.engine.threads import single_threaded_blas
from gss_py.report import prose
from gss_py.report.outline import Outline
from gss_py.report.tables import ReportTable
from gss_py.report.templating import Templates
from gss_py.terminal import one_line, printable

WIDTH = 100


class Summary:
    """What `summary` gives. Print it, display it in a notebook, or call `to_dict`."""

    def __init__(self, outline: Callable[[], Outline], notes: Sequence[str]) -> None:
        # An outline may run tests, so it waits until it is shown.
        self._outline, self._notes = outline, tuple(notes)

    @single_threaded_blas()
    def __repr__(self) -> str:
        outline = self._outline()
        formula = [f"Formula: {one_line(outline.formula)}"] * bool(outline.formula)
        blocks = [
            [outline.title, *formula, *_wrapped(outline.opening, later="  ")],
            [f"{item.name}: {item.value}" for item in outline.statistics],
            _wrapped(outline.findings),
            *(
                [f"{table.caption or heading}:", *_table_lines(table), *filter(None, [table.footnote])]
                for heading, table in outline.filled_tables.items()
            ),
            outline.closing,
            ["Notes:", *_wrapped(self._notes, "- ", "  ")] if self._notes else [],
        ]
        return "\n\n".join(printable(*block) for block in blocks if block)

    @single_threaded_blas()
    def _repr_html_(self) -> str:
        outline = self._outline()
        statistics = " · ".join(f"{item.name}: {item.value}" for item in outline.statistics)
        lines = [line for line in (outline.title, statistics, *outline.findings) if line]
        return Templates().render(
            "notebook.html",
            formula=outline.formula,
            lines=lines if outline.in_notebook is None else outline.in_notebook,
            tables=outline.tables,
            notes=self._notes,
        )

    @single_threaded_blas()
    def to_dict(self) -> dict[str, Any]:
        """Plain, unrounded data for strict JSON. A number that is missing or infinite becomes None."""
        outline = self._outline()
        tables = () if outline.values_hold_tables else outline.tables.values()
        return _plain(
            {**outline.values, **{table.name: table.frame for table in tables}, "notes": self._notes}
        )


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


def _wrapped(paragraphs: Sequence[str], first: str = "", later: str = "") -> list[str]:
    wrapper = textwrap.TextWrapper(WIDTH, initial_indent=first, subsequent_indent=later)
    return [line for paragraph in paragraphs for line in wrapper.wrap(printable(prose.plain(paragraph)))]


def _width(text: str) -> int:
    """The columns that text takes in a terminal."""
    return sum(1 + (unicodedata.east_asian_width(c) in "WF") - bool(unicodedata.combining(c)) for c in text)


def _table_lines(table: ReportTable) -> list[str]:
    cells = [
        ["", *(column.heading for column in table.columns)],
        *([label, *row] for label, row in table.rows),
    ]
    cells = [list(map(printable, row)) for row in cells]
    widths = [max(map(_width, column)) for column in zip(*cells, strict=True)]
    lines, marked = [], table.marked or len(table.columns)
    for row, mark in zip(cells, ["", *(table.marks or [""] * len(table))], strict=False):
        gaps = [" " * (width - _width(cell)) for width, cell in zip(widths, row, strict=True)]
        padded = [row[0] + gaps[0], *(gap + cell for gap, cell in zip(gaps[1:], row[1:], strict=True))]
        padded[marked] += f" {mark:<3}"
        lines.append("  ".join(padded).rstrip())
    if table.groups:
        heading, start = " " * widths[0], 1
        for name, count in table.groups:
            heading += (
                "  " + f" {name} ".center(sum(widths[start : start + count]) + 2 * count - 2, "-") + " " * 4
            )
            start += count
        lines.insert(0, heading.rstrip())
    return lines + [f"… and {table.hidden:,} more"] * bool(table.hidden)
