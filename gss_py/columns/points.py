"""The columns of a design at the rows' own places, as in regression."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from gss_py.columns.base import Columns, DesignColumns
from gss_py.columns.design import Design
from gss_py.columns.local import LocalColumns, Moments, Place, Stretch
from gss_py.columns.sampling import stretches
from gss_py.columns.ties import Ties
from gss_py.data import Rows
from gss_py.engine.problem import Problem
from gss_py.engine.threads import cores, side_by_side
from gss_py.errors import FitError, listing
from gss_py.likelihoods import Expansion
from gss_py.spaces.basis import Basis, EigenProducts
from gss_py.spaces.products import Locations

# For fewer entries of [T Z] than this, building them is quicker than tabulating the terms, or finding ties.
WORTH_TABLES, _WORTH_TIES = 2_000_000, 400_000

Scorer = Callable[[Rows, np.ndarray], tuple[np.ndarray, np.ndarray]]


class Collinear(FitError):
    """The null space's columns are not independent on these rows."""


@dataclass(frozen=True, eq=False)
class PointValues(DesignColumns):
    """T is centred. `located` pairs some rows with their margins' values, if those are at hand."""

    located: tuple[Rows, Locations] | None = field(default=None, repr=False)
    tails: tuple[np.ndarray, ...] = field(default=(), repr=False)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return PointValues, (self.design, self.basis)

    @property
    def has_intercept(self) -> bool:
        return self.design.formula.intercept

    @property
    def origin(self) -> float:
        return self.design.response_centre

    @cached_property
    def tables(self) -> LocalColumns:
        return LocalColumns(self.design, self.basis)

    def block(self, rows: Rows, spare: int = 0) -> np.ndarray:
        if self.design.predictors == 1:
            return self._side_by_side(rows, spare)
        stacked = np.zeros((self.design.predictors, len(rows), self.width + spare))
        for own, positions, block in zip(stacked, self.positions, self.by_predictor(rows), strict=True):
            own[:, positions] = block
        return stacked.reshape(-1, self.width + spare)

    @cached_property
    def positions(self) -> list[np.ndarray]:
        return self.design.positions(self.ranks)

    def by_predictor(self, rows: Rows) -> list[np.ndarray]:
        """Each predictor's own columns."""
        matrix = self._side_by_side(rows, 0)
        return [matrix[:, positions] for positions in self.positions]

    def _side_by_side(self, rows: Rows, spare: int) -> np.ndarray:
        design, at = self.design, self._locations_of(rows) or self.design.locations(rows)
        matrix = np.empty((at.size, self.width + spare), order="F")
        matrix[:, : self.null_size] = design.null_columns(at) - design.centre
        for which, part in enumerate(design.blocks(self.ranks)):
            self.basis.write(which, at, {}, matrix[:, part])
        return matrix

    def known(self, rows: Rows) -> np.ndarray | float:
        first = self.origin if rows.offset is None else (rows.offset + self.origin)[:, None]
        count = self.design.predictors
        return first if count == 1 else first * np.eye(1, count)

    def chunks(self, rows: Rows) -> list[slice]:
        return [slice(None)] if self._locations_of(rows) else super().chunks(rows)

    def ties(self, rows: Rows) -> Ties | None:
        """They are kept for as long as the rows and these columns live."""
        is_large = len(rows) * self.width > _WORTH_TIES
        if not is_large or self.design.predictors > 1 or not isinstance(self.basis, EigenProducts):
            return None
        if rows not in self._ties:
            self._ties[rows] = Ties.of(self.design, self.basis, rows)
        return self._ties[rows]

    def shares_work(self, rows: Rows) -> bool:
        return self.ties(rows) is not None

    def gram(self, rows: Rows, expansion: Expansion) -> np.ndarray:
        if (ties := self.ties(rows)) is None:
            return super().gram(rows, expansion)
        weights = np.ones(len(rows)) if expansion.sizes is None else expansion.sizes
        return ties.gram(rows, (expansion.response - self.known(rows))[:, 0], weights)

    def times(self, coefficients: np.ndarray, rows: Rows) -> np.ndarray:
        ties = self._ties.get(rows)
        if ties and len(ties.loose.positions) < self.width // 8:
            return ties.times(coefficients, rows)[:, None] + self.known(rows)
        if len(rows) * self.width <= WORTH_TABLES or self.design.predictors > 1:
            return super().times(coefficients, rows)
        return along(Predictor(self, coefficients), rows)[:, None]

    def transpose_times(
        self, scores_of: Scorer, predictor: "Predictor", rows: Rows
    ) -> tuple[np.ndarray, np.ndarray]:
        """X′s, (M + p,), at a cost for each row that does not depend on the ranks.

        `scores_of(rows, η)` gives some rows' s, (n, K), at the predictor's η, and figures to add up, which
        are the second result. The two share each row's cell, which is most of the work.
        """

        def scored(part: slice) -> tuple[Stretch, np.ndarray]:
            some = rows.take(part)
            places = self.tables.places(some)
            scores, figures = scores_of(some, predictor(some, places)[:, None])
            return Stretch.of(self.tables, scores[:, 0], some, places), figures

        moments, parts, figures = Moments(self.tables), stretches(len(rows)), []
        for start in range(0, len(parts), cores()):
            found = list(side_by_side(scored, parts[start : start + cores()], long=True))
            moments.add([own[0] for own in found])
            figures += [own[1] for own in found]
            del found
        return moments.products(), np.sum(figures, axis=0)

    def null_space(self) -> "PointValues":
        """T alone, without the cost of the features."""
        empty = tuple(np.empty((len(subspace), 0), dtype=int) for subspace in self.design.subspaces)
        assert isinstance(self.basis, EigenProducts)
        return self.on(replace(self.basis, picks=empty))

    def is_cut_from(self, wider: Columns) -> bool:
        own, other = self.basis, wider.basis if isinstance(wider, PointValues) else None
        if not isinstance(own, EigenProducts) or not isinstance(other, EigenProducts):
            return own is other
        return own.eigenbases == other.eigenbases and bool(np.less_equal(own.ranks, other.ranks).all())

    def refuse_collinear(self, problem: Problem, weight: float) -> None:
        """Columns are judged against their size before centring, which is what set their rounding."""
        design = self.design
        found = problem.first_dependent(np.abs(design.centre) * np.sqrt(weight))
        if found is None:
            return
        owners = ["the intercept"] * design.intercepts
        owners += [component.label for component in design.components for _ in component.null]
        owner = owners[found[0]]
        partners = dict.fromkeys(owners[j] for j in found[1] if owners[j] != owner)
        if len(partners) > 1:
            partners.pop("the intercept", None)
        if not partners:
            raise Collinear(
                f"{owner} has a column that the data cannot determine, as when a combination of "
                "levels never occurs. Merge levels, or drop the term."
            )
        raise Collinear(
            f"{owner} is collinear with {listing(partners)}, so their effects cannot be told "
            "apart. Remove one of them (a smooth term holds its own linear part), or centre values "
            "that are huge beside their spread."
        )

    @cached_property
    def _ties(self) -> WeakKeyDictionary[Rows, Ties | None]:
        return WeakKeyDictionary()

    def _locations_of(self, rows: Rows) -> Locations | None:
        return self.located[1] if self.located and self.located[0].values is rows.values else None


