"""What a fit says of itself."""

from dataclasses import replace
from typing import Any

import pandas as pd

from gss_py.errors import listing
from gss_py.inference.overview.tables import Overview
from gss_py.posterior.model import Model
from gss_py.report import assumptions, tables
from gss_py.report.numbers import fixed, number, percent
from gss_py.report.outline import Outline
from gss_py.report.scales import success_and_failure
from gss_py.report.wording import Wording

_STARS = ((0.001, "***"), (0.01, "**"), (0.05, "*"), (0.1, "."))


def fit_outline(overview: Overview) -> Outline:
    model, wording = overview.model, Wording(overview.model)
    held = assumptions.constraints(model) + " Constrained terms are not tested." * bool(model.imposed.terms)
    opening = [
        *assumptions.headlines(wording),
        *assumptions.standard_errors(model),
        *[held] * bool(held),
        f"Rows: {rows_used(model)}",
    ]
    statistics = " · ".join(f"{name} {value}" for name, value, _ in wording.statistics(overview))
    return Outline(
        title="Smoothing-spline ANOVA",
        formula=model.design.formula.text,
        opening=opening,
        closing=_closing(overview, wording),
        in_notebook=[*opening, statistics],
        tables=_tables(overview),
        values=_values(overview),
        values_hold_tables=True,
    )


def rows_used(model: Model) -> str:
    dropped = model.observed.dropped
    several = len(dropped.by_column) > 1
    gaps = listing(f"{name} ({count:,})" if several else name for name, count in dropped.by_column.items())
    reasons = [
        f"{count:,} dropped for {reason}"
        for count, reason in ((dropped.missing, f"gaps in {gaps}"), (dropped.zero_weight, "a zero weight"))
        if count
    ]
    return f"{model.n:,} used, {'; '.join(reasons) or 'none dropped'}"


def _tables(overview: Overview) -> dict[str, tables.ReportTable]:
    stars = _stars(overview.coefficients["p_value"])
    found = {
        "Coefficients": replace(tables.coefficients(overview), marks=stars, marked=5),
        **({"Variance components": own} if (own := tables.variances(overview)) else {}),
        "Terms": tables.terms(overview),
    }
    if overview.outcomes:
        simulated = "robust null" if overview.tester.robust else "GCV and GML"
        found["Tests (p-values)"] = replace(
            tables.tests(overview),
            marks=_stars(overview.tests["Holm"]),
            marked=4,
            caption=f"Tests (p-values; {simulated} from {overview.draws:,} draws; "
            "Holm is GML adjusted over terms)",
            footnote="Signif. codes: 0 '***' 0.001 '**' 0.01 '*' 0.05 '.' 0.1",
        )
    if overview.shares_variables:
        found["Variables (all their terms together)"] = tables.predictors(overview)
    if drifts := tables.proportionality(overview):
        found["Proportional hazards (does the effect drift with time?)"] = drifts
    if sources := tables.sources(overview):
        found[f"Errors by {overview.model.options.variance_by}"] = sources
    return found


def _stars(p_values: pd.Series) -> list[str]:
    return [next((stars for limit, stars in _STARS if p <= limit), "") for p in p_values]


def _closing(overview: Overview, wording: Wording) -> list[str]:
    model, (explained, adjusted) = overview.model, overview.r_squared
    spread = "".join(f"{name}: {value} ({meaning})   " for name, value, meaning in wording.spread())
    spread += "".join(f"{name}: {value}   " for name, value, _ in wording.survival(overview))
    if model.likelihood.has_additive_errors:
        fit = f"R²: {explained:.4f}   Adjusted R²: {adjusted:.4f}"
    else:
        fit = f"Deviance: {number(model.deviance)}   Deviance explained: {percent(explained)}"
    return [f"{spread}Total edf: {fixed(model.edf)}", f"{fit}   {wording.score}: {number(model.score)}"]


def _values(overview: Overview) -> dict[str, Any]:
    model = overview.model
    family, errors = model.likelihood, model.errors
    is_normal, by_deviance = family.has_additive_errors, not family.is_least_squares
    return {
        "formula": model.design.formula.text,
        "family": family.name,
        "link": family.link.name,
        "success": _label(labels[0]) if (labels := success_and_failure(model)) else None,
        "method": model.scoring.method,
        "constraints": list(model.imposed.statements),
        "constraints_bind": model.is_constrained,
        "solver": model.solver,
        "nobs": int(model.n),
        "ndropped": int(model.observed.dropped.total - model.n),
        "edf": model.edf,
        "sigma": model.typical_sigma if is_normal else None,
        "r_squared": overview.r_squared[0] if is_normal else None,
        "adjusted_r_squared": overview.r_squared[1] if is_normal else None,
        "deviance": model.deviance,
        "null_deviance": model.deviances.null if by_deviance else None,
        "deviance_explained": overview.r_squared[0] if by_deviance else None,
        "dispersion": model.dispersion,
        **family.own_values,
        **dict(zip(("events", "concordance", "proportional_hazards"), overview.survival or (), strict=False)),
        "ar1": errors.ar1,
        "ar1_step": None if errors.ar1 is None else errors.step,
        "sigmas": overview.sigmas,
        "score": model.score,
        "converged": bool(model.search.converged),
        "coefficients": tables.coefficients(overview).frame,
        "terms": pd.concat([overview.terms, overview.tests], axis=1),
        **({"variance_components": own.frame} if (own := tables.variances(overview)) else {}),
        "variables": overview.variables,
        "subspaces": overview.subspaces,
        **model.options.sides,
        "vcov": model.options.vcov,
        "clusters": model.options.clusters,
        "robust_tests": overview.tester.robust,
        "draws": overview.draws,
        "seed": overview.seed,
    }


def _label(label: Any) -> Any:
    return label if isinstance(label, str | int | float) else str(label)
