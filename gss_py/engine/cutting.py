"""Finds the constrained fit: the shortest w for which ĉ + Lw meets every condition.

That is a quadratic program, which DAQP solves. Conditions that hold along a whole curve enter by cutting
planes: solve, add the inequalities that the answer breaks, and solve again.
"""

import heapq
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import count

import numpy as np
from scipy.linalg import orth

from gss_py.engine.conditions import Condition, Cuts, Floor, Peak, Standard
from gss_py.engine.constrained import ConstrainedSolution, coloured, whitened
from gss_py.engine.solution import ByFeatures

_MOST_ROUNDS, _PATIENT_ROUNDS = 60, 5
# In a program with more cuts than this, one is dropped when it has been idle for so many rounds.
_MANY_CUTS, _MOST_IDLE_ROUNDS = 500, 2
_ON_GRID = Standard(1e-8)
# A curve is kept a little inside its limit, so that rounding cannot take it across.
_EVERYWHERE = Standard(1e-10, everywhere=True, clearance=5e-10, margin=1e-9)
# Lets DAQP tell rows apart down to an angle of 10⁻⁷.
_KEEN = {"sing_tol": 1e-14, "zero_tol": 1e-14}


class Unmet(Exception):
    """No fit meets the conditions. Each attempt is a program that had no solution."""

    def __init__(self, *attempts: "_Program") -> None:
        self.attempts = attempts

    def culprits(self) -> list[str]:
        """The labels of the conditions that conflict; none, if rounding alone is to blame."""
        return list(dict.fromkeys(label for attempt in self.attempts for label in attempt.conflict()))


