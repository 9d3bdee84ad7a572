"""Smooth spectra: from a `series` to its `periodogram`, to a spline of `cosines`, to a `result`."""

from gss_py.problems.spectra.estimation import spectrum
from gss_py.problems.spectra.result import Spectrum

__all__ = ["Spectrum", "spectrum"]
