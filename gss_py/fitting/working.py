"""The state of a fit between passes over the rows."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from gss_py.columns.base import Columns
from gss_py.engine.problem import Problem
from gss_py.likelihoods import Likelihood

# How small a step ends an iteration, in squared standard errors summed over all degrees of freedom: where θ
# is only being located, during its search, and for the final fit. A pass may raise these to its own limit.
ROUGH, SEARCH, FINAL = 4.0, 1e-4, 0.0


@dataclass(frozen=True, eq=False)
class Point:
    """A fit, by its `coefficients` on some columns, (M + p,), and any `parameters` of a forward model."""

    columns: Columns
    coefficients: np.ndarray
    parameters: np.ndarray = field(default_factory=lambda: np.empty(0))

    def midway(self, other: "Point") -> "Point":
        return Point(
            self.columns,
            (self.coefficients + other.coefficients) / 2,
            (self.parameters + other.parameters) / 2,
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class WorkingProblem:
    """The least-squares `problem` on `columns` that stands for the `likelihood` about a `point`.

    The point may lie on other columns. It is None at the likelihood's own start, and where the problem is
    the same about every point. `theta` is that by which the point was reached, or a guess at it.
    """

    columns: Columns
    problem: Problem
    likelihood: Likelihood
    point: Point | None
    theta: np.ndarray | None
    deviance: float
    by_qr: bool
    # Whether T fits the response to rounding.
    exact_response: bool = False
    # In standard errors, how far the unknowns other than (d, b) may still move; see also `WithShape`.
    drift: float = 0.0
    bias: float = 0.0
    # Whether the pass's own search for such unknowns converged.
    converged: bool = True
    # The problem that this one was cut from, if it was.
    wider: "WorkingProblem | None" = None

    @property
    def widest(self) -> "WorkingProblem":
        return self.wider or self

    @property
    def here(self) -> Point | None:
        """The point, if it lies on these columns."""
        return self.point if self.point is not None and self.point.columns is self.columns else None

    @cached_property
    def excess(self) -> float:
        """What turns the problem's sum of squares into the deviance, near the point."""
        whole = self.widest
        if whole.here is None or self.likelihood.is_least_squares:
            return 0.0
        return self.deviance - whole.problem.squares_at(whole.here.coefficients)

    def distance(self, coefficients: np.ndarray) -> float:
        """‖XΔ‖ from the point to a fit on these columns; infinite if the point is on none that hold them."""
        whole = self.widest
        if whole.here is None:
            return np.inf
        step = -whole.here.coefficients
        step[whole.problem.leading(self.problem.ranks)] += coefficients
        return float(np.linalg.norm(whole.problem.fitted(step)))

    def narrowed(self, columns: Columns) -> Self:
        """On the leading features of each subspace, with no new pass."""
        whole = self.widest
        return replace(self, columns=columns, problem=whole.problem.truncated(columns.ranks), wider=whole)


@dataclass(frozen=True, eq=False)
class Start:
    """Where an iteration begins. `working` is the problem there, if one is at hand that may serve again."""

    likelihood: Likelihood
    point: Point | None = None
    theta: np.ndarray | None = None
    working: WorkingProblem | None = None
