"""Expressions on encoded columns, with the checks on what they give."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from gss_py.data.column import Column, cite_rows, read_column
from gss_py.data.rows import expression_inputs
from gss_py.data.scale import Scale
from gss_py.errors import DataError, listing
from gss_py.formula import Expression

_TRIAL_ROWS = 100


@dataclass(frozen=True, eq=False)
class Encoded:
    """The kept rows' raw columns, as floats with their scales."""

    columns: Mapping[str, np.ndarray]
    scales: Mapping[str, Scale]
    index: pd.Index
    new_labels: Mapping[str, np.ndarray] = field(default_factory=dict)

    def compute(self, expression: Expression) -> Column:
        """The expression's numbers or labels, which are defined in every row."""
        if len(self.index) == 0:
            return Column(expression.text, self.index, "number", np.empty(0))
        inputs = self._inputs(expression)
        # A copy, because a function from the context may return memory that is the user's.
        result = np.broadcast_to(expression.evaluate(inputs), len(self.index)).copy()
        column = read_column(expression.text, result, self.index)
        undefined = ~np.isfinite(column.values) if column.storage == "number" else column.gaps
        if undefined is not None and undefined.any():
            raise self._undefined(expression, result, undefined)
        return column

    def numbers(self, expression: Expression, role: str) -> np.ndarray:
        column = self.compute(expression)
        if expression.is_factor or column.storage != "number":
            raise DataError(f"{expression.text} is a factor, but it must hold numbers to serve as {role}.")
        return column.values

    def total_offset(self, offsets: Sequence[Expression]) -> np.ndarray | None:
        parts = [self.numbers(offset, "an offset") for offset in offsets]
        return sum(parts[1:], start=parts[0]) if parts else None

    def require_row_wise(self, expression: Expression) -> None:
        """Refuse an expression whose value in a row depends on the other rows, as a centring's does."""
        inputs, count = self._inputs(expression), len(self.index)
        if not inputs:
            return
        whole = expression.evaluate(inputs)
        # Single rows show up a summary of the column; reversed rows, a dependence on order.
        spread = np.linspace(count - 1, 0, min(count, _TRIAL_ROWS)).astype(np.intp)
        for rows in (spread, spread[: len(spread) // 2 + 1], spread[:1], spread[-1:]):
            try:
                part = expression.evaluate({name: values[rows] for name, values in inputs.items()})
            except DataError as error:
                raise _not_row_wise(expression) from error
            if not _agree(part, whole[rows]):
                raise _not_row_wise(expression)

    def _inputs(self, expression: Expression) -> dict[str, np.ndarray]:
        return expression_inputs(expression, self.columns, self.scales, self.new_labels)

    def _undefined(self, expression: Expression, result: np.ndarray, faulty: np.ndarray) -> DataError:
        first = np.flatnonzero(faulty)[:5]
        causes = [
            [f"{name} = {value}" for value in self.scales[name].decode(self.columns[name][first])]
            for name in expression.columns
        ]
        details = [
            f"{value} from {listing(cause)}" if cause else str(value)
            for value, *cause in zip(result[first], *causes, strict=True)
        ]
        return DataError(
            f"{expression.text} is infinite or undefined in {cite_rows(self.index, faulty, details)}. "
            "Remove those rows, or use an expression that is defined there, such as log1p(x) for log(x)."
        )


def _agree(part: np.ndarray, whole: np.ndarray) -> bool:
    if object in (part.dtype, whole.dtype):
        return part.tolist() == whole.tolist()
    # Vectorised arithmetic may round differently in batches of different sizes.
    return bool(np.allclose(part, whole, rtol=1e-9, atol=1e-12 * np.abs(whole).max()))


def _not_row_wise(expression: Expression) -> DataError:
    return DataError(
        f"{expression.text} gives a row a value that depends on the other rows, so predictions would change "
        "with the batch. Compute it as a column of the data, or give the function fixed constants (such as "
        "the training mean) in place of summaries of its argument."
    )
