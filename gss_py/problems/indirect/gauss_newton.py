"""Damped Gauss–Newton for y = N(f, β) + error (Wahba 8.3, 9.1, 9.6), as a source of rows.

About the present estimate, with X = ∂N/∂(d, b) and B = ∂N/∂β, the engine gets [X z] for the pseudo-data
z = y − N + X·(d, b), with B projected out. θ is chosen on that linear problem, and the step towards its
solution is halved until ‖y − N‖² + Σ ‖b‖²/θ falls.
"""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from gss_py.engine.newton import NEAR_ZERO, Optimum
from gss_py.engine.problem import Problem
from gss_py.engine.solution import Solution, solve
from gss_py.errors import FitError, listing
from gss_py.fitting.rows.reduction import Collinear, Fitter, Stage
from gss_py.problems.indirect.forward import Forward, Undefined
from gss_py.problems.indirect.reduction import FunctionalReducer, undetermined
from gss_py.spaces.basis import Basis

_MOST_STEPS, _HALVINGS, _FEW_HALVINGS = 150, 30, 6
# From the first of these steps θ moves only half way, and from the second it is held, to end any cycle.
_DAMPED, _HELD = 25, 60
_GROWTH, _LIGHT = 30.0, 1e11
# What a step may still promise, over σ²: when all is done, and when no decrease shows above a model's noise.
_DONE, _STALLED = 1e-6, 0.25
_SEPARATED = 1e-6


class State(NamedTuple):
    """`point` holds the function's values and the parameters, and `output` is N there."""

    coefficients: np.ndarray
    point: np.ndarray
    output: np.ndarray


