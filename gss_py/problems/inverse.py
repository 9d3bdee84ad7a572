"""`inverse`: a function from noisy linear functionals of it (Wahba 1.3, and chapters 7 and 8)."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from gss_py.arguments import entry_point
from gss_py.errors import DataError
from gss_py.fitting.constraints.constraint import Constraint
from gss_py.functionals.functional import Functional, read
from gss_py.functionals.space import Space
from gss_py.problems.indirect.linear import fit_linear
from gss_py.problems.indirect.observations import Observations
from gss_py.problems.indirect.record import InverseRecord
from gss_py.problems.recovery import Recovery, checked_options, constraints_on, diagnosed


class InverseFit(Recovery[InverseRecord], record=InverseRecord):
    """A function recovered by `inverse`. It is immutable, and needs its kernels no more."""


@entry_point
def inverse(
    space: str,
    observed: Functional | Sequence[Functional],
    y: Any,
    *,
    weights: Any = None,
    method: str = "gml",
    alpha: float = 1.0,
    sigma: float | None = None,
    smoothing: float | Mapping[str, float] | pd.Series | None = None,
    df: float | None = None,
    bounds: tuple[float | None, float | None] | None = None,
    constraints: Constraint | Sequence[Constraint] | None = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
) -> InverseFit:
    """Recover f from yᵢ = Lᵢf + error: minimise (1/n) Σ wᵢ(yᵢ − Lᵢf)² + λ Σ θ_β⁻¹ ‖P_β f‖².

    Args:
        space: The terms of a formula, such as "s(x, domain=(0, 1))", "s(x, y)" or "density ~ s(r)".
        observed: The Lᵢ, as a `Functional` or a list of them.
        y: Their observed values, in the same order.
        weights: Precisions, one for each observation. A zero drops it.
        method: How smoothing is chosen: "gml", "gcv", "ubr" or "discrepancy".
        bounds, constraints: Limits on f, as in `ssanova`. A constraint's `at` may be a `Functional`, and
            a term may have a shape=.
        alpha, sigma, smoothing, df, missing, context: As in `ssanova`.
    """
    options = checked_options(
        method, alpha=alpha, sigma=sigma, smoothing=smoothing, df=df, bounds=bounds, missing=missing
    )
    parsed = Space.parsed(space, context)
    combination, observations = read(observed, parsed), Observations.read(y, weights, missing)
    if combination.size != observations.dropped.total:
        raise DataError(
            f"There are {combination.size:,} functionals and {observations.dropped.total:,} values of y. "
            "Give one value for each."
        )
    combination = combination.take(observations.kept)
    found = fit_linear(parsed, combination, observations, options, constraints_on(parsed, constraints))
    along = combination.abscissa(parsed.columns)
    return InverseFit(diagnosed(InverseRecord.of(found, combination, observations, along=along)))._announced()
