"""Functionals on a known space: three kinds of source, and linear combinations of their rows."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from gss_py.functionals.mesh import Mesh
from gss_py.functionals.quadrature import Kernel, integrate


@dataclass(frozen=True, eq=False)
class Values:
    """f at `points`, (n, d), differentiated by each name in `derivative`."""

    points: np.ndarray
    derivative: tuple[str, ...]

    @property
    def reach(self) -> np.ndarray:
        """The places that bound each row, (n, k, d)."""
        return self.points[:, None]

    def take(self, rows: np.ndarray) -> "Values":
        return Values(self.points[rows], self.derivative)


@dataclass(frozen=True, eq=False)
class Integrals:
    kernel: Kernel
    lower: np.ndarray
    upper: np.ndarray

    @property
    def reach(self) -> np.ndarray:
        return np.stack([self.lower, self.upper], axis=1)

    def take(self, rows: np.ndarray) -> "Integrals":
        return Integrals(
            Kernel(self.kernel.function, self.kernel.t[rows]), self.lower[rows], self.upper[rows]
        )

    def on(self, mesh: Mesh) -> sparse.csr_array:
        return integrate(self.kernel, self.lower, self.upper, mesh)


@dataclass(frozen=True, eq=False)
class Lines:
    start: np.ndarray
    end: np.ndarray

    @property
    def reach(self) -> np.ndarray:
        return np.stack([self.start, self.end], axis=1)

    def take(self, rows: np.ndarray) -> "Lines":
        return Lines(self.start[rows], self.end[rows])

    def on(self, mesh: Mesh) -> sparse.csr_array:
        return mesh.along_lines(self.start, self.end)


Source = Values | Integrals | Lines


def box_around(sources: Sequence[Source]) -> np.ndarray:
    """The lowest and the highest coordinates that the sources reach, (2, d)."""
    places = np.vstack([np.concatenate(source.reach.swapaxes(0, 1)) for source in sources])
    return np.array([places.min(axis=0), places.max(axis=0)])


@dataclass(frozen=True, eq=False)
class Combination:
    """Σ matrix·source over the `parts`. Each matrix has a row for every functional."""

    parts: tuple[tuple[sparse.csr_array, Source], ...]

    @classmethod
    def of(cls, source: Source) -> "Combination":
        return cls(((sparse.eye_array(len(source.reach), format="csr"), source),))

    @classmethod
    def stacked(cls, items: Sequence["Combination"]) -> "Combination":
        ends = np.cumsum([item.size for item in items]).tolist()
        placed = (
            item.mixed(sparse.eye_array(ends[-1], item.size, k=item.size - end))
            for item, end in zip(items, ends, strict=True)
        )
        return cls(tuple(part for item in placed for part in item.parts))

    @property
    def size(self) -> int:
        return self.parts[0][0].shape[0]

    @property
    def sources(self) -> list[Source]:
        return [source for _, source in self.parts]

    @property
    def has_kernel(self) -> bool:
        return any(isinstance(own, Integrals) and own.kernel.function is not None for own in self.sources)

    @property
    def points(self) -> np.ndarray | None:
        """The place of each functional, if all are plain values of f."""
        places = []
        for matrix, source in self.parts:
            if not isinstance(source, Values) or source.derivative or (matrix.data != 1).any():
                return None
            places.append(matrix @ source.points)
        entries = sum(np.diff(matrix.indptr) for matrix, _ in self.parts)
        return np.sum(places, axis=0) if np.all(entries == 1) else None

    def abscissa(self, columns: Sequence[str]) -> pd.Series | None:
        """One number that tells the functionals apart, if they are all of one kind and there is such."""
        (matrix, source), *others = self.parts
        if others or (np.diff(matrix.indptr) != 1).any():
            return None
        name, values = columns[0], source.reach.mean(axis=1)
        if isinstance(source, Integrals) and source.kernel.t.size:
            name, values = "t", source.kernel.t
        return pd.Series(values[matrix.indices, 0], name=name) if values.shape[1] == 1 else None

    def mixed(self, matrix: sparse.sparray) -> "Combination":
        return Combination(tuple((sparse.csr_array(matrix @ own), source) for own, source in self.parts))

    def take(self, rows: np.ndarray) -> "Combination":
        """Some functionals, without the rows of the sources that they do not need."""
        parts = []
        for matrix, source in self.parts:
            if len(used := np.unique(matrix[rows].indices)):
                parts.append((matrix[rows][:, used], source.take(used)))
        return Combination(tuple(parts or ((matrix[rows], source) for matrix, source in self.parts)))
