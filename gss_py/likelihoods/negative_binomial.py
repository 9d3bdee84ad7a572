"""Counts that vary more than Poisson's."""

from typing import Any

import numpy as np
from scipy.special import digamma, xlogy

from gss_py.data import Rows
from gss_py.likelihoods.base import Dispersion
from gss_py.likelihoods.counts import Counts, count_words, stirling
from gss_py.likelihoods.shapes import WithShape

# Where αμ is below this, the variance is Poisson's for every purpose.
_LEAST_EXCESS = 1e-4
_LARGEST_ALPHA = 1e4


class NegativeBinomial(Counts, WithShape):
    """wy is negative binomial with mean wμ and size w/α, so Var y = (μ + αμ²)/w. `shape` is α.

    Until α is first estimated, the weights are Poisson's. From `given`, it has a value for each row.
    """

    name, statsmodels, shape_keyword = "negative_binomial", "NegativeBinomial", "alpha"
    shape_limits = 1e-10, 1e10
    words = count_words("negative binomial", "μ + αμ²", "quasipoisson")

    @property
    def _size(self) -> float:
        return 1.0 if self.shape is None else 1 / self.shape

    def variance(self, mean: np.ndarray, weights: Any = 1.0) -> np.ndarray:
        return (mean + (0.0 if self.shape is None else self.shape) * mean**2) / weights

    def deviances(self, response: np.ndarray, mean: np.ndarray, weights: Any) -> np.ndarray:
        # The plain log of a ratio next to 1 would have its rounding multiplied by 1/α.
        low, high = np.minimum(response, mean), np.maximum(response, mean)
        log_ratio = np.sign(response - mean) * np.log1p((high - low) / (low + self._size))
        return 2 * weights * (xlogy(response, response / mean) - (response + self._size) * log_ratio).clip(0)

    def _score(self, rows: Rows, mean: np.ndarray, shape: float, leverage: float) -> float:
        y, size, w = rows.y, 1 / shape, 1.0 if rows.weights is None else rows.weights
        terms = digamma(w * (y + size)) - digamma(w * size) - np.log1p(shape * mean)
        terms += (mean - y) / (size + mean)
        return float(-size * np.sum(w * terms) + leverage / 2 * np.sum(mean / (size + mean)))

    def _score_noise(self, mean: np.ndarray, shape: float) -> float:
        return float(np.linalg.norm(shape * mean / (1 + shape * mean)))

    def _shape_range(self, rows: Rows) -> tuple[float, float]:
        return _LEAST_EXCESS / max(float(rows.y.mean()), 1.0), _LARGEST_ALPHA

    def _saturated(self, response: np.ndarray, weights: np.ndarray, scale: float) -> np.ndarray:
        count, size = weights * response, weights * self._size
        return stirling(count + size) - stirling(count) - stirling(size) - np.log1p(count / size)

    def _law(self, mean: np.ndarray, weights: np.ndarray, scale: float) -> Any:
        from scipy import stats

        return stats.nbinom(weights * self._size, self._size / (self._size + mean))

    def _draw(self, rng: np.random.Generator, mean: np.ndarray, weights: np.ndarray, scale: float) -> Any:
        size = weights * self._size
        return rng.poisson(weights * mean * rng.standard_gamma(size) / size) / weights

    def chance_of_zero(self, mean: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.exp(-weights * self._size * np.log1p(mean / self._size))

    def dispersion(self, sigma: float, given: bool = False) -> Dispersion:
        return Dispersion(self.shape or 0.0, "α in the variance μ + αμ²", self.estimated)
