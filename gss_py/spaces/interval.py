"""Polynomial splines on an interval, with the Bernoulli kernels of Wahba 10.2.

With u in [0, 1] and kₗ = Bₗ/l!, the unpenalised functions are k₁ … kₘ₋₁, the penalty is ∫(f⁽ᵐ⁾)² du, and

    R(u, v) = kₘ(u) kₘ(v) + (−1)ᵐ⁻¹ k₂ₘ(|u − v|).

With anchors, any kernel of the same penalty projects to the same R. That of `wiener` is used, from their
median, since it loses no digits where the data crowd into a small part of the domain.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from math import factorial, perm

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import cholesky
from scipy.linalg.lapack import dtrtri

from gss_py.spaces import wiener
from gss_py.spaces.anchored import Anchored, AnchoredKernel
from gss_py.spaces.margin import Eigenbasis, Measure, Orders
from gss_py.spaces.numerics import gauss_rule
from gss_py.spaces.pieces import Pieces

# Values closer than this share of the domain count as tied.
TIE = 1e-9
_MOST_SITES = 8192
# Up to so many, dense matrices of B-splines are quicker than sparse ones.
_FEW_KNOTS = 128
# SciPy's are good only to 1e-12.
_BERNOULLI = 1, -1 / 2, 1 / 6, 0, -1 / 30, 0, 1 / 42, 0, -1 / 30


@cache
def _coefficients(degree: int) -> tuple[float, ...]:
    return tuple(_BERNOULLI[j] / (factorial(j) * factorial(degree - j)) for j in range(degree + 1))


def scaled_bernoulli(degree: int, u: np.ndarray) -> np.ndarray:
    """kₗ(u) = Bₗ(u)/l!. Since kₗ′ = kₗ₋₁, it is zero for a negative degree."""
    if degree < 0:
        return np.zeros_like(u)
    leading, *rest = _coefficients(degree)
    value = np.full_like(u, leading)
    for coefficient in rest:
        value *= u
        value += coefficient
    return value


@dataclass(frozen=True, eq=False)
class Polynomials(Anchored):
    """k₁ … kₘ₋₁ alone: all that is left of a spline on m or fewer distinct values."""

    lower: float
    upper: float
    m: int
    anchors: Measure | None = None

    @property
    def width(self) -> float:
        return self.upper - self.lower

    @property
    def null_size(self) -> int:
        return self.m - 1

    def unit(self, points: np.ndarray) -> np.ndarray:
        return (points[:, 0] - self.lower) / self.width

    def span(self, points: np.ndarray, orders: Orders) -> np.ndarray:
        u, order = self.unit(points), orders[0]
        power, u = (scaled_bernoulli, u) if self.anchors is None else (wiener.power, u - self._median)
        columns = np.array([power(degree - order, u) for degree in range(self.m)])
        return columns.T / self.width**order

    def outside(self, points: np.ndarray) -> np.ndarray:
        return (points[:, 0] < self.lower) | (points[:, 0] > self.upper)

    def pieces(self) -> Pieces:
        centre = (self.lower + self.upper) / 2
        return Pieces.whole(
            centre if self.anchors is None else self.lower + self.width * self._median, self.m - 1
        )

    @cached_property
    def _median(self) -> float:
        """Of the anchors, on the unit scale."""
        return float(self.unit(self._sites)[np.argmax(np.cumsum(self._mass) >= 0.5)])


@dataclass(frozen=True, eq=False)
class Interval(Polynomials, AnchoredKernel):
    """Splines of degree 2m − 1 on [lower, upper], continued outside as polynomials of degree m − 1."""

    @property
    def differentiable(self) -> tuple[float, float]:
        return 2 * self.m - 1, self.m - 1

    def covariance(self, points: np.ndarray, orders: Orders, sites: np.ndarray) -> np.ndarray:
        v = self.unit(sites)[None, :]
        return self.continued(lambda u, order: self._kernel(u[:, None], v, order, 0), points, orders[0])

    def own_covariance(self, points: np.ndarray, left: Orders, right: Orders) -> np.ndarray:
        u = self.unit(points)
        edge = np.clip(u, 0, 1)
        total = np.zeros_like(u)
        for a, first in self._taylor(u - edge, left[0]):
            for b, second in self._taylor(u - edge, right[0]):
                total += first * second * self._kernel(edge, edge, a, b)
        return total / self.width ** (left[0] + right[0])

    def measure(self, points: np.ndarray, weights: np.ndarray | None) -> Measure:
        """Distinct values on the unit scale, pooled where they are tied or very many."""
        raw = Measure.of(points, weights)
        u = self.unit(raw.sites)
        if len(u) > _MOST_SITES:
            cells = np.floor(u * _MOST_SITES) + np.arange(len(u)) * _MOST_SITES // len(u)
        else:
            cells = np.cumsum(np.diff(u, prepend=u[0]) > TIE)
        return Measure(u[:, None], raw.mass).pooled(cells)

    def eigenbasis(self, measure: Measure, size: int) -> Eigenbasis:
        u = measure.sites[:, 0]
        complete = len(u) <= size
        # With anchors the kernel's sections are splines with knots at the data, so gaps need few more.
        filling = size if self.anchors is None else min(size, _FEW_KNOTS)
        breaks = _breaks(u if complete else spread_knots(u, measure.mass, size, self.m), filling)
        origin = None if self.anchors is None else self._median
        knots, coefficients, level_variance = _unit_penalty_splines(breaks, self.m, origin)
        if self.anchors is not None:
            spline = BSpline.construct_fast(knots, coefficients, 2 * self.m - 1)
            polynomials = _powers_as_splines(knots - self._median, self.m)
            coefficients = coefficients - polynomials @ self.projection(lambda x, _: spline(self.unit(x)))
            level_variance = 0.0
        if not complete:
            # Three sites to a knot interval fix the second moments well enough to order the functions.
            measure = measure.pooled(np.floor(3 * np.interp(u, breaks, np.arange(len(breaks)))))
        values = BSpline.construct_fast(knots, coefficients, 2 * self.m - 1)(measure.sites[:, 0])
        eigenvalues, rotation = principal_axes(values * np.sqrt(measure.mass)[:, None], min(values.shape))
        coefficients = coefficients @ rotation
        coefficients *= np.where(coefficients[0] < 0, -1.0, 1.0)
        return SplineBasis(
            eigenvalues=eigenvalues,
            trusted=len(eigenvalues) if complete else 2 * size // 3,
            margin=self,
            knots=knots,
            coefficients=coefficients,
            level_variance=level_variance,
        )

    def continued(
        self, inside: Callable[[np.ndarray, int], np.ndarray], points: np.ndarray, order: int
    ) -> np.ndarray:
        """Functions given on [0, 1] by `inside(u, order)`, (n, k), and by Taylor's formula beyond it."""
        u = self.unit(points)
        edge = u.clip(0, 1)
        values = inside(edge, order)
        beyond = (u != edge).nonzero()[0]
        if len(beyond):
            values[beyond] = 0.0
            for higher, weight in self._taylor((u - edge)[beyond], order):
                values[beyond] += weight[:, None] * inside(edge[beyond], higher)
        return values / self.width**order if order else values

    def _average(self, points: np.ndarray, orders: Orders) -> np.ndarray:
        return self.continued(lambda u, order: self._sums(u - self._median, order), points, orders[0])

    @cached_property
    def _sums(self) -> wiener.Sums:
        return wiener.Sums(self.m, self.unit(self._sites) - self._median, self._quadrature)

    def _taylor(self, step: np.ndarray, order: int) -> list[tuple[int, np.ndarray]]:
        last = self.m if step.any() else min(self.m, order + 1)
        return [(k, step ** (k - order) / factorial(k - order)) for k in range(order, last)]

    def _kernel(self, u: np.ndarray, v: np.ndarray, left: int, right: int) -> np.ndarray:
        if self.anchors is not None:
            return wiener.covariance(self.m, u - self._median, v - self._median, left, right)
        m, lag = self.m, u - v
        stationary = scaled_bernoulli(2 * m - left - right, np.abs(lag))
        if (left + right) % 2:
            stationary *= np.where(lag < 0, -1.0, 1.0)
        stationary *= (-1) ** (m - 1 + right)
        return scaled_bernoulli(m - left, u) * scaled_bernoulli(m - right, v) + stationary


