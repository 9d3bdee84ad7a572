"""Smoothing-spline ANOVA models from R-style formulas.

>>> import gss_py as gss
>>> fit = gss.ssanova("y ~ s(x1) + s(x2) + ti(x1, x2) + lin(z)", data)
>>> print(fit.summary())
"""

from gss_py._version import __version__

# ruff: noqa: F405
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

# The libraries take a second or two to import. They wait until a name is used, so that the command line is
# running, and can answer Ctrl-C, by then. Even `typing` is slow enough to avoid.
TYPE_CHECKING = False
if TYPE_CHECKING:
    from gss_py._public import *  # noqa: F403
else:

    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module 'gss_py' has no attribute {name!r}")
        from gss_py import _public

        return globals().setdefault(name, getattr(_public, name))

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__} - {"TYPE_CHECKING"})
