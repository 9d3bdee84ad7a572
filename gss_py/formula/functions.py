"""The operators and functions that an expression may use. Each works on one row at a time.

Truth values are the numbers 0 and 1, so that an undefined one can be NaN and be reported, as in `log(x) > 0`
for a negative x, where NumPy would quietly answer False.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

COMPARISON, UNARY, POWER, ATOM = 3, 6, 7, 8
PRECEDENCE = {
    "|": 1,
    "&": 2,
    **dict.fromkeys(["==", "!=", "<", "<=", ">", ">="], COMPARISON),
    **dict.fromkeys(["+", "-"], 4),
    **dict.fromkeys(["*", "/", "//", "%"], 5),
    "**": POWER,
}


class Function(NamedTuple):
    compute: Callable[..., Any]
    arities: tuple[int, ...] = (1,)


def _is_missing(values: np.ndarray) -> np.ndarray:
    # NaN is the one value that differs from itself.
    return (
        (values != values) | np.equal(values, np.array(None)) if values.dtype == object else np.isnan(values)
    )


def _comparison(compare: np.ufunc) -> Callable[..., np.ndarray]:
    return lambda a, b: np.where(_is_missing(a) | _is_missing(b), np.nan, compare(a, b))


def _both(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    # As in R, one false side settles the matter even if the other is undefined.
    return np.where((a == 0) | (b == 0), 0.0, np.where(np.isnan(a) | np.isnan(b), np.nan, 1.0))


def _negation(a: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(a), np.nan, a == 0)


def _where(condition: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(condition), np.nan, np.where(condition != 0, a, b))


def _round(a: np.ndarray, digits: Any = 0) -> np.ndarray:
    return np.round(a, int(digits))


OPERATORS: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "//": np.floor_divide,
    "%": np.mod,
    "**": np.power,
    "==": _comparison(np.equal),
    "!=": _comparison(np.not_equal),
    "<": _comparison(np.less),
    "<=": _comparison(np.less_equal),
    ">": _comparison(np.greater),
    ">=": _comparison(np.greater_equal),
    "&": _both,
    "|": lambda a, b: _negation(_both(_negation(a), _negation(b))),
}
PREFIXES: dict[str, Callable[..., Any]] = {"-": np.negative, "~": _negation}

_FROM_NUMPY = (
    *("log", "log2", "log10", "log1p", "exp", "expm1", "sqrt", "square", "abs", "floor", "ceil", "sign"),
    *("sin", "cos", "tan", "arcsin", "arccos", "arctan", "radians", "degrees"),
    *("sinh", "cosh", "tanh", "arcsinh", "arccosh", "arctanh"),
)
FUNCTIONS = {
    **{name: Function(getattr(np, name)) for name in _FROM_NUMPY},
    **{name: Function(getattr(np, name), (2,)) for name in ("minimum", "maximum", "arctan2", "hypot")},
    "round": Function(_round, (1, 2)),
    "where": Function(_where, (3,)),
    "clip": Function(np.clip, (3,)),
}
ALIASES = {
    "pmin": "minimum",
    "pmax": "maximum",
    "ifelse": "where",
    "ceiling": "ceil",
    "absolute": "abs",
    "deg2rad": "radians",
    "rad2deg": "degrees",
    **{f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")},
}
CONSTANTS = {"pi": np.pi, "e": np.e, "inf": np.inf, "nan": np.nan}
