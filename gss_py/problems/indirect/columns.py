"""The columns [LT LZ] of linear functionals L (Wahba 8.1)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gss_py.columns.base import DesignColumns
from gss_py.columns.points import Collinear, PointValues
from gss_py.data import Rows
from gss_py.engine.problem import Problem, triangle
from gss_py.engine.solution import solve
from gss_py.errors import DataError, listing
from gss_py.functionals.operator import OperatorRows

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


def refuse_extreme(whitened: np.ndarray) -> None:
    if not 1e-70 < (size := np.abs(whitened).max()) < 1e70:
        raise DataError(
            f"The observations change by about {size:.3g} for a unit change of the function, which is too "
            "extreme. Change the units."
        )


@dataclass(frozen=True, eq=False)
class FunctionalValues(DesignColumns):
    """They have a row for each functional of the `operator`, whose observations have these `root_weights`.

    The design is not centred, since the functionals of a constant need not be constant.
    """

    operator: OperatorRows
    root_weights: np.ndarray

    @cached_property
    def parts(self) -> tuple[np.ndarray, np.ndarray]:
        """The functionals are the first of these, (n, M + p), times (d, b), plus the second."""
        matrix, known, sizes = self.operator.columns_on(self.design, self.basis)
        self._refuse_undetermined(matrix[:, : self.null_size], sizes)
        return matrix, known

    def block(self, rows: Rows, spare: int = 0) -> np.ndarray:
        refuse_extreme(self.parts[0] * self.root_weights[:, None])
        return np.pad(self.parts[0], ((0, 0), (0, spare)))

    def known(self, rows: Rows) -> np.ndarray:
        return self.parts[1][:, None]

    def chunks(self, rows: Rows) -> list[slice]:
        return [slice(None)]

    def as_values(self, sites: Rows, problem: Problem) -> tuple[float, Callable[[np.ndarray], np.ndarray]]:
        """What the functionals are worth as values at the sites, whatever their units.

        First, the total weight that gives columns as long. Second, a map from θ to θw, with w the weight
        that gives as many degrees of freedom. The worse posed the problem, the faster w falls as θ grows.
        """
        squares = np.square(PointValues(self.design, self.basis).block(sites)).mean(axis=0)

        def strength(theta: np.ndarray) -> np.ndarray:
            ratios = theta[problem.owner] * squares[problem.null_size :]
            if not ratios.any():
                return 0 * theta
            weights = np.logspace(-8, 22, 301) / ratios.max()
            reached = (1 - 1 / (1 + weights[:, None] * ratios)).sum(axis=1)
            return theta * weights[np.abs(reached - solve(problem, theta).subspace_edf().sum()).argmin()]

        return float(problem.cross_products(np.arange(self.width), False).trace() / squares.sum()), strength

    @property
    def null_names(self) -> list[str]:
        design = self.design
        names = [
            item.label if item.names else f"the unpenalised part of {item.label}"
            for item in design.components
            for _ in item.null
        ]
        return ["the constant"] * design.formula.intercept + names

    def _refuse_undetermined(self, null: np.ndarray, sizes: np.ndarray) -> None:
        """Weights may undo very different units, or may make them, so either view will do."""
        scales = self.root_weights[:, None] if len(null) == len(self.root_weights) else 1.0
        names = undetermined(null, sizes, self.null_names, _SEPARATED)
        if names and undetermined(null * scales, sizes * scales, self.null_names, _SEPARATED):
            raise Collinear(
                f"The observations do not determine {listing(names)}: "
                f"{'a combination of them' if len(names) > 1 else 'it'} can be added to the function without "
                "changing any of them, and the penalty does not see it either. Add an observation that does, "
                "such as one Functional.value, or take it out of the space: '0 + s(x)' has no constant, and "
                "m=1 penalises the slope."
            )
