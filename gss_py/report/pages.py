"""The page of any result."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from gss_py.errors import GssError
from gss_py.report import method
from gss_py.report.outline import Outline
from gss_py.report.templating import Templates
from gss_py.storage.paths import PathLike, output_path, writing


def publish(
    template: str,
    outline: Callable[[], Outline],
    sections: Callable[[], Mapping[str, Any]],
    notes: Sequence[str],
    *,
    path: PathLike | None,
    title: str | None,
    templates: PathLike | None,
) -> str:
    """The template gets the outline's fields as variables, and then those of its own `sections`.

    The arguments of `report` are checked before the figures are drawn.
    """
    if title is not None and not isinstance(title, str):
        raise GssError(f"title={title!r} will not do: give text.")
    file, folder = None if path is None else output_path(path), Templates(templates)
    said = outline()
    values = {
        **vars(said),
        "tables": said.filled_tables,
        "notes": notes,
        "versions": method.versions(),
        **sections(),
    }
    page = folder.render(template, **{**values, "title": title or values["title"]})
    if file is not None:
        with writing(file) as stream:
            stream.write(page.encode("utf-8", "replace"))
    return page
