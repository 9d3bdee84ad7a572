"""The criterion as a function of the overall λ, with the estimated θ's kept in proportion."""

from functools import partial

import numpy as np
import pandas as pd

from gss_py.engine.newton import ceiling
from gss_py.engine.solution import solve
from gss_py.errors import FitError
from gss_py.fitting.regression import planner_of, reducer_of
from gss_py.inference.constrained import refuse_constrained
from gss_py.posterior.curve.solution import CurveSolution
from gss_py.posterior.model import Model
from gss_py.spaces.basis import KernelSections

_MOST_ROWS = 20_000
_LARGE_BASIS = 300


def profile(model: Model) -> pd.DataFrame:
    """Columns `factor` (λ over the fit's λ), `edf` and `score`, from rough to smooth.

    If every θ is zero, factor 1 is where the subspaces have unit trace, and the fit lies at infinity.
    """
    refuse_constrained(model, "profile()")
    problem, basis, criterion = model.problem, model.basis, model.criterion
    if not problem.traces.any():
        raise FitError("The model has no penalised term, so there is no λ to profile.")
    if model.interpolates:
        raise FitError("With smoothing=0 there is no λ to profile. Leave smoothing out.")
    shape = problem.proportions(model.theta)
    # A truncated basis is accurate only for a little less smoothing than it was made for.
    decades = 4 if isinstance(basis, KernelSections) else 1
    validated = model.options.method in ("loocv", "kfold")
    exact_curve = model.curve is not None and (model.n <= _MOST_ROWS or model.outruns_basis)
    cheap = (
        model.rows is not None
        and not model.is_sampled
        and model.n <= _MOST_ROWS
        and sum(basis.ranks) <= _LARGE_BASIS
    )
    if exact_curve:
        decades = 3
    elif validated or cheap:
        reducer = reducer_of(model)
        if not isinstance(basis, KernelSections):
            decades = 3 if len(shape) == 1 else 2
            planner = planner_of(reducer)
            strength = shape * model.total_weight * 10.0 ** (decades - 0.5)
            basis = planner.plan(strength, planner.least, 4 * np.array(basis.ranks)).basis
            problem = reducer.problem(basis)
        criterion = reducer.tuning(basis).criterion if validated else criterion
    largest = (shape * problem.traces).max()
    factors = 10 ** np.arange(-decades, max(np.log10(largest), 0) + 2, 0.25)
    solver = partial(CurveSolution, curve=model.curve) if model.curve and exact_curve else solve
    fits = ((f, solver(problem, shape / f)) for f in factors if largest / f <= ceiling(problem))
    records = [(f, model.n - fit.residual_df, criterion.score(fit)) for f, fit in fits]
    return pd.DataFrame(records, columns=["factor", "edf", "score"])
