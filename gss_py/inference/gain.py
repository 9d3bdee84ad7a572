"""How much a term matters to prediction, which on many rows its p-value does not say."""

from collections.abc import Sequence

import numpy as np

from gss_py.engine.scatter import Scatter
from gss_py.engine.search import Tuning
from gss_py.engine.solution import Solution, solve
from gss_py.inference.hypotheses import Tester


def held_out_gain(tester: Tester, tested: Sequence[int], among: Sequence[int]) -> float:
    """The share by which some terms lower the error of the model of the terms `among`, on rows left out.

    Each row, or each cluster, is left out in turn at a fixed θ. The error is the sum of squares, or for a
    family the deviance to second order.
    """
    model, scatter = tester.model, tester.scatter
    assert scatter is not None

    def fitted(terms: Sequence[int], search: bool) -> tuple[Solution, Scatter]:
        null, subspaces = model.design.parts(terms)
        problem, theta = model.problem.restricted(null, subspaces), model.gml_solution.theta[subspaces]
        tuning = Tuning.by_gml(problem, tester.known_sigma)
        fit = tuning.local(problem, theta, rough=True).solution if search else solve(problem, theta)
        return fit, scatter.on(model.problem.columns(null, subspaces))

    fit, units = fitted(among, False)
    own, rest = _left_out(fit, units)
    others, other_rest = _left_out(*fitted([k for k in among if k not in tested], True))
    # What a unit alone decides, such as a cluster's own level, cannot be predicted without it.
    others = units.restored(fit, 0.0, others)[0]
    without = others @ others + other_rest
    return float((without - own @ own - rest) / max(without + model.deviances.excess, 1e-290))


def _left_out(fit: Solution, scatter: Scatter) -> tuple[np.ndarray, float]:
    """The errors of the rows that are at hand, and the sum of squares of the others, as GCV gives it."""
    plain, n = scatter.residuals(fit.coefficients), fit.problem.n
    others = max(fit.rss - plain @ plain, 0.0) * bool(len(scatter.rest))
    return scatter.restored(fit, 1.0)[0], others * (n / max(fit.residual_df, 1.0)) ** 2
