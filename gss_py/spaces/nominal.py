"""Shrunken effects of a factor's levels: R(g, g′) = 1[g = g′] − 1/levels, or random effects.

A point is a level's position. Position −1 stands for the population, where every effect is zero.
"""

from dataclasses import dataclass
from math import inf

import numpy as np
from scipy.linalg import helmert

from gss_py.spaces.anchored import AnchoredKernel
from gss_py.spaces.margin import Eigenbasis, Measure, Orders
from gss_py.spaces.pieces import Pieces


@dataclass(frozen=True, eq=False)
class Nominal(AnchoredKernel):
    count: int
    anchors: Measure | None = None

    @property
    def levels(self) -> int:
        return self.count

    @property
    def differentiable(self) -> tuple[float, float]:
        return -inf, -inf

    def span(self, points: np.ndarray, orders: Orders) -> np.ndarray:
        return (points >= 0).astype(float)

    def covariance(self, points: np.ndarray, orders: Orders, sites: np.ndarray) -> np.ndarray:
        return ((points == sites.T) - 1 / self.count) * (points >= 0)

    def own_covariance(self, points: np.ndarray, left: Orders, right: Orders) -> np.ndarray:
        return (1 - 1 / self.count) * (points[:, 0] >= 0)

    def eigenbasis(self, measure: Measure, size: int) -> Eigenbasis:
        mass = np.bincount(measure.sites[:, 0].astype(int), measure.mass, self.count)
        effects = self.unit_effects()
        if self.anchors is not None:
            effects = effects - self.projection(lambda points, _: effects[points[:, 0].astype(int)])
        eigenvalues, rotation = np.linalg.eigh((effects.T * mass) @ effects)
        return LevelBasis(eigenvalues[::-1].clip(0), self.count - 1, effects @ rotation[:, ::-1])

    def unit_effects(self) -> np.ndarray:
        """Effects that sum to zero and are orthonormal in the penalty, (levels, levels − 1)."""
        return helmert(self.count).T


@dataclass(frozen=True, eq=False)
class LevelBasis(Eigenbasis):
    """Eigenfunctions as a `table` with a row for each level."""

    table: np.ndarray

    def evaluate(self, points: np.ndarray, orders: Orders, count: int) -> np.ndarray:
        return self.table[points[:, 0].astype(int), :count] * (points >= 0)

    def pieces(self) -> Pieces:
        return Pieces.of_levels(len(self.table))


@dataclass(frozen=True, eq=False)
class Levels(Nominal):
    """Random effects, which are independent draws from a population: R(g, g′) = 1[g = g′]."""

    @property
    def dimension(self) -> int:
        return self.count

    def covariance(self, points: np.ndarray, orders: Orders, sites: np.ndarray) -> np.ndarray:
        return (points == sites.T) * self.span(points, orders)

    def own_covariance(self, points: np.ndarray, left: Orders, right: Orders) -> np.ndarray:
        return self.span(points, left)[:, 0]

    def eigenbasis(self, measure: Measure, size: int) -> Eigenbasis:
        mass = np.bincount(measure.sites[:, 0].astype(int), measure.mass, self.count)
        order = np.argsort(-mass, kind="stable")
        return LevelBasis(mass[order], self.count, np.eye(self.count)[:, order])
