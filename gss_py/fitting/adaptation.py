"""The one loop that adapts the basis: find θ, ask whether it wants another basis, and go on from there."""

from dataclasses import dataclass, replace

import numpy as np

from gss_py.columns.base import Columns
from gss_py.fitting.pirls import Estimate
from gss_py.fitting.smoother import ThetaSearch
from gss_py.fitting.working import Start
from gss_py.posterior.model import Shortfall

_MOST_ROUNDS = 30


class Growth:
    """Proposes the next columns, or None if these will do. This one never asks for others."""

    def wanted(self, estimate: Estimate, rough: bool) -> Columns | None:
        """Those that the estimate's θ asks for."""
        return None

    def probed(self, estimate: Estimate, rough: bool) -> Columns | None:
        """Those that its residuals ask for. A basis too coarse for a signal gives θ no sign of it."""
        return None


@dataclass(frozen=True, eq=False)
class Solved:
    """`left_out` is the edf that truncation cost each subspace; `capped` marks where a limit forced it."""

    estimate: Estimate
    left_out: np.ndarray
    capped: np.ndarray
    shortfall: Shortfall | None = None

    @classmethod
    def whole(cls, estimate: Estimate) -> "Solved":
        """With nothing left out."""
        count = len(estimate.solution.theta)
        return cls(estimate, np.zeros(count), np.zeros(count, dtype=bool))


def adapt_basis(
    search: ThetaSearch, growth: Growth, columns: Columns, start: Start, rough: bool = False
) -> Estimate:
    """With `rough`, θ and the basis are wanted only as a start for another fit."""
    steps = 0
    for _ in range(_MOST_ROUNDS):
        estimate = search.locate(columns, start, rough)
        following = growth.wanted(estimate, rough)
        if following is None and not rough:
            located, estimate = estimate.solution, search.polish(estimate)
            following = None if estimate.solution is located else growth.wanted(estimate, rough)
        steps, start = steps + estimate.steps, estimate.start
        fit = estimate.solution
        if following is None and search.rows.switch_to_qr(estimate.working, fit.theta, fit):
            following, start = columns, replace(start, working=None)
        elif following is None:
            # The signal that a probe finds lies in a far valley of θ, which a rough search would miss.
            following, rough = growth.probed(estimate, rough), False
        if following is None:
            return replace(estimate, steps=steps)
        columns = following
    return replace(estimate, steps=steps, pirls_converged=False)