@dataclass(frozen=True, eq=False)
class SplineBasis(Eigenbasis):
    """Eigenfunctions as combinations (`coefficients`) of B-splines of degree 2m − 1 on `knots`."""

    margin: Interval
    knots: np.ndarray
    coefficients: np.ndarray
    level_variance: float

    def evaluate(self, points: np.ndarray, orders: Orders, count: int) -> np.ndarray:
        coefficients = np.ascontiguousarray(self.coefficients[:, :count])
        spline = BSpline.construct_fast(self.knots, coefficients, 2 * self.margin.m - 1)
        return self.margin.continued(spline, points, orders[0])

    def cut_to(self, count: int) -> Eigenbasis:
        return self._cut(count, coefficients=self.coefficients)

    def absorbed(self) -> float:
        # The kernel has degree 2m, one more than the splines. At the knots that remainder is a constant.
        return self.level_variance

    def pieces(self) -> Pieces:
        margin = self.margin
        return Pieces.between(margin.lower + margin.width * self.knots, 2 * margin.m - 1)


def principal_axes(values: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The `count` largest eigenvalues of values′·values, in order, and their axes."""
    eigenvalues, axes = np.linalg.eigh(values.T @ values)
    eigenvalues, axes = eigenvalues[::-1].copy(), axes[:, ::-1].copy()
    if eigenvalues[3 * count // 4] < 1e-12 * eigenvalues[0]:
        # The small ones are lost beside the largest, but not beside each other. This is quicker than an SVD.
        head = int(np.count_nonzero(eigenvalues > 1e-9 * eigenvalues[0]))
        small, rotation = principal_axes(values @ axes[:, head:], count - head)
        eigenvalues[head:count], axes[:, head:count] = small, axes[:, head:] @ rotation
    return eigenvalues[:count].clip(0), axes[:, :count]


def spread_knots(u: np.ndarray, mass: np.ndarray, size: int, m: int) -> np.ndarray:
    """About `size` of the sites, as dense as the spline's local bandwidth: density^(1/2m)."""
    power = 1 / (2 * m)
    share = np.diff(u) ** (1 - power) * (mass[1:] + mass[:-1]) ** power
    # A gap can use one knot at most; what it cannot use goes to the others.
    descending = np.sort(share)[::-1]
    caps = np.cumsum(descending[::-1])[::-1][: size - 1] / np.arange(size - 1, 0, -1)
    cap = caps[np.argmax(descending[: size - 1] <= caps)]
    position = np.concatenate([[0.0], np.cumsum(np.minimum(share, cap))]) / cap
    # The irrational shift keeps equally spaced data off the rounding boundary.
    nearest = np.searchsorted((position[1:] + position[:-1]) / 2, np.arange(size) + 1e-4 * np.pi)
    wide = np.flatnonzero(share > cap)
    return u[np.unique(np.concatenate([nearest, wide, wide + 1, [0, len(u) - 1]]))]


def _breaks(knots: np.ndarray, size: int) -> np.ndarray:
    """The knots, 0 and 1, and enough others that no interval is longer than about 1.5/size."""
    ends = np.concatenate([[0.0], knots[(knots > TIE) & (knots < 1 - TIE)], [1.0]])
    pieces = np.ceil(np.diff(ends) * size / (1.5 + 1e-4 * np.pi))
    position = np.concatenate([[0.0], np.cumsum(pieces)])
    return np.interp(np.arange(position[-1] + 1), position, ends)


def _unit_penalty_splines(
    breaks: np.ndarray, m: int, origin: float | None
) -> tuple[np.ndarray, np.ndarray, float]:
    """Knots and B-spline coefficients of functions that are orthonormal in the penalty.

    Their m-th derivatives are made orthonormal first, which is well conditioned for any knots.
    Integrating m times, each time to a mean of zero, then meets the domain's side conditions. With an
    `origin` the integrals start near there instead, so that the functions keep their digits around it.
    The third result is the squared distance of kₘ from those derivatives: R(u, u) − Σ zⱼ(u)² at any knot.
    """
    knots = np.concatenate([np.zeros(m - 1), breaks, np.ones(m - 1)])
    nodes, weights = gauss_rule(m + 1)
    gaps = np.diff(breaks)[:, None]
    u, root_weight = (breaks[:-1, None] + gaps * nodes).ravel(), np.sqrt(gaps * weights).ravel()
    if len(knots) <= _FEW_KNOTS:
        values = BSpline.construct_fast(knots, np.eye(len(knots) - m), m - 1)(u) * root_weight[:, None]
        gram = values.T @ values
    else:
        values = BSpline.design_matrix(u, knots, m - 1)
        values.data *= root_weight.repeat(m)
        gram = (values.T @ values).toarray()
    coefficients, _ = dtrtri(cholesky(gram, check_finite=False))
    top = scaled_bernoulli(m, u) * root_weight
    missed = top - values @ (coefficients @ (coefficients.T @ (values.T @ top)))
    for order in range(m, 2 * m):
        areas = (knots[order:] - knots[:-order]) / order
        start = 0 if origin is None else max(int(knots.searchsorted(origin)) - order // 2, 0)
        below, above = np.split(coefficients * areas[:, None], [start])
        coefficients = np.zeros((len(areas) + 1, above.shape[1]), order="F")
        coefficients[:start] = -np.cumsum(below[::-1], axis=0)[::-1]
        coefficients[start + 1 :] = np.cumsum(above, axis=0)
        knots = np.concatenate([[0.0], knots, [1.0]])
        if origin is None:
            coefficients -= (knots[order + 1 :] - knots[: -order - 1]) / (order + 1) @ coefficients
    return knots, coefficients, float(missed @ missed)


def _powers_as_splines(knots: np.ndarray, m: int) -> np.ndarray:
    """The B-spline coefficients of uᵏ/k! for k < m, in degree 2m − 1, by Marsden's identity."""
    count = len(knots) - 2 * m
    symmetric = np.eye(1, m).repeat(count, axis=0)
    for j in range(1, 2 * m):
        symmetric[:, 1:] += symmetric[:, :-1] * knots[j : j + count, None]
    return symmetric / [perm(2 * m - 1, k) for k in range(m)]
