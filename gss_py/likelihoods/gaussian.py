"""Gaussian errors: least squares under the identity link, for any number of responses in a row."""

import math
from typing import Any, Self

import numpy as np
from scipy.special import ndtri

from gss_py.data import Rows
from gss_py.data.response import REAL
from gss_py.errors import DataError
from gss_py.likelihoods.base import Likelihood, Words
from gss_py.likelihoods.expansion import Expansion


class Gaussian(Likelihood):
    """y = μ + error, with variance σ²/w. Under another link than the identity, μ is positive."""

    name, statsmodels, usual_link = "gaussian", "Gaussian", "identity"
    words = Words("Gaussian", "1")
    responses, has_additive_errors = REAL, True
    has_pearson_scores = True

    @property
    def is_least_squares(self) -> bool:
        return self.link.is_identity

    @property
    def edges(self) -> tuple[float, ...]:
        return ()

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return eta if self.is_least_squares else super().mean(eta)

    def is_in_range(self, eta: np.ndarray) -> np.ndarray:
        return np.isfinite(eta) if self.is_least_squares else super().is_in_range(eta)

    def prepared(self, rows: Rows, name: str) -> Self:
        if self.is_least_squares:
            return self
        if (average := np.average(rows.y, weights=rows.weights)) <= 0:
            raise DataError(
                f"{name} has a mean of {average:.4g}, but the {self.link} link needs one above zero. Use "
                "the identity link."
            )
        return super().prepared(rows, name)

    def start(self, rows: Rows) -> np.ndarray:
        return rows.y.reshape(len(rows), -1) if self.is_least_squares else super().start(rows)

    def expand(self, rows: Rows, eta: np.ndarray) -> Expansion:
        return Expansion.of_responses(rows, eta) if self.is_least_squares else super().expand(rows, eta)

    def variance(self, mean: np.ndarray, weights: Any = 1.0) -> np.ndarray:
        return np.ones_like(mean) / weights

    def deviances(self, response: np.ndarray, mean: np.ndarray, weights: Any) -> np.ndarray:
        return weights * np.square(response - mean)

    def _saturated(self, response: np.ndarray, weights: np.ndarray, scale: float) -> np.ndarray:
        return -np.log(2 * math.pi * scale / weights) / 2

    def _law(self, mean: np.ndarray, weights: np.ndarray, scale: float) -> Any:
        from scipy import stats

        return stats.norm(mean, np.sqrt(scale / weights))

    def draw(self, rng: np.random.Generator, rows: Rows, eta: np.ndarray, scale: float) -> np.ndarray:
        return self.mean(eta[:, 0]) + scale**0.5 * self.errors.draw(rng, rows)

    def quantiles(self, rows: Rows, eta: np.ndarray, scale: float, levels: np.ndarray) -> np.ndarray:
        return self.mean(eta[:, :1]) + np.outer(np.sqrt(scale * self.errors.variance(rows)), ndtri(levels))

    def normal_scores(self, rows: Rows, eta: np.ndarray, scale: float, uniform: np.ndarray) -> np.ndarray:
        return (rows.y - self.mean(eta[:, 0])) * np.sqrt(rows.all_weights / scale)

    def _limits(self, mean: np.ndarray, variance: np.ndarray, weights: np.ndarray, tails: np.ndarray) -> Any:
        return mean + np.array([[1.0], [-1.0]]) * ndtri(tails[0]) * np.sqrt(variance)

    def residual_kind(self, weights: np.ndarray | None) -> str:
        return "pearson"
