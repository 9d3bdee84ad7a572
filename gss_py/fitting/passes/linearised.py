"""Passes for observations that depend on values of f through a nonlinear map, which each step linearises."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gss_py.columns.base import Columns
from gss_py.engine.problem import Problem, condense
from gss_py.engine.solution import Solution, solve
from gss_py.fitting.passes.base import RowPass
from gss_py.fitting.working import Point, Start, WorkingProblem
from gss_py.posterior.model import Deviances

# θτ for a fit that all but interpolates.
_LIGHT = 1e11


class Linearised(RowPass):
    """The map may be far from linear, so every step starts from a point on its own columns."""

    @property
    def is_quadratic(self) -> bool:
        return False

    @abstractmethod
    def _carried(self, columns: Columns, start: Start) -> Point:
        """The start's point, or a first one, as nearly as these columns can give it."""

    def begin(self, columns: Columns, start: Start, precision: float) -> WorkingProblem:
        if start.working is not None and start.working.columns is columns:
            return replace(start.working, theta=start.theta)
        point = (
            start.point if start.point and start.point.columns is columns else self._carried(columns, start)
        )
        working = self.visit(columns, replace(start, point=point))
        assert working is not None
        return working

    def refuge(self, working: WorkingProblem) -> tuple[Point, float]:
        assert working.here is not None
        return working.here, working.deviance

    def laplace_correction(self, working: WorkingProblem, fit: Callable[[], Solution]) -> None:
        return None

    def deviances(self, working: WorkingProblem, fit: Solution) -> Deviances:
        return Deviances()


def smoothest(columns: Columns, rows: np.ndarray, usable: np.ndarray | bool = True) -> np.ndarray:
    """The coefficients of the smoothest function that all but fits the `rows` [T Z y], (M + p,).

    Only the subspaces marked `usable` take part.
    """
    problem: Problem = condense(
        rows.__getitem__, [slice(None)], columns.null_size, columns.ranks, len(rows), True
    )[0]
    traces = np.where((problem.raw_traces > 0) & usable, problem.raw_traces, np.inf)
    return solve(problem, _LIGHT / traces).coefficients
