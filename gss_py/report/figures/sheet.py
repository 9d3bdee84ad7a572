"""`plot`: a result's panels side by side on one figure, or on the user's own axes."""

import io
import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gss_py.errors import FitError, listing
from gss_py.inference.effects.grids import Effects
from gss_py.inference.effects.levels import drawn_by_level
from gss_py.posterior.model import Model
from gss_py.report.captions import NO_RANGE, alt_text, heading
from gss_py.report.figures.levels import level_drawings
from gss_py.report.figures.style import PANEL_SIZE, settle
from gss_py.report.figures.terms import draw
from gss_py.report.outline import Drawing
from gss_py.report.wording import Wording


class Sheet(Figure):
    """A figure that a notebook displays although pyplot does not know of it."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


def plot(drawings: Sequence[Drawing], ax: Any) -> Figure:
    targets = _new_axes(len(drawings)) if ax is None else _given_axes(ax)
    for target, drawing in zip(targets, drawings, strict=False):
        drawing.draw(target)
    # The axes may belong to a subfigure, whose own `figure` is the whole.
    figure = targets[0].figure.figure
    if ax is None and any(target.get_aspect() != "auto" for target in targets):
        settle(figure)
    return figure


def term_drawings(model: Model, terms: Sequence[int], ax: Any) -> list[Drawing]:
    """The panels of these terms, as far as `ax` has room for them."""
    if not terms:
        raise FitError("The model has no terms, so there is nothing to plot.")
    effects, wording = Effects(model), Wording(model)

    def of_term(term: int, label: str) -> list[Drawing]:
        if item := drawn_by_level(model, term):
            return level_drawings(item, wording, label)
        return [
            Drawing(
                partial(draw, panel=own, title=heading(own, label), wording=wording),
                alt_text(own, label, wording),
            )
            for own in effects.panels(term)
        ]

    labels = {term: model.design.components[term].label for term in terms}
    groups = [of_term(term, label) for term, label in labels.items()]
    if not any(groups):
        raise FitError(f"{listing(labels.values())} cannot be drawn. {NO_RANGE}")
    every = [drawing for group in groups for drawing in group]
    return every if ax is None else _fitted_to(len(_given_axes(ax)), every, [own[0] for own in groups if own])


def _new_axes(count: int) -> list[Axes]:
    columns = 2 if count == 4 else min(count, 3)
    rows = math.ceil(count / columns)
    size = (PANEL_SIZE[0] * columns, PANEL_SIZE[1] * rows)
    figure = Sheet(figsize=size, layout="constrained", facecolor="white")
    # A subfigure each, so that one panel's colour bar or legend does not narrow its neighbours.
    cells = figure.add_gridspec(rows, columns)
    return [
        figure.add_subfigure(cells[k], facecolor="white").add_subplot(facecolor="white") for k in range(count)
    ]


def _given_axes(ax: Any) -> list[Axes]:
    targets = list(np.ravel(np.array(ax, dtype=object)))
    if not targets or not all(isinstance(target, Axes) for target in targets):
        raise FitError(f"ax={ax!r} will not do: give a matplotlib Axes, or a list or an array of them.")
    return targets


def _fitted_to(count: int, every: list[Drawing], leading: list[Drawing]) -> list[Drawing]:
    """Every panel if there is room, and otherwise the first of each term."""
    if count >= len(leading):
        return every if count >= len(every) else leading
    raise FitError(
        f"ax= gives {count} axes for {len(leading)} terms. Choose fewer with terms=, or give "
        f"{len(every)} axes for all their panels."
    )
