"""The contract that every penalised margin keeps, and each kernel against its definition."""

from dataclasses import dataclass, replace
from itertools import product
from math import factorial, gamma

import numpy as np
import pytest
from numpy.polynomial.legendre import leggauss, legval
from scipy.integrate import quad
from scipy.spatial.distance import cdist
from scipy.special import eval_genlaguerre, kv

from gss_py.spaces.capped import Capped
from gss_py.spaces.interval import Interval
from gss_py.spaces.lspline import LSpline
from gss_py.spaces.margin import Measure, PenalisedMargin
from gss_py.spaces.matern import Matern
from gss_py.spaces.nominal import Nominal
from gss_py.spaces.ordinal import Ordinal
from gss_py.spaces.periodic import Periodic
from gss_py.spaces.projected import Frame
from gss_py.spaces.sites import pooled, space_filling
from gss_py.spaces.sphere import Sphere
from gss_py.spaces.supplied import Supplied
from gss_py.spaces.thinplate import ThinPlate


@dataclass
class Case:
    """`rule` integrates over the domain of the side conditions. `step` suits a finite difference."""

    margin: PenalisedMargin
    points: np.ndarray
    rule: Measure
    step: float = 1e-4

    @property
    def plain(self):
        return (0,) * self.points.shape[1]

    def kernel(self, left, right):
        return self.margin.kernel(left, self.plain, right)

    def orders(self, highest):
        every = product(range(4), repeat=self.points.shape[1])
        return [orders for orders in every if sum(orders) <= min(highest, 3)]


def scattered(dimension, count=330, seed=0):
    return np.random.default_rng(seed).uniform(2, 5, (count, dimension)) ** 1.2


def on_interval(margin, lower=2.0, upper=7.0):
    count = 4000
    nodes = lower + (upper - lower) * (np.arange(count)[:, None] + 0.5) / count
    return Case(margin, scattered(1), Measure(nodes, np.full(count, 1 / count)))


def on_levels(margin):
    levels = np.arange(margin.count, dtype=float)[:, None]
    return Case(margin, np.repeat(levels, 1 + np.arange(margin.count), axis=0), Measure.of(levels, None))


def on_sphere(m):
    rng, (heights, weights) = np.random.default_rng(0), leggauss(90)
    points = np.column_stack([np.degrees(np.arcsin(rng.uniform(-1, 1, 330))), rng.uniform(-180, 360, 330)])
    grid = np.array(list(product(np.degrees(np.arcsin(heights)), np.arange(0, 360, 2.0))))
    return Case(Sphere(m), points, Measure(grid, np.repeat(weights, 180) / 360), step=3e-3)


def over_data(kind, dimension, *settings, standardise=False):
    points = scattered(dimension) * np.arange(1, dimension + 1)
    measure = Measure.of(points, None)
    return Case(kind(Frame.of(measure, standardise), measure, *settings), points, measure)


def anchored(case):
    measure = Measure.of(case.points, None)
    return replace(case, margin=replace(case.margin, anchors=measure), rule=measure)


def capped(case):
    points = case.points[:40]
    return Case(Capped.of(case.margin, case.margin.measure(points, None), 7), points, case.rule)


def cauchy(a, b):
    return (1 + a[:, :1]) * (1 + b[:, 0]) / (1 + cdist(a, b, "sqeuclidean"))


CASES = {
    **{f"interval m={m}": on_interval(Interval(2.0, 7.0, m)) for m in (1, 2, 3, 4)},
    **{f"periodic m={m}": on_interval(Periodic(2.5, m), 0, 2.5) for m in (1, 2, 3, 6)},
    "nominal": on_levels(Nominal(7)),
    "ordinal": on_levels(Ordinal(7)),
    **{f"sphere m={m}": on_sphere(m) for m in (2, 3, 4)},
    **{f"plate d={d} m={m}": over_data(ThinPlate, d, m) for d, m in [(2, 2), (2, 3), (3, 2), (3, 3), (4, 3)]},
    "plate scaled": over_data(ThinPlate, 2, 3, standardise=True),
    **{f"matern nu={nu}": over_data(Matern, 2, 1, nu, 3.0) for nu in (0.5, 1.0, 1.5, 2.5, 3.2)},
    "matern with drift": over_data(Matern, 1, 2, 2.5, 1.0),
    "supplied": over_data(Supplied, 2, 1, "cauchy", cauchy),
    "decay": over_data(LSpline, 1, (2.0, 1.0)),
    "growth": over_data(LSpline, 1, (0.0, -3.0, 1.0)),
    "harmonic": over_data(LSpline, 1, (0.0, 9.0, 0.0, 1.0)),
    "damped": over_data(LSpline, 1, (17.0, 2.0, 1.0)),
    "repeated root": over_data(LSpline, 1, (1.0, 3.0, 3.0, 1.0)),
    "capped": capped(on_interval(Interval(2.0, 7.0, 2))),
}
for name in (
    "interval m=1",
    "interval m=2",
    "interval m=4",
    "periodic m=2",
    "periodic m=6",
    "ordinal",
    "sphere m=3",
):
    CASES[f"{name} over the data"] = anchored(CASES[name])
