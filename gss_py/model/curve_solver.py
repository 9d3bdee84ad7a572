"""The exact solver for a single s(x), whose cost is linear in n."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.optimize import brentq

from gss_py.engine.newton import Optimum, descend
from gss_py.model.curve import Curve
from gss_py.model.curve_solution import CurveSolution
from gss_py.model.ranks import RankPlanner
from gss_py.model.reduction import Reducer
from gss_py.model.solvers import Solved, solve_exact, solve_low_rank, solve_on
from gss_py.spaces.interval import Interval

_DENSE_COMPANION_ROWS = 500
_COMPANION_RANK = 300


def lone_curve(reducer: Reducer) -> Curve | None:
    """The pooled rows, if this solver suits: one plain s(x), and a criterion that needs no rows."""
    design, rows = reducer.design, reducer.rows
    plain = design.formula.intercept and len(design.components) == len(design.margins) == 1
    margin = design.margins[0] if plain else None
    if type(margin) is not Interval or reducer.options.method in ("loocv", "kfold"):
        return None
    u = margin.unit(design.locations(rows).points[0])
    return Curve.of(u, design.target(rows) - design.response_centre, rows.weights, margin.m)


def solve_curve(reducer: Reducer, planner: RankPlanner, curve: Curve) -> Solved:
    """Find θ on a finite basis, and finish the search on the exact curve."""
    if reducer.options.interpolates:
        reducer.fixed = np.array([curve.interpolating_theta])
    settled = reducer.options.has_target or not np.isnan(reducer.fixed).any()
    if len(reducer.rows) <= _DENSE_COMPANION_ROWS:
        solved = solve_exact(reducer)
    elif settled:
        solved = _on_capped_basis(reducer, planner, np.nan_to_num(reducer.fixed))
    else:
        solved = solve_low_rank(reducer, planner)
    if reducer.exact_response:
        return solved
    optimum, tuning = solved.optimum, reducer.tuning(solved.basis)
    problem, theta = optimum.solution.problem, optimum.solution.theta
    solver = partial(CurveSolution, curve=curve)
    if reducer.options.has_target and np.isnan(reducer.fixed).any():
        theta = _on_target(lambda theta: tuning.shortfall(solver(problem, theta)), curve)
        if len(reducer.rows) > _DENSE_COMPANION_ROWS:
            solved = _on_capped_basis(reducer, planner, theta)
        optimum = Optimum(solver(solved.optimum.solution.problem, theta))
    elif settled or theta[0] * problem.traces[0] < 1e-3:
        optimum = replace(optimum, solution=solver(problem, theta))
    else:
        finished = descend(problem, tuning.criterion, theta, np.ones(1, dtype=bool), solver=solver)
        optimum = replace(finished, steps=optimum.steps + finished.steps)
    return Solved(solved.basis, optimum, np.zeros(1), np.zeros(1, dtype=bool))


def _on_capped_basis(reducer: Reducer, planner: RankPlanner, theta: np.ndarray) -> Solved:
    strength = theta.clip(max=1e100) * reducer.total_weight
    plan = planner.plan(strength, planner.least, np.array([_COMPANION_RANK]))
    return Solved(plan.basis, Optimum(solve_on(plan, reducer, theta)), np.zeros(1), plan.capped)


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
