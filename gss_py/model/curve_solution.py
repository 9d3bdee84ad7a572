"""The linear-time fit of a single s(x), as a solution that the engine and inference can read.

The `Curve` gives the fit, its variances and the sums that criteria read. A reduced problem on a finite
basis goes with it, to start the search for θ and to carry tests and simulations.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from gss_py.engine.jets import Jet
from gss_py.engine.newton import ceiling
from gss_py.engine.problem import Problem
from gss_py.engine.solution import ByFeatures
from gss_py.model.curve import Curve

_STEP = 1e-4


class CurveSolution(ByFeatures):
    """The sums are the curve's; coefficients and draws are those of the finite basis, `reduced`."""

    def __init__(self, problem: Problem, theta: np.ndarray, curve: Curve) -> None:
        super().__init__(problem, np.minimum(theta, ceiling(problem) / problem.traces.clip(1e-200)))
        self.reduced = ByFeatures(problem, self.theta)
        self.theta = theta
        self.curve = curve if curve.theta == theta[0] else replace(curve, theta=float(theta[0]))

    @cached_property
    def rss(self) -> float:
        return self.curve.fit.rss

    @cached_property
    def penalised_rss(self) -> float:
        return self.rss + (self.curve.fit.penalty / self.curve.theta if self.curve.theta else 0.0)

    @cached_property
    def log_det(self) -> float:
        return self.curve.fit.log_det

    @cached_property
    def residual_df(self) -> float:
        return self.curve.fit.residual_df

    @property
    def is_coarse(self) -> bool:
        """Whether the finite basis misses a real part of the curve."""
        return self.reduced.residual_df - self.residual_df > 0.1 * (self.problem.n - self.residual_df)

    def subspace_edf(self) -> np.ndarray:
        return np.array([max(self.problem.n - self.problem.null_size - self.residual_df, 0.0)])

    def likelihood_jets(self) -> tuple[Jet, Jet]:
        misfit, complexity = self.reduced.likelihood_jets()
        return self._corrected(misfit, "penalised_rss"), self._corrected(complexity, "log_det")

    def risk_jets(self) -> tuple[Jet, Jet]:
        misfit, complexity = self.reduced.risk_jets()
        return self._corrected(misfit, "rss"), self._corrected(complexity, "residual_df")

    @cached_property
    def _neighbour(self) -> "CurveSolution":
        return CurveSolution(self.problem, self.theta * (1 + _STEP), self.curve)

    def _corrected(self, jet: Jet, name: str) -> Jet:
        """What the finite basis misses is small and smooth in θ, so one difference gives its slope."""
        here, there = (getattr(fit, name) - getattr(fit.reduced, name) for fit in (self, self._neighbour))
        return Jet(getattr(self, name), jet.gradient + (there - here) / _STEP, jet.hessian)
