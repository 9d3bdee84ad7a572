"""The low-rank solver against the exact one, and what it must recover at its defaults."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from simulate import (
    CARD,
    PAIRS,
    SOLVERS,
    assert_agree,
    assert_close,
    card,
    curve,
    ignore_notes,
    observed,
    pairs,
    predictors,
    rms,
)

import gss_py as gss
from gss_py.fitting.probe import Detail, Probe

pytestmark = ignore_notes


def awkward(design, n, seed):
    d = card(n, seed)
    if design == "skewed":
        return d.assign(x1=np.exp(stats.norm.ppf(d.x1)), x2=-np.log(d.x2))
    if design == "tied":
        return d.assign(x1=np.round(d.x1 * 12), x2=np.round(d.x2, 2))
    if design == "correlated":
        d["x2"] = stats.norm.cdf(0.9 * stats.norm.ppf(d.x1) + 0.436 * stats.norm.ppf(d.x2))
        return observed(d, 2 * np.sin(6 * d.x1) + np.cos(7 * d.x2) + 3 * np.sin(5 * d.x1 * d.x2))
    if design == "weighted":
        return observed(d, d.truth, 1 / np.sqrt(d.w))
    return d


@pytest.mark.parametrize("method", ["gml", "gcv"])
@pytest.mark.parametrize("design", ["uniform", "skewed", "tied", "correlated", "weighted"])
@pytest.mark.parametrize(
    ("formula", "n"),
    [(CARD, 180), ("y ~ s(x1, m=1) + s(x2, m=1)", 200), ("y ~ s(x1, m=3) + s(x2, m=3)", 200)],
    ids=["card", "m=1", "m=3"],
)
def test_agrees_with_the_exact_solver(formula, n, design, method):
    data, weights = awkward(design, n, 5), "w" if design == "weighted" else None
    exact, low = (gss.ssanova(formula, data, method=method, weights=weights, solver=s) for s in SOLVERS)
    assert_agree(low, exact)


@pytest.mark.parametrize(
    "formula",
    ["y ~ s(x1, m=1) * s(x2, m=1)", "y ~ s(x1, m=3) * s(x2, m=3)", "y ~ s(x2) * s(g)", "y ~ te(x1, x2, x3)"],
)
def test_other_products_agree(formula):
    exact, low = (gss.ssanova(formula, card(120, 1, noise=0.5), solver=solver) for solver in SOLVERS)
    assert_agree(low, exact)


@pytest.fixture(scope="module")
def fits():
    return [gss.ssanova(CARD, card(200, 2), solver=solver) for solver in SOLVERS]


@pytest.mark.parametrize("span", [(0, 1), (-0.5, 1.5)], ids=["inside", "beyond"])
@pytest.mark.parametrize(
    "options",
    [{}, {"terms": "s(x2)"}, {"terms": "ti(x1, x2)"}, {"derivative": {"x2": 1}}],
    ids=["whole", "main effect", "interaction", "derivative"],
)
def test_new_points_agree(fits, options, span):
    new = predictors(200, 9)
    new[["x1", "x2"]] = span[0] + (span[1] - span[0]) * new[["x1", "x2"]]
    assert_agree(fits[1], fits[0], new, **options)


def test_tests_agree():
    data = card(150, 3, interaction=0.4)
    exact, low = (gss.ssanova(CARD, data, solver=solver).test("ti(x1, x2)") for solver in SOLVERS)
    assert 0.001 < exact.p_value.min() < exact.p_value.max() < 0.9
    np.testing.assert_allclose(low.p_value, exact.p_value, atol=0.02)


@pytest.mark.parametrize(
    ("cycles", "n", "noise", "method"), [(8, 300, 0.05, "gml"), (8, 300, 0.05, "gcv"), (40, 5000, 0.5, "gml")]
)
def test_fast_waves_are_recovered(cycles, n, noise, method):
    d = predictors(n, 0)
    data = observed(d, np.sin(2 * np.pi * cycles * d.x1), noise)
    fit = gss.ssanova("y ~ s(x1)", data, method=method)
    assert rms(fit.fitted - data.truth) < noise * np.sqrt(12 * cycles / n)
    assert fit.sigma == pytest.approx(noise, rel=0.15)


def test_a_fast_wave_is_found_beside_another_term():
    d = predictors(2000, 1)
    data = observed(d, np.sin(50 * np.pi * d.x1) + np.sin(3 * d.x2), 0.5)
    assert rms(gss.ssanova("y ~ s(x1) + s(x2)", data).fitted - data.truth) < 0.15


@pytest.mark.parametrize("seed", range(4))
def test_the_additive_example_takes_about_ten_steps(seed):
    fit = gss.ssanova("y ~ s(x1) + s(x2) + s(x3) + s(x4)", pairs(100, seed, interaction=0))
    assert fit.converged
    assert 1 <= fit.iterations <= 12


@pytest.mark.parametrize("seed", range(3))
def test_all_six_pairs_converge(seed):
    data = pairs(500, seed)
    fit = gss.ssanova(PAIRS, data)
    assert fit.converged
    assert len(fit.smoothing) == 22
    assert rms(fit.fitted - data.truth) < 0.5


def test_the_rank_follows_the_signal():
    ranks = [gss.ssanova("y ~ s(x1)", curve(1000, noise=s)).subspaces()["rank"].iloc[0] for s in (1, 1e-3)]
    assert ranks[0] < 40 < ranks[1] < 1000


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("k", [3, 6, 10])
def test_k_caps_the_degrees_of_freedom(k, solver):
    data = curve(200, noise=0.01)
    assert gss.ssanova(f"y ~ s(x1, k={k})", data, solver=solver).edf < k
    assert gss.ssanova(f"y ~ s(x1, k={k})", data, solver=solver, smoothing=1e-16).edf == pytest.approx(k)


def test_a_generous_k_changes_nothing():
    data = curve(200)
    assert_agree(gss.ssanova("y ~ s(x1, k=40)", data), gss.ssanova("y ~ s(x1)", data, solver="exact"))


def test_k_reaches_the_margins_of_an_interaction():
    data = card(200)
    exact, low = (gss.ssanova("y ~ te(x1, x2, k=4)", data, solver=s, smoothing=1e-16) for s in SOLVERS)
    assert exact.edf == pytest.approx(16)
    assert_close(low.fitted, exact.fitted, 1e-6)


def test_many_tied_rows_equal_their_weighted_means():
    d = predictors(50_000, 0)
    data = observed(d.assign(x1=np.round(d.x1, 2)), np.sin(9 * np.round(d.x1, 2)))
    fit = gss.ssanova("y ~ s(x1)", data)
    means = data.groupby("x1").y.agg(y="mean", w="size").reset_index()
    smoothing = fit.smoothing * len(data) / len(means)
    exact = gss.ssanova("y ~ s(x1)", means, weights="w", smoothing=smoothing, solver="exact")
    grid = pd.DataFrame({"x1": np.linspace(0, 1, 77)})
    ours, theirs = fit.interval(grid), exact.interval(grid)
    assert rms((ours.fit - theirs.fit) / ours.se) < 0.1
    np.testing.assert_allclose(ours.se / fit.sigma, theirs.se / exact.sigma, rtol=0.05)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_rare_events_do_not_pass_for_fine_structure(family, monkeypatch):
    rng, n = np.random.default_rng(0), 20_000
    (x, u), z = rng.uniform(size=(2, n)), rng.normal(size=n)
    events = rng.logistic(size=n) < 1.5 * np.sin(6 * x) + z - 5.5
    detail, asked = Probe.detail, []
    monkeypatch.setattr(Probe, "detail", lambda *given: asked.append(detail(*given).functions) or Detail())
    gss.ssanova("y ~ s(x) + s(u) + z", {"x": x, "u": u, "z": z, "y": 1.0 * events}, family=family)
    assert asked and not any(asked)
