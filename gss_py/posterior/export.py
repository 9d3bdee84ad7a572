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
from gss_py.spaces.interval import Interval, Polynomials, SplineBasis
from gss_py.spaces.products import Locations


def piecewise_polynomial(model: Model, term: int, shift: float) -> PPoly:
    """The term plus `shift`. A piece beyond each end of the domain carries the polynomial continuation."""
    component = model.design.components[term]
    margin = uncapped(model.design.margins[component.members[0]])
    if len(component.members) > 1 or type(margin) not in (Interval, Polynomials):
        raise FitError(
            f"{component.label} is not a polynomial spline of one variable, so SciPy has no form for it. "
            "Use predict() on a grid."
        )
    assert isinstance(margin, Polynomials)
    inner = margin.lower + margin.width * _knots(model, term, margin)
    outer = [margin.lower - margin.width, margin.lower, margin.upper, margin.upper + margin.width]
    breaks = np.unique(np.concatenate([inner.clip(margin.lower, margin.upper), outer]))
    # Taylor's series at the middle of each piece, since the highest derivative jumps at its ends.
    middles, count = (breaks[:-1] + breaks[1:]) / 2, 2 * margin.m + 1
    derivatives = [_derivative(model, term, middles[:, None], order) for order in range(count)]
    step = breaks[:-1] - middles
    coefficients = np.array(
        [
            sum(derivatives[k] * step ** (k - j) / factorial(k - j) for k in range(j, count)) / factorial(j)
            for j in reversed(range(count))
        ]
    )
    coefficients[-1] += shift
    # The kernel's degree is 2m. That term cancels when the model has an intercept.
    return PPoly(coefficients[int(model.design.formula.intercept) :], breaks)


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
