"""What a panel of a term's figure shows, as numbers."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from gss_py.inference.effects_axes import Axis

Held = tuple[tuple[Axis, float], ...]
# The share of a curve's ups and downs that may go against its description.
_WOBBLE = 0.1


@dataclass(frozen=True)
class Quantity:
    """The sum of some `terms`: the term alone, combined with those it is built on, or the slope in `per`.

    A `centred` sum is taken about its mean, because a parametric term's zero may lie far from the data.
    """

    role: Literal["term", "combined", "slope"]
    terms: tuple[int, ...]
    centred: bool = False
    per: Axis | None = None


@dataclass(frozen=True, eq=False)
class Series:
    """A curve with its pointwise 95% limits. `supported` marks the stretch that has data near `held`."""

    held: Held
    fit: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    supported: np.ndarray


@dataclass(frozen=True, eq=False)
class Curves:
    """Values along one axis, with a series for each of some values of `by`.

    `simultaneous` holds limits, (2, len(x)); `partial` holds the places and values of partial residuals.
    """

    quantity: Quantity
    axis: Axis
    x: np.ndarray
    series: tuple[Series, ...]
    by: Axis | None = None
    held: Held = ()
    simultaneous: np.ndarray | None = None
    partial: np.ndarray | None = None
    limits: tuple[float, float] | None = None

    def course(self) -> tuple[Literal["rises", "falls", "peaks", "dips", "varies"], float]:
        """The shape of the first series over the middle 90% of the data, and where it turns."""
        x, y = self.x, self.series[0].fit
        if self.axis.values is not None and not self.axis.periodic:
            low, high = np.quantile(self.axis.values, [0.05, 0.95])
            middle = (x >= low) & (x <= high)
            x, y = (x[middle], y[middle]) if middle.sum() > 2 else (x, y)
        enough = (1 - _WOBBLE) * np.abs(np.diff(y)).sum()
        if abs(y[-1] - y[0]) > enough:
            return "rises" if y[-1] > y[0] else "falls", np.nan
        if 2 * y.max() - y[0] - y[-1] > enough:
            return "peaks", float(x[y.argmax()])
        if y[0] + y[-1] - 2 * y.min() > enough:
            return "dips", float(x[y.argmin()])
        return "varies", np.nan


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
    geographic: bool = False


Panel = Curves | Surface
