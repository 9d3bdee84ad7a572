"""The numbers that findings quote: how the average prediction changes along a column, over all its terms.

A rough pass finds where the average turns. Each number is then a `contrast` or an `effect` at those places.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Literal

import numpy as np
import pandas as pd

from gss_py.columns.queries import Query
from gss_py.data import Rows, Scale
from gss_py.data.prediction import with_value
from gss_py.errors import FitError, collected_warnings
from gss_py.inference.effects import marginal
from gss_py.inference.effects.axes import Axes, Axis
from gss_py.inference.effects.cohorts import Cohort
from gss_py.inference.variables import columns_by_term
from gss_py.posterior.model import Model
from gss_py.posterior.prediction import is_linked, predict

_ROWS, _SCOUTS, _PLACES, _MOST_LEVELS = 20_000, 200, 120, 50
# A rise or a fall counts if it is this share of the range, and there are at most so many to tell.
_WOBBLE, _MOST_LEGS = 0.1, 3
# A curve with more still has a direction if its ends span this share of its range.
_NET = 0.75
_MOST_GROUPS = 4


@dataclass(frozen=True, eq=False)
class Passage:
    """From each of the `stops` to the next, the average η moves by a row of `changes`, with its 95% limits.

    The stops are the "turns" of a curve between its ends; its "ends" alone, if it wobbles between them; or
    its lowest and highest places, its "extremes". `group` is the level of another column, if there is one.
    """

    kind: Literal["turns", "ends", "extremes"]
    stops: np.ndarray
    changes: np.ndarray
    span: tuple[float, float]
    cohort: Cohort
    group: object = None


class Passages:
    def __init__(self, model: Model, part: int = 0) -> None:
        """They are about the predictor so numbered."""
        self.model, self.part, self._axes = model, part, Axes(model)
        self._whole = Query.of(model.design, predictor=part)
        self._columns = {variable.text: variable.columns for variable in model.design.formula.variables}

    def columns_of(self, term: int) -> list[Axis]:
        """The columns of a term, as axes. Empty unless each has a margin of its own and can be set."""
        model, design = self.model, self.model.design
        if model.rows is None or model.posterior.outruns_basis or term not in self._whole.terms:
            return []
        if any(len(design.inputs[j]) > 1 for j in design.components[term].members):
            return []
        bare = {variable.text for variable in design.variables([term]) if variable.inner.column}
        axes = []
        for axis in self._axes.of_term(term):
            name, *others = self._columns[axis.text]
            if others or self._has_several_periods(name) or len(axis.scale.levels) > _MOST_LEVELS:
                return []
            if axis.text in bare:
                axes.append(axis)
            elif not axis.periodic and not axis.is_factor and not design.schema.columns[name].levels:
                values = model.rows.columns[name]
                axes.append(Axis(name, name, design.schema.columns[name], values.min(), values.max(), values))
            else:
                return []
        return axes if len({axis.name for axis in axes}) == len(axes) else []

    def along(self, axis: Axis) -> Passage:
        """Over all the rows."""
        cohort = self._everyone
        return self._passage(axis, cohort, self._places(axis, [cohort]))

    def within(self, axis: Axis, by: Axis) -> list[Passage]:
        """Among the rows of each of a few groups, or else of the two that differ most in this effect."""
        rows = self.model.training_rows("findings")
        whole = self._sampled({by.name: (_values(by, rows), by.scale)})
        labels = whole.labels[by.name].tolist()
        groups = {k: self._group(whole, k) for k in range(len(labels))}
        if not by.is_factor and not by.periodic:
            groups = {k: groups[k] for k in (0, len(labels) - 1)}
        if len(groups) > _MOST_GROUPS:
            places = self._places(axis, [whole])
            curves = np.array([self._scouted(axis, cohort, places) for cohort in groups.values()])
            curves -= curves.mean(axis=1, keepdims=True)
            apart = np.square(curves[:, None] - curves).sum(axis=2)
            groups = {int(k): groups[int(k)] for k in np.unravel_index(apart.argmax(), apart.shape)}
        shared = self._places(axis, list(groups.values()))
        return [
            replace(
                self._passage(axis, own, shared if len(shared) else self._places(axis, [own])),
                group=labels[k],
            )
            for k, own in groups.items()
        ]

    def slope(self, axis: Axis) -> np.ndarray:
        """The average change in η for one more unit, with its limits, (3,)."""
        cohort = self._sampled({}, axis.name)
        return _limits(marginal.slope_table(self.model, cohort, axis.name, False, self.part))

    def means(self, axis: Axis, passage: Passage) -> np.ndarray | None:
        """The average response at each stop. None if that is not this predictor's, or leaves its range."""
        if self.part or not is_linked(self.model):
            return None
        with collected_warnings() as raised:
            values = list(axis.scale.decode(passage.stops))
            table = marginal.effect_table(self.model, passage.cohort, axis.name, values, True)
        return None if raised else table["estimate"].to_numpy()

    def _terms_of(self, name: str) -> tuple[int, ...]:
        reads = columns_by_term(self.model.design)
        return tuple(k for k in self._whole.terms if name in reads[k])

    def _has_several_periods(self, name: str) -> bool:
        """A cycle is a thing apart from a trend, or from another cycle, in the same column."""
        axes = (own for k in self._terms_of(name) for own in self._axes.of_term(k))
        return (
            len({own.periodic and own.high - own.low for own in axes if name in self._columns[own.text]}) > 1
        )

    def _sampled(self, by: dict[str, tuple[np.ndarray, Scale]], *needed: str) -> Cohort:
        cohort = Cohort.of(self.model.training_rows("findings"), by, self.model.n, needed)
        return cohort.take(cohort.sample(_ROWS))

    @cached_property
    def _everyone(self) -> Cohort:
        return self._sampled({})

    def _group(self, whole: Cohort, k: int) -> Cohort:
        rows = whole.rows.take(whole.groups == k)
        return Cohort.of(rows, {}, max(round(whole.sizes[k]), len(rows)))

    def _places(self, axis: Axis, cohorts: list[Cohort]) -> np.ndarray:
        """Levels, a cycle, or the middle 90% that all the cohorts have. Empty if they share too little."""
        own = [_values(axis, cohort.rows)[~cohort.rows.marked(axis.name)] for cohort in cohorts]
        if not all(map(len, own)):
            raise FitError(f"Some of the groups have no value of {axis.name}.")
        if axis.is_factor:
            shared = np.array([level for level in np.unique(own[0]) if all(level in x for x in own)])
            return shared if len(shared) > 1 or len(own) == 1 else np.empty(0)
        ends = np.array([np.quantile(x, [0.05, 0.95], method="nearest") for x in own])
        low, high = (axis.low, axis.high) if axis.periodic else (ends[:, 0].max(), ends[:, 1].min())
        if len(own) > 1 and high - low <= np.ptp(ends, axis=1).min() / 2:
            return np.empty(0)
        low, high = (low, high) if low < high else (own[0].min(), own[0].max())
        distinct = np.unique(axis.wrapped(np.concatenate(own)))
        places = distinct[(distinct >= low) & (distinct <= high)]
        if len(places) <= _PLACES and not axis.periodic and (axis.is_whole or len(places) < 10):
            return places
        places = np.linspace(low, high, _PLACES + 1)
        places = places.round() if axis.is_whole and high - low >= 10 else places
        if axis.scale.kind == "number":
            # As they will be written, so that a reader can repeat the contrast.
            sizes = np.abs(places).clip(high - low) / (high - low)
            places = np.array(
                [float(f"{x:.{3 + int(np.log10(size))}g}") for x, size in zip(places, sizes, strict=True)]
            )
        return np.unique(places)

    def _scouted(self, axis: Axis, cohort: Cohort, places: np.ndarray) -> np.ndarray:
        """The average η at the places over a few of the rows, up to a constant."""
        design, whole = self.model.design, self._whole
        terms = self._terms_of(axis.name)
        offsets = tuple(offset for offset in whole.offsets if axis.name in offset.columns)
        variables = design.variables(terms)
        is_alone = all(own.columns == (axis.name,) for own in (*variables, *offsets))
        few = cohort.take(cohort.sample(_SCOUTS)[: 1 if is_alone else None])
        rows = few.rows.take(np.tile(np.arange(len(few.rows)), len(places)))
        values = axis.scale.decode(places).repeat(len(few.rows))
        rows = with_value(rows, design.schema, variables, axis.name, values)
        return predict(self.model, Query(terms, offsets=offsets), rows).reshape(len(places), -1) @ few.shares

    def _passage(self, axis: Axis, cohort: Cohort, places: np.ndarray) -> Passage:
        curve = self._scouted(axis, cohort, places)
        kind: Literal["turns", "ends", "extremes"] = "turns"
        stops = _turns(curve)
        if axis.is_factor or axis.periodic or len(stops) > _MOST_LEGS + 1:
            is_net = not (axis.is_factor or axis.periodic) and abs(curve[-1] - curve[0]) > _NET * np.ptp(
                curve
            )
            kind, stops = (
                ("ends", [0, -1]) if is_net else ("extremes", [int(curve.argmin()), int(curve.argmax())])
            )
        changes = [
            _limits(marginal.contrast_table(self.model, cohort, axis.name, start, end, False, part=self.part))
            for start, end in pairwise(axis.scale.decode(places[stops]))
        ]
        return Passage(kind, places[stops], np.array(changes), (places[0], places[-1]), cohort)


def _values(axis: Axis, rows: Rows) -> np.ndarray:
    return rows.values[axis.text] if axis.is_factor else rows.columns[axis.name]


def _limits(table: pd.DataFrame) -> np.ndarray:
    return table[["estimate", "lower", "upper"]].to_numpy()[0]


def _turns(curve: np.ndarray) -> list[int]:
    """The ends, and the peaks and troughs between them. The smallest wobble goes, until none is left."""
    steps = np.flatnonzero(np.diff(curve))
    stops = [0, *steps[1:][np.diff(np.sign(np.diff(curve)[steps])) != 0].tolist(), len(curve) - 1]
    while len(stops) > 2:
        legs = np.abs(np.diff(curve[stops]))
        if legs[k := int(legs.argmin())] >= _WOBBLE * np.ptp(curve):
            break
        del stops[max(k, 1) : min(k + 2, len(stops) - 1)]
    return stops
