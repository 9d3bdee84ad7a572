"""Two numerical tools that several margins share."""

from functools import cache

import numpy as np
from scipy.linalg.lapack import dpstrf


@cache
def gauss_rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss–Legendre nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def pivoted_root(
    kernel: np.ndarray, rounding: float, cancelled: np.ndarray | float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """L, (r, r), and the positions `kept`, (r,), with LL′ = kernel[kept][:, kept].

    Those rows reproduce each of the others to within the share `rounding` of the largest variance, or
    of what `cancelled` in that row, (n,), if that is larger.
    """
    largest = kernel.diagonal().max()
    scale = np.sqrt(np.maximum(np.ones(len(kernel)), cancelled / (largest or 1.0)))
    root, pivots, rank, _ = dpstrf(kernel / scale / scale[:, None], rounding * largest, lower=1)
    # LAPACK counts from 1.
    kept = pivots[:rank] - 1
    root = np.tril(root[:rank, :rank])
    root *= scale[kept, None]
    return root, kept
