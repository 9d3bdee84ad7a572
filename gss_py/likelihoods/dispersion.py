"""The negative binomial's α, in V = μ + αμ², by maximum likelihood given the means.

A row of weight w is the average of w counts, so wy is negative binomial with mean wμ and size w/α.
"""

import numpy as np
from scipy.optimize import brentq
from scipy.special import digamma

from gss_py.data import Rows

# Where αμ is below this, the variance is Poisson's for every purpose.
_LEAST_EXCESS = 1e-4
_LARGEST = 1e4


def shape_score(rows: Rows, mean: np.ndarray, alpha: float, leverage: float) -> float:
    """The derivative of the log likelihood in log α.

    The last term allows for the fitted means, as GML does for σ: it is that of −½ log det, if every row
    has the average `leverage`.
    """
    assert rows.response is not None
    y, size, w = rows.response, 1 / alpha, 1.0 if rows.weights is None else rows.weights
    terms = digamma(w * (y + size)) - digamma(w * size) - np.log1p(alpha * mean) + (mean - y) / (size + mean)
    total = np.sum(w * terms)
    return float(-size * total + leverage / 2 * np.sum(mean / (size + mean)))


def score_spread(mean: np.ndarray, alpha: float) -> float:
    """√Σ (αμ/(1 + αμ))², to which the noise of `shape_score` is about proportional. Both vanish with α."""
    return float(np.linalg.norm(alpha * mean / (1 + alpha * mean)))


def best_shape(rows: Rows, mean: np.ndarray, leverage: float, tilt: float = 0.0) -> float:
    """The α at which the score plus `tilt` × its spread is zero, or the nearer end of its range."""

    def score(log_alpha: float) -> float:
        alpha = float(np.exp(log_alpha))
        return shape_score(rows, mean, alpha, leverage) + (tilt and tilt * score_spread(mean, alpha))

    assert rows.response is not None
    low, high = np.log(_LEAST_EXCESS / max(float(rows.response.mean()), 1.0)), np.log(_LARGEST)
    if score(low) <= 0 or score(high) >= 0:
        return float(np.exp(low if score(low) <= 0 else high))
    return float(np.exp(brentq(score, low, high, xtol=1e-8)))
