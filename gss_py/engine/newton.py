"""One safeguarded Newton iteration for every solver and criterion.

It works in φ = log(1 + θτ), with τ a subspace's trace. That is log θ for a subspace that matters and
linear in θ near zero, so θ = 0 is an ordinary bound, which a step can reach and leave.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from gss_py.budget import Budget
from gss_py.engine.criteria import Criterion
from gss_py.engine.problem import Problem
from gss_py.engine.solution import FEATURES_LIMIT, ROWS_LIMIT, Solution, solve

# θτ stands at this value for zero during the search, which keeps the derivatives in θ computable.
NEAR_ZERO = 1e-7
_LONGEST_STEP = 4.0
_MOST_STEPS = 100


@dataclass(frozen=True, eq=False)
class Optimum:
    solution: Solution
    steps: int = 0
    converged: bool = True


def ceiling(problem: Problem) -> float:
    """The largest θτ at which double precision still gives the fit."""
    return ROWS_LIMIT if problem.is_wide else FEATURES_LIMIT


def descend(
    problem: Problem,
    criterion: Criterion,
    theta: np.ndarray,
    free: np.ndarray,
    rough: bool = False,
    solver: Callable[[Problem, np.ndarray], Solution] = solve,
) -> Optimum:
    """The local minimum downhill of `theta`, moving only the subspaces marked `free`.

    With `rough`, it stops once the criterion is within its own noise of the minimum.
    """
    traces, pairs = problem.traces[free], np.ix_(free, free)
    lower, upper = np.log1p(NEAR_ZERO), np.log1p(ceiling(problem))
    # Rounding in the criterion grows with n, and so does the cost of a step. 1e-4 is a hundredth of θ's se.
    precision = 1e-7 if problem.n <= Budget.precise_search_rows else 1e-4
    tolerance = 1.0 if rough else precision + 1e-13 * problem.n

    def at(phi: np.ndarray) -> tuple[Solution, float]:
        trial = theta.copy()
        trial[free] = np.expm1(phi) / traces
        solution = solver(problem, trial)
        return solution, criterion.value(solution)

    phi = np.log1p(theta[free] * traces).clip(lower, upper)
    solution, value = at(phi)
    while np.isinf(value) and (phi > lower).any():
        phi = np.maximum(phi - 2, lower)
        solution, value = at(phi)
    if np.isinf(value):
        return Optimum(solution, 0, False)
    for steps in range(_MOST_STEPS):
        jet = criterion.jet(solution)
        stretch = 1 + 1 / np.expm1(phi)
        gradient = jet.gradient[free] * stretch
        hessian = jet.hessian[pairs] * (stretch[:, None] * stretch)
        hessian.flat[:: len(phi) + 1] += gradient
        step = _bounded_step(gradient, hessian, lower - phi, upper - phi)
        promised = -gradient @ step
        if promised < tolerance:
            return Optimum(solution, steps)
        for length, move in _moves(step, gradient, phi - lower):
            trial = (phi + move).clip(lower, upper)
            candidate, lowered = at(trial)
            if lowered < value - 1e-4 * length * promised:
                break
        else:
            # No decrease shows above rounding. That is convergence only if little was promised.
            return Optimum(solution, steps, bool(promised < 1e-2))
        phi, solution, value = trial, candidate, lowered
    return Optimum(solution, _MOST_STEPS, False)


def _moves(step: np.ndarray, gradient: np.ndarray, height: np.ndarray) -> Iterator[tuple[float, np.ndarray]]:
    """Ever shorter shares of the step, each with its move. `height` is each φ above its lower bound."""
    # Where the criterion is linear in θ, a step lowers φ by less than 1 however far it has to go.
    fading = (step < -0.5) & (gradient > 0) & (gradient < 0.1) & (height < 4) & (height > -step)
    if fading.any():
        yield 1.0, np.where(fading, -height, step)
    for length in 0.4 ** np.arange(12):
        yield length, length * step


def _bounded_step(
    gradient: np.ndarray, hessian: np.ndarray, least: np.ndarray, most: np.ndarray
) -> np.ndarray:
    """A step within [least, most] that lowers a convex version of the quadratic model."""
    step = np.zeros_like(gradient)
    moving = np.flatnonzero(~((least > -1e-12) & (gradient > 0) | (most < 1e-12) & (gradient < 0)))
    if not len(moving):
        return step
    curvature, axes = np.linalg.eigh(hessian[moving][:, moving])
    curvature = np.maximum(np.abs(curvature), np.abs(gradient[moving] @ axes) / _LONGEST_STEP + 1e-9)
    whole = -axes @ (gradient[moving] @ axes / curvature)
    if ((least[moving] <= whole) & (whole <= most[moving])).all():
        step[moving] = whole
        return step
    model = np.zeros_like(hessian)
    model[moving[:, None], moving] = (axes * curvature) @ axes.T
    # Walk towards the model's minimum; whatever meets its bound stays there, and the rest go on.
    while len(moving):
        rows = model[moving]
        direction = -np.linalg.solve(rows[:, moving], gradient[moving] + rows @ step)
        room = np.where(direction < 0, least[moving], most[moving]) - step[moving]
        reach = np.abs(room) / np.maximum(np.abs(direction), 1e-200)
        first = reach.argmin()
        step[moving] += min(reach[first], 1.0) * direction
        if reach[first] >= 1:
            break
        moving = moving[moving != moving[first]]
    return step
