"""Fits that plan on a sample and sketch the cross-products stay close to those that do neither."""

import warnings

import numpy as np
import pandas as pd
import pytest
from budgets import UNSKETCHED, fit_within, sketching
from scipy import stats
from scipy.optimize import minimize_scalar

import gss_py as gss
from gss_py.budget import Budget
from gss_py.columns import sampling
from gss_py.columns.points import WORTH_TABLES, PointValues, Predictor
from gss_py.data import table
from gss_py.fitting.passes import strata
from gss_py.fitting.passes.sketched import Sketched

N, SAMPLE = 24_000, 6000
SURFACE = "y ~ s(x) * s(u) + z"
FORMULAS = {
    "rare levels": "y ~ s(x) + s(u) + g",
    "many levels": "y ~ s(x) + s(g)",
    "by": "y ~ s(x, by=g) + s(u, by=z)",
    "periodic": "y ~ s(x, period=1) + s(u) + offset(0.3 * z)",
    "copies": "y ~ s(x) + s(u)",
    "little noise": "y ~ s(x, m=3) + s(u, m=3) + z",
    **dict.fromkeys(["poisson", "gamma", "negative_binomial", "rare events"], "y ~ s(x) + s(u) + z"),
}
KINDS = ["skewed", "sorted", "tied", "correlated", "weighted", "outliers", "gcv", "binomial", *FORMULAS]


def simulated(kind, n=N):
    """The formula, the data and the options."""
    rng, options = np.random.default_rng(KINDS.index(kind)), {}
    (x, u), (z, noise), w = rng.uniform(size=(2, n)), rng.normal(size=(2, n)), np.ones(n)
    g = rng.choice(["a", "b", "c"], n, p=[0.9, 0.095, 0.005])
    match kind:
        case "skewed":
            x, u = rng.lognormal(-1.5, 0.8, (2, n))
        case "sorted":
            x = np.sort(x)
        case "tied" | "copies":
            x, u = x.round(2), u.round(1)
        case "correlated":
            u = x + 0.05 * rng.normal(size=n)
        case "weighted":
            w, options = rng.lognormal(0, 2, n), {"weights": "w"}
        case "rare levels":
            g[:2] = "d"
        case "many levels":
            g = (rng.zipf(1.5, n) % 60).astype(str)
        case "little noise":
            noise /= 100
        case "gcv":
            options = {"method": "gcv"}
    formula = FORMULAS.get(kind, SURFACE)
    eta = np.sin(2 * np.pi * x) + np.cos(3 * u) + 0.3 * z + 2 * x * u * u * (formula == SURFACE)
    eta += 0.5 * np.isin(g, ["b", "2"]) * ("g" in formula)
    y = eta + noise / np.sqrt(w)
    match kind:
        case "outliers":
            x[:2], u[1:3], z[3], y[4:7] = (8, -5), (6, -9), 3000, (40, -60, 90)
        case "binomial" | "copies" | "rare events":
            y, options = rng.logistic(size=n) < eta - 5 * (kind == "rare events"), {"family": "binomial"}
        case "poisson":
            y, options = rng.poisson(np.exp(1.5 * eta - 1)), {"family": kind}
        case "gamma":
            y, options = rng.gamma(2, np.exp(eta) / 2), {"family": kind}
        case "negative_binomial":
            y, options = rng.poisson(rng.gamma(2, np.exp(eta) / 2)), {"family": kind}
    return formula, pd.DataFrame({"y": y, "x": x, "u": u, "z": z, "g": g, "w": w}), options


def quiet_fit(formula, data, budget=None, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gss.GssWarning)
        return fit_within(budget or Budget(), formula, data, **options)


def unapproximated(formula, data, **options):
    return quiet_fit(formula, data, UNSKETCHED, **options)


def sketched(formula, data, **options):
    """The fit with every shortcut of a million rows, and the sizes of the sketches that its passes used."""
    one_pass, sizes = Sketched._pass, []

    def counted(self, *given):
        sizes.append(len(self._sketch.rows))
        return one_pass(self, *given)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sampling, "_STRETCH_ROWS", 8000)
        patch.setattr(Sketched, "_pass", counted)
        return quiet_fit(formula, data, sketching(SAMPLE, 4000), **options), sizes


