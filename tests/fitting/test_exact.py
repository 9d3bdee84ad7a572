"""The exact solver against the dense implementation in dense.py."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from dense import Dense, Factor, Linear, Spline, over_data
from scipy import stats
from scipy.optimize import minimize
from simulate import CARD, assert_close, card, ignore_notes

import gss_py as gss

pytestmark = ignore_notes

DATA = card(70, seed=1, noise=0.4)
DATA["y"] += DATA.g.map({"a": 0, "b": 1, "c": -1, "d": 0.5}) * (1 + np.sin(5 * DATA.x1))
DATA["x2"] = 10 + 30 * DATA.x2
NEW = card(9, seed=2).assign(x1=np.linspace(0.1, 0.9, 9), x2=np.linspace(38, 12, 9))
BEYOND = NEW.assign(x1=np.linspace(-0.6, 1.7, 9), x2=np.linspace(55, 0, 9))

X1, X2, X3 = (Spline(DATA, name) for name in ("x1", "x2", "x3"))
G, Z = Factor(DATA, "g"), Linear("z")
CARD_TERMS = {"s(x1)": [X1], "s(x2)": [X2], "ti(x1, x2)": [X1, X2], "lin(z)": [Z]}
M1, M3 = Spline(DATA, "x1", 1), Spline(DATA, "x2", 3)
MODELS = {
    **{f"m={m}": (f"y ~ s(x2, m={m})", {"s(x2)": [Spline(DATA, "x2", m)]}) for m in (1, 2, 3, 4)},
    "domain": ("y ~ s(x2, domain=(5, 50))", {"s(x2)": [Spline(DATA, "x2", domain=(5, 50))]}),
    "card": (CARD, CARD_TERMS),
    "weights": (CARD, CARD_TERMS),
    "no intercept": ("y ~ 0 + s(x2) + lin(z)", {"s(x2)": [X2], "lin(z)": [Z]}),
    "mixed orders": (
        "y ~ s(x1, m=1) * s(x2, m=3)",
        {"s(x1)": [M1], "s(x2)": [M3], "ti(x1, x2)": [M1, M3]},
    ),
    "factor": (
        "y ~ s(x1) * s(g) + s(x2)",
        {"s(x1)": [X1], "s(g)": [G], "ti(x1, g)": [X1, G], "s(x2)": [X2]},
    ),
    "order 3": (
        "y ~ s(x1) + s(x2) + ti(x1, x2, x3)",
        {"s(x1)": [X1], "s(x2)": [X2], "ti(x1, x2, x3)": [X1, X2, X3]},
    ),
}


@pytest.fixture(params=["data", "domain"])
def average(request):
    return request.param


@cache
def dense_model(name, average):
    terms, weights = MODELS[name][1], "w" if name == "weights" else None
    terms = over_data(terms, DATA, weights) if average == "data" and name != "domain" else terms
    return Dense(terms, DATA, weights, name != "no intercept")


@cache
def both(name, average, method="gml"):
    """The fit with θ estimated, and the dense solution at that θ."""
    weights = "w" if name == "weights" else None
    fit = gss.ssanova(MODELS[name][0], DATA, weights=weights, method=method, solver="exact", average=average)
    return fit, dense_model(name, average).at(fit.subspaces().theta)


@cache
def held(name, average):
    """The same with θ held where every subspace matters, so that no kernel escapes the comparison."""
    model = dense_model(name, average)
    theta = {label: (20 + 7 * b) / np.trace(K) for b, (label, K) in enumerate(model.projected.items())}
    smoothing = {label: 1 / (model.n * value) for label, value in theta.items()}
    weights = "w" if name == "weights" else None
    fit = gss.ssanova(
        MODELS[name][0], DATA, weights=weights, smoothing=smoothing, solver="exact", average=average
    )
    return fit, model.at(theta)


def assert_same_posterior(fit, dense, data=None, **options):
    mean, covariance = dense.posterior(data, **options)
    table = fit.interval(data, **options)
    assert_close(fit.predict(data, **options), mean, 1e-6)
    assert_close(table.fit, mean, 1e-6)
    assert_close(table.se, dense.sigma() * np.sqrt(covariance.diagonal()), 1e-5)


@pytest.mark.parametrize("method", ["gml", "gcv"])
@pytest.mark.parametrize("name", MODELS)
def test_fit_and_scores(name, method, average):
    fit, dense = both(name, average, method)
    assert fit.converged
    assert_close(fit.fitted, dense.fitted, 1e-6)
    assert_close(fit.residuals, DATA.y - dense.fitted, 1e-6)
    assert_close(fit.leverage, dense.leverage, 1e-6)
    assert fit.edf == pytest.approx(dense.edf, rel=1e-6)
    assert fit.score == pytest.approx(dense.score(method), rel=1e-6)
    assert fit.sigma == pytest.approx(dense.sigma(method), rel=1e-6)
    assert_close(fit.interval().se, dense.sigma(method) * np.sqrt(dense.leverage / dense.model.w), 1e-6)


@pytest.mark.parametrize("method", ["gml", "gcv"])
@pytest.mark.parametrize("name", MODELS)
def test_no_nearby_theta_scores_better(name, method, average):
    fit, dense = both(name, average, method)
    for label, theta in dense.theta.items():
        unit = 1 / np.trace(dense.model.projected[label])
        for moved in (0.8 * theta, 1.25 * theta, theta + 0.05 * unit):
            assert dense.model.at({**dense.theta, label: moved}).score(method) > fit.score * (1 - 1e-7)


@pytest.mark.parametrize("name", ["m=1", "m=2", "m=3", "m=4", "weights", "factor"])
def test_a_general_optimiser_finds_no_better_gml(name, average):
    fit, model = both(name, average)[0], dense_model(name, average)
    traces = np.array([np.trace(K) for K in model.projected.values()])

    def objective(rho):
        return np.log(model.at(zip(model.K, np.exp(rho) / traces, strict=True)).gml)

    for start in (1.0, 8.0):
        found = minimize(objective, np.full(len(traces), start), bounds=[(-12, 20)] * len(traces))
        assert np.log(fit.score) < found.fun + 1e-6


@pytest.mark.parametrize("data", [None, NEW, BEYOND], ids=["fitted rows", "new rows", "beyond the domain"])
@pytest.mark.parametrize("name", MODELS)
def test_posterior_of_the_whole_and_of_terms(name, data, average):
    fit, dense = held(name, average)
    for terms in (None, *([term] for term in fit.terms), fit.terms[-2:]):
        assert_same_posterior(fit, dense, data, terms=terms)


@pytest.mark.parametrize("data", [NEW, BEYOND], ids=["inside", "beyond"])
@pytest.mark.parametrize(
    ("name", "derivative"),
    [
        ("m=2", {"x2": 1}),
        ("m=3", {"x2": 2}),
        ("m=4", {"x2": 1}),
        ("m=4", {"x2": 3}),
        ("weights", {"x1": 1}),
        ("card", {"x1": 1, "x2": 1}),
        ("card", {"z": 1}),
        ("factor", {"x1": 1}),
        ("mixed orders", {"x2": 2}),
        ("order 3", {"x2": 1, "x3": 1}),
    ],
)
def test_posterior_of_derivatives(name, derivative, data, average):
    assert_same_posterior(*held(name, average), data, derivative=derivative)


@pytest.mark.parametrize("name", MODELS)
def test_subspaces_and_components(name, average):
    fit, dense = held(name, average)
    expected = pd.DataFrame(
        [dense.subspace(label) for label in fit.smoothing.index], fit.smoothing.index
    ).set_axis(["edf", "penalty", "sum_of_squares"], axis=1)
    subspaces, components, w = fit.subspaces(), fit.components(), dense.model.w
    np.testing.assert_allclose(subspaces[expected.columns], expected, rtol=1e-6)
    np.testing.assert_allclose(subspaces.theta, [dense.theta[label] for label in subspaces.index])
    values = np.array([dense.posterior(terms=[term])[0] for term in fit.terms])
    variation = (values - (values @ w / w.sum())[:, None] * (name != "no intercept")) ** 2 @ w
    np.testing.assert_allclose(components.norm, np.sqrt(variation / w.sum()), rtol=1e-6)
    penalty = expected.penalty.groupby(subspaces.term).sum().reindex(fit.terms, fill_value=0)
    np.testing.assert_allclose(components.penalty, penalty, rtol=1e-6)
    assert components.edf.sum() + (name != "no intercept") == pytest.approx(dense.edf)
    np.testing.assert_allclose(components.share, variation / variation.sum(), rtol=1e-6)


@pytest.mark.parametrize("name", ["card", "weights"])
def test_coefficients(name, average):
    fit, dense = both(name, average)
    estimate, covariance = dense.coefficients()
    estimate, se = estimate[[0, -1]], dense.sigma() * np.sqrt(covariance.diagonal()[[0, -1]])
    t = stats.t(len(DATA) - dense.edf)
    expected = [estimate, se, estimate - t.isf(0.025) * se, estimate + t.isf(0.025) * se]
    assert list(fit.coefficients.index) == ["Intercept", "lin(z)"]
    np.testing.assert_allclose(fit.coefficients.T, [*expected, 2 * t.sf(abs(estimate / se))], rtol=1e-5)


def test_many_rows_take_the_representer_form_and_still_agree(average):
    data = card(210, seed=3)
    x1, x2 = Spline(data, "x1"), Spline(data, "x2")
    fit = gss.ssanova(CARD, data, solver="exact", weights="w", average=average)
    terms = {"s(x1)": [x1], "s(x2)": [x2], "ti(x1, x2)": [x1, x2], "lin(z)": [Z]}
    terms = over_data(terms, data, "w") if average == "data" else terms
    dense = Dense(terms, data, "w").at(fit.subspaces().theta)
    assert fit.score == pytest.approx(dense.gml, rel=1e-8)
    assert_same_posterior(fit, dense, card(10, seed=4))


def test_the_penalty_is_the_integrated_squared_derivative_on_the_unit_scale():
    fit = gss.ssanova("y ~ s(x2, domain=(5, 50))", DATA, solver="exact")
    grid = pd.DataFrame({"x2": 5 + 45 * (np.arange(4000) + 0.5) / 4000})
    curvature = fit.predict(grid, derivative={"x2": 2}) * 45**2
    assert np.mean(curvature**2) == pytest.approx(fit.components().penalty.iloc[0], rel=1e-4)
    assert fit.predict(grid, terms="s(x2)").mean() == pytest.approx(0, abs=1e-6)
