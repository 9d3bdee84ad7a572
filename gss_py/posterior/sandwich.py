"""A covariance that takes the errors' variances, and their correlation within clusters, from the residuals.

With V = (X′X + Θ⁻¹)⁻¹, the posterior covariance over σ² is V X′X V for the noise plus V Θ⁻¹ V for the bias of
smoothing. Here the meat, Σ X_c′e_c e_c′X_c/σ² over the clusters c, stands in for X′X.
"""

from dataclasses import dataclass

import numpy as np

from gss_py.posterior.base import Posterior


@dataclass(frozen=True, eq=False)
class SandwichPosterior(Posterior):
    """`meat` and `jackknife` are roots, (r, M + p), from G `units`, which are clusters or rows.

    `meat` has the usual factor G/(G − 1)·(n − 1)/(n − tr A). It is too small where a few units decide an
    estimate, so limits also allow for `jackknife`, whose residuals leave their own unit out.
    """

    meat: np.ndarray
    jackknife: np.ndarray
    units: int

    @property
    def variance_df(self) -> float:
        return self.units - 1

    @property
    def mean_variance(self) -> float:
        return float(np.sum((self.meat[:, 0] * super().mean_variance) ** 2))

    def variance(self, matrix: np.ndarray) -> np.ndarray:
        return np.square(self._around(self.meat, matrix)).sum(axis=0)

    def covariance(self, matrix: np.ndarray) -> np.ndarray:
        root = self._around(self.meat, matrix)
        return root.T @ root

    def least_variance(self, matrix: np.ndarray) -> np.ndarray:
        return np.square(self._around(self.jackknife, matrix)).sum(axis=0)

    def draw_errors(self, rng: np.random.Generator, draws: int) -> np.ndarray:
        noise = rng.standard_normal((draws, len(self.meat))) @ self.meat
        return self.solution.covariance_times(noise, rng.standard_normal((len(self.solution.scale), draws)))

    def _around(self, root: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        """A root of the covariance of matrix·(d, b), with a column for each of its rows."""
        weights, scale = self.solution.covariance_times(matrix), self.solution.scale
        bias = weights[self.design.null_size :] / np.where(scale > 0, scale, np.inf)[:, None]
        return np.vstack([root @ weights, bias])
