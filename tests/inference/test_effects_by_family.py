"""Effects, draws and held-out scores under the likelihoods that are more than a mean and a variance."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.tools.numdiff import approx_fprime

import gss_py as gss
from gss_py.likelihoods.ranking import concordance

pytestmark = pytest.mark.filterwarnings("ignore::gss_py.GssWarning")

GRADES = ["low", "fair", "good", "best"]


def table(n=400):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"x": rng.lognormal(0, 0.5, n), "z": rng.uniform(size=n), "d": rng.integers(2, size=n)}
    )
    eta = np.log(data.x) * (1 + data.z) + 0.7 * data.d
    grade = pd.cut(eta + rng.logistic(size=n), [-np.inf, -1, 0.3, 1.5, np.inf], labels=GRADES)
    return data.assign(
        grade=grade,
        fold=np.arange(n) % 2,
        y=eta + rng.standard_t(3, n) * (0.3 + data.z),
        amount=rng.gamma(2 * rng.poisson(np.exp(eta / 2)) + 1e-300).round(9),
    )


def by_delta_method(chances, params, covariance, data):
    """From `chances(params, data)`, (n, C): the effect at 2, the change from 1, its ratio, the slope."""

    def figures(params):
        settings = 1.0, 2.0, data.x + 1e-3, data.x - 1e-3
        low, high, up, down = (np.mean(chances(params, data.assign(x=x)), axis=0) for x in settings)
        return np.ravel([high, high - low, high / low, (up - down) / 2e-3])

    gradient = approx_fprime(np.ravel(params), figures, 1e-5, centered=True)
    return np.column_stack(
        [figures(np.ravel(params)), np.sum(gradient @ covariance * gradient, axis=1) ** 0.5]
    )


def averages(fit):
    changes = (fit.contrast("x", 1, 2, ratio=ratio) for ratio in (False, True))
    return pd.concat([fit.effect("x", 2), *changes, fit.slope("x")])


def test_ordinal_effects_are_on_each_class_and_allow_for_the_cut_points(tmp_path):
    data, columns = table(), ["x", "z", "d"]
    peer = OrderedModel(data.grade, data[columns], distr="logit").fit(method="newton", disp=0)
    expected = by_delta_method(
        lambda params, rows: peer.model.predict(params, rows[columns].to_numpy()),
        peer.params,
        peer.cov_params().to_numpy(),
        data,
    )
    gss.ssanova("grade ~ x + z + d", data, family="ordinal").save(tmp_path / "model.gss")
    fit = gss.load(tmp_path / "model.gss")
    found = averages(fit)
    assert found["class"].tolist() == GRADES * 4
    assert_allclose(found[["estimate", "se"]], expected, rtol=2e-3, atol=1e-5)
    assert_allclose(fit.slope("x", scale="link")[["estimate", "se"]], fit.coefficients.iloc[:1, :2])


def test_the_classes_of_a_smooth_fit_are_its_averaged_probabilities():
    data = table()
    fit = gss.ssanova("grade ~ s(x) + s(z) + ti(x, z) + d", data, family="ordinal")
    effect = fit.effect("x", [0.5, 2], by="d")
    assert list(effect.columns[:3]) == ["x", "d", "class"]
    found = effect[effect.x == 2].pivot(index="d", columns="class", values="estimate")[GRADES]
    assert_allclose(found, fit.probabilities(data.assign(x=2)).groupby(data.d).mean())
    assert ((effect.lower > 0) & (effect.lower < effect.estimate) & (effect.upper < 1)).all()
    assert len(effect.plot().axes[0].get_legend().get_texts()) == 8
    assert_allclose(fit.explain().sum(axis=1), fit.predict(scale="link"), atol=1e-10)
    assert_allclose(fit.design_matrix() @ fit.params, fit.predict(scale="link"), atol=1e-10)
    shares = fit.simulate(count=40).stack().value_counts(normalize=True)[GRADES]
    assert_allclose(shares, fit.probabilities().mean(), atol=0.015)


def test_ordinal_scores():
    data = table()
    scores = gss.ssanova("grade ~ s(x) + d", data, family="ordinal").cross_validate("fold")
    fit, held = gss.ssanova("grade ~ s(x) + d", data[data.fold == 1], family="ordinal"), data[data.fold == 0]
    own = fit.probabilities(held).to_numpy()[np.arange(200), held.grade.cat.codes]
    assert_allclose(scores.log_loss[0], -np.log(own).mean())
    assert_allclose(
        2 * scores.concordance[0] - 1, stats.somersd(held.grade.cat.codes, fit.predict(held)).statistic
    )


def test_concordance_counts_every_comparable_pair():
    rng = np.random.default_rng(0)
    scores, times, weights, seen = *rng.integers(1, 12, (3, 200)), rng.uniform(size=200) < 0.6
    later = (times[:, None] < times) | ((times[:, None] == times) & ~seen)
    pairs = np.outer(weights * seen, weights) * later
    expected = np.sum(pairs * (np.sign(scores - scores[:, None]) + 1) / 2) / pairs.sum()
    assert_allclose(concordance(scores, times, weights, seen), expected)


@pytest.mark.parametrize(
    ("response", "options"), [("y", {"family": "student_t"}), ("amount", {"family": "tweedie"})]
)
def test_other_families_average_their_own_predictions(response, options):
    data = table()
    fit = gss.ssanova(f"{response} ~ s(x) + z + x:z", data, **options)
    row = {"z": 0.5, "x": [0.4, 2.0]}
    assert_allclose(
        fit.effect("x", row["x"], data={"z": 0.5}).iloc[:, 1:3], fit.interval(row).iloc[:, :2], rtol=1e-6
    )
    assert_allclose(fit.slope("x").estimate, fit.predict(derivative={"x": 1}).mean())
    assert_allclose(fit.draws(row, 4000).std(axis=1), fit.interval(row).se, rtol=0.06)
    assert 0.92 < fit.cross_validate(2).coverage.mean() < 0.99
    drawn = fit.simulate(row, 1000)
    assert_allclose(drawn.le(fit.quantiles(row, 0.8).iloc[:, 0], axis=0).mean(axis=1), 0.8, atol=0.04)


def test_multinomial_effects_are_statsmodels():
    data, columns = table(), ["x", "z", "d"]
    peer = sm.MNLogit(data.grade.cat.codes, sm.add_constant(data[columns])).fit(disp=0)
    fit, expected = gss.ssanova("grade ~ x + z + d", data, family="multinomial"), peer.get_margeff()
    slopes, odds = fit.slope("x"), fit.slope("x", scale="link")
    assert (slopes["class"].tolist(), odds["class"].tolist()) == (GRADES, GRADES[1:])
    assert_allclose([slopes.estimate, slopes.se], [expected.margeff[0], expected.margeff_se[0]], atol=1e-4)
    assert_allclose([odds.estimate, odds.se], [peer.params.loc["x"], peer.bse.loc["x"]], atol=1e-3)


def test_each_class_of_a_multinomial_has_its_own_columns():
    data = table()
    fit, new = gss.ssanova("grade ~ s(x) + z + x:z", data, family="multinomial"), data.head(3)
    parts, matrix, drawn = fit.explain(), fit.design_matrix(new), fit.draws(new, 3000)
    assert list(parts["good"]) == ["Intercept", "s(x)", "z", "x:z"]
    for grade in GRADES[1:]:
        band, own = fit.interval(new, part=grade, scale="link"), matrix[grade]
        assert_allclose([parts[grade].head(3).sum(axis=1), own @ fit.params], [band.fit] * 2)
        assert_allclose(parts[grade].mean().iloc[1:], 0, atol=1e-9)
        assert_allclose((own @ fit.vcov() * own).sum(axis=1), band.se**2, rtol=0.02)
    for grade in GRADES:
        assert_allclose(drawn[grade].std(axis=1), fit.interval(new, part=grade).se, rtol=0.1)
    assert [ax.get_xlabel()[:12] for ax in parts.plot(row=2).axes] == [f"grade = {own}" for own in GRADES[1:]]
    blocks = dd.from_pandas(new, npartitions=2)
    assert_allclose(fit.explain(blocks).compute(), parts.head(3))
    assert set(fit.simulate(blocks, 9).compute().stack()) == set(GRADES)
    assert fit.effect("x", scale="link").plot().axes[0].get_ylabel() == "Log odds of grade"


def test_a_zero_inflated_mean_has_the_errors_of_both_its_parts():
    data = table()
    rng = np.random.default_rng(1)
    data["count"] = rng.poisson(np.exp(1 + 0.4 * data.x)) * (rng.random(400) > 0.2 * data.x)
    fit = gss.ssanova("count ~ x + d", data, family="zero_inflated_poisson", zeros="~ x + z")

    def mean(params, rows):
        own = pd.Series(params, fit.params.index)
        zeros = own["zeros: Intercept"] + own["zeros: x"] * rows.x + own["zeros: z"] * rows.z
        return (
            np.exp(own["Intercept"] + own["x"] * rows.x + own["d"] * rows.d) / (1 + np.exp(zeros))
        ).to_frame()

    expected = by_delta_method(mean, fit.params.to_numpy(), fit.vcov().to_numpy(), data)
    assert_allclose(averages(fit)[["estimate", "se"]], expected, rtol=1e-4)
    assert_allclose(fit.slope("z", scale="link")[["estimate", "se"]], 0)
    assert fit.cross_validate(2).coverage.mean() > 0.93


def test_a_model_of_the_spread_reaches_effects_draws_and_scores():
    data = table().assign(
        y=lambda d: np.log(d.x) + np.exp(3 * d.z) * np.random.default_rng(1).normal(size=400) / 9
    )
    fit, even = (gss.ssanova("y ~ s(x)", data, spread=spread) for spread in ("~ z", None))
    assert_allclose(
        fit.effect("x", [1, 2]).iloc[:, 1:3], fit.interval({"x": [1, 2], "z": 0}).iloc[:, :2], rtol=1e-6
    )
    assert_allclose(fit.explain().sum(axis=1), fit.predict(), atol=1e-9)
    new = {"x": 1, "z": [0.1, 0.9]}
    assert_allclose(fit.simulate(new, 2000).std(axis=1), fit.predict(new, part="spread"), rtol=0.06)
    scores = fit.cross_validate(2).mean()
    assert scores.log_loss < even.cross_validate(2).log_loss.mean() - 0.3
    assert 0.92 < scores.coverage < 0.98


def test_a_kept_gap_stays_in_the_rows_and_out_of_the_values():
    data = table().assign(x=lambda d: d.x.mask(d.z > 0.7))
    fit = gss.ssanova("y ~ s(x) + d + x:d", data, missing="keep")
    assert_allclose(fit.effect("x", 2).estimate, fit.predict(data.assign(x=2)).mean())
    assert_allclose(fit.effect("d", 1).estimate, fit.predict(data.assign(d=1)).mean())
    assert_allclose(fit.slope("x").estimate, fit.predict(data.dropna(), derivative={"x": 1}).mean())
    assert fit.effect("x").x.tolist() == gss.ssanova("y ~ x", data).effect("x").x.tolist()


def test_a_class_that_only_one_fold_has():
    data = table().assign(fold=lambda d: np.where(d.grade == "fair", 0, d.fold))
    assert gss.ssanova("grade ~ x", data, family="ordinal").cross_validate("fold").log_loss[0] == np.inf
    with pytest.raises(gss.GssError, match=r"without fold 0. grade has only"):
        gss.ssanova("grade ~ x", data, family="multinomial").cross_validate("fold")


@pytest.mark.parametrize("bar", ["(1 | id)", "(1 + x | id)"])
def test_random_effects_of_one_subject_and_of_new_ones(bar):
    rng = np.random.default_rng(2)
    data = table().assign(id=np.arange(400) % 40)
    data["y"] = data.x * (1 + rng.normal(size=40)[data.id] / 2) + 3 * rng.normal(size=40)[data.id]
    data["y"] += rng.normal(size=400)
    fit, row = gss.ssanova(f"y ~ s(x) + {bar}", data), {"x": 2, "id": 7}
    assert_allclose(fit.effect("x", 2, data=row)[["estimate", "se"]], fit.interval(row)[["fit", "se"]])
    assert_allclose(fit.explain().sum(axis=1), fit.fitted, atol=1e-9)
    with pytest.raises(gss.FitError, match=r"levels of .*id.* are new"):
        fit.simulate({"x": 1, "id": 99}, unseen="population")
    # The folds part the subjects, so a held-out response varies by its subject's effects too.
    half, held = gss.ssanova(f"y ~ s(x) + {bar}", data[data.fold == 1]), data[data.fold == 0]
    mean, new = (half.interval(held, unseen="population", kind=kind) for kind in ("mean", "observation"))
    expected = -stats.norm.logpdf(held.y, mean.fit, np.sqrt(new.se**2 - mean.se**2)).mean()
    assert_allclose(fit.cross_validate("fold").log_loss[0], expected, rtol=1e-5)


def test_a_cox_model_has_hazard_ratios_and_a_held_out_concordance():
    rng, data = np.random.default_rng(3), table()
    data = data.assign(time=rng.exponential(1 / data.x**0.8).round(2) + 0.01, seen=rng.random(400) < 0.7)
    peer = sm.PHReg(data.time, data[["x", "d"]], data.seen, ties="efron").fit()
    ratio = gss.ssanova("Surv(time, seen) ~ x + d", data, family="cox").contrast("x", 1, 2, ratio=True)
    assert_allclose(np.log(ratio[["lower", "upper"]])[:1], peer.conf_int()[:1], rtol=1e-4)
    formula, held = "Surv(time, seen) ~ s(x) + d", data[data.fold == 0]
    fit, half = (gss.ssanova(formula, rows, family="cox") for rows in (data, data[data.fold == 1]))
    risk, time, seen = (column.to_numpy() for column in (half.predict(held), held.time, held.seen))
    expected = concordance(-risk, time, np.ones(200), seen)
    assert_allclose(fit.cross_validate("fold").concordance[0], expected, rtol=1e-4)
    assert_allclose(fit.explain().sum(axis=1), fit.predict(scale="link"), atol=1e-9)
    assert fit.explain().plot(row=0).axes[0].get_xlabel() == "Log of the hazard of seen"


def test_a_quantile_is_scored_by_its_own_loss():
    data = table()
    fit, half = (
        gss.ssanova("y ~ s(x) + d", rows, family="quantile", quantile=0.8)
        for rows in (data, data[data.fold == 1])
    )
    misfit = (data.y - half.predict(data))[data.fold == 0]
    expected = np.maximum(0.8 * misfit, -0.2 * misfit).mean(), (misfit < 0).mean()
    assert_allclose(fit.cross_validate("fold").loc[0, ["check_loss", "below"]], expected, rtol=1e-6)
    assert_allclose(fit.effect("x", 2).estimate, fit.predict(data.assign(x=2)).mean())
    with pytest.raises(gss.FitError, match="whole distribution"):
        fit.simulate()
