"""`inverse`, against dense solves in other bases and against known truths."""

import json
import pickle
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import CubicHermiteSpline, CubicSpline
from simulate import warns_of

import gss_py as gss
from gss_py import Functional as L

UNIT, CIRCLE = "s(x, domain=(0, 1))", "s(x, period=1)"
T, GRID = np.arange(48) / 48, np.linspace(0, 1, 101)
NOISE = np.random.default_rng(0).normal(size=48)
WAVES = 2 * np.pi * np.arange(1, 400)


def example(name):
    return runpy.run_path(str(Path(__file__).parents[2] / "examples" / f"{name}.py"))


def blur(t, x, sd=0.04):
    return np.exp(-0.5 * (((t - x + 0.5) % 1 - 0.5) / sd) ** 2) / (sd * np.sqrt(2 * np.pi))


def fourier(x, gain=1.0, order=0):
    """The constant, and the sines and cosines of unit penalty."""
    waves = np.sqrt(2) * np.exp(1j * np.outer(x, WAVES)) * gain * (1j * WAVES) ** order / WAVES**2
    return np.column_stack([np.full(len(x), float(order == 0)), waves.real, waves.imag])


BLURRED = fourier(T, np.exp(-0.5 * (0.04 * WAVES) ** 2))
Y = 1 + np.sin(2 * np.pi * T) + 0.4 * np.cos(6 * np.pi * T) + 0.05 * NOISE


@pytest.fixture(scope="module")
def fit():
    return gss.inverse(CIRCLE, L.integral(blur, T), Y)


def dense_posterior(rows, y, weights, smoothing):
    precision = rows.T @ (rows * weights[:, None]) + len(y) * smoothing * np.diag(
        np.arange(rows.shape[1]) > 0
    )
    covariance = np.linalg.inv(precision)
    return covariance @ rows.T @ (weights * y), covariance


def test_a_weighted_mixture_against_a_fourier_series():
    x, width = np.array([0.1, 0.35, 0.8]), 0.1
    observed = [
        L.integral(blur, T),
        L.value(x),
        L.derivative(x + 0.05),
        L.average(x - width / 2, x + width / 2),
    ]
    boxes = fourier(x, np.sinc(WAVES * width / (2 * np.pi)))
    rows = np.vstack([BLURRED, fourier(x), fourier(x + 0.05, order=1), boxes])
    y = rows[:, [0, 1, 402]] @ [1, 30, 80] + 0.05 * np.r_[NOISE, NOISE[:9]]
    weights = np.r_[np.linspace(0.5, 2, 48), [3] * 3, [0.01] * 3, [2] * 3]
    fit = gss.inverse(CIRCLE, observed, y, weights=weights)
    mean, covariance = dense_posterior(rows, y, weights, fit.smoothing.iloc[0])
    assert fit.edf == pytest.approx(np.sum(rows @ covariance * rows * weights[:, None]), rel=5e-3)
    for asked, own in [
        (fit.interval(GRID), fourier(GRID)),
        (fit.interval(GRID, derivative=1), fourier(GRID, order=1)),
        (fit.interval(observed), rows),
        (fit.interval(L.value(x) - L.value(0.5)), fourier(x) - fourier([0.5])),
    ]:
        se = fit.sigma * np.sqrt(np.sum(own @ covariance * own, axis=1))
        assert np.abs((asked.fit - own @ mean) / se).max() < 0.03
        assert asked.se.to_numpy() == pytest.approx(se, rel=0.02)
    assert fit.fitted.to_numpy() == pytest.approx(fit.predict(observed).to_numpy())


@pytest.mark.parametrize("method", ["gml", "gcv"])
def test_the_criterion_and_the_eigenvalues_against_the_discrete_fourier_transform(method):
    fit = gss.inverse(CIRCLE, L.integral(blur, T), Y, method=method)
    waves = 2 * np.pi * np.abs(np.fft.fftfreq(48, 1 / 48))[1:]
    eigenvalues, power = 48 * np.exp(-((0.04 * waves) ** 2)) / waves**4, np.abs(np.fft.fft(Y)[1:]) ** 2 / 48

    def score(smoothing):
        left = 1 / (1 + eigenvalues / (48 * smoothing))
        if method == "gcv":
            return 48 * (power @ left**2) / left.sum() ** 2
        return power @ left / 48 / np.exp(np.log(left).mean())

    chosen, table = fit.smoothing.iloc[0], fit.eigenvalues()
    assert fit.score == pytest.approx(score(chosen), rel=1e-4)
    assert score(chosen) <= min(map(score, chosen * np.logspace(-2, 2, 81))) * (1 + 1e-5)
    assert table.eigenvalue[:20].to_numpy() == pytest.approx(np.sort(eigenvalues)[::-1][:20], rel=0.01)
    by_gml = gss.inverse(CIRCLE, L.integral(blur, T), Y).smoothing.iloc[0]
    assert fit.pieces == 1 + np.sum(eigenvalues > 48 * by_gml)
    assert 1 + table.kept.sum() == pytest.approx(fit.edf, abs=1e-3)


