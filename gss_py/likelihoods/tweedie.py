"""Amounts whose variance is a power of their mean. Below the power 2 they have real zeros."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
from scipy.special import xlogy

from gss_py.data import Rows
from gss_py.data.response import NON_NEGATIVE, POSITIVE, Range
from gss_py.likelihoods.base import Dispersion, Words
from gss_py.likelihoods.compound import log_peak, positive_tails, ratio_quantiles
from gss_py.likelihoods.gamma import gamma_deviances, gamma_limits, gamma_shape
from gss_py.likelihoods.shapes import WithDispersion

_FIRST_POWER = 1.5


class Tweedie(WithDispersion):
    """Var y = φμᵖ/w, with p the `shape`.

    By name, p and φ are estimated from the density, which is that of `compound`. With a p that was given,
    only the two moments are used, and φ is Pearson's.
    """

    name, statsmodels, shape_keyword, usual_link = "tweedie", "Tweedie", "var_power", "log"
    # Nearer to 1 the density breaks up into spikes at the multiples of φ.
    shape_limits, searched = (1.0, 3.0), (1.05, 1.99)
    words = Words("Tweedie", "μᵖ")

    def holding(self, shape: float) -> Self:
        return replace(super().holding(shape), scale=None)

    @property
    def power(self) -> float:
        return self.shape or _FIRST_POWER

    @property
    def responses(self) -> Range:  # type: ignore[override]
        return NON_NEGATIVE if self.power < 2 else POSITIVE

    def variance(self, mean: np.ndarray, weights: Any = 1.0) -> np.ndarray:
        return self.phi * mean**self.power / weights

    def deviances(self, response: np.ndarray, mean: np.ndarray, weights: Any) -> np.ndarray:
        y, p, weights = response, self.power, weights / self.phi
        if p == 2:
            return weights * gamma_deviances(y, mean)
        if p == 1:
            return 2 * weights * (xlogy(y, y / mean) - (y - mean)).clip(0)
        halves = (
            y ** (2 - p) / ((1 - p) * (2 - p)) - y * mean ** (1 - p) / (1 - p) + mean ** (2 - p) / (2 - p)
        )
        return 2 * weights * halves.clip(0)

    def prepared(self, rows: Rows, name: str) -> Self:
        started = super().prepared(rows, name)
        if not self.estimated:
            return started
        return replace(
            started, parameters=started._first_guess(rows, np.full(len(rows), started.average))[:1]
        )

    def _first_guess(self, rows: Rows, mean: np.ndarray) -> tuple[float, float, float]:
        rough = self.phi * float(self.deviances(rows.y, mean, rows.all_weights).mean())
        least = 1e-8 * min(self.average, self.average**0.01) * float(rows.all_weights.mean())
        return max(rough, least), least, _FIRST_POWER

    def has_law(self, weights: np.ndarray | None) -> bool:
        return self.scale is not None

    def saturated(self, rows: Rows, scale: float) -> float:
        return super().saturated(rows, scale) if self.has_law(None) else np.nan

    @property
    def _alpha(self) -> float:
        return (2 - self.power) / (self.power - 1)

    def _rate(self, mean: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """λ. A response is zero with the chance exp(−λ)."""
        return (weights * mean ** (2 - self.power) / (self.phi * (2 - self.power))).clip(1e-100, 1e14)

    def _saturated(self, response: np.ndarray, weights: np.ndarray, scale: float) -> np.ndarray:
        found, positive = np.zeros(len(response)), response > 0
        y = response[positive]
        found[positive] = log_peak(self._rate(y, weights[positive]), self._alpha) - np.log(y)
        return found

    def _draw(self, rng: np.random.Generator, mean: np.ndarray, weights: np.ndarray, scale: float) -> Any:
        rate = self._rate(mean, weights)
        return rng.standard_gamma(rng.poisson(rate) * self._alpha) * mean / (rate * self._alpha)

    def tails(self, rows: Rows, eta: np.ndarray, scale: float, uniform: np.ndarray) -> np.ndarray:
        if not self.has_law(None):
            return super().tails(rows, eta, scale, uniform)
        rate = self._rate(mean := self.mean(eta[:, 0]), rows.all_weights)
        share = np.where(rows.y > 0, 1.0, uniform)
        return positive_tails(rows.y / mean, rate, self._alpha) + np.exp(-rate) * [share, 1 - share]

    def quantiles(self, rows: Rows, eta: np.ndarray, scale: float, levels: np.ndarray) -> np.ndarray:
        rate = self._rate(mean := self.mean(eta[:, 0]), rows.all_weights)
        return np.column_stack([mean * ratio_quantiles(level, rate, self._alpha) for level in levels])

    def chance_of_zero(self, mean: np.ndarray, weights: np.ndarray) -> np.ndarray | None:
        return np.exp(-self._rate(mean, weights)) if self.has_law(None) else None

    def dispersion(self, sigma: float, given: bool = False) -> Dispersion:
        return Dispersion(self.phi * sigma**2, f"φ in the variance φμ^{self.power:.4g}", not given)

    @property
    def own_values(self) -> dict[str, float]:
        return {"power": self.power}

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
        return f"Tweedie (power {self.power:.4g}{', estimated' * self.estimated})"

    @property
    def variance_function(self) -> str:
        return f"{'φ' * self.has_law(None)}μ^{self.power:.4g}"

    @property
    def density_kind(self) -> tuple[object, ...]:
        return self.name, self.link, None if self.has_law(None) else self.power
