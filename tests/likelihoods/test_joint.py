"""What every likelihood of several predictors must satisfy, and its parametric fits beside others'."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, stats
from scipy.special import expit
from statsmodels.othermod.betareg import BetaModel

import gss_py as gss
from gss_py.data import Rows
from gss_py.likelihoods import KINDS, likelihood_of
from gss_py.likelihoods.joint import LEVERAGE, Joint
from gss_py.likelihoods.spread import SPREADS, with_spread

pytestmark = pytest.mark.filterwarnings("ignore::gss_py.GssWarning")

# Some values of the predictors, and SciPy's log density at them.
CASES = {
    "gaussian": ([[1, -1], [-2, 0.5]], lambda y, m, s: stats.norm.logpdf(y, m, np.exp(s))),
    "student_t": ([[1, -1], [-2, 0.5]], lambda y, m, s: stats.t.logpdf(y, 5, m, np.exp(s))),
    "gamma": ([[1, -3], [-2, 0.5]], lambda y, m, s: stats.gamma.logpdf(y, np.exp(-s), scale=np.exp(m + s))),
    "beta": (
        [[1, 3], [-1, 1]],
        lambda y, m, s: stats.beta.logpdf(y, expit(m) * np.exp(s), expit(-m) * np.exp(s)),
    ),
    "negative_binomial": (
        [[3, -2], [0, 1], [6, -8]],
        lambda y, m, s: stats.nbinom.logpmf(y, np.exp(-s), expit(-m - s)),
    ),
    "zero_inflated_poisson": (
        [[2, -1], [0, 0.5]],
        lambda y, m, z: np.log(expit(z) * (y == 0) + expit(-z) * stats.poisson.pmf(y, np.exp(m))),
    ),
    "zero_inflated_negative_binomial": (
        [[3, -1, -1], [1, 0, 0.5]],
        lambda y, m, s, z: np.log(
            expit(z) * (y == 0) + expit(-z) * stats.nbinom.pmf(y, np.exp(-s), expit(-m - s))
        ),
    ),
    "multinomial": (
        [[1, -1], [0.3, 0.5]],
        lambda y, a, b: a * (y == 1) + b * (y == 2) - np.log(1 + np.exp(a) + np.exp(b)),
    ),
}


def built(name, level):
    """The least variance is a share of that at the usual level, so a level by the truth makes it tiny."""
    family = likelihood_of(name)
    family = family if isinstance(family, Joint) else with_spread(family)
    return replace(family, parameters=tuple(np.array(level, dtype=float)), average=2.0)


def drawn(family, eta, seed=0, weight=None):
    weights = None if weight is None else np.full(len(eta), weight)
    rows = Rows({}, {}, np.zeros(len(eta)), weights, None, pd.RangeIndex(len(eta)))
    return replace(rows, response=family.draw(np.random.default_rng(seed), rows, eta, 1.0))


def test_every_one_has_a_case():
    joint = {name for name, kind in KINDS.items() if issubclass(kind, Joint)}
    assert set(CASES) == joint | {kind.name for kind in SPREADS}


@pytest.mark.parametrize("name", CASES)
def test_the_log_likelihood_is_scipys_and_the_scores_are_its_derivatives(name):
    levels, density = CASES[name]
    for level in levels:
        family, eta = built(name, level), np.tile(np.array(level, dtype=float), (20, 1))
        rows = drawn(family, eta)
        assert family.derivatives(rows, eta)[0] == pytest.approx(density(rows.y, *eta.T), abs=1e-4)
        assert family.log_density(rows, eta, 1.0) == pytest.approx(density(rows.y, *eta.T), abs=1e-6)
        family, eta = replace(family, floor=0.1), eta + 0.2
        rows = replace(rows, weights=np.linspace(1, 3, 20), structure={LEVERAGE: np.full(20, 0.3)})
        for k, step in enumerate(1e-5 * np.eye(len(level))):
            change = family.objective(rows, eta - step)[0] - family.objective(rows, eta + step)[0]
            assert family.objective(rows, eta)[1][:, k].sum() == pytest.approx(
                change / 4e-5, rel=1e-4, abs=1e-4
            )


@pytest.mark.parametrize("name", CASES)
def test_the_information_is_the_covariance_of_the_scores_and_residuals_are_normal(name):
    for level in CASES[name][0]:
        family, eta = built(name, level), np.tile(np.array(level, dtype=float), (40_000, 1))
        rows = drawn(family, eta, weight=None if family.counts_rows else 2.0)
        scores, information = family.derivatives(rows, eta)[1], family.fisher(rows.take(slice(1)), eta[:1])[0]
        standard = scores @ np.linalg.inv(np.linalg.cholesky(information)).T
        assert np.abs(standard.mean(axis=0)).max() < 0.02
        assert np.cov(standard.T) == pytest.approx(np.eye(len(level)), abs=0.08)
        uniform = np.random.default_rng(1).random(3000)
        normal = family.normal_scores(rows.take(slice(3000)), eta[:3000], 1.0, uniform)
        assert stats.kstest(normal, "norm").pvalue > 1e-3


def parametric(name, level, **sides):
    rng = np.random.default_rng(5)
    data = pd.DataFrame({"x": rng.uniform(-1, 1, 2000), "z": rng.normal(size=2000)})
    eta = np.array(level, dtype=float) + np.outer(data.z, [0, 0, 0.5][-len(level) :])
    eta[:, 0] += 0.7 * data.x
    data["y"] = drawn(built(name, level), eta).y
    return data, gss.ssanova("y ~ x", data, family=name, **sides).coefficients


def assert_agree(table, estimates, errors, slack):
    assert np.abs((table.estimate - estimates) / errors).max() < slack[0]
    assert table.se.to_numpy() == pytest.approx(np.array(errors), rel=slack[1])


def test_a_multinomial_is_that_of_statsmodels():
    data, table = parametric("multinomial", [0.5, -0.5])
    peer = sm.MNLogit(data.y, sm.add_constant(data.x)).fit(disp=0)
    assert list(table.index) == ["1: Intercept", "1: x", "2: Intercept", "2: x"]
    assert_agree(table, peer.params.to_numpy().T.ravel(), peer.bse.to_numpy().T.ravel(), (1e-3, 1e-4))


def test_zero_inflated_fits_are_those_of_statsmodels():
    """Its standard errors are from the observed information, and ours from the expected."""
    data, table = parametric("zero_inflated_poisson", [1, -1], zeros="z")
    columns = data.y, sm.add_constant(data.x), sm.add_constant(data.z)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        peer = sm.ZeroInflatedPoisson(*columns).fit(disp=0, gtol=1e-9, maxiter=200)
        assert_agree(table, *(own.to_numpy()[[2, 3, 0, 1]] for own in (peer.params, peer.bse)), (0.01, 0.06))
        data, table = parametric("zero_inflated_negative_binomial", [2, -1, -1], zeros="z")
        peer = sm.ZeroInflatedNegativeBinomialP(data.y, *columns[1:]).fit(disp=0, gtol=1e-9, maxiter=200)
    estimates, errors = (own.to_numpy()[[2, 3, 4, 0, 1]] for own in (peer.params, peer.bse))
    errors[2], estimates[2] = errors[2] / estimates[2], np.log(estimates[2])
    assert_agree(table, estimates, errors, (0.01, 0.06))


def test_a_beta_with_a_changing_precision_is_that_of_statsmodels():
    data, table = parametric("beta", [0.5, 2], spread="z")
    peer = BetaModel(data.y, sm.add_constant(data.x), sm.add_constant(data.z)).fit(disp=0, method="newton")
    assert_agree(table, peer.params.to_numpy(), peer.bse.to_numpy(), (0.06, 0.04))


@pytest.mark.parametrize(
    ("name", "level"), [("gamma", [1, -1]), ("negative_binomial", [2, -1]), ("student_t", [0, 0])]
)
def test_a_changing_dispersion_is_near_the_maximum_of_scipys_likelihood(name, level):
    """Ours allows for the mean's coefficients, as REML does."""
    data, table = parametric(name, level, spread="z")

    def loss(b):
        mean, spread = b[0] + b[1] * data.x, b[2] + b[3] * data.z
        if name == "student_t":
            return -stats.t.logpdf(data.y, 1 / b[4], mean, np.exp(spread)).sum()
        return -CASES[name][1](data.y, mean, spread).sum()

    start = [level[0], 0.7, level[1], 0.5, *[0.2] * (name == "student_t")]
    found = optimize.minimize(loss, start, method="SLSQP", tol=1e-9).x
    assert np.abs((table.estimate - found[:4]) / table.se).max() < 0.1


def test_a_gaussian_spread_is_the_restricted_likelihoods():
    rng = np.random.default_rng(2)
    data = pd.DataFrame(rng.normal(size=(30, 4)), columns=list("abcz"))
    data["y"] = data.a + np.exp(data.z / 2) * rng.normal(size=30)
    columns = sm.add_constant(data[["a", "b", "c"]])

    def weighted(b):
        return sm.WLS(data.y, columns, np.exp(-2 * (b[0] + b[1] * data.z))).fit()

    def loss(b):
        fit = weighted(b)
        return fit.ssr - np.log(fit.model.weights).sum() - np.linalg.slogdet(fit.normalized_cov_params)[1]

    found = optimize.minimize(loss, [0, 0.5]).x
    table, mean = gss.ssanova("y ~ a + b + c", data, spread="~ z").coefficients, weighted(found)
    assert table.estimate.to_numpy() == pytest.approx([*mean.params, *found], abs=2e-3)
    assert table.se[:4].to_numpy() == pytest.approx(np.diag(mean.normalized_cov_params) ** 0.5, rel=3e-3)
