"""The format's version, and the way from each older one to the present.

A new class, or a new field with a default, needs no new version. Any other change does: raise `VERSION`
and add a migration, so that every file ever written still opens.
"""

from collections.abc import Callable
from typing import Any

from gss_py._version import __version__
from gss_py.errors import GssError
from gss_py.storage.damage import require

Document = dict[str, Any]

FORMAT = "gss_py model"
VERSION = 1
# The entry for k rewrites a document of version k as one of version k + 1.
MIGRATIONS: dict[int, Callable[[Document], Document]] = {}
FOREIGN = (
    "It is not a saved model. Give a file that was written by a result's save method or by gss-py fit --save."
)


def header() -> Document:
    return {"format": FORMAT, "version": VERSION, "written_by": __version__}


def upgraded(document: Any) -> Document:
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise GssError(FOREIGN)
    version: Any = document.get("version")
    require(type(version) is int and version >= 1, f"its format version is {version!r}")
    if version > VERSION:
        raise too_new(f"has format version {version}, from gss_py {document.get('written_by')}")
    for older in range(version, VERSION):
        document = MIGRATIONS[older](document)
    return document


def too_new(sign: str) -> GssError:
    return GssError(f"It {sign}, which is newer than gss_py {__version__} can read. Upgrade gss_py.")
