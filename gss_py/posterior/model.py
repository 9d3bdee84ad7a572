"""A fitted model: everything that inference, reports and a saved file draw on."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from gss_py.budget import Budget
from gss_py.columns.design import Design
from gss_py.columns.points import PointValues
from gss_py.columns.sampling import spread
from gss_py.data import Dropped, Rows
from gss_py.data.source import Source, Totals
from gss_py.engine.constrained import ConstrainedSolution
from gss_py.engine.criteria import Criterion
from gss_py.engine.guard import guarded_sigma, least_df, least_variance
from gss_py.engine.problem import Problem, gram_or_qr
from gss_py.engine.scatter import Scatter
from gss_py.engine.search import Tuning
from gss_py.engine.solution import Solution
from gss_py.errors import FitError
from gss_py.likelihoods import Expansion, Likelihood
from gss_py.likelihoods.covariance import Errors
from gss_py.likelihoods.joint import Joint
from gss_py.notes import Note
from gss_py.options import Options
from gss_py.posterior.base import Posterior
from gss_py.posterior.footprint import Footprint
from gss_py.posterior.imposed import Imposed
from gss_py.posterior.variances import Variances
from gss_py.spaces.basis import Basis

_SUMMED_ROWS = 200_000


@dataclass(frozen=True, eq=False)
class Shortfall:
    """For each subspace, whether the effort allowed left it `short` of the features that θ asks for.

    It is `unfinished` if the residuals still show its detail. Standard errors count `tail_share` of the prior
    variance of what it lacks. θ is the criterion's times `taming`: see `fitting/safeguards.py`.
    """

    short: np.ndarray
    unfinished: np.ndarray
    tail_share: np.ndarray
    taming: float = 1.0


@dataclass(frozen=True, eq=False)
class Search:
    """How θ and the basis came about. The arrays have an element for each subspace.

    `fixed` is θ where the user held it, and NaN elsewhere. `left_out` is the edf that truncation cost.
    `weight` is the total working weight, by which θ became a signal-to-noise ratio. `safeguards` names those
    of `fitting/safeguards.py` that acted.
    """

    fixed: np.ndarray
    left_out: np.ndarray
    weight: float
    steps: int
    converged: bool
    safeguards: tuple[str, ...] = ()
    shortfall: Shortfall | None = None


@dataclass(frozen=True, eq=False)
class Observed:
    """What is kept of the data. `weight` is the sum of the user's weights, if the fit was `weighted`, or n.

    `rows` are in the data's order, and are None in a model saved without them; `reduced` then keeps
    `Model.at_data`. Where they are a sample, `totals` are over all the rows, and `source` has those until
    the model is saved or pickled. A file that lacks rows has their `scatter`, for robust tests.
    The `footprint` says where the rows lie, and outlives them.
    """

    dropped: Dropped
    weight: float
    weighted: bool
    rows: Rows | None
    reduced: Problem | None = None
    source: Source | None = None
    totals: Totals | None = None
    scatter: Scatter | None = None
    footprint: Footprint | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "source": None}


@dataclass(frozen=True)
class Deviances:
    """`excess` is the deviance less the working problem's sum of squares. `null` is the deviance of a
    constant beside the offset, and `saturated` the log likelihood at which the deviance is zero.

    Least squares has no excess, and finds the other two from its reduced problem when they are wanted.
    """

    excess: float = 0.0
    null: float = np.nan
    saturated: float = np.nan


@dataclass(frozen=True, eq=False)
class Model:
    """`likelihood` has its estimated parameters, and `options.family` is the one that was asked for.

    A model that `is_version_1` came from a file of that format, and keeps the answers that it gave: its tests
    are the textbook's by default, and its norms are not centred.
    """

    posterior: Posterior
    likelihood: Likelihood
    options: Options
    search: Search
    observed: Observed
    sigma: float
    score: float
    deviances: Deviances = field(default_factory=Deviances)
    imposed: Imposed = field(default_factory=Imposed)
    notes: tuple[Note, ...] = ()
    budget: Budget = field(default_factory=Budget)
    is_version_1: bool = False

    @property
    def design(self) -> Design:
        return self.posterior.design

    @property
    def basis(self) -> Basis:
        return self.posterior.basis

    @property
    def problem(self) -> Problem:
        """The last working problem, whitened. Submodels and simulated data are fitted on it."""
        return self.posterior.solution.problem

    @property
    def theta(self) -> np.ndarray:
        return self.posterior.solution.theta

    @property
    def tail_theta(self) -> np.ndarray:
        """θ for the variance of what the basis leaves out."""
        shortfall = self.search.shortfall
        return self.theta if shortfall is None else self.theta * shortfall.tail_share

    @property
    def errors(self) -> Errors:
        return self.likelihood.errors

    @property
    def rows(self) -> Rows | None:
        return self.observed.rows

    @property
    def n(self) -> int:
        return self.problem.n // self.design.predictors

    @property
    def edf(self) -> float:
        return self.problem.n - self.posterior.residual_df

    @property
    def is_constrained(self) -> bool:
        """Whether constraints made the fit other than the free one."""
        return isinstance(self.posterior.solution, ConstrainedSolution)

    @property
    def interpolates(self) -> bool:
        """Whether smoothing=0 was asked for. θ then stands at a value too large to tell from infinity."""
        return self.options.interpolates

    def averages_over_data(self, terms: Iterable[int]) -> bool:
        """Whether the smooth margins of these terms all have their side conditions over the data."""
        specs = (spec for term in terms for spec in self.design.formula.terms[term].margins)
        return self.options.average == "data" and not any("domain" in spec.options for spec in specs)

    @property
    def could_be_clustered(self) -> bool:
        """Whether clusters= is not given, and the other options would allow it."""
        return not (self.options.clusters or self.options.covariance or self.imposed.statements)

    @property
    def is_sampled(self) -> bool:
        """Whether `rows` are only a sample of those fitted."""
        return self.rows is not None and len(self.rows) != self.n

    @property
    def has_data(self) -> bool:
        """Whether another pass over all the rows is possible."""
        return self.observed.source is not None or (self.rows is not None and not self.is_sampled)

    @property
    def is_unwhitened(self) -> bool:
        """Whether `problem` reduces the rows under the user's weights alone."""
        return self.options.is_plain and not self.design.eliminated

    @cached_property
    def at_data(self) -> Problem:
        """The rows reduced under the user's weights alone, for sums over the data."""
        if self.is_unwhitened or self.observed.reduced is not None:
            return self.observed.reduced or self.problem
        rows = self.training_rows("sums over the data")
        rows = rows.take(spread(len(rows), _SUMMED_ROWS))
        rows = replace(rows, response=np.outer(rows.y, np.eye(1, self.design.predictors)))
        factors = np.full(len(rows), self.observed.weight / rows.total_weight)
        columns, given = (
            PointValues(self.design, self.basis),
            (rows, Expansion.of_responses(rows).times(factors)),
        )
        gram, root = partial(columns.gram, *given), partial(columns.triangle, *given)
        by_qr = not columns.shares_work(rows)
        return gram_or_qr(gram, root, columns.null_size, columns.ranks, self.problem.n, by_qr)[0]

    @property
    def deviance(self) -> float:
        """For Gaussian errors, the whitened residual sum of squares."""
        return max(self.posterior.rss + self.deviances.excess, 0.0)

    @property
    def dispersion(self) -> float:
        """The likelihood's own parameter for the variance, or else σ²."""
        if (typical := self.typical_spread) is not None:
            return typical ** (1 + self.likelihood.spread_is_sigma)
        found = self.likelihood.dispersion(self.sigma)
        return self.sigma**2 if found is None else found.value

    @property
    def typical_spread(self) -> float | None:
        """The geometric mean over the rows of σ, or of the dispersion, if that has a predictor of its own."""
        if not self.likelihood.has_mean or "spread" not in (parts := list(self.design.formula.parts)):
            return None
        own = self.design.positions(self.basis.ranks)[part := parts.index("spread")]
        return float(np.exp(self.at_data.means_in(part)[own] @ self.posterior.coefficients[own]))

    @property
    def typical_sigma(self) -> float:
        """σ as users see it. Where a predictor sets it, the engine's own is 1."""
        return (self.likelihood.spread_is_sigma and self.typical_spread) or self.likelihood.sigma(self.sigma)

    @property
    def restricted_deviance(self) -> float:
        """Minus twice the log marginal (REML) likelihood, up to what fits with the same y and T share."""
        solution, problem, known = self.posterior.sums, self.problem, self.likelihood.scale
        misfit = solution.penalised_rss + self.deviances.excess
        if known is None:
            value = (self.n - problem.null_size) * np.log(misfit)
        else:
            value = misfit / known - 2 * self.deviances.saturated
        return float(value + solution.log_det + self.posterior.null_log_det + self.errors.log_det)

    def comparable_gcv(self, alpha: float = 1.0) -> float:
        """GCV of the deviance, on a scale that fits with other weights or correlations share."""
        spare = max(1 - alpha * self.edf / self.n, 1e-12)
        return float(self.deviance / self.n / spare**2 * np.exp(self.errors.log_det / self.n))

    @property
    def scoring(self) -> Options:
        """The options whose method gives `score` and `sigma`."""
        return self.options.under_constraints if self.is_constrained else self.options

    @property
    def criterion(self) -> Criterion:
        # Unlike fixed weights, working ones make log det T′WT part of the likelihood.
        varies = self.scoring.method == "gml" and not self.likelihood.is_least_squares
        return self.scoring.criterion(
            self.deviances.excess + (self.posterior.null_log_det if varies else 0.0)
        )

    @property
    def tuning(self) -> Tuning:
        """The rule that chose θ, for refitting simulated data on the reduced problem."""
        return Tuning(self.criterion, self.search.fixed, self.options.df)

    @cached_property
    def gml_solution(self) -> Solution:
        """The fit by GML, on which tests and diagnostics rest whatever smoothed the model."""
        if self.scoring.method == "gml" and self.options.df is None and np.isnan(self.search.fixed).all():
            return self.posterior.solution
        return Tuning.by_gml(self.problem, self.likelihood.known_sigma).choose(self.problem).solution

    @cached_property
    def guarded_sigma(self) -> float:
        """A second σ̂ for limits when the fit's own may be too small, or else 0."""
        if self.interpolates or self.posterior.outruns_basis:
            return 0.0
        return guarded_sigma(self.posterior.solution, self.criterion)

    def least_variance(self, matrix: np.ndarray) -> np.ndarray:
        """The variance that limits for matrix·(d, b) must allow for, as under `guarded_sigma`, (k,)."""
        guarded = least_variance(self.posterior.solution, matrix, self.guarded_sigma)
        least = np.maximum(guarded, self.sigma**2 * self.posterior.least_variance(matrix))
        if not isinstance(self.likelihood, Joint):
            return least
        last = list(self.design.terms_of(self.design.predictors - 1))
        widening = self.likelihood.widening(1 + np.array(self.posterior.term_edf)[last].sum(), self.n)
        return widening * np.maximum(least, self.posterior.variance(matrix))

    @property
    def error_df(self) -> float:
        """The degrees of freedom of σ̂, for Student's t; infinite when σ was given."""
        if self.interpolates:
            return self.n - self.problem.null_size
        return np.inf if self.options.known_sigma is not None else max(self.posterior.residual_df, 1.0)

    @property
    def limit_df(self) -> float:
        """As `error_df`, for limits, which may rest on `guarded_sigma`."""
        return min(max(self.error_df, least_df(self.n, self.guarded_sigma)), self.posterior.variance_df)

    @cached_property
    def variances(self) -> Variances:
        return Variances(self.posterior, self.search.fixed, self.options.known_sigma)

    def degrees(
        self, matrix: np.ndarray, variance: np.ndarray, slopes: np.ndarray | float = 0.0
    ) -> np.ndarray:
        """`limit_df` for each row of the matrix, (k,). Random effects lower it: see `Variances.degrees`."""
        if not self.design.random or self.interpolates or self.options.vcov == "robust":
            return np.full(len(matrix), self.limit_df)
        return np.minimum(self.variances.degrees(matrix, variance, slopes), self.limit_df)

    @property
    def rounding(self) -> float:
        """The length below which residuals are only the rounding of the response."""
        return PointValues(self.design, self.basis).rounding_of(self.problem, self.search.weight)

    @property
    def solver(self) -> str:
        return "exact" if self.posterior.is_exact else "lowrank"

    def scored(self) -> "Model":
        """With the σ̂ and the score that its criterion gives its posterior."""
        criterion, solution = self.criterion, self.posterior.sums
        return replace(self, sigma=criterion.sigma(solution), score=criterion.score(solution))

    def with_notes(self, notes: Iterable[Note]) -> "Model":
        return replace(self, notes=(*self.notes, *notes))

    def observing(self, **changes: Any) -> "Model":
        """With other fields of `Observed`."""
        return replace(self, observed=replace(self.observed, **changes))

    def without_rows(self) -> "Model":
        """With nothing that is as long as the data, or that only a refit would need."""
        bare = self.observing(rows=None, source=None, reduced=None if self.is_unwhitened else self.at_data)
        bare = replace(bare, posterior=replace(self.posterior, basis=self.basis.trimmed()))
        return replace(bare, likelihood=replace(self.likelihood, errors=replace(self.errors, root=None)))

    def training_rows(self, purpose: str) -> Rows:
        if self.rows is None:
            raise FitError(
                f"This model was saved without its rows, which are needed for {purpose}. "
                "Pass data where that is possible, or save the model with its rows."
            )
        return self.rows

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: value for name, value in vars(self).items() if name not in ("gml_solution", "variances")
        }
