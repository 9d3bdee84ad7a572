"""Differences from a baseline, and the Denby–Speckman estimate."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gss_py as gss

NEW = pd.DataFrame({"x": np.linspace(0.1, 0.9, 9), "g": "b"})


def groups(n=120, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.uniform(size=n), "g": rng.choice(list("abc"), n)})
    data["z"] = np.sin(9 * data.x) + 0.3 * rng.normal(size=n)
    return data.assign(y=np.sin(6 * data.x) * (1 + (data.g == "b")) + 0.3 * rng.normal(size=n))


@pytest.mark.parametrize("solver", ["exact", "lowrank"])
def test_independent_curves_add_their_variances(solver):
    fit = gss.ssanova("y ~ s(x, by=g)", groups(), solver=solver)
    b, a = fit.interval(NEW), fit.interval(NEW.assign(g="a"))
    difference = fit.interval(NEW, versus={"g": "a"})
    assert_allclose(difference.fit, b.fit - a.fit, atol=1e-10)
    assert_allclose(difference.se, np.hypot(a.se, b.se), rtol=1e-6)
    assert_allclose(fit.predict(NEW, versus={"g": "a"}), difference.fit, atol=1e-10)
    for kind in ("simultaneous", "bootstrap"):
        band = fit.interval(NEW, versus={"g": "a"}, kind=kind, draws=100)
        assert ((band.upper - band.lower) / (difference.upper - difference.lower)).between(0.5, 2).all()


def test_a_shared_curve_cancels():
    fit = gss.ssanova("y ~ s(x) + g", groups())
    difference = fit.interval(NEW, versus={"g": "a"})
    assert_allclose(difference, np.tile(fit.coefficients.loc["g[T.b]"].iloc[:4], (9, 1)), rtol=1e-8)


@pytest.mark.parametrize("solver", ["exact", "lowrank"])
def test_a_small_step_from_the_baseline_is_the_derivative(solver):
    fit = gss.ssanova("y ~ s(x)", groups(), solver=solver)
    step = fit.interval({"x": [0.5, 0.502]}, versus={"x": 0.5})
    slope = fit.interval({"x": [0.501]}, derivative={"x": 1})
    assert_allclose(step.iloc[0], 0, atol=1e-12)
    assert_allclose(step.iloc[1, :2] / 0.002, slope.iloc[0, :2], rtol=0.05)


@pytest.mark.parametrize("solver", ["exact", "lowrank"])
@pytest.mark.parametrize("formula", ["y ~ s(x)", "y ~ te(x, z)", "y ~ s(x, z, m=3)", "y ~ s(x, period=1)"])
def test_what_the_basis_misses_cancels_over_a_tiny_step(formula, solver):
    data = groups().assign(y=lambda d: d.y + np.sin(15 * d.x))
    fit, new = gss.ssanova(formula, data, solver=solver, smoothing=1e-7), {"x": [0.5001], "z": 0.2}
    step, slope = fit.interval(new, versus={"x": 0.5}), fit.interval(new, derivative={"x": 1})
    assert_allclose(step.se / 1e-4, slope.se, rtol=5e-3)


@pytest.mark.parametrize("solver", ["exact", "lowrank"])
def test_one_more_unit_of_a_by_variable_is_its_coefficient(solver):
    data = groups().assign(y=lambda d: d.z * np.sin(6 * d.x) + 0.1 * np.cos(1e4 * d.x))
    fit, new = gss.ssanova("y ~ s(x, by=z)", data, solver=solver), NEW.assign(z=101.0)
    assert_allclose(fit.interval(new, versus={"z": 100}), fit.interval(new, derivative={"z": 1}), rtol=1e-5)


def test_a_bin_of_pandas_cut_names_its_level():
    data = groups().assign(bin=lambda d: pd.cut(d.z, 3))
    fit, (low, _, high) = gss.ssanova("y ~ s(x) + bin", data), data["bin"].cat.categories
    difference = fit.predict({"x": [0.5], "bin": [high]}, versus={"bin": low})
    assert_allclose(difference, fit.coefficients["estimate"].iloc[-1])


def test_the_fitted_rows_and_gaps_keep_their_places():
    data = groups().set_axis(np.arange(120)[::-1])
    fit = gss.ssanova("y ~ s(x, by=g)", data)
    assert_allclose(fit.predict(versus={"g": "a"}), fit.fitted - fit.predict(data.assign(g="a")), atol=1e-10)
    gaps = fit.predict({"x": [0.5, None, 0.5], "g": ["b", "b", None]}, versus={"g": "a"})
    assert gaps.isna().tolist() == [False, True, True]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"versus": "a"}, "map columns"),
        ({"versus": {"gg": "a"}}, "Did you mean 'g'"),
        ({"versus": {"g": "d"}}, "'d'"),
        ({"versus": {"g": ["a", "b"]}}, "one value"),
        ({"versus": {"x": np.nan}}, "one value"),
        ({"versus": {"g": "a"}, "kind": "observation"}, "whole prediction"),
    ],
)
def test_a_bad_baseline_is_refused(options, message):
    with pytest.raises(gss.GssError, match=message):
        gss.ssanova("y ~ s(x, by=g)", groups()).interval(NEW, **options)


@pytest.mark.filterwarnings("ignore::gss_py.GssWarning")
def test_speckman_equals_its_formula_on_the_smoother_matrix():
    data = groups(40).assign(w=np.linspace(1, 2, 40))
    options = {"weights": "w", "smoothing": 1e-4, "solver": "exact"}
    fit, root = gss.ssanova("y ~ z + s(x) + g", data, **options), np.sqrt(data.w.to_numpy())
    smoother = [gss.ssanova("y ~ s(x)", data.assign(y=unit), **options).fitted for unit in np.eye(40)]
    residuals = np.eye(40) - root[:, None] * np.transpose(smoother) / root
    columns = residuals @ (root[:, None] * np.column_stack([data.z, data.g == "b", data.g == "c"]))
    weights = np.linalg.pinv(columns)
    table = fit.speckman()
    assert list(table.index) == ["z", "g[T.b]", "g[T.c]"]
    assert_allclose(table.estimate, weights @ residuals @ (root * data.y), rtol=1e-6)
    assert_allclose(table.se, fit.sigma * np.sqrt(np.diag(weights @ residuals @ weights.T)), rtol=1e-6)
    with pytest.raises(gss.FitError, match="parametric term"):
        gss.ssanova("y ~ s(x)", data).speckman()


def test_a_frame_gives_each_row_its_own_baseline():
    data = groups().set_axis(np.arange(120)[::-1])
    fit, other = gss.ssanova("y ~ s(x, by=g) + z", data), data.assign(x=data.x / 2, g="a")
    other.loc[5, "x"] = np.nan
    expected = fit.fitted - fit.predict(other)
    assert_allclose(fit.predict(versus=other[["x", "g"]].sort_index()), expected, atol=1e-10)
    band = fit.interval(data.head(3), versus=other)
    assert_allclose(band.head(1), fit.interval(data.head(1), versus={"x": other.x.iloc[0], "g": "a"}))
    for versus, message in ((other[["y"]], "none of the columns"), (other.head(3), "cannot be matched")):
        with pytest.raises(gss.DataError, match=message):
            fit.predict(data, versus=versus)


def test_a_row_may_be_a_series_a_dict_or_a_record():
    data = groups().set_axis(range(100, 220))
    fit, records = gss.ssanova("y ~ s(x) + g", data), data.head(3).to_dict("records")
    pd.testing.assert_series_equal(fit.predict(data.loc[102]), fit.predict(data.loc[[102]]))
    assert_allclose(fit.predict(records[1]), fit.fitted[101])
    assert_allclose(fit.interval(records), fit.interval(data.head(3)))
    assert fit.predict([records[0], {"x": 0.5}]).isna().tolist() == [False, True]
    assert fit.predict([]).empty
    curve = gss.ssanova("y ~ s(x)", data)
    assert_allclose(curve.predict(data.x), curve.fitted)
    with pytest.raises(gss.DataError, match="no column 'g'"):
        fit.predict(data.loc[102, ["x"]])
