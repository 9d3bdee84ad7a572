"""From what a solver found to a model, if it can be trusted."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from gss_py.columns.base import DesignColumns
from gss_py.columns.design import Design
from gss_py.data import Training
from gss_py.engine.curve_solution import CurveSolution
from gss_py.engine.problem import Problem
from gss_py.engine.solution import FEATURES_LIMIT, Solution
from gss_py.errors import FitError, listing, option
from gss_py.fitting import safeguards
from gss_py.fitting.adaptation import Solved
from gss_py.fitting.pirls import Estimate
from gss_py.fitting.random_terms import posterior_from
from gss_py.fitting.smoother import Smoother
from gss_py.notes import Note
from gss_py.options import Options
from gss_py.posterior.model import Model, Observed, Search
from gss_py.spaces.capped import Capped


def observed_in(training: Training, smoother: Smoother) -> Observed:
    source = training.source
    return Observed(
        dropped=training.dropped,
        weight=smoother.rows.source.total_weight,
        weighted=smoother.rows.rows.weights is not None,
        rows=training.rows,
        source=source,
        totals=source.totals if source else None,
    )


def model_of(
    smoother: Smoother,
    solved: Solved,
    observed: Observed,
    notes: Iterable[Note] = (),
    score_later: bool = False,
) -> Model:
    """With `score_later`, a criterion without a value is no error yet."""
    estimate, options, rows = solved.estimate, smoother.options, smoother.rows
    working, solution, columns = estimate.working, estimate.solution, estimate.columns
    assert isinstance(columns, DesignColumns)
    if not working.exact_response:
        _refuse_inaccurate(columns.design, solution, options)
    _refuse_redundant(columns.design, solution.problem)
    if not score_later:
        refuse_unscored(smoother, estimate)
    criterion = smoother.criterion(working)
    search = Search(
        fixed=np.where(np.isnan(smoother.fixed), np.nan, solution.theta),
        left_out=solved.left_out,
        weight=rows.weight(working.likelihood),
        steps=estimate.steps,
        converged=estimate.converged,
        safeguards=safeguards.acted(working, solution, criterion),
        shortfall=solved.shortfall,
    )
    model = Model(
        posterior=posterior_from(estimate, rows),
        likelihood=working.likelihood,
        options=options,
        search=search,
        observed=observed,
        sigma=criterion.sigma(solution),
        score=criterion.score(solution),
        deviances=rows.deviances(working, solution),
        budget=rows.budget,
    )
    model = model if options.leaves_rows_out else model.scored()
    return model.with_notes([*notes, *_solver_notes(model, solved)])


def refitted(model: Model, smoother: Smoother, estimate: Estimate) -> Model:
    """The model with another estimate in place of its own, on the same rows."""
    working, rows = estimate.working, smoother.rows
    return replace(
        model,
        posterior=posterior_from(estimate, rows),
        likelihood=working.likelihood,
        search=replace(model.search, weight=rows.weight(working.likelihood)),
        observed=replace(model.observed, reduced=None),
        deviances=rows.deviances(working, estimate.solution),
    )


def refuse_unscored(smoother: Smoother, estimate: Estimate) -> None:
    options, n, solution = smoother.options, smoother.rows.n, estimate.solution
    if not np.isinf(smoother.criterion(estimate.working).value(solution)):
        return
    if options.alpha > 1 and options.alpha * (n - solution.residual_df) >= n:
        raise FitError(
            f"{option('alpha', options.alpha, 'g')} times tr A exceeds the {n} rows, so GCV has no value. "
            "Lower it."
        )
    raise FitError(
        f"{option('method', options.method)} has no value for this model: it leaves no degrees of freedom "
        f"for error, or one row alone determines a coefficient. Use {option('method', 'gml')}, more "
        "smoothing, or fewer terms."
    )


def _refuse_inaccurate(design: Design, solution: Solution, options: Options) -> None:
    terms = listing(item.label for item in design.components)
    if options.interpolates and solution.rss**0.5 > 1e-6 * solution.problem.response_length + 1e-90:
        cause = (
            "k= leaves too few functions. Drop it"
            if any(isinstance(margin, Capped) for margin in design.margins)
            else "rows at the same or almost the same place differ in their response. Average those rows"
        )
        raise FitError(
            f"{option('smoothing', 0)} interpolates, but {terms} cannot pass through every row: {cause}, or "
            "give a small positive smoothing."
        )
    beyond = (solution.theta * solution.problem.traces > 10 * FEATURES_LIMIT).any()
    if beyond and not isinstance(solution, CurveSolution):
        raise FitError(
            f"The smoothing of {terms} is too light for double precision. Give a larger smoothing, or "
            f"{option('smoothing', 0)} to interpolate."
        )
    if isinstance(solution, CurveSolution) and not solution.curve.mismatch <= 1e-5:
        raise FitError(
            f"The exact spline of {terms} is beyond double precision: its gaps are too uneven for "
            f"m={solution.curve.m} and so little smoothing. Use a smaller m, more smoothing, or "
            f"{option('solver', 'lowrank')}."
        )


def _refuse_redundant(design: Design, problem: Problem) -> None:
    for index, component in enumerate(design.components):
        if component.subspaces and not component.null and not problem.traces[list(component.subspaces)].any():
            own = {name for variable in design.variables([index]) for name in variable.columns}
            others = [(k, other.label) for k, other in enumerate(design.components) if other.null]
            related = [
                label for k, label in others if any(own & set(v.columns) for v in design.variables([k]))
            ]
            raise FitError(
                f"{component.label} adds nothing: {listing(related or [label for _, label in others])} can "
                "already fit all of it without a penalty. Remove one of them."
            )


def _solver_notes(model: Model, solved: Solved) -> Iterator[Note]:
    options, exact_response = model.options, solved.estimate.working.exact_response
    if exact_response:
        yield Note(
            "exact_response",
            f"The unpenalised terms fit {model.design.formula.response.text} exactly, so the smooth parts "
            "are zero, and standard errors and tests reflect only rounding. Check that it is the response "
            "you meant.",
        )
    shortfall = model.tuning.shortfall(solved.estimate.solution) if options.has_target else 0.0
    if options.df is not None and abs(shortfall) > 1e-4:
        raise FitError(
            f"{option('df', options.df, 'g')} is out of reach: the nearest that these terms come on these "
            f"data is {model.edf:.4g}. Give a df within that."
        )
    if shortfall > 1e-4 and np.isnan(model.search.fixed).any():
        yield Note(
            "sigma_out_of_reach",
            f"No smoothing brings the residuals down to {option('sigma', model.sigma, 'g')}; the nearest "
            f"fit leaves {model.score**0.5:.4g}. Check sigma, or use {option('method', 'gml')}.",
        )
    short = np.flatnonzero(solved.capped & (solved.left_out > 1)).tolist()
    cut = dict.fromkeys(model.design.term_of(b).label for b in short)
    if cut and not exact_response:
        yield Note(
            "largest_rank",
            f"{listing(cut)} reached the largest rank allowed, so finer detail is smoothed away. Give k= or "
            f"{option('smoothing')} to choose the detail yourself, or fit the data in parts.",
        )
