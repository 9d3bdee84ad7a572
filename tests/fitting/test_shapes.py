"""shape= and bounds=, against bounded least squares on B-splines and against known truths."""

import html
import json
import runpy
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from dense_shapes import BASIS, ROUGHNESS, SIZE, bounded_fit
from draws import draw
from scipy.optimize import lsq_linear
from scipy.special import expit, xlogy
from simulate import without_tests

import gss_py as gss
from gss_py.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::gss_py.GssWarning")

GRID = np.linspace(0, 1, 4001)
RISING = "s(x, domain=(0, 1), shape='increasing')"


def sample(n=80, seed=0):
    rng = np.random.default_rng(seed)
    d = pd.DataFrame({"x": rng.uniform(size=n), "z": rng.uniform(size=n), "g": rng.choice(["a", "b"], n)})
    step, noise = expit(40 * (d.x - 0.5)), 0.2 * rng.normal(size=n)
    return d.assign(
        y=step + noise,
        bump=np.exp(-80 * (d.x - 0.4) ** 2) + noise,
        w=rng.uniform(0.2, 3, n),
        won=rng.uniform(size=n) < 0.1 + 0.8 * step,
        visits=rng.poisson(np.exp(2 * step)),
        cost=rng.gamma(5, np.exp(step) / 5),
    )


def along(fit, order=0, **held):
    places = pd.DataFrame({"x": GRID, "z": 0.5, "g": "a", **held})
    return fit.predict(places, scale="link", derivative={"x": order} if order else None).to_numpy()


def is_unimodal(values):
    steps, peak = np.diff(values), values.argmax()
    return (steps[:peak] >= 0).all() and (steps[peak:] <= 0).all()


@pytest.fixture(scope="module")
def data():
    return sample()


@pytest.fixture(scope="module")
def fit(data):
    return gss.ssanova(f"I(y + sin(6*z)) ~ {RISING} + s(z) + g", data)


def test_the_example():
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "shapes.py"))
    table = example["compare"](3)
    free, shaped = (table.xs(name, level="fit") for name in ("free", "shaped"))
    assert (free.breach > 0.1).all()
    assert (shaped.breach <= [0, 1e-6, 0]).all()
    assert (shaped.error < free.error)[["increasing", "unimodal"]].all()
    assert (shaped.error < 0.2**2 / 5).all()
    assert (shaped.coverage > 0.9).all()
    assert example["change_where_already_monotone"]() == 0


@pytest.mark.parametrize("solver", ["lowrank", "exact"])
@pytest.mark.parametrize(
    ("shape", "sign", "order", "lower", "upper"),
    [
        ("increasing", 1, 1, 0, np.inf),
        ("decreasing", -1, 1, -np.inf, 0),
        ("convex", 1, 2, 0, np.inf),
        ("concave", -1, 2, -np.inf, 0),
        ("positive", 1, 0, 0, np.inf),
    ],
)
def test_a_shape_solves_its_program(data, solver, shape, sign, order, lower, upper):
    data = data.assign(y=sign * (data.y - 0.1))
    fit = gss.ssanova(f"y ~ s(x, domain=(0, 1), shape={shape!r})", data, smoothing=1e-5, solver=solver)
    expected, _ = bounded_fit(data.x, data.y, 1e-5, order, lower, upper)
    free, _ = bounded_fit(data.x, data.y, 1e-5, order, -np.inf, np.inf)
    assert np.abs(free(GRID) - expected(GRID)).max() > 0.04
    np.testing.assert_allclose(along(fit), expected(GRID), atol=2e-3)
    assert (sign * along(fit, order)).min() >= -1e-8 * (solver == "exact")


def test_an_exact_concave_fit_may_bend_sharply_beside_the_end():
    x = np.linspace(0, 1, 101)
    y = np.minimum(50 * x, 1.5) - x + 0.2 * np.random.default_rng(0).normal(size=101)
    for smoothing in (1e-3, 1e-9):
        fit = gss.ssanova(
            "y ~ s(x, domain=(0, 1), shape='concave')", {"x": x, "y": y}, smoothing=smoothing, solver="exact"
        )
        np.testing.assert_allclose(fit.fitted, bounded_fit(x, y, smoothing, 2, -np.inf, 0)[0](x), atol=2e-3)


