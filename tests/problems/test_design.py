"""Optimal quadrature and design, against classical rules, refits and exhaustive search."""

import json
import runpy
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import simpson
from scipy.interpolate import CubicSpline, RBFInterpolator
from simulate import warns_of

import gss_py as gss

EXAMPLE = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "sampling_design.py"))
UNIT, SQUARE = "s(x, domain=(0, 1))", {"x": (0, 1), "y": (0, 1)}
X = np.array([2.0, 2.3, 3.1, 3.2, 4.4, 5.0])
GRID = pd.DataFrame({"x": np.linspace(0, 1, 41)})


@pytest.mark.parametrize("m", [1, 2, 3, 4])
def test_quadrature_is_exact_on_the_null_space(m):
    assert EXAMPLE["error_on_the_null_space"](m) < 1e-12


def test_on_a_circle_it_is_the_trapezoid_rule():
    assert EXAMPLE["against_the_trapezoid_rule"]() == pytest.approx((0, 1), abs=1e-8)
    both_ends = gss.design("s(t, period=24)", {"t": np.linspace(0, 24, 7)})
    assert_allclose(both_ends.weights, [2, 4, 4, 4, 4, 4, 2])
    # The kernel matrix is singular to working precision.
    assert_allclose(gss.design("s(t, period=1, m=4)", np.arange(200) / 200).weights, 1 / 200, rtol=1e-9)


@pytest.mark.parametrize("case", ["cubic spline, noisy", "thin plate"])
@pytest.mark.slow
def test_designed_points_beat_random_ones(case):
    designed, random = EXAMPLE["against_random_designs"](case, 20)
    assert np.mean(designed < random) > 0.95


def test_the_rules_of_sard():
    linear = gss.design("s(x, m=1)", {"x": X})
    assert_allclose(linear.weights, np.convolve(np.diff(X), [0.5, 0.5]))
    # The penalty is on the domain scaled to [0, 1], which is 3 times ∫f′².
    assert linear.worst_case_error == pytest.approx(np.sqrt(np.sum(np.diff(X) ** 3) / 12 / 3))
    natural = CubicSpline(X, np.eye(6), bc_type="natural")
    assert_allclose(gss.design("s(x)", {"x": X}).weights, natural.integrate(2, 5))
    targets = [gss.Functional.integral(lower=2.5, upper=4), gss.Functional.derivative(3.5)]
    rule = gss.design("s(x)", {"x": X}, target=targets)
    assert_allclose(rule.weights.T, [natural.integrate(2.5, 4), natural(3.5, 1)], atol=1e-8)
    # Peano's kernel of the rule for the slope: its error on (x − t)₊.
    t = np.linspace(2, 5, 30001)
    peano = (t < 3.5) - (X - t[:, None]).clip(0) @ natural(3.5, 1)
    assert rule.worst_case_error[1] == pytest.approx(np.sqrt(np.mean(peano**2) / 9), rel=1e-3)


def test_weights_in_the_plane_on_a_product_and_on_the_sphere():
    points = np.random.default_rng(0).random((15, 2))
    cells = (np.indices((100, 100)).reshape(2, -1).T + 0.5) / 100
    rule = gss.design("s(x, y)", {"x": points[:, 0], "y": points[:, 1]}, domain=SQUARE)
    assert_allclose(rule.weights, RBFInterpolator(points, np.eye(15))(cells).mean(axis=0), atol=1e-4)
    one = gss.design("s(log(x))", {"x": X}).weights
    assert [one.sum(), one @ np.log(X)] == pytest.approx([3, 5 * np.log(5) - 2 * np.log(2) - 3])
    grid = pd.MultiIndex.from_product([X, ["a", "b"]], names=["x", "g"]).to_frame()
    assert_allclose(gss.design("te(log(x), g)", grid).weights, one.repeat(2) / 2, atol=1e-9)
    octahedron = {"lat": [90, -90, 0, 0, 0, 0], "lon": [0, 0, 0, 90, 180, 270]}
    assert_allclose(gss.design('s(lat, lon, kind="sphere")', octahedron).weights, 4 * np.pi / 6)


def test_the_known_optimal_designs_are_found():
    midpoints = gss.design("s(x, m=1)", n=5, domain=(0, 1), target="integral")
    assert_allclose(midpoints.points["x"], [0.1, 0.3, 0.5, 0.7, 0.9], atol=1e-3)
    assert midpoints.worst_case_error == pytest.approx(1 / (5 * 12**0.5), rel=1e-4)
    assert_allclose(np.diff(gss.design("s(t, period=24)", n=6).points["t"]), 4, atol=0.02)
    assert_allclose(gss.design("poly(x, 2)", n=4, domain=(-1, 1)).points["x"], [-1, 0, 0, 1], atol=0.01)
    lat, lon = np.radians(
        gss.design('s(lat, lon, kind="sphere")', n=4, target="integral").points.to_numpy().T
    )
    up = np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    assert_allclose((up.T @ up)[np.triu_indices(4, 1)], -1 / 3, atol=0.02)


