"""What a term's figure shows, in a sentence."""

from collections.abc import Sequence

import numpy as np

from gss_py.inference.effects.axes import Axis
from gss_py.inference.effects.panels import Course, Curves, Surface, extremes
from gss_py.report.numbers import position
from gss_py.report.prose import capital, var
from gss_py.report.scales import EffectScale


def of_curve(curves: Curves, measure: EffectScale, subject: str) -> str:
    course, axis = curves.course(), curves.axis
    if axis.periodic:
        return f"Within the cycle, {subject} {_does(axis, course, measure)}."
    start, end = (position(axis, value) for value in (course.start, course.end))
    most = "" if axis.values is None else ", where most of the data lie"
    return f"As {var(axis.name)} goes from {start} to {end}{most}, {subject} {_does(axis, course, measure)}."


def of_each_level(curves: Curves, measure: EffectScale) -> str:
    clauses = [
        f"for {var(position(*series.held[0]))} it {_does(curves.axis, curves.course(k), measure)}"
        for k, series in enumerate(curves.series)
    ]
    return f"The curve along {var(curves.axis.name)} is fitted for each level: {'; '.join(clauses)}."


def of_slices(curves: Curves, measure: EffectScale) -> str:
    """Empty if the lowest and the highest slice would be described alike."""
    axis, (start, end) = curves.axis, curves.stretch(0)
    low, high = (_does(axis, curves.course(k), measure) for k in (0, -1))
    first, last = (_at(*curves.series[k].held[0]) for k in (0, -1))
    return (
        f"As {var(axis.name)} goes from {position(axis, start)} to {position(axis, end)}, the combined "
        f"effect at {first} {low}; at {last} it {high}."
    ) * (low != high)


def of_swing(curves: Curves, measure: EffectScale) -> str:
    assert curves.change is not None
    swing = curves.series[0].fit
    first, last = (f"{measure.value(swing[k])} at {_at(curves.axis, curves.x[k])}" for k in (0, -1))
    largest = int(swing.argmax())
    peak = f" It is largest near {position(curves.axis, curves.x[largest])}." * (
        0 < largest < len(curves.x) - 1
    )
    return (
        f"Its peak-to-trough {measure.ratio or 'swing' + measure.unit} goes from {first} to {last}, a "
        f"{'factor' if measure.ratio else 'change'} of {measure.interval(*curves.change)}.{peak}"
    )


def of_levels(curves: Curves, measure: EffectScale, subject: str) -> str:
    fit = curves.series[0].fit
    highest, lowest = (var(position(curves.axis, curves.x[k])) for k in (fit.argmax(), fit.argmin()))
    return f"{capital(subject)} is highest for {highest} and lowest for {lowest}, {measure.gap(np.ptp(fit))}."


def of_surfaces(surfaces: Sequence[Surface], measure: EffectScale, subject: str) -> str:
    (low, trough), (high, peak) = extremes(surfaces)
    highest, lowest = (
        ", ".join(_at(*pair) for pair in sorted(place, key=lambda pair: pair[0].compass != "NS"))
        for place in (peak, trough)
    )
    return (
        f"{_scope(surfaces)}, {subject} is highest near {highest} and lowest near {lowest}, "
        f"{measure.gap(high - low)}."
    )


def of_interaction(surfaces: Sequence[Surface], measure: EffectScale) -> str:
    low, high = (measure.about(value) for value, _ in extremes(surfaces))
    if measure.ratio:
        return (
            f"{_scope(surfaces)}, it multiplies {measure.multiplied} by between {low} and {high}, beyond the "
            "terms that it is built on."
        )
    between = f"between {low} and {high}{measure.unit}"
    return f"{_scope(surfaces)}, it adds {between} to the terms that it is built on."


def _scope(surfaces: Sequence[Surface]) -> str:
    if len(surfaces) > 1:
        return "In the slices drawn"
    return "On the map" if surfaces[0].sites is None else "Among the data"


def _does(axis: Axis, course: Course, measure: EffectScale) -> str:
    peak, trough = position(axis, course.peak), position(axis, course.trough)
    if course.shape == "flat":
        return "is about flat"
    if axis.periodic:
        return f"is highest near {peak} and lowest near {trough}, {measure.gap(course.size, 'swing')}"
    wobbles = ", with ups and downs on the way" * (course.shape in ("climbs", "sinks"))
    if measure.ratio:
        up, down = measure.gap(course.size), measure.gap(-course.size)
        rises, falls = f"rises ({up})", f"falls ({down})"
        peaks, dips = f" ({up} against its lowest)", f" ({down} against its highest)"
        varies = f" ({up} between its highest and its lowest)"
    else:
        size = f"about {measure.about(course.size)}{measure.unit}"
        rises, falls, varies = f"rises by {size}", f"falls by {size}", f", over a range of {size}"
        peaks, dips = f", {size} above its lowest", f", {size} below its highest"
    return {
        **dict.fromkeys(("rises", "climbs"), rises + wobbles),
        **dict.fromkeys(("falls", "sinks"), falls + wobbles),
        "peaks": f"peaks near {peak}{peaks}",
        "dips": f"dips near {trough}{dips}",
        "varies": f"goes both up and down{varies}",
    }[course.shape]


def _at(axis: Axis, value: float) -> str:
    return position(axis, value) if axis.compass else f"{var(axis.name)} = {position(axis, value)}"
