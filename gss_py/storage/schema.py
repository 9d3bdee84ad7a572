"""Format version 2: every kind of part that a file can hold, with its keys and their types.

Names of kinds and keys, and defaults, are the format and never change, whatever becomes of the classes.
A new option is a `Key` whose default is what earlier files meant, and a new margin is a `Kind`. Neither needs
a new version. `kinds` explains the notation, and docs/saving.md the stored posterior.
"""

from collections.abc import Callable
from functools import partial
from math import inf, isfinite, nan
from operator import attrgetter, methodcaller
from typing import Any, TypeVar

from numpy import ndarray
from pandas import DataFrame, Index, Series
from scipy.sparse import csr_array

from gss_py.columns.design import Component, Design
from gss_py.columns.random import RandomTerm
from gss_py.data import Dropped, Rows, Scale, Schema
from gss_py.data.source import Totals
from gss_py.engine import restoring
from gss_py.engine.constrained import ConstrainedSolution
from gss_py.engine.curve_solution import CurveSolution
from gss_py.engine.grouped import GroupedProducts
from gss_py.engine.kalman import Curve
from gss_py.engine.problem import Problem
from gss_py.engine.scatter import Scatter
from gss_py.engine.solution import ByFeatures, ByRows
from gss_py.errors import marked
from gss_py.formula import Expression, Formula
from gss_py.likelihoods import KINDS, Likelihood
from gss_py.likelihoods.covariance import Errors
from gss_py.likelihoods.links import LINKS, Link
from gss_py.likelihoods.spread import SPREADS
from gss_py.notes import Note
from gss_py.options import Options
from gss_py.posterior.base import Posterior
from gss_py.posterior.footprint import Footprint, Occupancy
from gss_py.posterior.grouped import GroupedPosterior
from gss_py.posterior.imposed import Imposed
from gss_py.posterior.model import Deviances, Model, Observed, Search, Shortfall
from gss_py.posterior.sandwich import SandwichPosterior
from gss_py.posterior.state_space import StateSpacePosterior
from gss_py.spaces.basis import Basis, EigenProducts, KernelSections
from gss_py.spaces.blend import Blend
from gss_py.spaces.capped import Capped, Leading
from gss_py.spaces.interval import Interval, Polynomials, SplineBasis
from gss_py.spaces.lspline import LSpline
from gss_py.spaces.margin import Eigenbasis, Margin, Measure, PenalisedMargin
from gss_py.spaces.matern import Matern
from gss_py.spaces.nominal import LevelBasis, Levels, Nominal
from gss_py.spaces.ordinal import Ordinal
from gss_py.spaces.parametric import Coding, Jump, Powers
from gss_py.spaces.periodic import Periodic
from gss_py.spaces.potentials import PotentialBasis, Potentials
from gss_py.spaces.products import Part
from gss_py.spaces.projected import Frame
from gss_py.spaces.regression_spline import RegressionSpline
from gss_py.spaces.sections import SectionBasis, Sectioned
from gss_py.spaces.sphere import Sphere
from gss_py.spaces.supplied import Supplied
from gss_py.spaces.thinplate import ThinPlate
from gss_py.storage.damage import require
from gss_py.storage.kinds import Key, Kind, OneOf
from gss_py.storage.versions import too_new

Stored = TypeVar("Stored", bound=type)


def _likelihood(name: str, with_spread: bool, **attributes: Any) -> Likelihood:
    if name not in KINDS:
        raise too_new(f"is of the family {name!r}")
    require(not with_spread or KINDS[name] in SPREADS, "its family has no spread")
    return (SPREADS[KINDS[name]] if with_spread else KINDS[name])(**attributes)


def _link(name: str, power: float | None) -> Link:
    if name not in (*LINKS, "power"):
        raise too_new(f"has the link {name!r}")
    link = Link(name, power)
    require(
        power and isfinite(power) if name == "power" else link == Link.named(name), "its link is impossible"
    )
    return link


def _scale(kind: str, **attributes: Any) -> Scale:
    if kind not in ("number", "factor", "date", "duration"):
        raise too_new(f"has a column of the kind {kind!r}")
    return Scale(kind, **attributes)  # type: ignore[arg-type]


