"""What a column's cells show of how it is written. The evidence of separate blocks of rows adds up."""

from collections.abc import Mapping
from dataclasses import dataclass, field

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
    padded: frozenset[str] = frozenset()  # the decimal marks under which a number would respell some cell
    places: frozenset[tuple[str, int]] = frozenset()  # the counts of decimals under each mark
    # What is true of every cell, and of at least one.
    every: frozenset[str] = frozenset(["date", "duration", "truth", "digits", "two letters"])
    some: frozenset[str] = frozenset()

    def __add__(self, later: "Evidence") -> "Evidence":
        return Evidence(
            self.values + later.values,
            self.numbers + later.numbers,
            {**later.marks, **self.marks},
            {**later.units, **self.units},
            {**later.orders, **self.orders},
            {**later.zones, **self.zones},
            self.padded | later.padded,
            self.places | later.places,
            self.every & later.every,
            self.some | later.some,
        )

    @property
    def kind(self) -> str:
        if not self.values:
            return "text"
        if 2 * self.numbers >= self.values:
            return "number"
        return next((kind for kind in ("date", "duration", "truth") if kind in self.every), "text")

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

    def holds_codes(self, mark: str) -> bool:
        """Numerals that are no quantities: 007, or 1.10 beside 1.2, but not 1.10 beside 1.25."""
        if "digits" in self.every:
            return "code" in self.some
        return mark in self.padded and sum(way == mark for way, _ in self.places) > 1

    @property
    def holds_letter_codes(self) -> bool:
        return self.kind == "text" and "two letters" in self.every & self.some

    @property
    def verdict(self) -> tuple[object, ...]:
        """All that the reading of a cell depends on."""
        return (
            *(self.kind, self.is_plain, self.proved_marks, self.proved_orders),
            *(self.padded, self.holds_codes("."), self.holds_codes(","), self.holds_letter_codes),
        )
