"""Positive responses with a constant coefficient of variation."""

from typing import Any

import numpy as np

from gss_py.data.response import POSITIVE
from gss_py.likelihoods.base import Likelihood, Words
from gss_py.likelihoods.counts import stirling


def gamma_deviances(response: np.ndarray, mean: np.ndarray) -> np.ndarray:
    return 2 * (response / mean - 1 - np.log(response / mean)).clip(0)


def gamma_shape(mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Of the gamma law with these moments."""
    return np.clip((mean / np.sqrt(variance.clip(1e-300))) ** 2, 1e-8, 1e14)


def gamma_limits(mean: np.ndarray, variance: np.ndarray, tails: np.ndarray) -> np.ndarray:
    from scipy import stats

    shape = gamma_shape(mean, variance)
    return mean * stats.gamma.ppf(tails, shape) / shape


class Gamma(Likelihood):
    """y is gamma with shape w/φ, so Var y = φμ²/w."""

    name, statsmodels, usual_link, responses = "gamma", "Gamma", "log", POSITIVE
    words = Words("gamma", "μ²")

    def variance(self, mean: np.ndarray, weights: Any = 1.0) -> np.ndarray:
        return mean**2 / weights

    def deviances(self, response: np.ndarray, mean: np.ndarray, weights: Any) -> np.ndarray:
        return weights * gamma_deviances(response, mean)

    def _saturated(self, response: np.ndarray, weights: np.ndarray, scale: float) -> np.ndarray:
        return np.log(weights / scale) - np.log(response) - stirling(weights / scale)

    def _law(self, mean: np.ndarray, weights: np.ndarray, scale: float) -> Any:
        from scipy import stats

        return stats.gamma(weights / scale, scale=mean * scale / weights)

    def _draw(self, rng: np.random.Generator, mean: np.ndarray, weights: np.ndarray, scale: float) -> Any:
        # At a tiny shape the draws underflow to zero, which is out of range.
        return mean * np.maximum(rng.standard_gamma(weights / scale), 1e-100) * scale / weights

    def _limits(self, mean: np.ndarray, variance: np.ndarray, weights: np.ndarray, tails: np.ndarray) -> Any:
        return gamma_limits(mean, variance, tails)
