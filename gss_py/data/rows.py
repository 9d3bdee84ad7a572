"""Clean rows: what the rest of the package sees of the data."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from gss_py.data.labels import is_boolean
from gss_py.data.scale import Scale, Schema
from gss_py.errors import DataError, suggestion
from gss_py.formula import Expression


@dataclass(frozen=True, eq=False)
class Rows:
    """Read-only float64 arrays without gaps, each encoded as its `Scale` says."""

    values: Mapping[str, np.ndarray]  # the predictors, by their text
    columns: Mapping[str, np.ndarray]  # what predictors and offsets read; a bare predictor is the same array
    response: np.ndarray | None
    weights: np.ndarray | None
    offset: np.ndarray | None
    index: pd.Index
    # Each row's label, for columns with levels that the fit has not seen: −1 cannot answer `g == "new"`.
    new_labels: Mapping[str, np.ndarray] = field(default_factory=dict)
    # What the errors' covariance reads: see `Structure`.
    structure: Mapping[str, np.ndarray] = field(default_factory=dict)
    # Which new rows were filled in, for columns that had no gaps in the fit.
    gaps: Mapping[str, np.ndarray] = field(default_factory=dict)

    @staticmethod
    def of(
        values: Mapping[str, np.ndarray],
        response: np.ndarray | None = None,
        weights: np.ndarray | None = None,
    ) -> "Rows":
        """Numbered rows that come from no table. The arrays become read-only."""
        size = len(next(iter(values.values())) if response is None else response)
        return Rows(values, {}, response, weights, None, pd.RangeIndex(size))

    def __post_init__(self) -> None:
        for array in self._arrays():
            array.flags.writeable = False

    def __len__(self) -> int:
        return len(self.index)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        # Through the constructor, because unpickled arrays are writable.
        return Rows, tuple(vars(self).values())

    @property
    def y(self) -> np.ndarray:
        """The response, of rows that have one."""
        assert self.response is not None
        return self.response

    @property
    def all_weights(self) -> np.ndarray:
        """The weights, which are ones if none were given."""
        return np.ones(len(self)) if self.weights is None else self.weights

    @property
    def total_weight(self) -> float:
        return len(self) if self.weights is None else float(self.weights.sum())

    def take(self, indexer: slice | np.ndarray) -> "Rows":
        """Some of the rows, by a slice (without copying), positions or a mask."""
        distinct = {id(array): array for array in self._arrays()}
        taken = {key: array[indexer] for key, array in distinct.items()}
        return Rows(
            values={text: taken[id(array)] for text, array in self.values.items()},
            columns={name: taken[id(array)] for name, array in self.columns.items()},
            response=taken.get(id(self.response)),
            weights=taken.get(id(self.weights)),
            offset=taken.get(id(self.offset)),
            index=self.index[indexer],
            new_labels={name: taken[id(array)] for name, array in self.new_labels.items()},
            structure={key: taken[id(array)] for key, array in self.structure.items()},
            gaps={name: taken[id(array)] for name, array in self.gaps.items()},
        )

    def evaluate(self, expression: Expression, schema: Schema) -> np.ndarray:
        """A numeric expression on these rows' columns. Non-finite results are left for the caller."""
        if len(self) == 0:
            return np.empty(0)
        result = expression.evaluate(
            expression_inputs(expression, self.columns, schema.columns, self.new_labels)
        )
        if expression.is_factor or result.dtype == object:
            raise DataError(f"{expression.text} is a factor, but numbers are needed here.")
        return np.broadcast_to(result, len(self))

    def marked(self, name: str) -> np.ndarray:
        """Which rows had a gap in this column, as far as they record it."""
        marks = self.gaps.get(name, self.values.get(Expression.of_gaps(name).text))
        return np.zeros(len(self), dtype=bool) if marks is None else marks > 0

    def decoded(self, schema: Schema) -> pd.DataFrame:
        """The columns as the user would write them, gaps included."""
        frame = pd.DataFrame({name: schema.columns[name].decode(x) for name, x in self.columns.items()})
        for name in schema.fills.keys() & self.columns:
            frame[name] = frame[name].mask(self.marked(name))
        return frame.set_axis(self.index)

    def _arrays(self) -> list[np.ndarray]:
        optional = [array for array in (self.response, self.weights, self.offset) if array is not None]
        named = self.values, self.columns, self.new_labels, self.structure, self.gaps
        return [*(array for arrays in named for array in arrays.values()), *optional]


def expression_inputs(
    expression: Expression,
    columns: Mapping[str, np.ndarray],
    scales: Mapping[str, Scale],
    new_labels: Mapping[str, np.ndarray],
) -> dict[str, np.ndarray]:
    """Encoded columns as an expression reads them: a factor as its labels, but booleans as 0 and 1."""
    inputs = {}
    for name in expression.columns:
        if name not in columns:
            raise DataError(f"These rows have no column {name!r}.{suggestion(name, columns)}")
        values, scale = columns[name], scales[name]
        if name in new_labels:
            values = new_labels[name]
        elif is_boolean(scale.levels):
            values = np.array(scale.levels, dtype=np.float64)[values.astype(np.intp)]
        elif scale.kind == "factor":
            values = np.asarray(scale.decode(values))
        inputs[name] = values
    return inputs


def refuse_extreme_size(name: str, values: np.ndarray, limit: float = 1e50) -> None:
    size = max(values.max(), -values.min())
    if size and not 1 / limit < size < limit:
        raise DataError(f"{name} is of size {size:.3g}, too extreme for its squares to be safe. Rescale it.")
