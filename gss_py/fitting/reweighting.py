"""Penalised reweighted least squares (Wahba 9.2): the source of rows for an exponential family.

Each step reduces the working rows at the present fit, lets the engine choose θ and the coefficients there,
and halves the move for as long as the penalised deviance does not fall.

On its own that would treat the weights as fixed while θ varies. Laplace's approximation to the marginal
likelihood also sees log det change through them, by Σᵢ vᵢ w′(ηᵢ) Δηᵢ, where vᵢ is the posterior variance of
ηᵢ. That is linear in the coefficients, and GML is tilted by it.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from gss_py.columns import passes
from gss_py.columns.design import Design
from gss_py.columns.sampling import spread
from gss_py.data import Rows
from gss_py.engine.criteria import Criterion, Gcv, Tilted
from gss_py.engine.newton import Optimum
from gss_py.engine.problem import Problem
from gss_py.engine.solution import Solution, solve
from gss_py.errors import FitError
from gss_py.fitting.damping import Damper
from gss_py.fitting.rows.reduction import Fitter, Reducer, Stage
from gss_py.fitting.rows.sketching import Point
from gss_py.fitting.separation import Watch
from gss_py.fitting.working import WorkingRows
from gss_py.likelihoods.dispersion import best_shape
from gss_py.likelihoods.likelihood import Likelihood
from gss_py.spaces.basis import Basis

_MOST_STEPS = 100
_MOST_HALVINGS = 40
_TILT_ROWS = 3000
# Steps, in squared standard errors summed over all the degrees of freedom.
_ROUGH, _SETTLED = 4.0, 1e-2
_COSTLY_ROWS = 8000
_PEARSON_STEP = 0.04
# In standard errors, how far the negative binomial's α may be from that of all the rows.
_SHAPE_MISS = 0.1
# Rows fitted at a bound add nothing to Pearson's χ², and GCV would take that for a lack of noise.
_LEAST_DISPERSION = 0.8
# With this many times the variance that it was told of, a criterion may take all the noise for signal.
# With as many times less, and separation, most rows lie on a bound, and a sharper edge is always better.
_MISLEADING = 2.0

Advance = Callable[[Problem, np.ndarray | None], tuple[Optimum, np.ndarray, np.ndarray]]


@dataclass(eq=False)
class Reweighter(WorkingRows):
    """`rows` hold the real responses. It remembers the last fit, so that each basis starts from there."""

    _shortfall: float = field(default=0.0, init=False)

    @cached_property
    def planning_rows(self) -> Rows:
        return replace(self.likelihood, family=self.options.family, cushion=0.0).working_rows(self.rows)

    def starting_at(self, basis: Basis, coefficients: np.ndarray) -> "Reweighter":
        # The last problem has the weights of another fit.
        self.point, self._last = Point(basis, coefficients), None
        return self

    def pilot(self, size: int) -> Reducer | None:
        return replace(self, rows=self._pilot_rows(size), source=None, _columns=None)

    def learn_from(self, pilot: Reducer) -> None:
        assert isinstance(pilot, Reweighter)
        if not pilot.likelihood.cushion and pilot.likelihood.family.power is None:
            self.point, self.likelihood = pilot.point, pilot.likelihood

    def is_misled(self, solution: Solution) -> bool:
        if self.options.known_sigma is None:
            return False
        expected = self.options.known_sigma**2 * solution.residual_df
        if self.likelihood.cushion and _MISLEADING * solution.rss < expected:
            return True
        return self.options.method != "gcv" and solution.rss > _MISLEADING * expected

    def settle(self, basis: Basis, fit: Fitter, theta: np.ndarray | None, stage: Stage = "search") -> Optimum:
        def advance(problem: Problem, start: np.ndarray | None) -> tuple[Optimum, np.ndarray, np.ndarray]:
            # On rows so many that they are sketched, the tilt hardly changes from one step to the next.
            stale = self._tilt is None or self._sketched is not basis
            if stale and stage == "search" and start is not None and self.options.method == "gml":
                self._tilt = self._tilt_at(basis, solve(problem, start))
            if self.options.method == "gcv" and (known := self.options.known_sigma) and start is not None:
                last = solve(problem, start)
                self._shortfall = max(_LEAST_DISPERSION * known**2 * last.residual_df - last.rss, 0.0)
            optimum = fit(problem, start)
            return optimum, optimum.solution.coefficients, optimum.solution.theta

        self._tilt = None
        # The step after the last one is of the order of its square, and the weights change little with it.
        tolerance = float(np.clip(1e-12 * self.n**2, _SETTLED if self.n > _COSTLY_ROWS else 1e-9, 1.0))
        tolerance = max(tolerance, {"rough": _ROUGH, "search": 1e-4, "final": 0.0}[stage])
        return self.iterate(basis, advance, theta, tolerance)[0]

    def solve(self, basis: Basis, theta: np.ndarray, known: Problem | None = None) -> Solution:
        """Dropping the features that θ has no use for seldom moves a sketched fit enough to need a pass."""
        if known is not None and self._sketched is not None and self._last and self.point:
            solution, sketcher = solve(known, theta), self.sketcher
            if sketcher.step_to(basis, solution.coefficients) < sketcher.allowed_step() * self._scale(
                known, solution
            ):
                visited = self._last[1].root @ np.append(-self.point.coefficients, 1.0)
                self.deviance += solution.rss - float(visited @ visited)
                self.point, self._tilt = Point(basis, solution.coefficients), None
                return solution
        return super().solve(basis, theta, None)

    def iterate(
        self, basis: Basis, advance: Advance, theta: np.ndarray | None, tolerance: float
    ) -> tuple[Optimum, Problem]:
        """Reweight until a step is below `tolerance`, in squared standard errors. Gives the last problem.

        `advance` gives an optimum on a working problem, its coefficients, and θ for every subspace.
        """
        problem, steps, damper = self._first_problem(basis, theta), 0, Damper()
        here = self.point.coefficients if self.point and self.point.basis is basis else None
        for count in range(_MOST_STEPS):
            optimum, target, theta = advance(problem, theta)
            steps += optimum.steps
            size = np.inf if here is None else self._step_size(problem, target - here, optimum.solution)
            sketched, anchor = self._sketched is basis, self.sketcher.anchor
            enough = self.sketcher.allowed_step(tolerance >= _ROUGH) ** 2 if sketched else tolerance
            if sketched and self.options.known_sigma is None and tolerance < _ROUGH:
                # Pearson's χ² is summed before the last step, and unlike the deviance it is not flat there.
                enough = min(enough, _PEARSON_STEP**2 * len(target))
            if size < enough and (tolerance >= _ROUGH or self._shape_miss < _SHAPE_MISS):
                break
            if here is not None:
                target = damper.shortened(problem.root[:, :-1], here, target)
            moved = self._descend(basis, problem, theta, here if count else None, target, optimum.solution)
            if sketched and moved is not None:
                whole = optimum.solution if optimum.solution.problem is problem else solve(problem, theta)
                self.sketcher.measure(anchor, whole, self._scale(problem, optimum.solution))
            if sketched and (moved is None or self.sketcher.has_failed):
                self.sketcher.give_up()
                self._sketched = None
                return self.iterate(basis, advance, theta, tolerance)
            if moved is None:
                break
            problem, here = moved
            if self._has_separated(basis, problem, theta):
                self.likelihood, self.point = replace(self.likelihood, cushion=1 / self._trials), None
                return self.iterate(basis, advance, None if np.isnan(self.fixed).any() else theta, tolerance)
        self.settled, self._last = size < max(enough, _SETTLED), (basis, problem)
        return replace(optimum, steps=steps, converged=optimum.converged and self.settled), problem

    def findings(self, solution: Solution) -> dict[str, Any]:
        """The last step is never visited, so its deviance comes from the quadratic expansion."""
        assert self.point is not None
        visited = solution.problem.root @ np.append(-self.point.coefficients, 1.0)
        deviance = float(self.deviance + solution.rss - visited @ visited)
        if self.likelihood.cushion:
            real = replace(self.likelihood, cushion=0.0)
            point = Point(self.point.basis, solution.coefficients)
            deviance = self.all_rows.total(partial(_deviance_of, real, self.design, point), np.add)
        return {"likelihood": self.likelihood.completed(deviance, self.all_rows, self._sample)}

    def residuals(self, basis: Basis, solution: Solution, chosen: np.ndarray) -> tuple[Rows, np.ndarray]:
        rows, eta = self.rows.take(chosen), self._predictor(Point(basis, solution.coefficients), chosen)
        working = self.likelihood.working(rows, eta)
        # The planning weights depend on y, and with them noise would pass for structure.
        return replace(rows, weights=working.weights), np.sqrt(working.weights) * (working.response - eta)

    def tuning_criterion(self, basis: Basis) -> Criterion:
        criterion = self.options.criterion()
        if isinstance(criterion, Gcv) and criterion.known_sigma:
            return replace(criterion, shift=self._shortfall)
        tilted = self._tilt is not None and self.point is not None and self.point.basis is basis
        return Tilted(criterion, self._tilt) if tilted and self._tilt is not None else criterion

    def _step_size(self, problem: Problem, step: np.ndarray, fit: Solution) -> float:
        return float(np.sum((problem.root[:, :-1] @ step) ** 2)) / self._scale(problem, fit) ** 2

    def _scale(self, problem: Problem, fit: Solution) -> float:
        return self.options.known_sigma or float(
            np.sqrt(fit.penalised_rss / problem.n + self._rounding(problem))
        )

    def _rounding(self, problem: Problem) -> float:
        """A variance below which the working response is only rounding."""
        return (
            1e-16
            * (problem.root[:, -1] @ problem.root[:, -1] + self.total_weight * self.design.response_centre**2)
            + 1e-300
        )

    def _descend(
        self,
        basis: Basis,
        problem: Problem,
        theta: np.ndarray,
        here: np.ndarray | None,
        target: np.ndarray,
        fit: Solution,
    ) -> tuple[Problem, np.ndarray] | None:
        """Move towards `target`, as far as lowers the penalised deviance. None if no move does."""
        held = theta[problem.owner]

        def penalty(coefficients: np.ndarray) -> float:
            b = coefficients[problem.null_size :]
            return float(np.sum(b * b / held.clip(1e-200)))

        def promised(coefficients: np.ndarray) -> float:
            return float(np.sum((problem.root @ np.append(-coefficients, 1.0)) ** 2)) + penalty(coefficients)

        # A first step, or one that θ has made free, need only do better than a constant.
        guarded = here is not None and penalty(here) < penalty(target) + self.deviance
        origin, limit = (
            (here, self.deviance + penalty(here)) if here is not None and guarded else (None, np.inf)
        )
        leverage = 1 - fit.residual_df / problem.n
        for halvings in range(_MOST_HALVINGS):
            point = Point(basis, target)
            likelihood = self._reshaped(point, leverage)
            visit = self._visit(basis, point, likelihood, leverage)
            if origin is None and not visit.comparable <= 1.1 * self.deviance * bool(self.point):
                origin, limit = self._constant_fit(len(target))
            gain = (
                0.3 * max(promised(origin) - promised(target), 0.0) if origin is not None and guarded else 0.0
            )
            slack = 1e-11 * abs(limit) + 1e-13 * self.total_weight
            if visit.problem is not None and visit.comparable + penalty(target) <= limit - gain + slack:
                self.point, self.likelihood, self.deviance = point, likelihood, visit.deviance
                return visit.problem, target
            assert origin is not None
            # From a constant the move need not be downhill at all. The next step from there will be.
            target = origin if not guarded and halvings > 4 else (origin + target) / 2
        if here is None and (self.point is None or self.point.basis is not basis):
            family = self.likelihood.family
            raise FitError(
                f"No fit keeps every mean within the range of family {family.name} under the {family.link} "
                "link. Put back the intercept, or use the family's usual link."
            )
        return None

    def _constant_fit(self, width: int) -> tuple[np.ndarray, float]:
        """The coefficients and the deviance of a fit that is always in range, given an intercept."""
        coefficients, level = np.zeros(width), 0.0
        if self.design.formula.intercept:
            level = self.likelihood.constant(self._sample)
            coefficients[0] = level - self.design.response_centre
        return coefficients, self.all_rows.total(partial(self.likelihood.deviance_at, level), np.add)

    def _reshaped(self, point: Point, leverage: float) -> Likelihood:
        """With the α that suits this fit. Where only a sample is read, the last pass corrects its score."""
        if not self._estimates_shape:
            return self.likelihood
        family, whole = self.likelihood.family, self._columns_of(point.basis) is not None
        mean = family.mean(self._predictor(point, slice(None) if whole else self._sampled))
        shape = best_shape(
            self.rows if whole else self._sample, mean, leverage, 0.0 if whole else self._shape_gap
        )
        return replace(self.likelihood, family=replace(family, shape=shape))

    def _tilt_at(self, basis: Basis, fit: Solution) -> np.ndarray | None:
        """Σᵢ vᵢ w′(ηᵢ) xᵢ, (M + p,). It has no noise from y, so a spread of rows is enough."""
        family = self.likelihood.family
        # Where the likelihood is flat on one side, Laplace's formula is no better for the tilt.
        if self.point is None or self.likelihood.cushion or (family.name, family.link) == ("gamma", "log"):
            return None
        chosen = spread(len(self.rows), _TILT_ROWS)
        rows, kept = self.rows.take(chosen), self._columns_of(basis)
        if kept is None:
            columns = self.design.columns(basis, rows)
        else:
            columns = kept[chosen] if len(chosen) < self.n else kept
        slope = family.information_slope(self._predictor(self.point, chosen))
        slope *= self.n / len(rows) if rows.weights is None else self.n / len(rows) * rows.weights
        return (fit.variance(columns) * slope) @ columns

    @property
    def _trials(self) -> float:
        binomial = self.likelihood.family.distribution == "binomial"
        return max(self.all_rows.total_weight if binomial else 0.0, self.n)

    @cached_property
    def _watch(self) -> Watch:
        return Watch(self.design, self._sample, self.n)

    def _has_separated(self, basis: Basis, problem: Problem, theta: np.ndarray) -> bool:
        family = self.likelihood.family
        if self.likelihood.cushion or not family.reaches_zero:
            return False
        return self._watch.has_separated(
            basis, problem, theta, family.link in ("log", "logit", "probit", "cloglog", "loglog")
        )


def _deviance_of(likelihood: Likelihood, design: Design, point: Point, rows: Rows) -> float:
    eta = passes.linear_predictor(design, point.basis, point.coefficients, rows)
    return likelihood.working(rows, eta).deviance
