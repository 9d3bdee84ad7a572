"""Side conditions over the data: a margin's functions average to zero over a measure, its `anchors`.

Let φ be the unpenalised functions, the constant first, made orthonormal over the anchors, and let P project
on them. For a generalised covariance E, the kernel R = (I − P)ₓ(I − P)ₓ′E is positive semi-definite. Its
functions are orthogonal to φ, and have the penalty that they had. With a(x) = ∫E(x, ·)φ and B = ∫aφ′,

    R(x, x′) = E(x, x′) − φ(x)′a(x′) − a(x)′φ(x′) + φ(x)′Bφ(x′).

A margin without anchors keeps φ and E as they are, with the side conditions of its domain (Wahba 10.2).
"""

from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from gss_py.spaces.margin import Margin, Measure, Orders, PenalisedMargin

_BLOCK_CELLS = 100_000
_ROUNDING = 16 * np.finfo(float).eps

Functions = Callable[[np.ndarray, Orders], np.ndarray]


def in_blocks(work: Callable[[np.ndarray], np.ndarray], points: np.ndarray, width: int) -> np.ndarray:
    """`work` on so few points at a time that `width` numbers for each stay in the cache."""
    size = max(_BLOCK_CELLS // max(width, 1), 128)
    return np.concatenate([work(points[start : start + size]) for start in range(0, len(points) or 1, size)])


class Anchored(Margin):
    """The unpenalised part."""

    anchors: Measure | None

    def span(self, points: np.ndarray, orders: Orders) -> np.ndarray:
        """Any basis of the unpenalised functions that starts with the constant, (n, null_size + 1)."""
        return np.full((len(points), 1), float(not any(orders)))

    def null(self, points: np.ndarray, orders: Orders) -> np.ndarray:
        return (self.span if self.anchors is None else self._orthonormal)(points, orders)[:, 1:]

    def projection(self, functions: Functions) -> np.ndarray:
        """P of k functions, as coefficients of `span`, (null_size + 1, k)."""
        return self._root_inverse @ (self._quadrature.T @ functions(self._sites, self._plain))

    @property
    def _sites(self) -> np.ndarray:
        assert self.anchors is not None
        return self.anchors.sites

    @property
    def _mass(self) -> np.ndarray:
        assert self.anchors is not None
        return self.anchors.mass[:, None]

    @property
    def _plain(self) -> Orders:
        return (0,) * self._sites.shape[1]

    @cached_property
    def _root(self) -> np.ndarray:
        root = np.asarray(np.linalg.qr(self.span(self._sites, self._plain) * np.sqrt(self._mass), mode="r"))
        return root * np.where(root.diagonal() < 0, -1.0, 1.0)[:, None]

    @cached_property
    def _root_inverse(self) -> np.ndarray:
        return solve_triangular(self._root, np.eye(len(self._root)))

    @cached_property
    def _quadrature(self) -> np.ndarray:
        """Weights that turn values at the anchors into integrals against φ, (anchors, null_size + 1)."""
        return self._orthonormal(self._sites, self._plain) * self._mass

    def _orthonormal(self, points: np.ndarray, orders: Orders) -> np.ndarray:
        return self.span(points, orders) @ self._root_inverse


class AnchoredKernel(Anchored, PenalisedMargin):
    """With the penalised part."""

    @abstractmethod
    def covariance(self, points: np.ndarray, orders: Orders, sites: np.ndarray) -> np.ndarray:
        """E(points, sites), differentiated in its first argument, (n, s)."""

    @abstractmethod
    def own_covariance(self, points: np.ndarray, left: Orders, right: Orders) -> np.ndarray:
        """E(x, x′) at x′ = x, differentiated as in `variance`, (n,)."""

    def kernel(self, points: np.ndarray, orders: Orders, sites: np.ndarray) -> np.ndarray:
        if self.anchors is None:
            return self.covariance(points, orders, sites)
        sections = self._projected_sections(sites)
        return in_blocks(lambda block: sections(block, orders), points, len(sites))

    def variance(self, points: np.ndarray, left: Orders, right: Orders) -> np.ndarray:
        own = self.own_covariance(points, left, right)
        if self.anchors is None:
            return own
        first = self._parts(points, left)
        second = first if left == right else self._parts(points, right)
        variance = own - np.sum(first[0] * second[1] + first[1] * second[0], axis=1)
        # A large θ would turn rounding into variance that a basis seems to have left out.
        return (variance - _ROUNDING * self.cancelled(points, left)).clip(0) if left == right else variance

    def cancelled(self, points: np.ndarray, orders: Orders) -> np.ndarray:
        if self.anchors is None:
            return np.zeros(len(points))
        sizes = np.abs(self._orthonormal(points, orders))
        projected = np.sum(sizes @ np.abs(self._double_average) * sizes, axis=1)
        return self.own_covariance(points, orders, orders) + projected

    def _projected_sections(self, sites: np.ndarray) -> Functions:
        functions, averages = self._parts(sites, self._plain)
        fixed = np.hstack([averages, functions]).T

        def at(points: np.ndarray, orders: Orders) -> np.ndarray:
            return self.covariance(points, orders, sites) - np.hstack(self._parts(points, orders)) @ fixed

        return at

    @cached_property
    def _double_average(self) -> np.ndarray:
        """B."""
        return self._quadrature.T @ self._average(self._sites, self._plain)

    def _average(self, points: np.ndarray, orders: Orders) -> np.ndarray:
        """a(x), (n, null_size + 1)."""
        sites, weights = self._sites, self._quadrature
        return in_blocks(lambda block: self.covariance(block, orders, sites) @ weights, points, len(sites))

    def _parts(self, points: np.ndarray, orders: Orders) -> tuple[np.ndarray, np.ndarray]:
        """φ and ã = a − Bφ/2, with which R = E − φ′ã − ã′φ."""
        functions = self._orthonormal(points, orders)
        return functions, self._average(points, orders) - functions @ self._double_average / 2
