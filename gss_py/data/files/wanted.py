"""Which of a file's columns are wanted, and what for."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

from gss_py.data.files.names import folded


@dataclass(frozen=True)
class Wanted:
    """The columns in `names`, or all of them for None. Names match whatever their case and outer spaces."""

    names: Collection[str] | None = None
    factors: Mapping[str, Collection[object]] = field(default_factory=dict)
    """The columns that hold labels, such as 007 and 1.10, each with the levels that are already known."""
    empty_records: bool = False
    """Whether a record with no values is a row, as it must be where each is owed a result."""
    copy: Literal["csv", "json"] | None = None
    """The format in which the whole table will be written out again."""

    @cached_property
    def spelling(self) -> dict[str, str]:
        return {folded(name): name for name in self.names or ()}

    @cached_property
    def _levels(self) -> dict[str, frozenset[object]]:
        return {folded(name): frozenset(levels) for name, levels in self.factors.items()}

    def is_needed(self, name: str) -> bool:
        return self.names is None or folded(name) in self.spelling

    def is_read(self, name: str) -> bool:
        return self.copy is not None or self.is_needed(name)

    def is_factor(self, name: str) -> bool:
        return folded(name) in self._levels

    def minds_spelling(self, name: str) -> bool:
        return self.copy is not None or self.is_factor(name)

    def levels(self, name: str) -> frozenset[object]:
        return self._levels.get(folded(name), frozenset())
