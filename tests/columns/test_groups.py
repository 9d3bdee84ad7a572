"""by=, ordered factors and random intercepts."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from simulate import SOLVERS, assert_agree, assert_close, ignore_notes, observed, predictors, rms

import gss_py as gss

pytestmark = ignore_notes
both_solvers = pytest.mark.parametrize("solver", SOLVERS)


def curves(n=280, seed=0):
    d = predictors(n, seed)
    shapes = {"a": np.sin(14 * d.x1), "b": 2 + d.x1, "c": -np.cos(4 * d.x1), "d": 1 - 3 * d.x1**2}
    return observed(d, sum(shape * (d.g == level) for level, shape in shapes.items()), 0.2)


def varying(n=250, seed=0):
    d = predictors(n, seed)
    return observed(d, np.cos(3 * d.x1) + (2 + np.sin(6 * d.x1)) * d.z, 0.3)


@both_solvers
def test_a_varying_coefficient_is_a_spline_of_the_ratio(solver):
    """y = z·f(x) + e is y/z = f(x) + e/z: a weighted spline."""
    data = varying(100)
    ours = gss.ssanova("y ~ 0 + s(x1, by=z)", data, solver=solver)
    ratio = gss.ssanova("y / z ~ s(x1)", data, weights=data.z**2, solver="exact")
    assert ours.terms == ["s(x1, by=z)"]
    assert_close(ours.interval(data.assign(z=1.0)), ratio.interval(), 1e-5 if solver == "exact" else 1e-2)


@pytest.mark.parametrize(
    "term", ["s(x1, by=z)", "s(x1, by=g)", "s(x1) + s(x1, by=g)", "s(x1, x2, m=3, by=z)"]
)
def test_the_mean_that_a_by_term_holds_has_no_slope(term):
    data = varying(120)
    fit = gss.ssanova(f"y ~ {term}", data)
    above, below = (fit.predict(data.assign(x1=data.x1 + step)) for step in (1e-5, -1e-5))
    np.testing.assert_allclose(fit.predict(data, derivative={"x1": 1}), (above - below) / 2e-5, atol=1e-5)


def test_the_coefficient_is_the_derivative_by_its_variable():
    data = varying()
    slope = gss.ssanova("y ~ s(x1) + s(x1, by=z)", data).interval(derivative={"z": 1})
    assert rms((slope.fit - 2 - np.sin(6 * data.x1)) / slope.se) < 1.5
    assert slope.se.mean() < 0.1


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("s(x1) + s(x1, by=z)", "s(x1) + z + s(x1, by=z)"),
        ("s(x1) + s(x1, by=z)", "s(x1)*z"),
        ("s(x1, by=z) + s(x2, by=z)", "z + s(x1):z + s(x2):z"),
        ("s(z) + s(x1, by=z)", "s(z) + s(x1):z"),
        ("s(z, period=9) + s(x1, by=z)", "s(z, period=9) + z + s(x1):z"),
        ("s(x1, by=g)", "g + s(x1, by=g)"),
        ("s(x1, by=g)", "0 + s(x1, by=g)"),
    ],
)
def test_the_mean_is_included_once(first, second):
    data = varying()
    assert_close(*(gss.ssanova(f"y ~ {formula}", data).fitted for formula in (first, second)), 1e-4)


@both_solvers
def test_each_level_gets_the_spline_of_its_own_rows(solver):
    data, smoothing = curves(140), {"a": 1e-6, "b": np.inf, "c": 1e-4, "d": 1e-3}
    held = {f"s(x1, by=g)[{level}]": value for level, value in smoothing.items()}
    ours = gss.ssanova("y ~ s(x1, by=g, domain=(0, 1))", data, smoothing=held, solver=solver)
    for level, rows in data.groupby("g"):
        own = smoothing[level] * len(data) / len(rows)
        alone = gss.ssanova("y ~ s(x1, domain=(0, 1))", rows, smoothing=own, solver="exact")
        band = ours.interval(rows)
        assert rms((band.fit - alone.fitted) / band.se) < (1e-7 if solver == "exact" else 0.1)


def test_each_level_has_its_own_smoothness():
    edf = gss.ssanova("y ~ s(x1, by=g)", curves()).subspaces().edf
    assert edf["s(x1, by=g)[a]"] > 8
    assert edf["s(x1, by=g)[b]"] < 2


@pytest.mark.parametrize(
    "formula",
    [
        "s(x1, by=g)",
        "s(g) + s(x1) + s(x1, by=g)",
        "s(x1, period=1.3, by=g)",
        "s(x1, x2, by=x3 > 0.5)",
        "s(x1, x2, by=C(x3 > 0.5))",
        "te(x1, x2, by=z)",
        "te(x1, rank)",
    ],
)
def test_the_solvers_agree(formula):
    data = curves(200).assign(rank=lambda d: pd.Categorical(d.g, ordered=True))
    exact, quick = (gss.ssanova(f"y ~ {formula}", data, solver=solver) for solver in SOLVERS)
    assert_agree(quick, exact)


def test_departures_from_a_common_curve_have_no_base_level():
    data, formula = curves(), "y ~ s(x1) + s(x1, by=g)"
    reordered = data.assign(g=pd.Categorical(data.g, list("dbca")))
    assert_close(gss.ssanova(formula, reordered).fitted, gss.ssanova(formula, data).fitted, 1e-3)


def test_the_population_curve_is_the_mean_of_the_levels():
    fit, x = gss.ssanova("y ~ s(x1, by=g)", curves(), average="domain"), np.linspace(0.1, 0.9, 5)
    each = [fit.predict(pd.DataFrame({"x1": x, "g": level})) for level in "abcd"]
    assert_close(fit.predict(pd.DataFrame({"x1": x, "g": "new"}), unseen="population"), sum(each) / 4, 1e-10)


def test_selection_keeps_the_varying_coefficient_that_is_real():
    formula = "y ~ s(x1) + z + x3 + s(x1, by=z) + s(x1, by=x3) + s(x1, by=g)"
    assert gss.select(formula, varying()).terms == ["s(x1)", "z", "s(x1, by=z)"]


@pytest.mark.parametrize(
    ("formula", "reason"),
    [
        ("s(x1, by=rare)", "Level 'lone' of rare has too few distinct values of x1"),
        ("s(x1, by=C(floor(150 * x2)))", "limit is 100"),
        ("s(x1, by=0 * z)", r"constant .* by=0 \* z"),
    ],
)
def test_bad_input(formula, reason):
    data = curves().assign(rare=lambda d: d.g.mask(d.index == 0, "lone"))
    with pytest.raises(gss.GssError, match=reason):
        gss.ssanova(f"y ~ {formula}", data)


@both_solvers
def test_an_ordered_factor_penalises_differences_of_neighbours(solver):
    order, data = ["none", "low", "mid", "high", "top"], predictors(60, 0)
    codes = (5 * data.x1).astype(int)
    data = observed(data.assign(dose=pd.Categorical.from_codes(codes, order, ordered=True)), codes**0.5)
    indicators, steps = np.eye(5)[codes], np.diff(np.eye(5), axis=0)
    inverse = np.linalg.inv(indicators.T @ indicators + 60 * 0.1 * steps.T @ steps)
    fit = gss.ssanova("y ~ s(dose)", data, smoothing=0.1, solver=solver)
    band = fit.interval({"dose": order})
    assert_close(band.fit, inverse @ indicators.T @ data.y, 1e-10)
    assert_close(band.se, fit.sigma * np.sqrt(inverse.diagonal()), 1e-9)
    assert abs(fit.predict(terms="s(dose)").sum()) < 1e-10
    fit = gss.ssanova("y ~ s(dose)", data, smoothing=0.1, solver=solver, average="domain")
    assert_close(fit.interval({"dose": order}), band, 1e-9)
    assert abs(fit.predict({"dose": order}, terms="s(dose)").sum()) < 1e-10


def test_a_thousand_random_intercepts_match_the_analysis_of_variance():
    """In a balanced design, REML shrinks each group's mean by the ratio of the mean squares."""
    rng = np.random.default_rng(0)
    y = rng.normal(0, 0.7, (1000, 1)) + rng.normal(size=(1000, 4))
    fit = gss.ssanova("y ~ s(C(g))", {"y": y.ravel(), "g": np.repeat(np.arange(1000), 4)})
    within, means = y.var(axis=1, ddof=1).mean(), y.mean(axis=1)
    kept = 1 - within / (4 * means.var(ddof=1))
    assert fit.sigma == pytest.approx(within**0.5, rel=1e-4)
    assert_close(fit.predict({"g": np.arange(1000)}), y.mean() + kept * (means - y.mean()), 1e-4)


