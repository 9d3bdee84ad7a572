"""Deconvolution of two close peaks, with and without positivity (Wahba 9.5).

    python examples/deconvolution.py [SEEDS]

There are 64 observations round a circle, with noise of 0.05. The blur's width gives the book's ratio of 10⁻⁷
between the 42nd singular value and the first. The error is the root mean square of f̂ − f.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy.stats import norm

import gss_py as gss

T, GRID = np.arange(1, 65) / 64, np.arange(400) / 400
BLUR, WIDTH, PEAKS, AREAS = 0.043, 0.02, np.array([0.455, 0.545]), np.array([0.11, 0.09])


def kernel(t, x):
    return np.exp(-0.5 * (((t - x + 0.5) % 1 - 0.5) / BLUR) ** 2) / (BLUR * np.sqrt(2 * np.pi))


def peaks(x, width):
    return norm.pdf(x[:, None], PEAKS, width) @ AREAS


def is_resolved(f):
    """Whether there is a summit near each peak, with a dip of a tenth between them."""
    first, second = (np.argmax(np.where(np.abs(GRID - peak) < 2 * WIDTH, f, -np.inf)) for peak in PEAKS)
    return f[first : second + 1].min() < 0.9 * min(f[first], f[second])


def comparison(seeds):
    observed, records = gss.Functional.integral(kernel, T), []
    for seed in range(seeds):
        y = peaks(T, np.hypot(WIDTH, BLUR)) + 0.05 * np.random.default_rng(seed).normal(size=len(T))
        for name, space in {"free": "s(x, period=1)", "positive": "s(x, period=1, shape='positive')"}.items():
            f = gss.inverse(space, observed, y, method="gcv").predict(GRID).to_numpy()
            records.append((name, np.sqrt(np.mean((f - peaks(GRID, WIDTH)) ** 2)), is_resolved(f), f.min()))
    every = pd.DataFrame(records, columns=["estimate", "error", "resolved", "least"]).groupby("estimate")
    return every.agg(median_error=("error", "median"), resolved=("resolved", "mean"), least=("least", "min"))


if __name__ == "__main__":
    warnings.simplefilter("ignore", gss.GssWarning)
    print(comparison(int(sys.argv[1]) if len(sys.argv) > 1 else 100).round(3))
