"""Lays a space out over the region that the functionals reach, and grows its basis until the fit is done."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count
from typing import Any

import numpy as np

from gss_py.budget import Budget
from gss_py.columns.base import Columns
from gss_py.columns.layout import Layout, lay_out
from gss_py.columns.smooths import Chosen
from gss_py.data import Training, training_rows
from gss_py.engine.newton import Optimum
from gss_py.engine.solution import FEATURES_LIMIT, Solution, solve
from gss_py.errors import DataError, FitError
from gss_py.fitting.adaptation import Growth, Solved, adapt_basis
from gss_py.fitting.constraints.constraining import constrain
from gss_py.fitting.constraints.constraint import Constraint
from gss_py.fitting.holding import fixed_theta, refuse_unreachable
from gss_py.fitting.kernels import choose_orders, with_ranges
from gss_py.fitting.outcome import model_of
from gss_py.fitting.passes.base import RowPass
from gss_py.fitting.pirls import Choice, Estimate
from gss_py.fitting.ranks import Plan, RankPlanner
from gss_py.fitting.smoother import Smoother
from gss_py.fitting.working import FINAL, Start, WorkingProblem
from gss_py.functionals.mesh import lattice
from gss_py.functionals.operator import Operator
from gss_py.functionals.sources import Combination, Values, box_around
from gss_py.functionals.space import Space
from gss_py.options import Options
from gss_py.posterior.model import Model, Observed
from gss_py.problems.indirect.columns import FunctionalValues
from gss_py.problems.indirect.observations import Observations
from gss_py.spaces.basis import KernelSections
from gss_py.spaces.margin import distinct_rows

# Sites along a curve: for each observation, and the fewest and the most. Then along each axis of a surface.
_SITES_FOR_A_ROW, _SITES, _SURFACE_SITES = 8, (500, 1600), 39
# The share of the degrees of freedom that the second half of a basis may hold: for curves, for surfaces.
_TAIL = 0.025, 0.15
# A fit that nearly interpolates asks for ever more features, long after they have ceased to matter.
_MOST_FOR_A_ROW = 6
# Between these, sites give an exact basis. Fewer would have the space simplified to a polynomial.
_FEWEST_SITES, _MOST_SITES, _CLOSE = 12, 600, 2e-5
_FEWEST_CELLS = 128
# After this many steps of Gauss–Newton θ is held, to end any cycle.
_MOST_SEARCHES = 60


def region(combination: Combination, space: Space) -> np.ndarray:
    """The box, (2, d), of the declared domain and of all that the functionals reach."""
    low, high = box_around(combination.sources)
    return np.array([np.fmin(low, space.declared[0]), np.fmax(high, space.declared[1])])


def training_at(space: Space, points: np.ndarray, y: Any = 0.0, weights: Any = None) -> Training:
    data = {space.formula.response.columns[0]: y, **space.frame(points)}
    training = training_rows(space.formula, data, weights=weights)
    for text, scale in training.schema.variables.items():
        if scale.kind != "number":
            raise DataError(f"{text} is a {scale.kind}, but the function's coordinates must be numbers.")
    return training


@dataclass(frozen=True, eq=False)
class Solver:
    """`row_pass` makes the pass over the observations, given which subspaces may be used.

    `spent` counts unknowns besides the function, and `first_rank` is where a curve's basis starts.
    """

    combination: Combination
    operator: Operator
    observations: Observations
    constraints: Sequence[Constraint]
    row_pass: Callable[[np.ndarray], RowPass]
    first_rank: int
    spent: int = 0
    exact: bool = True

    def fit(self, options: Options) -> tuple[Model, RowPass, Estimate]:
        space = self.operator.space
        constrained = bool(self.constraints or options.bounds or space.formula.shapes)
        few = self._few_sites() if self.exact and not constrained else None
        training, exact = training_at(space, self._sites() if few is None else few), few is not None

        def trial(own: Options, chosen: Chosen) -> Model:
            return self._fit(training, exact, own, chosen)[0]

        orders = choose_orders(space.formula, options, trial)
        chosen = with_ranges(
            space.formula, training.rows, orders, options, lambda _, *own: trial(*own), Budget()
        )
        free, smoother, estimate = self._fit(training, exact, options, chosen)
        if not constrained:
            return free, smoother.rows, estimate
        assert isinstance(estimate.columns, FunctionalValues)
        weight, strength = estimate.columns.as_values(training.rows, free.problem)
        as_values, layout = (
            replace(free, search=replace(free.search, weight=weight)),
            Layout.of(free.design, training.rows),
        )
        model, estimate = constrain(
            as_values, smoother, estimate, self.constraints, layout, training.rows, strength
        )
        return model, smoother.rows, estimate

    def _few_sites(self) -> np.ndarray | None:
        """Places whose kernel sections span the solution (Wahba 1.3), if it has such and they are few.

        The representer of a slope is all but the difference of two sections close by. No short series gives
        it, so beside slopes, integrals along a curve make do with sections on a grid finer than the data.
        """
        space, box, sites = self.operator.space, self._box, []
        highest = max(len(own.derivative) for own in self.operator.sums)
        if highest > 1 or (self.operator.cells and (not highest or len(space.columns) > 1)):
            return None
        if self.operator.cells:
            sites.append(space.graded(0, box, max(_FEWEST_CELLS, 3 * len(self.observations.rows)))[:, None])
        for own in (source for source in self.combination.sources if isinstance(source, Values)):
            step = _CLOSE * (box[1] - box[0]) * np.isin(space.columns, own.derivative)
            sites += [(own.points + sign * step).clip(*box) for sign in (1, -1)]
        distinct = distinct_rows(np.vstack(sites))[0]
        enough = len(distinct) > _FEWEST_SITES
        return distinct if enough and len(distinct) * len(space.formula.terms) <= _MOST_SITES else None

    def _sites(self) -> np.ndarray:
        """The places that the basis must serve, and over which the terms' side conditions hold."""
        space, along = self.operator.space, np.clip(_SITES_FOR_A_ROW * len(self.observations.rows), *_SITES)
        size = {1: int(along), 2: _SURFACE_SITES}.get(len(space.columns))
        sites = [source.points for source in self.combination.sources if isinstance(source, Values)]
        if size:
            sites.append(lattice([space.graded(axis, self._box, size) for axis in range(len(space.columns))]))
        return distinct_rows(np.vstack(sites))[0]

    @cached_property
    def _box(self) -> np.ndarray:
        space = self.operator.space
        box = region(self.combination, space)
        for axis in np.flatnonzero(box[0] == box[1])[:1]:
            raise DataError(
                f"Every observation is at {space.columns[axis]} = {box[0, axis]:g}, so the function has no "
                "range to be estimated on. Give domain= in the formula."
            )
        return box

    def _fit(
        self, training: Training, exact: bool, options: Options, chosen: Chosen
    ) -> tuple[Model, Smoother, Estimate]:
        layout = lay_out(self.operator.space.formula, training.schema, training.rows, chosen)
        design = replace(layout.design, centre=0 * layout.design.centre, response_centre=0.0)
        n = len(self.observations.rows)
        unpenalised = design.null_size + self.spent
        if n < unpenalised + 1 + bool(design.subspaces):
            raise FitError(
                f"Too few observations: {n} can be used, and {unpenalised} unknowns are not penalised, so at "
                f"least {unpenalised + 1 + bool(design.subspaces)} are needed. Add some, or use a lower m."
            )
        fixed = fixed_theta(design, training.rows, options, n)
        refuse_unreachable(design, options, fixed, n - self.spent)
        smoother, rows = _WholeSearch(self.row_pass(fixed != 0), options, fixed), self.observations.rows
        operator, roots = self.operator.on(design), self.observations.root_weights
        if exact:
            basis = KernelSections.at(design.locations(training.rows), design.subspaces)
            columns = FunctionalValues(design, basis, operator, roots)
            solved = Solved.whole(smoother.locate(columns, smoother.first, False))
        else:
            planner = RankPlanner(replace(layout, design=design), training.rows, smoother.rows.budget)
            # The series for a derivative's representer converges slowly, and so looks done before it is.
            slopes = any(own.derivative for own in self.operator.sums)
            growth = _Doubling(planner, self.first_rank, 3 * self.first_rank if slopes else self.first_rank)
            columns = FunctionalValues(design, growth.plan.basis, operator, roots)
            estimate = adapt_basis(smoother, growth, columns, smoother.first)
            solved = Solved(estimate, _beyond(estimate.solution) * growth.plan.capped, growth.plan.capped)
        _refuse_unmet(solved.estimate.solution, options)
        observed = Observed(self.observations.dropped, rows.total_weight, rows.weights is not None, None)
        return model_of(smoother, solved, observed, layout.notes), smoother, solved.estimate


