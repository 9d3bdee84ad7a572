"""The posterior when random effects were eliminated.

Given the coefficients c, the effects are u = C·(−c, 1) plus an error with the covariance σ²H⁻¹. So any value
is a functional of c, on columns less their regression on the effects, plus `loadings` on that error.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gss_py.columns.grouped import GroupedColumns, adjusted
from gss_py.columns.points import PointValues
from gss_py.columns.queries import Functionals, Query, over_rows
from gss_py.data import Rows
from gss_py.engine.grouped import Elimination, GroupedProducts, Sparse
from gss_py.engine.problem import Problem
from gss_py.engine.solution import Solution
from gss_py.engine.variances import EffectsPosterior, with_effects
from gss_py.posterior.base import Centred, Posterior

_DRAWN_CELLS = 4_000_000


@dataclass(frozen=True, eq=False)
class GroupedPosterior(Posterior):
    """`roots` are those of the batches' covariances.

    Each random term has its weighted mean over the data in `means`, and its sum of squares about that in
    `squares`. Under correlated errors, `misfit` is the weighted sum of squares of the response less η.
    """

    products: GroupedProducts
    roots: tuple[np.ndarray, ...]
    means: tuple[float, ...] = ()
    squares: tuple[float, ...] = ()
    misfit: float = 0.0

    @cached_property
    def grouped(self) -> GroupedColumns:
        return GroupedColumns(self.design)

    @cached_property
    def elimination(self) -> Elimination:
        return Elimination(self.products, self.grouped.batches, self.roots)

    @cached_property
    def effects(self) -> np.ndarray:
        """The mean of b, (Q,)."""
        return self.elimination.scale @ self.elimination.scaled(self.coefficients)

    @cached_property
    def batch_edf(self) -> list[float]:
        return EffectsPosterior.of(self.elimination, self.solution).edf()

    @cached_property
    def sums(self) -> Solution:
        return with_effects(self.elimination, self.solution, self.batch_edf)

    @property
    def null_log_det(self) -> float:
        return self.products.null_log_det

    @property
    def eliminated_size(self) -> int:
        return self.grouped.size

    @property
    def columns(self) -> PointValues:
        return adjusted(super().columns, self.elimination)

    @property
    def term_edf(self) -> list[float]:
        edf = super().term_edf
        for (item, _), own in zip(self.grouped.owners, self.batch_edf, strict=True):
            edf[item.term] += own
        return edf

    def functionals(self, query: Query, rows: Rows, with_variance: bool) -> Functionals:
        part = super().functionals(query, rows, with_variance)
        if not any(item.term in query.terms for item in self.design.random):
            return part
        return self.beside(part, self.grouped.at(rows, query, with_variance))

    def beside(self, part: Functionals, effects: Sparse) -> Functionals:
        """`part` plus `effects`·b."""
        loadings = effects @ self.elimination.scale
        slopes = loadings @ self.elimination.slopes
        return Functionals(part.matrix - slopes[:, :-1], part.known + slopes[:, -1], part.left_out, loadings)

    def level_variance(self, loadings: Sparse | None) -> np.ndarray | float:
        return 0.0 if loadings is None else self.elimination.variance(loadings)

    def draw_level_errors(
        self, loadings: Sparse | None, rng: np.random.Generator, draws: int
    ) -> np.ndarray | float:
        if loadings is None:
            return 0.0
        step = max(_DRAWN_CELLS // self.grouped.size, 1)
        counts = (min(step, draws - start) for start in range(0, draws, step))
        return np.hstack([loadings @ self.elimination.draw_errors(rng, count) for count in counts])

    def values(self, query: Query, rows: Rows) -> np.ndarray:
        random = self.design.random_terms
        values = super().values(replace(query, terms=tuple(k for k in query.terms if k not in random)), rows)
        width = sum(width for _, width in self.grouped.shapes)
        return values + over_rows(lambda some: self.grouped.at(some, query) @ self.effects, rows, width)

    def eliminated_squares(self, terms: Sequence[int]) -> float:
        return sum(
            own for item, own in zip(self.design.random, self.squares, strict=True) if item.term in terms
        )

    def centred(self, data: Problem, terms: tuple[int, ...]) -> Centred:
        level = sum(
            own for term, own in zip(self.design.eliminated, self.means, strict=True) if term in terms
        )
        return super().centred(data, terms)._replace(level=level)

    def squares_left(self, data: Problem) -> float:
        return self.misfit
