"""Cells on which f is taken as a polynomial, so that every integral is a sum over the same nodes.

With ℓⱼ the Lagrange polynomial of node j within its cell, ∫K f ≈ Σⱼ f(xⱼ) ∫K ℓⱼ. The cells need resolve
only f. However rough K is, that is a matter for the integrals ∫K ℓⱼ alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy import sparse

from gss_py.spaces.numerics import gauss_rule

# Along each axis of a cell, by dimension.
_NODES = {1: 8, 2: 4}
# By dimension: the first and the most cells along an axis.
CELLS, MOST_CELLS = {1: 64, 2: 16}, {1: 1024, 2: 32}


def lagrange(count: int, places: np.ndarray) -> np.ndarray:
    """The Lagrange polynomials of the Gauss nodes, at places in [0, 1]: (*places.shape, count)."""
    nodes, weights = gauss_rule(count)
    inverse = (legvander(2 * nodes - 1, count - 1) * weights[:, None] * (2 * np.arange(count) + 1)).T
    values = legvander(2 * places.ravel() - 1, count - 1) @ inverse
    return values.reshape(*places.shape, count)


def gauss_panels(edges: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes and weights of the composite Gauss rule, with `order` nodes between each pair of edges."""
    (nodes, weights), widths = gauss_rule(order), np.diff(edges)
    return (edges[:-1, None] + np.outer(widths, nodes)).ravel(), np.outer(widths, weights).ravel()


def divided(edges: np.ndarray, parts: np.ndarray) -> np.ndarray:
    """The edges, with each gap cut into so many equal parts."""
    position = np.append(0.0, np.cumsum(parts))
    return np.interp(np.arange(position[-1] + 1), position, edges)


def lattice(axes: Sequence[np.ndarray]) -> np.ndarray:
    """Every combination of one value from each axis, the last varying fastest, (N, d)."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


@dataclass(frozen=True, eq=False)
class Mesh:
    """`edges` are the cells' boundaries along each of one or two axes."""

    edges: tuple[np.ndarray, ...]

    @property
    def order(self) -> int:
        return _NODES[len(self.edges)]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.order * (len(edges) - 1) for edges in self.edges)

    @property
    def nodes(self) -> np.ndarray:
        """(N, d)."""
        return lattice([gauss_panels(edges, self.order)[0] for edges in self.edges])

    def collect(
        self, count: int, row: np.ndarray, places: np.ndarray, masses: np.ndarray
    ) -> sparse.csr_array:
        """Weights on the nodes, (count, N), that stand for P small lattices of point masses.

        Each lies within one cell and belongs to one `row`. `places` is (P, d, q) and `masses` (P, qᵈ).
        """
        size, dimension, along = places.shape
        moments, node = masses.reshape(size, *[along] * dimension), np.zeros((size, 1), dtype=int)
        for edges, x, length in zip(self.edges, places.swapaxes(0, 1), self.shape, strict=True):
            cell = (edges.searchsorted(x.mean(axis=1)) - 1).clip(0, len(edges) - 2)
            basis = lagrange(self.order, (x - edges[cell, None]) / np.diff(edges)[cell, None])
            moments = np.einsum("pq...,pqr->p...r", moments, basis, optimize=dimension > 1)
            own = self.order * cell[:, None] + np.arange(self.order)
            node = (length * node[:, :, None] + own[:, None, :]).reshape(size, node.shape[1] * self.order)
        entries = moments.ravel(), (row.repeat(node.shape[1]), node.ravel())
        return sparse.csr_array(entries, shape=(count, int(np.prod(self.shape))))

    def along_lines(self, start: np.ndarray, end: np.ndarray) -> sparse.csr_array:
        """Weights for ∫f ds along segments, whose ends are (n, d)."""
        (nodes, weights), step = gauss_rule(self.order), end - start
        crossings = [
            (edges - first[:, None]) / np.where(change == 0, np.inf, change)[:, None]
            for edges, first, change in zip(self.edges, start.T, step.T, strict=True)
        ]
        cuts = np.sort(np.hstack([*crossings, np.tile([0.0, 1.0], (len(start), 1))]).clip(0, 1))
        row, piece = np.nonzero(np.diff(cuts))
        share = np.diff(cuts)[row, piece, None]
        masses = share * weights * np.linalg.norm(step, axis=1)[row, None]
        fraction, row = (cuts[row, piece, None] + share * nodes).reshape(-1, 1), row.repeat(self.order)
        return self.collect(len(start), row, (start[row] + fraction * step[row])[..., None], masses.ravel())
