"""The formula in a file: its text, the constants that it was given, and the names of its functions.

A function cannot be stored, so the caller supplies it again. A few stored predictions show whether it
is still the same function.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gss_py.data import prediction_rows
from gss_py.errors import FormulaError, GssError, listing
from gss_py.formula import Formula, parse
from gss_py.formula.formula import joined
from gss_py.posterior.model import Model
from gss_py.posterior.prediction import predictors

Sample = tuple[Mapping[str, np.ndarray], np.ndarray]


def describe_formula(formula: Formula) -> dict[str, Any]:
    constants = {name: _plain(entry) for name, entry in formula.context.items() if not callable(entry)}
    parts = {"parts": [[name, part.text] for name, part in formula.parts.items()]} if formula.parts else {}
    return {"text": formula.text, "constants": constants, "functions": _functions(formula), **parts}


def read_functions(names: Sequence[str], context: Mapping[str, Any] | None, user: str) -> dict[str, Any]:
    """Only the entries that the fit used are taken from `context`, so that no other can hide a column."""
    if context is not None and not isinstance(context, Mapping):
        raise FormulaError(f'context is a mapping such as {{"f": f}}, not {type(context).__name__}.')
    context = context or {}
    if absent := [name for name in names if not callable(context.get(name))]:
        entries = ", ".join(f'"{name}": {name}' for name in names)
        raise FormulaError(
            f"{user} uses {listing(absent)}, and a file cannot hold a function. "
            f"Load it in Python with gss.load(path, context={{{entries}}})."
        )
    return {name: context[name] for name in names}


def read_formula(description: Mapping[str, Any], context: Mapping[str, Any] | None) -> Formula:
    functions = read_functions(description["functions"], context, "Its formula")
    context, constants = context or {}, description["constants"]
    for name in constants.keys() & context.keys():
        if _plain(context[name]) != constants[name]:
            raise FormulaError(
                f"It was fitted with {name}={constants[name]!r}, not the {context[name]!r} in context. "
                "Constants are saved with the model, so leave it out."
            )
    parts = {name: parse(text, {**constants, **functions}) for name, text in description.get("parts", ())}
    return joined(parts) if parts else parse(description["text"], {**constants, **functions})


def sample_predictions(model: Model) -> Sample | None:
    """Each column's quartiles, side by side as three made-up rows, and the predictions there."""
    if model.rows is None or not model.rows.columns or not _functions(model.design.formula):
        return None
    columns = {
        name: np.quantile(values, [0.25, 0.5, 0.75], method="nearest")
        for name, values in model.rows.columns.items()
    }
    try:
        return columns, _predictions(model, columns)
    except GssError:
        # The made-up rows may lie where a function of several columns is undefined.
        return None


def check_functions(model: Model, sample: Sample | None) -> None:
    if sample is None:
        return
    columns, saved = sample
    # Far above the rounding of another machine, and far below what anyone would notice.
    tolerance = 1e-3 * model.sigma * math.sqrt(model.n / model.search.weight) + 1e-8 * np.abs(saved).max()
    if not (np.abs(_predictions(model, columns) - saved) <= tolerance).all():
        raise FormulaError(
            f"With the {listing(_functions(model.design.formula))} in context it does not predict what "
            "it did when it was saved. Pass the same functions as in the fit."
        )


def _predictions(model: Model, columns: Mapping[str, np.ndarray]) -> np.ndarray:
    design = model.design
    data = {name: design.schema.columns[name].decode(values) for name, values in columns.items()}
    variables = design.variables(range(len(design.components)))
    new = prediction_rows(design.schema, variables, design.formula.offsets, data, unseen="population")
    return predictors(model, new.rows).T.ravel()


def _functions(formula: Formula) -> list[str]:
    return [name for name, entry in formula.context.items() if callable(entry)]


def _plain(constant: Any) -> Any:
    """None stands for a value that no formula can use, whose name only made a column need backticks."""
    if isinstance(constant, list | tuple | range) or getattr(constant, "ndim", 0) == 1:
        return [_plain(item) for item in constant]
    value = constant.item() if isinstance(constant, np.generic) else constant
    return (
        value if isinstance(value, str | int) or (isinstance(value, float) and math.isfinite(value)) else None
    )
