"""Sandwich standard errors, against statsmodels, dense algebra and real refits."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from dense import Dense, Linear, Spline
from dense_sandwich import members, refit_without, residual_maker
from scipy import stats
from simulate import SOLVERS, assert_close, codes, curve, ignore_notes, note_on, predictors

import gss_py as gss

pytestmark = ignore_notes


def clustered(n=150, seed=0):
    """Clusters of one row and upwards, some of them with more rows than a model has columns."""
    data, rng = curve(n, seed), np.random.default_rng(seed)
    c = np.sqrt(np.arange(n)).astype(int)
    shift = rng.normal(size=n)[c]
    return data.assign(
        c=c,
        y=data.truth + data.z + 0.5 * shift + data.e * data.x2,
        count=rng.poisson(data.w * np.exp(0.3 * data.z + 0.5 * shift)),
        event=rng.binomial(1, stats.norm.cdf(0.5 * data.z + shift)),
    )


DATA = clustered()
KINDS = [
    pytest.param({"vcov": "robust"}, {"cov_type": "HC1"}, id="rows"),
    pytest.param({"clusters": "c"}, {"cov_type": "cluster", "cov_kwds": {"groups": DATA.c}}, id="clusters"),
]


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("formula", ["y ~ x1 + z", "y ~ 0 + x1 + z", "y ~ 1"])
@pytest.mark.parametrize(("ours", "theirs"), KINDS)
def test_least_squares_agrees_with_statsmodels(ours, theirs, formula, weights):
    expected = smf.wls(formula, DATA, weights=DATA.w if weights else 1.0).fit(**theirs)
    assert_close(gss.ssanova(formula, DATA, weights=weights, **ours).coefficients.se, expected.bse, 1e-8)


@pytest.mark.parametrize("family", ["poisson", "quasipoisson", "binomial"])
@pytest.mark.parametrize(("ours", "theirs"), KINDS)
def test_families_agree_with_statsmodels(ours, theirs, family):
    if family == "binomial":
        model, formula = smf.glm("event ~ x1 + z", DATA, family=sm.families.Binomial()), "event ~ x1 + z"
    else:
        model = smf.glm("count ~ x1 + z", DATA, family=sm.families.Poisson(), exposure=DATA.w)
        formula = "count ~ x1 + z + offset(log(w))"
    # For a GLM, statsmodels' "HC1" leaves out the factor n/(n − p).
    expected = model.fit(**theirs).bse * (np.sqrt(150 / 147) if "vcov" in ours else 1.0)
    assert_close(gss.ssanova(formula, DATA, family=family, **ours).coefficients.se, expected, 1e-4)


def test_known_correlation_gives_the_sandwich_of_the_whitened_rows():
    root = np.linalg.cholesky(0.6 ** np.abs(np.subtract.outer(range(150), range(150))))
    y, X = (np.linalg.solve(root, each) for each in (DATA.y, sm.add_constant(DATA[["x1", "z"]])))
    expected = sm.OLS(y, X).fit(cov_type="cluster", cov_kwds={"groups": DATA.c}).bse
    assert_close(gss.ssanova("y ~ x1 + z", DATA, ar1=0.6, clusters="c").coefficients.se, expected, 1e-8)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("clusters", [None, "c"])
def test_a_smooth_has_the_dense_sandwich_and_the_jackknife_of_real_refits(clusters, solver):
    data = DATA[:64]
    options = {"weights": "w", "vcov": "robust", "clusters": clusters, "solver": solver, "average": "domain"}
    fit = gss.ssanova("y ~ s(x1) + lin(z)", data, **options)
    dense = Dense({"s(x1)": [Spline(data, "x1")], "z": [Linear("z")]}, data, "w").at(fit.subspaces().theta)
    units = members(data.c if clusters else data.index)
    count, A = len(units), np.eye(64) - residual_maker(dense)
    smoother = A / np.sqrt(dense.model.w)[:, None]
    bias = fit.sigma**2 * (A.diagonal() / dense.model.w - np.sum(smoother**2, axis=1))
    noise = np.sum((smoother * dense.whitened_residuals @ units.T) ** 2, axis=1)
    variance = noise * count / (count - 1) * 63 / (64 - dense.edf) + bias
    jackknife = (1 - 1 / count) * sum((refit_without(dense, own) - dense.fitted) ** 2 for own in units)
    reach = stats.t.ppf(0.975, min(count - 1, 64 - dense.edf)) * np.sqrt(
        np.maximum(variance, jackknife + bias)
    )
    table, tolerance = fit.interval(), 1e-6 if solver == "exact" else 0.03
    assert_close(table.se, np.sqrt(variance), tolerance)
    assert_close(table.upper - table.fit, reach, tolerance)


def test_p_values_allow_for_leaving_each_cluster_out():
    estimate = smf.ols("y ~ x1 + z", DATA).fit().params
    moves = [smf.ols("y ~ x1 + z", DATA[DATA.c != c]).fit().params - estimate for c in range(13)]
    table = gss.ssanova("y ~ x1 + z", DATA, clusters="c").coefficients
    spread = np.maximum(table.se, np.sqrt(12 * np.mean(np.square(moves), axis=0)))
    assert (spread > table.se).any()
    np.testing.assert_allclose(table.p_value, 2 * stats.t.sf(np.abs(estimate / spread), 12), rtol=1e-6)


def test_draws_have_the_sandwich_covariance():
    posterior = gss.ssanova("y ~ s(x1) + z", DATA, clusters="c")._model.posterior
    draws = posterior.draw_errors(np.random.default_rng(0), 20_000)
    np.testing.assert_allclose(draws.var(axis=1), posterior.variance(np.eye(len(draws))), rtol=0.05)


def test_an_effect_for_each_cluster_leaves_slopes_as_in_statsmodels():
    expected = smf.ols("y ~ z + C(c)", DATA).fit(cov_type="cluster", cov_kwds={"groups": DATA.c}).bse
    fit = gss.ssanova("y ~ z + C(c)", DATA, clusters="c")
    assert fit.coefficients.se["z"] == pytest.approx(expected["z"])
    # The residuals say nothing of a cluster's own level, which must not pass for certainty.
    assert fit.interval(DATA[:1]).se.item() >= 0.999 * fit.sigma


@pytest.mark.parametrize(
    "labels",
    [
        "id" + DATA.c.astype(str),
        pd.Timestamp("2020-01-01") + pd.to_timedelta(DATA.c, "D"),
        pd.Categorical(DATA.c, range(20, -1, -1)),
        DATA.c * -0.37,
    ],
    ids=["text", "dates", "unused levels", "fractions"],
)
def test_neither_labels_nor_order_nor_units_matter(labels):
    expected = gss.ssanova("y ~ s(x1) + z", DATA, clusters="c").coefficients
    other = DATA.assign(c=labels, y=1e-8 * DATA.y).sample(frac=1, random_state=0)
    assert_close(1e8 * gss.ssanova("y ~ s(x1) + z", other, clusters="c").coefficients.se, expected.se, 1e-5)


def test_rows_without_a_cluster_are_dropped():
    gappy = gss.ssanova("y ~ z", DATA.assign(c=DATA.c.where(DATA.c != 4)), clusters="c")
    assert_close(gappy.coefficients, gss.ssanova("y ~ z", DATA[DATA.c != 4], clusters="c").coefficients, 1e-9)


def test_streamed_rows_agree_with_statsmodels():
    fit = gss.ssanova("y ~ x1 + z", dd.from_pandas(DATA, npartitions=3), vcov="robust")
    assert_close(fit.coefficients.se, smf.ols("y ~ x1 + z", DATA).fit(cov_type="HC1").bse, 1e-8)


def test_few_clusters_get_a_note():
    def fit(count):
        return gss.ssanova("y ~ z", DATA.assign(c=DATA.index % count), clusters="c")

    assert "only 29 clusters" in note_on(fit(29), "few_clusters")
    assert "below 0.25" in note_on(fit(3), "few_clusters")
    assert "few_clusters" not in codes(fit(30))


def test_the_advice_on_an_uneven_spread_works():
    data = predictors(600, 0).assign(y=lambda d: d.x1 + d.e * (0.1 + d.x1**2))
    plain, robust = (gss.ssanova("y ~ x1", data, vcov=vcov) for vcov in ("model", "robust"))
    assert "vcov='robust'" in note_on(plain, "uneven_spread")
    assert "uneven_spread" not in codes(robust)
    X = sm.add_constant(data.x1).to_numpy()
    truth = np.linalg.norm(np.linalg.pinv(X) * (0.1 + data.x1.to_numpy() ** 2), axis=1)
    np.testing.assert_allclose(robust.coefficients.se, truth, rtol=0.15)
    assert plain.coefficients.se.iloc[0] > 1.3 * truth[0]


def test_the_advice_on_repeated_subjects_works():
    rng, c = np.random.default_rng(1), np.arange(600) // 10
    data = predictors(600, 0).assign(c=c, v=rng.normal(size=60)[c], y=lambda d: rng.normal(size=60)[c] + d.e)
    plain, robust = (gss.ssanova("y ~ v + x1", data, clusters=name) for name in (None, "c"))
    assert "clusters=" in note_on(plain, "autocorrelation")
    assert not robust.notes
    truth = np.sqrt(11 / 600) / data.v.std()
    assert robust.coefficients.se["v"] == pytest.approx(truth, rel=0.25)
    assert plain.coefficients.se["v"] < 0.55 * truth
    bounded = gss.ssanova("y ~ v + x1", data, bounds=(-50, 50))
    assert "clusters=" not in note_on(bounded, "autocorrelation")


@pytest.mark.parametrize(
    ("formula", "options", "reason"),
    [
        ("y ~ s(x1)", {"vcov": "HC3"}, "vcov"),
        ("y ~ s(x1)", {"vcov": "robust", "bounds": (0, 1)}, "constraints"),
        ("y ~ s(x1, shape='increasing')", {"clusters": "c"}, "constraints"),
        ("y ~ s(x1)", {"vcov": "robust", "smoothing": 0}, "no residuals"),
        ("y ~ s(x1)", {"clusters": "c", "covariance": np.eye(150)}, "whole covariance"),
        ("y ~ s(x1)", {"clusters": DATA.c}, "name of a column"),
        ("y ~ s(x1)", {"clusters": "same"}, "one value"),
        ("y ~ s(x1)", {"clusters": "absent"}, "absent"),
    ],
)
def test_refusals(formula, options, reason):
    with pytest.raises(gss.GssError, match=reason):
        gss.ssanova(formula, DATA.assign(same=1), **options)


def test_what_has_no_sandwich_is_refused():
    fit = gss.ssanova("y ~ s(x1) + z", DATA, vcov="robust")
    for method in (fit.speckman, fit.coverage):
        with pytest.raises(gss.FitError, match="sandwich"):
            method()
    with pytest.raises(gss.FitError, match="in memory"):
        gss.ssanova("y ~ z", dd.from_pandas(DATA, npartitions=2), clusters="c")


@pytest.mark.parametrize("rows", [True, False])
def test_files_and_pickles_keep_the_sandwich(rows, tmp_path):
    fit = gss.ssanova("y ~ s(x1) + z", DATA, clusters="c")
    fit.save(tmp_path / "fit.gss", rows=rows)
    for other in (gss.load(tmp_path / "fit.gss"), pickle.loads(pickle.dumps(fit))):
        assert_close(other.coefficients, fit.coefficients, 1e-12)
        assert_close(other.interval(DATA), fit.interval(DATA), 1e-12)
        assert "13 clusters" in str(other.summary())


@pytest.mark.filterwarnings("ignore::gss_py.GssWarning")
@pytest.mark.parametrize(
    ("term", "is_named"), [("site", True), ("s(site)", True), ("arm", False), ("visit", False)]
)
def test_a_factor_whose_levels_are_the_clusters_is_named(term, is_named):
    rng, site = np.random.default_rng(0), np.repeat(np.arange(32), 32)
    data = {"site": [f"s{k}" for k in site], "arm": site % 2 == 0, "visit": [f"v{k}" for k in range(32)] * 32}
    data["y"] = rng.normal(size=32)[site] + rng.normal(size=len(site))
    fit = gss.ssanova(f"y ~ {term}", data, clusters="site")
    assert ("term_is_clusters" in [note.code for note in fit.notes]) == is_named
    if is_named:
        assert gss.ssanova(f"y ~ {term}", data).test(term, draws=999).p_value.GML == 0.001
