"""What the floats of a column stand for: all that prediction remembers of the training data."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from gss_py.data import times
from gss_py.data.labels import Label, level_positions, plain_label, read_number
from gss_py.errors import DataError, listing, suggestion
from gss_py.formula import Expression

Kind = Literal["number", "factor", "date", "duration"]

_EXPECTED = {
    "number": "a finite number",
    "date": "a date. Write it like '2021-03-04' or '2021-03-04 12:30'",
    "duration": "a duration. Write it with its unit, like '3 days' or '90min'",
}


@dataclass(frozen=True)
class Scale:
    """A factor is held as its level's position, a date as days since 1970 (in UTC if it has a
    time zone), and a duration as days."""

    kind: Kind = "number"
    levels: tuple[Label, ...] = ()
    ordered: bool = False
    timezone: str | None = None

    def __post_init__(self) -> None:
        if self.kind != "factor" and self.kind not in _EXPECTED:
            raise DataError(f"A column is a number, a factor, a date or a duration, not {self.kind!r}.")

    def encode(self, value: object) -> float:
        """The float for one value of the user's. A date without a time zone is read in the scale's."""
        if self.kind == "factor":
            return self._encode_level(plain_label(value))
        readers = {"number": read_number, "date": self._encode_date, "duration": _encode_duration}
        number = readers[self.kind](value)
        if number is None or not math.isfinite(number):
            raise DataError(f"{value!r} is not {_EXPECTED[self.kind]}.")
        return number

    def decode(self, values: np.ndarray) -> np.ndarray | pd.Index:
        """Floats, an object array of labels (None for −1 or NaN), a DatetimeIndex or a TimedeltaIndex."""
        values = np.asarray(values, dtype=np.float64)
        if self.kind == "factor":
            return np.array([*self.levels, None], dtype=object)[np.where(values >= 0, values, -1).astype(int)]
        if self.kind == "date":
            return times.to_dates(np.atleast_1d(values), self.timezone)
        return times.to_durations(np.atleast_1d(values)) if self.kind == "duration" else values

    def _encode_level(self, label: Label) -> float:
        [position] = level_positions([label], self.levels)
        if position < 0:
            known = listing(map(repr, self.levels), most=10)
            raise DataError(f"{label!r} is not among the levels {known}.{suggestion(label, self.levels)}")
        return float(position)

    def _encode_date(self, value: object) -> float | None:
        date = times.read_date(value)
        if date is None:
            return None
        if date.tzinfo is not None and self.timezone is None:
            raise DataError(f"{value!r} has a time zone, but the data's dates have none. Leave it out.")
        if date.tzinfo is None and self.timezone is not None:
            date = pd.Timestamp(date).tz_localize(self.timezone, ambiguous="NaT", nonexistent="NaT")
            if date is pd.NaT:
                raise DataError(f"The clocks change at {value!r} in {self.timezone}. Add its UTC offset.")
        return float(times.days_of_dates([date])[0])


def _encode_duration(value: object) -> float | None:
    # pandas would read a bare numeral as nanoseconds.
    if isinstance(value, str) and read_number(value) is None:
        try:
            value = times.read_elapsed(value) or pd.Timedelta(value)
        except ValueError:
            return None
    span = times.read_duration(value)
    return None if span is None else float(times.days_of_durations([span])[0])


NUMBER = Scale()
# Ordered, so that s(missing(x)) is a shrunken contrast and no random effect.
GAPS = Scale("factor", (False, True), ordered=True)


@dataclass(frozen=True)
class Schema:
    """The scales of the raw columns that predictors and offsets read, and of the predictors by their text.

    `outcomes` are the labels that a binomial response's 0 and 1 stand for. `structure` goes with `Rows`'.
    Under missing="keep", `fills` stand in for the columns' gaps, and those `gapped` had some in the fit.
    """

    columns: Mapping[str, Scale]
    variables: Mapping[str, Scale]
    outcomes: tuple[Label, ...] = ()
    structure: Mapping[str, Scale] = field(default_factory=dict)
    fills: Mapping[str, float] = field(default_factory=dict)
    gapped: tuple[str, ...] = ()

    def without_fills(self, names: tuple[str, ...]) -> "Schema":
        return replace(self, fills={name: fill for name, fill in self.fills.items() if name not in names})

    def factors(self) -> dict[str, tuple[Label, ...]]:
        """The levels of the raw columns that serve as factors, by themselves or inside C()."""
        return dict(self._factors)

    @cached_property
    def _factors(self) -> dict[str, tuple[Label, ...]]:
        scales = {
            name: self.variables.get(f"C({Expression.of_column(name).text})", scale)
            for name, scale in self.columns.items()
        }
        return {name: scale.levels for name, scale in scales.items() if scale.kind == "factor"}
