"""Where a model's data lie, in little space, so that new rows can be placed against them without the rows."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations

import numpy as np

from gss_py.columns.design import Design
from gss_py.data import Rows
from gss_py.spaces.pieces import Cells

_WIDEST_GAPS = 32
# The shares of the rows at which a variable's bands end. They narrow in the tails, where pairs run out.
_BANDS = np.array([1 / 256, 1 / 64, 1 / 16, 1 / 4, 1 / 2, 3 / 4, 15 / 16, 63 / 64, 255 / 256])
_MOST_LEVELS = 100
_EMPTY, _CACHED = 128, 2**15
_FEW_ROWS = 4
_CORRELATED = 0.7
NODES = 64


@dataclass(frozen=True, eq=False)
class Occupancy:
    """One variable's line, parted at `cuts`. For each cell, whether it `is_empty`, and its coarser `band`.

    The first cell and the last lie beyond the data.
    """

    cuts: np.ndarray
    is_empty: np.ndarray
    band: np.ndarray

    @classmethod
    def of(cls, x: np.ndarray, levels: int = 0) -> "Occupancy":
        """Each of a factor's `levels` is a band."""
        x = np.sort(x)
        ends = np.arange(1.0, levels) if levels else x[(_BANDS * len(x)).astype(int)]
        steps = np.diff(x)
        widest = np.flatnonzero(steps > (0 if len(x) <= _WIDEST_GAPS + 1 else _largest(steps)))
        starts = np.nextafter(np.append(x[widest], x[-1]), np.inf)
        cuts = np.unique(np.concatenate([x[:1], starts, x[widest + 1], ends]))
        counts = np.diff(x.searchsorted(cuts), prepend=0, append=len(x))
        return cls(cuts, counts == 0, np.append(0, np.unique(ends).searchsorted(cuts, "right")))

    @property
    def range(self) -> tuple[float, float]:
        return self.cuts[0], np.nextafter(self.cuts[-1], -np.inf)

    @cached_property
    def cells(self) -> Cells:
        return Cells(self.cuts)

    def marks(self, x: np.ndarray) -> np.ndarray:
        """The band of each value, plus `_EMPTY` if its cell is."""
        marks = np.empty(len(x), dtype=np.int16)
        for start in range(0, len(x), _CACHED):
            part = slice(start, start + _CACHED)
            self._marks.take(self.cells.find(x[part]), out=marks[part], mode="clip")
        return marks

    @cached_property
    def _marks(self) -> np.ndarray:
        return (self.band + _EMPTY * self.is_empty).astype(np.int16)

    def depth(self, x: np.ndarray) -> np.ndarray:
        """How far each value is from the nearer end of its cell."""
        ends, cell = np.concatenate([[-np.inf], self.cuts, [np.inf]]), self.cells.find(x)
        return np.minimum(x - ends[cell], ends[cell + 1] - x)


@dataclass(frozen=True, eq=False)
class Footprint:
    """The widest gaps of each variable, and for each of some `pairs` the bands that are `thin` together.

    `limit` is the standard error of η, over σ, beyond which a prediction is wild. Under missing="keep",
    each number has `nodes` to average over.
    """

    lines: Mapping[str, Occupancy]
    pairs: tuple[tuple[str, str], ...]
    thin: tuple[np.ndarray, ...]
    limit: float = np.inf
    nodes: Mapping[str, np.ndarray] = field(default_factory=dict)

    @classmethod
    def of(cls, design: Design, rows: Rows) -> "Footprint":
        """The pairs are those that share a term, or that move together."""
        levels = {name: len(design.schema.variables[name].levels) for name in rows.values}
        lines = {
            name: Occupancy.of(x, levels[name])
            for name, x in rows.values.items()
            if levels[name] <= _MOST_LEVELS
        }
        bands = {name: line.band[line.cells.find(rows.values[name])] for name, line in lines.items()}
        together = {
            frozenset(pair)
            for term in design.formula.terms
            for pair in combinations([variable.text for variable in term.variables], 2)
        }
        numbers = [name for name in lines if not levels[name] and np.ptp(bands[name])]
        if len(numbers) > 1:
            strong = np.abs(np.corrcoef([bands[name] for name in numbers])) > _CORRELATED
            together |= {frozenset([numbers[i], numbers[j]]) for i, j in np.argwhere(strong)}
        pairs, thin = [], []
        for first, second in (pair for pair in combinations(lines, 2) if frozenset(pair) in together):
            shape = lines[first].band[-1] + 1, lines[second].band[-1] + 1
            counts = np.bincount(bands[first] * shape[1] + bands[second], minlength=shape[0] * shape[1])
            pairs.append((first, second))
            thin.append(counts.reshape(shape) < _FEW_ROWS)
        nodes = {
            name: _nodes(rows.values[name]) for name in lines if design.schema.fills and not levels[name]
        }
        return cls(lines, tuple(pairs), tuple(thin), nodes=nodes)

    def suits(self, design: Design) -> bool:
        """Whether the parts fit each other and the design, as those from a file may not."""
        scales, sizes = design.schema.variables, {}
        for name, line in self.lines.items():
            shapes = {line.is_empty.shape, line.band.shape, (line.cuts.size + 1,)}
            if len(shapes) > 1 or line.cuts.ndim != 1 or line.band.dtype.kind != "i" or line.band.min() < 0:
                return False
            if line.cuts.size < 2 or not np.isfinite(line.cuts).all() or (np.diff(line.cuts) <= 0).any():
                return False
            sizes[name] = line.band.max() + 1
        wanted = [tuple(map(sizes.get, pair)) for pair in self.pairs]
        numbers = {name for name, scale in scales.items() if not scale.levels}
        if any(
            getattr(self.nodes.get(name), "shape", 0) != (NODES,) for name in numbers if design.schema.fills
        ):
            return False
        return numbers <= sizes.keys() <= scales.keys() and wanted == [thin.shape for thin in self.thin]

    def remote(self, rows: Rows) -> Iterator[np.ndarray]:
        """For each variable the rows in its gaps, the deepest first, then those of each pair."""
        bands = {}
        for name, line in self.lines.items():
            x = rows.values[name]
            bands[name] = line.marks(x)
            if len(found := (bands[name] >= _EMPTY).nonzero()[0]):
                bands[name][found] -= _EMPTY
                yield found[np.argsort(-line.depth(x[found]))]
        for (first, second), thin in zip(self.pairs, self.thin, strict=True):
            if len(found := thin.take(bands[first] * thin.shape[1] + bands[second]).nonzero()[0]):
                yield found


def _nodes(x: np.ndarray) -> np.ndarray:
    """Values of equal weight, two for each of some equal parts of x, with that part's mean and variance."""
    parts = np.sort(x).repeat(NODES // 2).reshape(NODES // 2, -1)
    return (parts.mean(axis=1) + np.outer([-1, 1], parts.std(axis=1))).T.ravel()


def _largest(steps: np.ndarray) -> float:
    """The step that only the widest gaps exceed."""
    return np.partition(steps, -_WIDEST_GAPS - 1)[-_WIDEST_GAPS - 1]
