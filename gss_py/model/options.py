"""The options of a fit, checked once at the door."""

import inspect
import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import wraps
from numbers import Integral, Real
from typing import Any, ParamSpec, TypeVar

import numpy as np
import pandas as pd

from gss_py.engine.criteria import Criterion, Discrepancy, Gcv, Gml, UnbiasedRisk
from gss_py.engine.threads import single_threaded_blas
from gss_py.errors import FitError, suggestion

Given = ParamSpec("Given")
Result = TypeVar("Result")

METHODS = ("gml", "gcv", "ubr", "discrepancy", "loocv", "kfold")
SOLVERS = ("auto", "exact", "lowrank")
_OTHER_NAMES = {"reml": "gml", "m": "gml", "v": "gcv", "gcv.cp": "gcv", "u": "ubr", "ubre": "ubr"}


def entry_point(function: Callable[Given, Result]) -> Callable[Given, Result]:
    """For public calls: a misspelt keyword gets the nearest name, and BLAS keeps to one thread."""
    names = [name for name in inspect.signature(function).parameters if name != "self"]

    @wraps(function)
    def call(*arguments: Given.args, **options: Given.kwargs) -> Result:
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
    raise FitError(f"{name}={value!r} is not one of {', '.join(allowed)}.{suggestion(known, allowed)}")


def number(name: str, value: Any, above: float, below: float = math.inf) -> float:
    if isinstance(value, Real) and not isinstance(value, bool) and above < float(value) < below:
        return float(value)
    limits = f"above {above:g}" if math.isinf(below) else f"between {above:g} and {below:g}"
    raise FitError(f"{name}={value!r} will not do: give a number {limits}.")


def whole_number(name: str, value: Any, least: int, most: float = math.inf) -> int:
    if isinstance(value, Integral) and not isinstance(value, bool) and least <= int(value) <= most:
        return int(value)
    limits = f"of at least {least}" if math.isinf(most) else f"from {least} to {most:,}"
    raise FitError(f"{name}={value!r} will not do: give a whole number {limits}.")


def flag(name: str, value: Any) -> bool:
    if isinstance(value, bool | np.bool_):
        return bool(value)
    raise FitError(f"{name}={value!r} will not do: give True or False.")


@dataclass(frozen=True)
class Options:
    """`weights` is the column's name, or None if there are none or they came as an array."""

    method: str = "gml"
    alpha: float = 1.0
    sigma: float | None = None
    smoothing: float | Mapping[str, float] | None = None
    df: float | None = None
    solver: str = "auto"
    folds: int | None = None
    weights: str | None = None
    missing: str = "drop"

    @classmethod
    def checked(cls, **given: Any) -> "Options":
        raw = cls(**given)
        method = choice("method", raw.method, METHODS)
        alpha = number("alpha", raw.alpha, 0)
        if alpha != 1 and method not in ("gcv", "ubr"):
            raise FitError(
                f"alpha={alpha:g} has no part in method={method!r}. Use method='gcv', or leave it out."
            )
        if alpha < 1:
            raise FitError(f"alpha={alpha:g} would favour interpolation. Give 1 or more; 1.4 is usual.")
        if raw.sigma is None and method in ("ubr", "discrepancy"):
            raise FitError(f"method={method!r} needs the errors' known standard deviation: give sigma=.")
        if raw.sigma is not None and method not in ("ubr", "discrepancy"):
            raise FitError(f"method={method!r} estimates sigma itself. For a known sigma use method='ubr'.")
        if raw.folds is not None and method != "kfold":
            raise FitError(f"folds={raw.folds!r} has no part in method={method!r}. Use method='kfold'.")
        if raw.df is not None and method == "discrepancy":
            raise FitError("df= and method='discrepancy' each set the overall smoothing. Give only one.")
        checked = cls(
            method=method,
            alpha=alpha,
            sigma=None if raw.sigma is None else number("sigma", number("sigma", raw.sigma, 0), 1e-60, 1e60),
            smoothing=_smoothing(raw.smoothing),
            df=None if raw.df is None else number("df", raw.df, 0),
            solver=choice("solver", raw.solver, SOLVERS),
            folds=None if raw.folds is None else whole_number("folds", raw.folds, 2, 100),
            weights=raw.weights if isinstance(raw.weights, str) else None,
            missing=raw.missing,
        )
        if checked.interpolates and method != "gml":
            raise FitError(
                f"smoothing=0 leaves no residuals for method={method!r} to judge. Leave method out."
            )
        return checked

    @property
    def interpolates(self) -> bool:
        return 0 in (self.smoothing.values() if isinstance(self.smoothing, Mapping) else [self.smoothing])

    @property
    def has_target(self) -> bool:
        return self.df is not None or self.method == "discrepancy"

    def criterion(self) -> Criterion:
        """The criterion on the reduced problem. There GCV stands in for the two that need rows."""
        if self.sigma is not None:
            return (Discrepancy if self.method == "discrepancy" else UnbiasedRisk)(self.sigma, self.alpha)
        return Gml() if self.method == "gml" else Gcv(self.alpha)


def _smoothing(given: Any) -> float | dict[str, float] | None:
    if isinstance(given, Mapping | pd.Series):
        return {str(label): _ratio(f"smoothing[{label!r}]", value) for label, value in given.items()}
    return None if given is None else _ratio("smoothing", given)


def _ratio(name: str, value: Any) -> float:
    if isinstance(value, Real) and not isinstance(value, bool) and float(value) >= 0:
        if float(value) in (0, math.inf) or 1e-100 < float(value) < 1e100:
            return float(value)
        raise FitError(
            f"{name}={value!r} is too extreme. Give 0 to interpolate, or inf to remove the penalised part."
        )
    raise FitError(
        f"{name}={value!r} will not do: give λ/θ as a number (0 interpolates, inf removes the penalised "
        "part), or a mapping like fit.smoothing."
    )
