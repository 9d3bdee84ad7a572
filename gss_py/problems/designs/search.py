"""The posterior after observing some points, and the search for the points that leave least variance.

A design is begun greedily, improved by exchanging points with candidates, and, where points may lie
anywhere, moved downhill from there. The criterion is the summed variance of the targets.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import qr, solve_triangular
from scipy.linalg.blas import dger

from gss_py.problems.designs.belief import Belief, Reading
from gss_py.problems.designs.region import Extent, Points, count_of, joined, taken

# Variances below this share of the prior's are rounding.
ROUNDING = 1e-13
_SEPARATED = 1e-9
# Rough counts of operations, which bound the search without making it depend on the machine.
_EXCHANGE_WORK, _POLISH_WORK = 2e10, 3e7
_STEP = 1e-4


def undetermined(flat: np.ndarray) -> np.ndarray:
    """The combinations, (M, k), of the flat functions that vanish at the points whose rows are `flat`."""
    _, singular, axes = np.linalg.svd(np.linalg.qr(flat, mode="r") if len(flat) > flat.shape[1] else flat)
    return axes[np.count_nonzero(singular > _SEPARATED) :].T


class Kriging:
    """The best linear unbiased use of observations at some `values`, whose errors have variances `noise`.

    The weights w for a functional with covariances k and flat part τ solve (K + noise)w + Tμ = k, T′w = τ.
    """

    def __init__(self, values: Reading, noise: np.ndarray) -> None:
        size = values.flat.shape[1]
        self.values, self.noise = values, noise
        self.matrix = values.covariance(values) + np.diag(noise)
        axes, root = qr(values.flat) if size else (np.eye(len(noise)), np.empty((0, 0)))
        self._unbiased = solve_triangular(root[:size], axes[:, :size].T) if size else axes[:0]
        free = axes[:, size:]
        spectrum, turn = np.linalg.eigh(free.T @ self.matrix @ free)
        # Points that coincide share their weight equally.
        real = spectrum > 2e-16 * np.trace(self.matrix)
        self._whitener = free @ (turn[:, real] / np.sqrt(spectrum[real]))
        self._rounding = 4e-15 * values.prior.max(initial=0.0) / np.sqrt(spectrum[real])

    @cached_property
    def precision(self) -> np.ndarray:
        """One over each point's variance given the others, (n,); 0 if they leave it undetermined."""
        return np.square(self._whitener).sum(axis=1)

    def on(self, targets: Reading) -> "BestPredictor":
        cross = targets.covariance(self.values).T
        weights = (targets.flat @ self._unbiased).T
        scores = self._whitener.T @ (cross - self.matrix @ weights)
        # A score that is only rounding would be magnified into noise in the weights.
        scores[np.abs(scores) < np.outer(self._rounding, np.abs(weights).sum(axis=0))] = 0.0
        weights = weights + self._whitener @ scores
        excess = cross - self.matrix @ weights
        variance = targets.variance - np.einsum("ij,ij->j", weights, cross + excess)
        return BestPredictor(cross, weights, excess, self._unbiased @ excess, variance.clip(0))


@dataclass(frozen=True, eq=False)
class BestPredictor:
    """For t functionals: k, w and Tμ, each (n, t); μ, (M, t); and the variance that is left, (t,)."""

    cross: np.ndarray
    weights: np.ndarray
    excess: np.ndarray
    multipliers: np.ndarray
    variance: np.ndarray

    def explained(self, other: "BestPredictor", some: slice = slice(None)) -> np.ndarray:
        """By how much the observations lower the covariances of `some` of these with the others."""
        return self.weights[:, some].T @ other.cross + self.excess[:, some].T @ other.weights


