"""The reduced problem of very many rows, exact to first order about a fit.

With r the residuals at coefficients c, the sum of squares at c + Δ is r′Wr − 2Δ′X′Wr + Δ′X′WXΔ. The first
two terms cost a few operations a row, and are summed over all the rows. Only X′WX, whose cost grows with
the square of the rank, comes from a sketch. Its error shrinks each step by a factor that the next pass
measures, so a few passes reach the fit to all the rows, and a poor sketch is found out.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.linalg import solve_triangular

from gss_py.columns import passes
from gss_py.columns.design import Design
from gss_py.columns.local import LocalColumns
from gss_py.columns.passes import Judge, Predictor, Scores
from gss_py.columns.sampling import has_repeats
from gss_py.data import Rows
from gss_py.data.source import Resident, Source
from gss_py.engine.problem import Problem, joined_roots, triangle
from gss_py.engine.solution import Solution, solve
from gss_py.fitting.rows.strata import Sketch, Strata
from gss_py.spaces.basis import Basis, EigenProducts

_ROWS_PER_COLUMN = 32
_LEAST_ROWS = 16_000
# In standard errors, the length of the error that may be left: in all, and for each column. It is spread
# over all the fit's degrees of freedom, so that about a hundredth of a standard error falls on a row.
_TOLERANCE, _TOLERANCE_PER_COLUMN = 0.15, 0.012
# A sketch that leaves more of each step than this is drawn again, this much larger.
_POOR, _ENLARGEMENT = 0.3, 4
_MOST_PASSES = 30
# Weights that have changed by less than this root mean square share leave the cross-products as they are.
_SAME_WEIGHTS = 0.02
# No feature counts as shorter than this share of the longest in its subspace.
_SHORTEST = 1e-11


@dataclass(frozen=True, eq=False)
class Point:
    """A fit, by its coefficients on a basis."""

    basis: Basis
    coefficients: np.ndarray


@dataclass(frozen=True, eq=False)
class _Anchor:
    """The last pass: its point, what it summed, and the sketch's R for X′WX = R′R at the `weights` of W."""

    point: Point
    scores: Scores
    root: np.ndarray
    weights: np.ndarray


def sketch_size(basis: Basis, null_size: int) -> int:
    return max(_ROWS_PER_COLUMN * (null_size + sum(basis.ranks)), _LEAST_ROWS)


