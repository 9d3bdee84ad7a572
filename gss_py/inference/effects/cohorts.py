"""The rows that predictions are averaged over, in groups, and samples of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from gss_py.columns.sampling import has_repeats, lots
from gss_py.data import Rows, Scale
from gss_py.data.beside import labels_of
from gss_py.errors import DataError, listing
from gss_py.spaces.margin import distinct_rows

# A number with more distinct values than this is cut at its quartiles.
_MOST_VALUES = 12
_LEAST_IN_GROUP = 200


@dataclass(frozen=True, eq=False)
class Cohort:
    """Row i is in group `groups[i]`, which has a row of `labels`, and stands for `sizes` rows in all."""

    rows: Rows
    groups: np.ndarray
    labels: pd.DataFrame
    sizes: np.ndarray

    @classmethod
    def of(
        cls, rows: Rows, by: dict[str, tuple[np.ndarray, Scale]], whole: int, needed: Sequence[str] = ()
    ) -> "Cohort":
        """A group for each combination of the `by` columns. The rows are a sample if `whole` exceeds them.

        A row is left out if a gap was kept in one of those columns, or of the `needed` ones.
        """
        stands_for, names = whole / len(rows), [*by, *needed]
        if (lacking := np.any([rows.marked(name) for name in names], axis=0)).any():
            if lacking.all():
                raise DataError(f"No row has a value of {listing(names)}, so there is nothing to average.")
            rows, by = rows.take(~lacking), {name: (x[~lacking], scale) for name, (x, scale) in by.items()}
        groups, labels = np.zeros(len(rows), dtype=np.intp), pd.DataFrame(index=range(1))
        if by:
            codes, levels = zip(*(_levels(*column) for column in by.values()), strict=True)
            found, groups = distinct_rows(np.column_stack(codes))
            labels = pd.DataFrame({name: own[k] for name, own, k in zip(by, levels, found.T, strict=True)})
        return cls(rows, groups, labels, np.bincount(groups) * stands_for)

    def sample(self, size: int) -> np.ndarray:
        """The positions of about `size` rows, shared equally by the groups, whatever the rows' order."""
        rates = max(size / len(self.sizes), _LEAST_IN_GROUP) / np.bincount(self.groups)
        if rates.min() >= 1:
            return np.arange(len(self.rows))
        return np.flatnonzero(lots(self.rows, has_repeats(self.rows, len(self.rows))) < rates[self.groups])

    def take(self, positions: np.ndarray) -> "Cohort":
        return Cohort(self.rows.take(positions), self.groups[positions], self.labels, self.sizes)

    @cached_property
    def shares(self) -> np.ndarray:
        """Each row's part of its group's weight, (n,)."""
        weights = self.rows.all_weights
        return weights / np.bincount(self.groups, weights)[self.groups]

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Of each group, (G,)."""
        return np.bincount(self.groups, self.shares * values)

    def sampling_variance(self, values: np.ndarray) -> np.ndarray:
        """What `mean` gains from using only a sample of the rows, (G,)."""
        unseen = 1 - np.bincount(self.groups) / self.sizes
        if not unseen.any():
            return unseen
        return unseen * self.mean(self.shares * (values - self.mean(values)[self.groups]) ** 2)


def _levels(values: np.ndarray, scale: Scale) -> tuple[np.ndarray, pd.Index]:
    """Each row's level, and the levels as the user writes them."""
    distinct, codes = np.unique(values, return_inverse=True)
    if scale.kind == "factor" or len(distinct) <= _MOST_VALUES:
        return codes, labels_of(scale, distinct)
    codes = np.unique(np.quantile(values, [0.25, 0.5, 0.75]).searchsorted(values), return_inverse=True)[1]
    ends = pd.Series(values).groupby(codes).agg(["min", "max"])
    return codes, pd.IntervalIndex.from_arrays(*(scale.decode(ends[end]) for end in ends), closed="both")
