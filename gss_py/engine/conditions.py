"""Linear conditions on the coefficients c = (d, b), of which there may be infinitely many.

A condition answers one question: which of its inequalities does this c break? Those are the cuts.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from numpy.polynomial.polynomial import polyval, polyvander
from scipy.interpolate import PPoly

_LOOSEST_SLACK, _LARGEST_MARGIN = 1e-6, 1e-4


@dataclass(frozen=True, eq=False)
class Cuts:
    """rows·c ≥ limits, with `rows` (k, M + p). Each has a label, and may be missed by its `slack`."""

    rows: np.ndarray
    limits: np.ndarray
    labels: np.ndarray
    slack: np.ndarray

    @classmethod
    def none(cls, width: int) -> "Cuts":
        return cls(np.empty((0, width)), np.empty(0), np.empty(0, dtype=object), np.empty(0))

    @classmethod
    def joined(cls, several: Sequence["Cuts"]) -> "Cuts":
        return cls(*map(np.concatenate, zip(*(vars(cuts).values() for cuts in several), strict=True)))

    def take(self, chosen: np.ndarray) -> "Cuts":
        return Cuts(*(array[chosen] for array in vars(self).values()))

    def __len__(self) -> int:
        return len(self.limits)


@dataclass(frozen=True)
class Standard:
    """How strictly conditions are read, in shares of their `size`.

    A limit may be missed by `slack`. Without `everywhere`, a curve is looked at only at its knots and midway
    between them: Wahba's finite set of 9.4. With a `margin`, a curve must stay `clearance` inside its limit,
    unless its label is `tight`, and a cut asks for the whole margin.
    """

    slack: float
    everywhere: bool = False
    clearance: float = 0.0
    margin: float = 0.0
    tight: frozenset[str] = frozenset()

    def room(self, label: str) -> tuple[float, float]:
        """How far inside its limit a curve must be, and how far a cut asks it to be."""
        return (
            (self.clearance, self.margin) if self.margin and label not in self.tight else (-self.slack, 0.0)
        )

    def eased(self) -> "Standard":
        """One that is met sooner."""
        return replace(
            self, slack=min(3 * self.slack, _LOOSEST_SLACK), margin=min(3 * self.margin, _LARGEST_MARGIN)
        )


class Condition(ABC):
    @abstractmethod
    def cuts(self, coefficients: np.ndarray, standard: Standard) -> Cuts:
        """Inequalities that follow from the condition: none if it holds, or else some that are broken."""

    @property
    @abstractmethod
    def columns(self) -> np.ndarray:
        """The coefficients that it reads."""

    def equalities(self, width: int) -> np.ndarray:
        """The rows whose value it fixes."""
        return np.empty((0, width))


@dataclass(frozen=True, eq=False)
class Between(Condition):
    """lower ≤ rows·c ≤ upper, row by row. A limit may be infinite."""

    rows: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    labels: np.ndarray
    sizes: np.ndarray

    @property
    def columns(self) -> np.ndarray:
        return np.flatnonzero(self.rows.any(axis=0))

    def cuts(self, coefficients: np.ndarray, standard: Standard) -> Cuts:
        values, slack = self.rows @ coefficients, standard.slack * self.sizes
        sign = (values < self.lower - slack) * 1.0 - (values > self.upper + slack)
        broken = np.flatnonzero(sign)
        limits = np.where(sign > 0, self.lower, -self.upper)[broken]
        return Cuts(self.rows[broken] * sign[broken, None], limits, self.labels[broken], slack[broken])

    def equalities(self, width: int) -> np.ndarray:
        return self.rows[self.lower == self.upper]


@cache
def nodes(degree: int) -> np.ndarray:
    """Chebyshev's points. They lie inside (0, 1), so a break at either end of a piece does no harm."""
    return (1 - np.cos(np.pi * (np.arange(degree + 1) + 0.5) / (degree + 1))) / 2


