"""A spectrum in words and tables."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from gss_py.errors import listing
from gss_py.problems.spectra.record import SpectrumRecord
from gss_py.report.numbers import fixed, number, percent, rough, whole
from gss_py.report.outline import Outline, Statistic
from gss_py.report.prose import var
from gss_py.report.tables import ReportTable, TableColumn

_MOST_PEAKS = 12


def frequency_unit(record: SpectrumRecord) -> str:
    return f"cycles per {record.unit or 'unit of time'}"


def outline(record: SpectrumRecord, peaks: pd.DataFrame) -> Outline:
    model, arguments = record.model, (f"{name}={value!r}" for name, value in record.options.items())
    columns = [
        TableColumn("frequency", "Frequency", number, f"in {frequency_unit(record)}"),
        TableColumn("period", "Period", number),
        TableColumn("power", "Power", rough, "the spectral density there"),
        TableColumn("lower", "Lower 95%", rough),
        TableColumn("upper", "Upper 95%", rough),
        TableColumn("share", "Share", percent, "of the variance, between the valleys on either side"),
        TableColumn(
            "distinct", "Distinct", _yes_or_no, "whether it stands above those valleys by more than chance"
        ),
    ]
    return Outline(
        title=f"Spectrum of {record.name}",
        statistics=[
            Statistic("Values", whole(record.size), f"{record.rate:.6g} per {record.unit or 'unit of time'}"),
            Statistic("Variance", number(record.variance), "about the area under the spectrum"),
            Statistic("edf", fixed(model.edf), "effective degrees of freedom: 1 for a flat spectrum"),
        ],
        findings=list(_findings(record, peaks)),
        tables={"Peaks": ReportTable("peaks", peaks, columns, _MOST_PEAKS)},
        values={
            "name": record.name,
            "nobs": record.size,
            "rate": record.rate,
            "unit": record.unit or None,
            "method": record.options["method"],
            "variance": record.variance,
            "edf": model.edf,
            "converged": model.search.converged,
        },
        method=list(_method(record)),
        call=f"estimate = gss.spectrum({', '.join(['series', *arguments])})",
    )


def _yes_or_no(value: bool) -> str:
    return "yes" if value else "no"


def _findings(record: SpectrumRecord, peaks: pd.DataFrame) -> Iterator[str]:
    name, distinct = var(record.name), peaks[peaks["distinct"]]
    unit = f" {record.unit}s" if record.unit else ""
    if distinct.empty:
        yield f"The spectrum of {name} has no distinct peak, so the series may well be white noise."
        return
    # A peak whose period is longer than the series is no cycle that the data could show.
    is_cycle = distinct["period"].to_numpy() < record.size / record.rate / 2
    cycles, top = distinct[is_cycle], distinct.iloc[0]
    if is_cycle[0]:
        yield (
            f"The spectrum of {name} is highest at a period of {rough(top['period'])}{unit}, which is "
            f"{rough(top['frequency'])} {frequency_unit(record)}. "
            f"That peak holds {percent(top['share'])} of the variance."
        )
    else:
        yield f"The spectrum of {name} is highest at the lowest frequencies: the series drifts slowly."
    if len(others := cycles.iloc[int(is_cycle[0]) :]):
        which = "is also a distinct peak at a period" if len(others) == 1 else "are also peaks at periods"
        yield f"There {which} of {listing(map(rough, others['period']))}{unit}."
    if is_cycle[0] and not np.all(is_cycle):
        yield "The power rises again at the lowest frequencies, which is a slow drift."


def _method(record: SpectrumRecord) -> Iterator[str]:
    options = record.options
    removed = "A linear trend" if options["detrend"] == "linear" else "The mean"
    tapered = (
        f", and a cosine bell tapered {options['taper']:.0%} of the series" if "taper" in options else ""
    )
    fitted = (
        "by Whittle's likelihood"
        if options["method"] == "whittle"
        else "to the log periodogram, with Euler's constant added to remove its bias"
    )
    criterion = "GML" if options["method"] == "whittle" else "Unbiased risk"
    smoothing = (
        f"It was smoothed to {options['df']:g} degrees of freedom"
        if "df" in options
        else f"{criterion} chose its smoothing"
    )
    yield (
        f"{removed} was removed{tapered}. The logarithm of the spectrum is a periodic cubic spline, fitted "
        f"{fitted}. {smoothing}. The limits are Bayesian, given the smoothing. They cover 95% of the true "
        "spectrum on average over the frequencies, and less at sharp peaks."
    )
    yield (
        f"The density is one-sided: its integral from 0 to {record.rate / 2:.6g} {frequency_unit(record)} "
        "is the variance. The series is taken to be stationary."
    )