def test_interpolation_of_integrals_and_of_slopes():
    edges = np.array([0, 0.1, 0.25, 0.5, 0.6, 0.9, 1])
    means = NOISE[:6]
    fit = gss.inverse("s(x, m=1)", L.average(edges[:-1], edges[1:]), means, smoothing=0)
    cumulative = CubicSpline(edges, np.r_[0, np.cumsum(means * np.diff(edges))], bc_type="natural")
    assert fit.predict(GRID).to_numpy() == pytest.approx(cumulative(GRID, 1), abs=0.03)
    fit = gss.inverse("s(x)", [L.value(edges), L.derivative(edges)], NOISE[:14], smoothing=0)
    hermite = CubicHermiteSpline(edges, NOISE[:7], NOISE[7:14])
    assert fit.predict(GRID).to_numpy() == pytest.approx(hermite(GRID), abs=1e-3)


def test_a_boundary_value_problem():
    equation = L.derivative(T, 2) + T * L.value(T)
    y = np.r_[(T - 36) * np.sin(6 * T), 0, np.sin(6)]
    fit = gss.inverse("s(x, m=4)", [equation, L.value([0, 1])], y, smoothing=0)
    assert fit.predict(GRID).to_numpy() == pytest.approx(np.sin(6 * GRID), abs=1e-4)


def test_tomography():
    rng = np.random.default_rng(0)
    start, end = rng.uniform(size=(2, 80, 2))
    start[:40, 0], end[:40, 0], start[40:, 1], end[40:, 1] = 0, 1, 0, 1
    x, y = np.moveaxis(start[:, None] + (GRID[1:, None] - 0.005) * (end - start)[:, None], 2, 0)
    sums = (np.sin(3 * x) * y).mean(axis=1) * np.hypot(*(end - start).T) + 0.01 * rng.normal(size=80)
    fit = gss.inverse("s(x, y)", L.line(start, end), sums)
    x, y = rng.uniform(size=(2, 300))
    assert np.std(fit.predict((x, y)) - np.sin(3 * x) * y) < 0.04
    whole = fit.interval(L.average((0, 0), (1, 1))).iloc[0]
    assert abs(whole.fit - (1 - np.cos(3)) / 6) < 3 * whole.se < 0.01


def test_a_blurred_image():
    a, b = np.random.default_rng(0).uniform(0.2, 0.8, (2, 48))
    spread = L.integral(lambda a, b, x, y: blur(a, x) * blur(b, y), (a, b), lower=(0, 0), upper=(1, 1))
    fit = gss.inverse("te(x, y)", spread, a * b + a * a + 0.04**2 + 0.005 * NOISE)
    assert fit.predict((a, b)).to_numpy() == pytest.approx(a * b + a * a, abs=0.01)
    assert fit.predict((0.5, 0.4), derivative={"y": 1}).item() == pytest.approx(0.5, abs=0.03)
    assert len(fit.plot().axes) == 4


def test_units_order_and_offsets_do_not_matter(fit):
    order = np.random.default_rng(0).permutation(48)
    observed = L.integral(lambda t, x: 1e9 * blur(t, 1e6 * x), T[order])
    other = gss.inverse("s(x, period=1e-6)", observed, 1e-9 * Y[order])
    assert 1e12 * other.interval(GRID / 1e6).to_numpy() == pytest.approx(
        fit.interval(GRID).to_numpy(), abs=1e-4
    )
    shifted = gss.inverse(f"{CIRCLE} + offset(x)", L.average(T, T + 0.02), Y + T + 0.01)
    plain = gss.inverse(CIRCLE, L.average(T, T + 0.02), Y)
    assert shifted.predict(GRID).to_numpy() == pytest.approx(plain.predict(GRID).to_numpy() + GRID, abs=1e-6)


