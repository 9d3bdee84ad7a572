"""What every likelihood must satisfy. A new one needs an entry in `ENTRIES`, and nothing else."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import integrate, stats
from statsmodels.miscmodels.tmodel import TLinearModel
from statsmodels.othermod.betareg import BetaModel

import gss_py as gss
from gss_py.data import Rows
from gss_py.likelihoods import KINDS, likelihood_of
from gss_py.likelihoods.joint import Joint

families, LOG = sm.families, sm.families.links.Log()


def glm(family):
    def fit(y, columns, shape):
        own = family(shape) if callable(family) else family
        found = sm.GLM(y, columns, own).fit(tol=1e-12)
        return found.params, found.bse

    return fit


def beta_regression(y, columns, shape):
    found = BetaModel(y, columns).fit(disp=0, method="newton")
    # Ours allows for the fitted coefficients, as REML does.
    assert shape == pytest.approx(np.exp(found.params[-1]) * (1 - columns.shape[1] / len(y)), rel=3e-3)
    return found.params[:-1], found.bse[:-1]


def t_regression(y, columns, shape):
    found = TLinearModel(y, columns).fit(disp=0, method="bfgs")
    assert shape == pytest.approx(found.params[-1] ** 2, rel=0.03)
    return found.params[:-2], found.bse[:-2]


@dataclass
class Entry:
    """`peer` fits a parametric model by another library. Ours is within `slack` of its standard errors."""

    peer: Any
    shape: float | None = None
    given: Any = None
    slack: float = 1e-4
    parameters: tuple = ()


ENTRIES = {
    "beta": Entry(beta_regression, 9.0, slack=0.05),
    "binomial": Entry(glm(families.Binomial())),
    "gamma": Entry(glm(families.Gamma(LOG))),
    "gaussian": Entry(glm(families.Gaussian())),
    "inverse_gaussian": Entry(glm(families.InverseGaussian(LOG))),
    "negative_binomial": Entry(glm(lambda shape: families.NegativeBinomial(alpha=shape)), 0.4),
    "poisson": Entry(glm(families.Poisson())),
    "quasibinomial": Entry(lambda y, x, _: quasi(y, x, families.Binomial())),
    "quasipoisson": Entry(lambda y, x, _: quasi(y, x, families.Poisson())),
    "student_t": Entry(t_regression, 9.0, slack=0.05, parameters=(0.3,)),
    "tweedie": Entry(glm(families.Tweedie(var_power=1.4)), 1.4, slack=0.08, parameters=(0.9,)),
    "tweedie/given": Entry(glm(families.Tweedie(var_power=1.5)), given=families.Tweedie(var_power=1.5)),
}
ETA, WEIGHTS, SCALE = np.array([[-0.8], [0.1], [1.2]]), np.array([1.0, 3.0, 2.0]), 0.3


def quasi(y, columns, family):
    found = sm.GLM(y, columns, family).fit(tol=1e-12, scale="X2")
    return found.params, found.bse


def built(name):
    entry = ENTRIES[name]
    likelihood = likelihood_of(entry.given or name)
    return replace(likelihood, shape=entry.shape or likelihood.shape, parameters=entry.parameters)


def rows_of(y, weights):
    return Rows({}, {}, np.array(y, dtype=float), np.full(len(y), weights), None, pd.RangeIndex(len(y)))


def responses(name, rng, eta, weights):
    """A quasi-likelihood has the moments of its parent, or for Tweedie of a Poisson sum of exponentials."""
    likelihood = built(name.removeprefix("quasi"))
    if name == "tweedie/given":
        size = SCALE / 2 * np.exp(eta[:, 0] / 2) / weights
        return size * rng.standard_gamma(rng.poisson(np.exp(eta[:, 0]) / size))
    return likelihood.draw(rng, rows_of(np.zeros(len(eta)), weights), eta, likelihood.scale or SCALE)


WHOLE = [name for name in ENTRIES if built(name).has_law(WEIGHTS)]


def test_every_likelihood_has_an_entry():
    # These have no response that is an average, and each has a file of its own.
    joint = {name for name, kind in KINDS.items() if issubclass(kind, Joint)}
    assert {*ENTRIES, *joint, "ordinal", "cox", "quantile"} == {*KINDS, "tweedie/given"}


@pytest.mark.parametrize("name", ENTRIES)
def test_the_score_is_the_derivative_of_the_deviance(name):
    likelihood, eta = built(name), np.tile(ETA, (4, 1))
    rows = rows_of(responses(name, np.random.default_rng(0), eta, np.tile(WEIGHTS, 4)), np.tile(WEIGHTS, 4))

    def deviance(at):
        return likelihood.deviances(rows.y, likelihood.mean(at[:, 0]), rows.weights)

    slopes = (deviance(eta - 1e-5) - deviance(eta + 1e-5)) / 4e-5
    assert likelihood.expand(rows, eta).scores[:, 0] == pytest.approx(slopes, rel=1e-6, abs=1e-8)


@pytest.mark.parametrize("name", ENTRIES)
def test_scores_have_mean_zero_and_the_information_as_variance(name):
    likelihood, rng, count = built(name), np.random.default_rng(1), 60_000
    scale = built(name.removeprefix("quasi")).scale or SCALE
    for level, weight in zip(ETA, WEIGHTS, strict=True):
        eta = np.tile(level, (count, 1))
        rows = rows_of(responses(name, rng, eta, weight), weight)
        scores, information = likelihood.expand(rows, eta).scores, likelihood.information(rows, eta)[0]
        assert np.abs(scores.mean(0) / scores.std(0)).max() < 4 / count**0.5
        assert scores.T @ scores / count == pytest.approx(scale * information, rel=0.05)
        mean = likelihood.mean(eta[:1, 0])
        assert rows.y.var() == pytest.approx(scale * likelihood.variance(mean, weight)[0], rel=0.05)


@pytest.mark.parametrize("name", WHOLE)
def test_the_density_integrates_to_one(name):
    likelihood = built(name)
    for level, weight in zip(ETA, WEIGHTS, strict=True):

        def density(y, level=level, weight=weight):
            y = np.atleast_1d(y)
            eta = np.tile(level, (len(y), 1))
            return np.exp(likelihood.log_density(rows_of(y, weight), eta, likelihood.scale or SCALE))

        low, high = likelihood.responses.low, likelihood.responses.high
        if likelihood.is_discrete:
            total = density(np.arange(min(high * weight, 400) + 1) / weight).sum()
        else:
            total = integrate.quad(lambda y: density(y)[0], low, high)[0]
            total += sum(density(edge)[0] for edge in likelihood.edges)
        assert total == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("name", WHOLE)
def test_draws_match_the_distribution_function(name):
    likelihood, rng = built(name), np.random.default_rng(2)
    eta, weights = np.tile(ETA, (3000, 1)), np.tile(WEIGHTS, 3000)
    rows = rows_of(responses(name, rng, eta, weights), weights)
    below, above = likelihood.tails(rows, eta, likelihood.scale or SCALE, rng.uniform(size=len(eta)))
    assert stats.kstest(below, "uniform").pvalue > 1e-3
    assert below + above == pytest.approx(np.ones(len(eta)))


def simulated(name, n, effect):
    rng = np.random.default_rng(3)
    data = pd.DataFrame({"x": rng.uniform(size=n), "z": rng.normal(size=n)})
    eta = effect(data).to_numpy()[:, None]
    return data.assign(y=responses(name, rng, eta, 1.0), truth=built(name).mean(eta[:, 0]))


@pytest.mark.parametrize("name", ENTRIES)
def test_a_parametric_fit_is_that_of_another_library(name):
    entry, data = ENTRIES[name], simulated(name, 500, lambda rows: 0.8 * rows.x - 0.3 * rows.z)
    fit = gss.ssanova("y ~ x + z", data, family=entry.given or name)
    estimates, errors = entry.peer(
        data.y.to_numpy(), sm.add_constant(data[["x", "z"]].to_numpy()), fit.dispersion
    )
    table = fit.coefficients.loc[["x", "z"]]
    assert np.abs((table.estimate - estimates[1:]) / errors[1:]).max() < entry.slack
    assert table.se.to_numpy() == pytest.approx(errors[1:], rel=entry.slack)


@pytest.mark.parametrize("name", ENTRIES)
def test_a_smooth_fit_is_tested_reported_and_saved(name, tmp_path):
    data = simulated(name, 600, lambda rows: np.sin(6 * rows.x))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gss.GssWarning)
        fit = gss.ssanova("y ~ s(x) + s(z)", data, family=ENTRIES[name].given or name)
    bands = fit.interval(data)
    assert ((bands.lower < data.truth) & (data.truth < bands.upper)).mean() > 0.85
    new = fit.interval(data, kind="observation")
    assert ((new.lower <= data.y) & (data.y <= new.upper)).mean() > 0.92
    assert fit.test("s(x)").p_value.max() < 1e-3 < fit.test("s(z)").p_value.min()
    fit.report(tmp_path / "report.html")
    assert "s(x)" in (tmp_path / "report.html").read_text(encoding="utf-8")
    fit.save(tmp_path / "fit.gss")
    again = gss.load(tmp_path / "fit.gss")
    pd.testing.assert_frame_equal(again.interval(data), bands)
    assert str(again.summary()) == str(fit.summary())


@pytest.mark.parametrize("name", WHOLE)
def test_quantiles_invert_the_distribution_function(name):
    likelihood, levels = built(name), np.array([0.2, 0.5, 0.9])
    scale = likelihood.scale or SCALE
    found = likelihood.quantiles(rows_of(np.zeros(3), WEIGHTS), ETA, scale, levels)
    for level, values in zip(levels, found.T, strict=True):
        short, reached = (
            likelihood.tails(rows_of(values, WEIGHTS), ETA, scale, np.full(3, u))[0] for u in (0, 1)
        )
        assert (short < level + 1e-6).all()
        assert (reached > level - 1e-6).all()


def test_quantiles_follow_the_weights_and_the_sources_of_new_rows():
    data = simulated("gaussian", 300, lambda rows: rows.x).assign(
        w=np.resize([1, 4.0, 2], 300), g=["a", "b"] * 150
    )
    fit = gss.ssanova("y ~ x", data, weights="w", variance_by="g")
    found = fit.quantiles(data.assign(x=data.x.where(data.index > 0)), [0.5, stats.norm.cdf(1)])
    assert found.iloc[0].isna().all()
    spread = fit.sigmas[data.g].to_numpy() / np.sqrt(data.w)
    assert (found.iloc[1:, 1] - found.iloc[1:, 0]).to_numpy() == pytest.approx(spread[1:])
    with pytest.raises(gss.FitError, match="between 0 and 1"):
        fit.quantiles(data, [90])
    with pytest.raises(gss.FitError, match="has no classes"):
        fit.probabilities(data)
    with pytest.raises(gss.FitError, match="only a mean and a variance"):
        gss.ssanova("I(y**2) ~ x", data, family="quasipoisson").quantiles(data, 0.5)
