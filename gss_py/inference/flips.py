"""A null for the tests that assumes neither even nor Gaussian errors: the wild bootstrap of their scores.

The scores are z = L′y. With e the null model's residuals, restored to the errors' variance, a draw is

    z* = Σ_c s_c L_c′e_c + σ̂(I − L′L)^½ ξ,

with a random sign s_c for each row or cluster, and ξ normal. The second part is the share of the null
model's prior. Only the units that weigh most are flipped; the sum over the others is as good as normal.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dpotrf

from gss_py.engine.problem import triangle
from gss_py.engine.scatter import Scatter, root_of
from gss_py.engine.submodels import Scores
from gss_py.inference.canonical import Canonical, NullScores, chance_above

_FLIPPED_UNITS, _PLACES = 160, 4096
# Draws that would leave less than this share of the expected remainder get that much.
_LEAST_REMAINDER = 0.25


def _lower_root(covariance: np.ndarray) -> np.ndarray:
    """Cholesky's, of a matrix that rounding may have left a little short of positive definite."""
    identity = np.eye(len(covariance))
    root, failed = dpotrf(covariance + 1e-8 * covariance.max(initial=1) * identity, lower=True)
    return triangle(root_of(covariance + 1e-3 * identity)).T if failed else root


@dataclass(frozen=True, eq=False)
class Flips:
    """z*/σ̂ = `heavy`·s + `normal`·ξ, with (k, m) and (k, j) matrices, for a `canonical` problem.

    The m units take their signs from these `places` in a table.
    """

    canonical: Canonical
    heavy: np.ndarray
    normal: np.ndarray
    places: np.ndarray

    @classmethod
    def of(
        cls, canonical: Canonical, scores: Scores, errors: np.ndarray, scatter: Scatter, sigma: float
    ) -> "Flips":
        """`errors` are the null model's restored residuals in `scatter`. They count in units of `sigma`."""
        loadings = scores.loadings / sigma
        units = scatter.sums((scatter.rows[:, :-1] @ loadings) * errors[:, None])
        # Rounded, so that units that are alike keep their order.
        weight = (np.square(units) @ (canonical.spectrum / canonical.spectrum[0]) ** 0.25).astype(np.float32)
        order = np.argsort(-weight, kind="stable")
        light = np.vstack([units[order[_FLIPPED_UNITS:]], scatter.rest @ loadings])
        # `rest` came from cross-products, which cannot resolve a score that is a tiny difference of columns.
        lost = np.linalg.norm(scatter.rest, axis=0) @ np.abs(loadings) > 1e6
        covariance = light.T @ light + scores.prior_share
        covariance[lost], covariance[:, lost], units[:, lost] = 0.0, 0.0, 0.0
        covariance[lost, lost] = 1.0
        # A root that depends neither on the scores' signs nor on how those of one eigenvalue are rotated.
        axes = np.linalg.eigh(
            np.diag(-np.log(canonical.spectrum)) - 1e-4 * covariance / covariance.max(initial=1)
        )[1]
        axes *= np.where(scores.values @ axes < 0, -1.0, 1.0)
        normal = axes @ _lower_root(axes.T @ covariance @ axes)
        # A unit's place goes by its responses, so that a small change in θ or the basis leaves its signs.
        sizes = np.sqrt(scatter.sums(scatter.rows[:, -1] ** 2))[order[:_PLACES]]
        places = np.argsort(np.argsort((sizes / sizes.max(initial=1e-300)).astype(np.float32), kind="stable"))
        return cls(canonical, units[order[:_FLIPPED_UNITS]].T, normal, places[:_FLIPPED_UNITS])

    def blocks(self, draws: NullScores) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Squared scores, (k, draws in the block), and their remainders. Signs do not change the total."""
        canonical = self.canonical
        heavy, normal = self.heavy.astype(np.float32), self.normal.astype(np.float32)
        variance = (canonical.squares.sum() + canonical.remainder) / canonical.size
        least = min(canonical.remainder / variance, _LEAST_REMAINDER * canonical.spare_df)
        for signs, noise in draws.signs_and_normals(self.places, normal.shape[1]):
            squares = heavy @ signs
            squares += normal @ noise
            squares *= squares
            remainder = np.maximum(canonical.size - squares.sum(axis=0, dtype=float), least)
            yield squares, remainder * (canonical.spare_df > 0)

    def lmp_bound(self) -> float:
        """LMP's p-value if all the units were normal. Far in the tail that is larger than under signs."""
        canonical = self.canonical
        weights = canonical.lmp_weights[:-1]
        root = np.hstack([self.heavy, self.normal]) * np.sqrt(weights)[:, None]
        total = canonical.squares.sum() + canonical.remainder
        observed = weights @ canonical.squares * (1.0 if canonical.known_scale else canonical.size / total)
        return chance_above(np.linalg.eigvalsh(root @ root.T).clip(0), observed)
