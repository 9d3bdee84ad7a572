"""The only classes that a file can hold, under names that never change.

A class may move or be renamed in Python, but its name here is part of the format, and so are its fields.
"""

from gss_py.columns.design import Component, Design
from gss_py.data import Dropped, Rows, Scale, Schema
from gss_py.data.source import Totals
from gss_py.engine.kalman import Curve
from gss_py.engine.problem import Problem
from gss_py.likelihoods.covariance import Errors
from gss_py.options import Options
from gss_py.posterior.imposed import Imposed
from gss_py.posterior.model import Model
from gss_py.spaces.basis import EigenProducts, KernelSections
from gss_py.spaces.capped import Capped, Leading
from gss_py.spaces.interval import Interval, Polynomials, SplineBasis
from gss_py.spaces.lspline import LSpline
from gss_py.spaces.margin import Measure
from gss_py.spaces.matern import Matern
from gss_py.spaces.nominal import LevelBasis, Nominal
from gss_py.spaces.ordinal import Ordinal
from gss_py.spaces.parametric import Coding, Jump, Powers
from gss_py.spaces.periodic import Periodic
from gss_py.spaces.products import Part
from gss_py.spaces.projected import Frame
from gss_py.spaces.sections import SectionBasis
from gss_py.spaces.sphere import Sphere
from gss_py.spaces.supplied import Supplied
from gss_py.spaces.thinplate import ThinPlate

CLASSES: dict[str, type] = {
    "model": Model,
    "options": Options,
    "problem": Problem,
    "curve": Curve,
    "imposed": Imposed,
    "errors": Errors,
    "design": Design,
    "component": Component,
    "part": Part,
    "schema": Schema,
    "scale": Scale,
    "rows": Rows,
    "dropped": Dropped,
    "totals": Totals,
    "measure": Measure,
    "frame": Frame,
    "basis/eigen-products": EigenProducts,
    "basis/kernel-sections": KernelSections,
    "eigenbasis/leading": Leading,
    "eigenbasis/levels": LevelBasis,
    "eigenbasis/sections": SectionBasis,
    "eigenbasis/splines": SplineBasis,
    "margin/capped": Capped,
    "margin/coding": Coding,
    "margin/interval": Interval,
    "margin/jump": Jump,
    "margin/l-spline": LSpline,
    "margin/matern": Matern,
    "margin/nominal": Nominal,
    "margin/ordinal": Ordinal,
    "margin/periodic": Periodic,
    "margin/polynomials": Polynomials,
    "margin/powers": Powers,
    "margin/sphere": Sphere,
    "margin/supplied": Supplied,
    "margin/thin-plate": ThinPlate,
}
