"""Ordered classes, by proportional odds (McCullagh 1980): P(y ≤ class j) = F(ζⱼ − η), with F logistic.

With a = ζⱼ − η and b = ζⱼ₋₁ − η, class j has the chance F(a)·F(−b)·(1 − exp(b − a)). Its logarithm is concave
in η and ζ together, and the last factor holds ζ alone.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import Any, Self

import numpy as np
from scipy.sparse import csc_array
from scipy.special import expit, log_expit, logit

from gss_py.data import Rows
from gss_py.data.labels import plain_label
from gss_py.data.response import Range
from gss_py.errors import DataError, option
from gss_py.likelihoods.base import Readout, Words
from gss_py.likelihoods.baseline import Coupling, WithBaseline
from gss_py.likelihoods.ranking import concordance

_MOST_CLASSES = 200
# A class that a sample lacks counts as this share of a row, which keeps its cut points apart and finite.
_ABSENT = 0.01


def _ends(cuts: np.ndarray, classes: np.ndarray, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """a and b for each row."""
    padded = np.r_[-np.inf, cuts, np.inf]
    return padded[classes + 1] - eta, padded[classes] - eta


def _log_chances(cuts: np.ndarray, classes: np.ndarray, eta: np.ndarray) -> np.ndarray:
    upper, lower = _ends(cuts, classes, eta)
    return log_expit(upper) + log_expit(-lower) + np.r_[0, np.log(-np.expm1(-np.diff(cuts))), 0][classes]


class CutPoints(Coupling):
    """The `gradient` in ζ, and the `inverse` of the information about it.

    A common shift of ζ is the intercept's work, so `free` is the inverse for the moves orthogonal to that.
    """

    def __init__(self, cuts: np.ndarray, classes: np.ndarray, eta: np.ndarray, weights: np.ndarray) -> None:
        (upper, lower), size = _ends(cuts, classes, eta), len(cuts) + 1
        above, below, apart = (
            expit(-upper),
            expit(lower),
            np.r_[0, 1 / np.expm1(np.diff(cuts).clip(max=500)), 0],
        )
        self._classes = classes
        # By the cut below each row's class, and by the cut above it.
        self._pulls = weights * np.array([-below - apart[classes], above + apart[classes]])
        self._bends = weights * np.array([below * (1 - below), above * (1 - above)])
        self.scores, self.weights = weights * (below - above), self._bends.sum(axis=0)

        def by_cut(pair: np.ndarray) -> np.ndarray:
            return np.bincount(classes, pair[0], size)[1:] + np.bincount(classes, pair[1], size)[:-1]

        steps, own = np.diff(np.eye(size - 1), axis=0), by_cut(self._bends) + 1e-12 * weights.mean()
        stiffness = (np.bincount(classes, weights, size) * apart * (1 + apart))[1:-1]
        self.gradient = by_cut(self._pulls)
        self.inverse = np.linalg.inv(np.diag(own) + steps.T * stiffness @ steps)
        self.free = self.inverse - 1 / own.sum()

    @cached_property
    def gather(self) -> Any:
        return self._by_cut(self._bends)

    def lost(self, sums: np.ndarray) -> np.ndarray:
        return sums.T @ self.inverse @ sums

    def spent(self, sums: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        pulls, moves = self._by_cut(self._pulls), self.free @ sums
        return lambda positions: -pulls[:, positions].T @ moves

    def _by_cut(self, pair: np.ndarray) -> Any:
        """Sparse, (cuts, n). The outer classes have only one cut."""
        cuts, n = self._classes + np.array([[-1], [0]]), len(self._classes)
        real = (cuts >= 0) & (cuts < len(self.gradient))
        return csc_array((pair[real], (cuts[real], np.nonzero(real)[1])), (len(self.gradient), n))


class ProportionalOdds(WithBaseline):
    """`arrays` has the classes' `values` and the `cuts`. The mean is the expected value of the class."""

    name, usual_link, is_discrete, is_relative = "ordinal", "logit", True, False
    responses = Range(-np.inf, np.inf, ordered=True)
    excused = "outliers", "not_counts", "survey_weights"
    words = Words(
        "ordinal (proportional odds)",
        "that of the classes' chances",
        mean="the chance of a higher class",
        event="a higher {}",
        fitted="Expected class of {1}",
        observed="Observed mean class of {}",
        assumed=(
            "The rows are taken to be independent, and each term to multiply the odds of being above a class "
            "by the same factor for every class."
        ),
        on_edge=(
            "Perfect separation: {name} is in its highest or its lowest class in every row {where}, so the "
            "data cannot say how large the effect is there. Trust the probabilities, but not the size or the "
            "standard error of effects on the link scale. Merge rare levels, or drop the term."
        ),
    )

    @property
    def bounds(self) -> tuple[float, float]:  # type: ignore[override]
        return tuple(self.arrays["values"][[0, -1]].tolist()) if self.arrays else (-np.inf, np.inf)

    @property
    def classes(self) -> tuple[Any, ...]:
        return tuple(map(plain_label, self.arrays["values"]))

    @property
    def free_parameters(self) -> int:
        return len(self.arrays["cuts"]) - 1

    @property
    def deviance_kind(self) -> tuple[object, ...]:
        return (self.name,)

    def is_whole(self, width: int) -> bool:
        count, shapes = np.size(self.arrays.get("cuts", ())), {k: own.shape for k, own in self.arrays.items()}
        wanted = {
            "values": (count + 1,),
            "cuts": (count,),
            "slopes": (count, width),
            "covariance": (count, count),
        }
        return (
            shapes == wanted and len(self.parameters) == 1 and bool((np.diff(self.arrays["cuts"]) > 0).all())
        )

    def probabilities(self, eta: np.ndarray) -> np.ndarray:
        return np.exp(_log_chances(self.arrays["cuts"], np.arange(len(self.arrays["values"])), eta))

    def mean(self, eta: np.ndarray) -> np.ndarray:
        values = self.arrays["values"]
        return values[0] + expit(eta[..., None] - self.arrays["cuts"]) @ np.diff(values)

    def slope(self, eta: np.ndarray) -> np.ndarray:
        return self._densities(eta) @ np.diff(self.arrays["values"])

    @property
    def is_read_by_class(self) -> bool:
        return True

    def readings(self, eta: np.ndarray) -> list[Readout]:
        densities, found = self._densities(eta[:, 0]).T, []
        for j, chance in enumerate(self.probabilities(eta).T):
            pulls = {k: sign * densities[k] for k, sign in ((j - 1, -1), (j, 1)) if 0 <= k < len(densities)}
            found.append(Readout(chance, -np.sum(list(pulls.values()), axis=0)[:, None], pulls))
        return found

    def cut_errors(self, width: int) -> tuple[np.ndarray, np.ndarray]:
        return self.arrays["slopes"], self.arrays["covariance"]

    def predictor(self, mean: Any) -> np.ndarray:
        low, width = np.full(np.shape(mean), self.arrays["cuts"][0] - 40), np.ptp(self.arrays["cuts"]) + 80
        for step in width * 0.5 ** np.arange(1, 46):
            low += step * (self.mean(low + step) < mean)
        return low

    def prepared(self, rows: Rows, name: str) -> Self:
        values = np.unique(rows.y)
        if len(values) > min(_MOST_CLASSES, max(len(rows) / 2, 2)):
            raise DataError(
                f"{name} has {len(values):,} different values in {len(rows):,} rows, too many for ordered "
                f"classes. Group them, or model it as a quantity with {option('family', 'student_t')}."
            )
        return WithBaseline.prepared(replace(self, arrays={"values": values}), rows, name)

    def at_null(self, rows: Rows) -> Self:
        eta = self.start(rows)
        classes, _, weights = self._with_every_class(rows, eta)
        cuts = logit(np.cumsum(np.bincount(classes, weights))[:-1] / weights.sum()) + eta.mean()
        return self._with(cuts=cuts).profiled(rows, eta, shifts=True)

    def profiled(self, rows: Rows, eta: np.ndarray, shifts: bool = False) -> Self:
        """By Newton's method. Unless it `shifts`, their common level is left to the intercept."""
        cuts, (classes, at, weights) = self.arrays["cuts"], self._with_every_class(rows, eta)
        for _ in range(60):
            local = CutPoints(cuts, classes, at, weights)
            step = (local.inverse if shifts else local.free) @ local.gradient
            size = step @ local.gradient / weights.mean()
            # Where no cut moves far, and no gap shrinks by half, the curvature holds.
            step /= max(1.0, np.abs(step).max(), 2 * np.max(-np.diff(step) / np.diff(cuts), initial=0.0))
            cuts = cuts + step
            if not size > 1e-6:
                break
        return self._with(cuts=cuts)

    def coupling(self, rows: Rows, eta: np.ndarray, most: int) -> CutPoints:
        classes, at, weights = self._with_every_class(rows, eta)
        return CutPoints(self.arrays["cuts"], classes, at, weights)

    def lowered(self, shift: float) -> Self:
        return replace(self, parameters=(self.parameters[0] - shift,))._with(cuts=self.arrays["cuts"] - shift)

    def finished(self, coupling: Coupling, sums: Callable[[], np.ndarray]) -> Self:
        assert isinstance(coupling, CutPoints)
        return self._with(slopes=coupling.free @ sums(), covariance=coupling.free)

    def cut_points(self, labels: Sequence[Any]) -> tuple[list[str], np.ndarray, np.ndarray, np.ndarray]:
        names = [f"{lower}|{upper}" for lower, upper in pairwise(labels or self.classes)]
        return names, self.arrays["cuts"], self.arrays["slopes"], self.arrays["covariance"].diagonal()

    def _derivatives(self, rows: Rows, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        cuts, classes = self.arrays["cuts"], self._class_of(rows.y)
        upper, lower = _ends(cuts, classes, eta)
        above, below = expit(-upper), expit(lower)
        return -2 * _log_chances(cuts, classes, eta), below - above, above * (1 - above) + below * (1 - below)

    def information(self, rows: Rows, eta: np.ndarray) -> np.ndarray:
        chances = self.probabilities(eta)
        each = np.sum(self._densities(eta[:, 0]) * (chances[:, 1:] + chances[:, :-1]), axis=1)
        return (rows.all_weights * each)[:, None, None]

    def variance(self, mean: np.ndarray, weights: Any = 1.0) -> np.ndarray:
        squares = (self.arrays["values"] - mean[:, None]) ** 2
        return np.sum(self.probabilities(self.predictor(mean)[:, None]) * squares, axis=1) / weights

    def deviances(self, response: np.ndarray, mean: np.ndarray, weights: Any) -> np.ndarray:
        return (
            -2 * weights * _log_chances(self.arrays["cuts"], self._class_of(response), self.predictor(mean))
        )

    def _saturated(self, response: np.ndarray, weights: np.ndarray, scale: float) -> np.ndarray:
        return np.zeros(len(response))

    def scores(self, rows: Rows, eta: np.ndarray, scale: float, every: Rows) -> dict[str, float]:
        """A class that the fit lacks had no chance."""
        values, weights = self.arrays["values"], rows.all_weights
        own = np.sum(self.probabilities(eta) * (values == rows.y[:, None]), axis=1)
        with np.errstate(divide="ignore"):
            log_loss = -np.average(np.log(own), weights=weights)
        median = self.quantiles(rows, eta, scale, np.array([0.5]))[:, 0]
        return {
            "mae": np.average(np.abs(rows.y - median), weights=weights),
            "log_loss": log_loss,
            "concordance": concordance(eta[:, 0], rows.y, weights),
        }

    def has_law(self, weights: np.ndarray | None) -> bool:
        """A weight counts rows of one class, and a draw would give them all the same."""
        return weights is None or bool((weights == 1).all())

    def quantiles(self, rows: Rows, eta: np.ndarray, scale: float, levels: np.ndarray) -> np.ndarray:
        return self.arrays["values"][self.arrays["cuts"].searchsorted(eta + logit(levels))]

    def draw(self, rng: np.random.Generator, rows: Rows, eta: np.ndarray, scale: float) -> np.ndarray:
        return self.quantiles(rows, eta, scale, rng.random(eta.shape))[:, 0]

    def tails(self, rows: Rows, eta: np.ndarray, scale: float, uniform: np.ndarray) -> np.ndarray:
        upper, lower = _ends(self.arrays["cuts"], self._class_of(rows.y), eta[:, 0])
        atom = expit(upper) - expit(lower)
        return np.array([expit(lower) + uniform * atom, expit(-upper) + (1 - uniform) * atom])

    def observation_limits(
        self, mean: np.ndarray, se: np.ndarray, weights: np.ndarray, scale: float, reach: float
    ) -> np.ndarray:
        """Of one new row's class, whatever its weight."""
        return super().observation_limits(mean, se, np.ones_like(mean), scale, reach)

    def _limits(self, mean: np.ndarray, variance: np.ndarray, weights: np.ndarray, tails: np.ndarray) -> Any:
        """The logistic law behind the classes is widened by the variance of η."""
        eta = self.predictor(mean)
        unsure = (variance - self.variance(mean)).clip(0) / self.slope(eta).clip(1e-150) ** 2
        reach = logit(tails) * np.sqrt(1 + 3 * unsure / np.pi**2)
        return self.arrays["values"][self.arrays["cuts"].searchsorted(eta + reach)]

    def average_limits(self, average: np.ndarray, se: np.ndarray, trials: np.ndarray) -> np.ndarray:
        return (average + np.outer([-1.96, 1.96], se)).clip(*self.bounds)

    def _with(self, **arrays: np.ndarray) -> Self:
        return replace(self, arrays={**self.arrays, **arrays})

    def _class_of(self, response: np.ndarray) -> np.ndarray:
        return self.arrays["values"][:-1].searchsorted(response)

    def _densities(self, eta: np.ndarray) -> np.ndarray:
        below = expit(-np.abs(self.arrays["cuts"] - eta[..., None]))
        return below * (1 - below)

    def _with_every_class(self, rows: Rows, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rows' classes, η and weights, followed by a light row for each class that they lack."""
        classes, weights = self._class_of(rows.y), rows.all_weights
        absent = np.flatnonzero(np.bincount(classes, minlength=len(self.arrays["values"])) == 0)
        at, light = (np.full(len(absent), value) for value in (eta.mean(), _ABSENT * weights.mean()))
        return np.append(classes, absent), np.append(eta[:, 0], at), np.append(weights, light)
