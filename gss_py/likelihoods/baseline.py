"""Likelihoods in which a baseline takes the intercept's place: cut points, or a hazard over time.

Given the baseline the rows are independent, and all that reads single rows works as for any family. But the
baseline is estimated with η, so the fit profiles it out, and the information is X′WX less what it takes.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np

from gss_py.data import Rows
from gss_py.likelihoods.base import Likelihood
from gss_py.likelihoods.expansion import Expansion

# Under separation, the barrier begins this far beyond the η at which a row's chance is `floor`.
_BARRIER_GAP = 5.0

# The columns X, a few rows at a time.
Blocks = Iterable[tuple[slice, np.ndarray]]


class Coupling(ABC):
    """How the baseline's estimate responds to η, about one fit.

    `scores` and `weights`, (n,), are the rows' derivatives in η given the baseline. For any columns X, all
    else follows from `sums` = `gather`·X, where `gather` is sparse, (k, n), and stored by columns.
    """

    scores: np.ndarray
    weights: np.ndarray
    gather: Any

    @abstractmethod
    def lost(self, sums: np.ndarray) -> np.ndarray:
        """What estimating the baseline takes from X′WX, (p, p)."""

    def steadied(self, information: np.ndarray, sums: np.ndarray, blocks: Blocks) -> np.ndarray:
        """For a score test, an estimate of the `information` that does not move with the scores."""
        return information

    @abstractmethod
    def spent(self, sums: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """For the rows at some positions, the part of each one's score sᵢxᵢ that goes to the baseline."""


class WithBaseline(Likelihood):
    """The baseline is in `arrays`. `parameters` holds the level of η at which it suits a typical row."""

    usual_scale, needs_all_rows, has_intercept = 1.0, True, False
    # Whether η is measured from its mean over the data, and not from a level that has to be estimated.
    is_relative: ClassVar[bool]

    @property
    def pieces(self) -> int:
        """How many groups of rows have a baseline of their own."""
        return 1

    @abstractmethod
    def profiled(self, rows: Rows, eta: np.ndarray) -> Self:
        """With the best baseline at η. The rows must be all those of a fit."""

    @abstractmethod
    def at_null(self, rows: Rows) -> Self:
        """With the best baseline at the `start`."""

    @abstractmethod
    def coupling(self, rows: Rows, eta: np.ndarray, most: int) -> Coupling:
        """At the η that it was `profiled` for. It may be coarsened to have about `most` sums."""

    @abstractmethod
    def _derivatives(self, rows: Rows, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each row's deviance, score and observed information at weight 1, from η of shape (n,)."""

    @abstractmethod
    def lowered(self, shift: float) -> Self:
        """The same laws, for an η that is less by `shift`."""

    def finished(self, coupling: Coupling, sums: Callable[[], np.ndarray]) -> Self:
        """With what its `cut_points` need of the final fit."""
        return self

    def cut_points(self, labels: Sequence[Any]) -> tuple[list[str], np.ndarray, np.ndarray, np.ndarray]:
        """Its rows among the coefficients: names, estimates, slopes in (d, b), and further variances."""
        return [], np.empty(0), np.empty((0, 1)), np.empty(0)

    def prepared(self, rows: Rows, name: str) -> Self:
        return replace(super().prepared(rows, name), parameters=(0.0,)).at_null(rows)

    def start(self, rows: Rows) -> np.ndarray:
        return (np.zeros(len(rows)) + self.parameters[0] + (0.0 if rows.offset is None else rows.offset))[
            :, None
        ]

    def expand(self, rows: Rows, eta: np.ndarray) -> Expansion:
        """Newton's, given the baseline. A row with next to no information keeps its score."""
        with np.errstate(all="ignore"):
            deviances, scores, weights = np.array(self._derivatives(rows, eta[:, 0])) * rows.all_weights
        if self.floor:
            beyond, curvature = self.barrier(rows, eta)
            deviances, scores, weights = (
                deviances + curvature * beyond**2,
                scores - curvature * beyond,
                weights + curvature,
            )
        weights, deviance = np.maximum(weights, 1e-4 * np.abs(scores) + 1e-100), float(deviances.sum())
        if not np.isfinite(deviance):
            return Expansion(eta, eta, None, np.inf)
        return Expansion(eta, eta + (scores / weights)[:, None], weights[:, None, None], deviance)

    def barrier(self, rows: Rows, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far each η has run into the quadratic barrier against separation, and its curvature there."""
        reach = _BARRIER_GAP - np.log(self.floor) if self.floor else np.inf
        distance = (eta - self.start(rows))[:, 0]
        beyond = distance - distance.clip(-reach, reach)
        return beyond, self.floor * rows.all_weights * (beyond != 0)
