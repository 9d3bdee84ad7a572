"""What PIRLS asks of the rows. A pass alone knows how they are kept and reduced."""

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from gss_py.budget import Budget
from gss_py.columns.base import Columns
from gss_py.columns.sampling import spread
from gss_py.data import Rows
from gss_py.data.source import Resident, Source
from gss_py.engine.problem import Problem
from gss_py.engine.solution import GRAM_LIMIT, Solution
from gss_py.fitting import deviances
from gss_py.fitting.laplace import laplace_correction
from gss_py.fitting.working import Point, Start, WorkingProblem
from gss_py.likelihoods import Likelihood
from gss_py.posterior.model import Deviances

# A step of this many squared standard errors leaves an error of the order of its square.
SMALL_STEP = 1e-2


@dataclass(frozen=True, eq=False)
class Trial:
    """A step from the `last` problem, where `solution` was found at `theta`.

    `accepts` judges the deviance at the step's end, under the last problem's likelihood.
    """

    last: WorkingProblem
    solution: Solution
    theta: np.ndarray
    accepts: Callable[[float], bool]

    @property
    def leverage(self) -> float:
        """The average over the rows."""
        return 1 - self.solution.residual_df / self.last.problem.n


class RowPass(ABC):
    """With a `source`, `rows` are only a sample of it. `likelihood` is as it stands before any fit.

    `by_qr` is set for good once cross-products have proved too coarse.
    """

    # A step below this many squared standard errors may be hidden by noise in the deviance itself.
    stall = 0.0
    # Whether a free fit may fail to converge for want of constraints, as at the edge of a model's domain.
    needs_constraints = False

    def __init__(
        self, rows: Rows, likelihood: Likelihood, budget: Budget, source: Source | None = None
    ) -> None:
        self.rows, self.likelihood, self.budget = rows, likelihood, budget
        self.source, self.by_qr = source or Resident(rows), False

    @abstractmethod
    def visit(self, columns: Columns, start: Start, trial: Trial | None = None) -> WorkingProblem | None:
        """One pass, about the start's point. None if that is out of range, or if the `trial` refuses it.

        After a trial step, the likelihood's own parameters are estimated afresh.
        """

    @property
    def n(self) -> int:
        """The rows of the least-squares problem: one for each row and linear predictor."""
        return self.source.n * self.likelihood.predictors

    @property
    def is_quadratic(self) -> bool:
        """Whether the deviance is quadratic in the coefficients, so that a step cannot go too far."""
        return self.likelihood.is_least_squares

    # PIRLS.

    def begin(self, columns: Columns, start: Start, precision: float) -> WorkingProblem:
        """The first problem on these columns, with no pass if the last one can serve."""
        last = start.working
        if last is not None and columns is last.columns:
            return replace(last, theta=start.theta)
        if last is not None and columns.is_cut_from(last.widest.columns):
            return replace(last.narrowed(columns), theta=start.theta)
        return self._begin(columns, start)

    def _begin(self, columns: Columns, start: Start) -> WorkingProblem:
        working = self.visit(columns, start) if start.point and not self.is_quadratic else None
        if working is None:
            working = self.visit(columns, replace(start, point=None))
            assert working is not None
            columns.refuse_collinear(working.problem, self._first_weight)
        return working

    def tolerance(self, working: WorkingProblem, precision: float) -> float:
        """The step, in squared standard errors, below which no further pass is needed."""
        if self.is_quadratic:
            return np.inf
        # The step after the last is of the order of its square, and the weights change little with it.
        least = SMALL_STEP if self.n > self.budget.precise_rows else 1e-9
        return max(precision, float(np.clip(1e-12 * self.n**2, least, 1.0)))

    def noise(self, working: WorkingProblem, solution: Solution) -> float:
        """σ for judging steps. It is kept above what the rounding of the fit would make of them."""
        rounding = working.columns.rounding_of(working.problem, self._first_weight)
        floor = rounding * (1e3 if self.is_quadratic else 3e6)
        return working.likelihood.known_sigma or float(
            np.hypot((solution.penalised_rss / self.n) ** 0.5, floor)
        )

    @property
    def deviance_rounding(self) -> float:
        return 1e-13 * self._first_weight

    def aim(self, working: WorkingProblem, coefficients: np.ndarray) -> Point:
        """The point to which a full step to these coefficients leads."""
        return Point(working.columns, coefficients)

    def restart(self, working: WorkingProblem, coefficients: np.ndarray, theta: np.ndarray) -> Start:
        """At a fit that meets the constraints."""
        return Start(working.likelihood, Point(working.columns, coefficients), theta)

    def refuge(self, working: WorkingProblem) -> tuple[Point, float]:
        """A fit to fall back on that is in range, given an intercept, and its deviance: a constant."""
        columns, likelihood = working.columns, working.likelihood
        coefficients, level = np.zeros(columns.width), 0.0
        if columns.has_intercept:
            level = deviances.best_constant(likelihood, self.sample)
            coefficients[0] = level - columns.origin
        sums = self.source.total(partial(deviances.at_constant, likelihood, level), operator.add)
        return Point(columns, coefficients), float(sums[0])

    def retry(self, working: WorkingProblem, theta: np.ndarray) -> WorkingProblem | None:
        """A better problem about the same point, when no step from this one was downhill."""
        return None

    # The search for θ.

    def is_approximate(self, columns: Columns) -> bool:
        """Whether a problem on these needs more passes for its own sake."""
        return False

    def far_off(self, working: WorkingProblem, theta: np.ndarray) -> Solution | None:
        """The fit at θ, if it is so far from the point that another pass should come before a search."""
        return None

    def trusted(self, working: WorkingProblem, wanted: np.ndarray, last: np.ndarray | None) -> np.ndarray:
        """θ on its way from the `last` to what is wanted, as far as this working problem can be trusted."""
        return wanted

    def laplace_correction(self, working: WorkingProblem, fit: Callable[[], Solution]) -> np.ndarray | None:
        """See `laplace_correction`. It has no noise from y, so a spread of rows is enough."""
        point, likelihood = working.here, working.likelihood
        # Where the likelihood is flat on one side, Laplace's formula is no better for it.
        if point is None or self.is_quadratic or likelihood.floor:
            return None
        chosen = spread(len(self.rows), self.budget.laplace_rows)
        rows, block = self._spread(point.columns, chosen)
        eta = (block @ point.coefficients).reshape(-1, len(rows)).T + point.columns.known(rows)
        correction = laplace_correction(likelihood, rows, eta, block, fit)
        return None if correction is None else correction * (self.source.n / len(rows))

    def switch_to_qr(self, working: WorkingProblem, theta: np.ndarray, fit: Solution | None = None) -> bool:
        """Whether the last pass must be repeated by QR, because θ would magnify its rounding.

        In a free `fit`, a feature with the signal-to-noise ratio s does so only by s(1 − edf).
        """
        problem = working.problem
        if working.by_qr or not (theta * problem.raw_traces > GRAM_LIMIT).any():
            return False
        ratios = theta[problem.owner] * problem.squares[problem.null_size :]
        if fit is not None and ratios @ np.abs(1 - np.concatenate(fit.feature_edf())) < GRAM_LIMIT / 100:
            return False
        self.use_qr()
        return True

    def use_qr(self) -> None:
        self.by_qr = True

    def use_for_tests(self) -> None:  # noqa: B027
        """From now on the working problems serve score tests, for which other weights may be better."""

    # The choice of basis.

    @cached_property
    def planning_rows(self) -> Rows:
        """The rows, weighted by how much each tells of the function. They depend on the data alone."""
        return working_rows(self.likelihood, self.rows)

    def weight(self, likelihood: Likelihood) -> float:
        """The sum of those weights over all the rows, by which θ becomes a signal-to-noise ratio.

        A likelihood's own parameter, once estimated, may show the rows to tell more than it seemed.
        """
        if not likelihood.estimated:
            return self._first_weight
        sample, eta = self.sample, likelihood.start(self.sample)
        first, later = (own.information(sample, eta).sum() for own in (self.likelihood, likelihood))
        return self._first_weight * max(later / first, 1.0)

    def weights(self, likelihood: Likelihood) -> np.ndarray | float:
        """The same for each subspace, (q,), where they belong to several predictors."""
        return self.weight(likelihood)

    def pilot(self, chosen: np.ndarray) -> "RowPass | None":
        """The same on some of the rows, if a fit to those would be a useful start."""
        return None

    def residuals(
        self, working: WorkingProblem, fit: Solution, chosen: np.ndarray
    ) -> tuple[Rows, np.ndarray]:
        """The `chosen` rows with their working weights at the fit, and their whitened residuals, (k,)."""
        rows = self.rows.take(chosen)
        expansion = working.likelihood.expand(
            rows, self.predictors(Point(working.columns, fit.coefficients), chosen)
        )
        return replace(rows, weights=expansion.sizes), expansion.whitened(expansion.residuals)[:, 0]

    # The end.

    def deviances(self, working: WorkingProblem, fit: Solution) -> Deviances:
        """The last step is never visited, so its deviance comes from the expansion. This takes a pass."""
        likelihood = working.likelihood
        if likelihood.is_least_squares:
            return Deviances()
        excess, real = working.excess, replace(likelihood, floor=0.0)
        if likelihood.floor:
            deviance_of = partial(deviances.at_point, real, Point(working.columns, fit.coefficients))
            excess = self.source.total(deviance_of, operator.add) - fit.rss
        return Deviances(excess, *deviances.benchmarks(real, fit.rss + excess, self.source, self.sample))

    # For subclasses.

    @cached_property
    def sample(self) -> Rows:
        return self.rows.take(spread(len(self.rows), self.budget.shape_rows))

    def predictors(self, point: Point, chosen: slice | np.ndarray) -> np.ndarray:
        """η at some of the `rows`, (k, K)."""
        if isinstance(chosen, slice) or point.columns.shares_work(self.rows):
            return point.columns.times(point.coefficients, self.rows)[chosen]
        return point.columns.times(point.coefficients, self.rows.take(chosen))

    def _spread(self, columns: Columns, chosen: np.ndarray) -> tuple[Rows, np.ndarray]:
        """Some rows and their block."""
        rows = self.rows.take(chosen)
        return rows, columns.block(rows)

    @cached_property
    def _first_weight(self) -> float:
        return self.planning_rows.total_weight * self.source.total_weight / self.rows.total_weight

    def _working(
        self, columns: Columns, start: Start, reduced: tuple[Problem, bool], deviance: float
    ) -> WorkingProblem:
        """If T fits y to rounding, only a remainder of that size is left, which no subspace can fit."""
        problem, by_qr = reduced
        rounding = columns.rounding_of(problem, self._first_weight)
        exact = start.likelihood.scale is None and problem.residual_length <= rounding
        return WorkingProblem(
            columns=columns,
            problem=problem.with_remainder(rounding / 16) if exact else problem,
            likelihood=start.likelihood,
            point=start.point,
            theta=start.theta,
            deviance=deviance,
            by_qr=by_qr,
            exact_response=exact,
        )


def working_rows(likelihood: Likelihood, rows: Rows) -> Rows:
    """The rows with the working response and weights of the likelihood's start."""
    if likelihood.is_least_squares:
        return rows
    expansion = likelihood.expand(rows, likelihood.start(rows))
    return replace(rows, response=expansion.response[:, 0], weights=expansion.weights_of(0))
