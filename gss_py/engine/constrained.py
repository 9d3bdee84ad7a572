"""The penalised fit at given θ under linear conditions (Wahba 9.4).

The free posterior is N(ĉ, σ²LL′), and the objective at c = ĉ + Lw exceeds its minimum by ‖w‖². With the
active conditions Gc = h held, and Q an orthonormal basis of the columns of L′G′, the fit is linear in y with

    A = XL(I − QQ′)L′X′,   X = [T Z].
"""

from functools import cached_property

import numpy as np
from scipy.linalg import orth

from gss_py.engine.problem import Problem
from gss_py.engine.solution import ByFeatures


def whitened(free: ByFeatures, rows: np.ndarray) -> np.ndarray:
    """rows·L, (k, M + p)."""
    null = rows[:, : free.problem.null_size] @ free.problem.null_inverse
    return np.hstack([null, free.divide(free.adjusted(rows).T, True).T])


def coloured(free: ByFeatures, steps: np.ndarray) -> np.ndarray:
    """L·steps, (M + p, k)."""
    problem = free.problem
    b = free.scale[:, None] * free.divide(steps[problem.null_size :])
    d = problem.null_inverse @ steps[: problem.null_size] - problem.null_regression[:, :-1] @ b
    return np.vstack([d, b])


class ConstrainedSolution(ByFeatures):
    """`active` are the rows of the conditions that bind, and `pinned` those of the equalities.

    Degrees of freedom and leverages hold all of them fixed. Variances and draws hold only the equalities:
    an inequality that binds in this sample need not bind in truth, and taking it as known would leave no
    uncertainty on a flat stretch.
    """

    def __init__(
        self, free: ByFeatures, coefficients: np.ndarray, active: np.ndarray, pinned: np.ndarray
    ) -> None:
        problem = free.problem
        self.problem, self.theta, self.scale, self.factor = problem, free.theta, free.scale, free.factor
        self.free, self.active, self.pinned = free, active, pinned
        vars(self)["coefficients"] = coefficients
        b = coefficients[problem.null_size :]
        self.scaled = np.divide(b, self.scale, out=np.zeros_like(b), where=self.scale > 0)
        self.residual = problem.response - problem.features @ b

    def on(self, problem: Problem) -> "ConstrainedSolution":
        """The same coefficients, with the rows of another problem."""
        if problem is self.problem:
            return self
        return ConstrainedSolution(
            ByFeatures(problem, self.theta), self.coefficients, self.active, self.pinned
        )

    @cached_property
    def rss(self) -> float:
        # Unlike the free fit's, these residuals are not orthogonal to T.
        along = self.problem.root[: self.problem.null_size] @ np.append(-self.coefficients, 1.0)
        return float(self.residual @ self.residual + along @ along)

    @cached_property
    def residual_df(self) -> float:
        return self.free.residual_df + float(np.square(self._fitted_along_held).sum())

    def null_edf(self) -> np.ndarray:
        return 1 - self._lost[: self.problem.null_size]

    def subspace_edf(self) -> np.ndarray:
        return self.free.subspace_edf() - self._lost[self.problem.null_size :] @ self.problem.membership

    def leverage(self, rows: np.ndarray) -> np.ndarray:
        return _outside(whitened(self.free, rows), self._held)

    def variance(self, rows: np.ndarray) -> np.ndarray:
        return _outside(whitened(self.free, rows), self._pinned)

    def covariance(self, rows: np.ndarray) -> np.ndarray:
        rest = whitened(self.free, rows)
        rest -= rest @ self._pinned @ self._pinned.T
        return rest @ rest.T

    def sampling_variance(self, rows: np.ndarray) -> np.ndarray:
        return np.minimum(self.free.sampling_variance(rows), self.variance(rows))

    def draw_errors(self, rng: np.random.Generator, draws: int) -> np.ndarray:
        steps = rng.standard_normal((len(self.coefficients), draws))
        return coloured(self.free, steps - self._pinned @ (self._pinned.T @ steps))

    @cached_property
    def _held(self) -> np.ndarray:
        """Q."""
        return self._span(np.vstack([self.active, self.pinned]))

    @cached_property
    def _pinned(self) -> np.ndarray:
        return self._span(self.pinned)

    @cached_property
    def _fitted_along_held(self) -> np.ndarray:
        """XLQ, in the rows of the reduced problem."""
        return self.problem.root[:, :-1] @ coloured(self.free, self._held)

    @cached_property
    def _lost(self) -> np.ndarray:
        """The diagonal of LQQ′L′X′X: the degrees of freedom that each column gives up."""
        pull = self.problem.root[:, :-1].T @ self._fitted_along_held
        return np.einsum("ij,ij->i", coloured(self.free, self._held), pull)

    def _span(self, rows: np.ndarray) -> np.ndarray:
        rows = whitened(self.free, rows)
        length = np.linalg.norm(rows, axis=1)
        unit = rows[length > 0] / length[length > 0, None]
        return orth(unit.T, 1e-10) if len(unit) else unit.T


def _outside(rows: np.ndarray, span: np.ndarray) -> np.ndarray:
    """The squared length of what each row has outside an orthonormal `span`."""
    rest = rows - rows @ span @ span.T
    return np.einsum("ij,ij->i", rest, rest)