@dataclass(frozen=True, eq=False)
class _Program:
    """Minimise ‖w‖² subject to steps·w ≥ gaps, which are the `cuts` seen from the free fit."""

    cuts: Cuts
    steps: np.ndarray
    gaps: np.ndarray

    @classmethod
    def of(cls, free: ByFeatures, cuts: Cuts) -> "_Program":
        return cls(cuts, whitened(free, cuts.rows), cuts.limits - cuts.rows @ free.coefficients)

    def __add__(self, other: "_Program") -> "_Program":
        cuts = Cuts.joined([self.cuts, other.cuts])
        return _Program(cuts, np.vstack([self.steps, other.steps]), np.append(self.gaps, other.gaps))

    def take(self, chosen: np.ndarray) -> "_Program":
        return _Program(self.cuts.take(chosen), self.steps[chosen], self.gaps[chosen])

    def solve(self, guess: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """w and the positions of the active rows, of which `guess` may be some; or None if there is no w."""
        length = np.linalg.norm(self.steps, axis=1)
        unmet, moving = self.gaps > self.cuts.slack / 2, np.flatnonzero(length)
        if not unmet.any():
            return np.zeros(self.steps.shape[1]), moving[:0]
        if unmet[length == 0].any():
            return None
        rows, needed = self.steps[moving] / length[moving, None], self.gaps[moving] / length[moving]
        unit, axes = needed.max(), None
        if 2 * len(rows) < rows.shape[1]:
            # The answer lies in the span of the rows.
            axes, triangle = np.linalg.qr(rows.T)
            rows = np.ascontiguousarray(triangle.T)
        tolerance = float((self.cuts.slack[moving] / length[moving]).min() / (2 * unit))
        answer = _daqp(rows, needed / unit, np.isin(moving, guess), max(tolerance, 1e-14))
        if answer is None:
            return None
        return unit * (answer[0] if axes is None else axes @ answer[0]), moving[answer[1]]

    def conflict(self) -> list[str]:
        """Labels whose cuts cannot all be met, and of which none can be spared."""
        kept, levelled = list(dict.fromkeys(self.cuts.labels)), self._levelled()

        def fails(labels: list[str]) -> bool:
            chosen = set(labels)
            rows = np.array([label in chosen for label in self.cuts.labels])
            return levelled.take(rows).solve(np.empty(0)) is None

        if not fails(kept):
            return []
        # Drop whatever the conflict can do without, in runs that get shorter.
        for power in reversed(range(len(kept).bit_length())):
            for run in [set(kept[start : start + 2**power]) for start in range(0, len(kept), 2**power)]:
                rest = [label for label in kept if label not in run]
                kept = rest if rest and fails(rest) else kept
        return kept

    def _levelled(self) -> "_Program":
        """The same cuts with orthonormal steps. An extreme θ can make them look as if they conflict."""
        rows = self.cuts.rows[:, self.steps.any(axis=0) & self.cuts.rows.any(axis=0)]
        if not rows.size:
            return self
        length = np.linalg.norm(rows, axis=1, keepdims=True)
        return replace(self, steps=length * orth(rows / np.where(length > 0, length, 1.0), 1e-11))


@dataclass(frozen=True, eq=False)
class Projection:
    """A fit that meets `conditions`, at `distance` ‖w‖² from the free one. `active` are among the `cuts`."""

    free: ByFeatures
    conditions: tuple[Condition, ...]
    coefficients: np.ndarray
    distance: float
    cuts: Cuts
    active: np.ndarray

    def solution(self, coefficients: np.ndarray | None = None) -> ConstrainedSolution:
        width = len(self.coefficients)
        pinned = np.vstack([condition.equalities(width) for condition in self.conditions])
        coefficients = self.coefficients if coefficients is None else coefficients
        return ConstrainedSolution(self.free, coefficients, self.cuts.rows[self.active], pinned)


def on_grid(free: ByFeatures, conditions: Sequence[Condition], near: Projection | None = None) -> Projection:
    """The fit under the finite set of conditions. The fit at a `near` θ suggests which will be active."""
    if near and near.free.problem is free.problem and np.array_equal(near.free.theta, free.theta):
        return near
    peaks = {item.label: position for position, item in enumerate(conditions) if isinstance(item, Peak)}
    # A peak's cuts hold only for the place that it had.
    known = None
    if near:
        kept = [label not in peaks for label in near.cuts.labels[near.active]]
        known = near.cuts.take(near.active[kept])
    found = _project(free, tuple(conditions), _ON_GRID, known, np.arange(len(known or ())))
    for position in peaks.values():
        found = _place_peak(found, position)
    return found


def everywhere(start: Projection) -> np.ndarray:
    """The coefficients that meet the conditions between the points of the grid too."""
    standard, free = _EVERYWHERE, start.free
    curves = {item.label for item in start.conditions if isinstance(item, Floor | Peak)}
    affordable = 1.1 * start.distance + free.penalised_rss / free.problem.n
    while True:
        loose = curves - standard.tight
        try:
            found = _project(free, start.conditions, standard, start.cuts, start.active)
            # A margin is dear where the basis can hardly move, as a kernel's curvature at the domain's ends.
            if not loose or found.distance <= affordable:
                return found.coefficients
        except Unmet as unmet:
            # An equality can leave no room for a margin, as f(0) = 0 does for a positive curve.
            if not loose:
                raise
            loose = loose.intersection(unmet.culprits()) or loose
        standard = replace(standard, tight=standard.tight | loose)


def _project(
    free: ByFeatures,
    conditions: tuple[Condition, ...],
    standard: Standard,
    known: Cuts | None,
    active: np.ndarray,
) -> Projection:
    program = _Program.of(free, known or Cuts.none(len(free.coefficients)))
    idle = np.zeros(len(program.gaps))
    for rounds in range(_MOST_ROUNDS):
        answer = program.solve(active)
        if answer is None:
            break
        w, active = answer
        coefficients = free.coefficients + coloured(free, w[:, None])[:, 0]
        broken = Cuts.joined([condition.cuts(coefficients, standard) for condition in conditions])
        if not len(broken):
            return Projection(free, conditions, coefficients, float(w @ w), program.cuts, active)
        idle += 1
        idle[active] = 0
        if len(idle) > _MANY_CUTS:
            # The answer stands without the cuts that do not bind, so dropping some loses no ground.
            kept = idle <= _MOST_IDLE_ROUNDS
            program, idle, active = program.take(kept), idle[kept], np.cumsum(kept)[active] - 1
        program, idle = program + _Program.of(free, broken), np.append(idle, np.zeros(len(broken)))
        if rounds >= _PATIENT_ROUNDS:
            # Where a curve only touches its limit, cuts close in slowly. Asking for a little more ends that.
            standard = standard.eased()
    raise Unmet(program)


def _place_peak(relaxed: Projection, position: int) -> Projection:
    """Branch and bound over the piece that holds the peak, which finds the best place of all."""
    order, failures = count(), list[_Program]()
    queue = [(relaxed.distance, next(order), relaxed)]
    while queue:
        best = heapq.heappop(queue)[2]
        before, (peak, *after) = best.conditions[:position], best.conditions[position:]
        assert isinstance(peak, Peak)
        ranges = peak.narrowed(best.coefficients, _ON_GRID)
        if len(ranges) == 1:
            return replace(best, conditions=(*before, *ranges, *after))
        for narrower in ranges:
            try:
                child = _project(best.free, (*before, narrower, *after), _ON_GRID, best.cuts, best.active)
                heapq.heappush(queue, (child.distance, next(order), child))
            except Unmet as unmet:
                failures += unmet.attempts
    raise Unmet(*failures)


def _daqp(
    rows: np.ndarray, needed: np.ndarray, guess: np.ndarray, tolerance: float
) -> tuple[np.ndarray, np.ndarray] | None:
    """The shortest w with rows·w ≥ needed, and a mask of the active rows."""
    import daqp

    count, size = rows.shape
    # As upper limits, since a row whose sense is 1 starts out active at its upper limit.
    program = np.eye(size), np.zeros(size), -rows, -needed, np.full(count, -1e30)
    limit = 1000 + 20 * (size + count)
    # Nearly dependent rows can make the solver cycle, or take them for a conflict. It then starts afresh.
    for start, ease, settings in ((guess, 1.0, {}), (False, 1e2, {}), (False, 1e4, {}), (False, 1.0, _KEEN)):
        sense = np.full(count, start, dtype=np.intc)
        w, _, status, details = daqp.solve(
            *program, sense, primal_tol=ease * tolerance, iter_limit=limit, **settings
        )
        if status > 0:
            return w, details["lam"] != 0
    return None
