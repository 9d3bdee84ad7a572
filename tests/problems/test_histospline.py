"""Densities from binned counts, against splines through the cumulative shares and a general optimiser."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, interpolate, optimize, stats
from simulate import warns_of

import gss_py as gss

EDGES = np.array([0, 1, 2, 3, 5, 6, 10.0])
HISTOGRAMS = {
    "gentle": (EDGES, [20, 26, 30, 50, 20, 60]),
    "empty bins": (EDGES, [5, 0, 40, 30, 0, 3]),
    "empty ends": (EDGES, [0, 0, 400, 3, 0, 0]),
    "uneven": (np.array([0, 1e-3, 1, 2, 1e3]), [10, 500, 1, 70]),
    "a census": (1990 + EDGES, np.array([20, 26, 30, 50, 20, 60]) * 10**7),
}


def bin_areas(estimate, edges):
    widths = np.diff(edges)
    return integrate.quad_vec(lambda t: estimate.pdf(edges[:-1] + t * widths) * widths, 0, 1, epsabs=1e-9)[0]


@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize("name", HISTOGRAMS)
def test_it_is_a_density_on_the_bins(name, exact):
    edges, counts = HISTOGRAMS[name]
    estimate, shares = gss.histospline(edges, counts, exact=exact), np.linspace(0.013, 0.993, 50)
    areas, band = bin_areas(estimate, edges), estimate.interval(np.linspace(edges[0], edges[-1], 300))
    assert areas.sum() == pytest.approx(1, abs=1e-6)
    assert ((band.lower >= 0) & (band.lower <= band.fit) & (band.fit <= band.upper)).all()
    assert_array_equal(estimate.pdf([edges[0] - 1e-6, edges[-1] + 1e-6]), 0)
    assert_allclose(np.diff(estimate.cdf(edges)), areas, atol=1e-6)
    assert_allclose(estimate.cdf(estimate.quantile(shares)), shares, atol=1e-9)
    if exact:
        assert_allclose(areas, counts / np.sum(counts), atol=1e-12)


def test_exact_areas_give_the_slope_of_the_natural_spline_through_the_shares():
    edges, counts = HISTOGRAMS["gentle"]
    spline = interpolate.CubicSpline(edges, np.cumsum([0, *counts]) / sum(counts), bc_type="natural")
    x = np.linspace(0, 10, 101)
    assert_allclose(gss.histospline(edges, np.divide(counts, 7), exact=True).pdf(x), spline(x, 1), atol=1e-12)


def test_where_that_is_negative_it_is_the_flattest_monotone_cubic():
    edges, counts = HISTOGRAMS["empty bins"]
    below, x = np.cumsum([0, *counts]) / sum(counts), np.linspace(0, 10, 2001)[1::2]
    means = np.pad(np.diff(below) / np.diff(edges), 1, "edge")
    best = optimize.minimize(
        lambda slopes: np.mean(interpolate.CubicHermiteSpline(edges, below, slopes)(x, 2) ** 2),
        np.zeros(len(edges)),
        bounds=[(0, top) for top in 3 * np.minimum(means[1:], means[:-1])],
        tol=1e-14,
    )
    assert interpolate.CubicSpline(edges, below, bc_type="natural")(x, 1).min() < 0
    assert_allclose(gss.histospline(edges, counts, exact=True).pdf(edges), best.x, atol=1e-4)


def test_smoothing_removes_noise_that_exact_areas_keep():
    counts, edges = np.histogram(stats.gamma(4).rvs(1000, random_state=0), 40)
    x = np.linspace(edges[0], edges[-1], 200)
    smooth, exact = (
        np.std(gss.histospline(edges, counts, exact=own).pdf(x) - stats.gamma(4).pdf(x))
        for own in (False, True)
    )
    assert smooth < exact / 2
    assert gss.histospline(edges, counts, df=4).edf == pytest.approx(4, abs=0.01)


def test_wide_bins_are_areas_and_not_heights():
    edges, x = np.array([0, 0.5, 2, 3, 6]), np.linspace(0, 6, 13)
    estimate = gss.histospline(
        pd.IntervalIndex.from_breaks(edges), np.round(1e5 * np.diff(stats.expon.cdf(edges)))
    )
    assert_allclose(estimate.pdf(x), stats.truncexpon(6).pdf(x), rtol=0.01)


def test_the_intervals_of_pandas_cut_will_do_as_edges():
    counts = pd.cut(pd.Series([0.5, 1.5, 1.5, 2.5]), [0, 1, 2, 3]).value_counts(sort=False)
    assert_allclose(gss.histospline(counts.index, counts, exact=True).cdf([1, 2]), [0.25, 0.75])


def test_open_bins_keep_their_share():
    edges = np.array([-np.inf, -1.5, -1, 0, 0.5, 1, np.inf])
    estimate = gss.histospline(edges, np.round(1e4 * np.diff(stats.norm.cdf(edges))))
    assert_allclose(estimate.cdf(edges), stats.norm.cdf(edges), atol=0.003)
    assert "inf" in str(estimate.summary())


@pytest.mark.parametrize("exact", [True, False])
def test_summary_report_and_saving(exact, tmp_path):
    estimate = gss.histospline(*HISTOGRAMS["gentle"], exact=exact)
    bins = pd.DataFrame(estimate.summary().to_dict()["bins"])
    assert_allclose(bins.fitted, 206 * bin_areas(estimate, EDGES), atol=1e-5)
    estimate.save(tmp_path / "bins.gss")
    loaded = gss.load(tmp_path / "bins.gss")
    assert_array_equal(loaded.interval(EDGES), estimate.interval(EDGES))
    assert ("exactly its share" in loaded.report()) == exact


def test_fractions_get_a_note():
    with warns_of("fractional_counts", "100 observations"):
        gss.histospline([0, 1, 2, 3], [20.5, 49.5, 30])


@pytest.mark.parametrize(
    ("edges", "counts", "options", "message"),
    [
        ([1, 2, 3], [0, 1, 2, 3], {}, "swapped"),
        ([0, 2, 1, 3], [1, 2, 3], {}, "2 is followed by 1"),
        ([0, 1, np.nan, 3], [1, 2, 3], {}, "must increase"),
        ([0, 1, 2, 3], [1, -2, 3], {}, "count -2"),
        ([0, 1, 2, 3], [1, np.nan, 3], {}, "count nan"),
        ([0, 1, 2, 3], [0, 0, 0], {}, "Every bin is empty"),
        ([0, 1, 2, 3], ["a", "b", "c"], {}, "counts must be"),
        ([0, 1, 2], [4, 5], {}, "at least 3 bins"),
        ([0, 1, 2, 3], [0.2, 0.5, 0.3], {}, "proportions"),
        ([0, 1, 2, np.inf], [1, 2, 3], {"exact": True}, "finite width"),
        ([0, 1, 2, 3], [1, 2, 3], {"exact": True, "df": 3}, "Leave one"),
        ([0, 1, 2, 3], [10, 20, 10], {"df": 9}, "df"),
    ],
)
def test_bad_input(edges, counts, options, message):
    with pytest.raises(gss.GssError, match=message):
        gss.histospline(edges, counts, **options)
