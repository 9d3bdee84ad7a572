"""A second estimate of σ, for fits that use most of their degrees of freedom.

There a smooth truth makes σ̂ far too small, by GML above all, and the intervals with it. GCV with α = 1.4
stays away from interpolation, and its σ̂ does not share the fault. Limits are then kept at least as wide as
the fit's sampling error under that σ̂.
"""

import numpy as np

from gss_py.engine.criteria import Gcv, UnbiasedRisk
from gss_py.engine.newton import descend
from gss_py.engine.search import Tuning
from gss_py.engine.solution import Solution


def guarded_sigma(solution: Solution, tuning: Tuning) -> float:
    """The second σ̂, or 0 where the first can be trusted, was given, or follows the user's own smoothing."""
    problem, criterion = solution.problem, Gcv(alpha=1.4)
    free, known = tuning.free(problem), isinstance(tuning.criterion, UnbiasedRisk)
    if (
        known
        or tuning.has_target
        or not free.any()
        or 2 * solution.residual_df > problem.n - problem.null_size
    ):
        return 0.0
    smoother = descend(problem, criterion, solution.theta, free).solution
    return criterion.sigma(smoother) if np.isfinite(criterion.value(smoother)) else 0.0


def least_variance(solution: Solution, rows: np.ndarray, guarded: float) -> np.ndarray:
    """The variance that limits for rows·(d, b) must allow at least, (k,)."""
    return guarded**2 * solution.sampling_variance(rows) if guarded else np.zeros(len(rows))
