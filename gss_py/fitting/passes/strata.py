"""A sketch: few weighted rows with nearly the cross-products of many.

Each variable, and each term's variables together, are cut into cells that are small beside the detail the
basis can show. A row is drawn with a chance that gives every such cell several rows, so a sparse cell, a
rare level or a heavy row is kept whole. The drawn rows are then raked to the exact weight of every cell.

A block of rows offers those that its own cells' weights would draw. More blocks only add weight, so the
final draw is among them, and is the same however the rows were parted.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from math import prod

import numpy as np
import pandas as pd

from gss_py.columns.design import Design
from gss_py.columns.sampling import extremes, lots, spread, stretches
from gss_py.data import Rows
from gss_py.data.source import Source
from gss_py.engine.threads import side_by_side
from gss_py.spaces.basis import EigenProducts
from gss_py.spaces.capped import uncapped
from gss_py.spaces.interval import spread_knots
from gss_py.spaces.periodic import Periodic
from gss_py.spaces.pieces import Cells

Weigh = Callable[[Rows], np.ndarray | None]
# A variable, and its period if it has one.
_Key = tuple[str, float | None]

_ROWS_IN_CELL = 8, 64
_ROWS_FOR_CUTS = 16_384
_CELLS_OF_VARIABLE = 64
_MOST_CELLS = 2**16 - 1
_RAKINGS = 4


@dataclass(frozen=True, eq=False)
class Sketch:
    """Each of the `rows` stands for as many as `stands_for` says."""

    rows: Rows
    stands_for: np.ndarray


@dataclass(frozen=True, eq=False)
class _Grid:
    """`tables[k]` turns the finest cells of variable `keys[k]` into steps through `size` cells."""

    keys: tuple[_Key, ...]
    tables: tuple[np.ndarray, ...]
    size: int
    quota: float


@dataclass(frozen=True, eq=False)
class _Offer:
    """Rows that may be drawn, each with its lot, its weight and its cell in every grid, (grids, rows).

    `totals` hold the weight in each grid's cells of all the rows seen.
    """

    rows: Rows
    lots: np.ndarray
    weights: np.ndarray
    cells: np.ndarray
    totals: list[np.ndarray]


@dataclass(frozen=True, eq=False)
class Strata:
    """`least` is a chance that every row has, and `by_position` is as in `lots`."""

    finest: dict[_Key, Cells]
    grids: tuple[_Grid, ...]
    least: float
    by_position: bool

    @classmethod
    def of(
        cls, design: Design, basis: EigenProducts, sample: Rows, n: int, size: int, by_position: bool
    ) -> "Strata":
        """For a sketch of about `size` rows out of n."""
        cuts = _Cuts(design, sample)
        per_column = size / (0.75 * _ROWS_IN_CELL[0] * (design.null_size + sum(basis.ranks)))
        shapes: dict[tuple[_Key, ...], dict[_Key, int]] = {
            (key,): {key: _CELLS_OF_VARIABLE} for key in cuts.keys
        }
        for term in range(len(design.components)):
            shape = _shape_of(design, basis, term, cuts, per_column)
            if len(shape) > 1 or shape[next(iter(shape))] > _CELLS_OF_VARIABLE:
                known = shapes.get(tuple(shape))
                shapes[tuple(shape)] = (
                    shape if not known or prod(known.values()) < prod(shape.values()) else known
                )
        grids = [{key: cuts(key, count) for key, count in shape.items()} for shape in shapes.values()]
        grids = [grid for grid in grids if prod(len(own) + 1 for own in grid.values()) <= _MOST_CELLS]
        finest = {
            key: np.unique(np.concatenate([np.empty(0), *(grid[key] for grid in grids if key in grid)]))
            for key in cuts.keys
        }
        built = sorted((_grid(grid, finest, size) for grid in grids), key=lambda grid: grid.size)
        whole = _Grid((), (), 1, size)
        return cls(
            {key: Cells(own) for key, own in finest.items()}, (whole, *built), size / 4 / n, by_position
        )

    def draw(self, source: Source, weigh: Weigh) -> Sketch:
        """One pass over the rows."""
        offer = source.total(partial(self._offer, weigh), self._merged)
        order = np.argsort(offer.lots)
        chance = np.minimum(self._chances(offer.weights, offer.cells, offer.totals), 1.0)[order]
        weights, cells, certain = offer.weights[order], offer.cells[:, order].astype(np.intp), chance == 1
        stands_for, open_cells = 1 / chance[~certain], cells[:, ~certain]
        targets = [
            (total - np.bincount(cell[certain], weights[certain], len(total))).clip(0)
            for cell, total in zip(cells, offer.totals, strict=True)
        ]
        for cell, target in [*zip(open_cells, targets, strict=True)] * _RAKINGS:
            drawn = np.bincount(cell, stands_for * weights[~certain], len(target))
            # Beside a row far heavier than the rest, what is left of the total is only rounding.
            stands_for *= np.divide(target, drawn, out=np.ones_like(drawn), where=drawn > 0).clip(0.05, 20)[
                cell
            ]
        chance[~certain] = stands_for
        return Sketch(offer.rows.take(order), chance)

    def _offer(self, weigh: Weigh, rows: Rows) -> _Offer:
        def survey(part: slice) -> _Offer:
            some = rows.take(part)
            weights, cells = weigh(some), np.zeros((len(self.grids), len(some)), dtype=np.uint16)
            finest = {key: own.find(_values(some, key)) for key, own in self.finest.items()}
            totals = [np.array([len(some) if weights is None else weights.sum()], dtype=float)]
            for grid, out in zip(self.grids[1:], cells[1:], strict=True):
                for key, table in zip(grid.keys, grid.tables, strict=True):
                    out += table.take(finest[key], mode="clip")
                totals.append(np.bincount(out, weights, grid.size).astype(float))
            weights = np.broadcast_to(1.0, len(some)) if weights is None else weights
            return _Offer(some, lots(some, self.by_position), weights, cells, totals)

        return self._merged(*side_by_side(survey, stretches(len(rows)), long=True))

    def _merged(self, *offers: _Offer) -> _Offer:
        totals = [np.sum(parts, axis=0) for parts in zip(*(offer.totals for offer in offers), strict=True)]

        def thinned(offer: _Offer) -> _Offer:
            kept = np.flatnonzero(offer.lots < self._chances(offer.weights, offer.cells, totals))
            return _Offer(
                offer.rows.take(kept), offer.lots[kept], offer.weights[kept], offer.cells[:, kept], totals
            )

        kept = list(side_by_side(thinned, offers))
        return _Offer(
            _joined([offer.rows for offer in kept]),
            np.concatenate([offer.lots for offer in kept]),
            np.concatenate([offer.weights for offer in kept]),
            np.hstack([offer.cells for offer in kept]),
            totals,
        )

    def _chances(self, weights: np.ndarray, cells: np.ndarray, totals: list[np.ndarray]) -> np.ndarray:
        rates = [grid.quota / total.clip(1e-280) for grid, total in zip(self.grids, totals, strict=True)]
        chances = np.full(len(weights), rates[0][0])
        for rate, cell, total in zip(rates, cells, totals, strict=True):
            if rate.max(where=total > 0, initial=0.0) > rates[0][0]:
                np.maximum(chances, rate.take(cell, mode="clip"), out=chances)
        chances *= weights
        return np.maximum(chances, self.least, out=chances)


class _Cuts:
    """Cuts a variable as a spline's knots would: closer where rows are dense, and around any far value."""

    def __init__(self, design: Design, sample: Rows) -> None:
        self.keys = list(dict.fromkeys(key for j in range(len(design.margins)) for key in _keys(design, j)))
        scales = design.schema.variables
        self.levels = {
            key: len(scales[key[0]].levels) for key in self.keys if scales[key[0]].kind == "factor"
        }
        self._sites: dict[_Key, tuple[np.ndarray, np.ndarray]] = {}
        for key in (key for key in self.keys if key not in self.levels):
            values = _values(sample, key)
            some = values[np.append(spread(len(values), _ROWS_FOR_CUTS), extremes(values))]
            self._sites[key] = np.unique(some, return_counts=True)

    def most(self, key: _Key) -> int:
        return self.levels.get(key) or len(self._sites[key][0])

    def __call__(self, key: _Key, count: int) -> np.ndarray:
        if key in self.levels:
            return np.arange(self.levels[key] - 1) + 0.5
        sites, mass = self._sites[key]
        return sites[1:] if len(sites) <= count + 1 else spread_knots(sites, mass, count + 1, 2)[1:]


