"""The sparse columns Z of the random effects that are eliminated, and the choice of whether to."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from math import isnan, prod

import numpy as np
from scipy import sparse

from gss_py.columns.base import Columns
from gss_py.columns.derivatives import expand, refuse_too_rough
from gss_py.columns.design import Design
from gss_py.columns.layout import Layout
from gss_py.columns.points import PointValues
from gss_py.columns.queries import Query, factor_at
from gss_py.columns.random import RandomTerm
from gss_py.columns.sampling import spread
from gss_py.data import Rows
from gss_py.engine.grouped import Batch, Elimination, GroupedProducts, Sparse
from gss_py.engine.problem import triangle
from gss_py.errors import FitError
from gss_py.spaces.basis import EigenProducts
from gss_py.spaces.capped import Capped

# The functions of a level's curve. It has no more than twice as many as a level has rows, within these.
_CURVE_RANKS = 4, 20
_MIXING_ROWS = 2000


def eliminating(layout: Layout, rows: Rows, n: int, fixed: np.ndarray) -> tuple[Layout, np.ndarray]:
    """The layout and the `fixed` θ, once the random terms have given up their subspaces."""
    design = layout.design
    kept = [b for b in range(len(fixed)) if not any(b in item.subspaces for item in design.random)]
    place = {b: k for k, b in enumerate(kept)}
    design = replace(
        design,
        components=tuple(
            replace(item, subspaces=tuple(place[b] for b in item.subspaces if b in place))
            for item in design.components
        ),
        subspaces=tuple(design.subspaces[b] for b in kept),
        subspace_labels=tuple(design.subspace_labels[b] for b in kept),
        random=tuple(_with_basis(item, layout, rows, n, fixed) for item in design.random),
    )
    measures = {j: own for j, own in layout.measures.items() if j in design.penalised_margins}
    return replace(layout, design=design, measures=measures), fixed[kept]


def _with_basis(item: RandomTerm, layout: Layout, rows: Rows, n: int, fixed: np.ndarray) -> RandomTerm:
    design, eigenbases, picks = layout.design, {}, []
    at = design.locations(rows.take(spread(len(rows), _MIXING_ROWS)))
    rank = int(np.clip(2 * n / at.penalised(item.grouping).levels, *_CURVE_RANKS))
    for effect in item.effects:
        moments = []
        for part in effect:
            if not part.penalised:
                moments.append(np.ones(design.margins[part.margin].null_size))
                continue
            if part.margin not in eigenbases:
                eigenbases[part.margin] = at.penalised(part.margin).eigenbasis(
                    layout.measures[part.margin], 48
                )
            eigenvalues = eigenbases[part.margin].eigenvalues
            moments.append(eigenvalues[: np.count_nonzero(eigenvalues > 1e-14 * eigenvalues[0])])
        # Levels, and functions that k= asks for, are all kept.
        whole = [
            not part.penalised or bool(own.levels) or isinstance(own, Capped)
            for part in effect
            for own in [at.penalised(part.margin if part.penalised else item.grouping)]
        ]
        most = prod(len(own) for own, stays in zip(moments, whole, strict=True) if stays)
        most *= rank * whole.count(False) or 1
        choices = np.array(
            [own[::-1] for own in product(*(range(len(own)) for own in moments[::-1]))], dtype=int
        ).T
        sizes = np.prod([own[pick] for own, pick in zip(moments, choices, strict=True)], axis=0)
        picks.append(choices[:, np.argsort(-np.atleast_1d(sizes), kind="stable")[:most]])
    mixing = orthonormal_mixing(design, item, rows) if item.correlated else item.mixing
    held = tuple(fixed[list(item.subspaces)].tolist())
    basis = EigenProducts(item.effects, eigenbases, tuple(picks))
    return replace(item, subspaces=(), basis=basis, mixing=mixing, held=held)


def orthonormal_mixing(design: Design, item: RandomTerm, rows: Rows) -> np.ndarray:
    """The matrix that makes a term's correlated functions orthonormal over the rows, (s, s)."""
    root = triangle(item.joint_functions(design.locations(rows)))
    if len(root) < root.shape[1] or (root.diagonal() <= 1e-10 * np.linalg.norm(root, axis=0)).any():
        raise FitError(f"The effects of {design.components[item.term].label} are collinear. Remove one.")
    return np.linalg.inv(root) * len(rows) ** 0.5


