"""Columns as factors: choosing the levels in training, and finding them again in new data."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from gss_py.data.column import Column
from gss_py.data.labels import Label, level_positions, plain_label, sorted_labels
from gss_py.data.scale import Scale
from gss_py.data.times import read_duration
from gss_py.errors import DataError, either, listing, suggestion

# Of a factor with fixed effects, and of one with random effects.
MOST_LEVELS, MOST_GROUPS = 2_000, 2_000_000


def too_many_levels(title: str, count: int, most: int) -> DataError:
    grouping = " If it names subjects or sites, write (1 | g) for their random effects." * (
        most < MOST_GROUPS
    )
    return DataError(
        f"{title} has {count:,} levels, and a factor may have at most {most:,}. Merge rare levels, convert "
        f"it to numbers if it is a quantity, or leave it out if it only identifies rows.{grouping}"
    )


def make_factor(
    column: Column, order: Sequence[object] | None = None, most: int = MOST_LEVELS
) -> tuple[np.ndarray, Scale]:
    """Each row's level, and the levels in use: in the given or declared order, or else sorted."""
    codes, distinct = _distinct(column)
    if len(distinct) > most:
        raise too_many_levels(column.title, len(distinct), most)
    labels = [plain_label(value) for value in distinct]
    if order is not None:
        levels = _listed_levels(column, codes, labels, order)
    elif not column.declared and all(read_duration(value) is not None for value in distinct):
        levels = sorted(set(labels), key=pd.Timedelta)  # as text, "10 days" would precede "2 days"
    else:
        if any(isinstance(label, str) for label in labels):
            labels = [str(label) for label in labels]  # so that 7 and "7" are one level
        levels = list(dict.fromkeys(labels)) if column.declared else sorted_labels(labels)
    positions = np.array(level_positions(labels, levels), dtype=np.float64)
    return positions[codes], Scale("factor", tuple(levels), column.ordered)


def match_factor(column: Column, scale: Scale, allow_unseen: bool) -> np.ndarray:
    """Each row's position among the levels of the fit, or −1 for an unseen level if that is allowed."""
    codes, distinct = _distinct(column)
    labels = [plain_label(value) for value in distinct]
    positions = np.array(level_positions(labels, scale.levels), dtype=np.float64)
    unseen = positions < 0
    if unseen.any() and not allow_unseen:
        first = labels[int(unseen.argmax())]
        hint = suggestion(first, scale.levels) if isinstance(first, str) else ""
        raise DataError(
            f"{column.title} has a level that the fit has not seen, in {column.cite(unseen[codes])}.{hint} "
            f"The known levels are {listing(map(repr, scale.levels), most=10)}. Pass "
            + either('unseen="population"', "--unseen population")
            + " to predict such rows at the population level."
        )
    return positions[codes]


def row_labels(column: Column) -> np.ndarray:
    """Each row's own label, as an object array."""
    codes, distinct = _distinct(column)
    return np.array([plain_label(value) for value in distinct], dtype=object)[codes]


def _distinct(column: Column) -> tuple[np.ndarray, Sequence[object] | np.ndarray]:
    if column.storage == "labels":
        return column.values, column.labels
    distinct, codes = np.unique(column.values, return_inverse=True)
    if column.timezone is not None:
        distinct = pd.DatetimeIndex(distinct).tz_localize("UTC")
    return codes, distinct


def _listed_levels(
    column: Column, codes: np.ndarray, labels: list[Label], order: Sequence[object]
) -> list[Label]:
    listed = list(dict.fromkeys(plain_label(level) for level in order))
    positions = np.array(level_positions(labels, listed))
    if (positions < 0).any():
        raise DataError(
            f"{column.title} has values that levels={listed} leaves out, in "
            f"{column.cite((positions < 0)[codes])}. List them too, or remove those rows."
        )
    return [listed[position] for position in np.unique(positions)]
