"""Likelihoods with parameters of their own, estimated by maximum likelihood given the means."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
from scipy.optimize import brentq

from gss_py.data import Rows
from gss_py.likelihoods.base import Likelihood

# In log φ and in the reciprocal of the shape.
_DIFFERENCE, _LONGEST_STEPS = 1e-4, np.array([3.0, 0.15])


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


class WithDispersion(Likelihood):
    """A dispersion φ, held in `parameters`, and a `shape`, estimated together by maximum likelihood.

    φ is inside the deviance, so the `scale` is 1. As in REML, each fitted degree of freedom adds ½ log φ.
    """

    usual_scale = 1.0
    # The range in which the shape is sought.
    searched: ClassVar[tuple[float, float]]

    @classmethod
    def usual(cls) -> Self:
        return replace(super().usual(), estimated=True)

    @abstractmethod
    def _first_guess(self, rows: Rows, mean: np.ndarray) -> tuple[float, float, float]:
        """A rough φ, the least that is allowed, and a `shape` to begin with."""

    def is_whole(self, width: int) -> bool:
        return len(self.parameters) == (self.scale is not None) and self.phi > 0

    @property
    def phi(self) -> float:
        return self.parameters[0] if self.parameters else 1.0

    @property
    def free_parameters(self) -> int:
        return 1 + self.estimated

    @property
    def deviance_kind(self) -> tuple[object, ...]:
        return *super().deviance_kind, *self.parameters

    def sigma(self, working: float) -> float:
        return working * self.phi**0.5

    def updated(self, rows: Rows, eta: np.ndarray, leverage: float, bias: float = 0.0) -> Self:
        if not self.estimated or not self.is_in_range(eta).all():
            return self
        rough, least, first = self._first_guess(rows, self.mean(eta[:, 0]))

        def at(point: np.ndarray) -> Any:
            return replace(self, parameters=(float(np.exp(point[0])),), shape=float(1 / point[1]))

        def loss(point: np.ndarray) -> float:
            return -float(at(point).log_density(rows, eta, 1.0).mean()) - leverage * point[0] / 2

        low, high = np.array([[np.log(least), 1 / self.searched[1]], [np.inf, 1 / self.searched[0]]])
        start = np.array([np.log(self.phi if self.shape else max(rough, least)), 1 / (self.shape or first)])
        with np.errstate(all="ignore"):
            return at(_minimum(loss, start.clip(low, high), low, high))


def _minimum(loss: Callable[[np.ndarray], float], point: np.ndarray, low: Any, high: Any) -> np.ndarray:
    """Newton's method in two bounded unknowns, by differences. From the last estimate it takes one step."""
    value, axes = loss(point), _DIFFERENCE * np.eye(2)
    for _ in range(40):
        ahead, behind = (np.array([loss(point + sign * axis) for axis in axes]) for sign in (1, -1))
        slope, mixed = (ahead - behind) / (2 * _DIFFERENCE), loss(point + _DIFFERENCE) - ahead.sum() + value
        bend = (np.diag(ahead + behind - 2 * value - mixed) + mixed) / _DIFFERENCE**2
        free = ~(((point <= low) & (slope > 0)) | ((point >= high) & (slope < 0)))
        if not np.isfinite(bend).all():
            break
        sizes, directions = np.linalg.eigh(bend * np.outer(free, free))
        step = -directions @ (slope * free @ directions / np.abs(sizes).clip(1e-6))
        step /= max(1.0, *np.abs(step) / _LONGEST_STEPS)
        for share in 0.5 ** np.arange(8):
            if (lower := loss(moved := (point + share * step).clip(low, high))) <= value:
                break
        else:
            break
        point, value, gain = moved, lower, value - lower
        if gain < 1e-6:
            break
    return point
