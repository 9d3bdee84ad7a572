"""Checks of the search for the smoothing, and of how rough a fit it chose."""

import numpy as np

from gss_py.engine.newton import ceiling
from gss_py.errors import listing, option
from gss_py.inference.checks.dispersion import rough_counts
from gss_py.notes import Note
from gss_py.posterior.model import Model


def convergence_note(model: Model) -> Note | None:
    if model.search.converged:
        return None
    other = f"another {option('method')}" if model.options.method == "gml" else option("method", "gml")
    return Note(
        "not_converged",
        "The search for the smoothing parameters did not converge, so the fit may not be the best one. "
        f"Drop weak interactions, try {other}, or fix {option('smoothing')}.",
    )


def interpolation_note(model: Model) -> Note | None:
    problem, free = model.problem, model.tuning.free(model.problem)
    if not free.any() or model.options.df is not None:
        return None
    if note := rough_counts(model):
        return note
    cautious = f"{option('method', 'gcv')} with {option('alpha', 1.4)}"
    if model.n - model.edf < 0.2 * (model.n - problem.null_size):
        by_gml = model.options.method == "gml"
        remedy = (
            f"drop terms, give {option('df')}, or use m=3"
            if by_gml
            else f"use {option('method', 'gml')}, or {cautious}"
        )
        if not model.design.formula.intercept:
            remedy = "put back the intercept, which no smooth term can supply"
        return Note(
            "near_interpolation",
            f"The fit nearly interpolates the data ({model.edf:.1f} degrees of freedom for {model.n} rows): "
            "λ is close to zero, and sigma and se may be far too small. Unless the data are "
            f"almost free of noise, {remedy}.",
        )
    if model.guarded_sigma > 1.4 * model.sigma:
        return Note(
            "sigma_too_small",
            f"The fit uses {model.edf:.1f} of the {model.n} degrees of freedom, and its sigma of "
            f"{model.sigma:.3g} may be too small: a smoother fit gives {model.guarded_sigma:.3g}. The "
            "limits of intervals allow for that, but se does not. If the function is very smooth use m=3, "
            f"or else {cautious}.",
        )
    if terms := unbounded_terms(model, np.where(free, model.theta, 0.0)):
        return Note(
            "no_noise",
            f"λ went to zero for {listing(terms)}: the data show no noise there. Check for copied rows, or "
            f"give {option('df')} or {option('smoothing')}.",
        )
    return None


def unbounded_terms(model: Model, theta: np.ndarray) -> list[str]:
    """The terms whose θ ran to the limit of double precision."""
    found = np.flatnonzero(theta * model.problem.traces > 0.5 * ceiling(model.problem))
    return list(dict.fromkeys(model.design.term_of(b).label for b in found.tolist()))