def assert_close(fit, reference, data, most=0.1):
    """At ordinary rows and at the most extreme ones alike."""
    ends = [data[name].to_numpy().argsort()[[0, 1, -2, -1]] for name in "xuzw"]
    rows = data.iloc[np.concatenate([np.arange(0, len(data), 40), np.arange(8), *ends])]
    found, wanted = (model.interval(rows, scale="link").to_numpy() for model in (fit, reference))
    assert np.abs((found[:, 0] - wanted[:, 0]) / wanted[:, 1]).max() < most
    # A row that is fitted by itself has an se of σ, but for the low-rank solver's allowance for its tail.
    shared = wanted[:, 1] < 0.99 * reference.sigma
    np.testing.assert_allclose(found[shared, 1], wanted[shared, 1], rtol=most)
    np.testing.assert_allclose(found[~shared, 1], wanted[~shared, 1], rtol=2 * most)
    assert fit.edf == pytest.approx(reference.edf, rel=0.03)
    assert fit.sigma == pytest.approx(reference.sigma, rel=most * (2 * len(data)) ** -0.5)
    assert fit.converged and fit.nobs == reference.nobs


@pytest.mark.parametrize("kind", KINDS)
def test_a_sketched_fit_is_within_a_tenth_of_a_standard_error(kind):
    formula, data, options = simulated(kind)
    fit, sizes = sketched(formula, data, **options)
    assert 0 < len(sizes) < 15 and min(sizes) < N / 2 and max(sizes) < N
    assert_close(fit, unapproximated(formula, data, **options), data)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("alpha", [0.7, 0.02])
def test_a_dispersion_found_on_a_sample_is_that_of_all_the_rows(alpha, seed):
    """The sample's score may be off in either direction."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(size=N)
    data = pd.DataFrame({"x": x, "y": rng.poisson(rng.gamma(1 / alpha, alpha * np.exp(1 + np.sin(6 * x))))})
    fit = sketched("y ~ s(x)", data, family="negative_binomial")[0]
    mean = fit.fitted.to_numpy()

    def loss(value):
        return -stats.nbinom.logpmf(data.y, 1 / value, 1 / (1 + value * mean)).sum()

    best = minimize_scalar(loss, bounds=(1e-4, 2), options={"xatol": 1e-7})
    # A loss of 0.03 is a quarter of a standard error, most of it the allowance for the fitted means.
    assert fit.converged and loss(fit.dispersion) - best.fun < 0.03


def test_features_that_vanish_on_tied_rows_leave_the_deviance_alone():
    """A shape's basis also bends between the values."""
    data = simulated("tied")[1].assign(x=lambda d: np.round(20 * d.x) / 20)
    fit, sizes = sketched('y ~ s(x, shape="concave") + z', data)
    assert max(sizes) < N / 2
    assert fit.deviance == pytest.approx(np.sum(fit.residuals**2), rel=1e-4)


def test_a_sketched_curve_is_close_to_the_exact_spline():
    data = simulated("sorted")[1]
    fit, sizes = sketched("y ~ s(x)", data, average="domain")
    exact = gss.ssanova("y ~ s(x)", data, solver="exact").interval(data.iloc[::20])
    assert sizes and ((fit.fitted.iloc[::20] - exact["fit"]) / exact["se"]).abs().max() < 0.1
    fit, sizes = sketched("y ~ s(x)", data)
    assert sizes and np.mean(((fit.fitted.iloc[::20] - exact["fit"]) / exact["se"]) ** 2) < 0.05**2


@pytest.mark.parametrize("kind", ["tied", "rare levels", "poisson"])
def test_the_order_of_the_rows_does_not_matter(kind):
    formula, data, options = simulated(kind)
    first, second = (sketched(formula, rows, **options)[0] for rows in (data, data.sort_values("y")))
    assert_close(first, second, data, most=1e-4)


def test_copied_rows_in_another_order_give_nearly_the_same_fit():
    """They are drawn by position, since a hash would take all the copies of a row or none."""
    formula, data, options = simulated("copies")
    first, second = (sketched(formula, rows, **options)[0] for rows in (data, data.sort_values(["y", "x"])))
    assert_close(first, second, data)


@pytest.mark.parametrize("kind", ["sorted", "poisson"])
def test_a_bad_sketch_is_found_out(monkeypatch, kind):
    formula, data, options = simulated(kind)
    draw = strata.Strata.draw

    def lopsided(*given):
        sketch = draw(*given)
        return strata.Sketch(sketch.rows, sketch.stands_for * np.where(sketch.rows.values["x"] < 0.2, 4, 1))

    monkeypatch.setattr(strata.Strata, "draw", lopsided)
    fit, sizes = sketched(formula, data, **options)
    assert sizes
    assert_close(fit, unapproximated(formula, data, **options), data)


