"""All that is kept of a fit to indirect observations. It holds none of the user's kernels or models."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from gss_py.data import Rows
from gss_py.functionals.mesh import MOST_CELLS, lattice
from gss_py.functionals.sources import Combination
from gss_py.functionals.space import Space
from gss_py.notes import Note
from gss_py.posterior.model import Model
from gss_py.problems.indirect.information import Sensitivity, eigenvalue_table, sensitivity
from gss_py.problems.indirect.linear import Recovered
from gss_py.problems.indirect.nonlinear import Parameters
from gss_py.problems.indirect.observations import Observations
from gss_py.problems.indirect.solver import region
from gss_py.storage import require, storable


@dataclass(frozen=True, eq=False)
class RecoveryRecord:
    """`box`, (2, d), is the function's region. `along` places the observations on an axis, if one suits."""

    model: Model
    box: np.ndarray
    observed: pd.Series
    weights: np.ndarray | None
    fitted: np.ndarray
    along: pd.Series | None
    cells: int
    quadrature_error: float
    notes: tuple[Note, ...]

    @classmethod
    def of(
        cls, found: Recovered, combination: Combination, observations: Observations, **others: Any
    ) -> Self:
        model, rows = found.model, observations.rows
        box = region(combination, Space(model.design.formula))
        observed = pd.Series(rows.y, rows.index, name="y")
        return cls(
            model,
            box,
            observed,
            rows.weights,
            found.fitted,
            cells=found.cells,
            quadrature_error=found.error,
            notes=model.notes,
            **others,
        )

    @cached_property
    def space(self) -> Space:
        return Space(self.model.design.formula)

    @property
    def name(self) -> str:
        return self.space.formula.response.columns[0]

    @property
    def spent(self) -> int:
        """The number of unknowns besides the function. The model has that many rows fewer."""
        return len(self.observed) - self.model.n

    @property
    def edf(self) -> float:
        return self.model.edf + self.spent

    @cached_property
    def eigenvalues(self) -> pd.DataFrame:
        return eigenvalue_table(self.model)

    @property
    def pieces(self) -> int:
        return self.spent + self.model.design.null_size + int((self.eigenvalues["signal_to_noise"] > 1).sum())

    @cached_property
    def sensitivity(self) -> Sensitivity | None:
        return sensitivity(self.model, self.rows_at(self.grid(0.4)))

    def axes(self, fineness: float = 1.0) -> list[np.ndarray]:
        dimension = self.box.shape[1]
        cells = max(200, 8 * self.model.edf) if dimension == 1 else 2500 ** (1 / dimension)
        return [
            self.space.graded(axis, self.box, max(round(fineness * cells), 1)) for axis in range(dimension)
        ]

    def grid(self, fineness: float = 1.0) -> np.ndarray:
        return lattice(self.axes(fineness))

    def rows_at(self, points: np.ndarray) -> Rows:
        return self.space.rows(self.model.design, points)

    def check(self) -> None:
        dimension = len(self.space.columns)
        require(self.box.shape == (2, dimension) and np.isfinite(self.box).all(), "its region is impossible")
        require(0 <= self.cells <= MOST_CELLS.get(dimension, 0), f"its mesh has {self.cells} cells")
        arrays = (own for own in (self.fitted, self.weights, self.along) if own is not None)
        require(all(own.shape == self.observed.shape for own in arrays), "its observations do not match")


@storable("inverse")
@dataclass(frozen=True, eq=False)
class InverseRecord(RecoveryRecord):
    pass


@storable("nonlinear")
@dataclass(frozen=True, eq=False)
class NonlinearRecord(RecoveryRecord):
    parameters: Parameters
    steps: int

    def check(self) -> None:
        super().check()
        shape = self.spent, self.model.posterior.width
        require(self.parameters.rows.shape == shape, "its parameters do not match its model")
