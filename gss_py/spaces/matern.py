"""Kriging with a Matérn covariance (Wahba 2.5 and chapter 3). With z = √(2ν)·r/range,

    E = 2¹⁻ᵛ zᵛ Kᵥ(z)/Γ(ν),

which is e⁻ᶻ for ν = 1/2 and (1 + z)e⁻ᶻ for ν = 3/2.
"""

from dataclasses import dataclass
from math import ceil, gamma, pi

import numpy as np
from scipy.special import k0, k1, kv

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
        return size * power_times_bessel(self.nu - order, rate * np.sqrt(squared))


def power_times_bessel(nu: float, z: np.ndarray) -> np.ndarray:
    """gᵥ = zᵛKᵥ(z). For whole and half ν, the recurrence gᵥ₊₁ = 2ν·gᵥ + z²gᵥ₋₁ is far quicker."""
    if nu < 0 or nu % 0.5:
        return z**nu * kv(nu, z)
    if nu % 1:
        lower = (pi / 2) ** 0.5 * np.exp(-z)
        upper = lower * (1 + z)
    else:
        lower, upper = k0(z), z * k1(z)
    for order in np.arange(1 + nu % 1, nu):
        lower, upper = upper, 2 * order * upper + z * z * lower
    return lower if nu < 1 else upper
