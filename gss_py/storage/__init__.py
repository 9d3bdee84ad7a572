"""A result in one file of plain data and arrays, from which nothing is ever run.

`schema` is the format, written in the terms of `kinds`. `codec` turns its parts into JSON, with `indexes` for
row labels and `triangles` for factors. `archive` is the zip container and `versions` its header. `context`
deals with what the formula was given, `checks` looks over what was loaded, and `version1` reads old files.
"""

from gss_py.storage.damage import require
from gss_py.storage.files import load, load_any, save
from gss_py.storage.schema import storable

__all__ = ["load", "load_any", "require", "save", "storable"]
