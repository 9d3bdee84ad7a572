"""Proportions of successes, with the trials as weights."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtr, xlogy

from gss_py.data import Rows
from gss_py.data.response import PROPORTION
from gss_py.errors import option
from gss_py.likelihoods.base import Likelihood, Words
from gss_py.likelihoods.counts import as_events, stirling

_EPSILON = float(np.finfo(float).eps)


class QuasiBinomial(Likelihood):
    """Var y = φμ(1 − μ)/w."""

    name, usual_link, is_quasi = "quasibinomial", "logit", True
    responses, bounds, is_discrete = PROPORTION, (0.0, 1.0), True
    words = Words(
        "quasi-binomial",
        "μ(1 − μ)",
        mean="the probability",
        log_ratio="risk ratio",
        weighting="over the number of trials",
        fitted="Fitted probability of {}",
        observed="Observed proportion",
        on_edge=(
            "Perfect separation: {name} has only one outcome {where}, so the data cannot say how near 0 or 1 "
            "its probability is there. Trust the probabilities, but not the size or the standard error of "
            "effects on the link scale. Merge rare levels, or drop the term that gives the outcome away."
        ),
    )

    @property
    def classes(self) -> tuple[Any, ...]:
        return 0, 1

    def probabilities(self, eta: np.ndarray) -> np.ndarray:
        success = self.mean(eta[:, 0])
        return np.column_stack([1 - success, success])

    def variance(self, mean: np.ndarray, weights: Any = 1.0) -> np.ndarray:
        return mean * np.maximum(1 - mean, _EPSILON) / weights

    def deviances(self, response: np.ndarray, mean: np.ndarray, weights: Any) -> np.ndarray:
        failures = xlogy(1 - response, (1 - response) / np.maximum(1 - mean, 1e-20))
        return 2 * weights * (xlogy(response, response / mean) + failures).clip(0)

    def observation_limits(
        self, mean: np.ndarray, se: np.ndarray, weights: np.ndarray, scale: float, reach: float
    ) -> np.ndarray:
        weights, scale = as_events(weights, scale)
        # A single 0/1 outcome has the same variance however uncertain its probability.
        variance = scale * self.variance(mean, weights) + se**2 * (1 - 1 / weights).clip(0)
        limits = self._limits(mean, variance, weights, ndtr(np.array([[-reach], [reach]])))
        return np.vstack([np.sqrt(variance), limits])

    def _limits(self, mean: np.ndarray, variance: np.ndarray, weights: np.ndarray, tails: np.ndarray) -> Any:
        """Those of a binomial with as few trials as give this variance, rounded outwards."""
        from scipy import stats

        # SciPy's search for a quantile does not end among too many trials.
        trials = np.clip(np.round(weights), 1.0, 1e12)
        like = np.clip(np.round(mean * (1 - mean) / variance.clip(1e-300)), 1.0, trials)
        lower, upper = stats.binom.ppf(tails, like, mean) * trials / like
        return np.array([np.floor(lower + 1e-9), np.ceil(upper - 1e-9)]) / trials

    def average_limits(self, average: np.ndarray, se: np.ndarray, trials: np.ndarray) -> np.ndarray:
        """Wilson's, which keep their width at 0 and 1."""
        pull = 1.96**2 / trials
        reach = np.sqrt(pull * (average * (1 - average)).clip(0) + pull**2 / 4)
        return (average + pull / 2 + np.outer([-1, 1], reach)) / (1 + pull)


class Binomial(QuasiBinomial):
    """wy is binomial with w trials."""

    name, statsmodels, usual_scale, is_quasi = "binomial", "Binomial", 1.0, False
    words = replace(
        QuasiBinomial.words,
        title="binomial",
        wider=("quasibinomial",),
        fractions=f"Give the numbers of trials as {option('weights')}, or use "
        f"{option('family', 'quasibinomial')}",
    )

    def has_law(self, weights: np.ndarray | None) -> bool:
        return weights is None or bool(np.allclose(weights, np.round(weights), rtol=1e-9, atol=0))

    def quantiles(self, rows: Rows, eta: np.ndarray, scale: float, levels: np.ndarray) -> np.ndarray:
        trials = np.maximum(np.round(rows.all_weights), 1.0)
        return super().quantiles(replace(rows, weights=trials), eta, scale, levels)

    def _saturated(self, response: np.ndarray, weights: np.ndarray, scale: float) -> np.ndarray:
        return stirling(weights) - stirling(weights * response) - stirling(weights * (1 - response))

    def _law(self, mean: np.ndarray, weights: np.ndarray, scale: float) -> Any:
        from scipy import stats

        return stats.binom(np.round(weights), mean)

    def _draw(self, rng: np.random.Generator, mean: np.ndarray, weights: np.ndarray, scale: float) -> Any:
        return rng.binomial(np.round(weights).astype(np.int64), mean) / np.round(weights)

    def excess_score(self, rows: Rows, mean: np.ndarray, spare: float) -> tuple[float, float] | None:
        trials = rows.all_weights
        if not ((rows.y > 0) & (rows.y < 1) & (trials > 1)).any():
            return None
        misfit, variance = trials * (rows.y - mean), trials * self.variance(mean)
        score = np.sum(misfit**2 - spare * variance - misfit * (1 - 2 * mean))
        return float(score), float(2 * np.sum(variance**2 * (1 - 1 / trials).clip(0)))
