"""Correlated errors and several variances, against generalised least squares with n × n matrices."""

import numpy as np
import pandas as pd
import pytest
from dense import Dense, Linear, Spline
from scipy.optimize import minimize
from simulate import SOLVERS, assert_agree, assert_close, ignore_notes, predictors

import gss_py as gss

FORMULA = "y ~ s(t) + z"


def series(n=80, rho=0.6, seed=0, times=None, groups=1, spread=1.0):
    d = predictors(n, seed).assign(unit=np.arange(n) % groups)
    d["t"] = np.arange(n) // groups if times is None else times
    d["site"] = np.where(d.unit % 2, "rough", "fine")
    errors = np.linalg.cholesky(correlation(d, rho)) @ d.e * np.where(d.unit % 2, spread, 1.0)
    return d.assign(y=2 * np.sin(6 * d.t / d.t.max()) + 0.5 * d.z + 0.5 * errors)


def correlation(d, rho, step=1):
    lags = np.abs(np.subtract.outer(*[d.t.to_numpy()] * 2)) / step
    return rho**lags * np.equal.outer(*[d.unit.to_numpy()] * 2)


def gls(d, covariance, theta):
    """Fitted values, their standard errors, σ̂, tr A, and −2 log restricted likelihood."""
    model = Dense({"s(t)": [Spline(d, "t")], "z": [Linear("z")]}, d)
    T, K, y = model.T, theta * model.K["s(t)"], model.y
    inverse = np.linalg.inv(covariance + K)
    information = T.T @ inverse @ T
    P = inverse - inverse @ T @ np.linalg.solve(information, T.T @ inverse)
    A, spare = np.eye(len(d)) - covariance @ P, len(d) - 3
    sigma = np.sqrt(y @ P @ y / spare)
    deviance = spare * np.log(y @ P @ y) - np.linalg.slogdet(inverse)[1] + np.linalg.slogdet(information)[1]
    return A @ y, sigma * np.sqrt((A @ covariance).diagonal()), sigma, A.trace(), deviance


def assert_is_gls(fit, d, covariance):
    fitted, se, sigma, edf, _ = gls(d, covariance, fit.subspaces().theta.iloc[0])
    assert_close(fit.fitted, fitted, 1e-7)
    assert_close(fit.interval().se, se, 1e-6)
    assert_close([fit.sigma, fit.edf, fit.leverage.sum()], [sigma, edf, edf], 1e-7)
    residuals = fit.residuals.to_numpy()
    squares = residuals @ np.linalg.solve(covariance, residuals)
    assert_close([fit.deviance, np.sum(fit.residuals_of("pearson") ** 2)], [squares] * 2, 1e-7)


@ignore_notes
@pytest.mark.parametrize("rho", [0.6, -0.5, 0.0])
def test_a_given_correlation_with_weights_gaps_and_groups(rho):
    d = series(90, groups=3)
    d.loc[[4, 7, 30], "y"] = np.nan
    kept = d.dropna()
    covariance = correlation(kept, rho) / np.sqrt(np.outer(kept.w, kept.w))
    options = {"ar1": rho, "groups": "unit", "weights": "w", "solver": "exact"}
    assert_is_gls(gss.ssanova(FORMULA, d, **options), kept, covariance)
    shuffled = kept.sample(frac=1, random_state=0)
    fit = gss.ssanova(FORMULA, shuffled, order="t", **options)
    assert_is_gls(fit, shuffled, correlation(shuffled, rho) / np.sqrt(np.outer(shuffled.w, shuffled.w)))
    assert fit.ar1 == rho


@ignore_notes
def test_the_step_of_dates_and_of_irregular_times():
    d = series(60).drop(index=[10, 11, 40])
    months = d.assign(when=pd.date_range("2001-01-01", periods=60, freq="MS")[d.t], tenths=d.t / 10)
    for order in ("when", "tenths"):
        assert_is_gls(
            gss.ssanova(FORMULA, months, ar1=0.6, order=order, solver="exact"), d, correlation(d, 0.6)
        )
    d = series(60, times=np.cumsum(np.random.default_rng(1).exponential(size=60)))
    fit = gss.ssanova(FORMULA, d, ar1=0.6, order="t", solver="exact")
    assert_is_gls(fit, d, correlation(d, 0.6, np.median(np.diff(d.t))))


