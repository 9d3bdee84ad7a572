"""Survival curves with their limits, and the check of proportional hazards."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtri

from gss_py.columns.points import PointValues
from gss_py.columns.queries import Query
from gss_py.columns.sampling import chunks
from gss_py.data import NewRows, Rows, Schema, prediction_rows
from gss_py.data.column import cite_rows
from gss_py.data.survival import STOP, STRATUM, crossed, stratum_key
from gss_py.errors import DataError, listing
from gss_py.formula import Expression
from gss_py.likelihoods.cox import Cox
from gss_py.likelihoods.risk_sets import RiskSets
from gss_py.posterior.model import Model
from gss_py.posterior.prediction import functionals, predict
from gss_py.posterior.residuals import predictor


def _cox(model: Model) -> Cox:
    assert isinstance(model.likelihood, Cox)
    return model.likelihood


def with_strata(model: Model, new: NewRows, data: Any) -> NewRows:
    """The rows that also have the columns of any strata(), with their stratum."""
    names, rows, complete = model.design.formula.strata, new.rows, new.complete
    scales = [model.design.schema.structure[stratum_key(name)] for name in names]
    codes = []
    if names:
        variables = [Expression.of_column(name) for name in names]
        schema = Schema(
            dict(zip(names, scales, strict=True)), {v.text: s for v, s in zip(variables, scales, strict=True)}
        )
        found = prediction_rows(schema, variables, (), data, unseen="population")
        rows, complete = rows.take(found.complete[new.complete]), new.complete & found.complete
        codes = [found.rows.columns[name][new.complete[found.complete]] for name in names]
    stratum = crossed(codes, scales, len(rows))
    if (
        unknown := ~np.isin(stratum, _cox(model).arrays["ends"][0]) | np.any(np.less(codes, 0), axis=0)
    ).any():
        raise DataError(
            f"The fit has no stratum for the {listing(names)} in {cite_rows(rows.index, unknown)}, and so no "
            "baseline hazard. Give levels that were fitted together."
        )
    return NewRows(replace(rows, structure={STRATUM: stratum}), complete, new.index)


def survival(times: np.ndarray, level: float | None, model: Model, rows: Rows) -> np.ndarray:
    """S = exp(−Λ), (n, times); with a `level`, its se and limits follow side by side. NaN beyond the data.

    With Λ = exp(η)Λ₀(t), the variance of log Λ is that of Λ₀ given η, over Λ₀², plus the posterior variance
    of x − x̄, where x̄ averages the risk sets' means of x up to t. Limits are made for log Λ.
    """
    family, ratios = _cox(model), model.likelihood.mean(predict(model, Query.of(model.design), rows))
    hazards, errors = np.zeros((2, len(rows), len(times)))
    if level is not None:
        fitted = model.training_rows("the limits of a survival curve")
        sets = family.risk_sets(fitted, predictor(model)[:, None])
    for stratum in np.unique(rows.structure[STRATUM]):
        (slots, totals, last), within = (
            family.curve(stratum),
            np.flatnonzero(rows.structure[STRATUM] == stratum),
        )
        passed = family.arrays["times"][slots].searchsorted(times, "right")
        hazards[within] = np.outer(ratios[within], np.where(times <= last, totals[passed], np.nan))
        if level is not None and passed.any():
            distinct, which = np.unique(passed, return_inverse=True)
            own = np.flatnonzero(fitted.structure[STRATUM] == stratum)
            variances = _variances(model, sets, own, np.append(0, slots)[distinct], rows.take(within))
            errors[within] = np.sqrt(variances[:, which])
    curves = np.exp(-hazards)
    if level is None:
        return curves
    reach = np.exp((ndtri((1 + level) / 2) * errors).clip(max=100))
    return np.hstack([curves, curves * hazards * errors, np.exp(-hazards * reach), np.exp(-hazards / reach)])


def _variances(model: Model, sets: RiskSets, own: np.ndarray, lasts: np.ndarray, rows: Rows) -> np.ndarray:
    """Of log Λ for `rows` of one stratum, up to each of the slots `lasts`. `own` are its rows in the fit."""
    columns, fitted = PointValues(model.design, model.basis), model.training_rows("survival curves")
    totals, spared = np.cumsum(sets.squares[0]), sets.squares[1]
    sums = np.zeros((len(lasts), columns.width))
    for part in chunks(len(own), columns.width + len(lasts)):
        some, ends = own[part], lasts[:, None]
        entry, exit_ = sets.entry[some], sets.exit[some]
        shares = totals[np.minimum(exit_, ends)] - totals[np.minimum(entry, ends)]
        shares -= sets.failed[some] * spared[exit_] * (exit_ <= ends)
        sums += shares * sets.risk[some] @ columns.block(fitted.take(some))
    # The first column is the constant, whose sum is Λ₀ itself.
    baseline = sums[:, :1].clip(1e-150)
    means, alone = (
        sums / baseline,
        (totals[lasts] - totals[sets.entry[own].min()]).clip(0) / baseline[:, 0] ** 2,
    )
    variances = np.empty((len(rows), len(lasts)))
    for part in chunks(len(rows), columns.width):
        at = functionals(model, Query.of(model.design), rows.take(part), True)
        for k, mean in enumerate(means):
            variances[part, k] = model.posterior.variance(at.matrix - mean) + at.left_out @ model.theta
    return variances + alone


def proportionality(model: Model) -> pd.DataFrame:
    """For each term, the score test for a drift with the rank of time (Grambsch and Therneau 1994).

    A parametric term has a degree of freedom for each column. A smooth one is tested in its fitted shape.
    """
    family, rows, design = _cox(model), model.training_rows("the check of proportional hazards"), model.design
    parts = {}
    for term, component in enumerate(design.components):
        if component.names:
            parts[component.label] = component.null_columns(design.locations(rows), {})
        elif model.posterior.term_edf[term] > 1e-3:
            parts[component.label] = predict(model, Query((term,)), rows)[:, None]
    values = np.hstack([np.empty((len(rows), 0)), *parts.values()])
    values = (values - values.mean(axis=0)) / values.std(axis=0).clip(1e-150)
    stops, times = np.sort(rows.structure[STOP]), family.arrays["times"]
    ranks = (stops.searchsorted(times) + stops.searchsorted(times, "right")) / len(rows) - 1
    eta, blocks = predictor(model)[:, None], []
    # Shifted to be positive, which the adjustment for the terms themselves undoes.
    for power in range(3):
        sets = family.risk_sets(rows, eta, (ranks + 2) ** power)
        blocks.append(
            (sets.scores @ values, (values.T * sets.weights) @ values - sets.lost(sets.gather @ values))
        )
    slopes = blocks[1][1] @ np.linalg.pinv(blocks[0][1], 1e-10, hermitian=True)
    scores, information = blocks[1][0] - slopes @ blocks[0][0], blocks[2][1] - slopes @ blocks[1][1]
    records, ends = [], np.cumsum([0, *(part.shape[1] for part in parts.values())])
    for own in map(slice, ends[:-1], ends[1:]):
        sizes, axes = np.linalg.eigh(information[own, own])
        kept = sizes > 1e-9 * sets.events.sum()
        statistic, df = float(np.sum((scores[own] @ axes[:, kept]) ** 2 / sizes[kept])), int(kept.sum())
        records.append((statistic, df, chdtrc(df, statistic) if df else 1.0))
    return pd.DataFrame(
        records, pd.Index(list(parts), name="term"), ["statistic", "df", "p_value"], dtype=float
    )
