"""A density as masses at the Gauss nodes of a grid of panels, from which every integral follows.

Within a panel the nodes define a polynomial, so part of a panel is integrated about as well as the whole.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import legendre

from gss_py.functionals.mesh import gauss_panels

_BLOCK_CELLS = 2_000_000
_BISECTIONS = 52


@cache
def _share_series(order: int) -> np.ndarray:
    """Legendre series on [−1, 1] for the share of each node's mass that lies left of a point."""
    nodes, weights = legendre.leggauss(order)
    cardinal = np.linalg.inv(legendre.legvander(nodes, order - 1))
    return legendre.legint(cardinal, lbnd=-1) / weights


@dataclass(frozen=True, eq=False)
class Panels:
    """The rule along one axis: `order` nodes between each pair of `edges`."""

    edges: np.ndarray
    order: int

    @property
    def nodes(self) -> np.ndarray:
        return gauss_panels(self.edges, self.order)[0]

    @property
    def weights(self) -> np.ndarray:
        return gauss_panels(self.edges, self.order)[1]

    def locate(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each point's panel, and the shares of that panel's masses that lie below it, (k, order)."""
        u = np.clip(u, self.edges[0], self.edges[-1])
        panel = np.searchsorted(self.edges[1:-1], u, "right")
        place = 2 * (u - self.edges[panel]) / np.diff(self.edges)[panel] - 1
        return panel, legendre.legvander(place, self.order) @ _share_series(self.order)

    def shares_below(self, u: np.ndarray) -> np.ndarray:
        """As `locate`, for every node, (k, nodes)."""
        panel, shares = self.locate(u)
        whole = np.arange(len(self.edges) - 1) < panel[:, None]
        every = np.repeat(whole[:, :, None], self.order, axis=2).astype(float)
        every[np.arange(len(u)), panel] = shares
        return every.reshape(len(u), -1)


@dataclass(frozen=True, eq=False)
class Masses:
    """`values` has an axis for each of the `panels`, and adds up to 1."""

    panels: tuple[Panels, ...]
    values: np.ndarray

    def margin(self, *kept: int) -> "Masses":
        others = tuple(j for j in range(len(self.panels)) if j not in kept)
        return Masses(tuple(self.panels[j] for j in kept), self.values.sum(axis=others))

    def cdf(self, points: np.ndarray) -> np.ndarray:
        """P(U ≤ point) for points of shape (k, d)."""
        if len(self.panels) == 1:
            panel, shares = self.panels[0].locate(points[:, 0])
            own, before = self._by_panel()
            return (before[panel] + np.einsum("ij,ij->i", shares, own[panel])).clip(0, 1)
        size = max(_BLOCK_CELLS * len(self.values) // self.values.size, 1)
        blocks = [self._joint_cdf(points[start : start + size]) for start in range(0, len(points), size)]
        return np.concatenate([np.empty(0), *blocks]).clip(0, 1)

    def quantile(self, shares: np.ndarray) -> np.ndarray:
        """Of one variable."""
        edges, before = self.panels[0].edges, self._by_panel()[1]
        panel = np.searchsorted(before[1:-1], np.minimum(shares, before[-1]))
        low, high = edges[panel], edges[panel + 1]
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            is_below = self.cdf(middle[:, None]) < shares
            low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
        return (low + high) / 2

    def draw(self, size: int, rng: np.random.Generator) -> np.ndarray:
        """A node by its mass, then a point in the part of its panel that the node stands for, (size, d)."""
        cumulative = np.cumsum(self.values)
        chosen = np.searchsorted(cumulative, rng.random(size) * cumulative[-1], "right")
        columns = []
        for panels, node in zip(self.panels, np.unravel_index(chosen, self.values.shape), strict=True):
            ends = panels.edges[0] + np.cumsum(panels.weights)
            columns.append(ends[node] - rng.random(size) * panels.weights[node])
        return np.column_stack(columns)

    def _by_panel(self) -> tuple[np.ndarray, np.ndarray]:
        own = self.values.reshape(-1, self.panels[0].order)
        return own, np.append(0.0, np.cumsum(own.sum(axis=1)))

    def _joint_cdf(self, points: np.ndarray) -> np.ndarray:
        first, *rest = (panels.shares_below(u) for panels, u in zip(self.panels, points.T, strict=True))
        total = np.tensordot(first, self.values, 1)
        for shares in rest:
            total = np.einsum("ij...,ij->i...", total, shares)
        return total
