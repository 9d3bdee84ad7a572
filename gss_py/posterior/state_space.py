"""The exact posterior of a single s(x), from the Kalman smoother (Wahba 11.1).

A finite basis goes with it, to carry tests and draws. What that basis misses is known, so it is put back.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gss_py.columns.derivatives import expand, refuse_too_rough
from gss_py.columns.design import Design
from gss_py.columns.queries import Functionals, Query, factor_at, known_part
from gss_py.columns.sampling import chunks
from gss_py.data import Rows
from gss_py.data.prediction import PairedRows
from gss_py.engine.curve_solution import CurveSolution
from gss_py.engine.problem import Problem
from gss_py.engine.solution import Solution
from gss_py.posterior.base import Centred, Posterior
from gss_py.spaces.basis import Basis
from gss_py.spaces.interval import Interval


def posterior_of(design: Design, basis: Basis, solution: Solution) -> Posterior:
    """The kind that suits the solver."""
    if isinstance(solution, CurveSolution):
        return StateSpacePosterior(design, basis, solution)
    return Posterior(design, basis, solution)


@dataclass(frozen=True, eq=False)
class StateSpacePosterior(Posterior):
    solution: CurveSolution

    @property
    def is_exact(self) -> bool:
        return True

    @cached_property
    def outruns_basis(self) -> bool:
        curve = self.solution.curve
        return curve.theta >= curve.interpolating_theta or self.solution.is_coarse

    def at(self, problem: Problem, theta: np.ndarray) -> Solution:
        return CurveSolution(problem, theta, self.solution.curve)

    def functionals(self, query: Query, rows: Rows, with_variance: bool) -> Functionals:
        part, theta = super().functionals(query, rows, with_variance), self.solution.theta
        # The smoother has no covariance between places, so a difference keeps the basis's variance.
        with_variance = with_variance and not isinstance(rows, PairedRows)
        mean, variance = self._of_query(query, rows, with_variance)
        left_out = part.left_out
        if with_variance and theta[0]:
            left_out = (variance - self.variance(part.matrix))[:, None] / theta
        return Functionals(part.matrix, mean - part.matrix @ self.coefficients, left_out)

    def values(self, query: Query, rows: Rows) -> np.ndarray:
        return self._of_query(query, rows, False)[0]

    def leverage_at(self, rows: Rows) -> np.ndarray:
        whole, parts = Query.of(self.design), chunks(len(rows), 1)
        return np.concatenate([self._of_query(whole, rows.take(part), True)[1] for part in parts])

    @cached_property
    def intercept(self) -> tuple[float, float]:
        """The mean of f over the domain, or over the data. There it is ȳ, since the constant is free."""
        curve = self.solution.curve
        if self._margin.anchors is None:
            return curve.intercept
        return float(np.average(curve.means, weights=curve.weights)), 1 / float(curve.weights.sum())

    @property
    def penalties(self) -> np.ndarray:
        return np.array([self.solution.curve.fit.penalty])

    def term_squares(self, data: Problem, term: int) -> float:
        curve = self.solution.curve
        return float(
            curve.weights @ (curve.fit.states[0] - np.average(curve.means, weights=curve.weights)) ** 2
        )

    def subspace_squares(self, data: Problem) -> np.ndarray:
        """The penalised part lacks the polynomial that fits f over the data, or ∫f and each kₗ·∫f⁽ˡ⁾."""
        curve, margin = self.solution.curve, self._margin
        states, values = curve.fit.states, curve.fit.states[0] - self.intercept[0]
        null = margin.null(self.knots(0)[:, None], (0,))
        if margin.anchors is None:
            values -= null @ (states[:-1, -1] - states[:-1, 0])
        else:
            values -= null @ np.average(null.T * values, axis=1, weights=curve.weights)
        return np.array([curve.weights @ values**2])

    def centred(self, data: Problem, terms: tuple[int, ...]) -> Centred:
        """The whole fit is exact, and is the one term, centred, plus ȳ."""
        level = self.design.response_centre + self.solution.problem.means[-1]
        return Centred(Query(terms, intercept=True), np.zeros(self.width), float(level))

    def curve_values(self, term: int, points: np.ndarray, order: int) -> np.ndarray:
        return self._moments(points, [(np.ones(1), order)], -(order == 0), False)[0]

    def knots(self, which: int) -> np.ndarray:
        return self._margin.lower + self._margin.width * self.solution.curve.knots

    @property
    def _margin(self) -> Interval:
        margin = self.design.margins[0]
        assert isinstance(margin, Interval)
        return margin

    def _of_query(self, query: Query, rows: Rows, with_variance: bool) -> tuple[np.ndarray, np.ndarray]:
        design, pieces = self.design, []
        for component in (design.components[term] for term in query.terms):
            for factor, derivative in expand(design, component, query.derivative):
                refuse_too_rough(design, component, derivative, with_variance)
                pieces.append((factor_at(design, query, factor, rows), derivative[0][0]))
        intercepts = 0 if query.derivative else query.intercept - len(query.terms)
        points = design.locations(rows).points.get(0, np.zeros((len(rows), 1)))
        mean, variance = self._moments(points, pieces, intercepts, with_variance)
        return mean + known_part(design, query, rows), variance

    def _moments(
        self,
        points: np.ndarray,
        pieces: Sequence[tuple[np.ndarray, int]],
        intercepts: int,
        with_variance: bool,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance of Σ weight·f⁽ᵒʳᵈᵉʳ⁾ + `intercepts` × `intercept`."""
        curve, u = self.solution.curve, self._margin.unit(points)
        mean, loadings = np.zeros(len(u)), np.zeros((curve.m, len(u)))
        for weight, order in pieces:
            scaled = weight / self._margin.width**order
            mean += scaled * curve.pieces(u, order)
            if with_variance:
                loadings[order] += scaled
        if intercepts:
            mean += intercepts * self.intercept[0]
        if not with_variance:
            return mean, np.zeros(len(u))
        if self._margin.anchors is None:
            return mean, curve.variance(u, loadings, intercepts)
        # The covariance of f's mean over the data with any value of f is that mean's own variance.
        shared = intercepts * (2 * loadings[0] + intercepts) * self.intercept[1]
        return mean, (curve.variance(u, loadings, 0) + shared).clip(0)
