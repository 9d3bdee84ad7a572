"""A wrong or idle option is refused in words that name it, and an equivalent spelling is accepted."""

from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import CubicSpline
from simulate import assert_close, curve, ignore_notes

import gss_py as gss

DATA = curve(60)
FORMULA = "y ~ s(x1) + s(x2, m=1) + z + g"
NAN = float("nan")


def table(*cases):
    return pytest.mark.parametrize(("options", "message"), cases, ids=[str(case[0])[:50] for case in cases])


@pytest.fixture(scope="module")
def fit():
    return gss.ssanova(FORMULA, DATA)


@table(
    ({"method": "REML"}, "Did you mean 'gml'"),
    ({"method": "GCV.Cp"}, "Did you mean 'gcv'"),
    ({"method": None}, "method=None"),
    ({"method": ["gcv"]}, "method="),
    ({"solver": "low-rank"}, "Did you mean 'lowrank'"),
    ({"missing": "omit"}, "missing.*drop"),
    ({"alpha": 1.4}, "alpha=1.4 has no part"),
    ({"method": "gcv", "alpha": 0.5}, "alpha=0.5"),
    ({"method": "gcv", "alpha": "1.4"}, "alpha="),
    ({"method": "gcv", "alpha": NAN}, "alpha="),
    ({"method": "gcv", "alpha": 50}, "alpha"),
    ({"method": "ubr"}, "sigma="),
    ({"method": "discrepancy"}, "sigma="),
    ({"sigma": 0.3}, "sigma"),
    ({"method": "ubr", "sigma": 0}, "sigma="),
    ({"method": "ubr", "sigma": np.inf}, "sigma="),
    ({"method": "ubr", "sigma": 1e-200}, "sigma"),
    ({"method": "discrepancy", "sigma": 0.3, "df": 9}, "only one"),
    ({"folds": 5}, "folds=5 has no part"),
    ({"method": "kfold", "folds": 1}, "folds="),
    ({"method": "kfold", "folds": 2.5}, "folds="),
    ({"method": "kfold", "folds": 61}, "60 rows"),
    ({"df": 3}, "at least 6"),
    ({"df": 60}, "below the 60 rows"),
    ({"df": True}, "df="),
    ({"df": 9, "smoothing": 0.1}, "df=9"),
    ({"smoothing": -1}, "smoothing="),
    ({"smoothing": NAN}, "smoothing="),
    ({"smoothing": "auto"}, "smoothing="),
    ({"smoothing": [0.1, 0.2]}, "smoothing="),
    ({"smoothing": {"s(x3)": 1}}, r"s\(x3\).*s\(x1\)"),
    ({"smoothing": {"z": 1}}, "not a penalised"),
    ({"smoothing": {"s(x1)": None}}, r"s\(x1\)"),
    ({"weights": np.ones(59)}, "59"),
    ({"weights": np.ones((60, 2))}, "weights"),
    ({"weights": "g"}, "'g'"),
    ({"context": ["f"]}, "context"),
)
def test_ssanova_refuses(options, message):
    with pytest.raises(gss.GssError, match=message):
        gss.ssanova(FORMULA, DATA, **options)


@pytest.mark.parametrize("function", [gss.ssanova, gss.select])
@pytest.mark.parametrize(("wrong", "right"), [("metod", "method"), ("weight", "weights")])
def test_a_misspelt_keyword_gets_the_nearest_name(function, wrong, right):
    with pytest.raises((gss.GssError, TypeError), match=f"Did you mean '{right}'"):
        function(FORMULA, DATA, **{wrong: "w"})


@pytest.mark.parametrize("function", [gss.ssanova, gss.select])
@pytest.mark.parametrize(
    ("formula", "data", "message"),
    [
        (DATA, FORMULA, "formula"),
        (None, DATA, "formula"),
        (FORMULA, None, "data"),
        (FORMULA, DATA.to_numpy(), "data"),
        (FORMULA, DATA.y, "data"),
        (FORMULA, "absent.csv", "absent.csv"),
        ("y ~ 0", DATA, "no terms"),
        ("g ~ s(x1)", DATA, "g"),
        ("y ~ s(g, m=3)", DATA, "m="),
        ("y ~ s(x1, domain=(0.2, 0.4))", DATA, "outside domain"),
    ],
    ids=range(10),
)
def test_a_wrong_formula_or_data(function, formula, data, message):
    with pytest.raises(gss.GssError, match=message):
        function(formula, data)


