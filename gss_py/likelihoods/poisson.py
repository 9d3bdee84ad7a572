"""Counts whose variance is their mean, or a multiple of it."""

from typing import Any

import numpy as np
from scipy.special import xlogy

from gss_py.data import Rows
from gss_py.likelihoods.counts import Counts, count_words, stirling


class QuasiPoisson(Counts):
    """Var y = φμ/w."""

    name, is_quasi = "quasipoisson", True
    words = count_words("quasi-Poisson", "μ")

    def variance(self, mean: np.ndarray, weights: Any = 1.0) -> np.ndarray:
        return mean / weights

    def deviances(self, response: np.ndarray, mean: np.ndarray, weights: Any) -> np.ndarray:
        return 2 * weights * (xlogy(response, response / mean) - (response - mean)).clip(0)


class Poisson(QuasiPoisson):
    """wy is Poisson with mean wμ."""

    name, statsmodels, usual_scale, is_quasi = "poisson", "Poisson", 1.0, False
    words = count_words("Poisson", "μ", "negative_binomial", "quasipoisson")

    def _saturated(self, response: np.ndarray, weights: np.ndarray, scale: float) -> np.ndarray:
        return -stirling(weights * response)

    def _law(self, mean: np.ndarray, weights: np.ndarray, scale: float) -> Any:
        from scipy import stats

        return stats.poisson(weights * mean)

    def chance_of_zero(self, mean: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.exp(-weights * mean)

    def excess_score(self, rows: Rows, mean: np.ndarray, spare: float) -> tuple[float, float]:
        """With Dean and Lawless's allowance for leverage."""
        count, expected = rows.all_weights * rows.y, rows.all_weights * mean
        score = np.sum((count - expected) ** 2 - count + (1 - spare) * expected)
        return float(score), float(2 * expected @ expected)