def test_the_solvers_agree_on_a_concave_fit_with_a_corner_near_the_end():
    d, options = draw(715).data(), {"weights": "w", "smoothing": 5.85e-10}
    exact, other = (
        gss.ssanova("y ~ s(a, shape='concave')", d, solver=s, **options) for s in ("exact", "lowrank")
    )
    np.testing.assert_allclose(exact.fitted, other.fitted, atol=1e-3)


def test_a_bound_on_two_rough_curves_is_optimal():
    d = sample(200)
    formula = "y ~ s(x, domain=(0, 1)) + s(z, domain=(0, 1))"
    fit = gss.ssanova(formula, d, smoothing=1e-9, bounds=(None, 0.3))
    curves = [fit.predict({name: GRID}, terms=f"s({name})").to_numpy() for name in "xz"]
    level = fit.predict(d.head(1), terms="Intercept").iloc[0]
    assert 0.3 - 1e-3 < level + curves[0].max() + curves[1].max() <= 0.3
    # B-spline coefficients below 0.3 and below 0 meet the bound too, so they can do no better.
    rows = np.block([[BASIS(d.x), BASIS(d.z)], [np.kron(np.eye(2), np.sqrt(len(d) * 1e-9) * ROUGHNESS)]])
    target = np.append(d.y, np.zeros(2 * len(ROUGHNESS)))
    rival = lsq_linear(rows, target, (-np.inf, np.repeat([0.3, 0], SIZE)), method="bvls", tol=1e-12)
    bends = (fit.predict({name: GRID}, terms=f"s({name})", derivative={name: 2}) for name in "xz")
    objective = fit.deviance + len(d) * 1e-9 * sum(np.mean(bend**2) for bend in bends)
    assert 0.97 * 2 * rival.cost < objective < 2 * rival.cost


def test_bounds_solve_their_program(data):
    fit = gss.ssanova("y ~ s(x, domain=(0, 1))", data, smoothing=1e-5, bounds=(0.05, 0.95))
    np.testing.assert_allclose(
        along(fit), bounded_fit(data.x, data.y, 1e-5, 0, 0.05, 0.95)[0](GRID), atol=2e-3
    )
    band = fit.interval({"x": GRID})
    assert (band.lower.min(), band.upper.max()) == (0.05, 0.95)


def test_the_peak_goes_to_the_better_of_two_hills(data):
    y = data.bump + 0.9 * np.exp(-150 * (data.x - 0.8) ** 2)
    fit = gss.ssanova("y ~ s(x, domain=(0, 1), shape='unimodal')", data.assign(y=y), smoothing=1e-5)
    rising = [np.arange(SIZE - 1) < peak for peak in (*range(37, 46), 78, 80, 82)]
    fits = [bounded_fit(data.x, y, 1e-5, 1, np.where(r, 0, -np.inf), np.where(r, np.inf, 0)) for r in rising]
    np.testing.assert_allclose(along(fit), min(fits, key=lambda item: item[1])[0](GRID), atol=5e-3)
    assert is_unimodal(along(fit))


def test_weights_and_correlation_whiten_the_program(data):
    lags = np.abs(np.subtract.outer(data.index.to_numpy(), data.index.to_numpy()))
    for options, covariance in [({"weights": "w"}, np.diag(1 / data.w)), ({"ar1": 0.6}, 0.6**lags)]:
        fit = gss.ssanova(f"y ~ {RISING}", data, smoothing=1e-5, **options)
        root = np.linalg.inv(np.linalg.cholesky(covariance))
        expected, _ = bounded_fit(data.x, data.y, 1e-5, 1, 0, np.inf, root)
        np.testing.assert_allclose(along(fit), expected(GRID), atol=2e-3)


def test_a_family_maximises_its_likelihood_under_the_shape(data):
    eta = np.log(data.visits + 0.5)
    for _ in range(7):
        working, root = eta + data.visits / np.exp(eta) - 1, np.diag(np.exp(eta / 2))
        expected, _ = bounded_fit(data.x, working, 1e-4, 1, 0, np.inf, root)
        eta = expected(data.x)
    fit = gss.ssanova(f"visits ~ {RISING}", data, family="poisson", smoothing=1e-4)
    np.testing.assert_allclose(along(fit), expected(GRID), atol=3e-3)


