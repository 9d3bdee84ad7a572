"""The words that go with a term's panel: its heading, its caption and its alt text."""

import numpy as np

from gss_py.inference.effects_axes import Axis
from gss_py.inference.effects_panels import Curves, Panel, Surface
from gss_py.report.numbers import conditions, position, rough
from gss_py.report.wording import Wording

MOST_NAMED_LEVELS = 24
NO_RANGE = "The model was saved without its rows, and does not hold the range of every variable in this term."


def heading(panel: Panel, label: str) -> str:
    if panel.quantity.role == "combined":
        label = f"{label} with its main effects" if len(panel.quantity.terms) > 1 else f"{label}, in slices"
    return f"{label} at {conditions(panel.held)}" if panel.held else label


def caption(panel: Panel, wording: Wording) -> str:
    sentences = [_quantity(panel, wording), _marks(panel), *_omissions(panel)]
    return " ".join(sentence for sentence in sentences if sentence)


def alt_text(panel: Panel, label: str, wording: Wording) -> str:
    what = f"{heading(panel, label)}. {wording.quantity(panel.quantity)}"
    if isinstance(panel, Surface):
        values = panel.values[panel.support >= panel.support.max() / 2]
        return f"{what}, as a map over {panel.axes[0].name} and {panel.axes[1].name}. {_range(values)}"
    by = f", for {len(panel.series)} values of {panel.by.name}" if panel.by else ""
    shape = "" if panel.by or panel.axis.is_factor else f" It {course(panel)}."
    return f"{what}, against {panel.axis.name}{by}.{shape} {_range(np.array([s.fit for s in panel.series]))}"


def course(panel: Curves) -> str:
    """What the curve does, as a verb with its object."""
    shape, turn = panel.course()
    name = panel.axis.name
    if shape in ("peaks", "dips"):
        return f"is {'highest' if shape == 'peaks' else 'lowest'} near {name} = {position(panel.axis, turn)}"
    return f"goes both up and down with {name}" if shape == "varies" else f"{shape} with {name}"


def _range(values: np.ndarray) -> str:
    return f"The values run from {rough(values.min())} to {rough(values.max())}."


def _quantity(panel: Panel, wording: Wording) -> str:
    quantity, components = panel.quantity, wording.model.design.components
    terms = " + ".join(components[term].label for term in quantity.terms)
    if quantity.per is not None:
        return f"The slope in {quantity.per.name}, from {terms}."
    centred = ", about its mean" * quantity.centred
    if quantity.role == "combined":
        return f"Slices of {terms}{centred}. Without an interaction they would be parallel."
    return f"The term{centred}." if centred else ""


def _marks(panel: Panel) -> str:
    if isinstance(panel, Surface):
        colours = "Red is above zero and blue below."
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
    return bands + " Dots are partial residuals, and ticks mark the data." * (panel.partial is not None)


def _omissions(panel: Panel) -> list[str]:
    shown: list[tuple[Axis, int]]
    if isinstance(panel, Surface):
        shown = [(panel.axes[0], len(panel.x)), (panel.axes[1], len(panel.y))]
    else:
        shown = [(panel.axis, len(panel.x)), *([(panel.by, len(panel.series))] if panel.by else [])]
    notes = [
        f"Only {count} of the {len(axis.scale.levels):,} levels of {axis.name} are shown."
        for axis, count in shown
        if count < len(axis.scale.levels)
    ]
    if isinstance(panel, Curves) and panel.axis.is_factor and len(panel.x) > MOST_NAMED_LEVELS:
        notes.append("Only some levels are named.")
    return notes
