"""X′WX and Xc where the predictors are tied, at a cost for each row that does not depend on the ranks.

The terms of some variables with u distinct values have the columns SE, where E holds them at those values
and S, (n, u), marks each row's. Two such groups have the cross-products E′(S′WS̃)Ẽ, and S′WS̃ is a table of
the weights. Nothing is rounded or binned, so this is exact.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
import pandas as pd
from scipy.sparse import coo_array

from gss_py.columns.design import Component, Design
from gss_py.columns.sampling import chunks
from gss_py.columns.terms import TermColumns
from gss_py.data import Rows
from gss_py.spaces.basis import Basis

# A group's values must be this many times fewer than the rows, and E must stay near the cache.
_LEAST_TIES, _MOST_VALUES = 4, 20_000
# A variable whose first so many rows, taken at intervals, have hardly a tie is not looked at further.
_GLANCE = 2048
_CHUNK_CELLS = 1_500_000
_TABLE_CELLS_PER_ROW = 4
# Setting up the table of two groups takes as long as filling it from so many rows.
_ROWS_PER_CALL = 8000


@dataclass(frozen=True, eq=False)
class _TiedGroup:
    """Row i has the columns of row `codes[i]` of the `distinct` ones."""

    terms: TermColumns
    codes: np.ndarray
    distinct: Rows

    @cached_property
    def matrix(self) -> np.ndarray:
        """E, (u, k)."""
        return np.ascontiguousarray(self.terms.block(self.distinct))

    def crossed(self, other: "_TiedGroup", weights: np.ndarray) -> np.ndarray:
        """E′S′WS̃Ẽ. It is quickest if the other has fewer columns."""
        shape = len(self.distinct), len(other.distinct)
        if shape[0] * shape[1] > _TABLE_CELLS_PER_ROW * len(weights):
            return self.matrix.T @ (coo_array((weights, (self.codes, other.codes)), shape) @ other.matrix)
        table = np.bincount(self.codes * shape[1] + other.codes, weights, shape[0] * shape[1])
        return self.matrix.T @ (table.reshape(shape) @ other.matrix)


@dataclass(frozen=True, eq=False)
class Ties:
    """One set of rows on one basis: its tied `groups`, widest first, and the `loose` terms."""

    groups: Sequence[_TiedGroup]
    loose: TermColumns
    has_intercept: bool
    width: int
    n: int

    @classmethod
    def of(cls, design: Design, basis: Basis, rows: Rows) -> "Ties | None":
        """None if they would save little."""
        by_variables: dict[frozenset[str], list[Component]] = {}
        for term, component in enumerate(design.components):
            by_variables.setdefault(frozenset(v.text for v in design.variables([term])), []).append(component)
        most = min(len(rows) // _LEAST_TIES, _MOST_VALUES)
        known = {name: _codes(rows.values[name], most) for name in frozenset().union(*by_variables)}
        groups, loose = [], []
        for names, components in by_variables.items():
            codes = _joint([known[name] for name in sorted(names)], most)
            if codes is None:
                loose += components
                continue
            positions = np.empty(codes.max() + 1, dtype=np.intp)
            positions[codes] = np.arange(len(rows))
            groups.append(_TiedGroup(TermColumns(design, basis, components), codes, rows.take(positions)))
        groups.sort(key=lambda group: -len(group.terms.positions))
        width = design.null_size + sum(basis.ranks)
        ties = cls(groups, TermColumns(design, basis, loose), design.formula.intercept, width, len(rows))
        return ties if ties.cost < 0.7 * dense_cost(width) else None

    @property
    def cost(self) -> float:
        """Of `gram` for each row, in the time that it takes to build one entry of X."""
        count, loose = len(self.groups), len(self.loose.positions)
        pairs = count * (count + 3) / 2 * (1 + _ROWS_PER_CALL / self.n)
        return pairs + count * loose / 8 + dense_cost(loose)

    def times(self, coefficients: np.ndarray, rows: Rows) -> np.ndarray:
        """Xc, (n,)."""
        values = np.full(len(rows), coefficients[0] if self.has_intercept else 0.0)
        for group in self.groups:
            values += (group.matrix @ coefficients[group.terms.positions]).take(group.codes, mode="clip")
        for part in chunks(len(rows), self.width, _CHUNK_CELLS) if self.loose.components else ():
            values[part] += self.loose.block(rows.take(part)) @ coefficients[self.loose.positions]
        return values

    def gram(self, rows: Rows, response: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """[X z]′W[X z], (M + p + 1, M + p + 1)."""
        own = np.concatenate([self.loose.positions, [0] * self.has_intercept, [self.width]]).astype(int)
        products = np.zeros((self.width + 1, self.width + 1))

        def fill(first: np.ndarray, second: np.ndarray, block: np.ndarray) -> None:
            products[np.ix_(first, second)], products[np.ix_(second, first)] = block, block.T

        square, sums = np.zeros((len(own),) * 2), [np.zeros((len(g.distinct), len(own))) for g in self.groups]
        for part in chunks(len(rows), len(own), _CHUNK_CELLS):
            root, some = np.sqrt(weights[part]), rows.take(part)
            matrix, places = np.ones((len(some), len(own))), np.arange(len(some))
            matrix[:, : len(self.loose.positions)], matrix[:, -1] = self.loose.block(some), response[part]
            matrix *= root[:, None]
            square += matrix.T @ matrix
            for group, total in zip(self.groups, sums, strict=True):
                total += coo_array((root, (group.codes[part], places)), (len(total), len(some))) @ matrix
        fill(own, own, square)
        for group, total in zip(self.groups, sums, strict=True):
            scaled = group.matrix * np.sqrt(np.bincount(group.codes, weights))[:, None]
            fill(group.terms.positions, group.terms.positions, scaled.T @ scaled)
            fill(group.terms.positions, own, group.matrix.T @ total)
        for first, second in combinations(self.groups, 2):
            fill(first.terms.positions, second.terms.positions, first.crossed(second, weights))
        return products


def dense_cost(width: int) -> float:
    """Of building one row of so many columns and adding its cross-products."""
    return width + width**2 / 200


def _codes(values: np.ndarray, most: int) -> np.ndarray | None:
    """Numbers from 0 for the distinct values, or None if there are over `most`."""
    glance = values[:: max(len(values) // _GLANCE, 1)]
    if len(values) > 8 * _MOST_VALUES and len(pd.unique(glance)) > 0.99 * len(glance):
        return None
    codes, distinct = pd.factorize(values)
    return codes if len(distinct) <= most else None


def _joint(variables: list[np.ndarray | None], most: int) -> np.ndarray | None:
    """The same for several variables together."""
    joint, *others = variables
    for codes in others:
        joint = None if joint is None or codes is None else _codes(joint * most + codes, most)
    return joint
