"""Likelihoods with one positive parameter of their own, estimated by maximum likelihood given the means."""

from abc import abstractmethod
from dataclasses import replace
from typing import Self

import numpy as np
from scipy.optimize import brentq

from gss_py.data import Rows
from gss_py.likelihoods.base import Likelihood


class WithShape(Likelihood):
    """The score allows for the fitted means, as REML does for σ.

    It includes the derivative of −½ log det, as it would be if every row had the average `leverage`.
    Where only a sample is at hand, its score is corrected by a `bias`, in units of its noise.
    """

    usual_scale = 1.0

    @classmethod
    def usual(cls) -> Self:
        return replace(super().usual(), estimated=True)

    @abstractmethod
    def _score(self, rows: Rows, mean: np.ndarray, shape: float, leverage: float) -> float:
        """The derivative of the log likelihood in log `shape`."""

    @abstractmethod
    def _score_noise(self, mean: np.ndarray, shape: float) -> float:
        """A number to which the standard deviation of the score is about proportional."""

    @abstractmethod
    def _shape_range(self, rows: Rows) -> tuple[float, float]: ...

    def updated(self, rows: Rows, eta: np.ndarray, leverage: float, bias: float = 0.0) -> Self:
        """At the root of the score, or at the end of the range that is nearer to it."""
        if not self.estimated:
            return self
        mean = self.mean(eta[:, 0])

        def score(log_shape: float) -> float:
            shape = float(np.exp(log_shape))
            return self._score(rows, mean, shape, leverage) + (bias and bias * self._score_noise(mean, shape))

        low, high = np.log(self._shape_range(rows))
        best = low if score(low) <= 0 else high if score(high) >= 0 else brentq(score, low, high, xtol=1e-8)
        return replace(self, shape=float(np.exp(best)))

    def shape_score(self, rows: Rows, eta: np.ndarray, leverage: float) -> float:
        if not self.estimated or self.shape is None:
            return 0.0
        return self._score(rows, self.mean(eta[:, 0]), self.shape, leverage)

    def shape_error(
        self, sample: Rows, eta: np.ndarray, leverage: float, score: float, n: int
    ) -> tuple[float, float]:
        if not self.estimated or self.shape is None:
            return 0.0, 0.0
        share, mean = len(sample) / n, self.mean(eta[:, 0])
        bias = (score * share - self.shape_score(sample, eta, leverage)) / self._score_noise(mean, self.shape)
        better = self.updated(sample, eta, leverage, bias).shape or self.shape
        noise = self._score_noise(mean, max(self.shape, better)) / share**0.5
        return bias, float(abs(np.log(better / self.shape)) * noise)
