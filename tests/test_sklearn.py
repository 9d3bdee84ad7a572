"""The regressor and the classifier inside scikit-learn's own tools."""

import inspect
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import sklearn
from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression, LogisticRegression, PoissonRegressor
from sklearn.metrics import accuracy_score, r2_score
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_classifiers_train, check_estimator

import gss_py as gss
from gss_py.sklearn import SSANOVAClassifier, SSANOVARegressor

rng = np.random.default_rng(0)
X = pd.DataFrame({"a": rng.uniform(size=150), "b": rng.uniform(size=150), "g": np.resize(list("pqr"), 150)})
X.index = rng.permutation(150) // 2
Y = (np.sin(6 * X.a) + X.b + (X.g == "q") + rng.normal(0, 0.2, 150)).to_numpy()
FORMULA = "y ~ s(a) + b + g"
NUMBERS = X[["a", "b"]]

# Folds and scikit-learn's own samples are extrapolated to, which rightly warns.
pytestmark = pytest.mark.filterwarnings("ignore::gss_py.GssWarning")


def direct(formula=FORMULA, rows=slice(None), **options):
    return gss.ssanova(formula, X.assign(y=Y).iloc[rows], **options)


def test_it_takes_every_option_of_ssanova_with_its_default():
    def defaults(function):
        return {name: item.default for name, item in inspect.signature(function).parameters.items()}

    own, expected = defaults(SSANOVARegressor), defaults(gss.ssanova)
    # Weights and a covariance belong to particular rows, so they cannot be parameters.
    del own["unseen"], expected["data"], expected["weights"], expected["covariance"]
    assert own == expected | {"formula": "s(.)"}


@pytest.mark.parametrize(
    ("formula", "convert"),
    [
        (FORMULA, lambda frame: frame),
        ("s(a) + b + g", lambda frame: frame.assign(y=0.0)),
        ("~ s(a) + b + g", lambda frame: pl.DataFrame(frame.to_dict("list"))),
        (FORMULA, lambda frame: pa.table(frame.to_dict("list"))),
        (FORMULA, lambda frame: pa.RecordBatch.from_pydict(frame.to_dict("list"))),
        ("price ~ s(x0) + x1 + x2", lambda frame: frame.to_numpy()),
        ("s(x0) + x1 + x2", lambda frame: frame.to_numpy().tolist()),
        ("s(x0) + x1 + x2", lambda frame: frame.set_axis([5, 6, 7], axis=1)),
    ],
)
def test_frames_and_arrays_give_the_fit_of_ssanova(formula, convert):
    model = SSANOVARegressor(formula, method="gcv", alpha=1.4).fit(convert(X), pd.Series(Y))
    expected = direct(method="gcv", alpha=1.4).fitted
    np.testing.assert_allclose(model.predict(convert(X)), expected, atol=1e-8)


def test_a_column_named_y_can_be_a_predictor():
    model = SSANOVARegressor("s(a) + y + g").fit(X.rename(columns={"b": "y"}), Y)
    np.testing.assert_allclose(model.fit_.fitted, direct().fitted, atol=1e-8)


def test_sample_weight_is_matched_by_position():
    weights = pd.Series(np.random.default_rng(1).uniform(0, 2, 150), index=np.arange(150)[::-1])
    model = SSANOVARegressor("a + b").fit(NUMBERS, Y, sample_weight=weights)
    expected = LinearRegression().fit(NUMBERS, Y, sample_weight=weights)
    np.testing.assert_allclose(model.predict(NUMBERS), expected.predict(NUMBERS), atol=1e-10)


def test_cross_val_score_equals_a_loop_over_the_folds():
    folds = KFold(3)
    expected = [r2_score(Y[test], direct(rows=train).predict(X.iloc[test])) for train, test in folds.split(X)]
    np.testing.assert_allclose(cross_val_score(SSANOVARegressor(FORMULA), X, Y, cv=folds), expected)


def test_grid_search_finds_the_curve():
    grid = {"formula": ["y ~ a + b + g", FORMULA], "method": ["gml", "gcv"]}
    search = GridSearchCV(SSANOVARegressor("y ~ a"), grid, cv=3, error_score="raise").fit(X, Y)
    assert search.best_params_["formula"] == FORMULA
    assert search.best_estimator_.fit_.terms == ["s(a)", "b", "g"]


@pytest.mark.parametrize(("output", "formula"), [("default", "s(x0) + x1"), ("pandas", "s(a) + b")])
def test_a_pipeline_that_rescales_changes_nothing(output, formula):
    pipeline = make_pipeline(StandardScaler().set_output(transform=output), SSANOVARegressor(formula))
    np.testing.assert_allclose(
        pipeline.fit(NUMBERS, Y).predict(NUMBERS), direct("y ~ s(a) + b").fitted, atol=1e-5
    )


