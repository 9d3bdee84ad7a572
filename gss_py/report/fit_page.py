"""What the page of a fit adds to its outline."""

from typing import Any

from gss_py.inference.checks import is_binary
from gss_py.inference.effects.grids import Effects
from gss_py.inference.effects.levels import drawn_by_level
from gss_py.inference.overview.calibration import Calibration
from gss_py.inference.overview.checks import PlottedResiduals
from gss_py.inference.overview.tables import Overview
from gss_py.report import assumptions, method, pictures, tables
from gss_py.report.captions import NO_RANGE
from gss_py.report.findings import BADGES, Narrative
from gss_py.report.fit_outline import rows_used
from gss_py.report.outlook import outlook_pictures
from gss_py.report.wording import Wording


def fit_sections(overview: Overview) -> dict[str, Any]:
    model = overview.model
    design, wording, effects = model.design, Wording(model), Effects(model)
    panels = {term: effects.panels(term) for term in range(len(design.components))}
    findings = Narrative(overview, panels)
    has_residuals = model.rows is not None and model.likelihood.has_mean and not model.interpolates
    residuals = None if not has_residuals else PlottedResiduals.sample(model)
    said: set[str] = set()
    figures = [
        {
            "label": component.label,
            "grade": findings.by_term[term].presence,
            "pictures": pictures.level_pictures(item, wording, said)
            if (item := drawn_by_level(model, term))
            else pictures.term_pictures(panels[term], component.label, wording, said),
        }
        for term, component in enumerate(design.components)
    ]
    checks = [] if residuals is None else pictures.residual_pictures(residuals, wording)
    has_means = model.likelihood.predicts_response and not model.likelihood.is_least_squares
    groups = Calibration.of(model) if has_means and model.rows is not None else None
    checks = checks if groups is None else pictures.calibration_pictures(groups, wording) + checks
    return {
        "wording": wording,
        "adequacy": wording.adequacy(overview),
        "statistics": wording.statistics(overview),
        "verdict": findings.verdict(),
        "findings": findings.all(),
        "caveat": findings.caveat(),
        "badges": BADGES,
        "rows": rows_used(model),
        "has_rows": model.rows is not None,
        "interpolates": model.interpolates,
        "kept_rows": f"{len(model.rows):,}" if model.rows is not None and model.is_sampled else "",
        "has_partials": model.rows is not None and not is_binary(model),
        "distribution": assumptions.distribution(wording),
        "errors": assumptions.errors(wording) + assumptions.robustness(model, overview.tester.robust),
        "residuals": "" if residuals is None else assumptions.residuals(wording),
        "dispersion": assumptions.dispersion_check(wording, groups),
        "estimation": assumptions.estimation(wording),
        "constraints": assumptions.constraints(model),
        "under_constraints": assumptions.under_constraints(model),
        "is_tested": bool(overview.outcomes),
        "proportionality": tables.proportionality(overview),
        "sources": tables.sources(overview),
        "sampled": f"{len(residuals.places):,}"
        if residuals is not None and len(residuals.places) < model.n
        else "",
        "weights": "an array" if method.has_array_of_weights(model) else model.options.weights or "",
        "offsets": [offset.text for offset in design.formula.offsets],
        "variables": method.variables(model),
        "terms": tables.terms(overview),
        "predictors": tables.predictors(overview) if overview.shares_variables else None,
        "robust": overview.tester.robust,
        "tests": tables.tests(overview),
        "coefficients": tables.coefficients(overview),
        "variances": tables.variances(overview),
        "has_contrasts": any("[T." in name for name in overview.coefficients.index),
        "subspaces": tables.subspaces(overview),
        "figures": figures,
        "outlook": outlook_pictures(overview, wording),
        "no_range": NO_RANGE,
        "diagnostics": [] if model.interpolates else checks + pictures.criterion_pictures(wording),
        "nulls": pictures.null_histograms(overview),
        "has_intercept": design.formula.intercept,
        "chosen": method.chosen(model),
        "solver": model.solver,
        "average": model.options.average,
        "draws": f"{overview.draws:,}",
        "seed": overview.seed,
        "call": "fit = " + method.call("ssanova", design.formula.text, model),
        "imports": method.imports([model]),
    }
