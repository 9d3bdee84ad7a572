"""`vector_field` and its result: winds, currents and other tangent fields on a sphere (Wahba 2.3)."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from gss_py.data import Training, training_rows
from gss_py.data.encoding import as_numbers
from gss_py.data.table import open_table
from gss_py.engine.search import Tuning
from gss_py.engine.solution import FEATURES_LIMIT
from gss_py.errors import DataError, FitError, listing, suggestion, warn
from gss_py.formula import parse
from gss_py.model.options import Options, choice, entry_point, number, whole_number
from gss_py.problems.field_model import PARTS, QUANTITIES, FieldModel, Stations, held_smoothing
from gss_py.problems.field_outline import drawings, outline
from gss_py.problems.field_solver import MOST_SITES, ORDERS, Solved, solve_field
from gss_py.problems.result import Result
from gss_py.report.outline import Drawing, Outline

EARTH_RADIUS = 6_371_000.0


@entry_point
def vector_field(
    data: Any,
    *,
    lat: str = "lat",
    lon: str = "lon",
    u: str = "u",
    v: str = "v",
    radius: float = EARTH_RADIUS,
    m: int | str = "auto",
    range: float | None = None,
    method: str = "gml",
    alpha: float = 1.0,
    sigma: float | None = None,
    weights: Any = None,
    smoothing: float | Mapping[str, float] | pd.Series | None = None,
    missing: str = "drop",
) -> "VectorField":
    """Smooth scattered vectors on a sphere, with the rotational and the divergent part smoothed apart.

    Args:
        data: A frame, a mapping of arrays, or a file's path. It is never modified.
        lat, lon: The columns of latitude and longitude, in degrees.
        u, v: The columns of the eastward and the northward component.
        radius: The sphere's radius. The default is the Earth's in metres, so that winds in m/s give
            vorticity and divergence in 1/s, and the stream function and velocity potential in m²/s.
        m: The order of the penalty on the stream function and the velocity potential, from 4 to 12.
            "auto" chooses by likelihood.
        range: The scale of the field's features, in degrees of arc. By default it is chosen by likelihood.
        method: How smoothing is chosen: "gml", "gcv", or "ubr" for a known `sigma`.
        alpha: Inflates tr A in "gcv" and "ubr".
        weights: Each station's precision, as a column's name or an array. A zero drops the row.
        smoothing: λ/θ to hold fixed: a number, or a mapping from "rotational" and "divergent".
            {"divergent": inf} fits a field without divergence.
        missing: "drop" rows with gaps, or "raise" an error.
    """
    options = Options.checked(
        method=choice("method", method, ("gml", "gcv", "ubr")),
        alpha=alpha,
        sigma=sigma,
        weights=weights,
        smoothing=smoothing,
        missing=missing,
    )
    radius = number("radius", number("radius", radius, 0), 1e-30, 1e30)
    order = None if isinstance(m, str) and m == "auto" else whole_number("m", m, ORDERS[0], ORDERS[-1])
    distance = None if range is None else number("range", range, 0)
    columns = lat, lon, u, v
    stations, training = _read(data, columns, weights, missing)
    solved = solve_field(
        stations, Tuning(options.criterion(), _fixed_theta(options, stations)), order, distance
    )
    solution = solved.optimum.solution
    if np.isinf(options.criterion().value(solution)):
        raise FitError(
            f"method={method!r} has no value for this field: it leaves no degrees of freedom for error. Use "
            "method='gml', or more smoothing."
        )
    model = FieldModel(
        columns=columns,
        radius=radius,
        stations=stations,
        index=training.rows.index,
        dropped=training.dropped,
        options=options,
        basis=solved.basis,
        problem=solution.problem,
        theta=solution.theta,
        converged=solved.optimum.converged,
        notes=tuple(_notes(solved, stations)),
    )
    for note in model.notes:
        warn(note)
    return VectorField(model)


class VectorField(Result[FieldModel], record=FieldModel):
    """A smoothed field, made by `vector_field` or `load`. Its results keep the data's index."""

    def __repr__(self) -> str:
        return f"<VectorField: {self.nobs:,} stations, edf {self.edf:.2f}, sigma {self.sigma:.4g}>"

    @property
    def nobs(self) -> int:
        """The number of rows used. Each gives two observations."""
        return len(self._record.stations)

    @property
    def edf(self) -> float:
        """tr A, the effective degrees of freedom."""
        return float(self._record.edf.sum())

    @property
    def sigma(self) -> float:
        """The error standard deviation of each component, at weight 1."""
        return self._record.sigma

    @property
    def score(self) -> float:
        """The value of the criterion that `method` names."""
        return self._record.options.criterion().score(self._record.solution)

    @property
    def converged(self) -> bool:
        """Whether the search for the smoothing parameters reached a minimum."""
        return self._record.converged

    @property
    def m(self) -> int:
        """The order of the penalty, as given or chosen."""
        return self._record.basis.space.m

    @property
    def range(self) -> float:
        """The kernel's range in degrees, as given or chosen."""
        return self._record.basis.space.range

    @property
    def smoothing(self) -> pd.Series:
        """λ/θ for each part; inf where it was shrunk to nothing. `vector_field` takes it back."""
        return self._record.smoothing

    @property
    def fitted(self) -> pd.DataFrame:
        """`u` and `v` at each row used."""
        return self.predict()[["u", "v"]]

    @property
    def residuals(self) -> pd.DataFrame:
        """The observed `u` and `v` less the fitted ones."""
        return self._record.stations.winds - self.fitted

    @entry_point
    def components(self) -> pd.DataFrame:
        """For each part: `edf`, `norm` (its root mean square speed at the stations) and `share` of energy."""
        return self._record.components()

    @entry_point
    def predict(self, data: Any = None, *, part: str | None = None) -> pd.DataFrame:
        """`u`, `v`, `vorticity`, `divergence`, `stream_function` and `velocity_potential`.

        Args:
            data: Places, in the columns of latitude and longitude that were fitted; by default the stations.
            part: "rotational" or "divergent", for that part of the field alone.
        """
        parts = _parts(part)
        return self._table(data, pd.Index(QUANTITIES), lambda degrees: self._record.means(degrees, parts))

    @entry_point
    def interval(self, data: Any = None, *, level: float = 0.95, part: str | None = None) -> pd.DataFrame:
        """`fit`, `se`, `lower` and `upper` under each column of `predict`: take `interval()["u"]`."""
        parts, level = _parts(part), number("level", level, 0, 1)
        columns = pd.MultiIndex.from_product([QUANTITIES, ["fit", "se", "lower", "upper"]])
        return self._table(data, columns, lambda degrees: self._record.intervals(degrees, level, parts))

    def _table(self, data: Any, columns: pd.Index, work: Callable[[np.ndarray], np.ndarray]) -> pd.DataFrame:
        model = self._record
        degrees, index = (
            (model.stations.degrees, model.index.copy()) if data is None else _places(data, model.columns[:2])
        )
        complete = ~np.isnan(degrees[:, 0])
        if beyond := int(model.outside(degrees[complete]).sum()):
            warn(
                f"{beyond:,} of {len(index):,} rows lie outside the region of the stations. The field is "
                "extrapolated there, which the data cannot check."
            )
        values = np.full((len(index), len(columns)), np.nan)
        values[complete] = work(degrees[complete]).reshape(-1, len(columns))
        return pd.DataFrame(values, index, columns)

    def _outline(self) -> Outline:
        return outline(self._record)

    def _drawings(self) -> Sequence[Drawing]:
        return drawings(self._record)


