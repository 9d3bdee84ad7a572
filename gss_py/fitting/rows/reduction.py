"""The pass over the rows: from a design and a basis to the engine's problem and its tuning."""

import operator
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np

from gss_py.columns import passes
from gss_py.columns.design import Design
from gss_py.columns.sampling import chunks, spread, with_every_level
from gss_py.data import Rows
from gss_py.data.source import Resident, Source
from gss_py.engine.criteria import Criterion
from gss_py.engine.newton import Optimum
from gss_py.engine.problem import Problem, condense, joined_roots
from gss_py.engine.search import Tuning
from gss_py.engine.solution import GRAM_LIMIT, Solution, solve
from gss_py.engine.validation import KFold, LeaveOneOut
from gss_py.errors import FitError, listing
from gss_py.fitting.rows.sketching import Point, Sketcher, least_squares
from gss_py.options import Options
from gss_py.spaces.basis import Basis, EigenProducts
from gss_py.spaces.products import Locations

Fitter = Callable[[Problem, np.ndarray | None], Optimum]
Stage = Literal["rough", "search", "final"]

_MOST_VALIDATION_CELLS = 60_000_000
_MOST_KEPT_CELLS = 8_000_000
_WORTH_A_SEARCH = 10.0
_EPSILON = float(np.finfo(float).eps)


class Collinear(FitError):
    """The unpenalised columns are not independent on these rows."""


def rounding_of_response(design: Design, problem: Problem, total_weight: float) -> float:
    """The length below which residuals are only the rounding of y."""
    magnitude = np.linalg.norm(problem.root[:, -1]) + abs(design.response_centre) * np.sqrt(total_weight)
    return max(16 * _EPSILON * float(magnitude), 1e-99)


def _response(rows: Rows) -> np.ndarray:
    assert rows.response is not None
    return rows.response


