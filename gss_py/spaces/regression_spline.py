"""Unpenalised splines on fixed knots (Wahba 7.2), held as piecewise polynomials."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import PPoly

from gss_py.spaces.margin import Margin, Orders
from gss_py.spaces.pieces import Pieces
from gss_py.spaces.projected import WIDENING


@dataclass(frozen=True, eq=False)
class RegressionSpline(Margin):
    """`coefficients`, (degree + 1, pieces, k), are SciPy's for the pieces between `breaks`.

    Unless it is `cyclic`, the first and the last piece lie beyond the outer knots, and go on for ever.
    """

    breaks: np.ndarray
    coefficients: np.ndarray
    cyclic: bool

    @classmethod
    def through(
        cls, functions: Callable[[np.ndarray], np.ndarray], knots: np.ndarray, degree: int, cyclic: bool
    ) -> "RegressionSpline":
        """The `functions`, (n,) to (n, k), which are polynomials of this degree between the `knots`."""
        breaks = np.unique(knots)
        if not cyclic:
            breaks = np.concatenate([[2 * breaks[0] - breaks[-1]], breaks, [2 * breaks[-1] - breaks[0]]])
        steps, t = np.diff(breaks), (np.arange(degree + 1) + 0.5) / (degree + 1)
        values = functions((breaks[:-1] + t[:, None] * steps).ravel())
        local = np.linalg.solve(np.vander(t), values.reshape(len(t), -1)).reshape(len(t), len(steps), -1)
        return cls(breaks, local / steps[:, None] ** np.arange(degree, -1, -1)[:, None, None], cyclic)

    @property
    def lower(self) -> float:
        return self.breaks[0 if self.cyclic else 1]

    @property
    def upper(self) -> float:
        return self.breaks[-1 if self.cyclic else -2]

    @property
    def null_size(self) -> int:
        return self.coefficients.shape[2]

    def null(self, points: np.ndarray, orders: Orders) -> np.ndarray:
        spline = PPoly(self.coefficients, self.breaks, "periodic" if self.cyclic else True)
        return spline(points[:, 0], orders[0])

    def outside(self, points: np.ndarray) -> np.ndarray:
        slack = np.inf if self.cyclic else WIDENING * (self.upper - self.lower)
        return (points[:, 0] < self.lower - slack) | (points[:, 0] > self.upper + slack)

    def pieces(self) -> Pieces | None:
        return None if self.cyclic else Pieces.between(self.breaks[1:-1], len(self.coefficients) - 1)
