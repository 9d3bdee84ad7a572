"""All that is ever computed from a block of rows on a basis."""

from functools import reduce

import numpy as np

from gss_py.data import Rows
from gss_py.engine.problem import joined_roots, triangle
from gss_py.engine.threads import side_by_side
from gss_py.model.design import Design
from gss_py.model.sampling import chunks
from gss_py.spaces.basis import Basis


def cross_products(design: Design, basis: Basis, rows: Rows) -> np.ndarray:
    """X′X for the whitened X = [T Z y], (M + p + 1, M + p + 1)."""

    def of_chunk(chunk: slice) -> np.ndarray:
        matrix = design.whitened(basis, rows.take(chunk))
        return matrix.T @ matrix

    return reduce(np.add, side_by_side(of_chunk, _chunks(design, basis, rows)))


def triangular_root(design: Design, basis: Basis, rows: Rows) -> np.ndarray:
    """R of X's QR factorisation: slower than `cross_products`, and twice as many digits."""
    parts = _chunks(design, basis, rows)
    return reduce(joined_roots, side_by_side(lambda c: triangle(design.whitened(basis, rows.take(c))), parts))


def linear_predictor(design: Design, basis: Basis, coefficients: np.ndarray, rows: Rows) -> np.ndarray:
    """η = [T Z]·(d, b) with the offset, (n,)."""
    parts = _chunks(design, basis, rows)
    values = side_by_side(lambda chunk: design.columns(basis, rows.take(chunk)) @ coefficients, parts)
    return np.concatenate(list(values)) + design.known(rows)


def _chunks(design: Design, basis: Basis, rows: Rows) -> list[slice]:
    return chunks(len(rows), design.null_size + sum(basis.ranks))
