"""The header of a file, which says what format it is in.

A new kind, or a new key with a default, needs no new version. Any other change does: raise `VERSION`, and
convert the older documents as `version1` does, so that every file ever written still opens.
"""

from typing import Any

from gss_py._version import __version__
from gss_py.errors import GssError
from gss_py.storage.damage import require

Document = dict[str, Any]

FORMAT = "gss_py model"
VERSION = 2
KEYS = {"format", "version", "written_by", "formulas", "functions", "objects", "record", "samples"}
FOREIGN = (
    "It is not a saved model. Give a file that was written by a result's save method or by gss-py fit --save."
)


def header() -> Document:
    return {"format": FORMAT, "version": VERSION, "written_by": __version__}


def accepted(document: Any) -> Document:
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise GssError(FOREIGN)
    version: Any = document.get("version")
    require(type(version) is int and version >= 1, f"its format version is {version!r}")
    if version > VERSION:
        raise too_new(f"has format version {version}, from gss_py {document.get('written_by')}")
    return document


def too_new(sign: str) -> GssError:
    return GssError(f"It {sign}, which is newer than gss_py {__version__} can read. Upgrade gss_py.")
