"""Densities from samples, against SciPy's distributions and quadrature."""

import json
import runpy
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats
from simulate import codes, warns_of
from statsmodels.datasets import fair

import gss_py as gss

SHARES = np.array([1e-6, 0.01, 0.2, 0.5, 0.9, 0.999])


def rng(seed=0):
    return np.random.default_rng(seed)


def humps(n, seed=0):
    return rng(seed).normal(np.resize([-1.5, 1.5], n), 0.6)


def areas(estimate, cuts):
    """Between neighbouring cuts, by adaptive quadrature of the pdf."""
    widths = np.diff(cuts)
    return integrate.quad_vec(lambda t: estimate.pdf(cuts[:-1] + t * widths) * widths, 0, 1, epsabs=1e-8)[0]


def box_mass(estimate, cuts, order):
    """By Gauss's rule on each axis' own cuts."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    places = [(own[:-1, None] + np.outer(np.diff(own), nodes + 1) / 2).ravel() for own in cuts]
    total = estimate.pdf(np.stack(np.meshgrid(*places, indexing="ij"), axis=-1))
    for own in reversed(cuts):
        total = total @ np.outer(np.diff(own), weights / 2).ravel()
    return total


@pytest.fixture(scope="module")
def two_humps():
    return gss.density(pd.Series(humps(500), name="<b>depth</b>"))


@pytest.fixture(scope="module")
def pair():
    x, noise = rng().normal(size=(2, 600))
    return gss.density("~ s(a) + s(b) + ti(a, b)", {"a": x, "b": 0.6 * x + 0.8 * noise})


SAMPLES = {
    "three values": [1.0, 2.0, 4.0],
    "ten values": rng().normal(size=10),
    "two humps": humps(500),
    "exponential": rng().exponential(size=500),
    "uniform": rng().uniform(3, 5, 200),
    "Cauchy": rng().standard_cauchy(500),
    "Pareto": rng().pareto(0.7, 500),
    "an outlier": np.append(rng().normal(size=300), 1e6),
    "rounded": rng().normal(size=2000).round(),
    "many": humps(100_000),
}


@pytest.mark.parametrize("name", SAMPLES)
def test_the_pdf_integrates_to_one_and_agrees_with_the_cdf_and_quantiles(name):
    estimate, tail = gss.density(SAMPLES[name]), np.geomspace(1e-10, 0.05, 400)
    shares = np.concatenate([tail, np.linspace(0.06, 0.94, 45), 1 - tail[::-1]])
    cuts = estimate.quantile(shares)
    # More cuts, for a gap in the sample that no quantile falls in.
    finer = np.union1d(cuts, np.sinh(np.linspace(*np.arcsinh(cuts[[0, -1]]), 200)[1:-1]))
    below = np.cumsum(areas(estimate, finer))
    assert below[-1] == pytest.approx(1, abs=1e-7)
    assert_allclose(below, estimate.cdf(finer[1:]), atol=1e-7)
    assert_allclose(estimate.cdf(cuts), shares, atol=1e-10)


def test_no_mass_hides_beyond_the_quantiles(two_humps):
    tails = [integrate.quad(two_humps.pdf, *ends, epsabs=1e-8)[0] for ends in [(-np.inf, -4), (4, np.inf)]]
    assert sum(tails) + areas(two_humps, np.linspace(-4, 4, 41)).sum() == pytest.approx(1, abs=1e-7)


def test_the_smoothest_fit_on_an_interval_is_the_truncated_exponential_of_maximum_likelihood():
    x = stats.truncexpon(2).rvs(400, random_state=1)
    estimate, grid = gss.density(x, domain=(0, 2), df=2), np.linspace(0, 2, 9)
    slopes = np.diff(estimate.logpdf(grid)) / np.diff(grid)
    assert_allclose(slopes, slopes[0], atol=1e-3)
    assert stats.truncexpon(-2 * slopes[0], scale=-1 / slopes[0]).mean() == pytest.approx(x.mean(), abs=1e-3)


@pytest.mark.parametrize(
    "truth", [stats.norm(), stats.expon(), stats.t(3)], ids=["normal", "exponential", "t"]
)
def test_it_beats_the_kernel_estimate_and_its_band_covers(truth):
    grid, errors, coverage = np.linspace(-5, 8, 400), [], []
    for seed in range(6):
        x = truth.rvs(500, random_state=seed)
        estimate = gss.density(x)
        errors.append(
            [np.sum((f(grid) - truth.pdf(grid)) ** 2) for f in (estimate.pdf, stats.gaussian_kde(x))]
        )
        band = estimate.interval(x)
        coverage.append(np.mean((band.lower < truth.pdf(x)) & (truth.pdf(x) < band.upper)))
    ours, kernel = np.mean(errors, axis=0)
    assert ours < kernel
    assert np.mean(coverage) > 0.85


def test_a_normal_fit_has_the_standard_errors_of_its_mean_and_variance():
    x = stats.norm.ppf((np.arange(400) + 0.5) / 400)
    z = np.array([-2, -1, 0, 0.5, 1.5])
    band = gss.density(x).interval(z)
    assert_allclose(band.fit, stats.norm.pdf(z), rtol=0.02)
    assert_allclose(band.se / band.fit, np.sqrt((z**2 + (z**2 - 1) ** 2 / 2) / 400), rtol=0.05)


def test_a_fast_ripple_is_found():
    x = rng().uniform(size=8000)
    x = x[rng(1).uniform(size=8000) < 0.5 + 0.3 * np.sin(50 * np.pi * x)]
    grid = np.linspace(0, 1, 500)
    assert np.std(gss.density(x, domain=(0, 1)).pdf(grid) - 0.6 * np.sin(50 * np.pi * grid)) < 0.2


@pytest.mark.parametrize("domain", [(0, 1), (0, np.inf), (-np.inf, 1), (-50, 50)])
def test_a_stated_support_holds_all_the_mass(domain):
    estimate = gss.density(rng().beta(1, 2, 300), domain=domain)
    lower, upper = domain
    assert estimate.domain == domain
    assert_array_equal(estimate.pdf([lower - 1e-9, upper + 1e-9]), 0)
    assert_array_equal(estimate.cdf(domain), [0, 1])
    assert_array_equal(estimate.quantile([0, 1]), domain)
    assert areas(estimate, np.linspace(max(lower, -4), min(upper, 5), 91)).sum() == pytest.approx(1, abs=1e-7)


def test_an_abrupt_end_is_found_unless_the_domain_forbids_it():
    x = SAMPLES["exponential"]
    assert gss.density(x).domain == (0, np.inf)
    assert "stops abruptly" in str(gss.density(x).summary())
    assert gss.density(x, domain=(-np.inf, np.inf)).pdf(-0.01) > 0


@pytest.mark.parametrize(("factor", "shift"), [(1e-9, 0), (1e9, 0), (1, 1e6)])
def test_units_and_order_do_not_matter(two_humps, factor, shift):
    other, x = gss.density(humps(500)[::-1] * factor + shift), np.linspace(-3, 3, 13)
    assert_allclose(other.interval(x * factor + shift) * factor, two_humps.interval(x), rtol=1e-4)


def test_dates_are_numbers_of_days():
    days, start = rng().normal(100, 20, 200), pd.Timestamp("2020-01-01")
    dated, plain = gss.density(pd.Series(start + pd.to_timedelta(days, "D"))), gss.density(days)
    assert dated.pdf(start + pd.Timedelta(days=90)) == pytest.approx(plain.pdf(90), rel=1e-4)
    assert (dated.quantile(0.3) - start) / pd.Timedelta(days=1) == pytest.approx(
        plain.quantile(0.3), abs=1e-3
    )
    assert dated.plot().axes[0].get_ylabel() == "Density per day"


def test_rounding_makes_no_spikes():
    grid = np.linspace(-3, 3, 61)
    assert_allclose(gss.density(SAMPLES["rounded"]).pdf(grid), stats.norm.pdf(grid), atol=0.02)
    ratings = gss.density(rng(1).integers(1, 6, 500))
    assert ratings.domain == (0.5, 5.5)
    assert_allclose(ratings.pdf(np.linspace(0.5, 5.5, 21)), 0.2, atol=0.04)


@pytest.mark.slow
def test_no_mass_hides_between_the_nodes():
    """Two thirds of this sample are zeros, and the rest are heaped. GML's own fit has a spike unseen."""
    x = fair.load_pandas().data.affairs
    with pytest.warns(gss.GssWarning):
        estimate = gss.density(x)
    places = [0.3, 1.1, 3.7, 10]
    assert_allclose(estimate.cdf(places), [(x <= place).mean() for place in places], atol=0.02)


