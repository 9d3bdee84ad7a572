"""The four sums along a whole line in θ, from one eigendecomposition. Wide scans cost little this way."""

from dataclasses import dataclass

import numpy as np

from gss_py.engine.criteria import Criterion
from gss_py.engine.solution import Solution

# Eigenvalues below this share of the largest are rounding error.
RESOLVED = 1e-14


@dataclass(frozen=True, eq=False)
class Line:
    """V + δ XX′, for directions X that P makes orthogonal: X′PX = diag(`eigenvalues`).

    `scores` are X′Pz and `moves` PX. With w = δ X′Pz/(1 + δ·eigenvalues),
    the residual along the line is Pz − PXw.
    """

    start: Solution
    eigenvalues: np.ndarray
    directions: np.ndarray
    scores: np.ndarray
    moves: np.ndarray

    @classmethod
    def along(cls, start: Solution, columns: np.ndarray) -> "Line":
        """The line that adds δ·columns·columns′ to V."""
        if columns.shape[1] > len(columns):
            spread, axes = np.linalg.eigh(columns @ columns.T)
            columns = axes * np.sqrt(spread.clip(0))
        moves = start.residuals_of(columns) if start.theta.any() else columns
        eigenvalues, rotation = np.linalg.eigh(columns.T @ moves)
        kept = eigenvalues > RESOLVED * max(eigenvalues[-1], 0.0)
        directions = columns @ rotation[:, kept]
        moves = directions if moves is columns else moves @ rotation[:, kept]
        return cls(start, eigenvalues[kept], directions, start.residual @ directions, moves)

    def steps(self, spacing: float = 0.5) -> np.ndarray:
        """δ from where no direction is fitted to where every one is."""
        return np.exp(
            np.arange(np.log(1e-2 / self.eigenvalues[-1]), np.log(1e2 / self.eigenvalues[0]), spacing)
        )

    def profile(self, criterion: Criterion, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The criterion (infinite where it is not defined) and n − tr A at each δ."""
        start = self.start
        growth = 1 + steps[:, None] * self.eigenvalues
        # Going back to θ = 0 from a large θ cancels; such points are no candidates anyway.
        growth[growth < 1e-9] = np.nan
        gain = steps[:, None] / growth
        weights = gain * self.scores
        residual_df = start.residual_df - gain @ np.einsum("ij,ij->j", self.moves, self.moves)
        if criterion.by_likelihood:
            sums = start.penalised_rss - weights @ self.scores, start.log_det + np.log(growth).sum(axis=1)
            floor = 1e-13 * start.penalised_rss
        else:
            sums = np.square(start.residual - weights @ self.moves.T).sum(axis=1), residual_df
            floor = 0.0
        values = criterion.deviance(start.problem, np.maximum(sums[0], floor), sums[1])
        return np.where(np.isnan(values), np.inf, values), residual_df
