"""The covariances of the random effects as estimates, and what their uncertainty does to limits.

The parameters ψ are the entries of those covariances over σ², and log σ². If a variance σ²v(ψ) has a log with
the variance w, it is about a multiple of χ² on 2/w degrees of freedom (Satterthwaite 1946).
"""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import pinvh

from gss_py.columns.queries import Functionals
from gss_py.columns.random import RandomTerm
from gss_py.columns.sampling import chunks
from gss_py.data import Rows
from gss_py.engine.criteria import by_likelihood
from gss_py.engine.solution import solve
from gss_py.engine.variances import LEAST_RATIO, EffectsPosterior, level_weights, unit_change
from gss_py.posterior.base import Posterior
from gss_py.posterior.grouped import GroupedPosterior

# A level's effect with a signal-to-noise ratio below this has a variance of zero.
_ZERO_RATIO = 1e-5
_FEW_EFFECTS = 1000


@dataclass(frozen=True, eq=False)
class Covariance:
    """That of a `batch` of a term's coefficients: LL′, for L = `scale`, (s, s). Its u have `positions`.

    `weight` turns a variance into a signal-to-noise ratio.
    """

    item: RandomTerm
    batch: list[int]
    positions: np.ndarray
    scale: np.ndarray
    weight: float
    is_free: bool

    @property
    def mixing(self) -> np.ndarray:
        """From the coefficients to the effects as they were written."""
        return self.item.mixing if self.item.is_joint(self.batch) else np.eye(1)

    @cached_property
    def is_zero(self) -> np.ndarray:
        """For each effect."""
        squares = np.square(np.linalg.inv(self.mixing)).sum(axis=0)
        return np.square(self.mixing @ self.scale).sum(axis=1) * squares * self.weight < _ZERO_RATIO

    @property
    def is_singular(self) -> bool:
        return bool(np.square(self.scale).sum(axis=0).min() * self.weight < _ZERO_RATIO)

    @cached_property
    def matrix(self) -> np.ndarray:
        """The effects' covariance over σ²."""
        root = self.mixing @ self.scale * ~self.is_zero[:, None]
        return root @ root.T

    def relative(self, change: np.ndarray) -> np.ndarray:
        """The dM that makes this change in LL′."""
        inverse = np.linalg.inv(self.scale)
        return inverse @ change @ inverse.T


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
            parts = zip(grouped.owners, grouped.batches, posterior.roots, weights, grouped.free, strict=True)
            found = [
                Covariance(*owner, own.positions, root, weight, free)
                for owner, own, root, weight, free in parts
            ]
            return sorted(found, key=lambda own: own.item.term)
        problem, design = posterior.solution.problem, posterior.design
        for item in design.random:
            for batch in item.batches:
                own = [item.subspaces[k] for k in batch]
                columns = problem.columns([], own)[:, None]
                if item.is_joint(batch):
                    columns = item.joint_columns(design.blocks(problem.ranks), posterior.basis)
                weight = max(problem.raw_traces[own].sum() / columns.size, 1e-200)
                scale = np.diag(np.maximum(posterior.solution.theta[own], LEAST_RATIO / weight)) ** 0.5
                positions, is_free = (
                    self._columns.searchsorted(columns),
                    bool(np.isnan(self.fixed[own]).all()),
                )
                found.append(Covariance(item, batch, positions, scale, weight, is_free))
        return found

    @cached_property
    def _columns(self) -> np.ndarray:
        """Those of the effects that are subspaces."""
        subspaces = (b for item in self.posterior.design.random for b in item.subspaces)
        return self.posterior.solution.problem.columns([], subspaces)

    @cached_property
    def effects(self) -> EffectsPosterior:
        """Good for the `parameters`. It needs no solving unless one of their covariances is singular."""
        return self._raised([own for own in self.covariances if not own.is_zero.all()])

    @cached_property
    def all_effects(self) -> EffectsPosterior:
        """Good for variances of zero too."""
        return self.effects if self.effects.elimination else self._raised(self.covariances)

    def _raised(self, covariances: list[Covariance]) -> EffectsPosterior:
        """With any zeros among these variances raised a little, so that their effects can be scaled."""
        posterior = self.posterior
        if isinstance(posterior, GroupedPosterior):
            return EffectsPosterior.of(posterior.elimination, posterior.solution)
        problem, theta = posterior.solution.problem, posterior.solution.theta.copy()
        for own in covariances:
            theta[[own.item.subspaces[k] for k in own.batch]] = own.scale.diagonal() ** 2
        is_raised = not np.allclose(theta, posterior.solution.theta, atol=0)
        solution, columns = solve(problem, theta) if is_raised else posterior.solution, self._columns
        scale = np.repeat(theta, problem.ranks)[columns - problem.null_size] ** 0.5
        inverse = np.divide(1, scale, out=np.zeros_like(scale), where=scale > 0)
        slopes = np.zeros((len(columns), problem.width))
        slopes[np.arange(len(columns)), columns] = inverse
        return EffectsPosterior(solution, solution.coefficients[columns] * inverse, slopes)

    @cached_property
    def parameters(self) -> list[tuple[Covariance, np.ndarray]]:
        """Each estimated entry of a covariance that is not zero, as the change that raises it by 1."""
        return [
            (own, unit_change(len(own.scale), i, j))
            for own in self.covariances
            for i in range(len(own.scale))
            for j in range(i + 1)
            if own.is_free and not own.is_zero.all()
        ]

    def spread(self, own: Covariance, slopes: np.ndarray, in_log_variance: float = 0.0) -> float:
        """The variance of a function with these `slopes` in one `matrix`, and one in log σ²."""
        mixed = own.mixing.T @ slopes @ own.mixing
        each = (np.vdot(mixed, change) if other is own else 0.0 for other, change in self.parameters)
        gradient = np.array([*each, in_log_variance])
        return float(gradient @ self.uncertainty @ gradient)

    @cached_property
    def uncertainty(self) -> np.ndarray:
        """The covariance of ψ, (m + 1, m + 1), by the average information. A known σ has none."""
        changes = [(own.positions, own.relative(change)) for own, change in self.parameters]
        (inner, totals), solution = self.effects.information(changes), self.effects.solution
        whole = np.block([[inner, totals[:, None]], [totals, solution.penalised_rss]])
        whole /= 2 * max(by_likelihood(self.known_sigma).sigma(solution) ** 2, 1e-280)
        length = np.sqrt(whole.diagonal().clip(1e-280))
        length[-1] = length[-1] if self.known_sigma is None else np.inf
        return pinvh(whole / np.outer(length, length), atol=1e-10) / np.outer(length, length)

    def between_levels(self, rows: Rows, terms: Collection[int]) -> tuple[np.ndarray, np.ndarray]:
        """What new levels add to the variance of η over σ², (n,), and its slopes in ψ, (n, m)."""
        at = self.posterior.design.locations(rows)
        kernels = {
            own: own.item.kernels(at, own.batch) * (at.points[own.item.grouping] < 0)[:, :, None]
            for own in self.covariances
            if own.item.term in terms
        }
        variance = sum(
            (np.tensordot(each, own.scale @ own.scale.T) for own, each in kernels.items()),
            np.zeros(len(rows)),
        )
        slopes = [
            np.tensordot(kernels[own], change) if own in kernels else np.zeros(len(rows))
            for own, change in self.parameters
        ]
        return variance, np.reshape(slopes, (len(slopes), len(rows))).T

    def within_levels(self, part: Functionals) -> np.ndarray | float:
        """What the `loadings` add to the slopes in ψ of some functionals' variance, (k, m).

        Among many effects it is left out. It would be costly there, and it changes limits by a few percent at
        most.
        """
        effects, elimination = self.effects, self.effects.elimination
        if part.loadings is None or elimination is None or len(effects.mean) > _FEW_EFFECTS:
            return 0.0
        slopes = np.empty((len(part.matrix), len(self.parameters)))
        for some in chunks(len(slopes), len(effects.mean)):
            alone = elimination.solved(part.loadings[some].T.toarray())
            both = alone + 2 * effects.shared @ part.matrix[some].T
            for k, (own, change) in enumerate(self.parameters):
                moved = own.relative(change) @ both[own.positions]
                slopes[some, k] = np.einsum("dsk,dsk->k", alone[own.positions], moved)
        return slopes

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
        for own, change in self.parameters:
            rows = shared[own.positions]
            forms.append(np.tensordot(rows, own.relative(change) @ rows, ((0, 1), (0, 1))))
        return forms
