"""Block elimination of random effects, which leaves a reduced problem of the other columns.

The effects are b = Λu, where u has the penalty ‖u‖² and Λ repeats one small root for each level. With
H = I + Λ′Z′ZΛ and C = H⁻¹Λ′Z′[X y], the best u is C·(−c, 1) for any coefficients c of X. What is left to
minimise has the cross-products [X y]′[X y] − C′HC: those of rows whitened by I + ZΛΛ′Z′.

No row has two levels of one factor, so the first factor's part of H is block diagonal:

    H = [A B; B′ D],     H⁻¹ = [A⁻¹ 0; 0 0] + F S⁻¹ F′,     F = [−A⁻¹B; I],     S = D − B′A⁻¹B.

S is dense only among levels that share rows, directly or through others. Nesting keeps such sets small.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag
from scipy.linalg.lapack import dpotrf, dtrtri
from scipy.sparse.csgraph import connected_components

from gss_py.engine.problem import Problem
from gss_py.engine.scatter import root_of

Sparse = Any
_CHUNK_CELLS = 4_000_000
# Up to this many, one dense factorisation is quicker than sorting the effects into sets.
_FEW_EFFECTS = 200


@dataclass(frozen=True, eq=False)
class Batch:
    """Draws of s effects with one covariance, at these `positions`, (draws, s), among all Q effects.

    They are the next so many `columns` of the factor at position `group`. With s = 1 those share a variance.
    """

    group: int
    columns: int
    positions: np.ndarray


@dataclass(frozen=True, eq=False)
class GroupedProducts:
    """`effects` is Z′Z, `border` Z′[X y], and `gram` [X y]′[X y], for n whitened rows.

    `shapes` has each factor's number of levels and of effects for each. Z has a factor's levels in turn.
    `pulls`, (Q + M + p,), is the Laplace correction on (b, c), or zero.
    """

    effects: Sparse
    border: np.ndarray
    gram: np.ndarray
    pulls: np.ndarray
    shapes: tuple[tuple[int, int], ...]
    null_size: int
    ranks: tuple[int, ...]
    n: int

    def __add__(self, other: "GroupedProducts") -> "GroupedProducts":
        return replace(self, **{name: getattr(self, name) + getattr(other, name) for name in _SUMS})

    def __mul__(self, weight: float) -> "GroupedProducts":
        return replace(self, **{name: getattr(self, name) * weight for name in _SUMS})

    def on(self, columns: np.ndarray, null_size: int, ranks: Sequence[int]) -> "GroupedProducts":
        """For the model of these columns of X."""
        both, count = np.append(columns, -1), len(self.border)
        pulls = np.append(self.pulls[:count], self.pulls[count:][columns])
        gram, border = self.gram[np.ix_(both, both)], self.border.take(both, axis=1)
        return replace(self, border=border, gram=gram, pulls=pulls, null_size=null_size, ranks=tuple(ranks))

    @property
    def null_log_det(self) -> float:
        """log det T′T."""
        null = self.gram[: self.null_size, : self.null_size]
        return float(np.linalg.slogdet(null + np.diag(1e-15 * null.diagonal()))[1])

    @cached_property
    def blocks(self) -> np.ndarray:
        """The first factor's, (levels, q, q). There are none if correlated errors tie its levels together."""
        levels, width = self.shapes[0]
        own = self.effects[: levels * width, : levels * width].tocoo()
        if (own.row // width != own.col // width).any():
            return np.zeros((0, width, width))
        blocks = np.zeros((levels * width, width))
        blocks[own.row, own.col % width] = own.data
        return blocks.reshape(levels, width, width)

    @property
    def leading(self) -> int:
        """The number of effects in `blocks`."""
        return self.blocks.shape[0] * self.blocks.shape[1]

    @cached_property
    def linked(self) -> list[np.ndarray]:
        """The other effects in sets that share no row, with an array (sets, size) for each size."""
        count = len(self.border) - self.leading
        if count <= _FEW_EFFECTS:
            return [np.arange(count)[None]] * bool(count)
        # Λ mixes the effects of one level, even those that no row has.
        widths = np.concatenate([np.full(*shape) for shape in self.shapes])
        level, pairs = np.repeat(np.arange(len(widths)), widths), self.effects.tocoo()
        graph = sparse.coo_array(
            (np.ones(pairs.nnz), (level[pairs.row], level[pairs.col])), [len(widths)] * 2
        )
        labels = connected_components(graph, directed=False)[1][level[self.leading :]]
        sizes, order = np.bincount(labels)[labels], np.argsort(labels, kind="stable")
        return [order[sizes[order] == size].reshape(-1, size) for size in np.unique(sizes)]


_SUMS = "effects", "border", "gram", "pulls"


@dataclass(frozen=True, eq=False)
class Elimination:
    """Each of the `batches` has the covariance LL′ over σ², for its L among the `roots`."""

    products: GroupedProducts
    batches: tuple[Batch, ...]
    roots: tuple[np.ndarray, ...]

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Elimination, (self.products, self.batches, self.roots)

    @cached_property
    def scale(self) -> Sparse:
        """Λ, (Q, Q)."""
        pairs = zip(self.products.shapes, self._level_roots, strict=True)
        parts = [_diagonal(np.tile(root, (levels, 1, 1))) for (levels, _), root in pairs]
        whole = sparse.csr_array(sparse.block_diag(parts)) if parts[1:] else parts[0]
        whole.eliminate_zeros()
        return whole

    @cached_property
    def _regression(self) -> tuple[np.ndarray, np.ndarray]:
        border = self.scale.T @ self.products.border
        slopes = self.solved(border)
        return slopes, self.products.gram - border.T @ slopes

    @property
    def slopes(self) -> np.ndarray:
        """C, (Q, M + p + 1)."""
        return self._regression[0]

    @property
    def gram(self) -> np.ndarray:
        """The cross-products that are left."""
        return self._regression[1]

    @cached_property
    def problem(self) -> Problem:
        """With the digits that cross-products keep, which are enough for a search."""
        own = self.products
        sizes = own.null_size, own.ranks, own.n
        if found := Problem.from_cross_products(self.gram, *sizes):
            return found
        return Problem.from_rows(root_of(self.gram + np.diag(1e-15 * own.gram.diagonal() + 1e-280)), *sizes)

    @cached_property
    def correction(self) -> tuple[np.ndarray, float]:
        """The Laplace correction at the best u, as a slope in c and a constant."""
        count = len(self.slopes)
        through = (self.products.pulls[:count] @ self.scale) @ self.slopes
        return self.products.pulls[count:] - through[:-1], float(through[-1])

    @property
    def log_det(self) -> float:
        """log det H."""
        return self._leading[2] + (self._rest[3] if self.products.linked else 0.0)

    def scaled(self, coefficients: np.ndarray) -> np.ndarray:
        """The best u beside these, (Q,)."""
        return self.slopes @ np.append(-coefficients, 1.0)

    def penalty(self, effects: np.ndarray) -> float:
        """‖u‖² for b = `effects`."""
        pairs = zip(self.batches, self.roots, strict=True)
        return float(
            sum(np.sum((effects[own.positions] @ np.linalg.pinv(root).T) ** 2) for own, root in pairs)
        )

    def solved(self, columns: np.ndarray) -> np.ndarray:
        """H⁻¹·columns, (Q, k)."""
        count = self.products.leading
        own = self._leading_inverse @ columns[:count]
        if not self.products.linked:
            return own
        through, _, inverse, _ = self._rest
        whole = through @ (inverse @ (through.T @ columns))
        whole[:count] += own
        return whole

    def variance(self, rows: Sparse) -> np.ndarray:
        """The diagonal of rows·H⁻¹·rows′, (k,)."""
        own = rows[:, : self.products.leading]
        variance = np.ravel((own @ self._leading_inverse).multiply(own).sum(axis=1))
        if not self.products.linked:
            return variance
        through = rows @ self._rest[0]
        return variance + self._through_rest(through, through)

    def covariances(self, positions: np.ndarray) -> np.ndarray:
        """The blocks of H⁻¹ for a batch, (draws, s, s)."""
        inverses, size = self._leading[1], positions.shape[1]
        blocks = np.zeros((len(positions), size, size))
        if positions[0, 0] < self.products.leading:
            level, place = np.divmod(positions, inverses.shape[1])
            blocks += inverses[level[:, :, None], place[:, :, None], place[:, None, :]]
        for i, j in zip(*np.tril_indices(size if self.products.linked else 0), strict=True):
            through = self._rest[0]
            blocks[:, i, j] += self._through_rest(through[positions[:, i]], through[positions[:, j]])
            blocks[:, j, i] = blocks[:, i, j]
        return blocks

    def draw_errors(self, rng: np.random.Generator, draws: int) -> np.ndarray:
        """With the covariance H⁻¹, (Q, draws)."""
        noise, count = rng.standard_normal((draws, len(self.slopes))).T, self.products.leading
        own = _diagonal(self._leading[0]) @ noise[:count]
        if not self.products.linked:
            return own
        whole = self._rest[0] @ (self._rest[1] @ noise[count:])
        whole[:count] += own
        return whole

    @cached_property
    def _level_roots(self) -> list[np.ndarray]:
        parts: list[list[np.ndarray]] = [[] for _ in self.products.shapes]
        for batch, root in zip(self.batches, self.roots, strict=True):
            parts[batch.group].append(root if len(root) > 1 else root * np.eye(batch.columns))
        return [block_diag(*own) if own[1:] else own[0] for own in parts]

    @cached_property
    def _leading(self) -> tuple[np.ndarray, np.ndarray, float]:
        root = self._level_roots[0]
        return _inverted(root.T @ self.products.blocks @ root + np.eye(len(root)))

    @cached_property
    def _leading_inverse(self) -> Sparse:
        return _diagonal(self._leading[1])

    @cached_property
    def _rest(self) -> tuple[Sparse, Any, Any, float]:
        """F; W with WW′ = S⁻¹; S⁻¹; and log det S."""
        count, sets = self.products.leading, self.products.linked
        columns = (self.scale.T @ (self.products.effects @ self.scale[:, count:])).tocsr()
        size = columns.shape[1]
        through = sparse.csr_array(
            sparse.vstack([-self._leading_inverse @ columns[:count], sparse.identity(size)])
        )
        left = (columns.T @ through).tocsr()
        if 2 * sets[-1].shape[1] > size:
            factor = dpotrf(left.toarray() + np.eye(size))[0]
            root = dtrtri(factor)[0]
            return through, root, root @ root.T, 2 * float(np.log(factor.diagonal()).sum())
        found = []
        for members in sets:
            own, width = left[members.ravel()][:, members.ravel()].tocoo(), members.shape[1]
            blocks = np.tile(np.eye(width), (len(members), 1))
            blocks[own.row, own.col % width] += own.data
            found.append(_inverted(blocks.reshape(-1, width, width)))
        order = np.argsort(np.concatenate([members.ravel() for members in sets]))
        root, inverse = (
            sparse.csr_array(sparse.block_diag(list(map(_diagonal, parts))))[order][:, order]
            for parts in ([own[0] for own in found], [own[1] for own in found])
        )
        return through, root, inverse, sum(own[2] for own in found)

    def _through_rest(self, first: Sparse, second: Sparse) -> np.ndarray:
        """The diagonal of first·S⁻¹·second′."""
        step = max(_CHUNK_CELLS // self.products.linked[-1].shape[1], 1)
        parts = (slice(start, start + step) for start in range(0, first.shape[0] or 1, step))
        inverse = self._rest[2]
        return np.concatenate([np.ravel(second[p].multiply(first[p] @ inverse).sum(axis=1)) for p in parts])


def _inverted(blocks: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """For positive definite blocks, (k, q, q): roots of their inverses, the inverses, and their log det."""
    factors = np.linalg.cholesky(blocks)
    inverses = np.linalg.inv(factors)
    roots = inverses.transpose(0, 2, 1)
    return roots, roots @ inverses, 2 * float(np.log(np.einsum("kii->ki", factors)).sum())


def _diagonal(blocks: np.ndarray) -> Sparse:
    count, width, _ = blocks.shape
    columns = np.arange(count * width).reshape(count, 1, width).repeat(width, axis=1)
    starts = np.arange(count * width + 1) * width
    return sparse.csr_array((blocks.ravel(), columns.ravel(), starts), (count * width,) * 2)
