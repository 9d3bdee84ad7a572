"""The solver for a single s(x): exact in linear time, on request or for a curve too rough for a basis."""

from dataclasses import replace
from functools import partial

import numpy as np

from gss_py.columns.design import Design
from gss_py.columns.layout import Layout
from gss_py.data import Rows
from gss_py.data.source import Resident
from gss_py.engine.curve_solution import CurveSolution
from gss_py.engine.kalman import Curve
from gss_py.engine.newton import ceiling, descend
from gss_py.engine.search import Tuning
from gss_py.engine.solution import Solution
from gss_py.fitting.adaptation import Solved
from gss_py.fitting.allowance import UNLIMITED, Allowance
from gss_py.fitting.pirls import Choice
from gss_py.fitting.ranks import Plan, RankPlanner
from gss_py.fitting.smoother import Smoother
from gss_py.fitting.solvers import solve_exact, solve_low_rank
from gss_py.spaces.interval import Interval


class _CurvePlanner(RankPlanner):
    """Keeps the rank below that at which the Kalman smoother is faster, and remembers if more was asked."""

    held_back = False

    def allowance(self, effort: str, is_quadratic: bool) -> Allowance:
        """No limit where the Kalman smoother can take over, since its cost does not depend on the detail."""
        return UNLIMITED if self.n < self.budget.curve_rows else super().allowance(effort, is_quadratic)

    def plan(
        self,
        strength: np.ndarray,
        at_least: np.ndarray,
        at_most: np.ndarray | None = None,
        allowance: Allowance = UNLIMITED,
    ) -> Plan:
        largest = self.budget.curve_rank if self.n < self.budget.curve_rows else self.budget.features
        limit = np.minimum(largest, [largest] if at_most is None else at_most)
        plan = super().plan(strength.clip(max=1e100), at_least, limit, allowance)
        self.held_back |= bool(plan.capped[0] and limit[0] == largest)
        return plan


def is_lone_curve(smoother: Smoother, design: Design) -> bool:
    """Whether this solver suits: one plain s(x), with all its rows in memory, and no cross-validation."""
    options = smoother.options
    alone = design.formula.intercept and len(design.components) == len(design.margins) == 1
    plain = options.is_plain and not options.leaves_rows_out and isinstance(smoother.rows.source, Resident)
    # The Kalman smoother has no covariance between places, which a sandwich needs.
    return alone and plain and options.vcov == "model" and type(design.margins[0]) is Interval


def solve_curve(smoother: Smoother, layout: Layout) -> Solved:
    """Find θ on a finite basis, and finish the search on the exact curve."""
    rows, options, tuning = smoother.rows, smoother.options, smoother.plain
    planner = _CurvePlanner(layout, rows.rows, rows.budget, rows.n)
    exact, free = options.solver == "exact" or options.interpolates, bool(np.isnan(smoother.fixed[0]))
    searching, dense = free and not options.has_target, exact and rows.n <= rows.budget.dense_curve_rows
    solved = solve_exact(smoother, layout.design) if dense else solve_low_rank(smoother, planner)
    estimate = solved.estimate
    if estimate.working.exact_response or not (
        exact or solved.capped[0] or (searching and planner.held_back)
    ):
        return solved

    assert isinstance(rows.source, Resident)
    curve, problem, theta = (
        _pooled(layout.design, rows.source.rows),
        estimate.solution.problem,
        estimate.solution.theta,
    )
    solver = partial(CurveSolution, curve=curve)
    if options.interpolates:
        theta = np.array([curve.interpolating_theta])
    elif options.has_target and free:
        theta = tuning.meet_target(problem, theta, solver, curve.interpolating_theta * problem.traces[0])
    solution: Solution = solver(problem, theta)
    if searching and planner.held_back:
        solution = _best_of_rougher(solution, curve, tuning)
    if searching and solution.theta[0] * problem.traces[0] > 1e-3:
        found = descend(problem, tuning.criterion, solution.theta, np.ones(1, dtype=bool), solver=solver)
        solution, estimate = (
            found.solution,
            replace(estimate, choice=Choice.of(found), steps=estimate.steps + found.steps),
        )
    if dense:
        return Solved.whole(estimate.with_solution(solution))

    # The basis and the solver are those that θ alone determines, so that fixing θ reproduces the fit.
    theta = solution.theta
    held = replace(smoother, fixed=theta)
    solved = solve_low_rank(held, planner, estimate.start)
    final = solved.estimate.ending(estimate)
    if searching and not exact and not solved.capped[0]:
        return replace(solved, estimate=final)
    assert isinstance(solution, CurveSolution)
    return Solved.whole(final.with_solution(CurveSolution(final.solution.problem, theta, solution.curve)))


def _pooled(design: Design, rows: Rows) -> Curve:
    margin = design.margins[0]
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
