"""Which parts of a figure have data near them."""

from functools import reduce

import numpy as np
from scipy.spatial import KDTree

from gss_py.columns.sampling import spread
from gss_py.inference.effects.axes import Axis
from gss_py.inference.effects.panels import Held

# A map fades from this distance to the nearest row, as a share of its axes, to _FAR times as far.
_NEAR, _FAR = 0.06, 2.3
_MOST_SITES = 500


def along(axis: Axis, x: np.ndarray, held: Held) -> np.ndarray:
    """Whether each place lies within the span of the rows that are near `held`."""
    if axis.values is None or not held:
        return np.ones(len(x), dtype=bool)
    values = axis.values[_near(held, len(axis.values))]
    if axis.is_factor or not len(values):
        return np.isin(x, values)
    slack = _NEAR * _unit(axis) * (1 + axis.periodic)
    return (x >= values.min() - slack) & (x <= values.max() + slack)


def across(axes: tuple[Axis, Axis], places: np.ndarray, held: Held) -> tuple[np.ndarray, np.ndarray | None]:
    """For `places`, (2, k): from 1 among the rows near `held` to 0 far from them; and some of those rows."""
    first, second = axes
    if first.values is None or second.values is None:
        return np.ones(places.shape[1]), None
    sites = np.array([first.values, second.values])[:, _near(held, len(first.values))]
    if not sites.size:
        return np.zeros(places.shape[1]), sites
    few, near = sites[:, spread(sites.shape[1], _MOST_SITES)], _NEAR
    distinct = np.unique(_embedded(axes, few), axis=0)
    if len(distinct) > 1 and not (first.is_factor or second.is_factor):
        # Sparse data still say something about the gaps between them.
        near = float(np.clip(2.2 * np.median(KDTree(distinct).query(distinct, 2)[0][:, 1]), _NEAR, 0.2))
    tree = KDTree(np.unique(_embedded(axes, sites), axis=0))
    distance = tree.query(_embedded(axes, places), distance_upper_bound=_FAR * near)[0]
    return ((_FAR - distance / near) / (_FAR - 1)).clip(0, 1), few


def _near(held: Held, size: int) -> np.ndarray:
    return reduce(np.logical_and, [axis.near(value) for axis, value in held], np.ones(size, dtype=bool))


def _unit(axis: Axis) -> float:
    """The axis's length, or more if it has so few values that the gaps between them would count as far."""
    if axis.is_factor or axis.values is None:
        return 1.0
    gaps = np.diff(np.unique(axis.values))
    return max(axis.high - axis.low, 0.6 * float(np.median(gaps)) / _NEAR if len(gaps) else 0.0)


def _embedded(axes: tuple[Axis, Axis], points: np.ndarray) -> np.ndarray:
    """Coordinates, (k, d), in which a cycle closes, a globe is round, and the map is about 1 across."""
    if axes[0].compass:
        longitude, latitude = np.radians(points)
        radius = np.cos(latitude)
        size = np.radians(min(max(axis.high - axis.low for axis in axes), 180))
        return (
            np.column_stack([radius * np.cos(longitude), radius * np.sin(longitude), np.sin(latitude)]) / size
        )
    columns = []
    for axis, values in zip(axes, points, strict=True):
        radius = (axis.high - axis.low) / (2 * np.pi)
        own = [radius * wave(values / radius) for wave in (np.cos, np.sin)] if axis.periodic else [values]
        columns += [column / _unit(axis) for column in own]
    return np.column_stack(columns)
