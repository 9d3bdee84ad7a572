"""The robust null: its scores against dense algebra, its shortcuts against the whole, and what it is for."""

import pickle
from itertools import product
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from budgets import fit_within
from dense import Dense, Linear, Spline, statistics
from dense_sandwich import members, restored
from scipy import stats
from simulate import SOLVERS, assert_close, card, curve, ignore_notes, predictors

import gss_py as gss
from gss_py.budget import Budget
from gss_py.data.large import sample
from gss_py.inference import hypotheses
from gss_py.inference.flips import Flips

pytestmark = ignore_notes
SIGNS = np.array([[-1], [1], [1]])


def dense_scores(null_fit, kernel):
    """The eigenvalues, and L with L′P⁻¹L = I, of a kernel that is scaled to the trace 1."""
    model = null_fit.model
    whiten, root = np.linalg.solve(np.linalg.cholesky(null_fit.inner), model.Q.T), np.sqrt(model.w)
    eigenvalues, axes = np.linalg.eigh(whiten @ (kernel * np.outer(root, root)) @ whiten.T)
    kept = np.flatnonzero(eigenvalues > 1e-10 * eigenvalues[-1])[::-1]
    return eigenvalues[kept] / eigenvalues.sum(), whiten.T @ axes[:, kept]


def reloaded(fit, folder, rows):
    fit.save(folder / "fit.gss", rows=rows)
    return gss.load(folder / "fit.gss")


