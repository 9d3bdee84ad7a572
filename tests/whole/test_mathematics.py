"""Formulas whose right value is known from SciPy's distributions, a dense solve or another library."""

import gc
import weakref
from dataclasses import replace

import formulaic
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from scipy.optimize import minimize_scalar
from scipy.special import expit, xlogy
from simulate import CARD, assert_close, card, curve, ignore_notes, predictors

import gss_py as gss
from gss_py.fitting import refits
from gss_py.inference.effects.panels import Quantity
from gss_py.inference.effects.values import EffectValues

pytestmark = ignore_notes


def rates(n=400, alpha=0.5):
    """Each y is the average of w negative binomial counts."""
    rng, d = np.random.default_rng(0), predictors(n, 0)
    exposure = 1 + np.ceil(d.w)
    events = rng.poisson(rng.gamma(exposure / alpha, alpha * np.exp(1 + d.x1)))
    return d.assign(w=exposure, events=events, y=events / exposure)


def test_the_negative_binomial_takes_a_weighted_row_for_an_average():
    d = rates()
    fit = gss.ssanova("y ~ x1", d, family="negative_binomial", weights="w")

    def misfit(alpha):
        return -2 * stats.nbinom.logpmf(d.events, d.w / alpha, 1 / (1 + alpha * fit.fitted)).sum()

    # The allowance for the two coefficients raises it by about 2/n.
    assert fit.dispersion == pytest.approx(minimize_scalar(misfit, bounds=(0.1, 2)).x, rel=0.015)
    assert gss.compare(fit, fit).aic[1] == pytest.approx(misfit(fit.dispersion) + 6)


def test_the_likelihood_of_huge_counts_does_not_cancel():
    d = predictors(100, 0)
    d["y"] = np.random.default_rng(0).poisson(np.exp(22 + d.x1))
    nearly = sm.families.NegativeBinomial(alpha=1e-10)
    for family, alpha in (("poisson", 0.0), (nearly, 1e-10)):
        fit = gss.ssanova("y ~ x1", d, family=family)
        # With means of 10¹⁰, both laws are normal.
        normal = stats.norm.logpdf(d.y, fit.fitted, np.sqrt(fit.fitted * (1 + alpha * fit.fitted)))
        assert gss.compare(fit, fit).aic[1] == pytest.approx(4 - 2 * normal.sum(), abs=1e-3)
    fits = [gss.ssanova("y ~ x1", d, family=family) for family in ("negative_binomial", "poisson")]
    assert -2.1 < np.diff(gss.compare(*fits).aic)[0] < 5


@pytest.mark.parametrize("signal", [0.0, 1.0, 4.0])
def test_the_lmp_test_of_a_factor_with_many_levels_and_few_repeats_is_the_f_test(signal):
    rng, level = np.random.default_rng(0), np.arange(405) % 401
    y = signal * rng.normal(size=401)[level] + rng.normal(size=405)
    fit = gss.ssanova("y ~ C(level)", {"y": y, "level": level})
    expected = stats.f_oneway(*(y[level == k] for k in range(401))).pvalue
    assert fit.test(fit.terms, draws=2, robust=False).p_value["LMP"] == pytest.approx(expected, rel=1e-5)


def test_unconditional_intervals_need_a_smoothing_that_was_estimated():
    with pytest.raises(gss.FitError, match="estimated smoothing"):
        gss.ssanova("y ~ s(x1)", rates(60), df=5).interval(unconditional=True)


def test_a_rate_with_weights_has_the_likelihood_of_its_count():
    d = rates(100)
    fit = gss.ssanova("y ~ x1", d, family="poisson", weights="w")
    expected = -2 * stats.poisson.logpmf(d.events, d.w * fit.fitted).sum() + 4
    assert gss.compare(fit, fit).aic[1] == pytest.approx(expected)


@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "quasipoisson"])
def test_compare_gives_the_first_fit_its_own_score(family):
    fit = gss.ssanova("events ~ s(x1)", rates(100), family=family)
    assert gss.compare(fit, fit).gml[1] == pytest.approx(fit.score)


def test_tweedie_deviances_of_different_powers_are_not_compared():
    d = rates(100)
    fits = [gss.ssanova("y ~ x1", d, family=sm.families.Tweedie(var_power=p)) for p in (1.2, 1.8)]
    assert gss.compare(*fits)[["gcv", "gml", "aic"]].isna().all(axis=None)


@pytest.mark.parametrize(("family", "unit"), [("gamma", 1.0), (sm.families.Tweedie(var_power=2), 1e-20)])
def test_a_gamma_response_may_be_next_to_nothing_beside_its_mean(family, unit):
    d = predictors(400, 0)
    d["y"] = unit * np.random.default_rng(0).gamma(0.05, 20 * np.exp(d.x1))
    fit = gss.ssanova("y ~ x1", d, family=family)
    ratio = d.y / fit.fitted
    assert ratio.min() < 1e-30 and fit.converged
    assert_close([ratio.mean(), np.average(ratio, weights=d.x1)], [1, 1], 1e-4)
    assert fit.deviance == pytest.approx(2 * np.sum(ratio - 1 - np.log(ratio)))


