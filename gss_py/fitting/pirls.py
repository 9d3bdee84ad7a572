"""Penalised iteratively reweighted least squares (Wahba 9.2), the one iteration behind every fit.

Each step reduces the working rows about the present fit, lets a chooser find θ and the coefficients there,
and halves the move until the penalised deviance, D + Σ ‖b_β‖²/θ_β, falls. For a forward model that is
Gauss–Newton. For least squares on all the rows the first step is the last.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from gss_py.columns.base import Columns
from gss_py.engine.newton import Optimum
from gss_py.engine.solution import Solution
from gss_py.errors import FitError
from gss_py.fitting.damping import Damper
from gss_py.fitting.passes.base import SMALL_STEP, RowPass, Trial
from gss_py.fitting.working import ROUGH, Point, Start, WorkingProblem
from gss_py.likelihoods import Likelihood
from gss_py.progress import count_step

_MOST_STEPS = 120
_MOST_HALVINGS, _FEW_HALVINGS = 40, 6
# The share of its promised decrease that a step must deliver.
_SUFFICIENT = 0.3


@dataclass(frozen=True, eq=False)
class Choice:
    """An `optimum` on a working problem or a submodel of it, with the whole problem's coefficients and θ.

    `correction` is the Laplace correction that its criterion had, if any. It is `provisional` if θ was held
    back from the criterion's, so that the iteration cannot end there.
    """

    optimum: Optimum
    coefficients: np.ndarray
    theta: np.ndarray
    correction: np.ndarray | None = None
    provisional: bool = False

    @classmethod
    def of(
        cls, optimum: Optimum, correction: np.ndarray | None = None, provisional: bool = False
    ) -> "Choice":
        return cls(optimum, optimum.solution.coefficients, optimum.solution.theta, correction, provisional)


@dataclass(frozen=True, eq=False)
class Estimate:
    """The last working problem, and the choice on it, to this `precision`.

    `steps` counts Newton's steps in θ. `pirls_converged` is for the iteration itself.
    """

    working: WorkingProblem
    choice: Choice
    precision: float
    steps: int
    pirls_converged: bool

    @property
    def solution(self) -> Solution:
        return self.choice.optimum.solution

    @property
    def columns(self) -> Columns:
        return self.working.columns

    @property
    def converged(self) -> bool:
        return self.choice.optimum.converged and self.pirls_converged and self.working.converged

    @property
    def start(self) -> Start:
        """For going on from here."""
        return Start(self.working.likelihood, self.working.point, self.choice.theta, self.working)

    def after(self, earlier: "Estimate") -> "Estimate":
        return replace(self, steps=earlier.steps + self.steps)

    def ending(self, searched: "Estimate") -> "Estimate":
        """As the final fit of a search, whose steps and convergence it takes."""
        choice = replace(self.choice, optimum=replace(self.choice.optimum, converged=searched.converged))
        return replace(self, choice=choice, steps=searched.steps)

    def with_solution(self, solution: Solution) -> "Estimate":
        return replace(self, choice=Choice.of(replace(self.choice.optimum, solution=solution)))


# From a working problem and a guess at θ.
Chooser = Callable[[WorkingProblem, np.ndarray | None], Choice]
# A likelihood to start again with, if the iteration is running off to infinity.
Guard = Callable[[WorkingProblem], Likelihood | None]


def pirls(
    rows: RowPass, working: WorkingProblem, choose: Chooser, precision: float, guard: Guard | None = None
) -> Estimate:
    """Iterate from `working` until a step is below `precision`, in squared standard errors."""
    theta, steps, damper, first = working.theta, 0, Damper(), True
    for count in range(_MOST_STEPS):
        count_step(working.problem.n, working.problem.width)
        choice = choose(working, theta)
        theta, steps, solution = choice.theta, steps + choice.optimum.steps, choice.optimum.solution
        tolerance = rows.tolerance(working, precision)
        if np.isinf(tolerance):
            return Estimate(working, choice, precision, steps, True)
        size = (working.distance(choice.coefficients) / rows.noise(working, solution)) ** 2
        is_steady = precision >= ROUGH or working.drift**2 <= min(tolerance, SMALL_STEP)
        if (size < tolerance and is_steady and not choice.provisional) or count == _MOST_STEPS - 1:
            break
        target = choice.coefficients
        if working.here is not None and not rows.is_quadratic:
            target = damper.shortened(working.problem, working.here.coefficients, target)
        halvings = _FEW_HALVINGS if size < rows.stall else _MOST_HALVINGS
        moved = _line_search(rows, working, choice, target, first, halvings) or rows.retry(working, theta)
        if moved is None and not choice.provisional:
            break
        working, first = moved or working, False
        if guard is not None and (safer := guard(working)) is not None:
            working = rows.begin(working.columns, Start(safer), precision)
            theta, damper, first = None, Damper(), True
    converged = max(size, working.drift**2 * (precision < ROUGH)) < max(tolerance, SMALL_STEP, rows.stall)
    return Estimate(working, choice, precision, steps, converged and not choice.provisional)


def _line_search(
    rows: RowPass, working: WorkingProblem, choice: Choice, target: np.ndarray, first: bool, halvings: int
) -> WorkingProblem | None:
    """Move towards `target`, as far as lowers the penalised deviance enough. None if no move does."""
    problem, here, held = working.problem, working.here, choice.theta[working.problem.owner].clip(1e-200)
    point = rows.aim(working, target)

    def penalty(at: Point) -> float:
        return float(np.sum(at.coefficients[problem.null_size :] ** 2 / held))

    def promised(at: Point) -> float:
        return problem.squares_at(at.coefficients) + penalty(at)

    # The present fit is no standard for a first step, whose chooser may not allow it, or where θ has fallen
    # so far that its penalty would excuse anything. Such a step need only do better than the refuge.
    guarded = not first and here is not None and penalty(here) < penalty(point) + working.deviance

    @cache
    def origin() -> tuple[Point, float]:
        return (here, working.deviance) if guarded and here else rows.refuge(working)

    def accepts(deviance: float) -> bool:
        if rows.is_quadratic or (
            not guarded and not count and working.point and deviance <= 1.1 * working.deviance
        ):
            return True
        start, limit = origin()
        limit += min(penalty(start), penalty(point) + abs(limit))
        gain = _SUFFICIENT * max(promised(start) - promised(point), 0.0) * guarded
        slack = 1e-11 * abs(limit) + rows.deviance_rounding
        return deviance + penalty(point) <= limit - gain + slack

    trial = Trial(working, choice.optimum.solution, choice.theta, accepts)
    for count in range(1 if rows.is_quadratic else halvings):
        if moved := rows.visit(working.columns, Start(working.likelihood, point, choice.theta), trial):
            return moved
        # From the refuge the move need not be downhill at all. The next step from there will be.
        point = origin()[0] if not guarded and count > 4 else origin()[0].midway(point)
    if working.widest.here is None:
        likelihood = working.likelihood
        raise FitError(
            f"No fit keeps every mean within the range of family {likelihood.name} under the "
            f"{likelihood.link} link. Put back the intercept, or use the family's usual link."
        )
    return None
