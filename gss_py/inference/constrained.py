"""What inference may and may not say of a fit under constraints."""

from collections.abc import Iterable

import numpy as np

from gss_py.columns.queries import Query
from gss_py.data import Rows
from gss_py.data.prediction import PairedRows
from gss_py.errors import FitError, listing
from gss_py.fitting.constraints.shapes import DERIVATIVES, own_shapes
from gss_py.posterior.model import Model
from gss_py.posterior.prediction import IndirectRows


def held_columns(model: Model) -> list[int]:
    """The unpenalised columns that some constraint may read."""
    level = model.imposed.listed or bool(np.isfinite(model.imposed.limits).any())
    return model.design.parts(model.imposed.terms, intercept=level)[0]


def refuse_test(model: Model, terms: Iterable[int]) -> None:
    if held := [model.design.components[term].label for term in terms if term in model.imposed.terms]:
        raise FitError(
            f"{listing(held)} cannot be tested under constraints: the null hypothesis lies on their edge, "
            "where these tests do not hold. Test it in the fit without constraints."
        )


def refuse_constrained(model: Model, task: str) -> None:
    """For methods that refit, or that take the fit to be linear in y."""
    if model.imposed:
        raise FitError(
            f"{task} is not available under constraints ({model.imposed.listing}). Use it on the fit "
            "without them."
        )


def within_constraints(model: Model, query: Query, rows: Rows, table: np.ndarray) -> np.ndarray:
    """Columns fit, se, lower and upper, with the limits cut back to values that the constraints allow."""
    if not model.imposed or isinstance(rows, PairedRows | IndirectRows):
        return table
    least, most = model.imposed.limits if query == Query.of(model.design) else signs(model, query)
    return np.hstack([table[:, :2], cut_back(table[:, :1], table[:, 2:], least, most)])


def cut_back(fit: np.ndarray, limits: np.ndarray, least: float, most: float) -> np.ndarray:
    """Beyond the domain the `fit` itself, (n, 1), may be out of bounds, and then says nothing of them."""
    return np.where((least <= fit) & (fit <= most), limits.clip(least, most), limits)


def signs(model: Model, query: Query) -> tuple[float, float]:
    """The range of a derivative that is one shaped curve's alone."""
    columns, formula = set(query.derivative), model.design.formula
    terms = [formula.terms[term] for term in query.terms]
    moving = [term for term in terms if any(columns & set(v.columns) for v in term.variables)]
    if len(moving) == 1 == len(columns) and not any(columns & set(o.columns) for o in query.offsets):
        (term,) = moving
        per_unit = term.by is not None and not model.design.schema.variables[term.by.variable.text].levels
        if term.variables[0].column in columns and not per_unit:
            shapes = own_shapes(model.design, term)
            for order, sign in (DERIVATIVES[shape] for shape in shapes if shape in DERIVATIVES):
                if order == len(query.derivative):
                    return (0.0, np.inf) if sign > 0 else (-np.inf, 0.0)
    return -np.inf, np.inf
