"""Smoothing-spline ANOVA with n × n matrices, straight from Wahba (1990). It shares no code with gss_py.

The model is y ~ N(Td, σ²V) with V = W⁻¹ + Σ θ_β K_β and a flat prior on d, so that nλ = 1.
A margin has `null(data, order)` and, if it is penalised, `kernel(left, right, left_order, right_order)`.
"""

from copy import copy
from functools import cache, reduce
from itertools import product
from math import factorial

import numpy as np
from numpy.polynomial import Polynomial
from scipy.linalg import null_space


@cache
def bernoulli(degree):
    """k₀ = 1, and each later one is the integral of the last that has mean zero on [0, 1]."""
    if degree == 0:
        return Polynomial([1.0])
    integral = bernoulli(degree - 1).integ()
    return integral - integral.integ()(1)


class Spline:
    def __init__(self, data, name, m=2, domain=None):
        low, high = data[name].min(), data[name].max()
        low, high = domain or (low - 0.05 * (high - low), high + 0.05 * (high - low))
        self.name, self.m, self.low, self.width = name, m, low, high - low
        self.parts = ["linear" if m == 2 else "polynomial"] * (m > 1) + ["smooth"]

    def unit(self, data):
        return (data[self.name].to_numpy() - self.low) / self.width

    def null(self, data, order=0):
        columns = [bernoulli(j).deriv(order)(self.unit(data)) for j in range(1, self.m)]
        return np.reshape(columns, (self.m - 1, len(data))).T / self.width**order

    def kernel(self, left, right, left_order=0, right_order=0):
        total = 0.0
        for (a, u, p), (b, v, q) in product(self.taylor(left, left_order), self.taylor(right, right_order)):
            lag, k, long = u[:, None] - v, bernoulli(self.m), bernoulli(2 * self.m).deriv(a + b)
            periodic = (-1) ** (self.m - 1 + b) * long(lag % 1)
            total = total + np.outer(p, q) * (np.outer(k.deriv(a)(u), k.deriv(b)(v)) + periodic)
        return total / self.width ** (left_order + right_order)

    def taylor(self, data, order):
        """Triples (derivative, point, weight) that continue a function as a polynomial of degree m − 1."""
        edge = self.unit(data).clip(0, 1)
        step = self.unit(data) - edge
        if not step.any():
            return [(order, edge, np.ones(len(edge)))]
        return [(j, edge, step ** (j - order) / factorial(j - order)) for j in range(order, self.m)]


class Factor:
    parts = ("levels",)

    def __init__(self, data, name):
        self.name, self.count = name, data[name].nunique()

    def drawn(self):
        """With random effects, which do not sum to zero."""
        other = copy(self)
        other.count = np.inf
        return other

    def null(self, data, order=0):
        return np.empty((len(data), 0))

    def kernel(self, left, right, left_order=0, right_order=0):
        return np.equal.outer(left[self.name].to_numpy(), right[self.name].to_numpy()) - 1 / self.count


class OverData:
    """A margin's functions less their weighted least-squares fit, over the rows, by its unpenalised ones."""

    def __init__(self, margin, data, weights=None):
        self.margin, self.data, self.name, self.parts = margin, data, margin.name, margin.parts
        w = np.ones(len(data)) if weights is None else data[weights].to_numpy()
        weighted = self.span(data).T * w / w.sum()
        self.gram = weighted @ self.span(data)
        self.fitting = np.linalg.solve(self.gram, weighted)

    def span(self, data, order=0):
        return np.column_stack([np.full(len(data), order == 0), self.margin.null(data, order)])

    def null(self, data, order=0):
        return np.linalg.solve(np.linalg.cholesky(self.gram), self.span(data, order).T).T[:, 1:]

    def kernel(self, left, right, left_order=0, right_order=0):
        kernel, data = self.margin.kernel, self.data
        a, b = self.span(left, left_order) @ self.fitting, self.span(right, right_order) @ self.fitting
        return (
            kernel(left, right, left_order, right_order)
            - a @ kernel(data, right, 0, right_order)
            - kernel(left, data, left_order, 0) @ b.T
            + a @ kernel(data, data) @ b.T
        )


