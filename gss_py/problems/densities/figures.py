"""A density's panels: each variable over its histogram, then the cdf of one or the contours of each pair."""

from functools import partial
from itertools import combinations

import numpy as np
from matplotlib.axes import Axes

from gss_py.problems.densities.cells import Bins
from gss_py.problems.densities.features import Features
from gss_py.report.figures import style
from gss_py.report.figures.style import BLUE, GREY, places
from gss_py.report.numbers import duration_unit, position
from gss_py.report.outline import Drawing

_REGIONS = (0.95, 0.8, 0.5)
_BAR = "#d5dae0"


def drawings(features: Features) -> list[Drawing]:
    names, alone = features.record.names, len(features.record.names) == 1
    panels = []
    for j, name in enumerate(names):
        view, median = features.view(j), features.quantile(j, np.array([0.5]))[0]
        beyond = (
            1 - np.diff(np.interp([view.low, view.high], *_empirical_cdf(features.shape.cells.margin(j))))[0]
        )
        caption = "The bars are the data." + " The band holds 95% limits." * alone
        caption += f" About {100 * beyond:.2g}% of the data lie outside this range." * bool(beyond > 1e-9)
        alt = f"The density of {name} over its histogram. Its median is {position(view, median)}."
        panels.append(Drawing(partial(_draw_density, features, j), alt, caption))
    if alone:
        alt = f"The estimated and the observed share of {names[0]} below each value."
        return [*panels, Drawing(partial(_draw_cdf, features), alt, "The grey line is the data's own share.")]
    caption = "The contours enclose 50%, 80% and 95% of the density. The shading is the data."
    return panels + [
        Drawing(
            partial(_draw_pair, features, j, k),
            f"Contours of the density of {names[j]} and {names[k]}.",
            caption,
        )
        for j, k in combinations(range(len(names)), 2)
    ]


def _empirical_cdf(cells: Bins) -> tuple[np.ndarray, np.ndarray]:
    return cells.finite_edges, np.append(0.0, np.cumsum(cells.counts)) / cells.total


def _bars(features: Features, which: int, count: float) -> np.ndarray:
    """Which of the cells' edges to keep: all of a histogram's, and otherwise those nearest to even bars."""
    edges, view = features.shape.cells.margin(which).finite_edges, features.view(which)
    if features.record.from_histogram:
        return np.arange(len(edges))
    wanted = np.linspace(max(view.low, edges[0]), min(view.high, edges[-1]), int(np.clip(count, 6, 60)) + 1)
    return np.unique(np.interp(wanted, edges, np.arange(len(edges))).round().astype(int))


def _frame(ax: Axes, features: Features, which: int, title: str, y_label: str) -> None:
    view = features.view(which)
    style.frame(ax, title, style.axis_label(view), y_label)
    style.axis_ticks(ax.xaxis, view, np.empty(0))
    style.number_ticks(ax.yaxis)
    ax.set_xlim(*places(view, np.array([view.low, view.high])))


def _grid(features: Features) -> np.ndarray:
    """Even steps, and more where the mass is."""
    view, shares = features.view(0), np.linspace(0.002, 0.998, 200)
    return np.union1d(
        np.linspace(view.low, view.high, 300), features.quantile(0, shares).clip(view.low, view.high)
    )


def _draw_density(features: Features, which: int, ax: Axes) -> None:
    view, kept = features.view(which), _bars(features, which, 3 * features.nobs ** (1 / 3))
    unit, per_day = duration_unit(view) if view.scale.kind == "duration" else ("days", 1.0)
    label = "Density" if view.scale.kind == "number" else f"Density per {unit[:-1]}"
    _frame(ax, features, which, f"Density of {view.name}", label)
    edges, below = (values[kept] for values in _empirical_cdf(features.shape.cells.margin(which)))
    heights = np.diff(below) / np.diff(edges) / per_day
    ax.stairs(heights, places(view, edges), fill=True, color=_BAR, zorder=1.1)
    if len(features.record.names) == 1:
        x = _grid(features)
        pdf, _, lower, upper = features.shape.limits(x[:, None], 0.95).T / per_day
        ax.fill_between(places(view, x), lower, upper, color=BLUE, alpha=0.2, linewidth=0, zorder=1.3)
    else:
        [x], pdf = features.margin(which)
        upper = pdf = pdf / per_day
    ax.plot(places(view, x), pdf, color=BLUE, linewidth=1.8)
    # A pole would flatten all the rest.
    tallest = max(heights.max(initial=0), np.quantile(pdf, 0.97))
    ax.set_ylim(0, 1.06 * max(tallest, min(upper.max(), 2 * tallest)))


def _draw_cdf(features: Features, ax: Axes) -> None:
    view, x, shape = features.view(0), _grid(features), features.shape
    _frame(ax, features, 0, f"Distribution of {view.name}", "Share below")
    edges, below = _empirical_cdf(shape.cells)
    ax.plot(places(view, x), np.interp(x, edges, below), color=GREY, linewidth=3.2, alpha=0.45)
    ax.plot(places(view, x), shape.masses.cdf(shape.axes[0].to_u(x)[:, None]), color=BLUE, linewidth=1.5)
    ax.set_ylim(-0.02, 1.02)


def _draw_pair(features: Features, first: int, second: int, ax: Axes) -> None:
    across, up = features.view(first), features.view(second)
    _frame(ax, features, first, f"Density of {across.name} and {up.name}", style.axis_label(up))
    style.axis_ticks(ax.yaxis, up, np.empty(0))
    ax.grid(False)
    cells = features.shape.cells.margin(first, second)
    kept = [_bars(features, which, 3 * features.nobs**0.25) for which in (first, second)]
    below = np.pad(cells.counts, (1, 0)).cumsum(axis=0).cumsum(axis=1)[np.ix_(*kept)]
    left, bottom = (edges[own] for edges, own in zip(cells.edges, kept, strict=True))
    heights = np.diff(np.diff(below, axis=0), axis=1) / np.outer(np.diff(left), np.diff(bottom))
    corners = places(across, left), places(up, bottom)
    ax.pcolormesh(*corners, heights.T, cmap="Greys", vmin=0, vmax=2.2 * heights.max(), rasterized=True)
    (x, y), pdf = features.margin(first, second)
    order = np.argsort(-pdf, axis=None)
    enclosed = np.cumsum(features.shape.masses.margin(first, second).values.ravel()[order])
    levels = np.unique(pdf.ravel()[order][np.searchsorted(enclosed, _REGIONS)])
    ax.contour(places(across, x), places(up, y), pdf.T, levels, colors=BLUE, linewidths=[1.0, 1.5, 2.0])
    ax.set_xlim(*places(across, np.array([across.low, across.high])))
    ax.set_ylim(*places(up, np.array([up.low, up.high])))
