"""From a forward model and observed values to a model of f, and estimates of the parameters."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from gss_py.errors import DataError, FitError
from gss_py.fitting.constraints.constraint import Constraint
from gss_py.functionals.operator import Operator
from gss_py.functionals.sources import Combination
from gss_py.functionals.space import Space, real_array
from gss_py.options import Options
from gss_py.posterior.model import Model
from gss_py.problems.indirect.forward import Forward, Undefined
from gss_py.problems.indirect.gauss_newton import ForwardProblem, GaussNewton
from gss_py.problems.indirect.linear import Recovered, on_fine_enough_mesh
from gss_py.problems.indirect.observations import Observations
from gss_py.problems.indirect.solver import Solver
from gss_py.storage import require, storable

# Without a Jacobian each feature costs two runs of the model at every step.
_FIRST_RANK = 32


@storable("indirect/parameters")
@dataclass(frozen=True, eq=False)
class Parameters:
    """They are `known` + `rows`·(d, b), plus an independent error whose `covariance` is over σ²."""

    names: tuple[str, ...]
    known: np.ndarray
    rows: np.ndarray
    covariance: np.ndarray

    def estimate(self, model: Model) -> np.ndarray:
        return self.known + self.rows @ model.posterior.coefficients

    def check(self) -> None:
        size = len(self.names)
        shapes = self.known.shape, self.rows.shape[:1], self.covariance.shape
        require(shapes == ((size,), (size,), (size, size)), "its parameters do not match their names")


def checked_parameters(given: Any) -> dict[str, float]:
    if given is None:
        return {}
    if not hasattr(given, "items"):
        raise DataError(
            f"parameters={given!r:.60} will not do: map names to starting values, as in {{'rate': 1}}."
        )
    for name, value in given.items():
        if not isinstance(name, str) or not isinstance(value, Real) or not np.isfinite(float(value)):
            raise DataError(f"parameters gives {value!r:.60} for {name!r}. Give each name one finite number.")
    return {name: float(value) for name, value in given.items()}


def fit_nonlinear(
    space: Space,
    at: Combination,
    forward: Forward,
    start: Any,
    parameters: Mapping[str, float],
    options: Options,
    constraints: Sequence[Constraint],
) -> tuple[Recovered, Parameters, int]:
    """The last result is the number of Gauss–Newton steps."""
    observations, values = forward.observations, real_array("start", start).ravel()
    if len(values) not in (1, at.size):
        raise DataError(
            f"start has {len(values):,} values and at has {at.size:,}. Give one for each, or one for all."
        )
    limits = _limits(space, at, options)
    point = np.append(np.broadcast_to(values, at.size).clip(*limits), list(parameters.values()))
    try:
        output = forward(point)
    except Undefined as error:
        raise FitError(
            f"At the start, {error}. It is called as "
            f"forward({', '.join(['f', *(f'{n}=...' for n in parameters)])}) with f of shape ({at.size},). "
            "Correct it, or give other values in start= or parameters=."
        ) from error.__cause__
    forward.refuse_wrong_jacobian(point, output)
    results = []

    def fit(operator: Operator) -> tuple[Model, Callable[[np.ndarray], np.ndarray]]:
        make = partial(GaussNewton, forward, point, limits)
        solver = Solver(at, operator, observations, constraints, make, _FIRST_RANK, len(parameters), False)
        model, row_pass, estimate = solver.fit(options)
        working = estimate.working
        assert isinstance(row_pass, GaussNewton) and isinstance(working, ForwardProblem)
        found = Parameters(forward.names, *working.parameter_rows())
        output, reached = (
            (working.output, np.inf) if estimate.pirls_converged else (None, row_pass.least_deviance)
        )
        results.append((found, row_pass.steps, reached))
        return model, partial(_observe, forward, output, found.estimate(model))

    found = on_fine_enough_mesh(space, at, observations, fit)
    estimated, steps, reached = results[-1]
    _refuse_runaway(found, observations, reached)
    return found, estimated, steps


def _refuse_runaway(found: Recovered, observations: Observations, reached: float) -> None:
    """Where the model is nearly flat, the last linear problem can look solved far from where it holds.

    Or the steps go round: at the sum of squares that they `reached`, the criterion sees no use for detail.
    """
    model, y, scale = found.model, observations.rows.y, observations.root_weights
    actual, promised = np.square((y - found.fitted) * scale).sum(), min(model.posterior.rss, reached)
    if actual - promised > (model.edf + 4) * model.sigma**2 + 1e-8 * np.square(y * scale).sum():
        raise FitError(
            f"The steps did not end at a fit: the residual sum of squares is {actual:.4g}, where "
            f"{promised:.4g} seemed within reach. The function may be running off to where forward "
            "hardly depends on it. Give bounds=, smoothing= or another start, or check the model."
        )


def _limits(space: Space, at: Combination, options: Options) -> tuple[float, float]:
    """What bounds= and shape="positive" say of the values that the model is given."""
    if at.points is None:
        return -np.inf, np.inf
    lower, upper = options.bounds or (-np.inf, np.inf)
    return max(lower, 0.0) if "positive" in space.formula.shapes else lower, upper


def _observe(
    forward: Forward, last: np.ndarray | None, parameters: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """`last` is the output at the last point, if the steps converged there."""
    try:
        return forward(np.append(values, parameters))
    except Undefined as error:
        if last is not None:
            # The estimate is on the edge of the model's domain, and the last step was of no size.
            return last
        raise FitError(
            f"The best fit seems to lie where the model has no value: {error}, and shorter steps lead only "
            "to the edge of that region. Keep the function out of it with bounds= or shape=, let the "
            "function or the parameter be a logarithm, or give another start."
        ) from error.__cause__
