"""Influence matrices, left-out errors and sandwiches with n × n matrices. It shares no code with gss_py."""

import numpy as np


def residual_maker(solved):
    """I − A of the whitened problem."""
    return solved.model.Q @ np.linalg.solve(solved.inner, solved.model.Q.T)


def members(labels):
    """The indicator of each cluster, (G, n)."""
    return np.equal.outer(np.unique(labels), np.asarray(labels))


def restored(solved, labels, power):
    """(I − A_cc)^(−power) e_c for each cluster."""
    P, errors = residual_maker(solved), solved.whitened_residuals.copy()
    for own in members(labels):
        values, axes = np.linalg.eigh(P[np.ix_(own, own)])
        errors[own] = axes @ (errors[own] @ axes / values**power)
    return errors


def refit_without(solved, own):
    """The fit at every row, at the same θ and with the same kernels, from the rows outside `own`."""
    model, kept = solved.model, ~own
    K = solved.weighted(model.K) + np.zeros((model.n, model.n))
    V, T = (K + np.diag(1 / model.w))[np.ix_(kept, kept)], model.T[kept]
    bordered = np.block([[V, T], [T.T, np.zeros((model.M, model.M))]])
    weights = np.linalg.solve(bordered, np.append(model.y[kept], np.zeros(model.M)))
    return np.hstack([K[:, kept], model.T]) @ weights


def held_out_squares(solved, labels):
    model = solved.model
    return sum(model.w[own] @ (model.y - refit_without(solved, own))[own] ** 2 for own in members(labels))
