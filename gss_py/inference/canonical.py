"""The LMP, GCV and GML tests of Wahba 6.3: is b = 0, when zⱼ ~ N(0, σ²(1 + bλⱼ))?

With N scores in all, of which those with λⱼ = 0 enter only through their sum of squares:

    LMP = N Σλⱼzⱼ² / (Σλⱼ Σzⱼ²),     GCV = min V(γ)/V(0),     GML = min M(γ)/M(0).

Large LMP, and small GCV or GML, speak against b = 0.

Near interpolation V(γ) rests on a score or two, and its chance minima would swamp the null's tail. So once a
fit leaves only a share s < ½ of the degrees of freedom, its gain 1 − V(γ)/V(0) is multiplied by (2s)².

Where σ is known (6.3.5), the remainder says nothing and is left out. LMP is then Σλⱼzⱼ²/(σ²Σλⱼ), and GCV and
GML are exp(Δ/N), with Δ the least change in unbiased risk, or in −2 log likelihood, from γ = 0.

A family's scores are Gaussian only where many events share them. One event at a tiny mean has a huge score,
which a rough enough alternative would fit alone. So γ stops where the alternative has `most_df`.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from gss_py.inference.quadratic_forms import chance_positive

TESTS = ("LMP", "GCV", "GML")
_BLOCK = 10_000
_SLAB = 1024
_CERTAIN = 1e7


class NullScores:
    """Random numbers for the null, in blocks of draws. The first is kept, so that several tests share it."""

    def __init__(self, draws: int, seed: int) -> None:
        self.draws, self.seed = draws, seed
        self._sizes = [min(_BLOCK, draws - start) for start in range(0, draws, _BLOCK)]
        self._first: dict[int, tuple[np.random.Generator, np.ndarray]] = {}

    def blocks(self, count: int, spare_df: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Squared standard normal scores, (count, draws in the block), and a χ² remainder for each draw."""
        for block, size in enumerate(self._sizes):
            squares = self._rows(block, 0, count, lambda rng, shape: np.square(rng.standard_normal(shape)))
            yield squares, 2 * np.random.default_rng([self.seed, block, 1]).standard_gamma(spare_df / 2, size)

    def signs_and_normals(self, places: np.ndarray, normals: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For every block, in single precision: those rows of a table of signs, and so many of normals."""

        def random_bytes(rng: np.random.Generator, shape: tuple[int, int]) -> np.ndarray:
            return rng.integers(2**64, size=(shape[0], shape[1] // 64 + 1), dtype="<u8").view(np.uint8)

        for block, size in enumerate(self._sizes):
            table = self._rows(block, 2, int(places.max(initial=-1)) + 1, random_bytes)
            signs = np.unpackbits(table[places], axis=1, count=size).astype(np.float32)
            noise = self._rows(block, 3, normals, lambda rng, shape: rng.standard_normal(shape, "f4"))
            yield 2 * signs - 1, noise

    def _rows(self, block: int, stream: int, count: int, make: Callable[..., np.ndarray]) -> np.ndarray:
        rng, size = np.random.default_rng([self.seed, block, stream]), self._sizes[block]
        if block:
            return make(rng, (count, size))
        rng, rows = self._first.get(stream, (rng, make(rng, (0, size))))
        if count > len(rows):
            rows = np.vstack([rows, make(rng, (count - len(rows), size))])
        self._first[stream] = rng, rows
        return rows[:count]


@dataclass(frozen=True, eq=False)
class Canonical:
    """The kernel's positive `spectrum`, largest first, its squared scores, and the `remainder` of Σz².

    The λⱼ are the spectrum to one of the `powers`, for LMP and for the other two. Below 1, the alternative is
    rougher than the kernel. With a `known_scale` the scores are already over σ.
    """

    spectrum: np.ndarray
    squares: np.ndarray
    remainder: float
    size: int
    powers: tuple[float, float] = 1.0, 1.0
    known_scale: bool = False
    most_df: float = np.inf

    @cached_property
    def eigenvalues(self) -> np.ndarray:
        return self.spectrum ** self.powers[1]

    @cached_property
    def lmp_weights(self) -> np.ndarray:
        """λⱼ for LMP, and a zero for the remainder."""
        return np.append(self.spectrum ** self.powers[0], 0.0)

    @property
    def spare_df(self) -> int:
        return self.size - len(self.eigenvalues)

    def statistics(self, fine: bool = True) -> np.ndarray:
        """The observed (LMP, GCV, GML). Without `fine`, they come from the grid that the draws use."""
        weights = self._weights(self._grid(0.05, 1e14) if fine else self._grid(0.4, 1e2))
        return self._statistics(weights, self.squares[:, None], np.array([self.remainder]))[:, 0]

    def null_statistics(self, blocks: Iterable[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
        """(LMP, GCV, GML) for draws of the squares and the remainder, each with its own γ, (3, draws)."""
        weights = self._weights(self._grid(0.4, 1e2))
        return np.hstack(
            [
                self._statistics(weights, squares[:, start : start + _SLAB], remainder[start : start + _SLAB])
                for squares, remainder in blocks
                for start in range(0, len(remainder), _SLAB)
            ]
        )

    def lmp_p_value(self) -> float:
        if self.known_scale:
            return chance_above(self.lmp_weights[:-1], self.lmp_weights[:-1] @ self.squares)
        ratio = self.lmp_weights[:-1] @ self.squares / (self.squares.sum() + self.remainder)
        weights = self.lmp_weights - ratio
        return chance_positive(weights, np.append(np.ones(len(self.eigenvalues)), self.spare_df))

    def _grid(self, spacing: float, reach: float) -> np.ndarray:
        """γ from where nothing is fitted to where the last score has the signal-to-noise ratio `reach`."""
        first, last = np.log(2e-3 / self.eigenvalues[0]), np.log(reach / self.eigenvalues[-1])

        def excess(log_gamma: float) -> float:
            return float(expit(log_gamma + np.log(self.eigenvalues)).sum()) - self.most_df

        if excess(last) <= 0:
            return np.exp(np.arange(first, last, spacing))
        last = brentq(excess, first - 20, last)
        return np.exp(np.append(np.arange(first, last, spacing), last))

    def _weights(self, grid: np.ndarray) -> np.ndarray:
        """Each criterion is linear in the squares and the remainder: rows for LMP, GCV and GML in turn."""
        eigenvalues = np.append(self.eigenvalues, 0.0)
        ratios = np.outer(grid, eigenvalues)
        kept = 1 / (1 + ratios)
        if self.known_scale:
            # The last column multiplies a 1 in the remainder's place.
            risk, likelihood = kept**2 - 1, kept - 1
            risk[:, -1], likelihood[:, -1] = 2 * (1 - kept).sum(axis=1), np.log1p(ratios).sum(axis=1)
            return np.vstack([self.lmp_weights / self.lmp_weights.sum(), risk, likelihood])
        spare = (kept[:, :-1].sum(axis=1, keepdims=True) + self.spare_df) / self.size
        gcv = 1 + np.minimum(2 * spare, 1) ** 2 * (np.square(kept / spare) - 1)
        gml = kept * np.exp(np.log1p(ratios).sum(axis=1) / self.size)[:, None]
        return np.vstack([self.lmp_weights * (self.size / self.lmp_weights.sum()), gcv, gml])

    def _statistics(self, weights: np.ndarray, squares: np.ndarray, remainder: np.ndarray) -> np.ndarray:
        parts = np.vstack([squares, np.ones_like(remainder) if self.known_scale else remainder])
        values, middle = weights @ parts, 1 + len(weights) // 2
        best = np.array([values[0], values[1:middle].min(axis=0), values[middle:].min(axis=0)])
        if self.known_scale:
            best[1:] = np.exp((best[1:] / self.size).clip(-700, 0))
        else:
            best /= parts.sum(axis=0)
        # Where the criterion is flat in γ, rounding must not pass for evidence.
        best[1:][best[1:] > 1 - 1e-14] = 1.0
        return best


def chance_above(weights: np.ndarray, value: float) -> float:
    """P(Σ wⱼχ²(1) > value). A χ² with very many degrees of freedom, over their number, stands for 1."""
    return chance_positive(np.append(weights, -value / _CERTAIN), np.append(np.ones(len(weights)), _CERTAIN))


def monte_carlo(observed: np.ndarray, null: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """p-values (1 + as extreme)/(1 + draws), which are exact and never 0, and their standard errors."""
    sign = np.array([-1.0, 1.0, 1.0])[:, None]
    draws = null.shape[1]
    p_values = (1 + np.count_nonzero(sign * null <= sign * observed[:, None], axis=1)) / (1 + draws)
    return p_values, np.sqrt(p_values * (1 - p_values) / draws)
