"""What the summary and the figures say of a density: quantiles, modes, margins and dependence."""

from collections.abc import Iterable
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from gss_py.inference.effects.axes import Axis as FigureAxis
from gss_py.problems.densities.log_spline import LogSpline
from gss_py.problems.densities.record import DensityRecord
from gss_py.problems.peaks import find_peaks

DRAWS = 9999
_GRID = 2400
_FAR_TAIL = 6.0


def interactions(shape: LogSpline) -> list[int]:
    """The terms that are products, and so hold dependence and nothing else."""
    return [k for k, term in enumerate(shape.model.design.formula.terms) if len(term.margins) > 1]


class Features:
    def __init__(self, record: DensityRecord) -> None:
        self.record, self.shape = record, record.shape

    @property
    def nobs(self) -> float:
        total = self.shape.cells.total
        return int(total) if total.is_integer() else total

    @property
    def edf(self) -> float:
        return (
            self.shape.model.edf if isinstance(self.shape, LogSpline) else float(self.shape.cells.counts.size)
        )

    def quantile(self, which: int, shares: np.ndarray) -> np.ndarray:
        """Of one variable alone. 0 and 1 give the ends of the support, except where a date has none."""
        axis = self.shape.axes[which]
        values = axis.to_x(self.shape.masses.margin(which).quantile(shares))
        for share, end in zip((0, 1), axis.support, strict=True):
            if np.isfinite(end) or self.record.scales[which].kind == "number":
                values[shares == share] = end
        return values

    def decoded(self, which: int, values: Iterable[float]) -> list[Any]:
        """In one variable's own terms. No date or duration is infinite, so such an end stays a number."""
        scale = self.record.scales[which]
        return [
            x if np.isinf(x) or scale.kind == "number" else scale.decode(np.array([x]))[0] for x in values
        ]

    def view(self, which: int) -> FigureAxis:
        """The range to draw: about the sample's, without tails so long that they would hide the rest."""
        axis, cells = self.shape.axes[which], self.shape.cells.margin(which)
        first, lower, upper, last = cells.quantile([0, 0.25, 0.75, 1])
        if self.record.from_histogram:
            first, last = cells.finite_edges[[0, -1]]
        tail_low, tail_high = self.quantile(which, np.array([0.005, 0.995]))
        reach, seen = _FAR_TAIL * (upper - lower), cells.finite_edges[np.flatnonzero(cells.counts)]
        low, high = min(first, tail_low), max(last, tail_high)
        if low < lower - reach:
            low = min(seen[seen >= lower - reach].min(initial=lower), max(tail_low, lower - reach))
        if high > upper + reach:
            high = max(seen[seen <= upper + reach].max(initial=upper), min(tail_high, upper + reach))
        spare = np.inf if axis.periodic else 0.04 * (high - low)
        low, high = np.clip([low - spare, high + spare], *axis.support)
        name = self.record.names[which]
        return FigureAxis(name, name, self.record.scales[which], float(low), float(high), None, axis.periodic)

    def margin(self, *kept: int) -> tuple[list[np.ndarray], np.ndarray]:
        """Nodes in x, and the density of these variables alone on their grid."""
        masses, places = self.shape.masses.margin(*kept), []
        values = masses.values
        for position, (which, panels) in enumerate(zip(kept, masses.panels, strict=True)):
            axis = self.shape.axes[which]
            places.append(axis.to_x(panels.nodes))
            factor = np.exp(axis.log_slope(places[-1])) / panels.weights
            values = values * factor.reshape(-1, *[1] * (len(kept) - position - 1))
        return places, values

    @cached_property
    def modes(self) -> np.ndarray:
        """The distinct peaks of one variable's density, from left to right."""
        shape = self.shape
        if not isinstance(shape, LogSpline) or len(shape.axes) > 1:
            return np.empty(0)
        [axis] = shape.axes
        low, high = axis.to_u(np.array(axis.support) if axis.periodic else shape.cells.quantile([0, 1]))
        x = axis.to_x(np.linspace(low, high, _GRID, endpoint=not axis.periodic))[:, None]
        peaks = find_peaks(shape.log_pdf(x), shape.log_error(x), axis.periodic)
        return np.sort(x[peaks.positions[peaks.is_distinct], 0])

    @cached_property
    def dependence(self) -> pd.DataFrame:
        """For each pair: the rank correlation of the estimate, and the tests of the terms that join them.

        `modelled` is False where no term does. The p-values are NaN then, and where a surface joins them.
        """
        shape, rows = self.shape, {}
        for j, k in combinations(range(len(shape.axes)), 2):
            assert isinstance(shape, LogSpline)
            pair, terms = {shape.names[j], shape.names[k]}, shape.model.design.formula.terms
            joining = [i for i, term in enumerate(terms) if pair <= {v.text for v in term.variables}]
            testable = joining and set(joining) <= set(interactions(shape))
            p_values = shape.test(joining, DRAWS, 0).p_values if testable else np.full(3, np.nan)
            rows[j, k] = bool(joining), self._rank_correlation(j, k), *p_values
        columns = ["modelled", "rank_correlation", "LMP", "GCV", "GML"]
        return pd.DataFrame(list(rows.values()), pd.Index(list(rows), tupleize_cols=False), columns)

    def _rank_correlation(self, first: int, second: int) -> float:
        masses = self.shape.masses.margin(first, second).values
        left, right = (np.cumsum(own) - own / 2 - 0.5 for own in (masses.sum(axis=1), masses.sum(axis=0)))
        return float(np.round(12 * left @ masses @ right, 12)) + 0.0
