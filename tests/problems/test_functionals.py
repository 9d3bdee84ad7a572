"""Functionals and their quadrature, against closed forms."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.special import beta

import gss_py as gss
from gss_py import Functional as L
from gss_py.functionals.functional import read
from gss_py.functionals.operator import Operator
from gss_py.functionals.space import Space

CHORDS, T = np.arange(16) / 16, np.linspace(0.1, 0.9, 9)
PLACES = np.random.default_rng(0).uniform(0.3, 0.7, (6, 2))
A, B = PLACES.T
SQUARE = {"lower": (0, 0), "upper": (1, 1)}


def applied(functional, f, text="s(x, domain=(0, 1))"):
    space = Space.parsed(text, None)
    [own] = Operator.of(read(functional, space), space, 64 if len(space.columns) == 1 else 16).sums
    return own.weights @ f(*own.points.T)


def normal(x, sd):
    return np.exp(-0.5 * (x / sd) ** 2) / (sd * np.sqrt(2 * np.pi))


@pytest.mark.parametrize(
    "functional",
    [
        L.integral(lambda t, r: 2 * r / np.sqrt(r**2 - t**2), CHORDS, lower=CHORDS),
        L.integral(lambda t, r: np.where(r > t, 2 * r / np.sqrt(r**2 - t**2), 0), CHORDS),
        L.integral(lambda t, r: 2 * r / math.sqrt(r * r - t * t) if r >= t else 0, CHORDS),
    ],
    ids=["limits", "where", "one point at a time"],
)
def test_abels_kernel(functional):
    assert applied(functional, lambda r: 1 - r**2) == pytest.approx(4 / 3 * (1 - CHORDS**2) ** 1.5, rel=1e-8)


@pytest.mark.parametrize(("power", "tolerance"), [(0.1, 1e-9), (0.5, 1e-8), (0.9, 1e-4)])
def test_fractional_integrals(power, tolerance):
    values = applied(L.integral(lambda t, x: (t - x) ** -power, T, upper=T), lambda x: x)
    assert values == pytest.approx(T ** (2 - power) * beta(2, 1 - power), rel=tolerance)


def test_singularities_inside_the_range():
    values = applied(L.integral(lambda t, x: np.log(abs(t - x)), T), np.ones_like)
    assert values == pytest.approx(T * np.log(T) + (1 - T) * np.log(1 - T) - 1, rel=1e-8)
    values = applied(L.integral(lambda t, x: abs(t * t - x) ** -0.5, T), np.ones_like)
    assert values == pytest.approx(2 * T + 2 * np.sqrt(1 - T * T), rel=1e-4)


@pytest.mark.parametrize(("width", "shift"), [(1e-2, 1), (1e-6, 1), (1e-2, 0.77), (1e-4, 0.77)])
def test_narrow_and_discontinuous_kernels(width, shift):
    t = np.linspace(0.1, 0.9, 50)
    values = applied(L.integral(lambda t, x: normal(x - shift * t, width), t), np.cos)
    assert values == pytest.approx(np.cos(shift * t) * np.exp(-(width**2) / 2), rel=1e-8)
    values = applied(L.integral(lambda t, x: abs(x - shift * t) < width, t), np.cos)
    assert values == pytest.approx(2 * np.cos(shift * t) * np.sin(width), rel=1e-5)


def test_a_kernel_with_several_arguments_of_its_own():
    values = applied(L.integral(lambda t, sd, x: normal(x - t, sd), (T, T / 100)), np.square)
    assert values == pytest.approx(T**2 * 1.0001, rel=1e-9)


def test_the_mesh_follows_a_logarithm_and_a_jump():
    functional = L.integral(lambda x: 1 / x, lower=1e-4, upper=1e4)
    assert applied(functional, lambda x: np.cos(np.log(x)), "s(log(x))") == pytest.approx(
        2 * np.sin(np.log(1e4))
    )
    assert applied(L.average(0, 1), lambda x: 1.0 * (x > 0.37), "s(x) + jump(x, at=0.37)") == pytest.approx(
        0.63
    )


@pytest.mark.parametrize(
    ("functional", "exact", "tolerance"),
    [
        (
            L.integral(lambda a, b, x, y: normal(x - a, 0.03) * normal(y - b, 0.002), PLACES, **SQUARE),
            A * (B**2 + 4e-6),
            1e-6,
        ),
        (
            L.integral(lambda a, b, x, y: np.hypot(x - a, y - b) < 0.2, (A, B), **SQUARE),
            0.04 * np.pi * A * (B**2 + 0.01),
            1e-3,
        ),
        (L.average((0, 0), PLACES), A * B**2 / 6, 1e-12),
        (L.line((0, 0), {"y": B, "x": A}), A * B**2 / 4 * np.hypot(A, B), 1e-12),
        (L.line((0, B), (1, B)), B**2 / 2, 1e-12),
    ],
    ids=["blur", "disc", "box", "ray", "level line"],
)
def test_two_dimensions(functional, exact, tolerance):
    assert applied(functional, lambda x, y: x * y**2, "s(x, y)") == pytest.approx(exact, rel=tolerance)


def test_coordinates_come_in_the_order_written():
    assert Space.parsed("ti(t, s) + s(s) + s(t)", None).columns == ("t", "s")
    assert Space.parsed("s(f)", None).columns == ("f",)


def test_functionals_combine():
    matrix = np.random.default_rng(0).normal(size=(3, 9))
    combined = [
        pd.Series(T) * L.value(T) - L.average() / 2,
        matrix @ L.integral(upper=T),
        L.matrix(sparse.csr_matrix(matrix), T),
        sum(L.value(x) for x in (0.5, 1)),
    ]
    exact = np.concatenate([T**3 - 1 / 6, matrix @ T**3 / 3, matrix @ T**2, [1.25]])
    assert applied(combined, np.square) == pytest.approx(exact)


@pytest.mark.parametrize(
    ("make", "text", "message"),
    [
        (lambda: L.integral(lambda t, x: (x - t) ** -0.5, T), "s(x, domain=(0, 1))", "is nan. Give lower="),
        (lambda: L.integral(lambda t, x: 1 / (x - t), T), "s(x, domain=(0, 1))", "diverges"),
        (lambda: L.integral(lambda x: x, T), "s(x, period=1)", "1 argument.s. from t"),
        (lambda: L.integral(lambda x: 1j * x), "s(x, period=1)", "complex"),
        (lambda: L.integral(np.eye(3)), "s(x)", "Functional.matrix"),
        (lambda: L.integral(lower=0), "s(x)", "no upper limit"),
        (lambda: L.integral(lower=0, upper=np.inf), "s(x)", "upper has the value inf"),
        (lambda: L.average(T, 0.5), "s(x)", "wrong way round at position 5"),
        (lambda: L.average(T, T), "s(x)", "no width"),
        (lambda: L.average(T, T[1:]), "s(x)", "lower has 9 and upper has 8"),
        (lambda: L.average((0, 0, 0), (1, 1, 1)), "s(x, y, z)", "one or two coordinates"),
        (lambda: L.value(T), "s(x, y)", "coordinates are x and y"),
        (lambda: L.value({"x": T}), "s(x, y)", "lacks y"),
        (lambda: L.value(["a"]), "s(x)", "real numbers"),
        (lambda: L.derivative(PLACES), "s(x, y)", "each of x and y"),
        (lambda: L.value(T) + L.value(A), "s(x)", "give a list"),
        (lambda: L.value(T) + 1, "s(x)", "adds only to another"),
        (lambda: L.matrix(np.eye(3), T), "s(x)", "3 columns for 9 places"),
        (lambda: T, "s(x)", "must be a Functional"),
        (lambda: L.value(T), "log(f) ~ s(x)", "only names"),
    ],
)
def test_mistakes(make, text, message):
    with pytest.raises(gss.GssError, match=message):
        applied(make(), np.square, text)
