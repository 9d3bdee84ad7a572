"""Periodic, thin-plate, spherical, kriging and L-spline fits, against SciPy and dense algebra."""

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import RBFInterpolator
from scipy.optimize import minimize
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation
from scipy.special import xlogy
from simulate import SOLVERS, assert_agree, assert_close, codes, ignore_notes, observed, predictors, rms

import gss_py as gss

pytestmark = ignore_notes
both_solvers = pytest.mark.parametrize("solver", SOLVERS)


def plate(a, b):
    squared = cdist(a, b, "sqeuclidean")
    return xlogy(squared, squared) / (16 * np.pi)


def gaussian(a, b):
    return np.exp(-6 * cdist(a, b, "sqeuclidean"))


CONTEXT = {"plate": plate, "gaussian": gaussian}


def surface(n, seed=0, noise=0.2):
    d = predictors(n, seed)
    d = d.assign(lat=np.degrees(np.arcsin(2 * d.x1 - 1)), lon=360 * d.x2 - 180)
    return observed(d, np.sin(2 * np.pi * d.x1) * (1.5 + np.cos(2 * np.pi * d.x2)), noise)


def fit(formula, data, **options):
    return gss.ssanova(f"y ~ {formula}", data, context=CONTEXT, **options)


def kriged(covariance, drift, y, cross, new_drift, prior):
    """Universal kriging with unit noise: the mean and the variance at new points."""
    system = np.block([[covariance + np.eye(len(y)), drift], [drift.T, np.zeros((drift.shape[1],) * 2)]])
    right = np.hstack([cross, new_drift]).T
    weights = np.linalg.solve(system, right)
    return weights[: len(y)].T @ y, prior - np.sum(weights * right, axis=0)


MARGINS = {
    "periodic": "s(x1, period=1)",
    "periodic m=5": "s(x1, period=1, m=5)",
    "plate": "s(x1, x2)",
    "plate m=3": "s(x1, x2, m=3, scale=True)",
    "plate d=3": "s(x1, x2, x4, m=3)",
    "plate k=25": "s(x1, x2, k=25)",
    "sphere": "s(lat, lon, kind='sphere')",
    "sphere m=4": "s(lat, lon, kind='sphere', m=4)",
    "matern": "s(x1, x2, kind='matern', range=0.5)",
    "supplied": "s(x1, x2, kernel=gaussian)",
    "exponential": "s(x1, operator=D * exponential(-2))",
    "harmonic": "s(x1, operator=D * harmonic(0.8))",
}
every_margin = pytest.mark.parametrize("margin", MARGINS.values(), ids=MARGINS)


@every_margin
def test_the_solvers_agree(margin):
    data, new = surface(300), surface(50, seed=1)
    exact, quick = (fit(margin, data, solver=solver) for solver in SOLVERS)
    assert_agree(quick, exact)
    assert_agree(quick, exact, new)


@every_margin
def test_an_interaction_is_found_by_both_solvers_and_by_selection(margin):
    data = surface(150, noise=0.4)
    data["y"] += 3 * np.sin(2 * np.pi * data.x1) * (data.x3 - 0.5)
    exact, quick = (fit(f"te({margin}, x3)", data, solver=solver) for solver in SOLVERS)
    assert_agree(quick, exact)
    assert quick.test(quick.terms[-1], draws=199).p_value["GML"] < 0.02
    parts = sum(quick.predict(data, terms=[term]) for term in ["Intercept", *quick.terms])
    assert_close(parts, quick.fitted, 1e-9)
    assert gss.select(f"y ~ te({margin}, x3) + s(z)", data, context=CONTEXT).terms == quick.terms


@pytest.mark.parametrize("margin", [margin for margin in MARGINS.values() if "kernel" not in margin])
@both_solvers
def test_derivatives_match_differences_of_predictions(margin, solver):
    fitted, new = fit(f"{margin}*x3", surface(120), solver=solver), surface(15, seed=1)
    name, step = ("lat", 1e-2) if "sphere" in margin else ("x1", 1e-4)
    ahead, behind = (fitted.predict(new.assign(**{name: new[name] + sign * step})) for sign in (1, -1))
    assert_close(fitted.predict(new, derivative={name: 1}), (ahead - behind) / (2 * step), 1e-4)


