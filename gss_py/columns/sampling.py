"""Chunks and samples of rows that depend on neither the rows' order nor the variables' units."""

import numpy as np

from gss_py.data import Rows, Schema
from gss_py.data.factors import MOST_LEVELS
from gss_py.engine.threads import side_by_side

_CHUNK_CELLS = 320_000
_EXTREMES = 16
_STRETCH_ROWS = 2**17
_ROWS_TO_COMPARE = 2**15
_MIXERS = np.uint64(0x9E3779B97F4A7C15), np.uint64(0xBF58476D1CE4E5B9)


def chunks(count: int, width: int, cells: int = _CHUNK_CELLS) -> list[slice]:
    """Slices of `count` rows, of a size at which a matrix of this width stays near the cache."""
    size = max(cells // max(width, 32), min(2 * width, 2048))
    return [slice(start, start + size) for start in range(0, count, size)]


def stretches(count: int) -> list[slice]:
    """An even number of equal slices, each long enough that a few numbers a row are worth a thread."""
    size = -(-count // (2 * -(-count // (2 * _STRETCH_ROWS)))) if count > _STRETCH_ROWS // 4 else count
    return [slice(start, start + size) for start in range(0, count, max(size, 1))]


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
        stands_for[extremes(values)] = 1.0
    chosen = np.flatnonzero(stands_for)
    return chosen, stands_for[chosen]


def extremes(values: np.ndarray) -> np.ndarray:
    """The positions of the few smallest and the few largest values."""
    # Those of a thinned copy are bounds that rule out nearly every row at a glance.
    thinned = np.sort(values[:: 1 + len(values) // 4096])
    count, found = min(_EXTREMES, len(thinned)), []
    for sign, bound, beyond in ((1, thinned[count - 1], np.less), (-1, thinned[-count], np.greater)):
        chosen = np.flatnonzero(beyond(values, bound))
        if len(chosen) <= count:
            chosen = np.append(chosen, np.flatnonzero(values == bound)[: count - len(chosen)])
        else:
            chosen = chosen[np.argpartition(sign * values[chosen], count)[:count]]
        found.append(chosen)
    return np.concatenate(found)


def with_every_level(rows: Rows, schema: Schema, chosen: np.ndarray) -> np.ndarray:
    """The sorted positions `chosen`, and a few rows of each level of a factor that has hardly any there."""
    for name, scale in schema.variables.items():
        # More levels than these have random effects, which need no rows to be laid out.
        if 0 < len(scale.levels) <= MOST_LEVELS:
            levels = rows.values[name]
            rare = np.bincount(levels[chosen].astype(np.intp), minlength=len(scale.levels)) < _EXTREMES // 2
            if rare.any():
                found = np.flatnonzero(rare[levels.astype(np.intp)])
                chosen = np.union1d(chosen, _first_of_each(rows, found, levels[found]))
    return chosen


def bounded_sample(rows: Rows, schema: Schema, size: int) -> Rows:
    """About `size` rows by lot, with every level and each variable's extremes."""
    assert rows.response is not None
    alike = has_repeats(rows, len(rows))

    def drawn(part: slice) -> np.ndarray:
        return part.start + np.flatnonzero(lots(rows.take(part), alike) < size / len(rows))

    def outermost(values: np.ndarray) -> np.ndarray:
        """Without the ties at the last place, among which only the rows' order could choose."""
        ends = np.split(extremes(values), 2)
        kept = [ends[0][values[ends[0]] < values[ends[0]].max()]]
        kept.append(ends[1][values[ends[1]] > values[ends[1]].min()])
        for end, inner in zip((values[ends[0]].min(), values[ends[1]].max()), kept[:], strict=True):
            if not len(inner) and not (values[chosen] == end).any():
                tied = np.flatnonzero(values == end)
                kept.append(_first_of_each(rows, tied, values[tied]))
        return np.concatenate(kept)

    chosen = np.concatenate(list(side_by_side(drawn, stretches(len(rows)))))
    arrays = [*rows.values.values(), rows.response, *([] if rows.weights is None else [rows.weights])]
    added = np.setdiff1d(np.concatenate(list(side_by_side(outermost, arrays))), [])
    added = added[chosen.take(chosen.searchsorted(added), mode="clip") != added].astype(np.intp)
    return rows.take(with_every_level(rows, schema, np.insert(chosen, chosen.searchsorted(added), added)))


def lots(rows: Rows, by_position: bool) -> np.ndarray:
    """A uniform number for each row, made from its values, so that their order does not matter.

    Equal rows would all draw the same, so data that have many must draw `by_position`.
    """
    hashes = _hashes(rows)
    if by_position:
        return np.random.default_rng(int(hashes.sum())).random(len(rows))
    hashes >>= np.uint64(11)
    return hashes.view(np.int64) * 2.0**-53


def has_repeats(rows: Rows, n: int) -> bool:
    """Whether, among the n rows of which these are a sample, a row has over half a copy on average."""
    count = len(rows)
    if count > _ROWS_TO_COMPARE:
        # A spread would miss copies that stand side by side.
        starts = np.random.default_rng(0).integers(count, size=_ROWS_TO_COMPARE)
        marks = np.zeros(count, dtype=bool)
        marks[starts] = True
        rows = rows.take(np.flatnonzero(marks))
    copies = np.unique(_hashes(rows), return_counts=True)[1]
    return bool(copies @ (copies - 1.0) * n > 0.5 * len(rows) ** 2)


def _hashes(rows: Rows) -> np.ndarray:
    arrays = [rows.values[name] for name in sorted(rows.values)]
    arrays += [array for array in (rows.response, rows.weights, rows.offset) if array is not None]
    hashes = np.zeros(len(rows), dtype=np.uint64)
    for array in arrays:
        hashes ^= array.view(np.uint64)
        hashes ^= hashes >> np.uint64(32)
        hashes *= _MIXERS[0]
    hashes ^= hashes >> np.uint64(29)
    hashes *= _MIXERS[1]
    return hashes


def _first_of_each(rows: Rows, positions: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """A few of the `positions` in each group, by lot."""
    order = np.lexsort([_hashes(rows.take(positions)), groups])
    place = np.arange(len(order)) - groups[order].searchsorted(groups[order])
    return positions[order[place < _EXTREMES]]