def _keys(design: Design, margin: int) -> list[_Key]:
    whole = uncapped(design.margins[margin])
    return [
        (variable.text, whole.period if isinstance(whole, Periodic) else None)
        for variable in design.inputs[margin]
    ]


def _values(rows: Rows, key: _Key) -> np.ndarray:
    return rows.values[key[0]] if key[1] is None else rows.values[key[0]] % key[1]


def _shape_of(
    design: Design, basis: EigenProducts, term: int, cuts: _Cuts, per_column: float
) -> dict[_Key, int]:
    """How many cells along each variable of a term: in proportion to the functions that it has there."""
    component = design.components[term]
    detail: dict[_Key, float] = {}
    for j in component.members:
        functions = 2
        for b in component.subspaces:
            for part, pick in zip(design.subspaces[b], basis.picks[b], strict=True):
                functions = max(functions, 2 + int(pick.max())) if part.margin == j else functions
        detail |= dict.fromkeys(_keys(design, j), functions ** (1 / len(design.inputs[j])))
    room = per_column * (len(component.null) + sum(basis.ranks[b] for b in component.subspaces))
    shape = {key: cuts.levels[key] for key in detail if key in cuts.levels}
    # A variable with few values leaves its share to the others.
    waiting = sorted(set(detail) - set(shape), key=lambda key: (cuts.most(key) / detail[key], str(key)))
    for position, key in enumerate(waiting):
        rest = waiting[position:]
        stretch = (room / prod(shape.values()) / prod(detail[other] for other in rest)) ** (1 / len(rest))
        shape[key] = int(np.clip(stretch * detail[key], 2, cuts.most(key)))
    return {key: shape[key] for key in cuts.keys if key in shape}


def _grid(cuts: dict[_Key, np.ndarray], finest: dict[_Key, np.ndarray], rows: int) -> _Grid:
    tables, size = [], 1
    for key, own in cuts.items():
        tables.append((size * own.searchsorted(np.append(-np.inf, finest[key]), "right")).astype(np.uint16))
        size *= len(own) + 1
    return _Grid(tuple(cuts), tuple(tables), size, float(np.clip(0.9 * rows / size, *_ROWS_IN_CELL)))


def _joined(parts: list[Rows]) -> Rows:
    """One set of rows, with only what the columns and the likelihood read."""

    def join(name: str) -> np.ndarray | None:
        return None if getattr(parts[0], name) is None else np.concatenate([getattr(p, name) for p in parts])

    def join_each(name: str) -> dict[str, np.ndarray]:
        return {
            key: np.concatenate([getattr(p, name)[key] for p in parts]) for key in getattr(parts[0], name)
        }

    response, weights, offset = map(join, ("response", "weights", "offset"))
    index = pd.RangeIndex(sum(map(len, parts)))
    return Rows(join_each("values"), {}, response, weights, offset, index, structure=join_each("structure"))
