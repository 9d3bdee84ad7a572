"""X·c and X′r for the columns X = [T Z], at a cost for each row that does not depend on the ranks.

A column is a product of functions of single variables, and most of these are polynomials within cells.
So is a whole term: X·c is a table of its coefficients, cell by cell, and Horner's rule. X′r comes from
the moments Σ r t₁ᵃ t₂ᵇ in each cell. Both are exact. Any other term has its columns built in full.
"""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from math import prod
from typing import NamedTuple

import numpy as np

from gss_py.columns.design import Component, Design
from gss_py.columns.sampling import chunks
from gss_py.columns.terms import TermColumns
from gss_py.data import Rows
from gss_py.engine.threads import side_by_side
from gss_py.spaces.basis import Basis, EigenProducts
from gss_py.spaces.parametric import Powers
from gss_py.spaces.pieces import Pieces
from gss_py.spaces.products import Part

# A table with more entries than this, in all or for each of its columns, is slower than the columns.
_LARGEST_TABLE, _ENTRIES_PER_COLUMN = 6_000_000, 60_000
# Powers of a variable must stay within double precision.
_WIDEST_SCALE = 1e30


@dataclass(eq=False)
class _Axis:
    """A variable, with the coefficients of its `functions`: blocks of shape (`pieces.size`, k), 1 first."""

    variable: str
    pieces: Pieces
    functions: list[np.ndarray]
    starts: dict[Part, int]


@dataclass(frozen=True, eq=False)
class Place:
    """Some rows within one table: the `cell` of each, and its t along each axis."""

    cell: np.ndarray
    offsets: tuple[np.ndarray, ...]


@dataclass(frozen=True, eq=False)
class ProductTable:
    """Column `columns[i]` is the product, over the axes k, of function `picks[k][i]` of `functions[k]`."""

    axes: tuple[int, ...]
    shape: tuple[tuple[int, int], ...]  # for each axis, its numbers of powers and of cells
    functions: tuple[np.ndarray, ...]
    picks: tuple[np.ndarray, ...]
    columns: np.ndarray

    @property
    def powers(self) -> tuple[int, ...]:
        return tuple(powers for powers, _ in self.shape)

    def zeros(self) -> np.ndarray:
        """A number for each power along each axis, and each cell: (*powers, cells)."""
        return np.zeros((*self.powers, prod(cells for _, cells in self.shape)))

    def polynomials(self, coefficients: np.ndarray) -> np.ndarray:
        """The sum of the columns with these coefficients, in the shape of `zeros`."""
        tensor = np.zeros([functions.shape[1] for functions in self.functions])
        np.add.at(tensor, self.picks, coefficients[self.columns])
        for functions in self.functions:
            tensor = np.tensordot(tensor, functions, (0, 1))
        rank = 2 * len(self.axes)
        tensor = tensor.reshape(np.ravel(self.shape)).transpose([*range(0, rank, 2), *range(1, rank, 2)])
        return np.ascontiguousarray(tensor).reshape(*self.powers, -1)

    def products(self, moments: np.ndarray) -> np.ndarray:
        """The adjoint of `polynomials`: Σ r × column, from the moments of r."""
        count = len(self.axes)
        tensor = moments.reshape(np.transpose(self.shape).ravel())
        tensor = tensor.transpose(np.arange(2 * count).reshape(2, -1).T.ravel())
        tensor = tensor.reshape([len(functions) for functions in self.functions])
        for functions in self.functions:
            tensor = np.tensordot(tensor, functions, (0, 0))
        return tensor[self.picks]


