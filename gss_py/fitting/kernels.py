"""The kernels' own parameters that the data choose: orders by GCV, and Matérn ranges by GML."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache
from math import inf, log2

from gss_py.budget import Budget
from gss_py.columns.sampling import spread
from gss_py.columns.smooths import FIRST_RANGE, Chosen, choice_key
from gss_py.data import Rows
from gss_py.errors import FitError, GssError
from gss_py.formula import Formula
from gss_py.options import Options
from gss_py.posterior.model import Model

# Beyond a few diameters the covariance is at its limit, a power of the distance, and the fit stays the same.
_LONGEST_RANGE = 8.0
_TIE = 1e-6


def walk(value: Callable[[float], float], start: float, step: float, gain: float) -> float:
    """Move by whole steps, down and then up, for as long as each lowers `value` by more than `gain`."""
    for move in (-step, step):
        while value(start + move) < value(start) - gain:
            start += move
    return start


def choose_orders(
    formula: Formula, options: Options, fit: Callable[[Options, Chosen], Model]
) -> dict[str, int]:
    """m for each smooth with m="auto": the one with the lowest GCV score, one smooth at a time."""
    orders = {spec.label: 2 for spec in formula.smooths if spec.options.get("m") == "auto"}
    if not orders:
        return orders
    by_gcv = options.by("gcv", alpha=options.alpha)
    first = fit(by_gcv, orders)
    # Deviances compare only at one value of a likelihood's own parameter, so that is held.
    best, by_gcv = (
        first.comparable_gcv(options.alpha),
        replace(by_gcv, family=replace(first.likelihood, estimated=False, floor=0.0)),
    )
    for label in orders:
        for m in (3, 1, 4):
            try:
                score = fit(by_gcv, {**orders, label: m}).comparable_gcv(options.alpha)
            except FitError:
                # An order whose polynomials the data cannot determine is no candidate.
                continue
            if score < best * (1 - 1e-6):
                best, orders[label] = score, m
    return orders


def with_ranges(
    formula: Formula,
    rows: Rows,
    chosen: Chosen,
    given: Options,
    fit: Callable[[Rows, Options, Chosen], Model],
    budget: Budget,
) -> Chosen:
    """`chosen`, with the range over the diameter of each Matérn margin that has no range= of its own.

    The null space does not depend on a range, so the scores compare.
    """
    materns = (spec for spec in formula.smooths if spec.kind == "matern")
    free = {choice_key(spec): len(spec.variables) for spec in materns if "range" not in spec.options}
    if not free:
        return chosen
    # Truncation moves the score a little, so the exact solver is used while it is cheap.
    options = given.by(
        "gml",
        solver="exact" if len(rows) <= budget.exact_range_rows and len(formula.terms) < 8 else given.solver,
    )

    def search(some: Rows) -> Chosen:
        found = dict(chosen)
        # With several ranges, a second round lets each allow for the others.
        for key in [*free] * min(len(free), 2):

            def deviance(log_range: float, key: str = key) -> float:
                return fit(some, options, {**found, key: 2**log_range}).restricted_deviance

            found[key] = 2 ** _minimum(deviance, -log2(len(some)) / free[key])
        return found

    if len(rows) > budget.range_rows and given.solver != "exact" and not given.covariance:
        # A rare level may be missing from the sample; then all rows must do.
        with suppress(GssError):
            return search(rows.take(spread(len(rows), budget.range_rows)))
    return search(rows)


def _minimum(deviance: Callable[[float], float], spacing: float) -> float:
    """Walk downhill in log₂ range by ever smaller steps, and finish on a parabola.

    `spacing` is the log₂ of the distance between sites, if they were spread evenly.
    """
    lowest, highest = min(spacing - 4, -6), log2(_LONGEST_RANGE)
    value = cache(lambda place: deviance(place) if lowest <= place <= highest else inf)
    best = start = log2(FIRST_RANGE)
    if abs(value(start - 1) - value(start)) < _TIE:
        # θ is zero here, and detail on a finer scale would not show.
        finer = min((start - k for k in range(1, max(round(start - spacing), 1) + 1)), key=value)
        best = finer if value(finer) < value(start) - _TIE else start
    for step in (1.0, 0.5):
        best = walk(value, best, step, _TIE)
    if not lowest + step <= best <= highest - step:
        return best
    before, at, after = (value(best + move) for move in (-step, 0.0, step))
    bend = before - 2 * at + after
    return best + step * (before - after) / (2 * bend) if bend > 10 * _TIE else best
