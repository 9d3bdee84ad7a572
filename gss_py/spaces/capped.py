"""A margin cut down to its leading eigenfunctions: the regression spline that `k=` asks for."""

from dataclasses import dataclass

import numpy as np

from gss_py.spaces.margin import Eigenbasis, Margin, Measure, Orders, PenalisedMargin
from gss_py.spaces.pieces import Pieces


@dataclass(frozen=True, eq=False)
class Leading(Eigenbasis):
    """As many functions of `whole` as there are `eigenvalues`."""

    whole: Eigenbasis

    def evaluate(self, points: np.ndarray, orders: Orders, count: int) -> np.ndarray:
        return self.whole.evaluate(points, orders, count)

    def pieces(self) -> Pieces | None:
        return self.whole.pieces()


@dataclass(frozen=True, eq=False)
class Capped(PenalisedMargin):
    """R(x, x′) = Σ zⱼ(x) zⱼ(x′) over the functions of `basis`, with the unpenalised part of `whole`."""

    whole: PenalisedMargin
    basis: Leading

    @classmethod
    def of(cls, whole: PenalisedMargin, measure: Measure, rank: int) -> "Capped":
        basis = whole.eigenbasis(measure, max(48, 2 * rank))
        eigenvalues = basis.eigenvalues[:rank]
        return cls(whole, Leading(eigenvalues, len(eigenvalues), basis))

    @property
    def null_size(self) -> int:
        return self.whole.null_size

    @property
    def differentiable(self) -> tuple[float, float]:
        return self.whole.differentiable

    def null(self, points: np.ndarray, orders: Orders) -> np.ndarray:
        return self.whole.null(points, orders)

    def outside(self, points: np.ndarray) -> np.ndarray:
        return self.whole.outside(points)

    def kernel(self, points: np.ndarray, orders: Orders, sites: np.ndarray) -> np.ndarray:
        return self._functions(points, orders) @ self._functions(sites, (0,) * len(orders)).T

    def variance(self, points: np.ndarray, left: Orders, right: Orders) -> np.ndarray:
        return np.einsum("ij,ij->i", self._functions(points, left), self._functions(points, right))

    def measure(self, points: np.ndarray, weights: np.ndarray | None) -> Measure:
        return self.whole.measure(points, weights)

    def eigenbasis(self, measure: Measure, size: int) -> Eigenbasis:
        return self.basis

    def _functions(self, points: np.ndarray, orders: Orders) -> np.ndarray:
        return self.basis.evaluate(points, orders, self.basis.trusted)


def uncapped(margin: Margin) -> Margin:
    return margin.whole if isinstance(margin, Capped) else margin
