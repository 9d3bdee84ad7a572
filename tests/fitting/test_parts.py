"""Models of several predictors, from the formula to the saved file."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
from budgets import fit_within
from scipy import stats
from scipy.special import expit

import gss_py as gss
from gss_py.budget import Budget
from gss_py.cli import main
from gss_py.sklearn import SSANOVAClassifier, SSANOVARegressor

pytestmark = pytest.mark.filterwarnings("ignore::gss_py.GssWarning")
FORMULA, N = "y ~ s(x) + g", 400
OPTIONS = {
    "spread": {"spread": "~ s(z)"},
    "zeros": {"family": "zero_inflated_poisson", "zeros": "~ s(z)"},
    "b": {"family": "multinomial"},
}


def sample(part, n=N, seed=0):
    """`truth` is the value of the part."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.uniform(size=n), "z": rng.uniform(size=n), "g": rng.choice(["u", "v"], n)})
    mean, other = np.sin(6 * data.x), 1.5 * np.cos(5 * data.z)
    if part == "spread":
        return data.assign(y=mean + np.exp(other - 1) * rng.normal(size=n), truth=np.exp(other - 1))
    if part == "zeros":
        return data.assign(
            y=rng.poisson(np.exp(1 + mean)) * (rng.random(n) > expit(other)), truth=expit(other)
        )
    odds = np.column_stack([np.zeros(n), 2 * mean, 2 * data.x - 1])
    classes = np.array(list("abc"))[np.argmax(odds + rng.gumbel(size=(n, 3)), axis=1)]
    return data.assign(y=classes, truth=np.exp(odds[:, 1]) / np.exp(odds).sum(axis=1))


@cache
def fitted(part):
    return gss.ssanova(FORMULA, sample(part), **OPTIONS[part])


def codes(fit):
    return [note.code for note in fit.notes]


@pytest.mark.parametrize("part", OPTIONS)
def test_a_part_is_recovered_tested_reported_and_saved(part, tmp_path):
    fit, data, term = fitted(part), sample(part), f"{part}: s({'x' if part == 'b' else 'z'})"
    band = fit.interval(data, part=part)
    assert fit.converged
    assert not fit.notes
    assert fit.nobs == N
    assert np.median(np.abs(band.fit - data.truth) / band.se) < 2
    assert np.corrcoef(band.fit, data.truth)[0, 1] > 0.95
    assert fit.anova().loc[term, "GML"] < 1e-3 < fit.test("g").p_value.min()
    assert fit.leverage.sum() == pytest.approx(fit.edf, rel=1e-3)
    own = [
        label
        for label in [*fit.coefficients.index, *fit.terms]
        if label.startswith(part) and "[" not in label
    ]
    total = sum(fit.predict(data, terms=label) for label in own)
    assert total.to_numpy() == pytest.approx(fit.predict(data, part=part, scale="link").to_numpy())
    assert term in fit.report()
    assert ("A rootogram" in fit.report()) == (part == "zeros")
    for rows in (True, False):
        fit.save(tmp_path / "fit.gss", rows=rows)
        again = gss.load(tmp_path / "fit.gss")
        pd.testing.assert_frame_equal(again.interval(data, part=part), band)
        assert again.test(term).p_value.max() < 1e-2


@pytest.mark.parametrize("part", OPTIONS)
def test_the_fast_paths_agree_with_the_exact_solver(part):
    data = sample(part, 150)
    exact = gss.ssanova(FORMULA, data, solver="exact", **OPTIONS[part]).interval(
        data, part=part, scale="link"
    )
    shuffled = data.sample(frac=1, random_state=0)
    for fit in (
        gss.ssanova(FORMULA, shuffled, solver="lowrank", **OPTIONS[part]),
        fit_within(Budget(kept_cells=0), FORMULA, data, solver="lowrank", **OPTIONS[part]),
    ):
        band = fit.interval(data, part=part, scale="link")
        assert np.abs((band.fit - exact.fit) / exact.se).max() < 0.1
        assert band.se.to_numpy() == pytest.approx(exact.se.to_numpy(), rel=0.03)


@pytest.mark.parametrize(("name", "part"), [("zeros", "mean"), ("b", "a"), ("b", "c"), ("spread", "spread")])
def test_derivatives_and_differences_of_a_part(name, part):
    fit, rows = fitted(name), sample(name).head(5)
    column = "z" if name == "spread" else "x"
    moved = rows.assign(**{column: rows[column] + 1e-5})
    slope = fit.interval(rows, part=part, derivative={column: 1})
    change = fit.interval(moved, part=part, versus=rows[[column]])
    assert change.fit.to_numpy() == pytest.approx(
        fit.predict(moved, part=part) - fit.predict(rows, part=part)
    )
    assert slope.fit.to_numpy() == pytest.approx(change.fit / 1e-5, rel=1e-3)
    assert slope.se.to_numpy() == pytest.approx(change.se / 1e-5, rel=0.1)


