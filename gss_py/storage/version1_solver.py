"""The linear algebra by which the release that wrote version 1 solved a file, operation for operation.

It repeats part of the engine on purpose, and is frozen: the engine may change, but an old file's answers may
not. Each function gives the keys of a solution in version 2. F, z and D are as in docs/saving.md.
"""

from typing import Any

import numpy as np
from scipy.linalg import orth, qr_multiply
from scipy.linalg.blas import dtrsm, dtrsv
from scipy.linalg.lapack import dgeqrf, dpotrf, dpotri, dtrtri

from gss_py.storage.damage import require

# Signal-to-noise ratios beyond which double precision fails cross-products, rows and features.
_GRAM_LIMIT, _ROWS_LIMIT, _FEATURES_LIMIT = 1e10, 1e13, 1e22
# A small file must not ask for a huge matrix.
_MOST_GROWTH, _ALWAYS_ALLOWED = 64, 2**27


class Reduced:
    """`root`, (r, M + p + 1), has the cross-products of the n rows [T Z y], and M = `size`."""

    def __init__(self, root: np.ndarray, size: int, ranks: list[int], n: int) -> None:
        require(
            root.ndim == 2 and min([size, *ranks]) >= 0 and root.shape[1] == size + sum(ranks) + 1,
            f"its cross-products, of shape {root.shape}, do not match its terms",
        )
        require(np.isfinite(root).all(), "it holds an array with infinite or missing values")
        self.root, self.size, self.ranks, self.n = root, size, ranks, n
        self.afford(len(ranks) * max(len(ranks), sum(ranks)))
        self.features, self.response = np.ascontiguousarray(root[size:, size:-1]), root[size:, -1].copy()
        self.owner = np.repeat(np.arange(len(ranks)), ranks)
        self.membership = np.eye(len(ranks))[self.owner]
        raw, left = (np.einsum("ij,ij->j", a, a) @ self.membership for a in (root[:, size:-1], self.features))
        self.traces = np.where(left > 1e-13 * raw, left, 0.0)
        self.is_wide = sum(ranks) > 400 and sum(ranks) ** 3 > (2 * len(ranks) + 1) * len(self.response) ** 3
        self.null_inverse = dtrtri(root[:size, :size])[0] if size else np.empty((0, 0))
        self.null_regression = self.null_inverse @ root[:size, size:]

    def afford(self, cells: int) -> None:
        require(cells <= max(_ALWAYS_ALLOWED, _MOST_GROWTH * self.root.size), "its basis is impossibly large")

    def checked_theta(self, theta: np.ndarray) -> np.ndarray:
        require(theta.shape == (len(self.ranks),), "its theta has the wrong shape")
        require(np.isfinite(theta).all() and (theta >= 0).all(), "its theta is impossible")
        return theta

    def capped(self, theta: np.ndarray) -> np.ndarray:
        """θ for the finite basis that goes with a Kalman curve."""
        return np.minimum(
            theta, (_ROWS_LIMIT if self.is_wide else _FEATURES_LIMIT) / self.traces.clip(1e-200)
        )

    def is_solved_by_rows(self, theta: np.ndarray) -> bool:
        return self.is_wide and (theta * self.traces).max() < 2 * _ROWS_LIMIT

    def without_rounding(self) -> np.ndarray:
        """[F z], rotated, less the rows where F is only rounding."""
        length = np.linalg.norm(self.root[:, self.size : -1], axis=0) + 1e-300
        response, rows, pivots = qr_multiply(self.features / length, self.response, pivoting=True)
        real = np.abs(rows.diagonal()) > 1e-13
        return np.column_stack([rows[:, np.argsort(pivots)] * length, response])[real]


def by_features(problem: Reduced, theta: np.ndarray) -> dict[str, Any]:
    """U′U = I + DF′FD, by Cholesky's method, or by QR where that would round the I away."""
    features, scale, size = problem.features, np.sqrt(theta)[problem.owner], len(problem.owner)
    problem.afford(size * size)
    ratio, failed = (theta * problem.traces).max(initial=0), True
    if size and ratio < _GRAM_LIMIT:
        matrix = features.T @ features * scale * scale[:, None]
        matrix.flat[:: size + 1] += 1.0
        factor, failed = dpotrf(matrix.T, overwrite_a=True)
    if failed:
        data = np.column_stack([features * scale, problem.response])
        if size and ratio > _ROWS_LIMIT:
            data = problem.without_rounding() * np.append(scale, 1.0)
        root = _triangle(np.vstack([data, np.eye(size, size + 1)]))
        factor, rotated = np.asfortranarray(root[:size, :size]), root[:size, size:]
    else:
        rotated = _divide(factor, (scale * (problem.response @ features))[:, None], True)
    scaled, inverse = _divide(factor, rotated)[:, 0], _inverse(factor)
    parts = _parts(problem, theta, factor, inverse, scaled, problem.response - features @ (scale * scaled))
    return {**parts, "subspace_edf": (1 - inverse.diagonal()) @ problem.membership}