def uneven(n, seed=0):
    data = predictors(n, seed).assign(c=np.arange(n) // 5)
    return data.assign(y=np.sin(5 * data.x1) + data.e * (0.1 + 8 * (data.x2 - 0.5) ** 2))


@pytest.mark.parametrize(("weights", "clusters"), [(None, None), ("w", None), ("w", "c")])
def test_the_scores_and_their_null_are_the_dense_ones(weights, clusters):
    data = curve(60, 3).round({"x2": 1}).assign(c=np.sqrt(np.arange(60) * 5).astype(int))
    options = {"weights": weights, "solver": "exact", "average": "domain"}
    fit = gss.ssanova("y ~ s(x1) + s(x2)", data, clusters=clusters, **options)
    tester = hypotheses.Tester(fit._model)
    hypothesis = tester.hypothesis([1], "parametric")
    null_fit = hypothesis.fit_null(hypothesis.null_problem, hypothesis.start)
    scores = hypothesis.scores(null_fit)
    canonical = hypothesis.reduced(scores, null_fit)
    errors = hypothesis.scatter.on(np.arange(null_fit.problem.width)).restored(null_fit, 0.5)[0]
    flips = Flips.of(canonical, scores, errors, hypothesis.scatter, hypothesis.unit(null_fit))

    terms = {"s(x1)": [Spline(data, "x1")], "x2": [Linear("x2")]}
    dense = Dense(terms, data, weights).at({"s(x1)": null_fit.theta[0]})
    eigenvalues, L = dense_scores(dense, Spline(data, "x2").kernel(data, data))
    z = L.T @ (np.sqrt(dense.model.w) * data.y)
    L = L * np.sign(z * scores.values)
    assert_close(scores.eigenvalues, eigenvalues, 1e-6)
    assert_close(np.abs(scores.values), np.abs(z), 1e-5)
    prior = np.eye(len(z)) - L.T @ L
    assert prior.trace() > 0.1
    assert_close(scores.prior_share, prior, 1e-5)
    assert_close(flips.normal @ flips.normal.T, prior, 1e-4)

    labels = data.c if clusters else data.index
    units = members(labels) @ (L * restored(dense, labels, 0.5)[:, None]) / dense.sigma()
    order = np.argsort(units[:, 0])
    assert_close(flips.heavy.T[np.argsort(flips.heavy[0])], units[order], 1e-5)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("null", ["absent", "parametric"])
def test_the_faintest_scores_keep_their_length(null, solver):
    """Close values of x give eigenvalues of 1e-11. With a parametric null model, L is still orthonormal."""
    hypothesis = hypotheses.Tester(
        gss.ssanova("y ~ s(x1)", card(120, 1, 0.5), solver=solver)._model
    ).hypothesis([0], null)
    scores = hypothesis.scores(hypothesis.fit_null(hypothesis.null_problem, hypothesis.start))
    L = hypothesis.scatter.rows[:, :-1] @ scores.loadings
    assert scores.eigenvalues[-1] < 1e-9 * scores.eigenvalues[0]
    assert_close(L.T @ L, np.eye(L.shape[1]), 0.01)


def test_p_values_are_those_of_every_pattern_of_signs():
    data = curve(12, 5, noise=0.8).assign(x1=np.array([0, 0, 1, 1, 2, 2, 4, 4, 5, 5, 7, 7]) / 7)
    data["y"] = 0.8 * np.sin(4 * data.x1) + data.e * (0.3 + data.x1)
    line = Dense({"x1": [Linear("x1")]}, data).at({})
    eigenvalues, L = dense_scores(line, Spline(data, "x1").kernel(data, data))
    signs = np.array(list(product([-1, 1], repeat=12))).T
    drawn = L.T @ (signs * restored(line, data.index, 0.5)[:, None])
    z, spare = L.T @ data.y, 10 - len(eigenvalues)
    least = min(line.rss - z @ z, 0.25 * spare * line.rss / 10)

    def statistics_of(scores):
        rest = np.sqrt(np.maximum(line.rss - np.sum(scores**2, axis=0), least) / spare)
        return statistics(np.append(eigenvalues, [0] * spare), np.vstack([scores, *[rest] * spare]))

    exact = np.mean(SIGNS * statistics_of(drawn) <= SIGNS * statistics_of(z[:, None]), axis=1)
    table = gss.ssanova("y ~ s(x1)", data).test("s(x1)", null="parametric", draws=99_999)
    assert 0.01 < exact[0] < 0.9
    np.testing.assert_allclose(table.p_value, exact, atol=0.01)


@pytest.mark.parametrize("options", [{}, {"clusters": "c"}, {"family": "poisson"}], ids=str)
def test_summing_up_most_rows_changes_little(options):
    data = uneven(1500, 2)
    if "family" in options:
        data["y"] = np.random.default_rng(0).poisson(np.exp(1 + 0.3 * data.y.clip(-3, 3)))
    whole = gss.ssanova("y ~ s(x1) + s(x2)", data, **options)
    summed = fit_within(Budget(flipped_rows=200, kept_cells=0), "y ~ s(x1) + s(x2)", data, **options)
    assert len(hypotheses.Tester(summed._model).scatter.rows) == 200
    expected = whole.test("s(x2)").p_value
    np.testing.assert_allclose(summed.test("s(x2)").p_value, expected, atol=0.02)


def test_neither_order_nor_units_nor_labels_matter():
    data = uneven(200, 1).assign(c=lambda d: "c" + d.c.astype(str))
    other = data.assign(y=1e6 * data.y + 1e7, x2=1e-4 * data.x2 + 3).sample(frac=1, random_state=0)
    first, second = (gss.ssanova("y ~ s(x1) + s(x2)", each, clusters="c") for each in (data, other))
    for options in ({}, {"refit": True, "draws": 30}):
        assert_close(second.test("s(x2)", **options).p_value, first.test("s(x2)", **options).p_value, 2e-3)


def test_an_uneven_spread_does_not_pass_for_a_curve():
    p_values = []
    for seed in range(40):
        data = predictors(100, seed)
        fit = gss.ssanova("y ~ s(x1, k=12)", data.assign(y=data.e * (0.02 + (2 * data.x1 - 1) ** 6)))
        p_values.append([fit.test("s(x1)", draws=499, robust=r).p_value["GML"] for r in (True, False)])
    robust, textbook = np.sum(np.array(p_values) <= 0.05, axis=0)
    assert robust <= 4 and textbook >= 11


def test_overdispersed_counts_do_not_pass_for_an_effect():
    p_values = []
    for seed in range(20):
        data = predictors(100, seed).assign(y=np.random.default_rng(seed).negative_binomial(2, 0.15, 100))
        fit = gss.ssanova("y ~ s(x1, k=8)", data, family="poisson")
        p_values.append([fit.test(fit.terms, draws=499, robust=r).p_value["GML"] for r in (True, False)])
    robust, textbook = np.sum(np.array(p_values) <= 0.05, axis=0)
    assert robust <= 3 and textbook >= 14


def test_a_known_sigma_gives_the_chi_squared_test():
    data = curve(80, 2, noise=0.5)
    means = data.groupby("g").y.transform("mean")
    for sigma in (0.4, 0.9):
        fit = gss.ssanova("y ~ g", data, method="ubr", sigma=sigma)
        chi2 = np.sum((means - data.y.mean()) ** 2) / sigma**2
        table = fit.test("g", robust=False)
        assert table.statistic["LMP"] == pytest.approx(chi2 / 3)
        assert table.p_value["LMP"] == pytest.approx(stats.chi2.sf(chi2, 3), rel=1e-4)
        ratio = max(chi2 / 3, 1)
        assert table.statistic["GML"] == pytest.approx(np.exp(3 * (1 - ratio + np.log(ratio)) / 79), 1e-4)
        assert fit.test("g").p_value["LMP"] == pytest.approx(stats.chi2.sf(chi2, 3), abs=0.04)


def test_a_few_clusters_cannot_give_a_small_p_value():
    data = card(120, 1).assign(y=lambda d: d.y + 5 * d.x1)
    fit = gss.ssanova("y ~ s(x1) + z + g", data, clusters="g")
    assert fit.anova(draws=999).drop(columns="edf").min().min() >= 1 / 8
    assert fit.test("s(x1)", refit=True, draws=30).p_value.min() >= 1 / 8


def test_options_that_would_be_ignored_are_refused():
    data = uneven(100)
    with pytest.raises(gss.FitError, match="independent"):
        gss.ssanova("y ~ s(x1)", data, clusters="c").anova(robust=False)
    for options in ({"robust": False}, {"rule": "gcv"}, {"rule": "gml"}):
        with pytest.raises(gss.FitError, match="independent"):
            gss.select("y ~ s(x1)", data, clusters="c", **options)
    for rule in ("gcv", "gml", "signal"):
        with pytest.raises(gss.FitError, match="robust=False has no part"):
            gss.select("y ~ s(x1)", data, rule=rule, robust=False)


@pytest.mark.parametrize("options", [{}, {"clusters": "c"}], ids=str)
def test_a_file_keeps_the_robust_null(options, tmp_path):
    fit = gss.ssanova("y ~ s(x1) + s(x2)", uneven(400, 4), **options)
    expected = fit.test("s(x2)")
    pd.testing.assert_frame_equal(reloaded(fit, tmp_path, True).test("s(x2)"), expected)
    bare = reloaded(fit, tmp_path, False)
    assert len(bare._model.observed.scatter.rows) == 0
    np.testing.assert_allclose(bare.test("s(x2)").p_value, expected.p_value, atol=0.04)


def test_a_file_without_rows_allows_for_levels_of_one_row(tmp_path):
    data = curve(200, 1).assign(g=lambda d: np.where(d.index < 12, d.index, 12).astype(str))
    fit = gss.ssanova("y ~ s(x1) + g", data)
    assert fit.test("g").p_value.min() > 0.1
    assert reloaded(fit, tmp_path, False).test("g").p_value.min() > 0.1


def test_a_file_without_rows_warns_of_few_clusters(tmp_path):
    bare = reloaded(
        gss.ssanova("y ~ s(x1)", uneven(90).assign(c=lambda d: d.c % 3), clusters="c"), tmp_path, False
    )
    with pytest.warns(gss.GssWarning, match="3 clusters"):
        assert bare.test("s(x1)").p_value.min() >= 1 / 4


def test_a_response_without_noise(tmp_path):
    data = predictors(40, 1).assign(y=lambda d: d.x1 + d.z)
    fit = gss.ssanova("y ~ s(x1) + z", data)
    for each in (fit, reloaded(fit, tmp_path, False)):
        table = each.anova(draws=999)
        assert (table.GML <= 0.01).all() and table.GML_parametric.iloc[0] == 1


def test_streamed_rows_are_tested_like_those_in_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(sample, "SAMPLE_ROWS", 1000)
    data, formula = uneven(4000, 3), "y ~ s(x1) + s(x2)"
    whole = gss.ssanova(formula, data, vcov="robust")
    streamed = gss.ssanova(formula, dd.from_pandas(data, npartitions=2), vcov="robust")
    assert streamed._model.is_sampled
    assert_close(streamed.interval(data[:50]).se, whole.interval(data[:50]).se, 0.03)
    expected = whole.test("s(x2)").p_value
    for fit in (streamed, reloaded(streamed, tmp_path, True), reloaded(streamed, tmp_path, False)):
        np.testing.assert_allclose(fit.test("s(x2)").p_value, expected, atol=0.03)
    with pytest.warns(gss.GssWarning, match="no longer has all its rows"):
        pickle.loads(pickle.dumps(streamed)).test("s(x2)", draws=99)


def test_a_file_of_the_first_format_keeps_the_textbook_null():
    fit = gss.load(Path(__file__).parents[1] / "saved" / "version-1" / "pair.gss")
    default, textbook = (fit.anova(draws=999, robust=robust) for robust in (None, False))
    pd.testing.assert_frame_equal(default, textbook)
    assert not fit.anova(draws=999, robust=True).equals(textbook)
