"""`select`, `compare` and `project`."""

import io
import pickle
import sys

import numpy as np
import pytest
from dense import Dense, Spline
from scipy import stats
from simulate import CARD, PAIRS, assert_close, card, curve, ignore_notes, observed, pairs, predictors

import gss_py as gss
from gss_py.inference import hypotheses

pytestmark = ignore_notes

THREE = "y ~ (s(x1) + s(x2) + s(x3))**2"
TRUE = ["s(x1)", "s(x2)", "ti(x1, x2)"]
DATA = card(200, seed=0, noise=0.5).assign(y=lambda d: d.y - 0.5 * d.z)
RULES = ["test", "gcv", "gml", "signal"]


def interactions(selection):
    return {term for term in selection.terms if term.startswith("ti(")}


def actions(selection):
    """What last happened to each term."""
    return selection.table.groupby("term").action.last().to_dict()


@pytest.fixture(scope="module")
def chosen():
    return gss.select(THREE, DATA)


def test_the_default_rule_finds_the_true_terms(chosen):
    assert chosen.terms == chosen.fit.terms == TRUE
    dropped = dict.fromkeys(["s(x3)", "ti(x1, x3)", "ti(x2, x3)"], "dropped")
    assert actions(chosen) == dict.fromkeys(TRUE, "kept") | dropped
    assert_close(chosen.fit.interval(), gss.ssanova(chosen.fit.formula, DATA).interval(), 1e-12)
    assert chosen.fit.predict({"x1": [0.5], "x2": [0.5]}).notna().all()


def test_every_step_is_shown_with_its_reason(chosen):
    assert chosen.table.reason.str.len().min() > 10
    for step in chosen.table.itertuples():
        assert step.reason in repr(chosen)
    assert "optimistic" in repr(chosen)
    assert pickle.loads(pickle.dumps(chosen)).table.equals(chosen.table)


def test_the_first_step_is_the_full_models_weakest_test_at_bonferronis_level(chosen):
    p_values = gss.ssanova(THREE, DATA).anova().GML.filter(like="ti(")
    first = chosen.table.iloc[0]
    assert (first.value, first.threshold) == pytest.approx((p_values.max(), 0.05 / 3))
    assert p_values[first.term] == p_values.max()


@pytest.mark.parametrize("rule", RULES)
def test_each_rule_keeps_what_is_strong_and_respects_the_hierarchy(rule):
    selection = gss.select(THREE, DATA, rule=rule)
    assert set(TRUE) <= set(selection.terms)
    assert len(interactions(selection)) < 3
    assert "s(x3)" in selection.terms or interactions(selection) == {"ti(x1, x2)"}
    assert {term for term, action in actions(selection).items() if action == "kept"} == set(selection.terms)


@pytest.mark.parametrize("rule", RULES)
def test_no_rule_minds_units_or_the_order_of_rows(rule):
    changed = DATA.assign(y=1e5 * DATA.y + 1e9, x3=-1e-6 * DATA.x3, z=1e4 * DATA.z)[::-1]
    first, second = (gss.select("y ~ s(x2) * s(x3) + z", d, rule=rule).table for d in (DATA, changed))
    assert first[["term", "action"]].equals(second[["term", "action"]])
    np.testing.assert_allclose(second.value, first.value, rtol=0.01, atol=1e-4)


def test_the_gcv_rule_compares_refitted_scores():
    smaller, larger = (gss.ssanova(f"y ~ s(x2){more}", DATA, method="gcv") for more in ("", " + s(x1)"))
    table = gss.select("y ~ s(x1) + s(x2)", DATA, rule="gcv").table.set_index("term")
    assert table.value["s(x1)"] == pytest.approx(smaller.score / larger.score - 1, abs=0.003)


def test_the_gml_rule_compares_likelihoods_with_one_unpenalised_part():
    """With m=1 a term has no unpenalised column, so the two fits' own scores can be compared."""
    smaller, larger = (gss.ssanova(f"y ~ s(x2){more}", DATA) for more in ("", " + s(x1, m=1)"))
    table = gss.select("y ~ s(x1, m=1) + s(x2)", DATA, rule="gml").table.set_index("term")
    assert table.value["s(x1)"] == pytest.approx(198 * np.log(smaller.score / larger.score), rel=0.02)


