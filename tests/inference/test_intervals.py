"""Intervals of every kind, against their definitions and against seeded simulations."""

import pickle

import numpy as np
import pandas as pd
import pytest
from dense import Dense, Spline
from scipy import stats
from simulate import CARD, SOLVERS, assert_close, card, curve, ignore_notes, observed, predictors, rms

import gss_py as gss
from gss_py.columns.points import PointValues

pytestmark = ignore_notes

DATA = curve(80, seed=2)
GRID = pd.DataFrame({"x1": np.linspace(0.05, 0.95, 40)})


@pytest.fixture(scope="module")
def fit():
    return gss.ssanova("y ~ s(x1)", DATA)


def covers(table, truth):
    return ((table.lower <= truth) & (truth <= table.upper)).to_numpy()


def multiplier(table):
    return (table.upper - table.fit) / table.se


@pytest.mark.parametrize("level", [0.5, 0.95, 0.999])
def test_limits_are_students_t_on_the_residual_degrees_of_freedom(fit, level):
    table = fit.interval(GRID, level=level)
    assert list(table.columns) == ["fit", "se", "lower", "upper"]
    expected = stats.t.interval(level, 80 - fit.edf, table.fit, table.se)
    assert_close([table.lower, table.upper], expected, 1e-8)


def test_a_known_sigma_gives_normal_limits():
    fit = gss.ssanova("y ~ s(x1)", DATA, method="ubr", sigma=0.25)
    np.testing.assert_allclose(multiplier(fit.interval()), stats.norm.isf(0.025))
    assert_close(fit.interval().se, 0.25 * np.sqrt(fit.leverage), 1e-5)


def test_an_observation_adds_the_error_variance_at_its_weight():
    fit, new = gss.ssanova("y ~ s(x1)", DATA, weights="w"), DATA.iloc[:10]

    def added(data, **options):
        return (fit.interval(data, kind="observation", **options).se ** 2 - fit.interval(data).se ** 2)[:10]

    assert_close(added(None), fit.sigma**2 / new.w, 1e-9)
    assert_close(added(new), fit.sigma**2 / new.w, 1e-9)
    assert_close(added(new[["x1"]]), np.full(10, fit.sigma**2), 1e-9)
    assert_close(added(new, weights=np.full(10, 4)), np.full(10, fit.sigma**2 / 4), 1e-9)
    assert_close(added(new, weights="x2"), fit.sigma**2 / new.x2, 1e-9)


def test_a_file_of_new_data_gives_its_weights_as_a_frame_does(tmp_path):
    fit = gss.ssanova("y ~ s(x1)", DATA, weights="w")
    DATA.to_csv(tmp_path / "new.csv", index=False)
    expected = fit.interval(DATA, kind="observation")
    assert_close(fit.interval(tmp_path / "new.csv", kind="observation"), expected, 1e-9)


def test_observation_intervals_cover_new_responses():
    new = card(3000, seed=99).query("0.02 < x1 < 0.98 and 0.02 < x2 < 0.98")
    tables = [gss.ssanova(CARD, card(300, seed)).interval(new, kind="observation") for seed in range(3)]
    assert np.mean([covers(table, new.y) for table in tables]) == pytest.approx(0.95, abs=0.02)


@pytest.mark.parametrize(("n", "repeats"), [(500, 10), (20_000, 4)])
def test_average_coverage_on_card(n, repeats):
    samples = [card(n, seed) for seed in range(repeats)]
    shares = [covers(gss.ssanova(CARD, d).interval(d[:2000]), d.truth[:2000]).mean() for d in samples]
    assert 0.93 <= np.mean(shares) <= 0.98


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    "options", [{}, {"terms": "s(x1)", "with_mean": False}, {"derivative": {"x1": 1}}], ids=str
)
def test_a_simultaneous_band_is_the_quantile_of_the_largest_posterior_error(options, solver):
    fit = gss.ssanova("y ~ s(x1)", DATA, solver=solver)
    dense = Dense({"s(x1)": [Spline(DATA, "x1")]}, DATA).at(fit.subspaces().theta)
    covariance = dense.posterior(GRID, ["s(x1)"] if "terms" in options else None, options.get("derivative"))[
        1
    ]
    spread, axes = np.linalg.eigh(covariance / np.sqrt(np.outer(*[covariance.diagonal()] * 2)))
    rng, df = np.random.default_rng(0), 80 - fit.edf
    errors = (axes * np.sqrt(spread.clip(0))) @ rng.normal(size=(40, 40_000))
    expected = np.quantile(np.abs(errors).max(axis=0) / np.sqrt(rng.chisquare(df, 40_000) / df), 0.95)
    band = fit.interval(GRID, kind="simultaneous", **options)
    np.testing.assert_allclose(multiplier(band), expected, rtol=0.02)
    assert_close(band[["fit", "se"]], fit.interval(GRID, **options)[["fit", "se"]], 1e-12)


def test_the_band_of_a_line_is_within_working_and_hotellings():
    fit = gss.ssanova("y ~ x1", DATA)
    band = fit.interval({"x1": 0.5 + 0.3 * np.tan(np.linspace(-1.55, 1.55, 100))}, kind="simultaneous")
    np.testing.assert_allclose(multiplier(band), np.sqrt(2 * stats.f.isf(0.05, 2, 78)), rtol=0.02)


