"""How one variable enters a log density: its support, its working coordinate u, and where the fit starts.

The density of u is proportional to exp(start(u) + η(u)), with η the spline. Where the support is open,
start(u) = −½ (distance of u from a plateau / spread)². So the tails always integrate, and heavy smoothing
leads to a normal density, not to one that depends on where the spline was cut off.
"""

from dataclasses import dataclass, replace

import numpy as np

from gss_py.functionals.mesh import divided
from gss_py.storage import require, storable

# In spreads from the plateau: how far the spline reaches at least, and how far the data and the tails do.
_SPLINE_REACH, _DATA_REACH, _TAIL_REACH = 4.0, 6.0, 6.0
_TAIL_PANELS = 6


@storable("density/axis")
@dataclass(frozen=True)
class Coordinate:
    """`support` is in x, and the rest in u, which is x itself or asinh((x − centre)/width) for a `warp`.

    The spline is constant outside `box`. `found` marks the ends of the support that the data chose.
    If it `is_shaped`, the start within the box is log dx/du, so that η rises and falls with the density of x.
    """

    support: tuple[float, float]
    warp: tuple[float, float] | None = None
    box: tuple[float, float] = (0.0, 1.0)
    plateau: tuple[float, float] = (-np.inf, np.inf)
    spread: float = 1.0
    found: tuple[bool, bool] = (False, False)
    periodic: bool = False
    is_shaped: bool = False

    def check(self) -> None:
        ordered = self.support[0] < self.support[1] and -np.inf < self.box[0] < self.box[1] < np.inf
        require(ordered and self.spread > 0 and (not self.warp or self.warp[1] > 0), "an axis is impossible")

    def around(self, edges: np.ndarray, counts: np.ndarray) -> "Coordinate":
        """This support and warp, with a box and a start that suit counts in cells."""
        filled, u = np.flatnonzero(counts), self.to_u(edges)
        first, last, middles = u[filled[0]], u[filled[-1] + 1], (u[1:] + u[:-1]) / 2
        mean = float(np.average(middles, weights=counts))
        spread = float(np.sqrt(np.average((middles - mean) ** 2 + np.diff(u) ** 2 / 12, weights=counts)))
        spread = max(spread, (mean - first) / _DATA_REACH, (last - mean) / _DATA_REACH)
        lower, upper = self.to_u(np.array(self.support)).tolist()
        margin = _SPLINE_REACH * spread / 2
        open_below, open_above = lower < first - margin, upper > last + margin
        if self.periodic or not (open_below or open_above):
            return replace(self, box=(lower, upper))
        if open_below and open_above:
            plateau = mean, mean
            low = min(first - spread, mean - _SPLINE_REACH * spread)
            high = max(last + spread, mean + _SPLINE_REACH * spread)
        else:
            plateau = first if open_below else -np.inf, last if open_above else np.inf
            low, high, spread = first - margin, last + margin, spread / 2
        return replace(self, box=(max(low, lower), min(high, upper)), plateau=plateau, spread=spread)

    def shaped(self, shapes: tuple[str, ...]) -> "Coordinate":
        """The tails fall only beyond the box, which reaches the end where a monotone density is highest."""
        lower, upper = self.to_u(np.array(self.support)).tolist()
        box = (
            lower if "decreasing" in shapes else self.box[0],
            upper if "increasing" in shapes else self.box[1],
        )
        return replace(self, box=box, plateau=box, is_shaped=True)

    @property
    def is_bell(self) -> bool:
        """Whether the start is a normal density, whose variance came from the sample."""
        return self.plateau[0] == self.plateau[1]

    def to_u(self, x: np.ndarray) -> np.ndarray:
        if self.warp is None:
            return x
        with np.errstate(over="ignore"):
            return np.arcsinh((x - self.warp[0]) / self.warp[1])

    def to_x(self, u: np.ndarray) -> np.ndarray:
        return np.clip(u if self.warp is None else self.warp[0] + self.warp[1] * np.sinh(u), *self.support)

    def log_slope(self, x: np.ndarray) -> np.ndarray:
        """log du/dx."""
        return np.zeros_like(x) if self.warp is None else -np.log(np.hypot(x - self.warp[0], self.warp[1]))

    def start(self, u: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            tails = -0.5 * np.square((u - np.clip(u, *self.plateau)) / self.spread)
        if self.is_shaped and self.warp:
            inner = np.clip(u, min(self.box[0], 0), max(self.box[1], 0))
            return tails + np.logaddexp(inner, -inner)
        return tails

    def wrapped(self, x: np.ndarray) -> np.ndarray:
        lower, upper = self.support
        with np.errstate(invalid="ignore"):
            return np.where(np.isinf(x), x, lower + (x - lower) % (upper - lower)) if self.periodic else x

    def panels(self, knots: np.ndarray, count: int) -> np.ndarray:
        """Edges in u that hold all the mass, with the density smooth between them and no gap too wide."""
        (low, high), tail = self.box, np.linspace(0, 1, _TAIL_PANELS + 1) ** 1.5 * _TAIL_REACH * self.spread
        inner = np.unique(np.clip(np.concatenate([knots, self.box, self.plateau]), low, high))
        outer = np.clip(np.concatenate([low - tail, high + tail]), *self.to_u(np.array(self.support)))
        return np.union1d(subdivided(inner, (high - low) / count), outer)


def subdivided(edges: np.ndarray, widest: float) -> np.ndarray:
    """The edges, with every gap cut into equal pieces no wider than `widest`."""
    return divided(edges, np.ceil(np.diff(edges) / widest - 1e-6).clip(1))
