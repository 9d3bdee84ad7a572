"""Linear functionals as a source of rows: the engine sees √w·[LT LZ y] in place of √w·[T Z y]."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from gss_py.engine.newton import Optimum
from gss_py.engine.problem import Problem, triangle
from gss_py.engine.solution import FEATURES_LIMIT, solve
from gss_py.errors import DataError, listing
from gss_py.fitting.rows.reduction import Collinear, Reducer
from gss_py.problems.indirect.observations import Observations
from gss_py.problems.indirect.operator import OperatorRows
from gss_py.spaces.basis import Basis

# Quadrature is good to about this share of ∫|K|, so a column that is smaller may be only its error.
_SEPARATED = 1e-7


def undetermined(columns: np.ndarray, sizes: np.ndarray, names: Sequence[str], least: float) -> list[str]:
    """The names of columns that have a combination of next to no length, beside their `sizes`."""
    if not len(names):
        return []
    length = np.linalg.norm(sizes, axis=0)
    _, singular, axes = np.linalg.svd(triangle(columns / np.where(length > 0, length, 1.0)))
    involved = np.linalg.norm(axes[np.count_nonzero(singular > least) :], axis=0) > 1e-3
    return list(dict.fromkeys(name for name, own in zip(names, involved, strict=True) if own))


@dataclass(eq=False, kw_only=True)
class FunctionalReducer(Reducer):
    """`rows` are only the sites on which the space is laid out.

    The design is not centred, since the functionals of a constant need not be constant.
    """

    observations: Observations
    operator: OperatorRows
    _columns: tuple[Basis, np.ndarray, np.ndarray] | None = field(default=None, init=False)

    @property
    def n(self) -> int:
        return len(self.observations.rows)

    @property
    def total_weight(self) -> float:
        return self.observations.rows.total_weight

    def turn_careful(self, problem: Problem, theta: np.ndarray) -> bool:
        """Every pass is by QR already."""
        return False

    def as_values(self, basis: Basis, problem: Problem) -> tuple[float, Callable[[np.ndarray], np.ndarray]]:
        """What the functionals are worth as values at the sites, whatever their units.

        First, the total weight that gives columns as long. Second, a map from θ to θw, with w the weight
        that gives as many degrees of freedom. The worse posed the problem, the faster w falls as θ grows.
        """
        squares = np.square(self.design.columns(basis, self.rows)).mean(axis=0)

        def strength(theta: np.ndarray) -> np.ndarray:
            ratios = theta[problem.owner] * squares[problem.null_size :]
            if not ratios.any():
                return 0 * theta
            weights = np.logspace(-8, 22, 301) / ratios.max()
            reached = (1 - 1 / (1 + weights[:, None] * ratios)).sum(axis=1)
            return theta * weights[np.abs(reached - solve(problem, theta).subspace_edf().sum()).argmin()]

        return float(np.square(problem.root[:, :-1]).sum() / squares.sum()), strength

    @property
    def null_names(self) -> list[str]:
        design = self.design
        names = [
            item.label if item.names else f"the unpenalised part of {item.label}"
            for item in design.components
            for _ in item.null
        ]
        return ["the constant"] * design.formula.intercept + names

    def columns(self, basis: Basis) -> tuple[np.ndarray, np.ndarray]:
        """The functionals are these columns times (d, b), plus the second result."""
        if self._columns is None or self._columns[0] is not basis:
            matrix, known, sizes = self.operator.columns_on(self.design, basis)
            self._refuse_undetermined(matrix[:, : self.design.null_size], sizes)
            self._columns = basis, matrix, known
        return self._columns[1:]

    def problem(self, basis: Basis) -> Problem:
        matrix, known = self.columns(basis)
        return self._reduced(self._root(matrix, self.observations.y - known), basis)

    def choose(self, basis: Basis, problem: Problem, start: np.ndarray | None) -> Optimum:
        """The whole search for θ on one problem."""
        tuning = self.tuning(basis)
        if self.options.interpolates:
            tuning = replace(tuning, fixed=np.sign(self.fixed) * FEATURES_LIMIT / problem.raw_traces.max())
        return tuning.choose(problem, start)

    def _root(self, *columns: np.ndarray) -> np.ndarray:
        rows = np.column_stack(columns) * self.observations.root_weights[:, None]
        size = np.abs(rows[:, :-1]).max()
        if not 1e-70 < size < 1e70:
            raise DataError(
                f"The observations change by about {size:.3g} for a unit change of the function, which is "
                "too extreme. Change the units."
            )
        return triangle(rows)

    def _reduced(self, root: np.ndarray, basis: Basis) -> Problem:
        return self._above_rounding(Problem(root, self.design.null_size, basis.ranks, self.n))

    def _refuse_undetermined(self, null: np.ndarray, sizes: np.ndarray) -> None:
        """Weights may undo very different units, or may make them, so either view will do."""
        scales = self.observations.root_weights[:, None] if len(null) == len(self.observations.rows) else 1.0
        names = undetermined(null, sizes, self.null_names, _SEPARATED)
        if names and undetermined(null * scales, sizes * scales, self.null_names, _SEPARATED):
            raise Collinear(
                f"The observations do not determine {listing(names)}: "
                f"{'a combination of them' if len(names) > 1 else 'it'} can be added to the function without "
                "changing any of them, and the penalty does not see it either. Add an observation that does, "
                "such as one Functional.value, or take it out of the space: '0 + s(x)' has no constant, and "
                "m=1 penalises the slope."
            )
