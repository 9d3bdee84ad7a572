"""The two solvers: each settles on a basis, and on the θ that the engine finds there."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from gss_py.columns.sampling import spread
from gss_py.engine.newton import Optimum
from gss_py.engine.problem import Problem
from gss_py.engine.solution import Solution, solve
from gss_py.errors import FitError
from gss_py.fitting.probe import Probe
from gss_py.fitting.ranks import Plan, RankPlanner
from gss_py.fitting.rows.reduction import Collinear, Reducer
from gss_py.fitting.rows.sketching import is_cut
from gss_py.spaces.basis import Basis, EigenProducts, KernelSections

_MOST_EXACT_ROWS = 5000
_MOST_EXACT_CELLS = 100_000_000
_PILOT_ROWS = 1500, 20_000
_PROBE_ROWS = 8192, 200_000
_MOST_ROUNDS = 30
_FEW_ROWS = 1500
_ROOMY_RANKS = 500
_WEAK_RANK = 14
# A pilot's θ is about right on a basis that suits one this much smaller.
_PILOT_SLACK = 0.03
# With this many rows and features a basis is costly. Growth that lowers the risk by this share is real.
_COSTLY_ROWS, _COSTLY_RANKS, _REAL_GAIN = 400, 200, 0.2


@dataclass(frozen=True, eq=False)
class Solved:
    """`left_out` is the edf that truncation cost each subspace; `capped` marks where a limit forced it.

    `halted` says that the limit was the search's own, because the criterion was misled.
    """

    basis: Basis
    optimum: Optimum
    left_out: np.ndarray
    capped: np.ndarray
    halted: bool = False


def most_exact_rows(subspaces: int) -> int:
    return min(_MOST_EXACT_ROWS, int((_MOST_EXACT_CELLS / max(subspaces, 1)) ** 0.5))


def solve_exact(reducer: Reducer) -> Solved:
    design, count = reducer.design, len(reducer.design.subspaces)
    if count and reducer.n > most_exact_rows(count):
        raise FitError(
            f"solver='exact' needs n × n matrices, and takes at most {most_exact_rows(count):,} rows for "
            f"this formula, not {reducer.n:,}. Use solver='lowrank', which comes within a small "
            "fraction of a standard error."
        )
    basis = KernelSections.at(design.locations(reducer.rows), design.subspaces)
    reducer.careful = True
    return Solved(basis, choose(reducer, basis), np.zeros(count), np.zeros(count, dtype=bool))


def choose(reducer: Reducer, basis: Basis, start: np.ndarray | None = None) -> Optimum:
    """The whole search for θ on one basis, from `start` if there is a good guess."""
    optimum = _look_around(reducer, basis, _descend(reducer, basis, start))
    tuning, found = reducer.tuning(basis), optimum.solution

    def finish(problem: Problem, _: np.ndarray | None) -> Optimum:
        return Optimum(tuning.finish(found if problem is found.problem else solve(problem, found.theta)))

    return replace(optimum, solution=reducer.settle(basis, finish, found.theta, "final").solution)


def _descend(reducer: Reducer, basis: Basis, theta: np.ndarray | None, rough: bool = False) -> Optimum:
    def fit(problem: Problem, start: np.ndarray | None) -> Optimum:
        return reducer.tuning(basis).local(problem, start, rough)

    return reducer.settle(basis, fit, theta, "rough" if rough else "search")


def _look_around(reducer: Reducer, basis: Basis, optimum: Optimum) -> Optimum:
    """The best valley. The rows' own unknowns must then be settled there."""
    moved = reducer.tuning(basis).look_around(optimum)
    if moved.solution is optimum.solution:
        return moved
    settled = _descend(reducer, basis, moved.solution.theta)
    return replace(settled, steps=moved.steps + settled.steps)


