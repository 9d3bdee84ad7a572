"""Faults that look like separation or autocorrelation are called by their own names, and the advice works."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from scipy.special import expit
from simulate import codes, curve, ignore_notes, note_on, rms

import gss_py as gss

pytestmark = ignore_notes


def survey(family, n=150, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.uniform(size=n)
    truth = expit(np.sin(5 * x) - 0.5) if family == "binomial" else np.exp(1 + np.sin(5 * x) / 2)
    y = rng.binomial(1, truth) if family == "binomial" else rng.poisson(truth)
    return pd.DataFrame({"x": x, "y": y, "truth": truth, "w": rng.uniform(0.3, 2, n)})


@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize("formula", ["y ~ s(x)", "y ~ x"])
@pytest.mark.parametrize("scaled", [lambda w: np.ceil(60 * w), lambda w: 9.3 * w, lambda w: w / w.sum()])
def test_survey_weights_are_named_and_both_remedies_work(family, formula, scaled):
    data = survey(family).assign(w=lambda d: scaled(d.w))
    fit = gss.ssanova(formula, data, family=family, weights="w")
    assert set(codes(fit)) - {"not_converged"} == {"survey_weights"}
    note, plain = note_on(fit, "survey_weights"), gss.ssanova(formula, data, family=family)
    divisor, quasi = float(re.search(r"weights by (\S+),", note)[1]), re.search(r"family='(\w+)'", note)[1]
    for mended in (
        gss.ssanova(formula, data, family=family, weights=data.w / divisor),
        gss.ssanova(formula, data, family=quasi, weights="w"),
    ):
        assert not mended.notes
        assert rms(mended.fitted - data.truth) < 2 * rms(plain.fitted - data.truth)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize("places", [40, 4000])
def test_weights_that_count_equal_rows_are_not_survey_weights(family, places):
    data = survey(family, 30 * places).assign(x=lambda d: np.round(d.x * places) / places)
    table = data.groupby(["x", "y"]).size().reset_index(name="count")
    assert "survey_weights" not in codes(gss.ssanova("y ~ s(x)", table, family=family, weights="count"))


def test_trials_and_exposures_are_not_survey_weights():
    rng, data = np.random.default_rng(1), survey("binomial").assign(w=lambda d: np.ceil(20 * d.w))
    shares, rates = rng.binomial(data.w.astype(int), data.truth), rng.poisson(300 * data.w * data.truth)
    assert not gss.ssanova("y ~ s(x)", data.assign(y=shares / data.w), family="binomial", weights="w").notes
    rounded = data.assign(y=np.round(rates / data.w))
    assert "survey_weights" not in codes(
        gss.ssanova("y ~ s(x)", data.assign(y=rates / data.w), family="poisson", weights="w")
    )
    assert "survey_weights" not in codes(gss.ssanova("y ~ s(x)", rounded, family="poisson", weights="w"))


def sites(n=600, seed=0):
    data = curve(n, seed, noise=1.0).assign(site=np.arange(n) * 6 // n, block=np.arange(n) // 30)
    return data.assign(case=data.y > 0.3, site=data.site.astype(str))


@pytest.mark.parametrize(
    ("formula", "family", "keys"),
    [
        ("case ~ s(x1) + site", "binomial", ["site", "case"]),
        ("case ~ s(x1)", "binomial", ["block", "case"]),
        ("case ~ s(x2)", "binomial", ["site", "case"]),
        ("y ~ s(x1) + site", "gaussian", ["site", "y"]),
        ("y ~ s(x1)", "gaussian", ["block", "y"]),
        ("y ~ s(x1)", "gaussian", ["nearly"]),
        ("y ~ s(x1) + site", "gaussian", ["site", "nearly"]),
    ],
)
@pytest.mark.parametrize("n", [600, 6000])
def test_rows_grouped_by_their_outcome_are_not_called_correlated(formula, family, keys, n):
    data = sites(n).assign(nearly=lambda d: d.y + 0.2 * d.z).sort_values(keys)
    fit = gss.ssanova(formula, data, family=family)
    assert codes(fit) == ["grouped_by_outcome"]
    collected = gss.ssanova(formula, data.sort_index(), family=family)
    assert not collected.notes and collected.edf == pytest.approx(fit.edf)


@pytest.mark.parametrize("seed", range(3))
def test_real_dependence_is_not_put_down_to_grouping(seed):
    data = curve(600, seed).assign(time=np.arange(600.0))
    errors = lfilter([0.6], [1, -0.8], data.e)
    for formula, y, family in [
        ("y ~ s(x1)", data.truth + data.time / 30 + 0.3 * data.e, "gaussian"),
        ("y ~ time", data.time / 10 + np.cumsum(data.e) / 20, "gaussian"),
        ("y ~ s(x1)", data.truth + errors > 0, "binomial"),
    ]:
        assert "autocorrelation" in codes(gss.ssanova(formula, data.assign(y=y), family=family))


def hourly(zone, follows_clock, shift=0.0):
    times = pd.date_range("2022-01-01", periods=1500, freq="317min", tz="UTC").tz_convert(zone)
    read = times if follows_clock else times.tz_convert("UTC")
    hours = read.hour + read.minute / 60 + shift * np.cos(2 * np.pi * times.day_of_year / 365)
    noise = 0.1 * np.random.default_rng(0).normal(size=len(times))
    return pd.DataFrame({"t": times, "y": np.sin(hours * np.pi / 12) + np.cos(hours * np.pi / 6) + noise})


@pytest.mark.parametrize("zone", ["America/New_York", "Europe/Berlin", "Australia/Sydney"])
@pytest.mark.parametrize(
    ("follows_clock", "stored"),
    [
        (True, lambda t: t),
        (True, lambda t: t.dt.tz_convert("UTC")),
        (True, lambda t: t.dt.tz_convert(None)),
        (False, lambda t: t.dt.tz_localize(None)),
    ],
)
def test_a_cycle_in_the_wrong_time_zone_is_named_and_the_remedy_works(zone, follows_clock, stored):
    data, formula = hourly(zone, follows_clock).assign(t=lambda d: stored(d.t)), "y ~ s(t, period='1 day')"
    fit = gss.ssanova(formula, data)
    assert codes(fit) == ["time_zone"] and zone in fit.notes[0]
    remedy = re.search(r"data\['t'\].*\)", fit.notes[0])[0]
    mended = gss.ssanova(formula, data.assign(t=eval(remedy)))
    assert not mended.notes and mended.sigma < 0.11 < 0.15 < fit.sigma


def test_a_cycle_beside_a_trend_is_checked_too():
    assert codes(gss.ssanova("y ~ s(t) + s(t % 1, period=1)", hourly("Europe/London", True))) == ["time_zone"]


@pytest.mark.parametrize("shift", [0.0, 0.7])
def test_a_cycle_that_follows_the_sun_is_in_the_right_zone(shift):
    assert "time_zone" not in codes(
        gss.ssanova("y ~ s(t, period='1 day')", hourly("Europe/Berlin", False, shift))
    )


def test_a_separated_fit_is_not_said_to_have_other_responses():
    fit = gss.ssanova("y ~ x1", curve(60).assign(y=lambda d: d.x1 > 0.4), family="binomial")
    assert codes(fit) == ["separation"] and "average" not in fit.notes[0]


def test_the_command_line_spells_the_advice_as_flags():
    data = curve(300).assign(serial=lambda d: d.truth + lfilter([0.3], [1, -0.6], d.e))
    assert "--ar1 estimate (see --order" in gss.ssanova("serial ~ s(x1)", data).notes[0].on_command_line
    shares = gss.ssanova("x2 ~ x1", data, family="binomial")
    assert "--weights, or use --family quasibinomial" in note_on(shares, "not_counts").on_command_line