def over_data(terms, data, weights=None):
    """The same terms, with side conditions over the data. Factors then have random effects."""

    def moved(margin):
        if isinstance(margin, Factor):
            return margin.drawn()
        return margin if isinstance(margin, Linear) else OverData(margin, data, weights)

    return {label: list(map(moved, margins)) for label, margins in terms.items()}


class Linear:
    def __init__(self, name):
        self.name, self.parts = name, [name]

    def null(self, data, order=0):
        x = data[self.name].to_numpy()[:, None]
        return x if order == 0 else np.full_like(x, order == 1)


def null_columns(margins, data, derivative):
    blocks = [margin.null(data, derivative.get(margin.name, 0)).T for margin in margins]
    columns = [reduce(np.multiply, picked, np.ones(len(data))) for picked in product(*blocks)]
    return np.reshape(columns, (len(columns), len(data))).T


def kernels(label, margins, left, right, left_orders, right_orders):
    """The kernel of each of a term's penalised subspaces, by its label (10.2.3)."""

    def factor(margin, part):
        a, b = left_orders.get(margin.name, 0), right_orders.get(margin.name, 0)
        if part in ("smooth", "levels"):
            return margin.kernel(left, right, a, b)
        return margin.null(left, a) @ margin.null(right, b).T

    choices = [parts for parts in product(*(m.parts for m in margins)) if {"smooth", "levels"} & set(parts)]
    return {
        label + f"[{', '.join(parts)}]" * (len(choices) > 1): reduce(np.multiply, map(factor, margins, parts))
        for parts in choices
    }


class Dense:
    """`terms` maps each term's label to its margins. The response is the column y."""

    def __init__(self, terms, data, weights=None, intercept=True):
        self.terms = {"Intercept": [], **terms} if intercept else terms
        self.data, self.y, self.n = data, data.y.to_numpy(), len(data)
        self.w = np.ones(self.n) if weights is None else data[weights].to_numpy()
        self.T = self.null(data, self.terms, {})
        self.K = self.kernels(data, data, self.terms, {}, {})
        self.M = self.T.shape[1]
        root = np.sqrt(self.w)
        self.Q = null_space((self.T * root[:, None]).T)
        self.z = self.Q.T @ (root * self.y)
        self.projected = {b: self.Q.T @ (K * np.outer(root, root)) @ self.Q for b, K in self.K.items()}

    def null(self, data, chosen, derivative):
        live = self.live(chosen, derivative)
        return np.hstack([null_columns(m, data, derivative) * (t in live) for t, m in self.terms.items()])

    def live(self, chosen, derivative):
        return [t for t in chosen if set(derivative) <= {margin.name for margin in self.terms[t]}]

    def kernels(self, left, right, chosen, left_orders, right_orders):
        found = {}
        for term in self.live(chosen, left_orders):
            found |= kernels(term, self.terms[term], left, right, left_orders, right_orders)
        return found

    def at(self, theta):
        return Solved(self, dict(theta))