@dataclass(eq=False)
class Reducer:
    """The source of rows for independent Gaussian errors: reduces one set of rows on any basis.

    Other sources are subclasses. With a `source`, `rows` are only a sample of it. A reducer remembers
    when cross-products proved too coarse.
    """

    design: Design
    rows: Rows
    options: Options
    fixed: np.ndarray
    at: Locations | None = None
    source: Source | None = None
    careful: bool = field(default=False, init=False)
    exact_response: bool = field(default=False, init=False)
    settled: bool = field(default=True, init=False)
    _anchored: bool = field(default=False, init=False)
    _used_qr: bool = field(default=False, init=False)
    _kept: dict[int, np.ndarray] = field(default_factory=dict, init=False)
    _last: tuple[Basis, Problem] | None = field(default=None, init=False)
    _validation: tuple[Basis, Criterion] | None = field(default=None, init=False)

    @property
    def n(self) -> int:
        return len(self.rows) if self.source is None else self.source.n

    @cached_property
    def all_rows(self) -> Source:
        return self.source or Resident(self.rows)

    @cached_property
    def sketcher(self) -> Sketcher:
        return Sketcher(self.design, self.all_rows, self.rows)

    def sketches(self, basis: Basis) -> bool:
        """Whether the cross-products on this basis are to come from a sketch of the rows."""
        return self.options.method not in ("loocv", "kfold") and self.sketcher.suits(basis)

    @property
    def planning_rows(self) -> Rows:
        """The rows, with weights that say how much each tells of the function."""
        return self.rows

    @property
    def total_weight(self) -> float:
        """The sum of those weights over all the rows, by which θ becomes a signal-to-noise ratio."""
        share = 1.0 if self.source is None else self.source.total_weight / self.rows.total_weight
        return self.planning_rows.total_weight * share

    def pilot(self, size: int) -> "Reducer | None":
        """The same on about `size` of the rows, if a fit to those would be a useful start."""
        return replace(self, rows=self._pilot_rows(size), source=None)

    def learn_from(self, pilot: "Reducer") -> None:
        """Take over what the pilot has found of the rows' own unknowns."""

    def is_misled(self, solution: Solution) -> bool:
        """Whether the rows so depart from their model that the criterion would fill any basis."""
        return False

    def settle(self, basis: Basis, fit: Fitter, theta: np.ndarray | None, stage: Stage = "search") -> Optimum:
        """Call `fit(problem, theta)` until the rows' own unknowns agree with its answer. Here there are none.

        At the "rough" stage little precision is needed. At the "final" one `fit` does not search for θ.
        """
        while self.sketches(basis) and (self._last is None or self._last[0] is not basis or self._anchored):
            if optimum := self._settle_sketched(basis, fit, theta, stage):
                return optimum
        if self._last is None or self._last[0] is not basis or self._anchored:
            self._last, self._anchored = (basis, self.problem(basis)), False
        return fit(self._last[1], theta)

    def solve(self, basis: Basis, theta: np.ndarray, known: Problem | None = None) -> Solution:
        """The fit at θ. `known` is the last problem, cut down to this basis."""
        if known is not None:
            self._last = basis, known
        return self.settle(basis, lambda problem, _: Optimum(solve(problem, theta)), theta, "final").solution

    def problem(self, basis: Basis) -> Problem:
        problem = self._of_chunks(basis) if self.source is None else self._of_source(basis)
        self._refuse_collinear(problem)
        return self._above_rounding(problem)

    def findings(self, solution: Solution) -> dict[str, Any]:
        """The fields of `Model` that hold the rows' own unknowns."""
        return {}

    def tuning(self, basis: Basis) -> Tuning:
        return Tuning(self.tuning_criterion(basis), self.fixed, self.options.df)

    def tuning_criterion(self, basis: Basis) -> Criterion:
        if self.options.method not in ("loocv", "kfold") or self.exact_response:
            return self.options.criterion()
        if self._validation is None or self._validation[0] is not basis:
            self._validation = basis, self._validator(basis)
        return self._validation[1]

    def turn_careful(self, problem: Problem, theta: np.ndarray) -> bool:
        """Whether the last pass must be repeated by QR, because θ would magnify its rounding."""
        if self._used_qr or not (theta * problem.raw_traces > GRAM_LIMIT).any():
            return False
        self.careful, self._last, self._validation = True, None, None
        self.sketcher.careful = True
        return True

    def residuals(self, basis: Basis, solution: Solution, chosen: np.ndarray) -> tuple[Rows, np.ndarray]:
        """The `chosen` rows with their weights at the fit, and their whitened residuals."""
        rows, weights = self.rows.take(chosen), np.append(-solution.coefficients, 1.0)
        if self._kept:
            return rows, np.concatenate([self._kept[start] @ weights for start in sorted(self._kept)])[chosen]
        residuals = rows.response - passes.linear_predictor(self.design, basis, solution.coefficients, rows)
        return rows, residuals if rows.weights is None else residuals * np.sqrt(rows.weights)

    def _pilot_rows(self, size: int) -> Rows:
        return self.rows.take(with_every_level(self.rows, self.design.schema, spread(len(self.rows), size)))

    def _settle_sketched(
        self, basis: Basis, fit: Fitter, theta: np.ndarray | None, stage: Stage
    ) -> Optimum | None:
        """Pass over the rows until the fit stays near the last pass's. None if the sketch fails."""
        sketcher, steps, optimum, self._kept = self.sketcher, 0, None, {}

        def step_of(solution: Solution) -> float:
            return sketcher.step_to(basis, solution.coefficients) / self.noise(solution)

        problem = self._last[1] if self._last and self._last[0] is basis else self._first_pass(basis, theta)
        while problem is not None:
            self._last, self._anchored, self._used_qr = (basis, problem), True, sketcher.careful
            allowed, before = sketcher.allowed_step(stage == "rough"), sketcher.anchor
            # While the fit at θ is itself far off, a search for θ would be wasted.
            held = solve(problem, theta) if stage == "search" and theta is not None and not optimum else None
            if held is not None and step_of(held) > max(allowed, _WORTH_A_SEARCH):
                solution = held
            else:
                optimum = fit(problem, theta)
                solution, steps = optimum.solution, steps + optimum.steps
                if step_of(solution) < allowed:
                    return replace(optimum, steps=steps)
            theta, sigma = solution.theta, self.noise(solution)
            if before is not None and before.point.basis is not basis:
                problem = self._first_pass(basis, theta)
                continue
            problem = sketcher.visit(Point(basis, solution.coefficients), least_squares)[0]
            sketcher.measure(before, solution, sigma)
            if sketcher.has_failed:
                sketcher.give_up()
                break
        self._last = None
        return None

    def _first_pass(self, basis: Basis, theta: np.ndarray | None) -> Problem | None:
        sketcher = self.sketcher
        last = sketcher.anchor.point if sketcher.anchor else None
        point = sketcher.start(basis, theta, last, least_squares, _response)
        problem = sketcher.visit(point, least_squares)[0] if point else None
        if problem is None:
            self.refuse_collinear_terms(basis)
        if problem is None or np.linalg.norm(problem.response) < 1e-6 * np.linalg.norm(problem.root[:, -1]):
            # Only all the rows can tell whether T fits y to rounding.
            sketcher.give_up(for_good=problem is not None)
            return None
        self.exact_response = False
        return problem

    def noise(self, solution: Solution) -> float:
        """σ for judging steps, or the rounding of the fit if that is larger."""
        rounding = 1e3 * rounding_of_response(self.design, solution.problem, self.total_weight)
        return float(np.sqrt(solution.penalised_rss / solution.problem.n)) + rounding

    def refuse_collinear_terms(self, basis: Basis) -> None:
        """Check T on all the rows, without the cost of the features."""
        assert isinstance(basis, EigenProducts)
        bare = replace(basis, picks=tuple(pick[:, :0] for pick in basis.picks))
        root = self.all_rows.total(partial(passes.triangular_root, self.design, bare), joined_roots)
        self._refuse_collinear(Problem(root, self.design.null_size, bare.ranks, self.n))

    def _of_chunks(self, basis: Basis) -> Problem:
        design, n, width = self.design, self.n, self.design.null_size + sum(basis.ranks)
        self._kept.clear()

        def build(chunk: slice) -> np.ndarray:
            matrix = design.whitened(basis, self.rows if self.at else self.rows.take(chunk), self.at)
            if n * width <= _MOST_KEPT_CELLS:
                self._kept[chunk.start] = matrix
            return matrix

        parts = [slice(0, n)] if self.at else chunks(n, width)
        problem, self._used_qr = condense(build, parts, design.null_size, basis.ranks, n, self.careful)
        return problem

    def _of_source(self, basis: Basis) -> Problem:
        shape, problem = (self.design.null_size, basis.ranks, self.n), None
        if not self.careful:
            gram = self.all_rows.total(partial(passes.cross_products, self.design, basis), operator.add)
            problem = Problem.from_cross_products(gram, *shape)
        self._used_qr = problem is None
        root = partial(passes.triangular_root, self.design, basis)
        return problem or Problem(self.all_rows.total(root, joined_roots), *shape)

    def _validator(self, basis: Basis) -> Criterion:
        method, n, size = self.options.method, len(self.rows), self.design.null_size
        width = size + sum(basis.ranks)
        if max(n, 4 * width) * width > _MOST_VALIDATION_CELLS:
            raise FitError(
                f"method={method!r} keeps all {n:,} rows of {width:,} columns in memory, which is too many. "
                "Use method='gcv', which estimates the same error."
            )
        rows = self.design.whitened(basis, self.rows)
        if method == "loocv":
            return LeaveOneOut(rows=rows)
        count = self.options.folds or min(10, n)
        if count > n:
            raise FitError(f"folds={count} is more than the {n} rows. Give fewer, or use method='loocv'.")
        # The rows come sorted, so each run of `count` neighbours is dealt out one to a fold.
        deals = np.random.default_rng(0).permuted(np.tile(np.arange(count), (n // count + 1, 1)), axis=1)
        masks = [deals.ravel()[:n] == fold for fold in range(count)]
        training = []
        for mask in masks:
            rest = n - int(mask.sum())
            fold = (
                None
                if rest < size
                else condense(lambda m: rows[~m], [mask], size, basis.ranks, rest, self.careful)[0]
            )
            if fold is None or (fold.separation() < 1e-10).any():
                raise FitError(
                    "method='kfold' cannot estimate the unpenalised terms without one of its folds: some "
                    "level or value is too rare. Use method='gcv'."
                )
            training.append(fold)
        return KFold(held_out=tuple(rows[mask] for mask in masks), training=tuple(training))

    def _refuse_collinear(self, problem: Problem) -> None:
        """Columns are judged against their size before centring, which is what set their rounding."""
        null = problem.root[: problem.null_size, : problem.null_size]
        length = np.linalg.norm(null, axis=0)
        rounding = 1e-13 * (length + np.abs(self.design.centre) * np.sqrt(self.total_weight))
        owners = ["the intercept"] * self.design.formula.intercept
        owners += [component.label for component in self.design.components for _ in component.null]
        for column in np.flatnonzero(np.abs(null.diagonal()) <= rounding)[:1]:
            weights = np.linalg.solve(null[:column, :column], null[:column, column]) * length[:column]
            partners = dict.fromkeys(
                owners[j] for j in np.flatnonzero(np.abs(weights) > 1e-6 * length[column])
            )
            partners.pop(owners[column], None)
            if len(partners) > 1:
                partners.pop("the intercept", None)
            if not partners:
                raise Collinear(
                    f"{owners[column]} has a column that the data cannot determine, as when a combination of "
                    "levels never occurs. Merge levels, or drop the term."
                )
            raise Collinear(
                f"{owners[column]} is collinear with {listing(partners)}, so their effects cannot be told "
                "apart. Remove one of them (a smooth term holds its own linear part), or centre values "
                "that are huge beside their spread."
            )

    def _above_rounding(self, problem: Problem) -> Problem:
        """If T fits y to rounding, leave only a remainder of that size, which no subspace can fit."""
        size = problem.null_size
        rounding = rounding_of_response(self.design, problem, self.total_weight)
        self.exact_response = bool(np.linalg.norm(problem.response) <= rounding)
        if not self.exact_response:
            return problem
        root = np.vstack([problem.root, np.zeros(problem.root.shape[1])])
        root[size:, -1] = 0.0
        root[-1, -1] = rounding / 16
        return Problem(root, size, problem.ranks, problem.n)
