"""Rows that alone determine the fit at their place."""

import numpy as np

from gss_py.errors import listing
from gss_py.inference.checks.sample import Residuals
from gss_py.notes import Note
from gss_py.posterior.model import Model

_ALONE, _FAR, _MUCH = 0.97, 0.8, 0.75


def leverage_note(model: Model, residuals: Residuals) -> Note | None:
    edf = model.edf if model.design.eliminated else model.problem.n - model.gml_solution.residual_df
    high, far = (np.flatnonzero(residuals.leverage > max(bar, 4 * edf / model.n)) for bar in (_ALONE, _FAR))
    # The other rows may predict these so badly that they hold much of the whole error of leaving one out.
    errors = (residuals.values / (1 - residuals.leverage).clip(1e-9)) ** 2
    if not len(high) and errors[far].sum() > _MUCH * model.n * np.delete(errors, far).mean():
        high = far
    if len(high) and model.errors.ar1:
        # As ρ nears 1 the whitened rows are differences, and the first of a series alone holds its level.
        lags = model.errors.links(model.training_rows("diagnostics"))[1]
        high = high[np.isfinite(lags[residuals.positions[high]]) | (model.errors.ar1 < 0.9)]
    if not len(high):
        return None
    return Note(
        "high_leverage",
        f"High leverage at {'row' if len(high) == 1 else 'rows'} {listing(residuals.rows.index[high])}: the "
        "fit there follows that row alone, so an error in it would go unseen. Check the values, transform "
        "a skewed predictor, or merge rare levels.",
    )
