"""Solutions put together again from their stored parts, with nothing solved."""

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

from gss_py.engine.constrained import ConstrainedSolution
from gss_py.engine.curve_solution import CurveSolution
from gss_py.engine.kalman import Curve, Sweep
from gss_py.engine.markov import Information
from gss_py.engine.problem import Problem
from gss_py.engine.solution import ByFeatures, Solution

Part = TypeVar("Part")
Solved = TypeVar("Solved", bound=Solution)


def solution(cls: type[Solved], problem: Problem, theta: np.ndarray, **known: Any) -> Solved:
    restored = cls.__new__(cls)
    Solution.__init__(restored, problem, theta)
    return _knowing(restored, **known)


def constrained(
    free: ByFeatures, coefficients: np.ndarray, active: np.ndarray, pinned: np.ndarray, **known: Any
) -> ConstrainedSolution:
    return _knowing(ConstrainedSolution(free, coefficients, active, pinned), **known)


def state_space(reduced: ByFeatures, curve: Curve) -> CurveSolution:
    names = "problem", "scale", "factor", "scaled", "residual", "coefficients"
    shared = {name: getattr(reduced, name) for name in names}
    return _bare(CurveSolution, **shared, reduced=reduced, curve=curve, theta=np.array([float(curve.theta)]))


def precisions(curve: Curve) -> np.ndarray:
    """The upper triangle of each knot's precision from ahead and from behind, (2, m(m + 1)/2, knots)."""
    return np.array(
        [side.precision[np.triu_indices(curve.m)] for side in (curve.fit.ahead, curve.fit.behind)]
    )


def level_pulls(curve: Curve) -> np.ndarray:
    """The pulls that go with those in the sweep for ∫f, (2, m, knots)."""
    return np.array([side.pull[:, 0] for side in (curve.level.ahead, curve.level.behind)])


def smoothed(
    curve: Curve, precisions: np.ndarray, level_pulls: np.ndarray, intercept: Sequence[float], **known: Any
) -> Curve:
    """`known` is what the sweep of the data found. Its pulls are not kept, since the states replace them."""
    first, second = np.triu_indices(curve.m)
    full = np.empty((2, curve.m, curve.m, len(curve.knots)))
    full[:, first, second] = full[:, second, first] = precisions

    def sweep(values: np.ndarray, loaded: bool, pulls: np.ndarray, **found: Any) -> Sweep:
        ahead, behind = map(Information, full, pulls)
        return _bare(Sweep, curve=curve, values=values, loaded=loaded, ahead=ahead, behind=behind, **found)

    pulls = level_pulls[:, :, None]
    fit = sweep(curve.means[None], False, pulls[:, :, :0], **known)
    vars(curve).update(fit=fit, level=sweep(np.zeros_like(fit.values), True, pulls), intercept=intercept)
    return curve


def _knowing(restored: Solved, null_edf: np.ndarray, subspace_edf: np.ndarray, **known: Any) -> Solved:
    """Stored values take the place of cached properties, and of the two methods that give the edf."""
    vars(restored).update(known, null_edf=null_edf.copy, subspace_edf=subspace_edf.copy)
    return restored


def _bare(cls: type[Part], **attributes: Any) -> Part:
    part = object.__new__(cls)
    vars(part).update(attributes)
    return part