def test_the_choice_among_candidates_matches_exhaustive_search():
    sites = pd.DataFrame({"x": np.random.default_rng(1).random(7)}, index=list("abcdefg"))
    options = {"smoothing": 1e-3, "domain": GRID}
    plan = gss.design(UNIT, n=3, candidates=sites, **options)
    every = {
        c: gss.design(UNIT, sites.loc[list(c)], **options).variance for c in combinations(sites.index, 3)
    }
    assert tuple(sorted(plan.points.index)) == min(every, key=every.get)
    assert plan.variance == pytest.approx(min(every.values()))


def sample(n=60):
    rng = np.random.default_rng(0)
    x, z = rng.random(n) * 0.7, rng.random(n)
    data = pd.DataFrame({"x": x, "z": z, "g": rng.choice(["a", "b"], n), "w": rng.uniform(1, 3, n)})
    return data.assign(
        y=np.sin(9 * x) + z**2 + rng.normal(0, 0.2, n), count=rng.poisson(data["w"] * (9 + 8 * np.sin(9 * x)))
    )


@pytest.mark.filterwarnings("ignore:g has random effects but only 2 levels")
def test_from_a_formula_the_variance_is_that_of_ssanova():
    data, formula = sample(20), "te(s(x, domain=(0, 1)), s(z, domain=(0, 1))) + s(g)"
    fit = gss.ssanova(f"y ~ {formula}", data, smoothing=1e-4, solver="exact")
    expected = np.mean(fit.interval(sample())["se"] ** 2) / fit.sigma**2
    assert gss.design(formula, data, domain=sample(), smoothing=1e-4).variance == pytest.approx(expected)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (f"y ~ {UNIT}", {}),
        (f"y ~ {UNIT} + s(z, domain=(0, 1)) + g", {"weights": "w"}),
        (f"y ~ {UNIT} + s(z, domain=(0, 1))", {"solver": "exact"}),
        (f"count ~ {UNIT} + offset(log(w))", {"family": "poisson"}),
    ],
)
@pytest.mark.filterwarnings(
    "ignore:count is not a whole number", "ignore:High leverage", "ignore:.* too sparse for"
)
def test_from_a_fit_the_variance_is_that_of_a_refit(formula, options):
    data = sample()
    fit, places = gss.ssanova(formula, data, **options), data.assign(x=np.linspace(0, 1, 60))
    plan = gss.design(fit, n=4, candidates=places, domain=places)
    new = places.loc[plan.points.index]
    more = pd.concat([data, new.assign(**{formula.split()[0]: fit.predict(new)})])
    refit = gss.ssanova(formula, more, **{**options, "solver": "exact"}, smoothing=fit.smoothing * 60 / 64)
    for model, variance in ((fit, plan.variance_before), (refit, plan.variance)):
        se = model.interval(places, scale="link")["se"] / model.sigma
        assert variance == pytest.approx(np.mean(se**2) * fit.sigma**2, rel=0.01)
    assert (new["x"] > 0.7).sum() >= 3


def test_a_functional_of_a_fit_draws_points_to_itself():
    fit = gss.ssanova(f"y ~ {UNIT}", sample())
    target = gss.Functional.derivative(0.3)
    slope = gss.design(fit, n=2, target=target)
    se = fit.interval({"x": [0.3]}, derivative={"x": 1})["se"][0]
    assert slope.variance < slope.variance_before == pytest.approx(se**2, rel=0.01)
    pairs = combinations([0.2, 0.25, 0.3, 0.34, 0.35, 0.4], 2)
    assert all(slope.variance < gss.design(fit, {"x": x}, target=target).variance for x in pairs)
    mean, whole = (gss.design(fit, n=1, target=own) for own in (gss.Functional.average(), "integral"))
    assert mean.variance == pytest.approx(whole.variance, rel=1e-3)
    with pytest.raises(gss.FitError, match="has no weights"):
        _ = gss.design(fit, n=1).weights


@pytest.mark.parametrize("options", [{"weights": "w"}, {"smoothing": 0}])
def test_the_weights_of_a_fit_give_its_integral(options):
    data, grid = sample(20).rename(index=str), np.linspace(0.1, 0.6, 2001)
    fit = gss.ssanova("y ~ s(x)", data, **options)
    rule = gss.design(fit, domain=(0.1, 0.6))
    assert rule.weights.index.equals(data.index)
    assert rule.weights @ data["y"] == pytest.approx(simpson(fit.predict({"x": grid}), x=grid), abs=1e-7)
    plan = gss.design(fit, [0.3], n=2, domain=(0.1, 0.6), target="integral")
    assert plan.weights @ np.r_[data["x"], 0.3, plan.points["x"]] == pytest.approx((0.6**2 - 0.1**2) / 2)


def test_a_functional_is_repeated_at_each_level():
    fit = gss.ssanova("y ~ s(x, by=g)", data := sample(), solver="exact")
    plan = gss.design(fit, target=gss.Functional.derivative([0.2, 0.5]))
    places = {"x": [0.2, 0.5, 0.2, 0.5], "g": ["a", "a", "b", "b"]}
    slopes = fit.interval(places, derivative={"x": 1})
    assert plan.variance == pytest.approx(np.mean(slopes["se"] ** 2))
    assert_allclose(data["y"] @ plan.weights, slopes["fit"], rtol=1e-6)


