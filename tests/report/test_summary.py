"""The summary: its text, its notebook form and its plain data."""

import html
import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from simulate import CARD, card, curve, ignore_notes, without_tests
from statsmodels.stats.multitest import multipletests

import gss_py as gss
from gss_py.report import numbers


@pytest.fixture(scope="module")
def fit():
    data = card(200, interaction=0.4)
    data.loc[:2, "x1"] = np.nan
    return gss.ssanova(CARD, data)


def printed_rows(text, label):
    """The numbers on each line that starts with this label."""
    lines = [line[len(label) :] for line in text.splitlines() if line.startswith(label + " ")]
    return [[float(word) for word in re.findall(r"-?\d[\d.]*(?:e-?\d+)?", line)] for line in lines]


def test_the_plain_data_equal_the_fit(fit):
    plain = json.loads(json.dumps(fit.summary().to_dict(), allow_nan=False))
    assert (plain["nobs"], plain["ndropped"], plain["edf"], plain["sigma"]) == (197, 3, fit.edf, fit.sigma)
    terms = pd.DataFrame(plain["terms"]).set_index("term").astype(float)
    for expected in (fit.components(), fit.anova()):
        np.testing.assert_allclose(terms.loc[expected.index, expected.columns], expected, rtol=1e-9)
    np.testing.assert_allclose(pd.DataFrame(plain["coefficients"]).set_index("term"), fit.coefficients)
    response = fit.fitted + fit.residuals
    assert plain["r_squared"] == pytest.approx(1 - (fit.residuals**2).mean() / response.var(ddof=0))


def test_holm_agrees_with_statsmodels(fit):
    terms = pd.DataFrame(fit.summary().to_dict()["terms"])
    for suffix in ("", "_parametric"):
        tested = terms.dropna(subset="GML" + suffix)
        np.testing.assert_allclose(
            tested["Holm" + suffix], multipletests(tested["GML" + suffix], method="holm")[1]
        )


def test_the_text_gives_each_term_its_own_numbers(fit):
    text = str(fit.summary())
    assert "197 used, 3 dropped for gaps in x1" in text
    for label in ("s(x1)", "ti(x1, x2)"):
        size, tests = printed_rows(text, label)
        expected = fit.components().loc[label]
        assert size == pytest.approx(
            [expected.edf, expected.norm, 100 * expected.share, expected.concurvity], abs=0.051
        )
        assert tests[:3] + tests[4:7] == pytest.approx(list(fit.anova().loc[label])[1:], abs=6e-4)
    assert max(map(len, text.splitlines())) <= 100


def test_a_linear_model_is_summarised_as_least_squares_would():
    data = card(80)
    ols = smf.ols("y ~ x1 + z", data).fit()
    summary = gss.ssanova("y ~ x1 + z", data).summary()
    expected = [ols.params["z"], ols.bse["z"], *ols.conf_int().loc["z"]]
    assert printed_rows(str(summary), "z")[0][:4] == pytest.approx(expected, rel=1e-3)
    assert summary.to_dict()["adjusted_r_squared"] == pytest.approx(ols.rsquared_adj)


@ignore_notes
@pytest.mark.parametrize(
    ("formula", "options"),
    [("y ~ 1", {}), ("y ~ 0 + g", {}), ("y ~ s(x1)", {"smoothing": np.inf}), ("y ~ s(x1)", {"smoothing": 0})],
)
def test_unusual_models_give_strict_json(formula, options):
    fit = gss.ssanova(formula, curve(40), **options)
    plain = json.loads(json.dumps(fit.summary().to_dict(), allow_nan=False))
    assert [row["term"] for row in plain["terms"]] == fit.terms
    assert formula in str(fit.summary())
    assert formula in fit._repr_html_()


def test_notes_are_in_every_form():
    data = curve(200)
    with pytest.warns(gss.GssWarning):
        fit = gss.ssanova("y ~ s(x1) + s(copy)", data.assign(copy=data.x1 + 0.01 * data.z))
    summary = fit.summary()
    assert summary.to_dict()["notes"] == fit.notes
    assert fit.notes[0] in " ".join(str(summary).split())
    assert fit.notes[0] in html.unescape(summary._repr_html_())


def test_a_model_without_its_rows_has_the_same_summary_but_for_its_robust_tests(fit, tmp_path):
    fit.save(tmp_path / "model.gss", rows=False)
    loaded = gss.load(tmp_path / "model.gss")
    assert without_tests(loaded.summary()) == without_tests(fit.summary())
    # Residuals from the full fit, each left out of it, make the tests a little more cautious.
    # Below 0.001 the draws are too few to compare.
    ratios = (loaded.anova().clip(1e-3) / fit.anova().clip(1e-3)).stack().dropna()
    assert ratios.between(0.7, 5).all()


def test_notebook_tables_keep_names_as_text():
    data = curve(100).rename(columns={"x1": "<b>x</b>"})
    fit = gss.ssanova("y ~ s(`<b>x</b>`)", data)
    selection = gss.select("y ~ s(`<b>x</b>`) + z", data)
    for shown in (fit, fit.summary(), selection, gss.compare(fit, gss.ssanova("y ~ z", data))):
        fragment = shown._repr_html_()
        assert "<table" in fragment
        assert "&lt;b&gt;x&lt;/b&gt;" in fragment
        assert "<b>x" not in fragment


@pytest.mark.slow
def test_a_summary_does_not_import_matplotlib():
    code = (
        "import sys, gss_py; from simulate import without_tests, curve;"
        "summary = gss_py.ssanova('y ~ s(x1)', curve(60)).summary();"
        "str(summary), summary.to_dict(), summary._repr_html_(); print('matplotlib' in sys.modules)"
    )
    here = Path(__file__).parents[1]
    setup = f"import sys; sys.path[:0] = {[str(here), str(here.parent)]!r}; "
    result = subprocess.run([sys.executable, "-c", setup + code], capture_output=True, text=True, check=True)
    assert result.stdout.strip() == "False"


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (numbers.number(1234.56), "1,235"),
        (numbers.number(9.99996), "10.00"),
        (numbers.number(-0.0), "0"),
        (numbers.number(2.5e-9), "2.500e-09"),
        (numbers.approximate(1234.0), "1,200"),
        (numbers.percent(0.0001), "<0.1%"),
        (numbers.percent(0.9999), ">99.9%"),
        (numbers.p_value(1e-4, floor=1e-4), "≤ 0.0001"),
        (numbers.p_value(1e-300), "< 1e-16"),
        (numbers.p_value(np.nan), "–"),
    ],
)
def test_numbers_are_rounded_without_overstating(text, expected):
    assert text == expected
