"""How much a term matters to prediction, which on many rows its p-value does not say."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from gss_py.engine.newton import NEAR_ZERO
from gss_py.engine.scatter import Scatter
from gss_py.engine.search import Tuning
from gss_py.engine.solution import Solution, solve
from gss_py.inference.hypotheses import Tester


class Gains:
    """Each row, or each cluster, is left out in turn at a fixed θ.

    The error is the sum of squares, or for a family the deviance to second order.
    """

    def __init__(self, tester: Tester) -> None:
        self.tester = tester
        # Successive gains share a model: the one that pairs are added to, or that terms are taken from.
        self._fitted = lru_cache(2)(self._fit)

    def of(self, tested: Sequence[int], among: Sequence[int]) -> float:
        """The share by which some terms lower the error of the model of the terms `among`."""
        fit, units, own, rest = self._fitted(tuple(among))
        *_, others, other_rest = self._fitted(tuple(k for k in among if k not in tested))
        # What a unit alone decides, such as a cluster's own level, cannot be predicted without it.
        others = units.restored(fit, 0.0, others)[0]
        without = others @ others + other_rest
        return float((without - own @ own - rest) / max(without + self.tester.model.deviances.excess, 1e-290))

    def _fit(self, terms: tuple[int, ...]) -> tuple[Solution, Scatter, np.ndarray, float]:
        model, scatter = self.tester.model, self.tester.scatter
        assert scatter is not None
        null, subspaces = model.design.parts(terms)
        problem, start = model.problem.restricted(null, subspaces), model.gml_solution.theta[subspaces]
        tuning = Tuning.by_gml(problem, self.tester.known_sigma)
        theta = tuning.local(problem, start, rough=True).solution.theta
        # Leverages are the cost, and subspaces that vanish add nothing to them.
        used = np.flatnonzero(theta * problem.traces > 2 * NEAR_ZERO)
        fit = solve(problem.restricted(range(len(null)), used.tolist()), theta[used])
        units = scatter.on(model.problem.columns(null, [subspaces[b] for b in used]))
        return fit, units, *_left_out(fit, units)


def _left_out(fit: Solution, scatter: Scatter) -> tuple[np.ndarray, float]:
    """The errors of the rows that are at hand, and the sum of squares of the others, as GCV gives it."""
    plain, n = scatter.residuals(fit.coefficients), fit.problem.n
    others = max(fit.rss - plain @ plain, 0.0) * bool(len(scatter.rest))
    return scatter.restored(fit, 1.0)[0], others * (n / max(fit.residual_df, 1.0)) ** 2