@pytest.mark.parametrize(
    ("margin", "name", "remedy"),
    [
        ("s(x1, x2)", "x1", "larger m"),
        ("s(x1, kind='matern', nu=0.5, range=1)", "x1", "larger nu"),
        ("s(x1, kernel=gaussian)", "x1", "kernel=gaussian"),
    ],
)
def test_an_interval_for_a_derivative_needs_smoothness(margin, name, remedy):
    with pytest.raises(gss.FitError, match=remedy):
        fit(margin, surface(60)).interval(derivative={name: 1})


@pytest.mark.parametrize("margin", ["s(x1, x2)", "s(x1, x2, kind='matern')", "s(x1, x2, m=3, scale=True)"])
def test_units_and_the_order_of_rows_do_not_matter(margin):
    data = surface(280)
    moved = data.assign(x1=1e8 * data.x1 + 1.7e9, x2=1e8 * data.x2).sample(frac=1, random_state=0)
    first = fit(margin, data)
    assert_close(fit(margin, moved).fitted.sort_index(), first.fitted, 1e-5)
    assert_close(fit(margin, data, smoothing=first.smoothing).fitted, first.fitted, 1e-8)


@pytest.mark.parametrize("margin", ["s(x1, x2)", "s(lat, lon, kind='sphere', m=3)", "s(x1, period=1)"])
@pytest.mark.slow
def test_more_sites_than_are_kept_whole(margin):
    """Beyond 8,192 distinct sites, the eigenfunctions come from pooled cells."""
    data = surface(9000, noise=1.0)
    if "period" in margin:
        data = observed(data, np.sin(2 * np.pi * data.x1))
    some, band = data[:1000], fit(margin, data).interval(data[:1000])
    assert np.mean((band.lower < some.truth) & (some.truth < band.upper)) > 0.9
    assert band.se.mean() < 0.15


def test_detail_finer_than_the_first_basis_is_found():
    data = predictors(400, 0)
    data = observed(data, np.sin(25 * data.x1) * np.sin(25 * data.x2), 0.1)
    assert rms(fit("s(x1, x2)", data, solver="lowrank").fitted - data.truth) < 0.12


# Periodic splines


