"""Amounts whose variance is a power of their mean. Below the power 2 they have real zeros."""

from typing import Any

import numpy as np
from scipy.special import xlogy

from gss_py.data import Rows
from gss_py.data.response import NON_NEGATIVE, POSITIVE, Range
from gss_py.likelihoods.base import Likelihood, Words
from gss_py.likelihoods.gamma import gamma_deviances, gamma_limits, gamma_shape


class Tweedie(Likelihood):
    """Var y = φμᵖ/w, with p the given `shape`. The density has no closed form, and is not used."""

    name, statsmodels, shape_keyword, usual_link = "tweedie", "Tweedie", "var_power", "log"
    shape_limits, is_named = (1.0, 3.0), False
    words = Words("Tweedie", "μᵖ")

    @property
    def power(self) -> float:
        assert self.shape is not None
        return self.shape

    @property
    def responses(self) -> Range:  # type: ignore[override]
        return NON_NEGATIVE if self.power < 2 else POSITIVE

    def variance(self, mean: np.ndarray, weights: Any = 1.0) -> np.ndarray:
        return mean**self.power / weights

    def deviances(self, response: np.ndarray, mean: np.ndarray, weights: Any) -> np.ndarray:
        y, p = response, self.power
        if p == 2:
            return weights * gamma_deviances(y, mean)
        if p == 1:
            return 2 * weights * (xlogy(y, y / mean) - (y - mean)).clip(0)
        halves = (
            y ** (2 - p) / ((1 - p) * (2 - p)) - y * mean ** (1 - p) / (1 - p) + mean ** (2 - p) / (2 - p)
        )
        return 2 * weights * halves.clip(0)

    def has_law(self, weights: np.ndarray | None) -> bool:
        return False

    def saturated(self, rows: Rows, scale: float) -> float:
        return np.nan

    def _limits(self, mean: np.ndarray, variance: np.ndarray, weights: np.ndarray, tails: np.ndarray) -> Any:
        """The gamma's, but for the zeros, which have probability exp(−μ²/((2 − p) variance))."""
        limits = gamma_limits(mean, variance, tails)
        return (
            limits * (np.exp(-gamma_shape(mean, variance) / (2 - self.power)) < tails)
            if self.edges
            else limits
        )

    @property
    def title(self) -> str:
        return f"Tweedie (power {self.power:g})"

    @property
    def variance_function(self) -> str:
        return f"μ^{self.power:g}"

    @property
    def density_kind(self) -> tuple[object, ...]:
        return self.name, self.link, self.power
