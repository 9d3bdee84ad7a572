"""A `Functional` as weighted sums over points of a design's region."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from gss_py.errors import DataError, FitError, listing
from gss_py.formula import Formula
from gss_py.functionals.functional import read
from gss_py.functionals.mesh import lattice
from gss_py.functionals.operator import Operator
from gss_py.functionals.space import Space
from gss_py.notes import Note
from gss_py.problems.designs.region import Points, Region

_MOST_ROWS = 4096


class Summed(NamedTuple):
    """`weights`, (t, k), on a derivative of f at k points."""

    points: Points
    weights: sparse.csr_array
    derivative: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class _Coordinates(Space):
    """The region's continuous columns. Its ends stand in for limits that a Functional leaves out."""

    region: Region

    @cached_property
    def columns(self) -> tuple[str, ...]:
        return tuple(name for name in Space(self.formula).columns if name in self.region.continuous)

    @cached_property
    def declared(self) -> np.ndarray:
        spans = (self.region.spans[name] for name in self.columns)
        return np.array([[span.low, span.high] for span in spans]).T


def summed(target: Any, formula: Formula, region: Region, count: int) -> tuple[list[Summed], list[Note]]:
    """The sums, fine enough for `count` points, and notes. The rows repeat at each combination of levels."""
    space = _Coordinates(replace(formula, offsets=()), region)
    others = [name for name in space.columns or region.spans if region.spans[name].scale.kind != "number"]
    if others:
        raise FitError(
            f"A Functional is of numbers, unlike {listing(others)}. Use target='integral', or give the "
            "places that matter as a data frame in domain=."
        )
    factors = {name: np.array(span.levels) for name, span in region.spans.items() if span.levels}
    combination, copies = read(target, space), int(np.prod([len(own) for own in factors.values()]))
    if combination.size * copies > _MOST_ROWS:
        raise DataError(
            f"target= has {combination.size * copies:,} rows, counting each level of any factors, and "
            f"the limit is {_MOST_ROWS:,}. Give fewer."
        )
    cells = np.clip(2 * count, 128, 1024) if len(space.columns) == 1 else np.clip(count**0.5, 10, 22)
    operator, sums = Operator.of(combination, space, int(cells)), []
    for own in operator.sums:
        *levels, rows = lattice([*factors.values(), np.arange(len(own.points))]).T
        points = space.frame(own.points[rows.astype(int)]) | dict(zip(factors, levels, strict=True))
        weights = sparse.csr_array(sparse.kron(sparse.identity(copies), own.weights))
        sums.append(Summed(points, weights, own.derivative))
    return sums, operator.notes
