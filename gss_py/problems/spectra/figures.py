"""A spectrum's panels: the estimate over the periodogram, and the check of one against the other."""

from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from gss_py.columns.sampling import spread
from gss_py.problems.spectra.record import SpectrumRecord
from gss_py.problems.spectra.words import frequency_unit
from gss_py.report.figures import style
from gss_py.report.figures.style import BLUE, FAINT, GREY, INK, ORANGE
from gss_py.report.numbers import rough
from gss_py.report.outline import Drawing

_MOST_DOTS, _MOST_LABELS = 3000, 3
# The 95% point of Kolmogorov's distribution.
_KOLMOGOROV = 1.358


def drawings(record: SpectrumRecord, band: pd.DataFrame, peaks: pd.DataFrame) -> list[Drawing]:
    highest = rough(band["fit"].idxmax())
    return [
        Drawing(
            partial(_draw_spectrum, record, band, peaks),
            f"The spectrum of {record.name} over its periodogram, highest near the frequency {highest}.",
            "The dots are the periodogram, and the band holds 95% limits. Distinct peaks show their period.",
        ),
        Drawing(
            partial(_draw_check, record),
            "The running share of the periodogram over the smooth spectrum, against frequency.",
            "If the spectrum leaves nothing out, the line stays within the band. A step is an exact cycle.",
        ),
    ]


def _frame(ax: Axes, record: SpectrumRecord, title: str, y_label: str) -> None:
    style.frame(ax, title, f"Frequency ({frequency_unit(record)})", y_label)
    style.number_ticks(ax.xaxis)
    ax.set_xlim(0, record.rate / 2)


def _draw_spectrum(record: SpectrumRecord, band: pd.DataFrame, peaks: pd.DataFrame, ax: Axes) -> None:
    _frame(ax, record, f"Spectrum of {record.name}", "Power density")
    shown = np.union1d(spread(len(record.power), _MOST_DOTS), np.argsort(record.power / record.smooth)[-20:])
    power = record.power[shown] / record.rate
    style.dots(ax, record.frequencies[shown] * record.rate, power)
    ax.fill_between(band.index, band["lower"], band["upper"], color=BLUE, alpha=0.2, linewidth=0)
    ax.plot(band.index, band["fit"], color=BLUE, linewidth=1.8)
    ax.set_yscale("log")
    ax.set_ylim(band["lower"].min() / 50, 4 * max(band["upper"].max(), power.max()))
    for peak in peaks[peaks["distinct"] & (peaks["frequency"] > 0)].head(_MOST_LABELS).itertuples():
        ax.plot(peak.frequency, peak.power, "o", color=ORANGE, markersize=4.5, clip_on=False)
        side = "right" if peak.frequency > 0.45 * record.rate else "left"
        ax.annotate(
            rough(peak.period),
            (peak.frequency, peak.power),
            (-5 if side == "right" else 5, 7),
            textcoords="offset points",
            ha=side,
            fontsize=style.SMALL,
            color=INK,
        )


def _draw_check(record: SpectrumRecord, ax: Axes) -> None:
    _frame(ax, record, "What the spectrum leaves", "Running share of the ratio")
    ratios, ends = record.power / record.smooth, np.array([0, record.rate / 2])
    shown = np.unique(np.linspace(0, len(ratios) - 1, _MOST_DOTS).astype(int))
    reach, even = _KOLMOGOROV / np.sqrt(len(ratios)), np.array([0.0, 1.0])
    ax.fill_between(ends, even - reach, even + reach, color=FAINT, linewidth=0)
    ax.plot(ends, even, color=GREY, linewidth=0.8)
    ax.plot(record.frequencies[shown] * record.rate, (np.cumsum(ratios) / ratios.sum())[shown], color=BLUE)
    ax.set_ylim(0, 1)