def _curve(**attributes: Any) -> Curve:
    """A curve from version 1 has only the data that define it, and is smoothed when it is first used."""
    found = {name: attributes.pop(name) for name in _SMOOTHED}
    curve = Curve(**attributes)
    if all(value is None for value in found.values()):
        return curve
    m, size = curve.m, len(curve.knots)
    shapes = [getattr(found[name], "shape", None) for name in _SWEPT]
    require(
        shapes == [(m, size), (m, size - 1), (2, m * (m + 1) // 2, size), (2, m, size)]
        and all(value is not None for value in found.values()),
        "the arrays of its Curve do not match",
    )
    return restoring.smoothed(curve, **found)


def _grouped_products(effects: tuple[ndarray, ...], **attributes: Any) -> GroupedProducts:
    """Z′Z is stored by compressed rows, whose indices SciPy would otherwise take on trust."""
    matrix = csr_array(effects, (len(attributes["border"]),) * 2)
    matrix.check_format()
    return GroupedProducts(matrix, **attributes)


def _notes(part: Any) -> list[Note]:
    return [note if isinstance(note, Note) else Note("unknown", note) for note in part.notes]


_PAIR = float, float
_LEVELS = Key([str | int | float], ())
_NOTES = Key([Note], (), get=_notes)
_GUARDED_SIGMA = Key(float | None, None, cached=True)
_EIGENBASIS: dict[str, Any] = {"eigenvalues": ndarray, "trusted": int}
_ANCHORS = Key(Measure | None, None)
_PROJECTED: dict[str, Any] = {"frame": Frame, "anchors": Measure}
_SUMS: dict[str, Any] = {
    "coefficients": ndarray,
    **dict.fromkeys(("rss", "penalised_rss", "log_det", "residual_df"), float),
    **{name: Key(ndarray, get=methodcaller(name)) for name in ("null_edf", "subspace_edf")},
}
_FACTORISED: dict[str, Any] = {
    "problem": Problem,
    **dict.fromkeys(("theta", "factor", "scaled", "residual"), ndarray),
    **_SUMS,
}
_SWEPT = {
    "states": Key(ndarray | None, None, get=attrgetter("fit.states")),
    "high_derivatives": Key(ndarray | None, None, get=attrgetter("fit.high_derivatives")),
    "precisions": Key(ndarray | None, None, get=restoring.precisions),
    "level_pulls": Key(ndarray | None, None, get=restoring.level_pulls),
}
_SMOOTHED = {
    **_SWEPT,
    "intercept": Key(OneOf(_PAIR, None), None),
    **{
        name: Key(float | None, None, get=attrgetter(f"fit.{name}"))
        for name in ("rss", "penalty", "log_det", "residual_df")
    },
}
_RECOVERY: dict[str, Any] = {
    "model": Model,
    "box": ndarray,
    "observed": Series,
    "weights": ndarray | None,
    "fitted": ndarray,
    "along": Series | None,
    "cells": int,
    "quadrature_error": float,
    "notes": _NOTES,
}

# A line for each kind, or for each few keys, reads better than a line for each key.
# fmt: off
SCHEMA: dict[str, Kind] = {
    # A regression.
    "model": Kind(
        Model, posterior=Posterior, likelihood=Likelihood, options=Options, search=Search, observed=Observed,
        sigma=float, score=float, deviances=Deviances, imposed=Imposed, notes=_NOTES,
        guarded_sigma=_GUARDED_SIGMA, is_version_1=Key(bool, True),
    ),
    "options": Kind(
        Options,
        family=Likelihood,
        method=Key(str, "gml"),
        alpha=Key(float, 1.0),
        sigma=Key(float | None, None),
        smoothing=Key(OneOf(float, {str: float}, None), None),
        df=Key(float | None, None),
        solver=Key(str, "auto"),
        effort=Key(str, "full"),
        folds=Key(int | str | None, None),
        weights=Key(str | None, None),
        missing=Key(str, "drop"),
        ar1=Key(float | str | None, None),
        order=Key(str | None, None),
        groups=Key(str | None, None),
        variance_by=Key(str | None, None),
        covariance=Key(bool, False),
        bounds=Key(OneOf(_PAIR, None), None),
        vcov=Key(str, "model"),
        clusters=Key(str | None, None),
        average=Key(str, "domain"),
        quantile=Key(float | None, None),
        spread=Key(str | None, None),
        zeros=Key(str | None, None),
    ),
    "likelihood": Kind(
        Likelihood, _likelihood, name=str, link=Link, scale=float | None, shape=float | None, estimated=bool,
        with_spread=Key(bool, False, get=lambda family: type(family) in SPREADS.values()),
        average=float, floor=float, errors=Errors, parameters=Key([float], ()),
        arrays=Key({str: ndarray}, {}),
    ),
    "link": Kind(Link, _link, name=str, power=float | None),
    "errors": Kind(
        Errors, ar1=Key(float | None, None), step=Key(float, 1.0), regular=Key(bool, True),
        variances=Key(ndarray | None, None), root=Key(ndarray | None, None), log_det=Key(float, 0.0),
        new_variance=Key(float, 1.0), is_given=Key(bool, False),
    ),
    "search": Kind(
        Search, fixed=ndarray, left_out=ndarray, weight=float, steps=int, converged=bool, safeguards=[str],
        shortfall=Key(OneOf(Shortfall, None), None),
    ),
    "shortfall": Kind(
        Shortfall, short=ndarray, unfinished=ndarray, tail_share=ndarray, taming=Key(float, 1.0)
    ),
    "deviances": Kind(Deviances, excess=Key(float, 0.0), null=Key(float, nan), saturated=Key(float, nan)),
    "imposed": Kind(
        Imposed, statements=Key([str], ()), terms=Key([int], ()), limits=Key(_PAIR, (-inf, inf)),
        listed=Key(bool, False),
    ),
    "note": Kind(Note, code=str, text=Key(str, get=marked)),

    # Its posterior.
    "posterior": Kind(
        Posterior, design=Design, basis=Basis,
        solution=OneOf("solution/by-features", "solution/by-rows", "solution/constrained"),
    ),
    "posterior/state-space": Kind(StateSpacePosterior, design=Design, basis=Basis, solution=CurveSolution),
    "posterior/sandwich": Kind(
        SandwichPosterior, design=Design, basis=Basis, meat=ndarray, jackknife=ndarray, units=int,
        solution=OneOf("solution/by-features", "solution/by-rows"),
    ),
    "posterior/grouped": Kind(
        GroupedPosterior, design=Design, basis=Basis, products=GroupedProducts, roots=[ndarray],
        means=[float], squares=[float], misfit=float,
        solution=OneOf("solution/by-features", "solution/by-rows", "solution/constrained"),
    ),
    "grouped-products": Kind(
        GroupedProducts, _grouped_products, border=ndarray, gram=ndarray, pulls=ndarray, shapes=[(int, int)],
        null_size=int, ranks=[int], n=int,
        effects=Key((ndarray,) * 3, get=attrgetter("effects.data", "effects.indices", "effects.indptr")),
    ),
    "problem": Kind(Problem, root=ndarray, null_size=int, ranks=[int], n=int),
    "solution/by-features": Kind(ByFeatures, partial(restoring.solution, ByFeatures), **_FACTORISED),
    "solution/by-rows": Kind(ByRows, partial(restoring.solution, ByRows), **_FACTORISED),
    "solution/constrained": Kind(
        ConstrainedSolution, restoring.constrained, free="solution/by-features", active=ndarray,
        pinned=ndarray, held_span=Key(ndarray, attribute="_held"),
        pinned_span=Key(ndarray, attribute="_pinned"), **_SUMS,
    ),
    "solution/state-space": Kind(
        CurveSolution, restoring.state_space, reduced="solution/by-features", curve=Curve
    ),
    "curve": Kind(
        Curve, _curve, knots=ndarray, weights=ndarray, means=ndarray, within=float, n=int, m=int, theta=float,
        **_SMOOTHED,
    ),

    # Its data.
    "observed": Kind(
        Observed, dropped=Dropped, weight=float, weighted=bool, rows=Rows | None, reduced=Problem | None,
        totals=Totals | None, scatter=Key(Scatter | None, None),
        footprint=Key(Footprint | None, None),
    ),
    "footprint": Kind(
        Footprint, lines={str: Occupancy}, pairs=[(str, str)], thin=[ndarray], limit=float,
        nodes=Key({str: ndarray}, {}),
    ),
    "footprint/line": Kind(Occupancy, cuts=ndarray, is_empty=ndarray, band=ndarray),
    "scatter": Kind(Scatter, rows=ndarray, sizes=ndarray, rest=ndarray),
    "rows": Kind(
        Rows, values={str: ndarray}, columns={str: ndarray}, response=ndarray | None, weights=ndarray | None,
        offset=ndarray | None, index=Index, new_labels=Key({str: ndarray}, {}),
        structure=Key({str: ndarray}, {}),
        gaps=Key({str: ndarray}, {}),
    ),
    "dropped": Kind(
        Dropped, total=int, missing=int, zero_weight=int, by_column={str: int},
        responses=Key((float, float, float), (0.0, 0.0, 0.0)),
    ),
    "totals": Kind(Totals, n=int, weight=float, log_weights=float, moments={str: _PAIR}),
    "schema": Kind(
        Schema, columns={str: Scale}, variables={str: Scale}, outcomes=_LEVELS,
        structure=Key({str: Scale}, {}),
        fills=Key({str: float}, {}), gapped=Key([str], ()),
    ),
    "scale": Kind(
        Scale, _scale, kind=Key(str, "number"), levels=_LEVELS, ordered=Key(bool, False),
        timezone=Key(str | None, None),
    ),

    # Its terms, their margins and their bases.
    "design": Kind(
        Design, formula=Formula, schema=Schema, margins=[Margin], inputs=[[Expression]],
        components=[Component], subspaces=[[Part]], subspace_labels=[str], centre=ndarray,
        response_centre=float, random=Key([RandomTerm], ()),
    ),
    "random-term": Kind(
        RandomTerm, term=int, grouping=int, effects=[[Part]], names=[[str]], labels=[str], sizes=[float],
        correlated=int, subspaces=[int], basis=EigenProducts | None, mixing=ndarray, held=[float],
    ),
    "component": Kind(
        Component, label=str, products=[[int]], null=[int], subspaces=[int], names=[str],
        indicators=Key([int], ()),
    ),
    "part": Kind(Part, margin=int, penalised=bool),
    "measure": Kind(Measure, sites=ndarray, mass=ndarray),
    "frame": Kind(Frame, lower=ndarray, upper=ndarray, centre=ndarray, scale=ndarray, unit=float),
    "margin/blend": Kind(Blend, margins=[Margin], products=[[int]], weights=ndarray),
    "margin/capped": Kind(Capped, whole=PenalisedMargin, basis=Leading),
    "margin/coding": Kind(Coding, table=ndarray, anchors=_ANCHORS),
    "margin/even-periodic": Kind(m=int),
    "margin/interval": Kind(Interval, lower=float, upper=float, m=int, anchors=_ANCHORS),
    "margin/jump": Kind(Jump, at=float, order=int),
    "margin/l-spline": Kind(LSpline, **_PROJECTED, coefficients=[float]),
    "margin/levels": Kind(Levels, count=int, anchors=_ANCHORS),
    "margin/matern": Kind(Matern, **_PROJECTED, m=int, nu=float, range=float),
    "margin/nominal": Kind(Nominal, count=int, anchors=_ANCHORS),
    "margin/ordinal": Kind(Ordinal, count=int, anchors=_ANCHORS),
    "margin/periodic": Kind(Periodic, period=float, m=int, anchors=_ANCHORS),
    "margin/polynomials": Kind(Polynomials, lower=float, upper=float, m=int, anchors=_ANCHORS),
    "margin/powers": Kind(Powers, centre=float, scale=float, coefficients=ndarray),
    "margin/regression-spline": Kind(RegressionSpline, breaks=ndarray, coefficients=ndarray, cyclic=bool),
    "margin/sphere": Kind(Sphere, m=int, anchors=_ANCHORS),
    "margin/supplied": Kind(Supplied, **_PROJECTED, m=int, name=str, function=Callable),
    "margin/thin-plate": Kind(ThinPlate, **_PROJECTED, m=int),
    "basis/eigen-products": Kind(
        EigenProducts, subspaces=[[Part]], eigenbases={int: Eigenbasis}, picks=[ndarray]
    ),
    "basis/kernel-sections": Kind(
        KernelSections, subspaces=[[Part]], sites=[{int: ndarray}], roots=[ndarray]
    ),
    "eigenbasis/cosines": Kind(**_EIGENBASIS),
    "eigenbasis/leading": Kind(Leading, **_EIGENBASIS, whole=Eigenbasis),
    "eigenbasis/levels": Kind(LevelBasis, **_EIGENBASIS, table=ndarray),
    "eigenbasis/sections": Kind(
        SectionBasis, **_EIGENBASIS, margin=Sectioned, sites=ndarray, coefficients=ndarray
    ),
    "eigenbasis/splines": Kind(
        SplineBasis, **_EIGENBASIS, margin=Interval, knots=ndarray, coefficients=ndarray, level_variance=float
    ),

    # The other results.
    "density": Kind(
        shape=OneOf("density/log-spline", "density/area-spline"), names=[str], scales=[Scale], call=str,
        notes=_NOTES, dropped=Key(int, 0), from_histogram=Key(bool, False),
    ),
    "density/area-spline": Kind(cells="density/cells"),
    "density/axis": Kind(
        support=_PAIR, warp=Key(OneOf(_PAIR, None), None), box=Key(_PAIR, (0.0, 1.0)),
        plateau=Key(_PAIR, (-inf, inf)), spread=Key(float, 1.0), found=Key((bool, bool), (False, False)),
        periodic=Key(bool, False), is_shaped=Key(bool, False),
    ),
    "density/cells": Kind(edges=[ndarray], counts=ndarray),
    "density/log-spline": Kind(
        model=Model, axes=["density/axis"], cells="density/cells", echoes={int: ndarray}
    ),
    "inverse": Kind(**_RECOVERY),
    "nonlinear": Kind(**_RECOVERY, parameters="indirect/parameters", steps=int),
    "indirect/parameters": Kind(names=[str], known=ndarray, rows=ndarray, covariance=ndarray),
    "sampling-plan": Kind(
        space=str, target=str, source=str, domain=str, fitted=DataFrame, given=DataFrame, new=DataFrame,
        variance=float, variance_before=float, weights=DataFrame | None, errors=ndarray | None,
        nodes=DataFrame, deviations=ndarray, on_globe=bool, from_table=bool, notes=_NOTES,
    ),
    "smoothest": Kind(
        x=ndarray, lower=ndarray, upper=ndarray, m=int, shapes=[str], powers=ndarray, breaks=ndarray,
        notes=_NOTES,
    ),
    "spectrum": Kind(
        model=Model, name=str, size=int, rate=float, unit=str, power=ndarray, variance=float,
        options={str: str | float}, notes=_NOTES,
    ),
    "vector-field": Kind(
        columns=(str, str, str, str), radius=float, stations="vector-field/stations", index=Index,
        dropped=Dropped, options=Options, basis=PotentialBasis,
        solution=OneOf("solution/by-features", "solution/by-rows"), converged=bool, notes=_NOTES,
        sigma=Key(float | None, None, cached=True), guarded_sigma=_GUARDED_SIGMA,
    ),
    "vector-field/basis": Kind(
        PotentialBasis, space=Potentials, sites=ndarray, coefficients=ndarray, eigenvalues=ndarray
    ),
    "vector-field/potentials": Kind(Potentials, m=int, range=float, origin=ndarray | None),
    "vector-field/stations": Kind(degrees=ndarray, winds=ndarray, weights=ndarray),
}
# fmt: on


def storable(name: str) -> Callable[[Stored], Stored]:
    """Name the class of a kind in `SCHEMA`, from a layer that storage cannot import.

    If the class has a method `check`, loading calls it, and it should `require` what evaluation takes on
    trust. A user's function is saved as its key's name, under which `load` asks for it in `context`.
    """

    def register(cls: Stored) -> Stored:
        if name not in SCHEMA:
            raise TypeError(f"The schema has no kind {name!r}.")
        # A module that is reloaded defines its classes again.
        holder = SCHEMA[name].cls or cls
        if (holder.__module__, holder.__name__) != (cls.__module__, cls.__name__):
            raise TypeError(f"The name {name!r} is taken by {holder.__name__}.")
        SCHEMA[name].cls = cls
        return cls

    return register


def kind_names() -> dict[type, str]:
    """By exact class, so that a new subclass is never saved as its parent. The families share one kind."""
    names = {kind.cls: name for name, kind in SCHEMA.items() if kind.cls}
    return names | dict.fromkeys([*KINDS.values(), *SPREADS.values()], "likelihood")