def test_heavy_tails_leave_the_centre_sharp():
    x = np.array([0, 1, -3, 10, -30])
    assert_allclose(gss.density(SAMPLES["Cauchy"]).logpdf(x), stats.cauchy.logpdf(x), atol=0.5)


@pytest.mark.parametrize(
    ("x", "code", "facts"),
    [
        (np.append(rng().normal(size=200), np.zeros(30)), "point_mass", "exactly 0.0 in 30 rows"),
        (np.repeat(humps(60), 2), "copied_values", ""),
    ],
    ids=["atom", "copies"],
)
def test_ties_that_are_not_rounding_get_a_note(x, code, facts):
    with warns_of(code, facts):
        assert codes(gss.density(x, df=5))[0] == code


def test_a_cycle_joins_up():
    hours = rng().vonmises(0, 2, 500) * 12 / np.pi
    estimate, grid = gss.density("~ s(h, period=24)", {"h": hours % 24}), np.linspace(0, 24, 25)
    assert_allclose(estimate.pdf(grid), stats.vonmises.pdf(grid * np.pi / 12, 2) * np.pi / 12, atol=0.015)
    assert_allclose(estimate.pdf(grid - 48), estimate.pdf(grid))
    assert areas(estimate, grid).sum() == pytest.approx(1, abs=1e-7)


