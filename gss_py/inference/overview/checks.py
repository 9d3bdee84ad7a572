"""The numbers behind a report's diagnostics. They take a bounded sample of the rows, whatever n is."""

from dataclasses import dataclass

import numpy as np
from scipy.special import betaincinv, ndtri

from gss_py.columns.sampling import spread
from gss_py.data.structure import SERIES, TIME
from gss_py.inference.canonical import TESTS
from gss_py.inference.hypotheses import Outcome
from gss_py.likelihoods.covariance import in_sequence
from gss_py.posterior import residuals
from gss_py.posterior.model import Model

MOST_POINTS = 1500
_RUNS, _RUN_LENGTH = 10, 500
_BINS = 32


def residual_kind(model: Model) -> str:
    return model.likelihood.residual_kind(model.training_rows("residuals").weights)


def sequence(model: Model) -> np.ndarray:
    """The rows' positions by series and time if the errors have those, and otherwise as they come."""
    rows = model.training_rows("residuals")
    return in_sequence(rows) if TIME in rows.structure else np.arange(len(rows))


@dataclass(frozen=True, eq=False)
class PlottedResiduals:
    """At the `places` of the rows' `sequence`. `standardised` has variance near 1."""

    places: np.ndarray
    fitted: np.ndarray
    standardised: np.ndarray

    @classmethod
    def at(cls, model: Model, places: np.ndarray) -> "PlottedResiduals":
        chosen, kind = sequence(model)[places], residual_kind(model)
        values = residuals.residuals(model, kind, chosen)
        # A count's quantile residual is partly a random number, which leverage does not shrink.
        if not (kind == "quantile" and model.likelihood.is_discrete):
            deviation = np.sqrt((1 - residuals.first_leverage(model, chosen)).clip(1e-6))
            deviation *= 1.0 if kind == "quantile" else model.sigma
            values = np.divide(values, deviation, out=np.zeros(len(chosen)), where=deviation > 0)
        return cls(places, residuals.fitted(model, chosen), values)

    @classmethod
    def sample(cls, model: Model) -> "PlottedResiduals":
        return cls.at(model, spread(len(model.training_rows("residuals")), MOST_POINTS))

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


def autocorrelation(model: Model, whitened: bool = True) -> tuple[np.ndarray, float]:
    """At lags 1, 2, …, within runs of consecutive rows of a series; and the 95% limit for independence."""
    rows = model.training_rows("residuals")
    count = len(rows)
    if count <= _RUNS * _RUN_LENGTH:
        places = np.arange(count)[None, :]
    else:
        places = np.linspace(0, count - _RUN_LENGTH, _RUNS).astype(int)[:, None] + np.arange(_RUN_LENGTH)
    chosen = sequence(model)[places.ravel()]
    if whitened:
        runs = PlottedResiduals.at(model, places.ravel()).standardised
    else:
        runs = residuals.pearson(model, chosen)
    series = rows.structure[SERIES][chosen] if SERIES in rows.structure else np.zeros(len(chosen))
    longest = np.unique(series, return_counts=True)[1].max()
    runs, series = (runs - runs.mean()).reshape(places.shape), series.reshape(places.shape)
    lags = range(1, int(np.clip(min(count // 4, longest // 2), 1, 25)) + 1)
    products = [np.sum((runs[:, k:] * runs[:, :-k])[series[:, k:] == series[:, :-k]]) for k in lags]
    return np.array(products) / (np.sum(runs**2) or 1.0), float(1.96 / np.sqrt(runs.size))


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
