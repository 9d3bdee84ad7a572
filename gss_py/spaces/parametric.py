"""Margins without a penalty: powers of a number, the contrasts of a factor, and breaks."""

from dataclasses import dataclass
from math import factorial

import numpy as np
from numpy.polynomial import polynomial
from scipy.linalg import eigh_tridiagonal

from gss_py.spaces.margin import Margin, Measure, Orders
from gss_py.spaces.pieces import Pieces


@dataclass(frozen=True, eq=False)
class Powers(Margin):
    """Polynomials in (x − centre)/scale, one for each column of `coefficients`, lowest degree first."""

    centre: float
    scale: float
    coefficients: np.ndarray

    @classmethod
    def raw(cls, degree: int = 1, centre: float = 0.0, scale: float = 1.0) -> "Powers":
        return cls(centre, scale, np.eye(degree + 1)[:, 1:])

    @classmethod
    def orthonormal(cls, x: np.ndarray, degree: int) -> "Powers":
        """Orthonormal over `x` and to the constant, with positive leading coefficients, as R's `poly`."""
        centre, scale = float(x.mean()), float(x.std())
        root = np.linalg.qr(polynomial.polyvander((x - centre) / scale, degree), mode="r")
        return cls(centre, scale, np.linalg.inv(root * np.sign(np.diag(root))[:, None])[:, 1:])

    @property
    def null_size(self) -> int:
        return self.coefficients.shape[1]

    def null(self, points: np.ndarray, orders: Orders) -> np.ndarray:
        coefficients = self.coefficients
        if orders[0]:
            coefficients = polynomial.polyder(coefficients, orders[0], 1 / self.scale)
        u = (points[:, 0] - self.centre) / self.scale
        values = np.repeat(coefficients[-1][:, None], len(u), axis=1)
        for lower in coefficients[-2::-1]:
            values *= u
            values += lower[:, None]
        return values.T

    def pieces(self) -> Pieces:
        return Pieces.whole(self.centre, len(self.coefficients) - 1)


@dataclass(frozen=True, eq=False)
class Coding(Margin):
    """A row of `table` for each level. Position −1 stands for the population: the mean over the
    `anchors`, or else over the levels.
    """

    table: np.ndarray
    anchors: Measure | None = None

    @property
    def null_size(self) -> int:
        return self.table.shape[1]

    def null(self, points: np.ndarray, orders: Orders) -> np.ndarray:
        position = points[:, 0].astype(int)
        values = self.table[position]
        if (position < 0).any():
            values[position < 0] = self.mean
        return values

    @property
    def mean(self) -> np.ndarray:
        if self.anchors is None:
            return self.table.mean(axis=0)
        return self.anchors.mass @ self.table[self.anchors.sites[:, 0].astype(int)]

    def pieces(self) -> Pieces:
        return Pieces.of_levels(len(self.table))


def polynomial_contrasts(count: int) -> np.ndarray:
    """The orthonormal polynomials of degree 1 and up on equally spaced levels, (count, count − 1).

    Their recurrence is unstable when run, but the eigenvectors of its matrix hold the same values.
    """
    k = np.arange(1.0, count)
    vectors = eigh_tridiagonal(np.zeros(count), k * np.sqrt((count**2 - k**2) / (16 * k**2 - 4)))[1]
    return (vectors[1:] * np.sign(vectors[0])).T


@dataclass(frozen=True, eq=False)
class Jump(Margin):
    """(x − at)ᵏ/k! from `at` on, and 0 before: its derivative of order k = `order` steps up by 1 there."""

    at: float
    order: int

    @property
    def null_size(self) -> int:
        return 1

    def null(self, points: np.ndarray, orders: Orders) -> np.ndarray:
        degree = self.order - orders[0]
        if degree < 0:
            return np.zeros((len(points), 1))
        return np.where(points >= self.at, (points - self.at) ** degree / factorial(degree), 0.0)
