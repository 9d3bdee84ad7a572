"""From a formula, clean rows and options to a fitted model."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial, wraps
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from gss_py.columns.design import Design
from gss_py.columns.layout import Layout, lay_out
from gss_py.columns.moments import with_exact_moments
from gss_py.columns.sampling import bounded_sample, canonical_order
from gss_py.columns.smooths import Chosen
from gss_py.data import Rows, Training, training_rows
from gss_py.data.large import open_blocks, streamed_training
from gss_py.data.source import Resident
from gss_py.data.structure import Structure
from gss_py.data.training import Recipe
from gss_py.engine.problem import Problem
from gss_py.engine.search import Tuning
from gss_py.engine.solution import FEATURES_LIMIT, Solution
from gss_py.errors import DataError, FitError, FormulaError, listing, suggestion
from gss_py.fitting.constraints.constraining import constrain
from gss_py.fitting.constraints.constraint import Constraint
from gss_py.fitting.constraints.demands import shapes_and_bounds
from gss_py.fitting.curve import is_lone_curve, solve_curve
from gss_py.fitting.ranges import with_ranges
from gss_py.fitting.ranks import RankPlanner
from gss_py.fitting.reweighting import Reweighter
from gss_py.fitting.rows.reduction import Reducer
from gss_py.fitting.solvers import Solved, most_exact_rows, solve_exact, solve_low_rank, solve_on
from gss_py.fitting.whitening import Whitener, first_errors
from gss_py.formula import Formula, Smooth, parse
from gss_py.likelihoods.likelihood import Likelihood
from gss_py.options import Options
from gss_py.posterior.curve.solution import CurveSolution
from gss_py.posterior.model import Model
from gss_py.posterior.streaming import refuse_unstreamable
from gss_py.spaces.basis import KernelSections
from gss_py.spaces.capped import Capped

_QUICK_EXACT_ROWS = 2000
_SAMPLE_ROWS = 100_000


def prepare(formula: str, data: Any, context: Any, **given: Any) -> tuple[Formula, Training, Options]:
    """Check everything that the user gave, cheapest first."""
    options, parsed = Options.checked(**given), parse(formula, context)
    if (blocks := open_blocks(data)) is not None:
        refuse_unstreamable(blocks, options, given.get("weights"))
        recipe = Recipe(parsed, options.weights, options.missing, options.family.response_range)
        return parsed, streamed_training(blocks, recipe), options
    structure = Structure(
        options.ar1 is not None, options.order, options.groups, options.variance_by, given.get("covariance")
    )
    training = training_rows(
        parsed,
        data,
        weights=given.get("weights"),
        missing=options.missing,
        allowed=options.family.response_range,
        structure=structure,
    )
    return parsed, training, options


def fit_model(
    formula: Formula, training: Training, options: Options, constraints: Sequence[Constraint] = ()
) -> Model:
    if not formula.terms and not formula.intercept:
        raise FormulaError("The formula has no terms and no intercept. Add one.")
    if _is_worth_sampling(training, options):
        sample = bounded_sample(training.rows, training.schema, _SAMPLE_ROWS)
        sampled = training._replace(rows=sample, source=Resident(training.rows))
        model = fit_model(formula, sampled, options, constraints)
        return replace(model, rows=training.rows).with_notes([], model.solution)
    rows = training.rows.take(canonical_order(training.rows))
    fit = partial(_fit, formula, training)
    orders = choose_orders(formula, options, partial(fit, rows))
    chosen = with_ranges(formula, rows, orders, options, fit)
    reducer, layout = _set_up(formula, training, rows, options, chosen)
    solved = _solve(reducer, layout)
    # Constraints lower tr A, so their fit may have a GCV score where alpha leaves the free one none.
    may_regain = options.alpha > 1 and solved.optimum.solution.residual_df > 1
    model = constrain(model_of(reducer, layout, solved, training, may_regain), reducer, constraints, layout)
    if may_regain and (model.imposed is None or model.imposed.binding is None):
        _refuse_unscored(reducer, solved)
    return model


def _is_worth_sampling(training: Training, options: Options) -> bool:
    """Whether rows in memory are so many that the model is better planned on a sample of them."""
    needs_all = options.structure_names or options.method in ("loocv", "kfold") or options.solver == "exact"
    many = training.source is None and len(training.rows) > 2 * _SAMPLE_ROWS
    return many and not needs_all and not options.interpolates


def reducer_of(model: Model) -> Reducer:
    """For another pass over a fitted model's rows."""
    rows = model.training_rows("cross-validation")
    shared = model.design, rows.take(canonical_order(rows)), model.options, model.fixed, None, model.source
    if model.likelihood is not None:
        reducer = Reweighter(*shared, likelihood=model.likelihood)
        return reducer.starting_at(model.basis, model.solution.coefficients)
    return Reducer(*shared) if model.errors is None else Whitener(*shared, errors=model.errors)


