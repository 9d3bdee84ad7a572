"""Potentials on the unit sphere, seen through their gradients (Wahba 2.3).

A place is a unit vector p. With s = 1 − p·q, half the squared chord, the kernel is Matérn's: g(s) = zᵛKᵥ(z),
with ν = m − 1 and z = √(2ν)·chord/range. Its coefficient of degree l falls like [l(l + 1)]⁻ᵐ, so its norm is
equivalent to ∫(Δ^(m/2) f)², as those of Wahba 2.2 are. Unlike them it has a scale, which suits it to a
network of any size.

The derivative at q along a tangent t is represented by the section φ(p) = −g′ (p·t). Then

    ∂φ along a tangent d = g″ (d·q)(p·t) − g′ (d·t),     Δφ = −[s(2 − s)g‴ + 4(1 − s)g″ − 2g′](p·t).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.spatial.distance import cdist

from gss_py.spaces.interval import principal_axes
from gss_py.spaces.matern import power_times_bessel
from gss_py.spaces.numerics import pivoted_root

# At this s the singular terms have reached their limits, and none overflows.
_COINCIDENT = 1e-60
_KERNEL_ROUNDING = 2e-15


class Places(NamedTuple):
    """Unit vectors, each (n, 3). At a pole, east and north are their limits along the given meridian."""

    up: np.ndarray
    east: np.ndarray
    north: np.ndarray

    @classmethod
    def at(cls, degrees: np.ndarray) -> "Places":
        """From rows of (latitude, longitude)."""
        latitude, longitude = np.radians(degrees[:, 0]), np.radians(degrees[:, 1] % 360)
        outward = np.column_stack([np.cos(longitude), np.sin(longitude), np.zeros(len(degrees))])
        east, axis = np.cross([0.0, 0.0, 1.0], outward), np.array([0.0, 0.0, 1.0])
        ring, height = np.cos(latitude)[:, None], np.sin(latitude)[:, None]
        return cls(ring * outward + height * axis, east, ring * axis - height * outward)

    def take(self, indexer: slice | np.ndarray) -> "Places":
        return Places(*(vectors[indexer] for vectors in self))


@dataclass(frozen=True, eq=False)
class Potentials:
    """`range` is in degrees. A potential is zero at `origin`, (3,), or if that is None has mean zero."""

    m: int
    range: float
    origin: np.ndarray | None

    @property
    def rate(self) -> float:
        return float(np.sqrt(2 * self.m - 2) / np.radians(self.range))

    def profile(self, half_square: np.ndarray, order: int) -> np.ndarray:
        """g differentiated `order` times in s, or for −1 integrated once. Gradients have unit variance."""
        z = self.rate * np.sqrt(2 * np.maximum(half_square, _COINCIDENT))
        return power_times_bessel(self.m - 1 - order, z) * ((-(self.rate**2)) ** order / self._size)

    def gradients(self, at: Places, sites: Places) -> np.ndarray:
        """The eastward and northward slopes of the sites' sections, (2, n, 2s)."""
        s = _half_squares(at.up, sites.up)
        first, second = self.profile(s, 1), self.profile(s, 2)
        bent = [second * _along(tangent, sites.up, at.up).T for tangent in (sites.east, sites.north)]
        slopes = []
        for direction in (at.east, at.north):
            towards = _along(direction, at.up, sites.up)
            pairs = zip(bent, (sites.east, sites.north), strict=True)
            slopes.append(np.hstack([towards * bend - first * (direction @ t.T) for bend, t in pairs]))
        return np.array(slopes)

    def values(self, up: np.ndarray, sites: Places) -> np.ndarray:
        """The sections, (n, 2s). Their mean over the sphere is zero as they stand."""

        def raw(points: np.ndarray) -> np.ndarray:
            return _times_offsets(-self.profile(_half_squares(points, sites.up), 1), points, sites)

        return raw(up) if self.origin is None else raw(up) - raw(self.origin[None, :])

    def laplacians(self, up: np.ndarray, sites: Places) -> np.ndarray:
        """Δ of the sections, (n, 2s)."""
        s = _half_squares(up, sites.up)
        slope = s * (2 - s) * self.profile(s, 3) + 4 * (1 - s) * self.profile(s, 2) - 2 * self.profile(s, 1)
        return _times_offsets(-slope, up, sites)

    def value_variance(self, up: np.ndarray) -> np.ndarray:
        """The prior variance of a potential, (n,)."""
        peak = self.profile(np.zeros(len(up)), 0)
        if self.origin is None:
            return peak - np.diff(self.profile(np.array([0.0, 2.0]), -1)) / 2
        return 2 * (peak - self.profile(_half_squares(up, self.origin[None, :])[:, 0], 0))

    @property
    def laplacian_variance(self) -> float:
        return float(8 * self.profile(np.zeros(1), 2)[0] + 4)

    @cached_property
    def _size(self) -> float:
        return self.rate**2 * float(power_times_bessel(self.m - 2, np.array(_COINCIDENT**0.5)))


@dataclass(frozen=True, eq=False)
class PotentialBasis:
    """Potentials of unit penalty: the sections at `sites`, (s, 2) in degrees, times `coefficients`, (2s, k).

    Their gradients are orthogonal over the stations, and `eigenvalues` holds their mean squared lengths.
    A gradient and its quarter turn are equally long, so one basis serves both parts of a field.
    """

    space: Potentials
    sites: np.ndarray
    coefficients: np.ndarray
    eigenvalues: np.ndarray

    @classmethod
    def of(cls, space: Potentials, sites: np.ndarray, stations: Places, mass: np.ndarray) -> "PotentialBasis":
        own = Places.at(sites)
        root, kept = pivoted_root(space.gradients(own, own).reshape(2 * len(sites), -1), _KERNEL_ROUNDING)
        slopes = (space.gradients(stations, own)[:, :, kept] * np.sqrt(mass)[:, None]).reshape(-1, len(kept))
        values = solve_triangular(root, slopes.T, lower=True).T
        eigenvalues, rotation = principal_axes(values, min(values.shape))
        coefficients = np.zeros((2 * len(sites), rotation.shape[1]))
        coefficients[kept] = solve_triangular(root, rotation, lower=True, trans="T")
        return cls(space, sites, coefficients, eigenvalues)

    def leading(self, count: int) -> "PotentialBasis":
        coefficients = np.ascontiguousarray(self.coefficients[:, :count])
        return PotentialBasis(self.space, self.sites, coefficients, self.eigenvalues[:count])

    def gradients(self, at: Places) -> np.ndarray:
        return self.space.gradients(at, self._places) @ self.coefficients

    def values(self, at: Places) -> np.ndarray:
        return self.space.values(at.up, self._places) @ self.coefficients

    def laplacians(self, at: Places) -> np.ndarray:
        return self.space.laplacians(at.up, self._places) @ self.coefficients

    @cached_property
    def _places(self) -> Places:
        return Places.at(self.sites)


def _half_squares(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return cdist(first, second, "sqeuclidean") / 2


def _along(tangents: np.ndarray, own: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Each tangent times (other − own), (n, s). Measuring from a near point keeps small offsets accurate."""
    near = (own if len(own) else others)[:1]
    return tangents @ (others - near).T - np.einsum("ij,ij->i", tangents, own - near)[:, None]


def _times_offsets(factor: np.ndarray, up: np.ndarray, sites: Places) -> np.ndarray:
    return np.hstack([factor * _along(tangent, sites.up, up).T for tangent in (sites.east, sites.north)])
