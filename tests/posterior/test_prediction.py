"""Prediction of the whole, of terms and of derivatives, on frames as people have them."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from simulate import SOLVERS, assert_close, card, ignore_notes

import gss_py as gss

pytestmark = pytest.mark.filterwarnings("ignore:g has random effects")

FORMULA = "y ~ s(x1) * s(x2) + s(g) + ti(x1, g) + h + lin(z) + offset(0.1 * x3)"


def make(n, seed):
    data = card(n, seed, noise=0.5).assign(h=lambda d: np.where(d.x4 > 0.5, "high", "low"))
    return data.assign(y=data.y + (data.g == "b") * (1 + data.x1))


DATA = make(120, 0)
NEW = make(12, 1).assign(x1=np.linspace(0.1, 0.9, 12), x2=np.linspace(0.8, 0.2, 12)).drop(columns="y")


@pytest.fixture(scope="module", params=SOLVERS)
def fit(request):
    return gss.ssanova(FORMULA, DATA, solver=request.param)


def test_intercept_terms_and_offset_add_up(fit):
    terms = sum(fit.predict(NEW, terms=term) for term in fit.terms)
    assert_close(fit.coefficients.estimate["Intercept"] + terms + 0.1 * NEW.x3, fit.predict(NEW), 1e-12)
    assert_close(fit.predict(NEW, terms=["Intercept", *fit.terms, "offset(0.1*x3)"]), fit.predict(NEW), 1e-12)
    assert_close(fit.predict(DATA), fit.fitted, 1e-12)
    assert_close(fit.fitted + fit.residuals, DATA.y, 1e-12)


def test_a_term_needs_only_its_own_columns(fit):
    assert_close(fit.predict(NEW[["x2", "x1"]], terms="ti(x2,x1)"), fit.predict(NEW, terms="ti(x1, x2)"), 0)
    with pytest.raises(gss.DataError, match="x2"):
        fit.predict(NEW[["x1"]], terms="ti(x1, x2)")


def test_terms_can_average_to_zero_over_each_domain(fit):
    fit = gss.ssanova(FORMULA, DATA, solver=fit._model.solver, average="domain")
    low, high = DATA.x1.min(), DATA.x1.max()
    x1 = low + (high - low) * (-0.05 + 1.1 * (np.arange(2000) + 0.5) / 2000)
    for term in ("s(x1)", "ti(x1, x2)", "ti(x1, g)"):
        values = fit.predict({"x1": x1, "x2": np.full(2000, 0.3), "g": ["b"] * 2000}, terms=term)
        assert abs(values.mean()) < 1e-5 * values.std()
    levels = fit.predict({"x1": [0.2] * 4, "g": list("abcd")}, terms=["s(g)", "ti(x1, g)"])
    assert abs(levels.mean()) < 1e-10 * levels.std()


@pytest.mark.parametrize("options", [{}, {"kind": "observation"}, {"derivative": {"x1": 1}}], ids=str)
def test_any_batch_gives_the_same_numbers(fit, options):
    single = pd.concat([fit.interval(NEW.iloc[[i]], **options) for i in range(4)])
    assert_close(single, fit.interval(NEW, **options).iloc[:4], 1e-9)


@pytest.mark.parametrize("kind", ["mean", "observation", "simultaneous", "bootstrap"])
def test_no_rows_and_no_complete_rows(kind):
    fit = gss.ssanova("y ~ s(x2) + g", DATA)
    options = {"kind": kind, "draws": 40} if kind == "bootstrap" else {"kind": kind}
    assert fit.predict(NEW.iloc[:0]).shape == (0,)
    assert fit.interval(NEW.iloc[:0], **options).shape == (0, 4)
    assert fit.interval(NEW.assign(x2=np.nan), **options).isna().to_numpy().sum() == 4 * len(NEW)


def test_gaps_give_nan_in_their_own_rows(fit):
    gappy = NEW.assign(x1=NEW.x1.mask(NEW.index == 2), g=NEW.g.mask(NEW.index == 5)).set_axis(
        list("aabbccddeeff")
    )
    table = fit.interval(gappy)
    assert table.index.equals(gappy.index)
    assert np.flatnonzero(table.isna().any(axis=1)).tolist() == [2, 5]
    assert_close(table.dropna(), fit.interval(NEW.drop([2, 5])), 1e-10)
    assert fit.predict(gappy, terms="s(x2)").notna().all()


def test_columns_match_by_name_and_levels_by_label(fit):
    relabelled = NEW[NEW.columns[::-1]].assign(g=pd.Categorical(NEW.g, list("zdcba")))
    for data in (relabelled, NEW.to_dict("list"), pl.DataFrame(NEW.to_dict("list"))):
        assert_close(fit.predict(data), fit.predict(NEW), 1e-12)


@pytest.mark.parametrize("column", ["g", "h"])
@pytest.mark.parametrize("average", ["data", "domain"])
def test_an_unseen_level_is_named_or_given_the_mean_over_levels(fit, column, average):
    fit = gss.ssanova(FORMULA, DATA, solver=fit._model.solver, average=average)
    strange = NEW.assign(**{column: "martian"})
    with pytest.raises(gss.DataError, match="martian"):
        fit.predict(strange)
    counts = DATA[column].value_counts()
    levels = [fit.predict(NEW.assign(**{column: level})) for level in counts.index]
    mean = np.average(levels, axis=0, weights=counts if average == "data" else None)
    if (column, average) == ("g", "data"):
        mean = fit.predict(NEW) - fit.predict(NEW, terms=["s(g)", "ti(x1, g)"])
    assert_close(fit.predict(strange, unseen="population"), mean, 1e-9)
    assert (fit.interval(strange, unseen="population").se > 0).all()


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("m", [1, 2, 3, 4])
def test_beyond_the_domain_lies_a_polynomial_and_one_warning(m, solver):
    fit = gss.ssanova(f"y ~ s(x2, m={m}, domain=(0, 1))", DATA, solver=solver)
    with pytest.warns(gss.GssWarning, match="outside the domain of x2") as caught:
        values = fit.predict({"x2": np.linspace(1, 3, 8)})
    assert len(caught) == 1
    assert np.abs(np.diff(values, m)).max() < 1e-9 * np.abs(values).max()
    assert np.abs(np.diff(values, m - 1)).min() > 1e-6


@ignore_notes
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    "right",
    [
        "s(log(x1 + 1), m=3)",
        "te(sqrt(x1), x1 * x2, m=3)",
        "s(x1, m=3, k=8) + s(x2) + lin(x1):lin(x2)",
        "poly(x1, 3) * g + offset(exp(x1 * x2))",
        "s(x2) + s(x1 / (1 + x2), m=4) + I(x1**2):z",
    ],
)
def test_the_chain_rule_against_finite_differences(right, solver):
    smoothing = 1e-7 if "s(" in right or "te(" in right else None
    fit, h = gss.ssanova(f"y ~ {right}", DATA.iloc[:60], solver=solver, smoothing=smoothing), 1e-4

    def difference(column, **options):
        up, down = (fit.predict(NEW.assign(**{column: NEW[column] + s}), **options) for s in (h, -h))
        return (up - down) / (2 * h)

    assert_close(fit.predict(NEW, derivative={"x1": 1}), difference("x1"), 1e-4)
    assert_close(fit.predict(NEW, derivative={"x1": 2}), difference("x1", derivative={"x1": 1}), 1e-4)
    if "x2" in right:
        assert_close(
            fit.predict(NEW, derivative={"x1": 1, "x2": 1}), difference("x2", derivative={"x1": 1}), 1e-4
        )


def test_the_se_of_a_derivative_follows_the_chain_rule():
    inside = gss.ssanova("y ~ s(exp(x2))", DATA).interval(NEW, derivative={"x2": 1})
    outside = gss.ssanova("y ~ s(u)", DATA.assign(u=np.exp(DATA.x2)))
    expected = outside.interval({"u": np.exp(NEW.x2)}, derivative={"u": 1}).mul(np.exp(NEW.x2), axis=0)
    assert_close(inside, expected, 1e-8)


def test_dates_are_days():
    days = np.round(DATA.x2 * 1000)
    dated = gss.ssanova("y ~ s(t)", DATA.assign(t=pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D")))
    counted = gss.ssanova("y ~ s(t)", DATA.assign(t=days))
    assert_close(dated.interval(derivative={"t": 1}), counted.interval(derivative={"t": 1}), 1e-6)


def test_a_fit_pickles_and_cannot_be_changed(fit):
    assert_close(pickle.loads(pickle.dumps(fit)).interval(NEW), fit.interval(NEW), 1e-12)
    with pytest.raises(AttributeError, match="immutable"):
        fit.sigma = 1
    before, taken = fit.fitted.to_numpy().copy(), fit.fitted
    taken.iloc[:] = 0
    assert_close(fit.fitted, before, 0)


def test_a_fit_does_not_follow_later_changes_to_the_data():
    arrays = {name: DATA[name].to_numpy().copy() for name in ("y", "x2", "w")}
    fit = gss.ssanova("y ~ s(x2)", arrays, weights=np.ones(120))
    expected = fit.predict(DATA)
    for values in arrays.values():
        values[:] = 0.5
    assert_close(fit.fitted, expected, 1e-12)
    assert_close(fit.residuals, DATA.y - expected, 1e-12)
