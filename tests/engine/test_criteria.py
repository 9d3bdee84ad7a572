"""Each way of choosing the smoothing, through the public interface."""

import numpy as np
import pytest
from dense import Dense, Spline
from scipy import stats
from simulate import CARD, SOLVERS, assert_close, card, curve, ignore_notes, observed, predictors, rms

import gss_py as gss
from gss_py.cli import main

pytestmark = ignore_notes

DATA = card(80, seed=6, interaction=0).pipe(lambda d: observed(d, d.truth - 0.5 * d.z, 0.8 / np.sqrt(d.w)))
ADDITIVE = "y ~ s(x1) + s(x2)"
DENSE = Dense({"s(x1)": [Spline(DATA, "x1")], "s(x2)": [Spline(DATA, "x2")]}, DATA, "w")
OPTIONS = [
    {"method": "gml"},
    {"method": "gcv"},
    {"method": "gcv", "alpha": 1.4},
    {"method": "ubr", "sigma": 0.8},
    {"method": "ubr", "sigma": 0.8, "alpha": 1.4},
    {"method": "loocv"},
]
every_solver = pytest.mark.parametrize("solver", SOLVERS)


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_no_point_of_a_grid_beats_the_chosen_theta(options):
    fit = gss.ssanova(ADDITIVE, DATA, weights="w", solver="exact", **options)
    theta, factors = fit.subspaces().theta, [0, 0.01, 0.2, 0.9, 1, 1.1, 5, 30]
    scores = [DENSE.at(theta * [a, b]).score(**options) for a in factors for b in factors]
    assert fit.score == pytest.approx(DENSE.at(theta).score(**options), rel=1e-7)
    assert fit.score < min(scores) + 1e-8


def test_leave_one_out_is_refitting_without_each_row():
    data, formula = curve(20), "y ~ s(x1, domain=(0, 1))"
    fit = gss.ssanova(formula, data, method="loocv", weights="w")
    errors = [
        data.y[i]
        - gss.ssanova(formula, data.drop(i), weights="w", smoothing=fit.smoothing * 20 / 19).predict(data)[i]
        for i in data.index
    ]
    assert fit.score == pytest.approx(np.mean(data.w * np.square(errors)), rel=1e-4)


def test_as_many_folds_as_rows_is_leave_one_out():
    data = curve(30)
    folded = gss.ssanova("y ~ s(x1)", data, method="kfold", folds=30)
    single = gss.ssanova("y ~ s(x1)", data, method="loocv")
    assert folded.score == pytest.approx(single.score, rel=1e-6)
    assert_close(folded.fitted, single.fitted, 1e-4)


def test_ten_folds_recover_the_curve():
    data = curve(300)
    fit = gss.ssanova("y ~ s(x1)", data, method="kfold")
    assert rms(fit.fitted - data.truth) < 0.07
    assert fit.score == pytest.approx(0.09, rel=0.2)


@every_solver
@pytest.mark.parametrize("sigma", [0.6, 0.9, 1.5])
def test_discrepancy_matches_the_residuals_to_sigma(sigma, solver):
    fit = gss.ssanova(ADDITIVE, DATA, method="discrepancy", sigma=sigma, weights="w", solver=solver)
    assert np.mean(DATA.w * fit.residuals**2) == pytest.approx(sigma**2, rel=1e-6)
    assert fit.sigma == sigma


def test_discrepancy_with_a_large_sigma_is_the_parametric_fit():
    assert gss.ssanova(ADDITIVE, DATA, method="discrepancy", sigma=50).edf == pytest.approx(3)


def test_discrepancy_says_when_ties_put_sigma_out_of_reach():
    with pytest.warns(gss.GssWarning, match="No smoothing brings"):
        gss.ssanova("y ~ s(x1)", curve(80).round({"x1": 1}), method="discrepancy", sigma=0.01)


@every_solver
@pytest.mark.parametrize(
    ("formula", "df"),
    [("y ~ s(x1)", 2), ("y ~ s(x1)", 2.01), ("y ~ s(x1)", 60), ("y ~ s(x4)", 9), (CARD, 7), (CARD, 55)],
)
def test_df_is_met(formula, df, solver):
    fit = gss.ssanova(formula, DATA, df=df, solver=solver)
    assert fit.edf == pytest.approx(df, abs=1e-5)
    assert fit.leverage.sum() == pytest.approx(df, abs=1e-5)


def test_df_far_above_the_first_basis_is_met():
    assert gss.ssanova("y ~ s(x1)", curve(600), df=70).edf == pytest.approx(70, abs=1e-4)