@table(
    ({"df": 3}, "df=3"),
    ({"smoothing": 0.1}, "no penalised term"),
)
def test_a_parametric_model_has_no_smoothing_to_set(options, message):
    with pytest.raises(gss.FitError, match=message):
        gss.ssanova("y ~ x1 + z", DATA, **options)


def test_df_beyond_the_distinct_values_says_what_can_be_had():
    with pytest.raises(gss.FitError, match=r"nearest.* 10\b"):
        gss.ssanova("y ~ s(x1)", DATA.round({"x1": 1}), df=20)


@ignore_notes
@pytest.mark.parametrize("solver", ["exact", "lowrank"])
@pytest.mark.parametrize("smoothing", [1e-300, 1e-30, 1e30, 1e308])
def test_extreme_smoothing_is_its_limit_or_is_refused(smoothing, solver):
    data = DATA.round({"x1": 1})
    try:
        fit = gss.ssanova("y ~ s(x1)", data, smoothing=smoothing, solver=solver)
    except gss.FitError as error:
        assert "smoothing" in str(error)
    else:
        means, grid = data.groupby("x1").y.mean(), np.linspace(data.x1.min(), data.x1.max(), 25)
        line = np.polyval(np.polyfit(data.x1, data.y, 1), grid)
        spline = CubicSpline(means.index, means, bc_type="natural")(grid)
        assert_close(fit.predict({"x1": grid}), line if smoothing > 1 else spline, 1e-4)


@pytest.mark.parametrize(
    ("plain", "other"),
    [
        ({"df": 12.5}, {"df": Fraction(25, 2)}),
        ({"df": 12}, {"df": np.int8(12)}),
        ({"method": "kfold", "folds": 5}, {"method": np.str_("kfold"), "folds": np.int64(5)}),
        ({"smoothing": 0.5}, {"smoothing": {"s(x1)": np.float32(0.5), "s( x2, m=1 )": 0.5}}),
        ({}, {"smoothing": {}}),
        ({"weights": "w"}, {"weights": DATA.w.tolist()}),
        ({"weights": "w"}, {"weights": DATA.w[::-1]}),
    ],
)
def test_equivalent_spellings(plain, other):
    assert_close(
        gss.ssanova(FORMULA, DATA, **other).fitted, gss.ssanova(FORMULA, DATA, **plain).fitted, 1e-12
    )


@pytest.mark.parametrize("method", ["predict", "interval"])
@table(
    ({"terms": "s(x3)"}, r"s\(x3\).*s\(x1\)"),
    ({"terms": "x1"}, r"s\(x1\)"),
    ({"terms": []}, "terms="),
    ({"terms": 0}, "terms="),
    ({"scale": "terms"}, "scale="),
    ({"unseen": "ignore"}, "unseen="),
    ({"derivative": 1}, "derivative="),
    ({"derivative": {"X1": 1}}, "Did you mean 'x1'"),
    ({"derivative": {"y": 1}}, "'y'"),
    ({"derivative": {"g": 1}}, "factor"),
    ({"derivative": {"x1": -1}}, "whole number"),
    ({"derivative": {"x1": 0.5}}, "whole number"),
    ({"derivative": {"x1": 4}}, "larger m"),
    ({"data": {"x1": [0.5]}}, "x2"),
    ({"data": {"x1": [np.inf], "x2": 0.5, "z": 0, "g": "a"}}, "x1"),
    ({"data": np.ones((3, 4))}, "data"),
)
def test_prediction_refuses(fit, method, options, message):
    with pytest.raises(gss.GssError, match=message):
        getattr(fit, method)(**options)


