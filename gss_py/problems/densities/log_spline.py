"""A density whose logarithm is a spline: its values, limits and masses, and tests of its terms."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
from scipy.special import ndtri

from gss_py.columns.points import PointValues
from gss_py.columns.queries import Functionals, Query
from gss_py.data import Rows, Schema
from gss_py.engine.solution import solve
from gss_py.formula import Formula
from gss_py.inference.hypotheses import Outcome, Tester
from gss_py.posterior.base import Posterior
from gss_py.posterior.model import Model
from gss_py.posterior.prediction import over_chunks, predict
from gss_py.problems.densities.axes import Coordinate
from gss_py.problems.densities.cells import Bins
from gss_py.problems.densities.counting import Nodes, fit_counts
from gss_py.problems.densities.quadrature import Masses, Panels
from gss_py.spaces.interval import Interval
from gss_py.spaces.parametric import Jump
from gss_py.storage import require, storable

# By the number of variables: the least number of panels across the box, and the nodes in each.
_RULES = {1: (256, 8), 2: (64, 5), 3: (24, 4)}


@storable("density/log-spline")
@dataclass(frozen=True, eq=False)
class LogSpline:
    """exp(start + η) is the expected number of observations per unit of u, with η from `model`.

    `echoes` holds, for each axis that starts from a normal density, the coefficients of that start as the
    spline would fit it.
    """

    model: Model
    axes: tuple[Coordinate, ...]
    cells: Bins
    echoes: Mapping[int, np.ndarray]

    @classmethod
    def fitted(
        cls, formula: Formula, schema: Schema, axes: Sequence[Coordinate], cells: Bins, df: float | None
    ) -> "LogSpline":
        names = [variable.text for variable in formula.variables]
        nodes = Nodes.of(names, axes, cells)
        model, counts, working = fit_counts(formula, schema, nodes, df)
        echoes = {
            j: counts.smoothed(working, axis.start(nodes.rows.values[names[j]]), model.theta)
            for j, axis in enumerate(axes)
            if axis.is_bell
        }
        return cls(model, tuple(axes), cells, echoes)

    def check(self) -> None:
        require(len(self.axes) == len(self.names) == len(self.cells.edges), "its axes do not match its terms")
        width = self.model.posterior.width
        for j, echo in self.echoes.items():
            require(0 <= j < len(self.axes) and echo.shape == (width,), "its starts do not match its terms")

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_integrated"}

    @property
    def names(self) -> list[str]:
        return [variable.text for variable in self.model.design.formula.variables]

    @property
    def masses(self) -> Masses:
        return self._integrated[0]

    @property
    def log_total(self) -> float:
        return self._integrated[1]

    def log_pdf(self, points: np.ndarray) -> np.ndarray:
        """At points in x within the support, (k, d)."""
        values = predict(self.model, Query.of(self.model.design), self._rows(points)) - self.log_total
        for axis, x in zip(self.axes, points.T, strict=True):
            values += axis.start(axis.to_u(x)) + axis.log_slope(x)
        return values

    def log_error(self, points: np.ndarray) -> np.ndarray:
        """The posterior standard deviation of the log density.

        That of η also holds the Poisson variance 1/n of the total, which is independent of the shape.
        It lacks that of a start's log variance, 2/n, which acts through what the spline cannot undo.
        """
        model, n = self.model, self.cells.total

        def moments(part: Functionals) -> np.ndarray:
            variance = part.variance(model.posterior.solution, model.tail_theta)
            return np.column_stack([variance, *(part.matrix @ echo for echo in self.echoes.values())])

        variance, *undone = over_chunks(model, Query.of(model.design), self._rows(points), moments, True).T
        errors = np.sqrt((variance - 1 / n).clip(0))
        for j, part in zip(self.echoes, undone, strict=True):
            start = self.axes[j].start(self.axes[j].to_u(points[:, j])).clip(-1e100)
            errors = np.hypot(errors, np.sqrt(2 / n) * (start - part))
        return errors

    def limits(self, points: np.ndarray, level: float) -> np.ndarray:
        """The density, its standard error, and the lower and upper limits, (k, 4)."""
        log_pdf, error = self.log_pdf(points), self.log_error(points)
        multiplier = -ndtri((1 - level) / 2)
        # Where nothing was seen, the log density is very uncertain but the density is not: the finest bump
        # that the fit could make cannot hold more than a few observations.
        tallest = (
            self.masses.values / reduce(np.multiply.outer, [p.weights for p in self.masses.panels])
        ).max()
        bump = np.log(multiplier**2 * self.model.edf * tallest / self.cells.total)
        bump = bump + sum(axis.log_slope(x) for axis, x in zip(self.axes, points.T, strict=True))
        ceiling = np.maximum(log_pdf + multiplier, bump)
        logs = log_pdf, log_pdf - multiplier * error, np.minimum(log_pdf + multiplier * error, ceiling)
        pdf, lower, upper = np.exp(logs)
        return np.column_stack([pdf, pdf * error, lower, upper])

    def test(self, terms: Sequence[int], draws: int, seed: int) -> Outcome:
        """A score test: the working problem is taken at the fit without the terms."""
        model, design = self.model, self.model.design
        rest = design.formula.with_terms(
            term for k, term in enumerate(design.formula.terms) if k not in terms
        )
        nodes = Nodes.of(self.names, self.axes, self.cells)
        null, counts, _ = fit_counts(rest, design.schema, nodes)
        eta = predict(null, Query.of(null.design), nodes.rows)
        (problem, _), _ = counts.reduced(PointValues(design, model.basis), eta)
        posterior = Posterior(design, model.basis, solve(replace(problem, n=model.n), model.theta))
        at_null = replace(model, options=model.options.by("gml"), posterior=posterior)
        return Tester(at_null, draws, seed, robust=False).test(terms)

    def _rows(self, points: np.ndarray) -> Rows:
        columns = [axis.to_u(x) for axis, x in zip(self.axes, points.T, strict=True)]
        return self._rows_in_u(dict(enumerate(columns)))

    def _rows_in_u(self, columns: dict[int, np.ndarray]) -> Rows:
        return Rows.of({self.names[j]: np.clip(u, *self.axes[j].box) for j, u in columns.items()})

    @cached_property
    def _integrated(self) -> tuple[Masses, float]:
        """A term is evaluated on the grid of its own variables, which for a pair is far smaller than all."""
        design, (count, order) = self.model.design, _RULES[len(self.axes)]
        panels = tuple(Panels(axis.panels(self._knots(j), count), order) for j, axis in enumerate(self.axes))
        grid = np.meshgrid(*(own.nodes for own in panels), indexing="ij", sparse=True)
        logs = np.zeros([u.size for u in grid])
        for axis, own, u in zip(self.axes, panels, grid, strict=True):
            logs += axis.start(u) + np.log(own.weights).reshape(u.shape)
        for term in range(len(design.components)):
            used = [self.names.index(variable.text) for variable in design.variables([term])]
            places = np.broadcast_arrays(*(grid[j] for j in used))
            rows = self._rows_in_u({j: u.ravel() for j, u in zip(used, places, strict=True)})
            logs += predict(self.model, Query((term,), intercept=not term), rows).reshape(places[0].shape)
        top = logs.max()
        values = np.exp(np.subtract(logs, top, out=logs), out=logs)
        total = values.sum()
        return Masses(panels, np.divide(values, total, out=values)), float(top + np.log(total))

    def _knots(self, which: int) -> np.ndarray:
        """Where η is less than smooth along one axis."""
        design = self.model.design
        own = (j for j, inputs in enumerate(design.inputs) if [v.text for v in inputs] == [self.names[which]])
        lines = (j for j in own if isinstance(design.margins[j], Interval | Jump))
        return np.concatenate([np.empty(0), *map(self.model.posterior.knots, lines)])
