"""Shortens the steps of a PIRLS iteration that swings between two θ, each best at the other's weights.

If a move d changed the next step from s to s′, then by Aitken's rule the share −d·(s′ − s)/‖s′ − s‖² of s′
leads to the fixed point. Lengths are those of the fitted values.
"""

import numpy as np

from gss_py.engine.problem import Problem

_LEAST_SHARE = 1 / 16
# Newton's own steps shrink far faster than this, and are left alone.
_SLOW = 0.02
_PATIENCE = 8
_SAME = 1e-6


class Damper:
    def __init__(self) -> None:
        self._last: tuple[np.ndarray, np.ndarray] | None = None
        self._count, self._most = 0, 1.0

    def shortened(self, problem: Problem, here: np.ndarray, target: np.ndarray) -> np.ndarray:
        """Where to aim from `here`. Both are coefficients, (M + p,)."""
        last, step = self._last, target - here
        self._last, self._count = (here, step), self._count + 1
        if last is None:
            return target
        move, before, now = map(problem.fitted, (here - last[0], last[1], step))
        change, share = now - before, 1.0
        # Under separation every step is the same, and only rounding would make one longer than the last.
        repeats = change @ change < _SAME * (now @ now)
        # Where θ jumps between two valleys there is no slope to follow, so the steps just get shorter.
        if self._count > _PATIENCE and now @ now > before @ before and not repeats:
            self._most = max(self._most / 2, _LEAST_SHARE)
        if now @ now > _SLOW * (before @ before) and move @ change < 0:
            share = max(-(move @ change) / (change @ change), _LEAST_SHARE)
        return here + min(share, self._most) * step
