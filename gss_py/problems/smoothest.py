"""Wright's smoothest curve through given intervals: minimise ∫(f⁽ᵐ⁾)² with lowerᵢ ≤ f(xᵢ) ≤ upperᵢ.

That is a constrained spline on which the data have no pull. A stiff one is fitted to its own fitted values,
again and again. This is the proximal point method, whose fixed point minimises the penalty alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.interpolate import PPoly

from gss_py.arguments import entry_point, whole_number
from gss_py.data.column import cite_rows
from gss_py.errors import DataError, FitError, listing, warn
from gss_py.fitting.constraints.constraint import Constraint
from gss_py.fitting.regression import fit_model, prepare
from gss_py.functionals.mesh import gauss_panels
from gss_py.inference.components import coefficient_table
from gss_py.notes import Note
from gss_py.posterior.export import confined, piecewise_polynomial
from gss_py.report.numbers import counted, number, whole
from gss_py.report.outline import Drawing, Outline, Statistic
from gss_py.report.tables import ReportTable, TableColumn
from gss_py.result import Result
from gss_py.storage import require, storable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_STEPS = 50
# Up to here, a constrained curve has a knot at every place.
_MOST_PLACES = 600
# In shares of the limits' range: a step that ends the search, and a gap that counts as a touch.
_CONVERGED, _TOUCH = 1e-7, 1e-6
# The penalty of the gentlest bend, over its mean square. A step cuts the error by about this factor.
_STIFFNESS = 30.0


@storable("smoothest")
@dataclass(frozen=True, eq=False)
class SmoothestRecord:
    """`powers` and `breaks` are those of SciPy's piecewise polynomial."""

    x: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    m: int
    shapes: tuple[str, ...]
    powers: np.ndarray
    breaks: np.ndarray
    notes: tuple[Note, ...] = ()

    def check(self) -> None:
        alike = self.x.shape == self.lower.shape == self.upper.shape == (self.x.size,)
        ordered = self.breaks.ndim == 1 and (np.diff(self.breaks) > 0).all()
        whole = self.powers.shape == (2 * self.m, self.breaks.size - 1) and self.powers.size > 0
        require(alike and ordered and whole and self.x.size > 0, "its curve does not match its intervals")

    @cached_property
    def curve(self) -> PPoly:
        return PPoly(self.powers.copy(), self.breaks.copy())