def test_the_gml_rule_gives_a_slope_its_likelihood_ratio():
    """A normal prior on one coefficient raises 2 log L by at most N log((N − 1 + F)/N) − log F."""
    data = observed(DATA, 0.25 * DATA.z)
    slope = stats.linregress(data.z, data.y)
    ratio = (slope.slope / slope.stderr) ** 2
    expected = 199 * np.log((198 + ratio) / 199) - np.log(ratio)
    assert gss.select("y ~ z", data, rule="gml").table.value.iloc[0] == pytest.approx(expected, rel=1e-4)


def test_the_signal_rule_drops_what_is_real_but_small():
    d = predictors(400, 0)
    data = observed(d, 100 + np.sin(6 * d.x1) + 0.15 * np.sin(6 * d.x2) + 0.6 * np.sin(6 * d.x3), 0.1)
    formula = "y ~ s(x1) + s(x2) + s(x3)"
    selection, full = gss.select(formula, data, rule="signal"), gss.ssanova(formula, data)
    assert selection.terms == ["s(x1)", "s(x3)"]
    left = full.predict(terms=selection.terms).var() / full.fitted.var()
    assert selection.table.value.iloc[0] == pytest.approx(left)
    assert gss.select(formula, data).terms == full.terms


def test_a_pure_interaction_keeps_its_main_effects():
    data = observed(DATA, 20 * (DATA.x1 - 0.5) * (DATA.x2 - 0.5))
    selection = gss.select(THREE, data)
    assert selection.terms == TRUE
    assert "ti(x1, x2)" in selection.table.set_index("term").reason["s(x1)"]


def test_a_triple_keeps_its_pairs():
    data = observed(DATA, 80 * (DATA.x1 - 0.5) * (DATA.x2 - 0.5) * (DATA.x3 - 0.5))
    assert len(gss.select("y ~ te(x1, x2, x3)", data).terms) == 7


@pytest.mark.parametrize("right", ["s(x1) * g", "s(x1) * s(g)", "x1 * g", "s(x1) * C(g)"])
def test_the_hierarchy_holds_for_factors(right):
    data = observed(DATA, 6 * (DATA.x1 - 0.5) * DATA.g.map({"a": 1, "b": -1, "c": 1, "d": -1}))
    assert gss.select(f"y ~ {right} + s(x4)", data).terms == gss.ssanova(f"y ~ {right}", data).terms


@pytest.mark.parametrize(
    ("keep", "extra"),
    [("s(x3)", {"s(x3)"}), (["ti(x3,x1)"], {"s(x3)", "ti(x1, x3)"}), (iter(["s(x3)"]), {"s(x3)"})],
)
def test_keep(keep, extra):
    selection = gss.select(THREE, DATA, keep=keep)
    assert set(selection.terms) == {*TRUE, *extra}
    assert selection.table.reason.str.contains("keep").sum() == 1


@pytest.mark.parametrize("rule", ["test", "gml"])
def test_noise_leaves_the_intercept(rule):
    selection = gss.select("y ~ s(x1) * s(x2)", DATA.assign(y=DATA.z), rule=rule)
    assert selection.terms == []
    assert_close(selection.fit.predict(DATA[:3]), np.full(3, DATA.z.mean()), 1e-10)


@pytest.mark.parametrize("rule", RULES)
def test_a_constant_response_leaves_the_intercept(rule):
    assert gss.select("y ~ s(x1) * s(x2)", DATA[:60].assign(y=3.0), rule=rule).terms == []


@pytest.mark.parametrize("rule", RULES)
def test_a_model_without_an_intercept_keeps_a_term(rule):
    assert len(gss.select("y ~ 0 + x1 + x2", DATA.assign(y=DATA.z), rule=rule).terms) >= 1


def test_the_level_sets_the_limit():
    data = card(150, 3, interaction=0.4)
    strict, lax = (gss.select("y ~ te(x1, x2) + z", data, level=level) for level in (0.05, 0.6))
    assert (interactions(strict), interactions(lax)) == (set(), {"ti(x1, x2)"})


def test_a_tiny_level_keeps_an_overwhelming_term_or_is_refused():
    try:
        selection = gss.select("y ~ s(x1) + s(x2)", curve(200, noise=0.05), level=1e-6)
    except gss.FitError as error:
        assert "level" in str(error)
    else:
        assert selection.terms == ["s(x1)"]


