"""The columns X = [T Z] of K linear predictors η = Xc + known, on one basis.

T spans the null space of the penalty, and Z holds the features of each subspace in turn. With n rows a
matrix has Kn rows, stacked by predictor.
"""

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import ClassVar, Self

import numpy as np

from gss_py.columns.design import Design
from gss_py.columns.sampling import chunks
from gss_py.data import Rows
from gss_py.engine.problem import Problem, joined_roots, triangle
from gss_py.engine.threads import shares, side_by_side
from gss_py.likelihoods import Expansion
from gss_py.spaces.basis import Basis


class Columns(ABC):
    """Any rows can be given, a block at a time, so a kind of columns that is streamed must pickle."""

    # The share of the response's length below which residuals are only rounding.
    rounding: ClassVar[float] = 16 * float(np.finfo(float).eps)

    @property
    @abstractmethod
    def null_size(self) -> int:
        """M, the number of columns of T."""

    @property
    @abstractmethod
    def ranks(self) -> tuple[int, ...]:
        """The number of features of each subspace. They add up to p."""

    @abstractmethod
    def block(self, rows: Rows, spare: int = 0) -> np.ndarray:
        """X with `spare` unfilled columns after it, (Kn, M + p + spare). The caller may write to it."""

    @property
    def width(self) -> int:
        return self.null_size + sum(self.ranks)

    @property
    def origin(self) -> float:
        """The constant in `known`, which keeps a large mean out of the cross-products."""
        return 0.0

    @property
    def has_intercept(self) -> bool:
        """Whether the first column is the constant."""
        return False

    @property
    def tails(self) -> tuple[np.ndarray, ...]:
        """If the subspaces were cut short, the sums of squares of the features that each lacks."""
        return ()

    def known(self, rows: Rows) -> np.ndarray | float:
        """What η has beyond Xc: a number, or (n, K)."""
        return self.origin

    def chunks(self, rows: Rows) -> list[slice]:
        """The parts in which it is quickest to build X."""
        return chunks(len(rows), self.width)

    def shares_work(self, rows: Rows) -> bool:
        """Whether `times` and `gram` on all these rows are far quicker than building X."""
        return False

    def times(self, coefficients: np.ndarray, rows: Rows) -> np.ndarray:
        """η, (n, K)."""

        def of_part(part: slice) -> np.ndarray:
            some = part_of(rows, part)
            return (self.block(some) @ coefficients).reshape(-1, len(some)).T

        return np.concatenate(list(side_by_side(of_part, self.chunks(rows)))) + self.known(rows)

    def whitened(self, rows: Rows, expansion: Expansion, kept: np.ndarray | None = None) -> np.ndarray:
        """The working rows L′[X, z − known], (Kn, M + p + 1). `kept` is the block with one spare column."""
        matrix = self.block(rows, 1) if kept is None else kept
        matrix[:, -1] = (expansion.response - self.known(rows)).T.ravel()
        return expansion.whitened(matrix, overwrite=kept is None)

    def gram(self, rows: Rows, expansion: Expansion) -> np.ndarray:
        """The cross-products of the working rows, (M + p + 1, M + p + 1)."""
        return self._reduced(rows, expansion, lambda matrix: matrix.T @ matrix, operator.iadd)

    def triangle(self, rows: Rows, expansion: Expansion) -> np.ndarray:
        """R of their QR factorisation: slower than `gram`, with twice as many digits."""
        return self._reduced(rows, expansion, triangle, joined_roots)

    def is_cut_from(self, wider: "Columns") -> bool:
        """Whether the features of each subspace are the leading ones of `wider`."""
        return self is wider

    def refuse_collinear(self, problem: Problem, weight: float) -> None:  # noqa: B027
        """Raise `Collinear` if rows of this total `weight` leave T undetermined in their `problem`."""

    def rounding_of(self, problem: Problem, weight: float) -> float:
        """The length below which residuals are only the rounding of the response."""
        return max(self.rounding * (problem.response_length + abs(self.origin) * weight**0.5), 1e-99)

    def _reduced(
        self,
        rows: Rows,
        expansion: Expansion,
        of_chunk: Callable[[np.ndarray], np.ndarray],
        join: Callable[[np.ndarray, np.ndarray], np.ndarray],
    ) -> np.ndarray:
        def of_share(parts: Sequence[slice]) -> np.ndarray:
            matrices = (self.whitened(part_of(rows, part), expansion.take(part)) for part in parts)
            return reduce(join, map(of_chunk, matrices))

        return reduce(join, side_by_side(of_share, shares(self.chunks(rows)), long=True))


@dataclass(frozen=True, eq=False)
class DesignColumns(Columns):
    """Those of a formula's terms."""

    design: Design
    basis: Basis

    @property
    def null_size(self) -> int:
        return self.design.null_size

    @cached_property
    def ranks(self) -> tuple[int, ...]:
        return self.basis.ranks

    def on(self, basis: Basis) -> Self:
        return replace(self, basis=basis)


def part_of(rows: Rows, part: slice) -> Rows:
    """The very same object if the part is the whole, so that what was worked out for it is found again."""
    return rows if len(range(len(rows))[part]) == len(rows) else rows.take(part)
