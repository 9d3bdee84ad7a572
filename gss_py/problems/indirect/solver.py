"""Lays a space out over the region that the functionals reach, and grows its basis until the fit is done."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from gss_py.columns.layout import Layout, lay_out
from gss_py.columns.smooths import Chosen
from gss_py.data import Rows, Training, training_rows
from gss_py.engine.solution import ByFeatures, Solution
from gss_py.errors import DataError, FitError
from gss_py.fitting.constraints.constraining import constrain
from gss_py.fitting.constraints.constraint import Constraint
from gss_py.fitting.ranges import with_ranges
from gss_py.fitting.ranks import RankPlanner
from gss_py.fitting.regression import choose_orders, fixed_theta, model_of, refuse_unreachable
from gss_py.fitting.solvers import Solved
from gss_py.options import Options
from gss_py.posterior.model import Model
from gss_py.problems.indirect.mesh import lattice
from gss_py.problems.indirect.observations import Observations
from gss_py.problems.indirect.operator import Operator
from gss_py.problems.indirect.reduction import FunctionalReducer
from gss_py.problems.indirect.sources import Combination, Values, box_around
from gss_py.problems.indirect.space import Space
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
    """`reducer` makes the source of rows from a design and the other fields of `FunctionalReducer`.

    `spent` counts unknowns besides the function, and `first_rank` is where a curve's basis starts.
    """

    combination: Combination
    operator: Operator
    observations: Observations
    constraints: Sequence[Constraint]
    reducer: Callable[..., FunctionalReducer]
    first_rank: int
    spent: int = 0
    exact: bool = True

    def fit(self, options: Options) -> tuple[Model, FunctionalReducer]:
        space = self.operator.space
        constrained = bool(self.constraints or options.bounds) or any(t.shapes for t in space.formula.terms)
        few = self._few_sites() if self.exact and not constrained else None
        training, exact = training_at(space, self._sites() if few is None else few), few is not None

        def trial(own: Options, chosen: Chosen) -> Model:
            return self._fit(training, exact, own, chosen)[0]

        orders = choose_orders(space.formula, options, trial)
        chosen = with_ranges(space.formula, training.rows, orders, options, lambda _, *own: trial(*own))
        free, reducer = self._fit(training, exact, options, chosen)
        if not constrained:
            return free, reducer
        weight, strength = reducer.as_values(free.basis, free.problem)
        model = constrain(replace(free, total_weight=weight), reducer, self.constraints, strength=strength)
        # A free fit that could not settle, at the edge of a model's domain, says nothing against this one.
        return (replace(model, converged=reducer.settled) if model.is_constrained else model), reducer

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
        count = {1: int(along), 2: _SURFACE_SITES}.get(len(space.columns))
        sites = [source.points for source in self.combination.sources if isinstance(source, Values)]
        if count:
            sites.append(
                lattice([space.graded(axis, self._box, count) for axis in range(len(space.columns))])
            )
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
    ) -> tuple[Model, FunctionalReducer]:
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
        reducer = self.reducer(
            design,
            training.rows,
            options,
            fixed,
            observations=self.observations,
            operator=self.operator.on(design),
        )
        if exact:
            basis = KernelSections.at(design.locations(training.rows), design.subspaces)
            optimum, none = reducer.settle(basis, partial(reducer.choose, basis), None), np.zeros(len(fixed))
            solved = Solved(basis, optimum, none, none > 0)
        else:
            solved = self._grow(reducer, replace(layout, design=design), training.rows)
        _refuse_unmet(solved.optimum.solution, options)
        model = model_of(reducer, layout, solved, training._replace(dropped=self.observations.dropped))
        model = replace(model, rows=None, weighted=self.observations.rows.weights is not None)
        return model.with_notes((), solved.optimum.solution), reducer

    def _grow(self, reducer: FunctionalReducer, layout: Layout, sites: Rows) -> Solved:
        """Double each rank until its later features do next to nothing.

        The planner orders features by their size over the region. How much of that reaches the data depends
        on the functionals, so it is measured on the fit.
        """
        design, planner = layout.design, RankPlanner(layout, sites)
        axes = [
            sum(len(design.inputs[part.margin]) for part in own if part.penalised) for own in design.subspaces
        ]
        surface = np.array(axes, dtype=int) > 1
        # The series for a derivative's representer converges slowly, and so looks done before it is.
        slopes = any(own.derivative for own in self.operator.sums)
        ranks, idle = self.first_rank * np.where(surface, 2, 1 + 2 * slopes), np.zeros(len(axes))
        basis, theta = planner.plan(idle, ranks).basis, None
        while True:
            optimum = reducer.settle(basis, partial(reducer.choose, basis), theta)
            theta, shares = optimum.solution.theta, _shares(optimum.solution)
            tail = np.array([own[len(own) // 2 :].sum() for own in shares])
            edf = np.array([own.sum() for own in shares])
            short = (tail > np.take(_TAIL, surface) * (edf + 1)) & (np.array(basis.ranks) >= ranks)
            ranks = ranks * (1 + (reducer.settled & short & (ranks < _MOST_FOR_A_ROW * reducer.n)))
            plan = planner.plan(idle, ranks)
            if plan.basis.ranks == basis.ranks:
                return Solved(basis, optimum, _beyond(shares) * plan.capped, plan.capped)
            basis = plan.basis


def _refuse_unmet(solution: Solution, options: Options) -> None:
    if options.interpolates and solution.rss**0.5 > 1e-6 * np.linalg.norm(solution.problem.root[:, -1]) > 0:
        raise FitError(
            "smoothing=0 asks to meet every observation, which no function of this space does within double "
            "precision: the problem is too ill posed for their noise, or they contradict each other. Leave "
            "smoothing out, or give a small positive one."
        )


def _shares(solution: Solution) -> Sequence[np.ndarray]:
    """The degrees of freedom that each feature takes, by subspace."""
    problem = solution.problem
    if isinstance(solution, ByFeatures):
        shares = solution.influence.diagonal()
    else:
        _, singular, axes = np.linalg.svd(problem.features * solution.scale, full_matrices=False)
        shares = singular**2 / (1 + singular**2) @ np.square(axes)
    return [shares[block] for block in problem.blocks]


def _beyond(shares: Sequence[np.ndarray]) -> np.ndarray:
    """About how many the features after the last would take, if their shares fall like 1/k⁴."""
    return np.array([own[-1:].sum() * len(own) / 3 for own in shares])
