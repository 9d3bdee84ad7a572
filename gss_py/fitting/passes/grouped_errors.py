"""Eliminated random effects beside errors that are correlated, or whose variance differs by source.

A row less c times its predecessor has cross-products that are quadratic in c. So if the rows fall into few
sets with one lag and one source, three values of c for each set serve every ρ.
"""

import operator
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, reduce

import numpy as np
from scipy import sparse
from scipy.optimize import minimize

from gss_py.columns.base import Columns
from gss_py.columns.grouped import adjusted
from gss_py.columns.sampling import chunks
from gss_py.data import Rows
from gss_py.data.structure import SOURCE
from gss_py.engine.grouped import GroupedProducts
from gss_py.engine.problem import joined_roots, triangle
from gss_py.engine.solution import Solution
from gss_py.engine.variances import GroupedFit
from gss_py.fitting.passes.base import Trial
from gss_py.fitting.passes.grouped import CHUNK_CELLS, Grouped, cut, elimination_of
from gss_py.fitting.passes.whitened import LARGEST_AR1, Whitened, ar1_at, position_of
from gss_py.fitting.working import Start, WorkingProblem
from gss_py.likelihoods import Expansion, Likelihood
from gss_py.likelihoods.covariance import Errors

_MOST_SETS = 8
_FIRST_AR1 = 0.3
_WIDEST_LOG_RATIO = 25.0


