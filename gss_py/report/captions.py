"""The words that go with a term's panel: its heading, its caption and its alt text."""

import numpy as np

from gss_py.inference.effects.axes import Axis
from gss_py.inference.effects.grids import MOST_PANELS
from gss_py.inference.effects.panels import Curves, Panel, Surface
from gss_py.report import shapes
from gss_py.report.numbers import conditions
from gss_py.report.prose import code, plain, var
from gss_py.report.wording import Wording

MOST_NAMED_LEVELS = 24
NO_RANGE = "The model was saved without its rows, and does not hold the range of every variable in this term."
_SUBHEADINGS = {
    "term": "The term alone",
    "combined": "With its main effects",
    "total": "With the curve that it breaks",
    "slope": "The slope",
    "error": "Its uncertainty",
    "cycle": "How the cycle changes",
    "swing": "The size of the cycle",
    "difference": "The difference between the levels",
}


def heading(panel: Panel, label: str) -> str:
    if panel.held:
        return f"{label} at {conditions(panel.held)}"
    return label if panel.quantity.role == "term" else f"{label}: {subheading(panel).lower()}"


def subheading(panel: Panel) -> str:
    """For a page, where the term's label already stands above its panels."""
    if panel.held:
        return f"At {conditions(panel.held)}"
    if panel.quantity.role == "combined" and len(panel.quantity.terms) == 1:
        return "In slices"
    return _SUBHEADINGS[panel.quantity.role]


def caption(panel: Panel, wording: Wording) -> str:
    return " ".join(filter(None, [_quantity(panel, wording), _shrinkage(panel, wording), *_omissions(panel)]))


def alt_text(panel: Panel, label: str, wording: Wording) -> str:
    what = f"{heading(panel, label)}. {wording.quantity(panel.quantity)}"
    measure = wording.measure_of(panel.quantity)
    if isinstance(panel, Surface):
        where = f"as a map over {panel.axes[0].name} and {panel.axes[1].name}"
        return plain(f"{what}, {where}. {shapes.of_surfaces([panel], measure, 'it')}")
    if panel.by is None:
        describe = shapes.of_levels if panel.axis.is_factor else shapes.of_curve
        return plain(f"{what}, against {panel.axis.name}. {describe(panel, measure, 'it')}")
    values = np.array([series.fit for series in panel.series])
    return (
        f"{what}, against {panel.axis.name}, for {len(values)} values of {panel.by.name}. "
        f"The values run from {measure.value(values.min())} to {measure.value(values.max())}."
    )


def _quantity(panel: Panel, wording: Wording) -> str:
    quantity, components = panel.quantity, wording.model.design.components
    terms = code(" + ".join(components[term].label for term in quantity.terms))
    if quantity.per is not None:
        return f"The slope in {var(quantity.per.name)}, from {terms}."
    if isinstance(panel, Curves) and panel.by is None and quantity.role == "term" and panel.axis.is_factor:
        is_reference = panel.series[0].lower == panel.series[0].upper
        return "The level without a bar is the reference." * int(is_reference.sum() == 1)
    return {
        "combined": f"Slices of {terms}. Without an interaction they would be parallel.",
        "total": f"The sum {terms}.",
        "cycle": f"Slices of {terms}. Without an interaction they would coincide.",
        "swing": f"The highest point of the cycle {'over' if wording.measure.ratio else 'less'} the lowest.",
        "error": "Half the width of the pointwise 95% interval. Darker is less certain.",
        "difference": f"From {terms}.",
    }.get(quantity.role, "")


def _shrinkage(panel: Panel, wording: Wording) -> str:
    """Intervals are given the smoothing, so they have no width for a term that it removed."""
    null, subspaces = wording.model.design.parts(panel.quantity.terms, intercept=False)
    if null or wording.model.theta[subspaces].any():
        return ""
    return "The smoothing shrank this to nothing. The figure cannot show how large it might really be."


def marks(panel: Panel, wording: Wording) -> str:
    """How to read the panel."""
    if panel.quantity.role == "error":
        return ""
    if isinstance(panel, Surface):
        colours = f"Red is above {1 if wording.measure_of(panel.quantity).ratio else 'zero'} and blue below."
        if panel.sites is None:
            return colours
        if panel.axes[1].is_factor:
            return colours + " A cross marks a combination without data." * bool(panel.support.min() < 0.5)
        return f"{colours} Dots are data" + (
            "; far from them the map fades." if panel.support.min() < 1 else "."
        )
    gaps = not all(series.supported.all() for series in panel.series)
    if panel.axis.is_factor:
        dots = panel.partial is not None and len(panel.x) <= 12
        return (
            "Bars are 95% intervals."
            + " Grey dots are partial residuals." * dots
            + " A hollow point has no data of its own." * gaps
        )
    if panel.simultaneous is None:
        return "Bands are pointwise 95% intervals." + " Dotted stretches have no data near." * gaps
    bands = "The inner band is a pointwise 95% interval; the outer one covers the whole curve at once."
    if panel.partial is None:
        return bands + " Ticks mark the data." * (panel.axis.values is not None)
    points = "Rings are means of neighbouring" if panel.partial.grouped else "Dots are"
    return f"{bands} {points} partial residuals, and ticks mark the data."


def _omissions(panel: Panel) -> list[str]:
    shown: list[tuple[Axis, int]]
    if isinstance(panel, Surface):
        shown = [(panel.axes[0], len(panel.x)), (panel.axes[1], len(panel.y))]
    else:
        shown = [
            (panel.axis, len(panel.x)),
            *([(panel.by, len(panel.series) + len(panel.others))] if panel.by else []),
        ]
    shown += [(axis, MOST_PANELS if len(panel.held) == 1 else 2) for axis, _ in panel.held]
    notes = [
        f"Only {count} of the {len(axis.scale.levels):,} levels of {var(axis.name)} are shown."
        for axis, count in shown
        if count < len(axis.scale.levels)
    ]
    if isinstance(panel, Curves) and panel.axis.is_factor and len(panel.x) > MOST_NAMED_LEVELS:
        notes.append("Only some levels are named.")
    if isinstance(panel, Curves) and panel.others:
        notes.append("Thin grey lines are the levels that the legend does not name.")
    return notes
