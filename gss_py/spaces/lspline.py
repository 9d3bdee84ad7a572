"""L-splines (Wahba 1.2): the penalty is ∫(Lf)² du, for L = p(D) with constant coefficients.

As for a polynomial spline, u is x in units of the data's range widened by 5% on each side, and p is scaled
to a leading coefficient of 1. E is an even solution of p(D)p(−D)E = δ. For t ≥ 0 it is a sum of residues
of (−1)ᵐ e^{zt}/Π(z² − rootⱼ²): all of those on the left, and half of those near the imaginary axis.
Any even solution gives the same R; this one does not grow exponentially.

The solutions of Lf = 0 are unpenalised, and so is the constant, which the intercept supplies in any case.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gss_py.errors import DataError
from gss_py.spaces.exponentials import Poles, clusters, residue_sum
from gss_py.spaces.margin import Orders
from gss_py.spaces.projected import WIDENING, Projected

# Variances square the functions, and must stay finite too.
_LARGEST_EXPONENT = 300
_SCATTER = np.sqrt(np.arange(2, 50)[:, None] * np.pi) % 1


@dataclass(frozen=True, eq=False)
class LSpline(Projected):
    """L = Σ coefficients[k]·Dᵏ, where D differentiates in the data's units."""

    coefficients: tuple[float, ...]

    @property
    def m(self) -> int:
        return len(self.coefficients) - 1

    @property
    def null_size(self) -> int:
        return self.m - (self.coefficients[0] == 0)

    @property
    def smoothness(self) -> float:
        return 2 * self.m - 1

    @property
    def differentiable(self) -> tuple[float, float]:
        return 2 * self.m - 1, self.m - 1

    @cached_property
    def roots(self) -> Poles:
        """The roots of p, as rates in u."""
        return tuple(complex(root) * self._width for root in np.roots(self.coefficients[::-1]))

    @property
    def fastest_rate(self) -> float:
        return max(map(abs, self.roots))

    def sizes(self) -> np.ndarray:
        # A sine can vanish at all the data, so it is sized between them too.
        between = self.frame.lower + (self.frame.upper - self.frame.lower) * _SCATTER
        return np.maximum(super().sizes(), np.abs(self.span(between, (0,))).mean(axis=0))

    def span(self, points: np.ndarray, orders: Orders) -> np.ndarray:
        roots = tuple(sorted(self.roots + (0j,) * (self.coefficients[0] != 0), key=abs))
        columns = []
        for cluster in clusters(roots):
            own = tuple(roots[j] for j in cluster)
            mean = sum(own) / len(own)
            # Measured from the end where it is largest, an exponential cannot overflow on the data.
            u = (points[:, 0] - (self.frame.upper if mean.real > 0 else self.frame.lower)) / self._width
            if (mean.real * u > _LARGEST_EXPONENT).any():
                raise DataError(
                    f"{points[np.argmax(mean.real * u), 0]:g} is so far outside the data of an L-spline that "
                    f"its exponential of rate {mean.real / self._width:g} overflows. Predict nearer to the "
                    "data."
                )
            # Divided differences of e^{zu} stay apart however close the roots are.
            for k in range(1, len(own) + 1):
                values = residue_sum(own[:k], (1.0,) * k, u, orders[0])
                # Of two conjugate clusters, one gives the cosines and the other the sines.
                columns.append(values.imag if mean.imag < -1 else values.real)
        return np.column_stack(columns) / self._width ** orders[0]

    def covariance(self, points: np.ndarray, orders: Orders, sites: np.ndarray) -> np.ndarray:
        lag, order = (points - sites.T) / self._width, orders[0]
        values = residue_sum(*self._poles, np.abs(lag), order).real * ((-1) ** self.m / self._width**order)
        return np.where(lag < 0, -values, values) if order % 2 else values

    @property
    def _width(self) -> float:
        return float(self.frame.upper[0] - self.frame.lower[0]) * (1 + 2 * WIDENING)

    @cached_property
    def _poles(self) -> tuple[Poles, tuple[float, ...]]:
        """The roots and their negatives, with the share that E takes of each residue."""
        poles = (*self.roots, *(-root for root in self.roots))
        shares = np.empty(len(poles))
        for cluster in clusters(poles):
            # A cluster is its own mirror image in the imaginary axis, or is clear of the axis.
            side = np.mean([poles[j].real for j in cluster])
            shares[cluster] = 0.5 if abs(side) < 1 else float(side < 0)
        return poles, tuple(shares.tolist())