def test_a_family_on_sketched_rows_is_reweighted_at_the_constrained_fit():
    rng = np.random.default_rng(0)
    d = pd.DataFrame(rng.uniform(size=(60_000, 3)), columns=list("xzw"))
    d["y"] = rng.poisson(np.exp(np.sin(7 * d.x) + d.z * d.w))
    fit = gss.ssanova(f"y ~ {RISING} + s(z)*s(w)", d, family="poisson", smoothing=1e-4)
    mean = fit.predict(d)
    # The intercept is free, so its score equation holds.
    assert mean.mean() == pytest.approx(d.y.mean(), rel=1e-4)
    assert fit.deviance == pytest.approx(2 * (xlogy(d.y, d.y / mean) - d.y + mean).sum(), rel=1e-8)


def test_a_rough_family_fit_has_the_weights_of_its_own_means(data):
    fit = gss.ssanova("visits ~ s(x) + s(z)", data, family="poisson", smoothing=1e-9, bounds=(None, 3))
    assert fit.leverage.sum() == pytest.approx(fit.edf, rel=1e-6)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (f"won ~ {RISING} + z", {"family": "binomial"}),
        (f"visits ~ {RISING} + offset(z)", {"family": "negative_binomial"}),
        (f"cost ~ {RISING}", {"family": "gamma"}),
        ("visits ~ s(x, domain=(0, 1), shape=('increasing', 'positive'))", {"family": "poisson"}),
        (f"y ~ {RISING}", {"ar1": "estimate"}),
        (f"y ~ {RISING}", {"variance_by": "g"}),
        (f"y ~ {RISING} + s(g) + jump(z, at=0.5)", {}),
        ("y ~ s(x, domain=(0, 1), m=1, shape='increasing')", {}),
        ("y ~ s(x, domain=(0, 1), m=4, shape='increasing')", {}),
        ("y ~ s(x, domain=(0, 1), k=12, shape='increasing')", {}),
        ("y ~ s(x, domain=(0, 1), by=g, shape='increasing')", {}),
        ("y ~ s(x, domain=(0, 1), by=z, shape='increasing')", {}),
    ],
)
def test_a_shape_holds_in_any_model(data, formula, options):
    fit = gss.ssanova(formula, data, **options)
    assert fit.summary().to_dict()["constraints_bind"]
    for level in "ab":
        curve = along(fit, g=level)
        assert np.diff(curve).min() >= 0
        assert curve[-1] > curve[0] + 0.5


def test_several_shapes_hold_together(data):
    fit = gss.ssanova("y ~ s(x, domain=(0, 1), shape=('increasing', 'convex', 'positive'))", data)
    assert min(along(fit, order).min() for order in range(3)) >= 0
    curve = along(gss.ssanova("bump ~ s(x, domain=(0, 1), shape=('unimodal', 'positive'))", data))
    assert is_unimodal(curve) and curve.min() >= 0 and curve.max() > 0.8


def test_bounds_hold_for_every_combination_of_terms(data):
    fit = gss.ssanova("I(y + z**2) ~ s(x, domain=(0, 1)) + s(z, domain=(0, 1)) + g", data, bounds=(0.1, 1.7))
    values = fit.predict(
        pd.MultiIndex.from_product([GRID[::40], GRID[::40], ["a", "b"]], names=list("xzg")).to_frame()
    )
    assert 0.1 <= values.min() < 0.101 and 1.699 < values.max() <= 1.7
    chance = gss.ssanova("won ~ s(x, domain=(0, 1))", data, family="binomial", bounds=(0.2, 0.8))
    assert chance.predict({"x": GRID}).between(0.2, 0.8).all()


def test_an_ordered_factor_is_isotonic_regression_without_smoothing():
    dose = pd.Categorical(np.repeat(range(4), 3), ordered=True)
    y = np.repeat([1.0, 3, 2, 5], 3) + np.tile([-0.1, 0, 0.1], 4)
    fit = gss.ssanova("y ~ s(dose, shape='increasing')", {"dose": dose, "y": y}, smoothing=1e-9)
    np.testing.assert_allclose(fit.fitted[::3], [1, 2.5, 2.5, 5], atol=1e-5)


def test_a_cubic_keeps_its_direction_beyond_the_domain(data):
    fit = gss.ssanova(f"y ~ {RISING}", data)
    assert fit.predict({"x": np.linspace(-5, 5, 200)}, derivative={"x": 1}).min() >= 0


