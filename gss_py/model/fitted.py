"""A fitted model: everything that inference, reports and a saved file draw on."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from gss_py.data import Dropped, Rows
from gss_py.engine.guard import guarded_sigma, least_df
from gss_py.engine.problem import Problem
from gss_py.engine.search import Tuning
from gss_py.engine.solution import Solution, solve
from gss_py.errors import FitError
from gss_py.model.curve import Curve
from gss_py.model.curve_solution import CurveSolution
from gss_py.model.design import Design
from gss_py.model.options import Options
from gss_py.spaces.basis import Basis, KernelSections


@dataclass(frozen=True, eq=False)
class Model:
    """Arrays of length q have an element for each subspace.

    `fixed` is θ where the user held it and NaN elsewhere. `rows` are in the data's order, and are None
    in a model saved without them. `curve` is the fit itself when the linear-time solver made it.
    """

    design: Design
    basis: Basis
    problem: Problem
    theta: np.ndarray
    fixed: np.ndarray
    left_out: np.ndarray
    sigma: float
    score: float
    steps: int
    converged: bool
    options: Options
    total_weight: float
    weighted: bool
    dropped: Dropped
    rows: Rows | None
    notes: tuple[str, ...]
    curve: Curve | None = None

    @cached_property
    def solution(self) -> Solution:
        if self.curve is not None:
            return CurveSolution(self.problem, self.theta, self.curve)
        return solve(self.problem, self.theta)

    @cached_property
    def gml_solution(self) -> Solution:
        """The fit by GML, on which tests and diagnostics rest whatever smoothed the model."""
        if self.options.method == "gml" and self.options.df is None and np.isnan(self.fixed).all():
            return self.solution
        return Tuning.by_gml(self.problem).choose(self.problem).solution

    @cached_property
    def guarded_sigma(self) -> float:
        """A second σ̂ for limits when the fit's own may be too small, or else 0."""
        if self.interpolates or self.outruns_basis:
            return 0.0
        return guarded_sigma(self.solution, self.tuning.criterion)

    @property
    def n(self) -> int:
        return self.problem.n

    @property
    def edf(self) -> float:
        return self.n - self.solution.residual_df

    @property
    def error_df(self) -> float:
        """The degrees of freedom of σ̂, for Student's t; infinite when σ was given."""
        if self.interpolates:
            return self.n - self.problem.null_size
        return np.inf if self.options.sigma is not None else max(self.solution.residual_df, 1.0)

    @property
    def limit_df(self) -> float:
        """As `error_df`, for limits, which may rest on `guarded_sigma`."""
        return max(self.error_df, least_df(self.n, self.guarded_sigma))

    @property
    def solver(self) -> str:
        return "exact" if self.curve or isinstance(self.basis, KernelSections) else "lowrank"

    @property
    def interpolates(self) -> bool:
        """Whether smoothing=0 was asked for. θ then stands at a value too large to tell from infinity."""
        return self.options.interpolates

    @property
    def outruns_basis(self) -> bool:
        """Whether the fit has detail that draws on the reduced problem would lack."""
        return isinstance(self.solution, CurveSolution) and (self.interpolates or self.solution.is_coarse)

    @property
    def tuning(self) -> Tuning:
        """The rule that chose θ, for refitting simulated data on the reduced problem."""
        return Tuning(self.options.criterion(), self.fixed, self.options.df)

    def with_notes(self, notes: Iterable[str], solution: Solution | None = None) -> "Model":
        """The model with more notes. The copy keeps the `solution`, to save solving again."""
        noted = replace(self, notes=(*self.notes, *notes))
        vars(noted)["solution"] = solution or self.solution
        return noted

    def training_rows(self, purpose: str) -> Rows:
        if self.rows is None:
            raise FitError(
                f"This model was saved without its rows, which are needed for {purpose}. "
                "Pass data where that is possible, or save the model with its rows."
            )
        return self.rows

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.endswith("solution")}