@both_solvers
@pytest.mark.parametrize("m", [1, 2, 5])
def test_a_periodic_spline_on_a_grid_is_a_butterworth_filter(m, solver):
    """Wahba 2.1. Each frequency of the grid gathers the variance of all its aliases."""
    n, smoothing = 32, (2 * np.pi * 3) ** (-2.0 * m)
    y = np.random.default_rng(0).normal(size=n)
    aliases = np.arange(1, n // 2 + 1)[:, None] + n * np.arange(-100_000, 100_000)
    variance = np.sum((2 * np.pi * aliases) ** (-2.0 * m), axis=1)
    expected = np.fft.irfft(np.fft.rfft(y) * np.append(1, variance / (variance + smoothing)))
    data = {"x": np.arange(n) * 0.75, "y": y}
    assert_close(
        fit(f"s(x, period=24, m={m})", data, smoothing=smoothing, solver=solver).fitted, expected, 1e-5
    )


@pytest.mark.filterwarnings("error")
def test_values_wrap():
    data = surface(300).assign(y=lambda d: np.sin(2 * np.pi * d.x1) + 0.3 * d.e)
    cycles = data.assign(x1=data.x1 + np.random.default_rng(0).integers(-50, 50, 300))
    once = fit("s(x1, period=1)", data)
    assert_close(fit("s(x1, period=1)", cycles).fitted, once.fitted, 1e-7)
    assert_close(once.interval(cycles), once.interval(data), 1e-8)


@pytest.mark.parametrize(
    ("span", "days"), [("1 day", 1), ("24h", 1), ("week", 7), ("1 year", 365.2425), ("12h 25min", 745 / 1440)]
)
def test_a_time_span_is_the_period_of_dates(span, days):
    data = surface(100)
    data["when"] = pd.Timestamp("1970-01-01") + pd.to_timedelta(
        (data.x1 + np.arange(100) % 9) * days, unit="D"
    )
    dated = fit(f"s(when, period={span!r})", data)
    assert_close(dated.fitted, fit("s(x1, period=1)", data).fitted, 1e-6)


def test_a_bare_number_as_the_period_of_dates_is_days_with_a_note():
    data = surface(100).assign(when=pd.date_range("2020-01-01", periods=100, freq="11h"))
    fitted = fit("s(when, period=7)", data)
    assert codes(fitted)[0] == "period_in_days"
    assert_close(fitted.fitted, fit("s(when, period='7 days')", data).fitted, 1e-10)


def test_a_trend_and_a_cycle_in_one_column():
    t = np.arange(240.0)
    truth = np.sqrt(t + 20) + np.cos(2 * np.pi * t / 12)
    data = pd.DataFrame({"t": t, "y": truth + np.random.default_rng(0).normal(0, 0.2, 240)})
    assert rms(fit("s(t) + s(t % 12, period=12)", data).fitted - truth) < 0.08


# Thin-plate splines and kriging


@both_solvers
@pytest.mark.parametrize(
    ("names", "m", "kernel", "constant"),
    [
        (["x1", "x2"], 2, "thin_plate_spline", 8 * np.pi),
        (["x1", "x2", "x3"], 2, "linear", 8 * np.pi),
        (["x1", "x2", "x3"], 3, "cubic", 96 * np.pi),
    ],
)
def test_a_thin_plate_equals_scipy(names, m, kernel, constant, solver):
    data, new = surface(100), surface(30, seed=1)
    data = pd.concat([data, data[:20].assign(y=0.5)])
    theirs = RBFInterpolator(data[names], data.y, None, 120 * 1e-5 * constant / data.w, kernel, degree=m - 1)
    ours = fit(f"s({', '.join(names)}, m={m})", data, smoothing=1e-5, weights="w", solver=solver)
    assert_close(ours.predict(new), theirs(new[names]), 1e-7)


@both_solvers
def test_kriging_with_the_generalised_covariance_is_the_thin_plate(solver):
    data, new = surface(120), surface(30, seed=1)
    spline, kriging = (fit(f, data, solver=solver) for f in ("s(x1, x2)", "s(x1, x2, kernel=plate, m=2)"))
    assert_close(kriging.smoothing, spline.smoothing, 1e-6)
    assert_close(kriging.interval(new), spline.interval(new), 1e-7)


def matern(a, b, distance):
    z = 3**0.5 * cdist(a, b) / distance
    return (1 + z) * np.exp(-z)


@both_solvers
@pytest.mark.parametrize("m", [1, 2])
def test_matern_equals_universal_kriging(m, solver):
    data, new = surface(100), surface(30, seed=1)
    x, u = (d[["x1", "x2"]].to_numpy() for d in (data, new))
    drift, new_drift = (np.column_stack([np.ones(len(p)), p])[:, : 2 * m - 1] for p in (x, u))
    mean, variance = kriged(20 * matern(x, x, 0.4), drift, data.y, 20 * matern(u, x, 0.4), new_drift, 20)
    ours = fit(f"s(x1, x2, kind='matern', range=0.4, m={m})", data, smoothing=1 / 2000, solver=solver)
    assert_close(ours.predict(new), mean, 1e-8)
    assert_close(ours.interval(new).se, ours.sigma * np.sqrt(variance), 1e-7)


@pytest.mark.parametrize(("distance", "n"), [(0.06, 200), (0.4, 200), (0.3, 450)])
def test_the_range_maximises_the_restricted_likelihood(distance, n):
    data = predictors(n, 3)
    x = data[["x1", "x2"]].to_numpy()
    data = observed(data, np.linalg.cholesky(matern(x, x, distance) + 1e-9 * np.eye(n)) @ data.z, 0.3)

    def deviance(logs):
        root = np.linalg.cholesky(np.exp(logs[0]) * matern(x, x, np.exp(logs[1])) + np.eye(n))
        one, y = np.linalg.solve(root, np.column_stack([np.ones(n), data.y])).T
        residual = y @ y - (one @ y) ** 2 / (one @ one)
        return (n - 1) * np.log(residual) + 2 * np.log(root.diagonal()).sum() + np.log(one @ one)

    ours = fit("s(x1, x2, kind='matern')", data)
    found = np.log([1 / (n * ours.smoothing.iloc[0]), ours.chosen["s(x1, x2)"]["range"]])
    best = minimize(deviance, found, method="L-BFGS-B", options={"ftol": 1e-6, "eps": 1e-5})
    assert deviance(found) < best.fun + 0.2
    assert abs(found[1] - np.log(distance)) < 0.6


def test_scale_standardises_the_axes_and_its_absence_is_noted():
    data = surface(150)
    wide = data.assign(x1=1000 * data.x1)
    assert codes(fit("s(x1, x2)", wide))[0] == "uneven_axes"
    for formula, rows in [
        ("s(x1, x2)", data),
        ("s(x1, x2, scale=False)", wide),
        ("s(x1, x2, scale=True)", wide),
    ]:
        assert "uneven_axes" not in codes(fit(formula, rows))
    standard = data.assign(x1=data.x1 / data.x1.std(), x2=data.x2 / data.x2.std())
    assert_close(fit("s(x1, x2, scale=True)", wide).fitted, fit("s(x1, x2)", standard).fitted, 1e-6)


def test_the_order_of_a_thin_plate_can_be_chosen():
    data = surface(120, noise=0.05)
    scores = {m: fit(f"s(x1, x2, m={m})", data, method="gcv").score for m in (2, 3, 4)}
    assert fit("s(x1, x2, m='auto')", data).chosen == {"s(x1, x2)": {"m": min(scores, key=scores.get)}}


# The sphere


def rotated(data):
    lat, lon = np.radians(data.lat), np.radians(data.lon)
    vectors = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    x, y, z = Rotation.from_euler("zyx", [40, 70, -25], degrees=True).apply(vectors).T
    return data.assign(lat=np.degrees(np.arcsin(z)), lon=np.degrees(np.arctan2(y, x)) % 360)


@both_solvers
@pytest.mark.parametrize("m", [2, 3, 4])
def test_the_sphere_is_unchanged_by_a_rotation(m, solver):
    data, new = surface(200), surface(30, seed=1)
    first, second = (
        fit(f"s(lat, lon, kind='sphere', m={m})", d, solver=solver) for d in (data, rotated(data))
    )
    assert_close(second.interval(rotated(new)), first.interval(new), 1e-7)


def test_the_sphere_has_no_seam_and_either_convention_of_longitude():
    data = surface(400)
    fitted = fit("s(lat, lon, kind='sphere')", data)
    assert_close(
        fit("s(lat, lon, kind='sphere')", data.assign(lon=data.lon % 360)).fitted, fitted.fitted, 1e-8
    )
    for lat, lon in [
        (90, [0, 77, -120]),
        (-90 + 1e-7, [0, 180]),
        (12, [180, -180, 179.9999999, -179.9999999]),
    ]:
        assert np.ptp(fitted.predict(pd.DataFrame({"lat": lat, "lon": lon})).to_numpy()) < 1e-6
    with pytest.raises(gss.DataError, match=r"lat is the latitude .* value 91"):
        fitted.predict({"lat": [91], "lon": [0]})


@pytest.mark.parametrize("margin", ["s(x1, x2, kind='sphere', m=4)", "s(x1, period=1e6)"])
def test_data_on_a_tiny_arc_get_a_note(margin):
    assert codes(fit(margin, surface(60)))[0] == "narrow_arc"


# L-splines


@pytest.mark.parametrize("m", [1, 2, 3])
def test_a_power_of_the_derivative_gives_the_polynomial_spline(m):
    data = surface(100)
    ours, theirs = (fit(f, data, solver="exact") for f in (f"s(x1, operator=D**{m})", f"s(x1, m={m})"))
    assert_close(ours.smoothing, theirs.smoothing, 1e-4)
    assert_close(ours.interval(), theirs.interval(), 1e-5)


@both_solvers
@pytest.mark.parametrize(("b", "c"), [(0, 90), (5, 0), (-9, 20), (4, 60), (6, 9)])
def test_an_l_spline_minimises_its_objective(b, c, solver):
    """On a fine grid, L = D² + bD + c is a matrix of differences, and the fit is least squares."""
    size, n, smoothing = 401, 41, 1e-5
    grid = np.linspace(0, 1, size)
    data = observed(predictors(n, 0).assign(x=grid[::10]), np.sin(11 * grid[::10]), 0.2)
    step, eye = grid[1], np.eye(size)
    operator = np.diff(eye, 2, axis=0) / step**2 + b * (eye[2:] - eye[:-2]) / (2 * step) + c * eye[1:-1]
    # u = x/1.1, so ∫(Lf)² du in its units is 1.1³ times the integral in x. The intercept is free.
    penalty = np.sqrt(n * smoothing * 1.1**3 * step) * operator
    rows = np.block([[eye[::10], np.ones((n, 1))], [penalty, np.zeros((size - 2, 1))]])
    expected = rows[:n] @ np.linalg.lstsq(rows, np.append(data.y, np.zeros(size - 2)), rcond=1e-12)[0]
    ours = fit(f"s(x, operator=D**2 + {b}*D + {c})", data, smoothing=smoothing, solver=solver)
    assert_close(ours.fitted, expected, 1e-3)


@pytest.mark.parametrize(
    ("operator", "columns"),
    [("exponential(-3)", "exp(-3*x1)"), ("harmonic(0.4)", "sin(5*np.pi*x1) + cos(5*np.pi*x1)")],
)
def test_the_parametric_null_of_an_l_spline_is_its_operators_solutions(operator, columns):
    data, term = predictors(150, 1), f"s(x1, operator={operator})"
    shape = np.exp(-3 * data.x1) if "exp" in columns else np.sin(5 * np.pi * data.x1 + 1)
    data = observed(data, 2 + 3 * shape, 0.1)
    assert_close(fit(term, data, smoothing=np.inf).fitted, fit(columns, data).fitted, 1e-9)

    def p_value(formula, rows):
        return fit(formula, rows).test("s(x1)", null="parametric", draws=999).p_value["GML"]

    assert p_value(term, data) > 0.05
    assert p_value("s(x1)", data) < 0.01
    assert p_value(term, data.assign(y=data.y + 0.3 * np.sin(9 * data.x1))) < 0.01


@both_solvers
def test_an_l_spline_continues_as_a_solution_of_its_equation(solver):
    fitted, beyond = (
        fit("s(x1, operator=D * exponential(2))", surface(80), solver=solver),
        {"x1": [-1, 1.5, 3]},
    )
    slope, bend = (fitted.predict(beyond, derivative={"x1": order}) for order in (1, 2))
    np.testing.assert_allclose(bend, 2 * slope, rtol=1e-6)
    with pytest.raises(gss.DataError, match="1000 is so far outside"):
        fitted.predict({"x1": [1000]})


BAD_KERNELS = {
    "returned the shape": lambda a, b: np.ones(len(a)),
    "returned nan": lambda a, b: np.nan * cdist(a, b),
    "raised TypeError": lambda a: a,
    "not symmetric": lambda a, b: gaussian(a, b + 0.1),
    "not positive semi-definite": cdist,
    "depends on the other points": lambda a, b: gaussian(a / a.std(), b / b.std()),
    "only rounding error": lambda a, b: np.ones((len(a), len(b))),
}


@pytest.mark.parametrize(("reason", "kernel"), BAD_KERNELS.items(), ids=BAD_KERNELS)
def test_a_kernel_that_is_no_covariance_is_refused(reason, kernel):
    with pytest.raises(gss.FitError, match=f"kernel=own.*{reason}"):
        gss.ssanova("y ~ s(x1, x2, kernel=own)", surface(40), context={"own": kernel})


@pytest.mark.parametrize(
    ("formula", "reason"),
    [
        ("s(x1, 2 * x1 + 1)", "lie on one line"),
        ("s(x1, 0 * x2)", "lie on one line"),
        ("s(x1, x2, x1 - x2)", "lie in one plane"),
        ("s(sin(7 * x1), cos(7 * x1), m=3)", "on a circle"),
        ("s(x1 > 0.5, x1 > 0.7)", "3 distinct sites"),
        ("s(x1, g)", "g is a factor"),
        ("s(g, period=3)", "period= has no meaning"),
        ("s(x1, period='1 day')", "x1 holds numbers"),
        ("s(when, period='fortnight')", "not a positive time span"),
        ("s(when, period='1 day')", "same point of the cycle"),
        ("s(lon, lat, kind='sphere')", "latitude comes first"),
        ("s(200 * x1, x2, kind='sphere')", "from -90 to 90"),
        ("s(0 * x1 + 90, lon, kind='sphere')", "one place"),
        ("s(x1, kind='matern', range=1e4)", "out of all proportion"),
        ("s(x1, operator=exponential(1e9))", "units of x1"),
        ("s(round(9 * x1), operator=harmonic(2))", "half period"),
    ],
)
def test_bad_input(formula, reason):
    data = surface(60).assign(when=pd.date_range("2020-01-01 09:10", periods=60))
    with pytest.raises(gss.GssError, match=reason):
        fit(formula, data)
