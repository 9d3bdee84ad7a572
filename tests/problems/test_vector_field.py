"""Vector fields on the sphere, against closed forms, finite differences, a dense solve and rotations."""

import json
import pickle
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.polynomial import legendre
from numpy.testing import assert_allclose
from scipy.special import kv
from simulate import warns_of

import gss_py as gss
from gss_py.spaces.potentials import Places
from gss_py.spaces.sphere import degrees_of

WINDS = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "winds.py"))
truth, scattered, observed, RADIUS = (WINDS[name] for name in ("truth", "scattered", "observed", "RADIUS"))
KERNEL = {"m": 6, "range": 50}


def stations(count, seed=0):
    rng = np.random.default_rng(seed)
    return observed(truth(*scattered(count, rng)), rng)


def patch(count, centre, degrees, rng):
    at, steps = Places.at(np.array([centre], float)), rng.uniform(-1, 1, (count, 2)) * np.radians(degrees)
    return degrees_of(at.up + steps[:, :1] * at.east + steps[:, 1:] * at.north).T


def error(found, true):
    return np.linalg.norm(found - true) / np.linalg.norm(true)


@pytest.fixture(scope="module")
def field():
    return gss.vector_field(stations(100), **KERNEL)


def test_vorticity_and_divergence_are_recovered_from_500_stations():
    table = WINDS["recovery"](0)
    assert (table["error"] < 0.15).all()
    assert (table["coverage"] > 0.85).all()


def test_a_rotational_wind_gets_almost_no_divergence():
    assert WINDS["false_divergence"](0) < 0.02


def test_signs_and_units_of_a_zonal_wind_and_of_an_outflow_from_the_south_pole():
    lat, lon = scattered(60, np.random.default_rng(0))
    sin, cos = np.sin(np.radians(lat)), np.cos(np.radians(lat))
    data = {"y": lat, "x": lon, "east": 3 * cos, "north": 2 * cos + 1e-5 * np.sin(1e3 * lon)}
    found = gss.vector_field(data, lat="y", lon="x", u="east", v="north", radius=10, m=8, range=200).predict()
    expected = [3 * cos, 2 * cos, 0.6 * sin, -0.4 * sin, -30 * sin, 20 * sin]
    assert_allclose(found.to_numpy().T, expected, atol=2e-3)


def dense(data, places, smoothing, m, distance):
    """The posterior from the kernel's Legendre series, on which Δ is a multiplication by −l(l + 1)."""
    nodes, weights = legendre.leggauss(400)
    z = np.sqrt(2 * m - 2) / np.radians(distance) * np.sqrt(2 - 2 * nodes)
    degrees = np.arange(121)
    series = (degrees + 0.5) * ((weights * z ** (m - 1) * kv(m - 1, z)) @ legendre.legvander(nodes, 120))
    series *= (degrees > 0) * (degrees <= 60) / legendre.legval(1, legendre.legder(series[:61]))
    own, new = (Places.at(table[["lat", "lon"]].to_numpy()) for table in (data, places))
    sites = np.vstack([own.up, own.up])
    tangents = [np.vstack([-own.north, own.east]), np.vstack([own.east, own.north])]
    theta, laplace = 1 / (len(sites) * smoothing), -degrees * (degrees + 1.0)

    def slopes(up, directions, part):
        first, second = (legendre.legval(up @ sites.T, legendre.legder(series, k)) for k in (1, 2))
        bent = second * (directions @ sites.T) * (up @ tangents[part].T)
        return theta[part] * (bent + first * (directions @ tangents[part].T))

    def scalar(factor, part):
        slope = legendre.legval(new.up @ sites.T, legendre.legder(series * factor))
        null = -2 * new.up if factor is laplace else new.up
        prior = theta[part] * (series * factor**2).sum()
        return theta[part] * slope * (new.up @ tangents[part].T), null * (part == 0), prior

    covariance = (
        slopes(sites, tangents[0], 0) + slopes(sites, tangents[1], 1) + np.diag(np.tile(1 / data.w, 2))
    )
    system = np.block([[covariance, tangents[0]], [tangents[0].T, np.zeros((3, 3))]])
    pieces = [
        (slopes(new.up, -new.north, 0) + slopes(new.up, new.east, 1), -new.north, theta.sum()),
        (slopes(new.up, new.east, 0) + slopes(new.up, new.north, 1), new.east, theta.sum()),
        *(scalar(factor, part) for factor in (laplace, 1) for part in (0, 1)),
    ]
    y = np.r_[data.u, data.v, 0, 0, 0]
    sigma = np.sqrt(y @ np.linalg.solve(system, y) / (len(sites) - 3))
    for cross, null, prior in pieces:
        right = np.hstack([cross, null]).T
        solved = np.linalg.solve(system, right)
        yield y @ solved, sigma * np.sqrt(prior - np.sum(right * solved, axis=0))