def test_a_constant_spread_is_the_ordinary_fit():
    data = sample("spread").assign(w=np.resize([1, 2, 5.0], N))
    plain, same = (gss.ssanova(FORMULA, data, weights="w", spread=spread) for spread in (None, "~ 1"))
    assert same.sigma == pytest.approx(plain.sigma, rel=1e-3)
    assert same.predict(data).to_numpy() == pytest.approx(plain.predict(data).to_numpy(), abs=2e-3)
    table = gss.compare(plain, same, gss.ssanova(FORMULA, data, weights="w", spread="s(z)"))
    assert table.aic[2] == pytest.approx(table.aic[1], abs=0.3)
    assert table.r_squared[2] == pytest.approx(table.r_squared[1], abs=1e-3)
    assert table.aic[3] < table.aic[1] - 300


def test_new_observations_and_quantiles_follow_the_spread():
    fit, new = fitted("spread"), sample("spread", 6000, 1)
    band, quiet = fit.interval(new, kind="observation"), new.truth < new.truth.median()
    covered, below = new.y.between(band.lower, band.upper), new.y < fit.quantiles(new, 0.9)[0.9]
    assert covered.groupby(quiet).mean().between(0.92, 0.98).all()
    assert below.groupby(quiet).mean().between(0.84, 0.94).all()
    expected = stats.norm.ppf(0.9, fit.predict(new[["x", "g"]]), fit.predict(new[["z"]], part="spread"))
    assert fit.quantiles(new, 0.9)[0.9].to_numpy() == pytest.approx(expected)


def test_the_spread_does_not_depend_on_units_and_does_not_mask_the_mean():
    data = sample("spread")
    fit, other = fitted("spread"), gss.ssanova(FORMULA, data.assign(y=1e-7 * data.y + 1), **OPTIONS["spread"])
    assert other.predict(part="spread").to_numpy() == pytest.approx(
        1e-7 * fit.predict(part="spread"), rel=1e-3
    )
    steps = data.assign(y=np.where(data.x < 0.5, 0.1, 1.0) * np.random.default_rng(1).normal(size=N))
    steps["y"] += 20 * np.sin(12 * data.x) * (data.x > 0.5)
    assert gss.ssanova("y ~ s(x)", steps, spread="auto").test("s(x)").p_value.GML < 1e-3
    skewed = gss.ssanova("exp(y / 10) ~ s(x)", steps, family="gamma", spread="auto")
    assert skewed.test("s(x)").p_value.GML < 1e-3


def test_the_note_on_uneven_spread_is_answered_by_its_advice():
    data = sample("spread")
    [note] = gss.ssanova("y ~ s(x) + s(z) + g", data).notes
    assert "spread='auto'" in note
    fit = gss.ssanova("y ~ s(x) + s(z) + g", data, spread="auto")
    # This σ has a range of 20, which is more than an automatic formula allows.
    assert codes(fit) == ["spread_at_floor"]
    assert "write out spread=" in fit.notes[0]
    assert not gss.ssanova("y ~ s(x) + s(z) + g", data, spread="s(z)").notes
    assert fit.terms[3:] == ["spread: s(x)", "spread: s(z)", "spread: lin(g)"]
    assert "spread=" not in gss.ssanova("y ~ s(x) + s(z)", data, method="gcv").notes[0]
    assert "to spread=" in gss.ssanova("y ~ s(x) + s(z)", data, spread="x").notes[0]


def test_an_automatic_spread_costs_little_where_it_is_even():
    data = sample("spread")
    data["y"] = np.sin(6 * data.x) + np.random.default_rng(3).normal(size=N)
    plain, auto = (gss.ssanova("y ~ s(x) + s(z)", data, spread=spread) for spread in (None, "auto"))
    band = plain.interval()
    assert np.abs((auto.fitted - band.fit) / band.se).max() < 0.3


def test_factorising_the_predictors_apart_gives_the_same_fit(monkeypatch):
    data = sample("spread")
    monkeypatch.setattr("gss_py.engine.problem.Problem.from_cross_products", lambda *_: None)
    by_qr = gss.ssanova(FORMULA, data, **OPTIONS["spread"]).interval(part="spread")
    monkeypatch.undo()
    assert by_qr.to_numpy() == pytest.approx(fitted("spread").interval(part="spread").to_numpy(), rel=1e-3)


