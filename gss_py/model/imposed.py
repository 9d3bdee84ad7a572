"""What a model keeps of its constraints."""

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
