"""What a term's figure shows, in a sentence."""

from collections.abc import Sequence

import numpy as np

from gss_py.inference.effects_axes import Axis
from gss_py.inference.effects_panels import Course, Curves, Surface, extremes
from gss_py.report.numbers import approximate, position, rough
from gss_py.report.prose import var


def of_curve(curves: Curves, subject: str = "the fitted effect") -> str:
    course, axis = curves.course(), curves.axis
    if axis.periodic:
        return f"Within the cycle, {subject} {_does(axis, course)}."
    start, end = (position(axis, value) for value in (course.start, course.end))
    most = "" if axis.values is None else ", where most of the data lie"
    return f"As {var(axis.name)} goes from {start} to {end}{most}, {subject} {_does(axis, course)}."


def of_each_level(curves: Curves) -> str:
    clauses = [
        f"for {var(position(*series.held[0]))} it {_does(curves.axis, curves.course(k))}"
        for k, series in enumerate(curves.series)
    ]
    return f"The curve along {var(curves.axis.name)} is fitted for each level: {'; '.join(clauses)}."


def of_slices(curves: Curves) -> str:
    """Empty if the lowest and the highest slice would be described alike."""
    axis, (start, end) = curves.axis, curves.stretch(0)
    low, high = (_does(axis, curves.course(k)) for k in (0, -1))
    first, last = (_at(*curves.series[k].held[0]) for k in (0, -1))
    return (
        f"As {var(axis.name)} goes from {position(axis, start)} to {position(axis, end)}, the combined "
        f"effect at {first} {low}; at {last} it {high}."
    ) * (low != high)


def of_swing(curves: Curves) -> str:
    assert curves.change is not None
    first, last = (f"{rough(curves.series[0].fit[k])} at {_at(curves.axis, curves.x[k])}" for k in (0, -1))
    largest = int(curves.series[0].fit.argmax())
    peak = f" It is largest near {position(curves.axis, curves.x[largest])}." * (
        0 < largest < len(curves.x) - 1
    )
    return (
        f"Its peak-to-trough swing goes from {first} to {last}, a change of {interval(*curves.change)}.{peak}"
    )


def of_levels(curves: Curves, subject: str = "the fitted effect") -> str:
    fit = curves.series[0].fit
    highest, lowest = (var(position(curves.axis, curves.x[k])) for k in (fit.argmax(), fit.argmin()))
    return (
        f"{_capital(subject)} is highest for {highest} and lowest for {lowest}, a difference of about "
        f"{approximate(np.ptp(fit))}."
    )


def of_surfaces(surfaces: Sequence[Surface], subject: str = "the fitted effect") -> str:
    (low, trough), (high, peak) = extremes(surfaces)
    highest, lowest = (
        ", ".join(_at(*pair) for pair in sorted(place, key=lambda pair: pair[0].compass != "NS"))
        for place in (peak, trough)
    )
    return (
        f"{_scope(surfaces)}, {subject} is highest near {highest} and lowest near {lowest}, a difference of "
        f"about {approximate(high - low)}."
    )


def of_interaction(surfaces: Sequence[Surface]) -> str:
    low, high = (approximate(value) for value, _ in extremes(surfaces))
    return f"{_scope(surfaces)}, it adds between {low} and {high} to the terms that it is built on."


def interval(estimate: float, lower: float, upper: float) -> str:
    return f"{rough(estimate)} (95% interval {rough(lower)} to {rough(upper)})"


def _scope(surfaces: Sequence[Surface]) -> str:
    if len(surfaces) > 1:
        return "In the slices drawn"
    return "On the map" if surfaces[0].sites is None else "Among the data"


def _does(axis: Axis, course: Course) -> str:
    size, peak, trough = approximate(course.size), position(axis, course.peak), position(axis, course.trough)
    if course.shape == "flat":
        return "is about flat"
    if axis.periodic:
        return f"is highest near {peak} and lowest near {trough}, a swing of about {size}"
    return {
        "rises": f"rises by about {size}",
        "falls": f"falls by about {size}",
        "climbs": f"rises by about {size}, with ups and downs on the way",
        "sinks": f"falls by about {size}, with ups and downs on the way",
        "peaks": f"peaks near {peak}, about {size} above its lowest",
        "dips": f"dips near {trough}, about {size} below its highest",
        "varies": f"goes both up and down, over a range of about {size}",
    }[course.shape]


def _at(axis: Axis, value: float) -> str:
    return position(axis, value) if axis.compass else f"{var(axis.name)} = {position(axis, value)}"


def _capital(text: str) -> str:
    return text[0].upper() + text[1:]
