"""Shaped cubic splines on [0, 1] by bounded least squares on B-splines, with nothing from the package."""

import numpy as np
from scipy.interpolate import BSpline
from scipy.optimize import lsq_linear

BREAKS = np.linspace(0, 1, 101)
KNOTS = np.concatenate([np.zeros(3), BREAKS, np.ones(3)])
SIZE = len(KNOTS) - 4
BASIS = BSpline(KNOTS, np.eye(SIZE), 3)
_NODES = (BREAKS[:-1, None] + BREAKS[1] * (1 + np.array([-1, 1]) / np.sqrt(3)) / 2).ravel()
# ‖ROUGHNESS·c‖² is ∫(f″)².
ROUGHNESS = BASIS(_NODES, 2) * np.sqrt(BREAKS[1] / 2)


def bounded_fit(x, y, smoothing, order, lower, upper, root=None):
    """The spline whose derivative of this `order` has its coefficients within limits, and its objective.

    `root` whitens the errors.
    """
    root = np.eye(len(x)) if root is None else root
    own = BASIS.derivative(order).c[: SIZE - order] if order else np.eye(SIZE)
    change = np.linalg.inv(np.vstack([np.eye(order, SIZE), own]))
    rows = np.vstack([root @ BASIS(x), np.sqrt(len(x) * smoothing) * ROUGHNESS]) @ change
    length = np.linalg.norm(rows, axis=0)
    bounds = [
        length * np.append(np.full(order, free), np.broadcast_to(limit, SIZE - order))
        for free, limit in ((-np.inf, lower), (np.inf, upper))
    ]
    target = np.append(root @ y, np.zeros(len(ROUGHNESS)))
    found = lsq_linear(rows / length, target, bounds, method="bvls", tol=1e-14, max_iter=2000)
    return BSpline(KNOTS, change @ (found.x / length), 3), found.cost
