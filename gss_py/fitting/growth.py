"""How the low-rank basis of a regression, a density or a spectrum follows θ."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from gss_py.columns.base import Columns
from gss_py.columns.points import PointValues
from gss_py.columns.sampling import spread
from gss_py.engine.solution import Solution
from gss_py.fitting.adaptation import Growth
from gss_py.fitting.pirls import Estimate
from gss_py.fitting.probe import Probe
from gss_py.fitting.ranks import Plan, RankPlanner
from gss_py.fitting.safeguards import estimated_risk, follows_noise, is_overdispersed, risk_caution
from gss_py.fitting.smoother import Smoother
from gss_py.fitting.working import Start
from gss_py.likelihoods import Likelihood
from gss_py.spaces.basis import Basis, EigenProducts

# A pilot's θ is about right on a basis that suits one this much smaller.
_PILOT_SLACK = 0.03
_MOST_FINAL_BASES = 4


@dataclass(eq=False)
class RankGrowth(Growth):
    """For the search: bases with room to spare, which only grow."""

    smoother: Smoother
    planner: RankPlanner
    columns_on: Callable[[Basis], PointValues]
    _caution: float = field(default=1.0, init=False)
    _risk: tuple[Columns | None, float] = field(default=(None, np.inf), init=False)

    def first(self, start: Start, ranks: np.ndarray) -> PointValues:
        """Columns with at least these ranks."""
        smoother, planner = self.smoother, self.planner
        self._caution, least = risk_caution(smoother.options, smoother.rows.n, planner.least)
        guess = np.nan_to_num(smoother.fixed) if start.theta is None else start.theta
        strength = guess * smoother.rows.weights(start.likelihood)
        return self.columns_on(planner.with_headroom(strength, np.maximum(ranks, least)))

    def wanted(self, estimate: Estimate, rough: bool) -> Columns | None:
        options, planner, (last, before) = self.smoother.options, self.planner, self._risk
        self._risk, has_grown = (
            (estimate.columns, estimated_risk(estimate.solution)),
            last is not estimate.columns,
        )
        if not is_overdispersed(options, estimate.working.likelihood, estimate.solution):
            planner.ceiling = None
        elif planner.ceiling is None and has_grown and follows_noise(options, estimate.solution, before):
            planner.ceiling = np.array(estimate.columns.ranks)
        return self._outgrown(estimate, estimate.solution, rough)

    def probed(self, estimate: Estimate, rough: bool) -> Columns | None:
        rows, tuning, planner = self.smoother.rows, self.smoother.plain, self.planner
        if tuning.has_target and (
            larger := self._outgrown(estimate, tuning.finish(estimate.solution), rough)
        ):
            return larger
        # A pilot's probe can save a pass over all the rows, which on few costs no more than the probe.
        if estimate.working.exact_response or (rough and planner.n <= rows.budget.many_rows):
            return None
        ranks, (least, most) = np.array(estimate.columns.ranks), rows.budget.probe_rows
        # On a wide basis the residuals at every row would cost as much as another pass.
        chosen = spread(len(rows.rows), int(np.clip(4e9 / ranks.sum() ** 2, least, most)))
        some, residuals = rows.residuals(estimate.working, estimate.solution, chosen)
        probe, wanted = Probe(planner.design, some, len(ranks) if rows.n > least else 1), ranks.copy()
        for which in np.flatnonzero(tuning.free(estimate.solution.problem)):
            worthwhile = probe.worthwhile(planner.design.subspaces[which], residuals, ranks[which] // 2)
            wanted[which] = max(ranks[which], 5 * worthwhile // 2)
        if (wanted == ranks).all():
            return None
        planner.ceiling = None
        return self._if_larger(planner.plan(np.zeros(len(ranks)), wanted).basis, ranks)

    def _outgrown(self, estimate: Estimate, solution: Solution, rough: bool) -> Columns | None:
        """A basis with room to spare, if θ has outgrown the present one and the limits allow more."""
        basis, ranks = basis_of(estimate), np.array(estimate.columns.ranks)
        theta = np.max([solution.theta, *self.smoother.plain.exchanges(solution)], axis=0)
        strength = theta * self.smoother.rows.weights(estimate.working.likelihood) * self._caution
        if self.planner.suffices(basis, strength * (_PILOT_SLACK if rough else 1.0)):
            return None
        return self._if_larger(self.planner.with_headroom(strength, ranks, 4 * ranks), ranks)

    def _if_larger(self, basis: Basis, ranks: np.ndarray) -> Columns | None:
        return self.columns_on(basis) if np.greater(basis.ranks, ranks).any() else None


@dataclass(eq=False)
class FinalBasis(Growth):
    """The basis that θ alone determines, so that fixing θ reproduces the fit.

    Meeting a target for tr A on it moves θ, and may change it in turn. `plan` is the last one made.
    """

    smoother: Smoother
    planner: RankPlanner
    columns_on: Callable[[Basis], PointValues]
    plan: Plan = field(init=False)
    strength: np.ndarray = field(init=False)
    _bases: int = field(default=1, init=False)

    def first(self, theta: np.ndarray, likelihood: Likelihood) -> PointValues:
        self.strength = theta * self.smoother.rows.weights(likelihood)
        self.plan = self.planner.plan(self.strength, self.planner.least)
        return self.columns_on(self.plan.basis)

    def wanted(self, estimate: Estimate, rough: bool) -> Columns | None:
        theta, likelihood, plan = estimate.solution.theta, estimate.working.likelihood, self.plan
        if np.array_equal(theta * self.smoother.rows.weights(likelihood), self.strength):
            return None
        columns, self._bases = self.first(theta, likelihood), self._bases + 1
        if columns.ranks != plan.basis.ranks and self._bases <= _MOST_FINAL_BASES:
            return columns
        self.plan = plan
        return None


def basis_of(estimate: Estimate) -> EigenProducts:
    columns = estimate.columns
    assert isinstance(columns, PointValues) and isinstance(columns.basis, EigenProducts)
    return columns.basis
