"""The linear-time exact solver, interpolation, and export to SciPy."""

import pickle

import numpy as np
import pandas as pd
import pytest
from budgets import fit_within
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline, RBFInterpolator, make_smoothing_spline

import gss_py as gss
from gss_py.budget import Budget
from gss_py.fitting import regression as fitting
from gss_py.inference.effects.grids import Effects
from gss_py.posterior.state_space import StateSpacePosterior

pytestmark = pytest.mark.filterwarnings("ignore::gss_py.GssWarning")
GRID = pd.DataFrame({"x": np.linspace(0.8, 3.3, 41)})


def is_by_kalman(fit):
    return isinstance(fit._model.posterior, StateSpacePosterior)


def wave(n, seed=0, digits=15, noise=0.2):
    rng = np.random.default_rng(seed)
    x = rng.uniform(1, 3, n).round(digits)
    return pd.DataFrame(
        {"x": x, "y": 5 + np.sin(4 * x) + noise * rng.normal(size=n), "w": rng.uniform(0.5, 2, n)}
    )


def by_kernels(monkeypatch, *arguments, **options):
    with monkeypatch.context() as patch:
        patch.setattr(fitting, "is_lone_curve", lambda *_: False)
        return gss.ssanova(*arguments, solver="exact", **options)


@pytest.mark.parametrize("n", [70, 520])
@pytest.mark.parametrize("m", [1, 2, 3, 4])
@pytest.mark.parametrize("average", ["data", "domain"])
def test_it_equals_the_dense_solver(monkeypatch, m, n, average):
    data, formula = wave(n, m, digits=2), f"y ~ s(log(x), m={m}) + offset(x^2)"
    fit = gss.ssanova(formula, data, solver="exact", weights="w", average=average)
    dense = by_kernels(monkeypatch, formula, data, weights="w", smoothing=fit.smoothing, average=average)
    assert is_by_kalman(fit) and not is_by_kalman(dense)
    assert_allclose([fit.edf, fit.sigma, fit.score], [dense.edf, dense.sigma, dense.score], rtol=1e-6)
    assert_allclose(fit.leverage, dense.leverage, rtol=1e-5)
    assert_allclose(fit.coefficients.iloc[:, :4], dense.coefficients.iloc[:, :4], rtol=1e-5)
    assert_allclose(fit.components(), dense.components(), rtol=1e-4)
    assert_allclose(fit.subspaces().sum_of_squares, dense.subspaces().sum_of_squares, rtol=1e-4)
    for options in [{}, {"terms": fit.terms}, {"terms": "Intercept"}, {"derivative": {"x": m - 1}}]:
        assert_allclose(fit.interval(GRID, **options), dense.interval(GRID, **options), rtol=1e-4, atol=1e-5)
    # Side conditions change no derivative, and the domain's kernel has more digits in the highest ones.
    dense = by_kernels(monkeypatch, formula, data, weights="w", smoothing=fit.smoothing, average="domain")
    between = GRID + 0.003
    high = {"derivative": {"x": [1, 3, 4, 4][m - 1]}}
    assert_allclose(fit.predict(between, **high), dense.predict(between, **high), rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "gcv"},
        {"method": "ubr", "sigma": 0.2},
        {"method": "discrepancy", "sigma": 0.21},
        {"df": 40},
    ],
)
def test_it_chooses_the_dense_solvers_smoothing(monkeypatch, options):
    data = wave(600)
    fit = gss.ssanova("y ~ s(x)", data, solver="exact", **options)
    dense = by_kernels(monkeypatch, "y ~ s(x)", data, **options)
    assert fit.converged
    assert_allclose(fit.smoothing, dense.smoothing, rtol=2e-3)
    assert_allclose(fit.score, dense.score, rtol=1e-7)
    assert_allclose(fit.test("s(x)").statistic, dense.test("s(x)").statistic, rtol=1e-3)


def test_heavy_smoothing_of_close_knots_is_accurate(monkeypatch):
    # SciPy's banded system is itself off by 2e-6 here.
    data = wave(900, digits=3)
    fit = gss.ssanova("y ~ s(x)", data, solver="exact", smoothing=1e-3)
    assert_allclose(fit.fitted, by_kernels(monkeypatch, "y ~ s(x)", data, smoothing=1e-3).fitted, rtol=1e-11)


