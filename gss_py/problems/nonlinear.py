"""`nonlinear`: a function, and parameters, from a forward model of the data (Wahba 8.3, 9.1, 9.6, 9.7)."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pandas as pd

from gss_py.arguments import entry_point
from gss_py.errors import DataError, FitError
from gss_py.fitting.constraints.constraint import Constraint
from gss_py.functionals.functional import Functional, is_functional, read
from gss_py.functionals.space import Space
from gss_py.options import Options
from gss_py.problems.indirect.forward import Forward
from gss_py.problems.indirect.nonlinear import checked_parameters, fit_nonlinear
from gss_py.problems.indirect.observations import Observations
from gss_py.problems.indirect.record import NonlinearRecord
from gss_py.problems.indirect.words import parameter_table
from gss_py.problems.recovery import Recovery, checked_options, constraints_on, diagnosed


class NonlinearFit(Recovery[NonlinearRecord], record=NonlinearRecord):
    """What `nonlinear` recovered. Its intervals and diagnostics are those of the last linearised problem."""

    @property
    def parameters(self) -> pd.DataFrame:
        """`estimate`, `se`, 95% `lower` and `upper`, and `p_value`. They allow for the uncertainty of f."""
        return parameter_table(self._record)

    @property
    def iterations(self) -> int:
        """The number of Gauss–Newton steps taken."""
        return self._record.steps


@entry_point
def nonlinear(
    space: str,
    forward: Callable[..., Any],
    y: Any,
    *,
    at: Any,
    start: Any = 0.0,
    parameters: Mapping[str, float] | None = None,
    jacobian: Callable[..., Any] | None = None,
    weights: Any = None,
    method: str = "gcv",
    alpha: float = 1.0,
    sigma: float | None = None,
    smoothing: float | Mapping[str, float] | pd.Series | None = None,
    bounds: tuple[float | None, float | None] | None = None,
    constraints: Constraint | Sequence[Constraint] | None = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
) -> NonlinearFit:
    """Recover f and β from y = N(f, β) + error: minimise (1/n) Σ wᵢ(yᵢ − Nᵢ)² + λ Σ θ⁻¹ ‖P f‖².

    Args:
        space: The terms of a formula, as in `inverse`.
        forward: Called as forward(f, **parameters), with f the array of the function's values `at`. It gives
            the prediction of y. Where it raises an exception or gives NaN, a shorter step is taken.
        at: The places where the model needs the function, or any `Functional` of it.
        start: The first guess of those values: one number, or one for each.
        parameters: The names of other unknowns, with their first guesses.
        jacobian: Called like `forward`. It gives the matrix ∂N/∂f, or a pair of that and the derivatives by
            the parameters, as columns or by name. What it does not give is found by differences.
        method: How smoothing is chosen on the linearised problem: "gcv", "gml", "ubr" or "discrepancy".
        weights, alpha, sigma, smoothing, bounds, constraints, missing, context: As in `inverse`.
    """
    if Options.checked(smoothing=smoothing).interpolates:
        raise FitError("smoothing=0 leaves no misfit to guide the steps. Give a small positive smoothing.")
    options = checked_options(
        method, alpha=alpha, sigma=sigma, smoothing=smoothing, bounds=bounds, missing=missing
    )
    if not callable(forward) or not (jacobian is None or callable(jacobian)):
        name, given = ("jacobian", jacobian) if callable(forward) else ("forward", forward)
        raise DataError(f"{name} must be a function of f and the parameters, not {type(given).__name__}.")
    parsed, guesses = Space.parsed(space, context), checked_parameters(parameters)
    combination = read(at if is_functional(at) else Functional.value(parsed.points("at", at)), parsed)
    observations = Observations.read(y, weights, missing)
    model = Forward(forward, jacobian, tuple(guesses), observations)
    found, estimates, steps = fit_nonlinear(
        parsed, combination, model, start, guesses, options, constraints_on(parsed, constraints)
    )
    record = NonlinearRecord.of(
        found, combination, observations, along=None, parameters=estimates, steps=steps
    )
    return NonlinearFit(diagnosed(record))._announced()
