"""Some columns of a reduced problem, judged against the fit of the others (Wahba 6.2, 6.3)."""

from collections.abc import Sequence

import numpy as np

from gss_py.engine.lines import Line
from gss_py.engine.problem import Problem
from gss_py.engine.solution import Solution, solve


def alternative(joint: Problem, null_fit: Solution, traces: Sequence[float], unpenalised: int) -> Line | None:
    """The sum of the subspaces of `joint` that follow the null model's, diagonalised after whitening by it.

    Each is scaled to its entry of `traces`. The first `unpenalised` are also made orthonormal, so that their
    units and contrasts do not matter. None if nothing is left of them.
    """
    directions, kept = [], len(null_fit.theta)
    for which, share in enumerate(traces, kept):
        columns = joint.features[:, joint.blocks[which]]
        if which < kept + unpenalised:
            line = Line.along(null_fit, np.linalg.qr(columns)[0])
            directions.append(line.directions / np.sqrt(line.eigenvalues * len(line.eigenvalues) / share))
        elif joint.traces[which] > 0:
            trace = np.vdot(columns, null_fit.residuals_of(columns))
            if trace > 1e-13 * joint.traces[which]:
                directions.append(columns * np.sqrt(share / trace))
    if not sum(columns.shape[1] for columns in directions):
        return None
    return Line.along(null_fit, np.hstack(directions))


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