def test_long_tails_are_not_taken_for_a_changing_spread():
    data = sample("spread")
    data["y"] = np.sin(6 * data.x) + np.random.default_rng(4).standard_t(2.5, N)
    assert gss.ssanova("y ~ s(x)", data, spread="s(x) + s(z)").components().edf.iloc[1:].sum() < 6


def test_predictors_that_run_off_are_held_and_noted():
    data = sample("zeros")
    tied = gss.ssanova("y ~ g", data.assign(y=np.where(data.g == "u", 3.0, data.x)), spread="g")
    empty = gss.ssanova("y ~ g", data.assign(y=data.y * (data.g == "u")), family="zero_inflated_poisson")
    few = gss.ssanova(
        "y ~ x", data.assign(y=np.resize([0, 1, 1, 2, 2, 3], N)), family="zero_inflated_poisson"
    )
    apart = gss.ssanova("y ~ s(x)", data.assign(y=(3 * data.x).astype(int)), family="multinomial")
    for fit, code in (
        (tied, "spread_at_floor"),
        (empty, "separation"),
        (few, "no_extra_zeros"),
        (apart, "separation"),
    ):
        assert fit.converged
        assert code in codes(fit)
    assert (apart.predict() == (3 * data.x).astype(int)).mean() > 0.99


def test_a_zero_inflated_mean_allows_for_its_zeros():
    fit, data = fitted("zeros"), sample("zeros")
    mean = np.exp(fit.predict(scale="link")) * (1 - fit.predict(part="zeros"))
    assert fit.predict().to_numpy() == pytest.approx(mean.to_numpy())
    assert fit.fitted.to_numpy() == pytest.approx(mean.to_numpy())
    assert (fit.simulate(count=50) == 0).mean(axis=None) == pytest.approx((data.y == 0).mean(), abs=0.02)
    assert fit.effect("z", 0.3).estimate[0] == pytest.approx(fit.predict(data.assign(z=0.3)).mean())
    assert fit.draws(data.head(3), 4000).std(axis=1).to_numpy() == pytest.approx(
        fit.interval().se[:3], rel=0.1
    )
    assert gss.compare(fit, gss.ssanova(FORMULA, data, family="negative_binomial")).delta_aic[2] > 100
    band = fit.interval(kind="observation")
    assert data.y.between(band.lower, band.upper).mean() > 0.95


@pytest.mark.parametrize("part", ["zeros", "b"])
def test_a_weight_counts_equal_rows(part):
    data, options = sample(part, 150).assign(w=np.resize([1, 6, 3], 150)), OPTIONS[part]
    counted = gss.ssanova("y ~ x + g", data, weights="w", **options)
    repeated = gss.ssanova("y ~ x + g", data.loc[data.index.repeat(data.w)], **options)
    pd.testing.assert_frame_equal(counted.coefficients, repeated.coefficients, atol=0.01)
    assert pytest.approx(repeated.test("g").p_value.LMP, abs=0.02) == counted.test("g").p_value.LMP


def test_classes_are_predicted_and_averaged():
    fit, data = fitted("b"), sample("b")
    chances = fit.probabilities(data)
    assert chances.sum(axis=1).to_numpy() == pytest.approx(1)
    assert chances.a.to_numpy() == pytest.approx(fit.predict(data, part="a").to_numpy())
    assert fit.predict(data).tolist() == chances.idxmax(axis=1).tolist()
    assert fit.predict(data.assign(x=np.nan)).isna().all()
    assert fit.deviance == pytest.approx(-2 * np.log(fit.fitted).sum())
    assert fit.effect("x", 0.3).estimate.to_numpy() == pytest.approx(
        fit.probabilities(data.assign(x=0.3)).mean()
    )
    assert list(fit.cross_validate(2)) == ["rows", "log_loss", "accuracy"]


def test_two_classes_are_a_logistic_regression():
    data = sample("b").query("y != 'c'")
    ours, usual = (gss.ssanova(FORMULA, data, family=name) for name in ("multinomial", "binomial"))
    assert ours.interval(part="b").to_numpy() == pytest.approx(usual.interval().to_numpy(), abs=4e-3)


