"""The even periodic splines, on which a log spectrum lies (Wright, section 12).

With u in cycles per sample, R(u, v) = Σ 2 cos 2πνu cos 2πνv/(2πν)²ᵐ, the mean of the periodic kernel at
u − v and at u + v. On evenly spaced frequencies from 0 to ½ its eigenfunctions are the cosines themselves.
"""

from dataclasses import dataclass

import numpy as np

from gss_py.spaces.margin import Eigenbasis, Measure, Orders, PenalisedMargin
from gss_py.spaces.periodic import Periodic
from gss_py.storage import require, storable


@storable("margin/even-periodic")
@dataclass(frozen=True, eq=False)
class EvenPeriodic(PenalisedMargin):
    m: int

    @property
    def differentiable(self) -> tuple[float, float]:
        return 2 * self.m - 1, self.m - 1

    def kernel(self, points: np.ndarray, orders: Orders, sites: np.ndarray) -> np.ndarray:
        whole = Periodic(1.0, self.m)
        return (whole.kernel(points, orders, sites) + whole.kernel(points, orders, -sites)) / 2

    def variance(self, points: np.ndarray, left: Orders, right: Orders) -> np.ndarray:
        whole = Periodic(1.0, self.m)
        mirrored = whole.kernel(2 * points, (left[0] + right[0],), np.zeros((1, 1)))[:, 0]
        return (whole.variance(points, left, right) + mirrored) / 2

    def eigenbasis(self, measure: Measure, size: int) -> Eigenbasis:
        count = min(size, len(measure.mass))
        return Cosines(
            (2 * np.pi * np.arange(1, count + 1)) ** (-2.0 * self.m), count if count < size else count - 1
        )


@storable("eigenbasis/cosines")
@dataclass(frozen=True, eq=False)
class Cosines(Eigenbasis):
    def check(self) -> None:
        require(self.eigenvalues.ndim == 1 and (self.eigenvalues > 0).all(), "its cosines are impossible")

    def evaluate(self, points: np.ndarray, orders: Orders, count: int) -> np.ndarray:
        rates = 2 * np.pi * np.arange(1, count + 1)
        sizes = np.sqrt(2 * self.eigenvalues[:count]) * rates ** orders[0]
        return np.cos(points * rates + orders[0] * np.pi / 2) * sizes
