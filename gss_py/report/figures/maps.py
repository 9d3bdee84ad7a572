"""Draws a surface: as a map, as cells for a factor, or on the whole globe."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.patches import Polygon
from matplotlib.ticker import MaxNLocator

from gss_py.inference.effects.panels import Surface
from gss_py.report.figures import style
from gss_py.report.figures.style import GREY, INK, places
from gss_py.report.numbers import position

_VEIL = 0.85
_BANDS = 21
# A map whose sides differ by more than this would be a sliver if it were true to scale.
_MOST_OBLONG = 3


def draw(ax: Axes, panel: Surface, title: str, quantity: str, ratios: bool) -> None:
    first, second = panel.axes
    style.frame(ax, title, style.axis_label(first), style.axis_label(second), grid=False)
    top = MaxNLocator(16, steps=[1, 2, 2.5, 5, 10], symmetric=True).tick_values(-panel.limit, panel.limit)[-1]
    is_error = panel.quantity.role == "error"
    colours = ScalarMappable(
        Normalize(0 if is_error else -top, top), "Purples" if is_error else style.DIVERGING
    )
    style.axis_ticks(ax.xaxis, first, panel.x)
    style.axis_ticks(ax.yaxis, second, panel.y)
    is_globe = bool(first.compass) and second.high - second.low == 180 and first.high - first.low == 360
    (_cells if first.is_factor or second.is_factor else _globe if is_globe else _map)(ax, panel, colours)
    colour_bar(ax, colours, quantity, ratios, below=is_globe)


def colour_bar(ax: Axes, colours: ScalarMappable, quantity: str, ratios: bool, below: bool) -> None:
    """An inset, so that it is as long as a map that is true to scale."""
    strip = ax.inset_axes((0.2, -0.2, 0.6, 0.045) if below else (1.03, 0, 0.04, 1))
    bar = ax.figure.colorbar(colours, cax=strip, orientation="horizontal" if below else "vertical")
    bar.outline.set_visible(False)
    strip.tick_params(colors="#aab2bd", labelcolor=INK, labelsize=style.SMALL, length=2)
    bar.set_label(style.wrapped(quantity, 36), fontsize=style.SMALL, color=INK)
    ruler = strip.xaxis if below else strip.yaxis
    style.as_typed(ruler.label)
    style.value_ticks(ruler, ratios)


def _cells(ax: Axes, panel: Surface, colours: ScalarMappable) -> None:
    x, y = (
        np.arange(len(grid)) if axis.is_factor else places(axis, grid)
        for axis, grid in zip(panel.axes, (panel.x, panel.y), strict=True)
    )
    values = np.ma.masked_where(panel.support < 0.5, panel.values)
    ax.pcolormesh(
        x, y, values, cmap=colours.cmap, clim=colours.get_clim(), shading="nearest", ec="white", lw=0.8
    )
    row, column = np.nonzero(panel.support < 0.5)
    ax.plot(x[column], y[row], "x", color="#aab2bd", markersize=4)
    ax.invert_yaxis()


def _map(ax: Axes, panel: Surface, colours: ScalarMappable) -> None:
    x, y = places(panel.axes[0], panel.x), places(panel.axes[1], panel.y)
    _contours(ax, x, y, panel, colours)
    _veil(ax, panel.support, (x[0], x[-1], y[0], y[-1]), panel)
    if panel.sites is not None:
        mark_sites(ax, *(places(axis, sites) for axis, sites in zip(panel.axes, panel.sites, strict=True)))
    ax.set(xlim=(x[0], x[-1]), ylim=(y[0], y[-1]))
    aspect = 1 / max(np.cos(np.radians(y.mean())), 0.3) if panel.axes[0].compass else 1.0
    if all(axis.isotropic for axis in panel.axes) and abs(np.log(aspect * np.ptp(y) / np.ptp(x))) < np.log(
        _MOST_OBLONG
    ):
        ax.set_aspect(aspect)
    for spine in ax.spines.values():
        spine.set(visible=True, color=GREY, linewidth=0.5)


def _globe(ax: Axes, panel: Surface, colours: ScalarMappable) -> None:
    """Kavrayskiy's seventh projection, in which the height is the latitude itself."""
    middle, latitude = panel.x.mean(), panel.y

    def across(longitude: np.ndarray | float, latitude: np.ndarray | float) -> np.ndarray:
        return 1.5 * (longitude - middle) * np.sqrt(1 / 3 - (latitude / 180) ** 2)

    x, edge = across(panel.x, latitude[:, None]), across(panel.x[-1], latitude)
    _contours(ax, x, np.broadcast_to(latitude[:, None], x.shape), panel, colours)
    columns = np.linspace(-edge.max(), edge.max(), 2 * len(panel.x))
    support = np.array([np.interp(columns, row, own) for row, own in zip(x, panel.support, strict=True)])
    _veil(ax, support, (columns[0], columns[-1], -90, 90), panel)
    if panel.sites is not None:
        mark_sites(ax, across(*panel.sites), panel.sites[1])
    for longitude in middle + np.arange(-120, 121, 60):
        ax.plot(across(longitude, latitude), latitude, color=INK, alpha=0.2, linewidth=0.4, zorder=1.5)
    parallels = np.arange(-60, 61, 30)
    ends = across(panel.x[-1], parallels)
    ax.hlines(parallels, -ends, ends, color=INK, alpha=0.2, linewidth=0.4, zorder=1.5)
    outline = np.column_stack([np.r_[edge, -edge[::-1]], np.r_[latitude, latitude[::-1]]])
    ax.add_patch(Polygon(outline, fill=False, edgecolor=GREY, linewidth=0.6, zorder=2, clip_on=False))
    for ruler, axis, named in (
        (ax.xaxis, panel.axes[0], middle + np.r_[-120, 0, 120]),
        (ax.yaxis, panel.axes[1], parallels),
    ):
        at = across(named, -90) if ruler is ax.xaxis else named
        ruler.set_ticks(at, [position(axis, value) for value in named.tolist()])
    ax.set(xlim=(columns[0], columns[-1]), ylim=(-90, 90))
    ax.set_aspect(1)
    ax.tick_params(length=0)
    ax.set(xlabel="", ylabel="")
    ax.spines[:].set_visible(False)


def _contours(ax: Axes, x: np.ndarray, y: np.ndarray, panel: Surface, colours: ScalarMappable) -> None:
    """An odd number of bands, so that a term near zero is one neutral colour."""
    low, high = colours.get_clim()
    values = panel.values.clip(low + 1e-3 * high, 0.999 * high)
    ax.contourf(
        x, y, values, np.linspace(low, high, _BANDS + 1), cmap=colours.cmap, norm=colours.norm, zorder=1
    )


def _veil(ax: Axes, support: np.ndarray, extent: tuple[float, float, float, float], panel: Surface) -> None:
    """None over a map of the uncertainty, where pale means certain."""
    if support.min() < 1 and panel.quantity.role != "error":
        veil = np.ones((*support.shape, 4))
        veil[..., 3] = _VEIL * (1 - support)
        ax.imshow(veil, origin="lower", extent=extent, aspect="auto", interpolation="bilinear", zorder=1.3)


def mark_sites(ax: Axes, x: np.ndarray, y: np.ndarray) -> None:
    ax.plot(
        x, y, "o", color=INK, alpha=0.35, markersize=1.6, markeredgewidth=0, zorder=2, rasterized=len(x) > 200
    )
