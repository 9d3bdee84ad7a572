"""The columns of some of a design's terms, without the cost of the others."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gss_py.columns.design import Component, Design
from gss_py.data import Rows
from gss_py.spaces.basis import Basis, EigenProducts


@dataclass(frozen=True, eq=False)
class TermColumns:
    design: Design
    basis: Basis
    components: Sequence[Component]

    @cached_property
    def positions(self) -> np.ndarray:
        """Where they stand in [T Z], (k,)."""
        blocks, parts = self.design.blocks(self.basis.ranks), [np.empty(0, dtype=int)]
        for component in self.components:
            parts.append(np.array(component.null, dtype=int))
            parts += [np.arange(blocks[b].start, blocks[b].stop) for b in component.subspaces]
        return np.concatenate(parts)

    def block(self, rows: Rows) -> np.ndarray:
        """With those of T centred, (n, k)."""
        at, ranks = self.design.locations(rows), self.basis.ranks
        matrix, start = np.empty((len(rows), len(self.positions)), order="F"), 0
        for component in self.components:
            block = matrix[:, start : (start := start + len(component.null))]
            np.subtract(component.null_columns(at, {}), self.design.centre[list(component.null)], out=block)
            for b in component.subspaces:
                self._own_basis.write(b, at, {}, matrix[:, start : (start := start + ranks[b])])
        return matrix

    @cached_property
    def _own_basis(self) -> Basis:
        """So that a margin has only the functions that these terms need."""
        basis, wanted = self.basis, {b for component in self.components for b in component.subspaces}
        if not isinstance(basis, EigenProducts):
            return basis
        return replace(
            basis, picks=tuple(pick if b in wanted else pick[:, :0] for b, pick in enumerate(basis.picks))
        )
