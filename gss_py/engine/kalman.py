"""The exact spline of one predictor in linear time, by the Kalman smoother (Wahba 1.5 and 11.1).

The spline is the posterior mean of an m-fold integrated Wiener process with a flat start. Its state,
x = (f, f′, …, f⁽ᵐ⁻¹⁾), is a Markov chain from knot to knot, and the same chain when read backwards.
"""

from dataclasses import dataclass
from functools import cached_property
from math import comb, factorial

import numpy as np
from scipy.interpolate import PPoly

from gss_py.engine.markov import Information, Links, inverted, look_ahead, times
from gss_py.engine.problem import triangle
from gss_py.engine.threads import side_by_side


@dataclass(frozen=True, eq=False)
class Curve:
    """Minimise `within` + Σ weightsᵢ(meansᵢ − f(knotsᵢ))² + ∫(f⁽ᵐ⁾)²/θ, for n rows pooled at their knots.

    The `knots` run from 0 to 1, and those two ends have no weight.
    """

    knots: np.ndarray
    weights: np.ndarray
    means: np.ndarray
    within: float
    n: int
    m: int
    theta: float

    @classmethod
    def of(cls, u: np.ndarray, y: np.ndarray, weights: np.ndarray | None, m: int) -> "Curve":
        """The curve with θ = 0."""
        knots, which = np.unique(u, return_inverse=True)
        weights = np.ones(len(u)) if weights is None else weights
        total = np.bincount(which, weights)
        first = np.empty(len(knots))
        first[which] = y
        means = first + np.bincount(which, weights * (y - first[which])) / total
        within = float(weights @ (y - means[which]) ** 2)
        return cls(np.r_[0.0, knots, 1.0], np.pad(total, 1), np.pad(means, 1), within, len(u), m, 0.0)

    def __getstate__(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @property
    def interpolating_theta(self) -> float:
        """θ at which even the two closest knots are fitted to rounding."""
        gap = max(np.diff(self.knots[1:-1]).min(), 1e-15)
        return float(1e20 / (self.weights[1:-1].min() * gap ** (2 * self.m - 1)))

    @cached_property
    def fit(self) -> "Sweep":
        return Sweep(self, self.means[None])

    @cached_property
    def level(self) -> "Sweep":
        """Its mean is the posterior covariance over σ² of f with ∫f, the intercept."""
        return Sweep(self, np.zeros((1, len(self.knots))), loaded=True)

    @cached_property
    def intercept(self) -> tuple[float, float]:
        """The mean of ∫f, and its variance over σ²."""
        m, gaps = self.m, np.diff(self.knots)
        remainder = self.theta * np.sum(gaps ** (2 * m + 1)) / (comb(2 * m, m) * factorial(2 * m + 1))
        return _integral(self.fit.states, gaps), _integral(self.level.states, gaps) + float(remainder)

    @cached_property
    def pieces(self) -> PPoly:
        """f, continued beyond the data as a polynomial of degree m − 1."""
        derivatives = np.vstack([self.fit.states[:, :-1], self.fit.high_derivatives])
        factorials = np.array([factorial(k) for k in range(2 * self.m)], dtype=float)
        return PPoly.construct_fast(
            np.ascontiguousarray((derivatives / factorials[:, None])[::-1]), self.knots
        )

    @property
    def mismatch(self) -> float:
        """The largest break between pieces, beside the size of the data. It measures the loss to rounding."""
        ends = np.polyval(self.pieces.c, np.diff(self.knots))
        return float(np.abs(ends - self.fit.states[0, 1:]).max() / np.abs(self.means).max(initial=1e-300))

    def variance(self, u: np.ndarray, loadings: np.ndarray, intercepts: float) -> np.ndarray:
        """The posterior variance over σ² of Σₖ loadings[k]·f⁽ᵏ⁾(u) + intercepts·∫f, for k < m."""
        edge = np.clip(u, 0, 1)
        row = times(loadings[None], _taylor(u - edge, self.m))
        known = (self.level if intercepts else self.fit).between(edge)
        weights = times(row, inverted(known.precision)[0])
        variance = times(weights, row.swapaxes(0, 1))[0, 0]
        if intercepts:
            variance += 2 * intercepts * times(weights, known.pull)[0, 0] + intercepts**2 * self.intercept[1]
        return variance.clip(0)


class Sweep:
    """The information filter from each end, for `values` (1, knots). `loaded` tilts the prior by exp ∫f."""

    def __init__(self, curve: Curve, values: np.ndarray, loaded: bool = False) -> None:
        self.curve, self.values, self.loaded = curve, values, loaded
        gaps = np.diff(curve.knots)

        def one_way(backwards: bool) -> tuple[Information, float]:
            ends = slice(-2, None, -1) if backwards else slice(1, None)
            links, observing = self._links(gaps[::-1] if backwards else gaps, ends)
            information, joining = look_ahead(links)
            return information.at(slice(None, None, -1 if backwards else 1)), observing + joining

        (self.ahead, self._log_det), (self.behind, _) = side_by_side(
            one_way, [False, True], len(gaps) > 20_000
        )
        self._solve(self.ahead + _mirrored(self.behind))

    def _solve(self, others: Information) -> None:
        """Each knot's state. Eliminating the derivatives first leaves its leave-one-out forecast."""
        weights, values = self.curve.weights, self.values[0]
        spread, cross = inverted(others.precision[1:, 1:])[0], others.precision[1:, :1]
        slopes, free = times(spread, cross)[:, 0], times(spread, others.pull[1:])[:, 0]
        precision = (others.precision[0, 0] - np.einsum("in,in->n", cross[:, 0], slopes)).clip(0)
        pull = others.pull[0, 0] - np.einsum("in,in->n", cross[:, 0], free)
        self.residuals = (precision * values - pull) / (weights + precision)
        self.spare = precision / (weights + precision)
        self.states = np.vstack([values - self.residuals, free - slopes * (values - self.residuals)])

    @cached_property
    def rss(self) -> float:
        return self.curve.within + float(self.curve.weights @ self.residuals**2)

    @cached_property
    def residual_df(self) -> float:
        return self.curve.n - len(self.spare) + 2 + float(self.spare[1:-1].sum())

    @cached_property
    def high_derivatives(self) -> np.ndarray:
        """f⁽ᵐ⁾ to f⁽²ᵐ⁻¹⁾ at the start of each piece: θ times the later residuals' pull, (m, pieces)."""
        pull = (self.ahead.pull - times(self.ahead.precision, self.states[:, None]))[::-1, 0, :-1]
        pull[:, 0] = 0.0
        return self.curve.theta * _signs(self.curve.m)[:, None] * pull

    @cached_property
    def penalty(self) -> float:
        """∫(f⁽ᵐ⁾)²."""
        high = self.high_derivatives[::-1]
        return float(np.einsum("in,ijn,jn->", high, _noise(np.diff(self.curve.knots), self.curve.m), high))

    @cached_property
    def log_det(self) -> float:
        """−log det⁺(I − A)."""
        curve = self.curve
        polynomials = _taylor(curve.knots, curve.m)[0] * np.sqrt(curve.weights)
        unsmoothed = 2 * np.log(triangle(polynomials.T).diagonal()).sum()
        return self._log_det + inverted(self.ahead.precision[..., :1])[1] - float(unsmoothed)

    def between(self, u: np.ndarray) -> Information:
        """All the information on the states at any points of [0, 1]."""
        knots = self.curve.knots
        after = knots.searchsorted(u, side="right").clip(max=len(knots) - 1)
        ahead = self._links(knots[after] - u, after)[0].back(self.ahead.at(after))
        behind = self._links(u - knots[after - 1], after - 1)[0].back(self.behind.at(after - 1))
        return ahead + _mirrored(behind)

    def _links(self, gaps: np.ndarray, ends: slice | np.ndarray) -> tuple[Links, float]:
        m, theta = self.curve.m, self.curve.theta
        shift = pull = np.zeros((m, 1, len(gaps)))
        if self.loaded:
            # ∫f over a step is the first element of the chain of order m + 1.
            shift, pull = theta * _noise(gaps, m + 1)[1:, :1], _taylor(gaps, m + 1)[0, 1:, None]
        seen = Information(np.zeros((m, m, len(gaps))), pull)
        links = Links(_taylor(gaps, m), shift, theta * _noise(gaps, m), seen)
        return links.observed(self.curve.weights[ends], self.values[:, ends])


def _signs(m: int) -> np.ndarray:
    return (-1.0) ** np.arange(m)


def _mirrored(information: Information) -> Information:
    signs = _signs(len(information.pull))[:, None, None]
    return Information(information.precision * (signs * signs[:, 0]), information.pull * signs)


def _powers(steps: np.ndarray, count: int) -> np.ndarray:
    """hᵏ/k! for k below `count`, (count, N)."""
    powers = np.ones((count, len(steps)))
    for k in range(1, count):
        powers[k] = powers[k - 1] * steps / k
    return powers


def _taylor(steps: np.ndarray, m: int) -> np.ndarray:
    """The transition F, with Fᵢⱼ = hʲ⁻ⁱ/(j − i)!."""
    powers, matrix = _powers(steps, m), np.zeros((m, m, len(steps)))
    for i in range(m):
        matrix[i, i:] = powers[: m - i]
    return matrix


def _noise(steps: np.ndarray, m: int) -> np.ndarray:
    """The covariance Q of a step, for θ = 1: hᵃ⁺ᵇ⁺¹/(a! b! (a + b + 1)), with a and b from m − 1 down."""
    powers, degrees = _powers(steps, m)[::-1], np.arange(m)[::-1]
    return powers[:, None] * (powers * steps) / (degrees[:, None] + degrees + 1)[..., None]


def _integral(states: np.ndarray, gaps: np.ndarray) -> float:
    """Hermite's rule from the states at both ends of each piece. It is exact to degree 2m − 1."""
    m = len(states)
    shares = np.array([comb(m, k + 1) / comb(2 * m, k + 1) for k in range(m)])[:, None]
    both = states[:, :-1] + _signs(m)[:, None] * states[:, 1:]
    return float(np.sum(shares * _powers(gaps, m + 1)[1:] * both))
