"""The pass for random effects that are eliminated. REML finds their covariances on each working problem.

A point's `parameters` are the effects b, and a working problem's deviance includes their penalty.
"""

import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np
from scipy import sparse

from gss_py.budget import Budget
from gss_py.columns.base import Columns
from gss_py.columns.grouped import GroupedColumns, adjusted
from gss_py.columns.layout import MOST_COLUMNS
from gss_py.columns.sampling import chunks
from gss_py.data import Rows
from gss_py.data.source import Source, with_sums
from gss_py.engine.grouped import Elimination, GroupedProducts
from gss_py.engine.problem import gram_or_qr, joined_roots, triangle
from gss_py.engine.solution import Solution
from gss_py.engine.variances import EffectsPosterior, GroupedFit, VarianceSearch, level_weights, with_effects
from gss_py.errors import FitError, listing, option
from gss_py.fitting.laplace import information_slopes
from gss_py.fitting.passes.base import RowPass, Trial
from gss_py.fitting.passes.direct import Expander
from gss_py.fitting.working import FINAL, ROUGH, Point, Start, WorkingProblem
from gss_py.likelihoods import Expansion, Likelihood
from gss_py.options import Options
from gss_py.posterior.model import Deviances

CHUNK_CELLS = 3_000_000
# The signal-to-noise ratio of a level's effect from which the search starts.
_FIRST_RATIO = 3.0
# The multiples of that standard deviation which are also tried for curves.
_ROUGHER = 10.0, 100.0, 1000.0


@dataclass(frozen=True, eq=False, kw_only=True)
class GroupedWorking(WorkingProblem):
    fit: GroupedFit


@dataclass(frozen=True, eq=False)
class _Reducer:
    """Sums over a block of rows, about a point. The `last` fit, on its columns, gives the variance of η."""

    grouped: GroupedColumns
    columns: Columns
    point: Point | None
    expander: Expander
    n: int
    last: tuple[Columns, GroupedFit] | None

    def products(self, rows: Rows) -> tuple[GroupedProducts, np.ndarray]:
        parts = (rows.take(part) for part in chunks(len(rows), self.columns.width, CHUNK_CELLS))
        return reduce(partial(with_sums, operator.add), map(self._of_chunk, parts))

    def triangle(self, elimination: Elimination, rows: Rows) -> np.ndarray:
        return adjusted(self.columns, elimination).triangle(rows, self._expanded(rows)[0])

    def _expanded(self, rows: Rows) -> tuple[Expansion, np.ndarray]:
        if self.point is None:
            return self.expander(rows, self.expander.likelihood.start(rows))
        return self.expander(rows, _predictor(self.grouped, self.point, rows))

    def _of_chunk(self, rows: Rows) -> tuple[GroupedProducts, np.ndarray]:
        (expansion, figures), likelihood = self._expanded(rows), self.expander.likelihood
        block, effects = self.columns.block(rows, 1), self.grouped.at(rows)
        pulls = None
        if self.last and self.point and np.isfinite(expansion.deviance) and not likelihood.floor:
            (columns, fit), slopes = self.last, information_slopes(likelihood, rows, expansion.eta).ravel()
            own, loadings = block[:, :-1], effects @ fit.elimination.scale
            moved = own if columns is self.columns else columns.block(rows)
            moved = moved - loadings @ fit.elimination.slopes[:, :-1]
            slopes *= fit.solution.variance(moved) + fit.elimination.variance(loadings)
            pulls = np.append(slopes @ effects, slopes @ own)
        if expansion.roots is not None:
            effects = sparse.csr_array(effects.multiply(expansion.roots[:, 0]))
        whitened = self.columns.whitened(rows, expansion, block)
        products = self.grouped.products(self.columns, effects, whitened, self.n)
        return products if pulls is None else replace(products, pulls=pulls), figures


def _predictor(grouped: GroupedColumns, point: Point, rows: Rows) -> np.ndarray:
    eta = point.columns.times(point.coefficients, rows)
    return eta + (grouped.at(rows) @ point.parameters)[:, None] if point.parameters.size else eta


