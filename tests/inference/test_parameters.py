"""`params`, `vcov`, `design_matrix`, `explain`, `draws` and `simulate`."""

import dask.dataframe as dd
import formulaic
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import gss_py as gss
from gss_py.columns.queries import Query
from gss_py.posterior.prediction import functionals

pytestmark = pytest.mark.filterwarnings("ignore::gss_py.GssWarning")

PINNED = gss.Constraint({"x": 0.5, "z": 1.0}, equal=0.2)
MODELS = {
    "low rank": ("y ~ s(x) + s(z) + ti(x, z) + g", {"weights": "w"}),
    "exact": ("y ~ s(x) + s(z) + ti(x, z)", {"solver": "exact"}),
    "Kalman": ("y ~ s(x)", {"solver": "exact"}),
    "domain": ("y ~ s(x, by=g) + z", {"average": "domain"}),
    "clustered": ("y ~ s(x) + z", {"clusters": "site"}),
    "constrained": ("y ~ s(x, shape='concave') + z", {"constraints": PINNED}),
    "correlated": ("y ~ s(x) + z", {"ar1": 0.4}),
    "no intercept": ("y ~ 0 + g + s(x)", {}),
    "counts": ("count ~ s(x) + g + offset(log(w))", {"family": "poisson"}),
}


def table(n=150, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.uniform(size=n), "z": rng.lognormal(0, 0.5, n), "w": rng.integers(1, 5, n)})
    data = data.assign(g=rng.choice(list("abc"), n), site=rng.integers(40, size=n))
    eta = np.sin(5 * data.x) * data.z**0.5 + 0.5 * (data.g == "b")
    return data.assign(y=eta + 0.3 * rng.normal(size=n), count=rng.poisson(data.w * np.exp(eta)))


@pytest.fixture(scope="module", params=MODELS)
def fit(request):
    formula, options = MODELS[request.param]
    return gss.ssanova(formula, table(), **options)


def test_the_matrices_reproduce_predictions_and_their_errors(fit, tmp_path):
    data = table().head(40)
    band, matrix = fit.interval(data, scale="link"), fit.design_matrix(data)
    offset = np.log(data.w) if "offset" in fit.formula else 0.0
    assert fit.params.index.is_unique
    assert (abs(matrix @ fit.params + offset - band.fit) < 1e-3 * band.se).all()
    variance, model = (matrix @ fit.vcov() * matrix).sum(axis=1), fit._model
    left_out = functionals(model, Query.of(model.design), model.rows.take(slice(40)), True).left_out
    assert_allclose(variance + fit.sigma**2 * left_out @ model.theta, band.se**2, rtol=1e-8)
    assert_allclose(np.sqrt(variance), band.se, rtol=0.02)
    named = fit.coefficients.index
    assert_allclose(fit.params[named], fit.coefficients.estimate, rtol=1e-4)
    assert_allclose(np.diag(fit.vcov().loc[named, named]), fit.coefficients.se**2, rtol=1e-4)
    fit.save(tmp_path / "model.gss", rows=False)
    loaded = gss.load(tmp_path / "model.gss")
    assert_allclose(loaded.vcov(), fit.vcov(), rtol=1e-6, atol=1e-9)
    assert_allclose(loaded.explain(data), fit.explain(data), atol=1e-9)
    assert_allclose(loaded.draws(data, 3), fit.draws(data, 3), atol=1e-7)


def test_parametric_columns_are_formulaics_and_their_covariance_statsmodels():
    data, terms = table(), "x + log(z) + g + x:g"
    fit, expected = gss.ssanova(f"y ~ {terms}", data), formulaic.model_matrix(terms, data)
    assert list(fit.params.index) == list(expected.columns)
    assert_allclose(fit.design_matrix(), expected)
    assert_allclose(gss.ssanova(f"y ~ {terms} + s(w)", data).design_matrix()[expected.columns], expected)
    theirs = smf.ols("y ~ x + g", data).fit().cov_params()
    assert_allclose(gss.ssanova("y ~ x + g", data).vcov().loc[theirs.index, theirs.index], theirs)