def renamed(n=280):
    data = curves(n)
    return data.assign(
        again=pd.Categorical(data.g.str.upper(), list("DBCA"), ordered=True),
        p=data.g.isin(["a", "b"]).map({True: "early", False: "late"}),
        q=data.g.isin(["a", "c"]).map({True: "odd", False: "even"}),
        dummy=1.0 * data.g.isin(["a", "b"]),
        fahrenheit=32 + 1.8 * data.z,
    )


@pytest.mark.parametrize(
    ("formula", "plain"),
    [
        ("g + s(x1) + s(x1, by=again)", "g + s(x1) + s(x1, by=g)"),
        ("p*q + s(x1, by=g)", "s(x1, by=g)"),
        ("s(x1, by=g) + p:q", "s(x1, by=g)"),
        ("p + s(x1, by=g)", "s(x1, by=g)"),
        ("0 + p + q + s(x1, by=g)", "s(x1, by=g)"),
        ("dummy + s(x1, by=g)", "s(x1, by=g)"),
        ("g + s(x1, by=p)", "g + s(x1, by=p) - 1"),
        ("g + s(x1, by=dummy)", "g + s(x1):dummy"),
        ("s(x1, by=p) + s(x2, by=g)", "g + s(x1, by=p) + s(x2, by=g)"),
        ("s(x1, by=g) + s(x2, by=again)", "s(x1, by=g) + s(x2, by=g)"),
        ("s(fahrenheit) + s(x1, by=z)", "s(z) + s(x1, by=z)"),
        ("s(g) + s(x1, by=again)", "s(g) + s(x1, by=g)"),
    ],
)
def test_means_that_other_terms_span_are_left_out(formula, plain):
    data = renamed()
    first, second = (gss.ssanova(f"y ~ {text}", data, smoothing=1e-4) for text in (formula, plain))
    assert_close(first.interval(), second.interval(), 1e-3)


