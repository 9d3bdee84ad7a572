"""The four sums along a whole line in θ, from one eigendecomposition. Wide scans cost little this way."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gss_py.engine.criteria import Criterion
from gss_py.engine.solution import ByFeatures, Solution

# Eigenvalues below this share of the largest are rounding error.
RESOLVED = 1e-14


@dataclass(frozen=True, eq=False)
class Line:
    """V + δ XX′, where X = `columns`·`rotation` has X′PX = diag(`eigenvalues`), in increasing order.

    With w = δ X′Pz/(1 + δ·eigenvalues), the residual along the line is Pz − PXw.
    """

    start: Solution
    columns: np.ndarray
    rotation: np.ndarray
    eigenvalues: np.ndarray

    @classmethod
    def along(cls, start: Solution, columns: np.ndarray, inner: np.ndarray | None = None) -> "Line":
        """The line that adds δ·columns·columns′ to V. `inner` is columns′·P·columns, if that is at hand."""
        if inner is None:
            if columns.shape[1] > len(columns):
                spread, axes = np.linalg.eigh(columns @ columns.T)
                columns = axes * np.sqrt(spread.clip(0))
            inner = columns.T @ (start.residuals_of(columns) if start.theta.any() else columns)
        eigenvalues, rotation = np.linalg.eigh(inner)
        kept = eigenvalues > RESOLVED * max(eigenvalues[-1], 0.0)
        return cls(start, columns, rotation[:, kept], eigenvalues[kept])

    @classmethod
    def of_subspace(cls, start: Solution, which: int) -> "Line":
        """The line that changes one θ."""
        problem, theta = start.problem, start.theta[which]
        block = problem.blocks[which]
        inner = None
        # E/θ is the inner product, but too much of E is rounding when θ is small.
        if isinstance(start, ByFeatures) and theta * problem.traces[which] > 1:
            inner = (np.eye(problem.ranks[which]) - start.inverse[block, block]) / theta
        return cls.along(start, problem.features[:, block], inner)

    @cached_property
    def directions(self) -> np.ndarray:
        """X."""
        return self.columns @ self.rotation

    @cached_property
    def scores(self) -> np.ndarray:
        """X′Pz."""
        return self.start.residual @ self.columns @ self.rotation

    def steps(self) -> np.ndarray:
        """δ from where no direction is fitted to where every one is."""
        return np.exp(np.arange(np.log(1e-2 / self.eigenvalues[-1]), np.log(1e2 / self.eigenvalues[0]), 0.5))

    def profile(self, criterion: Criterion, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At each δ, the criterion (infinite where it is not defined) and the second sum that it reads."""
        start = self.start
        growth = 1 + steps[:, None] * self.eigenvalues
        # Going back to θ = 0 from a large θ cancels; such points are no candidates anyway.
        growth[growth < 1e-9] = np.nan
        gain = steps[:, None] / growth
        weights = gain * self.scores
        if criterion.by_likelihood:
            misfit = np.maximum(start.penalised_rss - weights @ self.scores, 1e-13 * start.penalised_rss)
            complexity = start.log_det + np.log(growth).sum(axis=1)
        else:
            moves = start.residuals_of(self.directions) if start.theta.any() else self.directions
            misfit = np.square(start.residual - weights @ moves.T).sum(axis=1)
            complexity = start.residual_df - gain @ np.einsum("ij,ij->j", moves, moves)
        values = criterion.deviance(start.problem, misfit, complexity)
        return np.where(np.isnan(values), np.inf, values), complexity
