"""A term that is a polynomial spline of one variable, as SciPy's piecewise polynomial."""

from math import factorial

import numpy as np
from scipy.interpolate import PPoly

from gss_py.errors import FitError
from gss_py.posterior.model import Model
from gss_py.spaces.capped import uncapped
from gss_py.spaces.interval import TIE, Interval, Polynomials


def piecewise_polynomial(model: Model, term: int, shift: float) -> PPoly:
    """The term plus `shift`. Beyond the domain it continues as a polynomial of degree m − 1."""
    component = model.design.components[term]
    margin = uncapped(model.design.margins[component.members[0]])
    if len(component.members) > 1 or type(margin) not in (Interval, Polynomials):
        raise FitError(
            f"{component.label} is not a polynomial spline of one variable, so SciPy has no form for it. "
            "Use predict() on a grid."
        )
    assert isinstance(margin, Polynomials)
    knots = model.posterior.knots(component.members[0])
    inner = knots[(knots > margin.lower + TIE * margin.width) & (knots < margin.upper - TIE * margin.width)]
    outer = [margin.lower - margin.width, margin.lower, margin.upper, margin.upper + margin.width]
    breaks = np.unique(np.concatenate([inner, outer]))
    # The kernel's degree is 2m. That term cancels when the model has an intercept.
    count = 2 * margin.m + (not model.design.formula.intercept)
    # Taylor's series at the middle of each piece, since the highest derivative jumps at its ends.
    middles = (breaks[:-1] + breaks[1:]) / 2
    derivatives = np.array(
        [model.posterior.curve_values(term, middles[:, None], order) for order in range(count)]
    )
    derivatives[margin.m :, _natural_ends(derivatives, np.diff(breaks), margin.m)] = 0.0
    step = breaks[:-1] - middles
    coefficients = np.array(
        [
            sum(derivatives[k] * step ** (k - j) / factorial(k - j) for k in range(j, count)) / factorial(j)
            for j in reversed(range(count))
        ]
    )
    coefficients[-1] += shift
    return confined(PPoly(coefficients, breaks))


def confined(spline: PPoly) -> PPoly:
    """The same function, with the two pieces that continue it narrowed to nothing.

    SciPy extrapolates from them all the same, and with `extrapolate=False` it keeps to the domain.
    """
    coefficients, breaks = spline.c.copy(), spline.x.copy()
    breaks[[0, -1]] = np.nextafter(breaks[[1, -2]], [-np.inf, np.inf])
    coefficients[::-1, 0] = [spline(breaks[0], k) / factorial(k) for k in range(len(coefficients))]
    return PPoly(coefficients, breaks)


def _natural_ends(derivatives: np.ndarray, widths: np.ndarray, m: int) -> np.ndarray:
    """The pieces at either end whose derivatives from the m-th up are rounding, as is usual beyond the data.

    They are judged by size, since a constraint, or the lack of an intercept, can bend a spline there.
    """
    sizes, orders = np.abs(derivatives[m:]), np.arange(m, len(derivatives))[:, None]
    faint = sizes <= 1e-4 * sizes.max(axis=1, keepdims=True)
    harmless = sizes * (widths / 2) ** orders <= 1e-10 * np.abs(derivatives[0, 1:-1]).max()
    flat = (faint & harmless).all(axis=0)
    return np.logical_and.accumulate(flat) | np.logical_and.accumulate(flat[::-1])[::-1]
