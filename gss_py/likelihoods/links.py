"""Links η = g(μ), with the inverse, its derivatives, and what reports call the scale of η."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit, ndtr, ndtri

Function = Callable[[np.ndarray], np.ndarray]


class _Curve(NamedTuple):
    """g, g⁻¹ and dμ/dη, and the `ends` of the η within which μ is told apart from its bounds."""

    link: Function
    inverse: Function
    slope: Function
    ends: tuple[float, float]


_CURVES = {
    "log": _Curve(np.log, np.exp, np.exp, (-230.0, 230.0)),
    "logit": _Curve(logit, expit, lambda eta: 0.5 / (1 + np.cosh(eta)), (-30.0, 30.0)),
    "probit": _Curve(ndtri, ndtr, lambda eta: np.exp(-eta * eta / 2) / np.sqrt(2 * np.pi), (-7.3, 7.3)),
    "cloglog": _Curve(
        lambda mean: np.log(-np.log1p(-mean)),
        lambda eta: -np.expm1(-np.exp(eta)),
        lambda eta: np.exp(eta - np.exp(eta)),
        (-23.0, 3.4),
    ),
    "loglog": _Curve(
        lambda mean: -np.log(-np.log(mean)),
        lambda eta: np.exp(-np.exp(-eta)),
        lambda eta: np.exp(-eta - np.exp(-eta)),
        (-3.4, 23.0),
    ),
    "cauchy": _Curve(
        lambda mean: np.tan(np.pi * (mean - 0.5)),
        lambda eta: 0.5 + np.arctan(eta) / np.pi,
        lambda eta: 1 / (np.pi * (1 + eta * eta)),
        (-1e6, 1e6),
    ),
}
_POWERS = {"identity": 1.0, "sqrt": 0.5, "inverse": -1.0, "inverse_squared": -2.0}
# For each named link: its class in statsmodels, and what its scale is called.
LINKS = {
    "identity": ("Identity", ""),
    "log": ("Log", "log"),
    "logit": ("Logit", "log-odds"),
    "probit": ("Probit", "probit"),
    "cloglog": ("CLogLog", "complementary log-log"),
    "loglog": ("LogLog", "log-log"),
    "cauchy": ("Cauchy", "cauchit"),
    "sqrt": ("Sqrt", "square-root"),
    "inverse": ("InversePower", "inverse"),
    "inverse_squared": ("InverseSquared", "inverse-square"),
}


@dataclass(frozen=True)
class Link:
    """One of `LINKS`, or "power". `power` is the p of η = μᵖ, and None for any other link."""

    name: str
    power: float | None = None

    @classmethod
    def named(cls, name: str) -> "Link":
        return cls(name, _POWERS.get(name))

    @classmethod
    def of_power(cls, power: float) -> "Link":
        return cls(next((name for name, own in _POWERS.items() if own == power), "power"), power)

    def __str__(self) -> str:
        return self.name

    @property
    def is_identity(self) -> bool:
        return self.power == 1

    @property
    def is_unitless(self) -> bool:
        """Whether a change of 1 in η means the same whatever the response's units, as for a logit."""
        return self.power is None

    @property
    def is_decreasing(self) -> bool:
        return (self.power or 0) < 0

    @property
    def is_for_probabilities(self) -> bool:
        """Whether every η gives a mean between 0 and 1."""
        return self.power is None and self.name != "log"

    @property
    def scale(self) -> str:
        return LINKS[self.name][1] if self.name in LINKS else f"μ^{self.power:g}"

    def __call__(self, mean: np.ndarray | float) -> np.ndarray:
        """η = g(μ)."""
        mean = np.asarray(mean, dtype=float)
        return _CURVES[self.name].link(mean) if self.power is None else mean**self.power

    def clipped(self, eta: np.ndarray) -> np.ndarray:
        """The nearest η that stands for a positive mean."""
        if self.power is None:
            return np.clip(eta, *_CURVES[self.name].ends)
        return np.maximum(eta, 1e-100 ** min(abs(self.power), 1.0))

    def inverse(self, eta: np.ndarray) -> np.ndarray:
        """μ = g⁻¹(η), for a `clipped` η."""
        return _CURVES[self.name].inverse(eta) if self.power is None else eta ** (1 / self.power)

    def slope(self, eta: np.ndarray) -> np.ndarray:
        """dμ/dη, for a `clipped` η."""
        if self.power is None:
            return _CURVES[self.name].slope(eta)
        return eta ** (1 / self.power - 1) / self.power

    def step(self, eta: np.ndarray) -> np.ndarray:
        """A step in η for central differences."""
        return np.full_like(eta, 1e-4) if self.power is None else 1e-4 * np.abs(eta) + 1e-300
