"""Criteria for the smoothing parameters (Wahba chapter 4), as functions of a fit's four sums."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from math import exp, inf, isnan, sqrt
from typing import Any, ClassVar

import numpy as np

from gss_py.engine.jets import Jet, log
from gss_py.engine.problem import Problem
from gss_py.engine.solution import Solution

LEAST_SPARE_DF = 1e-6


class Criterion(ABC):
    """A criterion reads either the likelihood's sums or the risk's: see `Solution`.

    It is minimised on the scale of a deviance, where a difference of 1 is about the noise.
    """

    by_likelihood: bool = False
    known_sigma: float | None = None

    @abstractmethod
    def deviance(self, problem: Problem, misfit: Any, complexity: Any) -> Any:
        """Of (penalised_rss, log_det) or of (rss, residual_df): numbers, arrays or jets alike."""

    @abstractmethod
    def score(self, solution: Solution) -> float:
        """The criterion on its conventional scale."""

    def sigma(self, solution: Solution) -> float:
        """σ̂² = RSS/(n − tr A), unless σ is known."""
        return self.known_sigma or sqrt(solution.rss / solution.residual_df)

    def value(self, solution: Solution) -> float:
        if self.by_likelihood:
            value = self.deviance(solution.problem, solution.penalised_rss, solution.log_det)
        else:
            value = self.deviance(solution.problem, solution.rss, solution.residual_df)
        return inf if isnan(value) else float(value)

    def jet(self, solution: Solution) -> Jet:
        sums = solution.likelihood_jets() if self.by_likelihood else solution.risk_jets()
        return self.deviance(solution.problem, *sums)


@dataclass(frozen=True)
class Gml(Criterion):
    """(y′(I − A)y/n) / det⁺(I − A)^(1/(n − M)), with σ̂² = y′(I − A)y/(n − M)."""

    by_likelihood = True

    def deviance(self, problem: Problem, misfit: Any, complexity: Any) -> Any:
        return log(misfit) * (problem.n - problem.null_size) + complexity

    def score(self, solution: Solution) -> float:
        problem = solution.problem
        return exp(self.value(solution) / (problem.n - problem.null_size)) / problem.n

    def sigma(self, solution: Solution) -> float:
        return sqrt(solution.penalised_rss / (solution.problem.n - solution.problem.null_size))


@dataclass(frozen=True)
class KnownScaleGml(Criterion):
    """(y′(I − A)y/σ² − log det⁺(I − A))/n: minus twice the log marginal likelihood, for a known σ.

    `shift` is added to the misfit. It turns a working problem's sum of squares into a deviance.
    """

    known_sigma: float = 1.0
    shift: float = 0.0
    by_likelihood = True

    def deviance(self, problem: Problem, misfit: Any, complexity: Any) -> Any:
        return (misfit + self.shift) * self.known_sigma**-2 + complexity

    def score(self, solution: Solution) -> float:
        return self.value(solution) / solution.problem.n


def by_likelihood(known_sigma: float | None) -> Criterion:
    return Gml() if known_sigma is None else KnownScaleGml(known_sigma)


class _Adjusted(Criterion):
    """A `plain` criterion plus a smooth term, which wide scans and the score leave out."""

    def __init__(self, plain: Criterion) -> None:
        self.plain = plain
        self.by_likelihood, self.known_sigma = plain.by_likelihood, plain.known_sigma

    def deviance(self, problem: Problem, misfit: Any, complexity: Any) -> Any:
        return self.plain.deviance(problem, misfit, complexity)

    def score(self, solution: Solution) -> float:
        return self.plain.score(solution)

    def sigma(self, solution: Solution) -> float:
        return self.plain.sigma(solution)


class LaplaceCorrected(_Adjusted):
    """A criterion plus correction·(d, b)."""

    def __init__(self, plain: Criterion, correction: np.ndarray) -> None:
        super().__init__(plain)
        self.correction = correction

    def value(self, solution: Solution) -> float:
        return self.plain.value(solution) + float(self.correction @ solution.coefficients)

    def jet(self, solution: Solution) -> Jet:
        jet, member = self.plain.jet(solution), solution.problem.membership
        pull, split = (
            solution.shrunk(solution.adjusted(self.correction[None, :]).T),
            member * solution.scaled[:, None],
        )
        mixed = (member * pull).T @ (split - solution.shrunk(split))
        return Jet(self.value(solution), jet.gradient + pull[:, 0] @ split, jet.hessian - mixed - mixed.T)


class WithTail(_Adjusted):
    """A criterion plus what it would lose on features that the basis lacks, if their scores were only noise.

    Without that θ would grow for nothing, until the features at hand mimic the missing ones by cancelling.
    `tails` hold each subspace's sums of squares e. With s = θe and a = s/(1 + s), a feature costs
    log(1 + s) − a under a likelihood, and a² under a risk.
    """

    def __init__(self, plain: Criterion, tails: Sequence[np.ndarray]) -> None:
        super().__init__(plain)
        self.tails = tails

    def value(self, solution: Solution) -> float:
        return self.plain.value(solution) + float(self._costs(solution)[0].sum())

    def jet(self, solution: Solution) -> Jet:
        jet, (value, first, second) = self.plain.jet(solution), self._costs(solution)
        return Jet(jet.value + value.sum(), jet.gradient + first, jet.hessian + np.diag(second))

    def _costs(self, solution: Solution) -> np.ndarray:
        """For each subspace: the cost c, θc′ and θ²c″, (3, q)."""
        costs = []
        for theta, tail in zip(solution.theta, self.tails, strict=True):
            a = 1 - 1 / (1 + theta * tail)
            if self.by_likelihood:
                own = np.log1p(theta * tail) - a, a**2, a**2 * (1 - 2 * a)
            else:
                own = a**2, 2 * a**2 * (1 - a), 2 * a**2 * (1 - a) * (1 - 3 * a)
            costs.append(np.sum(own, axis=1))
        return np.transpose(costs)


@dataclass(frozen=True)
class Gcv(Criterion):
    """(RSS/n) / (1 − α tr A/n)². Very near interpolation both parts are rounding, and it has no value.

    `shift` is added to RSS.
    """

    alpha: float = 1.0
    known_sigma: float | None = None
    shift: float = 0.0

    def deviance(self, problem: Problem, misfit: Any, complexity: Any) -> Any:
        spare = complexity * (self.alpha / problem.n) + (1 - self.alpha)
        value = (log(misfit + self.shift) + log(spare) * -2) * problem.n
        return value if isinstance(value, Jet) else np.where(complexity > LEAST_SPARE_DF, value, np.nan)

    def score(self, solution: Solution) -> float:
        return exp(self.value(solution) / solution.problem.n) / solution.problem.n


@dataclass(frozen=True)
class UnbiasedRisk(Criterion):
    """RSS/n + 2ασ² tr A/n − σ², for a known σ (Wahba 4.7.1). `shift` is added to RSS."""

    known_sigma: float = 1.0
    alpha: float = 1.0
    shift: float = 0.0

    def deviance(self, problem: Problem, misfit: Any, complexity: Any) -> Any:
        return (
            (misfit + self.shift) * self.known_sigma**-2
            + complexity * (-2 * self.alpha)
            + (2 * self.alpha - 1) * problem.n
        )

    def score(self, solution: Solution) -> float:
        return self.value(solution) * self.known_sigma**2 / solution.problem.n


@dataclass(frozen=True)
class Discrepancy(UnbiasedRisk):
    """RSS/n, which the overall λ sets to σ² (Wahba 4.7.2). Unbiased risk sets the θ's proportions."""

    is_monotone: ClassVar[bool] = True

    def score(self, solution: Solution) -> float:
        return solution.rss / solution.problem.n


@dataclass(frozen=True)
class HallTitterington(Discrepancy):
    """RSS/(n − tr A) in its place (Wahba 4.7), which smooths less, and can rise again as λ falls."""

    is_monotone = False

    def score(self, solution: Solution) -> float:
        return solution.rss / max(solution.residual_df, LEAST_SPARE_DF)
