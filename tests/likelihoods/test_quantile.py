"""Quantile curves, against statsmodels' exact check loss and against a known law."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import gss_py as gss
from gss_py.cli import main
from gss_py.sklearn import SSANOVARegressor

pytestmark = pytest.mark.filterwarnings("ignore::gss_py.GssWarning")
LAW = stats.gamma(3)


def skewed(n, seed=0):
    """The spread grows tenfold along x."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.uniform(size=n), "z": rng.normal(size=n)})
    data = data.assign(centre=np.sin(6 * data.x), spread=0.1 * 10**data.x)
    return data.assign(y=data.centre + data.spread * LAW.rvs(n, random_state=rng))


def quantile(formula, data, level, **options):
    return gss.ssanova(formula, data, family="quantile", quantile=level, **options)


@pytest.mark.parametrize("level", [0.25, 0.9])
def test_a_parametric_fit_is_near_that_of_the_exact_loss(level):
    data = skewed(3000).eval("y = (y - centre) / spread + 2 * x - z")
    ours, theirs = quantile("y ~ x + z", data, level).coefficients, smf.quantreg("y ~ x + z", data).fit(level)
    assert np.abs((ours.estimate - theirs.params) / theirs.bse).max() < 0.8
    assert list(ours.se) == pytest.approx(list(theirs.bse), rel=0.25)


@pytest.mark.parametrize("level", [0.1, 0.5, 0.9])
def test_the_share_below_is_right_where_the_spread_is_small_and_where_it_is_large(level):
    data = skewed(4000)
    fit = quantile("y ~ s(x)", data, level)
    assert fit.converged
    assert not fit.notes
    bands, thirds = fit.interval(), (3 * data.x).astype(int)
    below = pd.Series(LAW.cdf((bands.fit - data.centre) / data.spread)).groupby(thirds).mean()
    assert list(below) == pytest.approx([level] * 3, abs=0.06 * (level * (1 - level)) ** 0.5)
    assert (data.centre + data.spread * LAW.ppf(level)).between(bands.lower, bands.upper).mean() > 0.8
    assert 3 < bands.se[thirds == 2].mean() / bands.se[thirds == 0].mean() < 6


def test_units_signs_and_wild_rows_change_little():
    data = skewed(400)
    bands = quantile("y ~ s(x)", data, 0.8).interval()
    mirrored = quantile("I(5 - 1000 * y) ~ s(x)", data, 0.2).fitted
    assert list((5 - mirrored) / 1000) == pytest.approx(list(bands.fit), abs=1e-3)
    wild = quantile("y ~ s(x)", data.assign(y=data.y + 1e9 * (data.y > data.y.nlargest(4).min())), 0.8)
    assert np.sqrt(np.mean(((wild.fitted - bands.fit) / bands.se) ** 2)) < 0.6


def test_a_fit_is_tested_compared_reported_and_saved(tmp_path):
    data = skewed(600)
    fit, line = (quantile(formula, data, 0.75) for formula in ("y ~ s(x) + s(z)", "y ~ x"))
    assert fit.test("s(x)").p_value.max() < 1e-3 < fit.test("s(z)").p_value.min()
    assert gss.select("y ~ s(x) * s(z)", data, family="quantile", quantile=0.75).terms == ["s(x)"]
    risks = gss.compare(fit, line).gcv
    assert risks[1] < risks[2]
    assert risks[1] == pytest.approx(fit.cross_validate().check_loss.mean(), rel=0.03)
    page = fit.report()
    assert "The 0.75 quantile of y along x" in page
    assert "quantile=0.75" in page
    fit.save(tmp_path / "fit.gss")
    again = gss.load(tmp_path / "fit.gss")
    pd.testing.assert_frame_equal(again.interval(data), fit.interval(data))
    assert str(again.summary()) == str(fit.summary())
    assert list(again.quantiles(data, 0.75)[0.75]) == pytest.approx(list(fit.fitted))
    for call, message in (
        (lambda: fit.quantiles(data, [0.5]), "only its own quantile"),
        (lambda: fit.interval(data, kind="observation"), "Fit a low and a high one"),
        (lambda: gss.compare(fit, quantile("y ~ x", data, 0.5)), "same level of a quantile"),
        (lambda: quantile("y ~ x", data, 0.999), "needs at least 3,000 rows"),
        (lambda: quantile("y ~ x", data, 90), "between 0 and 1"),
        (lambda: gss.ssanova("y ~ x", data, quantile=0.5), "has no part in family gaussian"),
    ):
        with pytest.raises(gss.GssError, match=message):
            call()


def test_the_level_reaches_the_command_line_and_the_estimator(tmp_path):
    data, (table, model) = skewed(200), (str(tmp_path / name) for name in ("data.csv", "fit.gss"))
    data.to_csv(table, index=False)
    assert not main(["fit", table, "y ~ s(x)", "--family", "quantile", "--quantile", "0.8", "--save", model])
    estimator = SSANOVARegressor("s(x)", family="quantile", quantile=0.8).fit(data[["x"]], data.y)
    expected = list(quantile("y ~ s(x)", data, 0.8).fitted)
    assert list(gss.load(model).fitted) == pytest.approx(expected)
    assert list(estimator.predict(data[["x"]])) == pytest.approx(expected)