@dataclass(frozen=True, eq=False)
class ExchangeSearch:
    """`noise` gives the variance over σ² of an observation at each of some points."""

    belief: Belief
    targets: Reading
    noise: Callable[[Points], np.ndarray]
    given: Points
    pool: Points
    repeats: bool

    def among_pool(self, count: int) -> np.ndarray:
        """The positions of `count` points of the pool."""
        picks = self._greedy(count)
        size = count + count_of(self.given)
        work = size * (6 * self._cross.size + 8 * size * (len(self.targets) + len(self._pool)) + 20 * size**2)
        best, lowest = picks, np.inf
        for _ in range(min(int(_EXCHANGE_WORK / work), 2 * count + 10) + 1):
            kriging, targets, pool = self._given_these(picks)
            if not (total := targets.variance.sum()) < (1 - 1e-6) * lowest:
                break
            best, lowest = picks, total
            changes = self._exchanges(kriging, targets, pool, picks)
            leaving, entering = np.unravel_index(changes.argmin(), changes.shape)
            picks = np.where(np.arange(count) == leaving, entering, picks)
        return best

    def polished(self, points: Points, spans: Mapping[str, Extent]) -> Points:
        """The points moved within the `spans` of their continuous columns, to a local minimum."""
        from scipy.optimize import minimize

        count, first = count_of(points), count_of(self.given)
        low, width = (
            np.array([[f(span)] for span in spans.values()])
            for f in (lambda s: s.low, lambda s: s.high - s.low)
        )
        wraps = np.array([[span.wraps] for span in spans.values()])

        def placed(unit: np.ndarray) -> Points:
            values = low + width * np.where(wraps, unit % 1, unit)
            within = (own.clip(span.low, span.high) for own, span in zip(values, spans.values(), strict=True))
            return {**points, **dict(zip(spans, within, strict=True))}

        def objective(flat: np.ndarray) -> tuple[float, np.ndarray]:
            unit = flat.reshape(len(spans), count) / stretch
            everywhere = joined(self.given, placed(unit))
            values = self.belief.values(everywhere)
            if undetermined(values.flat @ self._standard).size:
                return 1e3, np.zeros_like(flat)
            kriging = Kriging(values, self.noise(everywhere) + self._nugget)
            estimate = kriging.on(self.targets)
            own = estimate.weights[first:]
            pairs, multipliers = own @ estimate.weights.T, own @ estimate.multipliers.T

            def lagrangian(unit: np.ndarray) -> np.ndarray:
                """Each point's terms in the variance, if it alone moved and the weights stayed."""
                moved = self.belief.values(there := placed(unit))
                terms = np.einsum("ij,ij->i", pairs, moved.covariance(values))
                terms -= np.einsum("ij,ji->i", own, self.targets.covariance(moved))
                terms += np.einsum("ij,ij->i", multipliers, moved.flat)
                return 2 * terms + pairs.diagonal(first) * self.noise(there)

            gradient = np.empty_like(unit)
            for axis, step in enumerate(np.eye(len(spans))[:, :, None] * _STEP):
                ahead, behind = (np.where(wraps, end, end.clip(0, 1)) for end in (unit + step, unit - step))
                gradient[axis] = (lagrangian(ahead) - lagrangian(behind)) / (ahead - behind)[axis]
            total = estimate.variance.sum() + 1e-300
            return float(np.log(total)), gradient.ravel() / total / stretch

        # The first step of L-BFGS has length 1, which is made a share of the gap between neighbours.
        stretch = 5 * (count + first) ** (1 / len(spans))
        start = ((np.array([points[name] for name in spans]) - low) / width).ravel() * stretch
        work = (2 * len(spans) + 1) * (count + first) * (len(self.targets) + count + first)
        result = minimize(
            objective,
            start,
            jac=True,
            method="L-BFGS-B",
            bounds=[(None, None) if free else (0, stretch) for free in wraps.repeat(count)],
            options={"maxfun": int(np.clip(_POLISH_WORK / work, 8, 100)), "ftol": 1e-8, "gtol": 1e-6},
        )
        return placed(result.x.reshape(len(spans), count) / stretch)

    @cached_property
    def lacking(self) -> int:
        """How many more points the flat functions need; or −1 if the pool cannot determine them."""
        both = np.vstack([self._given_flat, self._pool.flat]) @ self._standard
        return -1 if undetermined(both).size else undetermined(self._given_flat @ self._standard).shape[1]

    @cached_property
    def _pool(self) -> Reading:
        return self.belief.values(self.pool)

    @cached_property
    def _given_flat(self) -> np.ndarray:
        return self.belief.values(self.given).flat

    @cached_property
    def _standard(self) -> np.ndarray:
        return standardiser(np.vstack([self._given_flat, self._pool.flat]))

    @cached_property
    def _nugget(self) -> float:
        """A little noise, which keeps exact observations from chasing rounding."""
        return ROUNDING * float(self._pool.prior.max()) + 1e-200

    @cached_property
    def _pool_noise(self) -> np.ndarray:
        return self.noise(self.pool) + self._nugget

    @cached_property
    def _cross(self) -> np.ndarray:
        return self.targets.covariance(self._pool)

    def _given_these(self, picks: np.ndarray) -> tuple[Kriging, BestPredictor, BestPredictor]:
        points = joined(self.given, taken(self.pool, picks))
        kriging = Kriging(self.belief.values(points), self.noise(points) + self._nugget)
        return kriging, kriging.on(self.targets), kriging.on(self._pool)

    def _greedy(self, count: int) -> np.ndarray:
        """First the points that best determine the flat functions, and then the most useful one at a time."""
        picks: list[int] = []
        if self.lacking:
            open_to = self._pool.flat @ self._standard @ undetermined(self._given_flat @ self._standard)
            picks = qr(open_to.T, mode="r", pivoting=True)[1][: self.lacking].tolist()
        _, targets, pool = self._given_these(np.array(picks, dtype=int))
        cross, variance = np.asfortranarray(self._cross - targets.explained(pool)), pool.variance
        downdates = np.zeros((count, len(variance)))
        while len(picks) < count:
            spread = variance.clip(0) + self._pool_noise
            gains = np.einsum("ij,ij->j", cross, cross) / spread
            if not self.repeats:
                gains[picks] = -1.0
            pick = int(gains.argmax())
            one, size = slice(pick, pick + 1), np.sqrt(spread[pick])
            column = self.belief.values(taken(self.pool, one)).covariance(self._pool) - pool.explained(
                pool, one
            )
            downdates[len(picks)] = column = (column[0] - downdates[:, pick] @ downdates) / size
            cross = dger(-1 / size, cross[:, pick].copy(), column, a=cross, overwrite_a=True)
            variance = variance - column**2
            picks.append(pick)
        return np.array(picks)

    def _exchanges(
        self, kriging: Kriging, targets: BestPredictor, pool: BestPredictor, picks: np.ndarray
    ) -> np.ndarray:
        """The change in the criterion if point i gives way to candidate c, (count, pool).

        With B the targets' covariances with the candidates, v a candidate's variance with its noise, W and w
        the weights for targets and candidates, and q the `precision`, it is
        (v‖Wᵢ‖² − 2wᵢ Wᵢ·B − qᵢ‖B‖²)/(vqᵢ + wᵢ²).
        """
        new, cross = slice(count_of(self.given), None), self._cross - targets.explained(pool)
        own, weights, precision = targets.weights[new], pool.weights[new], kriging.precision[new, None]
        spread = pool.variance + self._pool_noise
        changes = spread * np.square(own).sum(axis=1)[:, None] - 2 * weights * (own @ cross)
        changes -= precision * np.einsum("ij,ij->j", cross, cross)
        divisor = spread * precision + weights**2
        allowed = divisor > 1e-8
        if not self.repeats:
            allowed[:, picks] = False
        changes = np.where(allowed, changes / np.where(allowed, divisor, 1.0), np.inf)
        changes[np.arange(len(picks)), picks] = 0.0
        return changes


def standardiser(flat: np.ndarray) -> np.ndarray:
    """A matrix, (M, M), that gives each flat function a root mean square of 1 over these points."""
    size = np.sqrt(np.square(flat).mean(axis=0))
    return np.diag(1 / np.where(size > 0, size, 1.0))
