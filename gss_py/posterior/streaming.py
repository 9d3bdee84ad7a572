"""What a fit needs, and cannot have, when its rows are not held whole."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import pandas as pd

from gss_py.data import Rows
from gss_py.data.large import Blocks, Stream
from gss_py.engine.threads import single_threaded_blas
from gss_py.errors import FitError
from gss_py.options import Options
from gss_py.posterior.model import Model

Labelled = TypeVar("Labelled", pd.Series, pd.DataFrame)


def refuse_unstreamable(blocks: Blocks, options: Options, weights: Any) -> None:
    """Stop, before any row is read, at an option that needs all the rows at once."""
    remedies = {
        "solver='exact'": (options.solver == "exact", "Leave solver out"),
        f"method={options.method!r}": (options.method in ("loocv", "kfold"), "Use method='gcv'"),
        "smoothing=0": (options.interpolates, "Give a positive smoothing"),
        "weights= as an array": (
            weights is not None and not options.weights,
            "Make it a column and give its name",
        ),
        **dict.fromkeys(options.structure_names, (True, "Leave it out")),
    }
    for option, (given, remedy) in remedies.items():
        if given:
            raise FitError(
                f"{option} needs all the rows in memory, but {blocks.title} is read in blocks. {remedy}, or "
                f"load the rows with {blocks.loader} if they fit."
            )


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
    changed = replace(model, rows=rows, source=None)
    vars(changed).update(solution=model.solution, guarded_sigma=model.guarded_sigma)
    return changed


@single_threaded_blas()
def _on_data(compute: Callable[[Model, Any], Labelled], model: Model, frame: pd.DataFrame) -> Labelled:
    return compute(model, frame)


@single_threaded_blas()
def _on_rows(compute: Callable[[Model, Any], Labelled], model: Model, rows: Rows) -> Labelled:
    return compute(with_rows(model, rows), None)
