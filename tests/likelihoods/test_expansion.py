"""Two linear predictors with weights that are not diagonal, against dense algebra and finite differences."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp
from simulate import assert_close

from gss_py.data import Rows
from gss_py.engine.problem import Problem
from gss_py.engine.solution import solve
from gss_py.fitting.laplace import laplace_correction
from gss_py.likelihoods import Expansion, Likelihood
from gss_py.likelihoods.base import KINDS
from gss_py.likelihoods.links import Link

N, WIDTH = 15, 6
RNG = np.random.default_rng(0)
ROWS = Rows({}, {}, RNG.integers(3, size=N).astype(float), RNG.uniform(1, 3, N), None, pd.RangeIndex(N))
X, BETA = RNG.normal(size=(2 * N, WIDTH)), RNG.normal(size=WIDTH) / 2


@dataclass(frozen=True)
class ThreeClasses(Likelihood):
    """The log odds of classes 1 and 2 against class 0."""

    predictors = 2

    def information(self, rows, eta):
        p = self.chances(eta)
        return rows.weights[:, None, None] * p[:, :, None] * (np.eye(2) - p[:, None, :])

    def expand(self, rows, eta):
        seen, weights = np.equal.outer(rows.y, [1, 2]), self.information(rows, eta)
        scores = rows.weights[:, None] * (seen - self.chances(eta))
        deviance = 2 * rows.weights @ (self.total(eta) - np.sum(seen * eta, axis=1))
        return Expansion(eta, eta + np.linalg.solve(weights, scores[:, :, None])[:, :, 0], weights, deviance)

    def chances(self, eta):
        return np.exp(eta - self.total(eta)[:, None])

    def total(self, eta):
        return logsumexp(np.column_stack([np.zeros(len(eta)), eta]), axis=1)

    variance = deviances = _limits = None


LIKELIHOOD = ThreeClasses(Link.named("logit"))


def at(beta):
    return LIKELIHOOD.expand(ROWS, (X @ beta).reshape(2, N).T)


def stacked(weights):
    """W, (2n, 2n), for matrices that are stacked by predictor."""
    return np.block([[np.diag(weights[:, j, k]) for k in range(2)] for j in range(2)])


def gradient(function):
    return np.array([(function(BETA + step) - function(BETA - step)) / 2e-5 for step in 1e-5 * np.eye(WIDTH)])


def test_a_likelihood_without_a_name_is_no_family():
    assert ThreeClasses not in KINDS.values()


def test_scores_are_derivatives_of_the_log_likelihood():
    assert_close(at(BETA).scores.T.ravel() @ X, gradient(lambda beta: -at(beta).deviance / 2), 1e-7)


def test_whitened_rows_give_newtons_step():
    expansion = at(BETA)
    rows = expansion.whitened(np.column_stack([X, expansion.response.T.ravel()]))
    hessian = -gradient(lambda beta: at(beta).scores.T.ravel() @ X)
    assert_close(rows[:, :-1].T @ rows[:, :-1], hessian, 1e-7)
    step = np.linalg.solve(hessian, expansion.scores.T.ravel() @ X)
    assert_close(np.linalg.lstsq(rows[:, :-1], rows[:, -1])[0], BETA + step, 1e-6)


@pytest.mark.parametrize("weighted", [True, False])
def test_rows_counted_several_times(weighted):
    whole, factors = at(BETA), np.arange(1.0, N + 1)
    expansion = whole if weighted else Expansion(whole.eta, whole.response, None, 0.0)
    W = (stacked(whole.weights) if weighted else np.eye(2 * N)) * np.tile(factors, 2)
    counted = expansion.times(factors)
    assert_close(counted.whitened(X).T @ counted.whitened(X), X.T @ W @ X, 1e-12)
    assert_close(counted.scores.T.ravel(), W @ whole.residuals.T.ravel(), 1e-12)
    assert_close(counted.sizes, W.diagonal().reshape(2, N).sum(axis=0), 1e-12)
    assert_close(counted.take(slice(3, 7)).scores, counted.scores[3:7], 1e-12)


def test_the_laplace_correction_is_the_gradient_of_the_log_determinant():
    expansion, theta = at(BETA), np.array([0.3, 2.0])
    rows = expansion.whitened(np.column_stack([X, expansion.response.T.ravel()]))
    fit = solve(Problem.from_rows(rows, 2, (1, 3), 2 * N), theta)
    penalty = np.diag(np.append([0, 0], np.repeat(1 / theta, [1, 3])))
    expected = gradient(lambda beta: np.linalg.slogdet(X.T @ stacked(at(beta).weights) @ X + penalty)[1])
    assert_close(laplace_correction(LIKELIHOOD, ROWS, expansion.eta, X, lambda: fit), expected, 1e-5)
