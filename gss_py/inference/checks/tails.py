"""Telling a few stray values from the end of a long tail."""

import numpy as np
from scipy.special import ndtri

# In robust standard deviations. Normal errors never get this far, in any number of rows.
FAR = 8.0
# Strays are at least twice as far out as any other value, and at most an eighth of all.
_LEAST_GAP, _MOST_SHARE = 2.0, 1 / 8
# The chance that a tail as heavy as a power leaves such a gap. Lighter tails leave it far less often.
_CHANCE = 0.01
_TAIL = 20
# A sample has its extremes and then a gap of its own making, which under Student's t₃ seldom gets this wide.
SAMPLED_EXTREMES, _SAMPLING_GAP = 8, 5.0
_QUARTILE = float(ndtri(0.75))


def middle(values: np.ndarray) -> float:
    """The upper median, which is several times quicker to find than NumPy's."""
    return float(np.partition(values, len(values) // 2)[len(values) // 2])


def robust_scale(distances: np.ndarray, values: np.ndarray) -> float:
    """σ from the `distances` of rows from their centre. Rows that share the usual value say nothing of it."""
    others = values != middle(values)
    return middle(distances[others] if 3 <= others.sum() < len(values) / 2 else distances) / _QUARTILE


def far_values(values: np.ndarray, sampled: bool) -> np.ndarray:
    """The positions of those that stand apart from their median."""
    distances = np.abs(values - middle(values))
    scale = robust_scale(distances, values)
    if not distances.max() > FAR * scale > 0:
        return np.empty(0, dtype=np.intp)
    return standing_apart(distances / scale, len(values), sampled)


def standing_apart(sizes: np.ndarray, n: int, sampled: bool = False) -> np.ndarray:
    """The positions of the largest `sizes`, of n rows, down to the last gap that their tail cannot explain.

    Under a power tail the spacings k·log(sₖ/sₖ₊₁) are independent and exponential (Rényi), so each is tested
    against those that follow it. Strays cannot mask one another, because no larger value enters the test.
    """
    order = np.argsort(-sizes)[: max(n // 2, 4)]
    order = order[sizes[order] > 0]
    gaps = sizes[order[:-1]] / sizes[order[1:]]
    spacings = np.arange(1, len(order)) * np.log(gaps)
    wide = np.flatnonzero((gaps >= _LEAST_GAP) & (sizes[order[:-1]] > FAR)) + 1
    for count in wide[wide <= max(3, _MOST_SHARE * n)][::-1].tolist():
        tail = spacings[count : count + _TAIL]
        if sampled and count > SAMPLED_EXTREMES and gaps[count - 1] < _SAMPLING_GAP:
            continue
        chance = (tail.sum() / (tail.sum() + spacings[count - 1])) ** len(tail)
        # These shares of the chance add up to 1 over all counts.
        if chance < _CHANCE / (count * (count + 1)):
            return order[:count]
    return order[:0]