def test_gaps_and_zero_weights_drop_observations():
    y = pd.Series(Y, index=np.arange(48) * 10).mask(T > 0.9)
    weights = pd.Series(1.0 * (T > 0.1), index=y.index)[::-1]
    kept = (T > 0.1) & (T <= 0.9)
    fit = gss.inverse(CIRCLE, L.integral(blur, T), y, weights=weights)
    assert fit.residuals.index.equals(y.index[kept])
    alone = gss.inverse(CIRCLE, L.integral(blur, T[kept]), Y[kept])
    assert fit.fitted.to_numpy() == pytest.approx(alone.fitted.to_numpy())


def test_the_options_of_ssanova(fit):
    observed = L.matrix(blur(T[:, None], GRID[:-1]) / 100, GRID[:-1])
    assert gss.inverse(CIRCLE, observed, Y, df=6).edf == pytest.approx(6)
    morozov = gss.inverse(CIRCLE, observed, Y, method="discrepancy", sigma=0.06)
    assert np.mean(morozov.residuals**2) == pytest.approx(0.06**2)
    assert gss.inverse(CIRCLE, observed, Y, smoothing=fit.smoothing).edf == pytest.approx(fit.edf, rel=1e-3)
    assert gss.inverse("s(x, period=1, m='auto')", observed, Y).chosen["s(x)"]["m"] > 1
    assert "range" in gss.inverse("s(x, kind='matern')", observed, Y).chosen["s(x)"]


def test_wider_kinds_of_interval(fit):
    def width(**options):
        found = fit.interval(L.average(T[::6], T[::6] + 0.1), **options)
        return (found.upper - found.lower).to_numpy()

    assert (width(kind="simultaneous") > 1.2 * width()).all()
    assert (width(unconditional=True) > width()).all()
    assert width(kind="bootstrap", draws=100) == pytest.approx(width(), rel=0.4)


def test_many_averages_get_a_basis_and_a_mesh_to_match():
    edges, rng = np.linspace(0, 1, 401), np.random.default_rng(0)
    means = -np.diff(np.cos(40 * edges)) * 10 + 0.3 * rng.normal(size=400)
    fit = gss.inverse("s(x)", L.average(edges[:-1], edges[1:]), means)
    assert np.std(fit.predict(edges) - np.sin(40 * edges)) < 0.11
    assert fit.quadrature_error < 0.01 * fit.sigma


def test_doubtful_quadrature_is_reported(fit):
    assert 0 < fit.quadrature_error < 1e-6
    t = np.linspace(0.2, 0.9, 12)
    strong = L.integral(lambda t, x: abs(x - t * t) ** -0.9, t)
    with pytest.warns(gss.GssWarning) as caught:
        gss.inverse(UNIT, strong, 10 * (t**0.2 + (1 - t * t) ** 0.1) + 1e-3 * NOISE[:12], df=3)
    assert any(item.message.code == "quadrature_error" for item in caught)
    with warns_of("kernel_unseen", "in 1 of"):
        fit.predict(L.integral(lambda x: abs(x - 0.123) < 1e-9))


@pytest.mark.filterwarnings("ignore:The data speak against")
def test_the_information_in_the_data_does_not_depend_on_the_smoothing(fit):
    observed = L.integral(blur, T)
    for options in ({"df": 4}, {"bounds": (-0.2, None)}, {"method": "ubr", "sigma": fit.sigma}):
        assert gss.inverse(CIRCLE, observed, Y, **options).pieces == fit.pieces


@pytest.mark.filterwarnings("ignore:The data speak against")
def test_constraints_against_a_fourier_series():
    observed = L.integral(blur, T)
    held = [gss.Constraint(L.average(0, 0.5), equal=1.6), gss.Constraint(0.25, upper=1.8)]
    fit = gss.inverse(CIRCLE, observed, Y, constraints=held, smoothing=1e-8)
    mean, covariance = dense_posterior(BLURRED, Y, np.ones(48), 1e-8)
    rows = np.vstack([fourier([0.25], np.sinc(WAVES / (4 * np.pi))), fourier([0.25])])
    pull = np.linalg.solve(rows @ covariance @ rows.T, [1.6, 1.8] - rows @ mean)
    assert pull[1] < 0
    exact = fourier(GRID) @ (mean + covariance @ rows.T @ pull)
    assert fit.predict(GRID).to_numpy() == pytest.approx(exact, abs=2e-3)
    assert fit.predict(L.average(0, 0.5)).item() == pytest.approx(1.6, abs=1e-9)


