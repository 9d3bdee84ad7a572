"""Functionals as finite sums: Lᵢf = Σⱼ Wᵢⱼ f(xⱼ), with one such sum for each derivative that they read."""

from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from gss_py.columns.design import Design
from gss_py.columns.queries import Functionals, Query, on_basis
from gss_py.columns.sampling import chunks
from gss_py.data import Rows
from gss_py.errors import DataError, warn
from gss_py.functionals.functional import read
from gss_py.functionals.mesh import CELLS
from gss_py.functionals.sources import Combination, Integrals, Values, box_around
from gss_py.functionals.space import Space
from gss_py.notes import Note
from gss_py.posterior.model import Model
from gss_py.posterior.prediction import IndirectRows, functionals, rows_to_predict
from gss_py.spaces.basis import Basis
from gss_py.spaces.margin import distinct_rows

_DENSE = 0.05
_MOST_CORRELATED_NODES = 5000


@dataclass(frozen=True, eq=False)
class WeightedSum:
    """`weights`, (n, N), on a derivative of f at `points`, (N, d)."""

    derivative: tuple[str, ...]
    points: np.ndarray
    weights: sparse.csr_array


@dataclass(frozen=True, eq=False)
class Operator:
    """`blind` counts the integrals whose kernel was zero at every node. `cells` is 0 without a mesh."""

    space: Space
    sums: tuple[WeightedSum, ...]
    cells: int
    blind: int

    @classmethod
    def of(cls, combination: Combination, space: Space, cells: int) -> "Operator":
        """With about `cells` along each axis of the region that the integrals cover."""
        groups: dict[tuple[str, ...], list[tuple[np.ndarray, sparse.csr_array]]] = {}
        spread, blind = [], 0
        for matrix, source in combination.parts:
            if isinstance(source, Values):
                groups.setdefault(source.derivative, []).append((source.points, matrix))
            else:
                spread.append((matrix, source))
        if spread:
            mesh, total = space.mesh(box_around([source for _, source in spread]), cells), []
            for matrix, own in spread:
                weights = own.on(mesh)
                total.append(matrix @ weights)
                if isinstance(own, Integrals):
                    blind += int(np.sum((np.diff(weights.indptr) == 0) & (own.upper > own.lower).all(axis=1)))
            groups.setdefault((), []).append((mesh.nodes, reduce(lambda a, b: a + b, total)))
        sums = tuple(_merged(derivative, parts) for derivative, parts in groups.items())
        return cls(space, sums, cells * bool(spread), blind)

    @property
    def notes(self) -> list[Note]:
        note = (
            f"The kernel is zero at every place tried in {self.blind:,} of the integrals. If it is only very "
            "narrow there, give lower= and upper= around it."
        )
        return [Note("kernel_unseen", note)] if self.blind else []

    def on(self, design: Design) -> "OperatorRows":
        pieces = [(own.derivative, self.space.rows(design, own.points), own.weights) for own in self.sums]
        index = pd.RangeIndex(self.sums[0].weights.shape[0])
        return OperatorRows({}, {}, None, None, None, index, pieces=tuple(pieces))


def functional_rows(given: Any, model: Model, query: Query, cells: int = 0) -> "OperatorRows":
    """The user's functionals of a fitted function, with a warning if they reach outside its domain."""
    space = Space(model.design.formula)
    for name in space.columns:
        if (kind := model.design.schema.columns[name].kind) != "number":
            raise DataError(f"A Functional reads only numbers, and {name} is a {kind}. Give places instead.")
    combination = read(given, space)
    rows_to_predict(model, query, space.frame(box_around(combination.sources)))
    operator = Operator.of(combination, space, cells or CELLS.get(len(space.columns), 0))
    for note in operator.notes:
        warn(note)
    return operator.on(model.design)


def _merged(derivative: tuple[str, ...], parts: list[tuple[np.ndarray, sparse.csr_array]]) -> WeightedSum:
    """Each place once."""
    points, which = distinct_rows(np.vstack([points for points, _ in parts]))
    gather = sparse.csr_array((np.ones(len(which)), (np.arange(len(which)), which)))
    return WeightedSum(
        derivative, points, sparse.csr_array(sparse.hstack([weights for _, weights in parts]) @ gather)
    )


def _times(weights: sparse.csr_array, columns: np.ndarray) -> np.ndarray:
    if weights.nnz < _DENSE * np.prod(weights.shape):
        return weights @ columns
    return np.concatenate([weights[part].toarray() @ columns for part in chunks(*weights.shape)])


@dataclass(frozen=True, eq=False, kw_only=True)
class OperatorRows(IndirectRows):
    """An operator on a design. Each piece is a derivative, the places as rows, and their weights."""

    pieces: tuple[tuple[tuple[str, ...], Rows, sparse.csr_array], ...]

    def take(self, indexer: slice | np.ndarray) -> "OperatorRows":
        pieces = tuple((derivative, rows, weights[indexer]) for derivative, rows, weights in self.pieces)
        return replace(self, index=self.index[indexer], pieces=pieces)

    def columns_on(self, design: Design, basis: Basis) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """L[T Z], (n, M + p); L of the offsets, (n,); and LT without cancellation, (n, M)."""
        matrix = np.zeros((len(self), design.null_size + sum(basis.ranks)))
        known, sizes = np.zeros(len(self)), np.zeros((len(self), design.null_size))
        for derivative, rows, weights in self.pieces:
            query = replace(Query.of(design), derivative=derivative)
            # Asking for a variance refuses a derivative that is no bounded functional on this space.
            on_basis(design, basis, query, rows.take(slice(1)), True)
            part = on_basis(design, basis, query, rows, False)
            matrix += _times(weights, part.matrix)
            known += weights @ part.known
            sizes += abs(weights) @ np.abs(part.matrix[:, : design.null_size])
        return matrix, known, sizes

    def functionals(self, model: Model, query: Query, with_variance: bool) -> Functionals:
        totals = []
        for derivative, rows, weights in self.pieces:
            own = replace(query, derivative=query.derivative + derivative)
            part = functionals(model, own, rows, with_variance)
            left_out = weights.power(2) @ part.left_out
            if with_variance and not own.derivative and np.diff(weights.indptr).max() > 1:
                left_out = _left_out_of_sums(model, query, rows, weights, part)
            totals.append((_times(weights, part.matrix), weights @ part.known, left_out))
        return Functionals(*(np.sum(parts, axis=0) for parts in zip(*totals, strict=True)))


def _left_out_of_sums(
    model: Model, query: Query, rows: Rows, weights: sparse.csr_array, part: Functionals
) -> np.ndarray:
    """What the basis misses is correlated between places, as R − ZZ′, and mostly cancels in an integral."""
    design, left_out = model.design, np.zeros((weights.shape[0], part.left_out.shape[1]))
    used = np.unique(weights.indices)
    weights, at = weights[:, used], design.locations(rows.take(used))
    for which in design.parts(query.terms)[1]:
        spread = np.sqrt(part.left_out[used, which].clip(0))
        left_out[:, which] = np.square(abs(weights) @ spread)
        if left_out[:, which].any() and len(used) <= _MOST_CORRELATED_NODES:
            prior = _times(weights, at.kernel(design.subspaces[which], {}, at.points))
            features = _times(weights, part.matrix[used, design.blocks(model.basis.ranks)[which]])
            missed = weights.multiply(prior).sum(axis=1) - np.square(features).sum(axis=1)
            left_out[:, which] = missed.clip(0, left_out[:, which])
    return left_out
