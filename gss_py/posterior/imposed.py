"""What a model keeps of its constraints."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gss_py.engine.constrained import ConstrainedSolution
from gss_py.engine.problem import Problem
from gss_py.engine.solution import ByFeatures


@dataclass(frozen=True, eq=False)
class Binding:
    """The fit that took the free one's place. See `ConstrainedSolution`."""

    coefficients: np.ndarray
    active: np.ndarray
    pinned: np.ndarray

    def solution(self, problem: Problem, theta: np.ndarray) -> ConstrainedSolution:
        return ConstrainedSolution(ByFeatures(problem, theta), self.coefficients, self.active, self.pinned)


@dataclass(frozen=True, eq=False)
class Imposed:
    """`statements` say what was asked, and `terms` are the positions of the terms that it holds.

    `limits` are the bounds of the whole prediction, on the link scale. `listed` is whether constraints= was
    given. `binding` is None if the free fit met everything, and so is the fit.
    """

    statements: tuple[str, ...]
    terms: tuple[int, ...]
    limits: tuple[float, float]
    listed: bool
    binding: Binding | None = None

    @property
    def listing(self) -> str:
        return in_words(self.statements)


def in_words(statements: Sequence[str], most: int = 8) -> str:
    """Parted by semicolons, since a statement may hold commas."""
    rest = len(statements) - most
    return "; ".join(statements[:most]) + f"; and {rest:,} more" * (rest > 0)
