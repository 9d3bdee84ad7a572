"""What the pages of a selection and of a comparison add to their outlines."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from gss_py.formula import Formula
from gss_py.inference.comparison import comparison_table
from gss_py.inference.components import component_table
from gss_py.inference.overview.data import edf_by_model
from gss_py.inference.overview.tables import Overview
from gss_py.inference.selection import OPTIMISM, Step
from gss_py.posterior.model import Model
from gss_py.report import choices, method
from gss_py.report.figures import checks
from gss_py.report.figures.svg import svg
from gss_py.report.fit_page import fit_sections
from gss_py.report.numbers import fixed
from gss_py.report.pictures import Picture
from gss_py.report.tables import ReportTable, TableColumn


def selection_sections(
    overview: Overview,
    full: Formula,
    steps: Sequence[Step],
    table: pd.DataFrame,
    options: Mapping[str, Any],
    least_p: float,
) -> dict[str, Any]:
    """`options` are those of `select` itself: rule, level, keep, seed and robust."""
    model, rule = overview.model, options["rule"]
    kept = [component.label for component in model.design.components]
    given = {
        key: value
        for key, value in options.items()
        if value != [] and value is not True and (key != "level" or rule == "test")
    }
    return {
        **fit_sections(overview),
        "full_formula": full.text,
        "outcome": choices.selection_sentence(full, kept, rule, options["level"]),
        "optimism": OPTIMISM,
        # The page gives that caution a place of its own.
        "notes": model.notes,
        "steps": choices.step_table(table),
        "pairs": choices.pair_matrix(full, steps, rule, least_p),
        "call": f"fit = {method.call('select', full.text, model, given)}.fit",
    }


def comparison_sections(models: Sequence[Model]) -> dict[str, Any]:
    scores, edf = comparison_table(models), edf_by_model([component_table(model) for model in models])
    numbered = list(enumerate(models, start=1))
    calls = [f"fit{k} = {method.call('ssanova', model.design.formula.text, model)}" for k, model in numbered]
    differences = scores["delta_aic"].dropna()
    return {
        "sentences": choices.comparison_sentences(scores),
        "scores": choices.score_table(scores, models),
        "imports": method.imports(models),
        "terms": ReportTable(
            "terms", edf, [TableColumn(key, f"Model {key}", fixed) for key in edf.columns], None
        ),
        "picture": Picture(
            svg(checks.aic_differences, differences),
            "Differences in AIC: " + ", ".join(f"model {k}, {value:.1f}" for k, value in differences.items()),
            "Models within the shaded band, 2 wide, are about as well supported as the best.",
        )
        if len(differences) > 1
        else None,
        "call": "\n".join([*calls, f"gss.compare({', '.join(f'fit{k}' for k, _ in numbered)})"]),
    }
