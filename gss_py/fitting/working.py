"""One pass of a reweighted fit: the working problem at a point, from kept columns, blocks or a sketch."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from gss_py.columns import passes
from gss_py.columns.design import Design
from gss_py.columns.sampling import chunks, spread
from gss_py.data import Rows
from gss_py.engine.problem import Problem, condense, joined_roots
from gss_py.fitting.rows.reduction import Reducer
from gss_py.fitting.rows.sketching import Point
from gss_py.likelihoods.dispersion import best_shape, score_spread, shape_score
from gss_py.likelihoods.likelihood import Likelihood
from gss_py.spaces.basis import Basis

_MOST_KEPT_CELLS = 12_000_000
_SAMPLE_ROWS = 20_000

Reduction = Callable[[Design, Basis, Rows], np.ndarray]


class _Visit(NamedTuple):
    """The working problem at a point, the deviance there, and that under the shape of the visit before."""

    problem: Problem | None
    deviance: float
    comparable: float


@dataclass(frozen=True)
class FamilyJudge:
    """Its figures are the deviance, that under the likelihood `before`, and the score for α if asked for."""

    likelihood: Likelihood
    before: Likelihood
    leverage: float = 0.0
    with_shape: bool = False

    def __call__(self, rows: Rows, eta: np.ndarray) -> passes.Misfit:
        working, family, score = self.likelihood.working(rows, eta), self.likelihood.family, 0.0
        if np.isinf(working.deviance):
            return passes.Misfit(np.ones(len(rows)), np.zeros(len(rows)), np.full(3, np.inf))
        earlier = working if self.before == self.likelihood else self.before.working(rows, eta)
        if self.with_shape and family.shape:
            score = shape_score(rows, family.mean(eta), family.shape, self.leverage)
        figures = np.array([working.deviance, earlier.deviance, score])
        return passes.Misfit(working.weights, working.response - eta, figures)


@dataclass(eq=False)
class WorkingRows(Reducer):
    """`point` is the last fit, and `deviance` its deviance. A sketch serves the basis `_sketched`."""

    likelihood: Likelihood = field(kw_only=True)
    point: Point | None = field(default=None, kw_only=True)
    deviance: float = field(default=0.0, init=False)
    _tilt: np.ndarray | None = field(default=None, init=False)
    _sketched: Basis | None = field(default=None, init=False)
    _shape_gap: float = field(default=0.0, init=False)
    _shape_miss: float = field(default=0.0, init=False)
    _columns: tuple[Basis, np.ndarray] | None = field(default=None, kw_only=True)
    _last_eta: tuple[Point, np.ndarray] | None = field(default=None, init=False)

    def problem(self, basis: Basis) -> Problem:
        """The working problem at the last fit."""
        return self._first_problem(basis, None)

    def _unsketched_problem(self, basis: Basis) -> Problem:
        problem = self._visit(basis, self.point, self.likelihood).problem
        if problem is None:
            self.point = None
            problem = self._visit(basis, None, self.likelihood).problem
        assert problem is not None
        if self.point is None:
            self._refuse_collinear(problem)
        return problem

    def _visit(
        self, basis: Basis, point: Point | None, likelihood: Likelihood, leverage: float = 0.0
    ) -> _Visit:
        """One pass over the rows."""
        design, columns = self.design, self._columns_of(basis)
        if columns is None:
            return self._visit_blocks(basis, point, likelihood, leverage)
        self._shape_miss = 0.0
        eta = likelihood.first_guess(self.rows) if point is None else self._predictor(point, slice(None))
        working = likelihood.working(self.rows, eta)
        if np.isinf(working.deviance):
            return _Visit(None, np.inf, np.inf)
        roots, target = np.sqrt(working.weights), working.response - design.known(self.rows)

        def build(chunk: slice) -> np.ndarray:
            matrix = np.empty((len(roots[chunk]), columns.shape[1] + 1), order="F")
            np.multiply(columns[chunk], roots[chunk, None], out=matrix[:, :-1])
            matrix[:, -1] = roots[chunk] * target[chunk]
            return matrix

        parts = chunks(self.n, columns.shape[1])
        problem, self._used_qr = condense(build, parts, design.null_size, basis.ranks, self.n, self.careful)
        before = working if likelihood is self.likelihood else self.likelihood.working(self.rows, eta)
        return self._visited(point, _Visit(problem, working.deviance, before.deviance))

    def _visit_blocks(
        self, basis: Basis, point: Point | None, likelihood: Likelihood, leverage: float
    ) -> _Visit:
        judge = FamilyJudge(likelihood, self.likelihood, leverage, self._estimates_shape)
        if self._sketched is basis and point is not None and point.basis is basis:
            problem, figures = self.sketcher.visit(point, judge)
            self._used_qr = self.sketcher.careful
        else:
            problem, figures = self._reduce_blocks(basis, point, judge)
        if problem is None or not np.isfinite(figures).all():
            return _Visit(None, np.inf, np.inf)
        if point is not None and self._estimates_shape and likelihood.family.shape:
            mean = likelihood.family.mean(self._predictor(point, self._sampled))
            self._learn_of_shape(mean, likelihood.family.shape, leverage, figures[2])
        return self._visited(point, _Visit(problem, figures[0], figures[1]))

    def _learn_of_shape(self, mean: np.ndarray, alpha: float, leverage: float, score: float) -> None:
        """From all the rows' `score`: how far the sample's is off, and α itself in standard errors."""
        share = len(self._sample) / self.n
        own = shape_score(self._sample, mean, alpha, leverage)
        self._shape_gap = (score * share - own) / score_spread(mean, alpha)
        better = best_shape(self._sample, mean, leverage, self._shape_gap)
        self._shape_miss = abs(np.log(better / alpha)) * score_spread(mean, max(alpha, better)) / share**0.5

    def _reduce_blocks(
        self, basis: Basis, point: Point | None, judge: FamilyJudge
    ) -> tuple[Problem | None, np.ndarray]:
        work = partial(_reduced_block, self.design, basis, point, judge)
        shape = self.design.null_size, basis.ranks, self.n
        if not self.careful:
            gram, figures = self.all_rows.total(
                partial(work, passes.cross_products), partial(_joined_blocks, np.add)
            )
            problem = Problem.from_cross_products(gram, *shape)
            self._used_qr = False
            if problem is not None or not np.isfinite(figures).all():
                return problem, figures
        self._used_qr = True
        root, figures = self.all_rows.total(
            partial(work, passes.triangular_root), partial(_joined_blocks, joined_roots)
        )
        return Problem(root, *shape), figures

    def _first_problem(self, basis: Basis, theta: np.ndarray | None) -> Problem:
        """The working problem from which to iterate, by a sketch if one suits."""
        sketcher, judge = self.sketcher, FamilyJudge(self.likelihood, self.likelihood)
        if self._sketched is basis and self._last and self.point and self.point.basis is basis:
            return self._last[1]
        self._tilt = None
        while self.sketches(basis):
            last, self._sketched = self.point, basis
            self.point = sketcher.start(basis, theta, last, judge, self.likelihood.first_guess)
            if self.point and (problem := self._visit(basis, self.point, self.likelihood).problem):
                return problem
            if self.point is None:
                self.refuse_collinear_terms(basis)
            self.point = last
            sketcher.give_up()
        self._sketched = None
        return self._unsketched_problem(basis)

    def _visited(self, point: Point | None, visit: _Visit) -> _Visit:
        if point is self.point:
            self.deviance = visit.deviance
        if self.options.known_sigma is None and visit.problem is not None:
            return visit._replace(problem=self._above_rounding(visit.problem))
        return visit

    def _columns_of(self, basis: Basis) -> np.ndarray | None:
        """[T Z] at every row, if that is small enough to keep between passes."""
        if (
            self._sketched is basis
            or self.source is not None
            or self.n * (self.design.null_size + sum(basis.ranks)) > _MOST_KEPT_CELLS
        ):
            return None
        if self._columns is None or self._columns[0] is not basis:
            if self.point is not None and self._columns is not None and self.point.basis is self._columns[0]:
                # The last fit is about to lose its columns, and is still needed once.
                self._last_eta = self.point, self._predictor(self.point, slice(None))
            self._columns = basis, self.design.columns(basis, self.rows, self.at)
        return self._columns[1]

    def _predictor(self, point: Point, chosen: slice | np.ndarray) -> np.ndarray:
        if self._columns is not None and self._columns[0] is point.basis:
            return (self._columns[1] @ point.coefficients + self.design.known(self.rows))[chosen]
        if self._last_eta is not None and self._last_eta[0] is point:
            return self._last_eta[1][chosen]
        return passes.linear_predictor(self.design, point.basis, point.coefficients, self.rows.take(chosen))

    @property
    def _estimates_shape(self) -> bool:
        return self.options.family.name == "negative_binomial" and self.options.family.shape is None

    @cached_property
    def _sampled(self) -> np.ndarray:
        return spread(len(self.rows), _SAMPLE_ROWS)

    @cached_property
    def _sample(self) -> Rows:
        return self.rows.take(self._sampled)


def _reduced_block(
    design: Design, basis: Basis, point: Point | None, judge: FamilyJudge, reduction: Reduction, rows: Rows
) -> tuple[np.ndarray, np.ndarray]:
    """The working rows at a point, reduced, and the judge's figures."""
    if point is None:
        eta = judge.likelihood.first_guess(rows)
    else:
        eta = passes.linear_predictor(design, point.basis, point.coefficients, rows)
    weights, residuals, figures = judge(rows, eta)
    if np.isinf(figures[0]):
        return np.eye(design.null_size + sum(basis.ranks) + 1), figures
    return reduction(design, basis, replace(rows, response=eta + residuals, weights=weights)), figures


def _joined_blocks(
    combine: Callable[..., np.ndarray], first: tuple[np.ndarray, ...], second: tuple[np.ndarray, ...]
) -> tuple[np.ndarray, np.ndarray]:
    return combine(first[0], second[0]), first[1] + second[1]
