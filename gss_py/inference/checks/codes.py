"""Numbers that stand for a missing value, such as -999."""

from dataclasses import dataclass

import numpy as np

from gss_py.columns.sampling import spread
from gss_py.data import Rows
from gss_py.data.column import cite_rows
from gss_py.errors import listing
from gss_py.notes import Note
from gss_py.posterior.model import Model

_NINES = [10**digits - 1 for digits in range(2, 11)]
_EITHER_SIGN = [
    *(nines - less for nines in _NINES for less in (0, 1, 2)),
    *(nines // 9 * digit for nines in _NINES for digit in (7, 8)),
    *(float(f"{nines}.{tail}") for nines in _NINES[:4] for tail in (9, 99, 999)),
    *(9.99, 32767, 32768, 2**31 - 1, 2**31),
]
CODES = frozenset([*_EITHER_SIGN, *(-code for code in _EITHER_SIGN), -1, -7, -8, -9, 9, 65535])

_GLANCE, _MOST_CODES = 4096, 8
# A gap or a count is out of step when it is this many times those of the values next to it.
_OUT_OF_STEP, _NEIGHBOURS = 3, 5


@dataclass(frozen=True)
class MissingCode:
    note: Note
    values: tuple[float, ...]
    in_response: bool


def missing_codes(model: Model, sample: Rows) -> list[MissingCode]:
    """`sample` holds the extremes of the response and of each variable."""
    rows, design, found = model.training_rows("diagnostics"), model.design, []
    numeric = [
        item for item in design.formula.variables if design.schema.variables[item.text].kind != "factor"
    ]
    read = {name for item in (*numeric, *design.formula.offsets) for name in item.columns}
    columns = [(design.formula.response.text, rows.y, sample.y)] + [
        (name, values, sample.values.get(name, values))
        for name, values in rows.columns.items()
        if name in read and design.schema.columns[name].kind == "number"
    ]
    for name, values, few in columns:
        ends = {-1: float(few.min()), 1: float(few.max())}
        codes = [code for sign, end in ends.items() if end in CODES for code in _codes_at(values, end, sign)]
        if not codes:
            continue
        text = (
            f"{name} is {listing(f'{code:.10g}' for code in codes).replace(' and ', ' or ')} in "
            f"{cite_rows(rows.index, np.isin(values, codes))}{' of a sample' * model.is_sampled}, out of "
            "step with its other values. If that stands for a missing value, it was fitted as a number and "
            "distorts the fit. Make it missing, and those rows are left out."
        )
        found.append(MissingCode(Note("missing_code", text), tuple(codes), values is rows.y))
    return found


def _codes_at(values: np.ndarray, end: float, sign: int) -> list[float]:
    """The codes at one end of the range. A glance at some rows is enough to clear an ordinary end."""
    if len(values) <= _GLANCE:
        return _stray_codes(values, sign)
    glance = np.append(values[spread(len(values), _GLANCE)], end)
    if not _stray_codes(glance, sign):
        return []
    # Only the end itself needs every row.
    inner = np.unique(glance)[::-sign][: _MOST_CODES + _NEIGHBOURS][-1]
    return _stray_codes(
        np.append(
            values[values >= inner if sign > 0 else values <= inner], glance[sign * glance < sign * inner]
        ),
        sign,
    )


def _stray_codes(values: np.ndarray, sign: int) -> list[float]:
    distinct, counts = (array[::-sign] for array in np.unique(values, return_counts=True))
    leading = next((k for k, value in enumerate(distinct[:_MOST_CODES].tolist()) if value not in CODES), 0)
    # Surveys use several at once, such as 97, 98 and 99.
    for size in range(min(leading, len(distinct) - 2), 0, -1):
        if _is_out_of_step(distinct, counts, size):
            return sorted(distinct[:size].tolist())
    return []


def _is_out_of_step(distinct: np.ndarray, counts: np.ndarray, size: int) -> bool:
    """Of the first `size` values, which run from the end inwards."""
    code, rest = distinct[size - 1], distinct[size:]
    gap, near = abs(code - rest[0]), slice(size, size + _NEIGHBOURS)
    # A code at the other end is no part of the range.
    span = abs(rest[0] - next((x for x in rest[:0:-1][:_MOST_CODES].tolist() if x not in CODES), rest[1]))
    step = np.abs(np.diff(distinct[near])).max()
    is_piled = counts[:size].sum() > _OUT_OF_STEP * counts[near].max()
    is_detached = gap > _OUT_OF_STEP * step
    if code < 0 <= rest.min():
        # Among counts from 0, -1 is in step with the rest, and only their long range tells it from a level.
        is_odd = counts[:size].sum() > 1 and len(rest) > 20 and counts[size - 1] != counts[size]
        return bool(is_detached or is_odd or (len(rest) >= _NEIGHBOURS and (is_piled or gap > 1.5 * step)))
    # Any skewed count may end in a lone 9.
    is_far = gap >= span and (abs(code) > 9 or counts[:size].sum() >= _OUT_OF_STEP)
    return bool(is_detached and (is_piled or is_far))
