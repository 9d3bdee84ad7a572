"""Each diagnostic fires on the fault that it names, says what to do, and stays quiet on a good fit."""

import re
import warnings

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats
from scipy.signal import lfilter
from simulate import CARD, PAIRS, card, codes, curve, ignore_notes, observed, pairs, predictors

import gss_py as gss


def only_note(code, formula, data, **options):
    """The fit's one note, which is also raised as a warning from the caller's line."""
    with pytest.warns(gss.GssWarning) as caught:
        fit = gss.ssanova(formula, data, **options)
    assert [str(warning.message) for warning in caught] == fit.notes
    assert (codes(fit), caught[0].filename) == ([code], __file__)
    return fit.notes[0]


def with_errors(data, errors):
    return data.assign(y=data.truth + errors)


GOOD = {
    "curve": lambda seed: ("y ~ s(x1)", curve(100, seed), {}),
    "few rows": lambda seed: ("y ~ s(x1)", curve(30, seed), {}),
    "gcv": lambda seed: ("y ~ s(x1)", curve(200, seed), {"method": "gcv"}),
    "sorted": lambda seed: ("y ~ s(x1)", curve(200, seed).sort_values("x1"), {}),
    "sorted and large": lambda seed: ("y ~ s(x1)", curve(5000, seed).sort_values("x1"), {}),
    "card": lambda seed: (CARD, card(200, seed), {}),
    "factor": lambda seed: ("y ~ g + s(x1) + ti(x1, g)", curve(120, seed).sort_values("g"), {}),
    "parametric": lambda seed: ("y ~ x1 * g + z", observed(d := predictors(60, seed), d.x1), {}),
    "polynomial": lambda seed: ("y ~ x1 + I(x1**2) + z", observed(d := predictors(60, seed), d.x1), {}),
    "noise": lambda seed: ("y ~ s(x1) + s(x2)", observed(predictors(100, seed), 0.0), {}),
    "normal predictor": lambda seed: ("y ~ s(z)", observed(d := predictors(200, seed), np.sin(d.z), 0.3), {}),
    "weights": lambda seed: (
        "y ~ s(x1) + s(w)",
        with_errors(d := curve(200, seed), d.e / np.sqrt(d.w)),
        {"weights": "w"},
    ),
    "heavy tails": lambda seed: (
        "y ~ s(x1)",
        with_errors(d := curve(200, seed), 0.3 * stats.t.ppf(stats.norm.cdf(d.e), 4)),
        {},
    ),
}


@ignore_notes
@pytest.mark.parametrize("name", GOOD)
def test_a_good_fit_raises_nothing(name):
    cases = map(GOOD[name], range(8))
    assert [
        note for formula, data, options in cases for note in gss.ssanova(formula, data, **options).notes
    ] == []


def test_a_large_model_raises_nothing():
    assert gss.ssanova(PAIRS, pairs(400)).notes == []


def test_concurvity_names_both_terms():
    data = curve(200).assign(x2=lambda d: d.x1**3 + 0.01 * d.z)
    note = only_note("concurvity", "y ~ s(x1) + s(x2) + s(x3)", data)
    assert ("s(x1)" in note, "s(x2)" in note, "s(x3)" in note) == (True, True, False)


@ignore_notes
def test_concurvity_of_parametric_terms_is_the_adjusted_r_squared():
    data = curve(100).assign(x2=lambda d: d.x1 + 0.3 * d.z)
    expected = sm.OLS(data.x2, sm.add_constant(data[["x1", "x3"]])).fit().rsquared_adj
    assert gss.ssanova("y ~ x1 + x2 + x3", data).components().concurvity["x2"] == pytest.approx(expected)


@ignore_notes
def test_concurvity_sees_a_curved_relation_that_correlation_misses():
    data = curve(300).assign(x2=lambda d: (d.x1 - 0.5) ** 2 + 0.01 * d.z)
    concurvity = gss.ssanova("y ~ s(x1) + x2 + s(x3)", data).components().concurvity
    assert abs(data.x1.corr(data.x2)) < 0.2
    assert concurvity["x2"] > 0.9 > 0.1 > concurvity["s(x3)"]