def test_the_parts_add_up_and_are_measured_from_the_average_row(fit):
    parts, data = fit.explain(), table()
    assert_allclose(parts.sum(axis=1), fit.predict(scale="link"), atol=1e-9)
    assert [name for name in parts if name in fit.terms] == fit.terms
    if "Intercept" in parts:
        weights = data.w if "ti(x, z) + g" in fit.formula else None
        assert_allclose(np.average(parts[fit.terms], axis=0, weights=weights), 0, atol=1e-6)
    new = data.head(3).assign(x=[0.5, np.nan, 0.2])
    assert fit.explain(new).isna().all(axis=1).tolist() == [False, True, False]


def test_the_plot_of_a_row_steps_to_its_prediction():
    data = table().set_axis([f"${k}_" for k in range(150)])
    fit = gss.ssanova("y ~ s(x) + z + g", data)
    for figure in (fit.explain().plot(row="$3_"), fit.explain(data.iloc[3]).plot()):
        figure.draw_without_rendering()
        bars = figure.axes[0].patches
        assert_allclose(bars[-1].get_x() + bars[-1].get_width(), fit.fitted.iloc[3])
    with pytest.raises(gss.FitError, match="row="):
        fit.explain().plot()


def test_draws_have_the_posterior_mean_and_spread(fit):
    new = table().head(4).assign(x=[0.1, 0.5, 0.9, 1.4])
    drawn, band = fit.draws(new, 4000, seed=1), fit.interval(new, scale="link")
    assert_allclose(fit.draws(new.tail(2), 4000, seed=1), drawn.tail(2))
    drawn = np.log(drawn) if fit.link == "log" else drawn
    assert (abs(drawn.mean(axis=1) - band.fit) < 0.07 * band.se).all()
    assert_allclose(drawn.std(axis=1), band.se, rtol=0.05)


def test_new_responses_follow_the_family_and_the_weights():
    data = table()
    new = data.head(3).assign(w=[1, 4, 9])
    fit = gss.ssanova("y ~ s(x)", data, weights="w")
    drawn = fit.simulate(new, 4000)
    assert_allclose(drawn.std(axis=1), fit.sigma / np.array([1, 2, 3]), rtol=0.05)
    assert not drawn.equals(fit.simulate(new, 4000, seed=1))
    fit = gss.ssanova("count ~ s(x) + offset(log(w))", data, family="poisson")
    drawn = fit.simulate(new, 2000)
    assert_allclose([drawn.mean(axis=1), drawn.var(axis=1)], [fit.predict(new)] * 2, rtol=0.12)
    fit = gss.ssanova("cbind(count, 30 - count) ~ x", data[data["count"] < 30], family="binomial")
    successes = 30 * fit.simulate(new, 50)
    assert_allclose(successes, successes.round(), atol=1e-9)
    assert successes.stack().between(1, 29).mean() > 0.8
    with pytest.raises(gss.FitError, match="whole distribution"):
        gss.ssanova("count ~ x", data, family="quasipoisson").simulate()


def test_new_errors_keep_their_correlation_and_their_sources():
    data = table().assign(time=np.arange(150), y=lambda d: d.y + (d.g == "a") * np.cos(np.arange(150) ** 2))
    new = data.head(3).assign(time=[203, 200, 201], g=list("abc"))
    drawn = gss.ssanova("y ~ s(x)", data, ar1=0.6, order="time").simulate(new, 1500)
    assert_allclose(np.corrcoef(drawn)[1], [0.6**3, 1, 0.6], atol=0.07)
    fit = gss.ssanova("y ~ s(x)", data, variance_by="g")
    assert_allclose(fit.simulate(new, 1500).std(axis=1), fit.sigmas, rtol=0.07)


def test_blocks_give_the_same_tables_and_their_own_noise():
    data = table()
    blocks = dd.from_pandas(data, npartitions=3)
    fit = gss.ssanova("y ~ s(x) + g", blocks)
    for call in (fit.explain, fit.design_matrix, lambda rows: fit.draws(rows, 5)):
        for rows in (None, blocks):
            assert_allclose(call(rows).compute(), call(data), atol=1e-9)
    for rows in (None, blocks):
        noise = (fit.simulate(rows).compute()[0] - fit.predict(data)).to_numpy().reshape(3, 50)
        assert abs(np.corrcoef(noise)[0, 1]) < 0.5
