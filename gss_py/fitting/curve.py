"""The solver for a single s(x): exact in linear time, on request or for a curve too rough for a basis."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.optimize import brentq

from gss_py.columns.layout import Layout
from gss_py.data.source import Resident
from gss_py.engine.newton import Optimum, ceiling, descend
from gss_py.engine.search import Tuning
from gss_py.engine.solution import Solution
from gss_py.fitting.ranks import MOST_FEATURES, Plan, RankPlanner
from gss_py.fitting.rows.reduction import Reducer
from gss_py.fitting.solvers import Solved, solve_exact, solve_low_rank, solve_on
from gss_py.posterior.curve.solution import CurveSolution
from gss_py.posterior.curve.spline import Curve
from gss_py.spaces.interval import Interval

_DENSE_ROWS = 500
# Beyond this rank the exact curve is the faster of the two, unless the rows are this many.
_LARGEST_RANK, _MANY_ROWS = 480, 600_000


class _ModestPlanner(RankPlanner):
    """Keeps the rank low, and remembers whether more was ever asked for."""

    held_back = False

    def plan(self, strength: np.ndarray, at_least: np.ndarray, at_most: np.ndarray | None = None) -> Plan:
        largest = _LARGEST_RANK if self.n < _MANY_ROWS else MOST_FEATURES
        limit = np.minimum(largest, [largest] if at_most is None else at_most)
        plan = super().plan(strength.clip(max=1e100), at_least, limit)
        self.held_back |= bool(plan.capped[0] and limit[0] == largest)
        return plan


def is_lone_curve(reducer: Reducer) -> bool:
    """Whether this solver suits: one plain s(x), and a criterion that needs no rows."""
    design = reducer.design
    plain = design.formula.intercept and len(design.components) == len(design.margins) == 1
    plain = plain and type(reducer) is Reducer and isinstance(reducer.all_rows, Resident)
    return plain and type(design.margins[0]) is Interval and reducer.options.method not in ("loocv", "kfold")


def solve_curve(reducer: Reducer, layout: Layout) -> Solved:
    """Find θ on a finite basis, and finish the search on the exact curve."""
    options, planner = reducer.options, _ModestPlanner(layout, reducer.rows, reducer.n)
    exact = options.solver == "exact" or options.interpolates
    searching = bool(np.isnan(reducer.fixed[0])) and not options.has_target
    dense = exact and len(reducer.rows) <= _DENSE_ROWS
    solved = solve_exact(reducer) if dense else solve_low_rank(reducer, planner)
    if reducer.exact_response or not (exact or solved.capped[0] or (searching and planner.held_back)):
        return solved

    curve, optimum, tuning = _pooled(reducer), solved.optimum, reducer.tuning(solved.basis)
    problem, theta = optimum.solution.problem, optimum.solution.theta
    solver = partial(CurveSolution, curve=curve)
    if options.interpolates:
        theta = reducer.fixed = np.array([curve.interpolating_theta])
    elif options.has_target and np.isnan(reducer.fixed[0]):
        theta = _on_target(lambda theta: tuning.shortfall(solver(problem, theta)), curve)
    solution: Solution = solver(problem, theta)
    if searching and planner.held_back:
        solution = _best_of_rougher(solution, curve, tuning)
    if searching and solution.theta[0] * problem.traces[0] > 1e-3:
        found = descend(problem, tuning.criterion, solution.theta, np.ones(1, dtype=bool), solver=solver)
        solution, optimum = found.solution, replace(found, steps=optimum.steps + found.steps)
    if dense:
        return replace(solved, optimum=replace(optimum, solution=solution))
    return _finished(
        reducer, planner, solved, replace(optimum, solution=solution), may_truncate=searching and not exact
    )


def _finished(
    reducer: Reducer, planner: RankPlanner, start: Solved, optimum: Optimum, may_truncate: bool
) -> Solved:
    """The fit by the basis and solver that its θ alone determines, so that fixing θ reproduces it."""
    solution = optimum.solution
    assert isinstance(solution, CurveSolution)
    strength = solution.theta * reducer.total_weight
    plan = planner.plan(strength, planner.least)
    if plan.basis.ranks != start.basis.ranks:
        problem = solve_on(plan, reducer, solution.theta).problem
        start, solution = (
            replace(start, basis=plan.basis),
            CurveSolution(problem, solution.theta, solution.curve),
        )
    if may_truncate and not plan.capped[0]:
        left_out = planner.left_out(plan.basis, strength)
        return Solved(start.basis, replace(optimum, solution=solution.reduced), left_out, plan.capped)
    return Solved(start.basis, replace(optimum, solution=solution), np.zeros(1), np.zeros(1, dtype=bool))


def _pooled(reducer: Reducer) -> Curve:
    assert isinstance(reducer.all_rows, Resident)
    design, rows, margin = reducer.design, reducer.all_rows.rows, reducer.design.margins[0]
    assert isinstance(margin, Interval)
    u = margin.unit(design.locations(rows).points[0])
    return Curve.of(u, design.target(rows) - design.response_centre, rows.weights, margin.m)


def _best_of_rougher(best: Solution, curve: Curve, tuning: Tuning) -> Solution:
    """Scan the λ that the basis could not see, doubling the edf at each step."""
    problem, growth = best.problem, 4.0**curve.m
    theta, distinct = np.maximum(best.theta, growth**6 / problem.traces), len(curve.knots)
    while theta[0] * problem.traces[0] < ceiling(problem):
        candidate = CurveSolution(problem, theta, curve)
        if problem.n - candidate.residual_df > 0.7 * distinct:
            break
        best, theta = candidate if tuning.improves(candidate, best) else best, theta * growth
    return best


def _on_target(shortfall: Callable[[np.ndarray], float], curve: Curve) -> np.ndarray:
    """θ at which the falling `shortfall` is zero, or the end of its range that comes nearest."""
    if shortfall(np.zeros(1)) <= 1e-9:
        return np.zeros(1)

    def gap(log_theta: float) -> float:
        return shortfall(np.exp([log_theta]))

    low, highest = -30.0 - np.log(curve.weights.sum()), np.log(curve.interpolating_theta)
    high = low + 45.0
    while (short := gap(high)) > 0 and high < highest:
        low, high = high, high + 10.0
    return np.exp([high if short > 0 else brentq(gap, low, high, xtol=1e-10)])
