"""`nonlinear`, against a general least-squares solver and against known truths."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.optimize import least_squares

import gss_py as gss
from gss_py import Functional as L

EXAMPLE = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "nonlinear_models.py"))
X = np.arange(60) / 60
TRUTH = 1.5 + np.sin(2 * np.pi * X)
NOISE = np.random.default_rng(1).normal(size=60)
Y = np.exp(TRUTH) + 0.3 * NOISE


def beating(f, size, rate):
    return np.exp(f) + size * np.cos(rate * X)


def slopes(f, size, rate):
    return np.exp(f), {"rate": -size * X * np.sin(rate * X), "size": np.cos(rate * X)}


BEATS, WEIGHTS = beating(TRUTH, 2, 70) + 0.3 * NOISE, np.linspace(0.5, 2, 60)


def fit_beats(**options):
    start = {"size": 1, "rate": 69}
    return gss.nonlinear("s(x, period=1)", beating, BEATS, at=X, parameters=start, weights=WEIGHTS, **options)


@pytest.fixture(scope="module")
def fit():
    return fit_beats()


def test_against_least_squares_on_a_fourier_series(fit):
    waves = 2 * np.pi * np.arange(1, 40)
    features = (
        np.sqrt(2)
        * np.hstack([np.cos(np.outer(X, waves)), np.sin(np.outer(X, waves))])
        / np.tile(waves, 2) ** 2
    )
    root = np.sqrt(60 * fit.smoothing.iloc[0])

    def residuals(c):
        return np.r_[np.sqrt(WEIGHTS) * (BEATS - beating(c[2] + features @ c[3:], *c[:2])), root * c[3:]]

    best = least_squares(residuals, np.r_[2, 70, 1.5, np.zeros(78)], x_scale="jac", xtol=1e-12, ftol=1e-12)
    covariance, rows = np.linalg.inv(best.jac.T @ best.jac), best.jac[:60]
    se = fit.sigma * np.sqrt(covariance.diagonal()[:2])
    assert np.abs((fit.parameters.estimate - best.x[:2]) / se).max() < 0.02
    assert fit.parameters.se.to_numpy() == pytest.approx(se, rel=0.01)
    assert fit.edf == pytest.approx(np.sum(rows @ covariance * rows), rel=0.01)
    values = np.column_stack([np.zeros((60, 2)), np.ones(60), features])
    se = fit.sigma * np.sqrt(np.sum(values @ covariance * values, axis=1))
    assert np.abs((fit.predict(X) - values @ best.x) / se).max() < 0.05
    assert fit.interval(X).se.to_numpy() == pytest.approx(se, rel=0.02)
    assert fit.fitted.to_numpy() == pytest.approx(
        beating(fit.predict(X).to_numpy(), *fit.parameters.estimate)
    )

    def gcv(factor):
        influence = rows @ np.linalg.solve(
            rows.T @ rows + np.diag(np.r_[0, 0, 0, [factor * root**2] * 78]), rows.T
        )
        pseudo = best.fun[:60] - rows @ best.x
        return np.sum((pseudo - influence @ pseudo) ** 2) / (60 - influence.trace()) ** 2

    assert gcv(1) < min(gcv(0.7), gcv(1.4))


@pytest.mark.parametrize(
    "jacobian",
    [
        slopes,
        lambda f, **given: sparse.diags_array(np.exp(f)),
        lambda f, **given: (
            np.diag(np.exp(f)),
            pd.DataFrame(slopes(f, **given)[1])[["size", "rate"]].to_numpy(),
        ),
    ],
)
def test_a_jacobian_changes_nothing(fit, jacobian):
    other = fit_beats(jacobian=jacobian).parameters
    assert other[["estimate", "se"]].to_numpy() == pytest.approx(fit.parameters[["estimate", "se"]], rel=1e-3)


def test_the_smoothing_reproduces_the_fit(fit):
    assert fit_beats(smoothing=fit.smoothing).edf == pytest.approx(fit.edf, rel=1e-4)


def test_a_linear_model_is_inverse():
    observed, y = L.average(X, X + 0.2), TRUTH + 0.1 * NOISE
    linear = gss.inverse("s(x)", observed, y).interval(X)
    found = gss.nonlinear("s(x)", lambda means: means, y, at=observed, method="gml").interval(X)
    assert ((found - linear).abs().max(axis=1) < 0.03 * linear.se).all()


@pytest.mark.parametrize(
    ("forward", "scale", "start"),
    [
        (np.exp, 1, 15),
        (np.exp, 1, -10),
        (lambda f: np.exp(f * 1e9), 1e9, 0),
        (lambda f: np.exp(f / 1e9), 1e-9, 0),
    ],
)
def test_the_start_and_the_units_do_not_matter(forward, scale, start):
    plain = gss.nonlinear("s(x)", np.exp, Y, at=X, jacobian=np.exp)
    fit = gss.nonlinear("s(x)", forward, Y, at=X, start=start)
    assert scale * fit.predict(X).to_numpy() == pytest.approx(plain.predict(X).to_numpy(), abs=1e-3)


@pytest.mark.parametrize("raises", [True, False])
def test_a_failure_shortens_the_step(raises):
    failures = []

    def forward(f):
        if f.min() <= 0:
            failures.append(f)
            if raises:
                raise RuntimeError("no logarithm")
        return np.log(f)

    fit = gss.nonlinear("s(x)", forward, np.log(TRUTH) + 0.03 * NOISE, at=X, start=50)
    assert failures
    assert fit.converged
    assert np.std(fit.predict(X) - TRUTH) < 0.03


@pytest.mark.filterwarnings("ignore:The data speak against")
def test_a_constraint_against_least_squares():
    """With a huge weight, one more observation is an equality."""
    held = gss.Constraint(L.average(0, 0.5), equal=2.2)
    fit = gss.nonlinear("s(x, period=1)", np.exp, Y, at=X, constraints=held, smoothing=1e-5)
    other = gss.nonlinear(
        "s(x, period=1)",
        lambda f: np.append(np.exp(f[:-1]), f[-1]),
        np.append(Y, 2.2),
        at=[L.value(X), L.average(0, 0.5)],
        weights=np.append(np.ones(60), 1e9),
        smoothing=1e-5 * 60 / 61,
    )
    assert fit.predict(X).to_numpy() == pytest.approx(other.predict(X).to_numpy(), abs=2e-3)


def test_a_shape_beside_a_parameter():
    truth = np.tanh(12 * (X - 0.5))
    y, options = beating(truth, 1, 70) + 0.1 * NOISE, {"at": X, "parameters": {"size": 0.5, "rate": 69}}
    fit = gss.nonlinear("s(x, shape='increasing')", beating, y, **options)
    assert fit.converged
    assert fit.predict(np.linspace(0, X[-1], 5001), derivative=1).min() >= 0
    assert gss.nonlinear("s(x)", beating, y, **options).predict(X, derivative=1).min() < 0
    assert np.std(fit.predict(X) - truth) < 0.06
    assert (abs(fit.parameters.estimate - [1, 70]) < 3 * fit.parameters.se).all()


@pytest.mark.parametrize(("space", "bounds"), [("s(x, shape='positive')", None), ("s(x)", (0, 2))])
def test_bounds_keep_a_model_within_its_domain(space, bounds):
    truth = np.sin(5 * X).clip(0)
    fit = gss.nonlinear(
        space, lambda f: f + f**1.5, truth + truth**1.5 + 0.05 * NOISE, at=X, bounds=bounds, start=1
    )
    assert fit.converged
    assert fit.predict(X).min() >= 0
    assert np.std(fit.predict(X) - truth) < 0.03


def test_the_start_is_moved_within_the_bounds():
    fit = gss.nonlinear("s(x)", np.log, np.log(TRUTH) + 0.03 * NOISE, at=X, bounds=(0.1, None))
    assert np.std(fit.predict(X) - TRUTH) < 0.03


def test_a_model_with_noise_of_its_own():
    fit = gss.nonlinear("s(x)", lambda f: np.exp(f).round(3), Y, at=X, start=1)
    exact = gss.nonlinear("s(x)", np.exp, Y, at=X, jacobian=np.exp).interval(X)
    assert fit.converged
    assert np.abs((fit.predict(X) - exact.fit) / exact.se).max() < 0.5


def test_gaps_in_a_table_of_observations():
    y = np.vstack([Y, TRUTH + 0.3 * NOISE[::-1]])
    y[1] = np.nan
    fit = gss.nonlinear("s(x)", lambda f: [np.exp(f), f], y, at=X)
    assert fit.nobs == 60
    assert fit.edf == pytest.approx(gss.nonlinear("s(x)", np.exp, Y, at=X).edf, rel=1e-3)


@pytest.mark.parametrize(
    ("forward", "options", "message"),
    [
        (np.log, {}, "At the start, forward gives -inf at position 0"),
        (beating, {"parameters": {"size": 1}}, "raised TypeError.*forward.f, size=...."),
        (np.square, {}, "At the start, the observations do not determine the function"),
        (lambda f, slope: f + slope * X, {"parameters": {"slope": 1}}, "part of s.x. and slope: "),
        (beating, {"parameters": {"size": 0, "rate": 70}}, "do not determine rate"),
        (lambda f: np.sqrt(f) + 5, {"start": 1}, "where the model has no value.*bounds="),
        (lambda f: f if np.ptp(f) < 1e-13 else {}["cell"], {}, "raised KeyError.*cannot be differentiated"),
        (lambda f: f[1:], {}, r"shape \(59,\), and y has \(60,\)"),
        (lambda f: None, {}, "must return an array"),
        (np.exp, {"jacobian": lambda f: -np.exp(f)}, "does not match forward.*the function"),
        (
            beating,
            {"parameters": {"size": 2, "rate": 70}, "jacobian": lambda f, size, rate: slopes(f, 1, rate)},
            "to rate",
        ),
        (np.exp, {"jacobian": lambda f: np.eye(3)}, r"where \(60, 60\) is needed"),
        (np.exp, {"jacobian": lambda f: 1 / 0}, "jacobian raised ZeroDivisionError"),
        (np.exp, {"start": [1, 2]}, "start has 2 values"),
        (np.exp, {"parameters": [1]}, "map names to starting values"),
        (np.exp, {"smoothing": 0}, "small positive"),
        (Y, {}, "forward must be a function"),
    ],
)
def test_refusals(forward, options, message):
    with pytest.raises(gss.GssError, match=message):
        gss.nonlinear("s(x)", forward, Y, at=X, **options)


def test_a_function_that_runs_off_is_refused():
    """The best value of exp(f) at the last place is negative."""
    hats = np.column_stack([np.interp(X, [0, 0.5, 1], own) for own in np.eye(3)])
    with pytest.raises(gss.FitError, match="running off"):
        gss.nonlinear("s(x)", lambda f: hats @ np.exp(f), hats @ [2, 2, -0.3] + 0.3 * NOISE, at=[0, 0.5, 1])


def test_a_saved_fit_needs_no_forward_model(fit, tmp_path):
    fit.save(tmp_path / "fit.gss")
    again = gss.load(tmp_path / "fit.gss")
    pd.testing.assert_frame_equal(again.parameters, fit.parameters)
    pd.testing.assert_frame_equal(again.interval(), fit.interval())
    assert again.summary().to_dict()["parameters"][1]["estimate"] == fit.parameters.estimate["rate"]
    assert "Gauss–Newton step" in again.report()


@pytest.mark.filterwarnings("ignore::gss_py.GssWarning")
@pytest.mark.slow
def test_the_partial_spline_recovers_its_parameters():
    table = EXAMPLE["partial_spline"](60)
    assert (abs(table["mean"] - table.truth) < 3 * table.sd / np.sqrt(60)).all()
    assert (table.coverage >= 0.88).all()
    assert table.mean_se.to_numpy() == pytest.approx(table.sd.to_numpy(), rel=0.25)


@pytest.mark.filterwarnings("ignore::gss_py.GssWarning")
def test_the_error_of_the_diffusivity_falls_with_the_noise():
    errors = EXAMPLE["diffusion"](1).to_numpy()
    assert (np.diff(errors) < 0).all()
    assert errors[-1] < 0.015
