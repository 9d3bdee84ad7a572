"""The search for θ: wide scans to find the right valley, and Newton's method within it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np
from scipy.optimize import brentq

from gss_py.engine.criteria import Criterion, Discrepancy, Gml, by_likelihood
from gss_py.engine.lines import Line
from gss_py.engine.newton import NEAR_ZERO, Optimum, ceiling, descend
from gss_py.engine.problem import Problem
from gss_py.engine.solution import Solution, solve

_WORTH_A_JUMP = 1e-3
_MANY_DF = 10.0
_ALIKE = 0.5
_MOST_EXCHANGES = 4


@dataclass(frozen=True, eq=False)
class Tuning:
    """How θ is set: held where `fixed` is not NaN, else by the criterion, then scaled to tr A = `df`."""

    criterion: Criterion
    fixed: np.ndarray
    df: float | None = None

    @classmethod
    def by_gml(cls, problem: Problem, known_sigma: float | None = None) -> "Tuning":
        return cls(by_likelihood(known_sigma), np.full(len(problem.ranks), np.nan))

    @property
    def held(self) -> np.ndarray:
        """θ with every free element at zero."""
        return np.where(np.isnan(self.fixed), 0.0, self.fixed)

    def free(self, problem: Problem) -> np.ndarray:
        return np.isnan(self.fixed) & (problem.traces > 0)

    def choose(self, problem: Problem, start: np.ndarray | None = None) -> Optimum:
        """The whole search, from `start` if there is a good guess."""
        optimum = self.look_around(self.local(problem, start))
        return replace(optimum, solution=self.finish(optimum.solution))

    def local(self, problem: Problem, start: np.ndarray | None = None, rough: bool = False) -> Optimum:
        """A local minimum near `start`, or else near the best point of a scan of the overall λ."""
        free, held = self.free(problem), self.held
        if not free.any():
            return Optimum(solve(problem, held))
        if start is not None:
            return descend(problem, self.criterion, np.where(free, start, held), free, rough)
        starts = [self._scan_overall(problem, held, self._even(problem))]
        if not self.criterion.by_likelihood and free.sum() > 1:
            # GML has fewer false minima, so its answer is a good second start for the other criteria.
            starts.append(Tuning(Gml(), self.fixed).local(problem, rough=True).solution.theta)
        first, *others = (descend(problem, self.criterion, theta, free, rough) for theta in starts)
        return next((other for other in others if self.improves(other.solution, first.solution)), first)

    def look_around(self, optimum: Optimum, patience: float = np.inf) -> Optimum:
        """Descend again from wherever a scan of one θ, or an exchange of two, suggests a better valley.

        It tries no more of them once they have taken `patience` steps.
        """
        problem = optimum.solution.problem
        free = self.free(problem)
        for _ in range(10):
            solution = optimum.solution
            scans = (self._scan_subspace(solution, b) for b in np.flatnonzero(free).tolist())
            for theta in chain((theta for theta in scans if theta is not None), self.exchanges(solution)):
                if patience <= 0:
                    return optimum
                found = descend(problem, self.criterion, theta, free)
                patience -= found.steps + 1
                if self.improves(found.solution, solution):
                    optimum = replace(found, steps=optimum.steps + found.steps)
                    break
            else:
                break
        return optimum

    def exchanges(self, solution: Solution) -> list[np.ndarray]:
        """θ with the work of one subspace handed to an idle one that is much like it.

        With correlated or skewed predictors each such choice has its own valley, which no scan sees.
        """
        problem, free = solution.problem, self.free(solution.problem)
        size = solution.theta * problem.traces
        alike = (problem.overlaps > _ALIKE) & np.outer(free & (size > 1), free) & (size[:, None] > 100 * size)
        exchanged = []
        for busy, idle in sorted(np.argwhere(alike).tolist(), key=lambda pair: -problem.overlaps[*pair])[
            :_MOST_EXCHANGES
        ]:
            theta = solution.theta.copy()
            theta[busy], theta[idle] = 0.0, size[busy] / problem.traces[idle]
            exchanged.append(theta)
        return exchanged

    def finish(self, solution: Solution) -> Solution:
        theta = self.finished_theta(solution)
        return solution if np.array_equal(theta, solution.theta) else solve(solution.problem, theta)

    def finished_theta(self, solution: Solution) -> np.ndarray:
        """Put a vanished θ at exactly zero, and meet the target for tr A or RSS if there is one."""
        problem, free = solution.problem, self.free(solution.problem)
        theta = np.where(free & (solution.theta * problem.traces < 2 * NEAR_ZERO), 0.0, solution.theta)
        return self.meet_target(problem, theta) if self.has_target and free.any() else theta

    @property
    def has_target(self) -> bool:
        return self.df is not None or isinstance(self.criterion, Discrepancy)

    def shortfall(self, solution: Solution) -> float:
        """How far the fit is from its target. It falls as θ grows."""
        if self.df is not None:
            return solution.residual_df - (solution.problem.n - self.df)
        return (self.criterion.score(solution) / self.criterion.sigma(solution) ** 2 - 1) * solution.problem.n

    def _even(self, problem: Problem) -> np.ndarray:
        """θ that gives every free subspace the same trace (Wahba 11.3)."""
        return self.free(problem) * problem.unit_theta

    def _handicap(self, n: int, residual_df: float, rival_df: float) -> float:
        """By how much a minimum must beat a rival that has `rival_df` degrees of freedom for error.

        Estimates of risk have chance minima at very rough fits (Wahba 4.9). So one that doubles tr A, and
        adds ten to it, must win by two standard errors of the difference. Likelihoods need no such care.
        """
        if self.criterion.by_likelihood or rival_df - residual_df < max(_MANY_DF, n - rival_df):
            return 0.0
        return 2 * n * (2 / max(residual_df, 1e-9) - 2 / max(rival_df, 1e-9)) ** 0.5

    def improves(self, candidate: Solution, incumbent: Solution) -> bool:
        n, value = candidate.problem.n, self.criterion.value
        challenge = value(candidate) + self._handicap(n, candidate.residual_df, incumbent.residual_df)
        return challenge + _WORTH_A_JUMP < value(incumbent) + self._handicap(
            n, incumbent.residual_df, candidate.residual_df
        )

    def _best_step(self, line: Line, steps: np.ndarray) -> int:
        """The best local minimum among increasing `steps`."""
        values, complexity = line.profile(self.criterion, steps)
        padded = np.concatenate([[np.inf], values, [np.inf]])
        lowest = (values <= padded[:-2]) & (values <= padded[2:]) & np.isfinite(values)
        best, *rougher = np.flatnonzero(lowest).tolist() or [0]
        n = line.start.problem.n
        if len(rougher) and complexity[-1] < 0.2 * n and values[-1] < values[-2] - 0.25 * n:
            # A few copied rows send RSS to zero while they keep their degrees of freedom. That is no valley.
            rougher = [i for i in rougher if self.criterion.by_likelihood or i < len(values) - 1]
        for i in rougher:
            handicap = self._handicap(n, complexity[i], complexity[best])
            if values[i] + handicap + _WORTH_A_JUMP < values[best]:
                best = i
        return int(best)

    def _scan_overall(self, problem: Problem, held: np.ndarray, shape: np.ndarray) -> np.ndarray:
        line = Line.along(solve(problem, held), problem.features * np.sqrt(shape)[problem.owner])
        if not len(line.eigenvalues):
            return held
        steps = line.steps()
        return held + shape * steps[self._best_step(line, steps)]

    def _scan_subspace(self, solution: Solution, which: int) -> np.ndarray | None:
        """θ with one element moved to a better valley, if its line has one."""
        problem, now = solution.problem, solution.theta[which]
        line = Line.of_subspace(solution, which)
        if not len(line.eigenvalues):
            return None
        highest = min(1e2 * max(now, 1 / line.eigenvalues[0]), ceiling(problem) / problem.traces[which])
        grid = np.exp(np.arange(np.log(1e-2 / problem.traces[which]), np.log(highest), 0.5))
        grid = np.sort(np.append(grid, [0.0, now]))
        best = self._best_step(line, grid - now)
        if abs(grid[best] - now) <= 0.3 * now + 2 * NEAR_ZERO / problem.traces[which]:
            return None
        theta = solution.theta.copy()
        theta[which] = grid[best]
        return theta

    def meet_target(
        self,
        problem: Problem,
        theta: np.ndarray,
        solver: Callable[[Problem, np.ndarray], Solution] = solve,
        largest: float | None = None,
    ) -> np.ndarray:
        """Scale the free θ's together, up to the `largest` θτ. Those at zero join in only if they must."""
        held, highest = self.held, np.log(largest or ceiling(problem))
        if self.shortfall(solver(problem, held)) <= 1e-9:
            return held
        # Where the shortfall can rise again, short steps find its first zero, or else its least value.
        is_monotone = not isinstance(self.criterion, Discrepancy) or self.criterion.is_monotone
        nearest = np.inf, np.zeros_like(held)
        for shape in (theta - held, theta - held + self._even(problem)):
            if not shape.any():
                continue
            shape = shape / (shape * problem.traces).max()

            def gap(log_size: float, shape: np.ndarray = shape) -> float:
                return self.shortfall(solver(problem, held + np.exp(log_size) * shape))

            # Rough fits are the costly ones, so the bracket rises by steps.
            low, high, stride = (-40.0, 15.0, 10.0) if is_monotone else (-40.0, 0.0, 0.5)
            while (short := gap(high)) > 0 and high < highest:
                nearest = (short, np.exp(high) * shape) if short < nearest[0] - _WORTH_A_JUMP else nearest
                low, high = high, min(high + stride, highest)
            if short <= 0:
                return held + np.exp(brentq(gap, low, high, xtol=1e-11)) * shape
        return held + (np.exp(highest) * shape if is_monotone else nearest[1])
