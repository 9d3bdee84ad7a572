"""`Constraint` and `smoothest`, against dense programs and closed forms."""

import json

import numpy as np
import pandas as pd
import pytest
from dense_shapes import BASIS, ROUGHNESS
from scipy.interpolate import CubicSpline
from scipy.optimize import lsq_linear

import gss_py as gss
from gss_py import Constraint

pytestmark = pytest.mark.filterwarnings("ignore::gss_py.GssWarning")

CURVE, GRID = "y ~ s(x, domain=(0, 1))", np.linspace(0, 1, 2001)


def sample(n=40):
    rng = np.random.default_rng(1)
    d = pd.DataFrame({"x": rng.uniform(size=n), "z": rng.uniform(size=n), "g": rng.choice(["a", "b"], n)})
    return d.assign(y=np.sin(6 * d.x) + (d.g == "b") + 0.2 * rng.normal(size=n))


def test_the_fit_its_leverages_and_its_variances_are_those_of_the_dense_program():
    data, places = sample(), np.array([0.2, 0.25, 0.5, 0.9])
    constraints = [
        Constraint({"x": places}, upper=0.8),
        Constraint({"x": 0.6}, versus={"x": 0.4}, lower=-0.2),
        Constraint({"x": [0.7, 0.8]}, combine=[0.5, 0.5], lower=0),
        Constraint({"x": 0}, equal=0),
    ]
    fit = gss.ssanova(CURVE, data, smoothing=1e-5, constraints=constraints)
    rows = np.vstack([-BASIS(places), BASIS(0.6) - BASIS(0.4), BASIS([0.7, 0.8]).mean(axis=0), BASIS(0.0)])
    limits, X = np.array([-0.8] * 4 + [-0.2, 0, 0]), BASIS(data.x)
    covariance = np.linalg.inv(X.T @ X + len(data) * 1e-5 * ROUGHNESS.T @ ROUGHNESS)
    free, root = covariance @ X.T @ data.y, np.linalg.cholesky(rows @ covariance @ rows.T)
    # The dual program has only bounds, and none on the equality's multiplier.
    bounds = [0] * 6 + [-np.inf], np.inf
    dual = lsq_linear(root.T, np.linalg.solve(root, limits - rows @ free), bounds, method="bvls").x
    np.testing.assert_allclose(
        fit.predict({"x": GRID}), BASIS(GRID) @ (free + covariance @ rows.T @ dual), atol=2e-4
    )

    def variance(held):
        pull = covariance @ held.T
        return np.diag(X @ (covariance - pull @ np.linalg.solve(held @ pull, pull.T)) @ X.T)

    assert 2 < np.count_nonzero(dual) < len(dual)
    np.testing.assert_allclose(fit.leverage, variance(rows[dual != 0]), atol=2e-4)
    assert fit.edf == pytest.approx(variance(rows[dual != 0]).sum(), abs=1e-3)
    np.testing.assert_allclose((fit.interval().se / fit.sigma) ** 2, variance(rows[-1:]), atol=2e-4)


def test_constraints_that_are_met_leave_the_fit_alone():
    fit = gss.ssanova(CURVE, sample(), constraints=Constraint({"x": 0.5}, lower=-9))
    pd.testing.assert_frame_equal(fit.interval(), gss.ssanova(CURVE, sample()).interval())
    assert "meets them already" in str(fit.summary())
    assert "constraints=constraints" in fit.report()


def test_a_difference_between_levels_is_restricted_least_squares():
    data = sample()
    held = Constraint({"g": "b", "x": 0}, versus={"g": "a"}, upper=0.5)
    fit = gss.ssanova("y ~ x + g", data, constraints=held)
    slope, level = np.polyfit(data.x, data.y - 0.5 * (data.g == "b"), 1)
    np.testing.assert_allclose(fit.coefficients.estimate, [level, slope, 0.5], atol=1e-9)
    assert fit.edf == pytest.approx(2)
    assert np.isnan(fit.coefficients.p_value.iloc[-1])


def test_a_surface_keeps_its_slope_at_the_places():
    places = pd.MultiIndex.from_product([np.linspace(0.1, 0.9, 6)] * 2, names=["x", "z"]).to_frame()
    held = Constraint(places, derivative={"x": 1}, lower=-1)
    fit = gss.ssanova("y ~ te(x, z)", sample(), constraints=held)
    assert fit.predict(places, derivative={"x": 1}).min() == pytest.approx(-1, abs=1e-7)


def test_a_limit_is_on_the_scale_of_the_mean():
    data = sample().assign(y=lambda d: np.exp(d.y).round())
    fit = gss.ssanova(CURVE, data, family="poisson", constraints=Constraint({"x": 0.25}, upper=2))
    assert fit.predict({"x": [0.25]}).item() == pytest.approx(2)


def test_an_equality_may_lie_on_the_edge_of_a_shape():
    formula = "y ~ s(x, domain=(0, 1), shape=('positive', 'increasing'))"
    fit = gss.ssanova(
        formula, sample().assign(y=lambda d: -d.y), constraints=Constraint({"x": [0, 1]}, equal=[0, 1])
    )
    curve = fit.predict({"x": GRID}).to_numpy()
    np.testing.assert_allclose(curve[[0, -1]], [0, 1], atol=1e-8)
    assert np.diff(curve).min() > -1e-10