@pytest.mark.parametrize(("count", "m", "tolerance"), [(40, 6, 1e-3), (280, 7, 0.1)])
def test_means_and_errors_agree_with_a_dense_solve(count, m, tolerance):
    data, places = stations(count).assign(w=lambda d: 1 + d.index % 3), stations(30, 1)
    fit = gss.vector_field(data, weights="w", radius=1, m=m, range=70)
    assert (len(fit._record.basis.sites) < count) == (count > 100)
    limits = fit.interval(places)
    for name, (mean, se) in zip(
        fit.predict(places), dense(data, places, fit.smoothing.to_numpy(), m, 70), strict=True
    ):
        assert_allclose((limits[name]["fit"] - mean) / se, 0, atol=tolerance)
        assert_allclose(limits[name]["se"], se, rtol=tolerance / 3)


def test_the_six_quantities_agree_by_finite_differences(field):
    at, h = stations(20, 2)[["lat", "lon"]].clip(-80, 80), 0.01
    cos, found = np.cos(np.radians(at["lat"])), field.predict(at)

    def slope(name, step, power=0):
        ahead, behind = (
            field.predict(moved)[name] * np.cos(np.radians(moved["lat"])) ** power
            for moved in (at + step, at - np.array(step))
        )
        return (ahead - behind) / (2 * np.radians(h) * RADIUS) / (cos if step[1] or power else 1)

    north, east = [h, 0], [0, h]
    assert error(slope("velocity_potential", east) - slope("stream_function", north), found["u"]) < 1e-5
    assert error(slope("velocity_potential", north) + slope("stream_function", east), found["v"]) < 1e-5
    assert error(slope("v", east) - slope("u", north, 1), found["vorticity"]) < 1e-5
    assert error(slope("u", east) + slope("v", north, 1), found["divergence"]) < 1e-5


def turned(table, rotation):
    old = Places.at(table[["lat", "lon"]].to_numpy())
    degrees = degrees_of(old.up @ rotation.T)
    new = Places.at(degrees)
    wind = (table[["u"]].to_numpy() * old.east + table[["v"]].to_numpy() * old.north) @ rotation.T
    u, v = ((wind * along).sum(axis=1) for along in (new.east, new.north))
    return table.assign(lat=degrees[:, 0], lon=degrees[:, 1], u=u, v=v)


@pytest.mark.parametrize("regional", [False, True])
def test_turning_the_globe_turns_the_fit_even_with_a_station_on_the_pole(regional):
    rng = np.random.default_rng(3)
    data = observed(truth(*(patch(60, (5, 180), 20, rng) if regional else scattered(60, rng))), rng, 0.3)
    first = Places.at(data[["lat", "lon"]].to_numpy()[:1])
    rotation = np.vstack([first.east, first.north, first.up])
    moved = turned(data, rotation)
    assert moved["lat"][0] == pytest.approx(90)
    before, after = gss.vector_field(data), gss.vector_field(moved[::-1])
    expected = turned(before.predict().join(data[["lat", "lon"]]), rotation)
    for name, values in after.predict(moved).items():
        assert error(values, expected[name]) < 1e-4
    assert error(after.interval(moved)["vorticity"]["se"], before.interval()["vorticity"]["se"]) < 1e-3


def test_a_place_has_one_value_under_all_its_names(field):
    found = field.predict({"lat": [90, 90, 10, 10, 10], "lon": [0, 90, 180, -180, 540]}).to_numpy()
    assert_allclose(found[1], [found[0, 1], -found[0, 0], *found[0, 2:]], rtol=1e-7)
    assert_allclose(found[3:], found[[2, 2]], rtol=1e-9)


def test_a_vortex_in_a_strong_current_within_a_kilometre():
    rng = np.random.default_rng(0)
    x, y = rng.uniform(-500, 500, (2, 150))
    bump, metres = np.exp(-(x**2 + y**2) / 2e2**2 / 2), np.radians(RADIUS)
    exact = pd.DataFrame({"lat": y / metres, "lon": (x / metres + 360) % 360 - 180})
    exact = exact.assign(u=50 - y * bump / 200, v=x * bump / 200)
    fit = gss.vector_field(observed(exact, rng, 0.01))
    assert error(fit.predict()["vorticity"], bump * (2 - (x**2 + y**2) / 200**2) / 200) < 0.08
    assert fit.sigma == pytest.approx(0.01, rel=0.15)
    assert "regional" in str(fit.summary())
    assert len(fit.plot().axes) == 6
    with warns_of("extrapolated", "1 of 2 rows"):
        fit.predict({"lat": [0, 1], "lon": 180})


