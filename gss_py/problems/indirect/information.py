"""How much indirect observations tell of f (Wahba 8.2), and how much f depends on the choice of λ (8.4)."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from gss_py.columns.queries import Query
from gss_py.data import Rows
from gss_py.engine.newton import ceiling
from gss_py.engine.search import Tuning
from gss_py.engine.solution import Solution, solve
from gss_py.posterior.model import Model
from gss_py.posterior.prediction import functionals
from gss_py.spaces.basis import KernelSections

# Singular values below this share of the largest are errors of rounding or of quadrature.
_RESOLVED = 1e-10
# On the scale of a deviance, the data cannot tell fits apart that are this close.
_AS_GOOD = 2.0
_DECADES, _STEPS_IN_A_DECADE = 6, 4
_LARGE_SHARE, _MANY_ERRORS = 0.25, 2.0


def eigenvalue_table(model: Model) -> pd.DataFrame:
    """The eigenvalues λ_ν of Q₂′ΣQ₂, with the largest θ as 1, and what the fit makes of each direction.

    The signal is judged by GML. Other criteria, above all under constraints, can be level over decades of θ.
    """
    problem, known = model.problem, model.options.known_sigma
    tuning = Tuning.by_gml(problem, known)
    by_gml = model.gml_solution if known is None else tuning.choose(problem).solution
    shape = problem.proportions(by_gml.theta)
    axes, singular = problem.demmler_reinsch(shape / (shape.max(initial=0.0) or 1.0))
    ratio = by_gml.theta.max(initial=0.0) * singular**2
    count = int(np.sum(singular > _RESOLVED * singular.max(initial=0.0)))
    if not isinstance(model.basis, KernelSections) and sum(problem.ranks) < problem.n - problem.null_size:
        # The last eigenvalues of a truncated basis are too small.
        count = min(count, max(3 * sum(problem.ranks) // 4, int(np.sum(ratio > 0.1))))
    own, scale = problem.demmler_reinsch(model.theta)
    columns = {
        "eigenvalue": singular**2,
        "signal_to_noise": ratio,
        "kept": np.square(axes.T @ own) @ (scale**2 / (1 + scale**2)),
        "z": np.abs(problem.scores(axes)) / tuning.criterion.sigma(by_gml),
    }
    return pd.DataFrame(columns, pd.RangeIndex(1, len(singular) + 1, name="direction")).iloc[:count]


@dataclass(frozen=True)
class Sensitivity:
    """Among the λ that the criterion rates as good as the one chosen, and GML's: the largest root mean square
    change in f, and the spread and the typical standard error of the smoothest such f."""

    change: float
    spread: float
    error: float

    @property
    def is_large(self) -> bool:
        return self.change > max(_LARGE_SHARE * self.spread, _MANY_ERRORS * self.error)


def sensitivity(model: Model, grid: Rows) -> Sensitivity | None:
    """Over the places in `grid`. None unless a criterion chose λ for a free fit."""
    problem, tuning = model.problem, model.tuning
    free = tuning.free(problem)
    if not free.any() or tuning.has_target or model.is_constrained:
        return None
    shape, criterion = problem.proportions(model.theta), tuning.criterion
    chosen = solve(problem, model.theta)
    limit, fits = criterion.value(chosen) + _AS_GOOD, [chosen]
    # A chance minimum of GCV can be deep and narrow, and wildly wrong for f. GML's fit exposes it.
    if np.isnan(model.search.fixed).all() and model.gml_solution.residual_df > chosen.residual_df:
        fits.append(model.gml_solution)
    for direction in (1, -1):
        for step in range(1, _DECADES * _STEPS_IN_A_DECADE + 1):
            theta = np.where(free, shape * 10 ** (direction * step / _STEPS_IN_A_DECADE), model.theta)
            if (theta * problem.traces).max() > ceiling(problem):
                break
            fit = solve(problem, theta)
            if criterion.value(fit) > limit:
                break
            fits.append(fit)
    part = functionals(model, Query.of(model.design), grid)
    smoothest: Solution = max(fits, key=lambda fit: fit.residual_df)
    return Sensitivity(
        change=max(_rms(part.matrix @ (fit.coefficients - chosen.coefficients)) for fit in fits),
        spread=float(np.std(part.matrix @ smoothest.coefficients + part.known)),
        error=model.sigma * _rms(np.sqrt(smoothest.variance(part.matrix))),
    )


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values))))
