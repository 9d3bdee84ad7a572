"""From linear functionals and their observed values to a model, with a check of the quadrature."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from gss_py.budget import Budget
from gss_py.columns.queries import Query
from gss_py.fitting.constraints.constraint import Constraint
from gss_py.fitting.passes.base import RowPass
from gss_py.fitting.passes.direct import InMemory
from gss_py.fitting.regression import fit_model
from gss_py.functionals.mesh import CELLS, MOST_CELLS
from gss_py.functionals.operator import Operator
from gss_py.functionals.sources import Combination
from gss_py.functionals.space import Space
from gss_py.notes import Note
from gss_py.options import Options
from gss_py.posterior.model import Model
from gss_py.posterior.prediction import predict
from gss_py.problems.indirect.observations import Observations
from gss_py.problems.indirect.solver import Solver, training_at

# Errors of quadrature matter above this share of the noise, and this share of the values themselves.
_NEGLIGIBLE, _ROUNDING = 0.1, 1e-6


@dataclass(frozen=True, eq=False)
class Recovered:
    """`error` is the largest error of quadrature in a fitted value, on a mesh of `cells`."""

    model: Model
    fitted: np.ndarray
    cells: int
    error: float = 0.0


def fit_linear(
    space: Space,
    combination: Combination,
    observations: Observations,
    options: Options,
    constraints: Sequence[Constraint],
) -> Recovered:
    rows, points = observations.rows, combination.points
    if points is not None:
        # Plain values are a regression, which has faster solvers.
        training = training_at(space, points, rows.y, rows.weights)
        model = fit_model(
            space.formula, training._replace(dropped=observations.dropped), options, constraints
        )
        return Recovered(model, predict(model, Query.of(model.design), training.rows), 0)

    def row_pass(usable: np.ndarray) -> RowPass:
        by_qr = InMemory(rows, options.family, Budget())
        by_qr.use_qr()
        return by_qr

    def fit(operator: Operator) -> tuple[Model, Callable[[np.ndarray], np.ndarray]]:
        rank = int(np.clip(len(rows), 48, 160))
        solver = Solver(combination, operator, observations, constraints, row_pass, rank)
        return solver.fit(options)[0], lambda values: values

    return on_fine_enough_mesh(space, combination, observations, fit)


def on_fine_enough_mesh(
    space: Space,
    combination: Combination,
    observations: Observations,
    fit: Callable[[Operator], tuple[Model, Callable[[np.ndarray], np.ndarray]]],
) -> Recovered:
    """Refine the mesh until another, whose edges and nodes all differ, gives the same fitted values.

    `fit` gives the model, and what turns the functionals' values into those of the observations.
    """
    cells = CELLS.get(len(space.columns), 0)
    if len(space.columns) == 1 and not combination.has_kernel:
        # Many narrow averages can show fine detail, and without a kernel a fine mesh costs little.
        cells = max(cells, min(combination.size // 4, MOST_CELLS[1]))
    while True:
        operator = Operator.of(combination, space, cells)
        model, observe = fit(operator)
        whole = Query.of(model.design)
        fitted = observe(predict(model, whole, operator.on(model.design)))
        if not operator.cells:
            return Recovered(model, fitted, cells)
        other = Operator.of(combination, space, 3 * cells // 4 - 1)
        errors = np.abs(observe(predict(model, whole, other.on(model.design))) - fitted)
        noise = model.sigma / observations.root_weights
        doubtful = errors > np.maximum(_NEGLIGIBLE * noise, _ROUNDING * np.abs(fitted).max())
        if not doubtful.any() or cells >= MOST_CELLS[len(space.columns)]:
            break
        cells = min(4 * cells, MOST_CELLS[len(space.columns)])
    notes = operator.notes
    if doubtful.any():
        notes.append(
            Note(
                "quadrature_error",
                f"Quadrature is in error by up to {errors[doubtful].max():.2g} in {doubtful.sum():,} of the "
                "fitted values, which is not small beside the noise. Give the kernel's jumps and "
                "singularities as limits, adding up the parts, or give your own weights with "
                "Functional.matrix.",
            )
        )
    model = model.with_notes(notes)
    return Recovered(model, fitted, cells, float(errors.max()))
