"""The pass over the rows: from a design and a basis to the engine's problem and its tuning."""

from dataclasses import dataclass, field

import numpy as np

from gss_py.data import Rows
from gss_py.engine.criteria import Criterion
from gss_py.engine.problem import Problem, condense
from gss_py.engine.search import Tuning
from gss_py.engine.solution import GRAM_LIMIT, Solution
from gss_py.engine.threads import side_by_side
from gss_py.engine.validation import KFold, LeaveOneOut
from gss_py.errors import FitError, listing
from gss_py.model.design import Design
from gss_py.model.options import Options
from gss_py.model.sampling import chunks
from gss_py.spaces.basis import Basis
from gss_py.spaces.products import Locations

_MOST_VALIDATION_CELLS = 60_000_000
_MOST_KEPT_CELLS = 8_000_000
_EPSILON = float(np.finfo(float).eps)


class Collinear(FitError):
    """The unpenalised columns are not independent on these rows."""


def rounding_of_response(design: Design, problem: Problem, total_weight: float) -> float:
    """The length below which residuals are only the rounding of y."""
    magnitude = np.linalg.norm(problem.root[:, -1]) + abs(design.response_centre) * np.sqrt(total_weight)
    return max(16 * _EPSILON * float(magnitude), 1e-99)


@dataclass(eq=False)
class Reducer:
    """Reduces one set of rows on any basis. It remembers when cross-products proved too coarse."""

    design: Design
    rows: Rows
    options: Options
    fixed: np.ndarray
    at: Locations | None = None
    careful: bool = field(default=False, init=False)
    exact_response: bool = field(default=False, init=False)
    _used_qr: bool = field(default=False, init=False)
    _kept: dict[int, np.ndarray] = field(default_factory=dict, init=False)

    @property
    def total_weight(self) -> float:
        return len(self.rows) if self.rows.weights is None else float(self.rows.weights.sum())

    def problem(self, basis: Basis) -> Problem:
        design, n = self.design, len(self.rows)
        keep = n * (design.null_size + sum(basis.ranks)) <= _MOST_KEPT_CELLS
        self._kept.clear()

        def build(chunk: slice) -> np.ndarray:
            matrix = design.whitened(basis, self.rows if self.at else self.rows.take(chunk), self.at)
            if keep:
                self._kept[chunk.start] = matrix
            return matrix

        problem, self._used_qr = condense(
            build, self._chunks(basis), design.null_size, basis.ranks, n, self.careful
        )
        self._refuse_collinear(problem)
        return self._above_rounding(problem)

    def tuning(self, basis: Basis) -> Tuning:
        return Tuning(self._criterion(basis), self.fixed, self.options.df)

    def turn_careful(self, problem: Problem, theta: np.ndarray) -> bool:
        """Whether the last pass must be repeated by QR, because θ would magnify its rounding."""
        if self._used_qr or not (theta * problem.raw_traces > GRAM_LIMIT).any():
            return False
        self.careful = True
        return True

    def residuals(self, basis: Basis, solution: Solution, chosen: np.ndarray) -> np.ndarray:
        """Whitened residuals at the `chosen` rows, on the basis of the last pass."""
        weights = np.append(-solution.coefficients, 1.0)
        if self._kept:
            return np.concatenate([self._kept[start] @ weights for start in sorted(self._kept)])[chosen]
        parts = [chosen[part] for part in chunks(len(chosen), len(weights))]
        return np.concatenate(
            list(
                side_by_side(lambda part: self.design.whitened(basis, self.rows.take(part)) @ weights, parts)
            )
        )

    def _chunks(self, basis: Basis) -> list[slice]:
        n = len(self.rows)
        return [slice(0, n)] if self.at else chunks(n, self.design.null_size + sum(basis.ranks))

    def _criterion(self, basis: Basis) -> Criterion:
        method, n, size = self.options.method, len(self.rows), self.design.null_size
        if method not in ("loocv", "kfold") or self.exact_response:
            return self.options.criterion()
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
