"""The pass for a log density: counts in cells, as a Poisson process.

Each cell is cut into pieces, with a node at the middle of each. Its expected count is μ = Σ exp(offset + η)
over its nodes, where the offset is the log of the piece's volume plus the axes' starts. A scoring step is
least squares with a row for each cell: the nodes' columns averaged by their shares of μ, with the weight μ.
With a free intercept this is the multinomial likelihood of the counts.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import sparse

from gss_py.budget import Budget
from gss_py.columns.base import Columns, DesignColumns
from gss_py.columns.layout import lay_out
from gss_py.columns.sampling import chunks
from gss_py.data import Dropped, Rows, Schema
from gss_py.engine.problem import Problem, condense
from gss_py.engine.solution import Solution, solve
from gss_py.fitting.constraints.constraining import constrain
from gss_py.fitting.outcome import model_of
from gss_py.fitting.passes.base import Trial
from gss_py.fitting.passes.linearised import Linearised, smoothest
from gss_py.fitting.ranks import RankPlanner
from gss_py.fitting.smoother import Smoother
from gss_py.fitting.solvers import solve_low_rank
from gss_py.fitting.working import Point, Start, WorkingProblem
from gss_py.formula import Formula
from gss_py.likelihoods import likelihood_of
from gss_py.options import Options
from gss_py.posterior.model import Deviances, Model, Observed
from gss_py.problems.densities.axes import Coordinate, subdivided
from gss_py.problems.densities.cells import Bins

# By the number of variables: the box is cut into at least this many pieces along each.
_PIECES = {1: 256, 2: 24, 3: 8}
_NEGLIGIBLE_COUNT, _NOTICEABLE_COUNT = 1e-9, 1e-2
# By how much a step may change a cell's log μ beyond what the linearisation says.
_MOST_BEND = 0.3
_ETA_RANGE = -200.0, 200.0
_POISSON = likelihood_of("poisson")


@dataclass(frozen=True, eq=False)
class Nodes:
    """`rows` are the nodes in u, weighted by a first guess at their counts, and `cell` is each one's cell."""

    rows: Rows
    cell: np.ndarray
    counts: np.ndarray
    offset: np.ndarray

    @classmethod
    def of(cls, names: Sequence[str], axes: Sequence[Coordinate], cells: Bins) -> "Nodes":
        pieces = [
            _pieces(axis, edges, _PIECES[len(axes)]) for axis, edges in zip(axes, cells.edges, strict=True)
        ]
        middles, offsets, owners, known = zip(*pieces, strict=True)
        counts = np.pad(cells.counts, (0, 1))[np.ix_(*known)]
        cell = np.ravel_multi_index(np.meshgrid(*owners, indexing="ij"), counts.shape).ravel()
        offset, counts = reduce(np.add.outer, offsets).ravel(), counts.ravel()
        start = np.exp(offset - offset.max())
        shares = start / np.bincount(cell, start)[cell]
        # The counts show where the basis is needed. The start keeps empty places from being ignored.
        weights = 0.9 * counts[cell] * shares + 0.1 * counts.sum() * start / start.sum()
        grid = (values.ravel() for values in np.meshgrid(*middles, indexing="ij"))
        values = dict(zip(names, grid, strict=True))
        return cls(Rows.of(values, np.zeros(len(cell)), weights), cell, counts, offset)

    def expected(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The expected counts of the nodes and of the cells."""
        own = np.exp(np.clip(self.offset + eta, *_ETA_RANGE))
        return own, np.bincount(self.cell, own)


def _pieces(axis: Coordinate, edges: np.ndarray, count: int) -> tuple[np.ndarray, ...]:
    """The pieces' middles, offsets and cells; and each cell's place among `edges`, or −1 if outside them."""
    low, high = axis.box
    given = axis.to_u(edges)
    cuts = subdivided(np.unique(np.clip(np.append(given, axis.box), low, high)), (high - low) / count)
    middles = (cuts[1:] + cuts[:-1]) / 2
    place = np.searchsorted(given, middles, "right") - 1
    place[place == len(edges) - 1] = -1
    # Outside the edges every piece is an empty cell of its own.
    is_first = (np.diff(place, prepend=-2) != 0) | (place < 0)
    return middles, np.log(np.diff(cuts)) + axis.start(middles), np.cumsum(is_first) - 1, place[is_first]


class CellCounts(Linearised):
    """`rows` are the nodes. With a known dispersion n plays no part, so `spare` rows let three bins do."""

    def __init__(self, nodes: Nodes, spare: int) -> None:
        super().__init__(nodes.rows, _POISSON, Budget())
        self.nodes, self.spare, self.planning_rows = nodes, spare, nodes.rows
        self._cells = Rows.of({}, nodes.counts)
        self._kept: tuple[Columns, np.ndarray] | None = None

    @property
    def n(self) -> int:
        return len(self._cells) + self.spare

    def visit(self, columns: Columns, start: Start, trial: Trial | None = None) -> WorkingProblem | None:
        assert start.point is not None
        eta = self.values(start.point)
        if trial is not None and not trial.accepts(self._linearised_deviance(trial.last, eta)):
            return None
        return self._working(columns, start, *self.reduced(columns, eta))

    def tolerance(self, working: WorkingProblem, precision: float) -> float:
        return max(precision, 1e-8) + self.deviance_rounding

    def deviances(self, working: WorkingProblem, fit: Solution) -> Deviances:
        """In sparse cells the working sum of squares is far from the deviance, by which a shape is judged."""
        assert isinstance(working.columns, DesignColumns)
        return Deviances(working.deviance - fit.rss if working.columns.design.formula.shapes else 0.0)

    def values(self, point: Point) -> np.ndarray:
        """η at the nodes."""
        return self._block(point.columns) @ point.coefficients

    def reduced(
        self, columns: Columns, eta: np.ndarray, response: np.ndarray | None = None
    ) -> tuple[tuple[Problem, bool], float]:
        """The working problem about η, from the cells that matter, and the deviance there.

        A `response` at the nodes takes the place of the working one.
        """
        nodes, size = self.nodes, columns.null_size
        own, mean = nodes.expected(eta)
        expansion = _POISSON.expand(self._cells, np.log(mean)[:, None])
        assert expansion.roots is not None
        roots = expansion.roots.ravel()
        kept = np.flatnonzero(roots**2 > _NEGLIGIBLE_COUNT * min(1.0, self._first_weight))
        averaging = sparse.csr_array((own * (roots / mean)[nodes.cell], (nodes.cell, np.arange(len(own)))))[
            kept
        ]
        last = (
            averaging @ eta + (roots * expansion.residuals[:, 0])[kept]
            if response is None
            else averaging @ response
        )
        rows = np.column_stack([averaging @ self._block(columns), last])
        rows = np.pad(rows, ((0, size + 1), (0, 0))) if len(rows) <= rows.shape[1] else rows
        return condense(
            rows.__getitem__, chunks(*rows.shape), size, columns.ranks, self.n, self.by_qr
        ), expansion.deviance

    def smoothed(self, working: WorkingProblem, values: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """The coefficients by which the fit would follow a small change of these values at the nodes."""
        assert working.point is not None
        (problem, _), _ = self.reduced(working.columns, self.values(working.point), values)
        return solve(problem, theta).coefficients

    def residuals(
        self, working: WorkingProblem, fit: Solution, chosen: np.ndarray
    ) -> tuple[Rows, np.ndarray]:
        """A cell's residual, shared among its nodes. One count where few are expected is no surprise.

        Mostly empty cells would feign fine structure, and those of several variables are too coarse for any.
        """
        nodes, rows = self.nodes, self.rows.take(chosen)
        if len(rows.values) > 1 or nodes.counts.mean() < 1:
            return rows, np.zeros(len(chosen))
        own, mean = nodes.expected(self.values(Point(working.columns, fit.coefficients)))
        residuals = (nodes.counts - mean) / np.sqrt(mean + 0.25)
        return rows, (residuals[nodes.cell] * np.sqrt(own / mean[nodes.cell]))[chosen]

    def _carried(self, columns: Columns, start: Start) -> Point:
        if start.point is None:
            level = np.log(self._cells.y.sum() / self.nodes.expected(np.zeros(len(self.rows)))[1].sum())
            return Point(columns, level * np.eye(1, columns.width)[0])
        eta = self.values(start.point)
        rows = np.column_stack([self._block(columns), eta]) * np.sqrt(self.rows.all_weights)[:, None]
        return Point(columns, smoothest(columns, rows))

    def _block(self, columns: Columns) -> np.ndarray:
        if self._kept is None or self._kept[0] is not columns:
            self._kept = None
            self._kept = columns, np.ascontiguousarray(columns.block(self.rows))
        return self._kept[1]

    def _linearised_deviance(self, last: WorkingProblem, eta: np.ndarray) -> float:
        """The deviance at η if each cell's log μ were linear in it, or infinity if that is far from so.

        The two are judged apart, because against huge counts the true deviance would allow no step at all.
        """
        assert last.point is not None
        nodes, before = self.nodes, self.values(last.point)
        own, mean = nodes.expected(before)
        linear, moved = (
            np.log(mean) + np.bincount(nodes.cell, own * (eta - before)) / mean,
            nodes.expected(eta)[1],
        )
        bends = (np.log(moved) - linear)[(moved > _NOTICEABLE_COUNT) | (nodes.counts > 0)]
        return _POISSON.expand(self._cells, linear[:, None]).deviance if bends.max() < _MOST_BEND else np.inf


def fit_counts(
    formula: Formula, schema: Schema, nodes: Nodes, df: float | None = None
) -> tuple[Model, CellCounts, WorkingProblem]:
    """The model of η, with smoothing by GML and any shape, and the pass with its last problem."""
    layout = lay_out(formula, schema, nodes.rows, {})
    counts, fixed = CellCounts(nodes, layout.design.null_size), np.full(len(layout.design.subspaces), np.nan)
    smoother = Smoother(counts, Options(df=df, solver="lowrank", family=_POISSON, average="domain"), fixed)
    solved = solve_low_rank(smoother, RankPlanner(layout, nodes.rows, counts.budget))
    observed = Observed(Dropped(counts.n, 0, 0, {}), nodes.rows.total_weight, True, None)
    free = model_of(smoother, solved, observed, layout.notes)
    model, estimate = constrain(free, smoother, solved.estimate, (), layout, nodes.rows)
    return model, counts, estimate.working
