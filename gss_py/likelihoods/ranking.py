"""How well predictions put rows in order."""

import numpy as np


def concordance(
    scores: np.ndarray, outcomes: np.ndarray, weights: np.ndarray, seen: np.ndarray | None = None
) -> float:
    """Of the pairs with different outcomes, the share whose scores are in the same order, ties counting half.

    An outcome that is not `seen` is only known to be exceeded, so it is never the lower of a pair. For two
    outcomes this is the area under the ROC curve. It is NaN without any pair.
    """
    agreeing, pairs = ordered_pairs(scores, outcomes, weights, seen)
    return agreeing / pairs if pairs else np.nan


def ordered_pairs(
    scores: np.ndarray, outcomes: np.ndarray, weights: np.ndarray, seen: np.ndarray | None = None
) -> tuple[float, float]:
    """The weight of the pairs that agree, and of all. Each counts at the first bit where its ranks part."""
    seen = np.ones(len(scores), dtype=bool) if seen is None else seen
    ranks = np.unique(2 * np.unique(outcomes, return_inverse=True)[1] + ~seen, return_inverse=True)[1]
    places, agreeing, pairs = np.unique(scores, return_inverse=True)[1], 0.0, 0.0
    for bit in range(int(ranks.max(initial=0)).bit_length()):
        is_higher, block = (ranks >> bit & 1).astype(bool), ranks >> bit + 1
        cells, which = np.unique(block * len(scores) + places, return_inverse=True)
        lower, higher = (np.bincount(which, weights * own) for own in (seen & ~is_higher, is_higher))
        blocks, below = cells // len(scores), np.cumsum(lower) - lower
        agreeing += higher @ (below - below[blocks.searchsorted(blocks)] + lower / 2)
        pairs += np.bincount(blocks, higher) @ np.bincount(blocks, lower)
    return float(agreeing), float(pairs)
