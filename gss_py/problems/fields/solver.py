"""Finds a vector field's kernel, θ for its two parts, and a basis as fine as those θ ask for."""

from dataclasses import dataclass
from functools import cache, cached_property, partial

import numpy as np
from scipy.spatial import KDTree

from gss_py.budget import Budget
from gss_py.columns.base import Columns
from gss_py.columns.sampling import chunks, spread
from gss_py.data import Rows
from gss_py.errors import DataError
from gss_py.fitting.adaptation import Growth, adapt_basis
from gss_py.fitting.kernels import walk
from gss_py.fitting.passes.direct import InMemory
from gss_py.fitting.pirls import Estimate
from gss_py.fitting.smoother import Smoother
from gss_py.fitting.working import Point
from gss_py.likelihoods.gaussian import Gaussian
from gss_py.options import Options
from gss_py.problems.fields.record import RIGID, Stations, wind_rows
from gss_py.spaces.margin import Measure, distinct_rows
from gss_py.spaces.potentials import Places, PotentialBasis, Potentials
from gss_py.spaces.sites import pooled, space_filling
from gss_py.spaces.sphere import degrees_of

MOST_SITES = 1500
ORDERS = 4, 6, 8, 12
_PILOT_SPREAD, _PATCHES, _PATCH_SIZE = 400, 5, 50
# On the scale of a deviance.
_WORTH_A_MOVE = 2.0
_FEWEST_PLACES = 4
_FIRST_SITES = 120
_MOST_CELLS = 8192
# A function matters while θ times its sum of squares over the stations is above this.
_MATTERS, _MATTERS_ROUGHLY = 0.05, 0.2
# Places closer than this many radii, 0.1 mm on the Earth, are one place.
_TIE = 2.0**-36
# In standard errors: how alike neighbours' residuals may be before the basis is blamed.
_ALIKE = 3.5


class _Components(Gaussian):
    """The eastward and the northward wind, with independent errors of one variance."""

    predictors = 2


@dataclass(frozen=True, eq=False)
class Winds(Columns):
    """The columns of u and of v, with so many `functions` of the basis for each of the two parts."""

    basis: PotentialBasis
    functions: tuple[int, ...]
    rounding = 1e-13

    @property
    def null_size(self) -> int:
        return RIGID

    @property
    def ranks(self) -> tuple[int, ...]:
        return self.functions

    def block(self, rows: Rows, spare: int = 0) -> np.ndarray:
        places = Places.at(np.column_stack([rows.values["latitude"], rows.values["longitude"]]))
        return np.pad(
            wind_rows(self.basis, self.functions, places).reshape(-1, self.width), ((0, 0), (0, spare))
        )

    def chunks(self, rows: Rows) -> list[slice]:
        return chunks(len(rows), 2 * len(self.basis.sites))