def test_a_transformed_response_is_left_to_scikit_learn():
    with pytest.raises(gss.FormulaError, match="TransformedTargetRegressor"):
        SSANOVARegressor("log(y) ~ s(a)").fit(X, np.exp(Y))
    model = TransformedTargetRegressor(SSANOVARegressor(FORMULA), func=np.log, inverse_func=np.exp)
    np.testing.assert_allclose(model.fit(X, np.exp(Y)).predict(X), np.exp(direct().fitted), rtol=1e-5)


def test_cloning_and_pickling():
    model = SSANOVARegressor("s(root(a))", smoothing={"s(root(a))": 1e-5}, context={"root": np.cbrt}).fit(
        X, Y
    )
    assert clone(model).get_params() == model.get_params()
    with pytest.raises(NotFittedError):
        clone(model).predict(X)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(model)).predict(X), model.predict(X))


def test_gaps_and_new_levels():
    gappy = X.assign(a=X.a.mask(np.arange(150) == 3))
    model = SSANOVARegressor(FORMULA).fit(gappy, Y)
    assert model.fit_.nobs == 149
    assert np.flatnonzero(np.isnan(model.predict(gappy))).tolist() == [3]
    with pytest.raises(gss.DataError, match="has not seen"):
        model.predict(X.assign(g="new"))
    assert np.isfinite(model.set_params(unseen="population").predict(X.assign(g="new"))).all()


def test_the_regressor_takes_a_family_and_correlated_errors():
    counts = np.random.default_rng(2).poisson(np.exp(1 + X.a - X.b))
    expected = PoissonRegressor(alpha=0, solver="newton-cholesky", tol=1e-12).fit(NUMBERS, counts)
    model = SSANOVARegressor("a + b", family="poisson").fit(NUMBERS, counts)
    np.testing.assert_allclose(model.predict(NUMBERS), expected.predict(NUMBERS), rtol=1e-5)
    errors = {"ar1": 0.4, "order": "b", "groups": "g", "variance_by": "g"}
    model = SSANOVARegressor("s(a)", **errors).fit(X, Y)
    np.testing.assert_allclose(model.predict(X), direct("y ~ s(a)", **errors).fitted)


CLASS = np.digitize(3 * X.a - 2 * X.b + np.random.default_rng(3).logistic(size=150), [0, 1.2])
LOGISTIC = LogisticRegression(C=1e12, solver="newton-cholesky", tol=1e-12)


@pytest.mark.parametrize(
    "labels",
    [
        ["no", "yes"],
        [False, True],
        [-1, 1],
        [1.0, 2.0],
        ["01", "1"],
        ["", "NA"],
        ["a", "a "],
        np.array([0, 9], "M8[D]"),
    ],
)
def test_two_labels_of_any_type_give_logistic_regression(labels):
    codes, weights = (CLASS > 0).astype(int), 1 + np.arange(150) % 3
    y, expected = np.asarray(labels)[codes], clone(LOGISTIC).fit(NUMBERS, codes, weights)
    model = SSANOVAClassifier("a + b").fit(NUMBERS, y, weights)
    np.testing.assert_array_equal(model.classes_, labels)
    np.testing.assert_allclose(
        model.decision_function(NUMBERS), expected.decision_function(NUMBERS), atol=1e-5
    )
    np.testing.assert_allclose(model.predict_proba(NUMBERS), expected.predict_proba(NUMBERS), atol=1e-5)
    np.testing.assert_array_equal(model.predict(NUMBERS), np.asarray(labels)[expected.predict(NUMBERS)])
    assert [name.strip("'") for name in model.fit_.outcomes] == list(map(str, np.asarray(labels)))


def test_more_classes_are_each_fitted_against_the_rest():
    y = np.array(["low", "mid", "top"])[CLASS]
    model, expected = (
        SSANOVAClassifier("a + b").fit(NUMBERS, y),
        OneVsRestClassifier(LOGISTIC).fit(NUMBERS, y),
    )
    np.testing.assert_allclose(model.predict_proba(NUMBERS), expected.predict_proba(NUMBERS), atol=1e-5)
    np.testing.assert_array_equal(model.predict(NUMBERS), expected.predict(NUMBERS))
    assert [fit.outcomes[1] for fit in model.fits_] == ["low", "mid", "top"]
    with pytest.raises(AttributeError, match="use fits_"):
        model.fit_.summary()


