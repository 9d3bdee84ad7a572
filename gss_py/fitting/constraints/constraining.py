"""The step from a free fit to a constrained one, for any source of rows (Wahba 9.4)."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import chdtri

from gss_py.columns.base import Columns, DesignColumns
from gss_py.columns.layout import Layout
from gss_py.data import Rows
from gss_py.engine.conditions import Condition
from gss_py.engine.constrained_search import ONE_JUMP, ConstrainedSearch, constrained_fit
from gss_py.engine.cutting import Projection, Unmet, on_grid
from gss_py.engine.newton import Optimum
from gss_py.engine.problem import Problem
from gss_py.engine.solution import ByFeatures, solve
from gss_py.errors import FitError, keyword, option
from gss_py.fitting.adaptation import Growth, adapt_basis
from gss_py.fitting.constraints.constraint import Constraint
from gss_py.fitting.constraints.demands import Demands
from gss_py.fitting.constraints.enrichment import Enricher
from gss_py.fitting.outcome import refitted
from gss_py.fitting.pirls import Choice, Estimate
from gss_py.fitting.smoother import Smoother, ThetaSearch
from gss_py.fitting.working import FINAL, Start, WorkingProblem
from gss_py.notes import Note
from gss_py.posterior.base import Posterior
from gss_py.posterior.imposed import in_words
from gss_py.posterior.model import Model
from gss_py.spaces.basis import KernelSections
from gss_py.spaces.capped import Capped

_MOST_GROUPS = 6
_MOST_BASES = 3
_SURPRISE = 1e-3
# How far tr A may miss df= with a note, and by what share of it without one.
_LARGEST_JUMP, _ON_TARGET = 1.5, 1e-3


def constrain(
    free: Model,
    smoother: Smoother,
    estimate: Estimate,
    constraints: Sequence[Constraint],
    layout: Layout,
    sites: Rows,
    strength: Callable[[np.ndarray], np.ndarray] | None = None,
) -> tuple[Model, Estimate]:
    """The model and the estimate under the formula's shapes, its bounds and `constraints`.

    A `free` fit that meets them all is kept. Otherwise the constraints that it breaks have their subspaces' θ
    chosen again, unless smoothing= has fixed that. The basis is planned on the weighted `sites`, for the
    `strength` of θ, which by default is θ times the rows' total weight.
    """
    rows = smoother.rows
    demands = Demands.of(free, sites, constraints)
    if demands is None:
        return free, estimate
    exact, broken = _is_exact(free), demands.broken()
    if not broken.any():
        return replace(free, imposed=demands.imposed()).with_notes(demands.notes()), estimate
    held = free.design.parts(demands.terms)[1]
    enricher = Enricher(layout, sites, held, demands.places, rows.budget)
    bases = _Enrichment(enricher, exact, strength or (lambda theta: theta * free.search.weight))
    bases.searching = bool(np.isnan(smoother.fixed[held]).any())
    if exact:
        rows.use_qr()
    with _explained(free, demands):
        search = _UnderConstraints(smoother, demands, broken, bases)
        estimate = adapt_basis(search, bases, bases.first(estimate), replace(estimate.start, working=None))
    model = refitted(replace(free, imposed=demands.imposed()), smoother, estimate)
    converged = estimate.pirls_converged and (free.search.converged or rows.needs_constraints)
    model = replace(model, search=replace(model.search, left_out=bases.left_out, converged=converged))
    model = _scored(model)
    notes = [*demands.notes(), *_missed_target(model), *_stand_in(model), *_contradiction(model, free)]
    return model.with_notes(notes), estimate


@dataclass(eq=False)
class _Enrichment(Growth):
    """The last basis depends on θ alone, so that passing the smoothing back gives the same fit.

    θ is `searching` only for as long as it asks for larger ones.
    """

    enricher: Enricher
    exact: bool
    strength: Callable[[np.ndarray], np.ndarray]
    searching: bool = False
    left_out: np.ndarray = field(init=False)
    _sizes: list[tuple[int, ...]] = field(default_factory=list, init=False)

    def first(self, estimate: Estimate) -> Columns:
        columns = self.wanted(estimate, False)
        assert columns is not None
        return columns

    def wanted(self, estimate: Estimate, rough: bool) -> Columns | None:
        strength, columns = self.strength(estimate.solution.theta), estimate.columns
        sizes = self.enricher.wanted(strength)
        if self._sizes[-1:] == [sizes] or len(self._sizes) == _MOST_BASES:
            return None
        if self._sizes:
            grows = np.greater(sizes, self._sizes[-1])[list(self.enricher.held)].any()
            self.searching &= bool(grows) and len(self._sizes) < _MOST_BASES - 1
        self._sizes.append(sizes)
        if self.exact:
            basis, self.left_out = self.enricher.exact(sizes), np.zeros(len(strength))
        else:
            basis, self.left_out = self.enricher.low_rank(sizes, strength)
        assert isinstance(columns, DesignColumns)
        return columns.on(basis)


@dataclass(eq=False)
class _UnderConstraints(ThetaSearch):
    """The fit by a quadratic program, with θ chosen again for the subspaces of the `broken` conditions."""

    smoother: Smoother
    demands: Demands
    broken: np.ndarray
    bases: _Enrichment

    def __post_init__(self) -> None:
        self.rows = self.smoother.rows

    def locate(self, columns: Columns, start: Start, rough: bool) -> Estimate:
        assert isinstance(columns, DesignColumns) and start.theta is not None
        rows, smoother, theta = self.rows, self.smoother, start.theta
        working = self._first_problem(columns, start)
        posterior = Posterior(columns.design, columns.basis, solve(working.problem, theta))
        conditions = self.demands.conditions(replace(self.demands.free, posterior=posterior))
        broken = [own for own, is_broken in zip(conditions, self.broken, strict=True) if is_broken]
        last: Projection | None = None

        def choose(working: WorkingProblem, _: np.ndarray | None) -> Choice:
            nonlocal last
            last = on_grid(ByFeatures(working.problem, theta), conditions, last)
            return Choice.of(Optimum(last.solution()))

        # Rows that move with the fit call for θ to be chosen once more when PIRLS has converged.
        for _ in range(2 if self.bases.searching and not rows.is_quadratic else 1):
            if self.bases.searching:
                theta = self._best_theta(working.problem, theta, conditions, broken)
            if rows.switch_to_qr(working, theta):
                working = self._first_problem(columns, Start(working.likelihood, working.point, theta))
            start = Start(working.likelihood, working.point, theta, working)
            if not rows.is_quadratic:
                # Steps are halved towards the last fit, which must therefore meet the conditions too.
                start = rows.restart(working, choose(working, None).coefficients, theta)
            working = smoother.iterate(columns, start, choose, FINAL).working
        solution = constrained_fit(working.problem, theta, conditions, last)
        # Meeting the conditions between the grid's points moved the fit a little, and with it the rows.
        start = Start(working.likelihood, working.point, theta, working)
        if not rows.is_quadratic:
            start = rows.restart(working, solution.coefficients, theta)
        return smoother.iterate(
            columns, start, lambda own, _: Choice.of(Optimum(solution.on(own.problem))), FINAL
        )

    def _first_problem(self, columns: Columns, start: Start) -> WorkingProblem:
        """About the last fit. For least squares that may itself take some passes, or another covariance."""
        if not self.rows.is_quadratic:
            return self.rows.begin(columns, start, FINAL)
        assert start.theta is not None
        return replace(self.smoother, fixed=start.theta).at(columns, start).working

    def _best_theta(
        self,
        problem: Problem,
        theta: np.ndarray,
        conditions: Sequence[Condition],
        broken: Sequence[Condition],
    ) -> np.ndarray:
        asked = self.smoother.options
        options = asked.under_constraints
        # A criterion that only stands in for the one asked for overrules it no further than it can see.
        tolerance = 0.0 if options.method == asked.method else ONE_JUMP
        search = ConstrainedSearch(problem, conditions, options.criterion(), tolerance, options.df)
        return search.choose(theta, _groups(problem, broken, np.isnan(self.smoother.fixed)))


@contextmanager
def _explained(model: Model, demands: Demands) -> Iterator[None]:
    """Turns a program without a solution into an error that names the constraints at fault."""
    try:
        yield
    except Unmet as unmet:
        culprits = unmet.culprits()
        if not culprits and model.interpolates:
            raise _no_interpolant(demands.imposed().listing) from None
        if not culprits:
            raise FitError(
                "The constraints cannot be met within double precision. Give a lower m, loosen limits that "
                f"leave the curve no room, or drop any {option('smoothing')} that is extreme."
            ) from None
        stiff = any(isinstance(margin, Capped) for margin in model.design.margins)
        stiff |= bool((model.search.fixed == 0).any()) or not len(model.theta)
        raise FitError(
            f"The constraints conflict. No fit meets {'this' if len(culprits) == 1 else 'all of these'}: "
            f"{in_words(culprits)}. Drop or loosen one{', or let the terms bend more' * stiff}."
        ) from None


def _is_exact(free: Model) -> bool:
    most = free.budget.exact_constrained_rows
    if free.options.solver == "exact" and free.n > most:
        raise FitError(
            f"With constraints, {option('solver', 'exact')} takes at most {most} rows, not {free.n:,}. "
            f"Leave {keyword('solver')} out."
        )
    whole = isinstance(free.basis, KernelSections) and len(free.theta) > 1 and free.n <= most
    return free.options.solver == "exact" or whole


def _groups(problem: Problem, broken: Sequence[Condition], free: np.ndarray) -> list[np.ndarray]:
    """The subspaces whose θ move together: those that one broken condition reads."""
    found: dict[tuple[int, ...], None] = {}
    for columns in (condition.columns for condition in broken):
        read = np.unique(problem.owner[columns[columns >= problem.null_size] - problem.null_size])
        found[tuple(read[(free & (problem.traces > 0))[read]].tolist())] = None
    groups = [np.array(group) for group in found if group]
    return groups if len(groups) <= _MOST_GROUPS else [np.unique(np.concatenate(groups))]


def _scored(model: Model) -> Model:
    solution, criterion = model.posterior.solution, model.criterion
    if model.interpolates:
        if solution.rss**0.5 > 1e-5 * solution.problem.response_length:
            raise _no_interpolant(model.imposed.listing)
        return model
    if np.isinf(criterion.value(solution)):
        raise FitError(
            "The constrained fit leaves no degrees of freedom for error, so GCV has no value. Give more "
            "smoothing, or a lower alpha."
        )
    return model.scored()


def _no_interpolant(asked: str) -> FitError:
    return FitError(
        f"{option('smoothing', 0)} interpolates, but no curve through every row meets this: {asked}. Leave "
        f"{keyword('smoothing')} out."
    )


def _missed_target(model: Model) -> Iterator[Note]:
    df = model.options.df
    if df is not None and abs(model.edf - df) >= _ON_TARGET * df:
        nearest = f"the nearest that the constrained fit comes to {option('df', df, 'g')} is {model.edf:.4g}"
        if abs(model.edf - df) > _LARGEST_JUMP:
            raise FitError(
                f"{option('df')} is out of reach: {nearest}. Give a df within that, or {option('smoothing')}."
            )
        yield Note("df_missed", f"Degrees of freedom jump as constraints start to bind, and {nearest}.")
    if model.options.matches_sigma and _criterion_chose(model) and model.score**0.5 > 1.001 * model.sigma:
        yield Note(
            "sigma_out_of_reach",
            f"Under the constraints the residuals come down only to {model.score**0.5:.4g}, not to "
            f"{option('sigma', model.sigma, 'g')}. Check sigma and the constraints, or use "
            f"{option('method', 'gcv')}.",
        )


def _stand_in(model: Model) -> Iterator[Note]:
    if not model.options.leaves_rows_out:
        return
    other, lacking = model.scoring.method, f"{option('method', model.options.method)} has no constrained form"
    if _criterion_chose(model):
        yield Note(
            "criterion_replaced",
            f"{lacking}. It chose the smoothing of the free fit, which {other!r} then adjusted and scored. "
            f"Give {option('method', other)} to use that throughout.",
        )
    else:
        yield Note("criterion_replaced", f"{lacking}, so the score is that of {other!r}.")


def _criterion_chose(model: Model) -> bool:
    return model.options.df is None and bool(np.isnan(model.search.fixed).any())


def _contradiction(model: Model, free: Model) -> Iterator[Note]:
    """True constraints cost about σ² for each degree of freedom that the free fit had, at the most."""
    if free.interpolates or model.options.estimates_errors:
        return
    # A `free` fit that did not converge is no standard to judge by.
    excess = model.deviance - free.deviance if free.search.converged else 0.0
    if excess > chdtri(free.edf + 1, _SURPRISE) * free.sigma**2 > 1e-24 * model.deviance:
        misfit = "residual sum of squares" if model.likelihood.is_least_squares else "deviance"
        yield Note(
            "constraints_contradicted",
            f"The data speak against the constraints ({model.imposed.listing}): they raise the "
            f"{misfit} from {free.deviance:.4g} to {model.deviance:.4g}. Intervals take the constraints as "
            "true. Compare the fit without them.",
        )
