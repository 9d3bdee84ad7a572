"""Counts on a grid of cells: all that a fit needs to know of a sample, however large."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gss_py.problems.densities.axes import Coordinate
from gss_py.storage import require, storable

# A gap of less than twice its neighbour is still one step of a rounding grid, even after a logarithm.
_ONE_STEP = 1.9


@storable("density/cells")
@dataclass(frozen=True, eq=False)
class Bins:
    """`counts` has an axis for each variable, whose `edges` are in x. Nothing was seen outside them.

    Only a histogram's first and last edges can be infinite.
    """

    edges: tuple[np.ndarray, ...]
    counts: np.ndarray

    def check(self) -> None:
        shape = tuple(len(edges) - 1 for edges in self.edges)
        ordered = all((np.diff(edges) > 0).all() for edges in self.edges)
        require(ordered and self.counts.shape == shape and 0 < self.total < np.inf, "its cells do not match")

    @classmethod
    def of(cls, columns: Sequence[np.ndarray], edges: Sequence[np.ndarray]) -> "Bins":
        shape = [len(own) - 1 for own in edges]
        places = [np.searchsorted(own[1:-1], x, "right") for own, x in zip(edges, columns, strict=True)]
        counts = np.bincount(np.ravel_multi_index(places, shape), minlength=int(np.prod(shape)))
        return cls(tuple(edges), counts.reshape(shape).astype(float))

    @property
    def total(self) -> float:
        return float(self.counts.sum())

    def margin(self, *kept: int) -> "Bins":
        others = tuple(j for j in range(len(self.edges)) if j not in kept)
        return Bins(tuple(self.edges[j] for j in kept), self.counts.sum(axis=others))

    @property
    def finite_edges(self) -> np.ndarray:
        """Those of one variable, where an open bin counts as twice as wide as its neighbour."""
        [edges] = self.edges
        if np.isfinite(edges).all():
            return edges
        inner = edges[np.isfinite(edges)]
        return np.clip(edges, 3 * inner[0] - 2 * inner[1], 3 * inner[-1] - 2 * inner[-2])

    def quantile(self, shares: Sequence[float]) -> np.ndarray:
        """Of one variable, spread evenly within each cell. 0 and 1 give the ends of the filled cells."""
        filled = np.flatnonzero(self.counts)
        edges, after = self.finite_edges, np.cumsum(self.counts[filled]) / self.total
        ends = np.column_stack([edges[filled], edges[filled + 1]]).ravel()
        return np.interp(shares, np.repeat(np.append(0.0, after), 2)[1:-1], ends)


class UnivariateSample:
    """One variable's sample. A value that repeats may have been rounded, so no cell cuts near it."""

    def __init__(self, sample: np.ndarray) -> None:
        self.distinct, self.repeats = np.unique(sample, return_counts=True)

    @cached_property
    def _claims(self) -> tuple[np.ndarray, np.ndarray]:
        """The ends of the interval that each value stands for; a value seen once stands for itself."""
        gaps = np.diff(self.distinct)
        beside = np.minimum(np.append(gaps[1:], np.inf), np.append(np.inf, gaps[:-1]))
        reach, tied = np.minimum(gaps, _ONE_STEP * beside) / 2, self.repeats > 1
        # An isolated value is no wider on its far side than the grid's step.
        reach = np.where(gaps > _ONE_STEP * beside, beside / 2, reach)
        tied = tied | (self.repeats[tied].sum() > 0.5 * self.repeats.sum())
        below, above = np.append(reach[0], reach), np.append(reach, reach[-1])
        return self.distinct - below * tied, self.distinct + above * tied

    def quantile(self, shares: np.ndarray) -> np.ndarray:
        """Between the values, so that none lies on an edge."""
        passed = np.cumsum(self.repeats) - self.repeats / 2
        return np.interp(shares, passed / self.repeats.sum(), self.distinct)

    def edges(
        self, support: tuple[float, float], scales: Sequence[Coordinate], count: int, breaks: Sequence[float]
    ) -> np.ndarray:
        """About `count` cells: a blend of equal shares of the sample and equal widths on each scale."""
        starts, ends = self._claims
        extent = np.clip([starts[0], ends[-1]], *support)
        even = [
            axis.to_x(np.linspace(axis.to_u(extent[0]), axis.to_u(extent[1]), count + 1)[1:-1])
            for axis in scales
        ]
        shares = self.quantile((np.arange(1, count) + 0.1 * np.pi) / (count + 1))
        inner = np.sort(np.concatenate([shares, *even]))[len(even) // 2 :: len(even) + 1]
        nearest = np.searchsorted(starts, inner, "right") - 1
        within = inner < ends[nearest]
        inner = np.concatenate([inner[~within], starts[nearest[within]], ends[nearest[within]], breaks])
        edges = np.unique(np.clip(np.concatenate([inner, extent]), *extent))
        # Two neighbours' claims meet only to within rounding.
        sliver = np.diff(edges) <= 8 * np.spacing(np.abs(edges[1:]) + np.abs(edges[:-1]))
        return np.append(edges[:-1][~sliver], edges[-1])

    def has_copies(self) -> bool:
        """Whether most values repeat although they lie on no grid, not even a slowly widening one."""
        gaps = np.diff(self.distinct)
        if len(gaps) < 20 or self.repeats[self.repeats > 1].sum() < 0.5 * self.repeats.sum() or self.atom():
            return False
        ratios = np.maximum(gaps[1:], gaps[:-1]) / np.minimum(gaps[1:], gaps[:-1])
        return bool(
            np.mean(np.abs(2 * ratios - np.round(2 * ratios)) < 0.1) < 0.4 and np.median(ratios) > 1.5
        )

    def atom(self) -> tuple[float, int] | None:
        """A value that repeats far more than rounding explains, with its count."""
        padded, top = np.pad(self.repeats, 2), int(self.repeats.argmax())
        count, beside = int(self.repeats[top]), np.delete(padded[top : top + 5], 2).max()
        is_atom = count >= max(10, 0.02 * self.repeats.sum(), 8 * beside)
        return (float(self.distinct[top]), count) if is_atom else None
