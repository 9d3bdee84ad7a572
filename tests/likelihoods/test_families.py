"""Exponential families, against statsmodels' GLM, a dense Newton iteration and Laplace's formula."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from dense import Dense, Factor, Linear, Spline
from scipy import stats
from scipy.optimize import minimize_scalar
from scipy.special import expit
from simulate import CARD, SOLVERS, assert_agree, assert_close, card, ignore_notes, predictors

import gss_py as gss
from gss_py.engine.criteria import KnownScaleGml, LaplaceCorrected
from gss_py.engine.problem import Problem
from gss_py.engine.solution import ByFeatures, ByRows
from gss_py.fitting.damping import Damper

F, L = sm.families, sm.families.links
pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")


def drawn(name, eta, seed=0):
    rng, mean = np.random.default_rng(seed), np.exp(np.asarray(eta))
    return {
        "binomial": lambda: rng.binomial(1, expit(eta)),
        "poisson": lambda: rng.poisson(mean),
        "negative_binomial": lambda: rng.poisson(rng.gamma(2, mean / 2)),
        "gamma": lambda: rng.gamma(4, mean / 4),
        "inverse_gaussian": lambda: rng.wald(mean, 20),
    }[name]()


def wave(name, n=120, seed=0, level=0.5):
    d = predictors(n, seed)
    truth = level + 1.5 * np.sin(2 * np.pi * d.x1) + 0.3 * d.z
    return d.assign(truth=truth, y=drawn(name, truth, seed))


GLMS = [
    ("binomial", F.Binomial()),
    ("poisson", F.Poisson()),
    ("gamma", F.Gamma(L.Log())),
    ("inverse_gaussian", F.InverseGaussian(L.Log())),
    *(("binomial", F.Binomial(link())) for link in (L.Probit, L.CLogLog, L.LogLog, L.Cauchy)),
    ("poisson", F.Poisson(L.Identity())),
    ("poisson", F.Poisson(L.Sqrt())),
    ("gamma", F.Gamma()),
    ("gamma", F.Gaussian(L.Log())),
    ("inverse_gaussian", F.InverseGaussian()),
    ("negative_binomial", F.NegativeBinomial(alpha=0.4)),
    ("poisson", F.Tweedie(var_power=1.5)),
]


@ignore_notes
@pytest.mark.parametrize(("position", "name", "family"), [(k, *pair) for k, pair in enumerate(GLMS)])
def test_a_parametric_fit_is_statsmodels_glm(position, name, family):
    d = predictors(200, 1)
    d = d.assign(y=drawn(name, 1 + 0.5 * d.x1 - 0.3 * d.x2), w=np.ceil(d.w), o=0.002 * d.x3)
    fit = gss.ssanova("y ~ x1 + x2 + offset(o)", d, family=name if position < 4 else family, weights="w")
    columns = sm.add_constant(d[["x1", "x2"]])
    glm = sm.GLM(d.y, columns, family, offset=d.o, var_weights=d.w).fit(tol=1e-13)
    assert fit.converged
    assert_close(fit.coefficients.estimate, glm.params, 1e-5)
    assert_close(fit.coefficients.se, glm.bse, 1e-4)
    assert_close(fit.fitted, glm.fittedvalues, 1e-5)
    assert fit.deviance == pytest.approx(glm.deviance, rel=1e-8)
    assert fit.sigma**2 == pytest.approx(glm.scale, rel=1e-4)
    assert fit._model.deviances.null == pytest.approx(glm.null_deviance, rel=1e-6)
    assert_close(fit.residuals_of("deviance"), glm.resid_deviance, 1e-5)
    assert_close(fit.residuals_of("pearson"), glm.resid_pearson, 1e-5)
    assert_close(fit.leverage, glm.get_hat_matrix_diag(observed=False), 1e-4)
    predicted = glm.get_prediction(columns, offset=d.o.to_numpy())
    assert_close(fit.interval(d).se, predicted.se_mean, 1e-4)


@ignore_notes
@pytest.mark.parametrize(("name", "family"), [*GLMS[:4], GLMS[-2]])
def test_aic_is_the_likelihood_s(name, family):
    d = wave(name)
    fits = [gss.ssanova(formula, d, family=family) for formula in ("y ~ x1 + z", "y ~ z")]
    mean, estimated = fits[0].fitted.to_numpy(), name in ("gamma", "inverse_gaussian")
    scale = fits[0].deviance / len(d) if estimated else 1.0
    expected = -2 * family.loglike(d.y.to_numpy(), mean, scale=scale) + 2 * (3 + estimated)
    assert gss.compare(*fits).aic[1] == pytest.approx(expected, rel=1e-8)


def laplace(terms, data, family, theta):
    """The penalised fit by Newton's method on n × n kernels, and −2 log of Laplace's approximation."""
    y, eta = data.y.to_numpy(float), family.link((data.y.to_numpy() + data.y.mean()) / 2)
    for _ in range(30):
        mean = family.fitted(eta)
        working = data.assign(y=eta + (y - mean) * family.link.deriv(mean), w=family.weights(mean))
        solved = Dense(terms, working, "w").at(theta)
        eta, before = solved.fitted, eta
        if np.abs(eta - before).max() < 1e-9:
            break
    model = solved.model
    log_det = np.linalg.slogdet(solved.inner)[1] + np.linalg.slogdet(model.T.T * model.w @ model.T)[1]
    return solved, family.deviance(y, family.fitted(eta)) + solved.quadratic - solved.rss + log_det


@ignore_notes
@pytest.mark.parametrize(("name", "family"), GLMS[:4])
def test_the_fit_at_given_smoothing_is_the_dense_one(name, family):
    d = wave(name, 70)
    fit = gss.ssanova("y ~ s(x1) + z", d, family=name, smoothing=1e-5, solver="exact")
    terms = {"s(x1)": [Spline(d, "x1")], "z": [Linear("z")]}
    solved, _ = laplace(terms, d, family, {"s(x1)": 1 / (70 * 1e-5)})
    band = fit.interval(scale="link")
    assert_close(band.fit, solved.fitted, 1e-5)
    assert_close(band.se / fit.sigma, np.sqrt(solved.posterior()[1].diagonal()), 1e-5)
    assert fit.edf == pytest.approx(solved.edf, rel=1e-5)


@ignore_notes
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(("name", "family"), GLMS[:2])
@pytest.mark.parametrize("term", ["s(x1)", "s(g)"])
def test_gml_minimises_laplace_s_formula(term, name, family, solver):
    """Small groups are where treating the weights as fixed would shrink too much."""
    d = wave(name, 72, seed=1, level=-0.5)
    d["g"] = pd.qcut(d.x1, 18, labels=False).map("g{}".format)
    terms = {term: [Spline(d, "x1") if term == "s(x1)" else Factor(d, "g")]}
    fit = gss.ssanova(f"y ~ {term}", d, family=name, solver=solver)
    found = np.log(fit.subspaces().theta.iloc[0])

    def criterion(log_theta):
        return laplace(terms, d, family, {term: np.exp(log_theta)})[1]

    best = minimize_scalar(criterion, bounds=(found - 1, found + 1), options={"xatol": 1e-3})
    assert found == pytest.approx(best.x, abs=0.01)
    if term == "s(g)":
        assert fit.score == pytest.approx(best.fun / 72, rel=1e-5)


@pytest.mark.parametrize("form", [ByFeatures, ByRows])
def test_the_laplace_correction_s_derivatives_match_differences(form):
    problem = gss.ssanova(CARD, card(60), solver="exact")._model.problem
    theta, correction = 30 / problem.traces, np.random.default_rng(0).normal(size=problem.root.shape[1] - 1)
    criterion, steps = LaplaceCorrected(KnownScaleGml(0.8), correction), np.exp(1e-5 * np.eye(len(theta)))
    values = [[criterion.value(form(problem, theta * step**sign)) for sign in (1, -1)] for step in steps]
    assert_close(criterion.jet(form(problem, theta)).gradient, -np.diff(values)[:, 0] / 2e-5, 1e-6)
    slopes = [
        [criterion.jet(form(problem, theta * step**sign)).gradient for sign in (1, -1)] for step in steps
    ]
    jet = criterion.jet(form(problem, theta))
    assert_close(jet.hessian + np.diag(jet.gradient), -np.diff(slopes, axis=1)[:, 0] / 2e-5, 1e-6)


@ignore_notes
@pytest.mark.parametrize("method", ["gcv", "ubr"])
def test_risk_criteria_are_least_on_their_own_working_problem(method):
    d = wave("poisson", 80)
    fit = gss.ssanova("y ~ s(x1)", d, family="poisson", method=method, solver="exact")
    theta, terms = fit.subspaces().theta.iloc[0], {"s(x1)": [Spline(d, "x1")]}
    working = laplace(terms, d, F.Poisson(), {"s(x1)": theta})[0].model
    scores = [working.at({"s(x1)": theta * f}).score(method, sigma=1.0) for f in (0.97, 1, 1.03)]
    assert scores[1] < min(scores[0], scores[2])
    assert fit.sigma == 1
    assert fit.score == pytest.approx(scores[1] if method == "gcv" else (fit.deviance + 2 * fit.edf) / 80 - 1)


@ignore_notes
@pytest.mark.parametrize("name", ["binomial", "poisson", "gamma", "negative_binomial"])
def test_low_rank_agrees_with_exact_and_its_smoothing_reproduces_it(name):
    d = card(150, 2)
    d["y"] = drawn(name, 0.8 * (d.truth - 1.5))
    fit = gss.ssanova(CARD, d, family=name, solver="lowrank")
    assert_agree(fit, gss.ssanova(CARD, d, family=name, solver="exact"), scale="link")
    again = gss.ssanova(CARD, d.iloc[::-1], family=name, solver="lowrank", smoothing=fit.smoothing)
    assert_close(again.fitted[::-1], fit.fitted, 1e-5)


def test_the_negative_binomial_s_dispersion():
    d = predictors(3000, 3)
    d["y"] = drawn("negative_binomial", 1 + d.x1)
    fit = gss.ssanova("y ~ x1", d, family="negative_binomial")
    mle = sm.NegativeBinomial(d.y, sm.add_constant(d.x1)).fit(disp=0, method="newton")
    assert fit.dispersion == pytest.approx(mle.params["alpha"], rel=3e-3)
    assert fit.dispersion > mle.params["alpha"], "It allows for the two fitted coefficients."
    even = d.assign(y=np.random.default_rng(0).binomial(6, 0.3 + 0.4 * d.x1))
    limit = gss.ssanova("y ~ x1", even, family="negative_binomial")
    assert limit.dispersion < 1e-4
    assert_close(limit.fitted, gss.ssanova("y ~ x1", even, family="poisson").fitted, 1e-5)


@ignore_notes
def test_every_form_of_a_binomial_response_gives_one_fit():
    d = wave("binomial")
    expected = gss.ssanova("y ~ s(x1)", d, family="binomial").fitted
    words = d.y.map({0: "no", 1: "yes"})
    backwards = pd.Categorical(d.y.map({0: "well", 1: "ill"}), ["well", "ill"])
    d = d.assign(flag=d.y == 1, word=words, state=backwards, code=d.y + 1, text=d.y.astype(str))
    for response in ["flag", "word", "state", "C(code)", "text", "(word == 'yes')", "cbind(y, 1 - y)"]:
        assert_close(gss.ssanova(f"{response} ~ s(x1)", d, family="binomial").fitted, expected, 1e-9)
    assert gss.ssanova("state ~ s(x1)", d, family="binomial").outcomes == ("well", "ill")


@ignore_notes
def test_grouped_trials_are_their_single_outcomes():
    d = wave("binomial", 400).assign(x1=lambda d: d.x1.round(1))
    single = gss.ssanova("y ~ s(x1)", d, family="binomial")
    table = d.groupby("x1").y.agg(wins="sum", games="size").reset_index()
    table.loc[len(table)] = [7.0, 0, 0]
    counted = gss.ssanova("cbind(wins, games - wins) ~ s(x1)", table, family="binomial")
    shares = gss.ssanova(
        "p ~ s(x1)", table.assign(p=table.wins / table.games), family="binomial", weights="games"
    )
    assert (counted.nobs, counted.ndropped) == (11, 1)
    for fit in (counted, shares):
        assert_close(fit.interval(d), single.interval(d), 2e-4)


@ignore_notes
def test_an_exposure_is_an_offset_or_a_weight():
    d = wave("poisson").assign(y=lambda d: drawn("poisson", d.truth + np.log(d.w)))
    counts = gss.ssanova("y ~ s(x1) + offset(log(w))", d, family="poisson")
    rates = gss.ssanova("y / w ~ s(x1)", d, family="poisson", weights="w")
    assert_close(counts.predict(d.assign(w=1.0)), rates.predict(d), 2e-3)
    assert_close(counts.predict(d.assign(w=3.0)), 3 * counts.predict(d.assign(w=1.0)), 1e-12)


@pytest.fixture(scope="module")
def logistic():
    return gss.ssanova("y ~ s(x1) + z", wave("binomial", 200), family="binomial")


def test_limits_pass_through_the_link(logistic):
    for kind in ("mean", "simultaneous"):
        link, response = (logistic.interval(kind=kind, scale=scale) for scale in ("link", "response"))
        assert_close(response[["fit", "lower", "upper"]], expit(link[["fit", "lower", "upper"]]), 1e-12)
        assert_close(response.se, response.fit * (1 - response.fit) * link.se, 1e-12)
    terms = logistic.predict(terms=["Intercept", "s(x1)"]) + logistic.predict(terms="z")
    assert_close(terms, link.fit, 1e-12)
    with pytest.warns(gss.GssWarning, match="too sparse"):
        far = logistic.interval({"x1": [0.5], "z": [1e6]})
    assert far.fit[0] == pytest.approx(1) and np.isfinite(far.to_numpy()).all()


def test_slopes_and_differences_on_the_response_scale(logistic):
    new = predictors(6, 5).assign(x1=np.linspace(0.1, 0.9, 6))
    moved = new.assign(x1=new.x1 + 1e-5)
    slope = logistic.interval(new, derivative={"x1": 1})
    assert_close(slope.fit, (logistic.predict(moved) - logistic.predict(new)) / 1e-5, 1e-3)
    step = logistic.interval(moved.iloc[:1], versus={"x1": 0.1}) / 1e-5
    assert step.fit.iloc[0] == pytest.approx(slope.fit.iloc[0], rel=1e-3)
    assert step.se.iloc[0] == pytest.approx(slope.se.iloc[0], rel=0.02)
    with pytest.raises(gss.FitError, match="scale='link'"):
        logistic.predict(new, derivative={"x1": 2})


def test_a_difference_of_probabilities_has_the_delta_method_s_error():
    d = wave("binomial", 200)
    glm = sm.GLM(d.y, sm.add_constant(d.z), F.Binomial()).fit(tol=1e-12)
    rows = np.array([[1, 2.0], [1, 0]])
    p = glm.predict(rows)
    gradient = [1, -1] * p * (1 - p) @ rows
    found = gss.ssanova("y ~ z", d, family="binomial").interval({"z": [2.0]}, versus={"z": 0})
    assert_close(found.iloc[0, :2], [p[0] - p[1], np.sqrt(gradient @ glm.cov_params() @ gradient)], 1e-5)


@ignore_notes
@pytest.mark.parametrize("name", ["poisson", "negative_binomial", "gamma", "inverse_gaussian"])
def test_observation_limits_hold_new_responses_and_quantile_residuals_are_normal(name):
    fit, new = gss.ssanova("y ~ s(x1) + z", wave(name, 600, level=2), family=name), wave(name, 1500, 1, 2)
    new = new.assign(x1=new.x1.clip(0.01, 0.99))
    band = fit.interval(new, kind="observation", level=0.8)
    assert ((band.lower <= new.y) & (new.y <= band.upper)).mean() > 0.77
    assert ((band.lower < new.y) & (new.y < band.upper)).mean() < 0.83
    assert stats.kstest(fit.residuals_of("quantile"), "norm").pvalue > 0.05


@ignore_notes
def test_observation_limits_of_a_proportion_are_binomial_quantiles():
    d = pd.DataFrame({"y": np.resize([0.25, 0.35], 4000), "trials": 20})
    fit = gss.ssanova("y ~ 1", d, family="binomial", weights="trials")
    band = fit.interval({"trials": [1, 10, 40]}, kind="observation")
    expected = stats.binom.ppf([0.025, 0.975], [[1], [10], [40]], 0.3) / [[1], [10], [40]]
    assert_close(band[["lower", "upper"]], expected, 1e-12)


@ignore_notes
@pytest.mark.parametrize(("name", "family"), GLMS[:2])
def test_the_test_of_one_column_is_rao_s_score_test(name, family):
    d = predictors(150, 4)
    d["y"] = drawn(name, d.x1 + 0.2 * d.z * (3 if name == "binomial" else 1))
    null = sm.GLM(d.y, sm.add_constant(d.x1), family).fit(tol=1e-12)
    expected = null.score_test(d[["z"]].to_numpy())[1]
    found = gss.ssanova("y ~ x1 + z", d, family=name).test("z", robust=False)
    assert found.p_value["LMP"] == pytest.approx(float(np.squeeze(expected)), rel=5e-3)
    assert found.p_value["GML"] == pytest.approx(found.p_value["LMP"], abs=0.01)


def test_simulation_draws_from_the_family(logistic):
    assert 0.9 < logistic.coverage(draws=30) < 1
    bootstrap, plain = logistic.interval(kind="bootstrap", draws=40), logistic.interval()
    assert 0.7 < (bootstrap.se / plain.se).median() < 1.3
    assert bootstrap.lower.min() > 0 and bootstrap.upper.max() < 1
    assert logistic.test("s(x1)", refit=True, draws=19).p_value["GML"] == 0.05


@ignore_notes
@pytest.mark.parametrize("rule", ["test", "gml"])
def test_selection_finds_the_real_pair(rule):
    d = predictors(500, 1)
    d["y"] = drawn("poisson", 0.5 + d.x3 + np.cos(2 * np.pi * (d.x1 - d.x2)))
    chosen = gss.select("y ~ (s(x1) + s(x2) + s(x3))**2", d, family="poisson", rule=rule)
    assert chosen.terms == ["s(x1)", "s(x2)", "s(x3)", "ti(x1, x2)"]
    assert chosen.fit.family == "poisson"


def test_norms_are_over_the_data_and_survive_saving(logistic, tmp_path):
    norms = [np.std(logistic.predict(terms=term)) for term in logistic.terms]
    logistic.save(tmp_path / "bare.gss", rows=False)
    logistic.save(tmp_path / "whole.gss")
    copies = [
        gss.load(tmp_path / "bare.gss"),
        gss.load(tmp_path / "whole.gss"),
        pickle.loads(pickle.dumps(logistic)),
    ]
    new = predictors(5, 9).assign(x1=0.5)
    for fit in (logistic, *copies):
        assert_close(fit.components().norm, norms, 1e-9)
        assert_close(fit.interval(new), logistic.interval(new), 1e-12)
        assert fit.test("s(x1)").p_value["GML"] < 0.001


def noted(formula, data, **options):
    with pytest.warns(gss.GssWarning) as caught:
        fit = gss.ssanova(formula, data, **options)
    assert len(caught) == 1 and fit.converged
    for table in (fit.interval(), fit.interval(scale="link"), fit.coefficients, fit.components()):
        assert np.isfinite(table.to_numpy()).all()
    return fit, fit.notes[0]


@pytest.mark.parametrize("method", ["gml", "gcv"])
@pytest.mark.parametrize(
    ("formula", "outcome"),
    [
        ("x1", "x1 > 0.5"),
        ("s(x1) + z", "x1 > 0.5"),
        ("s(x1)", "0.3 < x1 < 0.7"),
        ("s(x1) + g", "e > 0 & g != 'c'"),
    ],
)
def test_separation_gives_one_warning_and_finite_numbers(formula, outcome, method):
    d = predictors(200, 0)
    d["y"] = d.eval(outcome)
    fit, note = noted(f"y ~ {formula}", d, family="binomial", method=method)
    by_level = "g" in formula
    assert note.code == "separation" and ("where g is 'c'" if by_level else "where x1 is from") in note
    assert (fit.fitted - d.y)[d.g == "c"].abs().median() < 0.02
    assert fit.test("g" if by_level else fit.terms[0]).p_value["GML"] < 0.01


@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
@pytest.mark.parametrize(
    ("formula", "empty"), [("s(x1)", "x1 < 0.3"), ("s(x1)", "0.3 < x1 < 0.7"), ("s(x1) + g", "g == 'c'")]
)
def test_a_region_of_zeros_gives_one_warning_and_finite_numbers(formula, empty, family):
    d = predictors(300, 0)
    d["y"] = drawn("poisson", 1 + d.x1) * ~d.eval(empty)
    fit, note = noted(f"y ~ {formula}", d, family=family)
    assert f"y is zero in every row where {'g' if 'g' in formula else 'x1'} is" in note
    assert fit.fitted[d.eval(empty)].median() < 0.05


@pytest.mark.parametrize("seed", range(4))
def test_a_strong_effect_or_a_low_rate_gets_no_warning(seed):
    d = predictors(500, seed)
    assert not gss.ssanova("y ~ s(z)", d.assign(y=drawn("binomial", 4 * d.z, seed)), family="binomial").notes
    assert not gss.ssanova(
        "y ~ s(x1)", d.assign(y=drawn("poisson", 3 * d.x1 - 4, seed)), family="poisson"
    ).notes


def test_overdispersion_and_fractions_are_noted():
    d = wave("negative_binomial", 300, level=2)
    assert "'negative_binomial'" in noted("y ~ s(x1, k=6) + z", d, family="poisson")[1]
    shares = d.assign(y=np.random.default_rng(0).binomial(20, expit(d.e)) / 20, trials=20)
    assert "'quasibinomial'" in noted("y ~ x1", shares, family="binomial", weights="trials")[1]
    assert "weights=" in noted("y ~ x1", shares, family="binomial")[1]
    assert 3 < gss.ssanova("y ~ x1", shares, family="quasibinomial", weights="trials").dispersion < 6


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("bad ~ x1", {"family": "poisson"}, r"bad cannot be negative.*rows 'r3' \(-1\) and 'r7' \(-2\)"),
        ("count ~ x1", {"family": "gamma"}, r"count must be above zero.*'r0' \(0\)"),
        ("count ~ x1", {"family": "binomial"}, r"from 0 to 1.*'r2' \(2\).*cbind"),
        ("g ~ x1", {"family": "binomial"}, "g has 4 outcomes"),
        ("cbind(count, 1 - count) ~ x1", {"family": "binomial"}, "1 - count is a count.*'r2'"),
        ("cbind(count, count) ~ x1", {}, "Add family='binomial'"),
        ("cbind(count) ~ x1", {"family": "binomial"}, "takes two counts"),
        ("cbind(0 * count, 0 * count) ~ x1", {"family": "binomial"}, "No rows are left"),
        ("0 * count ~ x1", {"family": "poisson"}, "same outcome in every row"),
        ("count ~ x1", {"family": "Poison"}, "Did you mean 'poisson'"),
        ("count ~ x1", {"family": F.Poisson}, r"Write Poisson\(\)"),
        ("count ~ x1", {"family": F.Binomial(L.LogC())}, "LogC is not supported"),
        ("count ~ x1", {"family": "poisson", "method": "ubr", "sigma": 1}, "has no sigma"),
        ("count ~ x1", {"family": "gamma", "method": "ubr"}, "give sigma="),
        ("count ~ x1", {"family": "poisson", "method": "loocv"}, "not available with family poisson"),
        ("count ~ s(x1)", {"family": "poisson", "smoothing": 0}, "smoothing=0"),
        ("count ~ x1", {"family": "poisson", "variance_by": "x1"}, "describes Gaussian errors"),
        ("count ~ x1 + I(2 * x1)", {"family": "poisson"}, "collinear"),
    ],
)
def test_what_does_not_suit_the_family_is_refused(formula, options, message):
    d = predictors(12, 0).assign(count=np.arange(12) % 3, bad=1).set_axis([f"r{k}" for k in range(12)])
    d.loc[["r3", "r7"], "bad"] = -1, -2
    with pytest.raises(gss.GssError, match=message):
        gss.ssanova(formula, d, **options)


def test_swinging_steps_are_damped_and_newtons_are_not():
    def steps(update):
        damper, here = Damper(), np.array([0.4, -0.3])
        for count in range(200):
            if np.abs(here).max() < 1e-9:
                return count
            here = damper.shortened(Problem(np.eye(3), 2, (), 3), here, update(here))
        return np.inf

    # Undamped, the first swings ever wider. The second squares its error.
    assert steps(lambda x: np.array([-1.2, -1.0]) * x) <= 12
    assert steps(lambda x: x * x / 4) <= 5


@pytest.mark.filterwarnings("ignore::gss_py.GssWarning")
def test_one_event_at_a_tiny_mean_is_no_evidence_of_a_curve():
    """Exponential survival times, as events with their time at risk. The log hazard is a line."""
    rng, p_values = np.random.default_rng(0), []
    for _ in range(30):
        x = rng.uniform(size=70)
        time, end = rng.exponential(np.exp(-x)), rng.uniform(0, 1.8, 70)
        time[0] = 1e-4
        data = {"x": x, "t": np.minimum(time, end), "y": time < end}
        fit = gss.ssanova("y ~ s(x) + offset(log(t))", data, family="poisson")
        p_values.append(fit.test("s(x)", null="parametric", draws=199).p_value)
    assert (np.median(p_values, axis=0) > 0.2).all()
    assert (np.mean(np.array(p_values) < 0.05, axis=0) < 0.2).all()