@pytest.mark.parametrize("n", [300, 20_000])
def test_autocorrelation_is_measured(n):
    data = with_errors(d := curve(n), lfilter([0.3], [1, -0.6], d.e))
    note = only_note("autocorrelation", "y ~ s(x1)", data)
    assert float(re.search(r"about (\d\.\d+)", note)[1]) == pytest.approx(0.6, abs=0.12)


@ignore_notes
@pytest.mark.parametrize("method", ["gml", "gcv"])
@pytest.mark.parametrize("correlation", [0.5, 0.7])
def test_autocorrelation_along_the_predictor_is_not_hidden_by_undersmoothing(correlation, method):
    """This is the case that misleads most: the fit follows the errors, and its residuals look clean."""
    noted = 0
    for seed in range(10):
        d = curve(200, seed).assign(x1=np.linspace(0, 1, 200))
        data = d.assign(y=np.sin(2 * np.pi * d.x1) + lfilter([0.3], [1, -correlation], d.e))
        noted += "autocorrelation" in codes(gss.ssanova("y ~ s(x1)", data, method=method))
    assert noted >= 8


@pytest.mark.parametrize(
    ("spread", "named"),
    [
        (lambda d: 0.1 + d.x2, "x2"),
        (lambda d: np.where(d.g == "c", 1.0, 0.2), "g"),
        (lambda d: 0.3 * np.exp(d.truth), "the fitted value"),
    ],
)
@pytest.mark.parametrize("n", [300, 5000])
def test_uneven_variance_is_traced_to_its_source_and_cured_by_weights(spread, named, n):
    data, formula = with_errors(d := curve(n), spread(d) * d.e), "y ~ s(x1) + s(x2) + g"
    assert f"changes with {named}," in only_note("uneven_spread", formula, data)
    assert gss.ssanova(formula, data, weights=spread(d) ** -2.0).notes == []


@pytest.mark.parametrize("n", [100, 5000])
def test_high_leverage_names_the_row_by_its_label(n):
    data = curve(n).assign(x1=lambda d: d.x1.mask(d.index == 57, 20.0)).rename(index="id{}".format)
    assert "row id57:" in only_note("high_leverage", "y ~ s(x1)", data)


@pytest.mark.parametrize("method", ["gml", "gcv"])
def test_near_interpolation(method):
    only_note("near_interpolation", "y ~ s(x1)", curve(40, noise=0), method=method)


def test_a_roughness_that_was_asked_for_is_not_called_interpolation():
    assert gss.ssanova("y ~ s(x1)", curve(40), df=36).notes == []
    assert gss.ssanova("y ~ s(x1)", curve(40), smoothing=1e-14).notes == []


@ignore_notes
def test_copied_rows_are_noticed():
    data = curve(30).iloc[np.tile(np.arange(30), 3)]
    fit = gss.ssanova("y ~ s(x1)", data)
    assert fit.edf > 29
    assert codes(fit) == ["no_noise"]


def test_a_search_that_is_cut_short_says_so(monkeypatch):
    monkeypatch.setattr("gss_py.engine.newton._MOST_STEPS", 0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = gss.ssanova("y ~ s(x1) + s(x2)", card(100), solver="exact")
    assert not fit.converged
    assert [str(warning.message) for warning in caught] == fit.notes
    assert codes(fit)[0] == "not_converged"


def test_selection_raises_only_the_final_fits_notes():
    data = with_errors(d := curve(300), (0.1 + d.x1) * d.e)
    with pytest.warns(gss.GssWarning) as caught:
        selection = gss.select("y ~ s(x1) * s(x2)", data)
    assert [str(warning.message) for warning in caught] == selection.fit.notes
    assert codes(selection.fit) == ["uneven_spread"]


def test_the_notes_cannot_be_changed_from_outside():
    fit = gss.ssanova("y ~ s(x1)", curve(50))
    fit.notes.append("mine")
    assert fit.notes == []
