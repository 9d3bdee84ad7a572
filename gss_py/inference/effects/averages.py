"""Averages of predictions over rows, with their variances by the delta method.

With a column set to v in every row, and shares sᵢ that add up to 1 in each group,

    A(v) = Σ sᵢ μ(ηᵢ(v)),   ∂A/∂(d, b) = Σ sᵢ μ′(ηᵢ(v)) Xᵢ(v).

The terms that do not read the column are evaluated once, and the others once at each distinct place. The
gradient needs the rows of X, so it may come from fewer rows than A does. What the basis leaves out of a term
is taken as shared by the rows at one place, and as independent between places.
"""

from collections.abc import Sequence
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
from gss_py.posterior.model import Model
from gss_py.posterior.prediction import functionals, means, predict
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

    def __init__(self, model: Model, query: Query, rows: Rows, column: str | None = None) -> None:
        """`column` is the one that will be set. Without it, every row is a place."""
        self.model, self.query, self.column = model, query, column
        self.variables = model.design.variables(query.terms)
        self.places, self.which = rows, np.arange(len(rows))
        if column is not None:
            names = [name for name in columns_read([*self.variables, *query.offsets]) if name != column]
            keys = np.column_stack([rows.columns[name] for name in names] or [np.zeros(len(rows))])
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
        return predict(self.model, self.query, self.at(value, self.places))[self.which]

    def gradient(self, loadings: csc_array, value: Any = None) -> np.ndarray:
        """`loadings`, (k, places), times the rows of X there, (k, M + p)."""
        model, used = self.model, np.flatnonzero(np.diff(loadings.indptr))
        total = np.zeros((loadings.shape[0], model.posterior.width))
        for part in chunks(len(used), model.posterior.width):
            rows = self.at(value, self.places.take(used[part]))
            total += loadings[:, used[part]].toarray() @ functionals(model, self.query, rows).matrix
        return total

    def remainder(self, *sides: tuple[csc_array, Any]) -> np.ndarray | float:
        """The variance over σ² that the basis leaves out of Σ loadings·f(value), for one side or two."""
        if len(self.places) > _FEW_PLACES or not self.query.terms:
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


class Averager:
    """Averages within the G groups of a cohort as one column changes, `on_response` or on the link scale."""

    def __init__(self, model: Model, cohort: Cohort, column: str, on_response: bool) -> None:
        self.model, self.column = model, column
        self.cohort = cohort.take(cohort.sample(model.budget.averaged_rows))
        self.on_response = on_response and not model.likelihood.is_least_squares
        design, reads = model.design, columns_by_term(model.design)
        offsets = tuple(offset for offset in design.formula.offsets if column in offset.columns)
        self.moving = Query(tuple(k for k, own in enumerate(reads) if column in own), False, offsets)
        alone = tuple(k for k in self.moving.terms if len(reads[k]) == 1)
        # With the intercept, a single curve is the whole fit, whose variance may be known exactly.
        self._alone = Query(alone, design.formula.intercept)
        self._joint = Query(tuple(k for k in self.moving.terms if k not in alone), False, offsets)
        self._still = Query(
            tuple(k for k, own in enumerate(reads) if column not in own),
            offsets=tuple(offset for offset in design.formula.offsets if offset not in offsets),
        )

    def effects(self, values: Sequence[Any]) -> Expanded:
        """A(v) for each value in turn, and each group within it."""
        found, matrix, loadings = self._at(values)
        left_out = [
            self._beyond(own, sum(part.remainder((sides[k], value)) for part, sides in loadings.items()))
            for k, (own, value) in enumerate(zip(found, values, strict=True))
        ]
        return Expanded(np.concatenate(list(map(self.cohort.mean, found))), matrix, np.concatenate(left_out))

    def contrast(self, start: Any, end: Any, ratio: bool = False) -> Expanded:
        """A(end) − A(start), or log(A(end)/A(start)), which is NaN unless the two have one sign."""
        found, matrix, loadings = self._at([start, end])
        first, last = map(self.cohort.mean, found)
        estimate, weights = last - first, np.outer([-1, 1], np.ones(len(first)))
        if ratio:
            with np.errstate(all="ignore"):
                estimate, weights = np.log(last / first), weights / [first, last]
        left_out = sum(
            part.remainder(
                *(
                    (csc_array(own * w[:, None]), v)
                    for own, w, v in zip(sides, weights, (start, end), strict=True)
                )
            )
            for part, sides in loadings.items()
        )
        matrix = np.einsum("sg,sgp->gp", weights, matrix.reshape(2, len(first), -1))
        changes = np.sum(weights[:, self.cohort.groups] * found, axis=0)
        return Expanded(estimate, matrix, self._beyond(changes, left_out))

    def slope(self) -> Expanded:
        """Σ sᵢ μ′(ηᵢ) ηᵢ′ at the rows' own values, where ηᵢ′ is the derivative along the column."""
        model, rows, family = self.model, self.cohort.rows, self.model.likelihood
        level = _Summand(model, Query.of(model.design), rows)
        change = _Summand(model, replace(self.moving, derivative=(self.column,)), rows)
        few, found = self._few(2), change.values()
        pull, bend = np.ones(len(rows)), 0.0
        if self.on_response:
            eta = level.values()
            pull = family.slope(eta)
            bend = level.gradient(self._loadings(level, few, family.curvature(eta) * found))  # type: ignore[assignment]
        matrix = change.gradient(self._loadings(change, few, pull)) + bend
        return Expanded(self.cohort.mean(pull * found), matrix, self._beyond(pull * found, 0.0))

    def _at(self, values: Sequence[Any]) -> tuple[np.ndarray, np.ndarray, dict[_Summand, list[csc_array]]]:
        """Each row's prediction, (S, n); the gradients, (SG, M + p); and each summand's loadings."""
        model, rows = self.model, self.cohort.rows
        still = _Summand(model, self._still, rows)
        queries = [self._alone, *[self._joint] * bool(self._joint.terms or self._joint.offsets)]
        moving = [_Summand(model, query, rows, self.column) for query in queries]
        few, base = self._few(1 + len(values) * (len(moving) - 1)), still.values()
        found, gradients = np.empty((len(values), len(rows))), []
        loadings: dict[_Summand, list[csc_array]] = {part: [] for part in (still, *moving)}
        for k, value in enumerate(values):
            eta = base + sum(part.values(value) for part in moving)
            found[k] = means(model, eta) if self.on_response else eta
            pull = model.likelihood.slope(eta) if self.on_response else np.ones(len(rows))
            for part, sides in loadings.items():
                sides.append(self._loadings(part, few, pull))
            gradients.append(sum(part.gradient(loadings[part][k], value) for part in moving))
        return found, np.vstack(gradients) + still.gradient(csc_array(vstack(loadings[still]))), loadings

    def _few(self, passes: int) -> tuple[np.ndarray, Cohort]:
        """The rows for the gradient, if X is built there so many times."""
        chosen = self.cohort.sample(self.model.budget.averaged_cells // (passes * self.model.posterior.width))
        return chosen, self.cohort.take(chosen)

    def _loadings(self, part: _Summand, few: tuple[np.ndarray, Cohort], pull: np.ndarray) -> csc_array:
        """Σ sᵢ·pullᵢ over the rows of each group at each place, (G, places)."""
        chosen, cohort = few
        cells = cohort.groups, part.which[chosen]
        return csc_array((cohort.shares * pull[chosen], cells), (len(cohort.sizes), len(part.places)))

    def _beyond(self, values: np.ndarray, left_out: Any) -> np.ndarray:
        return self.model.sigma**2 * left_out + self.cohort.sampling_variance(values)
