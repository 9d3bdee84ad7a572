"""Likelihoods of several linear predictors. Each predictor is a part of the model, with its own terms."""

import math
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from scipy.special import expit

from gss_py.data import Rows
from gss_py.likelihoods.base import Likelihood, Words
from gss_py.likelihoods.expansion import Expansion
from gss_py.likelihoods.links import Link

# Keys of `Rows.structure`: each row's leverage on the first predictor, and that predictor in a simpler fit.
LEVERAGE, START = "leverage", "start"
# Where a class never occurs, or no zero is extra, a predictor would run off to infinity. A logistic prior
# about its level holds it, with the weight of this share of one row among them all.
PRIOR_ROWS = 0.01


class Facet(NamedTuple):
    """What one predictor models, through its `link`. Reports read it as they would a family."""

    name: str
    link: Link
    words: Words
    bounds: tuple[float, float] = 0.0, math.inf


class Joint(Likelihood):
    """`parameters` are the predictors' usual levels, and `floor` is the prior's weight in a row.

    A mean no longer sets the law of a response, so what needs that law goes through `given`.
    """

    usual_scale, needs_all_rows = 1.0, True
    # The first predictor that the prior holds.
    first_held: ClassVar[int] = 1
    # Whether the likelihood reads the rows' `LEVERAGE`.
    is_restricted: ClassVar[bool] = False
    # Whether a row of weight w stands for w equal rows.
    counts_rows: ClassVar[bool] = False

    @property
    @abstractmethod
    def facets(self) -> tuple[Facet, ...]: ...

    @abstractmethod
    def derivatives(self, rows: Rows, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's log likelihood, (n,), and its scores, (n, K)."""

    @abstractmethod
    def fisher(self, rows: Rows, eta: np.ndarray) -> np.ndarray:
        """The covariance of those scores, (n, K, K)."""

    @property
    def predictors(self) -> int:
        return len(self.facets)

    @property
    def edges(self) -> tuple[float, ...]:
        return ()

    @property
    def tempering(self) -> float:
        """What the last predictor's scores are divided by, and its information too."""
        return float(self.arrays.get("tempering", [1.0])[0])

    @property
    def even(self) -> Likelihood | None:
        """A family of one predictor, whose fit gives the start."""
        return None

    @property
    def lenient(self) -> Self:
        return self

    def after(self, even: Likelihood, sigma: float) -> Self:
        """At the levels that suit a fit of the `even` family."""
        raise NotImplementedError

    def prepared(self, rows: Rows, name: str) -> Self:
        average = float(np.average(rows.y, weights=rows.weights))
        return replace(self, average=average, floor=PRIOR_ROWS / rows.total_weight)

    def widening(self, edf: float, n: int) -> float:
        """By what limits multiply a variance, if the last predictor has this `edf` on n rows."""
        return 1.0

    def reads(self, part: int) -> tuple[int, ...]:
        """The predictors on which a part's value depends."""
        return (part,)

    def value(self, eta: np.ndarray, part: int) -> tuple[np.ndarray, np.ndarray]:
        """A part's value, such as the mean or σ, (n,), and its gradient in η, (n, K)."""
        link, own, slopes = self.link_of(part), eta[:, part], np.zeros_like(eta)
        slopes[:, part] = 1.0 if link.is_identity else link.slope(link.clipped(own))
        return self.inverse(own, part), slopes

    def inverse(self, linked: np.ndarray, part: int) -> np.ndarray:
        """A part's value, from the scale of its link."""
        link = self.link_of(part)
        return link.inverse(link.clipped(linked)) if part else self.mean(linked)

    def link_of(self, part: int) -> Link:
        return self.facets[part].link

    def start(self, rows: Rows) -> np.ndarray:
        eta = np.tile(self.parameters, (len(rows), 1))
        if self.even is not None:
            eta[:, 0] = rows.structure[START] if START in rows.structure else self.even.start(rows)[:, 0]
        return eta

    def objective(self, rows: Rows, eta: np.ndarray) -> tuple[float, np.ndarray]:
        """Minus twice the log likelihood and the log prior, and the scores, (n, K)."""
        with np.errstate(all="ignore"):
            values, scores = self.derivatives(rows, eta)
            away, weights = (eta - self.parameters)[:, self.first_held :], self.floor * rows.all_weights
            scores[:, self.first_held :] += weights[:, None] * (1 - 2 * expit(away))
            value = 2 * np.sum(weights @ (2 * np.logaddexp(0, away) - away)) - 2 * values.sum()
        return float(value) if np.isfinite(value) and np.isfinite(scores).all() else math.inf, scores

    def information(self, rows: Rows, eta: np.ndarray) -> np.ndarray:
        weights, held = self.fisher(rows, eta), np.arange(self.first_held, self.predictors)
        weights[:, held, held] += self.floor * rows.all_weights[:, None]
        weights[:, -1] /= self.tempering
        weights[:, :-1, -1] /= self.tempering
        return weights

    def expand(self, rows: Rows, eta: np.ndarray) -> Expansion:
        value, scores = self.objective(rows, eta)
        if np.isinf(value):
            return Expansion(eta, eta, None, value)
        scores[:, -1] /= self.tempering
        weights = self._steadied(self.information(rows, eta), scores)
        return Expansion(eta, eta + np.linalg.solve(weights, scores[:, :, None])[:, :, 0], weights, value)

    def _steadied(self, weights: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """Safely positive definite, whatever the rounding."""
        return weights * (1 + 1e-9 * np.eye(self.predictors))

    def log_density(self, rows: Rows, eta: np.ndarray, scale: float) -> np.ndarray:
        family, rows, mean = self.given(rows, eta)
        return family.log_density(rows, mean[:, None], scale)

    def draw(self, rng: np.random.Generator, rows: Rows, eta: np.ndarray, scale: float) -> np.ndarray:
        family, rows, mean = self.given(rows, eta)
        return family.draw(rng, rows, mean[:, None], scale)

    def normal_scores(self, rows: Rows, eta: np.ndarray, scale: float, uniform: np.ndarray) -> np.ndarray:
        family, rows, mean = self.given(rows, eta)
        return family.normal_scores(rows, mean[:, None], scale, uniform)

    def quantiles(self, rows: Rows, eta: np.ndarray, scale: float, levels: np.ndarray) -> np.ndarray:
        family, rows, mean = self.given(rows, eta)
        return family.quantiles(rows, mean[:, None], scale, levels)

    def scores(self, rows: Rows, eta: np.ndarray, scale: float, every: Rows) -> dict[str, float]:
        family, own, mean = self.given(rows, eta)
        # The errors are averaged under the user's weights, as in a model of one predictor.
        scores = family.scores(rows, mean[:, None], scale, every)
        return scores | {"log_loss": family.scores(own, mean[:, None], scale, every)["log_loss"]}

    def extremes(self, rows: Rows, eta: np.ndarray) -> Iterator[tuple[str, np.ndarray, str]]:
        """For each way of running off: a note's code, a mask of rows, and its text, of `name` and `rows`."""
        yield from ()

    def null_deviance(self, rows: Rows) -> float | None:
        """None if it is that of a constant mean, with the other predictors as they are fitted."""
        return None

    def variance(self, mean: np.ndarray, weights: Any = 1.0) -> np.ndarray:
        raise NotImplementedError("The variance depends on every predictor: see `given`.")

    def deviances(self, response: np.ndarray, mean: np.ndarray, weights: Any) -> np.ndarray:
        raise NotImplementedError("The deviance depends on every predictor: see `given`.")

    def _limits(self, mean: np.ndarray, variance: np.ndarray, weights: np.ndarray, tails: np.ndarray) -> Any:
        raise NotImplementedError("The limits depend on every predictor: see `given`.")

    @property
    def deviance_kind(self) -> tuple[object, ...]:
        # Each fit's deviance is at its own values of the other predictors.
        return self.name, object()
