"""Finds the templates, fills them, and writes the page."""

import base64
import os
import shutil
import uuid
from pathlib import Path
from typing import Any

from gss_py.errors import GssError, listing

PathLike = str | os.PathLike[str]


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
        self._folder = None if folder is None else _as_path("templates", folder)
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
        self._environment.filters["data_url"] = data_url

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


def _as_path(option: str, given: Any) -> Path:
    if not isinstance(given, str | os.PathLike) or not str(given) or "\0" in str(given):
        raise GssError(f"{option}={given!r} will not do: give a path.")
    return Path(os.path.expanduser(given))  # noqa: PTH111 (pathlib's raises for a name such as "~draft.html")


def destination(path: PathLike | None) -> Path | None:
    """The file to write, checked before the work of making the page."""
    if path is None:
        return None
    file = _as_path("path", path)
    try:
        if file.is_dir():
            raise GssError(f"{file} is a folder. Give a file's name, such as {file / 'report.html'}.")
        if not file.parent.is_dir():
            raise GssError(f"The report cannot be written to {file}: there is no folder {file.parent}.")
    except OSError as error:
        raise _unwritable(file, error) from error
    return file


def write(page: str, file: Path | None) -> str:
    if file is not None:
        try:
            _replace(file, page.encode("utf-8", "replace"))
        except OSError as error:
            raise _unwritable(file, error) from error
    return page


def _replace(file: Path, content: bytes) -> None:
    """All or nothing, so that a failed write leaves an earlier report whole."""
    if file.exists() and not file.is_file():
        # A pipe or a device cannot be replaced.
        file.write_bytes(content)
        return
    target = file.resolve()
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        draft.write_bytes(content)
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _unwritable(file: Path, error: OSError) -> GssError:
    return GssError(f"The report cannot be written to {file}: {error.strerror}.")
