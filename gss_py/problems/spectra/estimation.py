"""`spectrum`: the periodogram as rows for the engine, and the checks on what it finds."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from gss_py.arguments import choice, entry_point, number
from gss_py.budget import Budget
from gss_py.columns.layout import Layout, lay_out
from gss_py.columns.points import PointValues
from gss_py.data import Dropped, Rows, Scale, Schema
from gss_py.errors import DataError, FitError
from gss_py.fitting.outcome import model_of
from gss_py.fitting.ranks import RankPlanner
from gss_py.fitting.regression import smoother_for
from gss_py.fitting.solvers import solve_low_rank
from gss_py.fitting.working import Point, Start
from gss_py.formula import parse
from gss_py.likelihoods import likelihood_of
from gss_py.notes import Note
from gss_py.options import Options
from gss_py.posterior.model import Model, Observed
from gss_py.problems.spectra.cosines import EvenPeriodic
from gss_py.problems.spectra.periodogram import TRENDS, Ordinates, detrended, ordinates, periodogram
from gss_py.problems.spectra.record import FREQUENCY, SpectrumRecord
from gss_py.problems.spectra.result import Spectrum
from gss_py.problems.spectra.series import read_series
from gss_py.report.numbers import rough

METHODS = ("whittle", "log")
# An ordinate below this share of the mean power is only the rounding of the transform.
_ROUNDING = 1e-26
_FALSE_ALARM = 1e-3
_LEAKAGE = 2.5


@entry_point
def spectrum(
    series: Any,
    *,
    rate: float | None = None,
    method: str = "whittle",
    detrend: str = "mean",
    taper: float = 0.0,
    df: float | None = None,
) -> Spectrum:
    """Estimate a stationary series' power spectral density, with a periodic spline for its logarithm.

    The density is one-sided: its integral from 0 to rate/2 is the variance.

    Args:
        series: Evenly spaced values. A pandas Series' index gives the rate and its unit.
        rate: The number of values per unit of time, in place of the index's. Frequencies are cycles per unit.
        method: "whittle" for Whittle's likelihood, or "log" to smooth the bias-corrected log periodogram.
        detrend: Remove the "mean", or a "linear" trend.
        taper: The share of the series, from 0 to 1, that a cosine bell lowers towards its two ends. It keeps
            strong frequencies from leaking into weak ones.
        df: A target for the effective degrees of freedom, in place of automatic smoothing: by GML
            for "whittle", and by unbiased risk for "log".
    """
    method, detrend = choice("method", method, METHODS), choice("detrend", detrend, TRENDS)
    taper, df = _share(taper), None if df is None else number("df", df, 0)
    given = read_series(series, rate)
    values = detrended(given.values, detrend, given.name)
    power = _above_rounding(periodogram(values, taper), given.name)
    model = _fit(ordinates(power, len(values), taper, on_log_scale=True), df if method == "log" else None)
    if method == "whittle":
        model = _fit(ordinates(power, len(values), taper, on_log_scale=False), df, start=model)
    options = {"rate": rate and given.rate, "method": method, "detrend": detrend, "taper": taper, "df": df}
    record = SpectrumRecord(
        model=model,
        name=given.name,
        size=len(values),
        rate=given.rate,
        unit=given.unit,
        power=power,
        variance=float(values.var()),
        options={name: value for name, value in options.items() if value},
    )
    record = replace(record, notes=tuple(_notes(record, values)))
    return Spectrum(record)._announced()


def _share(taper: Any) -> float:
    if (
        isinstance(taper, bool)
        or not isinstance(taper, int | float | np.number)
        or not 0 <= float(taper) <= 1
    ):
        raise FitError(f"taper={taper!r} will not do: give a number from 0 to 1, such as 0.2.")
    return float(taper)


def _above_rounding(power: np.ndarray, name: str) -> np.ndarray:
    """Whole numbers can cancel exactly at a frequency or two, and a zero has no logarithm."""
    vanished = power <= _ROUNDING * power.mean()
    if vanished.sum() > max(2, 0.2 * len(power)):
        raise DataError(
            f"{name} has no power at {vanished.sum():,} of its {len(power):,} frequencies, as when it "
            "repeats exactly. Such a series has lines, not a spectral density. Use scipy.signal.periodogram."
        )
    kept = np.flatnonzero(~vanished)
    return np.where(vanished, 0.01 * np.interp(np.arange(len(power)), kept, power[kept]), power)


def _fit(given: Ordinates, df: float | None, start: Model | None = None) -> Model:
    """Least squares with a known variance; or, from that `start`, the gamma likelihood that is Whittle's."""
    count, scales = len(given.response), {FREQUENCY: Scale()}
    if df is not None and not 1 <= df <= count / 2:
        raise FitError(f"df={df:g} is out of reach for {count:,} frequencies: give 1 to {count / 2:g}.")
    rows = Rows.of({FREQUENCY: given.frequencies}, given.response, given.weights)
    if start is None:
        periodic = lay_out(
            parse(f"power ~ s({FREQUENCY}, period=1)"), Schema(scales, scales), rows, {}
        ).design
        design, point = replace(periodic, margins=(EvenPeriodic(2),)), None
        options = Options(method="ubr", sigma=1.0, df=df, solver="lowrank")
    else:
        design, point = (
            start.design,
            Point(PointValues(start.design, start.basis), start.posterior.coefficients),
        )
        options = Options(df=df, solver="lowrank", family=replace(likelihood_of("gamma"), scale=1.0))
    likelihood, budget = options.family.prepared(rows, "power"), Budget()
    smoother = smoother_for(design, rows, likelihood, options, np.array([np.nan]), budget)
    solved = solve_low_rank(
        smoother, RankPlanner(Layout.of(design, rows), rows, budget), Start(likelihood, point)
    )
    observed = Observed(Dropped(count, 0, 0, {}), rows.total_weight, rows.weights is not None, None)
    return model_of(smoother, solved, observed)


