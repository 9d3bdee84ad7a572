"""What Laplace's approximation to the marginal likelihood adds to GML on the working problem.

GML there treats the weights as fixed while θ varies. Laplace's formula also sees log det(X′WX + Θ⁻¹) change
through them, by Σᵢ Σₖ tr(Vᵢ ∂Wᵢ/∂ηᵢₖ) Δηᵢₖ, where Vᵢ is the posterior covariance of row i's predictors.
That is linear in the coefficients. With it, PIRLS ends at the minimum, exactly so for a canonical link.
"""

from collections.abc import Callable
from itertools import combinations

import numpy as np

from gss_py.data import Rows
from gss_py.engine.solution import Solution
from gss_py.likelihoods import Likelihood


def information_slopes(likelihood: Likelihood, rows: Rows, eta: np.ndarray) -> np.ndarray:
    """∂Wᵢ/∂ηᵢₖ, (K, n, K, K)."""
    (n, count), step = eta.shape, likelihood.link.step(eta)
    slopes = np.zeros((count, n, count, count))
    for k, move in enumerate(np.eye(count)[: likelihood.weighing, None] * step):
        ahead, behind = (likelihood.information(rows, eta + sign * move) for sign in (1, -1))
        slopes[k] = np.where(np.abs(ahead - behind) > 1e-14 * np.abs(ahead), ahead - behind, 0.0) / (
            2 * step[:, k, None, None]
        )
    return slopes


def laplace_correction(
    likelihood: Likelihood, rows: Rows, eta: np.ndarray, block: np.ndarray, fit: Callable[[], Solution]
) -> np.ndarray | None:
    """Its gradient in (d, b), (M + p,), from η, (n, K), and X, (Kn, M + p). None if W is constant."""
    (n, count), slopes = eta.shape, information_slopes(likelihood, rows, eta)
    if not slopes.any():
        return None
    variance, parts, covariance = fit().variance, np.split(block, count), np.empty((n, count, count))
    for k, part in enumerate(parts):
        covariance[:, k, k] = variance(part)
    for j, k in combinations(range(count), 2):
        shared = variance(parts[j] + parts[k]) - covariance[:, j, j] - covariance[:, k, k]
        covariance[:, j, k] = covariance[:, k, j] = shared / 2
    return np.einsum("knij,nij->kn", slopes, covariance).ravel() @ block
