"""Eigenfunctions for any kernel, from its sections at space-filling sites.

With LL′ = R(sites, sites), the functions L⁻¹R(sites, ·) are orthonormal in the penalty. Rotating them to
be orthogonal over the data gives z(x) = C′R(sites, x). A mean over the anchors is taken from each section
beforehand, which changes no penalty.
"""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from gss_py.spaces.anchored import AnchoredKernel, Functions, in_blocks
from gss_py.spaces.margin import Eigenbasis, Measure, Orders, distinct_rows
from gss_py.spaces.numerics import pivoted_root
from gss_py.spaces.pieces import Pieces
from gss_py.spaces.sites import pooled, space_filling

MOST_SITES = 8192
# Up to this many sites, all are used: the basis is then exact at the data, and still cheap.
_FEW_SITES = 256
_SPARE_SITES = 128
_KERNEL_ROUNDING = 1e-14


class Sectioned(AnchoredKernel):
    """A margin whose eigenfunctions come from its kernel's sections."""

    @property
    @abstractmethod
    def smoothness(self) -> float:
        """The p for which the variance that a site leaves unexplained at distance r grows like rᵖ."""

    @abstractmethod
    def embed(self, points: np.ndarray) -> np.ndarray:
        """Coordinates, of about unit size, in which near points are near in the Euclidean sense."""

    @abstractmethod
    def locate(self, embedded: np.ndarray) -> np.ndarray:
        """The points nearest to these coordinates: the inverse of `embed`."""

    def sections(self, sites: np.ndarray) -> Functions:
        """A kernel of the penalty, with its sites fixed. Less `section_means`, they average to zero."""
        return lambda points, orders: self.covariance(points, orders, sites)

    def section_means(self, sites: np.ndarray) -> np.ndarray:
        return np.zeros(len(sites)) if self.anchors is None else self.projection(self.sections(sites))[0]

    def section_pieces(self, sites: np.ndarray) -> Pieces | None:
        """Where the kernel's sections at these sites are polynomials, if they are."""
        return None

    def measure(self, points: np.ndarray, weights: np.ndarray | None) -> Measure:
        """The distinct points, pooled if they are very many."""
        return self._pooled(super().measure(points, weights), MOST_SITES)

    def _pooled(self, measure: Measure, count: int) -> Measure:
        if len(measure.mass) <= count:
            return measure
        cells = pooled(Measure(self.embed(measure.sites), measure.mass), count)
        return Measure(self.locate(cells.sites), cells.mass)

    def eigenbasis(self, measure: Measure, size: int) -> Eigenbasis:
        sites, plain = measure.sites, (0,) * measure.sites.shape[1]
        count = size + min(size // 2, _SPARE_SITES)
        complete = len(sites) <= max(count, _FEW_SITES)
        if not complete:
            sites = sites[space_filling(Measure(self.embed(sites), measure.mass), count, self.smoothness)]
            # A few cells to a site fix the second moments well enough to order the functions.
            measure = self._pooled(measure, max(3 * count, 2048))
        root, kept = pivoted_root(self.sections(sites)(sites, plain), _KERNEL_ROUNDING)
        sites, rank = sites[kept], len(kept)

        sections, means, moments = self.sections(sites), self.section_means(sites), np.zeros((rank, rank))
        for start in range(0, len(measure.mass), 1024):
            block = slice(start, start + 1024)
            values = (sections(measure.sites[block], plain) - means).T * np.sqrt(measure.mass[block])
            values = solve_triangular(root, values, lower=True, check_finite=False)
            moments += values @ values.T
        eigenvalues, rotation = np.linalg.eigh(moments)
        rotation = (rotation * np.where(rotation[:1] < 0, -1.0, 1.0))[:, ::-1]
        coefficients = solve_triangular(root, rotation, lower=True, trans="T", check_finite=False)
        return SectionBasis(
            eigenvalues=eigenvalues[::-1].clip(0),
            trusted=rank if complete else min(rank, 2 * size // 3),
            margin=self,
            sites=sites,
            coefficients=coefficients,
        )


@dataclass(frozen=True, eq=False)
class SectionBasis(Eigenbasis):
    """z(x) = C′R(sites, x), with `sites` (s, d) and C = `coefficients`, (s, functions)."""

    margin: Sectioned
    sites: np.ndarray
    coefficients: np.ndarray

    def evaluate(self, points: np.ndarray, orders: Orders, count: int) -> np.ndarray:
        sections, coefficients = self._sections, self.coefficients[:, :count]
        # Stations and hours of the day repeat, and each needs working out only once.
        distinct, which = distinct_rows(points)
        values = in_blocks(lambda block: sections(block, orders) @ coefficients, distinct, len(self.sites))
        return (values if any(orders) else values - self._means @ coefficients)[which]

    def cut_to(self, count: int) -> Eigenbasis:
        return self._cut(count, coefficients=self.coefficients)

    def pieces(self) -> Pieces | None:
        return self.margin.section_pieces(self.sites)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_sections"}

    @cached_property
    def _sections(self) -> Functions:
        return self.margin.sections(self.sites)

    @cached_property
    def _means(self) -> np.ndarray:
        return self.margin.section_means(self.sites)
