"""What one pass of a reweighted fit takes from a block of rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from gss_py.data import Rows
from gss_py.model import passes
from gss_py.model.design import Design
from gss_py.model.dispersion import shape_score
from gss_py.model.likelihood import Likelihood
from gss_py.model.sketching import Point
from gss_py.spaces.basis import Basis

Reduction = Callable[[Design, Basis, Rows], np.ndarray]


@dataclass(frozen=True)
class FamilyJudge:
    """Its figures are the deviance, that under the likelihood `before`, and the score for α if asked for."""

    likelihood: Likelihood
    before: Likelihood
    leverage: float = 0.0
    with_shape: bool = False

    def __call__(self, rows: Rows, eta: np.ndarray) -> passes.Misfit:
        working, family, score = self.likelihood.working(rows, eta), self.likelihood.family, 0.0
        if np.isinf(working.deviance):
            return passes.Misfit(np.ones(len(rows)), np.zeros(len(rows)), np.full(3, np.inf))
        earlier = working if self.before == self.likelihood else self.before.working(rows, eta)
        if self.with_shape and family.shape:
            score = shape_score(rows, family.mean(eta), family.shape, self.leverage)
        figures = np.array([working.deviance, earlier.deviance, score])
        return passes.Misfit(working.weights, working.response - eta, figures)


def reduced_block(
    design: Design, basis: Basis, point: Point | None, judge: FamilyJudge, reduction: Reduction, rows: Rows
) -> tuple[np.ndarray, np.ndarray]:
    """The working rows at a point, reduced, and the judge's figures."""
    if point is None:
        eta = judge.likelihood.first_guess(rows)
    else:
        eta = passes.linear_predictor(design, point.basis, point.coefficients, rows)
    weights, residuals, figures = judge(rows, eta)
    if np.isinf(figures[0]):
        return np.eye(design.null_size + sum(basis.ranks) + 1), figures
    return reduction(design, basis, replace(rows, response=eta + residuals, weights=weights)), figures


def joined_blocks(
    combine: Callable[..., np.ndarray], first: tuple[np.ndarray, ...], second: tuple[np.ndarray, ...]
) -> tuple[np.ndarray, np.ndarray]:
    return combine(first[0], second[0]), first[1] + second[1]


def deviance_at(likelihood: Likelihood, level: float, rows: Rows) -> float:
    """The deviance of a constant beside the offset."""
    eta = np.full(len(rows), level) if rows.offset is None else rows.offset + level
    return likelihood.working(rows, eta).deviance