@dataclass(frozen=True, eq=False)
class GroupedColumns:
    """Terms with one grouping are one factor. The factor with the most effects comes first."""

    design: Design

    @cached_property
    def factors(self) -> list[list[RandomTerm]]:
        design, found = self.design, dict[str, list[RandomTerm]]()
        for item in design.random:
            found.setdefault(design.group_of(item).text, []).append(item)
        return sorted(found.values(), key=lambda items: -prod(self._shape(items)))

    @cached_property
    def shapes(self) -> tuple[tuple[int, int], ...]:
        return tuple(map(self._shape, self.factors))

    @property
    def size(self) -> int:
        """Q."""
        return sum(map(prod, self.shapes))

    @cached_property
    def owners(self) -> list[tuple[RandomTerm, list[int]]]:
        """The term and the effects of each of the `batches`."""
        return [(item, batch) for items in self.factors for item in items for batch in item.batches]

    @cached_property
    def batches(self) -> tuple[Batch, ...]:
        found = []
        for group, item, first in self._starts():
            (levels, width), ranks = self.shapes[group], _ranks(item)
            for batch in item.batches:
                count = sum(ranks[k] for k in batch)
                positions = (
                    first + sum(ranks[: batch[0]]) + np.add.outer(width * np.arange(levels), range(count))
                )
                found.append(
                    Batch(group, count, positions if item.is_joint(batch) else positions.reshape(-1, 1))
                )
        return tuple(found)

    @property
    def names(self) -> list[str]:
        """Those of the columns, which are numbered within their term and level."""
        design, names = self.design, []
        for items in self.factors:
            own = [
                (design.components[item.term].label, k + 1)
                for item in items
                for k in range(sum(_ranks(item)))
            ]
            levels = design.schema.variables[design.group_of(items[0]).text].levels
            names += [f"{label}[{level}, {k}]" for level in levels for label, k in own]
        return names

    @property
    def free(self) -> list[bool]:
        """For each batch, whether its covariance is estimated."""
        return [item.is_joint(batch) or isnan(item.held[batch[0]]) for item, batch in self.owners]

    def at(self, rows: Rows, query: Query | None = None, with_variance: bool = False) -> Sparse:
        """Z, (n, Q), or its part in a query. A row of a new level is empty."""
        design, at, values = self.design, self.design.locations(rows), dict[RandomTerm, np.ndarray]()
        query = query or Query.of(design)
        for item in (item for item in design.random if item.term in query.terms):
            component = design.components[item.term]
            for factor, derivative in expand(design, component, query.derivative):
                refuse_too_rough(design, component, derivative, with_variance)
                part = item.functions(at, derivative) * factor_at(design, query, factor, rows)[:, None]
                values[item] = values[item] + part if item in values else part
        return self.placed(values, {item: at.points[item.grouping][:, 0] for item in values}, len(rows))

    def placed(
        self, values: dict[RandomTerm, np.ndarray], levels: dict[RandomTerm, np.ndarray], size: int
    ) -> Sparse:
        """Some terms' functions, (size, q), each row in the columns of its level."""
        data, columns = [np.empty((size, 0))], [np.empty((size, 0), dtype=np.int32)]
        for group, item, first in self._starts():
            if item in values:
                level = levels[item].astype(np.int32)[:, None]
                data.append(values[item] * (level >= 0))
                own = first + np.arange(values[item].shape[1], dtype=np.int32)
                columns.append(level.clip(0) * self.shapes[group][1] + own)
        width = sum(own.shape[1] for own in data)
        parts = np.hstack(data).ravel(), np.hstack(columns).ravel(), width * np.arange(size + 1)
        return sparse.csr_array(parts, (size, self.size))

    def products(self, columns: Columns, effects: Sparse, rows: np.ndarray, n: int) -> GroupedProducts:
        """Of some of the n whitened rows: Z, and [X y]."""
        return GroupedProducts(
            effects=sparse.csr_array(effects.T @ effects),
            border=effects.T @ rows,
            gram=rows.T @ rows,
            pulls=np.zeros(self.size + columns.width),
            shapes=self.shapes,
            null_size=columns.null_size,
            ranks=columns.ranks,
            n=n,
        )

    def _shape(self, items: list[RandomTerm]) -> tuple[int, int]:
        return self.design.levels_of(items[0]), sum(sum(_ranks(item)) for item in items)

    def _starts(self) -> Iterator[tuple[int, RandomTerm, int]]:
        """Each term with its factor, and the position of its first level's first effect."""
        for group, items in enumerate(self.factors):
            first = sum(map(prod, self.shapes[:group]))
            for item in items:
                yield group, item, first
                first += sum(_ranks(item))


def _ranks(item: RandomTerm) -> tuple[int, ...]:
    assert item.basis is not None
    return item.basis.ranks


@dataclass(frozen=True, eq=False, kw_only=True)
class AdjustedColumns(PointValues):
    """X − ZΛC, with the response's share in `known`: η as it is when the random effects follow c."""

    grouped: GroupedColumns
    elimination: Elimination

    def __reduce__(self) -> tuple[object, tuple[object, ...]]:  # type: ignore[override]
        return adjusted, (PointValues(self.design, self.basis), self.elimination)

    def block(self, rows: Rows, spare: int = 0) -> np.ndarray:
        matrix = super().block(rows, spare)
        matrix[:, : self.width] -= self.grouped.at(rows) @ self._slopes[0]
        return matrix

    def known(self, rows: Rows) -> np.ndarray:
        return super().known(rows) + (self.grouped.at(rows) @ self._slopes[1])[:, None]

    def times(self, coefficients: np.ndarray, rows: Rows) -> np.ndarray:
        effects = self._slopes[1] - self._slopes[0] @ coefficients
        return self._plain.times(coefficients, rows) + (self.grouped.at(rows) @ effects)[:, None]

    @cached_property
    def _plain(self) -> PointValues:
        return PointValues(self.design, self.basis)

    @cached_property
    def _slopes(self) -> tuple[np.ndarray, np.ndarray]:
        slopes = self.elimination.scale @ self.elimination.slopes
        return np.ascontiguousarray(slopes[:, :-1]), slopes[:, -1].copy()


def adjusted(columns: Columns, elimination: Elimination) -> AdjustedColumns:
    assert isinstance(columns, PointValues)
    grouped = GroupedColumns(columns.design)
    return AdjustedColumns(columns.design, columns.basis, grouped=grouped, elimination=elimination)
