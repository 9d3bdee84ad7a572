"""Scores of several fits to the same response, on scales that can be compared."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from gss_py.data import Rows
from gss_py.engine.criteria import Gcv, Gml
from gss_py.errors import FitError
from gss_py.inference.components import r_squared
from gss_py.model.fitted import Model
from gss_py.model.sampling import spread


def comparison_table(models: Sequence[Model]) -> pd.DataFrame:
    """A row for each model. `gml` is NaN unless all have the same unpenalised part."""
    for position, model in enumerate(models, start=1):
        if model.interpolates:
            raise FitError(f"Fit {position} has smoothing=0, so it has no residuals to score. Leave it out.")
    pairs = [_aligned_rows(models[0], model, position) for position, model in enumerate(models[1:], start=2)]
    shared = all(
        _same_null_space((models[0], model), rows) for model, rows in zip(models[1:], pairs, strict=True)
    )
    records = [
        {
            "formula": model.design.formula.text,
            "nobs": model.n,
            "edf": model.edf,
            "sigma": model.sigma,
            "r_squared": r_squared(model)[0],
            "gcv": Gcv().score(model.solution),
            "gml": Gml().score(model.solution) if shared else np.nan,
            "aic": aic(model),
        }
        for model in models
    ]
    table = pd.DataFrame(records, index=pd.RangeIndex(1, len(models) + 1, name="model"))
    return table.assign(delta_aic=table["aic"] - table["aic"].min())


def aic(model: Model) -> float:
    """−2 log likelihood + 2(tr A + 1), at the fitted function and the σ that suits it best."""
    jacobian = np.log(_weights(model.training_rows("a comparison"))).sum()
    return float(
        model.n * (np.log(2 * np.pi * model.solution.rss / model.n) + 1) - jacobian + 2 * (model.edf + 1)
    )


def _aligned_rows(first: Model, other: Model, position: int) -> list[Rows]:
    """The two fits' rows in one order, if they have the same response and weights."""
    if first.n != other.n:
        raise FitError(
            f"Fit {position} used {other.n:,} rows and fit 1 used {first.n:,}, so their scores do not "
            "compare. Drop the rows that have a gap in any model's columns, and fit again."
        )
    both = [model.training_rows("a comparison") for model in (first, other)]
    shared = [
        name
        for name, scale in first.design.schema.columns.items()
        if scale.kind != "factor" and all(name in rows.columns for rows in both)
    ]
    contents = [
        np.array([*(rows.columns[name] for name in shared), _weights(rows), rows.response]) for rows in both
    ]
    orders = [np.lexsort(table) for table in contents]
    if not np.allclose(contents[0][-2:, orders[0]], contents[1][-2:, orders[1]], rtol=1e-12, atol=0):
        raise FitError(
            f"Fit {position} ({other.design.formula.response.text}) and fit 1 "
            f"({first.design.formula.response.text}) differ in their response or weights, so their scores "
            "do not compare. Fit the same ones."
        )
    return [rows.take(order) for rows, order in zip(both, orders, strict=True)]


def _weights(rows: Rows) -> np.ndarray:
    return np.ones(len(rows)) if rows.weights is None else rows.weights


def _same_null_space(models: tuple[Model, Model], aligned: list[Rows]) -> bool:
    sizes = {model.design.null_size for model in models}
    if len(sizes) > 1 or sizes == {0}:
        return len(sizes) == 1
    bases = []
    for design, rows in zip((model.design for model in models), aligned, strict=True):
        at = design.locations(rows.take(spread(len(rows), 5000)))
        bases.append(np.linalg.qr(design.null_columns(at) - design.centre)[0])
    return bool(np.abs(bases[1] - bases[0] @ (bases[0].T @ bases[1])).max() < 1e-7)