def test_a_jump_is_a_step():
    x = np.append(rng().uniform(0, 1, 900), rng(1).uniform(1, 2, 300))
    estimate = gss.density("~ s(x) + jump(x, at=1)", {"x": x}, domain=(0, 2))
    assert_allclose(estimate.pdf([0.999, 1.001]), [0.75, 0.25], rtol=0.2)
    assert areas(estimate, np.linspace(0, 2, 11)).sum() == pytest.approx(1, abs=1e-7)


def test_an_expression_has_its_own_density():
    x = humps(300)
    estimate = gss.density("~ s(log(w))", {"w": np.exp(x)})
    assert estimate.pdf({"w": [np.e]}).item() == pytest.approx(gss.density(x).pdf(1.0), rel=1e-4)


def test_answers_match_the_question_and_gaps_are_dropped(two_humps):
    answer = two_humps.pdf(pd.Series([0.0, np.nan, np.inf], ["a", "b", "c"]))
    pd.testing.assert_series_equal(answer, pd.Series([two_humps.pdf(0), np.nan, 0], answer.index, name="pdf"))
    assert list(answer.index) == ["a", "b", "c"]
    assert two_humps.cdf(np.zeros((2, 3))).shape == (2, 3)
    assert two_humps.pdf([]).shape == (0,)
    gappy = gss.density(np.append(humps(500), np.nan))
    assert (gappy.nobs, gappy.pdf(0)) == (500, two_humps.pdf(0))


def test_draws_follow_the_cdf(two_humps, pair):
    assert stats.kstest(two_humps.sample(20_000), two_humps.cdf).pvalue > 0.01
    assert (pair.sample(20_000) < [0.3, -0.2]).all(axis=1).mean() == pytest.approx(
        pair.cdf([0.3, -0.2]), abs=0.012
    )


def test_two_variables(pair):
    truth = stats.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]])
    points, cuts = truth.rvs(2000, random_state=1), np.linspace(-9, 9, 46)
    assert np.mean(truth.logpdf(points) - pair.logpdf(points)) < 0.02
    assert box_mass(pair, [cuts, cuts], 5) == pytest.approx(1, abs=1e-6)
    assert box_mass(pair, [cuts[:24], cuts[:26]], 5) == pytest.approx(
        pair.cdf([cuts[23], cuts[25]]), abs=1e-6
    )
    assert_allclose(
        pair.cdf({"a": pair.quantile(SHARES).a.to_numpy(), "b": np.full(6, np.inf)}), SHARES, atol=1e-9
    )
    [row] = pair.summary().to_dict()["dependence"]
    assert row["rank_correlation"] == pytest.approx(6 / np.pi * np.arcsin(0.3), abs=0.06)
    assert row["GML"] < 0.001


def test_an_interaction_is_dependence_even_without_correlation():
    x, noise = rng().normal(size=(2, 400))
    data, points = {"x": x, "y": 0.4 * x**2 + noise}, np.array([[[0, 0], [0, 2]], [[2, 0], [2, 2]]])

    def log_odds_ratio(estimate):
        return np.diff(np.diff(estimate.logpdf(points)), axis=0).item()

    joint = gss.density(data)
    assert log_odds_ratio(gss.density("~ s(x) + s(y)", data)) == pytest.approx(0, abs=1e-9)
    assert log_odds_ratio(joint) == pytest.approx(3.2, abs=1.2)
    assert joint.test(draws=999).p_value["GML"] < 0.01
    assert gss.density({"x": x, "y": noise}).test(draws=999).p_value["GML"] > 0.05


