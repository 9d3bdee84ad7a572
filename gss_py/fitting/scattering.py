"""One more pass over a fitted model's rows, for robust tests and sandwich standard errors."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import TypeVar

import numpy as np

from gss_py.columns.sampling import canonical_order, chunks
from gss_py.data import Rows
from gss_py.data.structure import CLUSTER
from gss_py.engine.problem import joined_roots, triangle
from gss_py.engine.scatter import Scatter, triangular_root
from gss_py.engine.solution import Solution
from gss_py.engine.threads import shares, side_by_side
from gss_py.errors import FitError
from gss_py.fitting.passes.profiled import copies_in, efficient_rows
from gss_py.fitting.working import Point
from gss_py.likelihoods import Expansion, Likelihood
from gss_py.likelihoods.baseline import WithBaseline
from gss_py.likelihoods.joint import Joint
from gss_py.posterior.model import Model

Total = TypeVar("Total")
Heavy = tuple[Scatter, np.ndarray]

_CHUNK_CELLS = 1_000_000


@dataclass(frozen=True, eq=False)
class WorkingRows:
    """The whitened rows of the working problem about a point. For `counted`, see `efficient_rows`."""

    likelihood: Likelihood
    point: Point
    counted: bool = False

    @classmethod
    def at_fit(cls, model: Model) -> "WorkingRows":
        return cls(model.likelihood, Point(model.posterior.columns, model.posterior.coefficients))

    def total(
        self, model: Model, work: Callable[[Scatter], Total], join: Callable[[Total, Total], Total]
    ) -> Total:
        """`work` on a few whole units at a time, with the results joined. Both can be pickled."""
        own = replace(self, counted=model.options.vcov == "model")
        of_block, source = partial(own._of_block, work, join), model.observed.source
        if model.is_sampled and source is not None:
            return source.total(of_block, join)
        rows = model.training_rows("resampling the residuals")
        if model.is_sampled:
            raise FitError(
                "This model has only a sample of its rows, and resampling needs all. Fit it again."
            )
        # Sums do not depend on the order, but among a few tied rows a test's draws would.
        return of_block(rows.take(canonical_order(rows)) if len(rows) <= model.budget.many_rows else rows)

    def _of_block(
        self, work: Callable[[Scatter], Total], join: Callable[[Total, Total], Total], rows: Rows
    ) -> Total:
        build, width, errors = self._builder(rows), self.point.columns.width, self.likelihood.errors
        pieces = partial(
            chunks, width=width, cells=len(rows) * width * 32 if errors.is_given else _CHUNK_CELLS
        )

        def scatter(units: tuple[np.ndarray, np.ndarray | None]) -> Scatter:
            positions, sizes = units
            if (count := self.likelihood.predictors) > 1:
                # A row's predictors are one unit.
                sizes = count * (np.ones(len(positions), dtype=int) if sizes is None else sizes)
            if sizes is None or sizes[0] <= width + 1:
                return Scatter.of(build(positions), sizes)
            root = reduce(joined_roots, (triangle(build(positions[part])) for part in pieces(len(positions))))
            return Scatter.of(root, np.array([len(root)]))

        parts = list(_whole_units(rows, pieces, (width + 1) // self.likelihood.predictors))
        totals = side_by_side(
            lambda share: reduce(join, (work(scatter(units)) for units in share)), shares(parts), long=True
        )
        return reduce(join, totals)

    def _builder(self, rows: Rows) -> Callable[[np.ndarray], np.ndarray]:
        columns, likelihood = self.point.columns, self.likelihood
        if isinstance(likelihood, WithBaseline):
            return efficient_rows(likelihood, self.point, rows, self.counted)

        def build(positions: np.ndarray) -> np.ndarray:
            some = rows.take(positions)
            if likelihood.is_least_squares:
                return columns.whitened(some, Expansion.of_responses(some))
            block = columns.block(some, 1)
            eta = (block[:, :-1] @ self.point.coefficients).reshape(-1, len(some)).T + columns.known(some)
            whitened = columns.whitened(some, likelihood.expand(some, eta), block)
            if self.counted and isinstance(likelihood, Joint) and likelihood.counts_rows:
                # Each of a row's copies is independent, and has its own small leverage.
                shrunk = (
                    whitened[:, :-1]
                    * (1 - np.tile(copies_in(rows)[positions], eta.shape[1]) ** -0.5)[:, None]
                )
                whitened -= np.column_stack([shrunk, shrunk @ self.point.coefficients])
            return whitened.reshape(-1, len(some), block.shape[1]).swapaxes(0, 1).reshape(block.shape)

        if likelihood.errors.is_independent:
            return build
        return partial(likelihood.errors.whitening(replace(rows, weights=None)), build)


def _whole_units(
    rows: Rows, pieces: Callable[[int], list[slice]], large: int
) -> Iterator[tuple[np.ndarray, np.ndarray | None]]:
    """The positions of some rows, with the sizes of their clusters. One above `large` comes alone."""
    if CLUSTER not in rows.structure:
        yield from ((np.arange(*part.indices(len(rows))), None) for part in pieces(len(rows)))
        return
    labels = rows.structure[CLUSTER].astype(np.intp)
    sizes = np.bincount(labels)
    order = np.lexsort([labels, sizes[labels]])
    sizes = np.sort(sizes[sizes > 0])
    starts = np.cumsum(sizes) - sizes
    batches = np.where(sizes > large, -1 - np.arange(len(sizes)), starts // pieces(len(rows))[0].stop)
    cuts = np.flatnonzero(np.diff(batches)) + 1
    yield from zip(np.split(order, starts[cuts]), np.split(sizes, cuts), strict=True)


@dataclass(frozen=True, eq=False)
class _Sifter:
    """Keeps the units that could sway a test, up to `most` rows, and sums up the others at a fit.

    A row's leverage is judged by its share of each column's sum of squares, which is cheap.
    """

    coefficients: np.ndarray
    precisions: np.ndarray
    variance: float
    most: int

    def start(self, scatter: Scatter) -> tuple[Heavy, np.ndarray | float]:
        rows, errors = scatter.rows[:, :-1], scatter.residuals(self.coefficients)
        sway = np.einsum("ij,ij,j->i", rows, rows, self.precisions) * (1 + errors**2 / self.variance)
        return self.join(((scatter, scatter.sums(sway)), 0.0))

    def join(self, *totals: tuple[Heavy, np.ndarray | float]) -> tuple[Heavy, np.ndarray | float]:
        parts, meat = [part for part, _ in totals], sum(own for _, own in totals)
        sway, sizes = np.concatenate([own for _, own in parts]), [own.sizes for own, _ in parts]
        order, kept = np.argsort(-sway, kind="stable"), np.empty(len(sway), dtype=bool)
        kept[order] = np.cumsum(np.concatenate(sizes)[order]) <= self.most
        heavy, cuts = [], np.cumsum([len(own) for own in sizes])[:-1]
        for (scatter, _), chosen in zip(parts, np.split(kept, cuts), strict=True):
            if not chosen.all():
                light = scatter.take(~chosen)
                scores = light.scores(light.residuals(self.coefficients))
                meat = meat + scores.T @ scores
            heavy.append(scatter.take(chosen))
        return (Scatter.joined(heavy), sway[kept]), meat


def scatter_of(model: Model, rows: WorkingRows, fit: Solution, coefficients: np.ndarray) -> Scatter:
    """All the units, if they are few. Otherwise most are summed up at these `coefficients`, of this `fit`."""
    budget, problem = model.budget, model.problem
    most = budget.flipped_rows * model.design.predictors
    if model.options.clusters:
        most = max(most, budget.kept_cells // (problem.width + 1))
    variance = max(fit.penalised_rss / problem.n, 1e-290)
    sifter = _Sifter(coefficients, 1 / problem.squares.clip(1e-290), variance, most)
    (scatter, _), meat = rows.total(model, sifter.start, sifter.join)
    if not isinstance(meat, np.ndarray):
        return scatter
    return replace(scatter, rest=triangular_root(meat * (problem.n / max(fit.residual_df, 1.0))))


def for_saving(model: Model, with_rows: bool) -> Model:
    """With what robust tests need of the rows that a file will lack."""
    scatter = model.observed.scatter
    if (with_rows and not model.is_sampled) or not (model.has_data or (scatter and len(scatter.rows))):
        return model
    fit = model.gml_solution
    if model.has_data:
        scatter = scatter_of(model, WorkingRows.at_fit(model), fit, fit.coefficients)
    if scatter is not None and not with_rows:
        # These residuals are the full model's, which absorbs some of what is tested, so they are left out.
        left_out, unseen = scatter.restored(fit, 1.0)
        rest = np.vstack([scatter.rest, scatter.scores(left_out), model.sigma * unseen])
        scatter = Scatter(scatter.rows[:0], scatter.sizes[:0], triangle(rest))
    return model.observing(scatter=scatter)
