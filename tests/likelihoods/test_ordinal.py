"""Proportional odds, against statsmodels' OrderedModel and against the binomial family."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit
from statsmodels.miscmodels.ordinal_model import OrderedModel

import gss_py as gss
from gss_py.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::gss_py.GssWarning")
CUTS, LABELS = np.array([-1.0, 0.3, 2.5]), ["poor", "fair", "good", "<great>"]


def ratings(n, effect=lambda rows: 2 * rows.x - 1.5 * rows.z, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.uniform(size=n), "z": rng.normal(size=n)})
    data["truth"] = effect(data)
    data["y"] = 1 + CUTS.searchsorted(data.truth + rng.logistic(size=n))
    return data.assign(grade=pd.Categorical.from_codes(data.y - 1, LABELS, ordered=True))


def fitted(formula, data, **options):
    return gss.ssanova(formula, data, family="ordinal", **options)


def peer(data, **options):
    return OrderedModel(data.y, data[["x", "z"]], distr="logit").fit(method="newton", disp=0, **options)


@pytest.mark.parametrize("vcov", ["model", "robust"])
def test_estimates_cut_points_and_errors_are_those_of_another_library(vcov):
    data = ratings(400).eval("x = x + 50")
    fit = fitted("grade ~ x + z", data, vcov=vcov)
    theirs, table = peer(data, **({"cov_type": "HC0"} if vcov == "robust" else {})), fit.coefficients
    assert table.index.tolist() == ["x", "z", "poor|fair", "fair|good", "good|<great>"]
    # Theirs are the first cut point and the logarithms of the gaps.
    slopes = np.eye(5)
    slopes[2:, 2:] = np.tril(np.ones((3, 3))) * np.r_[1, np.exp(theirs.params.iloc[3:])]
    cuts = theirs.model.transform_threshold_params(theirs.params)[1:-1]
    assert table.estimate.to_numpy() == pytest.approx([*theirs.params.iloc[:2], *cuts], rel=1e-4)
    errors = np.sqrt(np.diag(slopes @ theirs.cov_params() @ slopes.T))
    assert table.se.to_numpy() == pytest.approx(errors, rel=2e-3 if vcov == "model" else 1e-2)
    chances = fit.probabilities(data)
    assert chances.columns.tolist() == LABELS
    assert chances.to_numpy() == pytest.approx(theirs.predict(), abs=1e-5)
    assert gss.compare(fit, fit).aic.iloc[0] == pytest.approx(theirs.aic)
    assert 1 - fit.summary().to_dict()["deviance_explained"] == pytest.approx(theirs.llf / theirs.llnull)


def test_the_link_scale_has_no_intercept_and_the_mean_is_the_expected_value():
    data = ratings(300)
    fit = fitted("y ~ s(x) + z + offset(z / 2)", data)
    chances, cuts = fit.probabilities(data), fit.coefficients.estimate.to_numpy()[-3:]
    below = expit(cuts - fit.predict(data, scale="link").to_numpy()[:, None])
    assert chances.cumsum(axis=1).to_numpy()[:, :3] == pytest.approx(below)
    assert fit.predict(data, terms="Intercept").abs().max() < 1e-9
    assert fit.predict(data).to_numpy() == pytest.approx(chances @ chances.columns.to_numpy())
    assert fit.quantiles(data, 0.3)[0.3].tolist() == (1 + (below < 0.3).sum(axis=1)).tolist()
    assert (fit.residuals_of("deviance") ** 2).sum() == pytest.approx(fit.deviance)
    assert stats.kstest(fit.residuals_of("quantile"), "norm").pvalue > 0.01


def test_two_classes_are_logistic_regression():
    data = ratings(400, lambda rows: 2 * np.sin(6 * rows.x)).eval("high = y > 2")
    ours, logistic = (gss.ssanova("high ~ s(x) + z", data, family=name) for name in ("ordinal", "binomial"))
    assert ours.interval(data).to_numpy() == pytest.approx(logistic.interval(data).to_numpy(), abs=1e-3)
    assert ours.probabilities().to_numpy() == pytest.approx(logistic.probabilities().to_numpy(), abs=1e-3)


def test_a_table_of_frequencies_gives_the_fit_and_the_tests_of_its_rows():
    data = ratings(900, lambda rows: 0.5 * rows.x - rows.z).round({"x": 1, "z": 0})
    table = data.groupby(["x", "z", "y"]).size().reset_index(name="count")
    long, short = fitted("y ~ x + z", data), fitted("y ~ x + z", table, weights="count")
    pd.testing.assert_frame_equal(long.coefficients, short.coefficients, rtol=1e-4)
    assert short.test("x").p_value["GML"] == pytest.approx(long.test("x").p_value["GML"], rel=0.3, abs=2e-3)


def test_a_smooth_fit_is_tested_reported_and_saved(tmp_path):
    data = ratings(600, lambda rows: 2 * np.sin(6 * rows.x))
    fit = fitted("grade ~ s(x) + s(z)", data)
    assert fit.converged
    assert not fit.notes
    truth = expit(data.truth.to_numpy()[:, None] - CUTS).sum(axis=1)
    for options in ({}, {"kind": "bootstrap", "draws": 60, "level": 0.9}):
        bands = fit.interval(data, **options)
        assert ((bands.lower < truth) & (truth < bands.upper)).mean() > 0.75
    new = fit.interval(data, kind="observation")
    assert (data.y - 1).between(new.lower, new.upper).mean() > 0.95
    assert fit.test("s(x)").p_value.max() < 1e-3 < fit.test("s(z)").p_value.min()
    page = fit.report()
    assert "The probability of each class of grade along x" in page
    assert "<great>" not in page
    assert "success" not in page
    fit.save(tmp_path / "fit.gss", rows=False)
    again = gss.load(tmp_path / "fit.gss")
    pd.testing.assert_frame_equal(again.probabilities(data), fit.probabilities(data))
    pd.testing.assert_frame_equal(again.coefficients, fit.coefficients)
    exact = fitted("grade ~ s(x) + s(z)", data[:200], solver="exact").interval()
    assert fitted("grade ~ s(x) + s(z)", data[:200]).interval().to_numpy() == pytest.approx(exact, abs=5e-3)
    assert gss.select("grade ~ s(x) * s(z)", data, family="ordinal").terms == ["s(x)"]


def test_a_level_that_is_always_in_the_top_class_is_noted():
    data = ratings(300).assign(g=np.resize(["a", "b", "c"], 300))
    fit = fitted("y ~ s(x) + g", data.assign(y=data.y.where(data.g != "c", 4)))
    [note] = fit.notes
    assert (note.code, fit.converged) == ("separation", True)
    assert "where g is 'c'" in note
    assert fit.probabilities({"x": [0.5], "g": ["c"]})[4].item() > 0.999


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("text ~ x", {}, r"does not say in what order .* C\(text, levels="),
        ("z ~ x", {}, "100 different values in 100 rows"),
        ("I(y * 0) ~ x", {}, "the same outcome in every row"),
        ("y ~ 0 + x", {}, "takes the place of the intercept"),
        ("y ~ s(x)", {"bounds": (2, 3)}, "bounds is not available"),
        ("y ~ x + I(2 * x)", {}, "is collinear with x"),
    ],
)
def test_what_cannot_be_fitted_is_refused(formula, options, message):
    data = ratings(100)
    with pytest.raises(gss.GssError, match=message):
        fitted(formula, data.assign(text=data.grade.astype(str)), **options)


def test_the_command_line_gives_probabilities_and_quantiles(tmp_path):
    data, model, output = (str(tmp_path / name) for name in ("data.csv", "fit.gss", "out.csv"))
    ratings(200).to_csv(data, index=False)
    assert not main(["fit", data, "y ~ s(x) + z", "--family", "ordinal", "--save", model])
    fit = gss.load(model)
    for flags, expected in (
        (["--probabilities"], fit.probabilities()),
        (["--quantiles", "0.1", "0.9"], fit.quantiles(None, [0.1, 0.9])),
    ):
        assert not main(["predict", model, data, "-o", output, *flags])
        assert pd.read_csv(output).iloc[:, 5:].to_numpy() == pytest.approx(expected.to_numpy())
    assert main(["predict", model, data, "--probabilities", "--interval"])
