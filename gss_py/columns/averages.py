"""The anchors of each margin: the measure of all the rows, under the user's weights, on few sites.

Few distinct values are kept as they are. Many are summed within cells, in one pass, and each cell gives way
to two sites on each of its principal axes, with its mass, mean and covariance. On a line they have its third
moment too, which makes them its Gauss rule: exact for any function that is a cubic within the cell.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce

import numpy as np
from scipy.spatial import KDTree

from gss_py.columns.margins import Built, points_of
from gss_py.columns.sampling import stretches
from gss_py.data import Rows
from gss_py.data.source import Resident, Source
from gss_py.engine.threads import side_by_side
from gss_py.formula import Expression
from gss_py.spaces.interval import spread_knots
from gss_py.spaces.margin import Margin, Measure
from gss_py.spaces.nominal import Nominal
from gss_py.spaces.parametric import Coding
from gss_py.spaces.periodic import Periodic
from gss_py.spaces.pieces import Cells
from gss_py.spaces.projected import MOST_ANCHORS, POOLED_ANCHORS, Projected
from gss_py.spaces.sections import Sectioned
from gss_py.spaces.sites import pooled

# A variance below this share of the second moment about the cell's centre is rounding error.
_ROUNDING = 1e-12


def averaged(built: Sequence[Built], rows: Rows, source: Source | None) -> list[Built]:
    """The margins with side conditions over the `rows`, or over the `source` of which those are a sample."""
    anchors, partitions = {}, {}
    for j, item in enumerate(built):
        if item.averages:
            sample = Measure.of(_coordinates(item.margin, points_of(rows, item.variables)), rows.weights)
            is_few = len(sample.mass) <= MOST_ANCHORS or isinstance(item.margin, Nominal | Coding)
            if is_few and source is None:
                anchors[j] = Measure.of(points_of(rows, item.variables), rows.weights)
            else:
                centres = sample.sites if is_few else _centres(item.margin, sample)
                partitions[j] = _Partition(item.margin, item.variables, centres)
    if partitions:
        sums = (source or Resident(rows)).total(partial(_sums, list(partitions.values())), _added)
        anchors |= {j: cells.rule(own) for (j, cells), own in zip(partitions.items(), sums, strict=True)}
    return [item.anchored(anchors[j]) if j in anchors else item for j, item in enumerate(built)]


@dataclass(frozen=True, eq=False)
class _Partition:
    """A cell for each of the `centres`, (k, d), which holds the points that are nearest to it."""

    margin: Margin
    variables: tuple[Expression, ...]
    centres: np.ndarray

    @cached_property
    def _line(self) -> Cells:
        return Cells((self.centres[1:, 0] + self.centres[:-1, 0]) / 2)

    def sums(self, rows: Rows) -> np.ndarray:
        """In each cell Σw, Σwt, Σwtt′ and Σwt₁³, for t = x − its centre, (k, 2 + d + d²)."""
        x, count = _coordinates(self.margin, points_of(rows, self.variables)), len(self.centres)
        cell = self._line.find(x[:, 0]) if x.shape[1] == 1 else KDTree(self.centres).query(x)[1]
        t = (x - self.centres.take(cell, axis=0)).T
        first = t if rows.weights is None else t * rows.weights
        second = [a * b for a in first for b in t]
        moments = rows.weights, *first, *second, second[0] * t[0]
        return np.column_stack([np.bincount(cell, moment, count) for moment in moments])

    def rule(self, sums: np.ndarray) -> Measure:
        d, held = self.centres.shape[1], sums[:, 0] > 0
        mass, mean, second, third = np.split(sums[held], [1, 1 + d, -1], axis=1)
        mean, second = mean / mass, (second / mass).reshape(-1, d, d)
        variances, axes = np.linalg.eigh(second - mean[:, :, None] * mean[:, None, :])
        variances *= variances > _ROUNDING * np.einsum("kii->k", second)[:, None]
        spreads, skew = np.sqrt(d * variances), np.zeros_like(variances)
        if d == 1:
            np.divide(third / mass - 3 * mean * variances - mean**3, spreads**3, out=skew, where=spreads > 0)
        # The two points of mean 0, variance 1 and this skewness, (2, k, d), and their masses.
        half_gap = np.sqrt(1 + skew**2 / 4)
        steps = np.array([skew / 2 - half_gap, skew / 2 + half_gap])
        masses = mass * np.abs(steps[::-1]) / half_gap
        sites = (self.centres[held] + mean)[:, None] + (steps * spreads)[..., None] * axes.swapaxes(1, 2)
        rule = Measure.of(sites.reshape(-1, d), masses.ravel())
        if d == 1:
            return rule
        assert isinstance(self.margin, Sectioned)
        return replace(rule, sites=self.margin.locate(rule.sites))


def _coordinates(margin: Margin, points: np.ndarray) -> np.ndarray:
    """In which near points are near."""
    if isinstance(margin, Periodic):
        return margin.wrapped(points)
    return margin.embed(points) if points.shape[1] > 1 and isinstance(margin, Sectioned) else points


def _centres(margin: Margin, sample: Measure) -> np.ndarray:
    # A projected margin visits its anchors for every row that is fitted, so it has fewer.
    d = sample.sites.shape[1]
    count = (POOLED_ANCHORS if isinstance(margin, Projected) else MOST_ANCHORS) // (2 * d)
    if d > 1:
        return pooled(sample, count).sites
    return spread_knots(sample.sites[:, 0], sample.mass, count, 1)[:, None]


def _sums(partitions: list[_Partition], rows: Rows) -> list[np.ndarray]:
    def of_stretch(part: slice) -> list[np.ndarray]:
        some = rows.take(part)
        return [cells.sums(some) for cells in partitions]

    return reduce(_added, side_by_side(of_stretch, stretches(len(rows)), long=True))


def _added(first: list[np.ndarray], second: list[np.ndarray]) -> list[np.ndarray]:
    return list(map(np.add, first, second))
