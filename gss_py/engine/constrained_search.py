"""θ for a constrained fit, by the constrained GCV of Wahba 9.4.12 or a criterion like it.

tr A jumps whenever a condition starts or stops binding, so the search scans and uses no derivatives. And
where the conditions do the smoothing, the criterion is nearly level over decades of θ.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache

import numpy as np

from gss_py.engine.conditions import Condition
from gss_py.engine.constrained import ConstrainedSolution
from gss_py.engine.criteria import Criterion, Discrepancy
from gss_py.engine.cutting import Projection, Unmet, everywhere, on_grid
from gss_py.engine.problem import Problem
from gss_py.engine.solution import ByFeatures

# θ moves in steps of an eighth of a decade. The scan takes four at a time.
_STEP, _STRIDE = 10**0.125, 4
# In θτ: the smoothest and the roughest fits tried, and one rough enough to have shown any gain.
_SMOOTHEST, _ROUGHEST, _ROUGH_ENOUGH = 1e-3, 1e12, 1e4
# How far a target that seems out of reach is still sought, if the free fit went there.
_ROUGH = 1e8
# On the scale of a deviance: a rise that ends a scan, a gain that prolongs it, and one too small to move for.
_HOPELESS, _PROMISING, _NEGLIGIBLE = 12.0, 0.5, 1e-3
_PATIENCE = 5 * _STRIDE
# A target's miss must fall to this share for the search to count it as nearer.
_NEARER = 0.95
# What one degree of freedom is worth to GCV, and so the size of its jumps.
ONE_JUMP = 2.0


def constrained_fit(
    problem: Problem, theta: np.ndarray, conditions: Sequence[Condition], near: Projection | None = None
) -> ConstrainedSolution:
    """The fit that meets the conditions everywhere. Its tr A is that of the finite set, as in the search."""
    found = on_grid(ByFeatures(problem, theta), conditions, near)
    return found.solution(everywhere(found))


@dataclass(eq=False)
class ConstrainedSearch:
    """θ moves from its start only as far as brings the criterion within `tolerance` of its minimum.

    With `df`, it moves until tr A is as near that as its jumps allow.
    """

    problem: Problem
    conditions: Sequence[Condition]
    criterion: Criterion
    tolerance: float = 0.0
    df: float | None = None
    _seen: dict[bytes, float] = field(default_factory=dict, init=False)
    _last: Projection | None = field(default=None, init=False)

    def choose(self, theta: np.ndarray, groups: Sequence[np.ndarray]) -> np.ndarray:
        """Start at `theta`, and scale each group of subspaces in turn."""
        traces, theta = self.problem.traces, theta.copy()
        for group in groups:
            # A subspace that the free fit has no use for may be needed to meet a condition.
            theta[group] = np.maximum(theta[group], _SMOOTHEST / traces[group])
        criterion, df = self.criterion, self.df
        if df is not None and groups:
            return self._meet(theta, np.concatenate(groups), lambda fit: fit.problem.n - fit.residual_df - df)
        if isinstance(criterion, Discrepancy) and groups:
            allowed = criterion.known_sigma**2
            return self._meet(theta, np.concatenate(groups), lambda fit: allowed - criterion.score(fit))
        for _ in range(min(len(groups), 2)):
            for group in groups:
                theta = self._scan(theta, group)
        return theta

    def _fit(self, theta: np.ndarray) -> ConstrainedSolution | None:
        try:
            self._last = on_grid(ByFeatures(self.problem, theta), self.conditions, self._last)
        except Unmet:
            return None
        return self._last.solution()

    def _value(self, theta: np.ndarray) -> float:
        if theta.tobytes() not in self._seen:
            fit = self._fit(theta)
            self._seen[theta.tobytes()] = np.inf if fit is None else self.criterion.value(fit)
        return self._seen[theta.tobytes()]

    def _reach(self, theta: np.ndarray, group: np.ndarray, *ends: float) -> list[float]:
        """The steps that bring the group's largest θτ to each of these ends."""
        strength = (theta * self.problem.traces)[group].max()
        return [float(np.log(end / strength) / np.log(_STEP)) for end in ends]

    def _scan(self, theta: np.ndarray, group: np.ndarray) -> np.ndarray:
        least, most, enough = self._reach(theta, group, _SMOOTHEST, _ROUGHEST, _ROUGH_ENOUGH)

        def value(steps: int) -> float:
            return self._value(_scaled(theta, group, steps))

        best, gained = 0, max(enough, 0)
        for steps in range(-_STRIDE, round(least) - 1, -_STRIDE):
            best = steps if value(steps) < value(best) - _NEGLIGIBLE else best
            if value(steps) > value(best) + _HOPELESS:
                break
        for steps in range(_STRIDE, round(most) + 1, _STRIDE):
            gained = gained if value(steps) > value(best) - _PROMISING else max(gained, steps)
            best = steps if value(steps) < value(best) - _NEGLIGIBLE else best
            if value(steps) > value(best) + _HOPELESS or steps >= gained + _PATIENCE:
                break
        for reach in (2, 1):
            for steps in (best - reach, best + reach):
                best = steps if least <= steps and value(steps) < value(best) - _NEGLIGIBLE else best
        return _scaled(theta, group, _first_within(self.tolerance, value, best) if self.tolerance else best)

    def _meet(
        self, theta: np.ndarray, group: np.ndarray, excess: Callable[[ConstrainedSolution], float]
    ) -> np.ndarray:
        """The θ at which `excess`, which rises with roughness, is nearest to zero, or levels off."""
        least, most, enough, rough = self._reach(theta, group, _SMOOTHEST, _ROUGHEST, _ROUGH_ENOUGH, _ROUGH)

        @cache
        def miss(steps: float) -> float:
            fit = self._fit(_scaled(theta, group, steps))
            return np.inf if fit is None else excess(fit)

        # A free fit that misses the target is as rough as can be, which is no place to start.
        best = near = min(enough, 0.0)
        stride = _STRIDE if miss(near) < 0 else -_STRIDE
        while least <= (far := near + stride) <= most and np.isfinite(miss(far)):
            if miss(far) * stride >= 0:
                for _ in range(20):
                    middle = (near + far) / 2
                    near, far = (near, middle) if miss(middle) * stride >= 0 else (middle, far)
                best = min(near, far, key=lambda steps: abs(miss(steps)))
                break
            near, best = far, far if abs(miss(far)) < _NEARER * abs(miss(best)) else best
            if stride > 0 and near >= max(max(best, enough) + _PATIENCE, min(rough, 0.0)):
                break
        return _scaled(theta, group, best)


def _first_within(tolerance: float, value: Callable[[int], float], best: int) -> float:
    """Where `value`, from 0 on, comes within `tolerance` of its best. Interpolated, lest rounding decide."""
    limit, before = value(best) + tolerance, 0
    for steps in [*range(0, best, 2 if best > 0 else -2), best]:
        if value(steps) < limit:
            if steps == 0 or np.isinf(value(before)):
                return steps
            return before + (steps - before) * (value(before) - limit) / (value(before) - value(steps))
        before = steps
    return best


def _scaled(theta: np.ndarray, group: np.ndarray, steps: float) -> np.ndarray:
    scaled = theta.copy()
    scaled[group] *= _STEP**steps
    return scaled
