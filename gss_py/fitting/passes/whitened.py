"""The pass for correlated errors and several variances, which REML estimates together with θ.

Rows that share a source and a lag are whitened alike. So one pass reduces each such group, with every row
beside its predecessor, and no value of ρ or of the variances needs another.
"""

from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
from scipy.optimize import minimize_scalar

from gss_py.budget import Budget
from gss_py.columns.base import Columns
from gss_py.columns.sampling import chunks
from gss_py.data import Rows, Schema
from gss_py.data.structure import SOURCE
from gss_py.engine.criteria import Gml
from gss_py.engine.problem import condense, joined_roots, triangle
from gss_py.engine.search import Tuning
from gss_py.engine.solution import Solution, solve
from gss_py.engine.threads import side_by_side
from gss_py.errors import DataError, FitError, listing, option
from gss_py.fitting.passes.base import RowPass, Trial
from gss_py.fitting.working import FINAL, ROUGH, Point, Start, WorkingProblem
from gss_py.likelihoods import Expansion, Likelihood
from gss_py.likelihoods.covariance import Errors, predecessors, time_step
from gss_py.options import Options

LARGEST_AR1 = 0.9999
_FIRST_GUESSES = -0.8, -0.4, 0.0, 0.3, 0.6, 0.8, 0.92, 0.98
# At irregular times even these tie the closest rows together: (10⁻³⁰)^0.01 is ½.
_SHORT_MEMORIES = 1e-300, 1e-100, 1e-30, 1e-8, 1e-2
_NO_BETTER = 1e-9
_MOST_ROUNDS = 200
_WIDEST_RATIO = 1e12
_FEWEST_IN_SOURCE = 3


