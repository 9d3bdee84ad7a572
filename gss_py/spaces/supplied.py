"""Kriging with the user's own covariance, or generalised covariance (Wahba chapter 3)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gss_py.errors import FitError
from gss_py.spaces.kriging import Drifting
from gss_py.spaces.margin import Orders

_DIAGONAL_BLOCK = 64
_CHECKED_SITES = 400
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Supplied(Drifting):
    """E(a, b) = `function(a, b)`, (n, s), for a (n, d) and b (s, d) in the data's units.

    `name` is the function's name in the formula's context.
    """

    name: str
    function: Callable[[np.ndarray, np.ndarray], Any]

    @property
    def smoothness(self) -> float:
        return 2.0

    @property
    def differentiable(self) -> tuple[float, float]:
        return 0, 0

    def covariance(self, points: np.ndarray, orders: Orders, sites: np.ndarray) -> np.ndarray:
        shape = len(points), len(sites)
        if 0 in shape:
            return np.zeros(shape)
        usage = (
            f"Given arrays of shapes {points.shape} and {sites.shape}, it must return the {shape} matrix of "
            "finite covariances between their rows."
        )
        try:
            # Copies, in case the function works in place.
            values = np.array(self.function(points.copy(), sites.copy()), dtype=float)
        except Exception as error:
            raise FitError(f"kernel={self.name} raised {type(error).__name__}: {error}. {usage}") from error
        if values.shape != shape:
            raise FitError(f"kernel={self.name} returned the shape {values.shape}. {usage}")
        if not np.isfinite(values).all():
            raise FitError(f"kernel={self.name} returned {values[~np.isfinite(values)][0]}. {usage}")
        return values

    def own_covariance(self, points: np.ndarray, left: Orders, right: Orders) -> np.ndarray:
        blocks = np.array_split(points, 1 + len(points) // _DIAGONAL_BLOCK)
        return np.concatenate([self.covariance(block, left, block).diagonal() for block in blocks])

    def flaw(self) -> str | None:
        """What keeps the function from being a covariance at a few hundred of the sites, if anything does."""
        sites = self.anchors.sites[:: 1 + len(self.anchors.mass) // _CHECKED_SITES]
        whole = self.covariance(sites, self._plain, sites)
        rounding = _ROUNDING * np.abs(whole).max()
        if np.abs(whole - whole.T).max() > rounding:
            return "is not symmetric in its two arguments"
        part = self.covariance(sites[1::2], self._plain, sites[: len(sites) // 2])
        if np.abs(part - whole[1::2, : len(sites) // 2]).max() > rounding:
            return "gives a pair of points a value that depends on the other points"
        eigenvalues = np.linalg.eigvalsh(self.kernel(sites, self._plain, sites))
        if eigenvalues[0] < -rounding * len(sites):
            return (
                f"is not positive semi-definite once the polynomials of degree below m={self.m} are taken out"
            )
        if eigenvalues[-1] <= 1e-4 * rounding * len(sites):
            return f"is only rounding error once the polynomials of degree below m={self.m} are taken out"
        return None
