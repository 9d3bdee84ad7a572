"""The user's stations and places, checked."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from gss_py.data import Training, training_rows
from gss_py.data.encoding import as_numbers
from gss_py.data.rows import refuse_extreme_size
from gss_py.data.table import open_table
from gss_py.errors import DataError, listing
from gss_py.formula import parse
from gss_py.problems.fields.record import Stations


def read_stations(data: Any, columns: Sequence[str], weights: Any, missing: str) -> tuple[Stations, Training]:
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
    stations = Stations(
        degrees=_on_the_globe(np.column_stack([rows.columns[lat], rows.columns[lon]]), lat),
        winds=np.column_stack([rows.y, rows.columns[v]]),
        weights=rows.all_weights,
    )
    refuse_extreme_size(f"The field ({u}, {v})", stations.winds)
    refuse_extreme_size("The largest weight", stations.weights)
    return stations, training


def read_places(data: Any, names: Sequence[str]) -> tuple[np.ndarray, pd.Index]:
    """(latitude, longitude) of each row, NaN where either is missing, and the rows' labels."""
    table = open_table(data, names)
    complete = table.complete()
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