def test_options_offsets_and_gaps_reach_the_final_fit():
    data = DATA.assign(y=np.exp(DATA.y + DATA.x4), x3=DATA.x3.mask(DATA.index < 5))
    formula = "log(y) ~ s(x1, m=3) * s(same(x2)) + s(x3) + offset(x4)"
    options = {"method": "gcv", "alpha": 1.4, "weights": "w", "context": {"same": lambda x: x}}
    fit = gss.select(formula, data, **options).fit
    assert (fit.nobs, fit.ndropped) == (195, 5)
    assert_close(fit.fitted, gss.ssanova(formula + " - s(x3)", data[5:], **options).fitted, 1e-10)
    assert_close(gss.ssanova(fit.formula, data[5:], **options).fitted, fit.fitted, 1e-10)


def test_an_interaction_keeps_its_margins_options_when_other_terms_go():
    fit = gss.select("y ~ s(x1, m=1) + s(x2, k=9) + s(x3) + ti(x1, x2)", DATA).fit
    assert_close(fit.fitted, gss.ssanova("y ~ s(x1, m=1) * s(x2, k=9)", DATA).fitted, 1e-10)


@pytest.mark.slow
def test_the_two_true_pairs_are_found():
    found = [interactions(gss.select(PAIRS, pairs(500, seed))) for seed in range(4)]
    assert found.count({"ti(x1, x2)", "ti(x3, x4)"}) >= 3


def test_false_interactions_are_kept_at_about_the_level():
    samples = [observed(d := predictors(100, seed), np.sin(6 * d.x1) + d.x2) for seed in range(40)]
    keep = ["s(x1)", "x2", "x3"]
    kept = [len(gss.select("y ~ (s(x1) + x2 + x3)**2", d, level=0.3, keep=keep).terms) > 3 for d in samples]
    assert stats.binom.ppf(0.005, 40, 0.27) <= sum(kept) <= stats.binom.ppf(0.995, 40, 0.3)


@pytest.mark.parametrize(("n", "rule"), [(400, "test"), (400, "signal"), (60, "test")])
def test_many_pairs_are_screened(n, rule):
    d = predictors(n, 0).assign(x5=lambda d: stats.norm.cdf(d.z), x6=lambda d: np.log(d.w))
    data = observed(d, np.sin(3 * d.x1) + 8 * (d.x2 - 0.5) * (d.x5 - 0.5), 0.2)
    selection = gss.select("y ~ (s(x1) + s(x2) + s(x3) + s(x4) + s(x5) + s(x6))**2", data, rule=rule)
    assert selection.terms == ["s(x1)", "s(x2)", "s(x5)", "ti(x2, x5)"]
    assert len(actions(selection)) == 21
    assert (selection.table.action == "screened out").sum() >= 10


def test_progress_shows_only_on_a_terminal(monkeypatch, capsys):
    gss.select("y ~ s(x1) + z", DATA)
    assert tuple(capsys.readouterr()) == ("", "")
    terminal, tasks = io.StringIO(), []
    terminal.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", terminal)
    monkeypatch.setattr("tqdm.tqdm", lambda items, desc, **_: tasks.append(desc) or items)
    gss.select("y ~ s(x1) + z", DATA)
    assert "Eliminating" in tasks


def test_compare_gives_each_fits_own_scores():
    formulas = ["y ~ s(x1) + s(x2)", "y ~ x1 + s(x2)"]
    fits = [gss.ssanova(formula, DATA, weights="w") for formula in formulas]
    table = gss.compare(*fits)
    for fit, row in zip(fits, table.itertuples(), strict=True):
        rss = DATA.w @ fit.residuals**2
        total = DATA.w @ (DATA.y - np.average(DATA.y, weights=DATA.w)) ** 2
        likelihood = stats.norm.logpdf(fit.residuals, scale=np.sqrt(rss / 200 / DATA.w)).sum()
        assert (row.formula, row.nobs, row.edf, row.sigma) == (fit.formula, 200, fit.edf, fit.sigma)
        assert (row.gml, row.gcv) == pytest.approx((fit.score, rss / 200 / (1 - fit.edf / 200) ** 2))
        assert (row.r_squared, row.aic) == pytest.approx((1 - rss / total, 2 * (fit.edf + 1 - likelihood)))
    assert table.delta_aic.min() == 0


