"""Rows that are visited block by block, wherever they are kept."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import TypeVar

from gss_py.data.rows import Rows

Result = TypeVar("Result")

_BLOCK_ROWS = 2**20


class Source(ABC):
    """`n` clean rows, whose weights add up to `total_weight`."""

    n: int
    total_weight: float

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
        blocks = (slice(start, start + _BLOCK_ROWS) for start in range(0, self.n, _BLOCK_ROWS))
        return reduce(combine, (work(self.rows.take(block)) for block in blocks))
