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


def outlook_pictures(overview: Overview, wording: Wording) -> list[Picture]:
    """None for least squares, whose law is a band of even width about the figures of the terms."""
    family = overview.model.likelihood
    if family.classes:
        return [_classes(transect, wording) for transect in transects(overview)]
    if family.responses.timed:
        return [_survival(curves, wording) for curves in survival_curves(overview)]
    if family.is_least_squares or not family.centiles:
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
    levels = wording.model.likelihood.centiles
    centiles, middle = laws.quantiles(np.array(levels), wording.model, transect.rows), len(levels) // 2
    alt = (
        f"The {levels[middle]:g} quantile of {wording.response} along {transect.axis.name}. It runs from "
        f"{rough(centiles[:, middle].min())} to {rough(centiles[:, middle].max())}."
    )
    caption = f"Of new rows, {100 * levels[middle]:g}% should lie below the line."
    if middle:
        caption += " The dark band holds half of them, and the light one 90%."
        caption += " They are for rows of weight 1." * wording.model.observed.weighted
    return Picture(svg(outlook.fan, transect, centiles, wording), alt, caption)


def _survival(curves: SurvivalCurves, wording: Wording) -> Picture:
    ends = np.nanmin(curves.values[0], axis=1)
    alt = (
        f"Survival curves{f' by {curves.name}' * bool(curves.name)}. They end between {percent(ends.min())} "
        f"and {percent(ends.max())}."
    )
    caption = "The chance of no event by each time, with pointwise 95% limits."
    return Picture(svg(outlook.survival, curves, wording), alt, caption + curves.remark)
