"""Classes without an order. Predictor k is the log odds of class k + 1 against the first.

The response is the class's number, from 0, and a row of weight w counts as w rows of that class.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Self

import numpy as np
from scipy.special import log_softmax, ndtri

from gss_py.data import Rows
from gss_py.data.response import Range
from gss_py.errors import DataError, FitError, option
from gss_py.likelihoods.base import Likelihood, Readout, Words
from gss_py.likelihoods.binomial import Binomial
from gss_py.likelihoods.joint import Facet, Joint
from gss_py.likelihoods.links import Link

_MOST_CLASSES = 30


class Multinomial(Joint):
    """Its parts are the classes' probabilities, in the order of the predictors and then the first class."""

    name, usual_link, is_discrete, has_mean, first_held = "multinomial", "logit", True, False, 0
    responses, bounds = Range(0.0, np.inf, nominal=True), (0.0, 1.0)
    counts_rows = True
    excused = "outliers", "not_counts", "survey_weights"
    words = Words(
        "multinomial",
        "",
        "the probability",
        fitted="Fitted probability of a class",
        observed="Observed share of that class of {}",
        assumed="The rows are taken to be independent.",
    )

    @property
    def facets(self) -> tuple[Facet, ...]:
        return (Facet("", self.link, replace(self.words, mean="the odds"), self.bounds),) * len(
            self.parameters
        )

    @property
    def classes(self) -> tuple[Any, ...]:
        return tuple(range(self.predictors + 1))

    def prepared(self, rows: Rows, name: str) -> Self:
        totals = np.bincount(rows.y.astype(np.intp), rows.all_weights)
        if len(totals) > min(_MOST_CLASSES, max(len(rows) / 2, 2)):
            raise DataError(
                f"{name} has {len(totals):,} classes in {len(rows):,} rows, too many for each to have its "
                f"own terms. Merge rare ones, or if they have an order use {option('family', 'ordinal')}."
            )
        return replace(
            super().prepared(rows, name), parameters=tuple(np.log(totals[1:] / totals[0]).tolist())
        )

    def probabilities(self, eta: np.ndarray) -> np.ndarray:
        return np.exp(_log_chances(eta))

    def derivatives(self, rows: Rows, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        logs, seen = _log_chances(eta), self._seen(rows)
        return rows.all_weights * logs[seen], rows.all_weights[:, None] * (seen - np.exp(logs))[:, 1:]

    def fisher(self, rows: Rows, eta: np.ndarray) -> np.ndarray:
        chances = self.probabilities(eta)[:, 1:]
        return (rows.all_weights[:, None] * chances)[:, :, None] * (
            np.eye(self.predictors) - chances[:, None]
        )

    def reads(self, part: int) -> tuple[int, ...]:
        return tuple(range(self.predictors))

    def link_of(self, part: int) -> Link:
        return self.link

    def value(self, eta: np.ndarray, part: int) -> tuple[np.ndarray, np.ndarray]:
        chances = np.roll(self.probabilities(eta), -1, axis=1)
        slopes = chances[:, [part]] * (np.eye(self.predictors + 1)[part] - chances)
        return chances[:, part], slopes[:, :-1]

    @property
    def is_read_by_class(self) -> bool:
        return True

    def readings(self, eta: np.ndarray) -> list[Readout]:
        return [Readout(*self.value(eta, part)) for part in (self.predictors, *range(self.predictors))]

    def given(self, rows: Rows, eta: np.ndarray) -> tuple[Likelihood, Rows, np.ndarray]:
        """Each row as a success in being of its own class, which has the same deviance and Pearson's χ²."""
        chance = self.probabilities(eta)[self._seen(rows)].clip(1e-300, 1 - 1e-16)
        return Binomial.usual(), replace(rows, response=np.ones(len(rows))), self.link(chance)

    def null_deviance(self, rows: Rows) -> float:
        return -2 * float(self.derivatives(rows, self.start(rows))[0].sum())

    def has_law(self, weights: np.ndarray | None) -> bool:
        """A weight counts rows of one class, and a draw would give them all the same."""
        return weights is None or bool((weights == 1).all())

    def draw(self, rng: np.random.Generator, rows: Rows, eta: np.ndarray, scale: float) -> np.ndarray:
        below = self.probabilities(eta).cumsum(axis=1)[:, :-1]
        return np.sum(rng.random((len(eta), 1)) > below, axis=1).astype(float)

    def normal_scores(self, rows: Rows, eta: np.ndarray, scale: float, uniform: np.ndarray) -> np.ndarray:
        chances, seen = self.probabilities(eta), self._seen(rows)
        return ndtri((chances.cumsum(axis=1)[seen] - (1 - uniform) * chances[seen]).clip(1e-16, 1 - 1e-16))

    def refuse_quantiles(self, levels: np.ndarray) -> None:
        raise FitError("Classes without an order have no quantiles. Ask for their probabilities.")

    def scores(self, rows: Rows, eta: np.ndarray, scale: float, every: Rows) -> dict[str, float]:
        right = self.probabilities(eta).argmax(axis=1) == rows.y
        return {
            "log_loss": -self.derivatives(rows, eta)[0].sum() / rows.total_weight,
            "accuracy": np.average(right, weights=rows.weights),
        }

    def extremes(self, rows: Rows, eta: np.ndarray) -> Iterator[tuple[str, np.ndarray, str]]:
        # The prior alone holds a class that is below it in some rows and is not seen in any like them.
        chances = self.probabilities(eta)
        text = (
            "Perfect separation: some class of {name} never occurs in a region that holds {rows}, so the "
            "data cannot say how large the effects are there. Trust the probabilities, but not the size or "
            "the standard error of effects on the link scale. Merge rare levels or classes, or drop the term."
        )
        yield "separation", chances.min(axis=1) < self.floor, text

    @property
    def deviance_kind(self) -> tuple[object, ...]:
        return (self.name,)

    def _seen(self, rows: Rows) -> np.ndarray:
        """(n, classes)."""
        return rows.y[:, None] == np.arange(self.predictors + 1)


def _log_chances(eta: np.ndarray) -> np.ndarray:
    return log_softmax(np.column_stack([np.zeros(len(eta)), eta]), axis=1)
