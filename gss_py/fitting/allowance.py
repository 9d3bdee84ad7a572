"""How many features a fit can afford, and how its subspaces share them.

GML takes any noise that is not independent and even for signal, and would grow the basis until a limit stops
it, at a cubic cost. So the basis has an allowance. A subspace draws on a far larger one only if the residuals
show that its detail pays: see `Detail`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from gss_py.budget import Budget
from gss_py.engine.problem import Problem

# Ranks move in steps, so that a small change in θ seldom changes the basis.
LADDER = np.unique(np.ceil(4 * 1.16 ** np.arange(60))).astype(int)
# A search for θ factorises about this many matrices on each basis, and PIRLS makes this many passes.
_FACTORISATIONS, _PIRLS_PASSES = 10, 3
# However many the terms, this share of the affordable width is left beyond their least ranks.
_LEAST_ROOM = 0.6
_OPERATIONS = {"quick": 0.2, "normal": 1.0, "full": np.inf}
# A feature that θ does not ask for counts as this much of a degree of freedom.
_IDLE = 1e-3
# A spline's eigenfunctions are nearly cosines. This many stand in for each.
_FEATURES_PER_COSINE = 1.2


@dataclass(frozen=True)
class Allowance:
    """The subspaces share so many `features`. Some have ranks that are `paying`, up to `most` in all."""

    features: float = np.inf
    most: float = np.inf
    paying: Mapping[int, int] = field(default_factory=dict)

    @classmethod
    def of(
        cls, budget: Budget, effort: str, n: int, null_size: int, least: np.ndarray, is_quadratic: bool
    ) -> "Allowance":
        """For n rows and subspaces of these `least` ranks. A basis of width p costs about np² + 10p³."""
        operations = _operations(budget, effort, n)
        widths = np.arange(1.0, 2 * budget.features)
        # On many rows a sketch stands in for them.
        passes = min(n, budget.sketch_rows) * widths**2
        searches = _FACTORISATIONS * _step_cost(widths, n, len(least))
        costs = (passes + searches) * (1 if is_quadratic else _PIRLS_PASSES)

        def within(limit: float) -> float:
            width = widths[costs > limit].min(initial=np.inf)
            return max(width - null_size, least.sum() + _LEAST_ROOM * width)

        return cls(within(operations), within(operations * budget.paying_ratio))

    def times(self, factor: float) -> "Allowance":
        return replace(self, features=factor * self.features, most=factor * self.most)

    def reaching(self, df: float) -> "Allowance":
        """With room for a target for tr A, which the user chose."""
        return replace(self, features=max(self.features, 4 * df), most=max(self.most, 4 * df))

    def granting(self, cosines: Mapping[int, int]) -> "Allowance":
        """With room for so many cosines in each of some subspaces, where that is within reach."""
        paying = dict(self.paying)
        for b, count in cosines.items():
            if count < self.most < np.inf:
                paying[b] = max(
                    int(LADDER[LADDER.searchsorted(_FEATURES_PER_COSINE * count)]), paying.get(b, 0)
                )
        return replace(self, paying=paying)

    def ranks(self, ratios: Sequence[np.ndarray], least: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """As much of the `wanted` ranks as it covers, (q,). `ratios` are each subspace's signal to noise."""
        paying = np.minimum([self.paying.get(b, 0) for b in range(len(wanted))], wanted).astype(int)
        plain = _shared(ratios, np.minimum(least, wanted), wanted, self.features)
        return _shared(ratios, plain, np.maximum(plain, paying), self.most)


UNLIMITED = Allowance()


def spare_steps(budget: Budget, effort: str, problem: Problem) -> float:
    """How many Newton steps a search may spend on looking for other valleys."""
    cost = _step_cost(np.array(problem.width + 1.0), problem.n, len(problem.ranks))
    return _operations(budget, effort, problem.n) / float(cost)


def _operations(budget: Budget, effort: str, n: int) -> float:
    return _OPERATIONS[effort] * (budget.basis_operations + n * budget.row_operations)


def _step_cost(widths: np.ndarray, n: int, subspaces: int) -> np.ndarray:
    """On few rows it is cheaper to work with the rows than with the features."""
    return np.minimum(widths**3, (2 * subspaces + 1) * float(n) ** 3)


def _shared(ratios: Sequence[np.ndarray], least: np.ndarray, wanted: np.ndarray, room: float) -> np.ndarray:
    """Steps up the ladder are granted in order of s/(1 + s), a feature's edf, over the rank at that step.

    So features that θ shrinks away go first, and beyond that no subspace can starve the others.
    """
    if wanted.sum() <= room:
        return wanted
    steps = []
    for which, (own, low, high) in enumerate(zip(ratios, least, wanted, strict=True)):
        ends = np.unique([low, *LADDER[(low < LADDER) & (high > LADDER)], high])
        strength = own[np.minimum(ends[:-1], len(own) - 1)]
        worth = (1 - 1 / (1 + strength) + _IDLE) / ends[:-1]
        steps += [(-value, which, size) for value, size in zip(worth, np.diff(ends), strict=True)]
    ranks = least.copy()
    for _, which, size in sorted(steps):
        if ranks.sum() + size > room:
            break
        ranks[which] += size
    return ranks
