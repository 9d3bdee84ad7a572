"""The variables of a term as axes: their ranges, and where their data lie."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gss_py.data import Scale
from gss_py.formula import Expression
from gss_py.model.fitted import Model
from gss_py.model.sampling import spread
from gss_py.spaces.capped import Capped
from gss_py.spaces.margin import Margin
from gss_py.spaces.parametric import Powers

_MOST_ROWS = 50_000
_PICKS = {2: (0.2, 0.8), 3: (0.1, 0.5, 0.9)}


def name_of(variable: Expression) -> str:
    """A column's name without backticks, or an expression as written."""
    return variable.inner.column or variable.inner.text


@dataclass(frozen=True, eq=False)
class Axis:
    """`values` are those of a sample of rows, the same for all axes, and are None without rows.

    `low` and `high` are NaN if the model holds nothing that tells the range.
    """

    text: str
    name: str
    scale: Scale
    low: float
    high: float
    values: np.ndarray | None
    periodic: bool = False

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
        return self.low + (values - self.low) % (self.high - self.low) if self.periodic else values

    def grid(self, size: int, most_levels: int | None = None) -> np.ndarray:
        """`size` equally spaced numbers, or a factor's commonest levels in their order."""
        if not self.is_factor:
            return np.linspace(self.low, self.high, size)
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
            margins = [_whole(design.margins[j]) for j in members]
            axis = self.variables[variable.text]
            periods = [getattr(margin, "period", 0.0) for margin in margins]
            if all(periods):
                axis = _one_period(axis, max(periods))
            joint = max(len(design.inputs[j]) for j in members)
            rank = (-joint, len(axis.scale.levels) > 0, -len(axis.scale.levels), not axis.periodic)
            ranked.append(((*rank, isinstance(margins[0], Powers)), axis))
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
        return Axis(variable.text, name_of(variable), scale, float(low), float(high), values)

    def _range_without_rows(self, variable: Expression) -> tuple[float, float]:
        """A margin's domain or, for a parametric term, the mean give or take two standard deviations."""
        design = self.model.design
        own = {j: _whole(design.margins[j]) for j, inputs in enumerate(design.inputs) if variable in inputs}
        for margin in own.values():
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
        design, root = self.model.design, self.model.problem.root
        constant = int(design.formula.intercept)
        mean = design.centre[column] + root[0, column] / root[0, 0] if constant else 0.0
        return mean, np.sqrt(np.sum(root[constant:, column] ** 2) / self.model.total_weight)


def _whole(margin: Margin) -> Margin:
    return margin.whole if isinstance(margin, Capped) else margin


def _one_period(axis: Axis, period: float) -> Axis:
    """From a multiple of the period if the data lie in that cycle or span several; else from their start."""
    start = axis.low if axis.is_known else 0.0
    multiple = np.floor(start / period) * period
    if axis.scale.kind != "date" and not multiple + period < axis.high <= start + period:
        start = multiple
    cycle = replace(axis, low=float(start), high=float(start + period), periodic=True)
    return replace(cycle, values=None if axis.values is None else cycle.wrapped(axis.values))
