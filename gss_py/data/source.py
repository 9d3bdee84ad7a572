"""Rows that are visited block by block, wherever they are kept."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any, TypeVar

import numpy as np

from gss_py.data.rows import Rows
from gss_py.data.scale import Schema

Result = TypeVar("Result")

_BLOCK_ROWS = 2**20
_RESPONSE, _WEIGHTS = "the response", "the weights"


@dataclass(frozen=True)
class Totals:
    """Sums over rows, which tell whether two sets of them are the same. `moments` are Σx and Σx²."""

    n: int
    weight: float
    log_weights: float
    moments: Mapping[str, tuple[float, float]]

    @classmethod
    def of(cls, rows: Rows, provisional: Schema | None = None) -> "Totals":
        """On one block's own, `provisional` scales, a factor's codes mean nothing, so they are left out."""
        arrays = {_RESPONSE: rows.response, _WEIGHTS: rows.weights, "the offset": rows.offset, **rows.values}
        if provisional is not None:
            arrays |= {text: None for text, scale in provisional.variables.items() if scale.kind == "factor"}
            arrays[_RESPONSE] = None if provisional.outcomes else rows.response
        with np.errstate(all="ignore"):
            moments = {
                name: (float(x.sum()), float(np.einsum("i,i", x, x)))
                for name, x in arrays.items()
                if x is not None
            }
            logs = 0.0 if rows.weights is None else float(np.log(rows.weights).sum())
            return cls(len(rows), rows.total_weight, logs, moments)

    def __add__(self, other: "Totals") -> "Totals":
        both = ((name, ours, other.moments.get(name, (0.0, 0.0))) for name, ours in self.moments.items())
        moments = {name: (ours[0] + theirs[0], ours[1] + theirs[1]) for name, ours, theirs in both}
        return Totals(
            self.n + other.n, self.weight + other.weight, self.log_weights + other.log_weights, moments
        )

    def differences(self, other: "Totals") -> list[str]:
        """The names, of those that both have, whose sums differ by more than rounding."""
        found = []
        for name, (total, squares) in self.moments.items():
            other_total, other_squares = other.moments.get(name, (total, squares))
            if (
                abs(total - other_total) > 1e-11 * (self.n * squares) ** 0.5
                or abs(squares - other_squares) > 1e-11 * squares
            ):
                found.append(name)
        return found

    def has_response_of(self, other: "Totals") -> bool:
        """Whether the responses and the weights agree."""
        return math.isclose(self.weight, other.weight, rel_tol=1e-11) and not {
            _RESPONSE,
            _WEIGHTS,
        }.intersection(self.differences(other))


def with_sums(
    combine: Callable[[Result, Result], Result], first: tuple[Result, Any], second: tuple[Result, Any]
) -> tuple[Result, Any]:
    """Combines the results of two blocks, each of which comes with something to add up."""
    return combine(first[0], second[0]), first[1] + second[1]


class Source(ABC):
    """`n` clean rows, whose weights add up to `total_weight`."""

    n: int
    total_weight: float
    # For rows that a model cannot keep.
    totals: Totals | None = None

    @abstractmethod
    def total(self, work: Callable[[Rows], Result], combine: Callable[[Result, Result], Result]) -> Result:
        """`work` on every block that has rows, with the results combined. Both can be pickled."""


@dataclass(eq=False)
class Resident(Source):
    """Rows in memory."""

    rows: Rows

    def __post_init__(self) -> None:
        self.n = len(self.rows)
        self.total_weight = self.rows.total_weight

    def total(self, work: Callable[[Rows], Result], combine: Callable[[Result, Result], Result]) -> Result:
        if self.n <= _BLOCK_ROWS:
            # The very same object, so that what was worked out for it in the last pass is found again.
            return work(self.rows)
        blocks = (slice(start, start + _BLOCK_ROWS) for start in range(0, self.n, _BLOCK_ROWS))
        return reduce(combine, (work(self.rows.take(block)) for block in blocks))
