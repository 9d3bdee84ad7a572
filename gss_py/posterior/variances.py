"""The covariances of the random effects as estimates, and what their uncertainty does to limits.

The parameters ψ are the entries of those covariances over σ², and log σ². If a variance σ²v(ψ) has a log with
the variance w, it is about a multiple of χ² on 2/w degrees of freedom (Satterthwaite 1946).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import pinvh

from gss_py.columns.random import RandomTerm
from gss_py.data import Rows
from gss_py.engine.criteria import by_likelihood
from gss_py.engine.solution import solve
from gss_py.engine.variances import LEAST_RATIO, EffectsPosterior, level_weights, unit_change
from gss_py.posterior.base import Posterior
from gss_py.posterior.grouped import GroupedPosterior

# A level's effect with a signal-to-noise ratio below this has a variance of zero.
_ZERO_RATIO = 1e-5


@dataclass(frozen=True, eq=False)
class Covariance:
    """That of a `batch` of a term's effects: LL′, for L = `scale`, (s, s), and the u at these `positions`.

    `ratios` are the signal-to-noise ratios of L's columns, and `weights` turn each variance into one.
    """

    item: RandomTerm
    batch: list[int]
    positions: np.ndarray
    scale: np.ndarray
    ratios: np.ndarray
    weights: np.ndarray
    is_free: bool

    @cached_property
    def is_zero(self) -> np.ndarray:
        """For each effect."""
        return np.square(self.scale).sum(axis=1) * self.weights < _ZERO_RATIO

    @property
    def is_singular(self) -> bool:
        return bool((self.ratios < _ZERO_RATIO).any())

    @cached_property
    def matrix(self) -> np.ndarray:
        """Over σ²."""
        return self.scale @ self.scale.T * np.outer(~self.is_zero, ~self.is_zero)

    def relative(self, i: int, j: int) -> np.ndarray:
        """The dM that raises entry (i, j) by 1."""
        inverse = np.linalg.inv(self.scale)
        return inverse @ unit_change(len(inverse), i, j) @ inverse.T


@dataclass(frozen=True, eq=False)
class Variances:
    """`fixed` is θ where the user held it."""

    posterior: Posterior
    fixed: np.ndarray
    known_sigma: float | None

    @cached_property
    def covariances(self) -> list[Covariance]:
        posterior, found = self.posterior, list[Covariance]()
        if isinstance(posterior, GroupedPosterior):
            grouped, weights = posterior.grouped, level_weights(posterior.elimination)
            for k, (item, batch) in enumerate(grouped.owners):
                root, positions = posterior.roots[k], grouped.batches[k].positions
                mixing = item.mixing if item.is_joint(batch) else np.eye(1)
                ratios, own = (np.square(x).sum(axis=0) * weights[k] for x in (root, np.linalg.inv(mixing)))
                found.append(Covariance(item, batch, positions, mixing @ root, ratios, own, grouped.free[k]))
            return sorted(found, key=lambda own: own.item.term)
        problem, count = posterior.solution.problem, 0
        for item in posterior.design.random:
            for k, b in enumerate(item.subspaces):
                positions = np.arange(count, count := count + problem.ranks[b])[:, None]
                weight = np.array([max(problem.raw_traces[b] / problem.ranks[b], 1e-200)])
                theta, is_free = (
                    np.maximum(posterior.solution.theta[b], LEAST_RATIO / weight),
                    np.isnan(self.fixed[b]),
                )
                found.append(
                    Covariance(item, [k], positions, theta[None] ** 0.5, theta * weight, weight, is_free)
                )
        return found

    @cached_property
    def effects(self) -> EffectsPosterior:
        posterior = self.posterior
        problem, theta = posterior.solution.problem, posterior.solution.theta.copy()
        if isinstance(posterior, GroupedPosterior):
            return EffectsPosterior.of(posterior.elimination, solve(problem, theta))
        subspaces = [own.item.subspaces[own.batch[0]] for own in self.covariances]
        theta[subspaces] = [own.scale.item() ** 2 for own in self.covariances]
        solution, columns = solve(problem, theta), problem.columns([], subspaces)
        slopes = np.zeros((len(columns), problem.width))
        slopes[np.arange(len(columns)), columns] = 1 / solution.scale[columns - problem.null_size]
        return EffectsPosterior(solution, solution.scaled[columns - problem.null_size], slopes)

    @cached_property
    def parameters(self) -> list[tuple[Covariance, int, int]]:
        """The entries that were estimated, but for those of an effect without variance."""
        return [
            (own, i, j)
            for own in self.covariances
            for i in range(len(own.scale))
            for j in range(i + 1)
            if own.is_free and not own.is_zero[[i, j]].any()
        ]

    @cached_property
    def uncertainty(self) -> np.ndarray:
        """The covariance of ψ, (m + 1, m + 1), by the average information. A known σ has none."""
        changes = [(own.positions, own.relative(i, j)) for own, i, j in self.parameters]
        (inner, totals), solution = self.effects.information(changes), self.effects.solution
        whole = np.block([[inner, totals[:, None]], [totals, solution.penalised_rss]])
        whole /= 2 * max(by_likelihood(self.known_sigma).sigma(solution) ** 2, 1e-280)
        length = np.sqrt(whole.diagonal().clip(1e-280))
        length[-1] = length[-1] if self.known_sigma is None else np.inf
        return pinvh(whole / np.outer(length, length), atol=1e-10) / np.outer(length, length)

    def between_levels(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        """What the effects of new levels add to the variance of η over σ², (n,), and its slopes in ψ, (n, m)."""
        at, variance, slopes = self.posterior.design.locations(rows), np.zeros(len(rows)), {}
        for own in self.covariances:
            kernels = own.item.kernels(at, own.batch) * (at.points[own.item.grouping] < 0)[:, :, None]
            variance += np.einsum("nij,ij->n", kernels, own.matrix)
            slopes[own] = kernels * (2 - np.eye(len(own.scale)))
        return variance, np.array([slopes[own][:, i, j] for own, i, j in self.parameters]).T

    def degrees(
        self, matrix: np.ndarray, variance: np.ndarray, slopes: np.ndarray | float = 0.0
    ) -> np.ndarray:
        """Those of a `variance` over σ², (k,): that of matrix·(d, b), and more with these `slopes` in ψ."""
        if not self.parameters:
            return np.full(len(matrix), np.inf)
        own = np.column_stack([np.einsum("ij,ij->i", matrix @ form, matrix) for form in self._forms])
        relative = np.column_stack([(own + slopes) / variance.clip(1e-280)[:, None], np.ones(len(matrix))])
        return np.maximum(2 / np.einsum("ij,ij->i", relative @ self.uncertainty, relative).clip(1e-12), 1.0)

    @cached_property
    def _forms(self) -> list[np.ndarray]:
        """The derivative in each parameter of the coefficients' covariance."""
        shared, forms = self.effects.shared, []
        for own, i, j in self.parameters:
            rows = shared[own.positions]
            forms.append(np.tensordot(rows, own.relative(i, j) @ rows, ((0, 1), (0, 1))))
        return forms
