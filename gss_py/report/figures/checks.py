"""Draws the diagnostics, and the scores of a comparison."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from gss_py.inference.overview.calibration import Calibration
from gss_py.inference.overview.checks import PlottedResiduals
from gss_py.report.figures import style
from gss_py.report.figures.style import BLUE, ORANGE
from gss_py.report.wording import LOG_SCALE, Wording


def _frame(ax: Axes, title: str, x_label: str, y_label: str) -> None:
    style.frame(ax, title, x_label, y_label)
    style.number_ticks(ax.xaxis, 5)
    style.number_ticks(ax.yaxis)


def _scatter(ax: Axes, residuals: PlottedResiduals, along: np.ndarray) -> None:
    style.zero_line(ax)
    style.dots(ax, along, residuals.standardised)
    ax.plot(*residuals.running_mean(along), color=ORANGE, linewidth=1.6, zorder=3)


def against_fitted(ax: Axes, residuals: PlottedResiduals, wording: Wording) -> None:
    logarithms = _suits_logarithms(residuals.fitted, wording)
    _frame(ax, "Residuals against fitted values", wording.fitted + LOG_SCALE * logarithms, wording.residual)
    _scatter(ax, residuals, np.log(residuals.fitted) if logarithms else residuals.fitted)
    style.value_ticks(ax.xaxis, logarithms, 5)


def _suits_logarithms(means: np.ndarray, wording: Wording) -> bool:
    return wording.model.likelihood.link.name == "log" and bool(0 < 8 * means.min() < means.max())


def _with_bars(ax: Axes, x: np.ndarray, values: np.ndarray) -> None:
    ax.vlines(x, values[1], values[2], color=BLUE, linewidth=1.3, zorder=3)
    ax.plot(x, values[0], "o", color=BLUE, markersize=5, markeredgecolor="white", zorder=4)


def calibration(ax: Axes, groups: Calibration, wording: Wording) -> None:
    values = np.vstack([groups.fitted, groups.observed])
    logarithms = _suits_logarithms(values, wording)
    values, scale = np.log(values) if logarithms else values, LOG_SCALE * logarithms
    _frame(ax, "Calibration", wording.fitted + scale, wording.observed + scale)
    ends = [values.min(), values.max()]
    ax.plot(ends, ends, color=style.GREY, linewidth=0.9)
    _with_bars(ax, values[0], values[1:])
    for ruler in (ax.xaxis, ax.yaxis):
        style.value_ticks(ruler, logarithms, 5)


def dispersion(ax: Axes, groups: Calibration, wording: Wording) -> None:
    logarithms = _suits_logarithms(groups.fitted, wording)
    _frame(ax, "Dispersion", wording.fitted + LOG_SCALE * logarithms, "Variance seen, over the model's")
    ax.axhline(1, color=style.GREY, linewidth=0.9)
    _with_bars(ax, np.log(groups.fitted) if logarithms else groups.fitted, groups.dispersion)
    style.value_ticks(ax.xaxis, logarithms, 5)
    ax.set_ylim(0, 1.08 * max(groups.dispersion.max(), 1.5))


def rootogram(ax: Axes, frequencies: np.ndarray, wording: Wording) -> None:
    """The bars of the counts seen hang from the curve of those expected."""
    (seen, expected), counts = np.sqrt(frequencies), np.arange(frequencies.shape[1])
    _frame(ax, "Rootogram", wording.response, "Square root of the number of rows")
    style.number_ticks(ax.xaxis, integer=True)
    ax.use_sticky_edges = False
    ax.bar(counts, seen, 0.8, expected - seen, color=BLUE, alpha=0.45, linewidth=0)
    style.zero_line(ax)
    ax.plot(counts, expected, "o-", color=ORANGE, linewidth=1.6, markersize=3.5)


def against_order(ax: Axes, residuals: PlottedResiduals, wording: Wording) -> None:
    _frame(ax, f"Residuals in {wording.order}", wording.place, wording.residual)
    _scatter(ax, residuals, residuals.places + 1)
    style.number_ticks(ax.xaxis, 5, integer=True)


def quantiles(ax: Axes, residuals: PlottedResiduals, wording: Wording) -> None:
    expected, observed, lower, upper = residuals.quantiles()
    _frame(ax, "Normal QQ plot", "Normal quantile", wording.residual)
    some = np.unique(np.searchsorted(expected, np.linspace(expected[0], expected[-1], 60)))
    ax.fill_between(expected[some], lower[some], upper[some], color=BLUE, alpha=0.16, linewidth=0)
    ax.plot(expected[[0, -1]], expected[[0, -1]], color=BLUE, linewidth=1)
    style.dots(ax, expected, observed, style.INK)


def autocorrelation(ax: Axes, correlations: np.ndarray, limit: float, raw: np.ndarray | None) -> None:
    """`raw` are the correlations before whitening."""
    lags = np.arange(1, len(correlations) + 1)
    _frame(ax, "Autocorrelation of the residuals", "Lag, in rows", "Correlation")
    style.number_ticks(ax.xaxis, integer=True)
    ax.axhspan(-limit, limit, color=BLUE, alpha=0.16, linewidth=0)
    style.zero_line(ax)
    ax.vlines(lags, 0, correlations, color=style.INK, linewidth=1.2)
    ax.plot(lags, correlations, "o", color=style.INK, markersize=3.5)
    if raw is not None:
        ax.plot(lags, raw, "o", color=ORANGE, markerfacecolor="none", markersize=4.5)
        correlations = np.append(correlations, raw)
    # A scale that shrank with the correlations would make trifles look large.
    reach = 1.1 * max(np.abs(correlations).max(), limit, 0.25)
    ax.set_ylim(-reach, reach)


def criterion(ax: Axes, profile: pd.DataFrame, wording: Wording) -> None:
    profile = profile[np.isfinite(profile["score"])]
    exponents, scores = np.log10(profile["factor"].to_numpy()), profile["score"].to_numpy()
    _frame(ax, f"{wording.score} against λ", "λ, relative to the fit's (smoother →)", wording.score)
    ax.plot(exponents, scores, color=BLUE, linewidth=1.9)
    style.decade_ticks(ax.xaxis, exponents)
    if wording.model.theta.any():
        chosen = np.abs(exponents).argmin()
        ax.plot(exponents[chosen], scores[chosen], "o", color=ORANGE, markersize=7, markeredgecolor="white")


def aic_differences(ax: Axes, differences: pd.Series) -> None:
    rank = np.arange(len(differences))
    _frame(ax, "Distance from the lowest AIC", "Difference in AIC", "")
    ax.axvspan(0, 2, color=BLUE, alpha=0.16, linewidth=0)
    ax.hlines(rank, 0, differences, color=style.GREY, linewidth=1.2)
    ax.plot(differences, rank, "o", color=BLUE, markersize=7, markeredgecolor="white")
    style.named_ticks(ax.yaxis, rank.tolist(), [f"Model {number}" for number in differences.index])
    ax.set_ylim(len(rank) - 0.4, -0.6)