def test_a_band_for_one_row_is_the_pointwise_interval(fit):
    assert_close(fit.interval(GRID[:1], kind="simultaneous"), fit.interval(GRID[:1]), 0.01)


def test_a_band_on_many_rows_ignores_their_order(fit):
    many = pd.DataFrame({"x1": np.linspace(0.05, 0.95, 2500)})
    first, second = (fit.interval(d, kind="simultaneous", draws=2000) for d in (many, many[::-1]))
    assert_close(second.sort_index(), first, 1e-10)
    assert multiplier(first)[0] == pytest.approx(multiplier(fit.interval(GRID, kind="simultaneous"))[0], 0.04)


def test_simultaneous_bands_cover_the_whole_curve_and_its_slope():
    whole, slope, pointwise = [], [], []
    for seed in range(100):
        fit, angle = gss.ssanova("y ~ s(x1)", curve(160, seed)), 2 * np.pi * GRID.x1
        band = {"kind": "simultaneous", "draws": 1000}
        whole.append(covers(fit.interval(GRID, **band), np.sin(angle)).all())
        slope.append(
            covers(fit.interval(GRID, derivative={"x1": 1}, **band), 2 * np.pi * np.cos(angle)).all()
        )
        pointwise.append(covers(fit.interval(GRID), np.sin(angle)).all())
    assert min(np.mean(whole), np.mean(slope)) >= 0.93 > np.mean(pointwise)


@pytest.mark.parametrize("kind", ["mean", "simultaneous"])
def test_the_band_of_a_linear_effect_does_not_pinch(kind):
    data = observed(DATA, 2 * DATA.x1, 0.3)
    fit = gss.ssanova("y ~ s(x1, domain=(0, 1))", data, weights="w", smoothing=np.inf)
    wide, bare = (
        fit.interval({"x1": [0.5, 0.9]}, terms="s(x1)", kind=kind, with_mean=w) for w in (True, False)
    )
    assert wide.se.equals(bare.se)
    assert (bare.upper - bare.lower)[0] == pytest.approx(0, abs=1e-12)
    least = stats.t.isf(0.025, 78) * fit.sigma / np.sqrt(data.w.sum())
    assert least * (1 - 1e-9) <= wide.upper[0] <= least * (1 + 1e-9 if kind == "mean" else 1.3)


def test_a_parametric_terms_limits_are_its_coefficients():
    fit = gss.ssanova("y ~ s(x1) + z", DATA)
    assert_close(fit.interval({"z": [1.0]}, terms="z").iloc[0], fit.coefficients.iloc[1, :4], 1e-10)


def test_the_bootstrap_at_fixed_smoothing_is_the_sampling_distribution():
    """The refits are A(f̂ + ε), with mean Af̂ and covariance σ²A²."""
    fit = gss.ssanova("y ~ s(x1)", DATA, smoothing=1e-4)
    dense = Dense({"s(x1)": [Spline(DATA, "x1")]}, DATA).at(fit.subspaces().theta)
    influence, table = dense.posterior()[1], fit.interval(kind="bootstrap", draws=2000, level=0.8)
    se = fit.sigma * np.linalg.norm(influence, axis=1)
    assert_close(table.fit, fit.fitted, 1e-12)
    np.testing.assert_allclose(table.se, se, rtol=0.06)
    for found, expected in zip((table.lower, table.upper), stats.norm.interval(0.8), strict=True):
        np.testing.assert_allclose((found - influence @ fit.fitted) / se, expected, atol=0.15)


@pytest.mark.parametrize("options", [{}, {"derivative": {"x1": 1}}], ids=str)
def test_the_bootstrap_is_refitting_simulated_rows(fit, options):
    rng = np.random.default_rng(0)
    samples = (DATA.assign(y=fit.fitted + fit.sigma * rng.normal(size=80)) for _ in range(60))
    refits = [gss.ssanova("y ~ s(x1)", d).predict(GRID, **options) for d in samples]
    table = fit.interval(GRID, kind="bootstrap", draws=100, **options)
    assert rms(table.se) == pytest.approx(rms(np.std(refits, axis=0, ddof=1)), rel=0.12)


@pytest.mark.parametrize("kind", ["simultaneous", "bootstrap"])
def test_the_seed_decides_the_draws(fit, kind):
    first, again, other = (fit.interval(GRID, kind=kind, draws=40, seed=seed) for seed in (1, 1, 2))
    assert first.equals(again)
    assert not first.equals(other)


