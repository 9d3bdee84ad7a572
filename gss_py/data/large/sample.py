"""A bounded sample of rows, drawn block by block.

Each row has a random key, and the sample is the rows with the smallest keys. To those are added the first
rows, by key, of whatever they lack: a level, a rare value, a stretch of a variable's range, its extremes.
Every rule picks from the union of two blocks' picks what it would pick from both blocks, so samples merge.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from gss_py.data.factors import MOST_LEVELS
from gss_py.data.files.stacking import stacked

SAMPLE_ROWS = 100_000
_ROWS_OF_A_LEVEL = 8
_EXTREMES = 16
_STRETCHES = 256

# A trace is a number for each row. It goes by its name and by what the sample must hold of it.
Need = Literal["levels", "groups", "cells", "values", "range"]
Traces = Mapping[tuple[str, Need], np.ndarray]


@dataclass(frozen=True, eq=False)
class Sample:
    """Rows as they were stored. `blocks` holds the number of each one's block."""

    frame: pd.DataFrame
    keys: np.ndarray
    traces: Traces
    blocks: np.ndarray

    @classmethod
    def of_block(
        cls, frame: pd.DataFrame, kept: np.ndarray, traces: Traces, number: int, by_place: bool, size: int
    ) -> "Sample":
        """From the traces of the `kept` rows."""
        keys = _keys(traces, number, by_place)
        chosen = _choose(keys, traces, size)
        positions, blocks = np.flatnonzero(kept)[chosen], np.full(len(chosen), number, dtype=np.int32)
        return cls(frame.take(positions), keys[chosen], {k: x[chosen] for k, x in traces.items()}, blocks)

    @classmethod
    def merged(cls, parts: Sequence["Sample"], size: int) -> "Sample":
        keys = np.concatenate([part.keys for part in parts])
        # Blocks that disagree on a column's kind have different traces. All must show their levels.
        traces = {
            name: np.concatenate([part.traces.get(name, np.zeros(len(part.keys))) for part in parts])
            for name in {name for part in parts for name in part.traces}
        }
        chosen = _choose(keys, traces, size)
        return cls(
            stacked([part.frame for part in parts]).take(chosen),
            keys[chosen],
            {name: values[chosen] for name, values in traces.items()},
            np.concatenate([part.blocks for part in parts])[chosen],
        )

    @property
    def is_clumped(self) -> bool:
        """Whether copies of a row in several blocks, which share a key, have halved the sample's worth."""
        counts = np.unique(self.keys, return_counts=True)[1]
        return bool(counts @ counts > 1.9 * len(self.keys))


def label_trace(labels: Sequence[object], codes: np.ndarray, bits: int = 44) -> np.ndarray:
    """A number of so many bits for each row's label, which is the same in every block."""
    hashes = pd.util.hash_array(np.array([ascii(str(label)) for label in labels], dtype=object))
    return (hashes >> np.uint64(64 - bits)).astype(np.float64)[codes.astype(np.intp)]


def _keys(traces: Traces, number: int, by_place: bool) -> np.ndarray:
    """A hash of the row's content, so that neither order nor partitioning changes the sample.

    Identical rows would all be in it or all out, so a repeat takes a key from its place instead.
    """
    count, rng = len(next(iter(traces.values()))), np.random.default_rng(number)
    if by_place:
        return rng.integers(2**64, size=count, dtype=np.uint64)
    keys = np.full(count, 0x9E3779B97F4A7C15, dtype=np.uint64)
    for name in sorted(traces):
        # Adding zero turns −0 into 0. The rest is the finaliser of SplitMix64.
        keys ^= (traces[name] + 0.0).view(np.uint64)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
            keys ^= keys >> np.uint64(shift)
            keys *= np.uint64(factor)
        keys ^= keys >> np.uint64(31)
    ordered = np.sort(keys)
    if (ordered[1:] == ordered[:-1]).any():
        repeats = pd.Series(keys).duplicated().to_numpy()
        keys[repeats] = rng.integers(2**64, size=int(repeats.sum()), dtype=np.uint64)
    return keys


def _choose(keys: np.ndarray, traces: Traces, size: int) -> np.ndarray:
    """The positions of the sample, in order."""
    if len(keys) <= size:
        return np.arange(len(keys))
    head = np.flatnonzero(keys <= np.partition(keys, size - 1)[size - 1])
    chosen = np.zeros(len(keys), dtype=bool)
    chosen[head] = True
    for (_, need), values in traces.items():
        if need == "groups":
            order = np.argsort(keys)
            chosen[order[np.unique(values[order], return_index=True)[1]]] = True
        elif need != "range":
            chosen[_of_each_value(values, keys, head, _ROWS_OF_A_LEVEL if need == "levels" else 1)] = True
        if need == "values":
            chosen[_of_each_value(_stretches(values), keys, head, 1)] = True
        if need in ("values", "range"):
            count = min(_EXTREMES, size) if need == "values" else 1
            for signed in (values, -values):
                beyond = np.flatnonzero(signed < np.partition(signed[head], count - 1)[count - 1])
                chosen[beyond[np.lexsort([keys[beyond], signed[beyond]])[:count]]] = True
    return np.flatnonzero(chosen)


def _of_each_value(values: np.ndarray, keys: np.ndarray, head: np.ndarray, count: int) -> np.ndarray:
    """The first `count` rows of each value that the `head` is short of, up to more than a factor may have."""
    if len(pd.unique(values[head[: 2 * MOST_LEVELS]])) > MOST_LEVELS:
        return head[:0]
    codes, distinct = pd.factorize(values)
    held = np.bincount(codes[head], minlength=len(distinct))
    short = np.flatnonzero(held[codes] < count)
    short = short[np.argsort(keys[short])]
    first = short[pd.Series(short).groupby(codes[short]).cumcount().to_numpy() < count]
    room = MOST_LEVELS + 1 - np.count_nonzero(held)
    absent = pd.unique(codes[first][held[codes[first]] == 0])[: max(room, 0)]
    return first[(held[codes[first]] > 0) | np.isin(codes[first], absent)]


def _stretches(values: np.ndarray) -> np.ndarray:
    """Cells whose width is a power of two, so that those of a wider range are unions of these."""
    half_range = values.max() / 2 - values.min() / 2
    with np.errstate(over="ignore", under="ignore"):
        return (
            np.floor(np.ldexp(values, -int(np.frexp(half_range / (_STRETCHES / 2))[1])))
            if half_range
            else values
        )
