"""Passes that reduce every row: rows in memory, and rows that come in blocks."""

import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gss_py.columns.base import Columns, part_of
from gss_py.data import Rows
from gss_py.data.source import with_sums
from gss_py.engine.problem import Problem, condense, gram_or_qr, joined_roots
from gss_py.fitting.passes.base import RowPass, Trial
from gss_py.fitting.working import Point, Start, WorkingProblem
from gss_py.likelihoods import Expansion, Likelihood


class InMemory(RowPass):
    """It keeps the last columns at every row between passes, if the budget allows."""

    _kept: tuple[Columns, dict[int, np.ndarray]] | None = None

    def visit(self, columns: Columns, start: Start, trial: Trial | None = None) -> WorkingProblem | None:
        rows, before = self.rows, start.likelihood
        eta = before.start(rows) if start.point is None else self.predictors(start.point, slice(None))
        likelihood = before if trial is None else before.updated(rows, eta, trial.leverage)
        expansion = likelihood.expand(rows, eta)
        comparable = expansion if likelihood is before else before.expand(rows, eta)
        if np.isinf(expansion.deviance) or (trial and not trial.accepts(comparable.deviance)):
            return None
        reduced = self._reduced(columns, expansion)
        return self._working(columns, replace(start, likelihood=likelihood), reduced, expansion.deviance)

    def _reduced(self, columns: Columns, expansion: Expansion) -> tuple[Problem, bool]:
        rows, shape = self.rows, (columns.null_size, columns.ranks, self.n, self.by_qr)
        if columns.shares_work(rows):
            return gram_or_qr(
                partial(columns.gram, rows, expansion), partial(columns.triangle, rows, expansion), *shape
            )
        parts, keeps = columns.chunks(rows), self.n * columns.width <= self.budget.kept_cells
        if self._kept is None or self._kept[0] is not columns:
            self._kept = columns, {}
        blocks = self._kept[1]

        def build(k: int) -> np.ndarray:
            some = part_of(rows, parts[k])
            if keeps and k not in blocks:
                blocks[k] = columns.block(some, 1)
            return columns.whitened(some, expansion.take(parts[k]), blocks.get(k))

        return condense(build, range(len(parts)), *shape)

    def pilot(self, chosen: np.ndarray) -> RowPass:
        return InMemory(self.rows.take(chosen), self.likelihood, self.budget)

    def predictors(self, point: Point, chosen: slice | np.ndarray) -> np.ndarray:
        if not (blocks := self._blocks_of(point.columns)):
            return super().predictors(point, chosen)
        count = self.likelihood.predictors
        eta = np.concatenate([(block @ point.coefficients).reshape(count, -1).T for block in blocks])
        return (eta + point.columns.known(self.rows))[chosen]

    def _spread(self, columns: Columns, chosen: np.ndarray) -> tuple[Rows, np.ndarray]:
        blocks = self._blocks_of(columns)
        if not blocks or self.likelihood.predictors > 1:
            return super()._spread(columns, chosen)
        if len(blocks) == 1 and len(chosen) == self.n:
            return self.rows, blocks[0]
        starts = np.cumsum([0, *map(len, blocks)])
        within = np.split(chosen, chosen.searchsorted(starts[1:-1]))
        parts = zip(blocks, within, starts, strict=False)
        return self.rows.take(chosen), np.vstack([block[own - first] for block, own, first in parts])

    def _blocks_of(self, columns: Columns) -> list[np.ndarray]:
        kept = self._kept[1] if self._kept is not None and self._kept[0] is columns else {}
        return [kept[k][:, :-1] for k in sorted(kept)]


@dataclass(frozen=True)
class Expander:
    """The working weights and residuals of a block of rows, with figures to add up over blocks.

    Those are the deviance, the deviance under the likelihood `before`, and the score for its own parameter.
    """

    likelihood: Likelihood
    before: Likelihood
    leverage: float = 0.0

    def __call__(self, rows: Rows, eta: np.ndarray) -> tuple[Expansion, np.ndarray]:
        expansion = self.likelihood.expand(rows, eta)
        if np.isinf(expansion.deviance):
            zeros = np.zeros_like(eta)
            return Expansion(zeros, zeros, None, np.inf), np.full(3, np.inf)
        earlier = expansion if self.before == self.likelihood else self.before.expand(rows, eta)
        score = self.likelihood.shape_score(rows, eta, self.leverage)
        return expansion, np.array([expansion.deviance, earlier.deviance, score])


class InBlocks(RowPass):
    """A likelihood's own parameter comes from a sample, and each pass measures that sample's bias."""

    def visit(self, columns: Columns, start: Start, trial: Trial | None = None) -> WorkingProblem | None:
        before, point = start.likelihood, start.point
        leverage = 0.0 if trial is None else trial.leverage
        if not before.estimated or point is None:
            return self._pass(columns, start, Expander(before, before), trial)[0]
        eta = point.columns.times(point.coefficients, self.sample)
        likelihood = before if trial is None else before.updated(self.sample, eta, leverage, trial.last.bias)
        expander = Expander(likelihood, before, leverage)
        working, score = self._pass(columns, replace(start, likelihood=likelihood), expander, trial)
        if working is None:
            return None
        bias, drift = likelihood.shape_error(self.sample, eta, leverage, score, self.source.n)
        return replace(working, bias=bias, drift=drift)

    def pilot(self, chosen: np.ndarray) -> RowPass:
        return InMemory(self.rows.take(chosen), self.likelihood, self.budget)

    def _pass(
        self, columns: Columns, start: Start, expander: Expander, trial: Trial | None
    ) -> tuple[WorkingProblem | None, float]:
        """With the score for the likelihood's own parameter."""
        figures = np.zeros(3)

        def total(reduction: Callable[..., np.ndarray], join: Callable[..., np.ndarray]) -> np.ndarray:
            work = partial(_reduced_block, reduction, start.point, expander)
            matrix, figures[:] = self.source.total(work, partial(with_sums, join))
            # A pass that is refused must not be repeated by QR.
            return matrix if self._is_usable(figures, trial) else np.eye(columns.width + 1)

        reduced = gram_or_qr(
            partial(total, columns.gram, operator.add),
            partial(total, columns.triangle, joined_roots),
            columns.null_size,
            columns.ranks,
            self.n,
            self.by_qr,
        )
        if not self._is_usable(figures, trial):
            return None, 0.0
        return self._working(columns, start, reduced, figures[0]), figures[2]

    @staticmethod
    def _is_usable(figures: np.ndarray, trial: Trial | None) -> bool:
        return bool(np.isfinite(figures).all()) and (trial is None or trial.accepts(figures[1]))


def _reduced_block(
    reduction: Callable[[Rows, Expansion], np.ndarray], point: Point | None, expander: Expander, rows: Rows
) -> tuple[np.ndarray, np.ndarray]:
    eta = expander.likelihood.start(rows) if point is None else point.columns.times(point.coefficients, rows)
    expansion, figures = expander(rows, eta)
    return reduction(rows, expansion), figures
