"""Scores of several fits to the same response, on scales that can be compared."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from gss_py.columns.sampling import spread
from gss_py.data import Rows
from gss_py.data.source import Totals
from gss_py.data.survival import ENTRY, EXIT
from gss_py.engine.criteria import Gml
from gss_py.errors import FitError, option
from gss_py.inference.components import r_squared
from gss_py.posterior.model import Model
from gss_py.posterior.residuals import predictor


def comparison_table(models: Sequence[Model]) -> pd.DataFrame:
    """A row for each model. `gml` is NaN unless all have one predictor, with the same unpenalised part."""
    for position, model in enumerate(models, start=1):
        if model.interpolates:
            raise FitError(
                f"Fit {position} has {option('smoothing', 0)}, so it has no residuals to score. Leave it out."
            )
        if model.errors.ar1 is not None and not model.likelihood.is_least_squares:
            raise FitError(
                f"Fit {position} has {option('ar1')} with family {model.likelihood.name}, so it has no "
                "likelihood to score. Use test() for its terms, or cross_validate() with a column of periods."
            )
        if model.likelihood.is_discrete != models[0].likelihood.is_discrete:
            raise FitError(
                f"Fit {position} has family {model.likelihood.name} and fit 1 has "
                f"{models[0].likelihood.name}. A probability does not compare with a density, so compare "
                "fits for counts among themselves."
            )
        if not _share_a_loss(model, models[0]):
            raise FitError(
                f"Fit {position} has family {model.likelihood.title} and fit 1 has "
                f"{models[0].likelihood.title}. Their scores compare only under one family, with the same "
                "level of a quantile, and the same times and strata."
            )
    pairs = [_aligned_rows(models[0], model, position) for position, model in enumerate(models[1:], start=2)]
    shared = all(
        model.likelihood.density_kind == models[0].likelihood.density_kind and not model.design.formula.parts
        for model in models
    ) and all(
        _same_null_space((models[0], model), rows) for model, rows in zip(models[1:], pairs, strict=True)
    )
    # The marginal likelihood is that of the free model.
    shared = shared and not any(model.imposed for model in models)
    records = [
        {
            "formula": model.design.formula.text,
            "nobs": model.n,
            "edf": model.edf,
            "sigma": model.typical_sigma,
            "r_squared": r_squared(model)[0],
            "gcv": model.comparable_gcv(),
            "gml": _gml(model, models[0]) if shared else np.nan,
            "aic": aic(model),
        }
        for model in models
    ]
    table = pd.DataFrame(records, index=pd.RangeIndex(1, len(models) + 1, name="model"))
    if len({model.likelihood.deviance_kind for model in models}) > 1:
        # Deviances under different variance functions are on different scales.
        table["gcv"] = np.nan
    if table["aic"].isna().all() and not models[0].likelihood.predicts_response:
        table["gcv"] = [_risk(model) for model in models]
    return table.assign(delta_aic=table["aic"] - table["aic"].min())


def aic(model: Model) -> float:
    """−2 log likelihood + 2(tr A + the errors' parameters), at the fit and the σ that suits it best.

    It is NaN for a quasi-likelihood.
    """
    likelihood, errors = model.likelihood, model.errors
    if not likelihood.is_least_squares:
        misfit = model.n if likelihood.scale is None else model.deviance / likelihood.scale
        return float(misfit - 2 * model.deviances.saturated + 2 * (model.edf + likelihood.free_parameters))
    log_det = errors.log_det - _totals(model).log_weights
    count = (
        model.edf
        + (1 if errors.variances is None else len(errors.variances))
        + (model.options.ar1 == "estimate")
    )
    return float(model.n * (np.log(2 * np.pi * model.deviance / model.n) + 1) + log_det + 2 * count)


def _risk(model: Model) -> float:
    return model.likelihood.risk(model.training_rows("a comparison"), predictor(model)[:, None], model.edf)


def _gml(model: Model, first: Model) -> float:
    """On the scale of the first fit's `score`, so that fits with other weights or correlations compare."""
    change = model.restricted_deviance - first.restricted_deviance
    if not (model.options.is_plain and first.options.is_plain):
        # This part of log det T′WT only reflects how the unpenalised columns were coded.
        change -= model.at_data.null_log_det - first.at_data.null_log_det
    elif model is not first:
        return Gml().score(model.posterior.solution)
    if first.likelihood.scale is not None:
        return (first.restricted_deviance + 2 * first.deviances.saturated + change) / first.n
    return Gml().score(first.posterior.solution) * float(
        np.exp(min(change / (first.n - first.design.null_size), 700))
    )


def _share_a_loss(model: Model, first: Model) -> bool:
    """A partial likelihood compares only on the same risk sets, and a check loss at the same level."""
    if model.likelihood.predicts_response and first.likelihood.predicts_response:
        return True
    if model.likelihood.title != first.likelihood.title:
        return False
    both = [own.training_rows("a comparison").structure for own in (model, first)]
    return model.n != first.n or all(
        np.array_equal(np.sort(both[0][key]), np.sort(both[1][key]))
        for key in (ENTRY, EXIT)
        if key in both[0]
    )


def _aligned_rows(first: Model, other: Model, position: int) -> list[Rows]:
    """The two fits' rows in one order, if they have the same response and weights."""
    if first.n != other.n:
        raise FitError(
            f"Fit {position} used {other.n:,} rows and fit 1 used {first.n:,}, so their scores do not "
            "compare. Drop the rows that have a gap in any model's columns, and fit again."
        )
    both = [model.training_rows("a comparison") for model in (first, other)]
    if first.is_sampled or other.is_sampled:
        if not _totals(first).has_response_of(_totals(other)):
            raise _other_response(first, other, position)
        return [_shared_sample(both)] * 2
    shared = [
        name
        for name, scale in first.design.schema.columns.items()
        if scale.kind != "factor" and all(name in rows.columns for rows in both)
    ]
    contents = [
        np.array([*(rows.columns[name] for name in shared), rows.all_weights, rows.response]) for rows in both
    ]
    orders = [np.lexsort(table) for table in contents]
    if not np.allclose(contents[0][-2:, orders[0]], contents[1][-2:, orders[1]], rtol=1e-12, atol=0):
        raise _other_response(first, other, position)
    return [rows.take(order) for rows, order in zip(both, orders, strict=True)]


def _other_response(first: Model, other: Model, position: int) -> FitError:
    return FitError(
        f"Fit {position} ({other.design.formula.response.text}) and fit 1 "
        f"({first.design.formula.response.text}) differ in their response or weights, so their scores "
        "do not compare. Fit the same ones."
    )


def _totals(model: Model) -> Totals:
    return model.observed.totals or Totals.of(model.training_rows("a comparison"))


def _shared_sample(samples: list[Rows]) -> Rows:
    """Fits that were read in blocks kept different rows, so the same made-up ones serve for both."""
    values: dict[str, np.ndarray] = {}
    count = min(map(len, samples))
    for rows in samples:
        values = {**rows.take(spread(len(rows), count)).values, **values}
    return Rows(values, {}, None, None, None, pd.RangeIndex(count))


def _same_null_space(models: tuple[Model, Model], aligned: list[Rows]) -> bool:
    sizes = {model.design.null_size for model in models}
    if len(sizes) > 1 or sizes == {0}:
        return len(sizes) == 1
    bases = []
    for design, rows in zip((model.design for model in models), aligned, strict=True):
        at = design.locations(rows.take(spread(len(rows), 5000)))
        bases.append(np.linalg.qr(design.null_columns(at) - design.centre)[0])
    return bool(np.abs(bases[1] - bases[0] @ (bases[0].T @ bases[1])).max() < 1e-7)
