"""REML for the covariances of random effects, by Newton's method with the average information.

With E = Λ′Z′PZΛ, a change L·dM·L′ in one covariance moves −2 log likelihood by tr(Γ dM), where Γ sums
E − uu′/σ² over the draws of its batch. The average information is cᵢ′Ecⱼ/σ², for cᵢ = (I ⊗ dMᵢ)u (Gilmour,
Thompson and Cullis 1995). A step multiplies L by a triangular I + Δ, so a singular covariance is an
ordinary minimum.
"""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gss_py.engine.criteria import LaplaceCorrected, by_likelihood
from gss_py.engine.grouped import Elimination
from gss_py.engine.search import Tuning
from gss_py.engine.solution import Solution

# The least and the largest signal-to-noise ratio of a level's effect. The first stands for zero.
LEAST_RATIO, _LARGEST_RATIO = 1e-9, 1e11
_MOST_STEPS = 100
_FIRST_STEPS = 2


@dataclass(frozen=True, eq=False)
class EffectsPosterior:
    """u has the `mean`, (Q,), and moves with the coefficients of the `solution` by `slopes`, (Q, M + p).

    Beside those it is known, unless it was left to an `elimination`.
    """

    solution: Solution
    mean: np.ndarray
    slopes: np.ndarray
    elimination: Elimination | None = None

    @classmethod
    def of(cls, elimination: Elimination, solution: Solution) -> "EffectsPosterior":
        slopes = -elimination.slopes[:, :-1]
        return cls(solution, elimination.scaled(solution.coefficients), slopes, elimination)

    @cached_property
    def shared(self) -> np.ndarray:
        """The covariance over σ² of u with the coefficients, (Q, M + p)."""
        return self.slopes @ self.solution.covariance_times(np.eye(self.slopes.shape[1]))

    def influence_times(self, columns: np.ndarray) -> np.ndarray:
        """E·columns, (Q, k)."""
        own = self.elimination.solved(columns) if self.elimination else 0.0
        return columns - own - self.shared @ (self.slopes.T @ columns)

    def influences(self, positions: np.ndarray) -> np.ndarray:
        """The blocks of E for a batch, (draws, s, s)."""
        own = self.elimination.covariances(positions) if self.elimination else 0.0
        shared = np.einsum("kip,kjp->kij", self.shared[positions], self.slopes[positions])
        return np.eye(positions.shape[1]) - own - shared

    def edf(self) -> list[float]:
        """Each eliminated batch's part of tr A, in which constraints that bind are held fixed."""
        assert self.elimination is not None
        shares, covariances = 1 - self.solution.leverage(self.slopes), self.elimination.covariances
        return [
            max(shares[own.positions].sum() - np.einsum("kii", covariances(own.positions)).sum(), 0.0)
            for own in self.elimination.batches
        ]

    def information(self, changes: Sequence[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
        """cᵢ′Ecⱼ and cᵢ′u, for changes that are each a batch's positions and a dM."""
        columns = np.zeros((len(self.mean), len(changes)))
        for k, (positions, change) in enumerate(changes):
            columns[positions, k] = self.mean[positions] @ change
        return columns.T @ self.influence_times(columns), self.mean @ columns


@dataclass(frozen=True, eq=False)
class GroupedFit:
    """`value` is −2 log restricted likelihood, up to what all covariances share."""

    elimination: Elimination
    solution: Solution
    value: float
    converged: bool = True


def with_effects(
    elimination: Elimination, solution: Solution, edf: Sequence[float] | None = None
) -> Solution:
    """A copy with the sums of the whole model, in which u is fitted too, and takes these `edf`."""
    whole, mean = copy(solution), elimination.scaled(solution.coefficients)
    vars(whole).update(
        rss=max(solution.rss - float(mean @ mean), 1e-16 * solution.rss),
        penalised_rss=solution.penalised_rss,
        log_det=solution.log_det
        + elimination.log_det
        + solution.problem.null_log_det
        - elimination.products.null_log_det,
        residual_df=solution.residual_df - sum(edf or EffectsPosterior.of(elimination, solution).edf()),
    )
    return whole


def unit_change(size: int, i: int, j: int) -> np.ndarray:
    """The symmetric matrix with a 1 at (i, j)."""
    change = np.zeros((size, size))
    change[i, j] = change[j, i] = 1.0
    return change


def level_weights(elimination: Elimination) -> list[float]:
    """For each batch, the mean of the diagonal of Z′Z. Times a variance, it is a signal-to-noise ratio."""
    squares = elimination.products.effects.diagonal()
    return [max(float(squares[batch.positions].mean()), 1e-200) for batch in elimination.batches]


@dataclass(frozen=True, eq=False)
class VarianceSearch:
    """Moves the covariances that are `free`, and at each of them the θ that are NaN in `fixed`."""

    free: Sequence[bool]
    fixed: np.ndarray
    known_sigma: float | None
    tolerance: float = 1e-6

    def at(self, elimination: Elimination, theta: np.ndarray | None) -> GroupedFit:
        problem, criterion = elimination.problem, by_likelihood(self.known_sigma)
        constant = problem.null_log_det + elimination.log_det
        if elimination.products.pulls.any():
            criterion = LaplaceCorrected(criterion, elimination.correction[0])
            constant += elimination.correction[1]
        solution = Tuning(criterion, self.fixed).local(problem, theta).solution
        return GroupedFit(elimination, solution, criterion.value(solution) + constant)

    def descend(self, fit: GroupedFit, is_far: bool = False) -> GroupedFit:
        """From a fit that `is_far`, the first steps are those of Fellner and Schall's fixed point."""
        free, weights = np.flatnonzero(self.free).tolist(), level_weights(fit.elimination)

        def moved(fit: GroupedFit, factors: list[np.ndarray]) -> GroupedFit:
            roots = list(fit.elimination.roots)
            for k, factor in zip(free, factors, strict=True):
                axes, sizes, _ = np.linalg.svd(roots[k] @ factor)
                roots[k] = axes * np.sqrt(
                    (sizes**2 * weights[k]).clip(LEAST_RATIO, _LARGEST_RATIO) / weights[k]
                )
            return self.at(replace(fit.elimination, roots=tuple(roots)), fit.solution.theta)

        for count in range(_MOST_STEPS * bool(free)):
            promised, ratios, factors = self._step(fit, free, weights)
            if promised < self.tolerance:
                return fit
            trials = [factors(length) for length in 0.3 ** np.arange(6)]
            if is_far and count < _FIRST_STEPS:
                trials.insert(0, [np.diag(np.sqrt(own.clip(1e-2, 1e4))) for own in ratios])
            better = next(
                (own for own in (moved(fit, trial) for trial in trials) if own.value < fit.value), None
            )
            if better is None:
                # No decrease shows above rounding. That is convergence only if little was promised.
                return replace(fit, converged=promised < 1e-2)
            fit = better
        return replace(fit, converged=not free)

    def _step(
        self, fit: GroupedFit, free: list[int], weights: list[float]
    ) -> tuple[float, list[np.ndarray], Callable[[float], list[np.ndarray]]]:
        """The decrease promised, the fixed point's ratios, and each I + Δ for a share of the step."""
        elimination, problem = fit.elimination, fit.solution.problem
        effects = EffectsPosterior.of(elimination, fit.solution)
        variance = by_likelihood(self.known_sigma).sigma(fit.solution) ** 2
        pull = np.zeros_like(effects.mean)
        if (pulls := elimination.products.pulls).any():
            pull = elimination.solved((pulls[: len(pull)] @ elimination.scale)[:, None])[:, 0]
            pull += effects.shared @ elimination.correction[0]
        changes, places, gradient, bends, ratios = [], [], [], [], []
        for order, k in enumerate(free):
            positions = elimination.batches[k].positions
            mean, expected = effects.mean[positions], effects.influences(positions).sum(axis=0)
            seen = (mean / variance - pull[positions]).T @ mean
            slope = expected - (seen + seen.T) / 2
            ratios.append(seen.diagonal() / expected.diagonal().clip(1e-300))
            sizes = np.square(elimination.roots[k]).sum(axis=0) * weights[k]
            for i, j in np.argwhere(np.tri(len(slope))).tolist():
                at_bound = sizes[i] < 2 * LEAST_RATIO if slope[i, i] > 0 else 2 * sizes[i] > _LARGEST_RATIO
                if not at_bound or (i != j and sizes[j] > 2 * LEAST_RATIO):
                    changes.append((positions, unit_change(len(slope), i, j) * (1 + (i == j))))
                    places.append((order, i, j))
                    gradient.append(2 * slope[i, j])
                    bends.append(2 * max(slope[i, i], 0.0))
        hessian, totals = effects.information(changes)
        if self.known_sigma is None:
            hessian -= np.outer(totals, totals) / (variance * (problem.n - problem.null_size))
        hessian = hessian / variance + np.diag(bends)
        length = np.sqrt(hessian.diagonal().clip(1e-60))
        values, axes = np.linalg.eigh(hessian / np.outer(length, length))
        step = -(axes @ (np.array(gradient) / length @ axes / np.maximum(values, 1e-9))) / length

        def factors(share: float) -> list[np.ndarray]:
            found = [np.eye(len(own)) for own in ratios]
            for (order, i, j), move in zip(places, share * step, strict=True):
                if i != j:
                    found[order][i, j] = move
                elif move > 0:
                    # Linear in the variance, so that it can leave zero. From far below that only doubles it.
                    ratio = ratios[order][i]
                    found[order][i, i] = np.sqrt(max(1 + 2 * move, ratio**share if ratio > 2 else 0.0))
                else:
                    found[order][i, i] = max(1 + move, 0.0)
            return found

        return float(-step @ gradient), ratios, factors
