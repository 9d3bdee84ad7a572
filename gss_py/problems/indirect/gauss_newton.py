"""Gauss–Newton for y = N(f, β) + error (Wahba 8.3, 9.1, 9.6), as a pass for PIRLS.

About the present estimate, with X = ∂N/∂(d, b) and B = ∂N/∂β, the engine gets [X z] for the pseudo-data
z = y − N + X·(d, b), with B projected out.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from gss_py.budget import Budget
from gss_py.columns.base import Columns
from gss_py.columns.points import Collinear
from gss_py.engine.newton import NEAR_ZERO
from gss_py.engine.problem import Problem, triangle
from gss_py.errors import FitError, listing
from gss_py.fitting.passes.base import Trial
from gss_py.fitting.passes.linearised import Linearised, smoothest
from gss_py.fitting.working import Point, Start, WorkingProblem
from gss_py.options import GAUSSIAN
from gss_py.problems.indirect.columns import FunctionalValues, refuse_extreme, undetermined
from gss_py.problems.indirect.forward import Forward, Undefined

# The factor by which θ may grow in one step.
_GROWTH = 30.0
_SEPARATED = 1e-6


@dataclass(frozen=True, eq=False, kw_only=True)
class ForwardProblem(WorkingProblem):
    """`output` is N at the point, and `projection` holds the rows of the QR factor that belong to B."""

    output: np.ndarray
    projection: np.ndarray

    def parameter_rows(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The parameters are known + rows·(d, b), with an independent error of the third variance over σ²."""
        assert self.point is not None
        size = len(self.projection)
        inverse = solve_triangular(self.projection[:, :size], np.eye(size)) if size else np.empty((0, 0))
        known = self.point.parameters + inverse @ self.projection[:, -1]
        return known, -inverse @ self.projection[:, size:-1], inverse @ inverse.T