@table(
    ({"level": 95}, "between 0 and 1"),
    ({"level": 1}, "level="),
    ({"kind": "prediction"}, "observation"),
    ({"kind": "observation", "terms": "s(x1)"}, "whole prediction"),
    ({"kind": "observation", "derivative": {"x1": 1}}, "whole prediction"),
    ({"derivative": {"x1": 2}}, "infinite posterior variance"),
    ({"draws": 100}, "draws="),
    ({"kind": "simultaneous", "draws": 0}, "draws="),
    ({"kind": "simultaneous", "seed": -1}, "seed="),
    ({"kind": "simultaneous", "draws": 5}, "too few"),
    ({"kind": "bootstrap", "draws": 10}, "too few"),
    ({"kind": "bootstrap", "unconditional": True}, "unconditional"),
    ({"unconditional": "yes"}, "True or False"),
    ({"weights": "w"}, "observation"),
    ({"data": DATA, "kind": "observation", "weights": -DATA.w}, "negative"),
)
def test_interval_refuses(fit, options, message):
    with pytest.raises(gss.GssError, match=message):
        fit.interval(**options)


def test_an_observation_of_weight_zero_is_not_given_a_finite_interval(fit):
    try:
        se = fit.interval(DATA[:2], kind="observation", weights=[0, 1]).se
    except gss.DataError as error:
        assert "weight" in str(error)
    else:
        assert np.isfinite(se).tolist() == [False, True]


@table(
    ({"terms": "s(x3)"}, r"s\(x3\)"),
    ({"terms": "Intercept"}, "intercept"),
    ({"terms": None}, "terms="),
    ({"terms": "z", "null": "parametric"}, "no penalised part"),
    ({"terms": "s(x1)", "null": "linear"}, "parametric"),
    ({"terms": "s(x1)", "draws": 1e3}, "whole number"),
    ({"terms": "s(x1)", "draws": 10**12}, "draws="),
    ({"terms": "s(x1)", "seed": None}, "seed="),
    ({"terms": "s(x1)", "refit": "no"}, "True or False"),
)
def test_a_test_refuses(fit, options, message):
    with pytest.raises(gss.GssError, match=message):
        fit.test(**options)


@table(
    ({"rule": "aic"}, "test, gcv, gml, signal"),
    ({"level": 5}, "level="),
    ({"rule": "gcv", "level": 0.1}, "no part"),
    ({"keep": "s(x3)"}, r"s\(x3\)"),
    ({"keep": [1]}, "keep|label|term"),
    ({"keep": 1}, "keep"),
    ({"df": 8}, "df="),
    ({"smoothing": 1.0}, "smoothing="),
    ({"alpha": 1.4}, "alpha"),
)
def test_select_refuses(options, message):
    with pytest.raises(gss.GssError, match=message):
        gss.select(FORMULA, DATA, **options)


def test_questions_that_a_model_cannot_answer(fit):
    line = gss.ssanova("y ~ x1", DATA)
    for ask, message in [
        (line.profile, "no penalised term"),
        (lambda: line.interval(unconditional=True), "unconditional"),
        (lambda: fit.coverage(level=95), "level="),
        (lambda: fit.anova(draws=0), "draws="),
        (lambda: fit.project("s(x3)"), r"s\(x3\)"),
        (lambda: gss.compare(fit), "two or more"),
        (lambda: gss.compare([fit, line]), "two or more"),
    ]:
        with pytest.raises(gss.GssError, match=message):
            ask()


def test_a_parametric_model_has_empty_tables_of_smoothing():
    line = gss.ssanova("y ~ x1", DATA)
    assert line.smoothing.empty
    assert line.subspaces().empty
    assert gss.ssanova("y ~ x1", DATA, smoothing=line.smoothing).fitted.equals(line.fitted)


def test_labels_come_in_any_collection(fit):
    expected = fit.predict(terms=["s(x1)", "z"])
    for labels in (
        ("z", "s(x1)"),
        {"lin(z)", "s(x1)"},
        pd.Index(["z", "s(x1)"]),
        np.array(["z", "s(x1)", "z"]),
    ):
        assert_close(fit.predict(terms=labels), expected, 1e-12)
    assert fit.predict(scale="link", derivative={"x1": 0}).equals(fit.predict())


def test_every_error_is_a_value_error():
    for kind in (gss.FormulaError, gss.DataError, gss.FitError):
        assert issubclass(kind, gss.GssError)
    assert issubclass(gss.GssError, ValueError)
