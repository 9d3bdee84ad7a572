"""Leave-one-out and k-fold cross-validation: the criteria that need the rows themselves.

For a row x with adjusted features a (see `Solution.adjusted`) put Y = aS. Its residual e then has
θ_β ∂e = −Y_β·u_β and θ_β θ_γ ∂²e = Y_β E_βγ u_γ + Y_γ E_γβ u_β, whether or not x is among the rows fitted.
Scans over θ use the inherited GCV formula, and every candidate is then judged by the true criterion.
"""

from dataclasses import dataclass
from math import inf

import numpy as np

from gss_py.engine.criteria import LEAST_SPARE_DF, Gcv
from gss_py.engine.jets import Jet, log
from gss_py.engine.problem import Problem
from gss_py.engine.solution import Solution, solve


def _residuals(solution: Solution, rows: np.ndarray) -> np.ndarray:
    return rows[:, -1] - rows[:, :-1] @ solution.coefficients


def _sensitivity(solution: Solution, rows: np.ndarray) -> np.ndarray:
    """Y, (n, p)."""
    return solution.shrunk(solution.adjusted(rows[:, :-1]).T).T


def _residual_derivatives(
    solution: Solution, sensitivity: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The gradient of each residual, (n, q), and the weighted sum of their Hessians, (q, q)."""
    member = solution.problem.membership
    split = member * solution.scaled[:, None]
    mixed = (member * (weights @ sensitivity)[:, None]).T @ (split - solution.shrunk(split))
    return -sensitivity @ split, mixed + mixed.T


@dataclass(frozen=True, eq=False, kw_only=True)
class LeaveOneOut(Gcv):
    """(1/n) Σ (eᵢ/(1 − aᵢᵢ))², for the whitened `rows` [T Z y] (Wahba 4.2)."""

    rows: np.ndarray

    def value(self, solution: Solution) -> float:
        spare = 1 - solution.variance(self.rows[:, :-1])
        if spare.min() < 1e-10 or solution.residual_df < LEAST_SPARE_DF:
            return inf
        errors = _residuals(solution, self.rows) / spare
        return float(log(errors @ errors)) * len(errors)

    def jet(self, solution: Solution) -> Jet:
        member = solution.problem.membership
        sensitivity = _sensitivity(solution, self.rows)
        spare = 1 - solution.variance(self.rows[:, :-1])
        errors = _residuals(solution, self.rows) / spare
        weights = errors / spare
        residual_slopes, residual_curvature = _residual_derivatives(solution, sensitivity, weights)
        spare_slopes = -np.square(sensitivity) @ member
        leaning = sensitivity.T @ (sensitivity * (weights * errors)[:, None])
        spare_curvature = 2 * member.T @ (solution.influence * leaning) @ member
        slopes = (residual_slopes - errors[:, None] * spare_slopes) / spare[:, None]
        mixed = slopes.T @ (weights[:, None] * spare_slopes)
        hessian = slopes.T @ slopes + residual_curvature - spare_curvature - mixed - mixed.T
        return log(Jet(float(errors @ errors), 2 * errors @ slopes, 2 * hessian)) * len(errors)


@dataclass(frozen=True, eq=False, kw_only=True)
class KFold(Gcv):
    """The mean squared error in predicting each fold's `held_out` rows from its `training` problem."""

    held_out: tuple[np.ndarray, ...]
    training: tuple[Problem, ...]

    def value(self, solution: Solution) -> float:
        if solution.residual_df < LEAST_SPARE_DF:
            return inf
        folds = zip(self.training, self.held_out, strict=True)
        errors = np.concatenate([_residuals(solve(rest, solution.theta), rows) for rest, rows in folds])
        return float(log(errors @ errors)) * len(errors)

    def jet(self, solution: Solution) -> Jet:
        count = len(solution.theta)
        total = Jet(0.0, np.zeros(count), np.zeros((count, count)))
        for rest, rows in zip(self.training, self.held_out, strict=True):
            fold = solve(rest, solution.theta)
            errors = _residuals(fold, rows)
            slopes, curvature = _residual_derivatives(fold, _sensitivity(fold, rows), errors)
            total += Jet(float(errors @ errors), 2 * errors @ slopes, 2 * (slopes.T @ slopes + curvature))
        return log(total) * solution.problem.n