def _parts(part: Any) -> Sequence[str]:
    return PARTS if part is None else [choice("part", part, PARTS)]


def _read(data: Any, columns: Sequence[str], weights: Any, missing: str) -> tuple[Stations, Training]:
    """The complete rows, chosen by the rules of a regression on these four columns."""
    for option, name in zip(("lat", "lon", "u", "v"), columns, strict=True):
        if not isinstance(name, str) or not name or "`" in name:
            shown = repr(name) if isinstance(name, str) else f"<{type(name).__name__}>"
            raise DataError(
                f"{option}={shown} will not do: give a column's name, without backticks. For arrays, pass "
                "{'lat': lat, 'lon': lon, 'u': u, 'v': v} as the data."
            )
    if len(set(columns)) < 4:
        raise DataError(f"lat, lon, u and v name {listing(map(repr, columns))}. Give four different columns.")
    lat, lon, u, v = columns
    training = training_rows(
        parse(f"`{u}` ~ `{lat}` + `{lon}` + `{v}`"), data, weights=weights, missing=missing
    )
    rows = training.rows
    for name, scale in training.schema.columns.items():
        if scale.kind != "number":
            raise DataError(
                f"Column {name!r} must hold numbers, but is a {scale.kind}. Convert it to numbers."
            )
    assert rows.response is not None
    stations = Stations(
        degrees=_on_the_globe(np.column_stack([rows.columns[lat], rows.columns[lon]]), lat),
        winds=np.column_stack([rows.response, rows.columns[v]]),
        weights=np.ones(len(rows)) if rows.weights is None else rows.weights,
    )
    for name, values in ((f"The field ({u}, {v})", stations.winds), ("The largest weight", stations.weights)):
        if (size := np.abs(values).max()) and not 1e-50 < size < 1e50:
            raise DataError(f"{name} is of size {size:.3g}, too extreme to be squared safely. Rescale it.")
    return stations, training


