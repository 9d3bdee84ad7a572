"""What a model keeps of its constraints."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Imposed:
    """`statements` say what was asked, and `terms` are the positions of the terms that it holds.

    `limits` are the bounds of the whole prediction, on the link scale. `listed` is whether constraints= was
    given. Without any statement it is false.
    """

    statements: tuple[str, ...] = ()
    terms: tuple[int, ...] = ()
    limits: tuple[float, float] = -np.inf, np.inf
    listed: bool = False

    def __bool__(self) -> bool:
        return bool(self.statements)

    @property
    def listing(self) -> str:
        return in_words(self.statements)


def in_words(statements: Sequence[str], most: int = 8) -> str:
    """Parted by semicolons, since a statement may hold commas."""
    rest = len(statements) - most
    return "; ".join(statements[:most]) + f"; and {rest:,} more" * (rest > 0)
