"""A smoothed vector field as the user sees it."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from gss_py.arguments import choice, entry_point, number
from gss_py.errors import warn
from gss_py.notes import Note
from gss_py.problems.fields.reading import read_places
from gss_py.problems.fields.record import PARTS, QUANTITIES, FieldModel
from gss_py.problems.fields.words import outline
from gss_py.report.outline import Drawing, Outline
from gss_py.result import Result


class VectorField(Result[FieldModel], record=FieldModel):
    """A smoothed field, made by `vector_field` or `load`. Its results keep the data's index."""

    def __repr__(self) -> str:
        return f"<VectorField: {self.nobs:,} stations, edf {self.edf:.2f}, sigma {self.sigma:.4g}>"

    @property
    def nobs(self) -> int:
        """The number of rows used. Each gives two observations."""
        return len(self._record.stations)

    @property
    def edf(self) -> float:
        """tr A, the effective degrees of freedom."""
        return float(self._record.edf.sum())

    @property
    def sigma(self) -> float:
        """The error standard deviation of each component, at weight 1."""
        return self._record.sigma

    @property
    def score(self) -> float:
        """The value of the criterion that `method` names."""
        return self._record.options.criterion().score(self._record.solution)

    @property
    def converged(self) -> bool:
        """Whether the search for the smoothing parameters reached a minimum."""
        return self._record.converged

    @property
    def m(self) -> int:
        """The order of the penalty, as given or chosen."""
        return self._record.basis.space.m

    @property
    def range(self) -> float:
        """The kernel's range in degrees, as given or chosen."""
        return self._record.basis.space.range

    @property
    def smoothing(self) -> pd.Series:
        """λ/θ for each part; inf where it was shrunk to nothing. `vector_field` takes it back."""
        return self._record.smoothing

    @property
    def fitted(self) -> pd.DataFrame:
        """`u` and `v` at each row used."""
        return self.predict()[["u", "v"]]

    @property
    def residuals(self) -> pd.DataFrame:
        """The observed `u` and `v` less the fitted ones."""
        return self._record.stations.winds - self.fitted

    @entry_point
    def components(self) -> pd.DataFrame:
        """For each part: `edf`, `norm` (its root mean square speed at the stations) and `share` of energy."""
        return self._record.components()

    @entry_point
    def predict(self, data: Any = None, *, part: str | None = None) -> pd.DataFrame:
        """`u`, `v`, `vorticity`, `divergence`, `stream_function` and `velocity_potential`.

        Args:
            data: Places, in the columns of latitude and longitude that were fitted; by default the stations.
            part: "rotational" or "divergent", for that part of the field alone.
        """
        parts = _parts(part)
        return self._table(data, pd.Index(QUANTITIES), lambda degrees: self._record.means(degrees, parts))

    @entry_point
    def interval(self, data: Any = None, *, level: float = 0.95, part: str | None = None) -> pd.DataFrame:
        """`fit`, `se`, `lower` and `upper` under each column of `predict`: take `interval()["u"]`."""
        parts, level = _parts(part), number("level", level, 0, 1)
        columns = pd.MultiIndex.from_product([QUANTITIES, ["fit", "se", "lower", "upper"]])
        return self._table(data, columns, lambda degrees: self._record.intervals(degrees, level, parts))

    def _table(self, data: Any, columns: pd.Index, work: Callable[[np.ndarray], np.ndarray]) -> pd.DataFrame:
        model = self._record
        degrees, index = model.stations.degrees, model.index.copy()
        if data is not None:
            degrees, index = read_places(data, model.columns[:2])
        complete = ~np.isnan(degrees[:, 0])
        if beyond := int(model.outside(degrees[complete]).sum()):
            warn(
                Note(
                    "extrapolated",
                    f"{beyond:,} of {len(index):,} rows lie outside the region of the stations. The field is "
                    "extrapolated there, which the data cannot check.",
                )
            )
        values = np.full((len(index), len(columns)), np.nan)
        values[complete] = work(degrees[complete]).reshape(-1, len(columns))
        return pd.DataFrame(values, index, columns)

    def _outline(self) -> Outline:
        return outline(self._record)

    def _drawings(self) -> Sequence[Drawing]:
        from gss_py.problems.fields.figures import drawings

        return drawings(self._record)


def _parts(part: Any) -> Sequence[str]:
    return PARTS if part is None else [choice("part", part, PARTS)]