@dataclass(frozen=True, eq=False)
class PiecewisePolynomial:
    """A function that is linear in c: on piece i it is Σₖ tᵏ·powers[k, i]·c[columns], for t in [0, 1].

    Pieces of degree 0 stand for separate values, such as a factor's levels. A `natural` function is zero at
    both ends for every c, so all that could be seen there is rounding.
    """

    powers: np.ndarray
    columns: np.ndarray
    natural: bool = False

    @classmethod
    def through(cls, samples: np.ndarray, columns: np.ndarray) -> "PiecewisePolynomial":
        """From its rows at the `nodes` of every piece, (degree + 1, pieces, columns)."""
        degree = len(samples) - 1
        powers = np.linalg.solve(polyvander(nodes(degree), degree), samples.reshape(degree + 1, -1))
        return cls(powers.reshape(samples.shape), columns)

    def __len__(self) -> int:
        return self.powers.shape[1]

    def __neg__(self) -> "PiecewisePolynomial":
        return replace(self, powers=-self.powers)

    def scan(self, coefficients: np.ndarray, everywhere: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The piece, t and value at each place looked at. With `everywhere`, those hold every extreme."""
        powers = self.powers @ coefficients[self.columns]
        grid = np.linspace(0, 1, min(len(powers), 3))
        piece, t = np.repeat(np.arange(len(self)), len(grid)), np.tile(grid, len(self))
        if self.natural:
            piece, t = piece[1:-1], t[1:-1]
        if everywhere and len(powers) > 2:
            slope = PPoly.construct_fast(powers[::-1].copy(), np.arange(len(self) + 1.0)).derivative()
            roots = slope.roots(discontinuity=False, extrapolate=False)
            roots = roots[roots < len(self)]
            piece, t = np.append(piece, roots.astype(int)), np.append(t, roots % 1)
        return piece, t, polyval(t, powers[:, piece], tensor=False)

    def rows(self, piece: np.ndarray, t: np.ndarray, width: int) -> np.ndarray:
        rows = np.zeros((len(t), width))
        rows[:, self.columns] = polyval(t[:, None], self.powers[:, piece], tensor=False)
        return rows


@dataclass(frozen=True, eq=False)
class Floor(Condition):
    """Σⱼ parts[j](xⱼ) ≥ limit, wherever each xⱼ is. The least sum is the sum of the least values."""

    label: str
    size: float
    parts: tuple[PiecewisePolynomial, ...]
    limit: float = 0.0

    @property
    def columns(self) -> np.ndarray:
        return np.concatenate([part.columns for part in self.parts])

    def cuts(self, coefficients: np.ndarray, standard: Standard) -> Cuts:
        width, (clearance, margin) = len(coefficients), standard.room(self.label)
        scans = [part.scan(coefficients, standard.everywhere) for part in self.parts]
        gap = self.limit + clearance * self.size - sum(values.min() for _, _, values in scans)
        if gap <= 0:
            return Cuts.none(width)
        lows = []
        for part, (piece, t, values) in zip(self.parts, scans, strict=True):
            low = _lowest_first(values, values.min() + gap)
            lows.append(part.rows(piece[low], t[low], width))
        # Low places take their partners in turn. Given only the lowest, a fit would bend just there.
        turn = np.arange(max(map(len, lows)))
        rows = np.sum([low[turn % len(low)] for low in lows], axis=0)
        return _alike(rows, self.limit + margin * self.size, self.label, (margin - clearance) * self.size)


@dataclass(frozen=True, eq=False)
class Peak(Condition):
    """A curve rises to its peak and then falls. The peak lies in the pieces from `first` to `last`.

    Only the pieces outside that range are held, until it is down to one. So each range is a convex
    relaxation of the ranges within it.
    """

    label: str
    size: float
    slope: PiecewisePolynomial
    first: int
    last: int

    @property
    def columns(self) -> np.ndarray:
        return self.slope.columns

    def cuts(self, coefficients: np.ndarray, standard: Standard) -> Cuts:
        clearance, margin = standard.room(self.label)
        piece, t, values = self.slope.scan(coefficients, standard.everywhere)
        sign = (piece < self.first) * 1.0 - (piece > self.last)
        if self.first == self.last and standard.everywhere:
            inside = piece == self.first
            sign[inside & (values < 0) & (t < t[inside & (values > 0)].max(initial=0.0))] = 1.0
        low = _lowest_first(np.where(sign == 0, np.inf, sign * values), clearance * self.size, 0)
        rows = self.slope.rows(piece[low], t[low], len(coefficients)) * sign[low, None]
        return _alike(rows, margin * self.size, self.label, (margin - clearance) * self.size)

    def narrowed(self, coefficients: np.ndarray, standard: Standard) -> tuple["Peak", ...]:
        """The one piece with the peak, or else two ranges that each rule this curve out."""
        piece, _, values = self.slope.scan(coefficients, standard.everywhere)
        slack = standard.slack * self.size
        falls = max(int(piece[values < -slack].min(initial=self.last)), self.first)
        rises = min(int(piece[values > slack].max(initial=self.first)), self.last)
        if rises <= falls:
            return (replace(self, first=rises, last=rises),)
        middle = (falls + rises) // 2
        return replace(self, last=middle), replace(self, first=middle + 1)


def holds(condition: Condition, coefficients: np.ndarray, standard: Standard) -> bool:
    if isinstance(condition, Peak):
        condition, *other = condition.narrowed(coefficients, standard)
        if other:
            return False
    return not len(condition.cuts(coefficients, standard))


def _lowest_first(values: np.ndarray, below: float, at_least: int = 1) -> np.ndarray:
    order = np.argsort(values, kind="stable")
    return order[: max(np.count_nonzero(values < below), at_least)]


def _alike(rows: np.ndarray, limit: float, label: str, slack: float) -> Cuts:
    count = len(rows)
    return Cuts(rows, np.full(count, limit), np.full(count, label, dtype=object), np.full(count, slack))
