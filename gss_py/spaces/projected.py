"""Margins made from a generalised covariance E and unpenalised functions φ, the constant first.

Let P project on φ by least squares over the data. Then R = (I − P)ₓ(I − P)ₓ′E is positive semi-definite,
and its functions are orthogonal to φ over the data: the side conditions that a product of margins needs.
With φ orthonormal, a(x) = ∫E(x, ·)φ and B = ∫aφ′,

    R(x, x′) = E(x, x′) − φ(x)′a(x′) − a(x)′φ(x′) + φ(x)′Bφ(x′).
"""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from gss_py.spaces.margin import Measure, Orders
from gss_py.spaces.sections import MOST_SITES, Sectioned, Sections, in_blocks
from gss_py.spaces.sites import pooled

WIDENING = 0.05
# Each anchor costs a kernel evaluation for every row, so many sites are pooled into fewer cells.
_MOST_ANCHORS, _POOLED_ANCHORS = 1024, 400
# A function with less than this share of its size outside the earlier ones is not determined.
_SEPARATED = 1e-7


@dataclass(frozen=True, eq=False)
class Frame:
    """The box of the data, and standard coordinates (x − centre)/scale. All but `unit` have shape (d,).

    `unit` is the length of one standard unit in the units in which distance is measured.
    """

    lower: np.ndarray
    upper: np.ndarray
    centre: np.ndarray
    scale: np.ndarray
    unit: float

    @classmethod
    def of(cls, measure: Measure, standardise: bool = False) -> "Frame":
        """Distance is in the data's units, or with `standardise` in each axis's standard deviations."""
        lower, upper = measure.sites.min(axis=0), measure.sites.max(axis=0)
        centre = lower + measure.mass @ (measure.sites - lower)
        variances = measure.mass @ np.square(measure.sites - centre)
        if standardise:
            return cls(lower, upper, centre, np.sqrt(variances), 1.0)
        unit = float(np.sqrt(variances.mean()))
        return cls(lower, upper, centre, np.full(len(centre), unit), unit)

    @property
    def diameter(self) -> float:
        """The length of the box's diagonal, in the units of distance."""
        return float(np.linalg.norm((self.upper - self.lower) / self.scale)) * self.unit

    def standard(self, points: np.ndarray) -> np.ndarray:
        return (points - self.centre) / self.scale

    def original(self, standard: np.ndarray) -> np.ndarray:
        return standard * self.scale + self.centre

    def pooled(self, measure: Measure, count: int = MOST_SITES) -> Measure:
        if len(measure.mass) <= count:
            return measure
        cells = pooled(Measure(self.standard(measure.sites), measure.mass), count)
        return Measure(self.original(cells.sites), cells.mass)

    def anchors(self, measure: Measure) -> Measure:
        """The measure of the side conditions: the data's own, or one with the same mean if that is large."""
        return measure if len(measure.mass) <= _MOST_ANCHORS else self.pooled(measure, _POOLED_ANCHORS)


@dataclass(frozen=True, eq=False)
class Projected(Sectioned):
    frame: Frame
    anchors: Measure

    @abstractmethod
    def span(self, points: np.ndarray, orders: Orders) -> np.ndarray:
        """Any basis of the unpenalised functions that starts with the constant, (n, null_size + 1)."""

    @abstractmethod
    def covariance(self, points: np.ndarray, orders: Orders, sites: np.ndarray) -> np.ndarray:
        """E(points, sites), differentiated in its first argument, (n, s)."""

    def own_covariance(self, points: np.ndarray, left: Orders, right: Orders) -> np.ndarray | float:
        """E(x, x′) at x′ = x, differentiated as in `variance`. This serves any stationary E."""
        site, orders = self.frame.centre[None, :], tuple(a + b for a, b in zip(left, right, strict=True))
        return (-1) ** sum(right) * float(self.covariance(site, orders, site)[0, 0])

    @property
    def is_determined(self) -> bool:
        """Whether the data tell the unpenalised functions apart. Nothing else works unless they do."""
        if len(self.anchors.mass) <= self.null_size:
            return False
        return bool((self._root.diagonal() > _SEPARATED * self.sizes()).all())

    def sizes(self) -> np.ndarray:
        """How large each function of `span` is, against which what the data show of it is judged."""
        return np.linalg.norm(self._root, axis=0)

    def null(self, points: np.ndarray, orders: Orders) -> np.ndarray:
        return self._orthonormal(points, orders)[:, 1:]

    def outside(self, points: np.ndarray) -> np.ndarray:
        lower, upper = self.frame.lower, self.frame.upper
        slack = WIDENING * (upper - lower)
        return ((points < lower - slack) | (points > upper + slack)).any(axis=1)

    def embed(self, points: np.ndarray) -> np.ndarray:
        return self.frame.standard(points)

    def locate(self, embedded: np.ndarray) -> np.ndarray:
        return self.frame.original(embedded)

    def kernel(self, points: np.ndarray, orders: Orders, sites: np.ndarray) -> np.ndarray:
        sections = self.sections(sites)
        return in_blocks(lambda block: sections(block, orders), points, len(sites))

    def sections(self, sites: np.ndarray) -> Sections:
        functions, averages = self._parts(sites, self._plain)
        fixed = np.hstack([averages, functions]).T

        def at(points: np.ndarray, orders: Orders) -> np.ndarray:
            return self.covariance(points, orders, sites) - np.hstack(self._parts(points, orders)) @ fixed

        return at

    def variance(self, points: np.ndarray, left: Orders, right: Orders) -> np.ndarray:
        first = self._parts(points, left)
        second = first if left == right else self._parts(points, right)
        crossed = np.sum(first[0] * second[1] + first[1] * second[0], axis=1)
        return self.own_covariance(points, left, right) - crossed

    @property
    def _plain(self) -> Orders:
        return (0,) * len(self.frame.centre)

    @cached_property
    def _root(self) -> np.ndarray:
        values = self.span(self.anchors.sites, self._plain) * np.sqrt(self.anchors.mass)[:, None]
        root = np.asarray(np.linalg.qr(values, mode="r"))
        return root * np.where(root.diagonal() < 0, -1.0, 1.0)[:, None]

    @cached_property
    def _root_inverse(self) -> np.ndarray:
        return solve_triangular(self._root, np.eye(len(self._root)))

    @cached_property
    def _quadrature(self) -> np.ndarray:
        """Weights that turn values at the anchors into integrals against φ, (anchors, null_size + 1)."""
        return self._orthonormal(self.anchors.sites, self._plain) * self.anchors.mass[:, None]

    @cached_property
    def _double_average(self) -> np.ndarray:
        """B."""
        return self._quadrature.T @ self._average(self.anchors.sites, self._plain)

    def _orthonormal(self, points: np.ndarray, orders: Orders) -> np.ndarray:
        return self.span(points, orders) @ self._root_inverse

    def _average(self, points: np.ndarray, orders: Orders) -> np.ndarray:
        """a(x), (n, null_size + 1)."""
        sites, weights = self.anchors.sites, self._quadrature
        return in_blocks(lambda block: self.covariance(block, orders, sites) @ weights, points, len(sites))

    def _parts(self, points: np.ndarray, orders: Orders) -> tuple[np.ndarray, np.ndarray]:
        """φ and ã = a − Bφ/2, with which R = E − φ′ã − ã′φ."""
        functions = self._orthonormal(points, orders)
        return functions, self._average(points, orders) - functions @ self._double_average / 2