def test_the_parts_add_up_and_smoothing_is_taken_back(field):
    rotational, divergent = (field.predict(part=part) for part in ("rotational", "divergent"))
    assert_allclose(rotational + divergent, field.predict(), rtol=1e-8)
    assert not rotational["divergence"].any() and not divergent["stream_function"].any()
    assert_allclose(field.fitted + field.residuals, stations(100)[["u", "v"]])
    assert field.components()["edf"].sum() == pytest.approx(field.edf)
    again = gss.vector_field(stations(100), smoothing=field.smoothing, **KERNEL)
    assert error(again.fitted, field.fitted) < 1e-4
    held = gss.vector_field(stations(100), smoothing={"divergent": np.inf}, **KERNEL)
    assert not held.predict()["divergence"].any()
    assert "held to have no divergence" in str(held.summary())


@pytest.mark.parametrize("options", [{"method": "gcv"}, {"method": "ubr", "sigma": 1.0}])
def test_other_criteria_reach_their_minimum(options):
    fit = gss.vector_field(stations(100), **options, **KERNEL)
    for factors in ([1.3, 1], [0.7, 1], [1, 1.3], [1, 0.7]):
        other = gss.vector_field(stations(100), smoothing=fit.smoothing * factors, **options, **KERNEL)
        assert other.score > fit.score


def test_gaps_and_zero_weights_drop_rows_and_a_common_weight_changes_only_sigma(field):
    extra = pd.DataFrame({"lat": [0, np.nan, 999], "lon": 0, "u": [np.nan, 1, 1], "v": 1}, index=list("abc"))
    data = pd.concat([stations(100), extra])
    fit = gss.vector_field(data, weights=[4] * 102 + [0], **KERNEL)
    assert (fit.nobs, fit.sigma) == (100, pytest.approx(2 * field.sigma, rel=1e-4))
    assert error(fit.fitted.to_numpy(), field.fitted.to_numpy()) < 1e-5
    assert fit.interval(extra[:2]).isna().all(axis=1).to_dict() == {"a": False, "b": True}
    assert fit.predict(extra[:0]).shape == (0, 6)


def test_rows_entered_twice_are_noted():
    with warns_of("near_interpolation", "the 30 rows that repeat"):
        gss.vector_field(pd.concat([stations(30)] * 2), **KERNEL)


def test_a_calm_is_noted():
    with warns_of("exact_response"):
        calm = gss.vector_field(stations(10).assign(u=0, v=0))
    assert not calm.predict().to_numpy().any()


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"lat": lambda d: d.lon}, {}, "not swapped"),
        ({"lat": 90}, {}, "4 or more distinct places"),
        ({"v": "calm"}, {}, "'v' must hold numbers"),
        ({"u": np.inf}, {}, "infinite"),
        ({"u": 1e200}, {}, "Rescale"),
        ({"v": [np.nan] + [1] * 9}, {"missing": "raise"}, "missing in"),
        ({}, {"lat": "latitude"}, "no column 'latitude'"),
        ({}, {"v": "u"}, "four different"),
        ({}, {"u": np.ones(10)}, "column's name"),
        ({}, {"radius": 0}, "radius=0"),
        ({}, {"m": 2}, "from 4 to 12"),
        ({}, {"range": 1e6}, "in degrees"),
        ({}, {"method": "loocv"}, "gml, gcv, ubr"),
        ({}, {"smoothing": 0}, "too light"),
        ({}, {"smoothing": {"rotation": 1}}, "Did you mean 'rotational'"),
    ],
)
def test_bad_input_is_refused(change, options, message):
    with pytest.raises(gss.GssError, match=message):
        gss.vector_field(stations(10).assign(**change), **options)


def test_summary_report_and_file(tmp_path):
    fit = gss.vector_field(stations(30).rename(columns={"u": "<u> $x^$"}), u="<u> $x^$", **KERNEL)
    assert json.loads(json.dumps(fit.summary().to_dict(), allow_nan=False))["nobs"] == 30
    page = fit.report()
    assert page.count("<img") == 6 and "<u>" not in page
    fit.save(tmp_path / "field.gss")
    for copy in (gss.load(tmp_path / "field.gss"), pickle.loads(pickle.dumps(fit))):
        pd.testing.assert_frame_equal(copy.interval(), fit.interval())
        assert str(copy.summary()) == str(fit.summary())