@pytest.mark.parametrize("unit", [1, 1e-9])
def test_a_shape_and_bounds_hold_everywhere(unit, tmp_path):
    observed, y = unit * L.integral(upper=T + 0.02), unit * ((T - 0.48).clip(0) + 0.01 * NOISE)
    space, x = "s(x, domain=(0, 1), shape='increasing')", np.linspace(0, 1, 5001)
    fit = gss.inverse(space, observed, y, bounds=(0, 1))
    f = fit.predict(x).to_numpy()
    assert min(np.diff(f).min(), f.min(), 1 - f.max()) >= 0
    assert np.std(f - (x > 0.5)) < np.std(gss.inverse(UNIT, observed, y).predict(x) - (x > 0.5))
    again = gss.inverse(space, observed, y, bounds=(0, 1), smoothing=fit.smoothing)
    assert again.predict(x).to_numpy() == pytest.approx(f, abs=1e-6)
    fit.save(tmp_path / "fit.gss")
    pd.testing.assert_frame_equal(gss.load(tmp_path / "fit.gss").interval(), fit.interval())
    assert "s(x) is increasing" in str(fit.summary())


@pytest.mark.parametrize(
    ("space", "observed", "options", "message"),
    [
        ("s(x)", L.derivative(T), {}, "do not determine the constant: it"),
        (
            CIRCLE,
            L.integral(lambda t, x: np.cos(2 * np.pi * (x - t)), T),
            {},
            "do not determine the constant: it",
        ),
        (
            UNIT,
            L.integral(lambda t, x: np.cos(9 * t * (x - 0.5)), T),
            {},
            r"determine the unpenalised part of s\(x\): it",
        ),
        ("s(x)", [L.derivative(T[2:], 2), L.value([0, 1])], {}, "larger m"),
        (UNIT, L.average(T, T + 0.5), {}, "outside domain"),
        ("s(x)", L.value(T[1:]), {}, "47 functionals and 48 values"),
        ("s(x)", L.average(T, 1), {"weights": T < 0.05}, "Too few observations: 3"),
        ("s(x)", L.value(T), {"weights": -T}, "negative at position 1"),
        ("s(x)", L.value(T), {"weights": np.where(T < 0.5, 1, np.nan), "missing": "raise"}, "position 24"),
        ("s(x)", L.value(T), {"method": "loocv"}, "not one of gml, gcv"),
        (CIRCLE, L.integral(blur, T), {"smoothing": 0}, "too ill posed"),
        (
            CIRCLE,
            L.value(T),
            {"bounds": (0, 3), "constraints": gss.Constraint(L.average(), equal=4)},
            "conflict",
        ),
    ],
)
def test_refusals(space, observed, options, message):
    with pytest.raises(gss.GssError, match=message):
        gss.inverse(space, observed, Y, **options)


def test_a_saved_fit_needs_no_kernel(fit, tmp_path):
    fit.save(tmp_path / "fit.gss")
    for again in (gss.load(tmp_path / "fit.gss"), pickle.loads(pickle.dumps(fit))):
        assert isinstance(again, gss.InverseFit)
        for at in (None, L.average(0.2, 0.7)):
            pd.testing.assert_frame_equal(again.interval(at), fit.interval(at))
        assert str(again.summary()) == str(fit.summary())


def test_summary_plot_and_report(fit):
    assert f"hold about {fit.pieces} independent pieces" in str(fit.summary())
    assert json.loads(json.dumps(fit.summary().to_dict(), allow_nan=False))["edf"] == fit.edf
    x, y = fit.plot().axes[0].lines[0].get_data()
    assert y == pytest.approx(fit.predict(x).to_numpy())
    page = gss.inverse("`<b>$a$` ~ s(x)", L.average(T, T + 0.1), Y).report()
    assert page.count("<img") >= 3
    assert "<b>$a$" not in page


@pytest.mark.filterwarnings("ignore:The fit uses", "ignore:.* too sparse for")
def test_values_are_ssanova():
    assert example("inverse_points")["largest_differences"]().to_numpy().max() < 1e-6


@pytest.mark.filterwarnings("ignore::gss_py.GssWarning")
@pytest.mark.slow
def test_abel_and_fujita_are_near_the_best_smoothing_or_say_so():
    table = example("integral_equations")["comparison"](20)
    assert table.ratio.max() < 2
    assert table.coverage.min() > 0.85
    doubtful = table.loc["Fujita", "gcv"]
    assert doubtful.worst > 10 * doubtful.worst_unflagged
    assert table.flagged["Abel", "gml"] == 0


@pytest.mark.filterwarnings("ignore::gss_py.GssWarning")
@pytest.mark.slow
def test_positivity_sharpens_a_deconvolution():
    table = example("deconvolution")["comparison"](100)
    assert table.median_error["positive"] < table.median_error["free"]
    assert table.resolved["positive"] > table.resolved["free"]
    assert table.least["free"] < 0 <= table.least["positive"]
