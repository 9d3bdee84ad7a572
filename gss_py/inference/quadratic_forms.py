"""The tail of a linear combination of χ² variables, by inverting its moment generating function."""

import numpy as np
from scipy.optimize import brentq

_SMALLEST = 1e-300
_STEP, _BEND = 0.08, 0.4


def chance_positive(weights: np.ndarray, df: np.ndarray) -> float:
    """P(Σ wⱼ χ²(dfⱼ) > 0) = (1/2πi) ∫ M(s)/s ds, with M(s) = Π(1 − 2wⱼs)^(−dfⱼ/2).

    The path crosses the real axis at the integrand's saddle point, which keeps the relative accuracy
    far into the tail. It then bends to where the integrand dies out instead of oscillating: to the right as
    a rule, but to the left where many positive weights meet few negative ones. Both paths have the same
    integral, so the one whose terms are smaller cancels less.
    """
    weights, df = weights[df > 0], df[df > 0]
    if weights.min() >= 0:
        return 1.0
    if weights.max() <= 0:
        return _SMALLEST
    weights = weights / (2 * weights.max())

    def slope(s: float) -> float:
        return float(df @ (weights / (1 - 2 * weights * s))) - 1 / s

    saddle = brentq(slope, 1e-15, 1 - 1e-15, xtol=1e-15, rtol=1e-8)
    width = (2 * df @ (weights / (1 - 2 * weights * saddle)) ** 2 + saddle**-2) ** -0.5
    paths = (_terms(weights, df, saddle, width, bend) for bend in (_BEND, -_BEND))
    return float(np.clip(min(paths, key=lambda terms: np.abs(terms).sum()).imag.sum(), _SMALLEST, 1.0))


def _terms(weights: np.ndarray, df: np.ndarray, saddle: float, width: float, bend: float) -> np.ndarray:
    """The midpoint rule for (1/π) ∫ M(s)/s ds along the upper half of a hyperbola."""
    t = _STEP * (np.arange(300) + 0.5)
    s = saddle + width * (1j * np.sinh(t) + bend * (np.cosh(t) - 1))
    speed = width * (1j * np.cosh(t) + bend * np.sinh(t))
    real, imaginary = 1 - 2 * np.outer(s.real, weights), -2 * np.outer(s.imag, weights)
    size, phase = -0.25 * np.log(real**2 + imaginary**2) @ df, -0.5 * np.arctan2(imaginary, real) @ df
    # Once the integrand is negligible the path may go straight up, so the rest contributes nothing.
    alive = np.minimum.accumulate(size) > size[0] - 35
    return (np.exp(size[alive].clip(max=300) + 1j * phase[alive]) * (speed / s)[alive]) * _STEP / np.pi
