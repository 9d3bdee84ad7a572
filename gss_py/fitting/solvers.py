"""The two solvers of a regression. They differ in their basis and in nothing else."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from gss_py.budget import Budget
from gss_py.columns.design import Design
from gss_py.columns.points import Collinear, PointValues
from gss_py.columns.sampling import spread, with_every_level
from gss_py.errors import FitError, option
from gss_py.fitting.adaptation import Solved, adapt_basis
from gss_py.fitting.allowance import Allowance
from gss_py.fitting.growth import FinalBasis, RankGrowth, basis_of
from gss_py.fitting.ranks import RankPlanner
from gss_py.fitting.safeguards import SeparationGuard, taming
from gss_py.fitting.smoother import HeldTheta, Smoother
from gss_py.fitting.working import Start
from gss_py.spaces.basis import KernelSections

# A sample says little of the weak subspaces, and this many features cost less than another pass.
_RANK_AFTER_PILOT = 14


def most_exact_rows(subspaces: int, budget: Budget) -> int:
    return min(budget.exact_rows, int((budget.exact_cells / max(subspaces, 1)) ** 0.5))


def solve_exact(smoother: Smoother, design: Design) -> Solved:
    """On the representers of all the rows (Wahba 1.3)."""
    rows, count = smoother.rows, len(design.subspaces)
    if count and rows.n > (most := most_exact_rows(count, rows.budget)):
        raise FitError(
            f"{option('solver', 'exact')} needs n × n matrices, and takes at most {most:,} rows for this "
            f"formula, not {rows.n:,}. Use {option('solver', 'lowrank')}, which comes within a small "
            "fraction of a standard error."
        )
    rows.use_qr()
    basis = KernelSections.at(design.locations(rows.rows), design.subspaces)
    return Solved.whole(smoother.choose(PointValues(design, basis), smoother.first))


def solve_low_rank(smoother: Smoother, planner: RankPlanner, start: Start | None = None) -> Solved:
    """Search on a generous basis, then solve on the one that θ alone determines."""
    rows, start, searched, growth = smoother.rows, start or smoother.first, None, None
    located = None if planner.all_rows is None else (rows.rows, planner.all_rows)
    columns_on = partial(PointValues, planner.design, located=located)
    allowance = planner.allowance(smoother.options.effort, rows.is_quadratic).reaching(
        smoother.options.df or 0
    )
    if np.isnan(smoother.fixed).any():
        start, ranks, tried = _after_pilot(smoother, planner, start, allowance)
        growth = RankGrowth(smoother, planner, columns_on, tried)
        searched = adapt_basis(smoother, growth, growth.first(start, ranks), start)
        if rows.is_approximate(searched.columns):
            planner.keep_fine_bases(basis_of(searched))
        start = searched.start
    theta = smoother.fixed if searched is None else smoother.plain.finished_theta(searched.solution)
    final = FinalBasis(smoother, planner, columns_on, allowance)
    columns = final.first(theta, start.likelihood)
    short, factor, options = final.plan.short, 1.0, smoother.options
    is_plain = options.is_plain and not options.has_target and not planner.design.eliminated
    if searched is not None and short.any() and is_plain:
        factor = taming(rows.rows, searched.columns, searched.solution, free := np.isnan(smoother.fixed))
        theta = theta * np.where(free, factor, 1.0)
        columns = final.first(theta, start.likelihood)
    estimate = adapt_basis(HeldTheta(smoother), final, columns, replace(start, theta=theta))
    return final.solved(estimate.ending(searched or estimate), growth, short * (factor < 1), factor)


def _after_pilot(
    smoother: Smoother, planner: RankPlanner, start: Start, allowance: Allowance
) -> tuple[Start, np.ndarray, Allowance]:
    """On many rows, a rough fit to some of them gives the start, the least ranks and the detail that pays."""
    rows, design = smoother.rows, planner.design
    size = int(np.clip(rows.n // 10, *rows.budget.pilot_rows))
    if rows.n <= 3 * size:
        return start, planner.least, allowance
    some = rows.pilot(with_every_level(rows.rows, design.schema, spread(len(rows.rows), size)))
    if some is None:
        return start, planner.least, allowance
    pilot = replace(smoother, rows=some, guard=SeparationGuard(design, some))
    growth = RankGrowth(pilot, planner, partial(PointValues, design), allowance)
    # A rare combination of levels may be missing from the sample; then all rows must do.
    with suppress(Collinear):
        found = adapt_basis(pilot, growth, growth.first(start, planner.least), start, rough=True).start
        start = replace(start, theta=found.theta)
        # Elsewhere the pilot's fit may be out of range, or its separation a matter of chance.
        if found.likelihood.link.is_unitless and not found.likelihood.floor:
            start = replace(found, working=None)
    return start, np.maximum(planner.least, _RANK_AFTER_PILOT), growth.allowance
