"""A Dask frame that must still hold the rows fitted when a lazy result is computed.

Dask may divide the same frame differently in each computation, so only the whole can be compared.
"""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gss_py.data.large.blocks import Block, Blocks, Labelled, Partitions, Result
from gss_py.data.source import with_sums
from gss_py.errors import DataError

# Sums taken in another order, or of columns that Dask computes, differ by rounding.
_ROUNDING = 1e-11


def watched(blocks: Blocks) -> Blocks:
    """Files are checked by their size and time whenever they are opened, so they need no watching."""
    return _Watched(blocks.frame) if isinstance(blocks, Partitions) else blocks


@dataclass(eq=False)
class _Watched(Partitions):
    """`products` are those of the first pass."""

    products: np.ndarray | None = None

    def fold(
        self, work: Callable[[Block], Result], combine: Callable[[Result, Result], Result], description: str
    ) -> Result:
        if self.products is not None:
            return super().fold(work, combine, description)
        result, self.products = super().fold(partial(_both, work), partial(with_sums, combine), description)
        return result

    def map(self, work: Callable[[pd.DataFrame], Labelled], example: Labelled) -> Any:
        from dask.dataframe.utils import make_meta
        from dask.delayed import delayed

        verdict = delayed(_require_same)(self.products, self.lazy_fold(_products, operator.add, "Checking"))
        checked = self.frame.map_partitions(
            _after, verdict, meta=make_meta(self.frame), enforce_metadata=False
        )
        return Partitions(checked).map(work, example)


def _products(block: Block) -> np.ndarray:
    """Cross-products of the columns and a constant, which also change if values move between rows."""
    frame = block.frame
    columns = np.ones((frame.shape[1] + 1, len(frame)))
    for place, (_, column) in enumerate(frame.items(), 1):
        if pd.api.types.is_float_dtype(column.dtype):
            values = column.to_numpy(np.float64, na_value=np.nan)
            # A gap is some number that data are unlikely to hold.
            columns[place] = np.where(np.isfinite(values), values.clip(-1e100, 1e100), np.euler_gamma)
        else:
            columns[place] = pd.util.hash_pandas_object(column, index=False).to_numpy() * 2.0**-64
    return columns @ columns.T


def _both(work: Callable[[Block], Result], block: Block) -> tuple[Result, np.ndarray]:
    return work(block), _products(block)


def _require_same(before: np.ndarray, now: np.ndarray) -> None:
    lengths = np.sqrt(before.diagonal())
    if before.shape != now.shape or (np.abs(now - before) > _ROUNDING * np.outer(lengths, lengths)).any():
        raise DataError(
            "The data behind the Dask frame have changed since the fit, so its fitted values, residuals "
            "and leverages cannot be computed. Fit again, or pass the new data to predict. Call .persist() "
            "before fitting a frame that is drawn at random or read from something that changes."
        )


def _after(frame: pd.DataFrame, verdict: None) -> pd.DataFrame:
    return frame
