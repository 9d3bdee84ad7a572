"""Margins in a box, made from a generalised covariance. It is a kernel only once projected over anchors."""

from dataclasses import dataclass

import numpy as np

from gss_py.spaces.anchored import Functions
from gss_py.spaces.margin import Measure, Orders
from gss_py.spaces.sections import MOST_SITES, Sectioned
from gss_py.spaces.sites import pooled

WIDENING = 0.05
# Each anchor costs a kernel evaluation for every row, so many sites are pooled into fewer cells.
MOST_ANCHORS, POOLED_ANCHORS = 1024, 400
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
        return measure if len(measure.mass) <= MOST_ANCHORS else self.pooled(measure, POOLED_ANCHORS)


@dataclass(frozen=True, eq=False)
class Projected(Sectioned):
    frame: Frame
    anchors: Measure

    def own_covariance(self, points: np.ndarray, left: Orders, right: Orders) -> np.ndarray:
        """This serves any stationary E."""
        site, orders = self.frame.centre[None, :], tuple(a + b for a, b in zip(left, right, strict=True))
        return np.full(len(points), (-1) ** sum(right) * self.covariance(site, orders, site)[0, 0])

    @property
    def is_determined(self) -> bool:
        """Whether the data tell the unpenalised functions apart. Nothing else works unless they do."""
        if len(self.anchors.mass) <= self.null_size:
            return False
        return bool((self._root.diagonal() > _SEPARATED * self.sizes()).all())

    def sizes(self) -> np.ndarray:
        """How large each function of `span` is, against which what the data show of it is judged."""
        return np.linalg.norm(self._root, axis=0)

    def outside(self, points: np.ndarray) -> np.ndarray:
        lower, upper = self.frame.lower, self.frame.upper
        slack = WIDENING * (upper - lower)
        return ((points < lower - slack) | (points > upper + slack)).any(axis=1)

    def embed(self, points: np.ndarray) -> np.ndarray:
        return self.frame.standard(points)

    def locate(self, embedded: np.ndarray) -> np.ndarray:
        return self.frame.original(embedded)

    def cancelled(self, points: np.ndarray, orders: Orders) -> np.ndarray:
        """Not known: E need not be positive, or as large at a point as it is between points."""
        return np.zeros(len(points))

    def sections(self, sites: np.ndarray) -> Functions:
        return self._projected_sections(sites)

    def section_means(self, sites: np.ndarray) -> np.ndarray:
        return np.zeros(len(sites))
