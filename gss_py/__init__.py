"""Smoothing-spline ANOVA models from R-style formulas.

>>> import gss_py as gss
>>> fit = gss.ssanova("y ~ s(x1) + s(x2) + ti(x1, x2) + lin(z)", data)
>>> print(fit.summary())
"""

from gss_py import interrupts  # noqa: F401 - it must come first
from gss_py._version import __version__
from gss_py.data import read_table
from gss_py.errors import DataError, FitError, FormulaError, GssError, GssWarning
from gss_py.fit import Fit, ssanova
from gss_py.fitting.constraints.constraint import Constraint
from gss_py.functionals.functional import Functional
from gss_py.loading import load
from gss_py.problems.densities import Density, density, histospline
from gss_py.problems.designs import SamplingPlan, design
from gss_py.problems.fields import VectorField, vector_field
from gss_py.problems.inverse import InverseFit, inverse
from gss_py.problems.nonlinear import NonlinearFit, nonlinear
from gss_py.problems.smoothest import SmoothestCurve, smoothest
from gss_py.problems.spectra import Spectrum, spectrum
from gss_py.selection import Selection, compare, select

__all__ = [
    "Constraint",
    "DataError",
    "Density",
    "Fit",
    "FitError",
    "FormulaError",
    "Functional",
    "GssError",
    "GssWarning",
    "InverseFit",
    "NonlinearFit",
    "SamplingPlan",
    "Selection",
    "SmoothestCurve",
    "Spectrum",
    "VectorField",
    "__version__",
    "compare",
    "density",
    "design",
    "histospline",
    "inverse",
    "load",
    "nonlinear",
    "read_table",
    "select",
    "smoothest",
    "spectrum",
    "ssanova",
    "vector_field",
]
