"""What a panel of a term's figure shows, as numbers."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from gss_py.inference.effects.axes import Axis

Held = tuple[tuple[Axis, float], ...]
# The share of a curve's ups and downs that may go against its description.
_WOBBLE = 0.1
# A curve that wobbles still has a direction if its ends span this share of its range.
_NET = 0.75
Role = Literal["term", "combined", "total", "slope", "error", "cycle", "swing", "difference", "levels"]


@dataclass(frozen=True)
class Quantity:
    """What is drawn of the sum of some `terms`. A `centred` sum is taken about its mean over the data.

    term, error: the term alone, and half the width of its interval.
    combined, total: an interaction with its main effects, and a jump with the curve that it breaks.
    slope: the change for a unit of `per`.
    cycle, swing: the terms that repeat `within` a period, and their range over it.
    difference: between the two levels `within` a factor.
    levels: the population's curve, among those of the levels of a random term.
    """

    role: Role
    terms: tuple[int, ...]
    centred: bool = False
    per: Axis | None = None
    within: Axis | None = None


@dataclass(frozen=True, eq=False)
class Partial:
    """Partial residuals or, if `grouped`, their means over groups of neighbours."""

    x: np.ndarray
    y: np.ndarray
    grouped: bool = False


@dataclass(frozen=True, eq=False)
class Series:
    """A curve with its pointwise 95% limits. `supported` marks the stretch that has data near `held`."""

    held: Held
    fit: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    supported: np.ndarray


@dataclass(frozen=True)
class Course:
    """From `start` to `end` a curve "rises", "falls", "peaks", "dips" or "varies", by `size`.

    It "climbs" or "sinks" if it rises or falls with ups and downs on the way. One of several is "flat" if a
    level line fits within its band.
    """

    shape: str
    size: float
    start: float
    end: float
    peak: float
    trough: float


@dataclass(frozen=True, eq=False)
class Curves:
    """Values along one axis, with a series for each of some values of `by`.

    `simultaneous` holds limits, (2, len(x)). `others` are the curves of further levels of `by`. `change`
    is the last value less the first, with its limits, (3,).
    """

    quantity: Quantity
    axis: Axis
    x: np.ndarray
    series: tuple[Series, ...]
    by: Axis | None = None
    held: Held = ()
    simultaneous: np.ndarray | None = None
    partial: Partial | None = None
    limits: tuple[float, float] | None = None
    others: tuple[np.ndarray, ...] = ()
    change: np.ndarray | None = None

    def extent(self) -> tuple[float, float]:
        """The lowest and the highest value that is drawn."""
        ends = [np.where(item.supported, [item.lower, item.upper], item.fit) for item in self.series]
        values = np.vstack([*ends, *self.others])
        return np.nanmin(values), np.nanmax(values)

    def stretch(self, which: int) -> tuple[float, float]:
        """A whole cycle; a level's own data; or else the middle 90% of the data that all the slices reach."""
        by_level = self.by is not None and self.by.is_factor
        supported = np.all(
            [item.supported for item in ([self.series[which]] if by_level else self.series)], 0
        )
        low, high = self.x[supported][[0, -1]] if supported.sum() > 1 else self.x[[0, -1]]
        if self.axis.values is None or self.axis.periodic or by_level:
            return low, high
        first, last = np.quantile(self.axis.values, [0.05, 0.95], method="nearest").clip(low, high)
        return (first, last) if first < last else (low, high)

    def course(self, which: int = 0) -> Course:
        """Of a series, over its `stretch`."""
        series, (low, high) = self.series[which], self.stretch(which)
        x = np.concatenate([[low], self.x[(self.x > low) & (self.x < high)], [high]])
        y = np.interp(x, self.x, series.fit)
        enough = (1 - _WOBBLE) * np.abs(np.diff(y)).sum()
        shape, size = "varies", np.ptp(y)
        if not size or (self.by is not None and series.lower.max() <= series.upper.min()):
            shape = "flat"
        elif abs(y[-1] - y[0]) > enough and not self.axis.periodic:
            shape, size = "rises" if y[-1] > y[0] else "falls", abs(y[-1] - y[0])
        elif 2 * y.max() - y[0] - y[-1] > enough:
            shape = "peaks"
        elif y[0] + y[-1] - 2 * y.min() > enough:
            shape = "dips"
        elif abs(y[-1] - y[0]) > _NET * size:
            shape, size = "climbs" if y[-1] > y[0] else "sinks", abs(y[-1] - y[0])
        return Course(shape, size, x[0], x[-1], x[y.argmax()], x[y.argmin()])


@dataclass(frozen=True, eq=False)
class Surface:
    """`values` and `support`, from 0 far from the data to 1 among them, are (len(y), len(x)).

    The colours should run from −`limit` to `limit`. `sites`, (2, k), are where some of the data lie.
    """

    quantity: Quantity
    axes: tuple[Axis, Axis]
    x: np.ndarray
    y: np.ndarray
    values: np.ndarray
    support: np.ndarray
    limit: float
    sites: np.ndarray | None
    held: Held = ()


Panel = Curves | Surface


def extremes(surfaces: Sequence[Surface]) -> list[tuple[float, Held]]:
    """The lowest and the highest value among the data, each with its place."""
    values, support = np.array([[item.values, item.support] for item in surfaces]).swapaxes(0, 1)
    among = np.ma.masked_where(support < 0.99 * support.max(), values)
    found = []
    for flat in (among.argmin(), among.argmax()):
        which, row, column = np.unravel_index(flat, among.shape)
        surface = surfaces[int(which)]
        place = zip(surface.axes, (surface.x[column], surface.y[row]), strict=True)
        found.append((surface.values[row, column], (*place, *surface.held)))
    return found
