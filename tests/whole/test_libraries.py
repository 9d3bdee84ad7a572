"""What the code takes for granted of statsmodels and DAQP, against closed forms."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from scipy.optimize import nnls
from simulate import assert_close, predictors

import gss_py as gss
from gss_py.data import Rows
from gss_py.likelihoods import likelihood_of

families, links = sm.families, sm.families.links

# For each link, μ and 1 − μ without cancellation.
MEANS = {
    links.Logit: (stats.logistic.cdf, stats.logistic.sf),
    links.Probit: (stats.norm.cdf, stats.norm.sf),
    links.Cauchy: (stats.cauchy.cdf, stats.cauchy.sf),
    links.CLogLog: (stats.gumbel_l.cdf, stats.gumbel_l.sf),
    links.LogLog: (stats.gumbel_r.cdf, stats.gumbel_r.sf),
}


@pytest.mark.parametrize("link", MEANS)
def test_statsmodels_clips_no_link_within_the_range_that_is_used(link):
    family = likelihood_of(families.Binomial(link()))
    eta = np.linspace(*family.link.clipped(np.array([-np.inf, np.inf])), 41)
    mean, rest = (function(eta) for function in MEANS[link])
    density = MEANS[link][0].__self__.pdf(eta)
    assert family.mean(eta) == pytest.approx(mean, rel=1e-5, abs=0)
    assert family.slope(eta) == pytest.approx(density, rel=1e-9, abs=0)
    # 1 − μ is as small as 1e-13, and so has three digits.
    rows = Rows({}, {}, None, None, None, pd.RangeIndex(41))
    assert family.information(rows, eta[:, None]).ravel() == pytest.approx(
        density**2 / (mean * rest), rel=2e-3, abs=0
    )
    assert family.deviances(np.ones(41), mean, 1.0) == pytest.approx(-2 * np.log(mean), rel=1e-6, abs=1e-12)


@pytest.mark.parametrize(
    "given",
    [
        families.Poisson(),
        families.Gamma(),
        families.InverseGaussian(),
        families.NegativeBinomial(alpha=0.3),
        families.NegativeBinomial(alpha=1e-10),
        *(families.Tweedie(var_power=power) for power in (1, 1.5, 2, 2.5, 3)),
    ],
)
@pytest.mark.parametrize("unit", [1e-20, 1.0, 1e6])
def test_a_deviance_is_the_integral_of_its_score_in_any_units(given, unit):
    family, (nodes, weights) = likelihood_of(given), np.polynomial.legendre.leggauss(30)
    y, mean = np.array([2.0 * unit]), np.array([0.7 * unit])
    between = mean + (y - mean) * (nodes + 1) / 2
    expected = (y - mean) * (weights @ ((y - between) / family.variance(between)))
    assert family.deviances(y, mean, 1.0) == pytest.approx(expected, rel=1e-7, abs=0)


def test_a_family_with_a_variance_function_of_its_own_is_refused():
    family = families.Binomial()
    family.variance = lambda mean: (mean * (1 - mean)) ** 2
    with pytest.raises(gss.FitError, match="variance function"):
        gss.ssanova("x2 ~ s(x1)", predictors(30, 0), family=family)


@pytest.mark.parametrize("order", ["C", "F"])
def test_daqp_gives_the_shortest_point_and_its_active_rows_from_any_start(order):
    import daqp

    rng = np.random.default_rng(0)
    rows, needed = rng.normal(size=(8, 12)), rng.normal(size=8)
    # The dual problem is a non-negative least squares (Lawson and Hanson's least-distance program).
    dual = nnls(np.vstack([rows.T, needed]), np.eye(13)[-1])[0]
    expected = rows.T @ dual / (1 - needed @ dual)
    for start in (0, 1):
        limits, sense = (-needed, np.full(8, -1e30)), np.full(8, start, dtype=np.intc)
        w, _, status, details = daqp.solve(
            np.eye(12), np.zeros(12), np.array(-rows, order=order), *limits, sense
        )
        assert status == 1 and ((details["lam"] != 0) == (dual > 0)).all()
        assert_close(w, expected, 1e-9)
