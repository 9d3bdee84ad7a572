"""The variables of a term as axes: their ranges, and where their data lie."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gss_py.columns.sampling import spread
from gss_py.data import Scale
from gss_py.formula import Expression
from gss_py.posterior.model import Model
from gss_py.spaces.capped import uncapped
from gss_py.spaces.parametric import Jump, Powers
from gss_py.spaces.periodic import Periodic
from gss_py.spaces.projected import Projected
from gss_py.spaces.sphere import Sphere

_MOST_ROWS = 50_000
# Sites that leave no gap of this many degrees are drawn all round the globe, or from pole to pole.
_OPEN_SEA = 90
_PICKS = {2: (0.2, 0.8), 3: (0.1, 0.5, 0.9)}


def name_of(variable: Expression) -> str:
    """A column's name without backticks, or an expression as written."""
    return variable.inner.column or variable.inner.text


@dataclass(frozen=True, eq=False)
class Axis:
    """`values` are those of a sample of rows, the same for all axes, and are None without rows.

    `low` and `high` are NaN if the model holds nothing that tells the range. `breaks` are the places of
    jumps. `isotropic` axes share a unit of distance, and on a sphere `compass` is "NS" or "EW".
    """

    text: str
    name: str
    scale: Scale
    low: float
    high: float
    values: np.ndarray | None
    periodic: bool = False
    breaks: tuple[float, ...] = ()
    isotropic: bool = False
    compass: str = ""

    @property
    def is_factor(self) -> bool:
        return self.scale.kind == "factor"

    @property
    def is_known(self) -> bool:
        return not np.isnan(self.low)

    @property
    def is_whole(self) -> bool:
        return self.values is not None and self.scale.kind == "number" and not (self.values % 1).any()

    def wrapped(self, values: np.ndarray) -> np.ndarray:
        """The end of a cycle stays at the end, so that month 12 is not drawn as month 0."""
        if not self.periodic and self.compass != "EW":
            return values
        period = self.high - self.low if self.periodic else 360
        return np.where(values == self.high, values, self.low + (values - self.low) % period)

    def grid(self, size: int, most_levels: int | None = None) -> np.ndarray:
        """`size` equally spaced numbers and both sides of each break, or a factor's commonest levels."""
        if not self.is_factor:
            sides = np.r_[self.breaks, np.nextafter(self.breaks, -np.inf)]
            return np.union1d(np.linspace(self.low, self.high, size), sides)
        count = len(self.scale.levels)
        if self.scale.ordered and most_levels and count > most_levels:
            return np.linspace(0, count - 1, most_levels).round()
        rows = (
            np.ones(count) if self.values is None else np.bincount(self.values.astype(int), minlength=count)
        )
        return np.sort(np.argsort(-rows, kind="stable")[:most_levels]).astype(float)

    def picks(self, count: int, most_levels: int) -> np.ndarray:
        """Two or three values at which to slice: a low, a middle and a high one that the data have."""
        if self.is_factor:
            return self.grid(0, most_levels)
        if self.values is None:
            return self.low + (self.high - self.low) * np.array(_PICKS[count])
        picks = np.unique(np.quantile(self.values, _PICKS[count], method="nearest"))
        return picks if len(picks) > 1 else np.array([self.low, self.high])

    def near(self, value: float) -> np.ndarray:
        """Which sampled rows have this level, or are among the quarter nearest to this number."""
        assert self.values is not None
        distance = np.abs(self.values - value)
        return distance <= (0 if self.is_factor else np.quantile(distance, 0.25))


