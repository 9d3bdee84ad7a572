"""Finite sets of features z(x) for each subspace, with f_β = z′b and the penalty ‖b‖².

The two solvers differ in their basis and in nothing else.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from gss_py.spaces.margin import Eigenbasis
from gss_py.spaces.numerics import pivoted_root
from gss_py.spaces.products import Derivative, Locations, Subspace

# Below this share of its diagonal, a kernel matrix is rounding error.
_KERNEL_ROUNDING = 16 * np.finfo(float).eps


@dataclass(frozen=True, eq=False)
class Basis(ABC):
    subspaces: tuple[Subspace, ...]

    @property
    @abstractmethod
    def ranks(self) -> tuple[int, ...]:
        """The number of features of each subspace."""

    @property
    def absorbed(self) -> Mapping[int, float]:
        """`Eigenbasis.absorbed`, by margin."""
        return {}

    def trimmed(self) -> "Basis":
        """The same features, without what only a larger basis would need."""
        return self

    @abstractmethod
    def write(self, which: int, at: Locations, derivative: Derivative, out: np.ndarray) -> None:
        """Fill `out`, (n, rank), with the features of one subspace."""


@dataclass(frozen=True, eq=False)
class KernelSections(Basis):
    """The exact representer basis: z(x) = L⁻¹ R_β(sites, x), where LL′ = R_β(sites, sites).

    The sites are all the data, less those whose sections the others reproduce to rounding.
    """

    sites: tuple[Mapping[int, np.ndarray], ...]
    roots: tuple[np.ndarray, ...]

    @classmethod
    def at(cls, data: Locations, subspaces: Sequence[Subspace]) -> "KernelSections":
        sites, roots = [], []
        for subspace in subspaces:
            kernel = data.kernel(subspace, {}, data.points)
            root, kept = pivoted_root(kernel, _KERNEL_ROUNDING, data.cancelled(subspace))
            sites.append({part.margin: data.points[part.margin][kept] for part in subspace})
            roots.append(root)
        return cls(tuple(subspaces), tuple(sites), tuple(roots))

    @property
    def ranks(self) -> tuple[int, ...]:
        return tuple(len(root) for root in self.roots)

    def write(self, which: int, at: Locations, derivative: Derivative, out: np.ndarray) -> None:
        if out.size:
            sections = at.kernel(self.subspaces[which], derivative, self.sites[which])
            out[:] = solve_triangular(self.roots[which], sections.T, lower=True, check_finite=False).T


@dataclass(frozen=True, eq=False)
class EigenProducts(Basis):
    """The low-rank basis: products of one function from each part of the subspace.

    Row i of `picks[β]`, (parts, rank), says which function of part i enters each product.
    """

    eigenbases: Mapping[int, Eigenbasis]
    picks: tuple[np.ndarray, ...]

    @property
    def ranks(self) -> tuple[int, ...]:
        return tuple(pick.shape[1] for pick in self.picks)

    @property
    def absorbed(self) -> Mapping[int, float]:
        return {j: basis.absorbed() for j, basis in self.eigenbases.items()}

    @cached_property
    def counts(self) -> dict[int, int]:
        """How many eigenfunctions of each margin are in use."""
        counts: dict[int, int] = {}
        for subspace, pick in zip(self.subspaces, self.picks, strict=True):
            for part, highest in zip(subspace, pick.max(axis=1, initial=0).tolist(), strict=True):
                if part.penalised:
                    counts[part.margin] = max(counts.get(part.margin, 0), highest + 1)
        return counts

    def trimmed(self) -> Basis:
        own = {j: basis.cut_to(self.counts.get(j, 1)) for j, basis in self.eigenbases.items()}
        return replace(self, eigenbases=own)

    def write(self, which: int, at: Locations, derivative: Derivative, out: np.ndarray) -> None:
        for position, (part, pick) in enumerate(zip(self.subspaces[which], self.picks[which], strict=True)):
            j = part.margin
            if part.penalised:
                functions = at.eigenfunctions(j, self.eigenbases[j], self.counts[j], derivative).T
            else:
                functions = at.null(j, derivative).T
            if position == 0:
                functions.take(pick, axis=0, out=out.T, mode="clip")
            else:
                np.multiply(out.T, functions if len(functions) == 1 else functions[pick], out=out.T)
