"""What thin-plate splines and kriging share (Wahba chapter 3): a polynomial drift, and isotropy."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from math import comb, perm, prod

import numpy as np
from scipy.spatial.distance import cdist

from gss_py.spaces.chain import chain_rule
from gss_py.spaces.margin import Orders
from gss_py.spaces.projected import Projected

# At this squared distance a profile's singular terms have reached their limits, and none overflows.
_COINCIDENT = 1e-50


@dataclass(frozen=True, eq=False)
class Drifting(Projected):
    """The unpenalised functions are the polynomials of total degree below `m`."""

    m: int

    @property
    def dimension(self) -> int:
        return len(self.frame.centre)

    @property
    def null_size(self) -> int:
        return comb(self.m + self.dimension - 1, self.dimension) - 1

    @cached_property
    def exponents(self) -> list[Orders]:
        """The monomials, by degree."""
        axes = range(self.dimension)
        picks = (pick for degree in range(self.m) for pick in combinations_with_replacement(axes, degree))
        return [tuple(pick.count(axis) for axis in axes) for pick in picks]

    def span(self, points: np.ndarray, orders: Orders) -> np.ndarray:
        powers = (np.array(self.exponents) - orders).clip(0)
        values = np.tile([float(prod(map(perm, each, orders))) for each in self.exponents], (len(points), 1))
        for axis, coordinate in enumerate(self.embed(points).T):
            values *= np.vander(coordinate, self.m, increasing=True)[:, powers[:, axis]]
        return values / np.prod(self.frame.scale**orders)


@dataclass(frozen=True, eq=False)
class Isotropic(Drifting):
    """E depends on the distance r alone."""

    @abstractmethod
    def profile(self, squared: np.ndarray, order: int) -> np.ndarray:
        """(r⁻¹ d/dr)^order E at r² = `squared` > 0, in standard coordinates."""

    def covariance(self, points: np.ndarray, orders: Orders, sites: np.ndarray) -> np.ndarray:
        own, other = self.embed(points), self.embed(sites)
        squared = cdist(own, other, "sqeuclidean")
        np.maximum(squared, _COINCIDENT, out=squared)

        def of_half_square(along: Orders) -> np.ndarray | float:
            if sum(along) > 1:
                return float(sum(along) == max(along) == 2)
            return own[:, [along.index(1)]] - other[:, along.index(1)]

        values = chain_rule(lambda order: self.profile(squared, order), of_half_square, orders)
        return values / np.prod(self.frame.scale**orders) if any(orders) else values
