"""Daily and weekly cycles that jump by an hour when the clocks change.

Dates with a time zone cycle in UTC, and those without as they are written. The first suits the sun and the
second suits people, and only the residuals can tell which is meant.
"""

from dataclasses import replace

import numpy as np

from gss_py.columns.queries import Query
from gss_py.columns.sampling import spread
from gss_py.data import Rows
from gss_py.data.times import to_dates
from gss_py.formula import Expression
from gss_py.notes import Note
from gss_py.posterior.model import Model
from gss_py.posterior.prediction import predict, predictors
from gss_py.spaces.capped import uncapped
from gss_py.spaces.periodic import Periodic

_CHECKED_ROWS = 2000
_HOUR, _YEAR = 1 / 24, 365.2425
# One zone for each of the common calendars of daylight saving.
_ZONES = ("Europe/Berlin", "America/New_York", "Australia/Sydney")
# The shift must be an hour to within a half, and its t this large, since the errors may be correlated too.
_LEAST_T = 5.0


def time_zone_note(model: Model) -> Note | None:
    design = model.design
    for margin, (variable, *_) in zip(design.margins, design.inputs, strict=True):
        if isinstance(uncapped(margin), Periodic):
            dates = (name for name in variable.columns if design.schema.columns[name].kind == "date")
            if (name := next(dates, None)) and (found := _jump(model, variable, name)):
                return _note(name, design.schema.columns[name].timezone, *found)
    return None


def _jump(model: Model, variable: Expression, name: str) -> tuple[str, bool] | None:
    """The zone at whose changes the cycle jumps, and whether it comes earlier in summer."""
    rows, own = model.training_rows("diagnostics"), model.design.schema.columns[name].timezone
    rows = rows.take(spread(len(rows), _CHECKED_ROWS))
    days = rows.columns[name]
    if len(np.unique(np.round(days % 1 / _HOUR))) < 4:
        return None
    summers = {zone: _summer(days, zone) for zone in ([own] if own else [])}
    if not any(summer.any() for summer in summers.values()):
        summers = {zone: _summer(days, zone) for zone in _ZONES}
    if not (summers := {zone: summer for zone, summer in summers.items() if summer.any()}):
        return None
    eta, later, earlier = (_shifted(model, rows, variable, name, hours) for hours in (0.0, 0.5, -0.5))
    working = model.likelihood.expand(rows, np.column_stack([eta, predictors(model, rows)[:, 1:]]))
    root = np.sqrt(working.weights_of(0))
    misfit, hourly = root * working.residuals[:, 0], root * (later - earlier)

    def regression(*seasons: np.ndarray) -> tuple[np.ndarray, float]:
        """The shifts in hours that go with these columns, and the sum of squares that they leave."""
        columns = hourly[:, None] * np.column_stack([np.ones(len(rows)), *seasons])
        shifts = np.linalg.lstsq(columns, misfit, rcond=None)[0]
        return shifts[1:], float(np.sum((misfit - columns @ shifts) ** 2))

    fits = {zone: regression(summer) for zone, summer in summers.items()}
    zone = min(fits, key=lambda zone: fits[zone][1])
    (shift,), left = fits[zone]
    # Sunrise also moves with the season, but gradually.
    gradual = regression(np.cos(2 * np.pi * days / _YEAR), np.sin(2 * np.pi * days / _YEAR))[1]
    is_clear = regression()[1] - left > _LEAST_T**2 * left / len(rows)
    return (zone, bool(shift > 0)) if is_clear and left < gradual and abs(abs(shift) - 1) < 0.5 else None


def _summer(days: np.ndarray, zone: str) -> np.ndarray:
    """The hours by which the zone's clocks are ahead of their earliest among these days."""
    try:
        clock = to_dates(days, zone).tz_localize(None)
    except (KeyError, ValueError, OverflowError):
        # This system lacks the zone, or the dates are beyond its range.
        return np.zeros(len(days))
    hours = (clock - to_dates(days, None)).to_numpy() / np.timedelta64(1, "h")
    return hours - hours.min()


def _shifted(model: Model, rows: Rows, variable: Expression, name: str, hours: float) -> np.ndarray:
    """η with the cycle alone moved on."""
    moved = replace(rows, columns={**rows.columns, name: rows.columns[name] + hours * _HOUR})
    values = {**rows.values, variable.text: moved.evaluate(variable, model.design.schema)}
    return predict(model, Query.of(model.design), replace(rows, values=values))


def _note(name: str, own: str | None, zone: str, follows_clock: bool) -> Note:
    convert = f".dt.tz_convert({zone!r}).dt.tz_localize(None)"
    if not follows_clock:
        cause = f"{name} holds clock times, and the cycle does not follow the clock"
        steps = (
            ".dt.tz_localize(None)" * bool(own)
            + f".dt.tz_localize({zone!r}, ambiguous='NaT', nonexistent='NaT')"
        )
    elif own:
        cause = "the cycle follows the local clock, but dates with a time zone cycle in UTC"
        steps = ".dt.tz_localize(None)" if zone == own else convert
    else:
        cause = f"the cycle follows the local clock, and {name} does not"
        steps = f".dt.tz_localize('UTC'){convert}"
    return Note(
        "time_zone",
        f"The cycle in {name} jumps by an hour when daylight saving starts or ends in {zone}: {cause}. That "
        f"blurs the cycle and leaves a pattern in the residuals. Replace {name} by data[{name!r}]{steps}"
        f"{'' if zone == own else ', with the time zone of your data'}.",
    )