def test_units_and_the_order_of_rows_do_not_matter(data):
    moved = data.assign(x=pd.Timestamp("2020") + pd.to_timedelta(900 * data.x, "D"), y=1e9 + 1e6 * data.y)
    plain, other = (gss.ssanova("y ~ s(x, shape='increasing')", d) for d in (data, moved[::-1]))
    np.testing.assert_allclose((other.fitted.sort_index() - 1e9) / 1e6, plain.fitted, atol=1e-5)


def test_gcv_is_the_constrained_one(data):
    fit = gss.ssanova(f"y ~ {RISING}", data, method="gcv")
    assert fit.score == pytest.approx(np.mean(fit.residuals**2) / (1 - fit.edf / len(data)) ** 2)
    held = [
        gss.ssanova(f"y ~ {RISING}", data, smoothing=fit.smoothing * 10.0**power) for power in range(-2, 4)
    ]
    assert fit.score <= min(other.score for other in held) * (1 + 1e-4)
    np.testing.assert_allclose(held[2].fitted, fit.fitted, atol=1e-7)


def test_targets_are_those_of_the_constrained_fit(data):
    assert gss.ssanova(f"y ~ {RISING}", data, df=5).edf == pytest.approx(5, abs=0.5)
    fit = gss.ssanova(f"y ~ {RISING}", data, method="discrepancy", sigma=0.25)
    assert np.mean(fit.residuals**2) == pytest.approx(0.25**2, rel=1e-4)
    assert "down only to" in gss.ssanova(f"y ~ {RISING}", data, method="discrepancy", sigma=0.15).notes[0]
    with pytest.raises(gss.FitError, match=r"out of reach.*df=40"):
        gss.ssanova(f"y ~ {RISING}", data, df=40)


def test_given_smoothing_overrules_the_discrepancy(data):
    options = {"smoothing": 1e-5, "solver": "exact", "method": "discrepancy", "sigma": 0.15}
    for formula, lower in (("y ~ s(x, domain=(0, 1))", -np.inf), (f"y ~ {RISING}", 0)):
        fit = gss.ssanova(formula, data, **options)
        np.testing.assert_allclose(
            along(fit), bounded_fit(data.x, data.y, 1e-5, 1, lower, np.inf)[0](GRID), atol=2e-3
        )
        assert not any("residuals" in note for note in fit.notes)


def test_only_the_constrained_fit_needs_a_gcv_score(data):
    options = {"smoothing": 1e-11, "method": "gcv", "alpha": 1.4}
    with pytest.raises(gss.FitError, match="GCV has no value"):
        gss.ssanova("y ~ s(x, domain=(0, 1))", data, **options)
    with pytest.raises(gss.FitError, match="GCV has no value"):
        gss.ssanova("y ~ s(x, domain=(0, 1))", data, bounds=(-100, 100), **options)
    fit = gss.ssanova(f"y ~ {RISING}", data, **options)
    assert fit.score == pytest.approx(np.mean(fit.residuals**2) / (1 - 1.4 * fit.edf / len(data)) ** 2)


@pytest.mark.parametrize("formula", ["y ~ te(x, z)", "y ~ s(x, z)", "y ~ s(x, m='auto') + offset(z)"])
def test_impossible_bounds_are_refused_before_any_fit(data, formula):
    never = mock.patch("gss_py.fitting.regression._solve", side_effect=AssertionError)
    with never, pytest.raises(gss.FitError, match="bounds="):
        gss.ssanova(formula, data, bounds=(0, 1))


@pytest.mark.parametrize(("response", "family"), [("y", "gaussian"), ("won", "binomial")])
def test_a_dask_frame_gives_the_fit_in_memory(response, family):
    dask = pytest.importorskip("dask.dataframe")
    data = sample(1500)
    held, streamed = (
        gss.ssanova(f"{response} ~ {RISING} + g", d, family=family, smoothing=1e-6)
        for d in (data, dask.from_pandas(data, npartitions=3))
    )
    np.testing.assert_allclose(along(streamed), along(held), atol=2e-3)
    assert along(streamed, 1).min() >= 0


def test_notes_tell_of_a_false_shape_and_of_one_that_an_interaction_hides(data):
    assert "speak against" in gss.ssanova("y ~ s(x, shape='decreasing')", data).notes[0]
    assert "no constrained form" in gss.ssanova(f"y ~ {RISING}", data, method="loocv").notes[0]
    fit = gss.ssanova(f"y ~ {RISING}*s(z)", data)
    assert "predictions need not be" in fit.notes[0]
    assert fit.predict({"x": GRID}, terms="s(x)").diff().min() >= 0