@pytest.mark.parametrize("noise", [0.3, 1.0])
def test_unconditional_intervals_approach_the_average_over_theta(noise):
    """The reference averages the posterior over log θ, weighted by the GML likelihood near its peak."""
    data = curve(80, 2, noise)
    fit, model = gss.ssanova("y ~ s(x1)", data), Dense({"s(x1)": [Spline(data, "x1")]}, data)
    others = [model.at(fit.subspaces().theta * factor) for factor in np.exp(np.linspace(-4, 4, 17))]
    chance = np.array([(other.gml / fit.score) ** -39 for other in others])
    squares = [fit.sigma**2 * other.leverage + (other.fitted - fit.fitted) ** 2 for other in others]
    expected = np.sqrt(chance @ np.array(squares) / chance.sum())
    plain, wider = fit.interval(), fit.interval(unconditional=True)
    assert wider.fit.equals(plain.fit)
    assert (wider.se >= plain.se).all()
    assert rms(wider.se - expected) < 0.6 * rms(plain.se - expected)


def test_unconditional_intervals_allow_for_a_curve_that_was_shrunk_away():
    fit = gss.ssanova("y ~ s(x1)", observed(DATA, DATA.x1))
    assert fit.edf == pytest.approx(2)
    ratio = fit.interval(GRID, unconditional=True).se / fit.interval(GRID).se
    assert 1.05 < ratio.max() < 2


def test_unconditional_reaches_a_simultaneous_band(fit):
    plain, wider = (fit.interval(GRID, kind="simultaneous", unconditional=u) for u in (False, True))
    assert (wider.upper >= plain.upper).all()
    assert (wider.upper > plain.upper).any()


@pytest.mark.parametrize("level", [0.6, 0.95])
def test_coverage_of_a_parametric_model_is_its_level(level):
    result = gss.ssanova("y ~ x1 + g", DATA[:12], weights="w").coverage(level, draws=1500)
    assert float(result) == pytest.approx(level, abs=3 * result.mc_error)
    assert 0 < result.mc_error < 0.01
    assert result.low.empty


def test_coverage_is_simulating_rows_and_refitting(fit):
    rng = np.random.default_rng(0)
    samples = (DATA.assign(y=fit.fitted + fit.sigma * rng.normal(size=80)) for _ in range(60))
    shares = [covers(gss.ssanova("y ~ s(x1)", d).interval(level=0.7), fit.fitted).mean() for d in samples]
    assert float(fit.coverage(0.7, draws=150)) == pytest.approx(np.mean(shares), abs=0.06)


def test_coverage_shows_where_a_peak_is_missed():
    d = predictors(300, 0).set_axis(range(1000, 1300))
    fit = gss.ssanova("y ~ s(x1) + g", observed(d, 4 * np.exp(-(((d.x1 - 0.55) / 0.03) ** 2)), 0.3), df=14)
    result = fit.coverage(draws=60)
    assert result.by_row.index.equals(d.index)
    assert result.by_row.mean() == pytest.approx(float(result))
    assert result.by_region.groupby("variable").rows.sum().to_dict() == {"x1": 300, "g": 300}
    low = result.low.query("variable == 'x1'")
    assert 0.3 < low["from"].min() < 0.5 < 0.6 < low.to.max() < 0.8
    assert "low in" in repr(result)
    assert pickle.loads(pickle.dumps(result)).by_row.equals(result.by_row)


@pytest.mark.parametrize(
    "options",
    [{"method": "gcv"}, {"method": "kfold"}, {"method": "discrepancy", "sigma": 0.3}, {"df": 7}],
    ids=str,
)
def test_resampling_works_for_every_way_of_smoothing(options):
    fit = gss.ssanova("y ~ s(x1)", DATA, **options)
    assert 0.7 < fit.coverage(draws=30) <= 1
    assert 0.7 < rms(fit.interval(kind="bootstrap", draws=40).se) / rms(fit.interval().se) < 1.6


@pytest.mark.parametrize("method", ["gml", "gcv"])
def test_limits_cover_when_the_fit_uses_most_of_its_degrees_of_freedom(method):
    x = np.arange(100) / 100
    truth, by_limits, by_se = np.sin(16 * np.pi * x), [], []
    for seed in range(20):
        y = truth + 0.05 * np.random.default_rng(seed).normal(size=100)
        fit = gss.ssanova("y ~ s(x)", {"x": x, "y": y}, method=method)
        band = fit.interval()
        by_limits.append(np.mean((band.lower < truth) & (truth < band.upper)))
        by_se.append(np.mean(np.abs(band.fit - truth) < 1.96 * band.se))
        assert fit.notes or by_se[-1] > 0.8
    assert 0.93 < np.mean(by_limits) < 0.998
    assert method == "gcv" or np.mean(by_se) < 0.8


@pytest.mark.parametrize("solver", SOLVERS)
def test_the_sampling_variance_is_the_square_of_the_influence_matrix(solver):
    data, formula = card(200 if solver == "exact" else 60), "y ~ s(x1) + s(x2) + ti(x1, x2) + z"
    model = gss.ssanova(formula, data, solver=solver, smoothing=1e-6)._model
    rows = PointValues(model.design, model.basis).block(model.rows)
    penalty = np.diag(np.append(np.zeros(model.design.null_size), 1 / model.theta[model.problem.owner]))
    influence = rows @ np.linalg.solve(rows.T @ rows + penalty, rows.T)
    assert model.problem.is_wide == (solver == "exact")
    np.testing.assert_allclose(
        model.posterior.solution.sampling_variance(rows), np.sum(influence**2, axis=1), rtol=1e-6
    )
