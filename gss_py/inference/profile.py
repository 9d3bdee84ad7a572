"""The criterion as a function of the overall λ, with the estimated θ's kept in proportion."""

import numpy as np
import pandas as pd

from gss_py.engine.newton import ceiling
from gss_py.engine.solution import solve
from gss_py.errors import FitError
from gss_py.fitting.refits import Refitter
from gss_py.inference.constrained import refuse_constrained
from gss_py.posterior.model import Model
from gss_py.posterior.state_space import StateSpacePosterior
from gss_py.spaces.basis import KernelSections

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
    validated, few = model.options.leaves_rows_out, model.n <= model.budget.many_rows
    exact_curve = isinstance(model.posterior, StateSpacePosterior) and (few or model.posterior.outruns_basis)
    cheap = few and model.rows is not None and not model.is_sampled and sum(basis.ranks) <= _LARGE_BASIS
    if exact_curve:
        decades = 3
    elif validated or cheap:
        refitter = Refitter(model)
        if decades == 1:
            decades, planner = 3 if len(shape) == 1 else 2, refitter.planner()
            strength = shape * refitter.smoother.rows.weights(model.likelihood) * 10.0 ** (decades - 0.5)
            basis = planner.plan(strength, planner.least, 4 * np.array(basis.ranks)).basis
        working = refitter.working(basis)
        problem, criterion = working.problem, refitter.smoother.criterion(working) if validated else criterion
    largest = (shape * problem.traces).max()
    factors = 10 ** np.arange(-decades, max(np.log10(largest), 0) + 2, 0.25)
    solver = model.posterior.at if exact_curve else solve
    fits = ((f, solver(problem, shape / f)) for f in factors if largest / f <= ceiling(problem))
    records = [(f, problem.n - fit.residual_df, criterion.score(fit)) for f, fit in fits]
    return pd.DataFrame(records, columns=["factor", "edf", "score"])
