"""Chooses a variable's axis from its own counts: whether the sample stops abruptly, and whether to warp.

One smoothing parameter cannot serve both a narrow centre and far tails, nor a cliff and a slope. So where
the counts hint at either, the alternatives are fitted and compared by AIC, each with a handicap.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from gss_py.data import Scale, Schema
from gss_py.errors import FitError
from gss_py.formula import parse
from gss_py.problems.densities.axes import Coordinate
from gss_py.problems.densities.cells import Bins
from gss_py.problems.densities.counting import Nodes, fit_counts

# On the scale of a deviance.
_EDGE_HANDICAP, _WARP_HANDICAP = 8.0, 3.0
# In interquartile ranges from the median: where a tail is worth a warp, and where it cannot do without.
_LONG_TAIL, _HOPELESS_TAIL = 3.5, 60.0
_SKEWED = 1.8
_FEW, _FEWEST_FOR_AN_EDGE = 50, 20
# A few cells with this mean count hold rounded values.
_ROUNDED_COUNT = 5


class Stated(NamedTuple):
    """What the user has stated about a variable. An end of the support is NaN if it is left to the data."""

    support: tuple[float, float]
    may_warp: bool = True
    periodic: bool = False
    breaks: tuple[float, ...] = ()
    shapes: tuple[str, ...] = ()

    @property
    def widest(self) -> tuple[float, float]:
        lower, upper = self.support
        return -np.inf if np.isnan(lower) else lower, np.inf if np.isnan(upper) else upper


def choose_axis(cells: Bins, stated: Stated) -> Coordinate:
    """`cells` are those of this variable alone."""
    candidates = [axis.around(cells.finite_edges, cells.counts) for axis in _candidates(cells, stated)]
    candidates = [axis.shaped(stated.shapes) if stated.shapes else axis for axis in candidates]
    if len(candidates) == 1:
        return candidates[0]
    scores = [_aic(axis, cells) + _handicap(axis, cells) for axis in candidates]
    return candidates[int(np.argmin(scores))]


def _handicap(axis: Coordinate, cells: Bins) -> float:
    """A few cells can show only so much of an edge. A few values flatter a warp that they placed."""
    edge = min(_EDGE_HANDICAP, np.count_nonzero(cells.counts) / 2)
    return edge * sum(axis.found) + _WARP_HANDICAP * (1 + _FEW / cells.total) * (axis.warp is not None)


def _aic(axis: Coordinate, cells: Bins) -> float:
    nodes, scales = Nodes.of(["u"], [axis], cells), {"u": Scale()}
    with suppress(FitError):
        model, _, working = fit_counts(parse("count ~ s(u)"), Schema(scales, scales), nodes)
        return working.deviance + 2 * model.edf
    return np.inf


def _candidates(cells: Bins, stated: Stated) -> Iterator[Coordinate]:
    ends = [[(end, False)] for end in stated.widest]
    for side, shape in enumerate(("decreasing", "increasing")):
        if np.isnan(stated.support[side]) and shape in stated.shapes:
            # A monotone density must stop where it is highest.
            edge = _abrupt_end(cells, side)
            ends[side] = [(cells.quantile([side])[0] if edge is None else edge, True)]
        elif np.isnan(stated.support[side]) and (edge := _abrupt_end(cells, side)) is not None:
            ends[side].append((edge, True))
    warps = _warps(cells) if stated.may_warp else [None]
    for (lower, upper), warp in product(product(*ends), warps):
        axis = Coordinate((float(lower[0]), float(upper[0])), warp, periodic=stated.periodic)
        yield replace(axis, found=(lower[1], upper[1]))


def _abrupt_end(cells: Bins, side: int) -> float | None:
    """Where the support would end, if the sample is still dense at this end of its range."""
    n = cells.total
    share = min(n**-0.5, 0.2)
    last, inner = cells.quantile([1.0, 1 - share] if side else [0.0, share]).tolist()
    middle = float(np.diff(cells.quantile([0.25, 0.75]))[0])
    if n < _FEWEST_FOR_AN_EDGE or share * middle < 0.1 * abs(inner - last):
        return None
    # A rounded value's cell already reaches beyond it.
    if np.count_nonzero(cells.counts) < min(_FEW, n / _ROUNDED_COUNT):
        return last
    # The true end is about one spacing beyond the last value. Within a few of them, zero is the likely one.
    spacing = (last - inner) / (share * n)
    return 0.0 if 0 <= -last / spacing <= 6 else last + 2 * spacing


def _warps(cells: Bins) -> list[tuple[float, float] | None]:
    """The identity; one that draws in both tails; and, for a skewed sample, one that is like a logarithm."""
    first, low, lower, median, upper, high, last = cells.quantile([0, 0.1, 0.25, 0.5, 0.75, 0.9, 1]).tolist()
    middle = upper - lower
    reach = max(last - median, median - first) / middle
    warps: list[tuple[float, float] | None] = [None] if reach < _HOPELESS_TAIL else []
    if reach > _LONG_TAIL:
        warps.append((median, middle / 2))
    if last - median > _SKEWED * (median - first):
        warps.append((first, (low - first) / 2))
    if median - first > _SKEWED * (last - median):
        warps.append((last, (last - high) / 2))
    return warps
