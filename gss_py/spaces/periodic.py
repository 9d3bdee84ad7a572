"""Periodic splines (Wahba 2.1).

With u = x/period, the penalty is ∫₀¹(f⁽ᵐ⁾)² du, f integrates to zero over a period, and

    R(u, v) = Σ 2 cos 2πν(u − v)/(2πν)²ᵐ = (−1)ᵐ⁻¹ k₂ₘ((u − v) mod 1).
"""

from dataclasses import dataclass
from functools import cache, cached_property
from math import factorial

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy.interpolate import PPoly
from scipy.special import zeta

from gss_py.spaces.margin import Measure, Orders
from gss_py.spaces.pieces import Pieces
from gss_py.spaces.sections import Sectioned

# Phases are tied when they round to the same multiple of this. A power of two keeps rounding exact.
_TIE = 2.0**-36


@dataclass(frozen=True, eq=False)
class Periodic(Sectioned):
    period: float
    m: int
    anchors: Measure | None = None

    @property
    def smoothness(self) -> float:
        return 2 * self.m - 1

    @property
    def differentiable(self) -> tuple[float, float]:
        return 2 * self.m - 1, self.m - 1

    def covariance(self, points: np.ndarray, orders: Orders, sites: np.ndarray) -> np.ndarray:
        lag = self._phase(points) - self._phase(sites).T
        lag += lag < 0
        return self._stationary(lag, orders[0])

    def own_covariance(self, points: np.ndarray, left: Orders, right: Orders) -> np.ndarray:
        return (-1) ** right[0] * self._stationary(np.zeros(len(points)), left[0] + right[0])

    def section_pieces(self, sites: np.ndarray) -> Pieces:
        return Pieces.between(np.append(sites % self.period, [0, self.period]), 2 * self.m, self.period)

    def wrapped(self, points: np.ndarray) -> np.ndarray:
        # The same phase in different cycles differs by rounding.
        return np.rint(self._phase(points) / _TIE) * _TIE % 1 * self.period

    def embed(self, points: np.ndarray) -> np.ndarray:
        angle = 2 * np.pi * self._phase(points)
        return np.hstack([np.cos(angle), np.sin(angle)])

    def locate(self, embedded: np.ndarray) -> np.ndarray:
        return np.arctan2(embedded[:, 1:], embedded[:, :1]) / (2 * np.pi) % 1 * self.period

    def _average(self, points: np.ndarray, orders: Orders) -> np.ndarray:
        return self._sums(self._phase(points)[:, 0], orders[0]) / self.period ** orders[0]

    @cached_property
    def _sums(self) -> PPoly:
        return _bernoulli_sums(self.m, self._phase(self._sites)[:, 0], self._quadrature)

    def _phase(self, points: np.ndarray) -> np.ndarray:
        return points % self.period / self.period

    def _stationary(self, lag: np.ndarray, order: int) -> np.ndarray:
        degree, offset = 2 * self.m - order, lag - 0.5
        values = polyval(offset * offset, _centred_bernoulli(degree))
        values *= (-1) ** (self.m - 1) / self.period**order
        return values * offset if degree % 2 else values


def _bernoulli_sums(m: int, v: np.ndarray, weights: np.ndarray) -> PPoly:
    """(−1)ᵐ⁻¹ Σᵢ weightsᵢ k₂ₘ((u − vᵢ) mod 1) on [0, 1], for v (s,) and weights (s, k).

    k₁ rises steadily and drops by 1 at vᵢ, and each later kₗ is the integral of the last that has mean zero.
    """
    order, total = np.argsort(v), weights.sum(axis=0)
    breaks = np.r_[0.0, v[order].clip(0, 1), 1.0]
    drops = np.cumsum(np.pad(weights[order], ((1, 0), (0, 0))), axis=0)
    starts = breaks[:-1, None] * total - drops
    sums = PPoly((-1) ** (m - 1) * np.array([np.broadcast_to(total, starts.shape), starts]), breaks)
    for degree in range(2 * m):
        sums = sums.antiderivative() if degree else sums
        sums.c[-1] -= sums.integrate(0, 1)
    return sums


@cache
def _centred_bernoulli(degree: int) -> np.ndarray:
    """kₗ(½ + t), over t if l is odd, as a polynomial in t². In powers of u, high degrees would cancel."""
    at_half = [1.0] + [
        (-1) ** j * (2 - 4.0 ** (1 - j)) * zeta(2 * j) / (2 * np.pi) ** (2 * j)
        for j in range(1, degree // 2 + 1)
    ]
    return np.array([value / factorial(degree - 2 * j) for j, value in enumerate(at_half)][::-1])