@pytest.mark.parametrize(("n", "smoothing"), [(60, 1e-3), (900, 1e-7), (900, 1e-11)])
def test_at_a_fixed_smoothing_it_is_scipys_spline(n, smoothing):
    data = wave(n, digits=3).drop_duplicates("x").sort_values("x")
    fit = gss.ssanova("y ~ s(x, domain=(1, 3))", data, solver="exact", weights="w", smoothing=smoothing)
    expected = make_smoothing_spline(data.x, data.y, data.w, lam=len(data) * smoothing * 2**3)
    x = np.linspace(data.x.min(), data.x.max(), 777)
    assert_allclose(fit.predict({"x": x}), expected(x), rtol=0, atol=1e-7)


def test_gaps_of_1e_12_among_many_rows_cost_no_accuracy():
    tied = wave(60_000, digits=4)
    apart = tied.assign(x=tied.x + 1e-12 * np.random.default_rng(1).integers(0, 9, len(tied)))
    first, second = (gss.ssanova("y ~ s(x)", d, solver="exact", smoothing=1e-7) for d in (tied, apart))
    assert_allclose(second.interval(GRID), first.interval(GRID), rtol=1e-8)
    assert_allclose(
        [second.score, second.edf, second.leverage.sum()], [first.score, first.edf, first.edf], rtol=1e-8
    )


@pytest.mark.parametrize("method", ["gml", "gcv"])
@pytest.mark.parametrize("cycles", [40, 300])
@pytest.mark.slow
def test_the_default_follows_a_wave_too_fast_for_a_basis(cycles, method):
    rng = np.random.default_rng(cycles)
    x = rng.uniform(size=5000)
    truth = np.sin(2 * np.pi * cycles * x)
    data = pd.DataFrame({"x": x, "y": truth + 0.05 * rng.normal(size=5000)})
    fit = gss.ssanova("y ~ s(x)", data, method=method)
    assert fit.converged and np.std(fit.fitted - truth) < 0.04
    same, *others = (
        gss.ssanova("y ~ s(x)", data, method=method, smoothing=fit.smoothing * f) for f in (1, 1.1)
    )
    assert_allclose(same.fitted, fit.fitted, atol=1e-9)
    assert fit.score < others[0].score


def test_very_many_rows_get_a_wider_basis_in_place_of_the_exact_curve():
    rng = np.random.default_rng(0)
    x = rng.uniform(size=5000)
    data = pd.DataFrame({"x": x, "y": np.sin(20 * x) + 0.3 * rng.normal(size=5000)})
    exact = fit_within(Budget(curve_rank=30), "y ~ s(x)", data)
    wide = fit_within(Budget(curve_rank=30, curve_rows=5000), "y ~ s(x)", data)
    assert is_by_kalman(exact) and not is_by_kalman(wide)
    assert ((wide.fitted - exact.fitted) / exact.interval(data)["se"]).abs().max() < 0.1


def test_a_straight_line_gets_no_curve():
    data = wave(700).assign(y=lambda d: d.x + np.resize([0.1, -0.1], 700)[d.x.rank().astype(int) - 1])
    fit = gss.ssanova("y ~ s(x)", data, solver="exact")
    assert fit.edf == pytest.approx(2)
    assert_allclose(fit.interval(GRID), gss.ssanova("y ~ x", data).interval(GRID), rtol=1e-8)


@pytest.mark.slow
def test_a_rough_curve_gets_a_larger_basis_when_one_is_needed():
    data = wave(700)
    fit = gss.ssanova("y ~ s(x)", data, smoothing=1e-16)
    dense = gss.ssanova("y ~ s(x)", data, smoothing=1e-16, solver="lowrank", effort="full")
    assert fit._model.posterior.outruns_basis
    new = data.head(9)
    assert_allclose(fit.interval(new, versus={"x": 2}).se, dense.interval(new, versus={"x": 2}).se, rtol=0.02)


