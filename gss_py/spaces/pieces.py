"""Functions of one variable that are polynomials between cuts, and the cell in which each value lies."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from math import factorial

import numpy as np

_SLOTS_PER_CUT = 64
# Fewer than this are found sooner by bisection.
_FEW_VALUES = 200


@dataclass(frozen=True, eq=False)
class Cells:
    """The line, parted at increasing `cuts`. A cut belongs to the cell on its right."""

    cuts: np.ndarray

    def __len__(self) -> int:
        return len(self.cuts) + 1

    def find(self, x: np.ndarray) -> np.ndarray:
        """The cell of each value, as `searchsorted` gives it, but by a look-up in an even grid."""
        if len(self.cuts) < 2 or len(x) < _FEW_VALUES:
            return self.cuts.searchsorted(x, "right")
        cell = self._grid.take(self._slot(x), mode="clip")
        unsure = np.flatnonzero(cell < 0)
        cell[unsure] = self.cuts.searchsorted(x[unsure], "right")
        return cell

    def _slot(self, x: np.ndarray) -> np.ndarray:
        low, high = self.cuts[0], self.cuts[-1]
        slot = x.clip(low, high)
        slot -= low
        slot *= _SLOTS_PER_CUT * len(self.cuts) / (high - low)
        return slot.astype(np.intp)

    @cached_property
    def _grid(self) -> np.ndarray:
        """The cell of each slot, or −1 where the slot holds a cut."""
        slots = self._slot(self.cuts)
        grid = slots.searchsorted(np.arange(slots[-1] + 1))
        grid[slots] = -1
        return grid

    def __getstate__(self) -> dict[str, np.ndarray]:
        return {"cuts": self.cuts}


@dataclass(frozen=True, eq=False)
class Pieces:
    """In each of the `cells`, polynomials of `degree` in t = x − that cell's entry of `centres`.

    With a `period`, x is first taken modulo that.
    """

    cells: Cells
    centres: np.ndarray
    degree: int
    period: float | None = None

    @classmethod
    def whole(cls, centre: float, degree: int) -> "Pieces":
        return cls(Cells(np.empty(0)), np.array([centre]), degree)

    @classmethod
    def between(cls, cuts: np.ndarray, degree: int, period: float | None = None) -> "Pieces":
        cuts = np.unique(cuts)
        ends = np.concatenate([[2 * cuts[0] - cuts[-1]], cuts, [2 * cuts[-1] - cuts[0]]])
        return cls(Cells(cuts), (ends[1:] + ends[:-1]) / 2, degree, period)

    @classmethod
    def of_levels(cls, count: int) -> "Pieces":
        """A cell for each level of a factor, after one for the population at position −1."""
        return cls(Cells(np.arange(count) - 0.5), np.arange(-1.0, count), 0)

    @property
    def key(self) -> tuple[bytes, int, float | None]:
        """Equal for equal pieces."""
        return self.centres.tobytes(), self.degree, self.period

    @property
    def size(self) -> int:
        """The number of coefficients of one function."""
        return len(self.centres) * (self.degree + 1)

    def locate(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each value's cell, and its t."""
        x = x if self.period is None else x % self.period
        cell = self.cells.find(x)
        return cell, x - self.centres.take(cell, mode="clip")

    def taylor(self, functions: Callable[[np.ndarray, tuple[int, ...]], np.ndarray]) -> np.ndarray:
        """The coefficients of `functions(points, orders)`, (`size`, k): for t⁰ in every cell, then t¹, …"""
        points = self.centres[:, None]
        return np.vstack([functions(points, (k,)) / factorial(k) for k in range(self.degree + 1)])
