"""The source of rows for data that are not held whole."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

import pandas as pd

from gss_py.data.large.blocks import Block, Blocks, Labelled
from gss_py.data.large.survey import survey
from gss_py.data.large.watched import watched
from gss_py.data.rows import Rows
from gss_py.data.scale import Schema
from gss_py.data.source import Source, Totals, with_sums
from gss_py.data.training import Cleaned, Recipe, Training, refuse_shadowed_columns
from gss_py.errors import DataError, marked

Result = TypeVar("Result")
_Counted = tuple[Result, Totals] | None

_STEADY = (
    "A fit reads the data several times, so they must stay the same: finish writing files first, and call "
    ".persist() on a Dask frame that is drawn at random or read from something that changes."
)


@dataclass(eq=False)
class Stream(Source):
    """Each block is cleaned afresh in every pass, on the scales that the survey found."""

    blocks: Blocks
    recipe: Recipe
    schema: Schema
    totals: Totals = field()

    def __post_init__(self) -> None:
        self.n, self.total_weight = self.totals.n, self.totals.weight
        self._passes = 0

    def total(self, work: Callable[[Rows], Result], combine: Callable[[Result, Result], Result]) -> Result:
        self._passes += 1
        counted = partial(_counted, self.recipe, self.schema, work)
        found = self.blocks.fold(counted, partial(_combined, combine), f"Pass {self._passes}")
        count = found[1].n if found else 0
        if found is None or count != self.n:
            raise DataError(
                f"There were {self.n:,} usable rows in {self.blocks.title}, and now {count:,}. {_STEADY}"
            )
        if changed := self.totals.differences(found[1]):
            raise DataError(f"The values of {changed[0]} in {self.blocks.title} have changed. {_STEADY}")
        # These include the factors, which the survey could not add up.
        self.totals = found[1]
        return found[0]

    def map(self, work: Callable[[Rows], Labelled], example: Labelled) -> Any:
        """`work` on the rows used, end to end: lazily for Dask. `example` has the result's type."""
        return self.blocks.map(partial(_labelled, self.recipe, self.schema, work, example.iloc[:0]), example)


def streamed_training(blocks: Blocks, recipe: Recipe) -> Training:
    """The survey's sample, with the source of all the rows. A complete sample needs no source."""
    blocks = watched(blocks)
    refuse_shadowed_columns(recipe.formula, blocks.names, recipe.names)
    blocks = blocks.select(recipe.wanted)
    sample, totals = survey(blocks, recipe)
    stream = Stream(blocks, recipe, sample.schema, totals)
    source = stream if len(sample.rows) < stream.n else None
    return Training(
        *recipe.narrowed(sample), sample.dropped, source, stream=stream if blocks.is_lazy else source
    )


def _rows(recipe: Recipe, schema: Schema, frame: pd.DataFrame) -> Cleaned | None:
    try:
        cleaned = recipe.clean(recipe.open(frame), schema)
    except DataError as error:
        fault = marked(error).partition(". ")[0].removesuffix(".")
        raise DataError(f"{fault}, which was not so when the rows were first read. {_STEADY}") from None
    return cleaned if isinstance(cleaned, Cleaned) else None


def _counted(
    recipe: Recipe, schema: Schema, work: Callable[[Rows], Result], block: Block
) -> _Counted[Result]:
    cleaned = _rows(recipe, schema, block.frame)
    return None if cleaned is None else (work(recipe.narrowed(cleaned)[0]), Totals.of(cleaned.rows))


def _combined(
    combine: Callable[[Result, Result], Result], first: _Counted[Result], second: _Counted[Result]
) -> _Counted[Result]:
    return with_sums(combine, first, second) if first and second else first or second


def _labelled(
    recipe: Recipe, schema: Schema, work: Callable[[Rows], Labelled], empty: Labelled, frame: pd.DataFrame
) -> Labelled:
    cleaned = _rows(recipe, schema, frame)
    return empty.set_axis(frame.index[:0]) if cleaned is None else work(recipe.narrowed(cleaned)[0])