def test_a_curve_too_rough_for_a_basis_gets_safe_bands_and_refuses_simulation(tmp_path):
    fit = gss.ssanova("y ~ s(x)", wave(3000), solver="exact", df=1000)
    assert [fit.edf, fit.leverage.sum(), fit.components().edf.iloc[0] + 1] == pytest.approx([1000] * 3)
    band = fit.interval(GRID, kind="simultaneous")
    assert_allclose((band.upper - band.fit) / band.se, 3.23, atol=0.01)
    drawn = Effects(fit._model).panels(0)[0]
    inner, outer = drawn.series[0].upper, drawn.simultaneous[1]
    expected = fit.interval({"x": drawn.x}, kind="simultaneous").upper - fit.predict({"x": drawn.x})
    assert_allclose(outer - drawn.series[0].fit, expected, rtol=1e-6)
    assert (outer > inner).all()
    fit.save(tmp_path / "curve.gss", rows=False)
    with pytest.raises(gss.FitError, match="too rough"):
        gss.load(tmp_path / "curve.gss").interval(GRID, kind="bootstrap")


@pytest.mark.parametrize("options", [{"solver": "exact"}, {"smoothing": 0}])
def test_it_is_kept_and_reported(tmp_path, options):
    fit = gss.ssanova("y ~ s(x)", wave(600), **options)
    fit.save(tmp_path / "curve.gss")
    for copy in (gss.load(tmp_path / "curve.gss"), pickle.loads(pickle.dumps(fit))):
        assert copy.interval(GRID).equals(fit.interval(GRID))
        assert str(copy.summary()) == str(fit.summary())
    assert "s(x)" in fit.report()


@pytest.mark.parametrize(("n", "solver"), [(25, "auto"), (25, "lowrank"), (8000, "auto")])
def test_no_smoothing_gives_the_natural_interpolant(n, solver):
    data = wave(n, noise=0.001).sort_values("x")
    fit = gss.ssanova("y ~ s(x)", data, smoothing=0, solver=solver)
    x = np.linspace(data.x.min(), data.x.max(), 500)
    assert_allclose(fit.predict({"x": x}), CubicSpline(data.x, data.y, bc_type="natural")(x), atol=1e-6)
    assert fit.edf == pytest.approx(n) and fit.smoothing.iloc[0] == 0 and fit.sigma < 1e-6
    assert gss.ssanova("y ~ s(x)", data, smoothing=fit.smoothing, solver=solver).fitted.equals(fit.fitted)


def test_an_interpolant_gets_no_notes_on_its_residuals():
    x = np.sort(np.random.default_rng(0).uniform(0, 10, 3000))
    assert gss.ssanova("y ~ s(x)", {"x": x, "y": np.sin(x)}, smoothing=0).notes == []


@pytest.mark.parametrize("slope", [0, 2])
@pytest.mark.parametrize(("formula", "n"), [("y ~ s(x)", 30), ("y ~ s(x)", 1500), ("y ~ s(x, w)", 30)])
def test_a_line_is_its_own_interpolant(formula, n, slope):
    fit = gss.ssanova(formula, wave(n).assign(y=lambda d: 3 + slope * d.x), smoothing=0)
    assert_allclose(fit.predict(GRID.assign(w=1.0)), 3 + slope * GRID.x, atol=1e-7)
    assert len(fit.notes) == 1 and "exactly" in fit.notes[0]


def test_an_interpolants_intervals_are_the_limit_of_light_smoothing():
    data = pd.DataFrame({"x": np.linspace(1, 3, 12)}).assign(y=lambda d: np.sin(4 * d.x))
    fit, light = (gss.ssanova("y ~ s(x)", data, smoothing=value, solver="exact") for value in (0, 1e-16))
    assert_allclose(fit.interval(GRID).se, light.interval(GRID).se, rtol=1e-4)
    assert fit.interval().se.max() < 1e-8


