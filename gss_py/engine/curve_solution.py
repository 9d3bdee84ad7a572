"""The linear-time fit of a single s(x), as a solution that the engine and inference can read.

The `Curve` gives the fit, its variances and the sums that criteria read. A reduced problem on a finite
basis goes with it, to start the search for θ and to carry tests and simulations.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from gss_py.engine.jets import Jet
from gss_py.engine.kalman import Curve
from gss_py.engine.newton import ceiling
from gss_py.engine.problem import Problem
from gss_py.engine.solution import ByFeatures

_STEP = 3e-3
_SUMS = "rss", "penalised_rss", "log_det", "residual_df"


class CurveSolution(ByFeatures):
    """The sums are the curve's; coefficients and draws are those of the finite basis, `reduced`."""

    def __init__(self, problem: Problem, theta: np.ndarray, curve: Curve) -> None:
        self.reduced = ByFeatures(problem, np.minimum(theta, ceiling(problem) / problem.traces.clip(1e-200)))
        # The factorisation is the reduced fit's own, so it is shared and not made again.
        vars(self).update(vars(self.reduced), theta=theta)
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
    def _missed(self) -> dict[str, tuple[float, float]]:
        """The first two derivatives, by differences, of the part of each sum that the finite basis misses."""

        def parts(fit: CurveSolution) -> np.ndarray:
            return np.array([getattr(fit, name) - getattr(fit.reduced, name) for name in _SUMS])

        below, above = (
            parts(CurveSolution(self.problem, self.theta * f, self.curve)) for f in (1 - _STEP, 1 + _STEP)
        )
        slopes, curvatures = (above - below) / (2 * _STEP), (above + below - 2 * parts(self)) / _STEP**2
        return dict(zip(_SUMS, zip(slopes, curvatures, strict=True), strict=True))

    def _corrected(self, jet: Jet, name: str) -> Jet:
        slope, curvature = self._missed[name]
        return Jet(getattr(self, name), jet.gradient + slope, jet.hessian + curvature)
