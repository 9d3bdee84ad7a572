"""A second estimate of σ, for fits that use most of their degrees of freedom.

There a smooth truth makes σ̂ far too small, by GML above all, and the intervals with it. GCV with α = 1.4
stays away from interpolation, and its σ̂ does not share the fault. Limits are then kept at least as wide as
the fit's sampling error under that σ̂.
"""

import numpy as np

from gss_py.engine.criteria import Criterion, Gcv
from gss_py.engine.newton import descend
from gss_py.engine.solution import Solution

_GUARDED = Gcv(alpha=1.4)


def guarded_sigma(solution: Solution, criterion: Criterion) -> float:
    """The second σ̂, or 0 where the one that `criterion` gives can be trusted or was known."""
    problem, free = solution.problem, solution.theta * solution.problem.traces > 0
    if criterion.known_sigma is not None or 2 * solution.residual_df > problem.n - problem.null_size:
        return 0.0
    smoother = descend(problem, _GUARDED, solution.theta, free).solution
    return _GUARDED.sigma(smoother) if np.isfinite(_GUARDED.value(smoother)) else 0.0


def least_df(n: int, guarded: float) -> float:
    """The degrees of freedom behind the second σ̂ are at least these, since its fit has α tr A < n."""
    return n * (1 - 1 / _GUARDED.alpha) if guarded else 0.0


def least_variance(solution: Solution, rows: np.ndarray, guarded: float) -> np.ndarray:
    """The variance that limits for rows·(d, b) must allow at least, (k,)."""
    return guarded**2 * solution.sampling_variance(rows) if guarded else np.zeros(len(rows))
