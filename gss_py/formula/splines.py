"""The calls bs(), cr() and cc(), whose options are formulaic's."""

import math
from collections.abc import Callable
from typing import Any

from gss_py.formula.checker import Checker
from gss_py.formula.options import FrozenMapping, bind
from gss_py.formula.syntax import Syntax

SPLINES = ("bs", "cr", "cc")


def _is_place(value: Any) -> bool:
    return isinstance(value, str) or (type(value) in (int, float) and math.isfinite(value))


_PLACE = _is_place, "a finite number, or a date in quotation marks"
_RULES: dict[str, tuple[Callable[[Any], bool], str]] = {
    "df": (lambda value: type(value) is int and 1 <= value <= 1000, "a whole number from 1 to 1,000"),
    "knots": (lambda value: all(map(_is_place, value)), "a list of the inner knots, as in knots=[2, 5]"),
    "degree": (lambda value: type(value) is int and 0 <= value <= 5, "a whole number from 0 to 5"),
    "include_intercept": (lambda value: isinstance(value, bool), "True or False"),
    "lower_bound": _PLACE,
    "upper_bound": _PLACE,
    "constraints": (lambda value: value == "center", '"center"'),
    "extrapolation": (lambda value: value == "extend", '"extend". For the others, give outside= to predict'),
}
_CUBIC = ("x", "df", "knots", "lower_bound", "upper_bound", "constraints", "extrapolation")
_B_SPLINE = ("x", "df", "knots", "degree", "include_intercept", "lower_bound", "upper_bound", "extrapolation")


def read_spline(call: Syntax, checker: Checker) -> tuple[Syntax, FrozenMapping]:
    """The variable and the options."""
    given = bind(call, _B_SPLINE if call.value == "bs" else _CUBIC, f"{call.value}(x, df=6)")
    options = {}
    for name in (name for name in _RULES if name in given):
        value, (is_allowed, meaning) = checker.constant(given[name]), _RULES[name]
        options[name] = (value,) if name == "knots" and not isinstance(value, tuple) else value
        if not is_allowed(options[name]):
            raise given[name].span.error(f"{name} is {meaning}.")
    if "df" in options and "knots" in options:
        raise given["knots"].span.error("df places the knots at quantiles. Give df or knots, and not both.")
    return given["x"], FrozenMapping(options)
