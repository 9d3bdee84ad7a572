"""A log likelihood to second order in the linear predictors, which is weighted least squares (Wahba 9.2)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gss_py.data import Rows


@dataclass(frozen=True, eq=False)
class Expansion:
    """The deviance at η + Δ is about `deviance` + Σᵢ (rᵢ − Δᵢ)′Wᵢ(rᵢ − Δᵢ) − rᵢ′Wᵢrᵢ, with r = z − η.

    For n rows and K linear predictors, `eta` and the working `response` z are (n, K), and the working
    `weights` W are (n, K, K), or None if each is the identity. `deviance` is infinite if some η is out of
    range, and the rest then means nothing.

    Matrices with a row for each row and predictor are stacked by predictor, (Kn, width).
    """

    eta: np.ndarray
    response: np.ndarray
    weights: np.ndarray | None
    deviance: float

    @classmethod
    def of_responses(cls, rows: Rows, eta: np.ndarray | None = None) -> "Expansion":
        """Least squares on the rows' responses, with their weights. The reduced problem has its deviance."""
        response = rows.y.reshape(len(rows), -1)
        plain = cls(response if eta is None else eta, response, None, 0.0)
        return plain if rows.weights is None else plain.times(rows.weights)

    @cached_property
    def residuals(self) -> np.ndarray:
        """The working residuals r, (n, K)."""
        return self.response - self.eta

    @cached_property
    def scores(self) -> np.ndarray:
        """Wr, the derivatives of the log likelihood in η, (n, K)."""
        if self.weights is None:
            return self.residuals
        if self.eta.shape[1] == 1:
            return self.weights[:, 0] * self.residuals
        return np.einsum("nij,nj->ni", self.weights, self.residuals)

    @cached_property
    def roots(self) -> np.ndarray | None:
        """Triangular L with W = LL′, (n, K, K)."""
        if self.weights is None:
            return None
        return np.sqrt(self.weights) if self.eta.shape[1] == 1 else np.linalg.cholesky(self.weights)

    @property
    def sizes(self) -> np.ndarray | None:
        """tr W, how much each row tells of its predictors, (n,)."""
        return None if self.weights is None else np.einsum("nkk->n", self.weights)

    def weights_of(self, predictor: int) -> np.ndarray:
        """A diagonal element of each W, (n,)."""
        return np.ones(len(self.eta)) if self.weights is None else self.weights[:, predictor, predictor]

    def take(self, part: slice | np.ndarray) -> "Expansion":
        """Of some rows. The deviance stays that of all."""
        weights = None if self.weights is None else self.weights[part]
        return Expansion(self.eta[part], self.response[part], weights, self.deviance)

    def times(self, factors: np.ndarray) -> "Expansion":
        """With each row counted so many times, (n,)."""
        count, weights = self.eta.shape[1], factors[:, None, None]
        if self.weights is not None or count > 1:
            weights = weights * (np.eye(count) if self.weights is None else self.weights)
        return Expansion(self.eta, self.response, weights, self.deviance)

    def whitened(self, stacked: np.ndarray, overwrite: bool = False) -> np.ndarray:
        """L′ times each row's K rows of a matrix. Without weights it is the matrix itself."""
        if self.roots is None:
            return stacked
        n, count = self.eta.shape
        if count == 1:
            return np.multiply(stacked, self.roots[:, 0], out=stacked if overwrite else None)
        return np.einsum("nji,jnp->inp", self.roots, stacked.reshape(count, n, -1)).reshape(count * n, -1)