@pytest.mark.parametrize("formula", ["y ~ s(a, b)", "y ~ te(a, b)", "y ~ s(a, period=1)"])
def test_other_terms_interpolate(formula):
    a, b = np.random.default_rng(0).uniform(size=(2, 200 if "te(" in formula else 40))
    data = pd.DataFrame({"a": a, "b": b, "y": np.sin(6 * a) * b})
    fit = gss.ssanova(formula, data, smoothing=0)
    assert_allclose(fit.fitted, data.y, atol=1e-7)
    if formula == "y ~ s(a, b)":
        new = data[["a", "b"]] * 0.9 + 0.03
        assert_allclose(fit.predict(new), RBFInterpolator(data[["a", "b"]], data.y)(new), atol=1e-7)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ s(x)", {"smoothing": 0}, "Average those rows"),
        ("y ~ s(x) + w", {"smoothing": 0}, "Average those rows"),
        ("y ~ s(w, k=10)", {"smoothing": 0}, "k= leaves too few"),
        ("y ~ s(x) + s(w)", {"smoothing": {"s(w)": 0}}, "0 for all"),
        ("y ~ s(w)", {"smoothing": 0, "method": "gcv"}, "no residuals"),
    ],
)
def test_what_cannot_be_interpolated_is_refused(formula, options, message):
    with pytest.raises(gss.FitError, match=message):
        gss.ssanova(formula, wave(60, digits=1), **options)


@pytest.mark.parametrize("solver", ["exact", "lowrank"])
@pytest.mark.parametrize(
    "formula",
    ["y ~ s(x)", "y ~ s(x, m=1)", "y ~ s(x, m=3) + s(w)", "y ~ s(x, k=6) + w", "y ~ s(x) + w - 1"],
)
def test_the_exported_spline_is_the_term(formula, solver):
    fit = gss.ssanova(formula, wave(80), solver=solver)
    spline, wide = fit.spline("s(x)"), pd.DataFrame({"x": np.linspace(-4, 8, 301)})
    for order in (0, 1):
        expected = fit.predict(wide, terms="s(x)", derivative={"x": order})
        assert_allclose(spline(wide.x, order), expected, rtol=1e-7, atol=1e-7)
    if len(fit.terms) == 1:
        assert_allclose(fit.spline()(wide.x), fit.predict(wide), rtol=1e-7, atol=1e-7)


def test_only_one_polynomial_spline_is_exported():
    fit = gss.ssanova("y ~ s(x) + s(w, period=2) + ti(x, w)", wave(80))
    for term, message in [(None, "one term"), ("s(w)", "not a polynomial"), ("ti(x, w)", "not a polynomial")]:
        with pytest.raises(gss.FitError, match=message):
            fit.spline(term)


@pytest.mark.parametrize("solver", ["exact", "lowrank"])
@pytest.mark.parametrize("m", [2, 3, 4])
def test_the_exported_spline_is_natural_beyond_the_data_and_keeps_its_roots_to_the_domain(m, solver):
    rng = np.random.default_rng(1)
    x = rng.uniform(2, 7, 80)
    data = {"x": x, "y": np.sin(2 * x) + rng.normal(0, 0.2, 80)}
    fit = gss.ssanova(f"y ~ s(x, m={m}, domain=(1.9, 7.1))", data, solver=solver)
    spline, grid = fit.spline(), np.linspace(1.9, 7.1, 2001)
    for order in (0, 1):
        values = fit.predict({"x": grid}, derivative={"x": order}).to_numpy()
        crossings = grid[np.flatnonzero(np.diff(np.sign(values)))]
        assert_allclose(spline.derivative(order).roots(extrapolate=False), crossings, atol=0.003)
    beyond = np.concatenate([np.linspace(-9, x.min() - 1e-6, 500), np.linspace(x.max() + 1e-6, 20, 500)])
    assert not any(spline(beyond, order).any() for order in range(m, 2 * m))
    assert_allclose(spline(beyond), fit.predict({"x": beyond}), rtol=1e-8, atol=1e-8)


def test_the_smoothest_curve_keeps_its_roots_to_its_range():
    spline = gss.smoothest([1, 2, 3], [1, 2, 3], [1, 2, 3]).spline()
    assert not len(spline.roots(extrapolate=False))
    assert_allclose(spline([-5, 2.5, 9]), [-5, 2.5, 9], atol=1e-5)
