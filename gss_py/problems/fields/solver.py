"""Finds a vector field's kernel, θ for its two parts, and a basis as fine as those θ ask for."""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from gss_py.columns.sampling import chunks, spread
from gss_py.engine.criteria import Gml
from gss_py.engine.newton import Optimum
from gss_py.engine.problem import Problem, condense
from gss_py.engine.search import Tuning
from gss_py.engine.solution import GRAM_LIMIT, Solution, solve
from gss_py.errors import DataError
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


class Solved(NamedTuple):
    """`capped` says that the limit on the basis cost detail, and `rigid` that T fits the winds exactly."""

    basis: PotentialBasis
    optimum: Optimum
    capped: bool = False
    rigid: bool = False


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

    def rows(self, basis: PotentialBasis, ranks: tuple[int, ...], chunk: slice) -> np.ndarray:
        """√w·[T Z y] for u and for v, (2, n, 3 + p + 1)."""
        some = self.stations.take(chunk)
        rows = np.concatenate([wind_rows(basis, ranks, some.places), some.winds.T[:, :, None]], axis=2)
        return rows * np.sqrt(some.weights)[:, None]

    def problem(self, basis: PotentialBasis, ranks: tuple[int, ...], careful: bool) -> Problem:
        def build(chunk: slice) -> np.ndarray:
            return self.rows(basis, ranks, chunk).reshape(-1, RIGID + sum(ranks) + 1)

        return condense(build, self._chunks(basis), RIGID, ranks, 2 * len(self.stations), careful)[0]

    def residuals_are_alike(self, basis: PotentialBasis, solution: Solution) -> bool:
        """Whether neighbours' residuals point the same way. A coarse basis takes such detail for noise."""
        weights, ranks = np.append(-solution.coefficients, 1.0), solution.problem.ranks
        u, v = np.hstack([self.rows(basis, ranks, chunk) @ weights for chunk in self._chunks(basis)])
        places, sites = self.stations.places, self.measure.sites
        vectors = np.zeros_like(sites)
        np.add.at(vectors, self.which, u[:, None] * places.east + v[:, None] * places.north)
        nearest = KDTree(sites).query(sites, [2])[1][:, 0]
        pairs = distinct_rows(np.sort(np.column_stack([np.arange(len(sites)), nearest]), axis=1))[0]
        products = np.einsum("ij,ij->i", *vectors[pairs.T])
        return bool(products.sum() > _ALIKE * np.linalg.norm(products))

    def _chunks(self, basis: PotentialBasis) -> list[slice]:
        return chunks(len(self.stations), 2 * len(basis.sites))


def solve_field(stations: Stations, tuning: Tuning, m: int | None, distance: float | None) -> Solved:
    """The order `m` and the range `distance` of the kernel are chosen first, if they are None."""
    order = np.lexsort([stations.weights, *stations.winds.T, *stations.degrees.T])
    network = Network.of(stations.take(order))
    if distance is not None and not 1e-4 < distance / network.size < 100:
        raise DataError(
            f"range={distance:g} is out of all proportion to the network, which is about {network.size:.3g} "
            "degrees in radius. Give it in degrees, or leave it out to have it estimated."
        )
    if m is None or distance is None:
        m, distance = _choose_kernel(network, m, distance)
    return _solve(network, Potentials(m, distance, network.centre), tuning)


def _choose_kernel(network: Network, m: int | None, distance: float | None) -> tuple[int, float]:
    """Walk downhill in GML, which compares kernels because T is the same for all."""
    pilot, tuning = network.pilot(), Tuning(Gml(), np.full(2, np.nan))
    orders, start = ORDERS if m is None else (m,), distance or network.size

    @cache
    def deviance(order: int, doublings: float) -> float:
        if not (0 <= order < len(orders) and -8 <= doublings <= 3):
            return np.inf
        space = Potentials(orders[order], start * 2**doublings, network.centre)
        return tuning.criterion.value(_solve(pilot, space, tuning, rough=True).optimum.solution)

    def walk(order: int, doublings: float, step: tuple[int, float]) -> tuple[int, float]:
        for up, longer in (step, (-step[0], -step[1])):
            while deviance(order + up, doublings + longer) < deviance(order, doublings) - _WORTH_A_MOVE:
                order, doublings = order + up, doublings + longer
        return order, doublings

    best = len(orders) // 2, 0.0
    if distance is None:
        if abs(deviance(best[0], -1.0) - deviance(*best)) < _WORTH_A_MOVE:
            # Perhaps both see only noise, and the field lies on a finer scale.
            best = walk(*best, (0, -3.0))
        best = walk(*best, (0, -1.0))
    best = walk(*best, (-1, 0.0))
    if distance is None:
        best = walk(*best, (0, 0.5))
    return orders[best[0]], start * 2 ** best[1]


def _solve(network: Network, space: Potentials, tuning: Tuning, rough: bool = False) -> Solved:
    """Alternate between θ and the basis. With `rough`, only the criterion's value is wanted."""
    places, total = len(network.measure.mass), network.stations.weights.sum()
    strength = total / (_MATTERS_ROUGHLY if rough else _MATTERS)
    whole, careful, theta = network.basis(space, _FIRST_SITES), False, np.zeros(2)
    ranks = np.full(2, _trusted(whole, places))

    def grown(solution: Solution) -> tuple[PotentialBasis, np.ndarray] | None:
        """A basis and ranks with room to spare, if these are too few and the limits allow more."""
        wanted, finer = _ranks(whole, places, solution.theta * strength), whole
        if (wanted <= ranks).all() and network.residuals_are_alike(basis, solution):
            wanted = np.where(tuning.free(solution.problem), 2 * ranks, ranks)
        wanted = np.where(wanted > ranks, np.minimum(5 * wanted // 4, 4 * ranks.max()), ranks)
        if wanted.max() > _trusted(whole, places) and len(whole.sites) < min(places, MOST_SITES):
            count = min(max(wanted.max(), 3 * len(whole.sites) // 2), MOST_SITES)
            finer = network.basis(space, places if places <= min(5 * count // 4, MOST_SITES) else count)
        wanted = np.minimum(wanted, _trusted(finer, places))
        return (finer, wanted) if wanted.sum() > ranks.sum() else None

    while True:
        basis = whole.leading(ranks.max())
        problem = network.problem(basis, tuple(ranks.tolist()), careful)
        rounding = 1e-13 * float(np.linalg.norm(problem.root[:, -1])) + 1e-99
        if np.linalg.norm(problem.response) <= rounding:
            return Solved(basis, Optimum(_rigid(problem, rounding)), rigid=True)
        optimum = tuning.local(problem, theta if theta.any() else None, rough)
        larger = grown(optimum.solution)
        if larger is None and not rough:
            start, optimum = optimum.solution, tuning.look_around(optimum)
            larger = None if optimum.solution is start else grown(optimum.solution)
        theta = tuning.finished_theta(optimum.solution)
        if not careful and (theta * problem.raw_traces > GRAM_LIMIT).any():
            careful = True
        elif larger is None:
            cut = (
                len(whole.sites) == MOST_SITES < places and theta.max() * total * basis.eigenvalues[-1] > 0.5
            )
            return Solved(basis, replace(optimum, solution=tuning.finish(optimum.solution)), bool(cut))
        whole, ranks = larger or (whole, ranks)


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


def _rigid(problem: Problem, rounding: float) -> Solution:
    """The fit with no penalised part, and a remainder of the size of rounding for σ̂ to rest on."""
    root = problem.root.copy()
    root[RIGID:, -1] = 0.0
    root[-1, -1] = rounding / 100
    return solve(replace(problem, root=root), np.zeros(2))
