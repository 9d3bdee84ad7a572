"""Values that carry their first two derivatives, so that a criterion is written only once."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(slots=True)
class Jet:
    """A function f of θ, with gradient θ_β ∂f/∂θ_β, (q,), and hessian θ_β θ_γ ∂²f/∂θ_β∂θ_γ, (q, q)."""

    value: float
    gradient: np.ndarray
    hessian: np.ndarray

    def __add__(self, other: "Jet | float") -> "Jet":
        if isinstance(other, Jet):
            return Jet(self.value + other.value, self.gradient + other.gradient, self.hessian + other.hessian)
        return Jet(self.value + other, self.gradient, self.hessian)

    def __mul__(self, factor: float) -> "Jet":
        return Jet(self.value * factor, self.gradient * factor, self.hessian * factor)


def log(x: Any) -> Any:
    """The logarithm of a jet, a number or an array; NaN, without a warning, where there is none."""
    if isinstance(x, Jet):
        slope = x.gradient / x.value
        return Jet(log(x.value), slope, x.hessian / x.value - slope[:, None] * slope)
    if isinstance(x, float):
        return math.log(x) if x > 0 else math.nan
    return np.log(np.where(x > 0, x, np.nan))
