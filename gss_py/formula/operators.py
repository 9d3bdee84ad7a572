"""The value of `operator=`: a polynomial in D, the derivative with respect to the term's variable."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import polynomial

from gss_py.formula.checker import Checker
from gss_py.formula.syntax import Syntax

MAX_DEGREE = 8

_USAGE = (
    "operator is a polynomial in D, the derivative, such as operator=D**2 + 3*D. It may hold "
    "exponential(rate) and harmonic(period), as in operator=D * harmonic(12)."
)
_ARITHMETIC = {"+": polynomial.polyadd, "-": polynomial.polysub, "*": polynomial.polymul}


@dataclass(frozen=True, repr=False)
class DifferentialOperator:
    """Σ coefficients[k]·Dᵏ, with a last coefficient of 1. Its `repr` parses back."""

    coefficients: tuple[float, ...]

    def __repr__(self) -> str:
        return " + ".join(f"{value!r} * D**{k}" for k, value in enumerate(self.coefficients) if value)


def read_operator(syntax: Syntax, checker: Checker) -> DifferentialOperator:
    with np.errstate(all="ignore"):
        coefficients = _polynomial(syntax, checker)
        monic = coefficients / coefficients[-1]
    if len(monic) < 2:
        raise syntax.span.error(_USAGE)
    if not np.isfinite(monic).all():
        raise syntax.span.error("The coefficients of this operator are not finite. Rescale the variable.")
    return DifferentialOperator(tuple(monic.tolist()))


def _polynomial(syntax: Syntax, checker: Checker) -> np.ndarray:
    """Coefficients, lowest degree first."""
    if not _has_derivative(syntax):
        return np.array([_number(syntax, checker)])
    if syntax.kind == "name":
        return np.array([0.0, 1.0])
    if syntax.calls("exponential", "harmonic"):
        return _short_spelling(syntax, checker)
    if syntax.kind != "operator":
        raise syntax.span.error(_USAGE)
    first, *rest = (_polynomial(argument, checker) for argument in syntax.arguments)
    if not rest and syntax.value == "-":
        return -first
    if rest and syntax.value in _ARITHMETIC:
        result = _ARITHMETIC[syntax.value](first, rest[0])
    elif syntax.value == "/" and len(rest[0]) == 1:
        result = first / rest[0]
    elif syntax.value == "**" and len(rest[0]) == 1 and rest[0][0] >= 0 and rest[0][0] % 1 == 0:
        result = polynomial.polypow(first, int(min(rest[0][0], MAX_DEGREE + 1)))
    else:
        raise syntax.span.error(_USAGE)
    if len(result) > MAX_DEGREE + 1:
        raise syntax.span.error(f"An operator's order is at most {MAX_DEGREE}. Drop some of its factors.")
    return result


def _short_spelling(call: Syntax, checker: Checker) -> np.ndarray:
    """D − rate annihilates exp(rate·x), and D² + (2π/period)² a sine and a cosine."""
    if len(call.arguments) != 1 or call.keywords:
        raise call.span.error(f"{call.value}() takes one number. {_USAGE}")
    value = _number(call.arguments[0], checker)
    if call.value == "exponential":
        return np.array([-value, 1.0])
    if value <= 0:
        raise call.arguments[0].span.error("The period of harmonic() is a positive number.")
    return np.array([np.square(2 * np.pi / value), 0.0, 1.0])


def _has_derivative(syntax: Syntax) -> bool:
    is_leaf = (syntax.kind, syntax.value) == ("name", "D") or syntax.calls("exponential", "harmonic")
    return is_leaf or any(map(_has_derivative, syntax.arguments))


def _number(syntax: Syntax, checker: Checker) -> float:
    value = checker.constant(syntax)
    if type(value) not in (int, float) or not math.isfinite(value):
        raise syntax.span.error(f"A finite number is needed here, without quotation marks. {_USAGE}")
    return float(value)