class LocalColumns:
    """The centred columns of some `terms`, or of all, without the intercept."""

    def __init__(self, design: Design, basis: Basis, terms: Iterable[int] | None = None) -> None:
        self.design, self.basis = design, basis
        self.terms = tuple(range(len(design.components)) if terms is None else terms)
        self._axes: list[_Axis] = []
        self._known: dict[Hashable, int] = {}
        self.dense: list[Component] = []
        groups: dict[tuple[int, ...], list[tuple[np.ndarray, dict[int, np.ndarray]]]] = {}
        for term in self.terms:
            component = design.components[term]
            axes = self._axes_of(component)
            if axes is None:
                self.dense.append(component)
            else:
                groups.setdefault(tuple(sorted(set(axes.values()))), []).extend(self._runs(component, axes))
        # A main effect rides for nothing in the table of an interaction.
        for axes_ in sorted(groups, key=len):
            host = next((other for other in groups if set(axes_) < set(other)), None)
            if host is not None:
                groups[host] += groups.pop(axes_)
        functions = [np.hstack(axis.functions) for axis in self._axes]
        self.tables = [self._table(axes_, runs, functions) for axes_, runs in groups.items()]
        self.tabled_centre = np.zeros(design.null_size + sum(basis.ranks))
        self.tabled_centre[: design.null_size] = design.centre
        outside = np.ones(len(self.tabled_centre), dtype=bool)
        for table in self.tables:
            outside[table.columns] = False
        self.tabled_centre[outside] = 0.0
        self._dense = TermColumns(design, basis, self.dense)
        self.dense_columns = self._dense.positions

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return LocalColumns, (self.design, self.basis, self.terms)

    def places(self, rows: Rows) -> list[Place]:
        located = [axis.pieces.locate(rows.values[axis.variable]) for axis in self._axes]
        places = []
        for table in self.tables:
            cell = located[table.axes[0]][0]
            for axis, (_, cells) in zip(table.axes[1:], table.shape[1:], strict=True):
                cell = cell * cells
                cell += located[axis][0]
            places.append(Place(cell, tuple(located[axis][1] for axis in table.axes)))
        return places

    def polynomials(self, coefficients: np.ndarray) -> list[np.ndarray]:
        return [table.polynomials(coefficients) for table in self.tables]

    def times(
        self, coefficients: np.ndarray, polynomials: Sequence[np.ndarray], rows: Rows, places: Sequence[Place]
    ) -> np.ndarray:
        """X·c, (n,), given the `polynomials` of c and the `places` of the rows."""
        values = np.full(len(rows), -self.tabled_centre @ coefficients)
        for table, place in zip(polynomials, places, strict=True):
            values += _horner(table, place.cell, place.offsets)
        for part, matrix in self.dense_blocks(rows):
            values[part] += np.dot(matrix, coefficients[self.dense_columns])
        return values

    def dense_blocks(self, rows: Rows) -> Iterator[tuple[slice, np.ndarray]]:
        """The `dense_columns`, a chunk of rows at a time."""
        width = len(self.dense_columns)
        for part in [] if not width else [slice(None)] if width <= 4 else chunks(len(rows), width):
            yield part, self._dense.block(rows.take(part))

    def _axes_of(self, component: Component) -> dict[int, int] | None:
        """The axis of each margin, or None if the term is not to have a table."""
        design, basis = self.design, self.basis
        if not isinstance(basis, EigenProducts):
            return None
        if all(isinstance(design.margins[j], Powers) for j in component.members):
            return None
        keys, distinct = {}, {}
        for j in component.members:
            pieces = basis.eigenbases[j].pieces() if j in basis.eigenbases else design.margins[j].pieces()
            if pieces is None or not 1 / _WIDEST_SCALE < (np.ptp(pieces.centres) or 1.0) < _WIDEST_SCALE:
                return None
            keys[j] = design.inputs[j][0].text, pieces.key
            distinct[keys[j]] = pieces
        repeats = any(len({keys[j] for j in members}) < len(members) for members in component.products)
        most = min(_ENTRIES_PER_COLUMN * len(self._positions(component)), _LARGEST_TABLE)
        if repeats or prod(pieces.size for pieces in distinct.values()) > most:
            return None
        for key, pieces in distinct.items():
            if key not in self._known:
                self._known[key] = len(self._axes)
                constant = (np.arange(pieces.size) < len(pieces.cells))[:, None].astype(float)
                self._axes.append(_Axis(key[0], pieces, [constant], {}))
        return {j: self._known[key] for j, key in keys.items()}

    def _start(self, axis: _Axis, part: Part) -> int:
        """Where the functions of a part begin among those of its axis."""
        if part not in axis.starts:
            axis.starts[part] = sum(block.shape[1] for block in axis.functions)
            functions = self.design.margins[part.margin].null
            if part.penalised:
                assert isinstance(self.basis, EigenProducts)
                count = self.basis.counts[part.margin]
                functions = partial(self.basis.eigenbases[part.margin].evaluate, count=count)
            axis.functions.append(axis.pieces.taylor(functions))
        return axis.starts[part]

    def _runs(
        self, component: Component, axes: dict[int, int]
    ) -> list[tuple[np.ndarray, dict[int, np.ndarray]]]:
        """For each product and subspace of a term: its columns, and the function of each along each axis."""
        assert isinstance(self.basis, EigenProducts)
        design, parts_and_picks = self.design, []
        for members in component.products:
            sizes = [range(design.margins[j].null_size) for j in members]
            picks = np.array(list(product(*sizes[::-1])), dtype=int).reshape(-1, len(members)).T[::-1]
            parts_and_picks.append((tuple(Part(j, False) for j in members), picks))
        parts_and_picks += [(design.subspaces[b], self.basis.picks[b]) for b in component.subspaces]
        ends = np.cumsum([picks.shape[1] for _, picks in parts_and_picks])
        runs = []
        for columns, (parts, picks) in zip(
            np.split(self._positions(component), ends[:-1]), parts_and_picks, strict=True
        ):
            if len(columns):
                starts = {
                    axes[part.margin]: self._start(self._axes[axes[part.margin]], part) for part in parts
                }
                runs.append((columns, {k: starts[k] + pick for k, pick in zip(starts, picks, strict=True)}))
        return runs

    def _table(
        self,
        axes: tuple[int, ...],
        runs: list[tuple[np.ndarray, dict[int, np.ndarray]]],
        functions: list[np.ndarray],
    ) -> ProductTable:
        used, picks = [], []
        for k in axes:
            wanted = np.concatenate([along.get(k, np.zeros_like(columns)) for columns, along in runs])
            distinct, which = np.unique(wanted, return_inverse=True)
            used.append(functions[k][:, distinct])
            picks.append(which)
        shape = tuple((self._axes[k].pieces.degree + 1, len(self._axes[k].pieces.cells)) for k in axes)
        return ProductTable(axes, shape, tuple(used), tuple(picks), np.concatenate([run[0] for run in runs]))

    def _positions(self, component: Component) -> np.ndarray:
        return TermColumns(self.design, self.basis, [component]).positions


