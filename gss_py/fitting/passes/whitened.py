"""The pass for correlated errors and several variances, which REML estimates together with θ.

No value of ρ or of the variances needs another pass: see `Lagged`. Under a family the correlation is that of
the Pearson residuals, so PIRLS solves the estimating equations of Liang and Zeger, with a penalty.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, cached_property

import numpy as np
from scipy.optimize import minimize_scalar

from gss_py.budget import Budget
from gss_py.columns.base import Columns
from gss_py.data import Rows, Schema
from gss_py.data.structure import SOURCE
from gss_py.engine.criteria import Gml
from gss_py.engine.problem import condense
from gss_py.engine.search import Tuning
from gss_py.engine.solution import Solution, solve
from gss_py.errors import DataError, FitError, listing, option
from gss_py.fitting.deviances import at_point
from gss_py.fitting.passes.base import RowPass, Trial
from gss_py.fitting.passes.lagged import Lagged
from gss_py.fitting.working import FINAL, ROUGH, Point, Start, WorkingProblem
from gss_py.likelihoods import Likelihood
from gss_py.likelihoods.covariance import Errors, predecessors, time_step
from gss_py.options import Options
from gss_py.posterior.model import Deviances

LARGEST_AR1 = 0.9999
_FIRST_GUESSES = -0.8, -0.4, 0.0, 0.3, 0.6, 0.8, 0.92, 0.98
# At irregular times even these tie the closest rows together: (10⁻³⁰)^0.01 is ½.
_SHORT_MEMORIES = 1e-300, 1e-100, 1e-30, 1e-8, 1e-2
_NO_BETTER = 1e-9
_MOST_ROUNDS = 200
_WIDEST_RATIO = 1e12
_FEWEST_IN_SOURCE = 3
_RUNAWAY = 3.0
# Every guess at ρ is tried again on a new basis if the effort allows this many Newton steps.
_SCAN_STEPS = 100


def first_errors(options: Options, rows: Rows, schema: Schema, root: np.ndarray | None) -> Errors:
    """What is known of the covariance before fitting, once it is clear that the rows can support it."""
    errors = Errors()
    if root is not None:
        log_det, mean = 2 * float(np.log(root.diagonal()).sum()), float(np.vdot(root, root)) / len(root)
        errors = Errors(root=root, log_det=log_det, new_variance=mean, is_given=True)
    if options.variance_by is not None:
        counts, levels = np.bincount(rows.structure[SOURCE].astype(np.intp)), schema.structure[SOURCE].levels
        if (rare := np.flatnonzero(counts < _FEWEST_IN_SOURCE)).size:
            raise DataError(
                f"{option('variance_by', options.variance_by)} needs {_FEWEST_IN_SOURCE} rows at each "
                f"level, and there are fewer at {listing(repr(levels[level]) for level in rare)}. Merge "
                "rare levels."
            )
        errors = replace(errors, variances=np.ones(len(counts)))
    if options.ar1 is None:
        return errors
    earlier, gaps = predecessors(rows)
    if np.isinf(gaps).all():
        raise DataError(
            f"Each level of {option('groups', options.groups)} has one row, so {option('ar1')} has nothing "
            "to act on."
        )
    if errors.variances is not None and (rows.structure[SOURCE] != rows.structure[SOURCE][earlier]).any():
        raise DataError(
            f"{option('variance_by', options.variance_by)} changes within a series of correlated errors. "
            f"Keep each series within one level, as with {option('groups', options.variance_by)}."
        )
    step, regular = (1.0, True) if options.order is None else time_step(gaps[np.isfinite(gaps)])
    ar1 = 0.0 if isinstance(options.ar1, str) else options.ar1
    if ar1 < 0 and not regular:
        raise FitError(
            f"{option('ar1', ar1, 'g')} is negative, which has no meaning at the irregular times in "
            f"{options.order!r}. Give a positive correlation, or number the rows and order by that."
        )
    return replace(errors, ar1=ar1, step=step, regular=regular)


class Whitened(RowPass):
    """`fixed` is θ where the user holds it. The covariance is REML's at whatever θ the criterion gives."""

    def __init__(
        self, rows: Rows, likelihood: Likelihood, budget: Budget, fixed: np.ndarray, estimates_ar1: bool
    ) -> None:
        super().__init__(rows, likelihood, budget)
        self.fixed, self.estimates_ar1 = fixed, estimates_ar1
        # The last pass, with the point that it was about and the deviance there.
        self._last: tuple[Lagged, Point | None, float] | None = None
        self._scanned: Columns | None = None

    def begin(self, columns: Columns, start: Start, precision: float) -> WorkingProblem:
        """A search starts where REML is best in θ and the covariance together."""
        working = super().begin(columns, start, precision)
        if precision == FINAL or not self._moves(working) or not np.isnan(self.fixed).any():
            return working
        tuning, rough, theta = Tuning(Gml(), self.fixed), precision >= ROUGH, start.theta
        about, errors = Start(working.likelihood, working.point), start.likelihood.errors
        for _ in range(5 if rough else _MOST_ROUNDS):
            before = errors
            if self.estimates_ar1:
                errors, theta = self._best_ar1(columns, about, errors, theta, tuning, 0.03 if rough else 1e-4)
            solution = tuning.local(self._under(columns, about, errors).problem, theta).solution
            theta, errors = solution.theta, self._balanced(columns, about, errors, solution)
            if errors.variances is None or self._change(before, errors) < 1e-3:
                break
        return replace(self._under(columns, about, errors), theta=theta)

    def visit(self, columns: Columns, start: Start, trial: Trial | None = None) -> WorkingProblem | None:
        errors = before = start.likelihood.errors
        if not self.is_quadratic and start.point is not None:
            eta = self.predictors(start.point, slice(None))
            # The equations are the derivative of no deviance, which can only tell a step that runs away.
            limit = _RUNAWAY * trial.last.deviance if trial and trial.last.point else np.inf
            if not start.likelihood.expand(self.rows, eta).deviance < limit:
                return None
            if trial is not None:
                start = replace(start, likelihood=start.likelihood.updated(self.rows, eta, trial.leverage))
        if trial is not None:
            fit = trial.solution
            if self.estimates_ar1:
                errors = self._best_ar1(columns, start, errors, trial.theta, None, 1e-7)[0]
            if self.estimates_ar1 and errors.variances is not None:
                fit = solve(self._under(columns, start, errors).problem, trial.theta)
            errors = self._balanced(columns, start, errors, fit)
        drift = self._change(before, errors) * self.n**0.5
        return replace(self._under(columns, start, errors), theta=start.theta, drift=drift)

    def tolerance(self, working: WorkingProblem, precision: float) -> float:
        """Another value of the covariance costs no pass, so precision is cheap."""
        if not self.is_quadratic:
            return max(super().tolerance(working, precision), 1e-10 * self.n)
        return max(1e-4 * precision, 1e-12) * self.n if self._moves(working) else np.inf

    def laplace_correction(self, working: WorkingProblem, fit: Callable[[], Solution]) -> None:
        """There is no likelihood to integrate, so θ is GML's on the working problem."""

    def deviances(self, working: WorkingProblem, fit: Solution) -> Deviances:
        found = super().deviances(working, fit)
        if self.is_quadratic:
            return found
        deviance = at_point(working.likelihood, Point(working.columns, fit.coefficients), self.rows)
        return replace(found, excess=deviance - fit.rss, saturated=np.nan)

    def weight(self, likelihood: Likelihood) -> float:
        """The precision matrix's trace. Detail from one row to the next is seen at least that sharply."""
        errors = likelihood.errors
        if errors.root is not None:
            return float(np.sum(1 / errors.root.diagonal() ** 2) * self.rows.total_weight / self.n)
        squares = errors.carried(self._links[1]) ** 2
        return float(np.sum((1 + squares) / (1 - squares) / errors.variance(self.planning_rows)))

    def pilot(self, chosen: np.ndarray) -> RowPass | None:
        if self.likelihood.errors.is_given or self.likelihood.errors.variances is not None:
            return None
        return Whitened(self.rows.take(chosen), self.likelihood, self.budget, self.fixed, self.estimates_ar1)

    def residuals(
        self, working: WorkingProblem, fit: Solution, chosen: np.ndarray
    ) -> tuple[Rows, np.ndarray]:
        eta = self.predictors(Point(working.columns, fit.coefficients), slice(None))
        expansion = working.likelihood.expand(self.rows, eta)
        rows = replace(self.rows, weights=expansion.sizes)
        whiten = working.likelihood.errors.whitening(rows)
        return rows.take(chosen), whiten(expansion.residuals.__getitem__, chosen)[:, 0]

    def _moves(self, working: WorkingProblem) -> bool:
        estimates = self.estimates_ar1 or working.likelihood.errors.variances is not None
        return estimates and not working.exact_response and (self.is_quadratic or working.point is not None)

    @cached_property
    def _first_weight(self) -> float:
        return self.weight(self.likelihood)

    @cached_property
    def _links(self) -> tuple[np.ndarray, np.ndarray]:
        errors = self.likelihood.errors
        if errors.ar1 is None:
            return np.arange(self.n), np.full(self.n, np.inf)
        earlier, lags = errors.links(self.rows)
        if self.n > self.budget.exact_lag_rows and not errors.regular:
            lags = np.exp(np.round(100 * np.log(lags)) / 100)
        return earlier, lags

    @cached_property
    def _lag_counts(self) -> tuple[np.ndarray, np.ndarray]:
        return np.unique(self._links[1], return_counts=True)

    def _under(self, columns: Columns, about: Start, errors: Errors) -> WorkingProblem:
        """The whitened problem. The variances add nothing to log det, since their geometric mean is 1."""
        if not errors.is_given:
            lags, counts = self._lag_counts
            errors = replace(errors, log_det=float(counts @ np.log1p(-(errors.carried(lags) ** 2))))
        lagged, deviance = self._lagged(columns, about)
        # A family starts from weights that follow each response, whose residuals have no correlation to use.
        rows = lagged.whitened(errors if self.is_quadratic or about.point else Errors())
        problem, by_qr = condense(
            rows.__getitem__, [slice(None)], columns.null_size, columns.ranks, len(rows), self.by_qr
        )
        if by_qr and not lagged.by_qr:
            self.use_qr()
            return self._under(columns, about, errors)
        start = Start(replace(about.likelihood, errors=errors), about.point)
        return self._working(columns, start, (replace(problem, n=self.n), by_qr), deviance)

    def _lagged(self, columns: Columns, about: Start) -> tuple[Lagged, float]:
        """With the deviance."""
        point, likelihood = None if self.is_quadratic else about.point, about.likelihood
        if self._last is not None:
            lagged, at, deviance = self._last
            if lagged.columns is columns and at is point and lagged.by_qr >= self.by_qr:
                return lagged, deviance
        eta = likelihood.start(self.rows) if point is None else self.predictors(point, slice(None))
        expansion = likelihood.expand(self.rows, eta)
        lagged = Lagged.of(columns, self.rows, expansion, self.likelihood.errors, self._links, self.by_qr)
        self._last = lagged, point, expansion.deviance
        return lagged, expansion.deviance

    def _best_ar1(
        self,
        columns: Columns,
        about: Start,
        errors: Errors,
        theta: np.ndarray | None,
        tuning: Tuning | None,
        tolerance: float,
    ) -> tuple[Errors, np.ndarray]:
        """Minimise −2 log restricted likelihood over ρ: at this θ, or with θ chosen afresh by `tuning`."""
        found: dict[float, tuple[float, np.ndarray]] = {}
        regular, present = errors.regular, errors.ar1 or 0.0

        def deviance(ar1: float, afresh: bool = False) -> float:
            working = self._under(columns, about, replace(errors, ar1=ar1))
            start = min(found.values(), key=lambda item: item[0])[1] if found else theta
            if tuning is None:
                assert start is not None
                solution = solve(working.problem, start)
            else:
                solution = tuning.local(working.problem, None if afresh else start, rough=afresh).solution
            # Unlike GML at one covariance, this counts T′T and the covariance.
            value = Gml().value(solution) + working.problem.null_log_det + working.likelihood.errors.log_det
            found[ar1] = value, solution.theta
            return value

        centre, reach = position_of(present, regular), 0.02 if tuning is None else 0.15
        is_cheap = _SCAN_STEPS * columns.width**3 < self.budget.basis_operations
        is_new = tuning is not None and self._scanned is not columns
        if (self._scanned is None and (is_new or self.is_quadratic)) or (is_new and is_cheap):
            # A trend and a high correlation explain the same thing, and each has its own valley.
            guesses = _FIRST_GUESSES if regular else (*_SHORT_MEMORIES, *(r for r in _FIRST_GUESSES if r > 0))
            best = min(guesses, key=lambda guess: deviance(guess, afresh=True))
            centre, reach, self._scanned = position_of(best, regular), 0.35, columns
        ends = position_of(-LARGEST_AR1, regular), position_of(LARGEST_AR1, regular)
        centre = _minimum(
            lambda position: deviance(ar1_at(position, regular)), centre, reach, ends, tolerance
        )
        best = ar1_at(centre, regular)
        # Independence is then no limit of the search, and the likelihood can be level on the way there.
        for rival in () if regular else dict.fromkeys([present, 0.0]):
            if deviance(rival) < found[best][0] + _NO_BETTER:
                best = rival
        return replace(errors, ar1=best), found[best][1]

    def _change(self, before: Errors, now: Errors) -> float:
        """The largest change in a log variance, or in artanh of the correlation of close or typical rows."""
        lags = np.array([min(self._lag_counts[0][0], 1.0), 1.0])
        changes = np.arctanh(now.carried(lags)) - np.arctanh(before.carried(lags))
        if now.variances is not None and before.variances is not None:
            changes = np.append(changes, np.log(now.variances / before.variances))
        return float(np.abs(changes).max())

    def _balanced(self, columns: Columns, about: Start, errors: Errors, solution: Solution) -> Errors:
        """REML's fixed point: each source's variance is its residual sum of squares over its spare rows."""
        if errors.variances is None:
            return errors
        lagged, counts = (
            self._lagged(columns, about)[0],
            np.bincount(self.rows.structure[SOURCE].astype(np.intp)),
        )
        rows = lagged.whitened(errors)
        squares = np.bincount(lagged.sources, (rows @ np.append(-solution.coefficients, 1.0)) ** 2)
        spare = counts - np.bincount(lagged.sources, solution.leverage(rows[:, :-1]))
        ratios = np.where(spare > 1e-6, squares / spare.clip(1e-6) / Gml().sigma(solution) ** 2, 1.0)
        variances = errors.variances * ratios
        logs = np.log(np.maximum(variances, variances.max() / _WIDEST_RATIO))
        return replace(errors, variances=np.exp(logs - np.average(logs, weights=counts)))