class GroupedErrors(Grouped):
    _sums: tuple[Columns, Callable[[Errors], GroupedProducts]] | None = None

    def visit(self, columns: Columns, start: Start, trial: Trial | None = None) -> WorkingProblem:
        if self._sums is None or not columns.is_cut_from(self._sums[0]):
            self._sums = columns, self._summed(columns)
        under = self._sums[1]
        errors, fit = self._best(lambda own: cut(under(own), columns), start.likelihood.errors, start.theta)

        def root() -> np.ndarray:
            moved, rows = adjusted(columns, fit.elimination), replace(self.rows, weights=None)
            whiten, positions = errors.whitening(self.rows), np.arange(self.n)
            parts = (positions[part] for part in chunks(self.n, columns.width))
            blocks = (whiten(lambda some: _weighted(moved, rows.take(some)), part) for part in parts)
            return reduce(joined_roots, map(triangle, blocks))

        return self._left(
            columns, replace(start, likelihood=replace(self.likelihood, errors=errors)), fit, root
        )

    def weight(self, likelihood: Likelihood) -> float:
        return self._whitened.weight(likelihood)

    def residuals(
        self, working: WorkingProblem, fit: Solution, chosen: np.ndarray
    ) -> tuple[Rows, np.ndarray]:
        columns = adjusted(working.columns, elimination_of(working))
        return self._whitened.residuals(replace(working, columns=columns), fit, chosen)

    @cached_property
    def _whitened(self) -> Whitened:
        return Whitened(self.rows, self.likelihood, self.budget, self.fixed, False)

    @cached_property
    def _links(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each row's predecessor, its lag and its source."""
        errors, alone = self.likelihood.errors, (np.arange(self.n), np.full(self.n, np.inf))
        earlier, lags = alone if errors.ar1 is None else errors.links(self.rows)
        return earlier, lags, self.rows.structure.get(SOURCE, np.zeros(self.n)).astype(np.intp)

    def _summed(self, columns: Columns) -> Callable[[Errors], GroupedProducts]:
        """The cross-products as a function of the errors' covariance."""
        rows, (earlier, lags, sources) = self.rows, self._links
        effects = sparse.csr_array(self.grouped.at(rows).multiply(np.sqrt(rows.all_weights)[:, None]))
        parts = chunks(self.n, columns.width, CHUNK_CELLS)
        whole = np.empty((self.n, columns.width + 1))
        for part in parts:
            whole[part] = _weighted(columns, rows.take(part))

        def products(chosen: np.ndarray, own: np.ndarray, before: np.ndarray) -> GroupedProducts:
            """Of these rows times `own`, less their predecessors times `before`."""
            places = np.tile(np.arange(len(chosen)), 2), np.append(chosen, earlier[chosen])
            mixer = sparse.csr_array((np.append(own, -before), places), (len(chosen), self.n))
            mixer.eliminate_zeros()
            return self.grouped.products(columns, mixer @ effects, mixer @ whole, self.n)

        def factors(errors: Errors, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            carried = errors.carried(lags[chosen])
            variances = 1.0 if errors.variances is None else errors.variances[sources[chosen]]
            return carried, 1 / ((1 - carried**2) * variances)

        def row_by_row(errors: Errors) -> GroupedProducts:
            carried, precisions = factors(errors, everyone := np.arange(self.n))
            return products(everyone, np.sqrt(precisions), carried * np.sqrt(precisions))

        kinds = np.unique(lags, return_inverse=True)[1] * (sources.max() + 1) + sources
        firsts = np.unique(kinds, return_index=True)[1]
        if len(firsts) > _MOST_SETS or not self.options.estimates_errors:
            return row_by_row
        tables = []
        for first in firsts:
            members = np.flatnonzero(kinds == kinds[first])
            ones, nodes = np.ones(len(members)), (0.0,) if np.isinf(lags[first]) else (0.0, 1.0, -1.0)
            tables.append([products(members, ones, node * ones) for node in nodes])

        def by_sets(errors: Errors) -> GroupedProducts:
            c, precisions = factors(errors, firsts)
            shares = np.column_stack([1 - c**2, (c**2 + c) / 2, (c**2 - c) / 2]) * precisions[:, None]
            pairs = (
                zip(table, own, strict=False) for table, own in zip(tables, shares.tolist(), strict=True)
            )
            return reduce(operator.add, (sums * share for pair in pairs for sums, share in pair))

        return by_sets

    def _best(
        self, under: Callable[[Errors], GroupedProducts], errors: Errors, theta: np.ndarray | None
    ) -> tuple[Errors, GroupedFit]:
        """By quasi-Newton steps on the profile, whose slope is that at the effects' best covariances."""
        (_, lags, sources), regular, unit = self._links, errors.regular, self.n**0.5
        start, bounds = [], []
        if errors.variances is not None:
            start += np.log(errors.variances[1:] / errors.variances[0]).tolist()
            bounds += [(-_WIDEST_LOG_RATIO, _WIDEST_LOG_RATIO)] * len(start)
        if estimates_ar1 := self.options.ar1 == "estimate":
            start.append(position_of(_FIRST_AR1 if self.roots is None else errors.ar1 or 0.0, regular))
            bounds.append((position_of(-LARGEST_AR1, regular), position_of(LARGEST_AR1, regular)))

        def errors_at(place: np.ndarray) -> Errors:
            found = replace(errors, ar1=ar1_at(place[-1], regular)) if estimates_ar1 else errors
            if errors.variances is not None:
                logs = np.append(0.0, place[: len(errors.variances) - 1])
                found = replace(found, variances=np.exp(logs - logs[sources].mean()))
            return replace(found, log_det=float(np.log1p(-(found.carried(lags) ** 2)).sum()))

        best: list[tuple[float, Errors, GroupedFit]] = []

        def profile(scaled: np.ndarray) -> tuple[float, np.ndarray]:
            here = errors_at(scaled / unit)
            fit = self._searched(under(here), best[0][2].solution.theta if best else theta)
            value, held = fit.value + here.log_det, replace(self._search(None), fixed=fit.solution.theta)
            best[:] = [min([*best, (value, here, fit)], key=operator.itemgetter(0))]
            slopes = []
            for step in 1e-3 * np.eye(len(scaled)):
                there = errors_at((scaled + step) / unit)
                moved = held.at(replace(fit.elimination, products=under(there)), None)
                slopes.append((moved.value + there.log_det - value) / 1e-3)
            return value, np.array(slopes)

        if start:
            limits = {
                "gtol": max(3 * self._search(None).tolerance ** 0.5, 5e-3),
                "ftol": 1e-14,
                "maxfun": 100,
            }
            scaled = np.array(bounds) * unit
            minimize(
                profile, np.array(start) * unit, jac=True, method="L-BFGS-B", bounds=scaled, options=limits
            )
        else:
            profile(np.empty(0))
        self.roots = best[0][2].elimination.roots
        return best[0][1:]


def _weighted(columns: Columns, rows: Rows) -> np.ndarray:
    return columns.whitened(rows, Expansion.of_responses(rows))
