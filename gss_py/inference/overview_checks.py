"""The numbers behind a report's diagnostics. They take a bounded sample of the rows, whatever n is."""

from dataclasses import dataclass

import numpy as np
from scipy.special import betaincinv, ndtri

from gss_py.inference.canonical import TESTS
from gss_py.inference.hypotheses import Outcome
from gss_py.model import prediction
from gss_py.model.fitted import Model
from gss_py.model.sampling import spread

MOST_POINTS = 1500
_RUNS, _RUN_LENGTH = 10, 500
_BINS = 32


@dataclass(frozen=True, eq=False)
class Residuals:
    """At the rows in `positions`. `standardised` has variance near 1."""

    positions: np.ndarray
    fitted: np.ndarray
    standardised: np.ndarray

    @classmethod
    def at(cls, model: Model, positions: np.ndarray) -> "Residuals":
        rows = model.training_rows("residuals").take(positions)
        fitted = prediction.predict(model, prediction.Query.of(model.design), rows)
        working = rows.response - fitted
        whitened = working if rows.weights is None else working * np.sqrt(rows.weights)
        deviation = model.sigma * np.sqrt((1 - prediction.leverage(model, rows)).clip(1e-6))
        standardised = np.divide(whitened, deviation, out=np.zeros(len(rows)), where=deviation > 0)
        return cls(positions, fitted, standardised)

    @classmethod
    def sample(cls, model: Model) -> "Residuals":
        return cls.at(model, spread(model.n, MOST_POINTS))

    def running_mean(self, along: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The means of `along` and of the standardised residuals in groups of neighbours."""
        groups = np.array_split(np.argsort(along, kind="stable"), int(np.clip(len(along) // 25, 1, 15)))
        return (
            np.array([along[group].mean() for group in groups]),
            np.array([self.standardised[group].mean() for group in groups]),
        )

    def quantiles(self) -> np.ndarray:
        """Rows: normal scores, sorted residuals, and pointwise 95% limits for normal order statistics."""
        count = len(self.standardised)
        rank = np.arange(1, count + 1)
        limits = [ndtri(betaincinv(rank, count + 1 - rank, tail)) for tail in (0.025, 0.975)]
        return np.array([ndtri((rank - 0.375) / (count + 0.25)), np.sort(self.standardised), *limits])


def autocorrelation(model: Model) -> tuple[np.ndarray, float]:
    """At lags 1, 2, …, within runs of consecutive rows; and the 95% limit for independent errors."""
    if model.n <= _RUNS * _RUN_LENGTH:
        positions = np.arange(model.n)[None, :]
    else:
        positions = np.linspace(0, model.n - _RUN_LENGTH, _RUNS).astype(int)[:, None] + np.arange(_RUN_LENGTH)
    runs = Residuals.at(model, positions.ravel()).standardised.reshape(positions.shape)
    runs = runs - runs.mean()
    lags = range(1, int(np.clip(model.n // 4, 1, 25)) + 1)
    products = np.array([np.sum(runs[:, lag:] * runs[:, :-lag]) for lag in lags])
    return products / (np.sum(runs**2) or 1.0), float(1.96 / np.sqrt(runs.size))


@dataclass(frozen=True, eq=False)
class NullDistribution:
    """`counts` in equal bins from 0 to `reach`, on a scale where larger values speak against the null.

    That scale is the statistic itself for LMP, and −n log(statistic) for GCV and GML.
    """

    test: str
    p_value: float
    observed: float
    reach: float
    counts: np.ndarray


def null_distributions(outcome: Outcome, n: int) -> list[NullDistribution]:
    values = np.column_stack([outcome.statistics, outcome.null])
    values[1:] = n * np.abs(np.log(values[1:].clip(1e-300)))
    distributions = []
    for test, p_value, row in zip(TESTS, outcome.p_values, values, strict=True):
        observed, draws = float(row[0]), row[1:]
        tail = float(np.quantile(draws, 0.999))
        # An observed value far beyond the draws would squeeze them into one bin.
        reach = (1.08 * max(tail, observed) if observed < 2 * tail else 1.3 * tail) or 1.0
        counts = np.histogram(draws, _BINS, (0, reach))[0]
        distributions.append(NullDistribution(test, float(p_value), observed, reach, counts))
    return distributions
