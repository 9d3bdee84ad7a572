"""Turns a smooth of the formula, and its variables' data, into a penalised margin."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gss_py.columns.margins import Built, points_of, refuse_constant
from gss_py.data import Rows, Scale, Schema
from gss_py.errors import DataError, FitError, FormulaError, listing
from gss_py.formula import Expression, Smooth
from gss_py.formula.kinds import default_order, lowest_order
from gss_py.notes import Note
from gss_py.spaces.interval import Interval, Polynomials
from gss_py.spaces.lspline import LSpline
from gss_py.spaces.margin import Measure, PenalisedMargin
from gss_py.spaces.matern import Matern
from gss_py.spaces.nominal import Levels, Nominal
from gss_py.spaces.ordinal import Ordinal
from gss_py.spaces.periodic import Periodic
from gss_py.spaces.projected import WIDENING, Frame, Projected
from gss_py.spaces.sphere import Sphere
from gss_py.spaces.supplied import Supplied
from gss_py.spaces.thinplate import ThinPlate

# What was chosen from the data, by `choice_key`: m for m="auto", or a Matérn range over the diameter.
Chosen = Mapping[str, float]

FIRST_RANGE = 0.25
_LARGEST_K = 1000
_MOST_POLYNOMIALS = 1000
_UNEVEN_AXES = 20.0
_RESOLVED = 1e-7
_FASTEST_RATE = 1e4
_CALENDAR = re.compile(r"\s*(\d+\.?\d*)?\s*(year|month|week|day|hour)s?\s*", re.IGNORECASE)
_DAYS = {"year": 365.2425, "month": 365.2425 / 12, "week": 7.0, "day": 1.0, "hour": 1 / 24}


class Undetermined(DataError, FitError):
    """The sites cannot tell a margin's unpenalised functions apart. A lower order may do."""


def choice_key(spec: Smooth) -> str:
    """Margins of different kinds can share a label, as in s(x, m="auto") + ti(s(x, kind="matern"), t)."""
    return f"range of {spec.label}" if spec.kind == "matern" else spec.label


def smooth_margin(spec: Smooth, rows: Rows, schema: Schema, chosen: Chosen, random: bool = False) -> Built:
    """A factor has `random` effects, or else effects that sum to zero."""
    scales = [schema.variables[variable.text] for variable in spec.variables]
    given = _Given(
        spec, points_of(rows, spec.variables), rows.weights, scales[0], chosen.get(choice_key(spec))
    )
    for variable, scale, x in zip(spec.variables, scales, given.points.T, strict=True):
        if scale.kind == "factor" and len(scales) > 1:
            raise FormulaError(
                f"{spec.label} needs numbers, but {variable.text} is a factor. Write s(x, "
                f"by={variable.text}) for a curve at each level, or te(x, {variable.text}) to shrink the "
                "curves together."
            )
        if spec.kind != "sphere" and (spec.kind != "thinplate" or len(scales) > 2):
            refuse_constant(spec.label, variable, x, scale)
    built = _factor(given, random) if given.scale.kind == "factor" else _BUILDERS[spec.kind](given)
    if built.measure is not None and spec.options.get("k", 0) > _LARGEST_K:
        raise FormulaError(f"k={spec.options['k']} in {spec.label} is above {_LARGEST_K}. Leave k out.")
    return replace(built, averages=not random and "domain" not in spec.options, k=spec.options.get("k"))


def refuse_off_the_globe(variables: tuple[Expression, ...], points: np.ndarray) -> None:
    latitude, longitude = (variable.text for variable in variables)
    beyond = points[np.abs(points[:, 0]) > 90, 0]
    if len(beyond):
        raise DataError(
            f"{latitude} is the latitude of s({latitude}, {longitude}), but has the value {beyond[0]:g}. "
            "Give the latitude first, in degrees from -90 to 90, and the longitude second."
        )


@dataclass(frozen=True, eq=False)
class _Given:
    """`scale` is the first variable's."""

    spec: Smooth
    points: np.ndarray
    weights: np.ndarray | None
    scale: Scale
    chosen: float | None

    @property
    def m(self) -> int:
        kind, dimension = self.spec.kind, self.points.shape[1]
        m = self.spec.options.get("m", default_order(kind, dimension))
        return max(int(self.chosen or 2), lowest_order(kind, dimension)) if m == "auto" else m

    @cached_property
    def sites(self) -> Measure:
        return Measure.of(self.points, self.weights)

    @cached_property
    def frame(self) -> Frame:
        return Frame.of(self.sites, self.spec.options.get("scale", False))

    def built(self, margin: PenalisedMargin, note: Note | None = None) -> Built:
        return Built(margin, self.spec.variables, margin.measure(self.points, self.weights), note=note)


