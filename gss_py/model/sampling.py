"""Chunks and samples of rows that depend on neither the rows' order nor the variables' units."""

import numpy as np

from gss_py.data import Rows

_CHUNK_CELLS = 600_000
_EXTREMES = 16


def chunks(count: int, width: int) -> list[slice]:
    """Slices of `count` rows, of a size at which a matrix of this width stays near the cache."""
    size = max(_CHUNK_CELLS // max(width, 32), min(2 * width, 2048))
    return [slice(start, start + size) for start in range(0, count, size)]


def canonical_order(rows: Rows) -> np.ndarray:
    """The order that sorts by the predictors, then the response, the weights and the offset."""
    keys = [rows.values[name] for name in sorted(rows.values)]
    keys += [key for key in (rows.response, rows.weights, rows.offset) if key is not None]
    order = np.argsort(keys[0])
    # Sorting on every key is several times slower, and only tied rows need it.
    same = np.diff(keys[0][order]) == 0
    tied = np.flatnonzero(np.append(same, False) | np.append(False, same))
    order[tied] = order[tied][np.lexsort([key[order[tied]] for key in keys[::-1]])]
    return order


def spread(count: int, size: int) -> np.ndarray:
    """Up to `size` positions out of `count`, one from each equal stretch, jittered to avoid any grid."""
    if count <= size:
        return np.arange(count)
    edges = np.arange(size + 1) * count // size
    return edges[:-1] + (np.random.default_rng(0).random(size) * np.diff(edges)).astype(int)


def with_extremes(rows: Rows, size: int) -> tuple[np.ndarray, np.ndarray]:
    """A spread of rows plus the most extreme of each variable, and how many rows each stands for."""
    count = len(rows)
    if count <= size:
        return np.arange(count), np.ones(count)
    stands_for = np.zeros(count)
    stands_for[spread(count, size)] = count / size
    for values in (*rows.values.values(), *([] if rows.weights is None else [rows.weights])):
        for signed in (values, -values):
            stands_for[np.argpartition(signed, _EXTREMES)[:_EXTREMES]] = 1.0
    chosen = np.flatnonzero(stands_for)
    return chosen, stands_for[chosen]
