"""Each term on a grid, for its figure. The kind of panel follows from the term's variables."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, reduce
from itertools import product

import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from scipy.special import fdtri

from gss_py.data import Rows
from gss_py.inference.effects_axes import Axes, Axis
from gss_py.inference.effects_panels import Curves, Held, Panel, Quantity, Series, Surface
from gss_py.inference.intervals import Request, intervals, t_quantile
from gss_py.inference.overview_checks import Residuals
from gss_py.model.fitted import Model
from gss_py.model.prediction import Query, functionals, predict
from gss_py.model.sampling import spread
from gss_py.spaces.parametric import Powers

BAND_DRAWS = 2000
_LEVEL = 0.95
_MOST_SERIES, _MOST_PANELS, _MOST_CELLS = 6, 4, 20
_MOST_SITES = 500
# A map fades between these distances from the nearest row, as shares of the axes.
_NEAR, _FAR = 0.06, 0.14


class Effects:
    def __init__(self, model: Model) -> None:
        self.model, self.design, self.axes = model, model.design, Axes(model)

    @cached_property
    def residuals(self) -> Residuals | None:
        return None if self.model.rows is None else Residuals.sample(self.model)

    def panels(self, term: int) -> list[Panel]:
        """The term itself comes first. The list is empty if the range of a variable is not known."""
        axes = self.axes.of_term(term)
        per = next((axis for axis in axes[:0:-1] if self._is_proportional(term, axis)), None)
        if per is None and len(axes) > 1 and self._is_proportional(term, axes[0]):
            per = axes[0]
        shown = [axis for axis in axes if axis is not per]
        if not all(axis.is_known for axis in shown):
            return []
        if len(axes) == 1:
            return [self._main_effect(term, axes[0])]
        family = self._family(term, axes)
        if per is None:
            quantity = Quantity("term", (term,))
        else:
            quantity = Quantity("slope", tuple(k for k in family if self._is_proportional(k, per)), per=per)
        panels = self._views(quantity, shown)
        repeats = per is None and family == (term,) and isinstance(panels[0], Curves)
        if len(axes) == 2 and not repeats and all(axis.is_known for axis in axes):
            centred = not all(self._is_centred(k) for k in family)
            panels.append(self._curves(Quantity("combined", family, centred), axes[0], axes[1]))
        return panels

    def _main_effect(self, term: int, axis: Axis) -> Curves:
        component = self.design.components[term]
        quantity = Quantity("term", (term,), centred=bool(component.names) and not axis.is_factor)
        curves = self._curves(quantity, axis)
        simultaneous = partial = None
        if quantity.centred:
            # Scheffé's band, over the term's columns and the mean.
            size, series = len(component.null) + 1, curves.series[0]
            df = min(self.model.error_df, 1e9)
            widening = np.sqrt(size * fdtri(size, df, _LEVEL)) / t_quantile(_LEVEL, df)
            simultaneous = series.fit + np.outer([-1, 1], widening * (series.upper - series.fit))
        elif not axis.is_factor:
            request = Request("simultaneous", _LEVEL, draws=BAND_DRAWS)
            simultaneous = intervals(self.model, Query((term,)), _rows({axis.text: curves.x}), request).T[2:]
        if self.residuals is not None:
            rows = self.residuals.rows
            values = predict(self.model, Query((term,)), rows) + self.residuals.working
            if quantity.centred:
                values -= self._mean_row(quantity, rows) @ self.model.solution.coefficients
            partial = np.array([axis.wrapped(rows.values[axis.text]), values])
        return replace(curves, simultaneous=simultaneous, partial=partial)

    def _views(self, quantity: Quantity, axes: Sequence[Axis]) -> list[Panel]:
        """Two axes are drawn, the next two make panels on one scale, and any others are held."""
        if len(axes) == 1:
            return [self._curves(quantity, axes[0])]
        first, second, *rest = axes
        if len(rest) == 1:
            choices = [rest[0].picks(3, _MOST_PANELS)]
        else:
            # Not at the median: an interaction is near zero where any of its margins is.
            choices = [axis.picks(2, 2)[0 if k < 2 else -1 :] for k, axis in enumerate(rest)]
        conditions = [tuple(zip(rest, values, strict=True)) for values in product(*choices)]
        if second.is_factor and not first.is_factor:
            curves = [self._curves(quantity, first, second, held) for held in conditions]
            ends = np.hstack(
                [
                    np.where(item.supported, [item.lower, item.upper], item.fit)
                    for panel in curves
                    for item in panel.series
                ]
            )
            return [replace(panel, limits=(ends.min(), ends.max())) for panel in curves]
        surfaces = [self._surface(quantity, first, second, held) for held in conditions]
        return [replace(panel, limit=max(other.limit for other in surfaces)) for panel in surfaces]

    def _curves(self, quantity: Quantity, axis: Axis, by: Axis | None = None, held: Held = ()) -> Curves:
        size = int(np.clip(10 * self._edf(quantity), 160, 1500) if by is None else 160)
        x = axis.grid(size, None if by is None else _MOST_CELLS)
        slices: list[Held] = [()] if by is None else [((by, value),) for value in by.picks(3, _MOST_SERIES)]
        grids = [_placed(quantity, {axis.text: x}, (*own, *held)) for own in slices]
        rows = _rows({text: np.concatenate([grid[text] for grid in grids]) for text in grids[0]})
        bands = np.split(self._bands(quantity, rows), len(slices), axis=1)
        series = [
            Series(own, band[0], band[1], band[2], _supported(axis, x, (*own, *held)))
            for own, band in zip(slices, bands, strict=True)
        ]
        return Curves(quantity, axis, x, tuple(series), by, held)

    def _surface(self, quantity: Quantity, first: Axis, second: Axis, held: Held) -> Surface:
        size = int(np.clip(6 * np.sqrt(self._edf(quantity)), 50, 90))
        x, y = first.grid(size, _MOST_CELLS), second.grid(size, _MOST_CELLS)
        places = np.array(np.meshgrid(x, y)).reshape(2, -1)
        rows = _rows(_placed(quantity, {first.text: places[0], second.text: places[1]}, held))
        values = predict(self.model, Query(quantity.terms), rows)
        support, sites = np.ones(len(values)), None
        if first.values is not None and second.values is not None:
            sites = np.array([first.values, second.values])[:, _near(held, len(first.values))]
            units = np.array([1 if axis.is_factor else axis.high - axis.low for axis in (first, second)])
            distance = KDTree(sites.T / units).query(places.T / units, distance_upper_bound=_FAR)[0]
            support = ((_FAR - distance) / (_FAR - _NEAR)).clip(0, 1)
            sites = sites[:, spread(sites.shape[1], _MOST_SITES)]
        among = np.flatnonzero(support >= support.max() / 2)
        fit, _, upper = self._bands(quantity, rows.take(among[spread(len(among), 100)]))
        # Full colour is never less than the uncertainty, so that a term fitted to noise looks pale.
        limit = max(np.abs(values[among]).max(), np.median(upper - fit)) or self.model.sigma or 1.0
        shape = len(y), len(x)
        return Surface(
            quantity, (first, second), x, y, values.reshape(shape), support.reshape(shape), limit, sites, held
        )

    def _bands(self, quantity: Quantity, rows: Rows) -> np.ndarray:
        """The fit and its pointwise limits, (3, len(rows))."""
        model, query = self.model, Query(quantity.terms)
        if not quantity.centred:
            request = Request(level=_LEVEL, with_mean=quantity.per is None)
            return intervals(model, query, rows, request).T[[0, 2, 3]]
        part = functionals(model, query, rows, with_variance=True)
        matrix = part.matrix - self._mean_row(quantity, rows)
        variance = model.solution.variance(matrix) + part.left_out @ model.theta + 1 / model.total_weight
        reach = t_quantile(_LEVEL, model.error_df) * model.sigma * np.sqrt(variance)
        return matrix @ model.solution.coefficients + np.outer([0, -1, 1], reach)

    def _mean_row(self, quantity: Quantity, grid: Rows) -> np.ndarray:
        """The functional that gives the mean over the data, or over the grid if there are none."""
        rows = grid if self.residuals is None else self.residuals.rows
        matrix = functionals(self.model, Query(quantity.terms), rows).matrix
        return np.average(matrix, axis=0, weights=rows.weights)

    def _family(self, term: int, axes: Sequence[Axis]) -> tuple[int, ...]:
        """The terms that are functions of these axes alone. A trend is not one of the place in a cycle."""
        periodic = {axis.text: axis.periodic for axis in axes}
        return tuple(
            other
            for other in range(len(self.design.components))
            if all(
                axis.text in periodic and axis.periodic >= periodic[axis.text]
                for axis in self.axes.of_term(other)
            )
        )

    def _is_proportional(self, term: int, axis: Axis) -> bool:
        """Whether the term is this variable times a function of the others."""
        margins = [
            self.design.margins[j]
            for j in self.design.components[term].members
            if any(variable.text == axis.text for variable in self.design.inputs[j])
        ]
        probe = np.array([[0.0], [1.0]])
        return (
            len(margins) == 1
            and isinstance(margins[0], Powers)
            and np.array_equal(margins[0].null(probe, (0,)), probe)
        )

    def _is_centred(self, term: int) -> bool:
        members = self.design.components[term].members
        return not any(isinstance(self.design.margins[j], Powers) for j in members)

    def _edf(self, quantity: Quantity) -> float:
        return float(self._subspace_edf[self.design.parts(quantity.terms)[1]].sum().clip(0))

    @cached_property
    def _subspace_edf(self) -> np.ndarray:
        return self.model.solution.subspace_edf()


def _rows(values: Mapping[str, np.ndarray]) -> Rows:
    size = len(next(iter(values.values())))
    return Rows(
        {text: column.copy() for text, column in values.items()}, {}, None, None, None, pd.RangeIndex(size)
    )


def _placed(quantity: Quantity, moving: dict[str, np.ndarray], held: Held) -> dict[str, np.ndarray]:
    """A slope is the value of its terms where their variable is 1."""
    size = len(next(iter(moving.values())))
    fixed = held if quantity.per is None else (*held, (quantity.per, 1.0))
    return {**moving, **{axis.text: np.full(size, value) for axis, value in fixed}}


def _near(held: Held, size: int) -> np.ndarray:
    return reduce(np.logical_and, [axis.near(value) for axis, value in held], np.ones(size, dtype=bool))


def _supported(axis: Axis, x: np.ndarray, held: Held) -> np.ndarray:
    if axis.values is None or not held:
        return np.ones(len(x), dtype=bool)
    values = axis.values[_near(held, len(axis.values))]
    if axis.is_factor or not len(values):
        return np.isin(x, values)
    slack = _NEAR * (axis.high - axis.low)
    return (x >= values.min() - slack) & (x <= values.max() + slack)
