"""What every likelihood supplies. Fitting, inference and reports know a family through this alone.

A row of weight w is the average of w observations. Methods that take `rows` and `eta` have η of shape
(n, K), for K linear predictors; the first is that of the mean. The others act on one number for each row.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from scipy.special import ndtr, ndtri

from gss_py.data import Rows
from gss_py.data.response import Range
from gss_py.errors import DataError, FitError, option
from gss_py.likelihoods.covariance import Errors
from gss_py.likelihoods.expansion import Expansion
from gss_py.likelihoods.links import Link
from gss_py.likelihoods.ranking import concordance

# A working residual beyond this is shortened and its weight raised in step, which keeps the score.
_LONGEST_RESIDUAL = 1e4

KINDS: dict[str, type["Likelihood"]] = {}


@dataclass(frozen=True)
class Words:
    """What reports and notes say of a family.

    `variance` is at weight 1, without a free dispersion. `log_ratio` names a ratio of means, and `fitted`
    and `observed` label the means of the response {}. `wider` are the
    families that allow more variance, the last without a fixed scale. `fractions` is the remedy for responses
    that are no counts, and `other_weights` for weights that belong elsewhere.
    `on_edge` says of the response `name` that it lies on a bound in a region, `where`. `event` is what the
    effects on the response {} are about, and `assumed` stands in for the sentence on the variance.
    """

    title: str
    variance: str
    mean: str = "the mean"
    log_ratio: str = "ratio of means"
    weighting: str = "over the weight"
    fitted: str = "Fitted {}"
    observed: str = "Observed mean of {}"
    wider: tuple[str, ...] = ()
    fractions: str = ""
    other_weights: str = ""
    event: str = "{}"
    assumed: str = ""
    on_edge: str = (
        "{name} is zero in every row {where}, so the data cannot say how near zero its mean is there. Trust "
        "the means, but not the size or the standard error of effects on the link scale. Merge rare levels, "
        "or leave out a region where zeros are certain."
    )


class Dispersion(NamedTuple):
    """The parameter that sets the variance beside the mean, with a phrase that defines it."""

    value: float
    meaning: str
    estimated: bool


class Readout(NamedTuple):
    """A mean or a class's chance at n rows, with its `slopes` in η, (n, K), and `pulls` on cut points."""

    value: np.ndarray
    slopes: np.ndarray
    pulls: Mapping[int, np.ndarray] = {}


