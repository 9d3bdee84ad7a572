"""A term that is a polynomial spline of one variable, as SciPy's piecewise polynomial."""

from math import factorial

import numpy as np
from scipy.interpolate import PPoly

from gss_py.columns.sampling import chunks
from gss_py.errors import FitError
from gss_py.posterior.curve.values import curve_moments
from gss_py.posterior.model import Model
from gss_py.spaces.basis import EigenProducts, KernelSections
from gss_py.spaces.capped import Capped, Leading, uncapped
from gss_py.spaces.interval import TIE, Interval, Polynomials, SplineBasis
from gss_py.spaces.products import Locations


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
    knots = _knots(model, term, margin)
    inner = margin.lower + margin.width * knots[(knots > TIE) & (knots < 1 - TIE)]
    outer = [margin.lower - margin.width, margin.lower, margin.upper, margin.upper + margin.width]
    breaks = np.unique(np.concatenate([inner, outer]))
    # The kernel's degree is 2m. That term cancels when the model has an intercept.
    count = 2 * margin.m + (not model.design.formula.intercept)
    # Taylor's series at the middle of each piece, since the highest derivative jumps at its ends.
    middles = (breaks[:-1] + breaks[1:]) / 2
    derivatives = np.array([_derivative(model, term, middles[:, None], order) for order in range(count)])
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


def _knots(model: Model, term: int, margin: Polynomials) -> np.ndarray:
    """On the unit scale."""
    component = model.design.components[term]
    if not component.subspaces:
        return np.empty(0)
    if model.curve is not None:
        return model.curve.knots
    whole, basis = model.design.margins[component.members[0]], model.basis
    if isinstance(basis, KernelSections) and not isinstance(whole, Capped):
        return margin.unit(basis.sites[component.subspaces[0]][component.members[0]])
    functions = (
        basis.eigenbases[component.members[0]] if isinstance(basis, EigenProducts) else vars(whole)["basis"]
    )
    splines = functions.whole if isinstance(functions, Leading) else functions
    assert isinstance(splines, SplineBasis)
    return splines.knots


def _derivative(model: Model, term: int, points: np.ndarray, order: int) -> np.ndarray:
    if model.curve is not None:
        return curve_moments(model, points, [(np.ones(1), order)], -(order == 0), False)[0]
    design, coefficients = model.design, model.solution.coefficients
    component, values = design.components[term], []
    derivative = {component.members[0]: (order,)}
    for part in chunks(len(points), len(coefficients)):
        at = Locations(design.margins, {component.members[0]: points[part]}, len(points[part]))
        values.append(component.null_columns(at, derivative) @ coefficients[list(component.null)])
        for which in component.subspaces:
            features = np.empty((at.size, model.basis.ranks[which]), order="F")
            model.basis.write(which, at, derivative, features)
            values[-1] += features @ coefficients[design.blocks(model.basis.ranks)[which]]
    return np.concatenate(values)
