"""Densities from samples and from histograms.

`sample` reads the input. `cells` counts it, `scaling` chooses each variable's `axes`, and `counting` fits
the log density to the counts. That fit is a `log_spline`; `areas` holds the histospline that keeps every
area. Either is integrated by `quadrature`, and shown by `result`, `words` and `figures`.
"""

from gss_py.problems.densities.estimation import density, histospline
from gss_py.problems.densities.result import Density

__all__ = ["Density", "density", "histospline"]
