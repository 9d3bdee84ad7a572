"""The first pass: the rows dropped, the scales, and a sample that holds every level and extreme."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from gss_py.data.column import Column
from gss_py.data.factors import MOST_LEVELS
from gss_py.data.large import sample as sampling
from gss_py.data.large.blocks import Block, Blocks
from gss_py.data.large.sample import Need, Sample, Traces, label_trace
from gss_py.data.scale import Scale, Schema
from gss_py.data.source import Totals
from gss_py.data.training import Cleaned, Dropped, Recipe, no_rows_left
from gss_py.errors import DataError, marked


@dataclass(frozen=True, eq=False)
class Findings:
    """`kinds` has an entry for each way in which a block read its columns, and None if one could not tell."""

    dropped: Dropped
    totals: Totals | None = None
    samples: tuple[Sample, ...] = ()
    kinds: frozenset[tuple[object, ...] | None] = frozenset()


def survey(blocks: Blocks, recipe: Recipe) -> tuple[Cleaned, Totals]:
    """The sample in the data's order, on the scales of all the rows and with their account; and their totals.

    Each block is first read on its own scales. The sample then holds every label, so the rules for a table
    in memory give it the right ones. Only if some block was wrong, or the sample is clumped, is the pass made
    again.
    """
    size, known, by_place = sampling.SAMPLE_ROWS, None, False
    while True:
        work = partial(_of_block, recipe, known, by_place, size)
        found = blocks.fold(work, partial(_merged, size), "Surveying")
        if not found.samples:
            raise no_rows_left(found.dropped)
        sample = Sample.merged(found.samples, size)
        cleaned = _cleaned(blocks, recipe, sample, found.dropped)
        misread = known is None and found.kinds != {_kinds(cleaned.schema)}
        clumped = not by_place and found.dropped.total > len(sample.keys) >= size and sample.is_clumped
        if not misread and not clumped:
            assert found.totals is not None
            by_column = found.dropped.by_column
            in_order = {name: by_column[name] for name in recipe.names if name in by_column}
            return cleaned._replace(dropped=replace(found.dropped, by_column=in_order)), found.totals
        known, by_place = cleaned.schema if misread else known, by_place or clumped


def _of_block(recipe: Recipe, known: Schema | None, by_place: bool, size: int, block: Block) -> Findings:
    table = recipe.open(block.frame)
    try:
        cleaned = recipe.clean(table, known)
    except DataError:
        kept, dropped = recipe.choose(table)
        columns = {name: column.select(*table.locate(kept)) for name, column in table.columns.items()}
        if known is not None or not any(map(_is_mixed, columns.values())):
            raise
        traces: Traces = {
            (name, "cells"): label_trace(column.labels, column.values)
            for name, column in columns.items()
            if column.storage == "labels"
        }
        sample = Sample.of_block(block.frame, kept, traces, block.number, True, size)
        return Findings(dropped, None, (sample,), frozenset([None]))
    if isinstance(cleaned, Dropped):
        return Findings(cleaned)
    sample = Sample.of_block(
        block.frame, cleaned.kept, _traces(recipe, cleaned), block.number, by_place, size
    )
    totals = Totals.of(cleaned.rows, cleaned.schema)
    return Findings(cleaned.dropped, totals, (sample,), frozenset([_kinds(cleaned.schema)]))


def _merged(size: int, first: Findings, second: Findings) -> Findings:
    samples, kinds = first.samples + second.samples, first.kinds | second.kinds
    if sum(len(sample.keys) for sample in samples[1:]) >= size:
        samples = (Sample.merged(samples, size),)
    totals = first.totals + second.totals if first.totals and second.totals else first.totals or second.totals
    return Findings(first.dropped + second.dropped, totals, samples, kinds)


def _is_mixed(column: Column) -> bool:
    """Text that looks like quantities here may be the levels of a factor once all blocks are seen."""
    labels = column.labels
    return (
        not column.declared
        and len(labels) <= MOST_LEVELS
        and any(isinstance(x, str) and any(map(str.isdigit, x)) for x in labels)
    )


def _kinds(schema: Schema) -> tuple[object, ...]:
    scales = [*schema.columns.values(), *schema.variables.values()]
    return *(scale.kind for scale in scales), bool(schema.outcomes)


def _traces(recipe: Recipe, cleaned: Cleaned) -> Traces:
    """All that the sample must show: the columns, what is computed from them, and the response."""
    formula, rows, schema = recipe.formula, cleaned.rows, cleaned.schema
    traces: dict[tuple[str, Need], np.ndarray] = {}

    def add(name: str, values: np.ndarray, scale: Scale, need: Need) -> None:
        if scale.kind == "factor":
            traces[name, "levels"] = label_trace(scale.levels, values)
        else:
            traces[name, need] = values

    for name, scale in schema.columns.items():
        add(f"column {name}", rows.columns[name], scale, "range")
    for variable in formula.variables:
        traces.pop((f"column {variable.column}", "range"), None)
        traces.pop((f"column {variable.column}", "levels"), None)
        add(variable.text, rows.values[variable.text], schema.variables[variable.text], "values")
        if variable in formula.groupings and (levels := schema.variables[variable.text].levels):
            traces[variable.text, "groups"] = label_trace(levels, rows.values[variable.text], 53)
    for term in formula.terms:
        factors = [traces[v.text, "levels"] for v in term.variables if (v.text, "levels") in traces]
        if len(factors) > 1:
            traces[term.label, "cells"] = np.sum([(2 * k + 1) * x for k, x in enumerate(factors)], axis=0)
    assert rows.response is not None
    add(
        "the response",
        rows.response,
        Scale("factor", schema.outcomes) if schema.outcomes else Scale(),
        "range",
    )
    if rows.weights is not None:
        traces["the weights", "range"] = rows.weights
    return traces


@dataclass(frozen=True)
class _RowOf:
    """A row's label with its block, for messages."""

    label: object
    place: str

    def __str__(self) -> str:
        return f"{self.label} of {self.place}"


def _cleaned(blocks: Blocks, recipe: Recipe, sample: Sample, dropped: Dropped) -> Cleaned:
    try:
        cleaned = recipe.clean(recipe.open(sample.frame))
    except DataError:
        places = map(blocks.place, sample.blocks.tolist())
        labels = pd.Index(list(map(_RowOf, sample.frame.index, places)), dtype=object)
        try:
            recipe.clean(recipe.open(sample.frame.set_axis(labels)))
        except DataError as error:
            whole = dropped.total - dropped.missing - dropped.zero_weight == len(labels)
            scope = blocks.title if whole else f"a sample of {len(labels):,} rows of {blocks.title}"
            raise DataError(f"In {scope}: {marked(error)}") from None
        raise
    if isinstance(cleaned, Dropped):
        raise no_rows_left(cleaned)
    return cleaned