class Stretch(NamedTuple):
    """Some rows' r, their places, and their part of X′r for the dense columns."""

    r: np.ndarray
    places: Sequence[Place]
    dense: np.ndarray

    @classmethod
    def of(cls, columns: LocalColumns, r: np.ndarray, rows: Rows, places: Sequence[Place]) -> "Stretch":
        blocks = (r[part] @ matrix for part, matrix in columns.dense_blocks(rows))
        return cls(r, places, sum(blocks, np.zeros(len(columns.dense_columns))))


class Moments:
    """Adds up X′r over sets of rows. With an intercept, that column is counted too."""

    def __init__(self, columns: LocalColumns) -> None:
        self._columns, self._total = columns, 0.0
        self._moments = [table.zeros() for table in columns.tables]
        self._dense = np.zeros(len(columns.dense_columns))

    def add(self, stretches: Sequence[Stretch]) -> None:
        """The cores share out the moments rather than the rows, so that one copy of them serves all."""

        def fill(job: tuple[int, int]) -> None:
            table, power = job
            for stretch in stretches:
                place, r = stretch.places[table], stretch.r
                for _ in range(power):
                    r = r * place.offsets[0]
                _add_moments(self._moments[table][power], place.cell, place.offsets[1:], r)

        jobs = [
            (table, power) for table, moments in enumerate(self._moments) for power in range(len(moments))
        ]
        list(side_by_side(fill, jobs, long=True) if len(stretches) > 1 else map(fill, jobs))
        for stretch in stretches:
            self._total += stretch.r.sum()
            self._dense += stretch.dense

    def products(self) -> np.ndarray:
        """X′r, (M + p,)."""
        columns = self._columns
        products = -columns.tabled_centre * self._total
        for table, moments in zip(columns.tables, self._moments, strict=True):
            products[table.columns] += table.products(moments)
        products[columns.dense_columns] = self._dense
        if columns.design.formula.intercept:
            products[0] = self._total
        return products


def _horner(table: np.ndarray, cell: np.ndarray, offsets: Sequence[np.ndarray]) -> np.ndarray:
    if not offsets:
        return table.take(cell, mode="clip")
    values = _horner(table[-1], cell, offsets[1:])
    for lower in table[-2::-1]:
        values *= offsets[0]
        values += _horner(lower, cell, offsets[1:])
    return values


def _add_moments(moments: np.ndarray, cell: np.ndarray, offsets: Sequence[np.ndarray], r: np.ndarray) -> None:
    if not offsets:
        moments += np.bincount(cell, r, len(moments))
        return
    for power, lower in enumerate(moments):
        r = r * offsets[0] if power else r
        _add_moments(lower, cell, offsets[1:], r)