class SmoothestCurve(Result[SmoothestRecord], record=SmoothestRecord):
    """A curve made by `smoothest`. It assumes no model of errors, so it has no standard errors."""

    def __repr__(self) -> str:
        return f"<SmoothestCurve through {len(self._record.x):,} intervals: roughness {self.roughness:.4g}>"

    @property
    def roughness(self) -> float:
        """∫(f⁽ᵐ⁾)² over the range of x, in the units given."""
        record = self._record
        nodes, weights = gauss_panels(record.breaks.clip(record.x.min(), record.x.max()), record.m)
        return float(np.sum(weights * record.curve(nodes, record.m) ** 2))

    @property
    def table(self) -> pd.DataFrame:
        """By x: `lower`, `fit`, `upper`, and the limit it `touches`: "lower", "upper", "both" or none."""
        record = self._record
        fit, near = record.curve(record.x), _TOUCH * _size(record.lower, record.upper)
        side = (fit - record.lower <= near) + 2 * (record.upper - fit <= near)
        touches = np.array(["", "lower", "upper", "both"], dtype=object)[side]
        columns = {"lower": record.lower, "fit": fit, "upper": record.upper, "touches": touches}
        return pd.DataFrame(columns, pd.Index(record.x, name="x", copy=True), copy=True)

    @entry_point
    def predict(self, x: Any = None, *, derivative: int = 0) -> pd.Series:
        """The curve, or a derivative, at `x` or at the intervals. Beyond them it has degree m − 1."""
        record = self._record
        order = whole_number("derivative", derivative, 0, 2 * record.m - 1)
        at = record.x.copy() if x is None else _numbers("x", x)
        if ((at < record.x.min()) | (at > record.x.max())).any():
            warn(
                Note(
                    "extrapolated",
                    f"Some x lie outside {record.x.min():g} to {record.x.max():g}, and are extrapolated.",
                )
            )
        index = x.index.copy() if isinstance(x, pd.Series) else pd.Index(at, name="x")
        return pd.Series(record.curve(at, order), index, name="fit")

    def spline(self) -> PPoly:
        """The curve as SciPy's piecewise polynomial."""
        return confined(self._record.curve)

    def _outline(self) -> Outline:
        record, table = self._record, self.table
        touched, shape = int((table["touches"] != "").sum()), listing(record.shapes)
        columns = [TableColumn(key, key.capitalize(), _limit) for key in ("lower", "fit", "upper")]
        options = f", m={record.m}" * (record.m != 2) + f", shape={record.shapes!r}" * bool(shape)
        return Outline(
            title="The smoothest curve through given intervals",
            statistics=[
                Statistic("Intervals", whole(len(table))),
                Statistic(
                    "Roughness", number(self.roughness), f"the integral of derivative {record.m}, squared"
                ),
            ],
            findings=[
                f"The curve{f' is {shape}, and' * bool(shape)} passes through every interval. It touches the "
                f"limits of {counted(touched, 'interval')}, and only those bend it."
            ],
            tables={
                "Intervals": ReportTable("intervals", table, [*columns, TableColumn("touches", "Touches")])
            },
            values={"m": record.m, "shape": record.shapes, "roughness": self.roughness},
            method=[
                "The intervals are taken as certain, so one that is wrong can bend the whole curve. See "
                "I. W. Wright, Splines in Statistics (1977), section 3."
            ],
            call=f"curve = gss.smoothest(x, lower, upper{options})",
        )

    def _drawings(self) -> Sequence[Drawing]:
        alt = f"A smooth curve through {counted(len(self._record.x), 'interval')}."
        caption = "Bars are the intervals. Dots mark the limits that the curve touches."
        return [Drawing(partial(_draw, self._record, self.table), alt, caption)]


@entry_point
def smoothest(
    x: Any, lower: Any, upper: Any, *, m: int = 2, shape: str | Sequence[str] | None = None
) -> SmoothestCurve:
    """The curve with the least ∫(f⁽ᵐ⁾)² among those with lowerᵢ ≤ f(xᵢ) ≤ upperᵢ.

    Args:
        x: The places, as numbers.
        lower, upper: A number, or one for each place, by position. They may be equal, or infinite.
        m: The derivative that measures roughness, from 1 to 4.
        shape: As in a formula, such as "increasing". It holds over the whole range of `x`.
    """
    m, x = whole_number("m", m, 1, 4), _numbers("x", x)
    lower, upper = _checked_limits(x, m, _numbers("lower", lower), _numbers("upper", upper))
    shapes = () if shape is None else tuple(shape) if isinstance(shape, list | tuple) else (shape,)
    if not all(isinstance(word, str) for word in shapes):
        raise FitError(f"shape={shape!r} will not do: give a word such as 'increasing', or several.")
    shapes = tuple(map(str, shapes))
    options = f"m={m}, domain={float(x.min()), float(x.max())}" + f", shape={shapes!r}" * bool(shapes)
    # The least eigenvalue of the penalty on the unit interval is about (π(m + 1)/2)²ᵐ.
    smoothing = _STIFFNESS / (np.pi * (m + 1) / 2) ** (2 * m)
    through, y = [Constraint({"x": x}, lower=lower, upper=upper)], _middles(lower, upper)
    notes: tuple[Note, ...] = ()
    for step in range(_MOST_STEPS):
        # Each row twice, since a fit wants rows to spare for its errors.
        data = {"x": x.repeat(2), "y": y.repeat(2)}
        given = prepare(f"y ~ s(x, {options})", data, None, smoothing=smoothing, solver="lowrank")
        model = fit_model(*given, through)
        curve = piecewise_polynomial(model, 0, coefficient_table(model)["estimate"].iloc[0])
        y, before = curve(x), y
        if step and np.abs(y - before).max() <= _CONVERGED * _size(lower, upper):
            break
    else:
        notes = (
            Note(
                "not_converged",
                "The search did not converge. The curve meets the limits, but a smoother one may exist.",
            ),
        )
    return SmoothestCurve(SmoothestRecord(x, lower, upper, m, shapes, curve.c, curve.x, notes))._announced()


