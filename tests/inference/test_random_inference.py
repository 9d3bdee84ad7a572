"""Limits, tests, notes and pages of models with random effects."""

import numpy as np
import pandas as pd
import pytest
from dense_mixed import Mixed, subjects
from scipy import stats
from simulate import assert_close, codes, ignore_notes

import gss_py as gss

pytestmark = ignore_notes
COUNT, TIMES = 12, np.arange(6) - 2.5


def balanced(seed=0, slope=0.3, spread=0.5):
    rng, level = np.random.default_rng(seed), np.repeat(np.arange(COUNT), len(TIMES))
    data = pd.DataFrame({"id": level, "t": np.tile(TIMES, COUNT), "arm": np.array(["a", "b"])[level % 2]})
    own = rng.normal(size=(2, COUNT))[:, level]
    return data.assign(y=own[0] + (slope + spread * own[1]) * data.t + 0.5 * rng.normal(size=len(data)))


@pytest.mark.parametrize("bar", ["|", "||"])
def test_a_balanced_design_has_the_t_test_of_the_subjects_own_slopes(bar):
    data = balanced()
    fit = gss.ssanova(f"y ~ t + (t {bar} id)", data)
    slopes = (data.y * data.t).groupby(data.id).sum() / (TIMES @ TIMES)
    test = stats.ttest_1samp(slopes, 0)
    expected = [slopes.mean(), slopes.sem(), *test.confidence_interval(), test.pvalue]
    np.testing.assert_allclose(fit.coefficients.loc["t"], expected, 2e-3)
    np.testing.assert_allclose(fit.slope("t").iloc[0], expected, 2e-3)
    np.testing.assert_allclose(
        fit.interval(data[:1], derivative={"t": 1}, terms="t").iloc[0], expected[:4], 2e-3
    )
    resampled = fit.interval({"t": [1.0]}, terms="t", kind="bootstrap", draws=300)
    assert resampled.se.item() == pytest.approx(slopes.sem(), rel=0.15)
    each = fit.slope("t", by="id")
    assert_close(each[["estimate", "se"]], fit.interval(data[::6], derivative={"t": 1})[["fit", "se"]], 1e-9)
    assert_close(each.estimate, slopes.mean() + fit.random_effects("id").query("name == 't'").estimate, 1e-6)


def test_arms_are_compared_by_their_subjects_means_without_a_note():
    data = balanced(spread=0.0).assign(g=lambda d: "s" + d.id.astype(str))
    fit, means = gss.ssanova("y ~ arm + t + s(g)", data), data.groupby(["arm", "id"]).y.mean()
    assert fit.coefficients.p_value["arm[T.b]"] == pytest.approx(
        stats.ttest_ind(means["a"], means["b"]).pvalue, 1e-3
    )
    assert fit.notes == []


def test_limits_of_a_variance_are_those_of_the_mean_squares():
    data = balanced(slope=0.0, spread=0.0)
    table = gss.ssanova("y ~ (1 | id)", data).variance_components()
    assert list(table) == ["group", "name", "estimate", "lower", "upper"]
    assert table[["group", "name"]].to_numpy().tolist() == [["id", "sd(Intercept)"], ["Residual", "sd"]]
    within, between = data.groupby("id").y.var().mean(), data.groupby("id").y.mean().var()
    ratios = [[1, *(df / stats.chi2.isf([0.025, 0.975], df))] for df in (COUNT - 1, 5 * COUNT)]
    expected = [between * np.array(ratios[0]) - within / 6, within * np.array(ratios[1])]
    np.testing.assert_allclose(table.iloc[:, 2:] ** 2, expected, 0.05)


@pytest.mark.parametrize("robust", [True, False])
@pytest.mark.parametrize("bar", ["|", "||"])
def test_a_mean_slope_is_tested_against_the_subjects_slopes(bar, robust):
    fit = gss.ssanova(f"y ~ t + (t {bar} id)", balanced(1, slope=0.15))
    exact = fit.coefficients.p_value["t"]
    assert 0.01 < exact < 0.5
    assert fit.test("t", robust=robust).p_value["LMP"] == pytest.approx(exact, abs=0.03)


def test_an_eliminated_term_is_tested_by_its_likelihood_ratio():
    data = subjects()
    fit, rest = gss.ssanova("y ~ t + (t | id) + (1 | rater)", data), [("id", ["one", "t"])]
    small, large = (Mixed(data, ["one", "t"], terms) for terms in (rest, [*rest, ("rater", ["one"])]))
    expected = stats.chi2.sf(small.deviance(small.best) - large.deviance(large.best), 1) / 2
    assert fit.test("(1 | rater)").p_value["GML"] == pytest.approx(expected, rel=0.01)
    assert list(fit.variables().sort_index().index) == ["id", "rater", "t"]


