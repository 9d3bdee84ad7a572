"""The pass for a likelihood whose baseline is profiled out.

The information H = X′WX − lost is no sum over rows, so the reduced problem is built from H and the score g:
R′R = H, and the response is Rc + R′⁻¹g about the coefficients c. H says nothing of the level of η, which the
baseline can take up. One more row says that: the mean of X, with the precision of the level.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dpotrf
from scipy.sparse import csc_array

from gss_py.budget import Budget
from gss_py.columns.base import Columns, part_of
from gss_py.columns.local import Moments, Stretch
from gss_py.columns.points import PointValues
from gss_py.columns.sampling import stretches
from gss_py.data import Rows
from gss_py.engine.problem import Problem, triangle
from gss_py.engine.scatter import root_of
from gss_py.engine.solution import Solution
from gss_py.fitting.passes.base import RowPass, Trial
from gss_py.fitting.passes.direct import InMemory
from gss_py.fitting.passes.strata import Strata
from gss_py.fitting.working import Point, Start, WorkingProblem
from gss_py.likelihoods import Expansion, Likelihood
from gss_py.likelihoods.baseline import Blocks, Coupling, WithBaseline
from gss_py.posterior.model import Deviances, Model
from gss_py.spaces.basis import EigenProducts

# H is a difference, so this share of each column's sum of squares is its rounding.
_ROUNDING = 1e-12
# Where η is measured from its mean, that mean is held this many times more firmly than the data would.
_FIRMNESS = 1e6
_LEAST_RESIDUAL = 0.5
# Nothing measures a sketch's error here, so it is larger than for other families. It needs so many rows for
# each stratum.
_SKETCH_ENLARGEMENT, _ROWS_IN_STRATUM = 3, 200


class _Information(NamedTuple):
    """H for columns less their mean, the row for the `level`, the `score` g, and the diagonal of X′WX."""

    information: np.ndarray
    level: np.ndarray
    score: np.ndarray
    squares: np.ndarray


class Profiled(InMemory):
    _is_testing = False
    _sketch: Rows | None = None

    def use_for_tests(self) -> None:
        self._is_testing = True

    def visit(self, columns: Columns, start: Start, trial: Trial | None = None) -> WorkingProblem | None:
        rows, before = self.rows, _own(start.likelihood)
        eta = before.start(rows) if start.point is None else self.predictors(start.point, slice(None))
        with np.errstate(all="ignore"):
            likelihood = before.profiled(rows, eta)
        expansion = likelihood.expand(rows, eta)
        if np.isinf(expansion.deviance) or (trial and not trial.accepts(expansion.deviance)):
            return None
        if columns.width > self.n:
            root, pull, squares = self._by_rows(columns, likelihood, expansion)
        elif start.point is None or (sketch := self._sketch_for(columns, start.point, likelihood)) is None:
            root, pull, squares = self._by_columns(columns, likelihood, rows, expansion, self._blocks)
        else:
            at = start.point.columns.times(start.point.coefficients, sketch)
            own, score = likelihood.profiled(sketch, at), _transposed(columns, rows, expansion.scores[:, 0])
            blocks = partial(_blocks_at, sketch)
            root, pull, squares = self._by_columns(
                columns, own, sketch, own.expand(sketch, at), blocks, score
            )
        root[:, -1] += pull
        # Pearson's χ² of the working rows has no mean here, so what no column fits is given its due.
        rest = np.sqrt(max(self.n - pull @ pull, 0.01 * self.n)) * np.eye(1, columns.width + 1, columns.width)
        problem = Problem.from_rows(np.vstack([root, rest]), columns.null_size, columns.ranks, self.n)
        if start.point is None:
            _refuse_collinear(columns, problem, squares)
        reduced = problem, True
        return self._working(columns, replace(start, likelihood=likelihood), reduced, expansion.deviance)

    def _sketch_for(self, columns: Columns, point: Point, likelihood: WithBaseline) -> Rows | None:
        """Weighted rows with nearly the information of all, if that saves much. The score stays exact."""
        budget, width = self.budget, columns.width
        size = _SKETCH_ENLARGEMENT * max(budget.sketch_rows_per_column * width, budget.sketch_rows)
        if not isinstance(columns, PointValues) or not isinstance(columns.basis, EigenProducts):
            return None
        # A sample would leave the rows of small strata alone in their risk sets.
        if (
            not any(columns.ranks)
            or budget.sketch_ratio * size > self.n
            or likelihood.pieces * _ROWS_IN_STRATUM > size
        ):
            return None
        if self._sketch is None or size > 1.5 * len(self._sketch):

            def weigh(rows: Rows) -> np.ndarray:
                # The score's square draws rare events, whose own weights are small.
                expansion = likelihood.expand(rows, point.columns.times(point.coefficients, rows))
                return np.asarray(expansion.sizes) + expansion.scores[:, 0] ** 2 / rows.all_weights

            strata = Strata.of(columns.design, columns.basis, self.sample, self.n, size, True)
            drawn = strata.draw(self.source, weigh)
            self._sketch = replace(drawn.rows, weights=drawn.rows.all_weights * drawn.stands_for)
        return self._sketch

    def _by_columns(
        self,
        columns: Columns,
        likelihood: WithBaseline,
        rows: Rows,
        expansion: Expansion,
        blocks_of: Callable[[Columns], Blocks],
        score: np.ndarray | None = None,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """R for [X η], R′⁻¹g, and the diagonal of X′WX. η need not be a combination of these columns."""
        present = (expansion.eta - columns.known(rows))[:, 0]

        def blocks() -> Blocks:
            for part, block in blocks_of(columns):
                block[:, -1] = present[part]
                yield part, block

        found = self._summed(likelihood, rows, expansion, blocks, np.eye(1, columns.width + 1)[0])
        rounding = _ROUNDING * found.squares[1:] + 1e-200
        rounding[-1] = found.squares[-1] + 1.0
        upper, failed = dpotrf(found.information[1:, 1:] + np.diag(rounding))
        if failed:
            upper = triangle(np.vstack([root_of(found.information[1:, 1:]), np.diag(np.sqrt(rounding))]))
        root = np.vstack([found.level, np.column_stack([np.zeros(len(upper)), upper])[:-1]])
        score = found.score[:-1] if score is None else score
        return root, solve_triangular(root[:, :-1], score, trans="T", check_finite=False), found.squares

    def _by_rows(
        self, columns: Columns, likelihood: WithBaseline, expansion: Expansion
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The same from the information about η itself, (n, n), for more columns than rows."""
        n, matrix = self.n, np.vstack([block for _, block in self._blocks(columns)])
        matrix[:, -1] = (expansion.eta - columns.known(self.rows))[:, 0]
        found = self._summed(likelihood, self.rows, expansion, lambda: [(slice(0, n), np.eye(n))], np.ones(n))
        values, axes = np.linalg.eigh(found.information)
        values, axes = values.clip(_ROUNDING * values[-1] + 1e-200), axes.T
        level = found.score.sum() / found.level.sum()
        root = np.vstack([found.level, np.sqrt(values)[:, None] * axes]) @ matrix
        root[1:, 0] = 0.0
        pull = np.append(level, axes @ (found.score - level * found.level) / np.sqrt(values))
        return root, pull, found.squares @ matrix**2

    def _summed(
        self,
        likelihood: WithBaseline,
        rows: Rows,
        expansion: Expansion,
        blocks: Callable[[], Blocks],
        constant: np.ndarray,
    ) -> _Information:
        """`constant` is the combination of the blocks' columns that is 1 in every row."""
        eta, size = expansion.eta, len(constant)
        coupling = likelihood.coupling(rows, eta, self.budget.baseline_cells // size)
        weights = coupling.weights[: len(rows)] + likelihood.barrier(rows, eta)[1]
        mass = rows.all_weights / rows.total_weight if likelihood.is_relative else weights / weights.sum()
        gram, products = np.zeros((size, size)), np.zeros((2, size))

        def summed() -> Blocks:
            for part, block in blocks():
                whitened = block * np.sqrt(weights[part])[:, None]
                gram[:] += whitened.T @ whitened
                products[:] += np.array([expansion.scores[part, 0], mass[part]]) @ block
                yield part, block

        sums = gathered(coupling, summed(), size)
        information, (score, mean) = gram - coupling.lost(sums), products
        if self._is_testing:
            information = coupling.steadied(information, sums, blocks())
        # Only a barrier against separation makes this centring matter.
        shared = information @ constant
        shared = np.outer(shared - (shared @ constant) * mean / 2, mean)
        firmness = weights.sum() * (_FIRMNESS if likelihood.is_relative else 1.0)
        return _Information(information - shared - shared.T, firmness**0.5 * mean, score, gram.diagonal())

    def _blocks(self, columns: Columns) -> Blocks:
        if self._kept is None or self._kept[0] is not columns:
            self._kept = columns, {}
        kept = self._kept[1]
        for k, part in enumerate(columns.chunks(self.rows)):
            block = kept[k] if k in kept else columns.block(part_of(self.rows, part), 1)
            if self.n * columns.width <= self.budget.kept_cells:
                kept[k] = block
            yield part, block

    def pilot(self, chosen: np.ndarray) -> RowPass:
        return Profiled(self.rows.take(chosen), self.likelihood, self.budget)

    def refuge(self, working: WorkingProblem) -> tuple[Point, float]:
        likelihood, columns = _own(working.likelihood), working.columns
        eta, coefficients = likelihood.start(self.rows), np.zeros(columns.width)
        coefficients[0] = likelihood.parameters[0] - columns.origin
        return Point(columns, coefficients), likelihood.profiled(self.rows, eta).expand(
            self.rows, eta
        ).deviance

    def laplace_correction(self, working: WorkingProblem, fit: Callable[[], Solution]) -> np.ndarray | None:
        correction = super().laplace_correction(working, fit)
        if correction is None or not _own(working.likelihood).is_relative:
            return correction
        # The baseline undoes any move of η that the weighted rows share.
        assert working.here is not None
        rows, block = self._spread(working.here.columns, np.arange(0, self.n, 1 + self.n // 3000))
        eta = (block @ working.here.coefficients)[:, None] + working.here.columns.known(rows)
        weights = working.likelihood.information(rows, eta)[:, 0, 0]
        return correction - correction[0] * (weights @ block) / max(weights.sum(), 1e-300)

    def deviances(self, working: WorkingProblem, fit: Solution) -> Deviances:
        rows, real = self.rows, replace(_own(working.likelihood), floor=0.0)
        eta, null = self.predictors(Point(working.columns, fit.coefficients), slice(None)), real.at_null(rows)
        return Deviances(
            real.profiled(rows, eta).expand(rows, eta).deviance - fit.rss,
            null.expand(rows, null.start(rows)).deviance,
            real.saturated(rows, 1.0),
        )


def _refuse_collinear(columns: Columns, problem: Problem, squares: np.ndarray) -> None:
    """A column of T is determined only by what it has beyond the rounding of H."""
    root, null = problem.root.copy(), np.arange(1, columns.null_size)
    weak = null[root[null, null] ** 2 < 30 * _ROUNDING * squares[null] + 1e-190]
    root[0, 1:], root[weak, weak] = 0.0, 0.0
    columns.refuse_collinear(replace(problem, root=root), 0.0)


def _blocks_at(rows: Rows, columns: Columns, spare: int = 1) -> Blocks:
    return ((part, columns.block(part_of(rows, part), spare)) for part in columns.chunks(rows))


def _transposed(columns: Columns, rows: Rows, scores: np.ndarray) -> np.ndarray:
    """X′s, at a cost for each row that does not depend on the ranks."""
    assert isinstance(columns, PointValues)
    moments, tables = Moments(columns.tables), columns.tables
    for part in stretches(len(rows)):
        some = rows.take(part)
        moments.add([Stretch.of(tables, scores[part], some, tables.places(some))])
    return moments.products()


def gathered(coupling: Coupling, blocks: Blocks, width: int) -> np.ndarray:
    """The coupling's sums, (k, width). Each block touches only those that its rows have a part in."""
    gather = coupling.gather
    sums = np.zeros((gather.shape[0], width))
    for part, block in blocks:
        own = gather[:, (first := part.start or 0) : first + len(block)]
        touched, places = np.unique(own.indices, return_inverse=True)
        sums[touched] += csc_array((own.data, places, own.indptr), (len(touched), len(block))) @ block
    return sums


def coupled(
    likelihood: WithBaseline, point: Point, rows: Rows, budget: Budget
) -> tuple[WithBaseline, Coupling, Callable[[], np.ndarray]]:
    """The likelihood profiled at a point, its coupling there, and a function for the sums of X."""
    columns, eta = point.columns, point.columns.times(point.coefficients, rows)
    likelihood = likelihood.profiled(rows, eta)
    coupling = likelihood.coupling(rows, eta, budget.baseline_cells // columns.width)
    return likelihood, coupling, lambda: gathered(coupling, _blocks_at(rows, columns, 0), columns.width)


def copies_in(rows: Rows) -> np.ndarray:
    """The weights, if they are all whole numbers, and otherwise ones."""
    return np.ones(len(rows)) if (rows.all_weights % 1).any() else rows.all_weights


def efficient_rows(
    likelihood: WithBaseline, point: Point, rows: Rows, counted: bool
) -> Callable[[np.ndarray], np.ndarray]:
    """Working rows for robust inference, by position. Each one times its residual is its efficient score.

    If whole weights are `counted`, a row stands for so many independent ones, as in a table of frequencies.
    """
    copies = copies_in(rows) if counted else np.ones(len(rows))
    _, coupling, sums = coupled(likelihood, point, rows, Budget())
    spent, columns = coupling.spent(sums()), point.columns
    residuals = coupling.scores / np.sqrt(coupling.weights.clip(1e-100))
    # A row whose residual is near zero still has a score, through the baseline.
    residuals = np.copysign(np.maximum(np.abs(residuals), _LEAST_RESIDUAL), residuals)

    def build(positions: np.ndarray) -> np.ndarray:
        scores = coupling.scores[positions, None] * columns.block(rows.take(positions)) - spent(positions)
        matrix = scores / (residuals[positions] * np.sqrt(copies[positions]))[:, None]
        return np.column_stack([matrix, matrix @ point.coefficients + residuals[positions]])

    return build


def with_final_baseline(model: Model, rows: Rows) -> Model:
    """With η moved to its conventional origin: a mean of zero if it is relative, and else no intercept."""
    likelihood, posterior, design = model.likelihood, model.posterior, model.design
    if not isinstance(likelihood, WithBaseline):
        return model
    point = Point(PointValues(design, model.basis), posterior.coefficients)
    shift = posterior.intercept[0] + design.response_centre
    if likelihood.is_relative:
        terms = point.columns.times(point.coefficients, replace(rows, offset=None))
        shift = float(np.average(terms[:, 0], weights=rows.weights))
    likelihood, coupling, sums = coupled(likelihood, point, rows, model.budget)
    design = replace(design, response_centre=design.response_centre - shift)
    return replace(
        model,
        likelihood=likelihood.finished(coupling, sums).lowered(shift),
        posterior=replace(posterior, design=design),
    )


def _own(likelihood: Likelihood) -> WithBaseline:
    assert isinstance(likelihood, WithBaseline)
    return likelihood
