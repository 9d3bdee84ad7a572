"""Draws one panel of a term: a curve, curves by level, points with intervals, or a map."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from gss_py.inference.effects.axes import Axis
from gss_py.inference.effects.panels import Curves, Panel, Surface
from gss_py.report.captions import MOST_NAMED_LEVELS
from gss_py.report.figures import maps, style
from gss_py.report.figures.style import BLUE, GREY, INK, places
from gss_py.report.numbers import position
from gss_py.report.wording import Wording

_MOST_RUG_MARKS = 400
_WIDEST = 8


def draw(ax: Axes, panel: Panel, title: str, wording: Wording) -> None:
    quantity, ratios = wording.quantity(panel.quantity), bool(wording.measure_of(panel.quantity).ratio)
    if isinstance(panel, Surface):
        maps.draw(ax, panel, title, quantity, ratios)
    elif panel.axis.is_factor and panel.by is None and not panel.axis.scale.ordered:
        many = len(panel.x) > MOST_NAMED_LEVELS
        style.frame(ax, title, quantity, panel.axis.name + f" ({len(panel.x):,} levels, ranked)" * many)
        _levels(ax, panel)
        style.value_ticks(ax.xaxis, ratios, 5)
        _crop(ax.get_xlim, ax.set_xlim, panel, wording)
    else:
        style.frame(ax, title, style.axis_label(panel.axis), quantity)
        (_points if panel.axis.is_factor else _curves)(ax, panel)
        if panel.quantity.role != "swing":
            style.zero_line(ax)
        style.value_ticks(ax.yaxis, ratios)
        if panel.limits is not None and panel.limits[0] < panel.limits[1]:
            low, high = panel.limits
            ax.set_ylim(low - 0.05 * (high - low), high + 0.05 * (high - low))
        _crop(ax.get_ylim, ax.set_ylim, panel, wording)


def _crop(limits: Callable[[], Any], set_limits: Callable[..., Any], panel: Curves, wording: Wording) -> None:
    """Under separation an interval is thousands of units wide, and would hide everything else."""
    if wording.model.likelihood.link.is_unitless and panel.quantity.per is None:
        fits, (low, high) = np.array([series.fit for series in panel.series]), limits()
        set_limits(max(low, min(fits.min(), 0) - _WIDEST), min(high, max(fits.max(), 0) + _WIDEST))


def _colours(panel: Curves) -> tuple[str, ...]:
    if panel.by is None or panel.by.is_factor or len(panel.series) != 3:
        return style.COLOURS
    return style.ORDERED_COLOURS


def _legend(ax: Axes, panel: Curves, handles: list) -> None:
    if panel.by is not None:
        style.legend(ax, handles, [position(*series.held[0]) for series in panel.series], panel.by.name)


def _curves(ax: Axes, panel: Curves) -> None:
    x, handles = places(panel.axis, panel.x), []
    alpha = 0.28 if panel.by is None else 0.16 if len(panel.series) <= 3 else 0.09
    for series, colour in zip(panel.series, _colours(panel), strict=False):
        fit = np.where(series.supported, series.fit, np.nan)
        handles += ax.plot(x, fit, color=colour, linewidth=1.9 if len(x) < 600 else 1.0, zorder=3)
        ax.fill_between(
            x, series.lower, series.upper, series.supported, color=colour, alpha=alpha, lw=0, zorder=2
        )
        if not series.supported.all():
            ax.plot(x, series.fit, color=colour, linewidth=1, linestyle=":", zorder=2.5)
    if panel.simultaneous is not None:
        ax.fill_between(x, *panel.simultaneous, color=BLUE, alpha=0.13, linewidth=0, zorder=1.8)
    for other in panel.others:
        ax.plot(x, other, color="#aab2bd", linewidth=0.6, zorder=1.7)
    if panel.partial is not None and panel.partial.grouped:
        at = places(panel.axis, panel.partial.x)
        ax.plot(at, panel.partial.y, "o", color=GREY, markerfacecolor="white", markersize=3.8, zorder=2.2)
    elif panel.partial is not None:
        style.dots(ax, places(panel.axis, panel.partial.x), panel.partial.y)
    if panel.by is None and panel.axis.values is not None:
        _rug(ax, panel.axis)
    ax.margins(x=0.02, y=0.08)
    style.axis_ticks(ax.xaxis, panel.axis, panel.x)
    _legend(ax, panel, handles)


def _rug(ax: Axes, axis: Axis) -> None:
    assert axis.values is not None
    ordered = np.sort(axis.values)
    marks = np.unique(ordered[np.linspace(0, len(ordered) - 1, _MOST_RUG_MARKS).round().astype(int)])
    # One broken line is a far smaller picture than hundreds of separate ones.
    x, y = np.repeat(places(axis, marks), 3), np.tile([0, 0.025, np.nan], len(marks))
    ax.plot(x, y, transform=ax.get_xaxis_transform(), color=INK, alpha=0.55, linewidth=0.4)


def _jitter(count: int) -> np.ndarray:
    """Evenly scattered offsets, by the golden ratio."""
    return 0.5 * (np.arange(count) * 0.618034 % 1 - 0.5)


def _levels(ax: Axes, panel: Curves) -> None:
    """Levels run down the side, where long names fit. Many are ranked by their effect."""
    series, count = panel.series[0], len(panel.x)
    order = np.argsort(-series.fit, kind="stable") if count > 8 else np.arange(count)
    rank, fit, lower, upper = np.arange(count), series.fit[order], series.lower[order], series.upper[order]
    if count > MOST_NAMED_LEVELS:
        ax.hlines(rank, lower, upper, color="#b3d5e8", linewidth=max(60 / count, 0.4), rasterized=count > 200)
        ax.plot(fit, rank, "o", color=BLUE, markersize=2.2, markeredgewidth=0, rasterized=count > 200)
        named = np.linspace(0, count - 1, 9).round().astype(int)
    else:
        if panel.partial is not None and count <= 12:
            level = np.argsort(order)[panel.partial.x.astype(int)]
            style.dots(ax, panel.partial.y, level + _jitter(len(level)))
        ax.hlines(rank, lower, upper, color=BLUE, linewidth=2 if count <= 12 else 1.2, zorder=3)
        ax.plot(
            fit, rank, "o", color=BLUE, markersize=6 if count <= 12 else 4, markeredgecolor="white", zorder=4
        )
        named = rank
    style.zero_line(ax, vertical=True)
    style.named_ticks(
        ax.yaxis, named.tolist(), [position(panel.axis, level) for level in panel.x[order][named]]
    )
    margin = max(0.6, 0.02 * count)
    ax.set_ylim(count - 1 + margin, -margin)


def _points(ax: Axes, panel: Curves) -> None:
    """Levels run along the bottom. A hollow point is a combination that the data do not have."""
    count, levels, handles = len(panel.series), len(panel.x), []
    size = 5 if levels <= 12 else 3
    for k, (series, colour) in enumerate(zip(panel.series, _colours(panel), strict=False)):
        x, seen = np.arange(levels) + 0.6 * (k - (count - 1) / 2) / count, series.supported
        marker: dict[str, Any] = {
            "marker": style.MARKERS[k],
            "markersize": size,
            "linestyle": "",
            "color": colour,
            "zorder": 4,
        }
        if panel.axis.scale.ordered:
            ax.plot(x, series.fit, color=colour, linewidth=0.9, zorder=2.5)
        ax.vlines(
            x[seen], series.lower[seen], series.upper[seen], color=colour, linewidth=size / 3.5, zorder=3
        )
        handles += ax.plot(x[seen], series.fit[seen], **marker)
        ax.plot(x[~seen], series.fit[~seen], markerfacecolor="white", **marker)
    if panel.partial is not None and levels <= 12:
        style.dots(ax, panel.partial.x + _jitter(len(panel.partial.x)), panel.partial.y)
    named = np.arange(0, levels, 1 + (levels - 1) // 20)
    style.named_ticks(ax.xaxis, named.tolist(), [position(panel.axis, level) for level in panel.x[named]])
    ax.set_xlim(-0.6, levels - 0.4)
    ax.grid(False, axis="x")
    _legend(ax, panel, handles)