def _places(data: Any, names: Sequence[str]) -> tuple[np.ndarray, pd.Index]:
    """(latitude, longitude) of each row, NaN where either is missing, and the rows' labels."""
    table = open_table(data, names)
    complete = np.ones(len(table.index), dtype=bool)
    for column in table.columns.values():
        if column.gaps is not None:
            complete &= ~column.gaps
    degrees = np.full((len(complete), 2), np.nan)
    for axis, name in enumerate(names):
        degrees[complete, axis] = as_numbers(table.columns[name].select(*table.locate(complete)), "degrees")
    return _on_the_globe(degrees, names[0]), table.locate(None)[1]


def _on_the_globe(degrees: np.ndarray, latitude: str) -> np.ndarray:
    beyond = degrees[np.abs(degrees[:, 0]) > 90 + 1e-9, 0]
    if len(beyond):
        raise DataError(
            f"Column {latitude!r} is the latitude, but has the value {beyond[0]:g}. Give degrees from -90 to "
            "90, and check that latitude and longitude are not swapped."
        )
    return degrees


def _fixed_theta(options: Options, stations: Stations) -> np.ndarray:
    """θ = 1/(2n·smoothing) where the user holds it, and NaN where it is to be estimated."""
    given = held_smoothing(options)
    for name in given:
        if name not in PARTS:
            raise FitError(
                f"smoothing names {name!r}, but the parts are 'rotational' and "
                f"'divergent'.{suggestion(name, PARTS)}"
            )
    ratios = np.array([given.get(part, np.nan) for part in PARTS])
    least = float(stations.weights.mean()) / FEATURES_LIMIT
    if (ratios < least).any():
        raise FitError(
            f"smoothing={np.nanmin(ratios):g} is too light for double precision: give at least {least:.0e}. "
            "Left to itself, the fit all but interpolates data that have no noise."
        )
    return 1 / (2 * len(stations) * ratios)


def _notes(solved: Solved, stations: Stations) -> list[str]:
    notes, solution = [], solved.optimum.solution
    if solved.rigid:
        notes.append(
            "A rigid rotation fits the field exactly, so the smooth parts are zero and standard errors "
            "reflect only rounding. Check that these are the columns you meant."
        )
    elif solution.residual_df < 0.05 * solution.problem.n:
        notes.append(
            f"The field all but interpolates its {len(stations):,} stations, so sigma is poorly estimated. "
            "If the data are noisy, use method='gcv' with alpha=1.4, or give a known sigma with "
            "method='ubr'."
        )
    if solved.capped:
        notes.append(
            f"The basis reached its limit of {MOST_SITES:,} sites, so finer detail is smoothed away. Fit the "
            "data in regions."
        )
    if not solved.optimum.converged:
        notes.append("The search for the smoothing did not converge. Try another method, or give smoothing=.")
    return notes
