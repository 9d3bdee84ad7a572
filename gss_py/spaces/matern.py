"""Kriging with a Matérn covariance (Wahba 2.5 and chapter 3). With z = √(2ν)·r/range,

    E = 2¹⁻ᵛ zᵛ Kᵥ(z)/Γ(ν),

which is e⁻ᶻ for ν = 1/2 and (1 + z)e⁻ᶻ for ν = 3/2.
"""

from dataclasses import dataclass
from math import ceil, factorial, gamma, pi

import numpy as np
from scipy.special import kv

from gss_py.spaces.kriging import Isotropic


@dataclass(frozen=True, eq=False)
class Matern(Isotropic):
    """`range` is in the frame's units of distance."""

    nu: float
    range: float

    @property
    def smoothness(self) -> float:
        return 2 * self.nu

    @property
    def differentiable(self) -> tuple[float, float]:
        return ceil(2 * self.nu) - 1, ceil(self.nu) - 1

    def profile(self, squared: np.ndarray, order: int) -> np.ndarray:
        # (z⁻¹ d/dz) zᵛKᵥ = −zᵛ⁻¹Kᵥ₋₁.
        rate = (2 * self.nu) ** 0.5 * self.frame.unit / self.range
        size = 2 ** (1 - self.nu) / gamma(self.nu) * (-(rate**2)) ** order
        return size * _power_times_bessel(self.nu - order, rate * np.sqrt(squared))


def _power_times_bessel(nu: float, z: np.ndarray) -> np.ndarray:
    """zᵛKᵥ(z). For ν = n + 1/2 it is a polynomial times e⁻ᶻ, which is far quicker."""
    if nu < 0 or nu % 1 != 0.5:
        return z**nu * kv(nu, z)
    n, values = int(nu), np.full_like(z, (pi / 2) ** 0.5)
    for k in range(1, n + 1):
        values *= z
        values += (pi / 2) ** 0.5 * factorial(n + k) / (factorial(k) * factorial(n - k) * 2**k)
    values *= np.exp(-z)
    return values
