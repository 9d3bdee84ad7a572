"""The rules by which selection judges a term. Every candidate is a restriction of one reduced problem."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gss_py.engine.criteria import Gcv
from gss_py.engine.search import Tuning
from gss_py.inference.components import variation
from gss_py.inference.gain import Gains
from gss_py.inference.hypotheses import Tester
from gss_py.posterior.model import Model

_SIGNAL_KEPT = 0.95
_CHARGE = 2.0


@dataclass(frozen=True)
class Verdict:
    """`support` orders the terms, weakest first. `value` is what was held against `threshold`.

    `gain` gives the term's held-out gain, which only the verdicts that are recorded need.
    """

    keep: bool
    support: tuple[float, ...]
    value: float
    threshold: float
    reason: str
    gain: Callable[[], float] = lambda: np.nan


class Rule(ABC):
    def __init__(self, model: Model, tester: Tester) -> None:
        self.model, self.tester, self._gains = model, tester, Gains(tester)

    @abstractmethod
    def judge(self, terms: Sequence[int], among: Sequence[int], level: float) -> Verdict:
        """Whether a term earns its place among others. `terms` are its copies, one for each class."""

    def weigh(self, terms: Sequence[int], among: Sequence[int], level: float) -> Verdict:
        """The same, with the term's gain."""
        return replace(self.judge(terms, among, level), gain=partial(self._gains.of, terms, among))


class ByTest(Rule):
    def judge(self, terms: Sequence[int], among: Sequence[int], level: float) -> Verdict:
        outcome = self.tester.test(terms, among=among, level=level)
        p = float(outcome.p_values[2])
        reason = (
            f"the GML test gives p = {p:.2g}, {'within' if p <= level else 'above'} the limit of {level:.2g}"
        )
        return Verdict(p <= level, (-p, outcome.statistics[0]), p, level, reason)


class ByGcv(Rule):
    def __init__(self, model: Model, tester: Tester) -> None:
        super().__init__(model, tester)
        self._scores: dict[tuple[int, ...], float] = {}

    def judge(self, terms: Sequence[int], among: Sequence[int], level: float) -> Verdict:
        change = (
            self._score(tuple(other for other in among if other not in terms)) / self._score(tuple(among)) - 1
        )
        keep = change > 1e-6
        reason = f"without it the GCV score {'rises' if change > 0 else 'falls'} by {abs(change):.2%}"
        return Verdict(keep, (change,), change, 0.0, reason)

    def _score(self, terms: tuple[int, ...]) -> float:
        if terms not in self._scores:
            null, subspaces = self.model.design.parts(terms)
            problem = self.model.problem.restricted(null, subspaces)
            tuning = Tuning(Gcv(self.model.options.alpha), np.full(len(subspaces), np.nan))
            self._scores[terms] = tuning.criterion.score(
                tuning.choose(problem, self.model.theta[subspaces]).solution
            )
        return self._scores[terms]


class ByGml(Rule):
    """GML is a likelihood of the residuals from T, so two models compare only if they share T.

    Both get the smaller model's T, and the term's own unpenalised columns become one more subspace. The
    term must then raise twice the log likelihood by 2 for each θ that it uses, as in Akaike's criterion.
    """

    def judge(self, terms: Sequence[int], among: Sequence[int], level: float) -> Verdict:
        hypothesis = self.tester.hypothesis(terms, "absent", among)
        without = hypothesis.fit_null(hypothesis.null_problem, hypothesis.start)
        joint, kept = hypothesis.joint_with_orthonormal_columns(), len(without.theta)
        start = np.append(without.theta, np.zeros(len(joint.ranks) - kept))
        tuning = Tuning.by_gml(joint, hypothesis.known_sigma)
        within = tuning.choose(joint, start).solution
        gain = max(tuning.criterion.value(without) - tuning.criterion.value(within), 0.0)
        charge = _CHARGE * max(int(np.count_nonzero(within.theta[kept:])), 1)
        reason = f"it adds {gain:.1f} to twice the log likelihood, against a charge of {charge:g}"
        return Verdict(gain > charge, (gain - charge,), gain, charge, reason)


class BySignal(Rule):
    """Wahba 10.2, with norms about the mean so that the response's origin does not matter."""

    def judge(self, terms: Sequence[int], among: Sequence[int], level: float) -> Verdict:
        whole = self._square(range(len(self.model.design.components)))
        left = self._square([other for other in among if other not in terms]) / whole if whole else 1.0
        reason = f"without it {left:.1%} of the fitted signal remains"
        return Verdict(left < _SIGNAL_KEPT, (self._square(terms),), left, _SIGNAL_KEPT, reason)

    def _square(self, terms: Sequence[int]) -> float:
        return variation(self.model, terms)


RULES: dict[str, type[Rule]] = {"test": ByTest, "gcv": ByGcv, "gml": ByGml, "signal": BySignal}
