"""`vector_field`: winds, currents and other tangent fields on a sphere (Wahba 2.3)."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from gss_py.arguments import choice, entry_point, number, whole_number
from gss_py.engine.solution import FEATURES_LIMIT
from gss_py.errors import FitError, suggestion
from gss_py.fitting.pirls import Estimate
from gss_py.notes import Note
from gss_py.options import Options
from gss_py.problems.fields.reading import read_stations
from gss_py.problems.fields.record import PARTS, FieldModel, Stations, held_smoothing
from gss_py.problems.fields.result import VectorField
from gss_py.problems.fields.solver import MOST_SITES, ORDERS, Winds, solve_field
from gss_py.spaces.margin import distinct_rows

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
) -> VectorField:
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
    stations, training = read_stations(data, columns, weights, missing)
    estimate, capped = solve_field(stations, options, _fixed_theta(options, stations), order, distance)
    winds, solution = estimate.columns, estimate.solution
    assert isinstance(winds, Winds)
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
        basis=winds.basis,
        solution=solution,
        converged=estimate.converged,
        notes=tuple(_notes(estimate, capped, stations)),
    )
    return VectorField(model)._announced()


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
            Note(
                "near_interpolation",
                f"smoothing={np.nanmin(ratios):g} is too light for double precision: give at least "
                f"{least:.0e}. Left to itself, the fit all but interpolates data that have no noise.",
            )
        )
    return 1 / (2 * len(stations) * ratios)


def _notes(estimate: Estimate, capped: bool, stations: Stations) -> Iterator[Note]:
    solution = estimate.solution
    # A row that only repeats another tells nothing of the noise.
    distinct = len(distinct_rows(np.hstack([stations.degrees, stations.winds]))[0])
    repeats = len(stations) - distinct
    if estimate.working.exact_response:
        yield Note(
            "exact_response",
            "A rigid rotation fits the field exactly, so the smooth parts are zero and standard errors "
            "reflect only rounding. Check that these are the columns you meant.",
        )
    elif solution.residual_df - 2 * repeats < 0.1 * distinct:
        remedy = (
            f"Drop the {repeats:,} rows that repeat others exactly, which hide the noise."
            if repeats
            else "If the data are noisy, use method='gcv' with alpha=1.4, or a known sigma with method='ubr'."
        )
        yield Note(
            "near_interpolation",
            f"The field all but interpolates its {distinct:,} stations, so sigma is poorly estimated. "
            + remedy,
        )
    if capped:
        yield Note(
            "largest_rank",
            f"The basis reached its limit of {MOST_SITES:,} sites, so finer detail is smoothed away. "
            "Fit the data in regions.",
        )
    if not estimate.converged:
        yield Note(
            "not_converged",
            "The search for the smoothing did not converge. Try another method, or give smoothing=.",
        )
