"""Draws an average effect, and the parts of one prediction."""

from itertools import cycle

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from gss_py.columns.queries import INTERCEPT
from gss_py.inference.effects.axes import Axis
from gss_py.report.figures import style
from gss_py.report.numbers import number

# Fewer values than this are drawn as points: a line between them would be a guess.
_LEAST_ON_LINE = 6
_MOST_PARTS = 10


def draw_effect(ax: Axes, table: pd.DataFrame, axis: Axis, quantity: str) -> None:
    """`axis.values` are the places of the table's rows. The columns after the first group them."""
    assert axis.values is not None
    by = list(table.columns[1 : table.columns.get_loc("estimate")])
    names = pd.Series([", ".join(map(_level_name, row)) for row in table[by].to_numpy(object)])
    grid, rank = np.unique(axis.values, return_inverse=True)
    x, groups, handles = rank if axis.is_factor else style.places(axis, axis.values), names.unique(), []
    style.frame(ax, f"Average effect of {axis.name}", style.axis_label(axis), quantity)
    for k, (name, colour, marker) in enumerate(zip(groups, cycle(style.COLOURS), cycle(style.MARKERS))):
        own = np.flatnonzero(names == name)
        own = own[np.argsort(x[own])]
        fit, lower, upper = table[["estimate", "lower", "upper"]].to_numpy()[own].T
        if axis.is_factor or len(grid) < _LEAST_ON_LINE:
            step = np.diff(np.unique(x)).min() if len(grid) > 1 else 1.0
            at = x[own] + (0.6 if axis.is_factor else 0.2) * step * (k - (len(groups) - 1) / 2) / len(groups)
            ax.vlines(at, lower, upper, color=colour, linewidth=1.5)
            handles += ax.plot(at, fit, marker, color=colour, markersize=5)
        else:
            dashes = ("-", "--", ":", "-.")[k // len(style.COLOURS) % 4]
            ax.fill_between(x[own], lower, upper, color=colour, alpha=0.25 / len(groups) ** 0.5, linewidth=0)
            handles += ax.plot(x[own], fit, color=colour, linewidth=1.9, linestyle=dashes)
    ax.margins(x=0.1 if len(grid) < _LEAST_ON_LINE else 0.02, y=0.08)
    style.axis_ticks(ax.xaxis, axis, grid)
    style.number_ticks(ax.yaxis)
    if by:
        style.legend(ax, handles, list(groups), ", ".join(map(str, by)))


def _level_name(level: object) -> str:
    if isinstance(level, pd.Interval):
        return f"{_level_name(level.left)} to {_level_name(level.right)}"
    return f"{level:.4g}" if isinstance(level, float) else str(level).removesuffix(" 00:00:00")


def draw_parts(ax: Axes, parts: pd.Series, quantity: str) -> None:
    """A waterfall from the intercept to the sum, the largest step first."""
    start, steps = parts.get(INTERCEPT, 0.0), parts.drop(INTERCEPT, errors="ignore")
    steps = steps.sort_values(key=np.abs, ascending=False, kind="stable")
    if len(steps) > _MOST_PARTS:
        rest = steps.iloc[_MOST_PARTS - 1 :]
        steps = pd.concat([steps.iloc[: _MOST_PARTS - 1], pd.Series({f"{len(rest)} others": rest.sum()})])
    ends, last = start + np.append(0.0, np.cumsum(steps)), len(steps) + 1
    style.frame(ax, f"The prediction for row {parts.name}", quantity, "")
    colours = [style.ORANGE if step > 0 else style.BLUE for step in steps]
    ax.use_sticky_edges = False
    ax.barh(np.arange(1, last), steps, 0.6, ends[:-1], color=colours)
    ax.vlines(ends, np.arange(last), np.arange(last) + 1, color=style.GREY, linewidth=0.7)
    ax.plot(ends[[0, -1]], [0, last], "o", color=style.INK, markersize=5)
    texts = [
        number(start, 3),
        *(f"{'+' * (step > 0)}{number(step, 2)}" for step in steps),
        number(ends[-1], 3),
    ]
    for place, (text, x) in enumerate(
        zip(texts, [start, *np.maximum(ends[1:], ends[:-1]), ends[-1]], strict=True)
    ):
        ax.annotate(
            text,
            (x, place),
            (5, 0),
            textcoords="offset points",
            va="center",
            fontsize=style.SMALL - 1,
            color=style.INK,
        )
    first = "Average row" if INTERCEPT in parts else "Start"
    style.named_ticks(ax.yaxis, range(last + 1), [first, *steps.index, "Prediction"])
    style.number_ticks(ax.xaxis, 5)
    ax.margins(x=0.2)
    ax.set_ylim(last + 0.6, -0.6)
    ax.grid(False, axis="y")