class Grouped(RowPass):
    """`fixed` is θ where the user holds it. `roots` are the covariances last found, where a search starts."""

    roots: tuple[np.ndarray, ...] | None = None
    _precision = FINAL
    _kept: tuple[Columns, GroupedProducts] | None = None

    def __init__(
        self,
        rows: Rows,
        likelihood: Likelihood,
        budget: Budget,
        source: Source | None,
        grouped: GroupedColumns,
        fixed: np.ndarray,
        options: Options,
    ) -> None:
        super().__init__(rows, likelihood, budget, source)
        self.grouped, self.fixed, self.options = grouped, fixed, options

    def begin(self, columns: Columns, start: Start, precision: float) -> WorkingProblem:
        """A search starts where REML is best in θ and the covariances together. The final fit holds θ."""
        last, rougher = start.working, self._precision >= ROUGH > precision
        self._precision = precision
        if isinstance(last, GroupedWorking) and last.columns is columns and start.theta is not None:
            is_current = not rougher and np.allclose(last.fit.solution.theta, start.theta, 1e-3, 0.0)
            if is_current or not self.is_quadratic:
                return replace(last, theta=start.theta)
        working = self._begin(columns, start)
        assert isinstance(working, GroupedWorking)
        return working if start.theta is not None else replace(working, theta=working.fit.solution.theta)

    def visit(self, columns: Columns, start: Start, trial: Trial | None = None) -> WorkingProblem | None:
        before = likelihood = start.likelihood
        point, last = start.point, trial.last if trial else start.working
        earlier = (last.columns, last.fit) if isinstance(last, GroupedWorking) else None
        if trial and earlier and point and before.estimated:
            leverage = 1 - with_effects(earlier[1].elimination, trial.solution).residual_df / self.n
            likelihood = before.updated(self.rows, _predictor(self.grouped, point, self.rows), leverage)
        reducer = _Reducer(self.grouped, columns, point, Expander(likelihood, before), self.n, earlier)
        products, figures = self._products(reducer)
        effects = point.parameters if point and point.parameters.size else np.zeros(self.grouped.size)
        if not np.isfinite(figures).all():
            return None
        if trial and earlier and not trial.accepts(figures[1] + earlier[1].elimination.penalty(effects)):
            return None
        fit = self._searched(products, start.theta)

        def root() -> np.ndarray:
            return self.source.total(partial(reducer.triangle, fit.elimination), joined_roots)

        working = self._left(columns, replace(start, likelihood=likelihood), fit, root)
        if self.is_quadratic:
            return working
        drift, deviance = np.inf, figures[0] + fit.elimination.penalty(effects)
        if working.here is not None:
            step = self.aim(working, working.here.coefficients).parameters - effects
            drift = np.sqrt(max(step @ (products.effects @ step), 0.0)) / self.noise(working, fit.solution)
        return replace(working, deviance=deviance, drift=drift)

    def tolerance(self, working: WorkingProblem, precision: float) -> float:
        """The covariances converge only linearly, and are not worth knowing to rounding."""
        return max(super().tolerance(working, precision), 1e-7)

    def aim(self, working: WorkingProblem, coefficients: np.ndarray) -> Point:
        elimination = elimination_of(working)
        return Point(working.columns, coefficients, elimination.scale @ elimination.scaled(coefficients))

    def restart(self, working: WorkingProblem, coefficients: np.ndarray, theta: np.ndarray) -> Start:
        return Start(working.likelihood, self.aim(working, coefficients), theta)

    def refuge(self, working: WorkingProblem) -> tuple[Point, float]:
        point, deviance = super().refuge(working)
        return replace(point, parameters=np.zeros(self.grouped.size)), deviance

    def laplace_correction(self, working: WorkingProblem, fit: Callable[[], Solution]) -> np.ndarray | None:
        elimination = elimination_of(working)
        return elimination.correction[0] if elimination.products.pulls.any() else None

    def residuals(
        self, working: WorkingProblem, fit: Solution, chosen: np.ndarray
    ) -> tuple[Rows, np.ndarray]:
        columns = adjusted(working.columns, elimination_of(working))
        return super().residuals(replace(working, columns=columns), fit, chosen)

    def deviances(self, working: WorkingProblem, fit: Solution) -> Deviances:
        if self.is_quadratic:
            return Deviances()
        elimination = elimination_of(working)
        columns = adjusted(working.columns, elimination)
        point = working.point and replace(working.point, columns=columns)
        return super().deviances(
            replace(working, columns=columns, point=point), with_effects(elimination, fit)
        )

    def _products(self, reducer: _Reducer) -> tuple[GroupedProducts, np.ndarray]:
        """With the deviances of an `Expander`. Those of least squares serve again."""
        if self._kept and reducer.columns.is_cut_from(self._kept[0]):
            return cut(self._kept[1], reducer.columns), np.zeros(3)
        self._kept = None
        products, figures = self.source.total(reducer.products, partial(with_sums, operator.add))
        self._kept = (reducer.columns, products) if self.is_quadratic else None
        return products, figures

    def _search(self, theta: np.ndarray | None) -> VarianceSearch:
        fixed = theta if self._precision == FINAL and theta is not None else self.fixed
        precise = 1e-7 if self.n <= self.budget.precise_search_rows else 1e-4
        tolerance = 0.1 if self._precision >= ROUGH else precise
        return VarianceSearch(self.grouped.free, fixed, self.options.known_sigma, tolerance)

    def _searched(self, products: GroupedProducts, theta: np.ndarray | None) -> GroupedFit:
        search, is_first = self._search(theta), self.roots is None
        start = Elimination(products, self.grouped.batches, self.roots or ())
        if is_first:
            self._refuse_too_linked(products)
            start = replace(start, roots=self._first_roots(start))
        fit = search.at(start, theta)
        if is_first:
            self._refuse_redundant(fit)
            fit = self._best_roughness(search, fit)
        fit = search.descend(fit, is_first)
        self.roots = fit.elimination.roots
        return fit

    def _left(
        self, columns: Columns, start: Start, fit: GroupedFit, root: Callable[[], np.ndarray]
    ) -> GroupedWorking:
        """The problem that elimination leaves. `root` is that of the adjusted rows, and u adds its own."""
        elimination = fit.elimination
        reduced = gram_or_qr(
            lambda: elimination.gram.clip(np.where(np.eye(columns.width + 1), 0.0, -np.inf)),
            lambda: joined_roots(root(), triangle(elimination.slopes)),
            columns.null_size,
            columns.ranks,
            self.n,
            self.by_qr,
        )
        working = replace(self._working(columns, start, reduced, 0.0), converged=fit.converged)
        return GroupedWorking(**vars(working), fit=fit)

    def _first_roots(self, start: Elimination) -> tuple[np.ndarray, ...]:
        grouped = self.grouped
        return tuple(
            np.eye(own.positions.shape[1]) * np.sqrt(_FIRST_RATIO / weight if free else item.held[batch[0]])
            for own, weight, free, (item, batch) in zip(
                grouped.batches, level_weights(start), grouped.free, grouped.owners, strict=True
            )
        )

    def _best_roughness(self, search: VarianceSearch, fit: GroupedFit) -> GroupedFit:
        """Curves with only fine detail lie in a far valley, which no descent from smooth ones would find."""
        owners, first = zip(self.grouped.owners, self.grouped.free, strict=True), fit.elimination
        curved = [free and batch[0] not in item.unpenalised for (item, batch), free in owners]
        for factor in _ROUGHER * any(curved):
            roots = tuple(root * factor**own for root, own in zip(first.roots, curved, strict=True))
            other = search.at(replace(first, roots=roots), fit.solution.theta)
            fit = other if other.value < fit.value else fit
        return fit

    def _refuse_too_linked(self, products: GroupedProducts) -> None:
        if sum(sets.size * sets.shape[1] for sets in products.linked) <= MOST_COLUMNS**2:
            return
        design, factors = self.grouped.design, self.grouped.factors[bool(products.leading) :]
        labels = listing(design.components[item.term].label for items in factors for item in items)
        remedy = (
            "Merge levels, or drop a random slope or term"
            if products.leading
            else f"Keep each series of errors within one level of the largest factor, by {option('groups')}"
        )
        raise FitError(
            f"{labels} has {products.linked[-1].shape[1]:,} effects that are linked by the rows they share, "
            f"and must be solved together; the limit is {MOST_COLUMNS:,}. {remedy}."
        )

    def _refuse_redundant(self, fit: GroupedFit) -> None:
        effects, grouped = EffectsPosterior.of(fit.elimination, fit.solution), self.grouped
        for batch, free, (item, _) in zip(grouped.batches, grouped.free, grouped.owners, strict=True):
            if free and np.linalg.eigvalsh(effects.influences(batch.positions).mean(axis=0))[0] < 1e-10:
                raise FitError(
                    f"{grouped.design.components[item.term].label} has effects that the fixed terms can "
                    "already fit without a penalty, as when its factor is also a term of its own. Remove "
                    "one of them."
                )


def elimination_of(working: WorkingProblem) -> Elimination:
    assert isinstance(working, GroupedWorking)
    return working.fit.elimination


def cut(products: GroupedProducts, columns: Columns) -> GroupedProducts:
    """For columns that have only the leading features of each subspace."""
    if products.ranks == columns.ranks:
        return products
    starts = products.null_size + np.cumsum([0, *products.ranks])
    features = (start + np.arange(rank) for start, rank in zip(starts, columns.ranks, strict=False))
    return products.on(
        np.concatenate([np.arange(products.null_size), *features]), columns.null_size, columns.ranks
    )
