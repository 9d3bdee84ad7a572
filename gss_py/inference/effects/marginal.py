"""The tables of `effect`, `contrast` and `slope`: averages with their limits."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from scipy.special import expit, logit

from gss_py.columns.queries import Query
from gss_py.data import Rows
from gss_py.data.prediction import with_value
from gss_py.engine.solution import solve
from gss_py.errors import FitError, listing, warn
from gss_py.inference.components import estimate_table
from gss_py.inference.constrained import cut_back, signs
from gss_py.inference.effects.averages import Averager, Expanded
from gss_py.inference.effects.cohorts import Cohort
from gss_py.inference.parameters import on_a_basis
from gss_py.notes import Note
from gss_py.posterior.base import Posterior
from gss_py.posterior.model import Model

_LIMITS = ["lower", "upper"]
_GRID, _TAIL = 30, 0.01
# Ratios of signal to noise, θτ: one that a subspace may have unnoticed, and one beside which that is nothing.
_UNSEEN, _CLEAR = 20.0, 1e4


def grid(values: np.ndarray) -> np.ndarray:
    """The distinct values if they are few. Otherwise some of the middle 98%, closer where they crowd."""
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) <= _GRID:
        return distinct
    below = np.cumsum(counts) / len(values)
    first, last = below.searchsorted([_TAIL, 1 - _TAIL])
    kept = slice(first, last + 1) if last - first >= _GRID else slice(None)
    distinct, below = distinct[kept], below[kept]
    place = (distinct - distinct[0]) / np.ptp(distinct) + (below - below[0]) / np.ptp(below)
    nearest = np.interp(np.linspace(0, 2, _GRID), place, np.arange(len(place))).round()
    return distinct[np.unique(nearest).astype(np.intp)]


def warn_of_extrapolation(model: Model, rows: Rows, x: str, values: Sequence[Any]) -> None:
    """For values that are outside the domain of a term that reads x, in the first of the rows."""
    design, one = model.design, rows.take(np.zeros(len(values), dtype=np.intp))
    points = design.locations(
        with_value(one, design.schema, design.formula.variables, x, list(values))
    ).points
    margins = (j for j in points if any(x in variable.columns for variable in design.inputs[j]))
    beyond = np.flatnonzero(np.any([design.margins[j].outside(points[j]) for j in margins], axis=0)).tolist()
    if beyond:
        warn(
            Note(
                "extrapolated",
                f"The fit is extrapolated at {listing(values[k] for k in beyond)}, outside the domain of "
                f"{x}, where the data cannot check it.",
            )
        )


def effect_table(model: Model, cohort: Cohort, x: str, at: Sequence[Any], on_response: bool) -> pd.DataFrame:
    """Limits are set on the link scale, as those of one prediction are, so they stay within range."""
    averager, family = Averager(model, cohort, x, on_response), model.likelihood
    table = _table(averager, averager.effects(at)).drop(columns="p_value")
    centre, limits = table[["estimate"]].to_numpy(), table[_LIMITS].to_numpy()
    if averager.classes and averager.on_response:
        centre = centre.clip(1e-300, 1 - 1e-16)
        limits = expit(logit(centre) + (limits - centre) / (centre * (1 - centre)))
    elif averager.on_response:
        eta = family.predictor(centre)
        limits = cut_back(eta, eta + (limits - centre) / family.slope(eta), *model.imposed.limits)
        limits = np.sort(family.mean(limits), axis=1)
    else:
        limits = cut_back(centre, limits, *model.imposed.limits)
    table[_LIMITS] = limits
    return _labelled(averager, table, at)


def contrast_table(
    model: Model,
    cohort: Cohort,
    x: str,
    start: Any,
    end: Any,
    on_response: bool,
    ratio: bool = False,
    part: int | None = None,
) -> pd.DataFrame:
    """A ratio has the limits and the p-value of its logarithm."""
    averager = Averager(on_a_basis(model, "contrast()"), cohort, x, on_response, part)
    found = averager.contrast(start, end, ratio)
    if not np.isfinite(found.estimate).all():
        raise FitError(
            f"The average predictions at {x} = {start!r} and at {end!r} are not of one sign, so their ratio "
            "has no limits. Leave out ratio= for their difference."
        )
    scale = model.design.schema.columns[x]
    direction = 0.0 if scale.kind == "factor" or ratio else scale.encode(end) - scale.encode(start)
    table = _changes(averager, found, direction)
    if ratio:
        with np.errstate(over="ignore"):
            table[["estimate", *_LIMITS]] = np.exp(table[["estimate", *_LIMITS]])
        table["se"] *= table["estimate"]
    return _labelled(averager, table)


def slope_table(
    model: Model, cohort: Cohort, x: str, on_response: bool, part: int | None = None
) -> pd.DataFrame:
    averager = Averager(on_a_basis(model, "slope()"), cohort, x, on_response, part)
    return _labelled(averager, _changes(averager, averager.slope(), 1.0))


def _table(averager: Averager, found: Expanded) -> pd.DataFrame:
    """The limits and the p-value are those of the `_rougher` fit, stretched if need be to the estimate."""
    model = averager.model
    matrix, loadings = np.hsplit(found.matrix, [model.posterior.width])
    others = model.posterior.level_variance(csr_array(loadings) if loadings.size else None)
    others, least = others + found.beyond / max(model.sigma**2, 1e-300), model.least_variance(matrix)

    def under(posterior: Posterior) -> pd.DataFrame:
        estimate = found.estimate + matrix @ (posterior.coefficients - model.posterior.coefficients)
        variance = (posterior.variance(matrix) + others).clip(0)
        own = np.maximum(least, model.sigma**2 * posterior.least_variance(matrix))
        return estimate_table(model, [""] * len(matrix), estimate, variance, own, matrix).reset_index(
            drop=True
        )

    table = under(model.posterior)
    if (posterior := _rougher(model, averager.terms)) is None:
        return table
    rough = under(posterior)
    lower, upper = np.minimum(rough["lower"], found.estimate), np.maximum(rough["upper"], found.estimate)
    return table.assign(lower=lower, upper=upper, p_value=rough["p_value"])


def _rougher(model: Model, terms: Sequence[int]) -> Posterior | None:
    """The fit with a few more degrees of freedom in these terms, if the data chose their smoothing.

    A bend that is too faint to detect is smoothed away, and the line that is left has narrow limits.
    Averaging over rows removes noise but not that bias, so the limits would miss. A curve that the data show
    well hardly changes.
    """
    problem, free = model.problem, np.zeros(len(model.theta), dtype=bool)
    free[model.design.parts(k for k in terms if k not in model.design.random_terms)[1]] = True
    free &= model.tuning.free(problem) & (model.theta * problem.traces < _CLEAR)
    if not free.any() or model.options.df is not None or model.imposed:
        return None
    theta = model.theta.copy()
    theta[free] += _UNSEEN / problem.traces[free]
    return model.posterior.moved(solve(problem, theta))


def _changes(averager: Averager, found: Expanded, direction: float) -> pd.DataFrame:
    """No change is on the edge of a constraint, so it is not tested. `direction` is that of the column."""
    model, moving = averager.model, averager.moving
    table = _table(averager, found)
    if {*moving.terms} & {*model.imposed.terms}:
        table["p_value"] = np.nan
        if direction and not averager.classes:
            falls = (direction < 0) != (averager.on_response and model.likelihood.link.is_decreasing)
            least, most = signs(model, Query(moving.terms, False, moving.offsets, (averager.column,)))
            allowed = (-most, -least) if falls else (least, most)
            table[_LIMITS] = cut_back(found.estimate[:, None], table[_LIMITS].to_numpy(), *allowed)
    return table


def _labelled(averager: Averager, table: pd.DataFrame, at: Sequence[Any] = ()) -> pd.DataFrame:
    """After columns for the value, the groups and the class. A predictor called "se" becomes "se_"."""
    groups, classes = averager.cohort.labels, averager.classes
    value, kind, group = np.indices((len(at) or 1, len(classes) or 1, len(groups))).reshape(3, -1)
    if classes:
        table.insert(0, "class", pd.Index(classes)[kind])
    labels = groups.iloc[group].reset_index(drop=True)
    if len(at):
        labels.insert(0, averager.column, pd.Index(at)[value])
    return pd.concat([labels.rename(columns={name: f"{name}_" for name in table}), table], axis=1)
