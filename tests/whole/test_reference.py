"""Against other software: R's gss, mgcv and lm (stored by r/reference.R), statsmodels and SciPy."""

import json
from pathlib import Path

import formulaic
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from scipy.interpolate import make_smoothing_spline
from simulate import SOLVERS, assert_close, card, curve, ignore_notes

import gss_py as gss

pytestmark = ignore_notes

R = json.loads((Path(__file__).parents[1] / "r" / "reference.json").read_text(encoding="utf-8"))


def same_data_as_r():
    i = np.arange(1, 91)
    u = np.reshape([20240229 * pow(16807, k, 2**31 - 1) % (2**31 - 1) for k in range(1, 361)], (4, 90))
    u, g = u / (2**31 - 1), np.array(list("abca"))[i % 4]
    x1, x2, z, noise = u[0], 10 + 5 * u[1], stats.norm.ppf(u[2]), 0.5 * stats.norm.ppf(u[3])
    y = 2 * np.sin(5 * x1) + np.cos(1.5 * x2) + 0.5 * z + (g == "b") + np.cos(6 * x1 - 1.2 * x2) + noise
    return pd.DataFrame({"x1": x1, "x2": x2, "z": z, "g": g, "w": 1 + i % 3, "y": y}, index=i)


DATA = same_data_as_r()
NEW = DATA.loc[[3, 17, 40, 41, 66, 88]].assign(x1=lambda d: 0.9 * d.x1 + 0.04)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("r", R["gss"], ids=lambda r: f"{r['formula']} {r['options']}")
def test_gss(r, solver):
    """R's search for θ stops early, which is what limits the agreement."""
    fit = gss.ssanova(r["formula"], DATA, solver=solver, average="domain", **r["options"])
    assert fit.score == pytest.approx(r["score"], rel=1e-3 if solver == "exact" else 5e-3)
    # Where this search went further than R's, the two θ differ more.
    tolerance = 0.1 if fit.score < r["score"] * (1 - 1e-4) else 0.05
    assert fit.sigma == pytest.approx(r["sigma"], rel=5e-3)
    for terms, expected in {None: r["whole"], **r["terms"]}.items():
        table = fit.interval(NEW, terms=terms)
        assert (np.abs(table.fit - expected["fit"]) <= tolerance * table.se).all()
        if "se.fit" in expected:
            np.testing.assert_allclose(table.se, expected["se.fit"], rtol=0.03)


@pytest.mark.parametrize("r", R["mgcv"], ids=lambda r: r["method"])
def test_mgcv(r):
    fit = gss.ssanova("y ~ s(x1) + s(x2) + s(g) + lin(z)", DATA, weights="w", method=r["method"])
    table = fit.interval(NEW)
    assert (fit.edf, fit.sigma) == pytest.approx((r["edf"], r["sigma"]), rel=0.01)
    np.testing.assert_allclose(fit.coefficients.loc["lin(z)", ["estimate", "se"]], r["z"], rtol=0.01)
    assert (np.abs(table.fit - r["whole"]["fit"]) <= 0.05 * table.se).all()
    np.testing.assert_allclose(table.se, r["whole"]["se.fit"], rtol=0.02)


@pytest.mark.parametrize("formula", R["lm"])
def test_lm(formula):
    fit, r = gss.ssanova(formula, DATA), R["lm"][formula]
    for column in ("estimate", "se", "p_value"):
        np.testing.assert_allclose(fit.coefficients[column], r[column], rtol=1e-6)
    assert fit.sigma == pytest.approx(r["sigma"])
    assert gss.compare(fit, fit).aic[1] == pytest.approx(r["aic"])
    assert_close(fit.interval(NEW, kind="observation")[["fit", "lower", "upper"]], r["observation"], 1e-8)


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize(
    "right",
    ["1", "x1 + z", "g * h", "0 + g:h", "x1:g", "g + g:x1", "x1 * g * h", "h + g:h", "I(z**2) + C(k)"],
)
def test_parametric_models_are_least_squares(right, weights):
    data = card(120).assign(h=lambda d: np.where(d.x3 > 0.5, "u", "v"), k=np.arange(120) % 3)
    y, X = formulaic.model_matrix(f"y ~ {right}", data)
    ols = sm.WLS(y.to_numpy()[:, 0], X.to_numpy(float), data[weights] if weights else 1.0).fit()
    fit = gss.ssanova(f"y ~ {right}", data, weights=weights)
    expected = [ols.params, ols.bse, *np.transpose(ols.conf_int()), ols.pvalues]
    assert fit.coefficients.index.tolist() == [name.replace(" ", "") for name in X.columns]
    np.testing.assert_allclose(fit.coefficients.T, expected, rtol=1e-7)
    assert_close(fit.fitted, ols.fittedvalues, 1e-10)
    assert fit.sigma**2 == pytest.approx(ols.scale)
    assert fit.edf == X.shape[1]


def test_an_interaction_of_factors_alone_gives_the_cell_means():
    data = card(120).assign(h=lambda d: d.x3 > 0.5)
    assert_close(gss.ssanova("y ~ g:h", data).fitted, data.groupby(["g", "h"]).y.transform("mean"), 1e-12)


def test_stack_loss_has_its_textbook_coefficients():
    fit = gss.ssanova("STACKLOSS ~ AIRFLOW + WATERTEMP + ACIDCONC", sm.datasets.stackloss.load_pandas().data)
    np.testing.assert_allclose(fit.coefficients.estimate, [-39.9197, 0.7156, 1.2953, -0.1521], atol=5e-5)


def test_longleys_collinear_columns_keep_their_digits():
    data = sm.datasets.longley.load_pandas()
    fit = gss.ssanova("TOTEMP ~ " + " + ".join(data.exog), data.data)
    ols = sm.OLS(data.endog, sm.add_constant(data.exog)).fit(method="qr")
    np.testing.assert_allclose(fit.coefficients[["estimate", "se"]].T, [ols.params, ols.bse], rtol=1e-7)


def test_scipys_smoothing_spline_at_the_same_lambda():
    data = curve(60).sort_values("x1")
    fit = gss.ssanova("y ~ s(x1, domain=(0, 1))", data, weights="w", smoothing=1e-5, solver="exact")
    spline = make_smoothing_spline(data.x1, data.y, data.w, lam=60 * 1e-5)
    assert_close(fit.fitted, spline(data.x1), 1e-7)
    assert_close(fit.predict(derivative={"x1": 2}), spline(data.x1, 2), 1e-6)


def test_a_shrunken_factor_is_the_one_way_random_effects_model():
    data = card(60).assign(g=np.repeat(list("abcdef"), 10))
    data["y"] += np.repeat([0, 2, -1, 3, 1, -2], 10)
    groups = data.groupby("g").y
    within, between = groups.var().mean(), 10 * groups.mean().var()
    fit = gss.ssanova("y ~ s(g)", data)
    assert fit.sigma**2 == pytest.approx(within, rel=1e-4)
    expected = data.y.mean() + (1 - within / between) * (groups.transform("mean") - data.y.mean())
    assert_close(fit.fitted, expected, 1e-4)
