"""What the families of counts share."""

from typing import Any

import numpy as np
from scipy.special import gammaln, ndtri, xlogy

from gss_py.data.response import NON_NEGATIVE
from gss_py.errors import option
from gss_py.likelihoods.base import Likelihood, Words

# Below this φ, responses are shares or amounts rather than counts.
_LEAST_DISPERSION = 0.5


def stirling(x: np.ndarray) -> np.ndarray:
    """log x! − x log x + x, whose terms would cancel for a large x."""
    large = np.maximum(x, 1e4)
    return np.where(
        x > 1e4, np.log(2 * np.pi * large) / 2 + 1 / (12 * large), gammaln(x + 1) - xlogy(x, x) + x
    )


def as_events(weights: np.ndarray, scale: float) -> tuple[np.ndarray, float]:
    """The weights and φ for a new response. Amounts vary as an average of 1/φ events, in steps as fine."""
    return (weights / scale, 1.0) if scale < _LEAST_DISPERSION else (weights, scale)


def count_words(title: str, variance: str, *wider: str) -> Words:
    return Words(
        title,
        variance,
        "the expected count",
        "rate ratio",
        wider=wider,
        fractions="For a rate, model the count with an offset; for an amount, use "
        f"{option('family', 'quasipoisson')}",
        other_weights=" If they are exposures, put their logarithm in an offset() instead.",
    )


class Counts(Likelihood):
    """wy counts events, without an upper limit."""

    usual_link, responses, is_discrete = "log", NON_NEGATIVE, True

    def observation_limits(
        self, mean: np.ndarray, se: np.ndarray, weights: np.ndarray, scale: float, reach: float
    ) -> np.ndarray:
        return super().observation_limits(mean, se, *as_events(weights, scale), reach)

    def _limits(self, mean: np.ndarray, variance: np.ndarray, weights: np.ndarray, tails: np.ndarray) -> Any:
        """Those of the negative binomial with this mean and variance."""
        from scipy import stats

        count, excess = weights * mean, np.clip(weights * variance / mean - 1, 1e-7, 1e12)
        # Beyond 2⁵³ there are no counts to search among.
        limits = stats.nbinom.ppf(tails, np.clip(count, 1e-12, 1e12) / excess, 1 / (1 + excess)) / weights
        return np.where(count < 1e12, limits, mean + ndtri(tails) * np.sqrt(variance)).clip(0)
