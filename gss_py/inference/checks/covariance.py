"""Checks of an estimated covariance of the errors."""

import numpy as np

from gss_py.data.structure import SERIES, SOURCE
from gss_py.errors import keyword, listing, option
from gss_py.notes import Note
from gss_py.posterior.model import Model


def covariance_notes(model: Model) -> list[Note]:
    errors, notes = model.errors, list[Note]()
    rows = model.training_rows("diagnostics")
    series = len(np.unique(rows.structure[SERIES])) if SERIES in rows.structure else 1
    if model.options.ar1 == "estimate" and abs(errors.ar1 or 0) > 1 - min(0.01, series / model.n):
        lost = "a trend" if series == 1 else f"a trend or an effect of {model.options.groups}"
        notes.append(
            Note(
                "random_walk",
                f"{keyword('ar1')} was estimated at {errors.ar1:.4f}: the errors wander like a random walk, "
                f"so {lost} cannot be told from them, and sigma and the intercept mean little. Model the "
                f"differences, or fix {option('ar1')}.",
            )
        )
    if errors.variances is not None:
        levels = model.design.schema.structure[SOURCE].levels
        if (tiny := np.flatnonzero(errors.variances < 1e-9 * errors.variances.max())).size:
            notes.append(
                Note(
                    "zero_variance",
                    f"The error variance of {listing(repr(levels[k]) for k in tiny)} in "
                    f"{model.options.variance_by} was estimated as almost zero, so the fit passes through "
                    "those rows. If they are not exact, merge that level with another, or give "
                    f"{option('weights')}.",
                )
            )
    return notes
