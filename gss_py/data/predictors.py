"""The columns that a formula's dot stands for: every other one that could predict anything."""

import os
import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from gss_py.data.column import Column
from gss_py.data.encoding import infer_scale
from gss_py.data.factors import MOST_LEVELS
from gss_py.data.files.names import folded
from gss_py.data.files.wanted import Wanted
from gss_py.data.glance import glance, new_shares
from gss_py.data.large.blocks import FileBlocks
from gss_py.data.table import Table, column_names
from gss_py.errors import DataError, listing
from gss_py.formula.dot import Dotted, Role
from gss_py.notes import Note

_KEY = re.compile(
    r"(?i:(.*[\W_])?(id|uuid|key|index)|id[\W_].*|row[\W_]?(names?|n|num|number)?|unnamed: \d+)|.*[a-z]I[Dd]"
)
_YEARS = 1000, 2200
_FEWEST_TO_TELL, _MOST_ROWS = 10, 100_000
_REASONS = {
    "identifier": "seem{s} to identify rows",
    "constant": "never var{ies} in the rows used",
    "unreadable": "hold{s} numbers or dates in a form that is not read",
    "dependent": "follow{s} exactly from other columns",
}


def without_dot(
    text: str, data: Any, context: Mapping[str, Any] | None, taken: Collection[str], keeps_gaps: bool
) -> tuple[str, list[Note]]:
    """The formula written out, and a note of the columns left out. Those `taken` serve options."""
    dotted = Dotted(text, context)
    spoken, removed = dotted.spoken_for | {*taken}, dotted.removed
    names = data.names if isinstance(data, FileBlocks) else column_names(data)
    if hasattr(data, "index") and hasattr(data, "columns"):
        names = list(map(str, data.columns))
    same = folded if isinstance(data, str | os.PathLike | FileBlocks) else str
    passed = {*map(same, spoken | removed)}
    others = [name for name in names if same(name) not in passed]
    table = glance(data, Wanted([*dotted.response.columns, *others]))
    roles, reasons = _roles(table, others, keeps_gaps)
    causes = [
        f"{listing(map(repr, own), 10)}, which "
        + words.format(s="s" * (len(own) == 1), ies="ies" if len(own) == 1 else "y")
        for reason, words in _REASONS.items()
        if (own := [name for name in others if reasons.get(name) == reason])
    ]
    note = f"The dot leaves out {'; and '.join(causes)}. To have such a column, write its term by name."
    if causes and not roles:
        raise DataError(f"No predictor is left. {note}")
    present = {name for name in removed if same(name) in map(same, names)}
    return dotted.written_out(roles, present), [Note("columns_left_out", note)] * bool(causes)


def _roles(table: Table, names: list[str], keeps_gaps: bool) -> tuple[dict[str, Role], dict[str, str]]:
    """How each column enters, in the table's order, and why the others do not."""
    values, is_factor, reasons = {}, {}, {}
    for name in names:
        column = table.columns[name]
        try:
            values[name], is_factor[name] = _floats(column)
        except DataError:
            if column.storage != "labels":
                raise
            reasons[name] = "identifier" if len(column.labels) > MOST_LEVELS else "unreadable"
        else:
            if reason := _unfit(name, column, values[name], is_factor[name]):
                reasons[name] = reason
    used = np.ones(len(table.index), dtype=bool)
    for name, column in table.columns.items():
        if column.gaps is not None and name not in reasons and not (keeps_gaps and name in names):
            used &= ~column.gaps
    # With no complete row, the fit will say which columns have the gaps.
    roles: dict[str, Role] = {name: "plain" for name in names if name not in reasons}
    if not used.any():
        return roles, reasons
    for name in list(roles):
        x = values[name][used]
        distinct = np.unique(x[~np.isnan(x)])
        values[name] = np.where(np.isnan(x), distinct[len(distinct) // 2 :][:1].sum(), x)
        if len(distinct) < 2:
            reasons[name] = "constant"
        elif len(distinct) > 2 and not is_factor[name]:
            roles[name] = "smooth"
    # Numbers go first, since a factor that overlaps them can still have shrunken effects.
    ranked = sorted((name for name in roles if name not in reasons), key=is_factor.__getitem__)
    if ranked and used.sum() <= _MOST_ROWS:
        numbers, factors = ([values[name] for name in ranked if is_factor[name] == own] for own in (0, 1))
        for name, share in zip(ranked, new_shares(numbers, factors), strict=True):
            if not share:
                reasons[name] = "dependent"
            elif share < 1:
                roles[name] = "shrunken"
    return {name: role for name, role in roles.items() if name not in reasons}, reasons


def _floats(column: Column) -> tuple[np.ndarray, bool]:
    """With NaN for gaps, and whether they are a factor's."""
    present = np.ones(len(column.values), dtype=bool) if column.gaps is None else ~column.gaps
    values = np.full(len(present), np.nan)
    if not present.any():
        return values, False
    values[present], scale = infer_scale(column.select(np.flatnonzero(present), column.index[present]))
    return values, scale.kind == "factor"


def _unfit(name: str, column: Column, values: np.ndarray, is_factor: bool) -> str | None:
    x = values[~np.isnan(values)]
    distinct = np.unique(x)
    if len(distinct) < 2:
        return "constant"
    if is_factor:
        return "identifier" if 2 * len(distinct) > len(x) and len(distinct) >= _FEWEST_TO_TELL else None
    if column.storage in ("date", "duration") or len(distinct) < _FEWEST_TO_TELL or (distinct % 1).any():
        return None
    counts_rows = len(distinct) == len(x) == np.ptp(distinct) + 1
    are_years = (
        _YEARS[0] < distinct[0] and distinct[-1] < _YEARS[1] and re.search("(?i)year|yr|time|date", name)
    )
    is_named = _KEY.fullmatch(name) and (len(distinct) == len(x) or not name.lower().endswith("index"))
    return "identifier" if is_named or (counts_rows and not are_years) else None
