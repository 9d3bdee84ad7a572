"""Predictors that have run to the edge of their range, in a model that has several."""

from collections.abc import Iterator

from gss_py.columns.sampling import with_every_level, with_extremes
from gss_py.data.column import cite_rows
from gss_py.likelihoods.joint import Joint
from gss_py.notes import Note
from gss_py.posterior.model import Model
from gss_py.posterior.prediction import predictors

_CHECKED_ROWS = 1000


def part_notes(model: Model) -> Iterator[Note]:
    if not isinstance(family := model.likelihood, Joint):
        return
    rows = model.training_rows("diagnostics")
    rows = rows.take(with_every_level(rows, model.design.schema, with_extremes(rows, _CHECKED_ROWS)[0]))
    name = model.design.formula.response.text
    for code, flagged, text in family.extremes(rows, predictors(model, rows)):
        if flagged.any():
            yield Note(code, text.format(name=name, rows=cite_rows(rows.index, flagged)))
