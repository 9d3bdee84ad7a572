"""The pass for several linear predictors, over rows in memory.

Each predictor has its own columns Xₖ, so the cross-products are the blocks Xⱼ′WⱼₖXₖ, and those whose weights
vanish cost nothing.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from itertools import combinations_with_replacement

import numpy as np

from gss_py.budget import Budget
from gss_py.columns.base import Columns, part_of
from gss_py.columns.design import Design
from gss_py.columns.points import PointValues
from gss_py.data import Rows
from gss_py.engine.problem import gram_or_qr, joined_roots, triangle
from gss_py.engine.solution import Solution, solve
from gss_py.fitting import deviances
from gss_py.fitting.passes.base import RowPass, Trial
from gss_py.fitting.working import FINAL, Point, Start, WorkingProblem
from gss_py.likelihoods import Expansion, Likelihood
from gss_py.likelihoods.joint import LEVERAGE, Joint
from gss_py.posterior.model import Deviances

# Scoring converges only linearly, and the slower the more detail the predictors trade. A step is negligible
# below this many standard errors for each column, or this many in all.
_STEP_PER_COLUMN, _LONGEST_LAST_STEP = 1e-3, 0.5
_PRECISE_STEP = 1e-3


@dataclass(frozen=True, eq=False, kw_only=True)
class StackedProblem(WorkingProblem):
    """With the `rows` as they stood, leverages and all, and their `expansion`.

    A joint likelihood has no saturated model to measure from, so `deviance` is n at every point, and other
    points are measured from there.
    """

    rows: Rows
    expansion: Expansion


class Stacked(RowPass):
    likelihood: Joint
    _kept: tuple[Columns, list[tuple[slice, list[np.ndarray]]]] | None = None

    def __init__(self, rows: Rows, likelihood: Joint, budget: Budget, design: Design) -> None:
        super().__init__(rows, likelihood, budget)
        self.design = design

    def visit(self, columns: Columns, start: Start, trial: Trial | None = None) -> WorkingProblem | None:
        likelihood, point, last = start.likelihood, start.point, trial.last if trial else start.working
        rows = last.rows if isinstance(last, StackedProblem) else self.rows
        eta = likelihood.start(rows) if point is None else self.predictors(point, slice(None))
        if trial is not None:
            assert isinstance(last, StackedProblem) and point is not None
            if not trial.accepts(self._measured(last, eta) + self._added_penalty(trial, point)):
                return None
            # A null model keeps the leverages of the whole.
            if trial.solution.problem is last.problem:
                rows = self.with_leverage(last, trial.solution)
            likelihood = likelihood.updated(rows, eta, trial.leverage)
        expansion = likelihood.expand(rows, eta)
        if np.isinf(expansion.deviance):
            return None
        assert expansion.weights is not None
        self._latest = np.einsum("nkk->k", expansion.weights)
        gram, root = partial(self._gram, columns, expansion), partial(self._triangle, columns, expansion)
        reduced = gram_or_qr(gram, root, columns.null_size, columns.ranks, self.n, self.by_qr)
        working = self._working(columns, replace(start, likelihood=likelihood), reduced, len(rows))
        return StackedProblem(**vars(working), rows=rows, expansion=expansion)

    def with_leverage(self, working: WorkingProblem, fit: Solution) -> Rows:
        """The rows, with their leverages on the first predictor if the likelihood reads those."""
        assert isinstance(working, StackedProblem)
        rows, own = working.rows, _positions(working.columns)[0]
        if LEVERAGE not in rows.structure:
            return rows
        covariance = fit.covariance_times(np.eye(working.columns.width)[own])[own]
        variances = [np.einsum("ij,ij->i", x @ covariance, x) for _, (x, *_) in self._blocks(working.columns)]
        leverage = (np.concatenate(variances) * working.expansion.weights_of(0)).clip(0, 1 - 1e-6)
        return replace(rows, structure={**rows.structure, LEVERAGE: leverage})

    def tolerance(self, working: WorkingProblem, precision: float) -> float:
        least = min(_STEP_PER_COLUMN * working.problem.width, _LONGEST_LAST_STEP)
        if precision == FINAL and len(self.rows) <= self.budget.few_rows:
            # On few rows passes are cheap, and the weights still move with a step of that length.
            least = _PRECISE_STEP
        return max(super().tolerance(working, precision), least**2)

    def laplace_correction(self, working: WorkingProblem, fit: Callable[[], Solution]) -> np.ndarray | None:
        """Without it the variances of random effects are too small. The light prior is no barrier to it."""
        likelihood = replace(working.likelihood, floor=0.0) if self.design.random else working.likelihood
        return super().laplace_correction(replace(working, likelihood=likelihood), fit)

    def refuge(self, working: WorkingProblem) -> tuple[Point, float]:
        """Constants, which every null model holds. On a new basis, the fit as nearly as that can hold it."""
        assert isinstance(working, StackedProblem)
        columns, problem, expansion = working.columns, working.problem, working.expansion
        present, coefficients = expansion.eta - columns.known(self.rows), np.zeros(columns.width)
        coefficients[: present.shape[1]] = present.mean(axis=0)
        if working.here is None:
            pulls = self._gram(columns, replace(expansion, response=expansion.eta))[-1:, :-1]
            theta = problem.unit_theta if working.theta is None else working.theta
            coefficients = solve(problem, theta).covariance_times(pulls)[:, 0]
        point = Point(columns, coefficients)
        return point, self._measured(working, self.predictors(point, slice(None)))

    def weight(self, likelihood: Likelihood) -> float:
        return float(self._latest[0])

    def weights(self, likelihood: Likelihood) -> np.ndarray:
        # In steps, so that the basis does not follow every small change.
        return 2 ** (np.ceil(4 * np.log2(self._latest)) / 4)[self.design.subspace_predictors]

    def pilot(self, chosen: np.ndarray) -> None:
        return None

    def residuals(
        self, working: WorkingProblem, fit: Solution, chosen: np.ndarray
    ) -> tuple[Rows, np.ndarray]:
        """Those of the first predictor."""
        assert isinstance(working, StackedProblem) and working.expansion.weights is not None
        weights = working.expansion.weights[chosen, 0, 0]
        return replace(self.rows.take(chosen), weights=weights), working.expansion.scores[
            chosen, 0
        ] / weights**0.5

    def deviances(self, working: WorkingProblem, fit: Solution) -> Deviances:
        """With the other predictors as they are fitted."""
        eta = self.predictors(Point(working.columns, fit.coefficients), slice(None))
        family, rows, mean = working.likelihood.given(self.rows, eta)

        def deviance_at(eta: np.ndarray) -> float:
            return float(family.deviances(rows.y, family.mean(eta), rows.all_weights).sum())

        if (null := self.likelihood.null_deviance(self.rows)) is None:
            offset = np.zeros(len(rows)) if rows.offset is None else rows.offset
            if family.is_least_squares:
                level = np.average(rows.y - offset, weights=rows.weights)
            else:
                level = deviances.best_constant(family, rows)
            null = deviance_at(level + offset)
        return Deviances(deviance_at(mean) - fit.rss, null, family.saturated(rows, 1.0))

    def predictors(self, point: Point, chosen: slice | np.ndarray) -> np.ndarray:
        own = [point.coefficients[positions] for positions in _positions(point.columns)]
        parts = [np.column_stack(list(map(np.dot, blocks, own))) for _, blocks in self._blocks(point.columns)]
        return (np.concatenate(parts) + point.columns.known(self.rows))[chosen]

    @cached_property
    def _latest(self) -> np.ndarray:
        """Each predictor's total weight, (K,), at the last pass."""
        return np.einsum("nkk->k", self.likelihood.information(self.rows, self.likelihood.start(self.rows)))

    def _measured(self, working: StackedProblem, eta: np.ndarray) -> float:
        """The deviance at η, on the scale of this problem's."""
        assert isinstance(working.likelihood, Joint)
        return (
            working.likelihood.objective(working.rows, eta)[0] - working.expansion.deviance + working.deviance
        )

    def _added_penalty(self, trial: Trial, point: Point) -> float:
        """Tempered scores lead to the minimum at which their predictor's penalty counts that much more."""
        likelihood, problem, here = trial.last.likelihood, trial.last.problem, trial.last.here
        assert isinstance(likelihood, Joint)
        if here is None or likelihood.tempering == 1:
            return 0.0
        tempered = (self.design.subspace_predictors == likelihood.predictors - 1) & (trial.theta > 0)
        change = (point.coefficients**2 - here.coefficients**2)[problem.null_size :] @ problem.membership
        return (likelihood.tempering - 1) * float(np.sum(change[tempered] / trial.theta[tempered]))

    def _blocks(self, columns: Columns) -> Iterator[tuple[slice, list[np.ndarray]]]:
        """Each chunk of rows with its Xₖ. They are kept between passes, if the budget allows."""
        assert isinstance(columns, PointValues)
        built = ((part, columns.by_predictor(part_of(self.rows, part))) for part in columns.chunks(self.rows))
        if len(self.rows) * columns.width > self.budget.kept_cells:
            return built
        if self._kept is None or self._kept[0] is not columns:
            self._kept = columns, list(built)
        return iter(self._kept[1])

    def _gram(self, columns: Columns, expansion: Expansion) -> np.ndarray:
        assert expansion.weights is not None
        own, gram = _positions(columns), np.zeros((columns.width + 1,) * 2)
        response = expansion.response - columns.known(self.rows)
        pulls = np.einsum("nij,nj->ni", expansion.weights, response)
        for part, blocks in self._blocks(columns):
            for j, k in combinations_with_replacement(range(len(own)), 2):
                weights = expansion.weights[part, j, k, None]
                if j == k:
                    whitened = blocks[k] * np.sqrt(weights)
                    gram[np.ix_(own[k], own[k])] += whitened.T @ whitened / 2
                    gram[own[k], -1] += pulls[part, k] @ blocks[k]
                elif weights.any():
                    gram[np.ix_(own[j], own[k])] += blocks[j].T @ (blocks[k] * weights)
        gram[-1, -1] = np.vdot(pulls, response) / 2
        return gram + gram.T

    def _triangle(self, columns: Columns, expansion: Expansion) -> np.ndarray:
        """By QR. Predictors whose weights are apart are factorised apart."""
        assert expansion.weights is not None
        if np.triu(expansion.weights, 1).any():
            return columns.triangle(self.rows, expansion)
        response, size = expansion.response - columns.known(self.rows), columns.width + 1
        roots: list[list[np.ndarray]] = [[] for _ in response.T]
        for part, blocks in self._blocks(columns):
            for k, block in enumerate(blocks):
                rows = (
                    np.column_stack([block, response[part, k]]) * expansion.weights[part, k, k, None] ** 0.5
                )
                roots[k] = [reduce(joined_roots, roots[k], triangle(rows))]
        placed = [own @ np.eye(size)[[*at, -1]] for [own], at in zip(roots, _positions(columns), strict=True)]
        return triangle(np.vstack([*placed, np.zeros((size, size))]))


def _positions(columns: Columns) -> list[np.ndarray]:
    assert isinstance(columns, PointValues)
    return columns.positions
