"""A regression reduced to few rows, after which nothing depends on n."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, TypeVar

import numpy as np
from scipy.linalg import qr_multiply
from scipy.linalg.lapack import dgeqrf, dormqr, dpotrf, dtrtri

from gss_py.engine.threads import in_relay, side_by_side

Chunk = TypeVar("Chunk")

# Added to the features' sums of squares, in proportion, so that collinear features still factorise.
_JITTER = 2e-14
# A column with less than this share of its length outside the earlier ones needs more than a Gram matrix.
_WELL_SEPARATED = 1e-3
_MOST_RELAYED_CELLS = 8_000_000


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise ‖y − Td − Σ Z_β b_β‖² + Σ ‖b_β‖²/θ_β.

    `root`, (r, M + p + 1), has the same cross-products as the n whitened rows [T Z y], and its first
    M = `null_size` columns are upper triangular. So the rows below the M-th have T projected out.
    """

    root: np.ndarray
    null_size: int
    ranks: tuple[int, ...]
    n: int

    @classmethod
    def from_rows(cls, rows: np.ndarray, null_size: int, ranks: Sequence[int], n: int) -> "Problem":
        """Rotate any rows with the right cross-products into the triangular form."""
        if null_size and np.tril(rows[:, :null_size], -1).any():
            reflectors, scales, _, _ = dgeqrf(rows[:, :null_size])
            rows, _, _ = dormqr("L", "T", reflectors[:, : len(scales)], scales, rows, 64 * rows.shape[1])
            rows[:, :null_size] = np.triu(reflectors)
        return cls(rows, null_size, tuple(ranks), n)

    @classmethod
    def from_cross_products(
        cls, gram: np.ndarray, null_size: int, ranks: Sequence[int], n: int
    ) -> "Problem | None":
        """None if the digits that cross-products keep are too few: see `gram_or_qr`."""
        length, features = np.sqrt(gram.diagonal()), np.arange(null_size, len(gram) - 1)
        gram = gram.copy()
        gram[features, features] = np.maximum(gram[features, features] * (1 + _JITTER), 1e-280)
        root, failed = dpotrf(gram.T, overwrite_a=True)
        if failed or not (root.diagonal() > _WELL_SEPARATED * length)[[*range(null_size), -1]].all():
            return None
        return cls(root, null_size, tuple(ranks), n)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Problem, (self.root, self.null_size, self.ranks, self.n)

    @property
    def width(self) -> int:
        """M + p."""
        return self.root.shape[1] - 1

    @property
    def response_length(self) -> float:
        """‖y‖."""
        return float(np.linalg.norm(self.root[:, -1]))

    @property
    def residual_length(self) -> float:
        """That of what T leaves of y."""
        return float(np.linalg.norm(self.response))

    def fitted(self, coefficients: np.ndarray, columns: np.ndarray | None = None) -> np.ndarray:
        """[T Z]·(d, b), or the part of it in some `columns`, rotated as the rows are, (r,)."""
        if columns is None:
            return self.root[:, :-1] @ coefficients
        return self.root[:, columns] @ coefficients[columns]

    def squares_at(self, coefficients: np.ndarray) -> float:
        """‖y − [T Z]·(d, b)‖²."""
        return float(np.sum((self.root @ np.append(-coefficients, 1.0)) ** 2))

    # If the first column is the constant, the first row of the root is its direction.

    @property
    def means(self) -> np.ndarray:
        """The weighted mean of each column of [T Z y], (M + p + 1,)."""
        return self.root[0] / self.root[0, 0]

    @property
    def mean_variance(self) -> float:
        """The variance over σ² of the weighted mean of y."""
        return float(self.root[0, 0] ** -2)

    def moments(self, column: int, centred: int, predictor: int = 0) -> tuple[float, float]:
        """A column's weighted mean, and its sum of squares about that. Unless `centred`, the mean is 0."""
        mean = self.means_in(predictor)[column] if centred else 0.0
        return float(mean), float(np.sum(self.root[int(centred) :, column] ** 2))

    def means_in(self, predictor: int) -> np.ndarray:
        """As `means`, of a predictor's columns, if the first K are constants on rows of their own."""
        return self.root[predictor] / self.root[predictor, predictor]

    def mean_variance_in(self, predictor: int) -> float:
        """As `mean_variance`, in one of several predictors."""
        return float(self.root[predictor, predictor] ** -2)

    def centred(self, values: np.ndarray, constants: int = 1) -> np.ndarray:
        """`fitted` values about their mean in each of so many predictors."""
        return np.append(np.zeros(constants), values[constants:])

    def beyond(self, values: np.ndarray, null: Sequence[int], beside: Sequence[int] = ()) -> np.ndarray:
        """`fitted` values less their regression on some columns of T, with those `beside` held constant."""
        axes, upper = np.linalg.qr(self.root[:, [*null, *beside]])
        return values - self.root[:, null] @ np.linalg.solve(upper, values @ axes)[: len(null)]

    def cross_products(self, columns: np.ndarray, centred: int) -> np.ndarray:
        """Of some columns of [T Z y], (k, k)."""
        chosen = self.root[int(centred) :, columns]
        return chosen.T @ chosen

    @cached_property
    def features(self) -> np.ndarray:
        """F, the features with T projected out, (r − M, p)."""
        return np.ascontiguousarray(self.root[self.null_size :, self.null_size : -1])

    @cached_property
    def response(self) -> np.ndarray:
        """z, the response with T projected out, (r − M,)."""
        return self.root[self.null_size :, -1].copy()

    @cached_property
    def gram(self) -> np.ndarray:
        return self.features.T @ self.features

    @cached_property
    def kernels(self) -> np.ndarray:
        """F_β F_β′ for each subspace, (q, r − M, r − M)."""
        return np.array([self.features[:, block] @ self.features[:, block].T for block in self.blocks])

    @cached_property
    def blocks(self) -> list[slice]:
        ends = np.cumsum(self.ranks, dtype=int).tolist()
        return [slice(end - rank, end) for end, rank in zip(ends, self.ranks, strict=True)]

    @cached_property
    def owner(self) -> np.ndarray:
        """The subspace of each feature, (p,)."""
        return np.repeat(np.arange(len(self.ranks)), self.ranks)

    @cached_property
    def membership(self) -> np.ndarray:
        """The indicator (p, q) of `owner`: multiplying by it sums within subspaces."""
        return np.eye(len(self.ranks))[self.owner]

    @property
    def squares(self) -> np.ndarray:
        """The sum of squares of each column of [T Z], (M + p,)."""
        return np.einsum("ij,ij->j", self.root, self.root)[:-1]

    @cached_property
    def raw_traces(self) -> np.ndarray:
        """tr Z_β′Z_β, (q,)."""
        return self.squares[self.null_size :] @ self.membership

    @cached_property
    def traces(self) -> np.ndarray:
        """tr F_β′F_β, (q,); zero for a subspace that the unpenalised columns already span."""
        traces = np.einsum("ij,ij->j", self.features, self.features) @ self.membership
        return np.where(traces > 5 * _JITTER * self.raw_traces, traces, 0.0)

    @property
    def unit_theta(self) -> np.ndarray:
        """θ at which each subspace has the trace 1, or 0 if it has none, (q,)."""
        return 1 / np.where(self.traces > 0, self.traces, np.inf)

    def proportions(self, theta: np.ndarray) -> np.ndarray:
        """θ, or where it is all zero a θ at which the subspaces have equal traces."""
        return theta if theta.any() else self.unit_theta

    @cached_property
    def overlaps(self) -> np.ndarray:
        """The cosine between two subspaces' kernels, (q, q). Near 1, either can stand in for the other."""
        if self.is_wide:
            flat = self.kernels.reshape(len(self.ranks), -1)
            inner = flat @ flat.T
        else:
            inner = self.membership.T @ np.square(self.gram) @ self.membership
        length = np.sqrt(np.where(self.traces > 0, inner.diagonal(), np.inf))
        return inner / np.outer(length, length)

    @cached_property
    def without_rounding(self) -> np.ndarray:
        """`upper`, less the rows where F is only rounding. A huge θ would fit z with that rounding."""
        length = np.linalg.norm(self.root[:, self.null_size : -1], axis=0) + 1e-300
        response, rows, pivots = qr_multiply(self.features / length, self.response, pivoting=True)
        real = np.abs(rows.diagonal()) > 1e-13
        return padded(triangle(np.column_stack([rows[:, np.argsort(pivots)] * length, response])[real]))

    @cached_property
    def upper(self) -> np.ndarray:
        """[F z], rotated to a square upper triangle, (p + 1, p + 1)."""
        rows = self.root[self.null_size :, self.null_size :]
        return padded(triangle(rows) if np.tril(rows, -1).any() else rows)

    @cached_property
    def null_inverse(self) -> np.ndarray:
        """R_T⁻¹, (M, M), where R_T′R_T = T′T."""
        size = self.null_size
        return dtrtri(self.root[:size, :size])[0] if size else np.empty((0, 0))

    @cached_property
    def null_regression(self) -> np.ndarray:
        """The coefficients of [Z y] on T, (M, p + 1)."""
        return self.null_inverse @ self.root[: self.null_size, self.null_size :]

    @property
    def null_log_det(self) -> float:
        """log det T′T."""
        return 2 * float(np.log(np.abs(self.root.diagonal()[: self.null_size])).sum())

    @property
    def is_wide(self) -> bool:
        """Whether it is cheaper to work with the rows than with the features."""
        rows, features = len(self.response), sum(self.ranks)
        return features > 400 and features**3 > (2 * len(self.ranks) + 1) * rows**3

    def demmler_reinsch(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Orthonormal directions, (r − M, k), that the fit at θ shrinks by s²/(1 + s²), and those s."""
        axes, singular, _ = np.linalg.svd(self.features * np.sqrt(theta)[self.owner], full_matrices=False)
        return axes, singular

    def scores(self, directions: np.ndarray) -> np.ndarray:
        """The response's coordinates along such directions, (k,)."""
        return self.response @ directions

    def separation(self) -> np.ndarray:
        """For each column of T, the share of its length that the earlier columns do not span."""
        null = self.root[: self.null_size, : self.null_size]
        length = np.linalg.norm(null, axis=0)
        return np.abs(null.diagonal()) / np.where(length > 0, length, 1.0)

    def first_dependent(self, removed: np.ndarray) -> tuple[int, list[int]] | None:
        """The first column of T that the earlier ones span to rounding, and those that it takes.

        `removed` is the length that centring took from each, which also set its rounding.
        """
        null = self.root[: self.null_size, : self.null_size]
        length = np.linalg.norm(null, axis=0)
        for column in np.flatnonzero(np.abs(null.diagonal()) <= 1e-13 * (length + removed)).tolist():
            weights = np.linalg.solve(null[:column, :column], null[:column, column]) * length[:column]
            return column, np.flatnonzero(np.abs(weights) > 1e-6 * length[column]).tolist()
        return None

    def columns(self, null: Sequence[int], subspaces: Iterable[int]) -> np.ndarray:
        """Positions in `root` of some unpenalised columns and some subspaces' features."""
        positions = np.arange(sum(self.ranks)) + self.null_size
        return np.concatenate([np.asarray(null, dtype=int), *(positions[self.blocks[b]] for b in subspaces)])

    def restricted(
        self, null: Sequence[int], subspaces: Sequence[int], response: np.ndarray | None = None
    ) -> "Problem":
        """The model with only these unpenalised columns and subspaces, and perhaps another response."""
        rows = self.root[:, np.append(self.columns(null, subspaces), -1)]
        if response is not None:
            rows[:, -1] = response
        return Problem.from_rows(rows, len(null), [self.ranks[b] for b in subspaces], self.n)

    def regrouped(self, null: Sequence[int], groups: Sequence[Any]) -> "Problem":
        """The model with these columns unpenalised, and each group of columns as a subspace."""
        order = np.concatenate([np.asarray(part, dtype=int) for part in (null, *groups, [-1])])
        return Problem.from_rows(self.root[:, order], len(null), [len(group) for group in groups], self.n)

    def orthonormalised(self, subspaces: Iterable[int]) -> "Problem":
        """With the features of these subspaces orthonormal, and orthogonal to T."""
        root, size = self.root.copy(), self.null_size
        for block in (self.blocks[b] for b in subspaces):
            root[size:, size:][:, block] = np.linalg.qr(self.features[:, block])[0]
            root[:size, size:][:, block] = 0.0
        return replace(self, root=root)

    @cached_property
    def reducer(self) -> np.ndarray:
        """The matrix, (r, M + p), that takes X′v to v rotated as the rows are, for any v of n rows.

        Directions that cross-products cannot resolve are left out, and no fit can use them.
        """
        length = np.sqrt(self.squares).clip(1e-150)
        return np.linalg.pinv((self.root[:, :-1] / length).T, 1e-9) / length

    def with_spare_row(self) -> "Problem":
        """With a last row of zeros, to carry a remainder of the response that no column can fit."""
        return replace(self, root=np.vstack([self.root, np.zeros(self.width + 1)]))

    def with_remainder(self, length: float) -> "Problem":
        """With only this much of the response left beyond what T fits."""
        problem = self.with_spare_row()
        problem.root[self.null_size :, -1] = 0.0
        problem.root[-1, -1] = length
        return problem

    def leading(self, ranks: Sequence[int]) -> np.ndarray:
        """The positions of T and of the leading features of each subspace."""
        starts = (self.null_size + block.start for block in self.blocks)
        features = [np.arange(start, start + k) for start, k in zip(starts, ranks, strict=True)]
        return np.concatenate([np.arange(self.null_size), *features])

    def truncated(self, ranks: Sequence[int]) -> "Problem":
        """The model with only the leading features of each subspace."""
        return replace(self, root=self.root[:, np.append(self.leading(ranks), -1)], ranks=tuple(ranks))

    def with_response(self, response: np.ndarray) -> "Problem":
        """The same design with another last column, keeping all that was computed from the design."""
        root = self.root.copy()
        root[:, -1] = response
        changed = replace(self, root=root)
        stale = {"root", "response", "null_regression", "without_rounding", "upper"}
        vars(changed).update({name: value for name, value in vars(self).items() if name not in stale})
        return changed


def gram_or_qr(
    gram: Callable[[], np.ndarray],
    root: Callable[[], np.ndarray],
    null_size: int,
    ranks: Sequence[int],
    n: int,
    by_qr: bool,
) -> tuple[Problem, bool]:
    """The problem from the rows' cross-products, or else from their triangular root. Also says which.

    Cross-products are several times faster than QR but lose half the digits. QR takes over when asked
    for, when T is nearly collinear, or when the residuals are tiny beside y.
    """
    problem = None if by_qr else Problem.from_cross_products(gram(), null_size, ranks, n)
    return problem or Problem(root(), null_size, tuple(ranks), n), problem is None


def condense(
    build: Callable[[Chunk], np.ndarray],
    chunks: Sequence[Chunk],
    null_size: int,
    ranks: Sequence[int],
    n: int,
    by_qr: bool = False,
) -> tuple[Problem, bool]:
    """Reduce the rows [T Z y] that `build` makes of each chunk, as `gram_or_qr` does."""
    width = null_size + sum(ranks) + 1
    if n <= width:
        return Problem.from_rows(np.vstack([build(chunk) for chunk in chunks]), null_size, ranks, n), True

    def gram() -> np.ndarray:
        if n * width <= _MOST_RELAYED_CELLS:
            return reduce(np.add, in_relay(build, _cross_products, chunks))
        return reduce(np.add, side_by_side(lambda chunk: _cross_products(build(chunk)), chunks))

    def root() -> np.ndarray:
        return reduce(joined_roots, side_by_side(lambda chunk: triangle(build(chunk)), chunks))

    return gram_or_qr(gram, root, null_size, ranks, n, by_qr)


def triangle(rows: np.ndarray) -> np.ndarray:
    """R of the QR factorisation, with no negative diagonal element."""
    root = np.triu(dgeqrf(rows, 64 * max(rows.shape[1], 1))[0][: rows.shape[1]])
    return root * np.where(root.diagonal() < 0, -1.0, 1.0)[:, None]


def padded(upper: np.ndarray) -> np.ndarray:
    """A triangular root, made square by rows of zeros, and stored by column."""
    square = np.zeros((upper.shape[1],) * 2, order="F")
    square[: len(upper)] = upper[: len(square)]
    return square


def joined_roots(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The triangular root of two sets of rows together."""
    return triangle(np.vstack([first, second]))


def _cross_products(rows: np.ndarray) -> np.ndarray:
    return rows.T @ rows
