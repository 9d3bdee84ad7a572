"""Some columns of a reduced problem, judged against the fit of the others (Wahba 6.2, 6.3)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gss_py.engine.lines import Line
from gss_py.engine.problem import Problem
from gss_py.engine.scatter import Scatter
from gss_py.engine.solution import Solution, solve

_RESOLVED = 1e-11


@dataclass(frozen=True, eq=False)
class Scores:
    """z = L′y, which are independent with variance σ² under the null model's prior and Gaussian errors.

    The alternative's kernel is the sum of KK′ over its `parts`. Each is (β, C, K), with K = F_β·C for a
    subspace β of `joint`, and C a matrix or a number. `line` diagonalises it, and `kept` picks k of its
    directions, largest first.
    """

    joint: Problem
    parts: list[tuple[int, np.ndarray | float, np.ndarray]]
    line: Line
    kept: np.ndarray

    @property
    def eigenvalues(self) -> np.ndarray:
        return self.line.eigenvalues[self.kept]

    @property
    def values(self) -> np.ndarray:
        """z, (k,)."""
        return self.line.scores[self.kept] / np.sqrt(self.eigenvalues)

    @property
    def prior_share(self) -> np.ndarray:
        """I − L′L, the part of their covariance over σ² that the null model's prior gives, (k, k)."""
        return np.eye(len(self.kept)) - self._residuals.T @ self._residuals

    @property
    def loadings(self) -> np.ndarray:
        """G, (M + p, k), such that L = [T Z]·G at any rows of the data."""
        joint, null_fit = self.joint, self.line.start
        features = np.zeros((sum(joint.ranks), len(self.kept)))
        features[: len(null_fit.scale)] = -null_fit.fitted_to(self._directions)
        ends = np.cumsum([columns.shape[1] for *_, columns in self.parts])
        for (which, factor, _), own in zip(self.parts, np.split(self._mixture(), ends[:-1]), strict=True):
            features[joint.blocks[which]] = np.dot(factor, own)
        return np.vstack([-joint.null_regression[:, :-1] @ features, features])

    def _mixture(self) -> np.ndarray:
        """How the columns of all the `parts` make up each direction, (columns, k)."""
        kernel = np.hstack([columns for *_, columns in self.parts])
        if kernel.shape == self.line.columns.shape:
            return self.line.rotation[:, self.kept] / np.sqrt(self.eigenvalues)
        # The line has fewer columns with the same kernel. Dividing by a tiny eigenvalue magnifies the
        # rounding along the leading directions, which is then taken out again.
        mixture = kernel.T @ self._residuals / self.eigenvalues
        return 2 * mixture - mixture @ (self._residuals.T @ (kernel @ mixture))

    @cached_property
    def _directions(self) -> np.ndarray:
        return self.line.directions[:, self.kept] / np.sqrt(self.eigenvalues)

    @cached_property
    def _residuals(self) -> np.ndarray:
        """L, rotated as the problem's rows are."""
        return self.line.start.residuals_of(self._directions)


def alternative(
    joint: Problem, null_fit: Solution, traces: Sequence[float], unpenalised: int
) -> Scores | None:
    """The sum of the subspaces of `joint` that follow the null model's, diagonalised after whitening by it.

    Each is scaled to its entry of `traces`. The first `unpenalised` are also made orthonormal, so that their
    units and contrasts do not matter. None if nothing is left of them.
    """
    parts: list[tuple[int, np.ndarray | float, np.ndarray]] = []
    for which, share in enumerate(traces, len(null_fit.theta)):
        columns = joint.features[:, joint.blocks[which]]
        if which < len(null_fit.theta) + unpenalised:
            orthonormal, upper = np.linalg.qr(columns)
            line = Line.along(null_fit, orthonormal)
            factor = line.rotation / np.sqrt(line.eigenvalues * len(line.eigenvalues) / share)
            parts.append((which, np.linalg.solve(upper, factor), orthonormal @ factor))
        elif joint.traces[which] > 0:
            trace = np.vdot(columns, null_fit.residuals_of(columns))
            if trace > 1e-13 * joint.traces[which]:
                parts.append((which, np.sqrt(share / trace), columns * np.sqrt(share / trace)))
    if not sum(columns.shape[1] for *_, columns in parts):
        return None
    line = Line.along(null_fit, np.hstack([columns for *_, columns in parts]))
    resolved = np.flatnonzero(line.eigenvalues > _RESOLVED * line.eigenvalues[-1])[::-1]
    return Scores(joint, parts, line, resolved[: joint.n - joint.null_size])


def set_apart(joint: Problem, scatter: Scatter, which: int, others: Sequence[int]) -> tuple[Problem, Scatter]:
    """With one subspace's features less their regression on those of some `others`, beside T."""
    own, given = joint.columns([], [which]), joint.columns([], others)
    axes, upper = np.linalg.qr(joint.root[joint.null_size :, given])
    slopes = np.linalg.solve(upper, axes.T @ joint.root[joint.null_size :, own])
    root, rows, rest = (each.copy() for each in (joint.root, scatter.rows, scatter.rest))
    for each in (root, rows, rest):
        each[:, own] -= each[:, given] @ slopes
    return replace(joint, root=root), replace(scatter, rows=rows, rest=rest)


def speckman(
    problem: Problem, theta: np.ndarray, wanted: Sequence[int]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The Denby–Speckman estimate for columns S of T, with its posterior and sampling variances over σ².

    With P = I − A₀ the residuals from the other terms, β = (S′P²S)⁻¹S′P²y. Under the Bayes model,
    which counts its bias, its covariance is σ²(S′P²S)⁻¹ S′P³S (S′P²S)⁻¹.
    """
    others = [column for column in range(problem.null_size) if column not in wanted]
    # S rides along as one more subspace, held at θ = 0, so that it is rotated with the rest.
    joint = problem.regrouped(others, [*(problem.columns([], [b]) for b in range(len(theta))), wanted])
    smoother = solve(joint, np.append(theta, 0.0))
    orthonormal, triangle = np.linalg.qr(smoother.residuals_of(joint.features[:, joint.blocks[-1]]))
    weights = np.linalg.solve(triangle, orthonormal.T).T
    on_response = smoother.residuals_of(weights)
    variances = (np.einsum("ij,ij->j", own, on_response) for own in (weights, on_response))
    return smoother.residual @ weights, next(variances), next(variances)
