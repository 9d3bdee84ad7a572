"""`load`, which knows every kind of result."""

from collections.abc import Mapping
from typing import Any

from gss_py import fit, storage  # noqa: F401
from gss_py.arguments import entry_point
from gss_py.errors import GssError

# Importing a problem registers the classes that its files hold.
from gss_py.problems import densities, designs, fields, inverse, nonlinear, smoothest, spectra  # noqa: F401
from gss_py.result import RESULT_TYPES
from gss_py.storage.paths import PathLike


@entry_point
def load(path: PathLike, *, context: Mapping[str, Any] | None = None) -> Any:
    """Open a file that `save` wrote, as the `Fit`, `Density` or other result that it was.

    Args:
        context: Gives again any functions that the result was made with, since a file cannot hold them.
    """
    content = storage.load_any(path, context=context)
    if type(content) not in RESULT_TYPES:
        raise GssError(f"{path} is damaged: it holds only a part of a result. Copy or save it again.")
    return RESULT_TYPES[type(content)](content)
