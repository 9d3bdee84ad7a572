"""Random effects against dense matrices, and their elimination against the ordinary engine."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from budgets import fit_within
from dense_mixed import Mixed, subjects
from scipy.special import expit
from simulate import assert_close, ignore_notes

import gss_py as gss
from gss_py.budget import Budget

pytestmark = ignore_notes

DATA = subjects()
NEW = DATA.iloc[::11].assign(t=lambda d: d.t / 2 + 0.2)
SLOPES = [("id", ["one", "t"])]
ELIMINATING, DENSE = Budget(dense_effects=0), Budget(dense_effects=10_000)


def ar1(data, p, groups="id", order="visit"):
    same = np.equal.outer(*[data[groups].to_numpy()] * 2) if groups else 1.0
    return same * np.tanh(p[0]) ** np.abs(np.subtract.outer(*[data[order].to_numpy()] * 2))


CASES = {
    "intercepts": ("(1 | id)", {}, [("id", ["one"])]),
    "independent": ("(t || id)", {}, [("id", ["one"]), ("id", ["t"])]),
    "correlated": ("(1 + t | id)", {}, SLOPES),
    "nested": ("(1 | clinic/arm)", {}, [("clinic", ["one"]), ("id", ["one"])]),
    "crossed": ("(t | id) + (x | rater)", {}, [*SLOPES, ("rater", ["one", "x"])]),
    "weighted": ("(t | id)", {"weights": "w"}, SLOPES, lambda data, p: np.diag(1 / data.w)),
    "ar1": ("(t | id)", {"ar1": "estimate", "groups": "id", "order": "visit"}, SLOPES, ar1, 1),
    "ar1 across levels": (
        "(t | id)",
        {"ar1": 0.3},
        SLOPES,
        lambda data, p: ar1(data.reset_index(), np.arctanh([0.3]), None, "index"),
    ),
    "ar1 at uneven times": (
        "(t | id)",
        {"ar1": "estimate", "groups": "id", "order": "t"},
        SLOPES,
        lambda data, p: ar1(data.assign(t=7 * data.t), [np.arctanh(expit(p[0]))], "id", "t"),
        1,
    ),
    "sources": (
        "(t | id)",
        {"variance_by": "arm"},
        SLOPES,
        lambda data, p: np.diag(np.exp(p[0] * (data.arm == "a"))),
        1,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_against_dense_matrices(name):
    terms, options, *given = CASES[name]
    fit, dense = gss.ssanova(f"y ~ t + x + {terms}", DATA, **options), Mixed(DATA, ["one", "t", "x"], *given)
    assert fit.converged
    assert_close(fit.coefficients.estimate, dense.beta, 1e-3)
    np.testing.assert_allclose(fit.coefficients.se, dense.sigma * dense.unscaled.diagonal() ** 0.5, 2e-3)
    table = fit.variance_components().query("group != 'Residual' and name.str.startswith('sd')")
    assert_close(table.estimate, dense.deviations(), 3e-3)
    (mean, covariance), found = dense.predict(NEW), fit.interval(NEW)
    assert_close(found.fit, mean, 1e-3)
    np.testing.assert_allclose(found.se, covariance.diagonal() ** 0.5, 2e-3)
    assert fit.leverage.sum() == pytest.approx(fit.edf)


@pytest.mark.parametrize("name", ["independent", "crossed"])
def test_new_levels_and_differences(name):
    terms, _, given = CASES[name]
    fit, dense = gss.ssanova(f"y ~ t + x + {terms}", DATA), Mixed(DATA, ["one", "t", "x"], given)
    strangers = NEW.assign(id=-5)
    (mean, covariance), found = (
        dense.predict(strangers),
        fit.interval(strangers, unseen="population", kind="observation"),
    )
    assert_close(found.fit, mean, 1e-3)
    np.testing.assert_allclose(found.se**2, covariance.diagonal() + dense.sigma**2, 3e-3)
    population = fit.interval(strangers.assign(rater=-1), unseen="population")
    assert_close(population, fit.interval(NEW[["t", "x"]], terms=["Intercept", "t", "x"]), 1e-9)

    mean, covariance = dense.predict(pd.concat([NEW, NEW.assign(t=0.0)]))
    signs = np.hstack([np.eye(len(NEW)), -np.eye(len(NEW))])
    change = fit.interval(NEW, versus={"t": 0.0})
    assert_close(
        [change.fit, change.se], [signs @ mean, (signs @ covariance @ signs.T).diagonal() ** 0.5], 2e-3
    )
    slopes = fit.interval(NEW, derivative={"t": 1})
    assert_close(slopes[["fit", "se"]], change[["fit", "se"]].div(NEW.t, axis=0), 1e-9)

    draws = fit.draws(NEW, 20_000)
    assert_close(np.cov(draws), dense.predict(NEW)[1], 0.05)
    matrix = fit.design_matrix(NEW)
    assert_close(matrix @ fit.params, fit.predict(NEW), 1e-9)
    assert_close(matrix @ fit.vcov() @ matrix.T, dense.predict(NEW)[1], 3e-3)


def responses(family):
    rng, mean = np.random.default_rng(1), np.exp(0.4 * DATA.eta + 1)
    return {
        "gaussian": lambda: DATA.y,
        "binomial": lambda: rng.binomial(1, expit(DATA.eta - DATA.eta.mean())),
        "poisson": lambda: rng.poisson(mean),
        "gamma": lambda: rng.gamma(8, mean / 8),
        "negative_binomial": lambda: rng.poisson(rng.gamma(3, mean)),
    }[family]()


@pytest.mark.parametrize(
    ("terms", "family", "options"),
    [
        ("s(t) + s(C(id)) + s(C(id), by=t)", "gaussian", {}),
        ("s(t, k=6) + (s(t) || id) + (1 | rater)", "gaussian", {"weights": "w"}),
        ("s(t) + (1 | id)", "gaussian", {"solver": "exact"}),
        ("s(t) + (1 | id)", "gaussian", {"ar1": "estimate", "groups": "id", "order": "visit"}),
        ("s(t) + (1 | id)", "gaussian", {"smoothing": 1e-3}),
        *(
            ("s(t) + x + (1 | id) + (1 | rater)", own, {})
            for own in ("binomial", "poisson", "gamma", "negative_binomial")
        ),
    ],
)
def test_elimination_gives_the_ordinary_fit(terms, family, options):
    data = DATA.assign(y=responses(family))
    fast, plain = (
        fit_within(own, f"y ~ {terms}", data, family=family, **options) for own in (ELIMINATING, DENSE)
    )
    assert fast._model.design.eliminated and not plain._model.design.eliminated and fast.converged
    for new in (NEW, NEW.assign(id=-1)):
        first, second = (fit.interval(new, unseen="population", scale="link") for fit in (fast, plain))
        assert np.abs((first - second).div(second.se, axis=0)).to_numpy().max() < 0.01
    for name in ("edf", "sigma", "deviance", "score", "dispersion"):
        assert getattr(fast, name) == pytest.approx(getattr(plain, name), rel=2e-3), name
    for table in (gss.Fit.variance_components, gss.Fit.components, lambda fit: fit.random_effects("id")):
        first, second = (
            table(fit).select_dtypes(float).drop(columns=["penalty"], errors="ignore")
            for fit in (fast, plain)
        )
        assert_close(first.fillna(0), second.fillna(0), 5e-3)
    assert_close(1 / fast.smoothing[plain.smoothing.index], 1 / plain.smoothing, 1e-2)


@pytest.mark.parametrize("terms", ["(1 | clinic/id)", "(t | id) + (t | clinic)"])
def test_nested_factors_are_solved_set_by_set(terms, monkeypatch):
    data = subjects(40, 5).assign(clinic=lambda d: d.clinic - (d.clinic % 5 == 1))
    whole = fit_within(ELIMINATING, f"y ~ t + {terms}", data)
    monkeypatch.setattr("gss_py.engine.grouped._FEW_EFFECTS", 0)
    apart = fit_within(ELIMINATING, f"y ~ t + {terms}", data)
    assert len(apart._model.posterior.products.linked[0]) == data.clinic.nunique()
    assert_close(apart.interval(), whole.interval(), 1e-7)
    assert_close(apart.draws(data[::9], 4000).std(axis=1), whole.interval(data[::9]).se, 0.06)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("s(t) + s(g)", "s(t) + (1 | id)"),
        ("t + s(g) + s(g, by=t)", "t + (t || id)"),
        ("s(g, by=t)", "(0 + t | id)"),
        ("te(t, g)", "s(t) + (s(t) | id)"),
        (
            "s(t) + (I(t - MEAN) + s(I(t - MEAN)) || id)".replace("MEAN", str(DATA.t.mean())),
            "s(t) + (s(t) | id)",
        ),
        ("s(t) + (1 | g) + ti(t, g)", "s(t) + (s(t) || id)"),
        ("(1 | clinic/arm)", "(1 | clinic) + (1 | id)"),
        ("t + (I(1e3 * t + 1e9) | id)", "t + (1 + t | id)"),
    ],
)
def test_spellings_of_one_model(first, second):
    data = DATA.assign(g="s" + DATA.id.astype(str))
    assert_close(*(gss.ssanova(f"y ~ {terms}", data).interval() for terms in (first, second)), 1e-3)


def test_a_factor_is_fixed_beside_its_own_term_or_over_its_domain():
    data = DATA.assign(g=DATA.id.astype("category"))
    for terms, options in [("g + s(t) + ti(t, g)", {}), ("te(t, g)", {"average": "domain"})]:
        assert list(gss.ssanova(f"y ~ {terms}", data, **options).variance_components().group) == ["Residual"]


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_many_levels_in_blocks_and_in_any_order(family, monkeypatch):
    monkeypatch.setattr("gss_py.data.large.sample.SAMPLE_ROWS", 500)
    data = subjects(2100, 3).assign(
        id=lambda d: "p" + d.id.astype(str), k=lambda d: np.round(np.exp(d.y / 3))
    )
    formula = f"{'y' if family == 'gaussian' else 'k'} ~ x + t + s(id) + (1 | rater)"
    whole = gss.ssanova(formula, data, family=family)
    with dask.config.set(scheduler="synchronous"):
        streamed = gss.ssanova(
            formula, dd.from_pandas(data.sample(frac=1, random_state=0), 3, sort=False), family=family
        )
        assert_close(streamed.fitted.compute().sort_index(), whole.fitted, 1e-3)
    assert len(streamed.random_effects("id")) == data.id.nunique() > 2000
    assert_close(streamed.coefficients.iloc[:, :4], whole.coefficients.iloc[:, :4], 1e-3)


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ("(t | id)", {"method": "loocv", "solver": "exact"}, r"with the correlated effects .* Write \|\|"),
        ("(t | id)", {"smoothing": {"(t | id)": 1.0}}, "cannot hold the correlated"),
        ("(1 | id) + (t | id)", {}, "both have the effect Intercept"),
        ("C(id) + (t | id)", {}, "can already fit"),
        ("(t + I(2 * t) | id)", {}, "are collinear"),
        ("x + I(2 * x) + (t | id)", {}, "collinear with x"),
        ("(1 | x)", {}, "has one row"),
    ],
)
def test_refusals(terms, options, message):
    with pytest.raises(gss.FitError, match=message):
        gss.ssanova(f"y ~ {terms}", DATA, **options)


def test_large_crossed_factors_are_refused_before_they_are_solved():
    rng = np.random.default_rng(0)
    data = {name: rng.integers(7000, size=40_000) for name in "aby"}
    with pytest.raises(gss.FitError, match="solved together; the limit is 6,000"):
        gss.ssanova("y ~ (1 | a) + (1 | b)", data)


@pytest.mark.parametrize("scale", [1e-3, 1e5])
def test_levels_that_differ_far_less_or_more_than_the_errors(scale):
    """A balanced design has the estimates of the analysis of variance."""
    rng, level = np.random.default_rng(2), np.repeat(np.arange(400), 3)
    y = rng.normal(size=400)[level] + rng.normal(size=1200) / scale
    within, between = pd.Series(y).groupby(level).var().mean(), pd.Series(y).groupby(level).mean().var()
    table = gss.ssanova("y ~ (1 | level)", {"y": y, "level": level}).variance_components()
    np.testing.assert_allclose(table.estimate**2, [max(between - within / 3, 0), within], 2e-2, 1e-3 * within)


def test_gaps_average_the_eliminated_effects_too():
    formula, new = "y ~ t + (t || id)", NEW.assign(t=np.where(np.arange(len(NEW)) % 2, np.nan, NEW.t))
    fast, plain = (fit_within(own, formula, DATA, missing="keep") for own in (ELIMINATING, DENSE))
    assert_close(fast.interval(new), plain.interval(new), 1e-3)
    assert fast.interval(new).notna().all(axis=None)


@pytest.mark.parametrize(
    ("terms", "family"),
    [
        ("s(t) + x + (t | id)", "gaussian"),
        ("t + x + (t + x | id) + (1 | rater)", "gaussian"),
        ("s(t) + (t + s(t, k=5) | id) + (I(x > 0) | rater)", "gaussian"),
        ("s(t) + x + (t | id)", "poisson"),
    ],
)
def test_correlated_effects_on_their_principal_axes(terms, family, tmp_path):
    """A constraint that does not bind keeps the effects as subspaces."""
    data = DATA.assign(y=responses(family))
    fast = gss.ssanova(f"y ~ {terms}", data, family=family)
    gss.ssanova(f"y ~ {terms}", data, family=family, constraints=gss.Constraint(NEW, upper=1e4)).save(
        tmp_path / "m"
    )
    plain = gss.load(tmp_path / "m")
    assert plain.converged and not plain._model.design.eliminated
    stranger = {"data": NEW.assign(id=-1), "unseen": "population", "kind": "observation"}
    for asked in ({"data": NEW}, {"data": NEW, "derivative": {"t": 1}}, stranger):
        first, second = (fit.interval(**asked) for fit in (fast, plain))
        assert np.abs((first - second).div(second.se, axis=0)).to_numpy().max() < 0.03
    for table in (gss.Fit.variance_components, lambda fit: fit.random_effects("id")):
        pd.testing.assert_frame_equal(table(fast), table(plain), rtol=0.02, atol=0.02)


@pytest.mark.parametrize(("family", "other"), [("ordinal", "binomial"), ("multinomial", "binomial")])
def test_correlated_effects_under_a_baseline_and_several_predictors(family, other):
    """With two classes these are logistic regressions, whose effects are eliminated."""
    data = subjects(30, 14)
    data = data.assign(y=1 * (np.random.default_rng(0).logistic(data.eta - data.eta.mean()) > 0))
    first, second = (gss.ssanova("y ~ t + x + (t | id)", data, family=own) for own in (family, other))
    assert_close(first.variance_components().estimate, second.variance_components().estimate, 0.03)


def test_leverages_add_up_under_a_shape_that_binds():
    fit = gss.ssanova('y ~ s(t, shape="increasing") + (x | id)', DATA)
    assert fit._model.is_constrained
    assert fit.leverage.sum() == pytest.approx(fit.edf)


def test_smoothing_on_principal_axes_can_be_given_back():
    fit = gss.ssanova("y ~ s(x) + (t | id)", DATA, method="loocv")
    again = gss.ssanova("y ~ s(x) + (t | id)", DATA, smoothing=fit.smoothing)
    assert_close(again.fitted, fit.fitted, 0.02)


def test_random_curves_are_drawn_without_a_curve_for_the_population():
    assert "</html>" in gss.ssanova("y ~ x + (s(t, k=5) | id)", DATA).report()
