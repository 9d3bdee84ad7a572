"""What a column's cells show of how it is written. The evidence of separate blocks of rows adds up."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from gss_py.errors import DataError


class Ambiguous(DataError):
    """The cells seen so far can be read in two ways. Later ones may decide."""


@dataclass(frozen=True)
class Evidence:
    """The mappings lead from each way of writing that some cell needs to the first such cell, cited."""

    values: int = 0  # the rows that are not gaps
    numbers: int = 0
    marks: Mapping[str, str] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    orders: Mapping[bool, str] = field(default_factory=dict)  # by `dayfirst`
    zones: Mapping[bool, str] = field(default_factory=dict)  # by whether a date has one
    # What is true of every cell, and of at least one.
    every: frozenset[str] = frozenset(["date", "truth", "digits", "two letters"])
    some: frozenset[str] = frozenset()

    def __add__(self, later: "Evidence") -> "Evidence":
        return Evidence(
            self.values + later.values,
            self.numbers + later.numbers,
            {**later.marks, **self.marks},
            {**later.units, **self.units},
            {**later.orders, **self.orders},
            {**later.zones, **self.zones},
            self.every & later.every,
            self.some | later.some,
        )

    @property
    def kind(self) -> Literal["number", "date", "truth", "text"]:
        if not self.values:
            return "text"
        if 2 * self.numbers >= self.values:
            return "number"
        return "date" if "date" in self.every else "truth" if "truth" in self.every else "text"

    @property
    def proved_marks(self) -> set[str]:
        return set(self.marks) if self.kind == "number" else set()

    @property
    def proved_orders(self) -> set[bool]:
        return set(self.orders) if self.kind == "date" else set()

    @property
    def is_plain(self) -> bool:
        """Whether nothing speaks against converting the column in bulk."""
        return self.numbers == self.values and len(self.marks) < 2 and not any(self.units)

    @property
    def holds_codes(self) -> bool:
        """Digits that a number would not spell the same, such as 007."""
        return "digits" in self.every and "padded" in self.some

    @property
    def holds_letter_codes(self) -> bool:
        return self.kind == "text" and "two letters" in self.every & self.some

    @property
    def verdict(self) -> tuple[object, ...]:
        """All that the reading of a cell depends on."""
        return (
            *(self.kind, self.is_plain, self.proved_marks, self.proved_orders),
            *(self.holds_codes, self.holds_letter_codes),
        )
