"""Figures of a design: its points among the uncertainty that they leave, and their weights."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.axis import Axis as Ruler
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.tri import Triangulation

from gss_py.problems.designs.record import PlanRecord
from gss_py.report.figures import style
from gss_py.report.figures.maps import colour_bar
from gss_py.report.figures.style import BLUE, GREY, INK, ORANGE
from gss_py.report.outline import Drawing

_LABEL = "Standard deviation"
_MARKS: dict[str, dict[str, Any]] = {
    "fitted": {"marker": "o", "color": INK, "markersize": 2.5, "mew": 0, "alpha": 0.5},
    "given": {"marker": "s", "color": INK, "markersize": 5, "mew": 0.6},
    "new": {"marker": "o", "color": ORANGE, "markersize": 6, "mew": 0.6},
}


def drawings(record: PlanRecord) -> list[Drawing]:
    names = sorted(record.nodes.columns, key=lambda name: record.nodes[name].dtype.kind not in "fMm")
    names = names[1::-1] + names[2:] if record.on_globe and len(names) == 2 else names
    frames = [own[names] for own in (record.nodes, record.fitted, record.given, record.new)]
    caption = "The points" + ", and the standard deviation of the function that they leave" * (len(names) < 3)
    panels = [
        Drawing(
            partial(draw_points, frames=frames, deviations=record.deviations, from_table=record.from_table),
            "The points of the design in their domain.",
            f"{caption}.",
        )
    ]
    if record.weights is not None and record.weights.shape[1] == 1:
        draw = partial(draw_weights, x=record.points[names[0]], weights=record.weights.to_numpy()[:, 0])
        panels.append(Drawing(draw, "The weight of each point.", "The optimal weight of each point."))
    return panels


def draw_points(ax: Axes, frames: Sequence[pd.DataFrame], deviations: np.ndarray, from_table: bool) -> None:
    """`frames` are the nodes, and the fitted, given and new points, with the columns to draw first."""
    names = list(frames[0].columns)
    is_map, has_levels = len(names) > 1, any(dtype.kind not in "fMm" for dtype in frames[0].dtypes)
    style.frame(ax, "Points", names[0], names[1] if is_map else _LABEL, grid=not is_map)
    x = _coordinates(ax.xaxis, [frame[names[0]] for frame in frames])
    y = [np.zeros(len(own)) for own in x]
    if is_map:
        y = _coordinates(ax.yaxis, [frame[names[1]] for frame in frames])
    else:
        order, look = np.argsort(x[0]), "_" if has_levels else "-"
        for values, colour, label in zip(deviations, (GREY, BLUE), ("before", "after"), strict=True):
            if np.isfinite(values).all() and (label == "after" or (values != deviations[1]).any()):
                ax.plot(x[0][order], values[order], look, color=colour, lw=1.4, ms=14, mew=2, label=label)
    for (label, mark), across, up in zip(_MARKS.items(), x[1:], y[1:], strict=True):
        if len(across):
            ax.plot(across, up, linestyle="", mec="white", zorder=3, clip_on=False, label=label, **mark)
    if len(names) != 2:
        style.legend(ax, *ax.get_legend_handles_labels(), "")
        return
    _shade(ax, x[0], y[0], deviations[1], filled=not (from_table or has_levels))
    if ax.lines:
        above: dict[str, Any] = {"loc": "lower right", "bbox_to_anchor": (1, 1), "ncols": 3, "borderpad": 0}
        ax.legend(**above, frameon=False, fontsize=style.SMALL, handletextpad=0, columnspacing=0.5)


def _shade(ax: Axes, x: np.ndarray, y: np.ndarray, deviations: np.ndarray, filled: bool) -> None:
    top = deviations.max() or 1.0
    colours = ScalarMappable(Normalize(0, top), "Purples")
    if filled:
        # The axes may be in unlike units, which would make slivers of the triangles.
        triangles = Triangulation((x - x.min()) / np.ptp(x), (y - y.min()) / np.ptp(y)).triangles
        levels = np.linspace(0, top, 16)
        ax.tricontourf(Triangulation(x, y, triangles), deviations, levels, cmap="Purples", norm=colours.norm)
    else:
        ax.scatter(x, y, s=110, c=colours.to_rgba(deviations), marker="s", linewidths=0, rasterized=True)
    colour_bar(ax, colours, _LABEL, False, below=False)


def draw_weights(ax: Axes, x: pd.Series, weights: np.ndarray) -> None:
    style.frame(ax, "Weights", str(x.name), "Weight")
    [places] = _coordinates(ax.xaxis, [x])
    ax.vlines(places, 0, weights, color=BLUE, linewidth=0.8)
    ax.plot(places, weights, "o", color=BLUE, markersize=3.5)
    style.zero_line(ax)


def _coordinates(ruler: Ruler, columns: Sequence[pd.Series]) -> list[np.ndarray]:
    """Each column as places along an axis, whose ticks are set to suit. Levels stand at 0, 1, 2, …"""
    kind = columns[0].dtype.kind
    if kind == "M":
        ruler.axis_date(columns[0].dt.tz)
        style.date_ticks(ruler, columns[0].dt.tz)
        return [dates.date2num(column.to_numpy("datetime64[us]")) for column in columns]
    if kind in "fm":
        style.number_ticks(ruler)
        ruler.label.set_text(ruler.label.get_text() + " (days)" * (kind == "m"))
        return [
            (column / pd.Timedelta(days=1) if kind == "m" else column).to_numpy(float) for column in columns
        ]
    levels = pd.Index(list(dict.fromkeys(level for column in columns for level in column)), dtype=object)
    style.named_ticks(ruler, range(len(levels)), [str(level) for level in levels])
    return [levels.get_indexer(column.astype(object)) for column in columns]