def test_selection_keeps_random_effects_and_drops_what_they_explain():
    data = balanced(slope=0.0, spread=2.0).assign(
        x=lambda d: np.cos(d.index), y=lambda d: d.y + 2 * np.cos(d.index)
    )
    assert gss.select("y ~ arm + t + x + (t | id)", data).terms == ["x", "(1 + t | id)"]
    assert "t" in gss.select("y ~ t + x + (1 | id)", data.assign(y=data.y + 5 * data.t)).terms


def test_a_variance_of_zero_is_a_result():
    data = balanced().assign(y=lambda d: d.y - d.groupby("id").y.transform("mean"))
    fit = gss.ssanova("y ~ t + (1 | id)", data)
    assert "zero_variance" in codes(fit)
    row = fit.variance_components().iloc[0]
    assert row.estimate == row.lower == 0 < row.upper < fit.sigma
    assert_close(fit.coefficients, gss.ssanova("y ~ t", data).coefficients, 1e-6)


def test_notes_whose_advice_works():
    data = balanced().assign(site=lambda d: d.id % 3, y=lambda d: d.y + d.id % 3)
    for code, terms, advice, followed in [
        ("few_levels", "t + (1 | site)", "C(site)", "t + C(site)"),
        ("identifier_smoothed", "t + s(id)", "(1 | id)", "t + (1 | id)"),
    ]:
        [note] = [note for note in gss.ssanova(f"y ~ {terms}", data).notes if note.code == code]
        assert advice in note
        assert code not in codes(gss.ssanova(f"y ~ {followed}", data))
    assert "identifier_smoothed" not in codes(gss.ssanova("y ~ s(humid)", data.assign(humid=data.id)))
    tied = balanced(spread=0.0).assign(
        y=lambda d: d.y * (1 + 0.3 * d.t) - 0.3 * d.t * (d.y - d.groupby("id").y.transform("mean"))
    )
    assert "singular_covariance" in codes(gss.ssanova("y ~ t + (t | id)", tied))


def test_curves_that_need_more_functions_say_how_to_get_them():
    rng, t = np.random.default_rng(0), np.linspace(0, 1, 80)
    waves = sum(size * np.sin(k * np.pi * t + rng.uniform(0, 7, (32, 1))) for k, size in [(17, 5), (30, 1)])
    data = {"t": np.tile(t, 32), "id": np.repeat(range(32), 80), "y": rng.normal(waves.ravel(), 0.2)}
    short = gss.ssanova("y ~ (s(t) | id)", data)
    assert any(note.code == "largest_rank" and "k=42" in note for note in short.notes)
    assert gss.ssanova("y ~ (s(t, k=42) | id)", data).sigma < short.sigma / 2


def test_pages_show_the_levels_and_a_saved_model_keeps_them(tmp_path):
    data = subjects(30).assign(id=lambda d: "<b>$" + d.id.astype(str))
    fit = gss.ssanova("y ~ s(t) + (t | id)", data)
    assert "cor(Intercept, t)" in str(fit.summary())
    assert len(fit.summary().to_dict()["variance_components"]) == 4
    page = fit.report()
    assert "Random effects" in page and "<b>$" not in page
    curves, histogram, extremes, *_ = fit.plot("(t | id)").axes
    assert sum(line.get_linewidth() == 0.6 for line in curves.lines) == 30
    assert histogram.patches[0].get_data().values.sum() == 30
    effects = fit.random_effects("id").query("name == 'Intercept'").sort_values("estimate").level
    names = [label.get_text() for label in extremes.get_yticklabels()]
    assert names == [*effects[::-1][:10], *effects[:10][::-1]]

    fit.save(tmp_path / "bare.gss", rows=False)
    loaded, new = gss.load(tmp_path / "bare.gss"), data[::9].assign(id=["new", *data.id[9::9]])
    for ask in (
        lambda own: own.interval(new, unseen="population", kind="observation"),
        lambda own: own.random_effects("id"),
        gss.Fit.variance_components,
    ):
        pd.testing.assert_frame_equal(ask(loaded), ask(fit))
    assert loaded.test("s(t)").p_value["GML"] < 0.01
    with pytest.raises(gss.FitError, match="Its groups are id"):
        loaded.random_effects("ID")
