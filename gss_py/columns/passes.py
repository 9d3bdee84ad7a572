"""All that is ever computed from a block of rows on a basis."""

import operator
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from gss_py.columns.design import Design
from gss_py.columns.local import LocalColumns, Moments, Place, Stretch
from gss_py.columns.sampling import chunks, stretches
from gss_py.data import Rows
from gss_py.engine.problem import joined_roots, triangle
from gss_py.engine.threads import cores, shares, side_by_side
from gss_py.spaces.basis import Basis

# For fewer entries of [T Z] than this, building them is quicker than tabulating the terms.
WORTH_TABLES = 2_000_000


class Misfit(NamedTuple):
    """The working `weights` and `residuals` of some rows at a fit, and any `figures` to add up over rows."""

    weights: np.ndarray | None
    residuals: np.ndarray
    figures: np.ndarray


# The misfit of some rows at their η.
Judge = Callable[[Rows, np.ndarray], Misfit]


class Predictor:
    """η as a function of rows. Its tables are made afresh wherever it is sent."""

    def __init__(self, columns: LocalColumns, coefficients: np.ndarray) -> None:
        self.columns, self.coefficients = columns, coefficients
        self._polynomials = columns.polynomials(coefficients)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Predictor, (self.columns, self.coefficients)

    def __call__(self, rows: Rows, places: list[Place] | None = None) -> np.ndarray:
        design = self.columns.design
        eta = self.terms(rows, places)
        eta += design.known(rows) + (self.coefficients[0] if design.formula.intercept else 0.0)
        return eta

    def terms(self, rows: Rows, places: list[Place] | None = None) -> np.ndarray:
        """The sum of the centred terms alone."""
        places = self.columns.places(rows) if places is None else places
        return self.columns.times(self.coefficients, self._polynomials, rows, places)


@dataclass(frozen=True, eq=False)
class Scores:
    """X′Wr, (M + p,), r′Wr, and the `Misfit`'s figures."""

    products: np.ndarray
    squares: float
    figures: np.ndarray

    def __add__(self, other: "Scores") -> "Scores":
        return Scores(
            self.products + other.products, self.squares + other.squares, self.figures + other.figures
        )


def scores(predictor: Predictor, judge: Judge, rows: Rows) -> Scores:
    """The exact gradient of the fit's loss."""

    def judged(part: slice) -> tuple[Stretch, float, np.ndarray]:
        some = rows.take(part)
        places = predictor.columns.places(some)
        weights, residuals, figures = judge(some, predictor(some, places))
        weighted = residuals if weights is None else weights * residuals
        return Stretch.of(predictor.columns, weighted, some, places), float(weighted @ residuals), figures

    moments, parts, squares, figures = Moments(predictor.columns), stretches(len(rows)), [], []
    for start in range(0, len(parts), cores()):
        found = list(side_by_side(judged, parts[start : start + cores()], long=True))
        moments.add([own[0] for own in found])
        squares += [own[1] for own in found]
        figures += [own[2] for own in found]
        del found
    return Scores(moments.products(), sum(squares), np.sum(figures, axis=0))


def along(function: Callable[[Rows], np.ndarray], rows: Rows) -> np.ndarray:
    """A number for each row, worked out a stretch at a time on every core."""
    values = np.empty(len(rows))

    def fill(part: slice) -> None:
        values[part] = function(rows.take(part))

    list(side_by_side(fill, stretches(len(rows)), long=True))
    return values


def sum_of_terms(
    design: Design, basis: Basis, coefficients: np.ndarray, terms: Iterable[int], rows: Rows
) -> np.ndarray:
    """Some terms' centred columns times their coefficients, (n,). The rows need only their variables."""
    return along(Predictor(LocalColumns(design, basis, terms), coefficients).terms, rows)


def cross_products(design: Design, basis: Basis, rows: Rows) -> np.ndarray:
    """X′X for the whitened X = [T Z y], (M + p + 1, M + p + 1)."""

    def of_share(parts: Sequence[slice]) -> np.ndarray:
        matrices = (design.whitened(basis, rows.take(part)) for part in parts)
        return reduce(operator.iadd, (matrix.T @ matrix for matrix in matrices))

    return reduce(operator.iadd, side_by_side(of_share, shares(_chunks(design, basis, rows)), long=True))


def triangular_root(design: Design, basis: Basis, rows: Rows) -> np.ndarray:
    """R of X's QR factorisation: slower than `cross_products`, and twice as many digits."""

    def of_share(parts: Sequence[slice]) -> np.ndarray:
        matrices = (design.whitened(basis, rows.take(part)) for part in parts)
        return reduce(joined_roots, matrices, triangle(next(matrices)))

    return reduce(joined_roots, side_by_side(of_share, shares(_chunks(design, basis, rows)), long=True))


def linear_predictor(design: Design, basis: Basis, coefficients: np.ndarray, rows: Rows) -> np.ndarray:
    """η = [T Z]·(d, b) with the offset, (n,)."""
    if len(rows) * len(coefficients) > WORTH_TABLES:
        return along(Predictor(LocalColumns(design, basis), coefficients), rows)
    parts = _chunks(design, basis, rows)
    values = side_by_side(lambda chunk: design.columns(basis, rows.take(chunk)) @ coefficients, parts)
    return np.concatenate(list(values)) + design.known(rows)


def _chunks(design: Design, basis: Basis, rows: Rows) -> list[slice]:
    return chunks(len(rows), design.null_size + sum(basis.ranks))
