"""The LMP, GCV and GML tests: their statistics, their null distributions, their level and their power."""

import numpy as np
import pandas as pd
import pytest
from dense import Dense, Factor, Linear, Spline, canonical, kernels, null_columns, over_data, statistics
from scipy import stats
from simulate import CARD, SOLVERS, assert_close, bumps, card, curve, ignore_notes, observed, predictors

import gss_py as gss
from gss_py.inference.canonical import Canonical, NullScores

pytestmark = ignore_notes

DATA = card(70, seed=11, interaction=0.5)
X1, X2, X3 = (Spline(DATA, name) for name in ("x1", "x2", "x3"))
TERMS = {
    "s(x1)": [X1],
    "s(x2)": [X2],
    "s(g)": [Factor(DATA, "g")],
    "lin(z)": [Linear("z")],
    "ti(x1, x2)": [X1, X2],
}
FULL = "y ~ " + " + ".join(TERMS)


@pytest.mark.parametrize("solver", SOLVERS)
def test_linearity_with_tied_values_is_the_books_test(solver):
    data = curve(50, 4, noise=2.0).round({"x1": 1})
    table = gss.ssanova("y ~ s(x1)", data, solver=solver).test(
        "s(x1)", null="parametric", draws=49_999, robust=False
    )
    assert table.index.tolist() == ["LMP", "GCV", "GML"]
    assert table.columns.tolist() == ["statistic", "p_value", "mc_error"]
    residual_axes = np.linalg.qr(np.column_stack([np.ones(50), data.x1]), mode="complete")[0][:, 2:]
    full = residual_axes.T @ Spline(data, "x1").kernel(data, data, 0, 0) @ residual_axes
    eigenvalues, axes = np.linalg.eigh(full)
    eigenvalues = np.where(eigenvalues > 1e-12, eigenvalues, 0)
    expected = statistics(eigenvalues, axes.T @ residual_axes.T @ data.y.to_numpy())
    null = statistics(eigenvalues, np.random.default_rng(0).normal(size=(48, 40_000)))
    np.testing.assert_allclose(table.statistic, expected, rtol=1e-4)
    signs = np.array([[-1], [1], [1]])
    np.testing.assert_allclose(
        table.p_value, np.mean(signs * null <= signs * expected[:, None], axis=1), atol=0.01
    )
    assert table.p_value.between(0.02, 0.6).all()


def test_the_null_mass_at_infinite_lambda():
    data = pd.DataFrame({"x": np.arange(1, 101) / 100, "y": 0.0})
    eigenvalues = np.linalg.eigvalsh(Dense({"s(x)": [Spline(data, "x")]}, data).projected["s(x)"])[::-1]
    null = Canonical(eigenvalues, np.ones(98), 0.0, 98).null_statistics(NullScores(100_000, 0).blocks(98, 0))
    np.testing.assert_allclose(np.mean(null[1:] == 1, axis=1), [0.586, 0.664], atol=0.006)


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize(
    ("terms", "null"),
    [
        (["ti(x1, x2)"], "absent"),
        (["ti(x1, x2)"], "parametric"),
        (["s(x1)"], "absent"),
        (["s(x1)"], "parametric"),
        (["s(g)"], "absent"),
        (["s(x1)", "s(g)"], "absent"),
        (["s(x1)", "ti(x1, x2)"], "parametric"),
    ],
    ids=str,
)
@pytest.mark.parametrize("average", ["data", "domain"])
def test_against_the_dense_reduction(terms, null, weights, average):
    """In a product of curves the plain product counts more and the mixed subspaces a quarter."""
    data = observed(DATA, DATA.truth, 1 / np.sqrt(DATA.w)) if weights else DATA
    margins = over_data(TERMS, DATA, weights) if average == "data" else TERMS
    options = {"weights": weights, "solver": "exact", "average": average}
    plain, powers = (3, (0.42, 0.62)) if average == "data" else (2, (0.5, 0.7))
    tested = [
        (0.25 if "linear" in label else 1, K)
        for term in terms
        for label, K in kernels(term, margins[term], DATA, DATA, {}, {}).items()
    ]
    if null == "absent":
        tested += [
            (plain if "ti" in t else 1, null_columns(margins[t], DATA, {})) for t in terms if t != "s(g)"
        ]
        kept = {term: own for term, own in margins.items() if term not in terms}
        smaller = gss.ssanova("y ~ " + " + ".join(kept), data, **options)
    else:
        kept, held = margins, dict.fromkeys(terms, np.inf)
        smaller = gss.ssanova(FULL, data, **options, smoothing=held)
    null_fit = Dense(kept, data, weights).at(smaller.subspaces().theta)
    eigenvalues, z = canonical(null_fit, tested)
    powers = powers if "ti(x1, x2)" in terms else (1, 1)
    expected = statistics(eigenvalues, z, powers)
    drawn = statistics(eigenvalues, np.random.default_rng(0).normal(size=(len(z), 5000)), powers)
    chances = [np.mean(drawn[0] >= expected[0]), *np.mean(expected[1:] + 1e-12 >= drawn[1:].T, axis=0)]
    table = gss.ssanova(FULL, data, **options).test(terms, null=null, robust=False)
    np.testing.assert_allclose(table.statistic, expected, rtol=1e-3)
    np.testing.assert_allclose(table.p_value, chances, atol=0.025)