@dataclass(frozen=True, eq=False)
class Network:
    """The distinct places of the stations: `measure` holds their unit vectors, and `which` each station's."""

    stations: Stations
    measure: Measure
    which: np.ndarray

    @classmethod
    def of(cls, stations: Stations) -> "Network":
        up = stations.places.up
        cells, which = distinct_rows(np.rint(up / _TIE))
        if len(cells) < _FEWEST_PLACES:
            raise DataError(
                f"A vector field needs stations at {_FEWEST_PLACES} or more distinct places, and the rows "
                f"used have {len(cells)}. Add stations."
            )
        sites = np.empty_like(cells)
        sites[which] = up
        return cls(
            stations, Measure(sites, np.bincount(which, stations.weights / stations.weights.sum())), which
        )

    @cached_property
    def centre(self) -> np.ndarray | None:
        """The centre of a regional network, which lies within 90° of it; None for a global one."""
        centre = self.measure.sites.mean(axis=0)
        return centre / np.linalg.norm(centre) if (self.measure.sites @ centre).min() > 1e-9 else None

    @cached_property
    def size(self) -> float:
        """About the network's radius, in degrees of a chord."""
        reach = 1.0 if self.centre is None else np.linalg.norm(self.measure.sites - self.centre, axis=1).max()
        return float(np.degrees(min(reach, 1.0)))

    def pilot(self) -> "Network":
        """Few enough stations to try many kernels on: a spread, and some patches to show the fine scales."""
        count, up = len(self.stations), self.stations.places.up
        if count <= _PILOT_SPREAD + _PATCHES * _PATCH_SIZE:
            return self
        patches = KDTree(up).query(up[spread(count, _PATCHES)], _PATCH_SIZE)[1]
        # One place may hold nearly all the rows, so a few others are made sure of.
        firsts = np.unique(self.which, return_index=True)[1]
        chosen = [spread(count, _PILOT_SPREAD), patches.ravel(), firsts[spread(len(firsts), 30)]]
        return Network.of(self.stations.take(np.unique(np.concatenate(chosen))))

    def basis(self, space: Potentials, count: int) -> PotentialBasis:
        """On `count` sites. With one at every place, it spans the representers, and the fit is exact."""
        cells = pooled(self.measure, _MOST_CELLS)
        sites = cells.sites
        if count < len(sites):
            sites = sites[space_filling(cells, count, 2 * space.m - 4)]
            # A few cells to a site fix the second moments well enough to order the functions.
            cells = pooled(cells, max(3 * count, 2048))
        return PotentialBasis.of(space, degrees_of(sites), Places.at(degrees_of(cells.sites)), cells.mass)

    @cached_property
    def rows(self) -> Rows:
        stations = self.stations
        values = dict(zip(("latitude", "longitude"), stations.degrees.T.copy(), strict=True))
        return Rows.of(values, stations.winds.copy(), stations.weights.copy())

    def residuals_are_alike(self, fitted: np.ndarray) -> bool:
        """Whether neighbours' residuals point the same way. A coarse basis takes such detail for noise."""
        u, v = (self.stations.winds - fitted).T * np.sqrt(self.stations.weights)
        places, sites = self.stations.places, self.measure.sites
        vectors = np.zeros_like(sites)
        np.add.at(vectors, self.which, u[:, None] * places.east + v[:, None] * places.north)
        nearest = KDTree(sites).query(sites, [2])[1][:, 0]
        pairs = distinct_rows(np.sort(np.column_stack([np.arange(len(sites)), nearest]), axis=1))[0]
        products = np.einsum("ij,ij->i", *vectors[pairs.T])
        return bool(products.sum() > _ALIKE * np.linalg.norm(products))


def solve_field(
    stations: Stations, options: Options, fixed: np.ndarray, m: int | None, distance: float | None
) -> tuple[Estimate, bool]:
    """The fit, and whether the limit on the basis cost it detail.

    The order `m` and the range `distance` of the kernel are chosen first, if they are None.
    """
    order = np.lexsort([stations.weights, *stations.winds.T, *stations.degrees.T])
    network = Network.of(stations.take(order))
    if distance is not None and not 1e-4 < distance / network.size < 100:
        raise DataError(
            f"range={distance:g} is out of all proportion to the network, which is about {network.size:.3g} "
            "degrees in radius. Give it in degrees, or leave it out to have it estimated."
        )
    if m is None or distance is None:
        m, distance = _choose_kernel(network, m, distance)
    return _solve(network, Potentials(m, distance, network.centre), options, fixed)