class Solved:
    def __init__(self, model, theta):
        self.model, self.theta = model, theta
        n, size = model.n, model.n - model.M
        # I − A = Q (I + Σ θ Q′KQ)⁻¹ Q′, which is 10.1.6.
        self.inner = np.eye(size) + sum(theta[b] * K for b, K in model.projected.items())
        shrunk = np.linalg.solve(self.inner, np.column_stack([model.z, model.Q.T]))
        self.leverage = 1 - np.einsum("ij,ji->i", model.Q, shrunk[:, 1:])
        self.whitened_residuals = model.Q @ shrunk[:, 0]
        self.fitted = model.y - self.whitened_residuals / np.sqrt(model.w)
        self.c = self.whitened_residuals * np.sqrt(model.w)
        self.edf, self.rss, self.quadratic = (
            self.leverage.sum(),
            shrunk[:, 0] @ shrunk[:, 0],
            model.z @ shrunk[:, 0],
        )
        self.gml = self.quadratic / n * np.exp(np.linalg.slogdet(self.inner)[1] / size)

    def score(self, method="gml", alpha=1.0, sigma=None):
        n = self.model.n
        return {
            "gml": lambda: self.gml,
            "gcv": lambda: self.rss / n / (1 - alpha * self.edf / n) ** 2,
            "ubr": lambda: self.rss / n + 2 * alpha * sigma**2 * self.edf / n - sigma**2,
            "loocv": lambda: np.mean((self.whitened_residuals / (1 - self.leverage)) ** 2),
        }[method]()

    def sigma(self, method="gml"):
        n, M = self.model.n, self.model.M
        return np.sqrt(self.quadratic / (n - M) if method == "gml" else self.rss / (n - self.edf))

    def weighted(self, found):
        return sum(self.theta[b] * K for b, K in found.items())

    def kriging(self, null, cross, prior):
        """The posterior mean, and covariance over σ², of functionals with these prior moments."""
        model = self.model
        V = np.diag(1 / model.w) + self.weighted(model.K)
        bordered = np.block([[V, model.T], [model.T.T, np.zeros((model.M, model.M))]])
        right = np.hstack([cross + np.zeros((len(null), model.n)), null]).T
        weights = np.linalg.solve(bordered, right)
        return model.y @ weights[: model.n], prior - right.T @ weights

    def posterior(self, data=None, terms=None, derivative=None):
        model, derivative = self.model, derivative or {}
        data, terms = model.data if data is None else data, terms or model.terms
        return self.kriging(
            model.null(data, terms, derivative),
            self.weighted(model.kernels(data, model.data, terms, derivative, {})),
            self.weighted(model.kernels(data, data, terms, derivative, derivative)),
        )

    def coefficients(self):
        return self.kriging(np.eye(self.model.M), 0.0, 0.0)

    def subspace(self, label):
        """edf, and the norms 10.1.9 and 10.1.10 (weighted, as the fit is)."""
        theta, K = self.theta[label], self.model.K[label]
        edf = theta * np.trace(np.linalg.solve(self.inner, self.model.projected[label]))
        return edf, theta**2 * self.c @ K @ self.c, theta**2 * self.model.w @ (K @ self.c) ** 2


def canonical(null_fit, tested):
    """Eigenvalues and scores of section 6.3, after whitening by a fitted null model.

    `tested` holds pairs (trace, kernel). A kernel that is not square stands for unpenalised columns.
    """
    model = null_fit.model
    whiten = np.linalg.solve(np.linalg.cholesky(null_fit.inner), model.Q.T) * np.sqrt(model.w)
    total = 0.0
    for trace, K in tested:
        if K.shape[1] == model.n:
            piece = whiten @ K @ whiten.T
        else:
            piece = (basis := np.linalg.qr(whiten @ K)[0]) @ basis.T
        total = total + trace * piece / np.trace(piece)
    eigenvalues, axes = np.linalg.eigh(total)
    return np.where(eigenvalues > 1e-14, eigenvalues, 0), axes.T @ whiten @ model.y


def statistics(eigenvalues, z, powers=(1, 1)):
    """LMP (scaled to mean 1), GCV and GML of section 6.3, for scores of shape (N,) or (N, draws)."""
    squares = z**2 / np.sum(z**2, axis=0)
    local, eigenvalues = (eigenvalues**power for power in powers)
    kept = 1 / (1 + np.outer(np.append(0, np.logspace(-4, 12, 330)), eigenvalues))
    spare = kept.mean(axis=1, keepdims=True)
    # Near interpolation GCV rests on one or two scores, so its gain is discounted beyond tr A = N/2.
    gain = 1 - (kept / spare) ** 2 @ squares
    gcv = 1 - (np.minimum(2 * spare[:, 0], 1) ** 2 * gain.T).T
    gml = kept / np.exp(np.log(kept).mean(axis=1, keepdims=True)) @ squares
    return np.array([local @ squares / local.mean(), gcv.min(axis=0), gml.min(axis=0)])
