"""The page and the plot of a result other than a fit."""

from collections.abc import Callable, Sequence
from typing import Any

from matplotlib.figure import Figure

from gss_py.report import method
from gss_py.report.figures.sheet import given_axes, new_axes
from gss_py.report.figures.style import settle
from gss_py.report.figures.svg import svg
from gss_py.report.outline import Drawing, Outline
from gss_py.report.pages import Page
from gss_py.report.pictures import Picture


class OutlinePage(Page):
    def of(
        self, outline: Callable[[], Outline], drawings: Callable[[], Sequence[Drawing]], notes: Sequence[str]
    ) -> str:
        return self._publish("result.html", lambda: _context(outline(), drawings(), notes))


def _context(outline: Outline, drawings: Sequence[Drawing], notes: Sequence[str]) -> dict[str, Any]:
    return {
        **vars(outline),
        "tables": outline.filled_tables,
        "notes": notes,
        "pictures": [Picture(svg(item.draw), item.alt, item.caption) for item in drawings],
        "versions": method.versions(),
    }


def plot(drawings: Sequence[Drawing], ax: Any) -> Figure:
    targets = new_axes(len(drawings)) if ax is None else given_axes(ax)
    for target, drawing in zip(targets, drawings, strict=False):
        drawing.draw(target)
    # The axes may belong to a subfigure, whose own `figure` is the whole.
    figure = targets[0].figure.figure
    if ax is None and any(target.get_aspect() != "auto" for target in targets):
        settle(figure)
    return figure
