"""Orthogonal polynomials, of a factor's levels and of numbers."""

from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose
from simulate import codes

import gss_py as gss


def exact_polynomials(x, degree):
    """Stieltjes' recurrence in fractions, where it loses nothing."""
    x = np.array([Fraction(value) for value in x])
    before, now, columns = 0 * x, 0 * x + 1, []
    for _ in range(degree):
        following = (x - (x * now) @ now / (now @ now)) * now
        before, now = now, following - now @ now / (before @ before or 1) * before
        columns.append((now / max(abs(now))).astype(float))
    return np.array([column / np.linalg.norm(column) for column in columns]).T


@pytest.mark.parametrize("count", [2, 5, 60, 130])
def test_polynomial_contrasts_at_any_number_of_levels(count):
    y = np.random.default_rng(0).normal(size=(3, count))
    fit = gss.ssanova("y ~ C(g, contr.poly)", {"g": np.tile(np.arange(count), 3), "y": y.ravel()})
    estimates = fit.coefficients["estimate"].iloc[1:]
    assert_allclose(estimates, y.mean(axis=0) @ exact_polynomials(range(count), count - 1), atol=1e-10)
    assert estimates.index[0].endswith("[.L]")


@pytest.mark.filterwarnings("ignore::gss_py.GssWarning")
@pytest.mark.parametrize(("power", "degree", "accurate"), [(1, 20, True), (4, 8, True), (8, 20, False)])
def test_poly_is_right_or_says_that_it_is_not(power, degree, accurate):
    x, y = [k**power for k in range(60)], np.random.default_rng(0).normal(size=60)
    fit = gss.ssanova(f"y ~ poly(x, {degree})", {"x": np.array(x, dtype=float), "y": y})
    expected = y @ exact_polynomials(x, degree)
    assert np.allclose(fit.coefficients["estimate"].iloc[1:], expected, atol=1e-6) == accurate
    assert ("lost_orthogonality" in codes(fit)) != accurate