class _WholeSearch(Smoother):
    """The whole search for θ at every step: that is cheap beside a run of a forward model."""

    def locate(self, columns: Columns, start: Start, rough: bool) -> Estimate:
        searches = count()

        def choose(working: WorkingProblem, last: np.ndarray | None) -> Choice:
            problem, tuning = working.problem, self.plain
            if next(searches) >= _MOST_SEARCHES and last is not None:
                return Choice.of(Optimum(solve(problem, last)))
            if self.options.interpolates:
                tuning = replace(
                    tuning, fixed=np.sign(self.fixed) * FEATURES_LIMIT / problem.raw_traces.max()
                )
            optimum = tuning.choose(problem, last)
            theta = self.rows.trusted(working, optimum.solution.theta, last)
            if np.array_equal(theta, optimum.solution.theta):
                return Choice.of(optimum)
            return Choice.of(replace(optimum, solution=solve(problem, theta)), provisional=True)

        return self.iterate(columns, start, choose, FINAL)

    def polish(self, estimate: Estimate) -> Estimate:
        return estimate


class _Doubling(Growth):
    """Doubles each rank until its later features do next to nothing.

    The planner orders features by their size over the region. How much of that reaches the data depends on
    the functionals, so it is measured on the fit. A surface starts at twice `rank`, a curve at `curve_rank`.
    """

    def __init__(self, planner: RankPlanner, rank: int, curve_rank: int) -> None:
        design, self.planner = planner.design, planner
        axes = [sum(len(design.inputs[p.margin]) for p in own if p.penalised) for own in design.subspaces]
        self.surface = np.array(axes, dtype=int) > 1
        self.ranks = np.where(self.surface, 2 * rank, curve_rank)
        self.plan: Plan = planner.plan(np.zeros(len(axes)), self.ranks)

    def wanted(self, estimate: Estimate, rough: bool) -> Columns | None:
        columns, shares = estimate.columns, estimate.solution.feature_edf()
        tail = np.array([own[len(own) // 2 :].sum() for own in shares])
        edf = np.array([own.sum() for own in shares])
        short = (tail > np.take(_TAIL, self.surface) * (edf + 1)) & (np.array(columns.ranks) >= self.ranks)
        has_room = self.ranks < _MOST_FOR_A_ROW * estimate.solution.problem.n
        self.ranks *= 1 + (estimate.pirls_converged & short & has_room)
        self.plan = self.planner.plan(np.zeros(len(edf)), self.ranks)
        assert isinstance(columns, FunctionalValues)
        return None if self.plan.basis.ranks == columns.ranks else columns.on(self.plan.basis)


def _refuse_unmet(solution: Solution, options: Options) -> None:
    if options.interpolates and solution.rss**0.5 > 1e-6 * solution.problem.response_length > 0:
        raise FitError(
            "smoothing=0 asks to meet every observation, which no function of this space does within double "
            "precision: the problem is too ill posed for their noise, or they contradict each other. Leave "
            "smoothing out, or give a small positive one."
        )


def _beyond(solution: Solution) -> np.ndarray:
    """About the edf that the features after the last would take, if their shares fall like 1/k⁴, (q,)."""
    return np.array([own[-1:].sum() * len(own) / 3 for own in solution.feature_edf()])
