"""The step from a free fit to a constrained one, for any source of rows (Wahba 9.4)."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import chdtri

from gss_py.columns.layout import Layout
from gss_py.engine.conditions import Condition
from gss_py.engine.constrained import ConstrainedSolution
from gss_py.engine.constrained_search import ONE_JUMP, ConstrainedSearch, constrained_fit
from gss_py.engine.cutting import Projection, Unmet, on_grid
from gss_py.engine.newton import Optimum
from gss_py.engine.problem import Problem
from gss_py.engine.solution import ByFeatures
from gss_py.errors import FitError
from gss_py.fitting.constraints.constraint import Constraint
from gss_py.fitting.constraints.demands import Demands
from gss_py.fitting.constraints.enrichment import Enricher
from gss_py.fitting.rows.reduction import Reducer
from gss_py.posterior.imposed import Binding, in_words
from gss_py.posterior.model import Model
from gss_py.spaces.basis import KernelSections
from gss_py.spaces.capped import Capped

_MOST_EXACT_ROWS = 600
_MOST_GROUPS = 6
_MOST_BASES = 3
_SURPRISE = 1e-3
# How far tr A may miss df= with a note, and by what share of it without one.
_LARGEST_JUMP, _ON_TARGET = 1.5, 1e-3


def constrain(
    free: Model,
    reducer: Reducer,
    constraints: Sequence[Constraint] = (),
    layout: Layout | None = None,
    strength: Callable[[np.ndarray], np.ndarray] | None = None,
) -> Model:
    """The model under its formula's shapes, its bounds and `constraints`. `reducer` made the `free` fit.

    A free fit that meets them all is kept. Otherwise the constraints that it breaks have their subspaces' θ
    chosen again, unless smoothing= has settled that. `strength` turns θ into what the basis is planned
    for; by default it multiplies by the rows' total weight.
    """
    demands = Demands.of(free, reducer.rows, constraints)
    if demands is None:
        return free
    exact = _is_exact(free)
    broken = demands.broken()
    if not broken.any():
        return replace(free, imposed=demands.imposed()).with_notes(demands.notes, free.solution)
    rows = reducer.planning_rows
    held = free.design.parts(demands.terms)[1]
    enricher = Enricher(layout or Layout.of(free.design, rows), rows, held, demands.places)
    theta, strength = free.theta, strength or partial(np.multiply, reducer.total_weight)
    searching = np.isnan(reducer.fixed[held]).any()
    wanted = enricher.wanted(strength(theta))
    for remaining in reversed(range(_MOST_BASES)):
        basis, left_out = (
            (enricher.exact(wanted), np.zeros(len(theta)))
            if exact
            else enricher.low_rank(wanted, strength(theta))
        )
        model = replace(free, basis=basis, left_out=left_out, curve=None)
        conditions = demands.conditions(model)
        with _explained(free, demands):
            rule = [condition for condition, is_broken in zip(conditions, broken, strict=True) if is_broken]
            solution = _settle(reducer, model, theta, conditions, rule if searching else [])
        theta, before, wanted = solution.theta, wanted, enricher.wanted(strength(solution.theta))
        if wanted == before:
            break
        # The last basis depends on θ alone, so that passing the smoothing back gives the same fit.
        searching = searching and remaining > 1 and any(np.greater(wanted, before)[held])
    binding = Binding(solution.coefficients, solution.active, solution.pinned)
    model = replace(
        model,
        problem=solution.problem,
        theta=theta,
        converged=free.converged and reducer.settled,
        total_weight=reducer.total_weight,
        imposed=replace(demands.imposed(), binding=binding),
        **reducer.findings(solution),
    )
    vars(model)["solution"] = solution
    notes = [*demands.notes, *_missed_target(model), *_stand_in(model), *_contradiction(model, free)]
    return _scored(model, free).with_notes(notes, solution)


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
                "leave the curve no room, or drop any smoothing= that is extreme."
            ) from None
        stiff = any(isinstance(margin, Capped) for margin in model.design.margins)
        stiff |= bool((model.fixed == 0).any()) or not len(model.theta)
        raise FitError(
            f"The constraints conflict. No fit meets {'this' if len(culprits) == 1 else 'all of these'}: "
            f"{in_words(culprits)}. Drop or loosen one{', or let the terms bend more' * stiff}."
        ) from None


def _is_exact(free: Model) -> bool:
    if free.options.solver == "exact" and free.n > _MOST_EXACT_ROWS:
        raise FitError(
            f"With constraints, solver='exact' takes at most {_MOST_EXACT_ROWS} rows, not {free.n:,}. Leave "
            "solver out."
        )
    whole = isinstance(free.basis, KernelSections) and len(free.theta) > 1 and free.n <= _MOST_EXACT_ROWS
    return free.options.solver == "exact" or whole


def _settle(
    reducer: Reducer,
    model: Model,
    theta: np.ndarray,
    conditions: Sequence[Condition],
    broken: Sequence[Condition],
) -> ConstrainedSolution:
    """The fit on the model's basis, with θ chosen again for the subspaces of the `broken` conditions."""

    last: Projection | None = None

    def fit(problem: Problem, _: np.ndarray | None) -> Optimum:
        nonlocal last
        last = on_grid(ByFeatures(problem, theta), conditions, last)
        return Optimum(last.solution())

    basis, restart = model.basis, getattr(reducer, "starting_at", None)
    options = model.options.under_constraints
    # A criterion that only stands in for the one asked for overrules it no further than it can see.
    tolerance = 0.0 if options.method == model.options.method else ONE_JUMP
    reducer.careful |= isinstance(basis, KernelSections)
    problem = reducer.solve(basis, theta).problem
    # Rows that move with the fit, as a family's do, call for θ to be chosen once more when they have settled.
    for _ in range(2 if restart and broken else 1):
        if broken:
            search = ConstrainedSearch(problem, conditions, options.criterion(), tolerance, options.df)
            theta = search.choose(theta, _groups(problem, broken, np.isnan(reducer.fixed)))
        if reducer.turn_careful(problem, theta):
            problem = reducer.solve(basis, theta).problem
        if restart:
            # Steps are halved towards the last fit, which must therefore meet the conditions too.
            restart(basis, fit(problem, None).solution.coefficients)
        problem = reducer.settle(basis, fit, theta, "final").solution.problem
    solution = constrained_fit(problem, theta, conditions, last)
    if not restart:
        return solution
    # Meeting the conditions between the grid's points moved the fit a little, and so the rows.
    restart(basis, solution.coefficients)
    problem = reducer.settle(
        basis, lambda rows, _: Optimum(solution.on(rows)), theta, "final"
    ).solution.problem
    return solution.on(problem)


