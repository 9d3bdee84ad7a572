"""Where a design lies: a range or the levels of each column, and rules for averaging over them.

Points are mappings from columns to floats, encoded as the columns' scales say.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import prod

import numpy as np

from gss_py.columns.sampling import spread
from gss_py.data import Scale
from gss_py.errors import listing
from gss_py.functionals.mesh import gauss_panels, lattice

Points = Mapping[str, np.ndarray]

_NODES_IN_A_CELL = 4


@dataclass(frozen=True)
class Extent:
    """One column's part of a region: `levels` for a factor, and otherwise the range from `low` to `high`.

    `role` is "latitude" or "longitude" on a sphere, where area is the measure, and "cycle" for a whole
    period. `breaks` are the places of jumps.
    """

    scale: Scale
    low: float = 0.0
    high: float = 0.0
    levels: tuple[float, ...] = ()
    role: str = ""
    breaks: tuple[float, ...] = ()

    @property
    def wraps(self) -> bool:
        return self.role == "cycle" or (self.role == "longitude" and self.high - self.low == 360)

    @property
    def length(self) -> float:
        """Its factor in the region's volume. On a sphere that is in steradians; levels are averaged."""
        if self.role == "latitude":
            return float(np.diff(np.sin(np.radians([self.low, self.high])))[0])
        width = 1.0 if self.levels else self.high - self.low
        return float(np.radians(width)) if self.role == "longitude" else width

    def described(self) -> str:
        if self.levels:
            return f"at {len(self.levels):,} levels"
        ends = self.scale.decode(np.array([self.low, self.high]))
        return "from {} to {}".format(*(f"{end:.6g}" if self.scale.kind == "number" else end for end in ends))

    def at(self, shares: np.ndarray) -> np.ndarray:
        """The values below which these shares of the measure lie."""
        if self.levels:
            return np.array(self.levels)[
                np.minimum(shares * len(self.levels), len(self.levels) - 1).astype(int)
            ]
        if self.role == "latitude":
            heights = np.sin(np.radians(self.low)) + shares * self.length
            return np.degrees(np.arcsin(heights.clip(-1, 1))).clip(self.low, self.high)
        return (self.low + shares * (self.high - self.low)).clip(self.low, self.high)

    def gauss(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """About `count` nodes, and masses that sum to 1."""
        if self.levels:
            return np.array(self.levels), np.full(len(self.levels), 1 / len(self.levels))
        cells = count // _NODES_IN_A_CELL if count > 128 else 1
        inner = [at for at in self.breaks if self.low < at < self.high]
        edges = np.union1d(np.linspace(self.low, self.high, cells + 1), inner)
        nodes, mass = gauss_panels(edges, count // cells)
        mass = mass * np.cos(np.radians(nodes)) if self.role == "latitude" else mass
        return nodes, mass / mass.sum()


@dataclass(frozen=True, eq=False)
class Region:
    """The product of the `spans` or, if there is a `table`, its rows, of which the spans are the hull."""

    spans: Mapping[str, Extent]
    table: Points | None = None

    @property
    def continuous(self) -> list[str]:
        return [name for name, span in self.spans.items() if not span.levels]

    @property
    def volume(self) -> float:
        return prod(span.length for span in self.spans.values()) if self.table is None else 1.0

    def described(self) -> str:
        if self.table is not None:
            return f"a table of {count_of(self.table):,} places, over which an integral is a mean"
        return listing((f"{name} {span.described()}" for name, span in self.spans.items()), 10)

    def only(self, names: Sequence[str]) -> "Region":
        return Region({name: self.spans[name] for name in names})

    def even(self, size: int, to_the_edges: bool = False) -> Points:
        """About `size` points that stand equally for the region: Sobol's, at each combination of levels."""
        if self.table is not None:
            return taken(self.table, thinned(self.table, size))
        crossed = [name for name, span in self.spans.items() if span.levels]
        combinations = prod(len(self.spans[name].levels) for name in crossed)
        if combinations > (size // 8 if self.continuous else size):
            crossed, combinations = [], 1
        drawn = [name for name in self.spans if name not in crossed]
        shares = _sobol(len(drawn), size // combinations, to_the_edges)
        picks = lattice([np.arange(len(shares)), *(np.array(self.spans[name].levels) for name in crossed)])
        rows = picks[:, 0].astype(int)
        points = {name: self.spans[name].at(shares[rows, k]) for k, name in enumerate(drawn)}
        points.update(zip(crossed, picks.T[1:], strict=True))
        return {name: points[name] for name in self.spans}

    def gauss(self, size: int) -> tuple[Points, np.ndarray]:
        """A product rule of about `size` nodes, with at least 4 along each axis, and its masses."""
        levels = prod(len(span.levels) or 1 for span in self.spans.values())
        count = max(round((size / levels) ** (1 / max(len(self.continuous), 1))), 4)
        nodes, masses = zip(*(span.gauss(count) for span in self.spans.values()), strict=True)
        return dict(zip(self.spans, lattice(nodes).T, strict=True)), lattice(masses).prod(axis=1)

    def rule(self, size: int) -> tuple[Points, np.ndarray]:
        """Nodes and masses for a mean. Beyond three dimensions a product rule would be too coarse."""
        levels = prod(len(span.levels) or 1 for span in self.spans.values())
        if self.table is None and len(self.continuous) <= 3 and levels * 8 ** len(self.continuous) <= size:
            return self.gauss(size)
        points = self.even(size)
        return points, np.full(count_of(points), 1 / count_of(points))


def count_of(points: Points) -> int:
    return len(next(iter(points.values())))


def taken(points: Points, which: np.ndarray | slice) -> Points:
    return {name: values[which] for name, values in points.items()}


def joined(first: Points, second: Points) -> Points:
    return {name: np.concatenate([values, second[name]]) for name, values in first.items()}


def thinned(points: Points, size: int) -> np.ndarray:
    """The positions of up to `size` of the points, spread through them whatever their order."""
    if count_of(points) <= size:
        return np.arange(count_of(points))
    return np.lexsort(list(points.values())[::-1])[spread(count_of(points), size)]


def _sobol(dimension: int, size: int, to_the_edges: bool) -> np.ndarray:
    """The largest power of two of points within `size`: the centres of cells, or stretched to 0 and 1."""
    if not dimension:
        return np.empty((1, 0))
    from scipy.stats import qmc

    points = qmc.Sobol(dimension, scramble=False).random_base2(size.bit_length() - 1)
    return points / points.max() if to_the_edges else points + 0.5 / len(points)