@pytest.mark.parametrize("terms", ["p", "p*q", "again", "dummy + center(z)"])
def test_without_the_curves_it_is_least_squares_with_a_line_for_each_level(terms, tmp_path):
    data = renamed()
    levels = pd.get_dummies(data.g).to_numpy(float)
    columns = np.column_stack([levels, levels * data[["x1"]].to_numpy(), *[data.z] * ("z" in terms)])
    gss.ssanova(f"y ~ {terms} + s(x1, by=g)", data, smoothing=np.inf).save(tmp_path / "m.gss")
    fit = gss.load(tmp_path / "m.gss")
    assert fit.edf == pytest.approx(columns.shape[1])
    assert_close(fit.predict(data), columns @ np.linalg.lstsq(columns, data.y, rcond=None)[0], 1e-9)


def test_the_means_that_stay_do_not_depend_on_the_order_of_levels():
    data = renamed()
    first, second = (gss.ssanova(f"y ~ p + s(x1, by={by})", data, smoothing=1e-4) for by in ("g", "again"))
    assert_close(first.coefficients["estimate"], second.coefficients["estimate"], 1e-6)


def nearly_alike():
    """Two factors that differ in a single row, which a sample is likely to miss."""
    data = renamed(6000)
    return data.assign(other=data.p.mask(data.index == 1, "late" if data.p[1] == "early" else "early"))


def test_one_row_is_enough_to_keep_the_means():
    assert gss.ssanova("y ~ other + s(x1, by=p)", nearly_alike(), smoothing=np.inf).edf == pytest.approx(5)


def test_one_streamed_row_is_enough_to_keep_the_means(monkeypatch):
    monkeypatch.setattr("gss_py.data.large.sample.SAMPLE_ROWS", 200)
    with dask.config.set(scheduler="synchronous"):
        fit = gss.ssanova("y ~ other + s(x1, by=p)", dd.from_pandas(nearly_alike(), 2), smoothing=np.inf)
    assert fit.edf == pytest.approx(5)


def test_other_collinear_terms_are_still_refused():
    with pytest.raises(gss.FitError, match="again is collinear with g"):
        gss.ssanova("y ~ g + again + s(x1, by=p)", renamed())