def test_intervals_are_the_free_width_cut_to_the_shape(data):
    held, free = (
        gss.ssanova(f"y ~ {term}", data, smoothing=1e-5) for term in (RISING, "s(x, domain=(0, 1))")
    )
    np.testing.assert_allclose(held.interval().se / held.sigma, free.interval().se / free.sigma, rtol=1e-3)
    assert held.interval(derivative={"x": 1}).lower.min() == 0
    assert (held.interval(kind="simultaneous").upper > held.interval().upper).all()


def test_other_terms_are_tested_as_in_the_free_model(data, fit):
    free = gss.ssanova("I(y + sin(6*z)) ~ s(x, domain=(0, 1)) + s(z) + g", data)
    np.testing.assert_allclose(fit.test("g").p_value, free.test("g").p_value, atol=0.01)
    assert fit.anova().loc["s(x)"].drop("edf").isna().all()


@pytest.mark.parametrize(
    "call",
    [
        lambda fit: fit.test("s(x)"),
        lambda fit: fit.interval(kind="bootstrap"),
        lambda fit: fit.interval(unconditional=True),
        lambda fit: fit.coverage(),
        lambda fit: fit.profile(),
        lambda fit: fit.project("s(z)"),
        lambda fit: fit.speckman(),
        lambda fit: gss.select(f"y ~ {RISING} + s(z)", sample()),
    ],
)
def test_what_is_not_valid_is_refused(fit, call):
    with pytest.raises(gss.FitError, match=r"under (constraints|shape=)"):
        call(fit)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ s(g, shape='increasing')", {}, "no order"),
        ("y ~ s(x, shape='increasing'):s(z)", {}, "is an interaction"),
        ("y ~ s(x, shape='increasing')", {"smoothing": 0}, "no curve through every row"),
        ("y ~ s(x, shape='positive')", {"bounds": (None, -1)}, "conflicts with bounds"),
        ("y ~ te(x, z)", {"bounds": (0, 1)}, "exact extremes.*Constraint"),
        ("y ~ s(x) + offset(z)", {"bounds": (0, 1)}, "offset"),
        ("y ~ s(x)", {"bounds": (1, 0)}, "a lower and a higher"),
        ("won ~ s(x)", {"bounds": (1, 2), "family": "binomial"}, "cannot reach 1"),
    ],
)
def test_mistakes_are_explained(data, formula, options, message):
    with pytest.raises(gss.GssError, match=message):
        gss.ssanova(formula, data, **options)


def test_the_summary_the_report_and_the_file_keep_the_shape(fit, tmp_path):
    text, page = str(fit.summary()), html.unescape(fit.report())
    assert "Constraints: s(x) is increasing. They bind." in text and "GCV score" in text
    assert "s(x) is increasing" in page and 's(x)</code> <span class="badge held">Constrained' in page
    for rows in (True, False):
        fit.save(tmp_path / "fit.gss", rows=rows)
        loaded, places = gss.load(tmp_path / "fit.gss"), sample(20, 1)
        pd.testing.assert_frame_equal(loaded.interval(places), fit.interval(places))
        assert (
            str(loaded.summary()) == text if rows else without_tests(loaded.summary()) == without_tests(text)
        )


def test_the_command_line_and_the_estimators(data, tmp_path, capsys):
    data.to_csv(tmp_path / "data.csv", index=False)
    assert (
        main(["fit", str(tmp_path / "data.csv"), f"y ~ {RISING}", "--bounds", "0.1", "none", "--json"]) == 0
    )
    printed = json.loads(capsys.readouterr().out)
    assert printed["constraints"] == ["s(x) is increasing", "the fit is at least 0.1"]

    estimators = pytest.importorskip("gss_py.sklearn")
    regressor = estimators.SSANOVARegressor(RISING, bounds=(0.1, None)).fit(data[["x"]], data.y)
    assert regressor.fit_.edf == pytest.approx(printed["edf"])
    with pytest.raises(gss.FormulaError, match="3 classes"):
        estimators.SSANOVAClassifier(RISING).fit(data[["x"]], data.index % 3)
