"""A tangent field on the unit sphere, V = up × ∇Ψ + ∇Φ, as rows for the engine (Wahba 2.3.1).

The three rigid rotations, whose Ψ are the coordinates of a place, are unpenalised. The rest of Ψ is one
subspace and Φ is the other. Each station gives two rows.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from gss_py import storage
from gss_py.columns.sampling import chunks, spread
from gss_py.data import Dropped
from gss_py.engine.guard import guarded_sigma, least_df, least_variance
from gss_py.engine.problem import Problem
from gss_py.engine.solution import Solution
from gss_py.engine.threads import side_by_side
from gss_py.inference.intervals import t_quantile
from gss_py.notes import Note
from gss_py.options import METHODS, Options
from gss_py.spaces.potentials import Places, PotentialBasis

PARTS = ("rotational", "divergent")
QUANTITIES = ("u", "v", "vorticity", "divergence", "stream_function", "velocity_potential")
RIGID = 3
# The power of the radius in each quantity's unit.
_LENGTHS = np.array([0, 0, -1, -1, 1, 1])
# The prior variance less the features' squares is rounding error below this share of the former.
_ROUNDING = 2e-13
_MOST_SUMMED = 20_000


@storage.storable("vector-field/stations")
@dataclass(frozen=True, eq=False)
class Stations:
    """`degrees` holds (latitude, longitude) and `winds` holds (u, v), each (n, 2)."""

    degrees: np.ndarray
    winds: np.ndarray
    weights: np.ndarray

    def __len__(self) -> int:
        return len(self.weights)

    @cached_property
    def places(self) -> Places:
        return Places.at(self.degrees)

    def take(self, indexer: slice | np.ndarray) -> "Stations":
        return Stations(self.degrees[indexer], self.winds[indexer], self.weights[indexer])


def held_smoothing(options: Options) -> Mapping[str, float]:
    """λ/θ of the parts for which the user gave it."""
    if isinstance(options.smoothing, Mapping):
        return options.smoothing
    return {} if options.smoothing is None else dict.fromkeys(PARTS, options.smoothing)


def wind_rows(basis: PotentialBasis, ranks: Sequence[int], at: Places) -> np.ndarray:
    """[T Z] for u and for v, (2, n, 3 + p)."""
    east, north = basis.gradients(at)
    rotational, divergent = ranks
    return np.array(
        [
            np.hstack([-at.north, -north[:, :rotational], east[:, :divergent]]),
            np.hstack([at.east, east[:, :rotational], north[:, :divergent]]),
        ]
    )


@storage.storable("vector-field")
@dataclass(frozen=True, eq=False)
class FieldModel:
    """`columns` names the latitude, the longitude, u and v. `stations` are in the order of `index`."""

    columns: tuple[str, str, str, str]
    radius: float
    stations: Stations
    index: pd.Index
    dropped: Dropped
    options: Options
    basis: PotentialBasis
    solution: Solution
    converged: bool
    notes: tuple[Note, ...] = ()

    @property
    def problem(self) -> Problem:
        return self.solution.problem

    @property
    def theta(self) -> np.ndarray:
        return self.solution.theta

    @cached_property
    def sigma(self) -> float:
        return self.options.criterion().sigma(self.solution)

    @cached_property
    def guarded_sigma(self) -> float:
        return guarded_sigma(self.solution, self.options.criterion())

    @property
    def edf(self) -> np.ndarray:
        """Of each part. The rigid rotations count as rotational."""
        return self.solution.subspace_edf().clip(0) + np.array([RIGID, 0])

    @property
    def smoothing(self) -> pd.Series:
        """λ/θ, with the 2n components of the winds as the observations."""
        ratios = [1 / (self.problem.n * theta) if theta else np.inf for theta in self.theta.tolist()]
        return pd.Series(ratios, pd.Index(PARTS, name="part"), name="smoothing")

    @property
    def sample(self) -> np.ndarray:
        """The stations' places, or a spread of them if they are very many."""
        return self.stations.degrees[spread(len(self.stations), _MOST_SUMMED)]

    def components(self) -> pd.DataFrame:
        some = self.sample
        squares = np.array([np.square(self.means(some, [part])[:, :2]).sum(axis=1).mean() for part in PARTS])
        columns = {"edf": self.edf, "norm": np.sqrt(squares), "share": squares / (squares.sum() or 1.0)}
        return pd.DataFrame(columns, pd.Index(PARTS, name="part"))

    @cached_property
    def reach(self) -> float:
        """The chord from the centre of a regional network to its farthest station; 2 for a global one."""
        origin = self.basis.space.origin
        return (
            2.0 if origin is None else float(np.linalg.norm(self.stations.places.up - origin, axis=1).max())
        )

    def outside(self, degrees: np.ndarray) -> np.ndarray:
        """Which places lie well beyond a regional network, (n,)."""
        origin = self.basis.space.origin
        if origin is None:
            return np.zeros(len(degrees), dtype=bool)
        return np.linalg.norm(Places.at(degrees).up - origin, axis=1) > 1.25 * self.reach

    def means(self, degrees: np.ndarray, parts: Sequence[str] = PARTS) -> np.ndarray:
        """Each of the `QUANTITIES`, (n, 6)."""
        return self._over(degrees, parts, lambda rows, _: rows @ self.solution.coefficients)

    def intervals(self, degrees: np.ndarray, level: float, parts: Sequence[str] = PARTS) -> np.ndarray:
        """The estimate, standard error and limits of each of the `QUANTITIES`, (n, 6, 4)."""
        solution, sigma, guarded = self.solution, self.sigma, self.guarded_sigma
        df = max(solution.residual_df, 1.0) if self.options.sigma is None else np.inf
        multiplier = t_quantile(level, max(df, least_df(self.problem.n, guarded)))

        def limits(rows: np.ndarray, left_out: np.ndarray) -> np.ndarray:
            mean, variance = rows @ solution.coefficients, solution.variance(rows) + left_out
            se = sigma * np.sqrt(variance)
            reach = multiplier * np.sqrt(np.maximum(se**2, least_variance(solution, rows, guarded)))
            return np.column_stack([mean, se, mean - reach, mean + reach])

        return self._over(degrees, parts, limits)

    def check(self) -> None:
        basis, problem, n = self.basis, self.problem, len(self.index)
        stations, origin = self.stations, self.basis.space.origin
        storage.require(
            stations.degrees.shape == stations.winds.shape == (n, 2) and stations.weights.shape == (n,),
            "its stations do not match its index",
        )
        storage.require(
            len(problem.ranks) == 2
            and (problem.null_size, problem.n) == (RIGID, 2 * n)
            and basis.sites.shape[1:] == (2,)
            and basis.coefficients.shape == (2 * len(basis.sites), max(problem.ranks))
            and (origin is None or origin.shape == (3,)),
            "its cross-products do not match its basis",
        )
        arrays = (stations.degrees, stations.winds, basis.sites, basis.coefficients)
        storage.require(
            all(np.isfinite(array).all() for array in arrays)
            and min(self.radius, basis.space.range) > 0
            and all(0 <= vars(self).get(name, 0) < np.inf for name in ("sigma", "guarded_sigma"))
            and 4 <= basis.space.m <= 12
            and self.options.method in METHODS,
            "it holds an impossible number",
        )

    def _over(
        self, degrees: np.ndarray, parts: Sequence[str], work: Callable[[np.ndarray, np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """`work(rows, left-out variance over σ²)` for each quantity, in the units of the radius."""

        def block(chunk: slice) -> np.ndarray:
            pairs = self._functionals(Places.at(degrees[chunk]), parts)
            sizes = self.radius ** _LENGTHS.astype(float)
            return np.stack([work(*pair) * size for pair, size in zip(pairs, sizes, strict=True)], axis=1)

        pieces = chunks(len(degrees), 4 * len(self.basis.sites)) or [slice(0, 0)]
        return np.concatenate(list(side_by_side(block, pieces)))

    def _functionals(self, at: Places, parts: Sequence[str]) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each quantity, its rows (n, 3 + p) and the prior variance that the basis misses (n,)."""
        basis, space, ranks = self.basis, self.basis.space, self.problem.ranks
        wanted = np.array([part in parts for part in PARTS])
        mask = np.repeat(wanted, [RIGID + ranks[0], ranks[1]])

        def pair(rows: np.ndarray, prior: np.ndarray | float, acting: Sequence[int]) -> tuple:
            held = np.square(rows[:, RIGID:]) @ self.problem.membership
            missed = ((1 - _ROUNDING) * np.reshape(prior, (-1, 1)) - held).clip(0)
            return rows * mask, missed @ (self.theta * wanted * acting)

        def scalars(rigid: np.ndarray, features: np.ndarray, prior: np.ndarray | float) -> list[tuple]:
            rotational, divergent = np.zeros((2, len(rigid), len(mask)))
            rotational[:, : RIGID + ranks[0]] = np.hstack([rigid, features[:, : ranks[0]]])
            divergent[:, RIGID + ranks[0] :] = features[:, : ranks[1]]
            return [pair(rotational, prior, (1, 0)), pair(divergent, prior, (0, 1))]

        centred = at.up if space.origin is None else at.up - space.origin
        return [
            *(pair(rows, 1.0, (1, 1)) for rows in wind_rows(basis, ranks, at)),
            *scalars(-2 * at.up, basis.laplacians(at), space.laplacian_variance),
            *scalars(centred, basis.values(at), space.value_variance(at.up)),
        ]
