"""Few sites that stand for many: pooled cells for sums over the data, and a space-filling subset.

Both depend on the sorted sites and their masses alone. On a grid many distances tie, and rounding would
break the ties differently in other units, so small irrational amounts break them first.
"""

import numpy as np

from gss_py.spaces.margin import Measure

_NUDGE = 1e-6


def _tie_breakers(count: int) -> np.ndarray:
    return 1 + _NUDGE * (np.arange(count) * (5**0.5 - 1) / 2 % 1)


def pooled(measure: Measure, count: int) -> Measure:
    """The centres of mass of at most `count` cells, made by halving those with the most scatter."""
    if len(measure.mass) <= count:
        return measure
    axes, mass = np.ascontiguousarray(measure.sites.T), measure.mass
    cell, cells, rows = np.zeros(len(mass), dtype=np.intp), 1, np.arange(len(mass))
    while True:
        total = np.bincount(cell, mass)
        centres = np.array([np.bincount(cell, mass * axis) for axis in axes]) / total
        offsets = axes - centres.take(cell, axis=1)
        scatter = np.array([np.bincount(cell, mass * offset**2) for offset in offsets])
        scatter *= _tie_breakers(scatter.size).reshape(scatter.shape)
        widest, most = scatter.argmax(axis=0), scatter.max(axis=0)
        chosen = np.argsort(-most, kind="stable")[: min(count - cells, 1 + 2 * cells // 3)]
        cut = np.full(cells, np.inf)
        cut[chosen] = np.pi * _NUDGE * np.sqrt(most / total)[chosen]
        moved = offsets[widest[cell], rows] > cut[cell]
        # Sites that differ only by rounding can all fall on one side.
        leaving = np.bincount(cell[moved], minlength=cells)
        split = (leaving > 0) & (leaving < np.bincount(cell))
        if not split.any():
            return Measure(np.ascontiguousarray(centres.T), total)
        cell = np.where(moved & split[cell], (cells - 1 + np.cumsum(split))[cell], cell)
        cells += int(split.sum())


def space_filling(measure: Measure, count: int, power: float) -> np.ndarray:
    """The positions of up to `count` sites that leave Σ mass × (distance to the nearest)^power small.

    Each is the worst-served site among those that the worst-served earlier choice is nearest to. So dense
    clusters get more sites than their area alone would earn, and remote sites are not passed over.
    """
    axes, breakers = np.ascontiguousarray(measure.sites.T), _tie_breakers(len(measure.mass))
    mass = measure.mass * breakers

    def squared_distances(point: np.ndarray) -> np.ndarray:
        return np.square(axes - point[:, None]).sum(axis=0)

    chosen = [int(np.argmax(squared_distances(axes @ measure.mass) * breakers))]
    nearest, owner = squared_distances(axes[:, chosen[0]]), np.zeros(len(mass), dtype=np.intp)
    cost = mass * nearest ** (power / 2)
    while len(chosen) < count and cost.any():
        pick = int(np.argmax(cost * (owner == np.bincount(owner, cost).argmax())))
        distances = squared_distances(axes[:, pick])
        closer = np.flatnonzero(distances < nearest * (1 - _NUDGE))
        nearest[closer], owner[closer] = distances[closer], len(chosen)
        cost[closer] = mass[closer] * distances[closer] ** (power / 2)
        chosen.append(pick)
    return np.array(chosen)
