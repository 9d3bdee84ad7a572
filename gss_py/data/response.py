"""The response, as numbers within the range that the family allows."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gss_py.data.column import Column, cite_rows
from gss_py.data.computed import Encoded
from gss_py.data.encoding import apply_scale, as_factor, as_numbers
from gss_py.data.labels import Label, is_boolean, read_number
from gss_py.data.scale import Scale
from gss_py.errors import DataError, FormulaError, either, listing, option
from gss_py.formula import Expression


@dataclass(frozen=True)
class Range:
    """The responses that a family allows: from `low` to `high`, with those ends if `closed`.

    A response outside it breaks the `rule`. With `outcomes`, it may also be two labels, or counts in cbind().
    If `ordered`, it may be any number of labels that have an order. If `nominal`, even numbers are labels.
    If `timed`, it is written with Surv().
    """

    low: float
    high: float
    closed: bool = True
    rule: str = ""
    remedy: str = ""
    outcomes: bool = False
    ordered: bool = False
    timed: bool = False
    nominal: bool = False

    def allows(self, values: Any) -> Any:
        """A gap passes."""
        if self.closed:
            return np.logical_not((values < self.low) | (values > self.high))
        return np.logical_not((values <= self.low) | (values >= self.high))


REAL = Range(-np.inf, np.inf)
PROPORTION = Range(
    0.0,
    1.0,
    rule="must lie from 0 to 1 for the binomial family",
    remedy=(
        "For counts write cbind(successes, failures), or give proportions with the trials as "
        f"{option('weights')}. For two outcomes with other codes, put the response inside C()."
    ),
    outcomes=True,
)
NON_NEGATIVE = Range(
    0.0,
    np.inf,
    rule="cannot be negative for this family",
    remedy=f"Correct those values, make them missing, or use {option('family', 'gaussian')}.",
)
POSITIVE = Range(
    0.0,
    np.inf,
    closed=False,
    rule="must be above zero for this family",
    remedy=(
        f"Correct those values or make them missing. Real zeros need {option('family', 'poisson')} or "
        f"{option('family', 'tweedie')}."
    ),
)


class Response(NamedTuple):
    """`trials` come from cbind(), and may be zero. `outcomes` are the labels that 0 and 1 stand for.

    `times` are those of Surv(), whose events are the `values`.
    """

    values: np.ndarray
    trials: np.ndarray | None = None
    outcomes: tuple[Label, ...] = ()
    times: tuple[np.ndarray, ...] = ()


def read_response(
    response: Expression,
    raw: Mapping[str, Column],
    columns: Encoded,
    allowed: Range,
    outcomes: tuple[Label, ...] = (),
) -> Response:
    """`outcomes` are given for a block of rows, which may lack one of them."""
    if allowed.timed != bool(response.parts("Surv")):
        raise FormulaError(
            f"This family needs a response such as Surv(time, event), not {response.text}."
            if allowed.timed
            else f"{response.text} holds survival times. Add {option('family', 'cox')}."
        )
    if allowed.timed:
        return _survival(response.parts("Surv"), raw, columns)
    if response.counts:
        if not allowed.outcomes:
            raise FormulaError(
                f"{response.text} counts successes and failures. Add {option('family', 'binomial')}."
            )
        successes, failures = (_count(part, raw, columns) for part in response.counts)
        trials = successes + failures
        return Response(successes / np.where(trials > 0, trials, 1.0), trials)
    if allowed.outcomes or allowed.ordered or allowed.nominal:
        column = raw[response.inner.column] if response.inner.column else columns.compute(response.inner)
        if outcomes:
            return Response(apply_scale(column, Scale("factor", outcomes), False), None, outcomes)
        if allowed.nominal:
            values, scale = as_factor(column, response.levels)
            return Response(values, None, scale.levels)
        if response.is_factor or _holds_labels(column):
            return (_ordered_classes if allowed.ordered else _two_outcomes)(response, column)
    values = _numbers(response, raw, columns, "the response")
    if allowed != REAL:
        _refuse(response, values, ~allowed.allows(values), columns, allowed.rule, allowed.remedy)
    return Response(values)


def _numbers(expression: Expression, raw: Mapping[str, Column], columns: Encoded, role: str) -> np.ndarray:
    if expression.column is not None:
        return as_numbers(raw[expression.column], role)
    return columns.numbers(expression, role)


def _count(part: Expression, raw: Mapping[str, Column], columns: Encoded) -> np.ndarray:
    values = _numbers(part, raw, columns, "a count")
    remedy = "cbind() takes the successes and the failures, as in cbind(wins, games - wins)."
    _refuse(part, values, values < 0, columns, "is a count, so it cannot be negative", remedy)
    return values


def _survival(parts: tuple[Expression, ...], raw: Mapping[str, Column], columns: Encoded) -> Response:
    times = tuple(_time(part, raw, columns) for part in parts[:-1] or parts)
    if len(times) == 1:
        remedy = (
            "A time counts from the start of follow-up; for other origins write Surv(start, stop, event)."
        )
        _refuse(parts[0], times[0], times[0] < 0, columns, "cannot be negative", remedy)
    else:
        rule, remedy = f"must be later than {parts[0].text}", "Drop the rows that have no time at risk."
        _refuse(parts[1], times[1], times[1] <= times[0], columns, rule, remedy)
    if len(parts) == 1:
        return Response(np.ones(len(times[0])), times=times)
    event = parts[-1]
    remedy = f"Say which value is the event, as in Surv(…, {event.text} == {{!r}})."
    if event.column and _holds_labels(column := raw[event.column]):
        raise DataError(
            f"{column.title} holds the labels {listing(map(repr, column.labels))}. "
            + remedy.replace("{!r}", repr(column.labels[-1]))
        )
    values = _numbers(event, raw, columns, "the event")
    # As in R, 1 and 2 stand for censored and dead.
    events = values - 1 if (values.min(), values.max()) == (1, 2) else values
    faulty = ~np.isin(events, (0, 1))
    _refuse(
        event,
        values,
        faulty,
        columns,
        "must be 1 for an event and 0 if censored",
        remedy.replace("{!r}", "1"),
    )
    return Response(events, times=times)


def _time(part: Expression, raw: Mapping[str, Column], columns: Encoded) -> np.ndarray:
    """A duration counts in days."""
    if part.column and columns.scales[part.column].kind == "duration":
        return columns.columns[part.column]
    return _numbers(part, raw, columns, "a time")


def _refuse(
    what: Expression, values: np.ndarray, faulty: np.ndarray, columns: Encoded, rule: str, remedy: str
) -> None:
    if faulty.any():
        rows = cite_rows(columns.index, faulty, [f"{value:.6g}" for value in values[faulty][:5]])
        raise DataError(f"{what.text} {rule}, but is out of range in {rows}. {remedy}")


def _holds_labels(column: Column) -> bool:
    if column.storage != "labels" or is_boolean(column.labels):
        return False
    return column.declared or any(read_number(label) is None for label in column.labels)


def _ordered_classes(response: Expression, column: Column) -> Response:
    values, scale = as_factor(column, response.levels)
    numbers = [read_number(level) for level in scale.levels]
    is_counted = None not in numbers and bool(np.all(np.diff(np.array(numbers, dtype=float)) > 0))
    if not (response.levels or scale.ordered or is_counted or len(scale.levels) < 3):
        name = response.inner.text
        raise DataError(
            f"{name} has the labels {listing(map(repr, scale.levels), 10)}, but does not say in what order "
            f"they come. List them from lowest to highest, as in C({name}, levels={list(scale.levels[:10])}) "
            f"~ …{either(', or make the column an ordered categorical', '')}."
        )
    return Response(values, None, scale.levels)


def _two_outcomes(response: Expression, column: Column) -> Response:
    """The later level, in declared or else sorted order, is the success."""
    values, scale = as_factor(column, response.levels)
    if len(scale.levels) > 2:
        name, last = response.inner.text, scale.levels[-1]
        raise DataError(
            f"{name} has {len(scale.levels):,} outcomes ({listing(map(repr, scale.levels))}), and the "
            f"binomial family takes two. Merge them, or model one against the rest, as in ({name} == "
            f"{last!r}) ~ … Or use {option('family', 'multinomial')}, or for classes that have an order "
            f"{option('family', 'ordinal')}."
        )
    return Response(values, None, scale.levels)
