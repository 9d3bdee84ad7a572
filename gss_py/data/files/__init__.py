"""Tables from files as people save them: delimited text, Excel and Parquet."""

from gss_py.data.files.reader import read_numbered, read_table

__all__ = ["read_numbered", "read_table"]
