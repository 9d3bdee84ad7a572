"""Positive responses that are more skewed than the gamma's."""

from typing import Any

import numpy as np

from gss_py.data.response import POSITIVE
from gss_py.likelihoods.base import Likelihood, Words
from gss_py.likelihoods.gamma import gamma_limits, gamma_shape

# From this shape on the two laws agree, and SciPy's search for an inverse Gaussian quantile is unsafe.
_LIKE_GAMMA = 1e4


class InverseGaussian(Likelihood):
    """Var y = φμ³/w."""

    name, statsmodels, usual_link, responses = "inverse_gaussian", "InverseGaussian", "log", POSITIVE
    words = Words("inverse Gaussian", "μ³")

    def variance(self, mean: np.ndarray, weights: Any = 1.0) -> np.ndarray:
        return mean**3 / weights

    def deviances(self, response: np.ndarray, mean: np.ndarray, weights: Any) -> np.ndarray:
        return weights * np.square(response / mean - 1) / response

    def _saturated(self, response: np.ndarray, weights: np.ndarray, scale: float) -> np.ndarray:
        return -np.log(2 * np.pi * scale * self.variance(response, weights)) / 2

    def _law(self, mean: np.ndarray, weights: np.ndarray, scale: float) -> Any:
        from scipy import stats

        return stats.invgauss(mean * scale / weights, scale=weights / scale)

    def _draw(self, rng: np.random.Generator, mean: np.ndarray, weights: np.ndarray, scale: float) -> Any:
        return rng.wald(mean, weights / scale)

    def _limits(self, mean: np.ndarray, variance: np.ndarray, weights: np.ndarray, tails: np.ndarray) -> Any:
        from scipy import stats

        shape = np.minimum(gamma_shape(mean, variance), _LIKE_GAMMA)
        skewed = mean * stats.invgauss.ppf(tails, 1 / shape, scale=shape)
        return np.where(shape < _LIKE_GAMMA, skewed, gamma_limits(mean, variance, tails))
