"""How numbers, dates and levels are written."""

import math

import numpy as np
import pandas as pd

from gss_py.inference.effects.axes import Axis
from gss_py.inference.effects.panels import Held

NOTHING = "–"
# No model's assumptions hold so far into the tail that smaller p-values could be told apart.
_SMALLEST_P = 1e-16


def number(value: float, digits: int = 4) -> str:
    """To `digits` significant figures, with an exponent only for the very large and the very small."""
    if math.isnan(value):
        return NOTHING
    if value == 0 or math.isinf(value):
        return f"{value + 0.0:g}"
    exponent = math.floor(math.log10(abs(float(f"{value:.{digits - 1}e}"))))
    if -4 <= exponent < 9:
        return f"{value:,.{max(digits - 1 - exponent, 0)}f}"
    return f"{value:.{digits - 1}e}"


def rough(value: float) -> str:
    return number(value, 3)


def approximate(value: float) -> str:
    return number(float(f"{value:.2g}"), 2)


def ratio(logarithm: float, digits: int = 3) -> str:
    """exp(logarithm), with more digits near 1. Beyond a million either way it is only a bound."""
    if abs(logarithm) > math.log(1e6):
        return "> 1,000,000" if logarithm > 0 else "< 0.000001"
    if not abs(logarithm) > 1e-12:
        return NOTHING if math.isnan(logarithm) else "1"
    digits = max(digits, 1 + (logarithm > 0) - math.floor(math.log10(2.5 * abs(logarithm))))
    return number(float(f"{math.exp(logarithm):.{digits}g}"), digits)


def fixed(value: float) -> str:
    return NOTHING if math.isnan(value) else f"{value:,.2f}"


def whole(value: float) -> str:
    return f"{value:,.0f}"


def percent(value: float) -> str:
    """Never 0% or 100% by rounding alone."""
    if math.isnan(value):
        return NOTHING
    return "<0.1%" if 0 < value < 0.0005 else ">99.9%" if 0.9995 <= value < 1 else f"{value:.1%}"


def p_value(value: float, floor: float = 0.0) -> str:
    """`floor` is the least that a simulation could have given."""
    if math.isnan(value):
        return NOTHING
    if floor and value <= floor * (1 + 1e-9):
        return f"≤ {floor:.2g}"
    if value < _SMALLEST_P:
        return f"< {_SMALLEST_P:g}"
    return f"{value:.1e}" if value < 1e-4 else f"{value:.4f}" if value < 0.01 else f"{value:.3f}"


def p_phrase(value: float, floor: float = 0.0) -> str:
    text = p_value(value, floor)
    return (f"p {text}" if text[0] in "≤<" else f"p = {text}").replace(" ", "\N{NO-BREAK SPACE}")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def position(axis: Axis, value: float) -> str:
    """A place on an axis in the user's own terms, as finely as the axis's range calls for."""
    span, decoded = axis.high - axis.low, axis.scale.decode(np.array([value]))[0]
    if axis.is_factor:
        return str(decoded)
    if axis.compass:
        angle = (value + 180) % 360 - 180
        side = "" if round(angle, 6) % 180 == 0 else axis.compass[int(angle < 0)]
        return f"{round(abs(angle), max(0, 2 - math.floor(math.log10(span)))):g}°{side}"
    if axis.scale.kind == "date" and (forms := cycle_forms(axis)):
        return str(decoded.strftime(forms[0]))
    if axis.scale.kind == "date":
        form = "%Y-%m-%d" if span > 20 else "%Y-%m-%d %H:%M" if span > 0.02 else "%Y-%m-%d %H:%M:%S"
        return str(decoded.strftime(form))
    if axis.scale.kind == "duration":
        unit, per_day = duration_unit(axis)
        return f"{rough(value * per_day)} {unit}"
    if value == round(value) and abs(value) < 1e12:
        # A year takes no separator.
        return f"{value:.0f}" if abs(value) < 1e4 else whole(value)
    digits = 3 + max(0, math.floor(math.log10(abs(value) / span))) if span > 0 else 3
    # A value that was written with few digits, such as 0.5 or a break at 1898.5, is given as it was.
    short = f"{value:.{digits + 1}g}"
    if float(short) == value and "e" not in short and abs(value) < 1e4:
        return short
    text = number(value, digits)
    return text.replace(",", "") if abs(value) < 1e4 else text


def cycle_forms(axis: Axis) -> tuple[str, str] | None:
    """How a date within a yearly, weekly or daily cycle is written: in a sentence, and at a tick."""
    period = axis.high - axis.low
    forms = {365: ("%d %B", "%b"), 7: ("%A %H:00", "%a"), 1: ("%H:%M", "%H:%M")}
    return forms.get(math.floor(max(period, 1) + 1e-6)) if axis.periodic and period > 0.1 else None


def duration_unit(axis: Axis) -> tuple[str, float]:
    """The unit that suits the axis, and how many of it make a day."""
    reach = max(abs(axis.low), abs(axis.high))
    units = [(name, pd.Timedelta(days=1) / pd.Timedelta(1, name)) for name in ("days", "hours", "minutes")]
    return next((unit for unit in units if reach * unit[1] >= 3), ("seconds", 86_400.0))


def conditions(held: Held) -> str:
    return ", ".join(f"{axis.name} = {position(axis, value)}" for axis, value in held)
