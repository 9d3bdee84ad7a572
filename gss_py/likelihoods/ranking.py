"""How well predictions put rows in order."""

import numpy as np


def area_under_curve(risk: np.ndarray, successes: np.ndarray, failures: np.ndarray) -> float:
    """The chance that a success has a higher `risk` than a failure, ties counting half. NaN without both."""
    rank = np.unique(risk, return_inverse=True)[1]
    good, bad = np.bincount(rank, successes), np.bincount(rank, failures)
    pairs = good.sum() * bad.sum()
    return float(good @ (np.cumsum(bad) - bad / 2) / pairs) if pairs else np.nan