@pytest.mark.parametrize("refit", [False, True])
@pytest.mark.parametrize("term", ["z", "g"])
def test_a_parametric_term_beside_others_gets_the_f_test(term, refit):
    data = observed(DATA, 0.3 * DATA.z + 1.5 * (DATA.g == "b"))[:25]
    full, smaller = (gss.ssanova(f"y ~ x1 + z + g{less}", data) for less in ("", f" - {term}"))
    extra = full.edf - smaller.edf
    ratio = ((smaller.residuals**2).sum() - (full.residuals**2).sum()) / extra / full.sigma**2
    expected, table = (
        stats.f.sf(ratio, extra, 25 - full.edf),
        full.test(term, refit=refit, draws=999, robust=False),
    )
    assert 0.01 < expected < 0.5
    assert (np.abs(table.p_value - expected) <= 3 * table.mc_error + 1e-6).all()


def test_a_balanced_random_effect_gets_the_f_test():
    data = DATA[:60].assign(g=np.repeat(list("abcdef"), 10), y=DATA.e[:60] + np.repeat([0, 0.6] * 3, 10))
    expected = stats.f_oneway(*data.y.to_numpy().reshape(6, 10)).pvalue
    table = gss.ssanova("y ~ s(g)", data).test("s(g)")
    assert 0.001 < expected < 0.3
    assert (np.abs(table.p_value - expected) <= 3 * table.mc_error + 1e-6).all()


def test_a_set_of_terms_ignores_order_repeats_and_contrasts():
    first = gss.ssanova("y ~ s(x2) + s(x3) + g", DATA).test(["s(x3)", "g"])
    second = gss.ssanova("y ~ C(g, Sum) + s(x3) + s(x2)", DATA).test(["C(g)", "s(x3)", "s( x3 )"])
    assert_close(second, first, 1e-3)


def test_a_set_of_terms_shows_what_each_alone_hides():
    data = curve(200).assign(x2=lambda d: d.x1 + 0.002 * d.z)
    fit = gss.ssanova("y ~ s(x1) + s(x2)", data)
    assert min(fit.test(term).p_value.min() for term in fit.terms) > 0.01
    assert fit.test(fit.terms).p_value.max() <= 1e-4


@pytest.mark.parametrize("n", [40, 60, 160])
def test_the_gcv_test_keeps_its_power_on_few_rows(n):
    fit = gss.ssanova("y ~ s(x1)", curve(n))
    assert fit.test("s(x1)", null="parametric").p_value[1:].max() < 0.002


@pytest.mark.parametrize("refit", [False, True])
def test_p_values_are_never_zero_and_carry_their_error(refit):
    table = gss.ssanova("y ~ s(x1)", curve(3000, noise=0.1)).test("s(x1)", draws=49, refit=refit)
    assert (table.p_value > 0).all()
    np.testing.assert_allclose(table.p_value[1:], 1 / 50)
    np.testing.assert_allclose(table.mc_error[1:], np.sqrt(0.02 * 0.98 / 49))


def test_the_monte_carlo_error_is_the_spread_over_seeds():
    fit = gss.ssanova("y ~ s(x1)", curve(50, 4, noise=2.0))
    tables = [fit.test("s(x1)", null="parametric", draws=400, seed=seed) for seed in range(60)]
    spread = np.std([table.p_value for table in tables], axis=0)
    np.testing.assert_allclose(spread, tables[0].mc_error, rtol=0.25, atol=1e-12)


@pytest.mark.parametrize("refit", [False, True])
def test_a_term_shrunk_to_nothing_gets_a_large_p_value(refit):
    fits = [gss.ssanova("y ~ s(x1) + s(x2)", curve(100, seed)) for seed in range(6)]
    shrunk = [fit for fit in fits if np.isinf(fit.smoothing["s(x2)"])]
    assert len(shrunk) >= 2
    for fit in shrunk:
        table = fit.test("s(x2)", null="parametric", refit=refit, draws=49)
        assert table.p_value["GML"] == table.statistic["GML"] == 1
        assert table.p_value["LMP"] > 0.2


