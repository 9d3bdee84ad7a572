"""Whether the parts of a loaded model fit together, so that a bad file fails at the door."""

from collections.abc import Iterator
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from gss_py.columns.design import Design
from gss_py.data import Rows
from gss_py.engine.kalman import Curve
from gss_py.options import METHODS
from gss_py.posterior.model import Model
from gss_py.spaces.basis import EigenProducts
from gss_py.spaces.interval import SplineBasis
from gss_py.spaces.margin import PenalisedMargin
from gss_py.spaces.products import Locations
from gss_py.storage.damage import require

# Far above what any margin takes, and low enough that evaluating one stays cheap.
_HIGHEST_ORDER = 32


def check_model(model: Any) -> Model:
    require(isinstance(model, Model), "it holds no model")
    require(model.options.method in METHODS, f"its method is {model.options.method!r}")
    require(
        0 <= model.sigma < np.inf and 0 < model.total_weight < np.inf, "its sigma or weight is impossible"
    )
    _check_parts(model)
    _check_design(model.design)
    _check_problem(model)
    if model.rows is not None:
        _check_rows(model.rows, model)
    _try_basis(model)
    return model


def _check_parts(model: Model) -> None:
    for part in _parts([model.design.margins, model.design.centre, model.basis, model.problem, model.curve]):
        if isinstance(part, np.ndarray):
            require(np.isfinite(part).all(), "it holds an array with infinite or missing values")
        for order in (getattr(part, name, 0) for name in ("m", "order")):
            require(0 <= order <= _HIGHEST_ORDER, f"it has a margin of order {order}")
        require(_shapes_agree(part), f"the arrays of its {type(part).__name__} do not match")


def _shapes_agree(part: Any) -> bool:
    """The relations that evaluation takes on trust, for speed."""
    match part:
        case SplineBasis(margin=margin, knots=knots, coefficients=coefficients):
            shape = len(knots) - 2 * margin.m, len(part.eigenvalues)
            ordered = knots.ndim == 1 and (np.diff(knots) >= 0).all()
            return bool(ordered and shape[0] >= 2 * margin.m and coefficients.shape == shape)
        case Curve(knots=knots, weights=weights, means=means):
            return knots.shape == weights.shape == means.shape == (knots.size,) and knots.size > 2
        case EigenProducts():
            return all(
                row.min(initial=0) >= 0
                and (not item.penalised or (row < len(part.eigenbases[item.margin].eigenvalues)).all())
                for subspace, pick in zip(part.subspaces, part.picks, strict=True)
                for item, row in zip(subspace, pick, strict=True)
            )
    return True


def _parts(pending: list[Any]) -> Iterator[Any]:
    """Everything that these values hold, each once."""
    seen = set()
    while pending:
        if id(value := pending.pop()) in seen:
            continue
        seen.add(id(value))
        yield value
        if isinstance(value, tuple | dict):
            pending += value.values() if isinstance(value, dict) else value
        elif is_dataclass(value):
            pending += (getattr(value, field.name) for field in fields(value))


def _check_design(design: Design) -> None:
    formula, components = design.formula, design.components
    labels = [term.label for term in formula.terms]
    require([item.label for item in components] == labels, "its terms are not those of its formula")
    read = {name for variable in (*formula.variables, *formula.offsets) for name in variable.columns}
    require(read == design.schema.columns.keys(), "its columns are not those of its formula")
    null, subspaces = design.parts(range(len(components)))
    require(
        design.centre.ndim == 1
        and null == list(range(design.null_size))
        and subspaces == list(range(len(design.subspaces)))
        and len(design.subspace_labels) == len(subspaces),
        "its terms do not account for its columns and subspaces",
    )
    for margin, variables in zip(design.margins, design.inputs, strict=True):
        levels = [len(design.schema.variables[variable.text].levels) for variable in variables]
        if isinstance(margin, PenalisedMargin) and margin.levels:
            require(margin.levels in levels, f"the levels of {variables[0].text} do not match its effects")


def _check_problem(model: Model) -> None:
    design, problem = model.design, model.problem
    require(
        problem.null_size == design.null_size
        and problem.ranks == model.basis.ranks
        and model.basis.subspaces == design.subspaces
        and problem.root.ndim == 2
        and problem.root.shape[1] == design.null_size + sum(problem.ranks) + 1
        and design.null_size < min(len(problem.root), problem.n),
        f"its cross-products, of shape {problem.root.shape}, do not match its terms",
    )
    for name in ("theta", "fixed", "left_out"):
        require(getattr(model, name).shape == (len(design.subspaces),), f"its {name} has the wrong shape")
    if model.imposed is not None and (binding := model.imposed.binding) is not None:
        arrays, width = (
            (binding.coefficients[None], binding.active, binding.pinned),
            problem.root.shape[1] - 1,
        )
        usable = all(array.shape[1:] == (width,) and np.isfinite(array).all() for array in arrays)
        require(usable and model.curve is None, "its constraints do not match its terms")
    require(model.curve is None or len(design.subspaces) == 1, "its curve does not match its terms")
    require(np.isfinite(model.theta).all() and (model.theta >= 0).all(), "its theta is impossible")


def _check_rows(rows: Rows, model: Model) -> None:
    schema = model.design.schema
    require(
        rows.values.keys() == schema.variables.keys()
        and rows.columns.keys() == schema.columns.keys()
        and rows.response is not None
        and (rows.weights is not None) == model.weighted
        and (rows.offset is not None) == bool(model.design.formula.offsets),
        "its rows lack some columns",
    )
    # A fit that was read in blocks keeps only a sample.
    count = model.n if model.totals is None else min(len(rows), model.n)
    require(rows.index.size == count > 0, f"its index does not have {model.n:,} labels")
    for array in _parts([dict(rows.values), dict(rows.columns), rows.response, rows.weights, rows.offset]):
        if isinstance(array, np.ndarray):
            require(array.shape == (count,), f"a column of its rows does not have {count:,} values")
            require(np.isfinite(array).all(), "its rows have infinite or missing values")
    for arrays, scales in ((rows.values, schema.variables), (rows.columns, schema.columns)):
        for name, scale in scales.items():
            known = scale.kind != "factor" or 0 <= arrays[name].min() <= arrays[name].max() < len(
                scale.levels
            )
            require(known, f"its rows have a level that {name} lacks")


def _try_basis(model: Model) -> None:
    """Evaluating everything at one point shows any mismatch among a margin's own arrays."""
    design = model.design
    if any(callable(part) for part in _parts([design.margins])):
        # A user's kernel need not be defined at an arbitrary point; `check_functions` tries it.
        return
    points = {j: np.zeros((1, len(variables))) for j, variables in enumerate(design.inputs)}
    at = Locations(design.margins, points, 1)
    with np.errstate(all="ignore"):
        require(design.null_columns(at).shape == (1, design.null_size), "its margins do not match its terms")
        for which, rank in enumerate(model.basis.ranks):
            model.basis.write(which, at, {}, np.empty((1, rank), order="F"))
