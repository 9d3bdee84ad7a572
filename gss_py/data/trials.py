"""The numbers of trials that new rows hold for a response written with cbind()."""

from typing import Any

import numpy as np

from gss_py.data.encoding import infer_scale
from gss_py.data.files.wanted import Wanted
from gss_py.data.prediction import has_column
from gss_py.data.rows import expression_inputs
from gss_py.data.table import columns_read, open_table
from gss_py.formula import Expression


def count_columns(response: Expression, data: Any) -> list[str]:
    """The columns that the counts read, or none unless `data` has them all."""
    names = columns_read([response]) if response.counts else []
    return names if all(has_column(data, name) for name in names) else []


def trials_in(response: Expression, data: Any) -> np.ndarray:
    """For every row of `data`. A row whose counts are missing, or add up to nothing, has one trial."""
    table = open_table(data, Wanted(columns_read([response]), empty_records=True))
    trials, known = np.ones(len(table.index)), table.complete()
    if not known.any():
        return trials
    values, scales = {}, {}
    for name, column in table.columns.items():
        values[name], scales[name] = infer_scale(column.select(*table.locate(known)))
    total = sum(part.evaluate(expression_inputs(part, values, scales, {})) for part in response.counts)
    trials[known] = np.where(np.isfinite(total) & (total > 0), total, 1.0)
    return trials