every_margin = pytest.mark.parametrize("case", CASES.values(), ids=CASES)
SMOOTH = {name: case for name, case in CASES.items() if case.margin.differentiable[0] >= 1}
smooth_margins = pytest.mark.parametrize("case", SMOOTH.values(), ids=SMOOTH)


def assert_close(actual, expected, tolerance):
    np.testing.assert_allclose(actual, expected, 0, tolerance * np.abs(expected).max(), equal_nan=False)


@every_margin
def test_the_kernel_is_positive_semi_definite(case):
    points = case.points[:120]
    kernel = case.kernel(points, points)
    assert_close(kernel, kernel.T, 1e-10)
    assert_close(case.margin.variance(points, case.plain, case.plain), kernel.diagonal(), 1e-10)
    eigenvalues = np.linalg.eigvalsh(kernel)
    assert eigenvalues[0] > -1e-11 * eigenvalues[-1]
    assert eigenvalues[-1] > 0


@every_margin
def test_every_function_has_mean_zero(case):
    sections = case.kernel(case.rule.sites, case.points[:6])
    null = case.margin.null(case.rule.sites, case.plain)
    assert null.shape[1] == case.margin.null_size
    for values in (*sections.T, *null.T):
        assert abs(case.rule.mass @ values) < 1e-5 * np.abs(values).max()
    if getattr(case.margin, "anchors", None):
        assert np.abs((null.T * case.rule.mass) @ sections).max(initial=0) < 1e-9 * np.abs(sections).max()


@pytest.mark.parametrize("m", [2, 3, 4])
def test_an_interval_keeps_its_ends_together(m):
    """The derivatives up to order m − 1 integrate to zero, so the lower ones agree at the two ends."""
    for order in range(m - 1):
        ends = Interval(2.0, 7.0, m).kernel(np.array([[2.0], [7.0]]), (order,), scattered(1, 9))
        assert_close(ends[0], ends[1], 1e-10)


@every_margin
def test_eigenfunctions_rebuild_the_kernel(case):
    points, margin = case.points[:90], case.margin
    if margin.levels:
        points = case.points
    basis = margin.eigenbasis(margin.measure(points, None), 96)
    values = basis.evaluate(points, case.plain, len(basis.eigenvalues))
    # A spline basis leaves a constant to the intercept, so the kernels are compared about their means.
    centring = np.eye(len(points)) - 1 / len(points)
    expected = centring @ case.kernel(points, points) @ centring
    assert_close(centring @ values @ values.T @ centring, expected, 1e-5)
    assert_close(values.T @ values / len(points), np.diag(basis.eigenvalues), 1e-8)
    assert (np.diff(basis.eigenvalues) <= 0).all()


@every_margin
def test_a_coarse_basis_finds_the_leading_eigenvalues_and_never_exceeds_the_kernel(case):
    points, margin = case.points, case.margin
    basis = margin.eigenbasis(margin.measure(points, None), 96)
    kernel = case.kernel(points, points)
    leading = np.linalg.eigvalsh(kernel)[::-1][:5] / len(points)
    np.testing.assert_allclose(basis.eigenvalues[:5], leading, rtol=0.05)
    values = basis.evaluate(points, case.plain, len(basis.eigenvalues))
    assert np.linalg.eigvalsh(kernel - values @ values.T)[0] > -1e-9 * len(points) * leading[0]


@smooth_margins
@pytest.mark.slow
def test_derivatives_match_finite_differences(case):
    margin, sites = case.margin, case.points[:40]
    # The highest derivative breaks at the data, so no difference may straddle one of them.
    points = case.points[-15:] + 0.0123
    points = points[cdist(points, case.points).min(axis=1) > 2 * case.step]
    basis = margin.eigenbasis(margin.measure(sites, None), 48)
    functions = [
        lambda x, orders: margin.kernel(x, orders, sites),
        lambda x, orders: basis.evaluate(x, orders, 4),
        *([margin.null] if margin.null_size else []),
    ]
    for orders, axis in product(case.orders(margin.differentiable[0] - 1), range(points.shape[1])):
        unit = np.eye(points.shape[1], dtype=int)[axis]
        for function in functions:
            ahead, behind = (function(points + sign * case.step * unit, orders) for sign in (1, -1))
            exact = function(points, tuple((orders + unit).tolist()))
            floor = 1e-8 * np.abs(ahead).max() / case.step
            assert (
                np.abs(exact - (ahead - behind) / (2 * case.step)).max() <= 1e-4 * np.abs(exact).max() + floor
            )


