"""Averages of predictions over rows, with their variances by the delta method.

With a column set to v in every row, and shares sᵢ that add up to 1 in each group,

    A(v) = Σ sᵢ μ(ηᵢ(v)),   ∂A/∂(d, b) = Σ sᵢ μ′(ηᵢ(v)) Xᵢ(v).

The terms that do not read the column are evaluated once, and the others once at each distinct place. The
gradient needs the rows of X, so it may come from fewer rows than A does. What the basis leaves out of a term
is taken as shared by the rows at one place, and as independent between places.

Beside random effects the averages are the population's, unless x or the groups name the levels, or the rows
have only one. The levels' fitted effects then stand in for the population's, and are taken as given.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csc_array, vstack

from gss_py.columns.queries import Query
from gss_py.columns.sampling import chunks
from gss_py.data import Rows
from gss_py.data.prediction import PairedRows, with_value
from gss_py.data.table import columns_read
from gss_py.inference.effects.cohorts import Cohort
from gss_py.inference.variables import columns_by_term
from gss_py.likelihoods.base import Readout
from gss_py.posterior.laws import class_labels
from gss_py.posterior.model import Model
from gss_py.posterior.prediction import functionals, is_linked, predict, warn_out_of_range
from gss_py.spaces.margin import distinct_rows

# Over more places than this, what the basis leaves out averages to nothing.
_FEW_PLACES = 200


class Expanded(NamedTuple):
    """k estimates, with their gradients `matrix`, (k, M + p), and the variance `beyond` the coefficients'."""

    estimate: np.ndarray
    matrix: np.ndarray
    beyond: np.ndarray


class _Summand:
    """A part of η, at the distinct `places` of its rows. Row i is at place `which[i]`."""

    def __init__(self, averager: "Averager", query: Query, column: str | None = None) -> None:
        """`column` is the one that will be set. Without it, every row is a place."""
        model, rows = averager.model, averager.cohort.rows
        self.model, self.column, self.width = model, column, averager.width
        self.query = replace(query, terms=tuple(k for k in query.terms if k not in averager.given))
        self.valued = query
        self.variables = model.design.variables(query.terms)
        self.places, self.which = rows, np.arange(len(rows))
        if column is not None:
            names = [name for name in columns_read([*self.variables, *query.offsets]) if name != column]
            marks = [rows.marked(name) for name in names if name in model.design.schema.fills]
            keys = np.column_stack([*(rows.columns[name] for name in names), *marks] or [np.zeros(len(rows))])
            distinct, self.which = distinct_rows(keys)
            chosen = np.empty(len(distinct), dtype=np.intp)
            chosen[self.which] = np.arange(len(rows))
            self.places = rows.take(chosen)

    def at(self, value: Any, places: Rows) -> Rows:
        if self.column is None:
            return places
        return with_value(places, self.model.design.schema, self.variables, self.column, value)

    def values(self, value: Any = None) -> np.ndarray:
        """At every row, (n,)."""
        return predict(self.model, self.valued, self.at(value, self.places))[self.which]

    def gradient(self, loadings: csc_array, value: Any = None) -> np.ndarray:
        """`loadings`, (k, places), times the rows of X there, (k, M + p)."""
        model, used = self.model, np.flatnonzero(np.diff(loadings.indptr))
        total = np.zeros((loadings.shape[0], self.width))
        for part in chunks(len(used), model.posterior.width):
            rows = self.at(value, self.places.take(used[part]))
            own, weights = functionals(model, self.query, rows), loadings[:, used[part]]
            total[:, : model.posterior.width] += weights.toarray() @ own.matrix
            if own.loadings is not None:
                total[:, model.posterior.width :] += (weights @ own.loadings).toarray()
        return total

    def remainder(self, *sides: tuple[csc_array, Any]) -> np.ndarray | float:
        """The variance over σ² that the basis leaves out of Σ loadings·f(value), for one side or two."""
        if len(self.places) > _FEW_PLACES or not self.query.terms or self.query.derivative:
            return 0.0

        def left_out(rows: Rows) -> np.ndarray:
            return functionals(self.model, self.query, rows, True).left_out @ self.model.tail_theta

        loadings, rows = [side[0] for side in sides], [self.at(side[1], self.places) for side in sides]
        own = [left_out(side) for side in rows]
        total = np.sum([(side * side) @ variance for side, variance in zip(loadings, own, strict=True)], 0)
        if len(sides) == 2:
            apart = left_out(PairedRows(**vars(rows[0]), baseline=rows[1]))
            total += (loadings[0] * loadings[1]) @ (own[0] + own[1] - apart)
        return total