def planner_of(reducer: Reducer) -> RankPlanner:
    return RankPlanner(Layout.of(reducer.design, reducer.planning_rows), reducer.planning_rows, reducer.n)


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
    fixed = np.full(len(model.theta), np.nan)
    reducer = replace(reducer_of(model), options=options.by("gml"), fixed=fixed)
    solved = solve_low_rank(reducer, planner_of(reducer))
    solution = solved.optimum.solution
    changes: dict[str, Any] = {
        "basis": solved.basis,
        "problem": solution.problem,
        "theta": solution.theta,
        "curve": None,
        "unweighted": None,
        "imposed": None,
    }
    return replace(model, options=reducer.options, fixed=fixed, **changes, **reducer.findings(solution))


@_once_for_each
def on_full_basis(model: Model) -> Model:
    """The same fit. If it is an exact curve too rough for its finite basis, that is enlarged."""
    if not model.outruns_basis or model.interpolates or not model.has_data:
        return model
    reducer = reducer_of(model)
    planner = planner_of(reducer)
    plan = planner.plan(model.theta * model.total_weight, planner.least)
    return replace(model, basis=plan.basis, problem=solve_on(plan, reducer, model.theta).problem)


def choose_orders(
    formula: Formula, options: Options, fit: Callable[[Options, Chosen], Model]
) -> dict[str, int]:
    """m for each smooth with m="auto": the one with the lowest GCV score, one smooth at a time."""
    smooths = [spec for term in formula.terms for spec in term.margins if isinstance(spec, Smooth)]
    orders = {spec.label: 2 for spec in smooths if spec.options.get("m") == "auto"}
    if not orders:
        return orders
    by_gcv = options.by("gcv", alpha=options.alpha)
    first = fit(by_gcv, orders)
    # Deviances compare only at one α, so the negative binomial's is held.
    best, by_gcv = first.comparable_gcv(options.alpha), replace(by_gcv, family=first.family)
    for label in orders:
        for m in (3, 1, 4):
            try:
                score = fit(by_gcv, {**orders, label: m}).comparable_gcv(options.alpha)
            except FitError:
                # An order whose polynomials the data cannot determine is no candidate.
                continue
            if score < best * (1 - 1e-6):
                best, orders[label] = score, m
    return orders


def _fit(formula: Formula, training: Training, rows: Rows, options: Options, orders: Chosen) -> Model:
    """The fit without constraints."""
    reducer, layout = _set_up(formula, training, rows, options, orders)
    return model_of(reducer, layout, _solve(reducer, layout), training)


def _set_up(
    formula: Formula, training: Training, rows: Rows, options: Options, orders: Chosen
) -> tuple[Reducer, Layout]:
    """The layout, and the source of rows that the errors call for."""
    _refuse_overflow(formula, rows)
    likelihood, schema = None, training.schema
    source = training.source if len(rows) == len(training.rows) else None
    whole = source.rows if isinstance(source, Resident) else rows
    if not options.family.is_linear:
        likelihood = Likelihood.before_fitting(options.family, whole, formula.response.text)
    layout = lay_out(formula, schema, likelihood.working_rows(rows) if likelihood else rows, orders, whole)
    layout = with_exact_moments(layout, rows, None if isinstance(source, Resident) else source)
    design = layout.design
    n = len(rows) if source is None else source.n
    shared = design, rows, options, fixed_theta(design, rows, options, n), None, source
    refuse_unreachable(design, options, shared[3], n)
    shapes_and_bounds(design, options, rows)
    if likelihood is not None:
        return Reweighter(*shared, likelihood=likelihood), layout
    if options.structure_names:
        return Whitener(*shared, errors=first_errors(options, rows, schema, training.covariance_root)), layout
    return Reducer(*shared), layout


def _refuse_unscored(reducer: Reducer, solved: Solved) -> None:
    options, n, solution = reducer.options, reducer.n, solved.optimum.solution
    if not np.isinf(reducer.tuning(solved.basis).criterion.value(solution)):
        return
    if options.alpha > 1 and options.alpha * (n - solution.residual_df) >= n:
        raise FitError(
            f"alpha={options.alpha:g} times tr A exceeds the {n} rows, so GCV has no value. Lower it."
        )
    raise FitError(
        f"method={options.method!r} has no value for this model: it leaves no degrees of freedom for "
        "error, or one row alone determines a coefficient. Use method='gml', more smoothing, or fewer "
        "terms."
    )


