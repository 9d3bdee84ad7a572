"""The report's sentences and diagnostics, on data whose truth is known."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from simulate import assert_close, card, ignore_notes, observed, predictors
from statsmodels.datasets import co2
from statsmodels.tsa.stattools import acf

import gss_py as gss
from gss_py.inference.effects.grids import Effects
from gss_py.inference.overview import checks
from gss_py.report.findings import Narrative
from gss_py.report.prose import html, plain, var

pytestmark = ignore_notes
D = predictors(300, 11)


def findings_of(fit):
    effects = Effects(fit._model)
    return Narrative(fit._overview, {term: effects.panels(term) for term in range(len(fit.terms))})


def sentence(fit, label):
    return plain(findings_of(fit).sentence(fit.terms.index(label)))


def numbers_in(pattern, text):
    """Each # in the pattern stands for a number."""
    match = re.search(pattern.replace("#", r"(-?\d+(?:\.\d+)?)"), text)
    assert match, text
    return [float(value) for value in match.groups()]


@pytest.mark.parametrize(
    ("term", "truth", "pattern", "expected"),
    [
        (
            "s(x1)",
            2 * D.x1,
            r"rises by # \(95% [^)]*\). The data do not show that more than a straight line",
            [1.8],
        ),
        ("s(x1)", -np.exp(2 * D.x1) / 3, r"falls by # \(95% [^)]*\). The relationship is curved", [1.9]),
        (
            "s(x1)",
            np.sin(np.pi * D.x1),
            "rises by # .* to a peak near #, and then falls by # ",
            [0.85, 0.5, 0.85],
        ),
        ("s(x1)", np.sin(15 * D.x1), "both up and down, .* a difference of # ", [2]),
        (
            "lin(z)",
            -2 * D.z,
            r"One more unit of z goes with a change in y of # \(95% interval # to #",
            [-2] * 3,
        ),
        (
            "g",
            (D.g == "c") - 1.0 * (D.g == "a"),
            "highest for c and lowest for a, a difference of # ",
            [2],
        ),
        (
            "s(x1, period=1)",
            np.sin(2 * np.pi * D.x1),
            "a cycle.*highest near # and lowest near #",
            [0.25, 0.75],
        ),
        ("jump(x1, at=0.3)", 2.0 * (D.x1 > 0.3), "has a step.*At x1 = #, y changes by #", [0.3, 2]),
        ("jump(x1, at=0.3, order=1)", (D.x1 - 0.3).clip(0), "has a bend.*the slope changes by #", [1]),
        ("s(x1, by=z)", D.x1 * D.z, "the slope in z rises by about #", [0.9]),
        (
            "s(x1, by=g)",
            2 * D.x1 * (D.g == "b"),
            "taken together.*for a, y is about flat; for b, it rises by # ",
            [1.7],
        ),
        ("s(x1, x2)", -5 * np.hypot(D.x1 - 0.3, D.x2 - 0.6) ** 2, "highest near x1 = #, x2 = #", [0.3, 0.6]),
        (
            "s(x1, operator=exponential(2))",
            np.sin(6 * D.x1),
            "departs from the functions that its operator",
            [],
        ),
    ],
)
def test_a_term_is_described_as_it_truly_is(term, truth, pattern, expected):
    fit = gss.ssanova(f"y ~ {term}", observed(D, truth, 0.05))
    assert numbers_in(pattern, sentence(fit, fit.terms[0])) == pytest.approx(expected, rel=0.1)


def test_an_interaction_is_described_by_the_contrasts_in_its_outer_quarters():
    fit = gss.ssanova("y ~ s(x1) * s(x2)", observed(D, 10 * D.x1 * (D.x2 - 0.3), 0.05))
    size = r"# \(95% interval # to #\)"
    pattern = f"from # to #, where x2 is from .*, y falls by {size}; where x2 is from .*, it rises by {size}"
    start, end, *quoted = numbers_in(pattern, sentence(fit, "ti(x1, x2)"))
    table = fit.contrast("x1", start, end, by="x2")
    expected = [*-table.loc[0, ["estimate", "upper", "lower"]], *table.loc[3, ["estimate", "lower", "upper"]]]
    assert quoted == pytest.approx(expected, rel=5e-3)


def test_a_dip_and_a_rise_are_both_told_in_the_columns_own_units():
    d = D.assign(size=np.exp(4 * D.x1))
    counts = np.random.default_rng(0).poisson(np.exp(2 + 6 * (D.x1 - 0.35) ** 2 + D.x1 * (D.g == "b")))
    fit = gss.ssanova("y ~ s(log(size)) + g + s(log(size), by=g)", d.assign(y=counts), family="poisson")
    pattern = "from # to #,.* low near # with a rate ratio of # .* rises with a rate ratio of # "
    pattern += ".* goes from # to #, then to #"
    start, end, low, *quoted = numbers_in(pattern, sentence(fit, "s(log(size))"))
    logs, means = (
        np.array([fit.predict(d.assign(size=size), scale=scale).mean() for size in (start, low, end)])
        for scale in ("link", "response")
    )
    assert quoted == pytest.approx([*np.exp(np.diff(logs)), *means], rel=5e-3)


def test_a_swing_has_every_term_of_its_cycle():
    cycle = np.sin(2 * np.pi * D.x1) * (1 + D.x2 + 3 * (D.g == "b"))
    terms = "s(x1, period=1) * s(x2) + g + s(x1, period=1, by=g)"
    fit = gss.ssanova(f"y ~ {terms}", observed(D.assign(g=np.where(D.g == "b", "b", "a")), cycle, 0.05))
    swings = numbers_in("swing of # .* swing of # ", sentence(fit, "ti(x1, x2)"))
    expected = 2 * (1 + D.x2 + 3 * (D.g == "b")).groupby(pd.qcut(D.x2, 4, labels=False)).mean()
    assert swings == pytest.approx(expected[[0, 3]], rel=0.02)


