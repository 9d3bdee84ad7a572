"""Each term on a grid, for its figure. The kind of panel follows from the term's variables."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import product

import numpy as np

from gss_py.columns.sampling import spread
from gss_py.data import Rows
from gss_py.inference.checks import is_binary
from gss_py.inference.effects import support
from gss_py.inference.effects.axes import Axes, Axis
from gss_py.inference.effects.levels import drawn_by_level
from gss_py.inference.effects.panels import Curves, Held, Panel, Partial, Quantity, Series, Surface
from gss_py.inference.effects.values import EffectValues, rows_at
from gss_py.inference.overview.checks import MOST_POINTS
from gss_py.likelihoods import Expansion
from gss_py.posterior.model import Model
from gss_py.posterior.residuals import expansion
from gss_py.spaces.parametric import Jump, Powers

MOST_PANELS = 4
_MOST_SERIES, _MOST_OTHERS, _MOST_CELLS = 6, 40, 20
_MOST_RESIDUALS, _GROUPS = 20_000, 30
# Residuals that spread this many times wider than the band would flatten the curve.
_SWAMPED = 4
# Beyond this range on a log or logit scale, a single working residual is no longer near a ratio.
_LINEAR = 4


class Effects:
    def __init__(self, model: Model) -> None:
        self.model, self.design, self.axes = model, model.design, Axes(model)

    def panels(self, term: int) -> list[Panel]:
        """The term itself comes first. The list is empty if the range of a variable is not known.

        It is empty too for a term that is `drawn_by_level`.
        """
        if drawn_by_level(self.model, term):
            return []
        axes = self.axes.of_term(term)
        per = next((axis for axis in axes[::-1] if len(axes) > 1 and self._is_proportional(term, axis)), None)
        shown = [axis for axis in axes if axis is not per]
        if not all(axis.is_known for axis in shown):
            return []
        family = self._family(term, axes)
        if len(axes) == 1:
            return self._main_effects(term, axes[0], family)
        joint = len(self.design.components[term].members) == 1
        if per is None:
            quantity = Quantity("term", (term,), joint and self.design.formula.intercept)
        else:
            quantity = Quantity("slope", tuple(k for k in family if self._is_proportional(k, per)), per=per)
        panels = self._views(quantity, shown)
        if len(axes) > 2 or not all(axis.is_known for axis in axes):
            return panels
        if joint:
            return [*panels, self._surface(replace(quantity, role="error"), (axes[0], axes[1]))]
        if axes[0].periodic and per is None and not axes[1].is_factor:
            return panels + self._changing_cycle(family, *axes)
        combined = Quantity("combined", family, self.design.formula.intercept)
        if per is not None or family != (term,) or isinstance(panels[0], Surface):
            panels.append(self._curves(combined, axes[0], axes[1]))
        if per is None and len(axes[1].scale.levels) == 2 and not axes[0].is_factor:
            panels.append(self._difference(family, *axes))
        return panels

    def _main_effects(self, term: int, axis: Axis, family: tuple[int, ...]) -> list[Panel]:
        """A jump is measured from the level before it, and is shown again with the curve that it breaks."""
        intercept = self.design.formula.intercept
        is_jump = isinstance(self.design.margins[self.design.components[term].members[0]], Jump)
        quantities = [Quantity("term", (term,), intercept and not (axis.is_factor or is_jump))]
        if is_jump and len(family) > 1:
            quantities.append(Quantity("total", family, intercept))
        return [self._main_effect(quantity, axis) for quantity in quantities]

    def _main_effect(self, quantity: Quantity, axis: Axis) -> Curves:
        curves, values = self._curves(quantity, axis), EffectValues(self.model, quantity)
        series, simultaneous = curves.series[0], None
        if not axis.is_factor:
            widening = values.widening(rows_at(quantity, {axis: curves.x}))
            simultaneous = series.fit + np.outer([-1, 1], widening * (series.upper - series.fit))
        partial = self._partial(values, axis, series.upper.max() - series.lower.min())
        return replace(curves, simultaneous=simultaneous, partial=partial)

    def _partial(self, values: EffectValues, axis: Axis, height: float) -> Partial | None:
        if self.model.rows is None or is_binary(self.model):
            return None
        (rows, working), part = self._residuals, self.design.formula.terms[values.quantity.terms[0]].predictor
        residuals = working.residuals[:, part]
        weights = 1 / self.model.errors.variance(replace(rows, weights=working.weights_of(part)))
        few = spread(len(rows), MOST_POINTS)
        reach = np.ptp(residuals[few])
        if self.model.likelihood.is_least_squares:
            singly = len(rows) < 5 * _GROUPS or reach < _SWAMPED * height
        else:
            singly = reach < min(
                _SWAMPED * height, _LINEAR if self.model.likelihood.link.is_unitless else np.inf
            )
        if singly:
            some = rows.take(few)
            return Partial(axis.wrapped(some.values[axis.text]), values.at(some) + residuals[few])
        if axis.is_factor:
            return None
        x, groups = axis.wrapped(rows.values[axis.text]), int(np.clip(len(rows) // 5, 1, _GROUPS))
        edges = np.quantile(x, np.arange(1, groups) / groups, method="nearest")
        group = np.unique(np.union1d(edges, axis.breaks).searchsorted(x, "right"), return_inverse=True)[1]
        x, y = (
            np.bincount(group, weights * v) / np.bincount(group, weights)
            for v in (x, values.at(rows) + residuals)
        )
        return Partial(x, y, grouped=True)

    def _views(self, quantity: Quantity, axes: Sequence[Axis]) -> list[Panel]:
        """Two axes are drawn, the next two make panels on one scale, and any others are held."""
        if len(axes) == 1:
            return [self._curves(quantity, axes[0])]
        first, second, *rest = axes
        if len(rest) == 1:
            choices = [rest[0].picks(3, MOST_PANELS)]
        else:
            # Not at the median: an interaction is near zero where any of its margins is.
            choices = [axis.picks(2, 2)[0 if k < 2 else -1 :] for k, axis in enumerate(rest)]
        conditions = [tuple(zip(rest, values, strict=True)) for values in product(*choices)]
        if second.is_factor and not first.is_factor:
            curves = [self._curves(quantity, first, second, held) for held in conditions]
            ends = np.hstack([np.ravel(panel.extent()) for panel in curves])
            return [replace(panel, limits=(ends.min(), ends.max())) for panel in curves]
        surfaces = [self._surface(quantity, (first, second), held) for held in conditions]
        return [replace(panel, limit=max(other.limit for other in surfaces)) for panel in surfaces]

    def _curves(self, quantity: Quantity, axis: Axis, by: Axis | None = None, held: Held = ()) -> Curves:
        size = int(np.clip(10 * self._edf(quantity), 160, 1500) if by is None else 160)
        x, values = axis.grid(size, None if by is None else _MOST_CELLS), EffectValues(self.model, quantity)
        picks = np.empty(0) if by is None else by.picks(3, _MOST_SERIES)
        slices: list[Held] = [()] if by is None else [((by, value),) for value in picks]
        series = []
        for own in slices:
            fit, lower, upper = values.band(rows_at(quantity, {axis: x}, (*own, *held)))
            series.append(Series(own, fit, lower, upper, support.along(axis, x, (*own, *held))))
        others = []
        if by is not None and by.is_factor and not axis.is_factor:
            for level in np.setdiff1d(by.grid(0, _MOST_OTHERS), picks)[: _MOST_OTHERS - len(picks)]:
                where = ((by, level), *held)
                fit = values.at(rows_at(quantity, {axis: x}, where))
                others.append(np.where(support.along(axis, x, where), fit, np.nan))
        return Curves(quantity, axis, x, tuple(series), by, held, others=tuple(others))

    def _surface(self, quantity: Quantity, axes: tuple[Axis, Axis], held: Held = ()) -> Surface:
        size, values = (
            int(np.clip(6 * np.sqrt(self._edf(quantity)), 50, 90)),
            EffectValues(self.model, quantity),
        )
        x, y = (axis.grid(size, _MOST_CELLS) for axis in axes)
        places = np.array(np.meshgrid(x, y)).reshape(2, -1)
        rows = rows_at(quantity, dict(zip(axes, places, strict=True)), held)
        weight, sites = support.across(axes, places, held)
        among = np.flatnonzero(weight >= weight.max() / 2)
        if quantity.role == "error":
            fit, _, upper = values.band(rows)
            heights, least = upper - fit, 0.0
        else:
            fit, _, upper = values.band(rows.take(among[spread(len(among), 100)]))
            # Full colour is well beyond the uncertainty, so that a term fitted to noise looks pale.
            heights, least = values.at(rows), 2 * np.median(upper - fit)
        limit = max(np.abs(heights[among]).max(), least) or self.model.sigma or 1.0
        shape = len(y), len(x)
        return Surface(
            quantity, axes, x, y, heights.reshape(shape), weight.reshape(shape), limit, sites, held
        )

    def _changing_cycle(self, family: tuple[int, ...], cycle: Axis, other: Axis) -> list[Panel]:
        """The cycle at three values of the other variable, without its trend; and the cycle's swing.

        The swing is f(peak) − f(trough). Its limits take the places of the fitted peak and trough as known.
        """
        terms = tuple(k for k in family if any(axis.text == cycle.text for axis in self.axes.of_term(k)))
        swing = Quantity("swing", terms, within=cycle)
        phases, x, values = cycle.grid(120), other.grid(60), EffectValues(self.model, swing)
        places = np.array(np.meshgrid(phases, x)).reshape(2, -1)
        heights = values.at(rows_at(swing, {cycle: places[0], other: places[1]})).reshape(len(x), -1)
        peaks, troughs = (
            rows_at(swing, {cycle: phases[where], other: x})
            for where in (heights.argmax(1), heights.argmin(1))
        )
        fit, lower, upper = values.contrast((1, peaks), (-1, troughs))
        first, last = slice(1), slice(-1, None)
        change = values.contrast(
            (1, peaks.take(last)), (-1, troughs.take(last)), (-1, peaks.take(first)), (1, troughs.take(first))
        )
        series = Series((), fit, lower.clip(0), upper, np.ones(len(x), dtype=bool))
        return [
            self._curves(Quantity("cycle", terms, within=cycle), cycle, other),
            Curves(swing, other, x, (series,), change=change[:, 0]),
        ]

    def _difference(self, family: tuple[int, ...], axis: Axis, factor: Axis) -> Curves:
        """The second of two levels less the first."""
        terms = tuple(k for k in family if any(own.text == factor.text for own in self.axes.of_term(k)))
        quantity, x = Quantity("difference", terms, within=factor), axis.grid(160)
        levels: list[Held] = [((factor, 0.0),), ((factor, 1.0),)]
        first, second = (rows_at(quantity, {axis: x}, held) for held in levels)
        fit, lower, upper = EffectValues(self.model, quantity).contrast((1, second), (-1, first))
        both = support.along(axis, x, levels[0]) & support.along(axis, x, levels[1])
        return Curves(quantity, axis, x, (Series((), fit, lower, upper, both),))

    def _family(self, term: int, axes: Sequence[Axis]) -> tuple[int, ...]:
        """The terms beside this one that are functions of these axes alone.

        A trend is not one of the place in a cycle.
        """
        periodic = {axis.text: axis.periodic for axis in axes}
        return tuple(
            other
            for other in self.design.beside(term)
            if other not in self.design.eliminated
            and all(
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
        return bool(margins) and all(
            isinstance(margin, Powers) and np.array_equal(margin.null(probe, (0,)), probe)
            for margin in margins
        )

    def _edf(self, quantity: Quantity) -> float:
        return float(self.model.posterior.subspace_edf[self.design.parts(quantity.terms)[1]].sum().clip(0))

    @cached_property
    def _residuals(self) -> tuple[Rows, Expansion]:
        """Some rows, with their residuals on the link's scale and the precisions of those."""
        rows = self.model.training_rows("partial residuals")
        chosen = spread(len(rows), _MOST_RESIDUALS)
        return rows.take(chosen), expansion(self.model, chosen)
