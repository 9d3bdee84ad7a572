"""Blocks of one table as one frame, though each may store a column in its own way."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from gss_py.data.labels import sorted_labels
from gss_py.errors import DataError, listing

LARGEST_EXACT_INTEGER = 2**53  # as a float


def exact_integers(integers: list[Any], gaps: bool) -> pd.Series:
    """In a type that keeps their digits. pandas turns plain integers into floats where there are `gaps`."""
    largest = max(map(abs, filter(None, integers)), default=0)
    if largest >= 2**63:
        return pd.Series(integers, dtype=object)
    return pd.Series(integers, dtype="Int64" if gaps and largest >= LARGEST_EXACT_INTEGER else np.int64)


def stacked(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """The rows of frames that have the same columns."""
    if len(frames) == 1:
        return frames[0]
    index = frames[0].index.append([frame.index for frame in frames[1:]])
    columns = {name: _joined(name, [frame[name] for frame in frames]) for name in frames[0]}
    return pd.DataFrame(columns, pd.RangeIndex(len(index))).set_axis(index)


def _joined(name: str, parts: list[pd.Series]) -> pd.Series:
    ends = np.cumsum([len(part) for part in parts])
    # A part with nothing but gaps has no say in the type.
    filled = {
        end: part.set_axis(pd.RangeIndex(end - len(part), end))
        for end, part in zip(ends, parts, strict=True)
        if part.notna().any()
    }
    kept = list(filled.values()) or [parts[0].iloc[:0].reset_index(drop=True)]
    if all(isinstance(part.dtype, pd.CategoricalDtype) for part in kept):
        categories = _categories(name, [part.dtype for part in kept])
        kept = [part.cat.set_categories(categories, ordered=kept[0].cat.ordered) for part in kept]
    elif (len({part.dtype for part in kept}) > 1 and not all(part.dtype.kind in "iuf" for part in kept)) or (
        (len({part.dtype for part in kept}) > 1 or len(kept) < len(parts)) and any(map(_is_long, kept))
    ):
        kept = [part.astype(object) for part in kept]
    return pd.concat(kept).reindex(pd.RangeIndex(ends[-1]))


def _is_long(part: pd.Series) -> bool:
    return part.dtype.kind in "iu" and bool((part.abs() >= LARGEST_EXACT_INTEGER).any())


def _categories(name: str, types: list[pd.CategoricalDtype]) -> pd.Index:
    """The declared order if one block declares it all, and otherwise sorted order, as for plain labels."""
    widest = max((dtype.categories for dtype in types), key=len)
    places = [widest.get_indexer(dtype.categories) for dtype in types]
    if all((at >= 0).all() and (np.diff(at) > 0).all() for at in places):
        return widest
    # Parquet keeps only the numbers that a part uses.
    ascending = all(t.categories.dtype.kind != "O" and t.categories.is_monotonic_increasing for t in types)
    if any(dtype.ordered for dtype in types) and not ascending:
        other = next(t for t, at in zip(types, places, strict=True) if (np.diff(at, prepend=-1) <= 0).any())
        raise DataError(
            f"Column {name!r} is ordered, but has the categories {listing(widest, 8)} in one part of the "
            f"data and {listing(other.categories, 8)} in another. Give all parts the same categories."
        )
    return pd.Index(sorted_labels(label for dtype in types for label in dtype.categories))