@ignore_notes
def test_a_known_covariance_is_matched_to_the_rows_kept():
    d = series(70)
    covariance = 3 * (np.exp(-(np.subtract.outer(*[d.x1.to_numpy()] * 2) ** 2) / 0.02) + np.diag(d.w))
    d.loc[5, "z"] = np.nan
    kept = d.dropna()
    labelled = pd.DataFrame(covariance).iloc[::-1, ::-1]
    for given in (covariance, labelled):
        fit = gss.ssanova(FORMULA, d, covariance=given, solver="exact")
        assert_is_gls(fit, kept, covariance[np.ix_(kept.index, kept.index)])
    noise = fit.interval(kind="observation").se ** 2 - fit.interval().se ** 2
    assert_close(noise, fit.sigma**2 * covariance.diagonal()[kept.index], 1e-9)


@ignore_notes
def test_the_factor_of_a_known_covariance_leaves_new_observations_alone(tmp_path):
    d = series(40)
    expected = gss.ssanova(FORMULA, d, ar1=0.6).interval(d[:3], kind="observation")
    fit = gss.ssanova(FORMULA, d, covariance=100 * correlation(d, 0.6))
    fit.save(tmp_path / "fit", rows=False)
    for model in (fit, gss.load(tmp_path / "fit")):
        assert_close(model.interval(d[:3], kind="observation"), expected, 1e-3)


@ignore_notes
@pytest.mark.parametrize(("rho", "seed"), [(0.0, 0), (0.0, 2), (1e-12, 1), (0.6, 3)])
def test_at_irregular_times_the_estimate_reaches_short_memories_and_none(rho, seed):
    d = series(80, rho, seed, times=np.cumsum(np.random.default_rng(seed).exponential(size=80) ** 2))
    fit = gss.ssanova(FORMULA, d, ar1="estimate", order="t", solver="exact")
    step, theta = np.median(np.diff(d.t)), fit.subspaces().theta.iloc[0]
    rivals = [0.0, *np.exp(-np.geomspace(0.01, 600, 25))]
    found, *others = (gls(d, correlation(d, r, step), theta)[-1] for r in (fit.ar1, *rivals))
    assert fit.converged and found < min(others) + 1e-6


@ignore_notes
def test_tests_use_the_whitened_problem():
    d = series(70)
    by_formula = gss.ssanova("y ~ t + z", d, ar1=0.6)
    whiten = np.linalg.inv(np.linalg.cholesky(correlation(d, 0.6)))
    white = pd.DataFrame(
        whiten @ d.assign(one=1.0)[["y", "one", "t", "z"]].to_numpy(), columns=["y", "one", "t", "z"]
    )
    assert_close(by_formula.test("z"), gss.ssanova("y ~ 0 + one + t + z", white).test("z"), 1e-8)


@ignore_notes
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(("serial", "by_site"), [(True, False), (False, True), (True, True)])
def test_estimates_maximise_the_restricted_likelihood(serial, by_site, solver):
    d = series(100, 0.6 * serial, groups=2, spread=3.0 if by_site else 1.0)
    options = {"ar1": "estimate", "groups": "unit"} if serial else {}
    options |= {"variance_by": "site", "solver": solver} if by_site else {"solver": solver}
    fit = gss.ssanova(FORMULA, d, **options)
    ratio = fit.sigmas["rough"] / fit.sigmas["fine"] if by_site else 1.0

    def deviance(moves):
        spread = np.where(d.site == "rough", ratio * np.exp(moves[2] * by_site), 1.0)
        spread /= np.exp(np.log(spread).mean())
        rho = np.tanh(np.arctanh(fit.ar1) + moves[1]) if serial else 0.0
        return gls(
            d,
            correlation(d, rho) * np.outer(spread, spread),
            fit.subspaces().theta.iloc[0] * np.exp(moves[0]),
        )[-1]

    assert fit.converged
    assert np.abs(minimize(deviance, np.zeros(3), options={"gtol": 1e-3, "eps": 1e-5}).x).max() < 5e-3
    assert_close(gss.ssanova(FORMULA, d, smoothing=fit.smoothing, **options).fitted, fit.fitted, 1e-5)


@ignore_notes
def test_long_series_are_pooled_without_loss():
    d = series(400).drop(index=range(5, 400, 50))
    fit = gss.ssanova(FORMULA, d, ar1=0.6, order="t", solver="lowrank")
    assert_agree(fit, gss.ssanova(FORMULA, d, covariance=correlation(d, 0.6), solver="exact"))


