"""The periodogram, as a one-sided density per cycle per sample, and its ordinates as rows to smooth."""

from typing import NamedTuple

import numpy as np
from scipy.fft import rfft
from scipy.special import digamma, polygamma

from gss_py.budget import Budget
from gss_py.data.rows import refuse_extreme_size
from gss_py.errors import DataError

TRENDS = ("mean", "linear")
_ROUNDING = 1e-13


class Ordinates(NamedTuple):
    """Each `response` has the spectrum, or its logarithm, as its mean, and 1/`weights` as its variance."""

    frequencies: np.ndarray
    response: np.ndarray
    weights: np.ndarray


def detrended(values: np.ndarray, trend: str, name: str) -> np.ndarray:
    refuse_extreme_size(name, values, 1e20)
    rest = values - values.mean()
    if trend == "linear":
        time = np.linspace(-1, 1, len(values))
        rest -= time * (time @ rest) / (time @ time)
    if np.abs(rest).max() <= _ROUNDING * np.abs(values).max():
        shape = "a straight line" if trend == "linear" else "constant"
        raise DataError(f"{name} is {shape}, so it has no spectrum. Check that it is the series you meant.")
    return rest


def window(size: int, taper: float) -> np.ndarray:
    """Tukey's split cosine bell: `taper` is the share of the series that it lowers, half at each end."""
    from_end = np.minimum(np.arange(size), size - np.arange(size)) / size
    return np.sin(np.pi * np.minimum(from_end / taper, 0.5)) ** 2 if taper else np.ones(size)


def periodogram(values: np.ndarray, taper: float) -> np.ndarray:
    """2|Σ hₜxₜ exp(−2πijt/N)|²/Σhₜ² for j = 1 … ⌊N/2⌋. Even the one at ½ has the density as its mean."""
    heights = window(len(values), taper)
    return 2 * np.abs(rfft(heights * values)[1:]) ** 2 / (heights @ heights)


def ordinates(power: np.ndarray, size: int, taper: float, on_log_scale: bool) -> Ordinates:
    """Power over the spectrum is gamma with shape k = 1, or ½ at the frequency ½.

    Its logarithm has the mean ψ(k) − log k, minus Euler's constant for k = 1, and the variance ψ′(k).
    A taper correlates neighbours, which leaves them the information of fewer.
    """
    frequencies = np.arange(1, len(power) + 1) / size
    shapes = np.where(frequencies == 0.5, 0.5, 1.0)
    response, weights = power, shapes
    if on_log_scale:
        response, weights = np.log(power) - digamma(shapes) + np.log(shapes), 1 / polygamma(1, shapes)
    run = np.arange(len(power)) // -(-len(power) // Budget().spectrum_rows)
    totals, squares = np.bincount(run, weights), window(size, taper) ** 2
    means = (np.bincount(run, weights * values) / totals for values in (frequencies, response))
    return Ordinates(next(means), next(means), totals * squares.mean() ** 2 / np.mean(squares**2))
