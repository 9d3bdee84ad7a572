"""The choice of θ on one basis: what PIRLS asks of the engine at each stage of a fit."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from gss_py.columns.base import Columns
from gss_py.engine.criteria import Criterion, LaplaceCorrected, WithTail
from gss_py.engine.newton import Optimum
from gss_py.engine.search import Tuning
from gss_py.engine.solution import solve
from gss_py.fitting.allowance import spare_steps
from gss_py.fitting.passes.base import RowPass
from gss_py.fitting.pirls import Choice, Chooser, Estimate, Guard, pirls
from gss_py.fitting.safeguards import with_dispersion_floor
from gss_py.fitting.validation import validator
from gss_py.fitting.working import FINAL, ROUGH, SEARCH, Start, WorkingProblem
from gss_py.options import Options


class ThetaSearch(ABC):
    """What `adapt_basis` asks for on each basis."""

    rows: RowPass

    @abstractmethod
    def locate(self, columns: Columns, start: Start, rough: bool) -> Estimate:
        """θ, well enough to tell whether the basis will do."""

    def polish(self, estimate: Estimate) -> Estimate:
        """θ to full precision, on a basis that seems to do."""
        return estimate


@dataclass(eq=False)
class Smoother(ThetaSearch):
    """θ by the criterion of `options`, except where `fixed` holds it. A search may start at a `guess`."""

    rows: RowPass
    options: Options
    fixed: np.ndarray
    guard: Guard | None = None
    guess: np.ndarray | None = None
    _validation: tuple[Columns, bool, Criterion] | None = field(default=None, init=False)

    @property
    def first(self) -> Start:
        return Start(self.rows.likelihood, theta=self.guess)

    @cached_property
    def plain(self) -> Tuning:
        """The rule as far as it needs no rows: which θ are free, and any target."""
        return Tuning(self.options.criterion(), self.fixed, self.options.df)

    def criterion(self, working: WorkingProblem) -> Criterion:
        """The one that the options name. Cross-validation holds the rows of these columns."""
        if not self.options.leaves_rows_out or working.exact_response:
            return self.plain.criterion
        key = working.columns, self.rows.by_qr
        if self._validation is None or self._validation[:2] != key:
            self._validation = *key, validator(self.rows, working.columns, self.options)
        return self._validation[2]

    def tuning(
        self, working: WorkingProblem, theta: np.ndarray | None, correction: np.ndarray | None
    ) -> Tuning:
        criterion = with_dispersion_floor(self.criterion(working), working.problem, theta)
        if working.columns.tails and not self.plain.has_target:
            criterion = WithTail(criterion, working.columns.tails)
        return replace(
            self.plain, criterion=criterion if correction is None else LaplaceCorrected(criterion, correction)
        )

    def iterate(self, columns: Columns, start: Start, choose: Chooser, precision: float) -> Estimate:
        return pirls(self.rows, self.rows.begin(columns, start, precision), choose, precision, self.guard)

    def locate(self, columns: Columns, start: Start, rough: bool) -> Estimate:
        if rough and start.theta is not None and not start.theta.any():
            # Only a scan, and no descent, finds a signal that a coarser basis could not see.
            start = replace(start, theta=None)
        # Precision is wasted on a basis that is about to grow, as after no guess or on a sketch.
        rough = rough or start.theta is None or self.rows.is_approximate(columns)
        return self.descend(columns, start, rough)

    def polish(self, estimate: Estimate) -> Estimate:
        if estimate.precision >= ROUGH:
            estimate = self.descend(estimate.columns, estimate.start).after(estimate)
        return self.look_around(estimate)

    def choose(self, columns: Columns, start: Start) -> Estimate:
        """The whole search, on a basis that stays as it is."""
        searched = self.look_around(self.descend(columns, start))
        return self.at(columns, searched.start, searched).ending(searched)

    def descend(self, columns: Columns, start: Start, rough: bool = False) -> Estimate:
        """The local minimum near the start's θ, or near the best of a scan."""
        has_searched = rough

        def choose(working: WorkingProblem, theta: np.ndarray | None) -> Choice:
            nonlocal has_searched
            if not has_searched and theta is not None and (held := self.rows.far_off(working, theta)):
                return Choice.of(Optimum(held), provisional=True)
            has_searched, correction = True, None
            if self.options.method == "gml" and not rough and theta is not None:
                correction = self.rows.laplace_correction(working, partial(solve, working.problem, theta))
            return Choice.of(
                self.tuning(working, theta, correction).local(working.problem, theta, rough), correction
            )

        return self.iterate(columns, start, choose, ROUGH if rough else SEARCH)

    def look_around(self, estimate: Estimate) -> Estimate:
        """The best valley that wide scans show. The rows' own unknowns are then estimated there."""
        choice = estimate.choice
        tuning = self.tuning(estimate.working, choice.theta, choice.correction)
        patience = spare_steps(self.rows.budget, self.options.effort, estimate.solution.problem)
        moved = tuning.look_around(replace(choice.optimum, steps=estimate.steps), patience)
        if moved.solution is estimate.solution:
            return estimate
        found = self.descend(estimate.columns, replace(estimate.start, theta=moved.solution.theta))
        return replace(found, steps=moved.steps + found.steps)

    def at(self, columns: Columns, start: Start, known: Estimate | None = None) -> Estimate:
        """The final fit at the start's θ, once that is scaled to any target. `known` may save a solve."""
        theta = start.theta
        assert theta is not None

        def choose(working: WorkingProblem, _: np.ndarray | None) -> Choice:
            solution = known.solution if known and known.solution.problem is working.problem else None
            return Choice.of(Optimum(self.plain.finish(solution or solve(working.problem, theta))))

        return self.iterate(columns, start, choose, FINAL)


@dataclass(eq=False)
class HeldTheta(ThetaSearch):
    """θ is the start's."""

    smoother: Smoother

    def __post_init__(self) -> None:
        self.rows = self.smoother.rows

    def locate(self, columns: Columns, start: Start, rough: bool) -> Estimate:
        return self.smoother.at(columns, start)
