"""The public names, which the package takes from here when one is first used."""

# ruff: noqa: F401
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
