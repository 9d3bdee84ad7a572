"""Notices when reweighting is running off to infinity, as it does where all responses lie on a bound."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import eigh

from gss_py.columns.design import Design
from gss_py.data import Rows
from gss_py.engine.problem import Problem
from gss_py.engine.solution import solve
from gss_py.spaces.basis import Basis

# In events: the information about an unpenalised direction below which nothing holds it.
_LEAST_INFORMATION = 1e-4
# A smooth term has run off when this share of the rows have a standard error above this on the link scale.
_LOST_SHARE, _LOST_SE = 0.05, 5.0
_WATCHED_ROWS = 300


@dataclass(eq=False)
class Watch:
    """`rows` are a spread of the `n` fitted."""

    design: Design
    rows: Rows
    n: int
    _columns: tuple[Basis, np.ndarray] | None = None

    def has_separated(self, basis: Basis, problem: Problem, theta: np.ndarray, by_smooths: bool) -> bool:
        """`by_smooths` says that the link has a natural scale, on which standard errors can be judged."""
        return self._unpenalised(problem) or (by_smooths and self._penalised(basis, problem, theta))

    def _unpenalised(self, problem: Problem) -> bool:
        if not problem.null_size:
            return False
        with np.errstate(all="ignore"):
            variances = problem.null_inverse.T @ self._products @ problem.null_inverse
        if not np.isfinite(variances).all():
            return True
        largest = eigh(variances, eigvals_only=True, subset_by_index=[len(variances) - 1] * 2)[0]
        return bool(self.n < _LEAST_INFORMATION * self._event * largest)

    def _penalised(self, basis: Basis, problem: Problem, theta: np.ndarray) -> bool:
        if self._columns is None or self._columns[0] is not basis:
            watched = self.rows.take(slice(None, None, 1 + len(self.rows) // _WATCHED_ROWS))
            self._columns = basis, self.design.columns(basis, watched)
        columns, limit = self._columns[1], _LOST_SE**2 / self._event
        # The prior variance bounds the posterior one, and is much cheaper.
        prior = np.square(columns[:, problem.null_size :]) @ theta[problem.owner]
        if prior.max(initial=0.0) < limit / 4:
            return False
        lost = np.count_nonzero(solve(problem, theta).variance(columns) > limit)
        return bool(lost >= max(3, _LOST_SHARE * len(columns)))

    @cached_property
    def _products(self) -> np.ndarray:
        """T′T per row."""
        null = self.design.null_columns(self.design.locations(self.rows)) - self.design.centre
        return null.T @ null / len(self.rows)

    @cached_property
    def _event(self) -> float:
        """The size of the smallest event, if that is below 1."""
        response, weights = self.rows.response, self.rows.weights
        assert response is not None
        events = response if weights is None else response * weights
        return float(events[events > 0].min(initial=1.0))
