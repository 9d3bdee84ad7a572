"""A note on curves that give each value of their variable an effect of its own.

Rows that share a value often share more: a person, a family, a year. Their common error does not average
out, and every criterion takes it for signal.
"""

import numpy as np

from gss_py.columns.queries import Query
from gss_py.columns.sampling import spread
from gss_py.errors import option
from gss_py.notes import Note
from gss_py.posterior.model import Model
from gss_py.posterior.prediction import predict

_CHECKED_ROWS = 20_000
_LEAST_EDF = 15
_LEAST_TIES = 3
_LEAST_SHARE = 0.25  # of a degree of freedom for each value
# Independent values turn at two points in three, and a wave with k values to a cycle at two in k.
_TURNS = 0.3
# Von Neumann's ratio, 2 for independent values, keeps out ripples that are small beside the whole curve.
_LEAST_RATIO = 0.2


def jagged_notes(model: Model) -> list[Note]:
    if model.edf < _LEAST_EDF or model.options.df is not None:
        return []
    design, notes = model.design, []
    free = {design.term_of(int(b)).label for b in np.flatnonzero(model.tuning.free(model.problem))}
    clustered = f" With {option('clusters')} for the group, tests and intervals allow for it."
    for term, written in enumerate(design.formula.terms):
        label, edf = design.components[term].label, model.posterior.term_edf[term]
        if label not in free or edf < _LEAST_EDF or len(written.margins) > 1:
            continue
        name, *others = (variable.text for variable in written.margins[0].variables)
        if others or design.schema.variables[name].kind == "factor":
            continue
        rows = model.training_rows("diagnostics")
        # A few rows are enough to rule out most variables.
        if edf < _LEAST_SHARE * len(np.unique(rows.values[name][: int(2 * edf / _LEAST_SHARE)])):
            continue
        rows = rows.take(spread(len(rows), _CHECKED_ROWS))
        first = np.unique(rows.values[name], return_index=True)[1]
        if len(rows) < _LEAST_TIES * len(first) or edf < _LEAST_SHARE * len(first):
            continue
        curve = predict(model, Query.of(design, terms=[label]), rows.take(first))
        steps = np.diff(curve)
        if np.mean(steps[1:] * steps[:-1] < 0) > _TURNS and np.mean(steps**2) > _LEAST_RATIO * curve.var():
            notes.append(
                Note(
                    "jagged_curve",
                    f"{label} jumps from one value of {name} to the next ({edf:.1f} degrees of freedom for "
                    f"{len(first):,} values). If rows that share a value are not independent, as with "
                    "repeated measurements, that may be noise, and tests and intervals are too bold. Add a "
                    f"term for the group, give {option('ar1')} for a series, or cap the curve with k=."
                    f"{clustered * model.could_be_clustered}",
                )
            )
    return notes