@pytest.mark.parametrize("family", ["quasibinomial", "gamma"])
def test_a_saved_fit_gains_the_fisher_information_of_a_new_row(family, tmp_path):
    data = sample().assign(y=lambda d: (1 + d["count"]) / 60, w=60)
    gss.ssanova(f"y ~ {UNIT}", data, family=family, weights="w").save(tmp_path / "fit.gss")
    fit, row = gss.load(tmp_path / "fit.gss"), pd.DataFrame({"x": [0.4], "w": 7})
    plan, mean = gss.design(fit, row, domain=row), fit.predict(row)[0]
    information = 7 * (1 if family == "gamma" else mean * (1 - mean)) / fit.sigma**2
    assert 1 / plan.variance - 1 / plan.variance_before == pytest.approx(information)


def test_a_surface_is_mapped_with_the_rows_of_its_fit():
    plan = gss.design(gss.ssanova("y ~ s(x, z, m=3)", sample()), n=2)
    drawn = {line.get_label(): line.get_xydata() for line in plan.plot().axes[0].lines}
    assert_allclose(drawn["fitted"], sample()[["x", "z"]])
    assert_allclose(drawn["new"], plan.points)


def test_reaching_beyond_a_spline_is_noted():
    with warns_of("design_beyond_domain", "spline in x"):
        gss.design(gss.ssanova("y ~ s(x)", sample()), n=1, domain=(0, 1))
    with warns_of("design_beyond_domain", "spline in x"):
        gss.design("s(x)", X, target=gss.Functional.value(9))


def test_a_fit_that_interpolates_is_continued_as_its_formula_would_be():
    fit = gss.ssanova("y ~ s(x, domain=(2, 5))", {"x": X, "y": np.sin(X)}, smoothing=0)
    assert_allclose(gss.design(fit, n=2).points, gss.design("s(x)", {"x": X}, n=2).points, atol=1e-2)


def test_dates_levels_and_files(tmp_path):
    domain = {"when": pd.to_datetime(["2020-01-01", "2020-01-31"]), "<b>": ["$a^$", "b"]}
    plan = gss.design("s(when, by=`<b>`)", n=8, domain=domain)
    assert plan.points["<b>"].value_counts().tolist() == [4, 4]
    assert plan.points["when"].between(*domain["when"]).all()
    assert plan.weights.sum() == pytest.approx(30)
    assert json.loads(json.dumps(plan.summary().to_dict(), allow_nan=False))["variance_before"] is None
    page = plan.report()
    assert page.count("<img") == 2 and "<b>" not in page.partition("<h1>")[2]
    plan.save(tmp_path / "plan.gss")
    again = gss.load(tmp_path / "plan.gss")
    pd.testing.assert_frame_equal(again.points, plan.points)
    assert str(again.summary()) == str(plan.summary())


@pytest.mark.parametrize(
    ("space", "options", "message"),
    [
        ("s(x)", {"n": 3}, "range of x"),
        (UNIT, {}, "Give n="),
        (UNIT, {"given": 5}, "write n=5"),
        (UNIT, {"n": 1}, "Give n=2 or more"),
        (UNIT, {"given": {"x": [0.5, 0.5]}}, "cannot determine"),
        (UNIT, {"given": {"x": [0.5, 2]}}, "outside domain"),
        (UNIT, {"given": {"x": [0.5, np.nan]}}, "missing value"),
        (UNIT, {"n": 50, "candidates": GRID}, "more than the 41"),
        (UNIT, {"n": 3, "domain": {"xx": (0, 1)}}, "Did you mean 'x'"),
        ("s(x)", {"n": 3, "domain": (1, 0)}, "lower and upper"),
        ("s(x)", {"n": 3, "domain": (0, np.inf)}, "two finite ends"),
        ("s(x)", {"n": 3, "domain": 5}, "two finite ends"),
        ("s(g)", {"given": ["a", "b"], "target": gss.Functional.value(0)}, "of numbers, unlike g"),
        (UNIT, {"n": 3, "target": "mean"}, "'function', 'integral'"),
        ("s(x, m=1)", {"n": 3, "domain": (0, 1), "target": gss.Functional.derivative(0.5)}, "larger m"),
        ('s(x, m="auto")', {"n": 3, "domain": (0, 1)}, "no data to choose"),
        ("s(x) + s(y)", {"n": 5, "domain": SQUARE, "smoothing": {"s(x)": 1}}, r"lacks s\(y\)"),
    ],
)
def test_bad_input_is_refused(space, options, message):
    with pytest.raises(gss.GssError, match=message):
        gss.design(space, **options)


def test_a_fit_with_correlated_errors_is_refused():
    with pytest.raises(gss.FitError, match="correlated errors"):
        gss.design(gss.ssanova("y ~ s(x)", sample(), ar1=0.3), n=2)
