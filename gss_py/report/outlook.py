"""The pictures of what a model expects of the response: class probabilities, centiles and survival."""

import numpy as np

from gss_py.inference.overview.outlook import SurvivalCurves, Transect, survival_curves, transects
from gss_py.inference.overview.tables import Overview
from gss_py.posterior import laws
from gss_py.report.figures import outlook
from gss_py.report.figures.svg import svg
from gss_py.report.numbers import percent, rough
from gss_py.report.pictures import Picture
from gss_py.report.wording import Wording

_CENTILES = np.array([0.05, 0.25, 0.5, 0.75, 0.95])


def outlook_pictures(overview: Overview, wording: Wording) -> list[Picture]:
    """None for least squares, whose law is a band of even width about the figures of the terms."""
    family = overview.model.likelihood
    if family.classes:
        return [_classes(transect, wording) for transect in transects(overview)]
    if family.responses.timed:
        return [_survival(curves, wording) for curves in survival_curves(overview)]
    if "quantile" in family.own_values:
        return [_quantile(transect, wording) for transect in transects(overview)]
    if family.is_least_squares or not family.has_law(None):
        return []
    return [_fan(transect, wording) for transect in transects(overview)]


def _classes(transect: Transect, wording: Wording) -> Picture:
    chances = laws.probabilities(wording.model, transect.rows)
    labels = [str(label) for label in laws.class_labels(wording.model)]
    alt = (
        f"The probability of each class of {wording.response} along {transect.axis.name}. That of "
        f"{labels[-1]} runs from {percent(chances[:, -1].min())} to {percent(chances[:, -1].max())}."
    )
    caption = "The height of each band is the probability of its class."
    return Picture(svg(outlook.classes, transect, chances, labels, wording), alt, caption)


def _fan(transect: Transect, wording: Wording) -> Picture:
    centiles = laws.quantiles(_CENTILES, wording.model, transect.rows)
    alt = (
        f"Centiles of {wording.response} along {transect.axis.name}. The median runs from "
        f"{rough(centiles[:, 2].min())} to {rough(centiles[:, 2].max())}."
    )
    caption = "The line is the median. The dark band holds half of new rows, and the light one 90%."
    caption += " They are for rows of weight 1." * wording.model.observed.weighted
    return Picture(svg(outlook.fan, transect, centiles, wording), alt, caption)


def _quantile(transect: Transect, wording: Wording) -> Picture:
    level = wording.model.likelihood.own_values["quantile"]
    curve = laws.quantiles(np.array([level]), wording.model, transect.rows)
    alt = (
        f"The {level:g} quantile of {wording.response} along {transect.axis.name}. It runs from "
        f"{rough(curve.min())} to {rough(curve.max())}."
    )
    caption = f"Of new rows, {percent(level)} should lie below the line."
    return Picture(svg(outlook.fan, transect, curve, wording), alt, caption)


def _survival(curves: SurvivalCurves, wording: Wording) -> Picture:
    ends = np.nanmin(curves.values[0], axis=1)
    alt = (
        f"Survival curves{f' by {curves.name}' * bool(curves.name)}. They end between {percent(ends.min())} "
        f"and {percent(ends.max())}."
    )
    caption = "The chance of no event by each time, with pointwise 95% limits."
    return Picture(svg(outlook.survival, curves, wording), alt, caption + curves.remark)