def _factor(given: _Given, random: bool) -> Built:
    if given.spec.lent:
        raise FormulaError(
            f"{given.spec.label} is a factor's effect, where {next(iter(given.spec.lent))}= has no "
            "meaning. Remove the option, or make the column numeric."
        )
    return given.built(
        (Levels if random else Ordinal if given.scale.ordered else Nominal)(len(given.scale.levels))
    )


def _polynomial(given: _Given) -> Built:
    spec, m = given.spec, given.m
    lower, upper = _domain(spec, given.points[:, 0], given.scale)
    built = given.built(Interval(lower, upper, m))
    if built.distinct == 1:
        raise DataError(f"The data of {spec.label} are one point of its domain. Give a narrower domain=.")
    if built.distinct > m:
        return built
    shape = "a straight line" if built.distinct == 2 else f"a polynomial of degree {built.distinct - 1}"
    note = Note(
        "term_simplified",
        f"{spec.variables[0].text} has only {built.distinct} distinct values, so {spec.label} was simplified "
        f"to {shape}. Write it as a parametric term to say so yourself.",
    )
    return Built(Polynomials(lower, upper, built.distinct), spec.variables, note=note)


def _domain(spec: Smooth, x: np.ndarray, scale: Scale) -> tuple[float, float]:
    low, high = float(x.min()), float(x.max())
    if "domain" not in spec.options:
        return low - WIDENING * (high - low), high + WIDENING * (high - low)
    lower, upper = (scale.encode(end) for end in spec.options["domain"])
    if low < lower or high > upper:
        first, last = scale.decode(np.array([low, high]))
        raise DataError(
            f"{spec.variables[0].text} runs from {first} to {last}, outside domain={spec.options['domain']} "
            f"of {spec.label}. Widen the domain, or drop those rows."
        )
    return lower, upper


def _periodic(given: _Given) -> Built:
    spec, name, written = given.spec, given.spec.variables[0].text, given.spec.options["period"]
    period, note = _days(spec) if isinstance(written, str) else float(written), None
    if isinstance(written, str) and given.scale.kind == "number":
        raise DataError(
            f"period={written!r} of {spec.label} is a time span, but {name} holds numbers. Give a number in "
            f"the units of {name}, or make it a column of dates."
        )
    if not isinstance(written, str) and given.scale.kind != "number":
        note = Note(
            "period_in_days",
            f"period={written:g} of {spec.label} was read as days, since {name} is a {given.scale.kind}. "
            f'Give the unit, as in period="{written:g} days" or period="{written:g} hours".',
        )
    margin = Periodic(period, given.m)
    # A phase is known only as well as the value that it comes from.
    rounding = 1e-9 + 100 * np.finfo(float).eps * np.abs(given.points).max() / period
    if np.ptp(margin.embed(given.points), axis=0).max() <= rounding:
        raise DataError(
            f"Every value of {name} is at the same point of the cycle of period={written!r}, so {spec.label} "
            "cannot be estimated. Check the period and its units."
        )
    return given.built(margin, note or _too_narrow(given, margin, "s(x) without a period"))


def _too_narrow(given: _Given, margin: Periodic | Sphere, remedy: str) -> Note | None:
    """Data on a small arc see the kernel vary only in its last digits."""
    extent = np.linalg.norm(np.ptp(margin.embed(given.points), axis=0))
    if extent > 0.5 or extent**margin.smoothness > _RESOLVED:
        return None
    return Note(
        "narrow_arc",
        f"The data of {given.spec.label} span only {extent / (2 * np.pi):.2g} of a full turn, so with "
        f"m={margin.m} fine detail is lost to rounding. Use {remedy}, or the lowest m.",
    )


def _days(spec: Smooth) -> float:
    text = spec.options["period"]
    calendar = _CALENDAR.fullmatch(text)
    try:
        days = (
            float(calendar[1] or 1) * _DAYS[calendar[2].lower()]
            if calendar
            else Scale("duration").encode(text)
        )
    except DataError:
        days = 0.0
    if days <= 0:
        raise FormulaError(
            f"period={text!r} of {spec.label} is not a positive time span. Write it like "
            '"1 year", "7 days" or "12h 25min", or give a number without quotation marks.'
        )
    return days


def _sphere(given: _Given) -> Built:
    spec = given.spec
    first, second = (variable.text for variable in spec.variables)
    if first.lower().startswith(("lon", "lng")) and second.lower().startswith("lat"):
        raise FormulaError(
            f"{spec.label} is on the sphere, where latitude comes first. "
            f'Write s({second}, {first}, kind="sphere").'
        )
    refuse_off_the_globe(spec.variables, given.points)
    margin = Sphere(given.m)
    built = given.built(margin, _too_narrow(given, margin, "a thin-plate spline of projected coordinates"))
    if built.distinct == 1:
        raise DataError(f"The data of {spec.label} are all at one place. Remove the term.")
    return built


