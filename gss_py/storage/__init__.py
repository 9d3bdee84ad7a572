"""A model in one file of plain data and arrays, from which nothing is ever run.

`archive` is the zip container and `versions` its header. `codec` turns the `classes` that may be stored
into JSON, with `indexes` for row labels. `context` deals with what the formula was given, and `checks`
looks over what was loaded. Results other than a fit add their own classes through `records`.
"""

from gss_py.storage.damage import require
from gss_py.storage.files import load, load_any, save, save_record
from gss_py.storage.records import storable

__all__ = ["load", "load_any", "require", "save", "save_record", "storable"]
