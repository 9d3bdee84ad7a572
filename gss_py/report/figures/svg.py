"""A panel as an SVG picture for a page."""

import io
import re
import threading
import warnings
from collections.abc import Callable
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from gss_py.report.figures.style import PANEL_SIZE, settle

# Text stays text, which the browser can draw in any script. The salt makes pages repeatable.
_SETTINGS: dict[Any, Any] = {
    "svg.fonttype": "none",
    "svg.hashsalt": "gss_py",
    "font.sans-serif": ["DejaVu Sans", "Arial"],
}
# matplotlib takes them only through its global settings, which threads must not interleave.
_LOCK = threading.Lock()
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
# A hundredth of a point is fine enough, and saves a quarter of the size. Text is in neither kind of tag.
_SHAPE = re.compile(r'<path d="[^"]*"|<use [^>]*>')
_SPARE_DIGITS = re.compile(r"(\.\d\d)\d+")


def svg(draw: Callable[..., None], *arguments: Any) -> str:
    """What `draw(ax, *arguments)` draws, whatever style the user has set."""
    picture = io.StringIO()
    defaults = {key: value for key, value in matplotlib.rcParamsDefault.items() if _is_style(key)}
    with _LOCK, matplotlib.rc_context({**defaults, **_SETTINGS}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = Figure(figsize=PANEL_SIZE)
        draw(figure.add_subplot(), *arguments)
        settle(figure)
        metadata = dict.fromkeys(("Date", "Creator", "Format", "Type"))
        figure.savefig(picture, format="svg", dpi=140, metadata=metadata)
    text = _SHAPE.sub(lambda tag: _SPARE_DIGITS.sub(r"\1", tag[0]), picture.getvalue())
    return _NOT_XML.sub("\ufffd", re.sub(r"\s*\n\s*", " ", text[text.index("<svg") :]))


def _is_style(key: str) -> bool:
    return not key.startswith(("backend", "interactive", "date.epoch", "timezone", "webagg"))