@pytest.mark.parametrize(
    "options", [{"method": "gcv"}, {"method": "ubr", "sigma": 0.3}, {"df": 6}, {"smoothing": np.inf}], ids=str
)
def test_how_the_fit_was_smoothed_does_not_change_the_tests(options):
    d = predictors(400, 0)
    data = observed(d, np.sin(100 * d.x1) + 0.1 * np.sin(5 * d.x2), 0.3)
    expected, found = (gss.ssanova("y ~ s(x1) + s(x2)", data, **o).test("s(x2)") for o in ({}, options))
    np.testing.assert_allclose(np.log(found.p_value), np.log(expected.p_value), atol=0.7)


def test_refitting_agrees_with_the_reduction():
    fit = gss.ssanova(CARD, card(150, 3, interaction=0.4))
    quick, full = fit.test("ti(x1, x2)"), fit.test("ti(x1, x2)", refit=True, draws=199)
    assert 0.01 < quick.p_value.min() < quick.p_value.max() < 0.7
    assert_close(full.statistic, quick.statistic, 1e-6)
    assert (np.abs(full.p_value - quick.p_value) < 3 * full.mc_error).all()


def test_anova_asks_both_questions_of_each_term():
    fit = gss.ssanova(FULL, DATA)
    table, names = fit.anova(draws=499, seed=3), ["LMP", "GCV", "GML"]
    assert table.index.tolist() == fit.terms
    assert_close(table.edf, fit.components().edf, 1e-12)
    for term in fit.terms:
        assert_close(table.loc[term, names], fit.test(term, draws=499, seed=3).p_value, 1e-9)
        second = table.loc[term, [f"{name}_parametric" for name in names]]
        if term == "lin(z)":
            assert second.isna().all()
        else:
            assert_close(second, fit.test(term, null="parametric", draws=499, seed=3).p_value, 1e-9)


def test_anova_of_a_model_without_terms_is_empty():
    assert gss.ssanova("y ~ 1", DATA).anova().empty


def test_the_only_term_of_a_model_without_an_intercept():
    data = observed(DATA, 0.2 * DATA.z)
    fit = gss.ssanova("y ~ 0 + z", data)
    assert fit.test("z", robust=False).p_value["LMP"] == pytest.approx(
        fit.coefficients.p_value.iloc[0], rel=1e-5
    )


def design(n, seed, correlation=0.0):
    d = predictors(n, seed)
    mixed = correlation * stats.norm.ppf(d.x1) + np.sqrt(1 - correlation**2) * stats.norm.ppf(d.x2)
    return d.assign(x2=stats.norm.cdf(mixed))


@pytest.mark.parametrize(
    ("term", "null", "second"),
    [
        ("ti(x1, x2)", "absent", lambda x: 0.2 * bumps(x)),
        ("s(x2)", "absent", np.zeros_like),
        ("s(x2)", "parametric", np.negative),
    ],
    ids=["interaction", "main effect", "linearity"],
)
@pytest.mark.slow
def test_true_nulls_give_uniform_p_values(term, null, second):
    """A small version of the study in benchmarks/, pooled over sizes and correlations."""
    p_values = []
    for seed in range(100):
        d = design(5000 if seed < 4 else (60, 200)[seed % 2], seed, 0.7 * (seed % 4 < 2))
        fit = gss.ssanova(f"y ~ s(x1) + s(x2) + {term}", observed(d, 2 * np.sin(np.pi * d.x1) + second(d.x2)))
        p_values.append(fit.test(term, null=null, draws=199).p_value)
    assert stats.kstest(np.transpose(p_values)[0], "uniform").pvalue > 0.01
    for level in (0.05, 0.25):
        least, most = stats.binom.interval(0.995, 100, level)
        rejected = np.sum(np.less_equal(p_values, level), axis=0)
        assert ((least <= rejected) & (rejected <= most)).all()


@pytest.mark.parametrize(
    ("interaction", "power"),
    [
        (lambda a, b: 0.4 * np.cos(2 * np.pi * (a - b)), [0.69, 0.76, 0.78]),
        (lambda a, b: 2.25 * np.exp(-((a - 0.3) ** 2 + (b - 0.6) ** 2) / 0.03), [0.35, 0.52, 0.48]),
        (lambda a, b: 2.4 * (a - 0.5) * (b - 0.5), [0.74, 0.53, 0.68]),
    ],
    ids=["wave", "bump", "product"],
)
def test_power(interaction, power):
    rejected = 0
    for seed in range(30):
        d = predictors(200, seed)
        data = observed(d, 2 * np.sin(np.pi * d.x1) + 0.2 * bumps(d.x2) + interaction(d.x1, d.x2))
        rejected += gss.ssanova("y ~ te(x1, x2)", data).test("ti(x1, x2)", draws=399).p_value <= 0.05
    assert (rejected >= stats.binom.ppf(0.01, 30, power)).all()
