"""Draws the law of the response along one predictor."""

from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from gss_py.inference.effects.axes import name_of
from gss_py.inference.overview.outlook import SurvivalCurves, Transect
from gss_py.report.figures import style
from gss_py.report.figures.style import BLUE
from gss_py.report.numbers import position
from gss_py.report.wording import Wording

_MOST_LABELS = 10


def _along(ax: Axes, transect: Transect, title: str, label: str) -> np.ndarray:
    """The frame, and where the grid stands in it."""
    style.frame(ax, f"{title} by {transect.axis.name}", style.axis_label(transect.axis), label)
    style.axis_ticks(ax.xaxis, transect.axis, transect.grid)
    style.number_ticks(ax.yaxis)
    return (
        np.arange(len(transect.grid))
        if transect.axis.is_factor
        else style.places(transect.axis, transect.grid)
    )


def _band(
    ax: Axes, transect: Transect, x: np.ndarray, lower: np.ndarray, upper: np.ndarray, **look: object
) -> object:
    if transect.axis.is_factor:
        return ax.bar(x, upper - lower, 0.7, lower, linewidth=0, **look)[0]  # type: ignore[arg-type]
    return ax.fill_between(x, lower, upper, linewidth=0, **look)  # type: ignore[arg-type]


def classes(
    ax: Axes, transect: Transect, chances: np.ndarray, labels: Sequence[str], wording: Wording
) -> None:
    """`chances`, (grid, classes), are stacked with the first class lowest."""
    x, tops = _along(ax, transect, "Classes", "Probability"), chances.cumsum(axis=1)
    colours = colormaps["cividis"](np.linspace(0.05, 0.95, len(labels)))
    bands = [
        _band(ax, transect, x, top - own, top, color=c)
        for own, top, c in zip(chances.T, tops.T, colours, strict=True)
    ]
    ax.set_ylim(0, 1)
    ax.margins(x=0.03 * transect.axis.is_factor)
    shown = np.unique(np.linspace(0, len(labels) - 1, _MOST_LABELS).round().astype(int))[::-1]
    style.legend(ax, [bands[k] for k in shown], [labels[k] for k in shown], wording.response)  # type: ignore[misc]


def fan(ax: Axes, transect: Transect, centiles: np.ndarray, wording: Wording) -> None:
    """`centiles`, (grid, levels), pair off about the middle one."""
    x, middle = _along(ax, transect, "Centiles", wording.response), centiles.shape[1] // 2
    for k in range(middle):
        _band(ax, transect, x, centiles[:, k], centiles[:, -1 - k], color=BLUE, alpha=0.2)
    if transect.axis.is_factor:
        ax.hlines(centiles[:, middle], x - 0.35, x + 0.35, color=BLUE, linewidth=1.9)
        return
    ax.plot(x, centiles[:, middle], color=BLUE, linewidth=1.9)
    if transect.seen is not None:
        # Wild responses would squeeze the fan into a line.
        near = np.abs(transect.seen[1] - np.median(centiles)) <= 3 * max(
            np.ptp(centiles), np.ptp(np.quantile(transect.seen[1], [0.1, 0.9]))
        )
        style.dots(ax, style.places(transect.axis, transect.seen[0][near]), transect.seen[1][near])


def survival(ax: Axes, curves: SurvivalCurves, wording: Wording) -> None:
    parts = wording.model.design.formula.response.parts("Surv")
    style.frame(
        ax,
        "Survival" + f" by {curves.name}" * bool(curves.name),
        name_of((parts[:-1] or parts)[-1]),
        "Chance of no event",
    )
    style.number_ticks(ax.xaxis)
    lines = []
    for (fit, lower, upper), colour in zip(curves.values.swapaxes(0, 1), style.COLOURS, strict=False):
        ax.fill_between(curves.times, lower, upper, step="post", color=colour, alpha=0.13, linewidth=0)
        lines += ax.step(curves.times, fit, where="post", color=colour, linewidth=1.7)
    ax.set_ylim(0, 1.02)
    if curves.name:
        style.legend(
            ax,
            lines,
            [position(axis, value) if axis else value for axis, value in curves.labels],
            curves.name,
        )
