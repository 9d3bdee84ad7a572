"""What every result can do: summary, plot, report and saving."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Generic, NoReturn, Protocol, Self, TypeVar

from gss_py import storage
from gss_py.arguments import entry_point
from gss_py.errors import warn
from gss_py.notes import Note
from gss_py.report.outline import Drawing, Outline
from gss_py.report.pages import publish
from gss_py.report.summary import Summary
from gss_py.storage.paths import PathLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Noted(Protocol):
    @property
    def notes(self) -> tuple[Note, ...]: ...


Record = TypeVar("Record", bound=Noted)

RESULT_TYPES: dict[type, type["Result[Any]"]] = {}


class Reported(ABC):
    """Whatever has a page and shows in a notebook: a result, a selection or a comparison."""

    _template = "result.html"

    @abstractmethod
    def _outline(self) -> Outline:
        """The words and numbers of the summary and the report."""

    @abstractmethod
    def _sections(self) -> Mapping[str, Any]:
        """What the template needs beyond the outline, such as pictures."""

    @abstractmethod
    def _notes(self) -> Sequence[Note]: ...

    @entry_point
    def report(
        self, path: PathLike | None = None, *, title: str | None = None, templates: PathLike | None = None
    ) -> str:
        """One self-contained HTML page, which is also written to `path` if that is given.

        Args:
            templates: A folder whose files replace the built-in templates or stylesheet of the same name.
        """
        return publish(
            self._template,
            self._outline,
            self._sections,
            self._notes(),
            path=path,
            title=title,
            templates=templates,
        )

    def _repr_html_(self) -> str | None:
        return Summary(self._outline, self._notes())._repr_html_()


class Result(Reported, Generic[Record]):
    """An immutable front over a `storable` record, declared as `class A(Result[B], record=B)`."""

    _record: Record

    def __init_subclass__(cls, record: type | None = None, **options: Any) -> None:
        super().__init_subclass__(**options)
        if record is not None:
            RESULT_TYPES[record] = cls

    def __init__(self, record: Record) -> None:
        vars(self)["_record"] = record

    def __setattr__(self, name: str, value: Any) -> NoReturn:
        raise AttributeError(f"{type(self).__name__} is immutable, so {name} cannot be set.")

    def __delattr__(self, name: str) -> NoReturn:
        raise AttributeError(f"{type(self).__name__} is immutable, so {name} cannot be deleted.")

    def __reduce__(self) -> tuple[type, tuple[Record]]:
        return type(self), (self._record,)

    @abstractmethod
    def _drawings(self) -> Sequence[Drawing]:
        """The panels of the plot and the report. They import matplotlib, so they wait until asked for."""

    def _sections(self) -> Mapping[str, Any]:
        from gss_py.report.figures.svg import svg
        from gss_py.report.pictures import Picture

        return {"pictures": [Picture(svg(item.draw), item.alt, item.caption) for item in self._drawings()]}

    def _notes(self) -> Sequence[Note]:
        return self._record.notes

    def _announced(self) -> Self:
        """Raise the notes of a new result as warnings."""
        for note in self._record.notes:
            warn(note)
        return self

    @property
    def notes(self) -> list[Note]:
        """Every warning that was raised in making this result: strings, each with a stable `code`."""
        return list(self._record.notes)

    @entry_point
    def summary(self) -> Summary:
        """The main numbers, findings and notes. It prints, shows in a notebook, and has `to_dict()`."""
        return Summary(self._outline, self._notes())

    @entry_point
    def plot(self, *, ax: Any = None) -> "Figure":
        """A matplotlib figure of the result.

        Args:
            ax: Axes to draw on. If there are fewer than panels, they get the first ones.
        """
        from gss_py.report.figures.sheet import plot

        return plot(self._drawings(), ax)

    @entry_point
    def save(self, path: PathLike) -> None:
        """Write the result to one file for `gss.load`."""
        storage.save(self._record, path)
