"""The look of the figures, set on each object so that no global setting has to change."""

import textwrap
from collections.abc import Sequence
from datetime import UTC, tzinfo
from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis as Ruler
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.text import Text
from matplotlib.ticker import (
    FixedLocator,
    FuncFormatter,
    Locator,
    MaxNLocator,
    MultipleLocator,
    ScalarFormatter,
)

from gss_py.inference.effects.axes import Axis
from gss_py.report.numbers import cycle_forms, duration_unit, position

PANEL_SIZE = (4.7, 3.4)
INK, GREY, FAINT = "#1f2933", "#6b7785", "#e6e9ed"
# Okabe and Ito's colours, which stay distinct under the common kinds of colour blindness.
BLUE, ORANGE = "#0072b2", "#d55e00"
COLOURS = (BLUE, ORANGE, "#009e73", "#cc79a7", "#e69f00", "#333333")
ORDERED_COLOURS = (BLUE, "#555555", ORANGE)
MARKERS = "osD^vP"
DIVERGING = "RdBu_r"
SMALL, NORMAL = 9, 10
_LEVEL_LENGTH = 22


def as_typed(text: Text) -> None:
    """Keep a user's dollar signs and backslashes from being read as mathematics."""
    text.set_parse_math(False)
    text.set_usetex(False)


def wrapped(text: str, width: int, lines: int = 3) -> str:
    parts = textwrap.wrap(text, width, break_on_hyphens=False) if len(text) > width else [text]
    return "\n".join(parts[:lines]) + "…" * (len(parts) > lines)


def frame(ax: Axes, title: str, x_label: str, y_label: str, grid: bool = True) -> None:
    for side, spine in ax.spines.items():
        spine.set(visible=side in ("left", "bottom"), color="#aab2bd", linewidth=0.8)
    ax.tick_params(colors="#aab2bd", labelcolor=INK, labelsize=SMALL, length=3)
    ax.set_axisbelow(True)
    if grid:
        ax.grid(True, color=FAINT, linewidth=0.6)
    else:
        ax.grid(False)
    as_typed(ax.set_title(wrapped(title, 44), loc="left", fontsize=NORMAL, fontweight="bold", color=INK))
    as_typed(ax.set_xlabel(wrapped(x_label, 44), fontsize=NORMAL, color=INK))
    as_typed(ax.set_ylabel(wrapped(y_label, 32), fontsize=NORMAL, color=INK))


def number_ticks(ruler: Ruler, most: int = 6, integer: bool = False) -> None:
    formatter = ScalarFormatter(useMathText=False)
    formatter.set_powerlimits((-4, 7))
    ruler.set_major_locator(MaxNLocator(most, steps=[1, 2, 2.5, 5, 10], integer=integer))
    ruler.set_major_formatter(formatter)
    ruler.get_offset_text().set(fontsize=SMALL, color=INK)


class _RatioLocator(Locator):
    """Round numbers, at their natural logarithms."""

    def __call__(self) -> list[float]:
        assert self.axis is not None
        low, high = sorted(self.axis.get_view_interval())
        if high - low < 1.5 and abs(low) < 100:
            values = np.asarray(MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(np.exp(low), np.exp(high)))
            return np.log(values[values > 0]).tolist()
        first, last = np.floor(low / np.log(10)), np.ceil(high / np.log(10))
        if high - low > 7:
            decades = np.asarray(MaxNLocator(5, integer=True).tick_values(first, last))
            return (decades * np.log(10)).tolist()
        within = (1, 1.5, 2, 3, 5, 7) if high - low < 2.4 else (1, 2, 5) if high - low < 5 else (1, 3)
        return (np.arange(first, last + 1)[:, None] * np.log(10) + np.log(within)).ravel().tolist()


def _ratio_label(logarithm: float, _: Any) -> str:
    decades = logarithm / np.log(10)
    if abs(decades) > 4.5 and abs(decades - round(decades)) < 1e-6:
        return _power_of_ten(decades)
    return f"{np.exp(min(logarithm, 700)):,.10g}"


