"""A fitted model: everything that inference, reports and a saved file draw on."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from gss_py.columns import passes
from gss_py.columns.design import Design
from gss_py.columns.sampling import spread
from gss_py.data import Dropped, Rows
from gss_py.data.source import Source, Totals
from gss_py.engine.criteria import Criterion
from gss_py.engine.guard import guarded_sigma, least_df
from gss_py.engine.problem import Problem
from gss_py.engine.search import Tuning
from gss_py.engine.solution import Solution, solve
from gss_py.errors import FitError
from gss_py.likelihoods.covariance import Errors
from gss_py.likelihoods.family import Family
from gss_py.likelihoods.likelihood import Likelihood
from gss_py.options import Options
from gss_py.posterior.curve.solution import CurveSolution
from gss_py.posterior.curve.spline import Curve
from gss_py.posterior.imposed import Imposed
from gss_py.spaces.basis import Basis, KernelSections

_SUMMED_ROWS = 200_000


@dataclass(frozen=True, eq=False)
class Model:
    """Arrays of length q have an element for each subspace.

    `fixed` is θ where the user held it and NaN elsewhere. `rows` are in the data's order, and are None
    in a model saved without them. `curve` is the fit itself when the linear-time solver made it.

    With a family, `problem` is the last working problem; with `errors`, the whitened one. `unweighted` keeps
    `at_data` in a file without rows. `total_weight` is the planner's, and `given_weight` the user's if
    that differs. Where `rows` are a sample, `source` has them all, until the model is saved or pickled.
    """

    design: Design
    basis: Basis
    problem: Problem
    theta: np.ndarray
    fixed: np.ndarray
    left_out: np.ndarray
    sigma: float
    score: float
    steps: int
    converged: bool
    options: Options
    total_weight: float
    weighted: bool
    dropped: Dropped
    rows: Rows | None
    notes: tuple[str, ...]
    curve: Curve | None = None
    likelihood: Likelihood | None = None
    errors: Errors | None = None
    unweighted: Problem | None = None
    given_weight: float | None = None
    source: Source | None = None
    totals: Totals | None = None  # over all the rows, where `rows` are a sample
    imposed: Imposed | None = None

    @property
    def is_constrained(self) -> bool:
        """Whether constraints made the fit other than the free one."""
        return self.imposed is not None and self.imposed.binding is not None

    @property
    def scoring(self) -> Options:
        """The options whose method gives `score` and `sigma`."""
        return self.options.under_constraints if self.is_constrained else self.options

    @property
    def family(self) -> Family:
        return self.options.family if self.likelihood is None else self.likelihood.family

    @property
    def is_sampled(self) -> bool:
        """Whether `rows` are only a sample of those fitted."""
        return self.rows is not None and len(self.rows) != self.n

    @property
    def has_data(self) -> bool:
        """Whether another pass over all the rows is possible."""
        return self.source is not None or (self.rows is not None and not self.is_sampled)

    @cached_property
    def at_data(self) -> Problem:
        """The rows reduced under the user's weights alone, for sums over the data."""
        if self.options.is_plain or self.unweighted is not None:
            return self.unweighted or self.problem
        rows = self.training_rows("sums over the data")
        rows = rows.take(spread(len(rows), _SUMMED_ROWS))
        root = passes.triangular_root(self.design, self.basis, rows) * np.sqrt(
            self.data_weight / rows.total_weight
        )
        return Problem(root, self.design.null_size, self.basis.ranks, self.n)

    @property
    def data_weight(self) -> float:
        """The sum of the user's weights."""
        return self.total_weight if self.given_weight is None else self.given_weight

    @property
    def mean_variance(self) -> float:
        """The variance over σ² of the overall mean, in a model with an intercept."""
        return float(self.problem.root[0, 0] ** -2)

    @property
    def deviance(self) -> float:
        """For Gaussian errors, the whitened residual sum of squares."""
        return self.solution.rss if self.likelihood is None else self.likelihood.deviance

    @property
    def restricted_deviance(self) -> float:
        """Minus twice the log marginal likelihood, up to what fits with the same y and T share."""
        solution, problem, known = self.solution, self.problem, self.family.scale
        misfit = self.deviance + solution.penalised_rss - solution.rss
        value = (self.n - problem.null_size) * np.log(misfit) if known is None else misfit / known
        value += solution.log_det + problem.null_log_det + (self.errors.log_det if self.errors else 0.0)
        return float(value - (2 * self.likelihood.saturated if self.likelihood and known else 0.0))

    def comparable_gcv(self, alpha: float = 1.0) -> float:
        """GCV of the deviance, on a scale that fits with other weights or correlations share."""
        spare = max(1 - alpha * self.edf / self.n, 1e-12)
        return float(
            self.deviance / self.n / spare**2 * np.exp(self.errors.log_det / self.n if self.errors else 0)
        )

    @property
    def criterion(self) -> Criterion:
        if self.likelihood is None:
            return self.scoring.criterion()
        shift = self.likelihood.deviance - self.solution.rss
        return self.scoring.criterion(shift + self.problem.null_log_det * (self.scoring.method == "gml"))

    @cached_property
    def solution(self) -> Solution:
        if self.imposed is not None and self.imposed.binding is not None:
            return self.imposed.binding.solution(self.problem, self.theta)
        if self.curve is not None:
            return CurveSolution(self.problem, self.theta, self.curve)
        return solve(self.problem, self.theta)

    @cached_property
    def gml_solution(self) -> Solution:
        """The fit by GML, on which tests and diagnostics rest whatever smoothed the model."""
        if self.scoring.method == "gml" and self.options.df is None and np.isnan(self.fixed).all():
            return self.solution
        return Tuning.by_gml(self.problem, self.family.known_sigma).choose(self.problem).solution

    @cached_property
    def guarded_sigma(self) -> float:
        """A second σ̂ for limits when the fit's own may be too small, or else 0."""
        if self.interpolates or self.outruns_basis:
            return 0.0
        return guarded_sigma(self.solution, self.tuning.criterion)

    @property
    def n(self) -> int:
        return self.problem.n

    @property
    def edf(self) -> float:
        return self.n - self.solution.residual_df

    @property
    def term_edf(self) -> list[float]:
        """Each term's part of tr A."""
        null, penalised = self.solution.null_edf(), self.solution.subspace_edf()
        terms = self.design.components
        return [
            max(null[list(item.null)].sum() + penalised[list(item.subspaces)].sum(), 0.0) for item in terms
        ]

    @property
    def error_df(self) -> float:
        """The degrees of freedom of σ̂, for Student's t; infinite when σ was given."""
        if self.interpolates:
            return self.n - self.problem.null_size
        return np.inf if self.options.known_sigma is not None else max(self.solution.residual_df, 1.0)

    @property
    def limit_df(self) -> float:
        """As `error_df`, for limits, which may rest on `guarded_sigma`."""
        return max(self.error_df, least_df(self.n, self.guarded_sigma))

    @property
    def solver(self) -> str:
        return "exact" if self.curve or isinstance(self.basis, KernelSections) else "lowrank"

    @property
    def interpolates(self) -> bool:
        """Whether smoothing=0 was asked for. θ then stands at a value too large to tell from infinity."""
        return self.options.interpolates

    @property
    def outruns_basis(self) -> bool:
        """Whether the fit has detail that draws on the reduced problem would lack."""
        return isinstance(self.solution, CurveSolution) and (self.interpolates or self.solution.is_coarse)

    @property
    def tuning(self) -> Tuning:
        """The rule that chose θ, for refitting simulated data on the reduced problem."""
        return Tuning(self.criterion, self.fixed, self.options.df)

    def with_notes(self, notes: Iterable[str], solution: Solution | None = None) -> "Model":
        """The model with more notes. The copy keeps the `solution`, to save solving again."""
        noted = replace(self, notes=(*self.notes, *notes))
        vars(noted)["solution"] = solution or self.solution
        return noted

    def without_rows(self) -> "Model":
        """With nothing that is as long as the data."""
        errors = self.errors and replace(self.errors, root=None)
        return replace(
            self,
            rows=None,
            source=None,
            errors=errors,
            unweighted=None if self.options.is_plain else self.at_data,
        )

    def training_rows(self, purpose: str) -> Rows:
        if self.rows is None:
            raise FitError(
                f"This model was saved without its rows, which are needed for {purpose}. "
                "Pass data where that is possible, or save the model with its rows."
            )
        return self.rows

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: value for name, value in vars(self).items() if not name.endswith(("solution", "source"))
        }
