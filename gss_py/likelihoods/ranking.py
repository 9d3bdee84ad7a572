"""How well predictions put rows in order."""

import numpy as np

from gss_py.data import Rows
from gss_py.data.survival import ENTRY, EXIT


def area_under_curve(risk: np.ndarray, successes: np.ndarray, failures: np.ndarray) -> float:
    """The chance that a success has a higher `risk` than a failure, ties counting half. NaN without both."""
    rank = np.unique(risk, return_inverse=True)[1]
    good, bad = np.bincount(rank, successes), np.bincount(rank, failures)
    pairs = good.sum() * bad.sum()
    return float(good @ (np.cumsum(bad) - bad / 2) / pairs) if pairs else np.nan


def concordance(rows: Rows, risk: np.ndarray) -> float:
    """Harrell's: the chance that a row that fails has a higher `risk` than one that outlasts it.

    Each row is compared with the events in its slots, which are a stretch of the events in order. One bit of
    the ranks at a time, every stretch narrows to the events that still tie with its row, in n log n in all.
    """
    weights, entry, exit_ = rows.all_weights, rows.structure[ENTRY], rows.structure[EXIT]
    # In single precision, so that rounding does not part rows with the same predictors.
    rank, failed = np.unique(risk.astype(np.float32), return_inverse=True)[1], np.flatnonzero(rows.y)
    failed = failed[np.argsort(exit_[failed], kind="stable")]
    ends, ranks, mass = (
        exit_[failed].searchsorted([entry, exit_ - rows.y], "right"),
        rank[failed],
        weights[failed],
    )

    def within(values: np.ndarray) -> np.ndarray:
        totals = np.append(0.0, np.cumsum(values))
        return weights * (totals[ends[1]] - totals[ends[0]])

    pairs, higher = within(mass).sum(), 0.0
    for bit in reversed(range(int(rank.max()).bit_length())):
        theirs, own = (ranks >> bit) & 1, (rank >> bit) & 1
        higher += within(mass * theirs) @ (1 - own)
        ones, order = np.append(0, np.cumsum(theirs)), np.argsort(theirs.astype(bool), kind="stable")
        before = ones[ends]
        ends = np.where(own, len(ranks) - ones[-1] + before, ends - before)
        ranks, mass = ranks[order], mass[order]
    return float((higher + within(mass).sum() / 2) / pairs) if pairs else np.nan
