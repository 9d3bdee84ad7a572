"""The source of rows for correlated errors and several variances, which GML estimates together with θ.

Rows that share a source and a lag are whitened alike. So one pass reduces each such cell, with every row
beside its predecessor, and no value of ρ or of the variances needs another.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar

from gss_py.columns import passes
from gss_py.columns.sampling import chunks, spread
from gss_py.data import Rows, Schema
from gss_py.data.structure import SOURCE
from gss_py.engine.criteria import Gml
from gss_py.engine.newton import Optimum
from gss_py.engine.problem import Problem, condense, joined_roots, triangle
from gss_py.engine.search import Tuning
from gss_py.engine.solution import Solution, solve
from gss_py.engine.threads import side_by_side
from gss_py.errors import DataError, FitError, listing
from gss_py.fitting.rows.reduction import Fitter, Reducer, Stage
from gss_py.likelihoods.covariance import Errors, predecessors, time_step
from gss_py.options import Options
from gss_py.spaces.basis import Basis

LARGEST_AR1 = 0.9999
_FIRST_GUESSES = -0.8, -0.4, 0.0, 0.3, 0.6, 0.8, 0.92, 0.98
# At irregular times even these tie the closest rows together: (10⁻³⁰)^0.01 is ½.
_SHORT_MEMORIES = 1e-300, 1e-100, 1e-30, 1e-8, 1e-2
_NO_BETTER = 1e-9
_MOST_ROUNDS = 200
_WIDEST_RATIO = 1e12
_FEWEST_IN_SOURCE = 3
# On more rows than this, irregular lags are rounded to 1%, so that they fall into few cells.
_MANY_ROWS = 50_000


@dataclass(frozen=True, eq=False)
class _Cells:
    """Few rows with the cross-products of each cell: `own` and `earlier` are (r, M + p + 1)."""

    basis: Basis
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
    errors = Errors(root=root, new_variance=1.0 if root is None else float(np.vdot(root, root)) / len(root))
    if options.variance_by is not None:
        counts, levels = np.bincount(rows.structure[SOURCE].astype(np.intp)), schema.structure[SOURCE].levels
        if (rare := np.flatnonzero(counts < _FEWEST_IN_SOURCE)).size:
            raise DataError(
                f"variance_by={options.variance_by!r} needs {_FEWEST_IN_SOURCE} rows at each level, and "
                f"there are fewer at {listing(repr(levels[level]) for level in rare)}. Merge rare levels."
            )
        errors = replace(errors, variances=np.ones(len(counts)))
    if options.ar1 is None:
        return errors
    earlier, gaps = predecessors(rows)
    if np.isinf(gaps).all():
        raise DataError(
            f"Each level of groups={options.groups!r} has one row, so ar1= has nothing to act on."
        )
    if errors.variances is not None and (rows.structure[SOURCE] != rows.structure[SOURCE][earlier]).any():
        raise DataError(
            f"variance_by={options.variance_by!r} changes within a series of correlated errors. Keep each "
            f"series within one level, as with groups={options.variance_by!r}."
        )
    step, regular = (1.0, True) if options.order is None else time_step(gaps[np.isfinite(gaps)])
    ar1 = 0.0 if isinstance(options.ar1, str) else options.ar1
    if ar1 < 0 and not regular:
        raise FitError(
            f"ar1={ar1:g} is negative, which has no meaning at the irregular times in {options.order!r}. "
            "Give a positive correlation, or number the rows and order by that."
        )
    return replace(errors, ar1=ar1, step=step, regular=regular)


@dataclass(eq=False)
class Whitener(Reducer):
    errors: Errors = field(kw_only=True)
    _cells: _Cells | None = field(default=None, init=False)
    _scanned: Basis | None = field(default=None, init=False)

    @property
    def total_weight(self) -> float:
        """The precision matrix's trace. Detail from one row to the next is seen at least that sharply."""
        errors = self.errors
        if errors.root is not None:
            return float(np.sum(1 / errors.root.diagonal() ** 2) * self.rows.total_weight / self.n)
        squares = errors.carried(self._links[1]) ** 2
        return float(np.sum((1 + squares) / (1 - squares) / errors.variance(self.rows)))

    def pilot(self, size: int) -> Reducer | None:
        if self.errors.root is not None or self.errors.variances is not None:
            return None
        return replace(self, rows=self.rows.take(spread(self.n, size)))

    def problem(self, basis: Basis) -> Problem:
        problem = self._problem(basis, self.errors)
        self._refuse_collinear(problem)
        return problem

    def settle(self, basis: Basis, fit: Fitter, theta: np.ndarray | None, stage: Stage = "search") -> Optimum:
        """The covariance is GML's at the θ that `fit` gives. The search starts where GML is best in both."""
        problem = self.problem(basis)
        if self.exact_response or not (self._estimates_ar1 or self.errors.variances is not None):
            return fit(problem, theta)
        if stage != "final" and np.isnan(self.fixed).any():
            theta = self._jointly(basis, theta, stage)
            problem = self._problem(basis, self.errors)
        steps = 0
        for _ in range(_MOST_ROUNDS):
            optimum, before = fit(problem, theta), self.errors
            theta, steps = optimum.solution.theta, steps + optimum.steps
            if self._estimates_ar1:
                self._choose_ar1(basis, theta, None, 1e-7)
            self._balance(
                basis,
                optimum.solution
                if self.errors is before
                else solve(self._problem(basis, self.errors), theta),
            )
            self.settled = self._change_from(before) < {"rough": 0.05, "search": 1e-4, "final": 1e-6}[stage]
            if self.settled:
                self.errors = before
                break
            problem = self._problem(basis, self.errors)
        return replace(optimum, steps=steps, converged=optimum.converged and self.settled)

    def residuals(self, basis: Basis, solution: Solution, chosen: np.ndarray) -> tuple[Rows, np.ndarray]:
        rows, design = self.rows, self.design
        fitted = passes.linear_predictor(design, basis, solution.coefficients, rows)
        residuals = (rows.response - fitted)[:, None]
        whitened = self.errors.whitening(rows)(lambda positions: residuals[positions], chosen)
        return rows.take(chosen), whitened[:, 0]

    def findings(self, solution: Solution) -> dict[str, Any]:
        return {"errors": replace(self.errors, log_det=self.log_det(self.errors))}

    def log_det(self, errors: Errors) -> float:
        """Of the covariance. The variances add nothing, since their geometric mean is 1."""
        if errors.root is not None:
            return 2 * float(np.log(errors.root.diagonal()).sum())
        lags, counts = self._lag_counts
        return float(counts @ np.log1p(-(errors.carried(lags) ** 2)))

    @property
    def _estimates_ar1(self) -> bool:
        return self.options.ar1 == "estimate"

    @cached_property
    def _links(self) -> tuple[np.ndarray, np.ndarray]:
        if self.errors.ar1 is None:
            return np.arange(self.n), np.full(self.n, np.inf)
        earlier, lags = self.errors.links(self.rows)
        if self.n > _MANY_ROWS and not self.errors.regular:
            lags = np.exp(np.round(100 * np.log(lags)) / 100)
        return earlier, lags

    @cached_property
    def _lag_counts(self) -> tuple[np.ndarray, np.ndarray]:
        return np.unique(self._links[1], return_counts=True)

    def _problem(self, basis: Basis, errors: Errors) -> Problem:
        rows = self._cells_of(basis).whitened(errors)
        size, ranks = self.design.null_size, basis.ranks
        if len(rows) <= rows.shape[1]:
            problem, self._used_qr = Problem.from_rows(rows, size, ranks, self.n), True
        else:
            problem, self._used_qr = condense(
                rows.__getitem__, [slice(None)], size, ranks, self.n, self.careful
            )
        return self._above_rounding(problem)

    def _cells_of(self, basis: Basis) -> _Cells:
        if self._cells is not None and self._cells.basis is basis:
            return self._cells
        design, rows, (earlier, lags) = self.design, self.rows, self._links
        sources = rows.structure.get(SOURCE, np.zeros(self.n)).astype(np.intp)
        width, serial = design.null_size + sum(basis.ranks) + 1, self.errors.ar1 is not None
        if self.errors.root is not None:
            whole = design.whitened(basis, replace(rows, weights=None))
            own = triangle(self.errors.whitening(rows)(whole.__getitem__, np.arange(self.n)))
            self._cells = _Cells(basis, own, own, lags[: len(own)], sources[: len(own)])
            return self._cells
        kept = design.whitened(basis, rows, self.at) if self.at else None

        def paired(chosen: np.ndarray) -> np.ndarray:
            both = [chosen, earlier[chosen]] if serial else [chosen]
            return np.hstack(
                [design.whitened(basis, rows.take(p)) if kept is None else kept[p] for p in both]
            )

        cell = np.unique(lags, return_inverse=True)[1] * (sources.max() + 1) + sources
        crowded = np.flatnonzero(np.bincount(cell) > 3 * width)
        loose = np.flatnonzero(~np.isin(cell, crowded))
        parts, owners = [paired(loose)] if len(loose) else [], [loose]
        for members in (np.flatnonzero(cell == which) for which in crowded):
            pieces = [members[part] for part in chunks(len(members), 2 * width)]
            parts.append(reduce(joined_roots, side_by_side(lambda piece: triangle(paired(piece)), pieces)))
            owners.append(members[: len(parts[-1])])
        matrix, owner = np.vstack(parts), np.concatenate(owners)
        self._cells = _Cells(basis, matrix[:, :width], matrix[:, -width:], lags[owner], sources[owner])
        return self._cells

    def _deviance(self, solution: Solution, errors: Errors) -> float:
        """−2 log restricted likelihood. Unlike GML at one covariance, it counts T′T and the covariance."""
        return Gml().value(solution) + solution.problem.null_log_det + self.log_det(errors)

    def _jointly(self, basis: Basis, theta: np.ndarray | None, stage: Stage) -> np.ndarray:
        tuning = Tuning(Gml(), self.fixed)
        for _ in range(_MOST_ROUNDS if stage == "search" else 5):
            before = self.errors
            if self._estimates_ar1:
                theta = self._choose_ar1(basis, theta, tuning, 1e-5 if stage == "search" else 0.03)
            solution = tuning.local(self._problem(basis, self.errors), theta).solution
            theta = solution.theta
            self._balance(basis, solution)
            if self.errors.variances is None or self._change_from(before) < 1e-3:
                break
        assert theta is not None
        return theta

    def _choose_ar1(
        self, basis: Basis, theta: np.ndarray | None, tuning: Tuning | None, tolerance: float
    ) -> np.ndarray:
        """Minimise over ρ: at this θ, or with θ chosen afresh by `tuning`. Gives the θ reached."""
        found: dict[float, tuple[float, np.ndarray]] = {}
        regular, present = self.errors.regular, self.errors.ar1 or 0.0

        def deviance(ar1: float, afresh: bool = False) -> float:
            errors = replace(self.errors, ar1=ar1)
            problem = self._problem(basis, errors)
            start = min(found.values(), key=lambda item: item[0])[1] if found else theta
            if tuning is None:
                assert start is not None
                solution = solve(problem, start)
            else:
                solution = tuning.local(problem, None if afresh else start, rough=afresh).solution
            found[ar1] = self._deviance(solution, errors), solution.theta
            return found[ar1][0]

        centre, reach = _position(present, regular), 0.3
        if self._scanned is None or (tuning is not None and self._scanned is not basis):
            # A trend and a high correlation explain the same thing, and each has its own valley.
            guesses = _FIRST_GUESSES if regular else (*_SHORT_MEMORIES, *(r for r in _FIRST_GUESSES if r > 0))
            best = min(guesses, key=lambda guess: deviance(guess, afresh=True))
            centre, reach, self._scanned = _position(best, regular), 0.7, basis
        lowest, highest = _position(-LARGEST_AR1, regular), _position(LARGEST_AR1, regular)
        for _ in range(20):
            low, high = max(centre - reach, lowest), min(centre + reach, highest)
            centre = minimize_scalar(
                lambda position: deviance(_correlation(position, regular)),
                bounds=(low, high),
                method="bounded",
                options={"xatol": tolerance},
            ).x
            if not (lowest < low > centre - 0.05 or highest > high < centre + 0.05):
                break
        best = _correlation(centre, regular)
        # Independence is then no limit of the search, and the likelihood can be level on the way there.
        for rival in () if regular else dict.fromkeys([present, 0.0]):
            if deviance(rival) < found[best][0] + _NO_BETTER:
                best = rival
        self.errors = replace(self.errors, ar1=best)
        return found[best][1]

    def _change_from(self, before: Errors) -> float:
        """The largest change in a log variance, or in artanh of the correlation of close or typical rows."""
        now, lags = self.errors, np.array([min(self._lag_counts[0][0], 1.0), 1.0])
        changes = np.arctanh(now.carried(lags)) - np.arctanh(before.carried(lags))
        if now.variances is not None and before.variances is not None:
            changes = np.append(changes, np.log(now.variances / before.variances))
        return float(np.abs(changes).max())

    def _balance(self, basis: Basis, solution: Solution) -> None:
        """GML's fixed point: each source's variance is its residual sum of squares over its spare rows."""
        if self.errors.variances is None:
            return
        cells, counts = self._cells_of(basis), np.bincount(self.rows.structure[SOURCE].astype(np.intp))
        rows = cells.whitened(self.errors)
        squares = np.bincount(cells.sources, (rows @ np.append(-solution.coefficients, 1.0)) ** 2)
        spare = counts - np.bincount(cells.sources, solution.leverage(rows[:, :-1]))
        ratios = np.where(spare > 1e-6, squares / spare.clip(1e-6) / Gml().sigma(solution) ** 2, 1.0)
        variances = self.errors.variances * ratios
        logs = np.log(np.maximum(variances, variances.max() / _WIDEST_RATIO))
        self.errors = replace(self.errors, variances=np.exp(logs - np.average(logs, weights=counts)))


def _position(ar1: float, regular: bool) -> float:
    """The scale of the search: artanh ρ, or at irregular times half the log of the time that errors last."""
    return float(np.arctanh(ar1) if regular else -np.log(-np.log(max(ar1, _SHORT_MEMORIES[0]))) / 2)


def _correlation(position: float, regular: bool) -> float:
    return float(np.tanh(position) if regular else np.exp(-np.exp(-2 * position)))