def _notes(record: SpectrumRecord, values: np.ndarray) -> Iterator[Note]:
    name, power = record.name, record.power
    ratios = power / record.smooth
    top = int(ratios.argmax())
    # The real transform at the frequency ½ has twice the variance.
    if ratios[top] > np.log(len(power) / _FALSE_ALARM) * (1 + (record.frequencies[top] == 0.5)):
        frequency = record.frequencies[top] * record.rate
        unit = f" {record.unit}s" if record.unit else ""
        yield Note(
            "spectral_line",
            f"The periodogram of {name} is {rough(ratios[top])} times the smooth spectrum at the "
            f"frequency {rough(frequency)} (period {rough(1 / frequency)}{unit}). That is a line, which "
            "smoothing blurs. Remove the trend or the exact cycle first, for instance with ssanova and "
            "s(t, period=).",
        )
    if _leaks(power, periodogram(values, 1.0), record):
        remedy = "a larger taper, up to 1" if "taper" in record.options else "taper=0.2"
        yield Note(
            "leakage",
            f"Power leaks from the strong frequencies of {name} into the weak ones, whose level is "
            f"overstated. Give {remedy}, and remove any trend.",
        )
    if not record.model.search.converged:
        yield Note(
            "not_converged",
            f"The search for the smoothing of {name}'s spectrum did not converge. Give df=, or method='log'.",
        )


def _leaks(power: np.ndarray, tapered: np.ndarray, record: SpectrumRecord) -> bool:
    """Whether a full taper lowers the weakest quarter of the spectrum by more than chance."""
    weakest = np.argsort(record.smooth)[: len(power) // 4]
    drop = np.log(power[weakest] / tapered[weakest].clip(1e-300)).mean()
    return bool(drop > np.log(_LEAKAGE) + 5 / np.sqrt(len(weakest)))
