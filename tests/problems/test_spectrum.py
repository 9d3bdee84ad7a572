"""Spectra, against SciPy's periodogram, a dense solve, and autoregressions whose spectra are known."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, optimize, signal
from simulate import warns_of
from statsmodels.datasets import sunspots

import gss_py as gss

CYCLE = [1, -1.3, 0.8]


def autoregression(poles, size, seed=0):
    return signal.lfilter([1], poles, np.random.default_rng(seed).normal(size=size + 500))[500:]


def truth(poles, frequencies):
    return 2 * np.abs(signal.freqz(1, poles, frequencies, fs=1)[1]) ** 2


X = autoregression(CYCLE, 400)


@pytest.fixture(scope="module")
def sun():
    return gss.spectrum(sunspots.load_pandas().data.set_index("YEAR")["SUNACTIVITY"])


def test_the_sunspots_peak_at_eleven_years(sun):
    assert 10 < 1 / sun.fitted.idxmax() < 11.5
    top = sun.peaks().iloc[0]
    assert 10 < top.period < 11.5
    assert top.distinct
    assert top.power >= sun.predict(np.linspace(0, 0.5, 2000)).max() * (1 - 1e-6)


@pytest.mark.parametrize(("detrend", "taper"), [("mean", 0), ("linear", 0.3)])
def test_the_periodogram_is_scipys(detrend, taper):
    ours = gss.spectrum(X[:399], rate=50, detrend=detrend, taper=taper).periodogram
    frequencies, power = signal.periodogram(
        X[:399], 50, ("tukey", taper), detrend=detrend.replace("mean", "constant")
    )
    assert_allclose(ours.index, frequencies[1:])
    assert_allclose(ours, power[1:], rtol=1e-8)


@pytest.mark.parametrize("method", ["whittle", "log"])
def test_it_is_the_penalised_fit_on_every_cosine(method):
    estimate = gss.spectrum(X[:201], method=method, df=9)
    power, waves = estimate.periodogram.to_numpy(), np.arange(100)
    columns = np.cos(2 * np.pi * np.outer(estimate.frequencies, waves))

    def smoother(log_penalty):
        return columns @ np.linalg.solve(
            columns.T @ columns + np.diag(np.exp(log_penalty) * waves**4), columns.T
        )

    influence = smoother(optimize.brentq(lambda value: np.trace(smoother(value)) - 9, -15, 10))
    logs = influence @ (np.log(power) + np.euler_gamma)
    for _ in range(100 if method == "whittle" else 0):
        logs = influence @ (logs + power / np.exp(logs) - 1)
    band, variance = estimate.interval(), 1 if method == "whittle" else np.pi**2 / 6
    assert_allclose(np.log(band.fit), logs, atol=0.02)
    assert_allclose(band.se / band.fit, np.sqrt(variance * np.diag(influence)), rtol=0.02)
    assert_allclose(estimate.fitted, band.fit, rtol=1e-9)


@pytest.mark.parametrize("method", ["whittle", "log"])
@pytest.mark.parametrize("poles", [[1], [1, -0.7], CYCLE], ids=["white", "AR(1)", "AR(2)"])
def test_known_spectra_are_recovered_and_covered(poles, method):
    errors, coverage = [], []
    for seed in range(10):
        band = gss.spectrum(autoregression(poles, 1024, seed), method=method).interval()
        known = truth(poles, band.index.to_numpy())
        errors.append(np.log(band.fit / known))
        coverage.append((band.lower < known) & (known < band.upper))
    assert abs(np.mean(errors)) < 0.06
    assert np.std(errors) < 0.24
    assert np.mean(coverage) > 0.85


def test_a_long_series_is_precise_and_its_area_is_the_variance():
    series = autoregression(CYCLE, 200_001)
    estimate, grid = gss.spectrum(series), np.linspace(0, 0.5, 1001)
    assert np.std(np.log(estimate.predict(grid) / truth(CYCLE, grid))) < 0.03
    assert integrate.trapezoid(estimate.predict(grid), grid) == pytest.approx(series.var(), rel=0.005)


def test_rate_units_and_direction():
    plain, scaled = gss.spectrum(X), gss.spectrum(1e6 * X[::-1] + 1e7, rate=250)
    assert_allclose(scaled.frequencies, 250 * plain.frequencies)
    assert_allclose(scaled.interval() * 250 / 1e12, plain.interval(), rtol=1e-4)
    assert scaled.peaks().period[0] == pytest.approx(plain.peaks().period[0] / 250, rel=1e-5)


@pytest.mark.parametrize(
    ("index", "rate", "unit"),
    [
        (pd.date_range("2001", periods=400, freq="MS"), 12, "year"),
        (pd.period_range("1900", periods=400, freq="Q"), 4, "year"),
        (pd.date_range("2001", periods=400, freq="W"), 1 / 7, "day"),
        (pd.date_range("2001", periods=400, freq="D", tz="Europe/Paris"), 1, "day"),
        (pd.bdate_range("2001", periods=400), 1, "business day"),
        (pd.timedelta_range(0, periods=400, freq="10ms"), 100, "second"),
        (np.arange(400) * 0.25, 4, None),
    ],
)
def test_the_index_gives_the_rate(index, rate, unit):
    estimate = gss.spectrum(pd.Series(X, index))
    assert (estimate.rate, estimate.unit) == (pytest.approx(rate), unit)


def test_a_simultaneous_band_is_wider_but_less_than_bonferronis(sun):
    each, whole = sun.interval(), sun.interval(kind="simultaneous")
    bound = sun.interval(level=1 - 0.05 / len(each))
    assert ((each.upper < whole.upper) & (whole.upper < bound.upper)).all()


def test_leakage_gets_a_note_and_a_taper_cures_it():
    poles = [1, -2.7607, 3.8106, -2.6535, 0.9238]
    series = autoregression(poles, 1024)
    with warns_of("leakage"):
        gss.spectrum(series)
    assert gss.spectrum(series, taper=0.3).predict(0.4) == pytest.approx(truth(poles, [0.4])[0], rel=0.4)


def test_a_line_gets_a_note():
    with warns_of("spectral_line", "period 8"):
        gss.spectrum(0.5 * np.sin(np.arange(2000) * np.pi / 4) + autoregression([1], 2000))


def test_the_shortest_white_noise_has_no_peak():
    assert "no distinct peak" in str(gss.spectrum(autoregression([1], 16)).summary())


def test_summary_plot_report_and_saving(sun, tmp_path):
    facts = json.loads(json.dumps(sun.summary().to_dict(), allow_nan=False))
    assert sum(peak["share"] for peak in facts["peaks"]) == pytest.approx(1)
    x, y = max((line.get_data() for line in sun.plot().axes[0].lines), key=lambda line: len(line[0]))
    assert_allclose(y, sun.predict(np.asarray(x)))
    sun.save(tmp_path / "sun.gss")
    loaded = gss.load(tmp_path / "sun.gss")
    assert_array_equal(loaded.interval(), sun.interval())
    assert "highest at a period of 10.5" in loaded.report()


@pytest.mark.parametrize(
    ("series", "options", "message"),
    [
        (X[:10], {}, "at least 16"),
        (np.append(X, np.nan), {}, "missing"),
        (np.append(X, np.inf), {}, "infinite"),
        (np.ones(50), {}, "constant"),
        (np.arange(50), {"detrend": "linear"}, "straight line"),
        (np.tile([1, 2, 4, 0], 20), {}, "repeats exactly"),
        (["a", "b"] * 20, {}, "number"),
        (X.reshape(-1, 2), {}, "x"),
        (pd.DataFrame({"a": X, "b": X}), {}, "one series"),
        (pd.Series(X).drop(7), {}, "from 6 to 8"),
        (X, {"rate": 0}, "rate"),
        (X, {"method": "welch"}, "whittle"),
        (X, {"taper": 2}, "taper=2"),
        (X, {"df": 500}, "out of reach"),
    ],
)
def test_bad_input(series, options, message):
    with pytest.raises(gss.GssError, match=message):
        gss.spectrum(series, **options)


def test_a_frequency_beyond_half_the_rate_is_refused(sun):
    with pytest.raises(gss.DataError, match="give 1/p"):
        sun.predict(11)
