"""Splines on the sphere, with the closed-form kernels of Wahba 2.2.

A point is (latitude, longitude) in degrees. With γ the angle between two points,
W = sin²(γ/2) and k = 2m − 2,

    R = (1/2π) Σ_{l ≥ 1} Pₗ(cos γ)/((l + 1) … (l + 2m − 1)) = (qₖ(W)/k! − 1/(k + 1)!)/2π,
    qₖ(W) = ∫₀¹ tᵏ (t² + 4W(1 − t))^(−1/2) dt.

There is no term in l = 0, so every function integrates to zero over the sphere.
"""

from collections import defaultdict
from dataclasses import dataclass
from functools import cache
from math import comb, factorial, prod

import numpy as np
from numpy.polynomial import Polynomial
from numpy.polynomial.polynomial import polyder, polyval
from scipy.spatial.distance import cdist

from gss_py.spaces.chain import chain_rule
from gss_py.spaces.margin import Measure, Orders
from gss_py.spaces.numerics import gauss_rule
from gss_py.spaces.sections import Sectioned

# At this W the singular terms have reached their limits, and none overflows.
_COINCIDENT = 1e-36
# Beyond this W the closed form cancels for m > 2, while the integrand is smooth.
_FAR = 0.1


@dataclass(frozen=True, eq=False)
class Sphere(Sectioned):
    m: int
    anchors: Measure | None = None

    @property
    def smoothness(self) -> float:
        return 2 * self.m - 2

    @property
    def differentiable(self) -> tuple[float, float]:
        return 2 * self.m - 3, self.m - 2

    def covariance(self, points: np.ndarray, orders: Orders, sites: np.ndarray) -> np.ndarray:
        own, other = self.embed(points), self.embed(sites)
        haversine = cdist(own, other, "sqeuclidean") / 4

        def inner(along: Orders) -> np.ndarray | float:
            moved = _direction(points, along)
            if sum(along) > 1:
                return moved @ other.T / -2
            # The same, since p·∂p = 0, but exactly zero where the points coincide.
            return sum(moved[:, [k]] * (own[:, [k]] - other[:, k]) for k in range(3)) / 2

        return chain_rule(lambda order: self._profile(haversine, order), inner, orders)

    def own_covariance(self, points: np.ndarray, left: Orders, right: Orders) -> np.ndarray:
        def inner(along: Orders) -> np.ndarray | float:
            if sum(along) == 1:
                return 0.0
            return np.sum(_direction(points, along[:2]) * _direction(points, along[2:]), axis=1) / -2

        return chain_rule(lambda order: self._profile(np.zeros(len(points)), order), inner, left + right)

    def wrapped(self, points: np.ndarray) -> np.ndarray:
        longitude = np.round(points[:, 1] % 360, 11) % 360 * (np.abs(points[:, 0]) < 90)
        return np.column_stack([points[:, 0], longitude])

    def embed(self, points: np.ndarray) -> np.ndarray:
        return _direction(points, (0, 0))

    def locate(self, embedded: np.ndarray) -> np.ndarray:
        return degrees_of(embedded)

    def _profile(self, haversine: np.ndarray, order: int) -> np.ndarray:
        """R as a function of W, differentiated `order` times."""
        k = 2 * self.m - 2
        values = _closed_form(k, np.maximum(haversine, _COINCIDENT), order)
        if self.m > 2:
            far = haversine > _FAR
            values[far] = _quadrature(k, haversine[far], order)
        return (values - (order == 0) / (k + 1)) / (2 * np.pi * factorial(k))


def degrees_of(up: np.ndarray) -> np.ndarray:
    """Rows of (latitude, longitude) of vectors of any length."""
    x, y, z = up.T
    return np.degrees(np.column_stack([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)]))


def _direction(points: np.ndarray, orders: Orders) -> np.ndarray:
    """The unit vector p of each point, differentiated by degrees of latitude and longitude, (n, 3)."""
    # Each derivative of a sine or cosine is a quarter turn.
    latitude = np.radians(points[:, 0] + 90 * orders[0])
    longitude = np.radians(points[:, 1] % 360 + 90 * orders[1])
    ring, height = np.cos(latitude), np.sin(latitude) * (orders[1] == 0)
    vectors = np.column_stack([ring * np.cos(longitude), ring * np.sin(longitude), height])
    return vectors * (np.pi / 180) ** sum(orders)


@cache
def _polynomials(k: int) -> tuple[np.ndarray, np.ndarray]:
    """P and Q with qₖ = P(W)·A + Q(√W), where A = q₀ = log(1 + 1/√W).

    Integrating by parts gives q₁ = 2W·A + 1 − 2√W and j·qⱼ = 1 + (4j − 2)W·qⱼ₋₁ − (4j − 4)W·qⱼ₋₂.
    """
    x = Polynomial([0.0, 1.0])
    logs, roots = [x**0, 2 * x], [0 * x, 1 - 2 * x]
    for j in range(2, k + 1):
        logs.append(x * ((4 * j - 2) * logs[-1] - (4 * j - 4) * logs[-2]) / j)
        roots.append((1 + x**2 * ((4 * j - 2) * roots[-1] - (4 * j - 4) * roots[-2])) / j)
    return logs[k].coef, roots[k].coef


def _closed_form(k: int, haversine: np.ndarray, order: int) -> np.ndarray:
    logs, roots = _polynomials(k)
    root = np.sqrt(haversine)
    falling = [prod(power / 2 - j for j in range(order)) for power in range(len(roots))]
    values = polyval(root, roots * falling)
    if order:
        values /= haversine**order
    values += polyval(haversine, polyder(logs, order)) * np.log1p(1 / root)
    # Leibniz's rule. The derivatives of A are sums of c/(rootᵃ (1 + root)ᵇ), held as {(a, b): c}.
    terms = {(2, 1): -0.5}
    for j in range(1, order + 1):
        of_log = sum(c / (root**a * (1 + root) ** b) for (a, b), c in terms.items())
        values += comb(order, j) * polyval(haversine, polyder(logs, order - j)) * of_log
        following: dict[tuple[int, int], float] = defaultdict(float)
        for (a, b), c in terms.items():
            following[a + 2, b] -= a * c / 2
            following[a + 1, b + 1] -= b * c / 2
        terms = following
    return values


def _quadrature(k: int, haversine: np.ndarray, order: int) -> np.ndarray:
    total = np.zeros_like(haversine)
    for t, weight in zip(*gauss_rule(18), strict=True):
        total += (
            weight * t**k * (1 - t) ** order / np.sqrt(t * t + 4 * (1 - t) * haversine) ** (2 * order + 1)
        )
    return total * prod(-2 - 4 * j for j in range(order))
