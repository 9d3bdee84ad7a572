"""Finds the templates and fills them."""

import base64
from pathlib import Path
from typing import Any

from gss_py.errors import GssError, listing
from gss_py.report import prose
from gss_py.storage.paths import PathLike, as_path


def _built_in() -> Path:
    """Inside the package once it is installed from a wheel, and beside it in a checkout."""
    package = Path(__file__).resolve().parent.parent
    for folder in (package / "reports_templates", package.parent / "reports_templates"):
        if (folder / "base.html").is_file():
            return folder
    raise GssError(f"The report's templates are missing from {package}. Install gss_py again.")


def data_url(text: str, media_type: str) -> str:
    return f"data:{media_type};base64,{base64.b64encode(text.encode('utf-8', 'replace')).decode()}"


class Templates:
    """A file in the user's `folder` replaces the built-in one, which stays available as "default/NAME"."""

    def __init__(self, folder: PathLike | None = None) -> None:
        # Imported here because fitting and printing do not need it.
        import jinja2

        built_in = jinja2.FileSystemLoader(_built_in())
        loaders = [built_in, jinja2.PrefixLoader({"default": built_in})]
        self._folder = None if folder is None else as_path(folder)
        if self._folder is not None:
            _refuse_idle_folder(self._folder, built_in.list_templates())
            loaders.insert(0, jinja2.FileSystemLoader(self._folder))
        self._faults = (jinja2.TemplateError, UnicodeDecodeError, RecursionError)
        self._environment = jinja2.Environment(
            loader=jinja2.ChoiceLoader(loaders),
            autoescape=True,
            undefined=jinja2.StrictUndefined,
            trim_blocks=True,
            lstrip_blocks=True,
        )
        self._environment.filters.update(data_url=data_url, prose=prose.html)

    def render(self, name: str, /, **context: Any) -> str:
        try:
            return self._environment.get_template(name).render(context)
        except self._faults as error:
            if self._folder is None:
                raise
            raise GssError(f"A template in {self._folder} cannot be used: {_describe(error)}") from error


def _describe(error: Exception) -> str:
    if isinstance(error, RecursionError):
        return 'it extends or includes itself. Name the built-in one as in "default/fit.html".'
    place = (
        f" ({error.name}, line {error.lineno})" if hasattr(error, "name") and hasattr(error, "lineno") else ""
    )
    return f"{type(error).__name__}: {error}{place}."


def _refuse_idle_folder(folder: Path, names: list[str]) -> None:
    if not folder.is_dir():
        raise GssError(f"templates={str(folder)!r} is not a folder.")
    if not any((folder / name).is_file() for name in names):
        raise GssError(
            f"{folder} holds no file that replaces a template. Give it one of {listing(names, len(names))}."
        )
