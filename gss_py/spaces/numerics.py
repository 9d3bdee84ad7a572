"""Two numerical tools that several margins share."""

from functools import cache

import numpy as np
from scipy.linalg.lapack import dpstrf


@cache
def gauss_rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss–Legendre nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def pivoted_root(kernel: np.ndarray, rounding: float) -> tuple[np.ndarray, np.ndarray]:
    """L, (r, r), and the positions `kept`, (r,), with LL′ = kernel[kept][:, kept].

    Those rows reproduce each of the others to within the share `rounding` of the largest variance.
    """
    root, pivots, rank, _ = dpstrf(kernel, rounding * kernel.diagonal().max(), lower=1)
    # LAPACK counts from 1.
    return np.tril(root[:rank, :rank]), pivots[:rank] - 1