def model_of(
    reducer: Reducer, layout: Layout, solved: Solved, training: Training, score_later: bool = False
) -> Model:
    """The model that a solver found, if it can be trusted."""
    design, options = reducer.design, reducer.options
    solution, tuning = solved.optimum.solution, reducer.tuning(solved.basis)
    if not reducer.exact_response:
        _refuse_inaccurate(design, solution, options)
    _refuse_redundant(design, solution.problem)
    if not score_later:
        _refuse_unscored(reducer, solved)
    model = Model(
        design=design,
        basis=solved.basis,
        problem=solution.problem,
        theta=solution.theta,
        fixed=reducer.fixed,
        left_out=solved.left_out,
        sigma=tuning.criterion.sigma(solution),
        score=tuning.criterion.score(solution),
        steps=solved.optimum.steps,
        converged=solved.optimum.converged and reducer.settled,
        options=options,
        total_weight=reducer.total_weight,
        weighted=reducer.rows.weights is not None,
        dropped=training.dropped,
        rows=training.rows,
        source=training.source,
        totals=training.source.totals if training.source else None,
        notes=layout.notes,
        curve=solution.curve if isinstance(solution, CurveSolution) else None,
        given_weight=None if options.is_plain else reducer.all_rows.total_weight,
        **reducer.findings(solution),
    )
    if model.likelihood is not None:
        vars(model)["solution"] = solution
        model = replace(model, score=model.criterion.score(solution))
    return model.with_notes(_solver_notes(model, solved, tuning, reducer.exact_response), solution)


def _solve(reducer: Reducer, layout: Layout) -> Solved:
    solver = reducer.options.solver
    if solver != "lowrank" and is_lone_curve(reducer):
        return solve_curve(reducer, layout)
    if solver == "exact" or (solver == "auto" and reducer.options.interpolates):
        return solve_exact(reducer)
    solved = solve_low_rank(reducer, RankPlanner(layout, reducer.planning_rows, reducer.n))
    affordable = reducer.n <= min(_QUICK_EXACT_ROWS, most_exact_rows(len(layout.design.subspaces)))
    cut_short = solved.capped.any() and not solved.halted
    return solve_exact(reducer) if solver == "auto" and affordable and cut_short else solved


def fixed_theta(design: Design, rows: Rows, options: Options, n: int) -> np.ndarray:
    """θ = 1/(n·smoothing) where the user holds it, and NaN where it is to be estimated."""
    ratios = _fixed_ratios(design, options)
    if not options.interpolates:
        return 1 / (n * ratios)
    if not np.isin(ratios, [0, np.inf]).all():
        raise FitError(
            "smoothing=0 interpolates, which leaves nothing for other smoothed terms to fit. Give 0 for "
            "all of them, or a small positive number."
        )
    at, weights = design.locations(rows), np.ones(len(rows)) if rows.weights is None else rows.weights
    largest = max(weights @ at.variance(subspace, {}, {}, {}) for subspace in design.subspaces)
    return np.where(ratios == 0, FEATURES_LIMIT / largest, 0.0)


def _fixed_ratios(design: Design, options: Options) -> np.ndarray:
    labels, smoothing = design.subspace_labels, options.smoothing
    ratios = np.full(len(labels), np.nan)
    if not isinstance(smoothing, Mapping):
        if smoothing is not None and not labels:
            raise FitError(
                "smoothing= has nothing to act on: the formula has no penalised term. Leave it out."
            )
        ratios[:] = np.nan if smoothing is None else smoothing
        return ratios
    squeezed = {label.replace(" ", ""): [b] for b, label in enumerate(labels)}
    for label, value in smoothing.items():
        chosen = squeezed.get(label.replace(" ", ""))
        if chosen is None:
            try:
                chosen = design.parts(design.find(label))[1]
            except FormulaError:
                chosen = []
        if not chosen:
            raise FitError(
                f"smoothing names {label!r}, which is not a penalised term or "
                f"subspace.{suggestion(label, labels)} The subspaces are {listing(labels, 8) or 'none'}."
            )
        ratios[chosen] = value
    return ratios