def test_a_separated_fit_has_the_deviance_of_the_real_responses():
    d = predictors(60, 0).assign(y=lambda d: (d.x1 > 0.4).astype(int))
    fit = gss.ssanova("y ~ x1", d, family="binomial")
    assert fit.notes[0].code == "separation"

    def deviance(mean):
        return -2 * np.sum(xlogy(d.y, mean) + xlogy(1 - d.y, 1 - mean))

    assert fit.deviance == pytest.approx(deviance(fit.fitted))
    table = gss.compare(fit, fit)
    assert table.aic[1] == pytest.approx(deviance(fit.fitted) + 4)
    assert table.r_squared[1] == pytest.approx(1 - deviance(fit.fitted) / deviance(d.y.mean()))


@pytest.mark.parametrize("n", [400, 4000])
def test_a_rare_level_without_events_is_noted_and_hides_no_overdispersion(n):
    d = rates(n).assign(g=lambda d: d.g.mask(d.index < 3, "bb"))
    fit = gss.ssanova("y ~ x1 + g", d.assign(y=d.events * (d.g != "bb")), family="poisson")
    assert "zero in every row where g is 'bb'" in fit.notes[0]
    assert fit.notes[1].code == "overdispersion"


@pytest.mark.parametrize("family", ["quasibinomial", "quasipoisson"])
def test_observation_limits_of_shares_and_small_amounts_are_not_whole_events(family):
    rng, d = np.random.default_rng(0), predictors(3000, 0)
    mean = expit(2 * d.x1 - 1)
    d["y"] = rng.beta(99 * mean, 99 * (1 - mean)) if family == "quasibinomial" else rng.gamma(99 * mean, 1e-5)
    band = gss.ssanova("y ~ s(x1)", d[:1000], family=family).interval(d[1000:], kind="observation", level=0.9)
    assert 0.88 < d.y[1000:].between(band.lower, band.upper).mean() < 0.95


def test_the_order_of_a_negative_binomial_curve_is_chosen_at_one_dispersion():
    """With its own α, every order would have a deviance near its degrees of freedom."""
    rng, d = np.random.default_rng(0), predictors(150, 0)
    d["y"] = rng.poisson(rng.gamma(10, np.exp(3 + 1.5 * (d.x1 > 0.3) - 2 * (d.x1 > 0.7)) / 10))
    assert gss.ssanova("y ~ s(x1, m='auto')", d, family="negative_binomial").chosen["s(x1)"]["m"] == 1


def test_a_figure_s_contrast_has_the_limits_of_versus():
    d = card(60)
    fit = gss.ssanova(CARD, d, solver="lowrank")
    model, terms = fit._model, ["s(x1)", "s(x2)", "ti(x1, x2)"]
    values = EffectValues(model, Quantity("difference", tuple(model.design.find(terms))))
    here = model.rows.take(slice(1))
    for step in (1e-6, 0.05):
        there = replace(here, values={**here.values, "x2": here.values["x2"] + step})
        new = pd.DataFrame({name: there.values[name] for name in ("x1", "x2")})
        expected = fit.interval(new, terms=terms, versus={"x2": d.x2[0]})[["fit", "lower", "upper"]]
        assert_close(values.contrast((1, there), (-1, here)).T, expected, 1e-6)
        assert_close(values.contrast((1, there), (-1, here), (1, there), (-1, here)).T, 2 * expected, 1e-6)


@pytest.mark.parametrize(
    ("derive", "size", "options"),
    [
        (refits.for_testing, 60, {"df": 3, "solver": "lowrank"}),
        (refits.on_full_basis, 700, {"smoothing": 1e-16, "solver": "exact"}),
    ],
)
def test_a_refit_is_made_once_and_goes_with_its_model(derive, size, options):
    model = gss.ssanova("y ~ s(x1)", curve(size), **options)._model
    derived = weakref.ref(derive(model))
    assert derive(model) is derived() is not model
    del model
    gc.collect()
    assert derived() is None


@pytest.mark.parametrize(
    "terms",
    [
        *("x1*g", "g/x1", "0 + x1:g", "(x1 + x2 + g)**2 - x1:x2", "x1/x2*g", "poly(x1, 3)", "scale(z)"),
        *(f"C(g, contr.{kind})" for kind in ("sum", "helmert", "diff", "poly")),
    ],
)
def test_parametric_terms_have_formulaic_s_columns(terms):
    d = card(60)
    expected = np.linalg.lstsq(np.asarray(formulaic.model_matrix(terms, d), float), d.y, rcond=None)[0]
    assert_close(np.sort(gss.ssanova(f"y ~ {terms}", d).coefficients.estimate), np.sort(expected), 1e-9)
