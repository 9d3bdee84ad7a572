"""`effect`, `contrast` and `slope`, against statsmodels and against the fit's own predictions and draws."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from budgets import fit_within
from numpy.testing import assert_allclose

import gss_py as gss
from gss_py.budget import Budget

pytestmark = pytest.mark.filterwarnings("ignore::gss_py.GssWarning")

SMOOTH = "s(log(x)) + s(z) + ti(log(x), z) + g + g:x"
NUMBERS = ["estimate", "se", "lower", "upper"]


def table(n=400, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.lognormal(0, 0.5, n), "z": rng.uniform(size=n), "t": rng.uniform(1, 3, n)})
    data = data.assign(g=rng.choice(list("abc"), n), d=rng.integers(2, size=n), site=rng.integers(40, size=n))
    eta = np.sin(2 * data.x) * (0.5 + data.z) + 0.5 * data.d - 0.4 * (data.g == "b")
    return data.assign(
        y=eta + 0.4 * rng.normal(size=n),
        event=rng.binomial(1, 1 / (1 + np.exp(-eta))),
        count=rng.poisson(data.t * np.exp(eta)),
    )


@pytest.fixture(scope="module")
def counts():
    return gss.ssanova(f"count ~ {SMOOTH} + offset(log(t))", table(), family="poisson")


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize(
    ("response", "family", "peer"), [("event", "binomial", smf.logit), ("count", "poisson", smf.poisson)]
)
def test_parametric_models_have_statsmodels_marginal_effects(response, family, peer, robust):
    data, formula = table(), f"{response} ~ x + z + d"
    fit = gss.ssanova(formula, data, family=family, vcov="robust" if robust else "model")
    theirs = peer(formula, data).fit(disp=0, tol=1e-12, cov_type="HC0" if robust else "nonrobust")
    expected = theirs.get_margeff(dummy=True)
    ours = pd.concat([fit.slope("x"), fit.slope("z"), fit.contrast("d", 0, 1)])
    assert_allclose(ours.estimate, expected.margeff, rtol=1e-6)
    assert_allclose(ours.se, expected.margeff_se * (400 / 396) ** (robust / 2), rtol=1e-5)
    if not robust:
        assert_allclose(ours[["lower", "upper"]], expected.conf_int(), rtol=1e-4)
        assert_allclose(ours.p_value, expected.pvalues, rtol=1e-3)


@pytest.mark.parametrize("scale", ["response", "link"])
@pytest.mark.parametrize(("x", "ends"), [("x", (0.6, 1.5)), ("g", ("c", "b")), ("t", (1.0, 2.0))])
def test_they_are_averages_of_predictions_through_every_expression(counts, x, ends, scale):
    data = table()
    each = [counts.predict(data.assign(**{x: end}), scale=scale).groupby(data.d).mean() for end in ends]
    effect = counts.effect(x, ends, by="d", scale=scale)
    assert list(effect.columns) == [x, "d", *NUMBERS]
    assert effect[[x, "d"]].to_numpy().tolist() == [[end, d] for end in ends for d in (0, 1)]
    assert_allclose(effect.estimate, np.ravel(each), rtol=1e-9)
    assert_allclose(counts.contrast(x, *ends, by="d", scale=scale).estimate, each[1] - each[0], rtol=1e-9)
    if x != "g":
        up, down = (counts.predict(data.assign(**{x: data[x] + h}), scale=scale) for h in (1e-5, -1e-5))
        slopes = ((up - down) / 2e-5).groupby(data.d).mean()
        assert_allclose(counts.slope(x, by="d", scale=scale).estimate, slopes, rtol=1e-5)


def test_standard_errors_are_those_of_numerical_gradients():
    # With k=, the basis leaves nothing out.
    terms = "s(log(x), k=8) + s(z, k=5) + ti(s(log(x), k=4), s(z, k=4)) + g:x + offset(log(t))"
    counts = gss.ssanova(f"count ~ {terms}", table(), family="poisson")
    data, params = table(), counts.params.to_numpy()
    settings = 0.6, 1.5, data.x + 1e-5, data.x - 1e-5
    matrices = [counts.design_matrix(data.assign(x=x)).to_numpy() for x in settings]

    def figures(params):
        low, high, up, down = (np.mean(data.t * np.exp(matrix @ params)) for matrix in matrices)
        return np.array([low, high - low, high / low, (up - down) / 2e-5])

    values, axes = np.linalg.eigh(counts.vcov())
    steps = 1e-2 * (axes * np.sqrt(values.clip(0))).T
    se = np.linalg.norm([figures(params + step) - figures(params - step) for step in steps], axis=0) / 2e-2
    found = [counts.effect("x", 0.6), *(counts.contrast("x", 0.6, 1.5, ratio=r) for r in (False, True))]
    found = pd.concat([*found, counts.slope("x")])
    assert_allclose(found.estimate, figures(params), rtol=1e-6)
    assert_allclose(found.se, se, rtol=1e-4)


def test_a_ratio_has_the_limits_of_its_logarithm():
    fit = gss.ssanova("count ~ s(x) + d", table(), family="poisson")
    ratio, coefficient = fit.contrast("d", 0, 1, ratio=True).iloc[0], fit.coefficients.loc["d"]
    assert_allclose(
        np.log(ratio[["estimate", "lower", "upper"]]), coefficient[["estimate", "lower", "upper"]]
    )
    assert_allclose(ratio.p_value, coefficient.p_value)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ s(x)", {"solver": "exact"}),
        ("y ~ s(x) + s(z) + ti(x, z)", {"solver": "exact"}),
        ("y ~ s(x, by=g) + z", {"clusters": "site"}),
        ("y ~ s(x) + z", {"ar1": 0.3}),
        ("y ~ s(x, shape='decreasing') + z", {"bounds": (-0.2, None)}),
        ("y ~ 0 + s(x) + g", {}),
        ("event ~ s(x) + s(z) + ti(x, z)", {"family": "binomial", "vcov": "robust"}),
    ],
)
def test_over_one_row_they_are_its_intervals(formula, options):
    fit, row = gss.ssanova(formula, table(150), **options), {"z": 0.3, "g": "b"}
    if "shape" not in formula:
        # Smoothing that is given leaves the limits as they are.
        fit = gss.ssanova(formula, table(150), smoothing=fit.smoothing, **options)
    at = [0.7, 2.2, 5.0]
    assert_allclose(fit.effect("x", at, data=row)[NUMBERS], fit.interval({**row, "x": at}), rtol=1e-6)
    change = fit.interval({**row, "x": 2.2}, versus={"x": 0.7})
    assert_allclose(fit.contrast("x", 0.7, 2.2, data=row)[NUMBERS[:2]], change[["fit", "se"]], rtol=1e-4)


def test_limits_allow_for_a_bend_that_was_smoothed_away():
    data = table(150)
    fit = gss.ssanova("y ~ s(x) + s(t) + z", data)
    assert fit.smoothing["s(t)"] == np.inf
    # A signal-to-noise ratio of 20, in the units of `smoothing`.
    smoothing = fit.smoothing.copy()
    smoothing["s(t)"] = fit._model.problem.traces[1] / (20 * 150)
    rough, ends = gss.ssanova(fit.formula, data, smoothing=smoothing), {"x": 1, "z": 0, "t": 2.5}
    found, own = fit.contrast("t", 2, 2.5).iloc[0], fit.interval(ends, versus={"t": 2}).iloc[0]
    wider = rough.interval(ends, versus={"t": 2}).iloc[0]
    assert_allclose([found.estimate, found.se], [own.fit, own.se])
    assert_allclose([found.lower, found.upper], [wider.lower, wider.upper], atol=0.1 * wider.se)
    assert found.upper - found.lower > 1.3 * (own.upper - own.lower)
    assert_allclose(fit.slope("z").iloc[0], fit.coefficients.loc["z"])


def test_a_shape_bounds_a_change_and_leaves_it_untested():
    fit = gss.ssanova("y ~ s(t, shape='increasing') + s(x)", table(150))
    rise, fall = fit.contrast("t", 1.5, 1.6), fit.contrast("t", 1.6, 1.5)
    assert rise.lower[0] == fall.upper[0] == 0 < rise.upper[0]
    assert np.isnan(rise.p_value[0])
    assert fit.slope("x").p_value.notna().all()


def test_trials_count_as_their_own_rows():
    data = table().assign(x=lambda d: d.x.round(1))
    grouped = data.groupby(["x", "g"]).event.agg(["sum", "size"]).reset_index()
    single = gss.ssanova("event ~ x * g", data, family="binomial")
    pooled = gss.ssanova("cbind(sum, size - sum) ~ x * g", grouped, family="binomial")
    for given in (None, grouped):
        assert_allclose(pooled.slope("x", data=given)[NUMBERS], single.slope("x")[NUMBERS], atol=1e-5)


def test_groups_come_from_the_model_the_table_or_a_series(tmp_path):
    data = table().set_axis(np.arange(400)[::-1] * 2)
    data.loc[data.index[:7], "z"] = np.nan
    fit = gss.ssanova("y ~ s(x) + z + x:z", data)
    expected = fit.predict(data, derivative={"x": 1}).groupby([data.g, data.d]).mean()
    assert_allclose(fit.slope("x", by=["g", "d"]).set_index(["g", "d"]).estimate, expected)
    assert_allclose(fit.slope("x", by=["g", "d"], data=data).estimate, expected)
    for given in (data.d.sort_index(), data.d.to_numpy(), data.d.to_numpy()[7:]):
        assert_allclose(fit.slope("x", by=given).estimate, fit.slope("x", by="d").estimate)
    quarters = fit.slope("x", by="x")
    assert [data.x[7:].between(part.left, part.right).sum() for part in quarters.x] == [99, 98, 98, 98]
    fit.save(tmp_path / "model.gss")
    loaded = gss.load(tmp_path / "model.gss")
    assert_allclose(loaded.slope("x", by=data.d), fit.slope("x", by="d"))
    with pytest.raises(gss.FitError, match=r"by=data\['d'\]"):
        loaded.slope("x", by="d")


def test_dates_codes_and_awkward_names():
    data = table().assign(day=lambda d: pd.Timestamp("2020-01-01") + pd.to_timedelta(d.site, "D"))
    fit = gss.ssanova("y ~ day + C(d) + se", data.assign(se=data.x))
    coefficients = fit.coefficients.estimate
    assert_allclose(fit.contrast("day", "2020-01-02", "2020-01-12").estimate, 10 * coefficients["day"])
    assert_allclose(fit.effect("d").estimate.diff()[1], coefficients["C(d)[T.1]"])
    assert fit.effect("day").day.isin(data.day).all()
    assert list(fit.effect("se").columns) == ["se_", *NUMBERS]
    for x in ("day", "d", "se"):
        assert fit.effect(x).plot().axes[0].get_xlabel().startswith(x)


def test_without_rows_the_data_are_asked_for(counts, tmp_path):
    counts.save(tmp_path / "model.gss", rows=False)
    loaded = gss.load(tmp_path / "model.gss")
    with pytest.raises(gss.FitError, match="without its rows"):
        loaded.effect("z")
    pd.testing.assert_frame_equal(loaded.effect("x", data=table()), counts.effect("x"))
    assert len(loaded.effect("z", data=table().drop(columns="z"))) == 30


def test_a_sample_adds_its_own_error_and_ignores_the_order():
    data, formula = table(6000), "event ~ s(x) + s(z) + ti(x, z) + g"
    whole = gss.ssanova(formula, data, family="binomial").effect("z", 0.5, by="g")
    budgets = Budget(averaged_cells=100_000), Budget(averaged_rows=900)
    few, sampled, shuffled = (
        fit_within(budget, formula, rows, family="binomial").effect("z", 0.5, by="g")
        for budget, rows in zip((*budgets, budgets[1]), (data, data, data[::-1]), strict=True)
    )
    assert_allclose(few.estimate, whole.estimate, rtol=1e-10)
    assert_allclose(few.se, whole.se, rtol=0.05)
    assert_allclose(shuffled[NUMBERS], sampled[NUMBERS], rtol=1e-6)
    own_error = np.sqrt(sampled.se**2 - whole.se**2)
    assert ((sampled.estimate - whole.estimate).abs() / own_error).between(1e-3, 3).all()


def test_a_streamed_fit_has_them_too():
    data = table()
    fit, streamed = (
        gss.ssanova("y ~ s(x) + g", rows) for rows in (data, dd.from_pandas(data, npartitions=3))
    )
    assert_allclose(streamed.effect("x", 1, by="g")[NUMBERS], fit.effect("x", 1, by="g")[NUMBERS], rtol=1e-4)


def test_the_plot_draws_the_table(counts):
    effect = pickle.loads(pickle.dumps(counts.effect("x", by="g")))
    ax = effect.plot().axes[0]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == list("abc")
    assert_allclose(ax.lines[1].get_xydata(), effect[effect.g == "b"][["x", "estimate"]])
    assert type(effect.head()) is pd.DataFrame


def test_a_new_level_stands_for_the_population(counts):
    new = table().head(5).assign(g="new")
    expected = counts.predict(new.assign(x=1), unseen="population")
    assert_allclose(counts.effect("x", 1, data=new, unseen="population").estimate, expected.mean())
    assert_allclose(np.exp(counts.explain(new.assign(x=1), unseen="population").sum(axis=1)), expected)
    with pytest.raises(gss.DataError, match='unseen="population"'):
        counts.slope("x", data=new)


def test_a_value_beyond_the_data_is_pointed_out(counts):
    with pytest.warns(gss.GssWarning, match="outside the domain of z"):
        counts.effect("z", [0.5, 2])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.effect("xx"), "Did you mean 'x'"),
        (lambda fit: fit.effect("x", []), "at= is empty"),
        (lambda fit: fit.effect("x", [1, np.nan]), "at= does not suit x"),
        (lambda fit: fit.effect("x", -1), r"log\(x\) is infinite or undefined"),
        (lambda fit: fit.effect("x", by="x"), "cannot also be by"),
        (lambda fit: fit.effect("x", by="sight"), "Did you mean 'site'"),
        (lambda fit: fit.effect("x", by=np.ones(3)), "cannot be matched"),
        (lambda fit: fit.effect("x", by=table().d.where(lambda d: d > 0)), "by= is missing in"),
        (lambda fit: fit.effect("x", data=table().assign(z=np.nan)), "nothing to average"),
        (lambda fit: fit.effect("x", scale="odds"), "response, link"),
        (lambda fit: fit.contrast("g", "a", "e"), "end= does not suit g"),
        (lambda fit: fit.contrast("x", [1, 2], 3), "start= does not suit x"),
        (lambda fit: fit.contrast("x", 1, 2, scale="link", ratio=True), "numpy.exp"),
        (lambda fit: fit.slope("g"), r"contrast\('g', 'a', 'c'\)"),
        (lambda _: gss.ssanova("y ~ s(x)", table()).contrast("x", 1, 2.4, ratio=True), "not of one sign"),
    ],
)
def test_a_bad_question_is_refused(counts, call, message):
    with pytest.raises(gss.GssError, match=message):
        call(counts)
