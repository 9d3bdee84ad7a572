"""Where a fit departs from the textbook because the textbook's answer would mislead, with the evidence.

`acted` names those that changed a fit, which records them. Two more belong to the engine, and act in every
search: the handicap on rough minima of GCV in `engine/search.py`, and the second σ̂ of `engine/guard.py`.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.linalg import eigh

from gss_py.columns.base import Columns
from gss_py.columns.design import Design
from gss_py.columns.sampling import with_extremes
from gss_py.data import Rows
from gss_py.engine.criteria import Criterion, Gcv
from gss_py.engine.problem import Problem
from gss_py.engine.solution import Solution, solve
from gss_py.fitting.passes.base import RowPass
from gss_py.fitting.working import WorkingProblem
from gss_py.likelihoods import Expansion, Likelihood
from gss_py.options import Options

# SEPARATION. Where all responses lie on a bound, the likelihood has no maximum: η runs off, the weights
# vanish, and θ and the basis can grow without end. Once that is seen, a barrier holds the means off the
# bound by so little that all the rows together would have this share of one event.
_BARRIER_EVENTS = 0.1
# In events, the information about a direction of the null space below which nothing holds it.
_LEAST_INFORMATION = 1e-4
# A smooth term has run off when this share of the rows have a standard error above this on the link scale.
_LOST_SHARE, _LOST_SE = 0.05, 5.0
_WATCHED_ROWS = 300

# DISPERSION FLOOR. Rows fitted at a bound add nothing to Pearson's χ², and GCV takes that for a lack of
# noise, so that on binary data it chases single outcomes. Where φ is known, χ² is kept above this share of
# its expectation.
_LEAST_DISPERSION = 0.8

# WILD CURVES. One θ serves a term's dense and sparse values alike. Where long-tailed noise has spent the
# allowance, the curve can swing wildly between the sparse ones, which GML does not see but leaving out a row
# does. If the residuals have this kurtosis, and that squared error is this many times GCV's estimate, and can
# be cut this many times with no rise in the absolute error, θ is lowered by the best of these factors. That
# changed 4 of 330 real tables, whose held-out error became 0.2, 0.5, 0.6 and 1.3 of what it was.
_KURTOSIS, _WILD, _TAMED, _FACTORS = 6.0, 1.5, 2.0, 0.1 ** np.arange(1, 9)
_LEFT_OUT_ROWS = 2000

# SHALLOW RISK. On up to this many rows, estimates of risk are flat and have many minima, which a bare basis
# would shift or hide. Their search runs on a basis for a θ this much larger, with up to so many features.
_SHALLOW_ROWS, _SHALLOW_CAUTION, _SHALLOW_FEATURES = 1500, 10.0, 500


def acted(working: WorkingProblem, solution: Solution, criterion: Criterion) -> tuple[str, ...]:
    floored = with_dispersion_floor(criterion, solution.problem, solution.theta) != criterion
    found = {"separation": bool(working.likelihood.floor), "dispersion_floor": floored}
    return tuple(name for name, did in found.items() if did)


class SeparationGuard:
    """Notices when PIRLS is running off to infinity, and gives the likelihood with a barrier."""

    def __init__(self, design: Design, rows: RowPass) -> None:
        self.design, self.rows = design, rows
        self._watched: tuple[Columns, np.ndarray] | None = None

    def __call__(self, working: WorkingProblem) -> Likelihood | None:
        likelihood = working.likelihood
        if likelihood.floor or not likelihood.edges:
            return None
        # The standard errors of η can be judged only on a scale without units, and with light tails.
        by_smooths = likelihood.link.is_unitless and likelihood.link.name != "cauchy"
        if not (self._in_null_space(working.problem) or (by_smooths and self._in_smooths(working))):
            return None
        return replace(likelihood, floor=_BARRIER_EVENTS * self._event / self.rows.source.total_weight)

    def _in_null_space(self, problem: Problem) -> bool:
        if not problem.null_size:
            return False
        with np.errstate(all="ignore"):
            variances = problem.null_inverse.T @ self._products @ problem.null_inverse
        if not np.isfinite(variances).all():
            return True
        largest = eigh(variances, eigvals_only=True, subset_by_index=[len(variances) - 1] * 2)[0]
        return bool(problem.n < _LEAST_INFORMATION * self._event * largest)

    def _in_smooths(self, working: WorkingProblem) -> bool:
        problem, theta, sample = working.problem, working.theta, self.rows.sample
        assert theta is not None
        if self._watched is None or self._watched[0] is not working.columns:
            watched = sample.take(slice(None, None, 1 + len(sample) // _WATCHED_ROWS))
            self._watched = working.columns, working.columns.block(watched)
        block, limit = self._watched[1], _LOST_SE**2 / self._event
        # The prior variance bounds the posterior one, and is much cheaper.
        prior = np.square(block[:, problem.null_size :]) @ theta[problem.owner]
        if prior.max(initial=0.0) < limit / 4:
            return False
        lost = np.count_nonzero(solve(problem, theta).variance(block) > limit)
        return bool(lost >= max(3, _LOST_SHARE * len(block)))

    @cached_property
    def _products(self) -> np.ndarray:
        """T′T per row."""
        null = self.design.null_columns(self.design.locations(self.rows.sample)) - self.design.centre
        return null.T @ null / len(null)

    @cached_property
    def _event(self) -> float:
        """The size of the smallest event, if that is below 1."""
        events = self.rows.sample.y * self.rows.sample.all_weights
        return float(events[events > 0].min(initial=1.0))


def with_dispersion_floor(criterion: Criterion, problem: Problem, theta: np.ndarray | None) -> Criterion:
    if type(criterion) is not Gcv or not criterion.known_sigma or theta is None:
        return criterion
    last = solve(problem, theta)
    shortfall = _LEAST_DISPERSION * criterion.known_sigma**2 * last.residual_df - last.rss
    return replace(criterion, shift=shortfall) if shortfall > 0 else criterion


def taming(rows: Rows, columns: Columns, fit: Solution, free: np.ndarray) -> float:
    """The factor on the `free` θ of a least-squares fit. The `rows` may be a sample of its own."""
    chosen, stands_for = with_extremes(rows, _LEFT_OUT_ROWS)
    some = rows.take(chosen)
    matrix = columns.whitened(some, Expansion.of_responses(some))

    def residuals(own: Solution, power: float) -> np.ndarray:
        spare = (1 - own.leverage(matrix[:, :-1])).clip(1e-9)
        return np.abs(matrix @ np.append(-own.coefficients, 1.0)) / spare**power

    def moments(sizes: np.ndarray) -> np.ndarray:
        return np.average([sizes**2, sizes], axis=1, weights=stands_for)

    squared, absolute = moments(residuals(fit, 1))
    if squared < _WILD * fit.rss * fit.problem.n / fit.residual_df**2:
        return 1.0
    studentised = residuals(fit, 0.5)
    fourth, second = moments((studentised / studentised.max()) ** 2)
    if fourth < _KURTOSIS * second**2:
        return 1.0
    least, best = squared / _TAMED, 1.0
    for factor in _FACTORS:
        errors = moments(residuals(solve(fit.problem, fit.theta * np.where(free, factor, 1)), 1))
        if errors[1] > absolute:
            break
        least, best = min((least, best), (errors[0], float(factor)))
    return best


def risk_caution(options: Options, n: int, least: np.ndarray) -> tuple[float, np.ndarray]:
    """By how much θ is overstated in planning a search's basis, and the least ranks of that."""
    if options.method == "gml" or n > _SHALLOW_ROWS:
        return 1.0, least
    return _SHALLOW_CAUTION, np.minimum(4 * least, _SHALLOW_FEATURES // len(least))
