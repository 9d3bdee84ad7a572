"""Predictions from the linear-time solver's curve."""

from collections.abc import Sequence

import numpy as np

from gss_py.posterior.model import Model
from gss_py.spaces.interval import Interval

# A query as Σ weight·f⁽ᵒʳᵈᵉʳ⁾, with the derivatives taken in the margin's own variable.
Pieces = Sequence[tuple[np.ndarray, int]]


def curve_moments(
    model: Model, points: np.ndarray, pieces: Pieces, intercepts: int, with_variance: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The mean, less the response's centre, and the variance over σ², of the pieces + `intercepts`·∫f."""
    curve, margin = model.curve, model.design.margins[0]
    assert curve is not None and isinstance(margin, Interval)
    u = margin.unit(points)
    mean, loadings = np.zeros(len(u)), np.zeros((curve.m, len(u)))
    for weight, order in pieces:
        scaled = weight / margin.width**order
        mean += scaled * curve.pieces(u, order)
        if with_variance:
            loadings[order] += scaled
    if intercepts:
        mean += intercepts * curve.intercept[0]
    return mean, curve.variance(u, loadings, intercepts) if with_variance else np.zeros(len(u))
