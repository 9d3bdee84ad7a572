"""From a formula, clean rows and options to a fitted regression."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from gss_py.budget import Budget
from gss_py.columns.design import Design
from gss_py.columns.grouped import GroupedColumns
from gss_py.columns.joining import of_each_part
from gss_py.columns.layout import Layout, lay_out
from gss_py.columns.moments import with_exact_moments
from gss_py.columns.sampling import bounded_sample, canonical_order
from gss_py.columns.smooths import Chosen
from gss_py.data import Rows, Training
from gss_py.data.gaps import keeping_gaps
from gss_py.data.large import Blocks, open_blocks, streamed_training
from gss_py.data.predictors import without_dot
from gss_py.data.rows import refuse_extreme_size
from gss_py.data.source import Resident, Source
from gss_py.data.structure import Structure
from gss_py.data.training import Recipe, in_memory
from gss_py.errors import FitError, FormulaError, keyword, option
from gss_py.fitting.adaptation import Solved
from gss_py.fitting.constraints.constraining import constrain
from gss_py.fitting.constraints.constraint import Constraint
from gss_py.fitting.constraints.demands import shapes_and_bounds
from gss_py.fitting.curve import is_lone_curve, solve_curve
from gss_py.fitting.guide import guided
from gss_py.fitting.holding import refuse_unreachable
from gss_py.fitting.kernels import choose_orders, with_ranges
from gss_py.fitting.outcome import model_of, observed_in, refuse_unscored
from gss_py.fitting.parts import (
    after_even_fit,
    for_each_class,
    for_parts,
    with_every_part,
    with_given_parts,
    with_leverages,
)
from gss_py.fitting.passes.base import RowPass, working_rows
from gss_py.fitting.passes.direct import InBlocks, InMemory
from gss_py.fitting.passes.grouped import Grouped
from gss_py.fitting.passes.grouped_errors import GroupedErrors
from gss_py.fitting.passes.profiled import Profiled, with_final_baseline
from gss_py.fitting.passes.sketched import Sketched
from gss_py.fitting.passes.stacked import Stacked
from gss_py.fitting.passes.whitened import Whitened, first_errors
from gss_py.fitting.principal_axes import turned
from gss_py.fitting.random_terms import settled
from gss_py.fitting.ranks import RankPlanner
from gss_py.fitting.safeguards import SeparationGuard
from gss_py.fitting.smoother import Smoother
from gss_py.fitting.solvers import most_exact_rows, solve_exact, solve_low_rank
from gss_py.fitting.validation import refuse_too_many_cells
from gss_py.formula import Formula, parse
from gss_py.formula.dot import has_dot
from gss_py.formula.foreign import as_text
from gss_py.likelihoods import Likelihood
from gss_py.likelihoods.baseline import WithBaseline
from gss_py.likelihoods.joint import Joint
from gss_py.likelihoods.quantile import CheckLoss
from gss_py.notes import Note
from gss_py.options import Options
from gss_py.posterior.model import Model
from gss_py.progress import activity

_MOST_TURNS = 12


def prepare(formula: Any, data: Any, context: Any, **given: Any) -> tuple[Formula, Training, Options]:
    """Check everything that the user gave, cheapest first."""
    options, text, notes = Options.checked(**given), as_text(formula), list[Note]()
    if has_dot(text):
        text, notes = without_dot(text, data, context, options.columns, options.missing == "keep")
    structure = Structure(
        options.ar1 is not None,
        options.order,
        options.groups,
        options.variance_by,
        given.get("covariance"),
        options.clusters,
        folds=options.folds if isinstance(options.folds, str) else None,
    )
    weights = given.get("weights")
    parsed = with_given_parts(parse(text, context), options, context)
    recipe = Recipe(parsed, weights, options.missing, options.family.responses, structure)
    if (blocks := open_blocks(data)) is not None:
        _refuse_unstreamable(blocks, options, weights)
    if options.missing == "keep":
        recipe = keeping_gaps(recipe, data)
    training = in_memory(recipe, data) if blocks is None else streamed_training(blocks, recipe)
    return with_every_part(recipe.formula, training, options), training._replace(notes=tuple(notes)), options


@activity("Fitting")
def fit_model(
    formula: Formula,
    training: Training,
    options: Options,
    constraints: Sequence[Constraint] = (),
    budget: Budget = Budget(),  # noqa: B008 - it is immutable
) -> Model:
    shaped = options.bounds or constraints or formula.shapes
    if shaped and options.vcov == "robust":
        raise FitError(
            f"{options.robustness} is not available with constraints, whose limits rest on Gaussian errors. "
            "Leave one of them out."
        )
    if not formula.terms and not formula.intercept:
        raise FormulaError("The formula has no terms and no intercept. Add one.")
    formula = for_each_class(formula, training, options)
    options = for_parts(formula, training, options, bool(shaped))
    if not options.family.has_intercept:
        _refuse_beside_baseline(formula, options, constraints)
    needs_all = (
        options.structure_names
        or options.family.needs_all_rows
        or options.leaves_rows_out
        or options.solver == "exact"
        or options.interpolates
    )
    if training.source is None and len(training.rows) > 2 * budget.planning_rows and not needs_all:
        sample = bounded_sample(training.rows, training.schema, budget.planning_rows)
        sampled = training._replace(rows=sample, source=Resident(training.rows))
        return fit_model(formula, sampled, options, constraints, budget).observing(rows=training.rows)
    if isinstance(options.family, CheckLoss):
        family, with_guide = guided(
            options.family, formula, training.rows, partial(_plain_fit, training, options, budget)
        )
        options, training = replace(options, family=family), training._replace(rows=with_guide)
    rows = training.rows.take(canonical_order(training.rows))
    fit = partial(_free_fit, formula, training, budget)
    orders = choose_orders(formula, options, partial(fit, rows))
    chosen = with_ranges(formula, rows, orders, options, fit, budget)
    smoother, layout = _set_up(
        formula, training, budget, rows, options, chosen, "constraints=" * bool(constraints)
    )
    solved, layout = _solve_on_axes(smoother, layout)
    # Constraints lower tr A, so their fit may have a GCV score where alpha leaves the free one none.
    may_regain = options.alpha > 1 and solved.estimate.solution.residual_df > 1
    free = model_of(smoother, solved, observed_in(training, smoother), layout.notes, may_regain)
    if isinstance(smoother.rows, Stacked):
        return with_leverages(free, smoother.rows, solved.estimate)
    model = constrain(free, smoother, solved.estimate, constraints, layout, smoother.rows.planning_rows)[0]
    if may_regain and not model.is_constrained:
        refuse_unscored(smoother, solved.estimate)
    return with_final_baseline(model, rows)


def smoother_for(
    design: Design,
    rows: Rows,
    likelihood: Likelihood,
    options: Options,
    fixed: np.ndarray,
    budget: Budget,
    source: Source | None = None,
) -> Smoother:
    """With the pass that suits the errors and the rows. With a `source`, `rows` are a sample of it."""
    row_pass: RowPass
    if design.eliminated:
        kind = Grouped if likelihood.errors.is_independent else GroupedErrors
        row_pass = kind(rows, likelihood, budget, source, GroupedColumns(design), fixed, options)
    elif isinstance(likelihood, Joint):
        row_pass = Stacked(rows, likelihood, budget, design)
    elif not likelihood.errors.is_independent:
        row_pass = Whitened(rows, likelihood, budget, fixed, options.ar1 == "estimate")
    elif isinstance(likelihood, WithBaseline):
        row_pass = Profiled(rows, likelihood, budget)
    else:
        row_pass = (
            InMemory(rows, likelihood, budget)
            if source is None
            else InBlocks(rows, likelihood, budget, source)
        )
        row_pass = row_pass if options.leaves_rows_out else Sketched(row_pass)
    return Smoother(row_pass, options, fixed, SeparationGuard(design, row_pass))


def _free_fit(
    formula: Formula,
    training: Training,
    budget: Budget,
    rows: Rows,
    options: Options,
    chosen: Chosen,
    obstacle: str = "",
) -> Model:
    smoother, layout = _set_up(formula, training, budget, rows, options, chosen, obstacle)
    return model_of(smoother, _solve_on_axes(smoother, layout)[0], observed_in(training, smoother))


def _plain_fit(training: Training, options: Options, budget: Budget, formula: Formula, rows: Rows) -> Model:
    """By least squares and GML, without any shapes."""
    plain, rows = Options(average=options.average, missing=options.missing), rows.take(canonical_order(rows))
    fit = partial(_free_fit, formula, training._replace(rows=rows), budget)
    orders = choose_orders(formula, plain, partial(fit, rows))
    return fit(rows, plain, with_ranges(formula, rows, orders, plain, fit, budget))


def _set_up(
    formula: Formula,
    training: Training,
    budget: Budget,
    rows: Rows,
    options: Options,
    chosen: Chosen,
    obstacle: str = "",
) -> tuple[Smoother, Layout]:
    """Everything that can be refused without a fit is refused here. For `obstacle`, see `settled`."""
    _refuse_overflow(formula, rows)
    schema, source = training.schema, training.source if len(rows) == len(training.rows) else None
    whole, n = (
        source.rows if isinstance(source, Resident) else rows,
        len(rows) if source is None else source.n,
    )
    likelihood = options.family.prepared(whole, formula.response.text)
    over = rows if options.average == "data" else None
    guess = None
    if isinstance(likelihood, Joint) and likelihood.even is not None:
        alone = replace(options.by(), family=likelihood.even, solver="lowrank", spread=None, zeros=None)
        even = _free_fit(formula.parts[""], training, budget, rows, alone, chosen, options.cause_of_parts)
        likelihood, rows, guess = after_even_fit(likelihood, even, rows)
    planning = working_rows(likelihood, rows)
    layout = of_each_part(formula, lambda part: lay_out(part, schema, planning, chosen, whole, source, over))
    layout = with_exact_moments(layout, rows, None if isinstance(source, Resident) else source)
    layout, fixed = settled(layout, rows, n, options, budget, obstacle)
    design = layout.design
    refuse_too_many_cells(options, n, design.null_size, budget)
    refuse_unreachable(design, options, fixed, n)
    shapes_and_bounds(design, options, rows)
    likelihood = replace(likelihood, errors=first_errors(options, rows, schema, training.covariance_root))
    smoother = smoother_for(design, rows, likelihood, options, fixed, budget, source)
    smoother.guess = None if guess is None else np.append(guess, np.zeros(len(fixed) - len(guess)))
    return smoother, layout


def _solve_on_axes(smoother: Smoother, layout: Layout) -> tuple[Solved, Layout]:
    """With the layout on the principal axes of any correlated effects that are subspaces."""
    solved = _solve(smoother, layout)
    for _ in range(_MOST_TURNS):
        if (better := turned(layout, solved.estimate, smoother)) is None:
            return solved, layout
        solved, layout = _solve(smoother, better), better
    return replace(solved, estimate=replace(solved.estimate, pirls_converged=False)), layout


def _solve(smoother: Smoother, layout: Layout) -> Solved:
    rows, options, design = smoother.rows, smoother.options, layout.design
    if options.solver != "lowrank" and is_lone_curve(smoother, design):
        return solve_curve(smoother, layout)
    if options.solver == "exact" or (options.solver == "auto" and options.interpolates):
        return solve_exact(smoother, design)
    planner = RankPlanner(layout, rows.planning_rows, rows.budget, rows.source.n)
    refuse_too_many_cells(options, rows.n, design.null_size + planner.least.sum(), rows.budget)
    solved = solve_low_rank(smoother, planner)
    affordable = rows.n <= min(rows.budget.fallback_rows, most_exact_rows(len(design.subspaces), rows.budget))
    # The exact basis has no feature for each level, by which axes could turn.
    affordable &= not any(item.correlated for item in design.random)
    if options.solver == "auto" and affordable and solved.capped.any() and solved.shortfall is None:
        return solve_exact(smoother, design)
    return solved


def _refuse_unstreamable(blocks: Blocks, options: Options, weights: Any) -> None:
    """Stop, before any row is read, at an option that needs all the rows at once."""
    remedies = {
        option("solver", "exact"): (options.solver == "exact", f"Leave {keyword('solver')} out"),
        option("method", options.method): (options.leaves_rows_out, f"Use {option('method', 'gcv')}"),
        option("smoothing", 0): (options.interpolates, "Give a positive smoothing"),
        option("clusters"): (bool(options.clusters), f"For independent rows use {option('vcov', 'robust')}"),
        options.cause_of_parts: (options.family.needs_all_rows, "Fit a sample of them"),
        "weights= as an array": (
            weights is not None and not options.weights,
            "Make it a column and give its name",
        ),
        **dict.fromkeys(options.structure_names, (True, "Leave it out")),
    }
    for setting, (given, remedy) in remedies.items():
        if given:
            raise FitError(
                f"{setting} needs all the rows in memory, but {blocks.title} is read in blocks. {remedy}, or "
                f"load the rows with {blocks.loader} if they fit."
            )


def _refuse_beside_baseline(formula: Formula, options: Options, constraints: Sequence[Constraint]) -> None:
    family = option("family", options.family.name)
    if not formula.intercept:
        raise FormulaError(
            f"With {family} a baseline takes the place of the intercept, so there is none to remove. Drop "
            "the 0 or the -1."
        )
    if options.bounds or constraints:
        raise FitError(
            f"{keyword('bounds' if options.bounds else 'constraints')} is not available with {family}, whose "
            "baseline takes up the level of the prediction. Give a term a shape= instead."
        )


def _refuse_overflow(formula: Formula, rows: Rows) -> None:
    arrays = {formula.response.text: rows.response, "weights": rows.weights, **rows.values}
    for name, values in arrays.items():
        if values is not None:
            refuse_extreme_size(name, values)
