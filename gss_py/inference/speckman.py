"""The Denby–Speckman estimate of the parametric coefficients (Wahba 6.2).

It is less biased than the penalised estimate where the parametric columns follow the smoothed variables.
"""

import pandas as pd

from gss_py.engine.submodels import speckman
from gss_py.errors import FitError
from gss_py.inference.components import estimate_table, parametric_columns
from gss_py.inference.constrained import refuse_constrained
from gss_py.posterior.model import Model


def speckman_table(model: Model) -> pd.DataFrame:
    refuse_constrained(model, "speckman()")
    if model.options.vcov == "robust":
        raise FitError(
            f"speckman() has no sandwich standard errors. Fit without {model.options.robustness}, or use "
            "coefficients."
        )
    named, problem = parametric_columns(model), model.problem
    if not named or model.interpolates:
        raise FitError(
            "The Denby–Speckman estimate needs a parametric term, such as lin(z), and smoothing above 0."
        )
    estimate, variance, sampling = speckman(problem, model.theta, [column for _, column in named])
    return estimate_table(
        model, [name for name, _ in named], estimate, variance, model.guarded_sigma**2 * sampling
    )