def _groups(problem: Problem, broken: Sequence[Condition], free: np.ndarray) -> list[np.ndarray]:
    """The subspaces whose θ move together: those that one broken condition reads."""
    found: dict[tuple[int, ...], None] = {}
    for columns in (condition.columns for condition in broken):
        read = np.unique(problem.owner[columns[columns >= problem.null_size] - problem.null_size])
        found[tuple(read[(free & (problem.traces > 0))[read]].tolist())] = None
    groups = [np.array(group) for group in found if group]
    return groups if len(groups) <= _MOST_GROUPS else [np.unique(np.concatenate(groups))]


def _scored(model: Model, free: Model) -> Model:
    solution, criterion = model.solution, model.criterion
    if free.interpolates:
        if solution.rss**0.5 > 1e-5 * np.linalg.norm(solution.problem.root[:, -1]):
            assert model.imposed is not None
            raise _no_interpolant(model.imposed.listing)
        return model
    if np.isinf(criterion.value(solution)):
        raise FitError(
            "The constrained fit leaves no degrees of freedom for error, so GCV has no value. Give more "
            "smoothing, or a lower alpha."
        )
    return replace(model, sigma=criterion.sigma(solution), score=criterion.score(solution))


def _no_interpolant(asked: str) -> FitError:
    return FitError(
        f"smoothing=0 interpolates, but no curve through every row meets this: {asked}. Leave smoothing out."
    )


def _missed_target(model: Model) -> list[str]:
    df, left = model.options.df, (model.deviance / model.n) ** 0.5
    if model.options.method == "discrepancy" and df is None and left > 1.001 * model.sigma:
        return [
            f"Under the constraints the residuals come down only to {left:.4g}, not to "
            f"sigma={model.sigma:g}. Check sigma and the constraints, or use method='gcv'."
        ] * bool(np.isnan(model.fixed).any())
    if df is None or abs(model.edf - df) < _ON_TARGET * df:
        return []
    nearest = f"the nearest that the constrained fit comes to df={df:g} is {model.edf:.4g}"
    if abs(model.edf - df) > _LARGEST_JUMP:
        raise FitError(f"df= is out of reach: {nearest}. Give a df within that, or smoothing=.")
    return [f"Degrees of freedom jump as constraints start to bind, and {nearest}."]


def _stand_in(model: Model) -> list[str]:
    method, other = model.options.method, model.scoring.method
    if method not in ("loocv", "kfold"):
        return []
    if not np.isnan(model.fixed).any() or model.options.df is not None:
        return [f"method={method!r} has no constrained form, so the score is that of {other!r}."]
    return [
        f"method={method!r} has no constrained form. It chose the smoothing of the free fit, which "
        f"{other!r} then adjusted and scored. Give method={other!r} to use that throughout."
    ]


def _contradiction(model: Model, free: Model) -> list[str]:
    """True constraints cost about σ² for each degree of freedom that the free fit had, at the most."""
    if free.interpolates or (model.errors is not None and not model.options.has_known_errors):
        return []
    # A free fit that did not converge is no standard to judge by.
    excess = model.deviance - free.deviance if free.converged else 0.0
    if not excess > chdtri(free.edf + 1, _SURPRISE) * free.sigma**2 > 1e-24 * model.deviance:
        return []
    assert model.imposed is not None
    return [
        f"The data speak against the constraints ({model.imposed.listing}): they raise the "
        f"{'residual sum of squares' if model.likelihood is None else 'deviance'} from {free.deviance:.4g} "
        f"to {model.deviance:.4g}. Intervals take the constraints as true. Compare the fit without them."
    ]
