"""Further passes over a fitted model's rows, for inference that its reduced problem cannot serve."""

import sys
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, wraps
from weakref import WeakKeyDictionary

import numpy as np

from gss_py.columns.layout import Layout
from gss_py.columns.points import PointValues
from gss_py.columns.sampling import canonical_order
from gss_py.data import Rows, Training
from gss_py.engine.newton import Optimum
from gss_py.engine.search import Tuning
from gss_py.errors import collected_warnings
from gss_py.fitting.outcome import refitted
from gss_py.fitting.pirls import Choice, Estimate
from gss_py.fitting.ranks import RankPlanner
from gss_py.fitting.regression import fit_model, smoother_for
from gss_py.fitting.solvers import solve_low_rank
from gss_py.fitting.working import FINAL, Point, Start, WorkingProblem
from gss_py.posterior.imposed import Imposed
from gss_py.posterior.model import Model
from gss_py.spaces.basis import Basis, KernelSections
from gss_py.spaces.products import Locations

# In squared standard errors: a score test needs the null model's weights, and no more of its fit.
_NULL_PRECISION = 1e-3


class Refitter:
    """A model's rows, sorted as for its fit, with a `smoother` like the one that made it."""

    def __init__(self, model: Model, rows: Rows | None = None) -> None:
        """`rows` stand in for the model's own, and are sorted already."""
        if rows is None:
            rows = model.training_rows("cross-validation")
            rows = rows.take(canonical_order(rows))
        self.model, self.rows, self.columns = model, rows, PointValues(model.design, model.basis)
        found = {name: getattr(model.likelihood, name) for name in ("average", "parameters", "arrays")}
        first = replace(model.options.family, **found, errors=model.errors)
        # A family's working correlation is no part of its likelihood, so a refit holds it.
        options = model.options if first.is_least_squares else replace(model.options, ar1=model.errors.ar1)
        first = model.likelihood if model.design.formula.parts else first
        self.smoother = smoother_for(
            model.design, rows, first, options, model.search.fixed, model.budget, model.observed.source
        )
        self.point = Point(self.columns, model.posterior.coefficients)
        self.start = Start(model.likelihood, self.point, model.theta)

    def planner(self) -> RankPlanner:
        rows = self.smoother.rows
        layout = Layout.of(self.model.design, rows.planning_rows)
        return RankPlanner(layout, rows.planning_rows, rows.budget, rows.source.n)

    def working(self, basis: Basis) -> WorkingProblem:
        """About the model's fit."""
        if isinstance(basis, KernelSections):
            self.smoother.rows.use_qr()
        columns = self.columns if basis is self.model.basis else self.columns.on(basis)
        return self.smoother.rows.begin(columns, self.start, FINAL)

    def with_response(self, response: np.ndarray) -> Estimate:
        """The fit to other responses on the model's basis, with everything estimated again."""
        other = Refitter(self.model, replace(self.rows, response=response))
        columns = replace(self.columns, located=self._located)
        return other.smoother.choose(
            columns, replace(self.start, point=Point(columns, self.model.posterior.coefficients))
        )

    def under_null(
        self, null: list[int], subspaces: list[int], known_sigma: float | None, first_only: bool = False
    ) -> Estimate:
        """The whole working problem at the GML fit of the submodel with these columns and subspaces.

        With `first_only`, the other predictors stay as they were fitted.
        """
        full, design = self.model.gml_solution.theta, self.model.design
        self.smoother.rows.use_for_tests()
        held, held_theta = np.zeros(self.columns.width), np.zeros(len(full))
        if first_only:
            null = [column for column in null if column in design.null_of(0)]
            subspaces = [b for b in subspaces if not design.subspace_predictors[b]]
            held, held_theta = self.point.coefficients.copy(), full * (design.subspace_predictors > 0)
            held[self.columns.positions[0]] = 0.0

        def choose(working: WorkingProblem, guess: np.ndarray | None) -> Choice:
            problem = working.problem
            restricted = problem.restricted(null, subspaces, problem.root[:, -1] - problem.fitted(held))
            tuning = Tuning.by_gml(restricted, known_sigma)
            optimum: Optimum = tuning.local(restricted, None if guess is None else guess[subspaces])
            coefficients, theta = held.copy(), held_theta.copy()
            coefficients[problem.columns(null, subspaces)] = optimum.solution.coefficients
            theta[subspaces] = optimum.solution.theta
            return Choice(optimum, coefficients, theta)

        start = replace(self.start, theta=full, working=self._at_fit)
        return self.smoother.iterate(self.columns, start, choose, _NULL_PRECISION)

    @cached_property
    def _at_fit(self) -> WorkingProblem:
        return self.smoother.rows.begin(self.columns, self.start, FINAL)

    @cached_property
    def _located(self) -> tuple[Rows, Locations]:
        return self.rows, self.model.design.locations(self.rows)


def _once_for_each(derive: Callable[[Model], Model]) -> Callable[[Model], Model]:
    """Keep what is derived from a model for as long as that model lives."""
    kept: WeakKeyDictionary[Model, Model] = WeakKeyDictionary()

    @wraps(derive)
    def remembered(model: Model) -> Model:
        derived = kept.get(model) or derive(model)
        if derived is not model:
            kept[model] = derived
        return derived

    return remembered


@_once_for_each
def for_testing(model: Model) -> Model:
    """The model, or its GML fit if the user's choice of smoothing may have left the basis too coarse."""
    options = model.options
    held = options.smoothing is not None or options.df is not None or options.sigma is not None
    if not held or not model.has_data or isinstance(model.basis, KernelSections):
        return model
    search = replace(model.search, fixed=np.full(len(model.theta), np.nan))
    model = replace(model, options=options.by("gml"), search=search, imposed=Imposed())
    refitter = Refitter(model)
    solved = solve_low_rank(refitter.smoother, refitter.planner(), replace(refitter.start, theta=None))
    return refitted(model, refitter.smoother, solved.estimate)


@_once_for_each
def with_effects_as_columns(model: Model) -> Model:
    """The same model, fitted again without elimination if its effects are independent and few enough."""
    design, observed = model.design, model.observed
    if not design.eliminated or not model.has_data or any(item.correlated for item in design.random):
        return model
    source = observed.source if model.is_sampled else None
    training = Training(model.training_rows("a refit"), design.schema, observed.dropped, source=source)
    budget = replace(model.budget, dense_effects=sys.maxsize, dense_effect_cells=sys.maxsize)
    with collected_warnings():
        return fit_model(design.formula, training, model.options, budget=budget)


@_once_for_each
def on_full_basis(model: Model) -> Model:
    """The same fit. If it is an exact curve too rough for its finite basis, that is enlarged."""
    if not model.posterior.outruns_basis or model.interpolates or not model.has_data:
        return model
    search, options = replace(model.search, fixed=model.theta), replace(model.options, effort="full")
    refitter = Refitter(replace(model, search=search, options=options))
    estimate = solve_low_rank(refitter.smoother, refitter.planner()).estimate
    exact = model.posterior.at(estimate.solution.problem, model.theta)
    return refitted(model, refitter.smoother, estimate.with_solution(exact))
