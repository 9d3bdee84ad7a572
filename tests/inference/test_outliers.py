"""Gross outliers and codes for a missing value are named, and honest tails are not."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from simulate import codes, curve, ignore_notes, note_on

import gss_py as gss
from gss_py.data.files import blocks
from gss_py.data.large import sample
from gss_py.inference.checks import outliers

pytestmark = ignore_notes

DRAWS = {
    "gaussian": lambda rng, f: f + 0.2 * rng.normal(size=len(f)),
    "poisson": lambda rng, f: rng.poisson(np.exp(1 + f)),
    "quasipoisson": lambda rng, f: 3 * rng.poisson(np.exp(f)),
    "negative_binomial": lambda rng, f: rng.poisson(rng.gamma(2, np.exp(2 + f) / 2)),
    "gamma": lambda rng, f: rng.gamma(3, np.exp(f) / 3),
    "inverse_gaussian": lambda rng, f: rng.wald(np.exp(f), 5),
}


def drawn(draw=DRAWS["gaussian"], n=200, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.uniform(size=n)
    return pd.DataFrame({"x": x, "y": 1.0 * draw(rng, np.sin(6 * x))})


def with_values(data, rows, values, column="y"):
    changed = data.copy()
    changed.loc[list(rows), column] = values
    return changed


def named(fit, code="outliers"):
    return sorted(map(int, re.findall(r"(\d+) \(", note_on(fit, code))))


def test_a_code_in_the_response_gets_one_note_whose_advice_restores_the_fit():
    data = with_values(drawn(), [41], -999)
    fit = gss.ssanova("y ~ s(x)", data.sort_values("x"))
    assert (codes(fit), named(fit)) == (["outliers"], [41])
    assert "-999 often stands for a missing value" in fit.notes[0]
    mended = gss.ssanova("y ~ s(x)", data.replace(-999, np.nan))
    assert not mended.notes and mended.sigma < 0.25 < 50 < fit.sigma


@pytest.mark.parametrize("family", DRAWS)
def test_a_huge_value_is_named_under_every_family(family):
    data = drawn(DRAWS[family], 120)
    assert not gss.ssanova("y ~ s(x)", data, family=family).notes
    fit = gss.ssanova("y ~ s(x)", with_values(data, [9], 4321), family=family)
    assert named(fit) == [9] and "overdispersion" not in codes(fit)


def test_a_proportion_and_a_single_outcome_can_be_outliers():
    data = drawn(lambda rng, f: rng.binomial(400, 0.05 + 0.03 * f), 80)
    fit = gss.ssanova("cbind(y, 400 - y) ~ s(x)", with_values(data, [9], 390), family="binomial")
    assert named(fit) == [9]
    rng = np.random.default_rng(0)
    z = np.append(rng.normal(size=1500), -7.0)
    y = np.append(rng.uniform(size=1500) < expit(3 * z[:-1]), True)
    assert named(gss.ssanova("y ~ z", {"z": z, "y": y}, family="binomial")) == [1500]


@pytest.mark.parametrize("values", [[70, 70, 70, 70], [40, -999, 9999, 300]])
def test_outliers_do_not_mask_one_another(values):
    rows = [3, 50, 77, 120]
    assert named(gss.ssanova("y ~ s(x)", with_values(drawn(), rows, values))) == rows


def test_a_tenth_of_the_rows_can_be_outliers():
    fit = gss.ssanova("y ~ s(x)", with_values(drawn(), range(20), 555))
    assert "and 15 more" in note_on(fit, "outliers")


@pytest.mark.parametrize("places", [slice(-1, None), slice(90, 93)])
def test_outliers_that_the_curve_chases_are_named(places):
    data = drawn().assign(x=np.linspace(0, 1, 200)).assign(y=lambda d: d.y / 20)
    rows = data.x.sort_values().index[places]
    fit = gss.ssanova("y ~ s(x)", with_values(data, rows, 60), method="gcv")
    assert fit.fitted[rows].max() > 20
    assert named(fit) == sorted(rows)


def test_far_rows_that_tilt_a_line_are_named_and_those_on_it_are_not():
    data = with_values(curve(150).assign(y=lambda d: 2 * d.x1 + 0.2 * d.e), [5, 6], [25, 26], "x1")
    assert named(gss.ssanova("y ~ x1", data)) == [5, 6]
    assert not gss.ssanova("y ~ x1", with_values(data, [5, 6], [50.1, 51.8])).notes


@pytest.mark.parametrize("options", [{"ar1": 0.6}, {"method": "gcv"}, {"variance_by": "g"}, {"weights": "w"}])
def test_options_do_not_hide_an_outlier_or_spread_it(options):
    assert named(gss.ssanova("y ~ s(x1)", with_values(curve(150), [60], 250), **options)) == [60]


def test_one_outlier_among_a_million_rows():
    assert named(gss.ssanova("y ~ s(x)", with_values(drawn(n=10**6), [654_321], -999))) == [654_321]


@pytest.mark.parametrize("source", ["frame", "file", "dask"])
def test_outliers_that_no_sample_holds_are_found(source, tmp_path, monkeypatch):
    """Their responses are ordinary ones, but not at their x."""
    monkeypatch.setattr(sample, "SAMPLE_ROWS", 2100)
    monkeypatch.setattr(blocks, "LARGEST_WHOLE", 50_000)
    data = drawn(n=20_000).assign(y=lambda d: d.y + 500 * d.x)
    rows = data.index[(data.x > 0.8) & (data.x < 0.9) & (data.index > 1000)][:3]
    given = data = with_values(data, rows, 50.0)
    if source == "file":
        data.to_parquet(given := tmp_path / "rows.parquet")
    elif source == "dask":
        given = pytest.importorskip("dask.dataframe").from_pandas(data, 4)
    assert named(gss.ssanova("y ~ s(x)", given)) == list(rows)


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng, f: f + 0.3 * rng.standard_t(3, len(f)),
        lambda rng, f: f + rng.exponential(size=len(f)),
        lambda rng, f: f + rng.lognormal(0, 0.7, len(f)),
        lambda rng, f: (rng.uniform(size=len(f)) < 0.07) * rng.gamma(2, size=len(f)),
        lambda rng, f: (f > 0) + 0.02 * rng.normal(size=len(f)),
    ],
    ids=["t3", "exponential", "lognormal", "mostly zero", "a jump"],
)
def test_honest_tails_get_no_note(draw):
    found = {code for seed in range(8) for code in codes(gss.ssanova("y ~ s(x)", drawn(draw, seed=seed)))}
    assert not found & {"outliers", "influential_rows"}


def test_the_end_of_a_long_tail_is_named_if_it_rules_the_fit():
    data = drawn(lambda rng, f: f + rng.lognormal(0, 1.3, len(f)), 100)
    fit = gss.ssanova("y ~ s(x)", with_values(data, [9], 4 * data.y.max()))
    assert 9 in named(fit, "influential_rows")


@pytest.mark.parametrize("n", [300, 30_000])
@pytest.mark.parametrize("wrong", [[], [11]])
def test_plain_cases_cost_no_second_fit_or_pass(n, wrong, monkeypatch):
    monkeypatch.delattr(outliers, "_without")
    monkeypatch.delattr(outliers, "_largest")
    data = drawn(n=n)
    wrong = [(data.x - 0.5).abs().idxmin()] * len(wrong)
    assert codes(gss.ssanova("y ~ s(x)", with_values(data, wrong, -999))) == ["outliers"] * len(wrong)


@pytest.mark.parametrize(
    ("code", "count"), [(-999, 1), (9999, 2), (-99, 40), (-1, 1), (-1, 30), (99, 25), (999.9, 1)]
)
@pytest.mark.parametrize("formula", ["y ~ s(age)", "y ~ I(age / 10)"])
def test_a_code_in_a_predictor_is_named(code, count, formula):
    data = curve(200).assign(age=lambda d: np.round(18 + 60 * d.x1))
    data = with_values(data, range(7, 7 + count), code, "age")
    fit = gss.ssanova(formula, data)
    assert re.match(rf"age is {code} in rows? 7\b", note_on(fit, "missing_code"))
    assert "high_leverage" not in codes(fit)
    assert not gss.ssanova(formula, data.replace({"age": {code: np.nan}})).notes


def test_codes_are_named_together_in_large_data_and_in_much_of_a_response():
    data = curve(30_000).assign(score=lambda d: np.ceil(5 * d.x2))
    fit = gss.ssanova("y ~ s(x1) + score", with_values(data, [12_345, 23_456], [98, 99], "score"))
    assert "score is 98 or 99 in rows 12345 and 23456" in note_on(fit, "missing_code")
    assert "y is -99 in" in note_on(
        gss.ssanova("y ~ s(x)", with_values(drawn(), range(70), -99)), "missing_code"
    )


@pytest.mark.parametrize(
    "values",
    [
        np.arange(100),
        np.arange(-1, 40),
        np.arange(10),
        [-1, 1],
        [-1, 0, 1],
        [0, 1, 3, 9],
        np.linspace(-1, 1, 50),
        np.linspace(-1, 100, 50),
        np.minimum(np.arange(60, 130), 99),
    ],
)
def test_an_ordinary_end_of_a_range_is_no_code(values):
    assert not gss.ssanova("y ~ s(x1) + v", curve(250).assign(v=np.resize(values, 250))).notes
