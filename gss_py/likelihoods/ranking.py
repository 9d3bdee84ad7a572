"""How well predictions put rows in order."""

import numpy as np


def concordance(
    scores: np.ndarray,
    outcomes: np.ndarray,
    weights: np.ndarray,
    seen: np.ndarray | None = None,
    entries: np.ndarray | None = None,
) -> float:
    """Of the pairs with different outcomes, the share whose scores are in the same order, ties counting half.

    An outcome that is not `seen` is only known to be exceeded, so it is never the lower of a pair. A row with
    an entry is paired only with lower outcomes above that. For two outcomes this is the area under the ROC
    curve. It is NaN without any pair.

    A row's lower partners are a stretch of the outcomes in order. One bit of the scores' ranks at a time,
    every stretch narrows to the partners that still tie with its row, which takes n log n in all.
    """
    seen = np.ones(len(scores), dtype=bool) if seen is None else seen
    rank, lower = np.unique(scores, return_inverse=True)[1], np.flatnonzero(seen)
    lower = lower[np.argsort(outcomes[lower])]
    ordered, ranks, mass = outcomes[lower], rank[lower], weights[lower]
    first = np.zeros_like(rank) if entries is None else ordered.searchsorted(entries, "right")
    ends = np.array([first, ordered.searchsorted(np.where(seen, outcomes, np.nextafter(outcomes, np.inf)))])

    def within(values: np.ndarray) -> np.ndarray:
        totals = np.append(0.0, np.cumsum(values))
        return weights * (totals[ends[1]] - totals[ends[0]])

    pairs, agreeing = within(mass).sum(), 0.0
    for bit in reversed(range(int(rank.max(initial=0)).bit_length())):
        theirs, own = ((values >> bit & 1).astype(bool) for values in (ranks, rank))
        agreeing += within(mass * ~theirs) @ own
        ones, order = np.append(0, np.cumsum(theirs)), np.argsort(theirs, kind="stable")
        before = ones[ends]
        ends = np.where(own, len(ranks) - ones[-1] + before, ends - before)
        ranks, mass = ranks[order], mass[order]
    return float((agreeing + within(mass).sum() / 2) / pairs) if pairs else np.nan