class Axes:
    def __init__(self, model: Model) -> None:
        self.model = model

    def of_term(self, term: int) -> list[Axis]:
        """In the order of drawing: a joint margin's variables, cycles, smooths, other numbers, factors."""
        design = self.model.design
        ranked = []
        for variable in design.variables([term]):
            members = [j for j in design.components[term].members if variable in design.inputs[j]]
            margins = [uncapped(design.margins[j]) for j in members]
            axis, inputs = self.variables[variable.text], design.inputs[members[0]]
            periods = [margin.period for margin in margins if isinstance(margin, Periodic)]
            if len(periods) == len(margins):
                axis = _one_period(axis, max(periods))
            elif isinstance(margins[0], Sphere):
                axis = _on_globe(*(self.variables[own.text] for own in inputs))[inputs.index(variable)]
            elif isinstance(margins[0], Projected) and len(inputs) > 1:
                axis = replace(axis, isotropic=bool(np.ptp(margins[0].frame.scale) == 0))
            rank = (-len(inputs), axis.is_factor, -len(axis.scale.levels), not axis.periodic)
            ranked.append(((*rank, isinstance(margins[0], Powers), axis.compass == "NS"), axis))
        return [axis for _, axis in sorted(ranked, key=lambda pair: pair[0])]

    @cached_property
    def variables(self) -> dict[str, Axis]:
        """Every predictor, by its text."""
        design = self.model.design
        return {v.text: self._axis(v) for v in design.variables(range(len(design.components)))}

    def _axis(self, variable: Expression) -> Axis:
        rows, scale = self.model.rows, self.model.design.schema.variables[variable.text]
        values = None
        if rows is not None:
            column = rows.values[variable.text]
            low, high, values = column.min(), column.max(), column[spread(len(rows), _MOST_ROWS)]
        elif scale.kind == "factor":
            low, high = 0, len(scale.levels) - 1
        else:
            low, high = self._range_without_rows(variable)
        design = self.model.design
        margins = zip(design.margins, design.inputs, strict=True)
        breaks = tuple(
            margin.at for margin, inputs in margins if isinstance(margin, Jump) and variable in inputs
        )
        return Axis(variable.text, name_of(variable), scale, float(low), float(high), values, breaks=breaks)

    def _range_without_rows(self, variable: Expression) -> tuple[float, float]:
        """A margin's domain or, for a parametric term, the mean give or take two standard deviations."""
        design = self.model.design
        own = {j: uncapped(design.margins[j]) for j, inputs in enumerate(design.inputs) if variable in inputs}
        for j, margin in own.items():
            k = design.inputs[j].index(variable)
            if isinstance(margin, Projected):
                return margin.frame.lower[k], margin.frame.upper[k]
            if isinstance(margin, Sphere):
                return ((-90, 90), (-180, 180))[k]
            if hasattr(margin, "lower") and hasattr(margin, "upper"):
                return margin.lower, margin.upper
        for j, margin in own.items():
            columns = [item.null[0] for item in design.components if item.members == [j] and item.null]
            if isinstance(margin, Powers) and columns:
                mean, deviation = self._moments(columns[0])
                constant, slope = margin.coefficients[:2, 0]
                ends = (
                    mean + np.array([-2, 2]) * deviation - constant
                ) / slope * margin.scale + margin.centre
                return ends.min(), ends.max()
        return np.nan, np.nan

    def _moments(self, column: int) -> tuple[float, float]:
        """Of a column of T, from the reduced problem. Without an intercept the mean is taken as 0."""
        design = self.model.design
        part = next(k for k in range(design.predictors) if column in design.null_of(k))
        mean, squares = self.model.at_data.moments(column, design.intercepts, part)
        centre = design.centre[column] if design.formula.intercept else 0.0
        return centre + mean, np.sqrt(squares / self.model.observed.weight)


def _one_period(axis: Axis, period: float) -> Axis:
    """From a multiple of the period, unless the data are one cycle of numbers that starts elsewhere."""
    start = axis.low if axis.is_known else 0.0
    # 1970 began on a Thursday, and a week is drawn from Monday.
    origin = _midnight(axis) - 3 * (period == 7) if axis.scale.kind == "date" else 0.0
    multiple = origin + np.floor((start - origin) / period) * period
    if axis.scale.kind == "date" or not multiple + period < axis.high <= start + period:
        start = multiple
    return _rewrapped(replace(axis, low=float(start), high=float(start + period), periodic=True, breaks=()))


def _midnight(axis: Axis) -> float:
    """The midnight, on the data's own clocks, with which 1970 began."""
    offset = axis.scale.decode(np.array([axis.low if axis.is_known else 0.0]))[0].utcoffset()
    return -offset.total_seconds() / 86_400 if offset else 0.0


def _on_globe(latitude: Axis, longitude: Axis) -> tuple[Axis, Axis]:
    """The map is cut at the widest gap in longitude, so that a region on the date line stays whole."""
    west, width = 0.0 if longitude.high > 180 else -180.0, 360.0
    if longitude.values is not None:
        around = np.sort((longitude.values + 180) % 360 - 180)
        gaps = np.diff(around, prepend=around[-1] - 360)
        if gaps.max() > _OPEN_SEA:
            # The margin keeps rounding from wrapping the westernmost site to the far side.
            west, width = around[gaps.argmax()] - 1e-9, 360 - gaps.max() + 2e-9
    south, north = latitude.low, latitude.high
    if width == 360 and north - south > 180 - _OPEN_SEA:
        south, north = -90.0, 90.0
    # Sites along one meridian or one parallel still need a map with two sides.
    wider, taller = max(0, (north - south) / 8 - width / 2), max(0, width / 16 - (north - south) / 2)
    south, north = max(south - taller, -90.0), min(north + taller, 90.0)
    return (
        replace(latitude, low=south, high=north, isotropic=True, compass="NS"),
        _rewrapped(
            replace(longitude, low=west - wider, high=west + width + wider, isotropic=True, compass="EW")
        ),
    )


def _rewrapped(axis: Axis) -> Axis:
    return replace(axis, values=None if axis.values is None else axis.wrapped(axis.values))