def _minimum(
    function: Callable[[float], float],
    centre: float,
    reach: float,
    ends: tuple[float, float],
    tolerance: float,
) -> float:
    """The nearest local minimum between the `ends`: downhill in ever longer steps, and then by Brent."""
    value = cache(function)
    centre = float(np.clip(centre, *ends))
    for _ in range(30):
        low, high = max(centre - reach, ends[0]), min(centre + reach, ends[1])
        lowest = min(centre, low, high, key=value)
        if lowest != centre:
            centre, reach = lowest, 2 * reach
        elif value(centre) < min(value(low), value(high)):
            # Brent's tolerance is relative, so the points are moved to where it is all but absolute.
            points = {x - centre + 10: x for x in (low, centre, high)}
            found = minimize_scalar(
                lambda x, p=points, c=centre: value(p.get(x, x + c - 10)), tuple(points), tol=tolerance / 10
            )
            return points.get(found.x, found.x + centre - 10)
        elif reach > 0.05:
            # At an end, or on a level: a minimum may yet lie just beside it.
            reach /= 4
        else:
            break
    return centre


def position_of(ar1: float, regular: bool) -> float:
    """The scale of the search: artanh ρ, or at irregular times half the log of the time that errors last."""
    return float(np.arctanh(ar1) if regular else -np.log(-np.log(max(ar1, _SHORT_MEMORIES[0]))) / 2)


def ar1_at(position: float, regular: bool) -> float:
    return float(np.tanh(position) if regular else np.exp(-np.exp(-2 * position)))