def test_selection_weighs_each_part_and_takes_a_term_from_all_classes():
    chosen = gss.select("y ~ s(x) + s(z)", sample("spread"), spread="s(x) + s(z)")
    assert chosen.terms == ["s(x)", "spread: s(z)"]
    assert chosen.fit.summary().to_dict()["spread"] == "~ s(z)"
    assert gss.select("y ~ te(x, z)", sample("b"), family="multinomial").terms == ["b: s(x)", "c: s(x)"]


@pytest.mark.parametrize("spread", ["auto", "s(z)"])
def test_gaps_that_are_kept_have_a_spread_of_their_own(spread):
    data = sample("spread")
    gapped = data.assign(z=data.z.mask(data.truth > 1.2))
    fit = gss.ssanova("y ~ s(x) + z", gapped, spread=spread, missing="keep")
    assert fit.nobs == N
    errors = (data.y - np.sin(6 * data.x))[gapped.z.isna()]
    assert fit.predict(gapped, part="spread")[errors.index].mean() == pytest.approx(errors.std(), rel=0.1)


def test_the_estimators():
    data = sample("b")
    classifier = SSANOVAClassifier(FORMULA, family="multinomial").fit(data[["x", "g"]], data.y)
    assert classifier.predict_proba(data[["x", "g"]]) == pytest.approx(fitted("b").probabilities().to_numpy())
    assert classifier.predict(data[["x", "g"]]).tolist() == fitted("b").predict().tolist()
    data = sample("zeros")
    regressor = SSANOVARegressor(FORMULA, **OPTIONS["zeros"]).fit(data[["x", "z", "g"]], data.y)
    assert regressor.predict(data[["x", "z", "g"]]) == pytest.approx(fitted("zeros").fitted.to_numpy())


@pytest.mark.parametrize("part", OPTIONS)
def test_the_command_line(part, tmp_path, capsys):
    table, model = str(tmp_path / "data.csv"), str(tmp_path / "fit.gss")
    sample(part).to_csv(table, index=False)
    flags = [word for name, value in OPTIONS[part].items() for word in (f"--{name}", value)]
    assert not main(["fit", table, FORMULA, *flags, "--save", model])
    assert not main(["predict", model, table])
    capsys.readouterr()
    assert not main(["predict", model, table, "--part", part, "--interval", "--json"])
    found = pd.DataFrame(json.loads(capsys.readouterr().out))
    assert found.upper.to_numpy() == pytest.approx(
        fitted(part).interval(part=part).upper.to_numpy(), rel=1e-4
    )


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (FORMULA, {"spread": "x", "family": "poisson"}, "not available with family poisson"),
        (FORMULA, {"zeros": "x"}, "has no extra zeros"),
        (FORMULA, {"spread": "x", "method": "gcv"}, "method='gcv' is not available with spread="),
        (FORMULA, {"spread": "x", "ar1": 0.5}, "ar1= is not available"),
        (FORMULA, {"family": "zero_inflated_poisson", "df": 5}, "df= is not available"),
        (FORMULA, {"spread": "y ~ x"}, "without a response"),
        (FORMULA, {"spread": "s(y)"}, "cannot also be a predictor"),
        (FORMULA, {"spread": "offset(x)"}, "only the mean can"),
        (FORMULA, {"spread": "0 + g"}, "without an intercept"),
        (FORMULA, {"spread": "absent"}, "absent"),
        (FORMULA, {"spread": True}, "formula as text"),
        ('y ~ s(x, shape="increasing")', {"spread": "x"}, "shape is not available"),
        ("I(x + z) ~ x + z", {"spread": "x"}, "exactly"),
        ("I(y + 1) ~ x", {"family": "zero_inflated_poisson"}, "never zero"),
        ("I(y - 1) ~ x", {"family": "zero_inflated_poisson"}, "cannot be negative"),
        ("z ~ x", {"family": "multinomial"}, "400 classes"),
        ("g ~ x + offset(z)", {"family": "multinomial"}, "offset is not available"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(gss.GssError, match=message):
        gss.ssanova(formula, sample("zeros"), **options)


def test_questions_that_a_model_cannot_answer():
    spread, classes = fitted("spread"), fitted("b")
    for call, message in [
        (lambda: spread.predict(part="zeros"), "Fit it with zeros="),
        (lambda: spread.predict(terms=["s(x)", "spread: s(z)"]), "several predictors"),
        (lambda: spread.interval(part="spread", kind="observation"), "is for the response"),
        (classes.interval, "one of 'b', 'c' and 'a'"),
        (lambda: classes.predict(part="a", scale="link"), "against 'a'"),
    ]:
        with pytest.raises(gss.FitError, match=message):
            call()
