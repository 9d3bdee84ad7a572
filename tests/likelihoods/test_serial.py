"""ar1= under a family: estimating equations with an AR(1) working correlation."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.signal import lfilter
from scipy.special import ndtr
from scipy.stats import poisson

import gss_py as gss

pytestmark = pytest.mark.filterwarnings("ignore::gss_py.GssWarning")


def counts(seed, series=12, length=50, rho=0.7):
    """Poisson margins, tied by an AR(1) copula. `null` varies slowly and has no effect."""
    rng, n = np.random.default_rng(seed), series * length

    def serial(rho):
        return lfilter([(1 - rho**2) ** 0.5], [1, -rho], rng.normal(size=(series, length + 50)))[
            :, 50:
        ].ravel()

    data = pd.DataFrame({"id": np.arange(n) // length, "t": np.arange(n) % length, "x": rng.uniform(size=n)})
    data["null"], data["truth"] = serial(0.9), np.exp(2 + np.sin(data.t / 8) / 2 + data.x / 3)
    return data.assign(y=poisson.ppf(ndtr(serial(rho)), data.truth))


SERIES = {"order": "t", "groups": "id"}


@pytest.mark.parametrize(
    ("family", "theirs"),
    [("poisson", sm.families.Poisson()), ("gamma", sm.families.Gamma(sm.families.links.Log()))],
)
def test_a_parametric_fit_solves_the_equations_of_statsmodels(family, theirs):
    data = counts(0).assign(y=lambda d: d.y + 1)
    structure = sm.cov_struct.Autoregressive(grid=True)
    structure.dep_params = 0.6
    model = sm.GEE.from_formula(
        "y ~ x + t + null", "id", data, family=theirs, cov_struct=structure, update_dep=False
    )
    peer = model.fit(ctol=1e-12, maxiter=200, cov_type="naive", scale=1.0)
    shuffled = data.sample(frac=1, random_state=0)
    fit = gss.ssanova(
        "y ~ x + t + null", shuffled, family=theirs if family == "gamma" else family, ar1=0.6, **SERIES
    )
    np.testing.assert_allclose(fit.coefficients.estimate, peer.params, rtol=1e-4)
    np.testing.assert_allclose(fit.coefficients.se / fit.sigma, peer.bse, rtol=1e-3)


@pytest.mark.slow
def test_the_correlation_is_estimated_and_the_tests_keep_their_level():
    found = []
    for seed in range(60):
        data = counts(seed)
        fit = gss.ssanova("y ~ s(t) + x + null", data, family="poisson", ar1="estimate", **SERIES)
        naive, band = gss.ssanova("y ~ s(t) + x + null", data, family="poisson"), fit.interval()
        assert fit.converged
        found.append(
            [
                fit.ar1,
                data.truth.between(band.lower, band.upper).mean(),
                fit.test("null", draws=199).p_value.GML <= 0.05,
                naive.test("null", draws=199).p_value.GML <= 0.05,
            ]
        )
    rho, coverage, level, naive_level = np.mean(found, axis=0)
    assert rho == pytest.approx(0.69, abs=0.02) and 0.92 < coverage < 0.99
    assert level < 0.12 and naive_level > 0.2


def test_the_advice_of_the_note_works(tmp_path):
    data = counts(1, series=1, length=600).assign(t=lambda d: d.t % 50)
    data["y"] = poisson.ppf(poisson.cdf(data.y - 1, data.truth) + poisson.pmf(data.y, data.truth) / 2, 9.0)
    before = gss.ssanova("y ~ s(x)", data, family="poisson")
    assert any(note.code == "autocorrelation" and "ar1='estimate'" in note for note in before.notes)
    fit = gss.ssanova("y ~ s(x)", data, family="poisson", ar1="estimate")
    assert not fit.notes and "AR(1)" in str(fit.summary())
    fit.report(tmp_path / "report.html")
    assert "Pearson residuals are taken to be AR(1)" in (tmp_path / "report.html").read_text()
    fit.save(tmp_path / "fit.gss")
    pd.testing.assert_frame_equal(gss.load(tmp_path / "fit.gss").anova(draws=99), fit.anova(draws=99))


@pytest.mark.parametrize("family", ["binomial", "negative_binomial", "quasipoisson"])
def test_other_families_converge(family):
    data = counts(2)
    data["y"] = 1.0 * (data.y > 9) if family == "binomial" else data.y
    fit = gss.ssanova("y ~ s(t) + s(x)", data, family=family, ar1="estimate", **SERIES)
    assert fit.converged and 0.3 < fit.ar1 < 0.8
    assert fit.interval(kind="bootstrap", draws=40).notna().all(axis=None)


def test_what_needs_a_joint_distribution_is_refused():
    data = counts(3)
    fit = gss.ssanova("y ~ s(t)", data, family="poisson", ar1=0.5, **SERIES)
    with pytest.raises(gss.FitError, match="no joint distribution"):
        fit.simulate()
    with pytest.raises(gss.FitError, match="no likelihood to score"):
        gss.compare(fit, gss.ssanova("y ~ t", data, family="poisson"))
    with pytest.raises(gss.FitError, match="describes Gaussian errors"):
        gss.ssanova("y ~ s(t)", data, family="student_t", ar1=0.5)
