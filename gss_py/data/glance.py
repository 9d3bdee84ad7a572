"""A look at the data before they are cleaned, for the choices that depend on what the columns hold."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from gss_py.data.files.wanted import Wanted
from gss_py.data.large.blocks import Block, open_blocks
from gss_py.data.table import Table, open_table
from gss_py.errors import collected_warnings

_ROWS = 20_000
# A direction with less than this share of its squared length outside the earlier columns is not new.
_DEPENDENT = 1e-11


def glance(data: Any, wanted: Wanted) -> Table:
    """All the rows, or of those read in blocks a sample that shows every column's gaps and variation."""
    # The fit reads the data again, and warns then.
    with collected_warnings():
        if (blocks := open_blocks(data)) is not None:
            data = blocks.select(wanted).fold(_of_block, _joined, "Looking")[0]
        return open_table(data, wanted)


def _of_block(block: Block) -> tuple[pd.DataFrame, np.ndarray]:
    return _thinned(block.frame, np.random.default_rng(block.number).random(len(block.frame)))


def _joined(*parts: tuple[pd.DataFrame, np.ndarray]) -> tuple[pd.DataFrame, np.ndarray]:
    frames = [frame for frame, _ in parts if len(frame)] or [parts[0][0]]
    return _thinned(pd.concat(frames), np.concatenate([lots for _, lots in parts]))


def _thinned(frame: pd.DataFrame, lots: np.ndarray) -> tuple[pd.DataFrame, np.ndarray]:
    """The rows with the least lots, and for each column a gap and three distinct values."""
    if len(frame) <= _ROWS:
        return frame, lots
    kept = lots <= np.partition(lots, _ROWS)[_ROWS]
    for _, column in frame.items():
        kept[np.flatnonzero(~column.duplicated().to_numpy())[:4]] = True
        kept[column.isna().to_numpy().argmax()] = True
    return frame[kept], lots[kept]


def new_shares(numbers: Sequence[np.ndarray], factors: Sequence[np.ndarray]) -> list[float]:
    """For each, the share of its linear columns that a constant and the wholly new ones before it lack.

    None is constant. Once the rows are used up the shares are 1, since too few rows are another matter.
    """
    count = len([*numbers, *factors][0])
    dense = np.column_stack([np.empty((count, 0)), *((x - x.mean()) / x.std() for x in numbers)])
    codes = [pd.factorize(x)[0] for x in factors]
    dummies = [sparse.csc_array((np.ones(count), (np.arange(count), own)))[:, 1:] for own in codes]
    levels = sparse.hstack([sparse.csc_array((count, 0)), *dummies], format="csc")
    cross, sizes = levels.T @ dense, np.asarray(levels.sum(axis=0)).ravel()
    among = (levels.T @ levels).toarray() - np.outer(sizes, sizes) / count
    gram = np.block([[dense.T @ dense, cross.T], [cross, among]])
    gram /= np.sqrt(np.outer(gram.diagonal(), gram.diagonal()))
    shares, rank = [], 1
    for width in [1] * len(numbers) + [own.max() for own in codes]:
        values, axes = np.linalg.eigh(gram[:width, :width])
        share, root, gram = np.mean(values > _DEPENDENT), gram[width:, :width] @ axes, gram[width:, width:]
        if share == 1:
            gram, rank = gram - (root / values) @ root.T, rank + width
        shares.append(1.0 if share == 0 and rank >= count else float(share))
    return shares