def by_rows(problem: Reduced, theta: np.ndarray) -> dict[str, Any]:
    """U′U = I + FD²F′."""
    features, scale, size = problem.features, np.sqrt(theta)[problem.owner], len(problem.response)
    problem.afford(len(theta) * size * size)
    kernels = np.array([block @ block.T for block in np.hsplit(features, np.cumsum(problem.ranks)[:-1])])
    factor, failed = dpotrf(np.tensordot(theta, kernels, 1) + np.eye(size))
    if failed:
        factor = _triangle(np.vstack([(features * scale).T, np.eye(size)]))
    residual, inverse = (
        _divide(factor, _divide(factor, problem.response[:, None], True))[:, 0],
        _inverse(factor),
    )
    parts = _parts(problem, theta, factor, inverse, scale * (residual @ features), residual)
    return {**parts, "subspace_edf": theta * np.tensordot(kernels, inverse, 2)}


def constrained(
    problem: Reduced, free: dict[str, Any], coefficients: np.ndarray, active: np.ndarray, pinned: np.ndarray
) -> dict[str, Any]:
    """With LL′ the `free` covariance and Q the span of the conditions G in L′G′, A = XL(I − QQ′)L′X′."""
    root, size, factor = problem.root, problem.size, free["factor"]
    arrays = coefficients[None], active, pinned
    require(
        all(array.shape[1:] == (root.shape[1] - 1,) and np.isfinite(array).all() for array in arrays),
        "its constraints do not match its terms",
    )
    scale, regression = np.sqrt(free["theta"])[problem.owner], problem.null_regression[:, :-1]

    def span(rows: np.ndarray) -> np.ndarray:
        adjusted = ((-regression.T @ rows[:, :size].T).T + rows[:, size:]) * scale
        rows = np.hstack([rows[:, :size] @ problem.null_inverse, _divide(factor, adjusted.T, True).T])
        length = np.linalg.norm(rows, axis=1)
        unit = rows[length > 0] / length[length > 0, None]
        return orth(unit.T, 1e-10) if len(unit) else unit.T

    held = span(np.vstack([active, pinned]))
    steps = scale[:, None] * _divide(factor, held[size:])
    steps = np.vstack([problem.null_inverse @ held[:size] - regression @ steps, steps])
    fitted = root[:, :-1] @ steps
    lost = np.einsum("ij,ij->i", steps, root[:, :-1].T @ fitted)
    b, along = coefficients[size:], root[:size] @ np.append(-coefficients, 1.0)
    scaled = np.divide(b, scale, out=np.zeros_like(b), where=scale > 0)
    residual = problem.response - problem.features @ b
    rss = float(residual @ residual + along @ along)
    return {
        "held_span": held,
        "pinned_span": span(pinned),
        "rss": rss,
        "penalised_rss": rss + float(scaled @ scaled),
        "log_det": free["log_det"],
        "residual_df": free["residual_df"] + float(np.square(fitted).sum()),
        "null_edf": 1 - lost[:size],
        "subspace_edf": free["subspace_edf"] - lost[size:] @ problem.membership,
    }


def _parts(
    problem: Reduced,
    theta: np.ndarray,
    factor: np.ndarray,
    inverse: np.ndarray,
    scaled: np.ndarray,
    residual: np.ndarray,
) -> dict[str, Any]:
    b, rss = np.sqrt(theta)[problem.owner] * scaled, float(residual @ residual)
    return {
        "theta": theta,
        "factor": factor,
        "scaled": scaled,
        "residual": residual,
        "coefficients": np.concatenate([problem.null_regression @ np.append(-b, 1.0), b]),
        "rss": rss,
        "penalised_rss": rss + float(scaled @ scaled),
        "log_det": 2 * float(np.log(factor.diagonal()).sum()),
        "residual_df": problem.n - problem.size - len(factor) + float(inverse.trace()),
        "null_edf": np.ones(problem.size),
    }


def _divide(factor: np.ndarray, columns: np.ndarray, transposed: bool = False) -> np.ndarray:
    if columns.shape[1] == 1 and columns.size:
        return dtrsv(factor, columns[:, 0], trans=transposed)[:, None]
    return dtrsm(1.0, factor, columns, trans_a=transposed) if columns.size else columns


def _inverse(factor: np.ndarray) -> np.ndarray:
    """(U′U)⁻¹."""
    upper = dpotri(factor)[0] if factor.size else factor
    full = upper + upper.T
    full.flat[:: len(full) + 1] /= 2
    return full


def _triangle(rows: np.ndarray) -> np.ndarray:
    root = np.triu(dgeqrf(rows, 64 * max(rows.shape[1], 1))[0][: rows.shape[1]])
    return root * np.where(root.diagonal() < 0, -1.0, 1.0)[:, None]