def test_the_warning_points_to_ar1_which_ends_it():
    rng, n = np.random.default_rng(0), 6000
    errors = pd.Series(rng.normal(size=n)).ewm(alpha=0.3, adjust=False).mean()
    d = pd.DataFrame({"x": rng.uniform(size=n)}).assign(y=lambda d: np.sin(6 * d.x) + errors)
    with pytest.warns(gss.GssWarning, match="ar1='estimate'"):
        gss.ssanova("y ~ s(x)", d)
    assert gss.ssanova("y ~ s(x)", d, ar1="estimate").ar1 == pytest.approx(0.7, abs=0.025)


@ignore_notes
def test_new_observations_take_their_source_s_variance_after_saving(tmp_path):
    d = series(120, 0.0, groups=2, spread=4.0)
    fit = gss.ssanova(FORMULA, d, variance_by="site")
    fit.save(tmp_path / "m.gss", rows=False)
    new = pd.DataFrame({"t": 9, "z": [0, 0, 0, np.nan], "site": ["rough", None, "fine", "fine"]})
    loaded = gss.load(tmp_path / "m.gss")
    noise = np.sqrt(loaded.interval(new, kind="observation").se ** 2 - loaded.interval(new).se ** 2)
    np.testing.assert_allclose(noise, [fit.sigmas["rough"], np.nan, fit.sigmas["fine"], np.nan])
    assert_close(loaded.components(), fit.components(), 1e-9)
    with pytest.raises(gss.DataError, match="no column 'site'"):
        fit.interval(new[["t", "z"]], kind="observation")


@ignore_notes
def test_comparison_counts_the_covariance():
    d = series(100)
    fits = [gss.ssanova(FORMULA, d, solver="exact", **options) for options in ({}, {"ar1": 0.6})]
    table = gss.compare(*fits)
    deviances = [gls(d, correlation(d, fit.ar1 or 0.0), fit.subspaces().theta.iloc[0])[-1] for fit in fits]
    assert 97 * np.log(table.gml[2] / table.gml[1]) == pytest.approx(deviances[1] - deviances[0], abs=1e-6)
    covariance = correlation(d, 0.6) * fits[1].deviance / 100
    expected = np.linalg.slogdet(2 * np.pi * covariance)[1] + 100 + 2 * (fits[1].edf + 1)
    assert table.aic[2] == pytest.approx(expected)
    assert table.r_squared[2] == pytest.approx(1 - np.mean(fits[1].residuals ** 2) / d.y.var(ddof=0))


@ignore_notes
def test_simulated_errors_have_the_fitted_covariance():
    d = series(12, groups=2).drop(index=4)
    model = gss.ssanova("y ~ 1", d, ar1=0.7, order="t", groups="unit", weights="w")._model
    rng = np.random.default_rng(0)
    draws = [model.errors.draw(rng, model.rows) * np.sqrt(d.w) for _ in range(1500)]
    assert_close(np.cov(draws, rowvar=False), correlation(d, 0.7), 0.12)
    assert 0.8 < gss.ssanova(FORMULA, series(), ar1="estimate").coverage(draws=8) <= 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ar1": 1}, "between -1 and 1"),
        ({"ar1": "auto"}, "'estimate'"),
        ({"order": "t"}, "Add ar1="),
        ({"ar1": 0.5, "order": "t"}, r"repeats a value in rows 1 \(0.0\).*groups="),
        ({"ar1": 0.5, "order": "g"}, "holds labels"),
        ({"ar1": 0.5, "order": "tim"}, "no column 'tim'"),
        ({"ar1": 0.5, "groups": "x1"}, "has one row"),
        ({"ar1": -0.5, "order": "x1"}, "irregular times"),
        ({"ar1": 0.5, "variance_by": "site"}, "changes within a series"),
        ({"ar1": "estimate", "method": "ubr", "sigma": 1}, "estimates them"),
        ({"ar1": 0.5, "method": "kfold"}, "not available with ar1="),
        ({"variance_by": "t"}, "3 rows at each level"),
        ({"variance_by": [1, 2]}, "name of a column"),
        ({"covariance": np.eye(20), "ar1": 0.5}, "whole covariance"),
        ({"covariance": np.eye(19)}, r"shape \(19, 19\)"),
        ({"covariance": np.ones(20)}, "weights="),
        ({"covariance": np.ones((20, 20))}, "not positive definite.*row 1 "),
        ({"covariance": np.tri(20)}, "not symmetric"),
        ({"covariance": np.diag([np.nan, *range(1, 20)])}, "missing or infinite.*row 0"),
        ({"covariance": "ar1"}, "matrix of real numbers"),
    ],
)
def test_what_cannot_describe_the_errors_is_refused(options, message):
    with pytest.raises(gss.GssError, match=message):
        gss.ssanova(FORMULA, series(20, groups=2), **options)
