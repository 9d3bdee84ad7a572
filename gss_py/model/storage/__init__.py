"""A model in one file of plain data and arrays, from which nothing is ever run.

`archive` is the zip container and `versions` its header. `codec` turns the `classes` that may be stored
into JSON, with `indexes` for row labels. `context` deals with what the formula was given, and `checks`
looks over what was loaded.
"""

from gss_py.model.storage.files import load, save

__all__ = ["load", "save"]
