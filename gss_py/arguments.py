"""Checks of the arguments of public calls."""

import inspect
import math
from collections.abc import Callable, Collection
from functools import wraps
from numbers import Integral, Real
from typing import Any, ParamSpec, TypeVar

import numpy as np

from gss_py.engine.threads import single_threaded_blas
from gss_py.errors import FitError, option, suggestion

Given = ParamSpec("Given")
Returned = TypeVar("Returned")

_OTHER_NAMES = {"reml": "gml", "m": "gml", "v": "gcv", "gcv.cp": "gcv", "u": "ubr", "ubre": "ubr"}


def entry_point(function: Callable[Given, Returned]) -> Callable[Given, Returned]:
    """For public calls: a misspelt keyword gets the nearest name, and BLAS keeps to one thread."""
    names = [name for name in inspect.signature(function).parameters if name != "self"]

    @wraps(function)
    def call(*arguments: Given.args, **options: Given.kwargs) -> Returned:
        for name in (name for name in options if name not in names):
            raise FitError(
                f"{function.__name__} has no option {name!r}.{suggestion(name, names)} It takes "
                f"{', '.join(names)}."
            )
        with single_threaded_blas():
            return function(*arguments, **options)

    return call


def choice(name: str, value: Any, allowed: Collection[str]) -> str:
    if isinstance(value, str) and value in allowed:
        return value
    known = _OTHER_NAMES.get(str(value).lower(), value)
    raise FitError(f"{option(name, value)} is not one of {', '.join(allowed)}.{suggestion(known, allowed)}")


def number(name: str, value: Any, above: float, below: float = math.inf) -> float:
    if isinstance(value, Real) and not isinstance(value, bool) and above < float(value) < below:
        return float(value)
    limits = f"above {above:g}" if math.isinf(below) else f"between {above:g} and {below:g}"
    raise FitError(f"{option(name, value)} will not do: give a number {limits}.")


def whole_number(name: str, value: Any, least: int, most: float = math.inf) -> int:
    if isinstance(value, Integral) and not isinstance(value, bool) and least <= int(value) <= most:
        return int(value)
    limits = f"of at least {least}" if math.isinf(most) else f"from {least} to {most:,}"
    raise FitError(f"{option(name, value)} will not do: give a whole number {limits}.")


def flag(name: str, value: Any) -> bool:
    if isinstance(value, bool | np.bool_):
        return bool(value)
    raise FitError(f"{option(name, value)} will not do: give True or False.")


def floats(value: Any) -> np.ndarray | None:
    """A copy as an array of floats, or None if it cannot be one."""
    try:
        return np.array(value, dtype=float)
    except (TypeError, ValueError):
        return None
