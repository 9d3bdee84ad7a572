"""What a user meets on the data that ship with statsmodels: notes that are due, and none that are not."""

import re

import numpy as np
import pandas as pd
import pytest
from simulate import codes, ignore_notes, note_on
from statsmodels import datasets

import gss_py as gss
from gss_py.inference.effects.grids import Effects

pytestmark = ignore_notes
CORRELATED, JAGGED = "autocorrelation", "jagged_curve"


def load(name):
    return getattr(datasets, name).load_pandas().data


def notes(formula, data, **options):
    """By their codes."""
    return {note.code: note for note in gss.ssanova(formula, data, **options).notes}


def words(fit):
    return re.sub(r"<[^>]*>", "", fit.report())


@pytest.mark.parametrize(
    ("response", "family"), [("I(affairs > 0)", "binomial"), ("affairs", "quasipoisson")]
)
def test_rows_with_their_zeros_set_apart_are_not_called_correlated(response, family):
    assert not notes(f"{response} ~ s(age) + s(rate_marriage)", load("fair"), family=family)


def test_rows_sorted_by_a_gaussian_response_get_no_note_or_panel_of_correlation():
    fit = gss.ssanova(
        "violent ~ urban", load("statecrime").drop("District of Columbia").sort_values("violent")
    )
    assert CORRELATED not in codes(fit)
    assert "Autocorrelation of the residuals" not in fit.report()


def test_a_series_that_only_grows_is_still_called_correlated():
    data = load("macrodata")
    assert data["pop"].is_monotonic_increasing
    assert CORRELATED in notes("pop ~ year", data)


def test_gcv_is_blamed_for_its_own_separation_and_real_separation_is_not():
    rng = np.random.default_rng(39)
    data = pd.DataFrame(rng.uniform(size=(80, 2)), columns=["a", "b"])
    data["y"] = rng.uniform(size=80) < 0.2 + 0.6 * data.a
    rough = notes("y ~ s(a, b)", data, family="binomial", method="gcv")
    assert "method='gml'" in rough["undersmoothed"] and "separation" not in rough
    assert not notes("y ~ s(a, b)", data, family="binomial")
    assert "separation" in notes("y ~ s(a)", data.assign(y=data.a > 0.5), family="binomial", method="gcv")


def test_unbiased_risk_with_too_small_a_sigma_is_blamed_likewise():
    rng = np.random.default_rng(0)
    data = {"x": np.arange(100), "y": rng.poisson(0.7, 100)}
    assert "undersmoothed" in notes("y ~ s(x)", data, family="quasipoisson", method="ubr", sigma=0.3)


def test_a_curve_that_follows_clusters_is_noted():
    data = load("elnino").set_axis(["year", *range(12)], axis=1).melt("year", None, "month", "sst")
    formula = "sst ~ s(year) + s(month, period=12)"
    assert notes(formula, data)[JAGGED].startswith("s(year) ")
    assert JAGGED not in notes(formula, data, df=60)
    assert JAGGED not in notes(formula, data.sort_values(["year", "month"]), ar1="estimate")


def test_a_smooth_curve_with_many_degrees_of_freedom_and_ties_is_not():
    x = np.tile(np.arange(48), 30)
    y = np.sin(x / 2) + np.random.default_rng(0).normal(0, 0.05, len(x))
    fit = gss.ssanova("y ~ s(x)", {"x": x, "y": y})
    assert fit.edf > 30 and not fit.notes


def test_overdispersion_that_the_curves_take_up_is_noted_with_a_family_that_fits():
    formula = "BILLS104 ~ s(SIZE) + s(STAFF) + s(SUBS) + PRESTIGE + s(BILLS103)"
    assert (
        "family='negative_binomial'" in notes(formula, load("committee"), family="poisson")["overdispersion"]
    )
    shares = notes("cbind(NABOVE, NBELOW) ~ s(LOWINC) + s(PERBLACK)", load("star98")[:40], family="binomial")
    assert "quasibinomial" in shares["overdispersion"] and "poisson" not in shares["overdispersion"]


def test_the_first_row_of_a_random_walk_is_no_outlier():
    found = notes("lrm ~ lry + ibo", load("danish_data"), ar1=0.9999)
    assert "high_leverage" not in found


def test_a_random_walk_is_judged_by_the_length_of_each_series():
    data = load("fertility").rename(columns={"Country Name": "country"})[:60]
    data = data.melt("country", list(data.columns[4:]), "year", "births")
    fit = gss.ssanova("births ~ year", data, ar1="estimate", order="year", groups="country")
    assert 0.99 < fit.ar1 < 1 - 1 / fit.nobs
    assert "an effect of country cannot be told" in note_on(fit, "random_walk")
    assert "1 unit of year apart" in " ".join(str(fit.summary()).split())


@pytest.mark.parametrize(
    ("name", "formula", "options", "remedy"),
    [
        ("engel", "foodexp ~ income", {}, "(a log, say), use family='gamma', or"),
        ("engel", "foodexp ~ income", {"ar1": 0.3}, "(a log, say), or give"),
        ("engel", "I(foodexp - 500) ~ income", {}, "give weights="),
        ("randhie", "mdvis ~ disea", {}, "(a square root, say), use family='quasipoisson'"),
        ("anes96", "vote ~ PID", {}, "family='binomial'"),
    ],
)
def test_the_remedy_for_uneven_spread_is_one_that_would_be_accepted(name, formula, options, remedy):
    assert remedy in notes(formula, load(name), **options)["uneven_spread"]


def test_the_advice_on_a_trend_and_a_cycle_in_one_date_works():
    data = load("co2").reset_index(names="date")[:200]
    with pytest.raises(gss.FormulaError) as refusal:
        gss.ssanova("co2 ~ s(date) + s(date, period='1 year')", data)
    advice = re.search(r"s\(date\) \+ s\(date %.*?\)", str(refusal.value))[0]
    assert len(gss.ssanova(f"co2 ~ {advice}", data).terms) == 2


def test_dates_name_rows_without_a_midnight():
    with pytest.raises(gss.DataError, match="rows 1958-05-10, 1958-05-31, "):
        gss.spectrum(load("co2")["co2"])


def test_a_break_is_reported_where_it_was_put():
    assert "At year = 1898.5," in words(gss.ssanova("volume ~ jump(year, at=1898.5)", load("nile")))


def test_the_effect_of_an_exposure_includes_its_offset():
    formula = "cancer ~ log(population) + offset(2 * log(population))"
    fit = gss.ssanova(formula, load("cancer"), family="negative_binomial")
    low, high = fit.predict({"population": [1320, 39_000]})
    assert fit.coefficients.estimate.iloc[1] < 0
    assert re.search(
        rf"1320 to 39,000.* the expected count rises with a rate ratio of {high / low:.1f}", words(fit)
    )


def test_the_level_of_a_random_walk_does_not_swamp_a_band():
    """At the far end of the data, a centred line's band is nearly its slope's interval times the distance."""
    data = load("danish_data")
    fit = gss.ssanova("lrm ~ ibo", data, ar1=0.9999)
    slope, distance = fit.coefficients.loc["ibo"], (data.ibo - data.ibo.mean()).abs().max()
    (panel,) = Effects(fit._model).panels(0)
    widest = np.max(panel.series[0].upper - panel.series[0].fit)
    assert widest == pytest.approx((slope.upper - slope.estimate) * distance, rel=0.05)
