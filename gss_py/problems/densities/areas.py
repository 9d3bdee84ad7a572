"""The histospline that gives every bin exactly its share (Boneva, Kendall and Stefanov; Wright, section 8).

It is continuous, and quadratic in each bin. With h the bin's mean height, w its width, and a and b the
heights at its edges less h, ∫f′² over the bin is 4(a² + ab + b²)/w. The sum is minimised over edge heights
between 0 and three times either neighbouring h, which keeps each quadratic non-negative. Where no bound
is reached, f is the derivative of the natural cubic spline through the cumulative shares.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gss_py.problems.densities.axes import Coordinate, subdivided
from gss_py.problems.densities.cells import Bins
from gss_py.problems.densities.quadrature import Masses, Panels
from gss_py.storage import require, storable

# Each sweep at least halves the error.
_SWEEPS = 56
_DRAWS, _BLOCK_POINTS = 1000, 2000


@storable("density/area-spline")
@dataclass(frozen=True, eq=False)
class AreaSpline:
    cells: Bins

    def check(self) -> None:
        require(len(self.cells.edges) == 1 and np.isfinite(self._edges).all(), "its bins are impossible")

    @property
    def axes(self) -> tuple[Coordinate]:
        ends = float(self._edges[0]), float(self._edges[-1])
        return (Coordinate(ends, box=ends),)

    @cached_property
    def masses(self) -> Masses:
        panels = Panels(subdivided(self._edges, np.ptp(self._edges) / 512), 8)
        return Masses((panels,), self._values(self._heights, panels.nodes) * panels.weights)

    def log_pdf(self, points: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.log(self._values(self._heights, points[:, 0]))

    def limits(self, points: np.ndarray, level: float) -> np.ndarray:
        """From draws of the bins' shares. Jeffreys' prior keeps an empty bin in doubt."""
        counts, x = self.cells.counts, points[:, 0]
        drawn = np.random.default_rng(0).gamma(counts + 0.5, size=(_DRAWS, len(counts)))
        heights, pdf, parts = self._heights_of(drawn), self._values(self._heights, x), [np.empty((3, 0))]
        for start in range(0, len(x), _BLOCK_POINTS):
            values = self._values(heights, x[start : start + _BLOCK_POINTS])
            parts.append(
                np.vstack([values.std(axis=0), np.quantile(values, [0.5 - level / 2, 0.5 + level / 2], 0)])
            )
        error, lower, upper = np.hstack(parts)
        return np.column_stack([pdf, error, np.minimum(lower, pdf), np.maximum(upper, pdf)])

    @property
    def _edges(self) -> np.ndarray:
        return self.cells.edges[0]

    @cached_property
    def _heights(self) -> tuple[np.ndarray, np.ndarray]:
        return self._heights_of(self.cells.counts)

    def _heights_of(self, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean heights, (…, bins), and those at the edges, (…, bins + 1), by projected Jacobi sweeps."""
        widths = np.diff(self._edges)
        means = counts / counts.sum(axis=-1, keepdims=True) / widths
        ends = [(0, 0)] * (counts.ndim - 1) + [(1, 1)]
        padded, stiffness = np.pad(means, ends, "edge"), np.pad(widths.min() / widths, 1)
        left = stiffness[:-1] / (stiffness[:-1] + stiffness[1:])
        below, above = padded[..., :-1], padded[..., 1:]
        heights, highest = np.zeros_like(below), 3 * np.minimum(below, above)
        for _ in range(_SWEEPS):
            beside = np.pad(heights, ends)
            best = left * (3 * below - beside[..., :-2]) + (1 - left) * (3 * above - beside[..., 2:])
            heights = np.clip(best / 2, 0, highest)
        return means, heights

    def _values(self, heights: tuple[np.ndarray, np.ndarray], x: np.ndarray) -> np.ndarray:
        (means, at_edges), edges = heights, self._edges
        k = np.searchsorted(edges[1:-1], x, "right")
        t = (x - edges[k]) / np.diff(edges)[k]
        values = at_edges[..., k] * (1 - t) * (1 - 3 * t) + at_edges[..., k + 1] * t * (3 * t - 2)
        return (values + 6 * means[..., k] * t * (1 - t)).clip(0)
