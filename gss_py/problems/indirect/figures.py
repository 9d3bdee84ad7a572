"""Panels for a recovered function: itself, the observations, and the eigenvalues."""

from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from gss_py.columns.queries import Query
from gss_py.data.scale import NUMBER
from gss_py.functionals.mesh import lattice
from gss_py.inference.effects.axes import Axis
from gss_py.inference.effects.panels import Quantity, Role, Surface
from gss_py.inference.intervals import Request, intervals
from gss_py.problems.indirect.record import RecoveryRecord
from gss_py.report.figures import maps, style
from gss_py.report.figures.style import BLUE, GREY, ORANGE
from gss_py.report.outline import Drawing
from gss_py.report.prose import var

_SIDE = 60


def drawings(record: RecoveryRecord) -> list[Drawing]:
    name, columns = record.name, record.space.columns
    if len(columns) == 1:
        caption = f"The estimate of {var(name)}, with pointwise 95% intervals."
        panels = [Drawing(partial(_curve, record), f"{name} against {columns[0]}, with its band.", caption)]
    else:
        held = " The other coordinates are held at the middle of their ranges." * (len(columns) > 2)
        estimate, error, level = _surfaces(record)
        quantity = f"{name} {'−' if level > 0 else '+'} {abs(level):.10g}" if level else name
        draw = partial(maps.draw, ratios=False)
        values = partial(draw, panel=estimate, title=f"The estimate of {name}", quantity=quantity)
        errors = partial(draw, panel=error, title="Its uncertainty", quantity="Half the 95% interval")
        panels = [
            Drawing(values, f"A map of {name}.", f"The estimate of {var(name)}.{held}"),
            Drawing(errors, f"A map of the uncertainty of {name}.", "Half the pointwise 95% interval."),
        ]
    if record.along is None:
        caption = "Each observation less its fitted value, over its error's s.d. No pattern should show."
        panels.append(Drawing(partial(_residuals, record), "Residuals against fitted values.", caption))
    else:
        caption = "The observations as points, and what the estimate predicts for them as a line."
        panels.append(
            Drawing(partial(_observations, record, record.along), "Observed and fitted values.", caption)
        )
    if len(record.eigenvalues):
        caption = (
            "Each direction of the function reaches the data with less strength than the last. The line is "
            "the expected variance of the signal, and the points are the squares of the data. Below 1 is "
            "noise."
        )
        panels.append(Drawing(partial(_eigenvalues, record), "The eigenvalues, on a log scale.", caption))
    return panels


def _band(record: RecoveryRecord, points: np.ndarray) -> np.ndarray:
    return intervals(record.model, Query.of(record.model.design), record.rows_at(points), Request()).T


def _curve(record: RecoveryRecord, ax: Axes) -> None:
    x = record.axes(2)[0]
    fit, _, lower, upper = _band(record, x[:, None])
    style.frame(ax, f"The estimate of {record.name}", record.space.columns[0], record.name)
    ax.plot(x, fit, color=BLUE, linewidth=1.9, zorder=3)
    ax.fill_between(x, lower, upper, color=BLUE, alpha=0.28, linewidth=0, zorder=2)
    ax.margins(x=0.02, y=0.08)
    style.number_ticks(ax.yaxis)
    _ticks_along(ax, x)


def _ticks_along(ax: Axes, x: np.ndarray) -> None:
    """A log scale for values that crowd towards zero over several decades."""
    if x.min() > 0 and x.max() > 100 * x.min() and np.median(x) < x.max() / 10:
        ax.set_xscale("log")
    else:
        style.number_ticks(ax.xaxis)


def _surfaces(record: RecoveryRecord) -> tuple[Surface, Surface, float]:
    """The estimate, less a level if it is far from zero; its uncertainty; and that level."""
    grids = [np.linspace(low, high, _SIDE) for low, high in record.box.T[:2]]
    fit, _, lower, upper = _band(record, lattice([*grids, *record.box.mean(axis=0)[2:, None]]))
    isotropic = any(len(inputs) > 1 for inputs in record.model.design.inputs)
    first, second = (
        Axis(name, name, NUMBER, grid[0], grid[-1], None, isotropic=isotropic)
        for name, grid in zip(record.space.columns, grids, strict=False)
    )
    spread, level = np.ptp(fit) + np.median(upper - lower), 0.0
    if 0 < 2 * spread < np.abs(fit).max():
        level = round(float(fit.mean()), 1 - int(np.floor(np.log10(spread))))

    def surface(role: Role, heights: np.ndarray) -> Surface:
        values, limit = heights.reshape(_SIDE, _SIDE).T, np.abs(heights).max() or 1.0
        return Surface(
            Quantity(role, ()), (first, second), grids[0], grids[1], values, np.ones_like(values), limit, None
        )

    return surface("total", fit - level), surface("error", (upper - lower) / 2), level


def _residuals(record: RecoveryRecord, ax: Axes) -> None:
    scales = np.sqrt(1.0 if record.weights is None else record.weights) / record.model.sigma
    style.frame(ax, "Residuals", "Fitted value", "Residual over the error s.d.")
    style.dots(ax, record.fitted, (record.observed.to_numpy() - record.fitted) * scales)
    style.zero_line(ax)
    style.number_ticks(ax.xaxis)
    style.number_ticks(ax.yaxis)


def _observations(record: RecoveryRecord, along: pd.Series, ax: Axes) -> None:
    observed, x = record.observed.to_numpy(), along.to_numpy()
    style.frame(ax, "Observed and fitted", str(along.name), "y")
    style.dots(ax, x, observed)
    order = np.argsort(x, kind="stable")
    ax.plot(x[order], record.fitted[order], color=ORANGE, linewidth=1.4 if len(x) < 150 else 0.7, zorder=2)
    style.number_ticks(ax.yaxis)
    _ticks_along(ax, x)


def _eigenvalues(record: RecoveryRecord, ax: Axes) -> None:
    table = record.eigenvalues.iloc[: max(3 * record.pieces, 15)]
    style.frame(ax, f"Pieces of information: about {record.pieces}", "Direction", "Variance over the noise's")
    data, signal = (np.log10(own.clip(lower=1e-300)) for own in (table["z"] ** 2, table["signal_to_noise"]))
    style.dots(ax, table.index.to_numpy(), data.to_numpy())
    ax.plot(table.index, signal, color=BLUE, linewidth=1.9)
    ax.axhline(0, color=GREY, linewidth=0.8)
    ends = np.array([-4.5, max(data.max(), signal.max(), 1.0) + 0.5])
    ax.set_ylim(*ends)
    style.decade_ticks(ax.yaxis, ends)
    style.number_ticks(ax.xaxis, integer=True)
