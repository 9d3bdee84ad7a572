"""What the observations ahead say of each state of a Gauss–Markov chain, in linear time.

Neighbouring links are joined in pairs, and the half as long chain is solved first, so that all the work is
on whole arrays. Steps keep covariances and observations keep precisions: neither is inverted, and a step of
length 1e-12 costs no accuracy. Matrices are stacked along their last axis, (m, m, N).
"""

from dataclasses import dataclass

import numpy as np


def times(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("ijn,jkn->ikn", first, second)


def inverted(matrix: np.ndarray) -> tuple[np.ndarray, float]:
    """The inverses, and the sum of the log determinants. Without pivoting, the axes' scales do not matter."""
    result, log_det = matrix.copy(), 0.0
    for k in range(len(result)):
        pivot = result[k, k].copy()
        log_det += float(np.log(pivot).sum())
        result[k, k] = 1.0
        result[k] /= pivot
        for i in (i for i in range(len(result)) if i != k):
            factor = result[i, k].copy()
            result[i, k] = 0.0
            result[i] -= factor * result[k]
    return result, log_det


@dataclass(frozen=True, eq=False)
class Information:
    """The likelihood exp(η′x − x′Jx/2) of a state x: `precision` J, and `pull` η, (m, responses, N)."""

    precision: np.ndarray
    pull: np.ndarray

    def at(self, where: slice | np.ndarray) -> "Information":
        return Information(self.precision[..., where], self.pull[..., where])

    def __add__(self, other: "Information") -> "Information":
        return Information(self.precision + other.precision, self.pull + other.pull)


@dataclass(frozen=True, eq=False)
class Links:
    """Given a state x and the link's observations, the next state is N(`transition`·x + `shift`, `noise`).

    `seen` is what those observations say of x.
    """

    transition: np.ndarray
    shift: np.ndarray
    noise: np.ndarray
    seen: Information

    def __len__(self) -> int:
        return self.noise.shape[-1]

    def at(self, where: slice) -> "Links":
        arrays = self.transition[..., where], self.shift[..., where], self.noise[..., where]
        return Links(*arrays, self.seen.at(where))

    def observed(self, weights: np.ndarray, values: np.ndarray) -> tuple["Links", float]:
        """The links ending in an observation of the state's first element, and what that adds to log det."""
        growth = 1 + weights * self.noise[0, 0]
        precision, row = weights / growth, self.transition[0]
        gain, surprise = self.noise[:, 0] * precision, values - self.shift[0]
        transition = self.transition - gain[:, None] * row
        noise = self.noise - gain[:, None] * self.noise[0]
        # These would cancel when the observation is nearly exact.
        transition[0], noise[0] = row / growth, self.noise[0] / growth
        noise[:, 0] = noise[0]
        news = Information(row[:, None] * row * precision, row[:, None] * surprise * precision)
        links = Links(transition, self.shift + gain[:, None] * surprise, noise, self.seen + news)
        return links, float(np.log(growth).sum())

    def back(self, ahead: Information) -> Information:
        """Information on each link's last state, carried to its first."""
        return self._back(ahead, times(self._damping(ahead)[0], self.transition))

    def joined(self, following: "Links") -> tuple["Links", float]:
        """Each link and its follower as one, and what that adds to log det."""
        damping, log_det = self._damping(following.seen)
        onward = times(following.transition, damping)
        noise = times(times(onward, self.noise), following.transition.swapaxes(0, 1)) + following.noise
        links = Links(
            transition=times(onward, self.transition),
            shift=times(onward, self.shift + times(self.noise, following.seen.pull)) + following.shift,
            noise=(noise + noise.swapaxes(0, 1)) / 2,
            seen=self._back(following.seen, times(damping, self.transition)),
        )
        return links, log_det

    def _damping(self, ahead: Information) -> tuple[np.ndarray, float]:
        return inverted(np.eye(len(self.noise))[..., None] + times(self.noise, ahead.precision))

    def _back(self, ahead: Information, damped: np.ndarray) -> Information:
        carry = damped.swapaxes(0, 1)
        precision = times(carry, times(ahead.precision, self.transition))
        pull = times(carry, ahead.pull - times(ahead.precision, self.shift))
        return self.seen + Information((precision + precision.swapaxes(0, 1)) / 2, pull)


def look_ahead(links: Links, last: Information | None = None) -> tuple[Information, float]:
    """The information on each of the N + 1 states from all later links, and what joining adds to log det."""
    count, seen = len(links), links.seen
    ahead = Information(*(np.zeros((*array.shape[:2], count + 1)) for array in (seen.precision, seen.pull)))

    def put(where: slice, found: Information) -> None:
        ahead.precision[..., where], ahead.pull[..., where] = found.precision, found.pull

    log_det, even = 0.0, count - count % 2
    if last is not None:
        put(slice(count, None), last)
    if even < count:
        odd_one, end = links.at(slice(even, None)), ahead.at(slice(count, None))
        log_det = odd_one._damping(end)[1]
        put(slice(even, count), odd_one.back(end))
    if even:
        second = links.at(slice(1, even, 2))
        pairs, joining = links.at(slice(0, even, 2)).joined(second)
        coarse, deeper = look_ahead(pairs, ahead.at(slice(even, even + 1)))
        put(slice(0, even + 1, 2), coarse)
        put(slice(1, even, 2), second.back(coarse.at(slice(1, None))))
        log_det += joining + deeper
    return ahead, log_det
