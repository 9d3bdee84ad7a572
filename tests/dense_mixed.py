"""A linear mixed model by n × n matrices and a general optimiser. It shares no code with the package."""

import numpy as np
import pandas as pd
from scipy.optimize import minimize


def subjects(count=14, times=7, seed=0):
    """Unbalanced visits, with subjects in clinics and crossed with raters. Rows are in order of time."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"id": np.repeat(np.arange(count), times), "visit": np.tile(np.arange(times), count)})
    data = data[rng.uniform(size=len(data)) < 0.85].reset_index(drop=True)
    n, own = len(data), rng.multivariate_normal([0, 0], [[1, 0.4], [0.4, 0.8]], count)[data.id]
    data = data.assign(
        t=data.visit / times + rng.uniform(0, 0.1, n), x=rng.normal(size=n), w=rng.uniform(1, 3, n)
    )
    data = data.assign(
        arm=np.array(["a", "b"])[data.id % 2], clinic=data.id // 2, rater=rng.integers(6, size=n)
    )
    shared = rng.normal(0, 1.5, count)[data.clinic] + rng.normal(0, 0.7, 6)[data.rater]
    eta = np.sin(5 * data.t) + 0.5 * data.x + own[:, 0] + 2 * own[:, 1] * data.t + shared
    return data.assign(eta=eta, y=eta + 0.4 * rng.normal(size=n))


class Mixed:
    """`terms` pairs each grouping's column with those of its correlated effects. "one" is the constant.

    `errors(data, p)` is the errors' covariance over σ², for `extra` parameters p.
    """

    def __init__(self, data, fixed, terms, errors=None, extra=0):
        self.data, self.fixed, self.terms = data.assign(one=1.0), fixed, terms
        self.errors, self.extra = errors or (lambda data, p: np.eye(len(data))), extra
        start = np.concatenate([np.eye(len(own))[np.tril_indices(len(own))] for _, own in terms])
        self.best = minimize(self.deviance, np.append(start, np.zeros(extra)), options={"gtol": 1e-6}).x
        self.deviance(self.best)

    def covariances(self, p):
        for _, own in self.terms:
            root, count = np.zeros((len(own), len(own))), len(own) * (len(own) + 1) // 2
            root[np.tril_indices(len(own))], p = p[:count], p[count:]
            yield root @ root.T

    def shared(self, left, right, p):
        return sum(
            np.equal.outer(*(side[group].to_numpy() for side in (left, right)))
            * (left[own].to_numpy() @ covariance @ right[own].to_numpy().T)
            for (group, own), covariance in zip(self.terms, self.covariances(p), strict=True)
        )

    def deviance(self, p):
        data, x = self.data, self.data[self.fixed].to_numpy()
        whole = self.shared(data, data, p) + self.errors(data, p[len(p) - self.extra :])
        self.precision = np.linalg.inv(whole)
        self.unscaled = np.linalg.inv(x.T @ self.precision @ x)
        self.beta = self.unscaled @ x.T @ self.precision @ data.y.to_numpy()
        self.residuals, spare = data.y.to_numpy() - x @ self.beta, len(x) - len(self.fixed)
        self.sigma = np.sqrt(self.residuals @ self.precision @ self.residuals / spare)
        return (
            2 * spare * np.log(self.sigma) + np.linalg.slogdet(whole)[1] - np.linalg.slogdet(self.unscaled)[1]
        )

    def deviations(self):
        return np.concatenate([self.sigma * np.sqrt(own.diagonal()) for own in self.covariances(self.best)])

    def predict(self, new):
        """The best linear prediction of each row's mean, and its error's covariance. A new level is drawn."""
        new = new.assign(one=1.0)
        x, between = new[self.fixed].to_numpy(), self.shared(new, self.data, self.best)
        weights = between @ self.precision
        left = x - weights @ self.data[self.fixed].to_numpy()
        covariance = self.shared(new, new, self.best) - weights @ between.T + left @ self.unscaled @ left.T
        return x @ self.beta + weights @ self.residuals, self.sigma**2 * covariance