def _numbers(name: str, given: Any) -> np.ndarray:
    try:
        values = np.atleast_1d(given)
    except ValueError:
        values = np.empty((0, 0))
    if values.ndim > 1 or values.dtype.kind not in "iuf":
        raise DataError(
            f"{name} must be a flat array of numbers. Convert dates to days, and None to infinity."
        )
    return values.astype(float)


def _checked_limits(
    x: np.ndarray, m: int, lower: np.ndarray, upper: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    if not {len(lower), len(upper)} <= {1, len(x)}:
        raise DataError(
            f"x has {len(x):,} values, lower {len(lower):,} and upper {len(upper):,}. Give as many."
        )
    lower, upper = (np.broadcast_to(limit, x.shape).copy() for limit in (lower, upper))
    faults = {
        "x is missing or infinite": ~np.isfinite(x),
        "A limit is missing": np.isnan(lower) | np.isnan(upper),
        "No value lies between lower and upper": (lower > upper) | (lower == np.inf) | (upper == -np.inf),
    }
    for fault, rows in faults.items():
        if rows.any():
            raise DataError(f"{fault} at {cite_rows(pd.RangeIndex(len(x)), rows)}. Mend or drop that.")
    if not m < (count := len(np.unique(x))) <= _MOST_PLACES:
        raise DataError(
            f"With m={m}, give from {m + 1} to {_MOST_PLACES} distinct values of x, not {count:,}."
        )
    if not np.isfinite([lower, upper]).any():
        raise DataError("Every limit is infinite, so any curve would do. Give some finite ones.")
    return lower, upper


def _middles(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """A value within each interval: its middle, once it is cut to the range of the finite limits."""
    limits = np.array([lower, upper])
    finite = limits[np.isfinite(limits)]
    return limits.clip(finite.min(), finite.max()).mean(axis=0)


def _size(lower: np.ndarray, upper: np.ndarray) -> float:
    """The range of the limits, or their rounding if that is larger."""
    limits = np.array([lower, upper])
    finite = limits[np.isfinite(limits)]
    return float(np.ptp(finite) + 1e-6 * np.abs(finite).max()) or 1.0


def _limit(value: float) -> str:
    return number(value) if np.isfinite(value) else "none"


def _draw(record: SmoothestRecord, table: pd.DataFrame, ax: "Axes") -> None:
    from gss_py.report.figures import style

    style.frame(ax, "The smoothest curve through the intervals", "x", "f(x)")
    grid = np.union1d(record.x, np.linspace(record.x.min(), record.x.max(), 400))
    ax.plot(grid, record.curve(grid), color=style.BLUE, linewidth=1.8)
    limits = np.array([record.lower, record.upper])
    ax.plot(np.tile(record.x, 2), limits.ravel(), "_", color=style.GREY)
    # An interval without an end runs to the edge of the panel.
    ends = ax.set_ylim(ax.get_ylim())
    ax.vlines(record.x, *limits.clip(*ends), color=style.GREY, linewidth=1, zorder=1.5)
    touched = table[table["touches"] != ""]
    ax.plot(touched.index, touched["fit"], "o", color=style.ORANGE, markersize=4.5)
