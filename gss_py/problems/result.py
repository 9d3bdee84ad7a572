"""What every result other than a `Fit` can do: summary, plot, report and saving."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Generic, NoReturn, Protocol, TypeVar

from gss_py import storage
from gss_py.arguments import entry_point
from gss_py.report.outline import Drawing, Outline, ResultSummary
from gss_py.storage.paths import PathLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Noted(Protocol):
    @property
    def notes(self) -> tuple[str, ...]: ...


Record = TypeVar("Record", bound=Noted)

RESULT_TYPES: dict[type, type["Result[Any]"]] = {}


class Result(ABC, Generic[Record]):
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
    def _outline(self) -> Outline:
        """The words and numbers of the summary and the report."""

    @abstractmethod
    def _drawings(self) -> Sequence[Drawing]:
        """The panels of the plot and the report. Only this may import matplotlib."""

    @property
    def notes(self) -> list[str]:
        """Every warning that was raised in making this result."""
        return list(self._record.notes)

    @entry_point
    def summary(self) -> ResultSummary:
        """The main numbers, findings and notes. It prints, shows in a notebook, and has `to_dict()`."""
        return ResultSummary(self._outline(), self.notes)

    @entry_point
    def plot(self, *, ax: Any = None) -> "Figure":
        """A matplotlib figure of the result.

        Args:
            ax: Axes to draw on. If there are fewer than panels, they get the first ones.
        """
        from gss_py.report.outline_page import plot

        return plot(self._drawings(), ax)

    @entry_point
    def report(
        self, path: PathLike | None = None, *, title: str | None = None, templates: PathLike | None = None
    ) -> str:
        """One self-contained HTML page, which is also written to `path` if that is given.

        Args:
            templates: A folder whose files replace the built-in templates or stylesheet of the same name.
        """
        from gss_py.report.outline_page import OutlinePage

        return OutlinePage(path, title, templates).of(self._outline, self._drawings, self.notes)

    @entry_point
    def save(self, path: PathLike) -> None:
        """Write the result to one file for `gss.load`."""
        storage.save(self._record, path)

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
