"""Student's t under gross outliers, and Tweedie's series against plain sums."""

import numpy as np
import pandas as pd
import pytest
from budgets import fit_within, sketching
from scipy import optimize, stats
from scipy.special import logsumexp

import gss_py as gss
from gss_py.likelihoods.compound import log_peak, positive_tails

pytestmark = pytest.mark.filterwarnings("ignore::gss_py.GssWarning")


def wave(n=300, seed=0):
    rng = np.random.default_rng(seed)
    x = np.sort(rng.uniform(size=n))
    return pd.DataFrame({"x": x, "truth": np.sin(6 * x), "y": np.sin(6 * x) + 0.3 * rng.normal(size=n)})


def amounts(n, power=1.4, phi=2.0):
    data, rng, alpha = wave(n), np.random.default_rng(1), (2 - power) / (power - 1)
    rate = np.exp(data.truth * (2 - power)) / (phi * (2 - power))
    return data.assign(y=rng.gamma(rng.poisson(rate) * alpha) * np.exp(data.truth) / (rate * alpha))


@pytest.mark.parametrize("wild", [[7, 90, 170, 260], [0, 1, 2, 3], range(0, 300, 7)])
@pytest.mark.parametrize("size", [10.0, 1e9])
def test_gross_outliers_hardly_move_a_t_fit(wild, size):
    data = wave()
    spoilt = data.assign(y=data.y + size * data.index.isin(wild))
    clean, fit = (gss.ssanova("y ~ s(x)", rows, family="student_t") for rows in (data, spoilt))
    assert fit.converged
    assert np.sqrt(np.mean(((fit.fitted - clean.fitted) / clean.interval().se) ** 2)) < 0.8
    assert 0.2 < fit.sigma < 0.45


def test_the_note_on_outliers_points_to_a_family_that_silences_it():
    data = wave()
    data.loc[100, "y"] = 500.0
    assert "family='student_t'" in gss.ssanova("y ~ s(x)", data).notes[0]
    assert not gss.ssanova("y ~ s(x)", data, family="student_t").notes


def test_a_t_fit_finds_its_degrees_of_freedom_in_any_units():
    data = wave(3000)
    data["y"] = data.truth + 0.5 * np.random.default_rng(2).standard_t(5, 3000)
    fit, moved = (gss.ssanova(f"{y} ~ s(x)", data, family="student_t") for y in ("y", "I(1e6 + y / 1000)"))
    assert fit.summary().to_dict()["df"] == pytest.approx(5, rel=0.2)
    assert (fit.sigma, 1000 * moved.sigma) == pytest.approx((0.5, 0.5), rel=0.06)
    assert (1000 * (moved.fitted - 1e6)).to_numpy() == pytest.approx(fit.fitted, abs=1e-3)
    assert gss.compare(fit, gss.ssanova("y ~ s(x)", data)).delta_aic.iloc[1] > 100


def test_mostly_equal_responses_are_refused():
    with pytest.raises(gss.DataError, match=r"is 0 in 8\d% of the rows"):
        gss.ssanova("y ~ s(x)", wave().eval("y = y * (x > 0.85)"), family="student_t")


@pytest.mark.parametrize("alpha", [0.02, 0.5, 3.0, 19.0])
def test_the_series_are_the_full_sums(alpha):
    rate, counts = np.geomspace(1e-3, 3000, 8000), np.arange(1, 4000)[:, None]
    few = rate[::200]
    chances, law = stats.poisson.logpmf(counts, few), stats.gamma(counts * alpha, scale=1 / (few * alpha))
    peak = logsumexp(chances + law.logpdf(1.0), axis=0)
    assert log_peak(few, alpha) == pytest.approx(peak, abs=2e-5)
    assert log_peak(rate, alpha)[::200] == pytest.approx(peak, abs=2e-5)
    tails = [np.sum(np.exp(chances) * tail(1.1), axis=0) for tail in (law.cdf, law.sf)]
    assert positive_tails(np.full(len(few), 1.1), few, alpha) == pytest.approx(np.array(tails), abs=2e-5)


def test_tweedie_maximises_its_likelihood_and_expects_the_zeros_seen():
    data = amounts(1500)
    fit = gss.ssanova("y ~ truth", data, family="tweedie")
    y, mean, counts = data.y.to_numpy(), fit.fitted.to_numpy(), np.arange(1, 40)[:, None]

    def misfit(point):
        phi, power = point
        rate, alpha = mean ** (2 - power) / (phi * (2 - power)), (2 - power) / (power - 1)
        sizes = stats.gamma.logpdf(y + (y == 0), counts * alpha, scale=mean / (rate * alpha))
        return (
            -2 * np.where(y > 0, logsumexp(stats.poisson.logpmf(counts, rate) + sizes, axis=0), -rate).sum()
        )

    best = optimize.minimize(misfit, [2.0, 1.4], method="L-BFGS-B", bounds=[(1, 3), (1.2, 1.6)])
    assert [fit.dispersion, fit.summary().to_dict()["power"]] == pytest.approx(best.x, rel=3e-3)
    assert gss.compare(fit, fit).aic.iloc[0] == pytest.approx(best.fun + 2 * 4, abs=0.02)
    zeros = fit.quantiles(data, np.arange(0.025, 1, 0.05)) == 0
    assert zeros.to_numpy().mean() == pytest.approx(np.mean(y == 0), abs=0.02)


@pytest.mark.parametrize("family", ["student_t", "tweedie"])
def test_a_sketch_gives_the_fit_to_all_the_rows(family):
    data = amounts(9000) if family == "tweedie" else wave(9000)
    whole = gss.ssanova("y ~ s(x)", data, family=family).interval()
    sketched = fit_within(sketching(3000, 3000), "y ~ s(x)", data, family=family).interval(data)
    assert np.abs((sketched.fit - whole.fit) / whole.se).max() < 0.2
    assert sketched.se.to_numpy() == pytest.approx(whole.se, rel=0.1)
