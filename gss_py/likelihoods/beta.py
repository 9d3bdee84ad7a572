"""Shares strictly between 0 and 1 that count nothing (Ferrari and Cribari-Neto 2004)."""

from typing import Any

import numpy as np
from scipy.special import betaln, digamma, expit, logit, zeta

from gss_py.data import Rows
from gss_py.data.response import Range
from gss_py.likelihoods.base import Dispersion, Words
from gss_py.likelihoods.shapes import WithShape


def beta_log_density(response: np.ndarray, mean: np.ndarray, precision: Any) -> np.ndarray:
    a, b = mean * precision, (1 - mean) * precision
    return (a - 1) * np.log(response) + (b - 1) * np.log1p(-response) - betaln(a, b)


def _logit_moments(mean: np.ndarray, precision: Any) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of logit y, which is the sufficient statistic for μ."""
    a, b = mean * precision, (1 - mean) * precision
    return digamma(a) - digamma(b), zeta(2, a) + zeta(2, b)


def _best_mean(response: np.ndarray, precision: Any) -> np.ndarray:
    """The μ that makes each response likeliest, by Newton's method in logit μ. It is not y itself."""
    precision, target = np.broadcast_to(precision, response.shape), logit(response)
    # Since ψ(x) is about log(x − ½), this start leaves most rows one step.
    pull = 1 / np.maximum(precision, 1.0)
    odds, left = logit(response * (1 - pull) + pull / 2), np.arange(len(response))
    for _ in range(60):
        mean = expit(odds[left])
        expected, variance = _logit_moments(mean, precision[left])
        step = (target[left] - expected) / (precision[left] * variance * mean * (1 - mean))
        odds[left] += step.clip(-1, 1)
        if not len(left := left[np.abs(step) > 1e-4]):
            break
    return expit(odds)


class Beta(WithShape):
    """y is beta with mean μ and precision wφ, so Var y = μ(1 − μ)/(1 + wφ). `shape` is φ.

    Until φ is first estimated it is 2, that of the uniform law.
    """

    name, usual_link, bounds, shape_limits = "beta", "logit", (0.0, 1.0), (1e-2, 1e8)
    responses = Range(
        0.0,
        1.0,
        closed=False,
        rule="must lie strictly between 0 and 1 for the beta family",
        remedy="Divide percentages by 100. Shares that reach 0 or 1 need family='quasibinomial'.",
    )
    words = Words("beta", "μ(1 − μ)/(1 + φ)", "the mean share", weighting="with φ times the weight")

    def _precision(self, weights: Any) -> Any:
        return (self.shape or 2.0) * weights

    def variance(self, mean: np.ndarray, weights: Any = 1.0) -> np.ndarray:
        return mean * (1 - mean) / (1 + self._precision(weights))

    def deviances(self, response: np.ndarray, mean: np.ndarray, weights: Any) -> np.ndarray:
        best = self._saturated(response, weights, 1.0)
        return 2 * (best - beta_log_density(response, mean, self._precision(weights))).clip(0)

    def _saturated(self, response: np.ndarray, weights: np.ndarray, scale: float) -> np.ndarray:
        precision = self._precision(weights)
        return beta_log_density(response, _best_mean(response, precision), precision)

    def _scoring(self, response: np.ndarray, mean: np.ndarray, weights: Any) -> tuple[np.ndarray, np.ndarray]:
        precision = self._precision(weights)
        expected, variance = _logit_moments(mean, precision)
        return (logit(response) - expected) / (precision * variance), 1 / (precision**2 * variance)

    def _score(self, rows: Rows, mean: np.ndarray, shape: float, leverage: float) -> float:
        precision = shape * rows.all_weights
        terms = digamma(precision) + mean * (np.log(rows.y) - digamma(mean * precision))
        terms += (1 - mean) * (np.log1p(-rows.y) - digamma((1 - mean) * precision))
        return float(precision @ terms - leverage / 2 * len(rows))

    def _score_noise(self, mean: np.ndarray, shape: float) -> float:
        return float(np.sqrt(len(mean) / 2))

    def _shape_range(self, rows: Rows) -> tuple[float, float]:
        return self.shape_limits

    def _law(self, mean: np.ndarray, weights: np.ndarray, scale: float) -> Any:
        from scipy import stats

        return stats.beta(mean * self._precision(weights), (1 - mean) * self._precision(weights))

    def _draw(self, rng: np.random.Generator, mean: np.ndarray, weights: np.ndarray, scale: float) -> Any:
        # At a small precision the draws round to 0 or 1, which are out of range.
        return super()._draw(rng, mean, weights, scale).clip(1e-300, 1 - 1e-16)

    def _limits(self, mean: np.ndarray, variance: np.ndarray, weights: np.ndarray, tails: np.ndarray) -> Any:
        from scipy import stats

        precision = np.clip(mean * (1 - mean) / variance.clip(1e-300) - 1, *self.shape_limits)
        return stats.beta.ppf(tails, mean * precision, (1 - mean) * precision)

    def dispersion(self, sigma: float, given: bool = False) -> Dispersion:
        meaning = f"the precision φ in the variance {self.variance_function}"
        return Dispersion(self.shape or 0.0, meaning, self.estimated)
