"""The peaks of a smooth estimate, and which of them stand clear of its uncertainty."""

from typing import NamedTuple

import numpy as np

# In standard errors of the difference between a peak and its higher valley.
_CLEAR = 2.4
_FLAT = 1e-9


class Peaks(NamedTuple):
    """Positions in the grid, highest peak first, and whether each is distinct."""

    positions: np.ndarray
    is_distinct: np.ndarray


def find_peaks(logs: np.ndarray, errors: np.ndarray, periodic: bool = False) -> Peaks:
    """`logs` and their standard `errors` are on an ordered grid, at whose ends a peak may lie.

    A peak is measured against the deepest point on the way to higher ground. The highest has no such
    way, and is measured against the point that is most surely below it.
    """
    before, after = (np.roll(logs, step) for step in (1, -1))
    if not periodic:
        before[0] = after[-1] = -np.inf
    positions = np.flatnonzero((logs > before) & (logs >= after) & (np.ptp(logs) > _FLAT))
    positions = positions[np.argsort(-logs[positions], kind="stable")]

    def clearance(peak: int) -> float:
        drop = (logs[peak] - logs) / np.hypot(errors[peak], errors).clip(1e-12)
        around = np.roll(np.arange(len(logs)), -peak)[1:]
        ways = (around, around[::-1]) if periodic else (around[around > peak], np.arange(peak)[::-1])
        passes = [way[: np.argmax(logs[way] > logs[peak])] for way in ways if (logs[way] > logs[peak]).any()]
        return min((drop[way].max(initial=0.0) for way in passes), default=drop.max())

    return Peaks(positions, np.array([clearance(peak) > _CLEAR for peak in positions.tolist()], dtype=bool))