@smooth_margins
def test_the_variance_of_a_derivative_matches_finite_differences(case):
    margin, points = case.margin, case.points[:10]
    if margin.differentiable[1] < 1:
        # Without a finite variance, that of a difference quotient keeps growing as the step shrinks.
        def quotient(step):
            kernel = case.kernel(*[points[:1] + np.array([[0], [step]])] * 2)
            return (kernel[0, 0] + kernel[1, 1] - 2 * kernel[0, 1]) / step**2

        assert quotient(case.step) > 1.2 * quotient(100 * case.step)
        return
    units = np.eye(points.shape[1], dtype=int)
    for left, unit in product(case.orders(margin.differentiable[1]), units):
        ahead, behind = (
            margin.kernel(points, left, points + s * case.step * unit).diagonal() for s in (1, -1)
        )
        exact = margin.variance(points, left, tuple(unit.tolist()))
        size = np.sqrt(
            margin.variance(points, left, left) * margin.variance(points, *[tuple(unit.tolist())] * 2)
        )
        assert (np.abs(exact - (ahead - behind) / (2 * case.step)) < 2e-3 * size).all()


@every_margin
def test_no_points_give_no_rows(case):
    none, margin = case.points[:0], case.margin
    basis = margin.eigenbasis(margin.measure(case.points[:30], None), 48)
    assert case.kernel(none, case.points[:3]).shape == (0, 3)
    assert basis.evaluate(none, case.plain, 2).shape == (0, 2)
    assert margin.variance(none, case.plain, case.plain).shape == (0,)


@pytest.mark.parametrize("m", [2, 3, 7])
def test_the_periodic_kernel_is_its_fourier_series(m):
    x, frequency = scattered(1, 20) * 3 - 11, 2 * np.pi * np.arange(1, 3000)
    series = 2 * np.cos((x - x.T)[..., None] / 2.5 * frequency) @ frequency ** (-2.0 * m)
    assert_close(Periodic(2.5, m).kernel(x, (0,), x), series, 1e-9)


@pytest.mark.parametrize("m", [2, 3, 4])
def test_the_spherical_kernel_is_its_legendre_series(m):
    angles, degree = np.array([0, 0.01, 1, 10, 36, 38, 90, 179, 180.0]), np.arange(1, 20_000.0)
    weights = np.append(0, 1 / np.prod([degree + j for j in range(1, 2 * m)], axis=0))
    points = np.column_stack([90 - angles, np.full(len(angles), 77.0)])
    series = legval(np.cos(np.radians(angles)), weights) / (2 * np.pi)
    assert_close(Sphere(m).kernel(points, (0, 0), points[:1])[:, 0], series, 1e-7)


@pytest.mark.parametrize("nu", [0.25, 0.5, 1.0, 2.5, 10.0])
def test_the_matern_covariance_is_its_bessel_form(nu):
    case = over_data(Matern, 2, 1, nu, 3.0)
    left, right = case.points[:9], case.points[9:20]
    z = np.sqrt(2 * nu) * cdist(left, right) / 3
    assert_close(
        case.margin.covariance(left, (0, 0), right), 2 ** (1 - nu) / gamma(nu) * z**nu * kv(nu, z), 1e-12
    )
    assert_close(case.margin.covariance(left, (0, 0), left).diagonal(), np.ones(9), 1e-10)


@pytest.mark.parametrize(("d", "m"), [(1, 2), (2, 2), (2, 3), (3, 2), (3, 3), (4, 3), (5, 4), (6, 4)])
def test_the_thin_plate_covariance_is_the_green_function(d, m):
    """∫E·(−Δ)ᵐg = g(0) for g = exp(−r²/2), of which (−Δ)ᵐg = 2ᵐ m! Lₘ^(d/2 − 1)(r²/2)·g."""
    margin, origin = over_data(ThinPlate, d, m).margin, np.zeros((1, d))

    def integrand(r):
        laplacians = 2**m * factorial(m) * eval_genlaguerre(m, d / 2 - 1, r * r / 2) * np.exp(-r * r / 2)
        shell = 2 * np.pi ** (d / 2) / gamma(d / 2) * r ** (d - 1)
        return margin.covariance(r * np.eye(1, d), (0,) * d, origin)[0, 0] * laplacians * shell

    assert quad(integrand, 0, 14, limit=200)[0] == pytest.approx(1, abs=1e-6)


def test_the_ordinal_kernel_inverts_the_difference_penalty():
    levels, steps = np.arange(6.0)[:, None], np.diff(np.eye(6), axis=0)
    assert_close(Ordinal(6).kernel(levels, (0,), levels), np.linalg.pinv(steps.T @ steps), 1e-12)


def test_pooling_keeps_the_mass_and_the_mean():
    measure = Measure.of(scattered(3, 5000), np.random.default_rng(1).exponential(size=5000))
    cells = pooled(measure, 200)
    assert len(cells.mass) == 200
    assert_close(cells.mass @ cells.sites, measure.mass @ measure.sites, 1e-12)


def test_space_filling_reaches_remote_sites():
    sites = np.vstack([scattered(2, 2000), [[60.0, 0.0], [0.0, 60.0]]])
    chosen = space_filling(Measure(sites, np.full(2002, 1 / 2002)), 30, 2)
    assert len(set(chosen)) == 30
    assert {2000, 2001} <= set(chosen)
