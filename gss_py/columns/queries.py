"""Values of f, of some of its terms, or of their derivatives, as linear functionals of (d, b)."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from gss_py.columns.derivatives import checked_derivative, expand, refuse_too_rough
from gss_py.columns.design import Design
from gss_py.columns.sampling import chunks
from gss_py.data import Rows
from gss_py.engine.grouped import Sparse
from gss_py.engine.solution import Solution
from gss_py.engine.threads import side_by_side
from gss_py.errors import FitError
from gss_py.formula import Expression
from gss_py.formula.formula import in_part
from gss_py.spaces.basis import Basis
from gss_py.spaces.products import moving_margins

INTERCEPT = "Intercept"
# The kernel's diagonal less the features' squares is rounding error below this share of the diagonal.
KERNEL_ROUNDING = 2e-13
_CHUNK_CELLS = 1_500_000


@dataclass(frozen=True)
class Query:
    """Which part of the predictor is wanted, differentiated by which columns.

    With `on_response`, it is the whole prediction, through the inverse link. Among several predictors, the
    intercept and the prediction are those of the part numbered `predictor`.
    """

    terms: tuple[int, ...]
    intercept: bool = False
    offsets: tuple[Expression, ...] = ()
    derivative: tuple[str, ...] = ()
    on_response: bool = False
    predictor: int = 0

    @classmethod
    def of(
        cls,
        design: Design,
        terms: str | Iterable[str] | None = None,
        derivative: Any = None,
        predictor: int = 0,
    ) -> "Query":
        formula, columns = design.formula, checked_derivative(design, derivative)
        if terms is None:
            known = () if predictor else formula.offsets
            return cls(design.terms_of(predictor), formula.intercept, known, columns, False, predictor)
        labels = [terms] if isinstance(terms, str) or not isinstance(terms, Iterable) else list(terms)
        if not labels or not all(isinstance(label, str) for label in labels):
            raise FitError(f"terms={terms!r} will not do: give one or more labels from fit.terms.")
        offsets = {f"offset({offset.text})".replace(" ", ""): offset for offset in formula.offsets}
        squeezed = [label.replace(" ", "") for label in labels]
        intercepts = [label.replace(" ", "") for label in intercept_labels(design)]
        extras, named = {*offsets, *intercepts}, [k for k, own in enumerate(intercepts) if own in squeezed]
        ordinary = [label for label, short in zip(labels, squeezed, strict=True) if short not in extras]
        found = tuple(design.find(ordinary)) if ordinary else ()
        return cls(
            terms=found,
            intercept=bool(named),
            offsets=tuple(offset for label, offset in offsets.items() if label in squeezed),
            derivative=columns,
            predictor=[*named, *(formula.terms[term].predictor for term in found), 0][0],
        )


def intercept_labels(design: Design) -> list[str]:
    return [in_part(name, INTERCEPT) for name in design.formula.parts or [""]][: design.intercepts]


@dataclass(frozen=True, eq=False)
class Functionals:
    """The wanted values are `matrix`·(d, b) + `known`.

    `left_out`, (k, q), is the prior variance, for θ = 1, that each subspace's basis misses there.
    `loadings`, (k, Q), are on the errors of any random effects that were eliminated.
    """

    matrix: np.ndarray
    known: np.ndarray
    left_out: np.ndarray
    loadings: Sparse | None = None

    def at(self, coefficients: np.ndarray) -> np.ndarray:
        return self.matrix @ coefficients + self.known

    def variance(self, solution: Solution, theta: np.ndarray) -> np.ndarray:
        """The posterior variance over σ², with what the basis misses at this θ, (k,)."""
        return solution.variance(self.matrix) + self.left_out @ theta


def summed_loadings(*parts: tuple[np.ndarray | float, Functionals]) -> Sparse | None:
    """Those of a sum of functionals, each times a number or a column, (k, 1)."""
    found = [csr_array(part.loadings.multiply(weight)) for weight, part in parts if part.loadings is not None]
    return sum(found[1:], found[0]) if found else None


def factor_at(design: Design, query: Query, factor: Expression, rows: Rows) -> np.ndarray:
    """A factor of the chain rule at the rows, (n,)."""
    return rows.evaluate(factor, design.schema) if query.derivative else np.ones(len(rows))


def known_part(design: Design, query: Query, rows: Rows) -> np.ndarray:
    """The response's centre and the offsets, or their derivatives, (n,)."""
    centred = query.intercept and not (query.derivative or query.predictor)
    known = np.full(len(rows), design.response_centre if centred else 0.0)
    for offset in query.offsets:
        known += rows.evaluate(reduce(Expression.derivative, query.derivative, offset), design.schema)
    return known


def on_basis(design: Design, basis: Basis, query: Query, rows: Rows, with_variance: bool) -> Functionals:
    """The query at the rows' places, as rows of [T Z], with the prior variance that Z misses."""
    at, blocks, size = design.locations(rows), design.blocks(basis.ranks), len(rows)
    matrix = np.zeros((size, design.null_size + sum(basis.ranks)), order="F")
    left_out = np.zeros((size, len(blocks) if with_variance else 0))
    for component in (design.components[term] for term in query.terms):
        pieces = []
        for factor, derivative in expand(design, component, query.derivative):
            refuse_too_rough(design, component, derivative, with_variance)
            weight = factor_at(design, query, factor, rows)
            pieces.append((weight, derivative))
            matrix[:, list(component.null)] += weight[:, None] * component.null_columns(at, derivative)
        for which in component.subspaces:
            features, margins = matrix[:, blocks[which]], {part.margin for part in design.subspaces[which]}
            # A random intercept is constant along the variables of the slopes beside it.
            moved = [piece for piece in pieces if moving_margins(piece[1]) <= margins]
            for weight, derivative in moved:
                if query.derivative:
                    piece = np.empty_like(features)
                    basis.write(which, at, derivative, piece)
                    features += weight[:, None] * piece
                else:
                    basis.write(which, at, derivative, features)
            if with_variance and moved:
                prior = sum(
                    first * second * at.variance(design.subspaces[which], left, right, basis.absorbed)
                    for first, left in moved
                    for second, right in moved
                )
                left_out[:, which] = (1 - KERNEL_ROUNDING) * prior - np.einsum("ij,ij->i", features, features)
    if query.intercept and not query.derivative:
        own = design.null_of(query.predictor)
        matrix[:, query.predictor] = 1.0
        matrix[:, own] -= design.centre[own]
    return Functionals(matrix, known_part(design, query, rows), left_out.clip(0))


def over_rows(work: Callable[[Rows], np.ndarray], rows: Rows, width: int) -> np.ndarray:
    """`work` on each chunk of rows that suits matrices of this width, joined along the first axis."""
    if len(parts := chunks(len(rows), width + 1, _CHUNK_CELLS)) < 2:
        return work(rows)
    return np.concatenate(list(side_by_side(lambda part: work(rows.take(part)), parts)))