@dataclass(eq=False, kw_only=True)
class GaussNewton(FunctionalReducer):
    """`start` is the first point. `projection` holds the rows of the last QR factor that belong to B.

    Constraints hold only to rounding, so once they apply, the model is given values cut to `limits`.
    """

    forward: Forward
    start: np.ndarray
    limits: tuple[float, float]
    steps: int = field(default=0, init=False)
    state: State = field(init=False)
    projection: np.ndarray = field(init=False)
    _constrained: bool = field(default=False, init=False)
    _basis: Basis | None = field(default=None, init=False)

    @property
    def n(self) -> int:
        return super().n - len(self.forward.names)

    @property
    def _count(self) -> int:
        return len(self.operator)

    def problem(self, basis: Basis) -> Problem:
        (coefficients, point, output), matrix = self.state, self.columns(basis)[0]
        slopes, by_parameters = self.forward.slopes(point, output, matrix)
        self._refuse_flat(matrix, slopes, by_parameters)
        root = self._root(by_parameters, slopes, self.observations.y - output + slopes @ coefficients)
        size = len(self.forward.names)
        self.projection = root[:size]
        return self._reduced(root[size:, size:], basis)

    def parameter_rows(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The parameters are known + rows·(d, b), with an independent error of the third variance over σ²."""
        size = len(self.forward.names)
        inverse = solve_triangular(self.projection[:, :size], np.eye(size)) if size else np.empty((0, 0))
        known = self.state.point[self._count :] + inverse @ self.projection[:, -1]
        return known, -inverse @ self.projection[:, size:-1], inverse @ inverse.T

    def solve(self, basis: Basis, theta: np.ndarray, known: Problem | None = None) -> Solution:
        """The fit of the problem as linearised where the last search ended."""
        self._begin(basis)
        return solve(self.problem(basis), theta)

    def starting_at(self, basis: Basis, coefficients: np.ndarray) -> None:
        """Go on from a function that meets the constraints, so that every shortened step does too."""
        self._constrained = True
        point = self._point(basis, coefficients, self.state.point[self._count :])
        try:
            self.state = State(coefficients, point, self.forward(point))
        except Undefined as error:
            raise FitError(
                f"At a function that meets the constraints, {error}. Give bounds= that lie a little inside "
                "the model's domain."
            ) from error.__cause__

    def settle(self, basis: Basis, fit: Fitter, theta: np.ndarray | None, stage: Stage = "search") -> Optimum:
        self._begin(basis)
        present, self.settled = theta, False
        for step in range(_MOST_STEPS):
            problem = self.problem(basis)
            if step < _HELD or stage == "final":
                optimum = fit(problem, present if step else theta)
                wanted = optimum.solution.theta
            if step >= _DAMPED and present is not None and stage != "final":
                wanted = np.sqrt(wanted * present) if step < _HELD else present
            present = wanted if stage == "final" else self._moderated(problem, wanted, present)
            solution = optimum.solution
            if solution.problem is not problem or not np.array_equal(present, solution.theta):
                solution = solve(problem, present)
            before = self._objective(self.state, problem, present)
            promised = before - solution.penalised_rss
            noise = solution.penalised_rss / self.n + 1e-14 * np.mean(self._whitened(0.0) ** 2)
            arrived = np.array_equal(present, wanted)
            if arrived and promised < _DONE * noise:
                self.settled = True
                break
            close = bool(promised < _STALLED * noise)
            moved = self._step(basis, solution, before, promised, _FEW_HALVINGS if close else _HALVINGS)
            if moved is None and arrived:
                self.settled = close
                break
            if step < _MOST_STEPS - 1:
                self.state, self.steps = moved or self.state, self.steps + 1
        return replace(optimum, solution=solution)

    def _point(self, basis: Basis, coefficients: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        matrix, known = self.columns(basis)
        values = matrix @ coefficients + known
        return np.append(values.clip(*self.limits) if self._constrained else values, parameters)

    def _begin(self, basis: Basis) -> None:
        """Go on from where the last basis got to, if the model has a value there on this one."""
        last, self._basis = self._basis, basis
        if last is basis:
            return
        if last is not None:
            with suppress(Undefined):
                self.state = self._nearest(basis, self.state.point)
                return
        try:
            self.state = self._nearest(basis, self.start)
        except Undefined as error:
            raise FitError(
                f"At the function of this space that is closest to start=, {error}. Give a smoother start, "
                "further inside the model's domain."
            ) from error.__cause__

    def _nearest(self, basis: Basis, point: np.ndarray) -> State:
        """The smoothest function on this basis that all but has these values."""
        matrix, known = self.columns(basis)
        rows = np.column_stack([matrix, point[: self._count] - known])
        problem = Problem.from_rows(rows, self.design.null_size, basis.ranks, len(rows))
        traces = np.where((problem.raw_traces > 0) & (self.fixed != 0), problem.raw_traces, np.inf)
        coefficients = solve(problem, _LIGHT / traces).coefficients
        point = self._point(basis, coefficients, point[self._count :])
        return State(coefficients, point, self.forward(point))

    def _moderated(self, problem: Problem, wanted: np.ndarray, last: np.ndarray | None) -> np.ndarray:
        """θ on its way to what is wanted.

        Far from the solution the error of linearising looks like signal, so detail is let in gradually. Nor
        may θ fall so far at once that the penalty would excuse any misfit.
        """
        roughness = np.square(self.state.coefficients[problem.null_size :]) @ problem.membership
        size = self._objective(self.state, problem, 0 * wanted if last is None else last) + 1e-300
        present = roughness * self.n / size if last is None else last
        most = _GROWTH * np.maximum(10 * problem.unit_theta, present)
        least = roughness / (_GROWTH * size)
        least[least * problem.traces < NEAR_ZERO] = 0.0
        return np.maximum(np.minimum(wanted, most), least)

    def _step(
        self, basis: Basis, solution: Solution, before: float, promised: float, halvings: int
    ) -> State | None:
        centre, rows, _ = self.parameter_rows()
        target, now = solution.coefficients, self.state
        end = self._point(basis, target, centre + rows @ target)
        for length in 0.5 ** np.arange(halvings):
            point = now.point + length * (end - now.point)
            output = self.forward.tried(point)
            if output is None:
                continue
            state = State(now.coefficients + length * (target - now.coefficients), point, output)
            if self._objective(state, solution.problem, solution.theta) < before - 0.1 * length * promised:
                return state
        return None

    def _whitened(self, output: np.ndarray | float) -> np.ndarray:
        return (self.observations.y - output) * self.observations.root_weights

    def _objective(self, state: State, problem: Problem, theta: np.ndarray) -> float:
        roughness = np.square(state.coefficients[problem.null_size :]) @ problem.membership
        penalty = np.sum(roughness[theta > 0] / theta[theta > 0])
        return float(np.square(self._whitened(state.output)).sum() + penalty)

    def _refuse_flat(self, matrix: np.ndarray, slopes: np.ndarray, by_parameters: np.ndarray) -> None:
        size, reach = self.design.null_size, np.abs(matrix).max(axis=0)
        sensitivity = np.abs(slopes / np.where(reach > 0, reach, np.inf)).max(axis=1)
        columns = np.hstack([slopes[:, :size], by_parameters])
        sizes = np.hstack([np.outer(sensitivity, reach[:size]), by_parameters])
        names = undetermined(columns, sizes, [*self.null_names, *self.forward.names], _SEPARATED)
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