class Predictor:
    """η, (n,), as a function of rows, by tables of polynomials. They are made afresh wherever it is sent."""

    def __init__(self, columns: PointValues, coefficients: np.ndarray) -> None:
        self.columns, self.coefficients = columns, coefficients
        self._polynomials = columns.tables.polynomials(coefficients)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Predictor, (self.columns, self.coefficients)

    def __call__(self, rows: Rows, places: list[Place] | None = None) -> np.ndarray:
        design, tables = self.columns.design, self.columns.tables
        eta = tables.times(self.coefficients, self._polynomials, rows, places or tables.places(rows))
        eta += design.known(rows) + (self.coefficients[0] if design.formula.intercept else 0.0)
        return eta


def along(function: Callable[[Rows], np.ndarray], rows: Rows) -> np.ndarray:
    """`function(rows)`, a number for each row, worked out a stretch at a time on every core."""
    values = np.empty(len(rows))

    def fill(part: slice) -> None:
        values[part] = function(rows.take(part))

    list(side_by_side(fill, stretches(len(rows)), long=True))
    return values


def sum_of_terms(
    design: Design, basis: Basis, coefficients: np.ndarray, terms: Iterable[int], rows: Rows
) -> np.ndarray:
    """Some terms' centred columns times their coefficients, (n,). The rows need only their variables."""
    tables = LocalColumns(design, basis, terms)
    polynomials = tables.polynomials(coefficients)
    return along(lambda some: tables.times(coefficients, polynomials, some, tables.places(some)), rows)
