"""The source of rows for a log density: counts in cells, as a Poisson process.

Each cell is cut into pieces, with a node at the middle of each. Its expected count is μ = Σ exp(offset + η)
over its nodes, where the offset is the log of the piece's volume plus the axes' starts. A scoring step is
least squares with a row for each cell: the nodes' columns averaged by their shares of μ, with the weight μ.
With a free intercept this is the multinomial likelihood of the counts.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import reduce

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import xlogy

from gss_py.columns.layout import lay_out
from gss_py.columns.sampling import chunks
from gss_py.data import Dropped, Rows, Schema, Training
from gss_py.engine.newton import Optimum
from gss_py.engine.problem import Problem, condense
from gss_py.engine.solution import Solution, solve
from gss_py.fitting.ranks import RankPlanner
from gss_py.fitting.regression import model_of
from gss_py.fitting.rows.reduction import Fitter, Reducer, Stage
from gss_py.fitting.solvers import solve_low_rank
from gss_py.formula import Formula
from gss_py.likelihoods.family import Family
from gss_py.options import Options
from gss_py.posterior.model import Model
from gss_py.problems.densities.axes import Axis, subdivided
from gss_py.problems.densities.cells import Cells
from gss_py.spaces.basis import Basis

# By the number of variables: the box is cut into at least this many pieces along each.
_PIECES = {1: 256, 2: 24, 3: 8}
_MOST_STEPS, _MOST_HALVINGS = 100, 40
# In squared standard errors: the step at which each stage stops.
_TOLERANCE = {"rough": 1.0, "search": 1e-3, "final": 1e-8}
_NEGLIGIBLE_COUNT, _NOTICEABLE_COUNT = 1e-9, 1e-2
_MOST_BEND = 0.3
_LONGEST_RESIDUAL = 1e3
_ETA_RANGE = -300.0, 300.0


@dataclass(frozen=True, eq=False)
class Nodes:
    """`rows` are the nodes in u, weighted by a first guess at their counts, and `cell` is each one's cell."""

    rows: Rows
    cell: np.ndarray
    counts: np.ndarray
    offset: np.ndarray

    @classmethod
    def of(cls, names: Sequence[str], axes: Sequence[Axis], cells: Cells) -> "Nodes":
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
        rows = Rows(values, {}, np.zeros(len(cell)), weights, None, pd.RangeIndex(len(cell)))
        return cls(rows, cell, counts, offset)

    def expected(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The expected counts of the nodes and of the cells."""
        own = np.exp(np.clip(self.offset + eta, *_ETA_RANGE))
        return own, np.bincount(self.cell, own)

    def deviance(self, eta: np.ndarray) -> float:
        y, mean = self.counts, self.expected(eta)[1]
        return 2 * float(np.sum(xlogy(y, y / mean) - y + mean))


def _pieces(axis: Axis, edges: np.ndarray, count: int) -> tuple[np.ndarray, ...]:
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


@dataclass(eq=False)
class Counter(Reducer):
    """`eta` is the present fit at the nodes. It carries over from one basis to the next."""

    nodes: Nodes = field(kw_only=True)
    eta: np.ndarray = field(kw_only=True)
    _columns: tuple[Basis, np.ndarray] | None = field(default=None, init=False)

    @property
    def n(self) -> int:
        """With a known dispersion the number of rows plays no part, so spare ones let three bins do."""
        return len(self.nodes.counts) + self.design.null_size

    def pilot(self, size: int) -> None:
        return None

    def problem(self, basis: Basis) -> Problem:
        return self._reduced(basis, self.eta, self.nodes.counts - self.nodes.expected(self.eta)[1])

    def settle(self, basis: Basis, fit: Fitter, theta: np.ndarray | None, stage: Stage = "search") -> Optimum:
        steps, before, relaxation = 0, np.inf, 1.0
        for count in range(_MOST_STEPS):
            optimum = fit(self.problem(basis), theta)
            theta, steps = optimum.solution.theta, steps + optimum.steps
            move = self._columns_of(basis) @ optimum.solution.coefficients - self.eta
            share, size = self._trusted(move)
            # A criterion can swing between two θ, each best at the other's weights.
            relaxation = max(relaxation / 2, 1 / 16) if count > 8 and size > before else relaxation
            self.eta, before = self.eta + share * relaxation * move, size
            self.settled = share == 1 and size < _TOLERANCE[stage] + 1e-13 * self.total_weight
            if self.settled:
                break
        return replace(optimum, steps=steps, converged=optimum.converged and self.settled)

    def smoothed(self, basis: Basis, theta: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The coefficients by which the fit would follow a small change of these values at the nodes."""
        return solve(self._reduced(basis, values, 0.0), theta).coefficients

    def residuals(self, basis: Basis, solution: Solution, chosen: np.ndarray) -> tuple[Rows, np.ndarray]:
        """A cell's residual, shared among its nodes. One count where few are expected is no surprise.

        Mostly empty cells would feign fine structure, and those of several variables are too coarse for any.
        """
        nodes, rows = self.nodes, self.rows.take(chosen)
        if len(rows.values) > 1 or nodes.counts.mean() < 1:
            return rows, np.zeros(len(chosen))
        own, mean = nodes.expected(self.eta)
        residuals = (nodes.counts - mean) / np.sqrt(mean + 0.25)
        return rows, (residuals[nodes.cell] * np.sqrt(own / mean[nodes.cell]))[chosen]

    def _columns_of(self, basis: Basis) -> np.ndarray:
        if self._columns is None or self._columns[0] is not basis:
            self._columns = None
            self._columns = basis, np.ascontiguousarray(self.design.columns(basis, self.rows, self.at))
        return self._columns[1]

    def _reduced(self, basis: Basis, values: np.ndarray, surplus: np.ndarray | float) -> Problem:
        """From √μ·[T Z z] for the cells that matter. z is the cell's mean of `values` plus surplus/μ."""
        nodes = self.nodes
        own, mean = nodes.expected(self.eta)
        # A count that seems all but impossible gets more weight and a shorter residual: the same score.
        roots = np.sqrt(np.maximum(mean, nodes.counts / _LONGEST_RESIDUAL))
        shares = own * (roots / mean)[nodes.cell]
        averaging = sparse.csr_array((shares, (nodes.cell, np.arange(len(shares)))))
        kept = np.flatnonzero(roots**2 > _NEGLIGIBLE_COUNT * min(1.0, self.total_weight))
        averaging = averaging[kept]
        response = averaging @ values + (surplus / roots)[kept]
        rows = np.column_stack([averaging @ self._columns_of(basis), response])
        size = self.design.null_size
        rows = np.pad(rows, ((0, size + 1), (0, 0))) if len(rows) <= rows.shape[1] else rows
        parts = chunks(*rows.shape)
        problem, self._used_qr = condense(rows.__getitem__, parts, size, basis.ranks, self.n, self.careful)
        return problem

    def _trusted(self, move: np.ndarray) -> tuple[float, float]:
        """The share of a move over which the quadratic model of the deviance holds, and the move's size.

        Over a share t the penalised model falls by at least t·size. If the deviance exceeds its own model
        by less than half of that, the penalised deviance falls too. That log μ is not linear in a wide cell
        is judged apart: against huge counts it would allow no step at all.
        """
        nodes = self.nodes
        own, mean = nodes.expected(self.eta)
        change = np.bincount(nodes.cell, own * move) / mean
        size, share = float(np.maximum(mean, nodes.counts / _LONGEST_RESIDUAL) @ change**2), 1.0
        for _ in range(_MOST_HALVINGS):
            step = np.minimum(share * change, _ETA_RANGE[1])
            excess = 2 * mean @ (np.expm1(step) - step) - share**2 * size
            moved = nodes.expected(self.eta + share * move)[1]
            bends = (np.log(moved / mean) - step)[(moved > _NOTICEABLE_COUNT) | (nodes.counts > 0)]
            if excess <= share * size / 2 + _TOLERANCE["final"] and bends.max() < _MOST_BEND:
                break
            share /= 2
        return share, size


def fit_counts(
    formula: Formula, schema: Schema, nodes: Nodes, df: float | None = None
) -> tuple[Model, Counter]:
    """The model of η, with smoothing by GML, and the reducer at that fit."""
    layout, rows = lay_out(formula, schema, nodes.rows, {}), nodes.rows
    options = Options(df=df, solver="lowrank", family=Family.of("poisson"))
    level = np.log(nodes.counts.sum() / nodes.expected(np.zeros(len(rows)))[1].sum())
    free = np.full(len(layout.design.subspaces), np.nan)
    counter = Counter(layout.design, rows, options, free, nodes=nodes, eta=np.full(len(rows), level))
    solved = solve_low_rank(counter, RankPlanner(layout, rows))
    model = model_of(counter, layout, solved, Training(rows, schema, Dropped(counter.n, 0, 0, {})))
    return replace(model, rows=None), counter