def _choose_kernel(network: Network, m: int | None, distance: float | None) -> tuple[int, float]:
    """Walk downhill in GML, which compares kernels because T is the same for all."""
    pilot, by_gml = network.pilot(), Options()
    orders, start = ORDERS if m is None else (m,), distance or network.size

    @cache
    def deviance(order: float, doublings: float) -> float:
        if not (0 <= order < len(orders) and -8 <= doublings <= 3):
            return np.inf
        space = Potentials(orders[int(order)], start * 2**doublings, network.centre)
        return by_gml.criterion().value(
            _solve(pilot, space, by_gml, np.full(2, np.nan), rough=True)[0].solution
        )

    order, doublings = float(len(orders) // 2), 0.0
    if distance is None:
        if abs(deviance(order, -1.0) - deviance(order, 0.0)) < _WORTH_A_MOVE:
            # Perhaps both see only noise, and the field lies on a finer scale.
            doublings = walk(partial(deviance, order), doublings, 3.0, _WORTH_A_MOVE)
        doublings = walk(partial(deviance, order), doublings, 1.0, _WORTH_A_MOVE)
    order = walk(lambda other: deviance(other, doublings), order, 1.0, _WORTH_A_MOVE)
    if distance is None:
        doublings = walk(partial(deviance, order), doublings, -0.5, _WORTH_A_MOVE)
    return orders[int(order)], start * 2**doublings


def _solve(
    network: Network, space: Potentials, options: Options, fixed: np.ndarray, rough: bool = False
) -> tuple[Estimate, bool]:
    """With `rough`, only the criterion's value is wanted."""
    smoother = Smoother(InMemory(network.rows, _Components.usual(), Budget()), options, fixed)
    growth = _MoreSites(network, smoother, network.basis(space, _FIRST_SITES))
    estimate = adapt_basis(smoother, growth, growth.first(), smoother.first, rough)
    columns = estimate.columns
    assert isinstance(columns, Winds)
    estimate = smoother.at(columns, estimate.start, estimate).ending(estimate)
    strength = estimate.solution.theta.max() * network.rows.total_weight
    capped = (
        len(growth.whole.sites) == MOST_SITES < growth.places
        and strength * columns.basis.eigenvalues[-1] > 0.5
    )
    return estimate, bool(capped)


@dataclass(eq=False)
class _MoreSites(Growth):
    """`whole` is the basis on the present sites, of which the columns take the leading functions."""

    network: Network
    smoother: Smoother
    whole: PotentialBasis

    @property
    def places(self) -> int:
        return len(self.network.measure.mass)

    def first(self) -> Winds:
        return self._winds(np.full(2, _trusted(self.whole, self.places)))

    def wanted(self, estimate: Estimate, rough: bool) -> Columns | None:
        """With room to spare, if the present ones are too few and the limits allow more."""
        if estimate.working.exact_response:
            return None
        network, whole, places, solution = self.network, self.whole, self.places, estimate.solution
        strength = network.rows.total_weight / (_MATTERS_ROUGHLY if rough else _MATTERS)
        ranks, wanted = np.array(estimate.columns.ranks), _ranks(whole, places, solution.theta * strength)
        if (wanted <= ranks).all():
            fitted = self.smoother.rows.predictors(
                Point(estimate.columns, solution.coefficients), slice(None)
            )
            if network.residuals_are_alike(fitted):
                wanted = np.where(self.smoother.plain.free(solution.problem), 2 * ranks, ranks)
        wanted = np.where(wanted > ranks, np.minimum(5 * wanted // 4, 4 * ranks.max()), ranks)
        if wanted.max() > _trusted(whole, places) and len(whole.sites) < min(places, MOST_SITES):
            count = min(max(wanted.max(), 3 * len(whole.sites) // 2), MOST_SITES)
            whole = network.basis(whole.space, places if places <= min(5 * count // 4, MOST_SITES) else count)
        wanted = np.minimum(wanted, _trusted(whole, places))
        if wanted.sum() <= ranks.sum():
            return None
        self.whole = whole
        return self._winds(wanted)

    def _winds(self, ranks: np.ndarray) -> Winds:
        return Winds(self.whole.leading(ranks.max()), tuple(ranks.tolist()))


def _trusted(basis: PotentialBasis, places: int) -> int:
    """Unless every place is a site, only the leading half of the functions are near the true ones."""
    rank, sites = len(basis.eigenvalues), len(basis.sites)
    return rank if sites == places else min(rank, sites)


def _ranks(basis: PotentialBasis, places: int, strength: np.ndarray) -> np.ndarray:
    """How many functions matter to each part. Past the trusted ones, eigenvalues fall like k^(1 − m)."""
    trusted = _trusted(basis, places)
    sizes = strength[:, None] * basis.eigenvalues[:trusted]
    beyond = trusted * np.maximum(sizes[:, -1], 1) ** (1 / (basis.space.m - 1))
    return np.where(sizes[:, -1] > 1, np.ceil(beyond), (sizes > 1).sum(axis=1)).astype(int)
