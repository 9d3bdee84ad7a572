"""The pictures of a fit's page, each with its words."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gss_py.columns.random import RandomTerm
from gss_py.errors import FitError
from gss_py.inference.checks import is_binary, sorted_by_response
from gss_py.inference.effects.panels import Panel
from gss_py.inference.overview import checks as overview_checks
from gss_py.inference.overview.calibration import Calibration, count_frequencies
from gss_py.inference.overview.checks import NullDistribution, PlottedResiduals
from gss_py.inference.overview.tables import Overview
from gss_py.inference.profile import profile
from gss_py.report import captions
from gss_py.report.figures import checks, terms
from gss_py.report.figures.levels import level_drawings
from gss_py.report.figures.svg import svg
from gss_py.report.numbers import counted, fixed, p_phrase, rough
from gss_py.report.wording import Wording


@dataclass(frozen=True)
class Picture:
    svg: str
    alt: str
    caption: str


@dataclass(frozen=True)
class Histogram:
    """A null distribution, small enough to be drawn by the template in a box of 100 by 30."""

    test: str
    outline: str
    mark: float | None
    observed: str
    p: str


def term_pictures(panels: Sequence[Panel], label: str, wording: Wording, said: set[str]) -> list[Picture]:
    """A page explains each kind of mark once, and `said` collects those. Panels share a caption likewise."""
    pictures, own = [], set[str]()
    for panel in panels:
        parts = [(captions.caption(panel, wording), own), (captions.marks(panel, wording), said)]
        caption = " ".join(text for text, seen in parts if text and text not in seen)
        for text, seen in parts:
            seen.add(text)
        title = captions.subheading(panel) if len(panels) > 1 else ""
        alt = captions.alt_text(panel, label, wording)
        pictures.append(Picture(svg(terms.draw, panel, title, wording), alt, caption))
    return pictures


def level_pictures(item: RandomTerm, wording: Wording, said: set[str]) -> list[Picture]:
    pictures = []
    for drawing in level_drawings(item, wording):
        pictures.append(
            Picture(svg(drawing.draw), drawing.alt, drawing.caption * (drawing.caption not in said))
        )
        said.add(drawing.caption)
    return pictures


def calibration_pictures(groups: Calibration, wording: Wording) -> list[Picture]:
    count, (observed, lower, upper) = len(groups.fitted), groups.observed
    missed = np.count_nonzero((groups.fitted < lower) | (groups.fitted > upper))
    pictures = [
        Picture(
            svg(checks.calibration, groups, wording),
            f"Observed against fitted means, which run from {rough(observed.min())} to "
            f"{rough(observed.max())}. In {missed} of {counted(count, 'group')} the 95% interval misses the "
            "fitted mean.",
            "Rows are grouped by their fitted value, and bars are 95% intervals. A pattern about the line "
            "suggests a missing term or the wrong link. New rows would agree a little less well than these.",
        )
    ]
    if (frequencies := count_frequencies(wording.model)) is not None:
        seen, expected = frequencies[:, 0]
        alt = f"A rootogram. It has {seen:,.0f} zeros, where the model expects {expected:,.0f}."
        caption = (
            "Each bar is the number of rows with that count, hung from the number expected, as square roots. "
            "A bar that crosses zero shows a count that is commoner than the model says."
        )
        pictures.append(Picture(svg(checks.rootogram, frequencies, wording), alt, caption))
    if not is_binary(wording.model):
        ratios = groups.dispersion[0]
        alt = f"The variance seen over the model's, from {rough(ratios.min())} to {rough(ratios.max())}."
        caption = (
            "The mean squared Pearson residual in the same groups, with rough 95% intervals. Points above 1 "
            "show overdispersion, and a slope shows that the variance does not follow the mean as assumed."
        )
        pictures.append(Picture(svg(checks.dispersion, groups, wording), alt, caption))
    return pictures


def residual_pictures(residuals: PlottedResiduals, wording: Wording) -> list[Picture]:
    model, values, name = wording.model, residuals.standardised, f"{wording.residual}s"
    extent = f"They run from {fixed(values.min())} to {fixed(values.max())}."
    pictures = [
        Picture(
            svg(checks.against_fitted, residuals, wording),
            f"{name} against fitted values. {extent}",
            "The line is a running mean. A bend suggests a missing term, and a fan suggests uneven variance.",
        )
    ]
    # Otherwise the model does not say what shape the residuals should have.
    if model.likelihood.has_additive_errors or overview_checks.residual_kind(model) == "quantile":
        caption = (
            "Normal errors stay mostly within the band. Ends that leave it show skewness or heavy tails."
        )
        if is_binary(model):
            caption = "With two outcomes these look normal under almost any model: the calibration says more."
        elif not model.likelihood.has_additive_errors:
            caption = "They stay mostly within the band if the family has the right shape and tails."
        alt = f"Sorted {name.lower()} against normal quantiles. {extent}"
        pictures.append(Picture(svg(checks.quantiles, residuals, wording), alt, caption))
    if sorted_by_response(model):
        # Panels along the rows would show only the sorting.
        return pictures
    pictures.append(
        Picture(
            svg(checks.against_order, residuals, wording),
            f"{name} in {wording.order}. {extent}",
            "Drift or waves suggest that the order of the rows carries something that the model lacks.",
        )
    )
    # The rows of a sample are not neighbours.
    return pictures if model.is_sampled else [*pictures, _autocorrelation(wording)]


def _autocorrelation(wording: Wording) -> Picture:
    model, raw = wording.model, None
    correlations, limit = overview_checks.autocorrelation(model)
    alt = f"Autocorrelation of the residuals by lag. At lag 1 it is {fixed(correlations[0])}."
    caption = (
        "Independent errors stay mostly within the band. Smoothing itself makes the first lags a little "
        "negative; positive ones make the tests too bold."
    )
    if wording.is_correlated:
        raw = overview_checks.autocorrelation(model, whitened=False)[0]
        alt += f" Before whitening it is {fixed(raw[0])}."
        caption = (
            "Rings are before whitening, and dots after. Dots outside the band show dependence that the "
            "model leaves out; positive ones make the tests too bold."
        )
    return Picture(svg(checks.autocorrelation, correlations, limit, raw), alt, caption)


def criterion_pictures(wording: Wording) -> list[Picture]:
    """None if there is no λ, or if the criterion needs rows that the model does not have."""
    try:
        table = profile(wording.model)
    except FitError:
        return []
    where = (
        "The dot is the fit. Where the curve is flat, the data say little about how smooth to be."
        if wording.model.theta.any()
        else "Every penalised part was shrunk to nothing, so the fit lies at the far right."
    )
    alt = f"The {wording.score} as all smoothing parameters are scaled together. Its least value is "
    return [Picture(svg(checks.criterion, table, wording), f"{alt}{rough(table['score'].min())}.", where)]


def null_histograms(overview: Overview) -> list[tuple[str, str, list[Histogram]]]:
    """For each distinct test: the term, the question, and the three statistics."""
    components = overview.model.design.components
    return [
        (
            components[term].label,
            "absent" if null == "absent" else "only parametric",
            [
                _histogram(item, overview)
                for item in overview_checks.null_distributions(outcome, overview.model.n)
            ],
        )
        for (term, null), outcome in overview.outcomes.items()
        if outcome.null.size and (null == "absent" or outcome is not overview.outcomes[term, "absent"])
    ]


def _histogram(null: NullDistribution, overview: Overview) -> Histogram:
    # Square roots keep the tail visible beside the spike at zero.
    heights = 28 * np.sqrt(null.counts / max(null.counts.max(), 1))
    steps = "".join(f"V{30 - height:.1f}h{100 / len(heights):g}" for height in heights)
    return Histogram(
        test=null.test,
        outline=f"M0 30{steps}V30z",
        mark=round(100 * null.observed / null.reach, 1) if null.observed <= null.reach else None,
        observed=rough(null.observed),
        p=p_phrase(null.p_value, overview.least_p_value * (null.test != "LMP")),
    )
