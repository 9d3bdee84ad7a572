"""The deviances that a fit is measured against: that of a constant, and that of the saturated model."""

import operator
from functools import partial

import numpy as np

from gss_py.data import Rows
from gss_py.data.source import Source
from gss_py.fitting.working import Point
from gss_py.likelihoods import Likelihood


def at_point(likelihood: Likelihood, point: Point, rows: Rows) -> float:
    return likelihood.expand(rows, point.columns.times(point.coefficients, rows)).deviance


def at_constant(likelihood: Likelihood, level: float, rows: Rows) -> np.ndarray:
    """The deviance where η is `level` plus the offset, with the score and the information for that level."""
    eta = np.full((len(rows), likelihood.predictors), level)
    expansion = likelihood.expand(rows, eta if rows.offset is None else eta + rows.offset[:, None])
    with np.errstate(all="ignore"):
        return np.array([expansion.deviance, expansion.scores.sum(), np.sum(np.asarray(expansion.weights))])


def best_constant(likelihood: Likelihood, rows: Rows) -> float:
    """The intercept that fits these rows best beside their offset, by scoring with halved steps."""
    level = float(likelihood.link(likelihood.average))
    if rows.offset is not None:
        # Under a power link every η must stay positive.
        level -= (
            np.average(rows.offset, weights=rows.weights)
            if likelihood.link.is_unitless
            else rows.offset.min()
        )
    deviance, score, information = at_constant(likelihood, level, rows)
    for _ in range(50):
        if not score**2 > 1e-13 * deviance * information:
            break
        for step in score / information * 0.5 ** np.arange(30):
            if (trial := at_constant(likelihood, level + step, rows))[0] < deviance:
                break
        else:
            break
        level, (deviance, score, information) = level + step, trial
    return float(level)


def benchmarks(likelihood: Likelihood, deviance: float, source: Source, sample: Rows) -> tuple[float, float]:
    """The null deviance, and the saturated log likelihood at the φ that suits this `deviance`. One pass."""
    level, scale = best_constant(likelihood, sample), likelihood.scale or max(deviance / source.n, 1e-300)
    null, score, information, saturated = source.total(partial(_sums, likelihood, level, scale), operator.add)
    # One more step makes up for a constant that came from a sample.
    return float(null - score**2 / information), float(saturated)


def _sums(likelihood: Likelihood, level: float, scale: float, rows: Rows) -> np.ndarray:
    return np.append(at_constant(likelihood, level, rows), likelihood.saturated(rows, scale))
