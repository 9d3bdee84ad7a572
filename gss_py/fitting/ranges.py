"""Estimates Matérn ranges by GML. The unpenalised columns do not depend on a range, so scores compare."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from math import log2

from gss_py.columns.sampling import spread
from gss_py.columns.smooths import FIRST_RANGE, Chosen, choice_key
from gss_py.data import Rows
from gss_py.errors import GssError
from gss_py.formula import Formula, Smooth
from gss_py.options import Options
from gss_py.posterior.model import Model

# Beyond a few diameters the covariance is at its limit, a power of the distance, and the fit stays the same.
_LONGEST_RANGE = 8.0
_MOST_ROWS = 4000
# Truncation moves the score a little, so the exact solver is used while it is cheap.
_EXACT_ROWS = 400
_TIE = 1e-6


def with_ranges(
    formula: Formula,
    rows: Rows,
    chosen: Chosen,
    given: Options,
    fit: Callable[[Rows, Options, Chosen], Model],
) -> Chosen:
    """`chosen`, with the range over the diameter of each Matérn margin that has no range= of its own."""
    smooths = (spec for term in formula.terms for spec in term.margins if isinstance(spec, Smooth))
    free = {
        choice_key(s): len(s.variables) for s in smooths if s.kind == "matern" and "range" not in s.options
    }
    if not free:
        return chosen
    options = given.by(
        "gml", solver="exact" if len(rows) <= _EXACT_ROWS and len(formula.terms) < 8 else given.solver
    )

    def search(some: Rows) -> Chosen:
        found = dict(chosen)
        # With several ranges, a second round lets each allow for the others.
        for key in [*free] * min(len(free), 2):

            def deviance(log_range: float, key: str = key) -> float:
                return fit(some, options, {**found, key: 2**log_range}).restricted_deviance

            found[key] = 2 ** _minimum(deviance, -log2(len(some)) / free[key])
        return found

    if len(rows) > _MOST_ROWS and given.solver != "exact" and not given.covariance:
        # A rare level may be missing from the sample; then all rows must do.
        with suppress(GssError):
            return search(rows.take(spread(len(rows), _MOST_ROWS)))
    return search(rows)


def _minimum(deviance: Callable[[float], float], spacing: float) -> float:
    """Walk downhill in log₂ range by ever smaller steps, and finish on a parabola.

    `spacing` is the log₂ of the distance between sites, if they were spread evenly.
    """
    value, lowest, highest = cache(deviance), min(spacing - 4, -6), log2(_LONGEST_RANGE)
    best = start = log2(FIRST_RANGE)
    if abs(value(start - 1) - value(start)) < _TIE:
        # θ is zero here, and detail on a finer scale would not show.
        finer = min((start - k for k in range(1, max(round(start - spacing), 1) + 1)), key=value)
        best = finer if value(finer) < value(start) - _TIE else start
    for step in (1.0, 0.5):
        for move in (-step, step):
            while lowest <= best + move <= highest and value(best + move) < value(best) - _TIE:
                best += move
    if not lowest + step <= best <= highest - step:
        return best
    before, at, after = (value(best + move) for move in (-step, 0.0, step))
    bend = before - 2 * at + after
    return best + step * (before - after) / (2 * bend) if bend > 10 * _TIE else best