def test_three_variables_in_a_chain():
    x = rng().uniform(size=(3, 3000))
    kept = rng(1).uniform(size=3000) < np.exp(4 * (x[1] - 0.5) * (x[0] + x[2] - 1) - 2)
    estimate = gss.density(x.T[kept], domain=[(0, 1)] * 3)
    assert box_mass(estimate, [np.linspace(0, 1, 7)] * 3, 4) == pytest.approx(1, abs=1e-6)
    assert estimate.test("ti(x, y)", draws=999).p_value["GML"] < 0.01
    assert estimate.test("ti(x, z)", draws=999).p_value["GML"] > 0.05
    assert len(estimate.plot().axes) == 6


def test_summary_plot_and_report(two_humps):
    facts = json.loads(json.dumps(two_humps.summary().to_dict(), allow_nan=False))
    assert_allclose(facts["modes"], [-1.5, 1.5], atol=0.3)
    assert facts["quantiles"][0]["50%"] == pytest.approx(two_humps.quantile(0.5))
    assert "2 distinct peaks" in str(two_humps.summary())
    x, y = two_humps.plot().axes[0].lines[0].get_data()
    assert_allclose(y, two_humps.pdf(x))
    page = two_humps.report()
    assert "&lt;b&gt;depth" in page
    assert "<b>depth" not in page


def test_saving(two_humps, pair, tmp_path):
    for estimate in (two_humps, pair):
        estimate.save(tmp_path / "density.gss")
        loaded, points = gss.load(tmp_path / "density.gss"), estimate.sample(5)
        assert_array_equal(loaded.interval(points), estimate.interval(points))
        assert str(loaded.summary()) == str(estimate.summary())


X = humps(50)
TABLE = {"x": X, "y": humps(50, 1), "g": ["a", "b"] * 25}


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ([[]], {}, "no rows"),
        ([[1, 1, 2]], {}, "only 2 distinct values"),
        ([[1, 2, 3, np.inf]], {}, "infinite"),
        ([[1, 2, 3, np.nan]], {"missing": "raise"}, "missing"),
        ([np.ones((5, 4))], {}, "4 columns"),
        ([3.0], {}, "no sample"),
        (["~ s(x)"], {}, "no sample"),
        ([X, TABLE], {}, "goes with a formula"),
        (["y ~ s(x)", TABLE], {}, "no response"),
        (["~ s(g)", TABLE], {}, "g is a factor"),
        (["~ s(x) + s(exp(x))", TABLE], {}, "no joint density"),
        (["~ s(x) + offset(y)", TABLE], {}, "no offset"),
        (["~ s(x, shape='convex')", TABLE], {}, "shape"),
        ([np.column_stack([X, 2 * X])], {}, "almost on a line"),
        ([X], {"domain": (0, 1)}, "outside its domain"),
        ([X], {"domain": (9, -9)}, "lower end first"),
        ([X], {"domain": 3}, "two ends"),
        ([X], {"domain": {"z": (0, 1)}}, "not a variable"),
        ([X], {"df": -1}, "df"),
        ([X], {"df": 1}, "df"),
        ([X], {"df": 5000}, "df"),
    ],
)
def test_bad_input(arguments, options, message):
    with pytest.raises(gss.GssError, match=message):
        gss.density(*arguments, **options)


def test_bad_questions(two_humps, pair):
    for ask, message in [
        (lambda: two_humps.quantile(1.5), "from 0 to 1"),
        (lambda: two_humps.pdf(["deep"]), "depth"),
        (lambda: two_humps.interval(0, level=95), "level"),
        (two_humps.test, "no interaction"),
        (lambda: pair.test("s(a)"), "only interactions"),
        (lambda: pair.pdf([1, 2, 3]), "length 2"),
    ]:
        with pytest.raises(gss.GssError, match=message):
            ask()


def test_the_example_recovers_the_log_likelihood_ratio(monkeypatch, capsys):
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "likelihood_ratio.py"))
    t = np.linspace(-1, 2.5, 30)
    bands = pd.concat([example["log_ratio"](example["simulated_fit"](seed), t) for seed in range(4)])
    errors = bands.fit - example["true_log_ratio"](bands.index.to_numpy())
    assert abs(errors.mean()) < 0.08
    assert errors.std() < 0.2
    assert np.mean(errors.abs() < 1.96 * bands.se) > 0.85
    monkeypatch.setattr(sys, "argv", ["likelihood_ratio.py"])
    example["main"]()
    assert "truth" in capsys.readouterr().out
