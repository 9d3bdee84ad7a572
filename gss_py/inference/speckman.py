"""The Denby–Speckman estimate of the parametric coefficients (Wahba 6.2).

With S the parametric columns and P = I − A₀ the residuals from the other terms, β = (S′P²S)⁻¹S′P²y. It is
less biased than the penalised estimate when S follows the smoothed variables. Under the Bayes model, which
counts that bias, its covariance is σ²(S′P²S)⁻¹ S′P³S (S′P²S)⁻¹.
"""

import numpy as np
import pandas as pd

from gss_py.engine.problem import Problem
from gss_py.engine.solution import solve
from gss_py.errors import FitError
from gss_py.inference.components import estimate_table, parametric_columns
from gss_py.inference.constrained import refuse_constrained
from gss_py.posterior.model import Model


def speckman_table(model: Model) -> pd.DataFrame:
    refuse_constrained(model, "speckman()")
    named, problem = parametric_columns(model), model.problem
    if not named or model.interpolates:
        raise FitError(
            "The Denby–Speckman estimate needs a parametric term, such as lin(z), and smoothing above 0."
        )
    wanted = [column for _, column in named]
    others = [column for column in range(problem.null_size) if column not in wanted]
    # S rides along as one more subspace, held at θ = 0, so that it is rotated with the rest.
    order = np.concatenate([problem.columns(others, range(len(problem.ranks))), wanted, [-1]])
    joint = Problem.from_rows(problem.root[:, order], len(others), [*problem.ranks, len(wanted)], problem.n)
    smoother = solve(joint, np.append(model.theta, 0.0))
    orthonormal, triangle = np.linalg.qr(smoother.residuals_of(joint.features[:, joint.blocks[-1]]))
    weights = np.linalg.solve(triangle, orthonormal.T).T
    on_response = smoother.residuals_of(weights)
    variance = np.einsum("ij,ij->j", weights, on_response)
    least = model.guarded_sigma**2 * np.einsum("ij,ij->j", on_response, on_response)
    return estimate_table(model, [name for name, _ in named], smoother.residual @ weights, variance, least)