@dataclass(frozen=True)
class Likelihood(ABC):
    """A subclass with a `name` is a family that users can ask for.

    `scale` is the dispersion φ if the family fixes it, and `shape` any parameter of its own, which is
    `estimated` or given. `average` is the mean response, and `errors` the covariance between rows.
    A positive `floor` sets a barrier against means that run to a bound: see `_barrier`.
    `parameters` and `arrays` hold whatever else the family estimates.
    """

    link: Link
    scale: float | None = None
    shape: float | None = None
    estimated: bool = False
    average: float = field(default=0.0, compare=False)
    floor: float = 0.0
    errors: Errors = field(default_factory=Errors, compare=False)
    parameters: tuple[float, ...] = ()
    arrays: Mapping[str, np.ndarray] = field(default_factory=dict, compare=False)

    name: ClassVar[str]
    words: ClassVar[Words]
    usual_link: ClassVar[str]
    usual_scale: ClassVar[float | None] = None
    responses: ClassVar[Range]
    # The open range of the mean.
    bounds: ClassVar[tuple[float, float]] = 0.0, math.inf
    # Whether responses count events, whether only two moments are modelled, and whether y = μ + error.
    is_discrete: ClassVar[bool] = False
    is_quasi: ClassVar[bool] = False
    has_additive_errors: ClassVar[bool] = False
    # Whether a fit cannot go block by block, and whether the intercept is a coefficient of its own.
    needs_all_rows: ClassVar[bool] = False
    has_intercept: ClassVar[bool] = True
    # Whether its mean is that of the response, so that the two can be set side by side.
    predicts_response: ClassVar[bool] = True
    # Whether the response has a mean, which a class has not, and whether a second predictor is log σ.
    has_mean: ClassVar[bool] = True
    spread_is_sigma: ClassVar[bool] = False
    # The codes of the notes whose checks do not apply to it.
    excused: ClassVar[tuple[str, ...]] = ()
    # Its class in statsmodels, and its shape's keyword and limits.
    statsmodels: ClassVar[str] = ""
    shape_keyword: ClassVar[str] = ""
    shape_limits: ClassVar[tuple[float, float]]

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            KINDS[cls.name] = cls

    @classmethod
    def usual(cls) -> Self:
        """What the family's name alone stands for."""
        return cls(Link.named(cls.usual_link), cls.usual_scale)

    def holding(self, shape: float) -> Self:
        """With a shape that the user gave."""
        return replace(self, shape=shape, estimated=False)

    def is_whole(self, width: int) -> bool:
        """Whether it has the `parameters` and `arrays` of a fit with so many coefficients."""
        return True

    def at_level(self, level: float) -> Self:
        raise FitError(
            f"{option('quantile', level, 'g')} has no part in family {self.name}. Use "
            f"{option('family', 'quantile')}, or leave it out and ask the fit for its quantiles."
        )

    # What a family must supply.

    @abstractmethod
    def variance(self, mean: np.ndarray, weights: Any = 1.0) -> np.ndarray:
        """The variance of a response over φ."""

    @abstractmethod
    def deviances(self, response: np.ndarray, mean: np.ndarray, weights: Any) -> np.ndarray:
        """Twice the log likelihood, at φ = 1, by which each mean falls short of the best for its response."""

    @abstractmethod
    def _limits(self, mean: np.ndarray, variance: np.ndarray, weights: np.ndarray, tails: np.ndarray) -> Any:
        """Quantiles, (2, n), at `tails`, (2, 1), of the family's law when it is widened to this variance."""

    # What a family with a whole distribution supplies too.

    def _law(self, mean: np.ndarray, weights: np.ndarray, scale: float) -> Any:
        """SciPy's frozen distribution of the response, or for events of their total wy."""
        raise NotImplementedError

    def _draw(self, rng: np.random.Generator, mean: np.ndarray, weights: np.ndarray, scale: float) -> Any:
        return self._law(mean, weights, scale).rvs(random_state=rng) / (weights if self.is_discrete else 1.0)

    def _saturated(self, response: np.ndarray, weights: np.ndarray, scale: float) -> np.ndarray:
        """Each row's log likelihood at its best mean."""
        raise NotImplementedError

    # Several predictors: see `Joint`.

    @property
    def predictors(self) -> int:
        """K."""
        return 1

    @property
    def weighing(self) -> int:
        """How many predictors enter the Laplace correction. The scores of the rest have it already."""
        return self.predictors

    def given(self, rows: Rows, eta: np.ndarray) -> tuple["Likelihood", Rows, np.ndarray]:
        """The same laws by one predictor: a family for these rows alone, the rows, and its η, (n,)."""
        return self, rows, eta[:, 0]

    def as_observed(self, rows: Rows, eta: np.ndarray) -> tuple["Likelihood", Rows, np.ndarray]:
        """As `given`, for residuals: with what only the rows fitted have, such as their time at risk."""
        return self.given(rows, eta)

    # The mean.

    @property
    def is_least_squares(self) -> bool:
        """Whether the expansion is exact, and the same at every η."""
        return False

    @property
    def has_pearson_scores(self) -> bool:
        """Whether each row's score is a residual from its one mean, so that rows can have a correlation."""
        return type(self).expand is Likelihood.expand

    @property
    def known_sigma(self) -> float | None:
        return None if self.scale is None else self.scale**0.5

    @property
    def edges(self) -> tuple[float, ...]:
        """The bounds of the mean on which a response can lie."""
        return tuple(end for end in self.bounds if np.isfinite(end) and self.responses.allows(end))

    def mean(self, eta: np.ndarray) -> np.ndarray:
        """μ = g⁻¹(η), held within its bounds."""
        return np.clip(self.link.inverse(self.link.clipped(eta)), *self.bounds)

    def predictor(self, mean: Any) -> np.ndarray:
        """The η that has this `mean`."""
        return self.link(mean)

    def slope(self, eta: np.ndarray) -> np.ndarray:
        """μ′(η)."""
        return self.link.slope(self.link.clipped(eta))

    def curvature(self, eta: np.ndarray) -> np.ndarray:
        """μ″(η)."""
        step = self.link.step(eta)
        return (self.slope(eta + step) - self.slope(eta - step)) / (2 * step)

    @property
    def is_read_by_class(self) -> bool:
        """Whether effects are on the chance of each of the `classes`, since one mean cannot sum them up."""
        return False

    def readings(self, eta: np.ndarray) -> list[Readout]:
        """What an effect averages: the mean, or each class's chance."""
        return [Readout(self.mean(eta[:, 0]), self.slope(eta))]

    def cut_errors(self, width: int) -> tuple[np.ndarray, np.ndarray]:
        """The slopes of any J cut points in (d, b), (J, width), and their covariance given those, (J, J)."""
        return np.empty((0, width)), np.empty((0, 0))

    def is_in_range(self, eta: np.ndarray) -> np.ndarray:
        """Where η stands for a mean that the family allows."""
        if self.link.is_for_probabilities:
            return np.isfinite(eta)
        with np.errstate(divide="ignore"):
            low, high = np.sort(self.link(np.array(self.bounds)))
        return (eta > low) & (eta < high)

    # Fitting.

    def prepared(self, rows: Rows, name: str) -> Self:
        """With what a start needs to know of these rows, whose response has this `name`."""
        average = float(np.average(rows.y, weights=rows.weights))
        if not self.bounds[0] < average < self.bounds[1]:
            raise DataError(
                f"{name} has the same outcome in every row used, so there is nothing to model. Check the "
                "response, and which rows were dropped."
            )
        return replace(self, average=average)

    def start(self, rows: Rows) -> np.ndarray:
        """η halfway from each response to the average, which is always in range, (n, K)."""
        return self.link((rows.y.clip(0) + self.average) / 2)[:, None]

    def expand(self, rows: Rows, eta: np.ndarray) -> Expansion:
        """Fisher scoring: z = η + (y − μ)/μ′(η), with the weight μ′(η)²/Var(y)."""
        weights, inside = 1.0 if rows.weights is None else rows.weights, self.link.clipped(eta[:, 0])
        mean, slope = np.clip(self.link.inverse(inside), *self.bounds), self.link.slope(inside)
        with np.errstate(all="ignore"):
            misfit, variance = self._scoring(rows.y, mean, weights)
            deviance = np.sum(self.deviances(rows.y, mean, weights))
            if self.floor:
                misfit, variance, added = self._barrier(mean, weights, misfit, variance)
                deviance += added
            residual, information = misfit / slope, slope * (slope / variance)
            # Beyond the link's range the deviance goes on as a line, so that it agrees with the score.
            deviance -= 2 * (information * residual) @ (eta[:, 0] - inside)
            if self.link.is_unitless:
                excess = np.maximum(np.abs(residual) / _LONGEST_RESIDUAL, 1.0)
                residual, information = residual / excess, information * excess
        usable = np.isfinite(deviance) and self.is_in_range(eta).all()
        return Expansion(
            eta, eta + residual[:, None], information[:, None, None], float(deviance) if usable else math.inf
        )

    def information(self, rows: Rows, eta: np.ndarray) -> np.ndarray:
        """Fisher's information about η at φ = 1, (n, K, K). It does not read the responses."""
        mean, weights = self.mean(eta[:, 0]), 1.0 if rows.weights is None else rows.weights
        return (self.slope(eta[:, 0]) ** 2 / self._scoring(mean, mean, weights)[1].clip(1e-300))[
            :, None, None
        ]

    def _scoring(self, response: np.ndarray, mean: np.ndarray, weights: Any) -> tuple[np.ndarray, np.ndarray]:
        """The scoring step in μ, and the inverse of the information about μ.

        These are of an exponential family.
        """
        return response - mean, self.variance(mean, weights)

    def _barrier(
        self, mean: np.ndarray, weights: Any, misfit: np.ndarray, variance: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """`_scoring` with a barrier at each edge, and what that adds to the deviance.

        Where μ is within u·`floor` of an edge, with u < 1, the log likelihood gains w·floor·(log u + 3/2 − 2u
        + u²/2). That vanishes with two derivatives at u = 1, so every other row keeps its likelihood.
        """
        misfit, variance, deviance = misfit.copy(), variance.copy(), 0.0
        for edge in self.edges:
            near = np.flatnonzero(np.abs(mean - edge) < self.floor)
            gap = mean[near] - edge
            u, size = np.abs(gap) / self.floor, self.floor * np.broadcast_to(weights, mean.shape)[near]
            score = misfit[near] / variance[near] + size * (1 - u) ** 2 / gap
            variance[near] = 1 / (1 / variance[near] + 2 * size * (1 - u) / (self.floor * np.abs(gap)))
            misfit[near] = score * variance[near]
            deviance -= 2 * size @ (np.log(u) + 1.5 - 2 * u + u * u / 2)
        return misfit, variance, deviance

    def updated(self, rows: Rows, eta: np.ndarray, leverage: float, bias: float = 0.0) -> Self:
        """With its own parameter estimated at η, if it has one: see `WithShape`."""
        return self

    def shape_score(self, rows: Rows, eta: np.ndarray, leverage: float) -> float:
        """The derivative of the log likelihood in the log of an estimated `shape`."""
        return 0.0

    def shape_error(
        self, sample: Rows, eta: np.ndarray, leverage: float, score: float, n: int
    ) -> tuple[float, float]:
        """From the `score` of all n rows: the `bias` of a sample's, and the error of `shape` in se."""
        return 0.0, 0.0

    # The distribution of a response.

    def has_law(self, weights: np.ndarray | None) -> bool:
        """Whether the family, with these weights, is a whole distribution and not only two moments."""
        return not self.is_quasi

    def saturated(self, rows: Rows, scale: float) -> float:
        """The log likelihood at which the deviance is zero, or NaN if there is no likelihood."""
        return np.nan if self.is_quasi else float(np.sum(self._saturated(rows.y, rows.all_weights, scale)))

    def log_density(self, rows: Rows, eta: np.ndarray, scale: float) -> np.ndarray:
        """Of each response, (n,)."""
        deviances = self.deviances(rows.y, self.mean(eta[:, 0]), rows.all_weights)
        return self._saturated(rows.y, rows.all_weights, scale) - deviances / (2 * scale)

    def draw(self, rng: np.random.Generator, rows: Rows, eta: np.ndarray, scale: float) -> np.ndarray:
        """A new response for each row, (n,)."""
        if self.errors.ar1:
            raise FitError(
                f"Under family {self.name}, {option('ar1')} gives a correlation but no joint distribution to "
                "draw responses from. Use interval(kind='observation') for the limits of each."
            )
        return self._draw(rng, self.mean(eta[:, 0]), rows.all_weights, scale)

    @property
    def centiles(self) -> tuple[float, ...]:
        """The levels of the quantiles that a report draws."""
        return (0.05, 0.25, 0.5, 0.75, 0.95) if self.has_law(None) else ()

    def refuse_quantiles(self, levels: np.ndarray) -> None:
        if not self.has_law(None):
            raise FitError(
                f"Quantiles need a whole distribution, and this fit of family {self.name} gives only a mean "
                "and a variance. Use interval(kind='observation'), or fit a family that has one."
            )

    def quantiles(self, rows: Rows, eta: np.ndarray, scale: float, levels: np.ndarray) -> np.ndarray:
        """Of each row's response, (n, levels)."""
        found = self._law(self.mean(eta[:, 0]), rows.all_weights, scale).ppf(levels[:, None])
        return (found / (rows.all_weights if self.is_discrete else 1.0)).T

    @property
    def classes(self) -> tuple[Any, ...]:
        """If the response is one of a few classes, their names where the data gave them no labels."""
        return ()

    def probabilities(self, eta: np.ndarray) -> np.ndarray:
        """The chance of each of the `classes`, (n, classes)."""
        raise NotImplementedError

    def tails(self, rows: Rows, eta: np.ndarray, scale: float, uniform: np.ndarray) -> np.ndarray:
        """The chances below and above each response, (2, n). `uniform` shares each atom between them."""
        if not self.has_law(rows.weights):
            raise FitError(
                f"Quantile residuals need a whole distribution, and family {self.name} with these weights "
                "gives only a mean and a variance. Use kind='deviance'."
            )
        law = self._law(self.mean(eta[:, 0]), rows.all_weights, scale)
        value = np.round(rows.y * rows.all_weights) if self.is_discrete else rows.y
        atom = law.pmf(value) if self.is_discrete else 0.0
        with np.errstate(all="ignore"):
            return np.array(
                [law.cdf(value - self.is_discrete) + uniform * atom, law.sf(value) + (1 - uniform) * atom]
            )

    def normal_scores(self, rows: Rows, eta: np.ndarray, scale: float, uniform: np.ndarray) -> np.ndarray:
        """Quantile residuals Φ⁻¹(F(y)), which are standard normal if the model is right, (n,)."""
        below, above = self.tails(rows, eta, scale, uniform).clip(1e-300)
        return np.where(below < above, ndtri(below), -ndtri(above))

    def observation_limits(
        self, mean: np.ndarray, se: np.ndarray, weights: np.ndarray, scale: float, reach: float
    ) -> np.ndarray:
        """A new response's standard deviation, given the mean's `se`, and its limits, (3, n).

        The limits have the tails that ±`reach` leaves of a normal law, and are values that it can take.
        """
        variance = scale * self.variance(mean, weights) + se**2
        limits = self._limits(mean, variance, weights, ndtr(np.array([[-reach], [reach]])))
        return np.vstack([np.sqrt(variance), limits])

    def scores(self, rows: Rows, eta: np.ndarray, scale: float, every: Rows) -> dict[str, float]:
        """How well η predicts some held-out rows. Which scores there are depends on `every` row alone."""
        mean, weights = self.mean(eta[:, 0]), rows.all_weights
        scores = {
            "rmse": np.average((rows.y - mean) ** 2, weights=weights) ** 0.5,
            "mae": np.average(np.abs(rows.y - mean), weights=weights),
        }
        if self.has_law(every.weights):
            scores["log_loss"] = -self.log_density(rows, eta, scale).mean()
        else:
            scores["deviance"] = self.deviances(rows.y, mean, weights).mean()
        if len(self.edges) == 2 and np.isin(every.y, self.edges).all():
            scores["auc"] = concordance(mean, rows.y, weights)
        return scores

    def risk(self, rows: Rows, eta: np.ndarray, edf: float) -> float:
        """The loss to be expected on new rows, for a family that neither AIC nor GCV can compare."""
        return np.nan

    # Checks, and words for reports.

    @property
    def lenient(self) -> Self:
        """With a free dispersion, so that a fit does not follow rows that vary more than it allows."""
        return self if self.estimated else replace(self, scale=None)

    def residual_kind(self, weights: np.ndarray | None) -> str:
        """The kind that is nearest to normal if the model is right. A quasi-likelihood has only Pearson's."""
        return "pearson" if self.is_quasi else "quantile" if self.has_law(weights) else "deviance"

    def average_limits(self, average: np.ndarray, se: np.ndarray, trials: np.ndarray) -> np.ndarray:
        """95% limits, (2, k), for groups' mean responses, which have these se and these total weights/φ."""
        return (average + np.outer([-1.96, 1.96], se)).clip(np.minimum(average, 0))

    def chance_of_zero(self, mean: np.ndarray, weights: np.ndarray) -> np.ndarray | None:
        """For a law of counts."""
        return None

    def excess_score(self, rows: Rows, mean: np.ndarray, spare: float) -> tuple[float, float] | None:
        """The score for a random effect on each row, and its variance, if the mean fixes the variance.

        `spare` is 1 − tr A/n. None also if these rows could show no excess.
        """
        return None

    def dispersion(self, sigma: float, given: bool = False) -> Dispersion | None:
        """None if the mean alone sets the variance. `given` says that the user gave σ."""
        if self.scale is not None:
            return None
        return Dispersion(sigma**2, f"φ in the variance φ{self.variance_function}", not given)

    @property
    def free_parameters(self) -> int:
        """How many it estimates beside the coefficients."""
        return int(self.scale is None or self.estimated)

    @property
    def own_values(self) -> dict[str, float]:
        """By name, the parameters that its `title` shows."""
        return {}

    def sigma(self, working: float) -> float:
        """What users are given as σ, where that of the working problem is this."""
        return working

    @property
    def title(self) -> str:
        return self.words.title

    @property
    def variance_function(self) -> str:
        return self.words.variance

    @property
    def deviance_kind(self) -> tuple[object, ...]:
        """Two deviances are on one scale only if this is the same."""
        return self.words.variance, self.shape

    @property
    def density_kind(self) -> tuple[object, ...]:
        """Two marginal likelihoods leave out the same constant only if this is the same."""
        return self.name, self.link