class _Side(NamedTuple):
    """The predictions when the column has one `value`: each class's at each row, (C, n), and for their
    averages the `loadings` on each summand, (CG, places), and the `pulls` on the cut points, (CG, J).
    """

    value: Any
    predictions: np.ndarray
    loadings: dict[_Summand, csc_array]
    pulls: np.ndarray


class Averager:
    """Averages as one column changes, `on_response` or on the link scale.

    There is one for each of the C `classes`, if the response has several, and within that for each of the
    cohort's G groups. On the link scale they are of the predictor numbered `part`, if that is given.
    """

    def __init__(
        self, model: Model, cohort: Cohort, column: str, on_response: bool, part: int | None = None
    ) -> None:
        self.model, self.column, family = model, column, model.likelihood
        self.cohort = cohort.take(cohort.sample(model.budget.averaged_rows))
        self.on_response = on_response and not family.is_least_squares
        self.classes = class_labels(model) if self.on_response and family.is_read_by_class else ()
        every = not is_linked(model) if self.on_response else part is None and not family.has_mean
        if every and not self.on_response:
            self.classes = class_labels(model)[1:]
        parts = range(model.design.predictors) if every else [part or 0]
        self._wholes = [Query.of(model.design, predictor=k) for k in parts]
        named, design = {column, *cohort.labels.columns}, model.design
        self.given = [
            own.term
            for own in design.random
            if not {*(group := design.group_of(own)).columns} <= named
            and np.ptp(cohort.rows.values[group.text])
        ]
        # A gradient is followed by its loadings on any eliminated effects, unless they are all given.
        extra = model.posterior.eliminated_size * (len(self.given) < len(design.random))
        slopes, self._cut_covariance = family.cut_errors(model.posterior.width)
        self.width, self._cut_slopes = model.posterior.width + extra, np.pad(slopes, ((0, 0), (0, extra)))
        self.moving = self._split(self._wholes[0])[0]
        self.terms = [term for whole in self._wholes for term in self._split(whole)[0].terms]

    def effects(self, values: Sequence[Any]) -> Expanded:
        """A(v) for each value in turn."""
        return self._expanded((self._averages(side), [side]) for side in self._sides(values))

    def contrast(self, start: Any, end: Any, ratio: bool = False) -> Expanded:
        """A(end) − A(start), or log(A(end)/A(start)), which is NaN unless the two have one sign."""
        sides = list(self._sides([start, end]))
        first, last = map(self._averages, sides)
        estimate, weights = last - first, np.outer([-1, 1], np.ones(len(first)))
        with np.errstate(all="ignore"):
            if ratio:
                estimate, weights = np.log(last / first), weights / [first, last]
            return self._expanded([(estimate, list(map(self._times, sides, weights)))])

    def slope(self) -> Expanded:
        """Σ sᵢ μ′(ηᵢ) ηᵢ′ at the rows' own values, where ηᵢ′ is the derivative along the column."""
        model = self.model
        levels = [_Summand(self, whole) for whole in self._wholes]
        changes = [
            _Summand(self, replace(self._split(whole)[0], derivative=(self.column,)))
            for whole in self._wholes
        ]
        eta, change = (np.column_stack([part.values() for part in parts]) for parts in (levels, changes))
        # μ″ comes from central differences of μ′, in the direction in which the column moves η.
        step = model.likelihood.link.step(eta[:, :1]) / (np.abs(change).max(axis=1, keepdims=True) + 1e-100)
        here, ahead, behind = (self._readings(eta + sign * step * change, not sign) for sign in (0, 1, -1))
        bends = [
            Readout(
                np.sum(own.slopes * change, axis=1),
                (first.slopes - second.slopes) / (2 * step),
                {j: (first.pulls[j] - second.pulls[j]) / (2 * step[:, 0]) for j in own.pulls},
            )
            for own, first, second in zip(here, ahead, behind, strict=True)
        ]
        few = self._few(2)
        side = self._side(None, bends, [[part] for part in levels] if self.on_response else [], few)
        side.loadings.update(self._side(None, here, [[part] for part in changes], few).loadings)
        return self._expanded([(self._averages(side), [side])])

    def _split(self, whole: Query) -> tuple[Query, Query]:
        """The terms and offsets that read the column, and the rest, both without the intercept."""
        reads = columns_by_term(self.model.design)
        first, second = (
            replace(
                whole,
                terms=tuple(k for k in whole.terms if (self.column in reads[k]) == moves),
                intercept=False,
                offsets=tuple(own for own in whole.offsets if (self.column in own.columns) == moves),
            )
            for moves in (True, False)
        )
        return first, second

    def _summands(self, whole: Query) -> list[_Summand]:
        """Of one predictor: what does not move, what reads the column alone, and any rest."""
        reads = columns_by_term(self.model.design)
        moving, still = self._split(whole)
        # With the intercept, a single curve is the whole fit, whose variance may be known exactly.
        alone = replace(whole, terms=tuple(k for k in moving.terms if len(reads[k]) == 1), offsets=())
        joint = replace(moving, terms=tuple(k for k in moving.terms if k not in alone.terms))
        queries = [alone, joint] if joint.terms or joint.offsets else [alone]
        return [_Summand(self, still), *(_Summand(self, own, self.column) for own in queries)]

    def _sides(self, values: Sequence[Any]) -> Iterator[_Side]:
        summands = list(map(self._summands, self._wholes))
        few = self._few(sum(1 + len(values) * (len(parts) - 2) for parts in summands))
        still = np.column_stack([parts[0].values() for parts in summands])
        for value in values:
            moving = [sum(part.values(value) for part in parts[1:]) for parts in summands]
            yield self._side(value, self._readings(still + np.column_stack(moving)), summands, few)

    def _readings(self, eta: np.ndarray, checked: bool = True) -> list[Readout]:
        if not self.on_response:
            units = np.eye(eta.shape[1])
            return [
                Readout(own, np.broadcast_to(unit, eta.shape)) for own, unit in zip(eta.T, units, strict=True)
            ]
        if checked:
            warn_out_of_range(self.model, eta[:, 0])
        return self.model.likelihood.readings(eta)

    def _few(self, passes: int) -> tuple[np.ndarray, Cohort]:
        """The rows for the gradient, if X is built there so many times."""
        chosen = self.cohort.sample(self.model.budget.averaged_cells // (passes * self.model.posterior.width))
        return chosen, self.cohort.take(chosen)

    def _side(
        self,
        value: Any,
        readings: list[Readout],
        summands: list[list[_Summand]],
        few: tuple[np.ndarray, Cohort],
    ) -> _Side:
        """`summands` are by predictor. A loading is Σ sᵢ μ′(ηᵢ) over the rows of one group at one place."""
        (chosen, cohort), loadings = few, {}
        count, groups = len(readings), len(cohort.sizes)
        targets = (groups * np.arange(count)[:, None] + cohort.groups).ravel()
        for k, parts in enumerate(summands):
            slopes = np.concatenate([cohort.shares * own.slopes[chosen, k] for own in readings])
            for part in parts:
                cells = targets, np.tile(part.which[chosen], count)
                loadings[part] = csc_array((slopes, cells), (count * groups, len(part.places)))
        pulls = np.zeros((count, groups, len(self._cut_slopes)))
        for own, reading in zip(pulls, readings, strict=True):
            for j, pull in reading.pulls.items():
                own[:, j] = cohort.mean(pull[chosen])
        predictions = np.array([own.value for own in readings])
        return _Side(value, predictions, loadings, pulls.reshape(count * groups, len(self._cut_slopes)))

    def _averages(self, side: _Side) -> np.ndarray:
        return np.concatenate(list(map(self.cohort.mean, side.predictions)))

    def _times(self, side: _Side, weights: np.ndarray) -> _Side:
        """With each average multiplied by its weight, (CG,)."""
        by_row = weights.reshape(len(side.predictions), -1)[:, self.cohort.groups]
        loadings = {part: csc_array(own * weights[:, None]) for part, own in side.loadings.items()}
        return _Side(side.value, side.predictions * by_row, loadings, side.pulls * weights[:, None])

    def _expanded(self, sums: Iterable[tuple[np.ndarray, list[_Side]]]) -> Expanded:
        """Estimates end to end, each of which varies as the sum of the averages of one side or two."""
        found, waiting = [], defaultdict(list)
        for estimate, sides in sums:
            pulls = np.sum([side.pulls for side in sides], axis=0)
            matrix, left_out = pulls @ self._cut_slopes, np.sum(pulls @ self._cut_covariance * pulls, axis=1)
            for part in sides[0].loadings:
                own = [(side.loadings[part], side.value) for side in sides]
                left_out += part.remainder(*own)
                if part.column is None:
                    # X is built once at the places that do not move, for all the values together.
                    waiting[part].append(sum((pair[0] for pair in own[1:]), own[0][0]))
                else:
                    matrix += sum(part.gradient(*pair) for pair in own)
            sampling = map(
                self.cohort.sampling_variance, np.sum([side.predictions for side in sides], axis=0)
            )
            found.append((estimate, matrix, self.model.sigma**2 * left_out + np.concatenate(list(sampling))))
        estimate, matrix, beyond = map(np.concatenate, zip(*found, strict=True))
        for part, loadings in waiting.items():
            matrix += part.gradient(csc_array(vstack(loadings)))
        return Expanded(estimate, matrix, beyond)