def test_a_conflict_names_its_parties_and_no_others():
    held = [Constraint({"x": [0.2, 0.9]}, lower=[1, -5]), Constraint({"x": 0.8}, upper=0)]
    with pytest.raises(gss.FitError) as caught:
        gss.ssanova("y ~ s(x, shape='increasing') + 1", sample(), constraints=held, bounds=(-7, 7))
    named = str(caught.value).split(": ")[1].split(". Drop")[0].split("; ")
    assert set(named) == {
        "s(x) is increasing",
        "the fit at x = 0.2 is at least 1",
        "the fit at x = 0.8 is at most 0",
    }
    with pytest.raises(gss.FitError, match=r"conflict.*bend more"):
        gss.ssanova("y ~ x", sample(), constraints=Constraint({"x": [0, 0.5, 1]}, equal=[0, 1, 0]))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Constraint({"x": 0.5}), "lower=, upper= or both"),
        (lambda: Constraint({"x": 0.5}, lower=1, upper=0), "No value lies"),
        (lambda: Constraint({"x": [0.1, 0.5]}, lower=[1, 2, 3]), "one number, or 2"),
        (lambda: Constraint({"x": np.nan}, lower=1), "missing values"),
        (lambda: Constraint({"u": 0.5}, lower=1), r"constraints\[0\].*no column 'x'"),
        (lambda: Constraint({"x": 0.5}, lower=0, derivative={"x": 2}), "larger m"),
        (lambda: "increasing", "takes a gss.Constraint"),
    ],
)
def test_mistakes_are_explained(make, message):
    with pytest.raises(gss.GssError, match=message):
        gss.ssanova(CURVE, sample(), constraints=make())


X = 1990 + np.array([0, 1, 1.5, 3, 4, 6, 6.2, 7, 9, 10])
Y = np.array([0, 0.2, 0.1, 0.5, 2, 2.1, 2.4, 2.2, 3, 3.1])


def test_the_smoothest_curve_solves_wrights_program():
    # The answer is a natural spline, whose roughness is a quadratic form in its values.
    fine = np.linspace(X[0], X[-1], 20_001)
    bends = CubicSpline(X, np.eye(len(X)), bc_type="natural")(fine, 2) * np.sqrt(fine[1] - fine[0])
    lower, upper = Y - 0.2, np.where(X == 1994, np.inf, Y + 0.2)
    expected = lsq_linear(bends, np.zeros(len(fine)), (lower, upper), method="bvls", tol=1e-14)
    curve = gss.smoothest(X, lower, upper)
    np.testing.assert_allclose(
        curve.predict(fine), CubicSpline(X, expected.x, bc_type="natural")(fine), atol=1e-5
    )
    assert curve.roughness == pytest.approx(2 * expected.cost, rel=1e-5)
    assert list(curve.table.touches) == [["", "upper", "lower"][int(side)] for side in expected.active_mask]


def test_the_smoothest_curve_at_its_extremes():
    between = np.linspace(X[0], X[-1], 500)
    natural = CubicSpline(X, Y, bc_type="natural")
    np.testing.assert_allclose(gss.smoothest(X, Y, Y).predict(between), natural(between), atol=1e-6)
    np.testing.assert_allclose(
        gss.smoothest(X, Y, Y, m=1).spline()(between), np.interp(between, X, Y), atol=1e-6
    )
    assert gss.smoothest(X, Y - 1, Y + 1).roughness < 1e-12
    assert gss.smoothest([0, 1, 2], [0, 1, 0], [0, 1, 0]).roughness == pytest.approx(6)


def test_the_smoothest_curve_takes_a_shape(tmp_path):
    between = np.linspace(X[0], X[-1], 100_000)
    curve = gss.smoothest(X, Y - 0.11, Y + 0.11, shape="increasing")
    assert gss.smoothest(X, Y - 0.11, Y + 0.11).predict(between, derivative=1).min() < -0.01
    assert curve.predict(between, derivative=1).min() >= 0
    assert np.abs(curve.predict() - Y).max() < 0.11 + 1e-8
    curve.save(tmp_path / "curve.gss")
    loaded = gss.load(tmp_path / "curve.gss")
    assert json.dumps(loaded.summary().to_dict(), allow_nan=False) == json.dumps(curve.summary().to_dict())
    assert "is increasing, and passes through" in loaded.report()


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((X, Y - 0.06, Y + 0.06), {"shape": "increasing"}, r"conflict.*x = 1996.2.*x = 1997"),
        ((X, Y + 1, Y), {}, "No value lies between"),
        ((X, Y[1:], Y), {}, "lower 9"),
        ((X, np.nan, Y), {}, "limit is missing"),
        ((X[:2], 0, 1), {}, "from 3 to 600"),
        ((pd.date_range("2020", periods=5), 0, 1), {}, "dates to days"),
        ((X, -np.inf, np.inf), {}, "infinite"),
        ((X, 0, 1), {"shape": "rising"}, "shape is one of"),
    ],
)
def test_mistakes_in_intervals_are_explained(arguments, options, message):
    with pytest.raises(gss.GssError, match=message):
        gss.smoothest(*arguments, **options)
