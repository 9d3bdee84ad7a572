"""The penalised fit at given θ, and the four sums of which the criteria are made.

With F and z as in `Problem`, V = I + Σ θ_β F_β F_β′ and P = V⁻¹ (which is I − A):

    rss = z′P²z,   penalised_rss = z′Pz,   log_det = log det V,   residual_df = n − tr A.

`ByFeatures` works with p × p matrices and `ByRows` with r × r ones; they give the same answers.
"""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from scipy.linalg.blas import dtrsm, dtrsv
from scipy.linalg.lapack import dpotrf, dpotri, dtpqrt, dtrtri

from gss_py.engine.jets import Jet
from gss_py.engine.problem import Problem, triangle

# Beyond this signal-to-noise ratio in one subspace, forming I + DGD would round the I away.
GRAM_LIMIT = 1e10
# Beyond these, double precision no longer gives the fit by rows, and by features.
ROWS_LIMIT, FEATURES_LIMIT = 1e13, 1e22
_BLOCK = 64


def solve(problem: Problem, theta: np.ndarray) -> "Solution":
    by_rows = problem.is_wide and (theta * problem.traces).max() < 2 * ROWS_LIMIT
    return ByRows(problem, theta) if by_rows else ByFeatures(problem, theta)


class Solution(ABC):
    """`scaled` is u = b/√θ, (p,), and `residual` is Pz."""

    scaled: np.ndarray
    residual: np.ndarray
    factor: np.ndarray

    def __init__(self, problem: Problem, theta: np.ndarray) -> None:
        self.problem, self.theta = problem, theta
        self.scale = np.sqrt(theta)[problem.owner]

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if "inverse" not in name}

    @cached_property
    def rss(self) -> float:
        return float(self.residual @ self.residual)

    @cached_property
    def penalised_rss(self) -> float:
        return self.rss + float(self.scaled @ self.scaled)

    @cached_property
    def log_det(self) -> float:
        return 2 * float(np.log(self.factor.diagonal()).sum())

    @cached_property
    def inverse(self) -> np.ndarray:
        """The inverse of the matrix of which `factor` is the upper Cholesky factor."""
        if not self.factor.size:
            return self.factor
        upper, _ = dpotri(self.factor)
        full = upper + upper.T
        full.flat[:: len(full) + 1] /= 2
        return full

    @cached_property
    def residual_df(self) -> float:
        return self.problem.n - self.problem.null_size - len(self.factor) + float(self.inverse.trace())

    @cached_property
    def coefficients(self) -> np.ndarray:
        """(d, b), (M + p,)."""
        b = self.scale * self.scaled
        return np.concatenate([self.problem.null_regression @ np.append(-b, 1.0), b])

    def variance(self, rows: np.ndarray) -> np.ndarray:
        """The posterior variance over σ² of rows·(d, b), for `rows` of shape (k, M + p)."""
        null = rows[:, : self.problem.null_size] @ self.problem.null_inverse
        return np.einsum("ij,ij->i", null, null) + self._penalised_variance(self.adjusted(rows))

    def covariance(self, rows: np.ndarray) -> np.ndarray:
        """The matrix of which `variance` is the diagonal, (k, k)."""
        return rows @ self.covariance_times(rows)

    def leverage(self, rows: np.ndarray) -> np.ndarray:
        """The diagonal of A at some whitened rows of the data."""
        return self.variance(rows)

    def null_edf(self) -> np.ndarray:
        """What each unpenalised column adds to tr A, (M,)."""
        return np.ones(self.problem.null_size)

    def feature_edf(self) -> list[np.ndarray]:
        """What each feature adds to tr A, by subspace."""
        shares = self.influence.diagonal()
        return [shares[block] for block in self.problem.blocks]

    def sampling_variance(self, rows: np.ndarray) -> np.ndarray:
        """As `variance`, for the noise alone: without the part that stands for bias."""
        null = rows[:, : self.problem.null_size] @ self.problem.null_inverse
        weights = self._response_weights(self.adjusted(rows))
        return np.einsum("ij,ij->i", null, null) + np.einsum("ij,ij->j", weights, weights)

    def covariance_times(self, rows: np.ndarray, pulls: np.ndarray | float = 0.0) -> np.ndarray:
        """V·rows′, (M + p, k), with V the posterior covariance over σ².

        `pulls`, (p, k), are added to the features' part of rows′, in units of 1/√θ.
        """
        problem = self.problem
        b = self.scale[:, None] * self.shrunk(self.adjusted(rows).T + pulls)
        free = problem.null_inverse @ (rows[:, : problem.null_size] @ problem.null_inverse).T
        return np.vstack([free - problem.null_regression[:, :-1] @ b, b])

    def adjusted(self, rows: np.ndarray) -> np.ndarray:
        """The features of `rows` less their regression on T, times √θ, (k, p)."""
        size = self.problem.null_size
        # Built by columns, as `rows` are stored.
        adjusted = (-self.problem.null_regression[:, :-1].T @ rows[:, :size].T).T
        adjusted += rows[:, size:]
        adjusted *= self.scale
        return adjusted

    def draw_errors(self, rng: np.random.Generator, draws: int) -> np.ndarray:
        """Posterior draws of (d, b) less their mean, over σ, (M + p, draws)."""
        b = self.scale[:, None] * self._draw_scaled(rng, draws)
        free = self.problem.null_inverse @ rng.standard_normal((self.problem.null_size, draws))
        return np.vstack([free - self.problem.null_regression[:, :-1] @ b, b])

    def divide(self, columns: np.ndarray, transposed: bool = False) -> np.ndarray:
        """U⁻¹ columns, or U′⁻¹ columns, with U the Cholesky `factor`."""
        if columns.shape[1] == 1 and columns.size:
            return dtrsv(self.factor, columns[:, 0], trans=transposed)[:, None]
        return dtrsm(1.0, self.factor, columns, trans_a=transposed) if columns.size else columns

    @property
    def influence(self) -> np.ndarray:
        """E = I − (I + DGD)⁻¹, (p, p)."""
        identity = np.eye(len(self.scale))
        return identity - self.shrunk(identity)

    @abstractmethod
    def residuals_of(self, columns: np.ndarray) -> np.ndarray:
        """P·columns, for columns of shape (r − M, k)."""

    @abstractmethod
    def fitted_to(self, columns: np.ndarray) -> np.ndarray:
        """b when each of the columns, (r − M, k), is the response, (p, k)."""

    @abstractmethod
    def shrunk(self, columns: np.ndarray) -> np.ndarray:
        """(I + DGD)⁻¹·columns, for columns of shape (p, k)."""

    @abstractmethod
    def likelihood_jets(self) -> tuple[Jet, Jet]:
        """`penalised_rss` and `log_det` with their derivatives."""

    @abstractmethod
    def risk_jets(self) -> tuple[Jet, Jet]:
        """`rss` and `residual_df` with their derivatives."""

    @abstractmethod
    def subspace_edf(self) -> np.ndarray:
        """θ_β tr F_β′PF_β, (q,). With M, these add up to tr A."""

    @abstractmethod
    def _response_weights(self, adjusted: np.ndarray) -> np.ndarray:
        """How each row's estimate weighs z, (r − M, k)."""

    @abstractmethod
    def _penalised_variance(self, adjusted: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def _draw_scaled(self, rng: np.random.Generator, draws: int) -> np.ndarray: ...


class ByFeatures(Solution):
    """With D = diag √θ and G = F′F: S = (I + DGD)⁻¹, u = SDF′z, and E = I − S = DF′PFD."""

    def __init__(self, problem: Problem, theta: np.ndarray) -> None:
        super().__init__(problem, theta)
        size, failed = len(self.scale), True
        if size and (theta * problem.traces).max() < GRAM_LIMIT:
            matrix = problem.gram * self.scale
            matrix *= self.scale[:, None]
            matrix.flat[:: size + 1] += 1.0
            self.factor, failed = dpotrf(matrix.T, overwrite_a=True)
        if failed:
            root = np.zeros((1, 1))
            if size:
                data = (
                    problem.without_rounding if (theta * problem.traces).max() > ROWS_LIMIT else problem.upper
                )
                # The QR factorisation of one triangle on another takes a fifth of the work of a full one.
                data, ridge = data * np.append(self.scale, 1.0), np.eye(size, size + 1, order="F")
                root = dtpqrt(size, min(size, 32), data, ridge, overwrite_a=True, overwrite_b=True)[0]
                root *= np.where(root.diagonal() < 0, -1.0, 1.0)[:, None]
            self.factor, rotated = np.asfortranarray(root[:size, :size]), root[:size, size:]
        else:
            rotated = self.divide((self.scale * (problem.response @ problem.features))[:, None], True)
        self.scaled = self.divide(rotated)[:, 0]
        self.residual = problem.response - problem.features @ (self.scale * self.scaled)

    @property
    def influence(self) -> np.ndarray:
        """E, (p, p). It is cheap beside the inverse, and as large, so it is not kept."""
        matrix = -self.inverse
        matrix.flat[:: len(matrix) + 1] += 1.0
        return matrix

    def residuals_of(self, columns: np.ndarray) -> np.ndarray:
        return columns - self.problem.features @ self.fitted_to(columns)

    def fitted_to(self, columns: np.ndarray) -> np.ndarray:
        scale = self.scale[:, None]
        return scale * self.shrunk(scale * (self.problem.features.T @ columns))

    def shrunk(self, columns: np.ndarray) -> np.ndarray:
        return self.divide(self.divide(columns, True))

    def likelihood_jets(self) -> tuple[Jet, Jet]:
        member, influence = self.problem.membership, self.influence
        split = member * self.scaled[:, None]
        return (
            Jet(self.penalised_rss, -self.scaled @ split, 2 * split.T @ (influence @ split)),
            Jet(self.log_det, influence.diagonal() @ member, -member.T @ (np.square(influence) @ member)),
        )

    def risk_jets(self) -> tuple[Jet, Jet]:
        member, influence = self.problem.membership, self.influence
        twice = self.inverse @ influence
        shrunk = self.inverse @ self.scaled
        split = member * self.scaled[:, None]
        mixed = (member * shrunk[:, None]).T @ (influence @ split)
        return (
            Jet(self.rss, -2 * shrunk @ split, 2 * (split.T @ (twice @ split) + mixed + mixed.T)),
            Jet(self.residual_df, -twice.diagonal() @ member, 2 * member.T @ ((influence * twice) @ member)),
        )

    def subspace_edf(self) -> np.ndarray:
        return (1 - self.inverse.diagonal()) @ self.problem.membership

    def _response_weights(self, adjusted: np.ndarray) -> np.ndarray:
        return self.problem.features @ (self.scale[:, None] * self.divide(self.divide(adjusted.T, True)))

    def _penalised_variance(self, adjusted: np.ndarray) -> np.ndarray:
        count, size = adjusted.shape
        if size <= _BLOCK or count < min(size, 2048) or (self.theta * self.problem.traces).max() > ROWS_LIMIT:
            root = dtrsm(1.0, self.factor, adjusted, side=1) if adjusted.size else adjusted
            return np.einsum("ij,ij->i", root, root)
        # Products are faster than a triangular solve, and unlike it they let other threads run.
        variance = np.zeros(count)
        for end in range(size, 0, -_BLOCK):
            root = self._inverse_factor[:end, max(end - _BLOCK, 0) : end].T @ adjusted[:, :end].T
            variance += np.einsum("ij,ij->j", root, root)
        return variance

    @cached_property
    def _inverse_factor(self) -> np.ndarray:
        return dtrtri(self.factor)[0]

    def _draw_scaled(self, rng: np.random.Generator, draws: int) -> np.ndarray:
        return self.divide(rng.standard_normal((len(self.scale), draws)))


class ByRows(Solution):
    """The representer form of Wahba 10.1 and 11.3, with B_β = θ_β F_β F_β′ and c = Pz."""

    def __init__(self, problem: Problem, theta: np.ndarray) -> None:
        super().__init__(problem, theta)
        size = len(problem.response)
        self.factor, failed = dpotrf(np.tensordot(theta, problem.kernels, 1) + np.eye(size))
        if failed:
            self.factor = triangle(np.vstack([(problem.features * self.scale).T, np.eye(size)]))
        self.residual = self.residuals_of(problem.response[:, None])[:, 0]
        self.scaled = self.scale * (self.residual @ problem.features)

    def residuals_of(self, columns: np.ndarray) -> np.ndarray:
        return self.divide(self.divide(columns, True))

    def fitted_to(self, columns: np.ndarray) -> np.ndarray:
        return self.scale[:, None] ** 2 * (self.problem.features.T @ self.residuals_of(columns))

    def shrunk(self, columns: np.ndarray) -> np.ndarray:
        return columns - self.scale[:, None] * (self.problem.features.T @ self._response_weights(columns.T))

    def likelihood_jets(self) -> tuple[Jet, Jet]:
        parts, shares = self._times_kernels(self.residual), self._shares()
        return (
            Jet(self.penalised_rss, -parts @ self.residual, 2 * parts @ self.inverse @ parts.T),
            Jet(self.log_det, np.einsum("bii->b", shares), -_pair_traces(shares, shares)),
        )

    def risk_jets(self) -> tuple[Jet, Jet]:
        moves, shares = self._times_kernels(self.residual) @ self.inverse, self._shares()
        mixed = self._times_kernels(self.inverse @ self.residual) @ moves.T
        twice = shares @ self.inverse
        return (
            Jet(self.rss, -2 * moves @ self.residual, 2 * (moves @ moves.T + mixed + mixed.T)),
            Jet(self.residual_df, -np.einsum("bii->b", twice), 2 * _pair_traces(shares, twice)),
        )

    def subspace_edf(self) -> np.ndarray:
        return self.theta * np.tensordot(self.problem.kernels, self.inverse, 2)

    def _times_kernels(self, vector: np.ndarray) -> np.ndarray:
        """B_β·vector, (q, r)."""
        return self.theta[:, None] * (self.problem.kernels @ vector)

    def _shares(self) -> np.ndarray:
        """P B_β, (q, r, r)."""
        return self.theta[:, None, None] * (self.inverse @ self.problem.kernels)

    def _response_weights(self, adjusted: np.ndarray) -> np.ndarray:
        return self.residuals_of(self.problem.features @ (adjusted * self.scale).T)

    def _penalised_variance(self, adjusted: np.ndarray) -> np.ndarray:
        # A sum of squares: the prior variance less the explained one would cancel.
        weights = self._response_weights(adjusted)
        bias = adjusted.T - self.scale[:, None] * (self.problem.features.T @ weights)
        return np.einsum("ij,ij->j", weights, weights) + np.einsum("ij,ij->j", bias, bias)

    def _draw_scaled(self, rng: np.random.Generator, draws: int) -> np.ndarray:
        features = self.problem.features * self.scale
        prior = rng.standard_normal((len(self.scale), draws))
        return prior - features.T @ self.residuals_of(
            features @ prior + rng.standard_normal((len(features), draws))
        )


def _pair_traces(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """tr(first[β] second[γ]), (q, q)."""
    return first.reshape(len(first), -1) @ second.transpose(0, 2, 1).reshape(len(second), -1).T