def _thin_plate(given: _Given) -> Built:
    flat = np.flatnonzero(np.ptp(given.points, axis=0) == 0)
    if len(flat):
        raise DataError(
            f"The sites of {given.spec.label} lie on one line: {given.spec.variables[flat[0]].text} is "
            "constant in the rows used. Smooth over the other variable alone."
        )
    return _drifting(given, ThinPlate(given.frame, given.frame.anchors(given.sites), given.m))


def _matern(given: _Given) -> Built:
    options, frame = given.spec.options, given.frame
    distance = options.get("range", (given.chosen or FIRST_RANGE) * frame.diameter)
    if not 1e-6 < distance / frame.diameter < 100:
        raise DataError(
            f"range={distance:g} of {given.spec.label} is out of all proportion to its sites, which are up "
            f"to {frame.diameter:.4g} apart. Check its units, or leave it out to have it estimated."
        )
    margin = Matern(frame, frame.anchors(given.sites), given.m, options.get("nu", 1.5), distance)
    return _drifting(given, margin)


def _supplied(given: _Given) -> Built:
    kernel = given.spec.options["kernel"]
    margin = Supplied(given.frame, given.frame.anchors(given.sites), given.m, kernel.name, kernel.function)
    built = _drifting(given, margin)
    if flaw := margin.flaw():
        raise FitError(
            f"kernel={kernel.name} of {given.spec.label} {flaw}. Give a covariance, or a generalised "
            "covariance together with the m that it needs."
        )
    return built


def _drifting(given: _Given, margin: Projected) -> Built:
    """The checks that margins with a polynomial drift share."""
    spec, m, dimension = given.spec, given.m, given.points.shape[1]
    if margin.null_size > _MOST_POLYNOMIALS:
        raise Undetermined(
            f"{spec.label} with m={m} has {margin.null_size:,} unpenalised polynomials; the limit is "
            f'{_MOST_POLYNOMIALS:,}. Use fewer variables, a lower m, or kind="matern".'
        )
    _refuse_few_sites(given, margin)
    if not margin.is_determined:
        flat = {2: "on one line", 3: "in one plane"}.get(dimension, "in one hyperplane")
        if m == 2 or not ThinPlate(margin.frame, margin.anchors, 2).is_determined:
            raise Undetermined(
                f"The sites of {spec.label} lie {flat}, so the slope across it cannot be estimated. Drop a "
                "variable, or smooth along the sites."
            )
        raise Undetermined(
            f"The sites of {spec.label} do not determine the polynomials of degree {m - 1} that m={m} leaves "
            "unpenalised, as when they lie on a circle or on a few lines. Use a lower m."
        )
    return given.built(margin, _uneven_axes(given))


def _refuse_few_sites(given: _Given, margin: Projected) -> None:
    if len(given.sites.mass) <= margin.null_size + 1:
        raise Undetermined(
            f"{given.spec.label} has {len(given.sites.mass)} distinct sites, and needs more than its "
            f"{margin.null_size + 1} unpenalised functions. Use a lower order, or treat the sites as a "
            "factor."
        )


def _uneven_axes(given: _Given) -> Note | None:
    spec = given.spec
    if "scale" in spec.options or spec.kind == "supplied":
        return None
    spreads = Frame.of(given.sites, standardise=True).scale
    if spreads.max() <= _UNEVEN_AXES * spreads.min():
        return None
    described = listing(f"{s:.3g} for {v.text}" for v, s in zip(spec.variables, spreads, strict=True))
    return Note(
        "uneven_axes",
        f"{spec.label} treats its axes alike, but their scales differ wildly: the standard deviation is "
        f"{described}. Give scale=True to standardise them, scale=False if they are in the same units, "
        "or use te().",
    )


def _l_spline(given: _Given) -> Built:
    spec, name = given.spec, given.spec.variables[0].text
    margin = LSpline(given.frame, given.frame.anchors(given.sites), spec.options["operator"].coefficients)
    _refuse_few_sites(given, margin)
    if not margin.fastest_rate < _FASTEST_RATE:
        raise DataError(
            f"The operator of {spec.label} acts on a scale {margin.fastest_rate:.3g} times finer than the "
            f"range of {name}; the limit is {_FASTEST_RATE:,.0f}. Check that it is in the units of {name}."
        )
    if not margin.is_determined:
        raise Undetermined(
            f"The values of {name} cannot tell apart the functions that the operator of {spec.label} leaves "
            "unpenalised, as when they fall at every half period of a harmonic. Check its rates and periods."
        )
    return given.built(margin)


_BUILDERS = {
    "polynomial": _polynomial,
    "periodic": _periodic,
    "sphere": _sphere,
    "thinplate": _thin_plate,
    "matern": _matern,
    "supplied": _supplied,
    "lspline": _l_spline,
}
