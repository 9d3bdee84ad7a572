"""The ranges of a model's variables, and the evidence that selection found for each pair."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from gss_py.data import Scale
from gss_py.formula import Formula
from gss_py.inference.effects.axes import Axes, Axis, name_of
from gss_py.inference.selection import Step
from gss_py.posterior.model import Model


def ranges(model: Model) -> list[tuple[Axis, float]]:
    """The response, if the rows are there, and each predictor; with its median, or NaN."""
    rows, found = model.rows, []
    if rows is not None and rows.response is not None:
        response, values = model.design.formula.response, rows.response
        axis = Axis(response.text, name_of(response), Scale(), float(values.min()), float(values.max()), None)
        found.append((axis, float(np.median(values))))
    for text, axis in Axes(model).variables.items():
        found.append(
            (axis, np.nan if rows is None or axis.is_factor else float(np.median(rows.values[text])))
        )
    return found


def pair_steps(formula: Formula, steps: Sequence[Step]) -> tuple[list[str], dict[tuple[int, int], Step]]:
    """The margins that are in some pair, and the last step for each pair of them, by (later, earlier)."""
    last = {step.term: step for step in steps}
    pairs = {
        term.label: [", ".join(map(name_of, margin.variables)) for margin in term.margins]
        for term in formula.terms
        if len(term.margins) == 2 and term.label in last
    }
    names = list(dict.fromkeys(name for pair in pairs.values() for name in pair))
    places = {label: sorted(map(names.index, pair)) for label, pair in pairs.items()}
    return names, {
        (later, earlier): last[label] for label, (earlier, later) in places.items() if earlier != later
    }


def edf_by_model(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """From each model's table of terms: a row for each term and a column for each model, numbered from 1."""
    columns = {str(number): table["edf"] for number, table in enumerate(tables, start=1)}
    return pd.concat(columns, axis=1, sort=False).rename_axis("term")
