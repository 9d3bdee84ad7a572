"""Periodic splines (Wahba 2.1).

With u = x/period, the penalty is ∫₀¹(f⁽ᵐ⁾)² du, f integrates to zero over a period, and

    R(u, v) = Σ 2 cos 2πν(u − v)/(2πν)²ᵐ = (−1)ᵐ⁻¹ k₂ₘ((u − v) mod 1).
"""

from dataclasses import dataclass

import numpy as np

from gss_py.spaces.interval import scaled_bernoulli
from gss_py.spaces.margin import Measure, Orders
from gss_py.spaces.sections import Sectioned

# Phases are tied when they round to the same multiple of this. A power of two keeps rounding exact.
_TIE = 2.0**-36


@dataclass(frozen=True, eq=False)
class Periodic(Sectioned):
    period: float
    m: int

    @property
    def null_size(self) -> int:
        return 0

    @property
    def smoothness(self) -> float:
        return 2 * self.m - 1

    @property
    def differentiable(self) -> tuple[float, float]:
        return 2 * self.m - 1, self.m - 1

    def null(self, points: np.ndarray, orders: Orders) -> np.ndarray:
        return np.empty((len(points), 0))

    def kernel(self, points: np.ndarray, orders: Orders, sites: np.ndarray) -> np.ndarray:
        lag = self._phase(points) - self._phase(sites).T
        lag += lag < 0
        return self._stationary(lag, orders[0])

    def variance(self, points: np.ndarray, left: Orders, right: Orders) -> np.ndarray:
        return (-1) ** right[0] * self._stationary(np.zeros(len(points)), left[0] + right[0])

    def measure(self, points: np.ndarray, weights: np.ndarray | None) -> Measure:
        # The same phase in different cycles differs by rounding.
        phases = np.rint(self._phase(points) / _TIE) * _TIE % 1
        return super().measure(phases * self.period, weights)

    def embed(self, points: np.ndarray) -> np.ndarray:
        angle = 2 * np.pi * self._phase(points)
        return np.hstack([np.cos(angle), np.sin(angle)])

    def locate(self, embedded: np.ndarray) -> np.ndarray:
        return np.arctan2(embedded[:, 1:], embedded[:, :1]) / (2 * np.pi) % 1 * self.period

    def _phase(self, points: np.ndarray) -> np.ndarray:
        return points % self.period / self.period

    def _stationary(self, lag: np.ndarray, order: int) -> np.ndarray:
        values = scaled_bernoulli(2 * self.m - order, lag)
        values *= (-1) ** (self.m - 1) / self.period**order
        return values
