"""Tensor products of margins: the unpenalised columns and the kernels of a term's subspaces."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import product

import numpy as np

from gss_py.spaces.margin import Eigenbasis, Margin, Orders, PenalisedMargin

# The orders of a mixed partial derivative, for each margin that it touches.
Derivative = Mapping[int, Orders]
_PAIRS_AT_ONCE = 64


@dataclass(frozen=True)
class Part:
    """The penalised or the unpenalised part of the margin at position `margin`."""

    margin: int
    penalised: bool


Subspace = tuple[Part, ...]


def subspaces_of(margins: Sequence[Margin], members: Sequence[int]) -> list[Subspace]:
    """Every product of one part of each member in which some part is penalised (Wahba 10.2.3)."""
    choices = [
        [Part(j, False)] * (margins[j].null_size > 0)
        + [Part(j, True)] * isinstance(margins[j], PenalisedMargin)
        for j in members
    ]
    return [parts for parts in product(*choices) if any(part.penalised for part in parts)]


def moving_margins(derivative: Derivative) -> set[int]:
    """A product that lacks one of these has no derivative."""
    return {j for j, orders in derivative.items() if any(orders)}


def row_products(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Every product of a column of (n, a) with a column of (n, b): (n, ab), the first varying fastest."""
    size = first.shape[1] * second.shape[1]
    return (second[:, :, None] * first[:, None, :]).reshape(len(first), size)


class Locations:
    """n points of the product domain. Each margin is evaluated there once, however many terms use it."""

    def __init__(self, margins: Sequence[Margin], points: Mapping[int, np.ndarray], size: int) -> None:
        self.margins, self.points, self.size = margins, points, size
        self._null: dict[tuple[int, Orders], np.ndarray] = {}
        self._eigen: dict[tuple[Eigenbasis, Orders], np.ndarray] = {}

    def orders(self, margin: int, derivative: Derivative) -> Orders:
        return derivative.get(margin) or (0,) * self.points[margin].shape[1]

    def penalised(self, margin: int) -> PenalisedMargin:
        found = self.margins[margin]
        assert isinstance(found, PenalisedMargin)
        return found

    def null(self, margin: int, derivative: Derivative) -> np.ndarray:
        key = margin, self.orders(margin, derivative)
        if key not in self._null:
            self._null[key] = self.margins[margin].null(self.points[margin], key[1])
        return self._null[key]

    def null_product(self, members: Sequence[int], derivative: Derivative) -> np.ndarray:
        return reduce(row_products, [self.null(j, derivative) for j in members])

    def eigenfunctions(
        self, margin: int, basis: Eigenbasis, count: int, derivative: Derivative
    ) -> np.ndarray:
        """At least `count` eigenfunctions, stored by column so that picking columns is cheap."""
        key = basis, self.orders(margin, derivative)
        if key not in self._eigen or self._eigen[key].shape[1] < count:
            self._eigen[key] = np.asfortranarray(basis.evaluate(self.points[margin], key[1], count))
        return self._eigen[key]

    def kernel(
        self, subspace: Subspace, derivative: Derivative, sites: Mapping[int, np.ndarray]
    ) -> np.ndarray:
        """R_β(these points, sites), (n, s)."""
        factors = []
        for part in subspace:
            j, orders = part.margin, self.orders(part.margin, derivative)
            if part.penalised:
                factors.append(self.penalised(j).kernel(self.points[j], orders, sites[j]))
            else:
                factors.append(
                    self.null(j, derivative) @ self.margins[j].null(sites[j], self.orders(j, {})).T
                )
        return reduce(np.multiply, factors)

    def variance(
        self, subspace: Subspace, left: Derivative, right: Derivative, absorbed: Mapping[int, float]
    ) -> np.ndarray:
        """The diagonal of R_β, (n,), after taking the `absorbed` constant from each margin's kernel."""
        total = np.ones(self.size)
        for part in subspace:
            j = part.margin
            if part.penalised:
                first, second = self.orders(j, left), self.orders(j, right)
                level = 0.0 if any(first + second) else absorbed.get(j, 0.0)
                total *= self.penalised(j).variance(self.points[j], first, second) - level
            else:
                total *= np.einsum("ij,ij->i", self.null(j, left), self.null(j, right))
        return total

    def cancelled(self, subspace: Subspace) -> np.ndarray:
        """The size of the terms that cancel in the diagonal of R_β, (n,)."""
        total = np.zeros(self.size)
        for k, part in enumerate(subspace):
            if part.penalised:
                j, others = part.margin, subspace[:k] + subspace[k + 1 :]
                own = self.penalised(j).cancelled(self.points[j], self.orders(j, {}))
                total += own * self.variance(others, {}, {}, {}) if own.any() else 0.0
        return total

    def covariance(
        self,
        subspace: Subspace,
        left: Derivative,
        other: "Locations",
        right: Derivative,
        absorbed: Mapping[int, float],
    ) -> np.ndarray:
        """As `variance`, between each point and its partner in `other`.

        Kernels are differentiated in one argument only, so it is NaN where `right` acts on a moved margin.
        """
        total = np.ones(self.size)
        for part in subspace:
            j = part.margin
            if not part.penalised:
                total *= np.einsum("ij,ij->i", self.null(j, left), other.null(j, right))
            elif np.array_equal(self.points[j], other.points[j]):
                total *= self.variance((part,), left, right, absorbed)
            elif any(self.orders(j, right)):
                total *= np.nan
            else:
                orders = self.orders(j, left)
                for start in range(0, self.size, _PAIRS_AT_ONCE):
                    some = slice(start, start + _PAIRS_AT_ONCE)
                    kernel = self.penalised(j).kernel(self.points[j][some], orders, other.points[j][some])
                    total[some] *= kernel.diagonal() - (0.0 if any(orders) else absorbed.get(j, 0.0))
        return total