@pytest.mark.parametrize("kind", ["sorted", "poisson"])
def test_a_narrower_basis_reuses_the_sketch(monkeypatch, kind):
    formula, data, options = simulated(kind)
    one_pass, narrowed = Sketched._pass, []

    def watched(self, columns, start, *given):
        narrowed.append(start.working.wider is not None)
        return one_pass(self, columns, start, *given)

    monkeypatch.setattr(Sketched, "_pass", watched)
    monkeypatch.setattr(
        Sketched, "tolerance", lambda self, working, precision: 1e4 if precision > 1 else 1e-4
    )
    fit = sketched(formula, data, **options)[0]
    assert any(narrowed)
    assert_close(fit, unapproximated(formula, data, **options), data)


@pytest.mark.parametrize("options", [{"df": 25}, {"smoothing": 1e-6}], ids=str)
def test_given_smoothing_is_honoured(options):
    data = simulated("sorted")[1]
    fit, sizes = sketched("y ~ s(x) + s(u) + z", data, **options)
    assert sizes
    assert_close(fit, unapproximated("y ~ s(x) + s(u) + z", data, **options), data)


def test_tests_and_saving_follow_a_sketched_fit(tmp_path):
    formula, data, _ = simulated("sorted")
    data["y"] -= 1.8 * data.x * data.u**2
    fit, reference = sketched(formula, data)[0], unapproximated(formula, data)
    found, wanted = (model.test("ti(x, u)", draws=999) for model in (fit, reference))
    np.testing.assert_allclose(found["statistic"], wanted["statistic"], rtol=0.1)
    np.testing.assert_allclose(fit.leverage, reference.leverage, rtol=0.2)
    fit.save(tmp_path / "fit.gss")
    pd.testing.assert_series_equal(gss.load(tmp_path / "fit.gss").residuals, fit.residuals)


def test_faults_are_still_noticed():
    data = simulated("sorted")[1]
    with pytest.raises(gss.FitError, match="collinear"):
        sketched("y ~ s(x) + z + v", data.assign(v=2 * data.z))
    fit = sketched("y ~ s(x) + z", data.assign(y=data.x - data.z))[0]
    assert any("exactly" in note for note in fit.notes)


@pytest.mark.parametrize(
    "terms",
    [
        "s(x) * s(u) + z",
        "s(x, m=1, k=5) * s(u, m=3, k=5) * z",
        "s(x, period=1) * s(g)",
        "s(x, by=g) + s(u, by=z) + g:z",
        "s(x, u) + s(z, k=6) + poly(w, 2)",
        "s(x) + jump(x, at=0.5) - 1",
    ],
)
def test_tables_of_polynomials_equal_the_columns(terms):
    data = simulated("weighted", 1500)[1]
    data["g"] = np.resize(["a", "b", "c"], len(data))
    model = quiet_fit(f"y ~ {terms}", data, weights="w", smoothing=1e-4)._model
    design, rows, coefficients = model.design, model.rows, model.posterior.coefficients
    points = PointValues(design, model.basis)
    columns, predictor = points.block(rows), Predictor(points, coefficients)
    eta = columns @ coefficients + design.known(rows)
    assert points.tables.tables
    np.testing.assert_allclose(predictor(rows), eta, atol=1e-9)
    weighted = rows.weights * (rows.response - eta)
    products, _ = points.transpose_times(
        lambda some, eta: (model.likelihood.expand(some, eta).scores, np.zeros(1)), predictor, rows
    )
    error = products - weighted @ columns
    assert (np.abs(error) <= 1e-8 * (np.abs(weighted) @ np.abs(columns))).all()


def test_many_rows_at_once_get_the_values_of_a_few():
    formula, data, _ = simulated("sorted", 3000)
    fit = gss.ssanova(formula, data, smoothing=1e-9)
    many = pd.concat([data] * 4, ignore_index=True)
    assert len(many) * fit._model.posterior.width > WORTH_TABLES
    pd.testing.assert_frame_equal(fit.interval(data).iloc[:20], fit.interval(data.iloc[:20]), rtol=1e-8)
    for terms in (None, "s(x)", ["ti(x, u)", "z"]):
        few = fit.predict(data.iloc[:20], terms=terms)
        np.testing.assert_allclose(fit.predict(many, terms=terms).iloc[:20], few, atol=1e-9)


def test_a_long_frame_is_shared_and_yet_the_fit_keeps_its_values(monkeypatch):
    monkeypatch.setattr(table, "_MOST_ROWS_COPIED", 100)
    data = simulated("sorted", 500)[1]
    fit, wanted = (quiet_fit("y ~ s(x) + z", rows) for rows in (data, data.copy()))
    assert np.shares_memory(fit._model.rows.values["x"], data["x"].to_numpy()) == table._copies_on_write()
    data.loc[:50, "x"] = 0.5
    data.iloc[3, 0] = 99.0
    data["z"] *= 2
    pd.testing.assert_series_equal(fit.residuals, wanted.residuals)