class Sketcher:
    """Keeps the sketch of a `source`, of which `sample` is a sample, and judges how well it serves."""

    def __init__(self, design: Design, source: Source, sample: Rows) -> None:
        self.design, self.source, self.sample = design, source, sample
        self.anchor: _Anchor | None = None
        self.careful = self._was_careful = self._overshot = False
        self._columns: LocalColumns | None = None
        self._sketch: Sketch | None = None
        self._drawn_for, self._enlarged, self._passes = 0, 1, 0
        self._problem: Problem | None = None
        self._rates: list[float] = []
        self._root: tuple[np.ndarray, np.ndarray] | None = None

    def suits(self, basis: Basis) -> bool:
        """Whether a sketch and a few passes cost less than the cross-products of all the rows."""
        size, width = self._size(basis), self.design.null_size + sum(basis.ranks)
        if not isinstance(basis, EigenProducts) or self.source.n < 3 * size:
            return False
        # In the time it takes to build one entry of [T Z]. Kernel sections take far longer than splines.
        columns = self._columns_on(basis)
        members = {j for component in columns.dense for j in component.members if j in basis.eigenbases}
        sections = sum(
            len(basis.eigenbases[j].eigenvalues) for j in members if not basis.eigenbases[j].pieces()
        )
        built = len(columns.dense_columns) + 4 * sections
        tabled = sum(3 * np.prod(table.powers) for table in columns.tables)
        return bool(
            6 * built + 3 * tabled < (1 - size / self.source.n) * (width + width**2 / 100 + 4 * sections)
        )

    def start(
        self,
        basis: Basis,
        theta: np.ndarray | None,
        last: Point | None,
        judge: Judge,
        guess: Callable[[Rows], np.ndarray],
    ) -> Point | None:
        """Where to make the first pass on a basis: the `last` fit carried over, or else the sketch's own.

        `guess` gives η from the responses. None means that the sketch cannot serve.
        """
        assert isinstance(basis, EigenProducts)
        design, anchor = self.design, self.anchor
        wider = anchor.point.basis if anchor and self._was_careful == self.careful else basis
        if theta is not None and wider is not basis and is_cut(basis, wider):
            return self._narrowed(basis, theta)
        eta = guess if last is None else Predictor(LocalColumns(design, last.basis), last.coefficients)
        if self._sketch is None or self._size(basis) > 1.5 * self._drawn_for:
            self._draw(basis, partial(_weights, judge, eta) if judge is not least_squares else _given_weights)
        assert self._sketch is not None
        rows, fitted = self._sketch.rows, eta(self._sketch.rows)
        weights, residuals, figures = judge(rows, fitted)
        if not np.isfinite(figures).all():
            return None
        self.anchor, self._passes = None, 0
        problem = self._reduced(
            basis, replace(rows, response=fitted if last else fitted + residuals), weights
        )
        if problem is None:
            return None
        if last is not None and last.basis is basis:
            return last
        if theta is None:
            theta = 1e6 / np.where(problem.traces > 0, problem.traces, np.inf)
        return Point(basis, solve(problem, theta * (1.0 if last else len(rows) / self.source.n)).coefficients)

    def visit(self, point: Point, judge: Judge) -> tuple[Problem | None, np.ndarray]:
        """One pass. The problem about a point on the basis of `start`, if it is in range; and the figures."""
        assert self._sketch is not None and self._root is not None and self._problem is not None
        predictor, rows = Predictor(self._columns_on(point.basis), point.coefficients), self._sketch.rows
        scores = self.source.total(partial(passes.scores, predictor, judge), Scores.__add__)
        self._passes += 1
        if not np.isfinite(scores.figures).all():
            return None, scores.figures
        if judge is not least_squares:
            weights = judge(rows, predictor(rows)).weights
            assert weights is not None
            changed = _change(self._root[1], weights) > _SAME_WEIGHTS
            if changed and self._reduced(point.basis, rows, weights) is None:
                return None, scores.figures
        root = self._root[0]
        self.anchor = _Anchor(point, scores, root, self._root[1])
        pull = solve_triangular(root, scores.products, trans="T", check_finite=False)
        # No step can remove more than the whole sum of squares.
        self._overshot = bool(pull @ pull > 4 * scores.squares)
        # Far from the fit, the sketch's error can exceed the noise. Such a step is never the last.
        rest = np.sqrt(max(scores.squares - pull @ pull, 0.05 * scores.squares))
        self._problem = self._problem.with_response(np.append(root @ point.coefficients + pull, rest))
        return self._problem, scores.figures

    def measure(self, before: "_Anchor | None", solution: Solution, sigma: float) -> None:
        """Learn from the step since `before` by how much the sketch missed the new gradient."""
        now = self.anchor
        if before is None or now is None or before.point.basis is not now.point.basis:
            return
        if _change(before.weights, now.weights) > _POOR / 3:
            # The likelihood's curvature, and not the sketch, was the cause of any miss.
            self._rates = []
            return
        step = before.root @ (now.point.coefficients - before.point.coefficients)
        missed = now.scores.products - before.scores.products + step @ before.root
        error, length = np.sqrt(solution.variance(missed[None, :])[0]), np.linalg.norm(step)
        self._rates.append(float(error / max(length, _TOLERANCE * sigma)))

    def allowed_step(self, rough: bool = False) -> float:
        """The length, in standard errors, of a step from the anchor that needs no further pass."""
        if self._overshot:
            return 0.0
        if rough and self.anchor is not None:
            # It is enough that the sketch's error is small beside the noise in each direction.
            return 10 * len(self.anchor.root) ** 0.5
        if not self._rates or self.anchor is None:
            return _TOLERANCE / _POOR
        # One measurement could hide a single direction that the sketch has wrong.
        tolerance = max(_TOLERANCE, _TOLERANCE_PER_COLUMN * len(self.anchor.root) ** 0.5)
        return min(tolerance / (1.5 * self._rates[-1] + 1e-9), 1.5 if len(self._rates) < 2 else 5.0)

    def step_to(self, basis: Basis, coefficients: np.ndarray) -> float:
        """‖XΔ‖ from the anchor to a fit on its basis, or on the leading features of that."""
        assert self.anchor is not None
        own, padded = self.anchor.point, np.zeros(len(self.anchor.root))
        null = self.design.null_size
        padded[:null] = coefficients[:null]
        for wide, narrow in zip(
            self.design.blocks(own.basis.ranks), self.design.blocks(basis.ranks), strict=True
        ):
            padded[wide][: narrow.stop - narrow.start] = coefficients[narrow]
        return float(np.linalg.norm(self.anchor.root @ (padded - own.coefficients)))

    @property
    def has_failed(self) -> bool:
        is_poor = bool(self._rates) and self._rates[-1] > _POOR
        return is_poor or self._overshot or self._passes >= _MOST_PASSES

    def give_up(self, for_good: bool = False) -> None:
        """Ask for a larger sketch the first time, and after that for none."""
        self._sketch, self.anchor = None, None
        self._enlarged *= _ENLARGEMENT ** (1 + for_good)

    def _narrowed(self, basis: Basis, theta: np.ndarray) -> Point:
        """The fit on the leading features of the anchor's basis, whose cross-products are at hand."""
        assert self._problem is not None and self._root is not None
        narrow = self._problem.truncated(basis.ranks)
        self._problem = replace(narrow, root=triangle(narrow.root))
        self._root, self.anchor, self._passes = (self._problem.root[:-1, :-1], self._root[1]), None, 0
        return Point(basis, solve(self._problem, theta).coefficients)

    def _size(self, basis: Basis) -> int:
        size = self._enlarged * sketch_size(basis, self.design.null_size)
        return size if self._enlarged <= _ENLARGEMENT else self.source.n

    def _columns_on(self, basis: Basis) -> LocalColumns:
        if self._columns is None or self._columns.basis is not basis:
            self._columns = LocalColumns(self.design, basis)
        return self._columns

    def _draw(self, basis: EigenProducts, weigh: Callable[[Rows], np.ndarray | None]) -> None:
        source, self._drawn_for, self._rates = self.source, self._size(basis), []
        repeats = has_repeats(source.rows if isinstance(source, Resident) else self.sample, source.n)
        strata = Strata.of(self.design, basis, self.sample, source.n, self._drawn_for, repeats)
        self._sketch = strata.draw(source, weigh)

    def _reduced(self, basis: Basis, rows: Rows, weights: np.ndarray | None) -> Problem | None:
        """The sketch's own problem, whose R is kept. None if T is collinear there."""
        assert self._sketch is not None
        weights = np.ones(len(rows)) if weights is None else weights
        rows = replace(rows, weights=weights * self._sketch.stands_for)
        null, problem = self.design.null_size, None
        shape = null, basis.ranks, self.source.n
        if not self.careful:
            gram = passes.cross_products(self.design, basis, rows)
            # Only the coefficients are wanted, so a response that is fitted exactly does no harm.
            gram[-1, -1] = 2 * gram[-1, -1] + 1e-280
            gram[np.diag_indices(len(gram))] += self._floor(basis, np.sqrt(gram.diagonal())) ** 2
            problem = Problem.from_cross_products(gram, *shape)
        if problem is None:
            self.careful, root = True, passes.triangular_root(self.design, basis, rows)
            lengths = np.linalg.norm(root, axis=0)
            ridge = self._floor(basis, lengths) + 1e-140
            problem = Problem(joined_roots(root, np.diag(ridge)[null:-1]), *shape)
        if (problem.separation() < 1e-10).any():
            return None
        self._root, self._problem = (problem.root[:-1, :-1], weights), problem
        self._was_careful = self.careful
        return problem

    def _floor(self, basis: Basis, lengths: np.ndarray) -> np.ndarray:
        """A ridge for each column, lest one that vanishes on the rows turn rounding into a step."""
        floor = np.zeros(len(lengths))
        for block in self.design.blocks(basis.ranks):
            floor[block] = _SHORTEST * lengths[block].max(initial=0.0)
        return floor


def is_cut(basis: Basis, wider: Basis) -> bool:
    """Whether the features of each subspace are the leading ones of `wider`."""
    if not isinstance(basis, EigenProducts) or not isinstance(wider, EigenProducts):
        return False
    return basis.eigenbases == wider.eigenbases and bool(np.less_equal(basis.ranks, wider.ranks).all())


def least_squares(rows: Rows, eta: np.ndarray) -> passes.Misfit:
    """The `Judge` of Gaussian errors."""
    return passes.Misfit(rows.weights, rows.response - eta, np.empty(0))


def _weights(judge: Judge, eta: Callable[[Rows], np.ndarray], rows: Rows) -> np.ndarray | None:
    weights = judge(rows, eta(rows)).weights
    return None if weights is None else np.nan_to_num(weights, posinf=1e200)


def _change(before: np.ndarray, after: np.ndarray) -> float:
    """The root mean square of the share by which weights have changed."""
    return float(np.sqrt(np.mean(np.square(2 * (after - before) / (after + before + 1e-300)))))


def _given_weights(rows: Rows) -> np.ndarray | None:
    return rows.weights