@dataclass(frozen=True, eq=False)
class _Lagged:
    """Few rows with the cross-products of each group: `own` and `earlier` are (r, M + p + 1)."""

    columns: Columns
    own: np.ndarray
    earlier: np.ndarray
    lags: np.ndarray
    sources: np.ndarray

    def whitened(self, errors: Errors) -> np.ndarray:
        carried = errors.carried(self.lags)[:, None]
        variances = 1.0 if errors.variances is None else errors.variances[self.sources, None]
        moved = self.own - carried * self.earlier if errors.ar1 else self.own
        return moved / np.sqrt((1 - carried**2) * variances)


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
        self._lagged: _Lagged | None = None
        self._scanned: Columns | None = None

    def begin(self, columns: Columns, start: Start, precision: float) -> WorkingProblem:
        """A search starts where REML is best in θ and the covariance together."""
        working = super().begin(columns, start, precision)
        if precision == FINAL or not self._moves(working) or not np.isnan(self.fixed).any():
            return working
        tuning, rough, theta = Tuning(Gml(), self.fixed), precision >= ROUGH, start.theta
        errors = start.likelihood.errors
        for _ in range(5 if rough else _MOST_ROUNDS):
            before = errors
            if self.estimates_ar1:
                errors, theta = self._best_ar1(columns, errors, theta, tuning, 0.03 if rough else 1e-5)
            solution = tuning.local(self._under(columns, errors).problem, theta).solution
            theta, errors = solution.theta, self._balanced(columns, errors, solution)
            if errors.variances is None or self._change(before, errors) < 1e-3:
                break
        return replace(self._under(columns, errors), theta=theta)

    def visit(self, columns: Columns, start: Start, trial: Trial | None = None) -> WorkingProblem:
        errors = before = start.likelihood.errors
        if trial is not None:
            fit = trial.solution
            if self.estimates_ar1:
                errors = self._best_ar1(columns, errors, trial.theta, None, 1e-7)[0]
                fit = (
                    fit
                    if errors.variances is None
                    else solve(self._under(columns, errors).problem, trial.theta)
                )
            errors = self._balanced(columns, errors, fit)
        drift = self._change(before, errors) * self.n**0.5
        return replace(self._under(columns, errors), point=start.point, theta=start.theta, drift=drift)

    def tolerance(self, working: WorkingProblem, precision: float) -> float:
        """Another value of the covariance costs no pass, so precision is cheap."""
        return max(1e-4 * precision, 1e-12) * self.n if self._moves(working) else np.inf

    def weight(self, likelihood: Likelihood) -> float:
        """The precision matrix's trace. Detail from one row to the next is seen at least that sharply."""
        errors = likelihood.errors
        if errors.root is not None:
            return float(np.sum(1 / errors.root.diagonal() ** 2) * self.rows.total_weight / self.n)
        squares = errors.carried(self._links[1]) ** 2
        return float(np.sum((1 + squares) / (1 - squares) / errors.variance(self.rows)))

    def pilot(self, chosen: np.ndarray) -> RowPass | None:
        if self.likelihood.errors.is_given or self.likelihood.errors.variances is not None:
            return None
        return Whitened(self.rows.take(chosen), self.likelihood, self.budget, self.fixed, self.estimates_ar1)

    def residuals(
        self, working: WorkingProblem, fit: Solution, chosen: np.ndarray
    ) -> tuple[Rows, np.ndarray]:
        rows = self.rows
        residuals = rows.y[:, None] - self.predictors(Point(working.columns, fit.coefficients), slice(None))
        return rows.take(chosen), working.likelihood.errors.whitening(rows)(residuals.__getitem__, chosen)[
            :, 0
        ]

    def _moves(self, working: WorkingProblem) -> bool:
        estimates = self.estimates_ar1 or working.likelihood.errors.variances is not None
        return estimates and not working.exact_response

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

    def _under(self, columns: Columns, errors: Errors) -> WorkingProblem:
        """The whitened problem. The variances add nothing to log det, since their geometric mean is 1."""
        if not errors.is_given:
            lags, counts = self._lag_counts
            errors = replace(errors, log_det=float(counts @ np.log1p(-(errors.carried(lags) ** 2))))
        rows = self._lagged_on(columns).whitened(errors)
        problem, by_qr = condense(
            rows.__getitem__, [slice(None)], columns.null_size, columns.ranks, len(rows), self.by_qr
        )
        start = Start(replace(self.likelihood, errors=errors))
        return self._working(columns, start, (replace(problem, n=self.n), by_qr), 0.0)

    def _lagged_on(self, columns: Columns) -> _Lagged:
        if self._lagged is not None and self._lagged.columns is columns:
            return self._lagged
        rows, errors, (earlier, lags) = self.rows, self.likelihood.errors, self._links
        sources = rows.structure.get(SOURCE, np.zeros(self.n)).astype(np.intp)
        width = columns.width + 1

        def weighted(some: Rows) -> np.ndarray:
            return columns.whitened(some, Expansion.of_responses(some))

        if errors.is_given:
            whole = weighted(replace(rows, weights=None))
            own = triangle(errors.whitening(rows)(whole.__getitem__, np.arange(self.n)))
            self._lagged = _Lagged(columns, own, own, lags[: len(own)], sources[: len(own)])
            return self._lagged
        kept = weighted(rows) if len(columns.chunks(rows)) == 1 else None

        def paired(chosen: np.ndarray) -> np.ndarray:
            both = [chosen] if errors.ar1 is None else [chosen, earlier[chosen]]
            return np.hstack([weighted(rows.take(p)) if kept is None else kept[p] for p in both])

        group = np.unique(lags, return_inverse=True)[1] * (sources.max() + 1) + sources
        crowded = np.flatnonzero(np.bincount(group) > 3 * width)
        loose = np.flatnonzero(~np.isin(group, crowded))
        parts, owners = [paired(loose)] if len(loose) else [], [loose]
        for members in (np.flatnonzero(group == which) for which in crowded):
            pieces = [members[part] for part in chunks(len(members), 2 * width)]
            parts.append(reduce(joined_roots, side_by_side(lambda piece: triangle(paired(piece)), pieces)))
            owners.append(members[: len(parts[-1])])
        matrix, owner = np.vstack(parts), np.concatenate(owners)
        self._lagged = _Lagged(columns, matrix[:, :width], matrix[:, -width:], lags[owner], sources[owner])
        return self._lagged

    def _best_ar1(
        self,
        columns: Columns,
        errors: Errors,
        theta: np.ndarray | None,
        tuning: Tuning | None,
        tolerance: float,
    ) -> tuple[Errors, np.ndarray]:
        """Minimise −2 log restricted likelihood over ρ: at this θ, or with θ chosen afresh by `tuning`."""
        found: dict[float, tuple[float, np.ndarray]] = {}
        regular, present = errors.regular, errors.ar1 or 0.0

        def deviance(ar1: float, afresh: bool = False) -> float:
            working = self._under(columns, replace(errors, ar1=ar1))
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

        centre, reach = position_of(present, regular), 0.3
        if self._scanned is None or (tuning is not None and self._scanned is not columns):
            # A trend and a high correlation explain the same thing, and each has its own valley.
            guesses = _FIRST_GUESSES if regular else (*_SHORT_MEMORIES, *(r for r in _FIRST_GUESSES if r > 0))
            best = min(guesses, key=lambda guess: deviance(guess, afresh=True))
            centre, reach, self._scanned = position_of(best, regular), 0.7, columns
        lowest, highest = position_of(-LARGEST_AR1, regular), position_of(LARGEST_AR1, regular)
        for _ in range(20):
            low, high = max(centre - reach, lowest), min(centre + reach, highest)
            centre = minimize_scalar(
                lambda position: deviance(ar1_at(position, regular)),
                bounds=(low, high),
                method="bounded",
                options={"xatol": tolerance},
            ).x
            if not (lowest < low > centre - 0.05 or highest > high < centre + 0.05):
                break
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

    def _balanced(self, columns: Columns, errors: Errors, solution: Solution) -> Errors:
        """REML's fixed point: each source's variance is its residual sum of squares over its spare rows."""
        if errors.variances is None:
            return errors
        lagged, counts = self._lagged_on(columns), np.bincount(self.rows.structure[SOURCE].astype(np.intp))
        rows = lagged.whitened(errors)
        squares = np.bincount(lagged.sources, (rows @ np.append(-solution.coefficients, 1.0)) ** 2)
        spare = counts - np.bincount(lagged.sources, solution.leverage(rows[:, :-1]))
        ratios = np.where(spare > 1e-6, squares / spare.clip(1e-6) / Gml().sigma(solution) ** 2, 1.0)
        variances = errors.variances * ratios
        logs = np.log(np.maximum(variances, variances.max() / _WIDEST_RATIO))
        return replace(errors, variances=np.exp(logs - np.average(logs, weights=counts)))


def position_of(ar1: float, regular: bool) -> float:
    """The scale of the search: artanh ρ, or at irregular times half the log of the time that errors last."""
    return float(np.arctanh(ar1) if regular else -np.log(-np.log(max(ar1, _SHORT_MEMORIES[0]))) / 2)


def ar1_at(position: float, regular: bool) -> float:
    return float(np.tanh(position) if regular else np.exp(-np.exp(-2 * position)))