@every_solver
def test_partial_smoothing_holds_one_term_and_optimises_the_other(solver):
    fit = gss.ssanova(ADDITIVE, DATA, weights="w", smoothing={"s( x1 )": 1e-7}, solver=solver)
    assert fit.smoothing["s(x1)"] == pytest.approx(1e-7)
    theta = fit.subspaces().theta
    assert DENSE.at(theta).gml < min(DENSE.at(theta * [1, factor]).gml for factor in (0.9, 1.1))


def test_smoothing_by_term_reaches_each_of_its_subspaces():
    fit = gss.ssanova(CARD, DATA, smoothing={"ti(x2, x1)": np.inf})
    assert np.isinf(fit.smoothing).tolist() == [False, False, True, True, True]
    assert fit.components().edf["ti(x1, x2)"] == pytest.approx(1)


def test_df_and_partial_smoothing_work_together():
    fit = gss.ssanova(ADDITIVE, DATA, smoothing={"s(x1)": 1e-3}, df=12)
    assert (fit.edf, fit.smoothing["s(x1)"]) == pytest.approx((12, 1e-3))


@every_solver
def test_the_limits_of_smoothing_are_a_line_and_an_interpolant(solver):
    data = curve(25).assign(x1=np.linspace(0, 1, 25))
    line = np.polyval(np.polyfit(data.x1, data.y, 1), data.x1)
    assert_close(gss.ssanova("y ~ s(x1)", data, smoothing=np.inf, solver=solver).fitted, line, 1e-10)
    assert_close(gss.ssanova("y ~ s(x1)", data, smoothing=1e-18, solver=solver).fitted, data.y, 1e-6)


@pytest.mark.parametrize("rough", [False, True])
def test_automatic_order_has_the_lowest_gcv_score(rough):
    d = predictors(100, 1).sort_values("x1")
    data = observed(d, d.z.cumsum() if rough else np.sin(7 * d.x1), 0.3)
    scores = {m: gss.ssanova(f"y ~ s(x1, m={m})", data, method="gcv").score for m in (1, 2, 3, 4)}
    assert min(scores, key=scores.get) in ((1,) if rough else (3, 4))
    fit = gss.ssanova('y ~ s(x1, m="auto")', data, method="gcv")
    assert fit.score == pytest.approx(min(scores.values()))


@every_solver
@pytest.mark.parametrize("options", OPTIONS[::2] + OPTIONS[-1:], ids=str)
def test_the_profile_is_the_criterion_along_lambda(options, solver):
    fit = gss.ssanova(ADDITIVE, DATA, weights="w", solver=solver, **options)
    profile = fit.profile()
    assert profile.factor[profile.score.idxmin()] == pytest.approx(1)
    assert profile.edf.is_monotonic_decreasing
    for row in profile[profile.factor >= 0.1].iloc[::5].itertuples():
        dense = DENSE.at(fit.subspaces().theta / row.factor)
        assert row.edf == pytest.approx(dense.edf, rel=0.01)
        # Unbiased risk is a difference from σ², so its error is judged against that.
        assert row.score == pytest.approx(dense.score(**options), abs=0.01 * fit.sigma**2)


def test_gcv_passes_over_chance_minima_near_interpolation():
    edfs = [gss.ssanova("y ~ s(x1)", curve(30, seed), method="gcv").edf for seed in range(40)]
    assert np.mean(np.greater(edfs, 25)) <= 0.05
    assert 4 < np.median(edfs) < 8


@pytest.mark.parametrize("sigma", [0.1, 0.01])
@pytest.mark.parametrize(
    "mixture",
    [
        [(0.2, 4, 15), (0.7, 5, 7), (0.1, 12, 5)],
        [(0.4, 12, 7), (0.6, 4, 11)],
        [(0.5, 10, 30), (0.2, 20, 20), (0.3, 30, 10)],
    ],
    ids=["I", "II", "III"],
)
def test_craven_and_wahbas_inefficiencies(mixture, sigma):
    """Their Table 1: the error of a criterion's fit over the least error that any λ gives."""
    grid = predictors(50, 0).assign(x1=np.arange(1, 51) / 50)
    truth = sum(weight * stats.beta.pdf(grid.x1, p, q) for weight, p, q in mixture)
    model = Dense({"s(x1)": [Spline(grid, "x1")]}, observed(grid, truth))
    eigenvalues, axes = np.linalg.eigh(model.projected["s(x1)"])
    kept, axes = 1 / (1 + np.outer(np.logspace(1, 10, 200), eigenvalues)), model.Q @ axes
    inefficiencies = []
    for seed in range(12):
        data = observed(grid.assign(e=predictors(50, seed).e), truth, sigma)
        least = min(map(rms, (data.y - truth).to_numpy() - (kept * (data.y.to_numpy() @ axes)) @ axes.T))
        rules = {"method": "gcv"}, {"method": "discrepancy", "sigma": sigma}
        fits = [gss.ssanova("y ~ s(x1)", data, **rule) for rule in rules]
        inefficiencies.append([(rms(fit.fitted - truth) / least) ** 2 for fit in fits])
    gcv, discrepancy = np.median(inefficiencies, axis=0)
    assert 1 <= gcv < min(1.5, discrepancy)


