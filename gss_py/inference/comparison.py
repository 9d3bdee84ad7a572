"""Scores of several fits to the same response, on scales that can be compared."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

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
        _refuse_other_data(models[0], model, position)
    shared = all(_same_null_space(models[0], model) for model in models[1:])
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
    weights = model.training_rows("a comparison").weights
    jacobian = 0.0 if weights is None else np.log(weights).sum()
    return float(
        model.n * (np.log(2 * np.pi * model.solution.rss / model.n) + 1) - jacobian + 2 * (model.edf + 1)
    )


def _refuse_other_data(first: Model, other: Model, position: int) -> None:
    def contents(model: Model) -> np.ndarray:
        rows = model.training_rows("a comparison")
        return np.sort([rows.response, np.ones(len(rows)) if rows.weights is None else rows.weights])

    if first.n != other.n:
        raise FitError(
            f"Fit {position} used {other.n:,} rows and fit 1 used {first.n:,}, so their scores do not "
            "compare. Drop the rows that have a gap in any model's columns, and fit again."
        )
    if not np.allclose(contents(first), contents(other), rtol=1e-12, atol=0):
        raise FitError(
            f"Fit {position} ({other.design.formula.response.text}) and fit 1 "
            f"({first.design.formula.response.text}) differ in their response or weights, so their scores "
            "do not compare. Fit the same ones."
        )


def _same_null_space(first: Model, other: Model) -> bool:
    size = first.design.null_size
    if size != other.design.null_size or size == 0:
        return size == other.design.null_size
    bases = []
    for model in (first, other):
        rows = model.training_rows("a comparison")
        rows = rows.take(np.argsort(model.design.target(rows), kind="stable")[spread(model.n, 5000)])
        bases.append(
            np.linalg.qr(model.design.null_columns(model.design.locations(rows)) - model.design.centre)[0]
        )
    return bool(np.abs(bases[1] - bases[0] @ (bases[0].T @ bases[1])).max() < 1e-7)
