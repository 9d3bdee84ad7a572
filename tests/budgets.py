"""Fits under other budgets, so that small data take the paths of large ones."""

import numpy as np

from gss_py.budget import Budget
from gss_py.engine.threads import single_threaded_blas
from gss_py.fit import checked_fit
from gss_py.fitting.constraints.constraint import checked_constraints
from gss_py.fitting.regression import fit_model, prepare

UNSKETCHED = Budget(sketch_cost=0.0)


def sketching(planning_rows, sketch_rows):
    """Plans on a sample of so many rows, and sketches whenever that leaves any row out."""
    return Budget(planning_rows=planning_rows, sketch_rows=sketch_rows, sketch_ratio=1.0, sketch_cost=np.inf)


@single_threaded_blas()
def fit_within(budget, formula, data, *, context=None, constraints=None, **options):
    parsed, training, checked = prepare(formula, data, context, **options)
    return checked_fit(
        fit_model(parsed, training, checked, checked_constraints(constraints), budget), training
    )