class GaussNewton(Linearised):
    """`start` holds the first values of the function and the parameters. Only `usable` subspaces fit it.

    Constraints hold only to rounding, so once they apply, the model is given values cut to `limits`.
    """

    # A model with an iterative solver has noise of its own.
    stall, needs_constraints = 0.25, True

    def __init__(
        self, forward: Forward, start: np.ndarray, limits: tuple[float, float], usable: np.ndarray
    ) -> None:
        super().__init__(forward.observations.rows, GAUSSIAN, Budget())
        self.forward, self.start, self.limits, self.usable = forward, start, limits, usable
        self.steps, self.least_deviance, self._constrained = 0, np.inf, False

    @property
    def n(self) -> int:
        return len(self.rows) - len(self.forward.names)

    def visit(self, columns: Columns, start: Start, trial: Trial | None = None) -> WorkingProblem | None:
        assert isinstance(columns, FunctionalValues) and start.point is not None
        forward, coefficients, inputs = self.forward, start.point.coefficients, self._inputs(start.point)
        if (output := forward.tried(inputs)) is None:
            return None
        residuals, roots = self.rows.y - output, forward.observations.root_weights
        deviance = float(np.square(residuals * roots).sum())
        if trial is not None and not trial.accepts(deviance):
            return None
        self.steps += trial is not None
        self.least_deviance = min(self.least_deviance, deviance)
        slopes, by_parameters = forward.slopes(inputs, output, columns.parts[0])
        self._refuse_flat(columns, slopes, by_parameters)
        rows = np.column_stack([by_parameters, slopes, residuals + slopes @ coefficients]) * roots[:, None]
        refuse_extreme(rows[:, :-1])
        root, size = triangle(rows), len(forward.names)
        problem = Problem(root[size:, size:], columns.null_size, columns.ranks, self.n)
        fields = vars(self._working(columns, start, (problem, True), deviance))
        pull = np.linalg.norm(root[:size, size:] @ np.append(-coefficients, 1.0))
        drift = pull / np.hypot(
            (deviance / self.n) ** 0.5, 1e-7 * np.linalg.norm(self.rows.y * roots) + 1e-150
        )
        return ForwardProblem(**{**fields, "drift": float(drift)}, output=output, projection=root[:size])

    def tolerance(self, working: WorkingProblem, precision: float) -> float:
        return 1e-6

    @property
    def deviance_rounding(self) -> float:
        return 0.0

    def aim(self, working: WorkingProblem, coefficients: np.ndarray) -> Point:
        assert isinstance(working, ForwardProblem)
        known, rows, _ = working.parameter_rows()
        return Point(working.columns, coefficients, known + rows @ coefficients)

    def restart(self, working: WorkingProblem, coefficients: np.ndarray, theta: np.ndarray) -> Start:
        assert working.point is not None
        point = Point(working.columns, coefficients, working.point.parameters)
        self.least_deviance, self._constrained = np.inf, True
        try:
            self.forward(self._inputs(point))
        except Undefined as error:
            raise FitError(
                f"At a function that meets the constraints, {error}. Give bounds= that lie a little inside "
                "the model's domain."
            ) from error.__cause__
        return Start(working.likelihood, point, theta)

    def trusted(self, working: WorkingProblem, wanted: np.ndarray, last: np.ndarray | None) -> np.ndarray:
        """Far from the solution the error of linearising looks like signal, so detail is let in gradually.

        Nor may θ fall so far at once that the penalty would excuse any misfit.
        """
        assert working.point is not None
        problem, size = working.problem, working.deviance + 1e-300
        roughness = np.square(working.point.coefficients[problem.null_size :]) @ problem.membership
        if last is not None:
            size += np.sum(roughness[last > 0] / last[last > 0])
        most = _GROWTH * np.maximum(
            10 * problem.unit_theta, roughness * self.n / size if last is None else last
        )
        least = roughness / (_GROWTH * size)
        least[least * problem.traces < NEAR_ZERO] = 0.0
        return np.maximum(np.minimum(wanted, most), least)

    def _inputs(self, point: Point) -> np.ndarray:
        """The function's values and the parameters."""
        assert isinstance(point.columns, FunctionalValues)
        matrix, known = point.columns.parts
        values = matrix @ point.coefficients + known
        return np.append(values.clip(*self.limits) if self._constrained else values, point.parameters)

    def _carried(self, columns: Columns, start: Start) -> Point:
        """Go on from where the last basis got to, if the model has a value there on this one."""
        assert isinstance(columns, FunctionalValues)
        if start.point is not None:
            with suppress(Undefined):
                return self._nearest(columns, self._inputs(start.point))
        try:
            return self._nearest(columns, self.start)
        except Undefined as error:
            raise FitError(
                f"At the function of this space that is closest to start=, {error}. Give a smoother start, "
                "further inside the model's domain."
            ) from error.__cause__

    def _nearest(self, columns: FunctionalValues, inputs: np.ndarray) -> Point:
        matrix, known = columns.parts
        values, parameters = np.split(inputs, [len(known)])
        point = Point(
            columns, smoothest(columns, np.column_stack([matrix, values - known]), self.usable), parameters
        )
        self.forward(self._inputs(point))
        return point

    def _refuse_flat(self, own: FunctionalValues, slopes: np.ndarray, by_parameters: np.ndarray) -> None:
        size, reach = own.null_size, np.abs(own.parts[0]).max(axis=0)
        sensitivity = np.abs(slopes / np.where(reach > 0, reach, np.inf)).max(axis=1)
        columns = np.hstack([slopes[:, :size], by_parameters])
        sizes = np.hstack([np.outer(sensitivity, reach[:size]), by_parameters])
        names = undetermined(columns, sizes, [*own.null_names, *self.forward.names], _SEPARATED)
        names = names if sensitivity.any() else ["the function"]
        if names:
            when = f"After {self.steps} steps" if self.steps else "At the start"
            raise Collinear(
                f"{when}, the observations do not determine {listing(names)}: to first order, "
                f"{'a combination of them' if len(names) > 1 else 'it'} can change without changing what "
                "forward gives. If that is so only there, give other values in start= or parameters=. "
                "Otherwise remove a parameter, or shrink the space: '0 + s(x)' has no constant, and m=1 "
                "penalises the slope."
            )