def test_the_classifier_says_what_it_cannot_do():
    gappy, y = X.assign(a=X.a.mask(np.arange(150) == 3)), CLASS > 0
    model = SSANOVAClassifier(FORMULA, missing="drop").fit(gappy, y)
    assert np.flatnonzero(np.isnan(model.predict_proba(gappy)).any(axis=1)).tolist() == [3]
    with pytest.raises(gss.DataError, match="gap at position 3"):
        model.predict(gappy)
    with pytest.raises(gss.DataError, match="one class, True"):
        model.fit(X, np.ones(150, dtype=bool))
    with pytest.raises(gss.DataError, match="no label at position 3"):
        model.fit(X, pd.Series(y, dtype="boolean").mask(np.arange(150) == 3))


LEVELS = pd.Categorical.from_codes((CLASS > 0) * 1, ["low", "high"])


@pytest.mark.parametrize(
    "y",
    [
        LEVELS,
        pd.Series(LEVELS),
        pd.DataFrame({"y": LEVELS}),
        pd.CategoricalIndex(LEVELS),
        pl.Series(list(LEVELS), dtype=pl.Enum(["low", "high"])),
        pa.array(LEVELS.as_ordered()),
    ],
)
@pytest.mark.filterwarnings("ignore:A column-vector y")
def test_the_later_category_is_the_regressors_success(y):
    expected = clone(LOGISTIC).fit(NUMBERS, CLASS > 0).predict_proba(NUMBERS)[:, 1]
    model = SSANOVARegressor("a + b", family="binomial").fit(NUMBERS, y)
    np.testing.assert_allclose(model.predict(NUMBERS), expected, atol=1e-5)
    assert model.score(NUMBERS, y) == pytest.approx(r2_score(CLASS > 0, expected), abs=1e-5)
    table = pa.table(NUMBERS.to_dict("list"))
    classifier = SSANOVAClassifier("a + b").fit(table, y)
    high = list(classifier.classes_).index("high")
    np.testing.assert_allclose(classifier.predict_proba(table)[:, high], expected, atol=1e-5)
    assert classifier.score(table, y) == np.mean((expected > 0.5) == (CLASS > 0))


@pytest.mark.parametrize(
    ("model", "y", "measure"),
    [
        (SSANOVARegressor("s(a) + b"), Y, r2_score),
        *[
            (SSANOVAClassifier("a + b", missing="drop"), labels, accuracy_score)
            for labels in (CLASS, CLASS > 0, np.asarray(LEVELS))
        ],
    ],
)
def test_a_score_is_that_of_the_complete_rows(model, y, measure):
    position, weights = np.arange(150), 1 + np.arange(150) % 3
    gappy, kept = X.assign(b=X.b.mask(position % 10 == 0), g=None), (position % 10 > 0) & (position != 7)
    model = clone(model).fit(gappy, y)
    expected = measure(y[kept], model.predict(gappy[kept]), sample_weight=weights[kept])
    series = pd.Series(y).mask(position == 7)
    for gapped in (series, series.convert_dtypes(), series.tolist(), np.ma.array(y, mask=position == 7)):
        assert model.score(gappy, gapped, weights) == pytest.approx(expected)
    with pytest.raises(gss.DataError, match="Every row has a gap"):
        model.score(X.assign(b=np.nan), y)
    search = GridSearchCV(model, {"formula": ["b", "s(a) + b"]}, cv=2, error_score="raise").fit(gappy, y)
    assert search.best_params_ == {"formula": "s(a) + b"}


def test_tables_that_cannot_be_used_are_refused():
    with pytest.raises(gss.DataError, match="collect"):
        SSANOVARegressor("a").fit(pl.LazyFrame({"a": Y}), Y)
    with pytest.raises(ValueError, match="'a'"):
        SSANOVARegressor("a").fit(pa.table([Y, Y**2], names=["a", "a"]), Y)


@pytest.mark.slow
def test_scikit_learns_own_checks_of_the_classifier():
    apart = {"check_classifiers_train": "Its classes need both columns, so it is run below with those."}
    if sklearn.__version__.startswith("1.6."):
        apart["check_positive_only_tag_during_fit"] = "It fails in its own set-up, on integer codes."
    results = check_estimator(SSANOVAClassifier("s(x0)"), expected_failed_checks=apart, on_skip=None)
    assert sum(result["status"] == "passed" for result in results) > 50
    check_classifiers_train("SSANOVAClassifier", SSANOVAClassifier("x0 + x1"))


NOT_APPLICABLE = {
    "check_sample_weight_equivalence_on_dense_data": "Weights are precisions, not counts of repeated rows.",
    "check_regressors_train": "It takes any `alpha` for a ridge penalty, and sets it to 0.01.",
}


def test_scikit_learns_own_checks():
    results = check_estimator(SSANOVARegressor("s(x0)"), expected_failed_checks=NOT_APPLICABLE, on_skip=None)
    assert sum(result["status"] == "passed" for result in results) > 40
