"""The tables and sentences for a selection and for a comparison of fits."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from gss_py.errors import listing
from gss_py.formula import Formula
from gss_py.inference.overview.data import pair_steps
from gss_py.inference.selection import Step
from gss_py.posterior.model import Model
from gss_py.report.assumptions import short_name
from gss_py.report.numbers import NOTHING, counted, fixed, number, p_value, percent, whole
from gss_py.report.prose import code, codes
from gss_py.report.tables import ReportTable, TableColumn

_RULES = {
    "test": "the GML test, with a chance of {level:g} of keeping any false interaction,",
    "gcv": "the GCV score",
    "gml": "the GML likelihood, with a charge for each smoothing parameter,",
    "signal": "the rule that 95% of the fitted signal must remain",
}
_VALUES = {
    "test": "the p-value of the GML test",
    "gcv": "the change in the GCV score without the pair",
    "gml": "what the pair adds to twice the log likelihood",
    "signal": "the share of the fitted signal that remains without the pair",
}
_SCORES = [
    TableColumn("formula", "Formula"),
    TableColumn("nobs", "Rows", whole),
    TableColumn("edf", "edf", fixed, "effective degrees of freedom: the model's size"),
    TableColumn("sigma", "Sigma", number, "the residual standard deviation"),
    TableColumn(
        "r_squared", "R²", number, "the share of the variation explained, which favours larger models"
    ),
    TableColumn("gcv", "GCV", number, "an estimate of the squared error in predicting new rows"),
    TableColumn("gml", "GML", number, "comparable, and so given, only if all have the same unpenalised part"),
    TableColumn("aic", "AIC", fixed, "−2 log likelihood + 2(edf + 1)"),
    TableColumn("delta_aic", "ΔAIC", fixed, "the distance from the lowest AIC"),
]


def step_table(frame: pd.DataFrame) -> ReportTable:
    term, action, reason = (TableColumn(key, key.capitalize()) for key in ("term", "action", "reason"))
    meaning = "how much the term lowers the squared error, or the deviance, of rows that are left out"
    return ReportTable(
        "steps", frame, [term, action, TableColumn("gain", "Gain", gain, meaning), reason], None
    )


def gain(share: float) -> str:
    return NOTHING if math.isnan(share) else f"{round(share, 4) + 0.0:.2%}".replace("-", "−")


def selection_sentence(full: Formula, kept: Sequence[str], rule: str, level: float) -> str:
    removed = [term.label for term in full.terms if term.label not in kept]
    how, total = _RULES[rule].format(level=level), counted(len(full.terms), "term")
    opening = f"Selection by {how} kept {len(kept)} of {total}"
    if not removed:
        return f"{opening}."
    return (
        f"{opening} and left out {codes(removed, 8)}. A term that was left out did not earn its place "
        "in these data, which does not show that it has no effect."
    )


def pair_matrix(full: Formula, steps: Sequence[Step], rule: str, least_p: float) -> dict[str, Any]:
    """A lower triangle. A cell is None where the formula has no such pair."""
    names, found = pair_steps(full, steps)

    def cell(step: Step | None) -> dict[str, str] | None:
        if step is None:
            return None
        if math.isnan(step.value):
            value = NOTHING
        elif rule == "test" or step.action == "screened out":
            value = p_value(step.value, least_p)
        else:
            value = {"gcv": "{:+.2%}".format, "gml": fixed, "signal": percent}[rule](step.value)
        return {"value": value, "action": step.action}

    return {
        "columns": names[:-1],
        "rows": [
            (names[row], [cell(found.get((row, k))) for k in range(row)]) for row in range(1, len(names))
        ],
        "meaning": _VALUES[rule],
        "screened": rule != "test" and any(step.action == "screened out" for step in found.values()),
    }


def score_table(frame: pd.DataFrame, models: Sequence[Model] = ()) -> ReportTable | None:
    """None if the user has changed the frame's columns. The `models` are numbered from 1 in its index."""
    if list(frame) != [item.key for item in _SCORES]:
        return None
    if all(model.options.is_plain for model in models):
        return ReportTable("scores", frame, _SCORES, None)
    errors = pd.Series(map(short_name, models), range(1, len(models) + 1))
    normal = pd.Series([model.likelihood.has_additive_errors for model in models], errors.index)
    frame = frame.assign(errors=errors, sigma=frame["sigma"].where(normal))
    columns = {item.key: item for item in _SCORES}
    columns["aic"] = replace(columns["aic"], meaning="−2 log likelihood + 2(edf + the errors' parameters)")
    if not normal.all():
        meaning = "the share of the model's own null deviance, which favours larger models"
        columns["r_squared"] = TableColumn("r_squared", "Deviance explained", percent, meaning)
        columns["gcv"] = replace(columns["gcv"], meaning="an estimate of the mean deviance of new rows")
    first, *rest = (item for key, item in columns.items() if frame[key].notna().any())
    return ReportTable("scores", frame, [first, TableColumn("errors", "Errors"), *rest], None)


def comparison_sentences(scores: pd.DataFrame) -> list[str]:
    """A quasi-likelihood has no AIC, and families with different variances have no common GCV."""
    by_gcv = scores["gcv"].idxmin() if scores["gcv"].notna().all() else None
    lacking = scores.index[scores["aic"].isna()]
    subject = f"Model {lacking[0]} has" if len(lacking) == 1 else f"Models {listing(lacking)} have"
    caveat = [f"{subject} no likelihood, and so no AIC."] * bool(len(lacking))
    if len(scores) - len(lacking) > 1:
        ranked = scores.drop(lacking)
        agrees = "GCV agrees." if by_gcv == ranked["aic"].idxmin() else f"GCV prefers model {by_gcv}."
        return [*_by_aic(ranked), *[agrees] * (by_gcv is not None), *caveat]
    if by_gcv is None:
        return [*caveat, "The families differ in their variance too, so no score can rank these models."]
    return [f"Model {by_gcv} has the lowest GCV score: {code(scores.loc[by_gcv, 'formula'])}.", *caveat]


def _by_aic(scores: pd.DataFrame) -> list[str]:
    best = scores["aic"].idxmin()
    others = scores["delta_aic"].drop(best)
    close = others.index[others <= 2]
    sentences = [f"Model {best} has the lowest AIC: {code(scores.loc[best, 'formula'])}."]
    if len(close):
        simplest = scores.loc[[best, *close], "edf"].idxmin()
        subject = f"Model {close[0]} is" if len(close) == 1 else f"Models {listing(close)} are"
        sentences.append(
            f"{subject} within 2 of it, so the data do not tell them apart. Of these, "
            f"model {simplest} has the fewest degrees of freedom."
        )
    else:
        margin = "modest" if others.min() < 10 else "clear"
        sentences.append(
            f"The next, model {others.idxmin()}, is {others.min():,.1f} behind: a {margin} margin."
        )
    return sentences
