"""What a result says of itself, from which its summary and its page are made."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

from gss_py.report.tables import ReportTable

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Statistic(NamedTuple):
    """A headline number, already written out."""

    name: str
    value: str
    meaning: str = ""


@dataclass(frozen=True)
class Drawing:
    """One panel. `alt` says what it shows to someone who cannot see it."""

    draw: Callable[["Axes"], None]
    alt: str
    caption: str = ""


@dataclass(frozen=True, kw_only=True)
class Outline:
    """Sentences are plain text, with the user's names marked by `prose.var` or `prose.code`.

    `findings` and `method` are paragraphs. `tables` are keyed by their headings, and their frames' indexes
    are named. `values` holds the unrounded numbers for `to_dict`. `call` is Python that repeats the work.

    In the text, the lines of `opening` follow the formula and those of `closing` follow the tables. The lines
    `in_notebook` take the place of the title, the statistics and the findings there.
    """

    title: str
    formula: str = ""
    statistics: Sequence[Statistic] = ()
    findings: Sequence[str] = ()
    tables: Mapping[str, ReportTable] = field(default_factory=dict)
    values: Mapping[str, Any] = field(default_factory=dict)
    method: Sequence[str] = ()
    call: str = ""
    opening: Sequence[str] = ()
    closing: Sequence[str] = ()
    in_notebook: Sequence[str] | None = None
    values_hold_tables: bool = False  # otherwise `to_dict` adds each table under its name

    @property
    def filled_tables(self) -> dict[str, ReportTable]:
        return {heading: table for heading, table in self.tables.items() if len(table)}