@pytest.mark.parametrize(
    ("other", "comparable"),
    [("s(x2) + I(3 * x1 + 1)", True), ("s(x2) + s(x3)", False), ("s(x2)", False), ("s(x1) * s(x2)", False)],
)
def test_gml_is_compared_only_under_one_unpenalised_part(other, comparable):
    table = gss.compare(gss.ssanova("y ~ s(x1) + s(x2)", DATA), gss.ssanova(f"y ~ {other}", DATA[::-1]))
    assert table.gml.notna().tolist() == [comparable] * 2


@pytest.mark.parametrize(
    ("formula", "change"),
    [("y ~ s(x1) + offset(z)", {}), ("y ~ x1", {"y": np.round(DATA.y)})],
    ids=["offset", "tied response"],
)
def test_gml_is_compared_whatever_the_offsets_and_ties(formula, change):
    data = DATA.assign(**change)
    assert gss.compare(gss.ssanova("y ~ s(x1)", data), gss.ssanova(formula, data[::-1])).gml.notna().all()


@pytest.mark.parametrize(
    ("formula", "data", "weights", "message"),
    [
        ("y ~ s(x1)", DATA[1:], None, "199 rows"),
        ("exp(y) ~ s(x1)", DATA, None, "response"),
        ("y ~ s(x1)", DATA, "w", "weights"),
    ],
)
def test_compare_refuses_fits_to_other_data(formula, data, weights, message):
    with pytest.raises(gss.FitError, match=message):
        gss.compare(gss.ssanova("y ~ s(x1)", DATA), gss.ssanova(formula, data, weights=weights))


def test_the_projection_is_what_the_kept_terms_cannot_take_up():
    data = card(80, 1, noise=0.4).assign(x2=lambda d: d.x2 + 0.5 * d.x1)
    fit = gss.ssanova(CARD, data, weights="w", solver="exact")
    rest = data.assign(y=fit.predict(terms=["ti(x1, x2)", "z"]))
    additive = Dense({f"s({x})": [Spline(data, x)] for x in ("x1", "x2")}, rest, "w")
    lost = additive.at(fit.subspaces().theta).rss
    whole = data.w @ (fit.fitted - np.average(fit.fitted, weights=data.w)) ** 2
    assert_close(fit.project(["s(x1)", "s(x2)"]), [lost / whole, lost / (160 * fit.sigma**2)], 1e-6)
    assert fit.project(fit.terms).ratio == 0


def test_the_projection_on_parametric_terms_is_least_squares():
    fit = gss.ssanova(CARD, data := card(100))
    assert fit.project("z").ratio == pytest.approx(1 - np.corrcoef(fit.fitted, data.z)[0, 1] ** 2)


@pytest.mark.parametrize("others", ["", " + s(x2) + s(x3) + s(x4)"])
def test_a_pair_that_cannot_be_estimated_is_screened_out(others):
    d = predictors(300, 0)
    d = d.assign(g=np.resize(list("abc"), 300), h=np.resize(list("pqpqqq"), 300))
    data = observed(d, d.x1 * (d.h == "p") * 3 + (d.g == "a"), 0.2)
    selection = gss.select(f"y ~ (s(x1) + g + h{others})**2", data)
    assert selection.terms == ["s(x1)", "g", "h", "s(x1):h"]
    assert "cannot tell" in selection.table.set_index("term").reason["g:h"]
    assert "g:h" in selection.report()


def test_tests_that_share_a_null_model_are_those_made_alone():
    model = gss.ssanova("y ~ s(x1) + s(x2) + s(x3) + z", DATA)._model
    shared = hypotheses.Tester(model, 1999)
    for term in (1, 2, 3):
        alone = hypotheses.Tester(model, 1999).test([term], among=[0, term])
        assert shared.test([term], among=[0, term]).p_values == pytest.approx(alone.p_values)
        rough = shared.test([term], among=[0, term], level=0.01)
        assert rough.null.shape[1] == (999 if alone.p_values[2] > 0.03 else 1999)
        assert rough.p_values[2] == pytest.approx(alone.p_values[2], abs=0.06)
