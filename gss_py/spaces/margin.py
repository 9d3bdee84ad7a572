"""What every margin supplies: unpenalised functions, a kernel, and the kernel's eigenfunctions.

Points have shape (n, d), with d the margin's number of variables. `Orders` holds the order of the
derivative along each of them.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from gss_py.spaces.pieces import Pieces

Orders = tuple[int, ...]


def distinct_rows(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct points in sorted order, and which of them each point is. `np.unique` is slower."""
    order = np.lexsort(points.T[::-1])
    ordered, first = points[order], np.ones(len(points), dtype=bool)
    first[1:] = (ordered[1:] != ordered[:-1]).any(axis=1)
    which = np.empty(len(points), dtype=np.intp)
    which[order] = np.cumsum(first) - 1
    return ordered[first], which


@dataclass(frozen=True, eq=False)
class Measure:
    """Where a margin's data lie: `sites` (s, d), and the `mass` (s,) at each, which sums to 1."""

    sites: np.ndarray
    mass: np.ndarray

    @classmethod
    def of(cls, points: np.ndarray, weights: np.ndarray | None) -> "Measure":
        """The distinct points, in sorted order."""
        if points.shape[1] > 1:
            sites, which = distinct_rows(points)
            mass = np.bincount(which, weights)
        elif weights is None:
            sites, mass = np.unique(points[:, 0], return_counts=True)
        else:
            sites, which = np.unique(points[:, 0], return_inverse=True)
            mass = np.bincount(which, weights)
        return cls(sites.reshape(len(sites), -1), mass / mass.sum())

    def pooled(self, cells: np.ndarray) -> "Measure":
        """One site at the centre of mass of each run of equal `cells`."""
        starts = np.flatnonzero(np.concatenate([[True], cells[1:] != cells[:-1]]))
        mass = np.add.reduceat(self.mass, starts)
        moment = np.add.reduceat(self.sites * self.mass[:, None], starts)
        return Measure(moment / mass[:, None], mass)


@dataclass(frozen=True, eq=False)
class Eigenbasis(ABC):
    """Functions z₁, z₂, … of unit penalty with R(x, x′) ≈ Σ zⱼ(x) zⱼ(x′).

    They are orthogonal over the data, and `eigenvalues` holds their mean squares, largest first.
    Only the first `trusted` are accurate; the rest call for a finer basis.
    """

    eigenvalues: np.ndarray
    trusted: int

    @abstractmethod
    def evaluate(self, points: np.ndarray, orders: Orders, count: int) -> np.ndarray:
        """The first `count` functions, (n, count)."""

    def cut_to(self, count: int) -> "Eigenbasis":
        """Without the functions beyond the first `count`, if those take much room."""
        return self

    def _cut(self, count: int, **arrays: np.ndarray) -> Self:
        kept = {name: array[:, :count] for name, array in arrays.items()}
        return replace(self, eigenvalues=self.eigenvalues[:count], trusted=min(self.trusted, count), **kept)

    def absorbed(self) -> float:
        """Prior variance that the basis misses but the intercept takes up, so that it costs nothing."""
        return 0.0

    def pieces(self) -> Pieces | None:
        """Where these functions and the margin's unpenalised ones are polynomials, if they are."""
        return None


class Margin(ABC):
    """A space of functions of one variable or one group of variables, without the constant."""

    @property
    @abstractmethod
    def null_size(self) -> int:
        """The number of unpenalised functions."""

    @abstractmethod
    def null(self, points: np.ndarray, orders: Orders) -> np.ndarray:
        """The unpenalised functions, (n, null_size)."""

    def outside(self, points: np.ndarray) -> np.ndarray:
        """Which points call for extrapolation, (n,)."""
        return np.zeros(len(points), dtype=bool)

    def pieces(self) -> Pieces | None:
        """Where the unpenalised functions are polynomials, if they are."""
        return None


class PenalisedMargin(Margin):
    """A margin that also has a penalised part, with reproducing kernel R. That may be all it has."""

    @property
    def null_size(self) -> int:
        return 0

    def null(self, points: np.ndarray, orders: Orders) -> np.ndarray:
        return np.empty((len(points), 0))

    @property
    def levels(self) -> int:
        """The number of levels of a factor, whose eigenvalues do not decay; 0 for other margins."""
        return 0

    @property
    def dimension(self) -> int:
        """The number of a factor's effects, which sum to zero unless they are random."""
        return self.levels - 1

    @property
    @abstractmethod
    def differentiable(self) -> tuple[float, float]:
        """The highest order of derivative that a fit has, and the highest with a finite variance."""

    @abstractmethod
    def kernel(self, points: np.ndarray, orders: Orders, sites: np.ndarray) -> np.ndarray:
        """R(points, sites), differentiated in its first argument, (n, s)."""

    @abstractmethod
    def variance(self, points: np.ndarray, left: Orders, right: Orders) -> np.ndarray:
        """R(x, x′) at x′ = x, differentiated by `left` in x and by `right` in x′, (n,)."""

    def cancelled(self, points: np.ndarray, orders: Orders) -> np.ndarray:
        """The size of the terms that cancel in `variance`, which then sets its rounding, (n,)."""
        return np.zeros(len(points))

    @abstractmethod
    def eigenbasis(self, measure: Measure, size: int) -> Eigenbasis:
        """Diagonalise the kernel against `measure`, on a fine basis of about `size` functions."""

    def measure(self, points: np.ndarray, weights: np.ndarray | None) -> Measure:
        """All that `eigenbasis` needs to know of the data."""
        return Measure.of(self.wrapped(points), weights)

    def wrapped(self, points: np.ndarray) -> np.ndarray:
        """One name for each point, on a domain where points have several."""
        return points
