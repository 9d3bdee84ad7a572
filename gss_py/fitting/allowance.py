"""How many features a fit can afford, and how its subspaces share them.

GML takes any noise that is not independent and even for signal, and would grow the basis until a limit stops
it, at a cubic cost. So the basis has an allowance. A subspace draws on a far larger one only if the residuals
show that its detail pays: see `Detail`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gss_py.budget import Budget

# Ranks move in steps, so that a small change in θ seldom changes the basis.
LADDER = np.unique(np.ceil(4 * 1.16 ** np.arange(60))).astype(int)
# A search for θ factorises about this many matrices on each basis, and PIRLS makes this many passes.
_FACTORISATIONS, _PIRLS_PASSES = 10, 3
# However many the terms, their subspaces have this much room beyond their least ranks.
_LEAST_ROOM = {"quick": 1.1, "normal": 1.5, "full": np.inf}
_OPERATIONS = {"quick": 0.2, "normal": 1.0, "full": np.inf}
# A feature that θ does not ask for counts as this much of a degree of freedom.
_IDLE = 1e-3


@dataclass(frozen=True)
class Allowance:
    """The subspaces share so many `features`, except that those whose detail is `paying` share `most`."""

    features: float = np.inf
    most: float = np.inf
    paying: frozenset[int] = frozenset()

    @classmethod
    def of(
        cls, budget: Budget, effort: str, n: int, null_size: int, least: np.ndarray, is_quadratic: bool
    ) -> "Allowance":
        """For n rows and subspaces of these `least` ranks. A basis of width p costs about np² + 10p³."""
        operations = _OPERATIONS[effort] * (budget.basis_operations + n * budget.row_operations)
        widths = np.arange(1.0, 2 * budget.features)
        # A sketch stands in for many rows, and on few it is cheaper to work with the rows than the features.
        passes = min(n, budget.sketch_rows) * widths**2
        searches = _FACTORISATIONS * np.minimum(widths**3, (2 * len(least) + 1) * float(n) ** 3)
        costs = (passes + searches) * (1 if is_quadratic else _PIRLS_PASSES)

        def within(limit: float) -> float:
            width = widths[costs > limit].min(initial=np.inf)
            return max(width - null_size, _LEAST_ROOM[effort] * max(least.sum(), 1))

        return cls(within(operations), within(operations * budget.paying_ratio))

    def times(self, factor: float) -> "Allowance":
        return replace(self, features=factor * self.features, most=factor * self.most)

    def granting(self, subspaces: Sequence[int]) -> "Allowance":
        return replace(self, paying=self.paying | set(subspaces))

    def ranks(self, ratios: Sequence[np.ndarray], least: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """As much of the `wanted` ranks as it covers, (q,). `ratios` are each subspace's signal to noise."""
        paying = np.isin(np.arange(len(wanted)), list(self.paying))
        floor = np.minimum(least, wanted)
        plain = _shared(ratios, floor, np.where(paying, floor, wanted), self.features)
        return _shared(ratios, plain, np.where(paying, wanted, plain), self.most)


UNLIMITED = Allowance()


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
