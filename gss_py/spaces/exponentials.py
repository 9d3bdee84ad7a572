"""Sums of residues of e^{zt}/Π(z − poleⱼ): solutions of linear equations with constant coefficients.

Partial fractions cancel badly where poles are close, and a root finder splits a repeated one. So poles
that are close on the scale 1/|t| are taken together. Their residues add up to a divided difference, which is
e^{μt} times a power series in t, with μ their mean.
"""

from functools import lru_cache

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy.sparse.csgraph import connected_components

_NEAR = 3.0
_MOST_TERMS = 80

Poles = tuple[complex, ...]


def clusters(poles: Poles, reach: float = 1.0) -> list[list[int]]:
    """The positions of poles that are linked by steps which are small for |t| ≤ `reach`."""
    count, labels = connected_components(np.abs(np.subtract.outer(poles, poles)) * reach <= _NEAR)
    return [np.flatnonzero(labels == label).tolist() for label in range(count)]


def residue_sum(poles: Poles, shares: tuple[float, ...], t: np.ndarray, order: int) -> np.ndarray:
    """Σ shareⱼ × the residue at poleⱼ, differentiated `order` times in t. Complex, with the shape of t.

    Poles in one of `clusters(poles)` must have the same share.
    """
    if np.abs(t).max(initial=0.0) <= 1:
        return _evaluate(_series(poles, shares, 1.0, order), t)
    reaches, values = np.exp2(np.ceil(np.log2(np.abs(t).clip(1)))), np.empty(t.shape, dtype=complex)
    for reach in np.unique(reaches).tolist():
        chosen = reaches == reach
        values[chosen] = _evaluate(_series(poles, shares, reach, order), t[chosen] / reach)
    return values


def _evaluate(series: list[tuple[complex, np.ndarray]], t: np.ndarray) -> np.ndarray:
    total = np.zeros(t.shape, dtype=complex)
    for rate, coefficients in series:
        values = polyval(t, coefficients)
        total += values * np.exp(rate * t) if rate else values
    return total


@lru_cache(maxsize=1024)
def _series(
    poles: Poles, shares: tuple[float, ...], reach: float, order: int
) -> list[tuple[complex, np.ndarray]]:
    """For each cluster, the rate and the power series in t/reach.

    The divided difference of g over some poles is the corner of g(J), where J has them on its diagonal
    and ones above it (Opitz's formula).
    """
    series = []
    for cluster in clusters(poles, reach):
        if not shares[cluster[0]]:
            continue
        own, identity = np.array([poles[j] for j in cluster]), np.eye(len(cluster))
        matrix, mean = np.diag(own) + np.eye(len(own), k=1), complex(own.mean())
        column = shares[cluster[0]] * np.linalg.matrix_power(matrix, order)[:, -1]
        for other in np.delete(poles, cluster):
            column = np.linalg.solve(matrix - other * identity, column)
        coefficients = np.empty(_MOST_TERMS, dtype=complex)
        for k in range(_MOST_TERMS):
            coefficients[k], column = column[0], (matrix - mean * identity) @ column * (reach / (k + 1))
        needed = np.flatnonzero(np.abs(coefficients) > 1e-18 * np.abs(coefficients).max())
        coefficients = coefficients[: needed.max(initial=0) + 1]
        # Real arithmetic is several times faster.
        is_real = not mean.imag and np.abs(coefficients.imag).max() <= 1e-15 * np.abs(coefficients).max()
        series.append((mean.real * reach, coefficients.real) if is_real else (mean * reach, coefficients))
    return series
