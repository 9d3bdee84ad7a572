"""How the low-rank basis of a regression, a density or a spectrum follows θ."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from gss_py.columns.base import Columns
from gss_py.columns.points import PointValues
from gss_py.columns.sampling import spread
from gss_py.engine.solution import Solution
from gss_py.fitting.adaptation import Growth, Solved
from gss_py.fitting.allowance import Allowance
from gss_py.fitting.pirls import Estimate
from gss_py.fitting.probe import Detail, Probe
from gss_py.fitting.ranks import Plan, RankPlanner
from gss_py.fitting.safeguards import risk_caution
from gss_py.fitting.smoother import Smoother
from gss_py.fitting.working import Start
from gss_py.likelihoods import Likelihood
from gss_py.posterior.model import Shortfall
from gss_py.spaces.basis import Basis, EigenProducts

# A pilot's θ is about right on a basis that suits one this much smaller.
_PILOT_SLACK = 0.03
_MOST_FINAL_BASES = 4
# A search shares out a spent allowance this many times. After that θ moves too little to matter.
_MOST_SHARINGS = 2
# Residuals with less than this share of the variance that T leaves are not worth any cost.
_NO_NOISE = 1e-6
# A gain in Cp that chance does not reach, and that shows a user's k= to be too small.
_PLAIN = 25.0


@dataclass(eq=False)
class _Budgeted(Growth):
    smoother: Smoother
    planner: RankPlanner
    columns_on: Callable[[Basis], PointValues]
    allowance: Allowance
    # What the residuals last held beyond the basis of some subspaces, where that was a `clear` gain, and
    # where it was enough to be `seen`.
    details: dict[int, Detail] = field(default_factory=dict, init=False)
    clear: dict[int, Detail] = field(default_factory=dict, init=False)
    seen: list[int] = field(default_factory=list, init=False)

    def _probe(self, estimate: Estimate, subspaces: np.ndarray) -> bool:
        """Look at the residuals along these subspaces. Says whether that raised the allowance."""
        rows, design, solution = self.smoother.rows, self.planner.design, estimate.solution
        ranks, (least, most) = np.array(estimate.columns.ranks), rows.budget.probe_rows
        # On a wide basis the residuals at every row would cost as much as another pass.
        chosen = spread(len(rows.rows), int(np.clip(4e9 / ranks.sum() ** 2, least, most)))
        some, residuals = rows.residuals(estimate.working, solution, chosen)
        # The residuals are those of the first predictor.
        subspaces = subspaces[design.subspace_predictors[subspaces] == 0]
        probe = Probe(design, some, len(ranks) if rows.n > least else 1)
        self.details = {
            b: probe.detail(design.subspaces[b], residuals, ranks[b] // 2) for b in subspaces.tolist()
        }
        # The fit's own squared error is about its edf, so detail that pays would halve it.
        bar = (rows.n - solution.residual_df) * len(chosen) / rows.n
        is_noisy, before = solution.rss > _NO_NOISE * solution.problem.residual_length**2, self.allowance
        clear = self.clear = {b: own for b, own in self.details.items() if own.gain > bar and is_noisy}
        self.seen = [b for b, own in self.details.items() if own.excess > bar / 4]
        paying, taken = {}, set[int]()
        # One pattern shows in every subspace along its variable, and goes to the simplest that fits it well.
        for b in sorted(clear, key=lambda b: -clear[b].gain * 0.9 ** len(design.subspaces[b])):
            margins = {part.margin for part in design.subspaces[b] if part.penalised}
            if clear[b].ends and not margins & taken:
                paying[b], taken = clear[b].lasting, taken | margins
        self.allowance = before.granting(paying)
        return self.allowance != before


@dataclass(eq=False)
class RankGrowth(_Budgeted):
    """For the search: bases with room to spare, which only grow until the allowance is spent.

    `unmet` marks the subspaces whose residuals asked for more than that.
    """

    unmet: np.ndarray | bool = field(default=False, init=False)
    _caution: float = field(default=1.0, init=False)
    _sharings: int = field(default=0, init=False)

    def first(self, start: Start, ranks: np.ndarray) -> PointValues:
        """Columns with at least these ranks."""
        smoother, planner = self.smoother, self.planner
        self._caution, least = risk_caution(smoother.options, smoother.rows.n, planner.least)
        guess = np.nan_to_num(smoother.fixed) if start.theta is None else start.theta
        strength = guess * smoother.rows.weights(start.likelihood)
        plan = planner.with_headroom(strength, np.maximum(ranks, least), None, self.allowance)
        self._sharings = int(plan.short.any())
        return self._columns(plan, start.likelihood)

    def wanted(self, estimate: Estimate, rough: bool) -> Columns | None:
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
        ranks = np.array(estimate.columns.ranks)
        self._sharings *= not self._probe(estimate, np.flatnonzero(tuning.free(estimate.solution.problem)))
        wanted = np.maximum(
            ranks, [5 * self.details.get(b, Detail()).functions // 2 for b in range(len(ranks))]
        )
        # Once the allowance is spent, only detail that pays can add to it.
        if (wanted == ranks).all() or self._sharings:
            self.unmet = (wanted > ranks) & bool(self._sharings)
            return None
        strength = estimate.solution.theta * rows.weights(estimate.working.likelihood)
        plan = planner.plan(strength, wanted, wanted, self.allowance)
        self.unmet = plan.short & (wanted > ranks)
        return self._if_larger(plan, estimate)

    def _outgrown(self, estimate: Estimate, solution: Solution, rough: bool) -> Columns | None:
        """A basis with room to spare, if θ has outgrown the present one and the limits allow more."""
        basis, ranks = basis_of(estimate), np.array(estimate.columns.ranks)
        theta = np.max([solution.theta, *self.smoother.plain.exchanges(solution)], axis=0)
        strength = theta * self.smoother.rows.weights(estimate.working.likelihood) * self._caution
        asked = strength * (_PILOT_SLACK if rough else 1.0)
        if self._sharings >= _MOST_SHARINGS or self.planner.suffices(basis, asked, self.allowance):
            return None
        return self._if_larger(
            self.planner.with_headroom(strength, ranks, 4 * ranks, self.allowance), estimate
        )

    def _if_larger(self, plan: Plan, estimate: Estimate) -> Columns | None:
        self._sharings += bool(plan.short.any())
        is_larger = np.greater(plan.basis.ranks, estimate.columns.ranks).any()
        return self._columns(plan, estimate.working.likelihood) if is_larger else None

    def _columns(self, plan: Plan, likelihood: Likelihood) -> PointValues:
        columns, tails = self.columns_on(plan.basis), self.planner.tails(plan.basis)
        # Far within the allowance θ must be free to run ahead, since that is what makes the basis grow.
        if 3 * sum(columns.ranks) < self.allowance.features:
            return columns
        weights = np.broadcast_to(self.smoother.rows.weights(likelihood), len(tails))
        return replace(columns, tails=tuple(map(np.multiply, weights, tails)))


@dataclass(eq=False)
class FinalBasis(_Budgeted):
    """The basis that θ and the data alone determine, so that fixing θ reproduces the fit.

    Meeting a target for tr A on it moves θ, and may change it in turn. `plan` is the last one made.
    """

    plan: Plan = field(init=False)
    strength: np.ndarray = field(init=False)
    _bases: int = field(default=1, init=False)

    def first(self, theta: np.ndarray, likelihood: Likelihood) -> PointValues:
        self.strength = theta * self.smoother.rows.weights(likelihood)
        self.plan = self.planner.plan(self.strength, self.planner.least, None, self.allowance)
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

    def probed(self, estimate: Estimate, rough: bool) -> Columns | None:
        self.seen = []
        if not (self.plan.short.any() and self._probe(estimate, np.flatnonzero(self.plan.short))):
            return None
        return self.first(estimate.solution.theta, estimate.working.likelihood)

    def solved(
        self, estimate: Estimate, search: RankGrowth | None, wild: np.ndarray, taming: float
    ) -> Solved:
        """θ was lowered by the factor `taming` because of the `wild` subspaces."""
        plan, design, subspaces = self.plan, self.planner.design, np.arange(len(self.strength))
        left_out, prior = self.planner.left_out(plan.basis, self.strength)
        short, unfinished = plan.short, np.isin(subspaces, self.seen)
        # Where the residuals show nothing, the tail is no less certain than if it had been fitted.
        share = np.divide(left_out, prior, out=np.ones(len(short)), where=short & ~unfinished & (prior > 0))
        if search is not None:
            # Detail that the search could not reach left no sign in θ.
            held = [b for b, own in search.clear.items() if own.gain > _PLAIN and design.is_capped(b)]
            unmet = search.unmet & np.isin(subspaces, search.seen)
            short, unfinished = short | unmet, unfinished | unmet | np.isin(subspaces, held)
        short, unfinished = short | wild, unfinished | wild
        shortfall = Shortfall(short, unfinished, share, taming) if (short | unfinished).any() else None
        return Solved(estimate, left_out, plan.capped, shortfall)


def basis_of(estimate: Estimate) -> EigenProducts:
    columns = estimate.columns
    assert isinstance(columns, PointValues) and isinstance(columns.basis, EigenProducts)
    return columns.basis
