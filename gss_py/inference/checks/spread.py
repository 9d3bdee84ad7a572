"""Whether the residuals vary more in some rows than in others."""

from dataclasses import replace

import numpy as np
from scipy.special import fdtrc

from gss_py.errors import FitError, option
from gss_py.fitting.parts import refuse_parts
from gss_py.inference.checks.sample import FALSE_ALARM, Residuals
from gss_py.likelihoods.spread import with_spread
from gss_py.notes import Note
from gss_py.posterior.model import Model


def spread_note(model: Model, residuals: Residuals) -> Note | None:
    """Levene's test on quarters of the fitted values and of each predictor, or on a factor's levels."""
    usable = residuals.typical & (residuals.leverage < 0.9)
    size = np.abs(residuals.values[usable]) / np.sqrt(1 - residuals.leverage[usable])
    candidates = {"the fitted value": residuals.fitted, **residuals.rows.values}
    worst = (1.8, "")
    for name, values in candidates.items():
        values, scale = values[usable], model.design.schema.variables.get(name)
        if scale is not None and scale.kind == "factor" and len(scale.levels) <= 12:
            group = values.astype(int)
        else:
            group = np.searchsorted(np.sort(values)[np.arange(1, 4) * len(values) // 4], values)
        counts, totals = np.bincount(group), np.bincount(group, size)
        large = counts >= 8
        counts, means = counts[large], totals[large] / counts[large]
        if len(counts) < 2 or means.max() <= worst[0] * means.min():
            continue
        between = counts @ (means - counts @ means / counts.sum()) ** 2
        within = max(np.sum(size[large[group]] ** 2) - counts @ means**2, 1e-16 * between)
        df = len(counts) - 1, counts.sum() - len(counts)
        if fdtrc(*df, between / df[0] / (within / df[1])) < FALSE_ALARM / len(candidates):
            worst = (means.max() / max(means.min(), 1e-3 * means.max()), name)
    if not worst[1]:
        return None
    remedy = _spread_remedy(model, residuals, worst[1])
    if model.options.spread is not None:
        where = "a variable, or an interaction," if worst[1] not in residuals.rows.values else "it"
        remedy = f"Add {where} to {option('spread')}, or give its curve a larger k"
    elif _could_model(model):
        remedy = f"Model it with {option('spread', 'auto')}. Or {remedy[0].lower()}{remedy[1:]}"
    sandwich = f" Or keep this fit, with {option('vcov', 'robust')} for its standard errors."
    return Note(
        "uneven_spread",
        f"The spread of the residuals changes with {worst[1]}, by a factor of about {worst[0]:.1f}. "
        f"Intervals are too narrow where it is large. {remedy}."
        f"{sandwich * (not model.imposed.statements)}",
    )


def _could_model(model: Model) -> bool:
    """Whether the same call would take spread=, and the response is more than two outcomes."""
    options = model.options
    try:
        replace(options, family=with_spread(options.family)).refuse_beside_parts()
        refuse_parts(model.design.formula, options, bool(model.imposed))
    except FitError:
        return False
    return not model.is_sampled and len(np.unique(model.training_rows("diagnostics").y[:1000])) > 2


def _spread_remedy(model: Model, residuals: Residuals, name: str) -> str:
    """Only what this response and these options would accept."""
    scale, y = model.design.schema.variables.get(name), model.training_rows("diagnostics").y
    weights = option("weights")
    if not model.likelihood.is_least_squares:
        return f"Try a family with another variance function, or give {weights}"
    if model.errors.is_independent and np.isin(y, (0, 1)).all():
        return f"For two outcomes, use {option('family', 'binomial')}"
    if scale is not None and scale.kind == "factor" and not model.options.covariance:
        return f"Give {option('variance_by', name.removeprefix('C(').removesuffix(')'))}, or {weights}"
    fitted, sizes = residuals.fitted[residuals.typical], np.abs(residuals.values[residuals.typical])
    grows = (fitted - fitted.mean()) @ sizes > 0
    if y.min() < 0 or not grows:
        return f"Give {weights}, in inverse proportion to the variance"
    transform, family = ("a log", "gamma") if y.min() > 0 else ("a square root", "quasipoisson")
    other = f" use {option('family', family)}," if model.errors.is_independent else ""
    return f"Transform the response ({transform}, say),{other} or give {weights}"
