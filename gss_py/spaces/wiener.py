"""The covariance of an m-fold integrated Wiener process that runs both ways from zero (Wahba 1.2 and 1.5).

It is zero for s and t on opposite sides. With pₖ(s) = sᵏ/k!, and s the nearer to zero,

    E(s, t) = sign(t) Σ_{k < m} (−1)ᵏ pₘ₊ₖ(s) pₘ₋₁₋ₖ(t).
"""

from math import factorial

import numpy as np


def power(degree: int, s: np.ndarray) -> np.ndarray:
    """pₖ(s). Since pₖ′ = pₖ₋₁, it is zero for a negative degree."""
    values = np.full_like(s, 1 / factorial(degree) if degree >= 0 else 0.0)
    for _ in range(degree):
        values *= s
    return values


def covariance(m: int, s: np.ndarray, t: np.ndarray, left: int, right: int) -> np.ndarray:
    """E(s, t), differentiated by `left` in s and by `right` in t. They are broadcast together."""
    nearer = np.einsum("...k,...k", _near(m, s, left), _far(m, t, right))
    farther = np.einsum("...k,...k", _far(m, s, left), _near(m, t, right))
    return np.where((s < t) == (t >= 0), nearer, farther) * ((s >= 0) == (t >= 0))


class Sums:
    """Σᵢ weightsᵢ E(·, tᵢ), for increasing t (s,) and weights (s, k), by running sums along each side."""

    def __init__(self, m: int, t: np.ndarray, weights: np.ndarray) -> None:
        self.m, self.t = m, t
        near, far = (factors(m, t, 0)[:, :, None] * weights[:, None] for factors in (_near, _far))
        above = (t >= 0)[:, None, None]
        # For each gap between the t, the sums over those on the way to zero, and over those beyond.
        self._within = _before(near * above) + _before((near * ~above)[::-1])[::-1]
        self._beyond = _before(far * ~above), _before((far * above)[::-1])[::-1]

    def __call__(self, s: np.ndarray, order: int) -> np.ndarray:
        """Differentiated `order` times, (n, k)."""
        gap = self.t.searchsorted(s, "right")
        beyond = np.where((s >= 0)[:, None, None], self._beyond[1][gap], self._beyond[0][gap])
        within = np.einsum("nj,njk->nk", _far(self.m, s, order), self._within[gap])
        return within + np.einsum("nj,njk->nk", _near(self.m, s, order), beyond)


def _near(m: int, s: np.ndarray, order: int) -> np.ndarray:
    return np.stack([(-1) ** k * power(m + k - order, s) for k in range(m)], axis=-1)


def _far(m: int, t: np.ndarray, order: int) -> np.ndarray:
    return np.stack([np.where(t >= 0, 1, -1) * power(m - 1 - k - order, t) for k in range(m)], axis=-1)


def _before(terms: np.ndarray) -> np.ndarray:
    """The sums of the first 0, 1, … of the terms."""
    return np.cumsum(np.concatenate([np.zeros_like(terms[:1]), terms]), axis=0)
