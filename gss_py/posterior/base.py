"""The posterior of f on a finite basis: (d, b) is normal, with covariance σ²(X′WX + Θ⁻¹)⁻¹ (Wahba 5.1)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gss_py.columns.design import Design
from gss_py.columns.points import WORTH_TABLES, PointValues, sum_of_terms
from gss_py.columns.queries import Functionals, Query, known_part, on_basis, over_rows
from gss_py.columns.sampling import chunks
from gss_py.data import Rows
from gss_py.engine.grouped import Sparse
from gss_py.engine.problem import Problem
from gss_py.engine.solution import Solution, solve
from gss_py.spaces.basis import Basis, EigenProducts, KernelSections
from gss_py.spaces.capped import Leading, uncapped
from gss_py.spaces.interval import Interval, SplineBasis
from gss_py.spaces.parametric import Jump
from gss_py.spaces.periodic import Periodic
from gss_py.spaces.products import Locations
from gss_py.spaces.sections import SectionBasis


class Centred(NamedTuple):
    """Some terms about their mean over the data are `query` − `mean`·(d, b) − `level`."""

    query: Query
    mean: np.ndarray
    level: float


@dataclass(frozen=True, eq=False)
class Posterior:
    """Variances are over σ². A `matrix`, (k, M + p), holds k linear functionals of (d, b).

    Under constraints that bind, `solution` is the engine's constrained one, and all else is the same.
    """

    design: Design
    basis: Basis
    solution: Solution

    @property
    def coefficients(self) -> np.ndarray:
        """The mean of (d, b), (M + p,)."""
        return self.solution.coefficients

    @property
    def width(self) -> int:
        return self.solution.problem.width

    @property
    def eliminated_size(self) -> int:
        """Q, the number of random effects that are not among the coefficients."""
        return 0

    @property
    def columns(self) -> PointValues:
        """Those whose working rows the reduced problem stands for."""
        return PointValues(self.design, self.basis)

    @property
    def sums(self) -> Solution:
        """The solution, with the four sums of the whole model."""
        return self.solution

    @property
    def null_log_det(self) -> float:
        """log det T′T, which goes with the `sums`."""
        return self.solution.problem.null_log_det

    @property
    def rss(self) -> float:
        """The residual sum of squares of the whitened or working problem."""
        return self.sums.rss

    @property
    def residual_df(self) -> float:
        """n − tr A."""
        return self.sums.residual_df

    @cached_property
    def subspace_edf(self) -> np.ndarray:
        """Each subspace's part of tr A, (q,)."""
        return self.solution.subspace_edf()

    @property
    def term_edf(self) -> list[float]:
        """Each term's part of tr A."""
        null, penalised = self.solution.null_edf(), self.subspace_edf
        return [
            max(null[list(item.null)].sum() + penalised[list(item.subspaces)].sum(), 0.0)
            for item in self.design.components
        ]

    @property
    def is_exact(self) -> bool:
        """Whether nothing of the spline was truncated."""
        return isinstance(self.basis, KernelSections)

    @property
    def outruns_basis(self) -> bool:
        """Whether the fit has detail that draws of (d, b), and refits on its reduced problem, would lack."""
        return False

    def variance(self, matrix: np.ndarray) -> np.ndarray:
        return self.solution.variance(matrix)

    def level_variance(self, loadings: Sparse | None) -> np.ndarray | float:
        """What eliminated random effects add to `variance`, for the `loadings` of some functionals."""
        return 0.0

    def draw_level_errors(
        self, loadings: Sparse | None, rng: np.random.Generator, draws: int
    ) -> np.ndarray | float:
        """What they add to matrix·`draw_errors`, (k, draws)."""
        return 0.0

    def covariance(self, matrix: np.ndarray) -> np.ndarray:
        """The matrix of which `variance` is the diagonal, (k, k)."""
        return self.solution.covariance(matrix)

    def least_variance(self, matrix: np.ndarray) -> np.ndarray:
        """A second variance that limits must allow for, if `variance` may be too small."""
        return np.zeros(len(matrix))

    @property
    def variance_df(self) -> float:
        """The degrees of freedom of `variance` itself."""
        return np.inf

    @property
    def mean_variance(self) -> float:
        """That of the weighted mean of y."""
        return self.solution.problem.mean_variance

    def mean_variance_in(self, predictor: int) -> float:
        return self.solution.problem.mean_variance_in(predictor) if predictor else self.mean_variance

    def leverage(self, whitened: np.ndarray) -> np.ndarray:
        """The diagonal of A at some whitened rows of the data."""
        return self.solution.leverage(whitened)

    def draw_errors(self, rng: np.random.Generator, draws: int) -> np.ndarray:
        """Draws of (d, b) less their mean, over σ, (M + p, draws)."""
        return self.solution.draw_errors(rng, draws)

    def at(self, problem: Problem, theta: np.ndarray) -> Solution:
        """The fit of this kind at another θ."""
        return solve(problem, theta)

    def moved(self, solution: Solution) -> "Posterior":
        """With the coefficients and variances of another fit to its reduced problem."""
        return replace(self, solution=solution)

    def functionals(self, query: Query, rows: Rows, with_variance: bool) -> Functionals:
        """Of values or derivatives at the rows' places."""
        return on_basis(self.design, self.basis, query, rows, with_variance)

    def values(self, query: Query, rows: Rows) -> np.ndarray:
        """Their posterior means, (n,)."""
        design, coefficients = self.design, self.coefficients
        if query.derivative or len(rows) * self.width <= WORTH_TABLES:
            return over_rows(
                lambda some: self.functionals(query, some, False).at(coefficients), rows, self.width
            )
        values = sum_of_terms(design, self.basis, coefficients, query.terms, rows)
        own = design.parts(query.terms, intercept=False)[0]
        values += design.centre[own] @ coefficients[own] + known_part(design, query, rows)
        if query.intercept:
            values += self.intercept_row_of(query.predictor) @ coefficients
        return values

    def leverage_at(self, rows: Rows) -> np.ndarray:
        """The diagonal of A at some training rows, each over its weight, (n,)."""

        def of_some(some: Rows) -> np.ndarray:
            part = self.functionals(Query.of(self.design), some, False)
            return self.leverage(part.matrix) + self.level_variance(part.loadings)

        return over_rows(of_some, rows, self.width)

    @property
    def intercept_row(self) -> np.ndarray:
        """The functional that gives the intercept less the response's centre, (M + p,)."""
        return self.intercept_row_of(0)

    def intercept_row_of(self, predictor: int) -> np.ndarray:
        row, own = np.zeros(self.width), self.design.null_of(predictor)
        if self.design.formula.intercept:
            row[own] = -self.design.centre[own]
            row[predictor] = 1.0
        return row

    @property
    def intercept(self) -> tuple[float, float]:
        """Its mean less the response's centre, and its variance."""
        row = self.intercept_row
        return float(row @ self.coefficients), float(self.variance(row[None])[0])

    @property
    def penalties(self) -> np.ndarray:
        """‖P_β f‖² of Wahba 10.1.9, (q,)."""
        problem = self.solution.problem
        return self.coefficients[problem.null_size :] ** 2 @ problem.membership

    def terms_at(self, data: Problem, terms: Sequence[int]) -> np.ndarray:
        """The sum of some terms at the rows that `data` reduces, rotated as those are, (r,).

        It is about its mean, provided that the model has an intercept.
        """
        values = data.fitted(self.coefficients, data.columns(*self.design.parts(terms, intercept=False)))
        return data.centred(values, self.design.intercepts)

    def term_squares(self, data: Problem, term: int) -> float:
        """The weighted sum of squares of `terms_at`, for one term."""
        return float(np.sum(self.terms_at(data, [term]) ** 2)) + self.eliminated_squares([term])

    def eliminated_squares(self, terms: Sequence[int]) -> float:
        """The same, added up over those of the terms that `terms_at` lacks because they were eliminated."""
        return 0.0

    def squares_left(self, data: Problem) -> float:
        """The weighted sum of squares of the residuals, not whitened."""
        return data.squares_at(self.coefficients)

    def subspace_squares(self, data: Problem) -> np.ndarray:
        """The same of each subspace, not centred (Wahba 10.1.10), (q,)."""
        parts = (data.fitted(self.coefficients, data.columns([], [b])) for b in range(len(data.ranks)))
        return np.array([values @ values for values in parts])

    def centred(self, data: Problem, terms: tuple[int, ...]) -> Centred:
        null, subspaces = self.design.parts(terms, intercept=False)
        columns, mean = data.columns(null, subspaces), np.zeros(self.width)
        predictor = self.design.formula.terms[terms[0]].predictor
        mean[columns] = data.means_in(predictor)[columns]
        mean[null] += self.design.centre[null]
        return Centred(Query(terms), mean, 0.0)

    def curve_values(self, term: int, points: np.ndarray, order: int) -> np.ndarray:
        """A derivative of a term of one margin, in that margin's own variable, at `points`, (n, 1)."""
        design, component = self.design, self.design.components[term]
        margin, blocks = component.members[0], design.blocks(self.basis.ranks)
        derivative, values = {margin: (order,)}, np.empty(len(points))
        for part in chunks(len(points), self.width):
            at = Locations(design.margins, {margin: points[part]}, len(points[part]))
            values[part] = component.null_columns(at, derivative) @ self.coefficients[list(component.null)]
            for which in component.subspaces:
                features = np.empty((at.size, self.basis.ranks[which]), order="F")
                self.basis.write(which, at, derivative, features)
                values[part] += features @ self.coefficients[blocks[which]]
        return values

    def knots(self, which: int) -> np.ndarray:
        """Where f is less than smooth along a margin of one variable, in that variable's units."""
        whole, basis = self.design.margins[which], self.basis
        margin = uncapped(whole)
        if not isinstance(margin, Interval | Periodic):
            return np.array([margin.at] if isinstance(margin, Jump) else [])
        functions = (
            basis.eigenbases[which] if isinstance(basis, EigenProducts) else getattr(whole, "basis", None)
        )
        functions = functions.whole if isinstance(functions, Leading) else functions
        if isinstance(margin, Interval) and isinstance(functions, SplineBasis):
            return margin.lower + margin.width * functions.knots
        if isinstance(functions, SectionBasis):
            sites = functions.sites
        else:
            assert isinstance(basis, KernelSections)
            anchors = [margin.anchors.sites] if margin.anchors else []
            sites = np.vstack([sites[which] for sites in basis.sites if which in sites] + anchors)
        if isinstance(margin, Periodic):
            return sites[:, 0] % margin.period
        return np.append(sites[:, 0], [margin.lower, margin.upper])
