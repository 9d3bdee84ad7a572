"""Counts that do not follow their family: the fit must end soon, and its notes must name the real cause."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from simulate import codes, ignore_notes

import gss_py as gss

pytestmark = ignore_notes
SURFACE = "y ~ s(x) + s(u) + ti(x, u)"


def drawn(n, response, seed=0):
    rng = np.random.default_rng(seed)
    x, u = rng.uniform(size=(2, n))
    return pd.DataFrame({"x": x, "u": u, "y": response(rng, x, u)})


def overdispersed(rng, x, u):
    return rng.poisson(rng.gamma(0.5, 2 * np.exp(2 + np.sin(6 * x) + u)))


@pytest.mark.parametrize("n", [700, 8000])
def test_the_basis_does_not_follow_overdispersion(n):
    fit = gss.ssanova(SURFACE, drawn(n, overdispersed), family="poisson")
    assert fit.edf < 600 and fit.converged
    assert codes(fit) == ["detail_left_out", "overdispersion"]


def test_overdispersed_zeros_are_not_taken_for_a_region_of_zeros():
    fit = gss.ssanova(SURFACE, drawn(150, overdispersed), family="poisson")
    assert codes(fit) == ["overdispersion"]


@pytest.mark.slow
def test_large_counts_get_all_the_detail_that_they_show():
    """Until the basis is large enough, these look overdispersed too."""

    def mean(x, u):
        return np.exp(6 + np.sin(14 * x * u) + np.sin(25 * x) / 3)

    data = drawn(3000, lambda rng, x, u: rng.poisson(mean(x, u)))
    truth = mean(data.x, data.u)
    fit, full = (gss.ssanova(SURFACE, data, family="poisson", effort=effort) for effort in ("normal", "full"))
    assert not fit.notes and fit.edf > 200
    assert np.mean((fit.fitted - truth) ** 2 / truth) <= np.mean((full.fitted - truth) ** 2 / truth)
    assert truth.between(*fit.interval()[["lower", "upper"]].T.to_numpy()).mean() > 0.93


@pytest.mark.parametrize("seed", range(4))
def test_rare_events_are_not_taken_for_correlation(seed):
    """The rows that the check reads may hold no event at all."""
    data = drawn(60_000, lambda rng, x, u: rng.binomial(1, expit(x - 8.5)), seed)
    assert "autocorrelation" not in codes(gss.ssanova("y ~ s(x)", data, family="binomial"))


def test_events_in_runs_are_taken_for_correlation():
    data = drawn(3000, lambda rng, x, u: np.repeat(rng.binomial(1, 0.03, 1000), 3))
    assert "autocorrelation" in codes(gss.ssanova("y ~ s(x)", data, family="binomial"))
