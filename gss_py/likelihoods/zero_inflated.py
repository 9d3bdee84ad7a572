"""Counts that are zero with an extra chance π, whose log odds are a predictor of their own.

With f the law of the counts, P(y) = π·1[y = 0] + (1 − π)f(y). The first predictor is the log of f's mean μ,
and the mean of y is (1 − π)μ. A row of weight w counts as w equal rows.
"""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.special import expit, gammaln, log_expit, logit

from gss_py.data import Rows
from gss_py.data.response import NON_NEGATIVE
from gss_py.errors import DataError, option
from gss_py.likelihoods.base import Likelihood, Readout, Words
from gss_py.likelihoods.counts import Counts
from gss_py.likelihoods.joint import Facet, Joint
from gss_py.likelihoods.links import Link
from gss_py.likelihoods.negative_binomial import NegativeBinomial
from gss_py.likelihoods.poisson import Poisson
from gss_py.likelihoods.spread import NegativeBinomialSpread

_ZEROS = Facet(
    "zeros", Link.named("logit"), Words("", "", "the probability", event="an extra zero in {}"), (0.0, 1.0)
)
# Log odds beyond these, and the log of the mean likewise, are not told apart.
_REACH = 30.0


def _words(counts: str, *wider: str) -> Words:
    return Words(
        f"zero-inflated {counts}",
        "",
        "the count's own mean",
        "rate ratio",
        wider=wider,
        fractions=f"For a rate, use an offset; for an amount, use {option('family', 'tweedie')}",
        assumed=(
            "The rows are taken to be independent. Each is an extra zero with some probability, and is "
            f"otherwise {counts}. The fitted mean allows for both."
        ),
    )


