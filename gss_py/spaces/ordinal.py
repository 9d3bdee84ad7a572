"""Effects of an ordered factor, shrunk towards their neighbours.

The penalty is Σ (fⱼ₊₁ − fⱼ)², and the effects sum to zero. So R is −|j − j′|/2 with its row and column
means taken out.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gss_py.spaces.margin import Orders
from gss_py.spaces.nominal import Nominal


@dataclass(frozen=True, eq=False)
class Ordinal(Nominal):
    def covariance(self, points: np.ndarray, orders: Orders, sites: np.ndarray) -> np.ndarray:
        return self._table[points.astype(int), sites.T.astype(int)] * (points >= 0)

    def own_covariance(self, points: np.ndarray, left: Orders, right: Orders) -> np.ndarray:
        return self._table.diagonal()[points[:, 0].astype(int)] * (points[:, 0] >= 0)

    def unit_effects(self) -> np.ndarray:
        steps = np.tri(self.count, self.count - 1, -1)
        return steps - steps.mean(axis=0)

    @cached_property
    def _table(self) -> np.ndarray:
        effects = self.unit_effects()
        return effects @ effects.T
