"""The whole law of the response as one column changes, with the other columns at typical values."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gss_py.columns.queries import Query
from gss_py.columns.sampling import spread
from gss_py.data import Rows
from gss_py.data.survival import STOP, STRATUM, stratum_key
from gss_py.errors import DataError, collected_warnings
from gss_py.inference.effects.axes import Axis
from gss_py.inference.hazards import survival
from gss_py.inference.overview.checks import MOST_POINTS
from gss_py.inference.overview.tables import Overview
from gss_py.posterior.model import Model
from gss_py.posterior.prediction import rows_to_predict

_MOST_COLUMNS, _MOST_LEVELS, _GRID = 4, 12, 120


@dataclass(frozen=True, eq=False)
class Transect:
    """`rows` have the values of `grid` along the `axis`. `seen` are a few rows' x and y, if x is all."""

    axis: Axis
    grid: np.ndarray
    rows: Rows
    seen: tuple[np.ndarray, np.ndarray] | None


def transects(overview: Overview, few: bool = False) -> Iterator[Transect]:
    """For the most important columns. With `few`, a number takes only a low, a middle and a high value."""
    model = overview.model
    if model.rows is None:
        return
    scales, rows = model.design.schema.columns, model.rows.take(spread(len(model.rows), MOST_POINTS))
    typical = _typical(model, rows)
    for name in overview.variables.index[:_MOST_COLUMNS]:
        x = rows.columns[name]
        axis = Axis(name, name, scales[name], float(x.min()), float(x.max()), x)
        grid = axis.picks(3, 6) if few else axis.grid(_GRID, _MOST_LEVELS)
        if not few and not axis.is_factor and len(np.unique(x)) <= _MOST_LEVELS:
            grid = np.unique(x)
        columns = {other: np.full(len(grid), value) for other, value in typical.items()} | {name: grid}
        if (at := _rows_at(model, columns)) is not None:
            yield Transect(axis, grid, at, (x, rows.y) if len(scales) == 1 else None)


@dataclass(frozen=True, eq=False)
class SurvivalCurves:
    """`values`, (3, curves, times), are the fit and its limits. A label is an axis and a value, or a text."""

    name: str
    labels: list[tuple[Axis | None, Any]]
    times: np.ndarray
    values: np.ndarray
    remark: str = ""


def survival_curves(overview: Overview) -> Iterator[SurvivalCurves]:
    """At a few values of the most important columns, in the commonest stratum; and then by stratum."""
    model, rows, names = overview.model, overview.model.rows, overview.model.design.formula.strata
    if rows is None:
        return
    stops = rows.structure[STOP]
    times = np.linspace(min(0.0, stops.min()), stops.max(), _GRID)
    strata, counts = np.unique(rows.structure[STRATUM], return_counts=True)
    strata, scales = (
        strata[np.argsort(-counts, kind="stable")[:6]],
        [model.design.schema.structure[stratum_key(name)] for name in names],
    )

    def curves(at: Rows, own: np.ndarray) -> np.ndarray:
        found = survival(times, 0.95, model, replace(at, structure={STRATUM: own}))
        return found.reshape(len(at), 4, -1).swapaxes(0, 1)[[0, 2, 3]]

    def title(stratum: float) -> str:
        codes = np.unravel_index(int(stratum), [len(scale.levels) for scale in scales]) if scales else ()
        return ", ".join(str(scale.levels[code]) for scale, code in zip(scales, codes, strict=True))

    remark = f" They are for the stratum {title(strata[0])}." * bool(names)
    for own in transects(overview, few=True):
        values = curves(own.rows, np.full(len(own.rows), strata[0]))
        yield SurvivalCurves(own.axis.name, [(own.axis, x) for x in own.grid], times, values, remark)
    if names or not model.design.components:
        strata, typical = np.sort(strata), _typical(model, rows)
        at = (
            _rows_at(model, {name: np.full(len(strata), x) for name, x in typical.items()})
            if typical
            else rows.take(slice(len(strata)))
        )
        if at is not None:
            yield SurvivalCurves(
                ", ".join(names), [(None, title(x)) for x in strata], times, curves(at, strata)
            )


def _typical(model: Model, rows: Rows) -> dict[str, float]:
    scales = model.design.schema.columns
    return {
        name: float(np.bincount(x.astype(np.intp)).argmax())
        if scales[name].kind == "factor"
        else np.sort(x)[len(x) // 2]
        for name, x in rows.columns.items()
    }


def _rows_at(model: Model, columns: dict[str, np.ndarray]) -> Rows | None:
    """None if an expression has no value there, or no level that was fitted."""
    frame = pd.DataFrame({name: model.design.schema.columns[name].decode(x) for name, x in columns.items()})
    try:
        with collected_warnings():
            return rows_to_predict(model, Query.of(model.design), frame).rows
    except DataError:
        return None