@dataclass(frozen=True)
class Inflated(Counts):
    """The laws of some rows by their mean, given each one's `chance` π and the law of its `counts`."""

    counts: Likelihood = Poisson.usual()  # noqa: RUF009 - it is immutable
    chance: Any = 0.0

    def _own(self, mean: np.ndarray) -> np.ndarray:
        return mean / (1 - self.chance)

    def _counts(self, mean: np.ndarray) -> Any:
        return self.counts._law(self._own(mean), np.ones(len(mean)), 1.0)

    def variance(self, mean: np.ndarray, weights: Any = 1.0) -> np.ndarray:
        own = self._own(mean)
        return (1 - self.chance) * (self.counts.variance(own) + self.chance * own**2) / weights

    def deviances(self, response: np.ndarray, mean: np.ndarray, weights: Any) -> np.ndarray:
        counted = np.log1p(-self.chance) - self.counts.deviances(response, self._own(mean), 1.0) / 2
        return -2 * weights * np.where(response == 0, np.logaddexp(np.log(self.chance), counted), counted)

    def _saturated(self, response: np.ndarray, weights: np.ndarray, scale: float) -> np.ndarray:
        return weights * self.counts._saturated(response, np.ones(len(response)), 1.0)

    def _scoring(self, response: np.ndarray, mean: np.ndarray, weights: Any) -> tuple[np.ndarray, np.ndarray]:
        """The score is exact, and its variance is that of a quasi-likelihood."""
        own, variance = self._own(mean), self.variance(mean)
        counted = np.where(response == 0, 1 - self.chance / self.chance_of_zero(mean, weights), 1.0)
        score = counted * (response - own) / self.counts.variance(own) / (1 - self.chance)
        return score * variance, variance / weights

    def chance_of_zero(self, mean: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return self.chance + (1 - self.chance) * self._counts(mean).pmf(0)

    def _draw(self, rng: np.random.Generator, mean: np.ndarray, weights: np.ndarray, scale: float) -> Any:
        counts = self.counts._draw(rng, self._own(mean), np.ones(len(mean)), 1.0)
        return counts * (rng.random(len(mean)) >= self.chance)

    def tails(self, rows: Rows, eta: np.ndarray, scale: float, uniform: np.ndarray) -> np.ndarray:
        own = eta - np.log1p(-self.chance)[:, None]
        below, above = (1 - self.chance) * self.counts.tails(replace(rows, weights=None), own, 1.0, uniform)
        share = np.where(rows.y == 0, uniform, 1.0)
        return np.array([below + share * self.chance, above + (1 - share) * self.chance])

    def quantiles(self, rows: Rows, eta: np.ndarray, scale: float, levels: np.ndarray) -> np.ndarray:
        return self._counts(self.mean(eta[:, 0])).ppf(self._among_counts(levels[:, None])).T.clip(0)

    def observation_limits(
        self, mean: np.ndarray, se: np.ndarray, weights: np.ndarray, scale: float, reach: float
    ) -> np.ndarray:
        """Of one new row, whatever its weight."""
        return super().observation_limits(mean, se, np.ones_like(mean), scale, reach)

    def _limits(self, mean: np.ndarray, variance: np.ndarray, weights: np.ndarray, tails: np.ndarray) -> Any:
        own, unsure = self._own(mean), (variance - self.variance(mean)).clip(0) / (1 - self.chance)
        return super()._limits(own, self.counts.variance(own) + unsure, weights, self._among_counts(tails))

    def _among_counts(self, levels: np.ndarray) -> np.ndarray:
        return ((levels - self.chance) / (1 - self.chance)).clip(0)


class ZeroInflated(Joint):
    """The predictors are those of the counts, followed by the log odds of an extra zero."""

    usual_link, responses, is_discrete = "log", NON_NEGATIVE, True
    counts_rows = True
    excused = "outliers", "survey_weights"

    @abstractmethod
    def _of_counts(self, rows: Rows, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As `derivatives`, of f and for rows without weights."""

    @abstractmethod
    def _counts_fisher(self, rows: Rows, eta: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def _counts(self, rows: Rows, eta: np.ndarray) -> Likelihood: ...

    @property
    def even(self) -> Likelihood:
        """It takes the extra zeros for overdispersion, and so does not chase them."""
        return replace(NegativeBinomial.usual(), average=self.average)

    def prepared(self, rows: Rows, name: str) -> Self:
        self.even.prepared(rows, name)
        if (share := np.average(rows.y == 0, weights=rows.weights)) == 0:
            raise DataError(
                f"{name} is never zero, so it has no extra zeros. Use {option('family', 'poisson')} or "
                f"{option('family', 'negative_binomial')}."
            )
        return replace(super().prepared(rows, name), parameters=(float(logit(share / 2)),))

    def after(self, even: Likelihood, sigma: float) -> Self:
        alpha = max((even.shape or 0.0) / 2, 0.1 / self.average)
        levels = [0.0, float(np.log(alpha))][: self.predictors - 1]
        return replace(self, parameters=(*levels, self.parameters[-1]))

    def start(self, rows: Rows) -> np.ndarray:
        eta = super().start(rows)
        eta[:, 0] -= log_expit(-eta[:, -1])
        return eta

    def reads(self, part: int) -> tuple[int, ...]:
        return (part,) if part else (0, self.predictors - 1)

    def value(self, eta: np.ndarray, part: int) -> tuple[np.ndarray, np.ndarray]:
        if part:
            return super().value(eta, part)
        mean, slopes = self.mean(eta[:, 0] + log_expit(-eta[:, -1])), np.zeros_like(eta)
        slopes[:, 0], slopes[:, -1] = mean, -mean * expit(eta[:, -1])
        return mean, slopes

    def readings(self, eta: np.ndarray) -> list[Readout]:
        return [Readout(*self.value(eta, 0))]

    def given(self, rows: Rows, eta: np.ndarray) -> tuple[Likelihood, Rows, np.ndarray]:
        odds = eta[:, -1].clip(-_REACH, _REACH)
        laws = Inflated(
            self.link, 1.0, average=self.average, counts=self._counts(rows, eta), chance=expit(odds)
        )
        return laws, rows, eta[:, 0] + log_expit(-odds)

    def derivatives(self, rows: Rows, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, scores = self._of_counts(replace(rows, weights=None), eta[:, :-1])
        odds, zero = eta[:, -1], rows.y == 0
        # The chance that a row is an extra zero, given its count.
        extra = np.where(zero, expit(odds - values), 0.0)
        values = np.where(zero, np.logaddexp(odds, values), values) + log_expit(-odds)
        scores = np.column_stack([(1 - extra)[:, None] * scores, extra - expit(odds)])
        return rows.all_weights * values, rows.all_weights[:, None] * scores

    def fisher(self, rows: Rows, eta: np.ndarray) -> np.ndarray:
        """That of the counts and of π if the extra zeros were known, less what a zero leaves unknown."""
        zeros, chance = replace(rows, response=np.zeros(len(rows)), weights=None), expit(eta[:, -1])
        log_zero, scores = self._of_counts(zeros, eta[:, :-1])
        known = np.zeros((len(eta), self.predictors, self.predictors))
        known[:, :-1, :-1] = expit(-eta[:, -1, None, None]) * self._counts_fisher(zeros, eta[:, :-1])
        known[:, -1, -1] = chance * expit(-eta[:, -1])
        apart = np.column_stack([-scores, np.ones(len(eta))])
        lost = (chance * expit(log_zero - eta[:, -1]))[:, None, None] * apart[:, :, None] * apart[:, None, :]
        return rows.all_weights[:, None, None] * (known - lost)

    def extremes(self, rows: Rows, eta: np.ndarray) -> Iterator[tuple[str, np.ndarray, str]]:
        chance, means = expit(eta[:, -1]), np.exp(eta[:, 0] - np.log(self.average))
        text = (
            "{name} has no more zeros than its counts explain, so the chance of an extra one is estimated as "
            "nearly zero, and its terms mean little. Use the family without zero inflation."
        )
        yield "no_extra_zeros", np.full(len(eta), chance.max() < 0.005), text
        text = (
            "{name} is zero in every row of a region that holds {rows}, so the data cannot say whether those "
            "zeros are extra, nor how certain they are. Trust the means, but not the size or the standard "
            "error of effects on the link scale. Merge rare levels, or leave out the region."
        )
        yield "separation", (1 - chance) * means < self.floor * rows.all_weights * 30, text


class ZeroInflatedPoisson(ZeroInflated):
    name, words = "zero_inflated_poisson", _words("Poisson", "zero_inflated_negative_binomial")

    @property
    def facets(self) -> tuple[Facet, ...]:
        return Facet("", self.link, self.words), _ZEROS

    def _of_counts(self, rows: Rows, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean = self.mean(eta[:, 0])
        return rows.y * np.log(mean) - mean - gammaln(rows.y + 1), (rows.y - mean)[:, None]

    def _counts_fisher(self, rows: Rows, eta: np.ndarray) -> np.ndarray:
        return self.mean(eta)[:, :, None]

    def _counts(self, rows: Rows, eta: np.ndarray) -> Likelihood:
        return Poisson.usual()


class ZeroInflatedNegativeBinomial(ZeroInflated):
    """log α is a predictor too, since standard errors must allow for how hard it is to tell from π."""

    name, words = "zero_inflated_negative_binomial", _words("negative binomial")

    @property
    def _spread(self) -> NegativeBinomialSpread:
        return NegativeBinomialSpread(self.link, 1.0, average=self.average, parameters=self.parameters[:2])

    @property
    def facets(self) -> tuple[Facet, ...]:
        return Facet("", self.link, self.words), self._spread.facets[1], _ZEROS

    def _of_counts(self, rows: Rows, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._spread.derivatives(rows, eta)

    def _counts_fisher(self, rows: Rows, eta: np.ndarray) -> np.ndarray:
        return self._spread.fisher(rows, eta)

    def _counts(self, rows: Rows, eta: np.ndarray) -> Likelihood:
        return self._spread.given(rows, eta)[0]
