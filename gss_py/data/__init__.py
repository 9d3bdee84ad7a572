"""Files and frames to clean arrays.

`table` finds the wanted columns, `column` reduces their many types of storage to a few and finds the gaps,
and `encoding` turns them into floats on a `Scale`. `training` and `prediction` run those steps.
"""

from gss_py.data.files import read_table
from gss_py.data.prediction import NewRows, prediction_rows
from gss_py.data.rows import Rows
from gss_py.data.scale import Scale, Schema
from gss_py.data.training import Dropped, Training, training_rows

__all__ = [
    "Dropped",
    "NewRows",
    "Rows",
    "Scale",
    "Schema",
    "Training",
    "prediction_rows",
    "read_table",
    "training_rows",
]
