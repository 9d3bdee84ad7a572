"""A model's values for rows that are read in blocks."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import pandas as pd

from gss_py.data import Rows
from gss_py.data.large import Blocks, Stream
from gss_py.engine.threads import single_threaded_blas
from gss_py.posterior.model import Model

Labelled = TypeVar("Labelled", pd.Series, pd.DataFrame)


def over_blocks(
    compute: Callable[[Model, Any], Labelled], model: Model, blocks: Blocks, example: Labelled
) -> Any:
    """`compute(model, data)` on each block of new data."""
    return blocks.map(partial(_on_data, compute, model), example)


def over_stream(
    compute: Callable[[Model, Any], Labelled], model: Model, stream: Stream, example: Labelled
) -> Any:
    """`compute(model, None)` with each block of the rows fitted as the model's rows."""
    return stream.map(partial(_on_rows, compute, with_rows(model, None)), example)


def with_rows(model: Model, rows: Rows | None) -> Model:
    """The same fit, already solved, with other rows. Without any it is small enough to send to workers."""
    changed = model.observing(rows=rows, source=None)
    vars(changed)["guarded_sigma"] = model.guarded_sigma
    return changed


@single_threaded_blas()
def _on_data(compute: Callable[[Model, Any], Labelled], model: Model, frame: pd.DataFrame) -> Labelled:
    return compute(model, frame)


@single_threaded_blas()
def _on_rows(compute: Callable[[Model, Any], Labelled], model: Model, rows: Rows) -> Labelled:
    return compute(with_rows(model, rows), None)
