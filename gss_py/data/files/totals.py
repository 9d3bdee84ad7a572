"""The rows of totals and means that a spreadsheet ends or begins with, which would be fitted as data."""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from decimal import Decimal
from itertools import takewhile

import numpy as np
import pandas as pd

from gss_py.data.files.cells import RawTable, is_blank, may_be_missing, tidy
from gss_py.data.files.header import Row, is_value
from gss_py.data.files.numerals import MARKS, numeral, without_unit
from gss_py.errors import DataError

MOST_SUMMARY_ROWS = 12
_AMONG_WORDS = r"(\S+ ){{0,3}}({})( \S+){{0,3}}"
_WORDS = {
    "sum": _AMONG_WORDS.format("totals?|totale|totaal|sum|summe|suma|somme|gesamt|insgesamt")
    + "|all|overall",
    "mean": _AMONG_WORDS.format(
        "means?|averages?|avg|mittelwert|durchschnitt|moyenne|m[eé]dia|promedio|gemiddelde"
    ),
    "statistic": r"median|variance|std?\.? ?dev|stdev\.?[sp]|standard (deviation|error)",
    # These are names and codes as often, so they count only beside one of the others.
    "short": "min|max|minimum|maximum|n|count|sd|std|se|sem|var|range|mode|25%|50%|75%",
}
_LABELS = {kind: re.compile(rf"({words})\.?( ?\(.*\))? ?:?", re.IGNORECASE) for kind, words in _WORDS.items()}
_TOLERANCE = 1e-3


class _Summary:
    """A row that is labelled like a summary, if `kind` says so."""

    def __init__(self, row: Row) -> None:
        self.row = row
        words = ((at, tidy(cell)) for at, cell in enumerate(row.cells) if isinstance(cell, str))
        labels = ((at, word, kind) for at, word in words for kind in _LABELS if _LABELS[kind].fullmatch(word))
        self.at, self.label, self.kind = next(labels, (0, "", ""))

    def shows(self, statistics: np.ndarray) -> bool:
        """Whether some cell is its column's statistic, perhaps rounded, under either decimal mark."""
        for mark, expected in zip(MARKS, statistics.tolist(), strict=True):
            for cell, due in zip(self.row.cells, expected, strict=False):
                [amount], _ = without_unit([tidy(cell) if isinstance(cell, str) else cell])
                shown = Decimal(numeral(amount, mark) or 0)
                last = shown.as_tuple().exponent
                rounding = 0.5 * 10.0**last if isinstance(last, int) and last < 0 else 0
                if shown and math.isclose(shown, due, rel_tol=_TOLERANCE, abs_tol=rounding):
                    return True
        return False


def summary_rows(edge: Sequence[Row], blocks: Callable[[], Iterable[RawTable]]) -> dict[int, str]:
    """The labels, by line, of the rows that summarise the others.

    `edge` runs from an end of the table inwards. Only a likely label has the `blocks` of all columns read.
    """
    labelled = list(takewhile(lambda summary: summary.kind, map(_Summary, edge)))
    labels = [summary.label for summary in labelled]
    run = (
        list(takewhile(lambda x: labels.count(x.label) == 1 and x.at == labelled[0].at, labelled))
        or labelled[:1]
    )
    while any(summary.kind != "short" for summary in run):
        if _summarises(run, blocks()):
            return {summary.row.line: summary.label for summary in run}
        run.pop()
    return {}


def _summarises(run: list[_Summary], blocks: Iterable[RawTable]) -> bool:
    rows, sums, counts, wordy = 0, np.zeros(1), np.zeros(1), set()
    for block in blocks:
        cells = block.without([summary.row.line for summary in run])
        for summary in run:
            others = {tidy(str(cell)) for cell in set(cells.columns[summary.at].tolist())}
            if summary.kind != "sum" and summary.label in others:
                return False  # it is a level, as in poor, average and good
            if not all(may_be_missing(cell) or is_value(cell) for cell in others):
                wordy.add(summary.at)
        numbers = np.array([_readings(column) for column in cells.columns]).swapaxes(0, 1)
        rows, counts = rows + len(cells.lines), counts + np.isfinite(numbers).sum(axis=2)
        sums = sums + np.where(np.isfinite(numbers), numbers, 0).sum(axis=2)
    if rows < 2:
        return False
    statistics = {"sum": sums, "mean": sums / np.maximum(counts, 1)}
    if any(summary.kind in statistics and summary.shows(statistics[summary.kind]) for summary in run):
        return True
    for summary in run:
        if summary.kind == "sum" and rows > MOST_SUMMARY_ROWS and summary.shows(sums / 2):
            raise DataError(
                f"The row {summary.label!r} on {cells.unit} {summary.row.line} of {cells.source} is half the "
                "sum of the others, so some of them are subtotals. Delete the totals and the subtotals."
            )
    # A word that heads its row, where the others have a number or a date, names no observation.
    return any(
        summary.kind == "statistic"
        or (summary.kind != "short" and summary.at not in wordy and _heads_row(summary))
        for summary in run
    )


def _heads_row(summary: _Summary) -> bool:
    return summary.label.casefold() not in ("all", "overall") and all(
        map(is_blank, summary.row.cells[: summary.at])
    )


def _readings(column: np.ndarray) -> np.ndarray:
    """The column's numbers under each decimal mark."""
    if column.dtype != object:
        return np.tile(column, (len(MARKS), 1))
    codes, distinct = pd.factorize(column)
    bare, _ = without_unit([tidy(cell) if isinstance(cell, str) else cell for cell in distinct])
    return np.array([[float(numeral(cell, mark) or "nan") for cell in bare] for mark in MARKS])[:, codes]