def solve_low_rank(reducer: Reducer, planner: RankPlanner) -> Solved:
    """Search on a generous basis, then solve on the one that θ alone determines."""
    n, reducer.at = reducer.n, planner.all_rows
    searched: tuple[EigenProducts, Optimum] | None = None
    theta = reducer.fixed
    if np.isnan(theta).any():
        start, ranks = None, planner.least
        size = int(np.clip(n // 10, *_PILOT_ROWS))
        if n > 3 * size and (pilot := reducer.pilot(size)):
            # A rare level may be missing from the sample; then all rows must do.
            with suppress(Collinear):
                start = _search(pilot, planner, None, ranks, rough=True)[1].solution.theta
                reducer.learn_from(pilot)
            # A sample says little of the weak subspaces, and a few more features cost less than another pass.
            ranks = np.maximum(ranks, _WEAK_RANK)
        searched = _search(reducer, planner, start, ranks)
        if reducer.sketches(searched[0]):
            planner.keep_fine_bases(searched[0])
        theta = reducer.tuning(searched[0]).finished_theta(searched[1].solution)

    # A target for tr A must be met on the final basis, and meeting it may change that basis.
    reusable = searched
    for _ in range(4):
        weight = reducer.total_weight
        plan = planner.plan(theta * weight, planner.least)
        solution = solve_on(plan, reducer, theta, reusable)
        if reducer.options.has_target:
            solution = _on_target(reducer, plan.basis, theta)
        elif reducer.total_weight == weight:
            break
        theta, weight = solution.theta, reducer.total_weight
        if reducer.turn_careful(solution.problem, theta):
            reusable = None
        elif planner.plan(theta * weight, planner.least).basis.ranks == plan.basis.ranks:
            break
    optimum = replace(searched[1], solution=solution) if searched else Optimum(solution)
    left_out = planner.left_out(plan.basis, theta * weight)
    return Solved(plan.basis, optimum, left_out, plan.capped, planner.ceiling is not None)


def _on_target(reducer: Reducer, basis: Basis, theta: np.ndarray) -> Solution:
    def fit(problem: Problem, _: np.ndarray | None) -> Optimum:
        return Optimum(reducer.tuning(basis).finish(solve(problem, theta)))

    return reducer.settle(basis, fit, theta, "final").solution


def solve_on(
    plan: Plan, reducer: Reducer, theta: np.ndarray, searched: tuple[EigenProducts, Optimum] | None = None
) -> Solution:
    """The fit at θ on the plan's basis, with no new pass over the rows if the `searched` basis holds it."""
    basis = plan.basis
    if searched and is_cut(basis, searched[0]):
        return reducer.solve(basis, theta, searched[1].solution.problem.truncated(basis.ranks))
    solution = reducer.solve(basis, theta)
    return reducer.solve(basis, theta) if reducer.turn_careful(solution.problem, theta) else solution


def _search(
    reducer: Reducer, planner: RankPlanner, theta: np.ndarray | None, ranks: np.ndarray, rough: bool = False
) -> tuple[EigenProducts, Optimum]:
    """Alternate between θ and the basis until the basis is all that θ, and the residuals, ask for."""
    steps, risk = 0, np.inf
    # On few rows, estimates of risk are flat and have many minima, which a bare basis would shift or hide.
    caution = 1.0
    if reducer.options.method != "gml" and reducer.n <= _FEW_ROWS:
        caution, ranks = 10.0, np.maximum(ranks, np.minimum(4 * planner.least, _ROOMY_RANKS // len(ranks)))
    guess = np.nan_to_num(reducer.fixed) if theta is None else theta
    basis = planner.roomy(guess * reducer.total_weight, ranks)

    def grown(solution: Solution) -> EigenProducts | None:
        """A basis with room to spare, if θ has outgrown the present one and the limits allow more."""
        strength = (
            np.max([solution.theta, *tuning.exchanges(solution)], axis=0) * reducer.total_weight * caution
        )
        if planner.suffices(basis, strength * (_PILOT_SLACK if rough else 1.0)):
            return None
        larger = planner.roomy(strength, ranks, 4 * ranks)
        return None if _covers(basis, larger) else larger

    for _ in range(_MOST_ROUNDS):
        searched, ranks = basis, np.array(basis.ranks)
        # Precision is wasted on a basis that is about to grow, so each stage first asks whether it is.
        hasty = theta is None or reducer.sketches(basis)
        optimum = _descend(reducer, basis, theta, rough or hasty)
        tuning = reducer.tuning(basis)
        before, risk = risk, _risk(optimum.solution)
        if planner.ceiling is None and _is_futile(reducer, optimum.solution, risk / before):
            planner.ceiling = ranks
        larger = grown(optimum.solution)
        if larger is None and not rough:
            steps += optimum.steps
            start = optimum.solution
            precise = _descend(reducer, basis, start.theta) if hasty else replace(optimum, steps=0)
            optimum = _look_around(reducer, basis, precise)
            lifted = planner.ceiling is not None and not reducer.is_misled(optimum.solution)
            planner.ceiling = None if lifted else planner.ceiling
            larger = None if optimum.solution is start and not lifted else grown(optimum.solution)
        steps, theta, problem = steps + optimum.steps, optimum.solution.theta, optimum.solution.problem
        if larger is None and tuning.has_target:
            larger = grown(tuning.finish(optimum.solution))
        if larger is not None:
            basis = larger
            continue
        if reducer.turn_careful(problem, theta):
            continue
        # A pilot's probe can save a pass over all the rows, which on few costs no more than the probe.
        if not reducer.exact_response and not (rough and planner.n <= _PILOT_ROWS[1]):
            costly = reducer.n > _PROBE_ROWS[0]
            # On a wide basis the residuals at every row would cost as much as another pass.
            probed = spread(len(reducer.rows), int(np.clip(4e9 / ranks.sum() ** 2, *_PROBE_ROWS)))
            rows, residuals = reducer.residuals(basis, optimum.solution, probed)
            probe = Probe(reducer.design, rows, len(ranks) if costly else 1)
            wanted = ranks.copy()
            for which in np.flatnonzero(tuning.free(problem)):
                wanted[which] = (
                    5 * probe.worthwhile(basis.subspaces[which], residuals, ranks[which] // 2) // 2
                )
            if (wanted > ranks).any():
                planner.ceiling = None
                basis, rough = planner.plan(np.zeros(len(ranks)), np.maximum(ranks, wanted)).basis, False
        if _covers(searched, basis):
            return searched, replace(optimum, steps=steps)
    return searched, replace(optimum, steps=steps, converged=False)


def _risk(solution: Solution) -> float:
    """GCV's estimate, which takes no variance on trust."""
    return solution.rss / max(solution.residual_df, 1.0) ** 2 + 1e-300


def _is_futile(reducer: Reducer, solution: Solution, risk_ratio: float) -> bool:
    """Whether the basis is costly, and only followed noise when it last grew and so changed the risk."""
    # A target for tr A must stay within reach.
    enough = max(_COSTLY_RANKS, 3 * (reducer.options.df or 0))
    costly = reducer.n > _COSTLY_ROWS and sum(solution.problem.ranks) > enough
    return costly and risk_ratio > 1 - _REAL_GAIN and reducer.is_misled(solution)


def _covers(basis: Basis, other: Basis) -> bool:
    return all(own >= needed for own, needed in zip(basis.ranks, other.ranks, strict=True))