def test_a_column_that_cannot_be_set_is_described_by_its_term():
    d = D.assign(top=D.x1 + 0.1 * D.x2 + 0.01)
    fit = gss.ssanova("y ~ s(x1) + log(top - x1)", observed(d, 2 * D.x1, 0.05))
    assert numbers_in("rises by about #", sentence(fit, "s(x1)")) == pytest.approx([1.8], rel=0.1)


def test_a_place_on_the_sphere_is_given_by_the_compass():
    d = D.assign(lat=-40 * D.x1, lon=200 + 60 * D.x2)
    fit = gss.ssanova(
        'y ~ s(lat, lon, kind="sphere")', observed(d, -np.hypot(d.lat + 20, d.lon - 230) / 10, 0.1)
    )
    assert numbers_in("highest near #°S, #°W", sentence(fit, "s(lat, lon)")) == pytest.approx(
        [20, 130], abs=3
    )


def test_the_spread_of_random_intercepts_is_that_of_the_analysis_of_variance():
    d = D.assign(id=[f"p{k % 60}" for k in range(300)])
    data = observed(d, 3 * np.sin(np.arange(300) % 60))
    groups = data.groupby("id").y
    fit = gss.ssanova("y ~ s(id)", data)
    expected = np.sqrt(groups.mean().var() - groups.var().mean() / 5)
    assert numbers_in("between levels is about #", sentence(fit, "s(id)")) == pytest.approx(
        [expected], abs=0.051
    )


def test_the_seasonal_swing_of_carbon_dioxide_grows():
    data = co2.load_pandas().data.resample("MS").mean().dropna()
    data = data.assign(date=data.index, season=data.index)
    fit = gss.ssanova('co2 ~ s(date, k=20) * s(season, period="1 year")', data)
    text = sentence(fit, "ti(date, season)")
    assert "The cycle of co2 in season changes with date" in text
    first, upper, last, lower = numbers_in(
        "1958.*swing of # .* to #.; .*2001.*swing of # .95% interval #", text
    )
    assert 5 < first < upper < lower < last < 7.5
    assert re.search(r"highest near \d+ (April|May)", sentence(fit, "s(season)"))


def test_no_evidence_is_not_called_evidence_of_none():
    findings = findings_of(gss.ssanova("y ~ s(x1) * s(x2) + s(x3)", card(300, interaction=0)))
    last = findings.all()[-1]
    assert (last.grade, set(last.labels)) == ("none", {"s(x3)", "ti(x1, x2)"})
    assert "does not show that there is no effect" in last.text
    assert plain(findings.verdict()) == (
        "The data support 2 of the 4 terms; the largest is s(x2). There is evidence of curvature in s(x2) "
        "and s(x1). No interaction is supported."
    )
    assert "do not show that changing a predictor would change y" in plain(findings.caveat())


def test_a_main_effect_is_read_with_its_interaction():
    fit = gss.ssanova(
        "y ~ s(x1) * s(x2) + x3 * x4", card(300).assign(y=lambda d: d.y + 9 * d.x3 * (1 + d.x4))
    )
    assert "The association of y with x1 depends on x2" in sentence(fit, "ti(x1, x2)")
    assert "an average over the values of x2 in the data, which ti(x1, x2) modifies" in sentence(fit, "s(x1)")
    assert "at the baseline of the other variables in x3:x4" in sentence(fit, "x3")


def test_a_marked_name_is_still_escaped():
    assert html(f"p < 1 for {var('<b>&')}") == "p &lt; 1 for <var>&lt;b&gt;&amp;</var>"


def test_residuals_and_their_autocorrelation_agree_with_statsmodels():
    data = card(120)
    model = gss.ssanova("y ~ x1 + z", data)._model
    expected = smf.ols("y ~ x1 + z", data).fit().get_influence().resid_studentized_internal
    assert_close(checks.PlottedResiduals.sample(model).standardised, expected, 1e-9)
    assert_close(checks.autocorrelation(model)[0], acf(expected, nlags=25)[1:], 1e-9)


def test_the_mark_on_a_null_distribution_cuts_off_the_p_value():
    fit = gss.ssanova("y ~ s(x1) + s(x3)", observed(D, D.x1 + 0.12 * np.sin(6 * D.x3)))
    for null in checks.null_distributions(fit._overview.outcomes[1, "absent"], fit.nobs):
        k = int(len(null.counts) * null.observed / null.reach)
        beyond = 1 - np.array([null.counts[: k + 1].sum(), null.counts[:k].sum()]) / 9999
        assert beyond[0] - 0.01 <= fit.test("s(x3)").p_value[null.test] <= beyond[1] + 0.01


def test_the_spread_and_a_column_with_gaps_are_told_in_their_own_terms():
    noise = np.exp(2 * D.x2) * np.random.default_rng(0).normal(size=300) / 20
    data = D.assign(y=D.x1 + 5 * (D.x3 > 0.7) + noise, x1=D.x1.mask(D.x3 > 0.7))
    fit = gss.ssanova("y ~ s(x1)", data, spread="~ s(x2)", missing="keep")
    start, end, ratio = numbers_in(
        "from # to #,.* rises with a ratio of .*? of # ", sentence(fit, "spread: s(x2)")
    )
    sigma = fit.predict({"x1": 0.5, "x2": [start, end]}, part="spread")
    assert ratio == pytest.approx(sigma[1] / sigma[0], rel=5e-3)
    start, end, rise = numbers_in("from # to #,.* y rises by # ", sentence(fit, "s(x1)"))
    assert rise == pytest.approx(fit.contrast("x1", start, end).estimate[0], rel=5e-3)
