"""Maps of a vector field. A regional network is turned to the equator first, so poles and the date line
are places like any other."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.ticker import MaxNLocator

from gss_py.columns.sampling import spread
from gss_py.problems.fields.record import QUANTITIES, FieldModel
from gss_py.report.figures import style
from gss_py.report.figures.maps import colour_bar, mark_sites
from gss_py.report.outline import Drawing
from gss_py.spaces.potentials import Places
from gss_py.spaces.sphere import degrees_of

_CELLS, _ARROWS, _BANDS = 72, 20, 21
_MOST_DOTS = 2000
_MEANINGS = {
    "vorticity": "Positive where the flow turns anticlockwise, seen from above.",
    "divergence": "Positive where the flow spreads out.",
    "stream_function": "The rotational part runs along its contours, with higher values on its right.",
    "velocity_potential": "The divergent part runs across its contours, from low to high.",
}


def drawings(model: FieldModel) -> list[Drawing]:
    chart = Chart(model.stations.places, model.basis.space.origin)
    values = model.means(chart.grid)
    arrows = model.means(chart.arrows)[:, :2]
    label = f"Speed of ({', '.join(model.columns[2:])})"
    panels = [
        Drawing(
            partial(chart.draw_field, speed=np.hypot(*values[:, :2].T), arrows=arrows, label=label),
            "A map of the smoothed field, with arrows over its speed.",
            "The smoothed field. Dots are stations.",
        )
    ]
    for name, meaning in _MEANINGS.items():
        title = name.replace("_", " ").capitalize()
        draw = partial(chart.draw_scalar, values=values[:, QUANTITIES.index(name)], title=title)
        panels.append(Drawing(draw, f"A map of the {title.lower()}.", f"{title}. {meaning}"))
    errors = np.hypot(*model.intervals(chart.grid, 0.95)[:, :2, 1].T)
    draw = partial(chart.draw_error, errors=errors)
    caption = "The expected length of the error in the smoothed field, as a root mean square."
    return [*panels, Drawing(draw, "A map of the field's standard error.", caption)]


class Chart:
    """A map whose x and y are the longitude and latitude of a turned globe.

    `grid` and `arrows` are the true (latitude, longitude) of the places at which it needs values.
    """

    def __init__(self, stations: Places, centre: np.ndarray | None) -> None:
        self._is_global = centre is None
        self._turn = np.eye(3) if centre is None else np.vstack(Places.at(degrees_of(centre[None, :])))
        dots = self._project(stations.up)
        self._dots = dots[spread(len(dots), _MOST_DOTS)]
        self._box = np.array([[-180.0, -90.0], [180.0, 90.0]])
        if centre is not None:
            low, high = dots.min(axis=0), dots.max(axis=0)
            half = 0.53 * np.maximum(high - low, (high - low).max() / 3)
            self._box = ((low + high) / 2 + np.array([-half, half])).clip(*self._box)
        self._cells, self._tails = self._lattice(_CELLS, 0.0), self._lattice(_ARROWS, 0.5)
        self.grid, self.arrows = (degrees_of(self._on_map(xy).up) for xy in (self._cells, self._tails))

    def draw_field(self, ax: Axes, speed: np.ndarray, arrows: np.ndarray, label: str) -> None:
        self._fill(ax, speed, "Field", label, "YlGnBu", 0.0, 1.4 * speed.max())
        true, own = Places.at(self.arrows), self._on_map(self._tails)
        vectors = arrows[:, :1] * true.east + arrows[:, 1:] * true.north
        u, v = (np.einsum("ij,ij->i", vectors, along) for along in (own.east, own.north))
        scale = (np.hypot(u, v).max() or 1.0) * self._tails.shape[1] / 1.2
        ax.quiver(*self._tails.reshape(-1, 2).T, u, v, color=style.INK, pivot="mid", scale=scale, zorder=3)

    def draw_scalar(self, ax: Axes, values: np.ndarray, title: str) -> None:
        limit = float(np.abs(values).max())
        heading = title if limit else f"{title}: zero everywhere"
        self._fill(ax, values, heading, title, style.DIVERGING, -(limit or 1.0), limit or 1.0)

    def draw_error(self, ax: Axes, errors: np.ndarray) -> None:
        self._fill(ax, errors, "Uncertainty of the field", "Standard error", "Purples", 0.0, errors.max())

    def _fill(
        self, ax: Axes, values: np.ndarray, title: str, label: str, palette: str, low: float, high: float
    ) -> None:
        high = high or 1.0
        style.frame(ax, title, "", "", grid=False)
        colours = ScalarMappable(Normalize(low, high), palette)
        heights = values.reshape(self._cells.shape[:2]).clip(low + 1e-3 * high, 0.999 * high)
        levels = np.linspace(low, high, _BANDS + 1)
        ax.contourf(*np.moveaxis(self._cells, 2, 0), heights, levels, cmap=palette, norm=colours.norm)
        mark_sites(ax, *self._dots.T)
        self._graticule(ax)
        ax.set(xlim=self._box[:, 0], ylim=self._box[:, 1], aspect=1)
        ax.spines[:].set(visible=True, color=style.GREY, linewidth=0.5)
        colour_bar(ax, colours, label, False, below=self._is_global)

    def _graticule(self, ax: Axes) -> None:
        """Parallels and meridians, named where they meet the left and the lower edge."""
        middle = degrees_of(self._turn[:1])[0, 1]
        grid = self.grid.copy()
        grid[:, 1] = (grid[:, 1] - middle + 180) % 360 - 180 + middle
        ranges = self._box[:, ::-1] if self._is_global else np.array([grid.min(axis=0), grid.max(axis=0)])
        for axis, ruler, compass in ((0, ax.yaxis, "NS"), (1, ax.xaxis, "EW")):
            low, high = ranges[:, axis]
            values = MaxNLocator(
                6, steps=[1, 2, 3, 6, 10] if self._is_global else [1, 2, 3, 5, 6, 10]
            ).tick_values(low, high)
            ticks = {}
            for value in (value for value in values if low < value < high):
                line = np.linspace(ranges[0], ranges[1], 721)
                line[:, axis] = value
                xy = line[:, ::-1] if self._is_global else self._project(Places.at(line).up)
                ax.plot(*xy.T, color=style.INK, alpha=0.2, linewidth=0.4, zorder=1.5)
                gap = np.abs(xy[:, axis] - self._box[0, axis])
                place, along = xy[gap.argmin(), 1 - axis], self._box[:, 1 - axis]
                if gap.min() < 0.01 * np.ptp(self._box[:, axis]) and along[0] < place < along[1]:
                    angle = round((value + 180) % 360 - 180, 9)
                    ticks[place] = f"{abs(angle):.9g}°{compass[int(angle < 0)] * bool(angle % 180)}"
            ruler.set_ticks(list(ticks), list(ticks.values()), fontsize=style.SMALL - 1)
        if not self._is_global:
            for pole, name in ((1.0, "N"), (-1.0, "S")):
                [xy] = self._project(np.array([[0.0, 0.0, pole]]))
                if ((self._box[0] < xy) & (xy < self._box[1])).all():
                    ax.annotate(name, tuple(xy), ha="center", va="center", weight="bold", color=style.INK)

    def _project(self, up: np.ndarray) -> np.ndarray:
        return degrees_of(up @ self._turn.T)[:, ::-1]

    def _on_map(self, lattice: np.ndarray) -> Places:
        """True unit vectors of the places, and of the map's own rightward and upward directions there."""
        return Places(*(vectors @ self._turn for vectors in Places.at(lattice.reshape(-1, 2)[:, ::-1])))

    def _lattice(self, count: int, inset: float) -> np.ndarray:
        """(rows, columns, 2), with `count` cells along the longer side and a margin of `inset` cells."""
        sides = self._box[1] - self._box[0]
        counts = np.ceil(count * sides / sides.max()).astype(int)
        shares = [np.arange(inset, k + 0.25) / k for k in counts]
        return self._box[0] + np.stack(np.meshgrid(*shares), axis=2) * sides
