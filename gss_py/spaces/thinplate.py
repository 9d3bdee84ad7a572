"""Thin-plate splines in d dimensions, for 2m > d (Wahba 2.4).

The penalty is the integral over all space of the squared m-th derivatives, Σ (m!/α!)(∂ᵅf)². With
p = 2m − d, its Green's function is E = c·rᵖ log r for even d, and c·rᵖ for odd d.
"""

from dataclasses import dataclass
from math import factorial, gamma, pi

import numpy as np

from gss_py.spaces.kriging import Isotropic


@dataclass(frozen=True, eq=False)
class ThinPlate(Isotropic):
    @property
    def smoothness(self) -> int:
        return 2 * self.m - self.dimension

    @property
    def differentiable(self) -> tuple[float, float]:
        return self.smoothness - 1, (self.smoothness - 1) // 2

    def profile(self, squared: np.ndarray, order: int) -> np.ndarray:
        # E is homogeneous of degree p, but for a polynomial that the side conditions remove.
        power, size = self.smoothness, self._constant * self.frame.unit**self.smoothness
        with_log, without = (0.0, size) if self.dimension % 2 else (size, 0.0)
        for _ in range(order):
            with_log, without, power = power * with_log, power * without + with_log, power - 2
        if not with_log:
            return without * squared ** (power / 2)
        values = np.log(squared)
        values *= with_log / 2
        if without:
            values += without
        values *= squared if power == 2 else squared ** (power // 2)
        return values

    @property
    def _constant(self) -> float:
        m, d = self.m, self.dimension
        shared = 4**m * pi ** (d / 2) * factorial(m - 1)
        if d % 2:
            return gamma(d / 2 - m) / shared
        return 2 * (-1) ** (d // 2 + 1 + m) / (shared * factorial(m - d // 2))