def _refuse_overflow(formula: Formula, rows: Rows) -> None:
    arrays = {formula.response.text: rows.response, "weights": rows.weights, **rows.values}
    for name, values in arrays.items():
        size = 0.0 if values is None else max(values.max(), -values.min())
        if size and not 1e-50 < size < 1e50:
            raise DataError(
                f"{name} is of size {size:.3g}, too extreme for its squares to be safe. Rescale it."
            )


def refuse_unreachable(design: Design, options: Options, fixed: np.ndarray, n: int) -> None:
    if options.df is None:
        return
    if not np.isnan(fixed).any():
        raise FitError(
            f"df={options.df:g} needs a penalised term whose smoothing is not fixed. Leave out one of them."
        )
    if not design.null_size <= options.df < n:
        raise FitError(
            f"df={options.df:g} is out of reach: it must be at least {design.null_size}, the number of "
            f"unpenalised columns with the intercept, and below the {n} rows."
        )


def _refuse_inaccurate(design: Design, solution: Solution, options: Options) -> None:
    terms, spread = (
        listing(item.label for item in design.components),
        np.linalg.norm(solution.problem.root[:, -1]),
    )
    if options.interpolates and solution.rss**0.5 > 1e-6 * spread + 1e-90:
        cause = (
            "k= leaves too few functions. Drop it"
            if any(isinstance(margin, Capped) for margin in design.margins)
            else "rows at the same or almost the same place differ in their response. Average those rows"
        )
        raise FitError(
            f"smoothing=0 interpolates, but {terms} cannot pass through every row: {cause}, or give a small "
            "positive smoothing."
        )
    beyond = (solution.theta * solution.problem.traces > 10 * FEATURES_LIMIT).any()
    if beyond and not isinstance(solution, CurveSolution):
        raise FitError(
            f"The smoothing of {terms} is too light for double precision. Give a larger smoothing, or "
            "smoothing=0 to interpolate."
        )
    if isinstance(solution, CurveSolution) and not solution.curve.mismatch <= 1e-5:
        raise FitError(
            f"The exact spline of {terms} is beyond double precision: its gaps are too uneven for "
            f"m={solution.curve.m} and so little smoothing. Use a smaller m, more smoothing, or "
            "solver='lowrank'."
        )


def _refuse_redundant(design: Design, problem: Problem) -> None:
    for index, component in enumerate(design.components):
        if not component.null and not problem.traces[list(component.subspaces)].any():
            own = {name for variable in design.variables([index]) for name in variable.columns}
            others = [(k, other.label) for k, other in enumerate(design.components) if other.null]
            related = [
                label for k, label in others if any(own & set(v.columns) for v in design.variables([k]))
            ]
            raise FitError(
                f"{component.label} adds nothing: {listing(related or [label for _, label in others])} can "
                "already fit all of it without a penalty. Remove one of them."
            )


def _solver_notes(model: Model, solved: Solved, tuning: Tuning, exact_response: bool) -> list[str]:
    notes, solution = [], solved.optimum.solution
    if exact_response:
        notes.append(
            f"The unpenalised terms fit {model.design.formula.response.text} exactly, so the smooth parts "
            "are zero, and standard errors and tests reflect only rounding. Check that it is the response "
            "you meant."
        )
    if model.options.df is not None and abs(tuning.shortfall(solution)) > 1e-4:
        raise FitError(
            f"df={model.options.df:g} is out of reach: the nearest that these terms come on these data is "
            f"{model.n - solution.residual_df:.4g}. Give a df within that."
        )
    if (
        model.options.method == "discrepancy"
        and np.isnan(model.fixed).any()
        and tuning.shortfall(solution) > 1e-4
    ):
        notes.append(
            f"No smoothing brings the residuals down to sigma={model.sigma:g}; the roughest fit leaves "
            f"{model.score**0.5:.4g}. Check sigma, or use method='gml'."
        )
    cut = dict.fromkeys(
        model.design.term_of(b).label for b in np.flatnonzero(solved.capped & (solved.left_out > 1)).tolist()
    )
    # Separation has a note of its own.
    if cut and solved.halted and not (model.likelihood and model.likelihood.cushion):
        notes.append(
            f"Finer detail of {listing(cut)} was left out: the residuals are larger than family "
            f"{model.family.name} allows, and it would only follow their noise. Check the family and weights."
        )
    if cut and not exact_response and not solved.halted:
        notes.append(
            f"{listing(cut)} reached the largest rank allowed, so finer detail is smoothed away. Give k= or "
            "smoothing= to choose the detail yourself, or fit the data in parts."
        )
    return notes
