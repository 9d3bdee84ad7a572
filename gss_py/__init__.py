"""Smoothing-spline ANOVA models from R-style formulas.

>>> import gss_py as gss
>>> fit = gss.ssanova("y ~ s(x1) + s(x2) + ti(x1, x2) + lin(z)", data)
>>> print(fit.summary())
"""

from gss_py._version import __version__
from gss_py.data import read_table
from gss_py.errors import DataError, FitError, FormulaError, GssError, GssWarning
from gss_py.fit import Fit, ssanova
from gss_py.loading import load
from gss_py.problems.vector_field import VectorField, vector_field
from gss_py.selection import Selection, compare, select

__all__ = [
    "DataError",
    "Fit",
    "FitError",
    "FormulaError",
    "GssError",
    "GssWarning",
    "Selection",
    "VectorField",
    "__version__",
    "compare",
    "load",
    "read_table",
    "select",
    "ssanova",
    "vector_field",
]
