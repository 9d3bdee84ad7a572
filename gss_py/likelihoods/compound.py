"""The sum of a Poisson number, with mean λ, of gamma variables of shape α: Tweedie's law for 1 < p < 2.

Its density and its distribution function are series over that number j (Dunn and Smyth 2005). Their terms
make a smooth bell in j, so where the bell is wide every few terms stand for all.
"""

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import gammainc, gammaincc, logsumexp

from gss_py.likelihoods.counts import stirling

_TERMS, _CHUNK = 48, 4096


def _counts(rate: np.ndarray, width: np.ndarray, terms: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """j about each λ, (n, terms), fine enough for a bell of this `width`; j log(j/λ) − j + λ; the stride."""
    stride, rate = np.maximum(width // 2, 1.0)[:, None], rate[:, None]
    counts = np.maximum(np.round(rate) - stride * (2 * terms // 5), 1.0) + stride * np.arange(terms)
    return counts, counts * np.log(counts / rate) - (counts - rate), stride


def log_peak(rate: np.ndarray, shape: float) -> np.ndarray:
    """log(y f(y)) where y is the mean. It depends on λ alone, so for many rows it is interpolated."""
    if not len(rate):
        return rate
    logs, step = np.log(rate), 0.1 / (1 + shape)
    first, last = np.floor(logs.min() / step) - 2, np.ceil(logs.max() / step) + 2
    if last - first + 1 < len(rate) / 2:
        knots = step * np.arange(first, last + 1)
        return CubicSpline(knots, _series(np.exp(knots), shape))(logs)
    return _series(rate, shape)


def _series(rate: np.ndarray, shape: float) -> np.ndarray:
    counts, gap, stride = _counts(rate, np.sqrt(rate / (1 + shape)), _TERMS)
    # Small rates share their counts.
    distinct, where = np.unique(counts, return_inverse=True)
    own = np.log(distinct * shape) - stirling(distinct) - stirling(distinct * shape)
    return logsumexp(own[where.reshape(counts.shape)] - (1 + shape) * gap, axis=1) + np.log(stride[:, 0])


def positive_tails(ratio: np.ndarray, rate: np.ndarray, shape: float) -> np.ndarray:
    """P(0 < y ≤ ratio·mean) and P(y > ratio·mean), (2, n)."""
    found = np.empty((2, len(rate)))
    for start in range(0, len(rate), _CHUNK):
        part = slice(start, start + _CHUNK)
        totals, chances = _mixture(rate[part], shape)
        value = (ratio[part] * rate[part] * shape)[:, None]
        found[:, part] = [np.sum(chances * tail(totals, value), axis=1) for tail in (gammainc, gammaincc)]
    return found


def ratio_quantiles(level: float, rate: np.ndarray, shape: float) -> np.ndarray:
    """Of y over its mean, (n,), by bisection in its logarithm."""
    found = np.zeros(len(rate))
    positive = np.flatnonzero(np.exp(-rate) < level)
    for part in np.array_split(positive, 1 + len(positive) // _CHUNK):
        (totals, chances), own = _mixture(rate[part], shape), rate[part]
        # By Markov's inequality no quantile lies above this.
        high = np.full(len(part), -np.log1p(-level))
        for step in 64 * 0.5 ** np.arange(1, 31):
            value = (np.exp(high - step) * own * shape)[:, None]
            high -= step * (np.exp(-own) + np.sum(chances * gammainc(totals, value), axis=1) >= level)
        found[part] = np.exp(high)
    return found


def _mixture(rate: np.ndarray, shape: float) -> tuple[np.ndarray, np.ndarray]:
    """The shapes jα of the positive part's gamma laws, and their chances, each (n, terms)."""
    finer = max(shape, 1.0) ** 0.5
    terms = int(min(_TERMS * finer, 16 + 13 * np.sqrt(rate.max(initial=0.0))))
    counts, gap, stride = _counts(rate, np.sqrt(rate) / finer, terms)
    return counts * shape, stride * np.exp(-gap - stirling(counts))