@every_solver
@pytest.mark.parametrize("sigma", [0.8, 0.9, 1.5])
def test_hall_titterington_matches_the_unbiased_variance_to_sigma(sigma, solver):
    options = {"sigma": sigma, "weights": "w", "solver": solver}
    fit = gss.ssanova(ADDITIVE, DATA, method="hall_titterington", **options)
    variance = np.sum(DATA.w * fit.residuals**2) / (len(DATA) - fit.leverage.sum())
    assert (variance, fit.score) == pytest.approx((sigma**2, sigma**2), rel=1e-5)
    assert fit.edf < gss.ssanova(ADDITIVE, DATA, df=60).edf
    assert fit.edf >= gss.ssanova(ADDITIVE, DATA, method="discrepancy", **options).edf


def test_hall_titterington_takes_the_smoothest_solution_or_the_nearest_fit():
    data = curve(200, seed=1).round({"x1": 2})
    fits = [gss.ssanova("y ~ s(x1)", data, df=df) for df in range(6, 80, 3)]
    variances = np.array([fit.deviance / (200 - fit.edf) for fit in fits])
    sigma = variances[:2].mean() ** 0.5
    assert np.count_nonzero(np.diff(variances > sigma**2)) == 3
    fit = gss.ssanova("y ~ s(x1)", data, method="hall_titterington", sigma=sigma)
    assert fit.score == pytest.approx(sigma**2)
    assert 6 < fit.edf < 9
    with pytest.warns(gss.GssWarning, match="No smoothing brings"):
        nearest = gss.ssanova("y ~ s(x1)", data, method="hall_titterington", sigma=0.1)
    assert nearest.score == pytest.approx(variances.min(), rel=2e-3)


def subjects(count, seed=0):
    """Five rows of each, which share their x1 and most of their error."""
    data = curve(count, seed).rename_axis("subject").reset_index().loc[lambda d: d.index.repeat(5)]
    rng = np.random.default_rng(seed)
    return data.assign(y=data.y + rng.normal(0, 0.02, len(data))).reset_index(drop=True)


def test_folds_from_a_column_are_refitting_without_each_level():
    data, formula = subjects(12), "y ~ s(x1, domain=(0, 1))"
    fit = gss.ssanova(formula, data, method="kfold", folds="subject")
    errors = [
        own.y - gss.ssanova(formula, data.drop(own.index), smoothing=fit.smoothing * 12 / 11).predict(own)
        for _, own in data.groupby("subject")
    ]
    assert fit.score == pytest.approx(np.mean(np.square(errors)), rel=1e-3)


@pytest.mark.parametrize("count", [60, 150])
def test_leaving_out_whole_subjects_does_not_fit_their_noise(count, tmp_path):
    data = subjects(count).assign(subject=lambda d: "s" + d.subject.astype(str))
    fit = gss.ssanova("y ~ s(x1)", data, method="kfold", folds="subject")
    assert rms(fit.fitted - data.truth) < 0.6 * rms(gss.ssanova("y ~ s(x1)", data).fitted - data.truth)
    shuffled = gss.ssanova("y ~ s(x1)", data.sample(frac=1, random_state=0), method="kfold", folds="subject")
    assert shuffled.score == pytest.approx(fit.score)
    data.to_csv(table := tmp_path / "data.csv", index=False)
    flags = ["--method", "kfold", "--folds", "subject", "--save", str(tmp_path / "model.gss")]
    assert main(["fit", str(table), "y ~ s(x1)", *flags]) == 0
    assert gss.load(tmp_path / "model.gss").score == pytest.approx(fit.score)


@pytest.mark.parametrize(("folds", "words"), [("one", "has one value"), ("subjcet", "Did you mean")])
def test_a_column_of_folds_is_checked(folds, words):
    with pytest.raises(gss.DataError, match=words):
        gss.ssanova("y ~ s(x1)", subjects(12).assign(one=1), method="kfold", folds=folds)