def _power_of_ten(exponent: float) -> str:
    return "10" + f"{exponent:.0f}".translate(str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹"))


def value_ticks(ruler: Ruler, logarithms: bool, most: int = 6) -> None:
    """If the coordinates are natural `logarithms`, the ticks name the numbers themselves."""
    if logarithms:
        ruler.set_major_locator(_RatioLocator())
        ruler.set_major_formatter(FuncFormatter(_ratio_label))
    else:
        number_ticks(ruler, most)


def named_ticks(
    ruler: Ruler, places: Sequence[float], names: Sequence[str], length: int = _LEVEL_LENGTH
) -> None:
    names = [wrapped(name, length, 2 if len(names) <= 8 else 1) for name in names]
    crowded = ruler.axis_name == "x" and len(names) * (max(map(len, names)) + 1) > 44  # type: ignore[attr-defined]
    slant: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
    size = SMALL if len(names) <= 14 else SMALL - 2
    ruler.set_ticks(places, names, parse_math=False, usetex=False, fontsize=size, **slant)


def axis_label(axis: Axis) -> str:
    if axis.scale.kind == "duration":
        return f"{axis.name} ({duration_unit(axis)[0]})"
    notes = [note for note in (axis.scale.timezone, "one cycle" * axis.periodic) if note]
    return f"{axis.name} ({', '.join(notes)})" if notes else axis.name


def places(axis: Axis, values: np.ndarray) -> np.ndarray:
    """Values as coordinates. Dates become matplotlib's own, so that users can add dates to the same axes."""
    if axis.scale.kind == "date":
        return values + dates.date2num(np.datetime64("1970-01-01"))
    return values * duration_unit(axis)[1] if axis.scale.kind == "duration" else values


def axis_ticks(ruler: Ruler, axis: Axis, grid: np.ndarray) -> None:
    """A factor's levels stand at 0, 1, 2, … in the order of `grid`."""
    if axis.is_factor:
        named_ticks(ruler, range(len(grid)), [position(axis, level) for level in grid])
    elif axis.scale.kind == "date":
        _calendar_ticks(ruler, axis)
    elif axis.compass:
        ruler.set_major_locator(MaxNLocator(5, steps=[1, 2, 3, 5, 6, 10]))
        ruler.set_major_formatter(FuncFormatter(lambda value, _: position(axis, value)))
    else:
        reach = max(abs(axis.low), abs(axis.high))
        number_ticks(ruler, 6 if 0.01 < reach < 1e4 else 4, integer=axis.is_whole)
        if axis.periodic and axis.scale.kind == "number" and (axis.high - axis.low) % 4 == 0:
            ruler.set_major_locator(MultipleLocator((axis.high - axis.low) / 4))


def date_ticks(ruler: Ruler, zone: tzinfo | None) -> None:
    locator = dates.AutoDateLocator(zone, minticks=3, maxticks=7)
    ruler.set_major_locator(locator)
    ruler.set_major_formatter(dates.ConciseDateFormatter(locator, zone, usetex=False))


def _calendar_ticks(ruler: Ruler, axis: Axis) -> None:
    date_ticks(ruler, zone := _zone(axis))
    # The year of a yearly cycle, and the day of a daily one, are arbitrary.
    if forms := cycle_forms(axis):
        ruler.set_major_formatter(dates.DateFormatter(forms[1], zone, usetex=False))
        if forms[1] == "%a":
            ruler.set_major_locator(dates.DayLocator(tz=zone))
    ruler.get_offset_text().set(fontsize=SMALL, color=INK)


def _zone(axis: Axis) -> tzinfo:
    if axis.scale.timezone is None:
        return UTC
    return axis.scale.decode(np.zeros(1)).tz  # type: ignore[union-attr]


def decade_ticks(ruler: Ruler, exponents: np.ndarray) -> None:
    """For coordinates that are logarithms to base 10."""
    first, last = int(np.ceil(exponents.min())), int(exponents.max())
    step = 1 + (last - first) // 7
    ruler.set_major_locator(FixedLocator([k for k in range(first, last + 1) if k % step == 0]))
    ruler.set_major_formatter(FuncFormatter(lambda k, _: _power_of_ten(k) if k else "1"))


def legend(ax: Axes, handles: Sequence[Artist], labels: Sequence[str], title: str) -> None:
    """Beside the axes, where it hides no data."""
    # matplotlib would leave out a label that starts with an underscore, so the texts are set afterwards.
    box = ax.legend(
        handles,
        ["-"] * len(labels),
        title=wrapped(title, 13),
        loc="upper left",
        bbox_to_anchor=(1, 1),
        frameon=False,
        fontsize=SMALL,
        title_fontsize=SMALL,
        alignment="left",
        handlelength=1.3,
        handletextpad=0.5,
        borderaxespad=0.3,
        borderpad=0.2,
    )
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set_text(wrapped(label, 14, 2))
    for text in (box.get_title(), *box.get_texts()):
        as_typed(text)
        text.set_color(INK)


def dots(ax: Axes, x: np.ndarray, y: np.ndarray, colour: str = GREY) -> None:
    """Smaller and fainter the more there are. Many go into a page as a picture, to keep it small."""
    crowd = np.clip(len(x) / 150, 1, 10)
    style = {"markersize": 3.6 / crowd**0.25, "alpha": 0.55 / crowd**0.25, "markeredgewidth": 0}
    ax.plot(x, y, "o", color=colour, zorder=1.5, rasterized=len(x) > 400, **style)


def settle(figure: Figure) -> None:
    """Lay the figure out once and for all, as if no map were true to scale.

    matplotlib's layout counts a map's spare room as margin, and then cuts off its title when that room goes.
    """
    aspects = [(ax, ax.get_aspect()) for ax in figure.axes]
    for ax in figure.axes:
        ax.set_aspect("auto")
    ConstrainedLayoutEngine().execute(figure)
    if figure.get_layout_engine():
        figure.set_layout_engine("none")
    for ax, aspect in aspects:
        ax.set_aspect(aspect)


def zero_line(ax: Axes, vertical: bool = False) -> None:
    (ax.axvline if vertical else ax.axhline)(0, color=GREY, linewidth=0.8, zorder=1.2)
