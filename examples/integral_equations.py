"""Abel inversion, and Fujita's equation (Wahba 8.2), against the best λ in hindsight.

    python examples/integral_equations.py [SEEDS]

The error is the root mean square of f̂ − f. The best λ is found for each data set by a separate, dense
solve with B-splines, which knows the truth. `flagged` is the share of fits that warn of a doubtful λ.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy.interpolate import BSpline

import gss_py as gss

NODES, WEIGHTS = np.polynomial.legendre.leggauss(400)
NODES, WEIGHTS = (NODES + 1) / 2, WEIGHTS / 2


def abel():
    """A hollow radial profile, seen side on along 50 chords."""
    t = np.arange(50) / 50
    half_chord = np.sqrt(1 - t**2)

    def truth(r):
        return (1 - r**2) ** 2 * (1 + 12 * r**2)

    def transform(f):
        return np.array(
            [2 * h * WEIGHTS @ f(np.hypot(y, h * NODES)) for y, h in zip(t, half_chord, strict=True)]
        )

    exact = 208 / 15 * half_chord**5 - 384 / 35 * half_chord**7
    observed = gss.Functional.integral(lambda t, r: 2 * r / np.sqrt(r**2 - t**2), t, lower=t)
    return 1, observed, truth, transform, exact, 0.03


def fujita(theta=4.25, largest=7):
    """Optical density at 41 places along a centrifuge's tube, from a distribution of molecular weights."""
    t, s = np.linspace(0, 1, 41), largest * NODES

    def kernel(t, s):
        return theta * s * np.exp(-theta * s * t) / -np.expm1(-theta * s)

    def truth(s):
        return 30 * (s / largest) ** 2 * (1 - s / largest) ** 2 / largest

    def transform(f):
        return kernel(t[:, None], s) * largest * WEIGHTS @ f(s)

    return largest, gss.Functional.integral(kernel, t), truth, transform, transform(truth), 0.001


def every_estimator(end, transform, grid):
    """The matrices from y to f̂ on the grid, over a wide range of λ."""
    knots = end * np.r_[0, 0, 0, np.linspace(0, 1, 61), 1, 1, 1]
    splines = BSpline(knots, np.eye(len(knots) - 4), 3)
    rows, bends = transform(splines), splines(end * (np.arange(600) + 0.5) / 600, 2)
    bends = np.linalg.qr(bends, mode="r")
    bends *= np.linalg.norm(rows) / np.linalg.norm(bends)
    stacks = (np.vstack([rows, size * bends]) for size in np.logspace(-6, 5, 111))
    return np.array([splines(grid) @ np.linalg.pinv(stack, 1e-14)[:, : len(rows)] for stack in stacks])


def comparison(seeds):
    records = []
    for name, (end, observed, truth, transform, exact, sigma) in {"Abel": abel(), "Fujita": fujita()}.items():
        grid = np.linspace(0, end, 101)
        estimators, f = every_estimator(end, transform, grid), truth(grid)
        for seed in range(seeds):
            y = exact + sigma * np.random.default_rng(seed).normal(size=len(exact))
            best = np.sqrt(np.square(estimators @ y - f).mean(axis=1).min())
            for method in ("gml", "gcv"):
                fit = gss.inverse(f"s(x, domain=(0, {end}))", observed, y, method=method)
                band = fit.interval(grid)
                error = np.sqrt(np.mean((band.fit - f) ** 2))
                flagged = any("need not recover" in note for note in fit.notes)
                covered = np.mean((band.lower < f) & (f < band.upper))
                records.append((name, method, error, best, covered, flagged, error * (not flagged)))
    columns = ["equation", "method", "error", "best", "coverage", "flagged", "worst_unflagged"]
    every = pd.DataFrame(records, columns=columns).groupby(["equation", "method"])
    table = every.agg(
        median_error=("error", "median"),
        best=("best", "median"),
        coverage=("coverage", "mean"),
        flagged=("flagged", "mean"),
        worst=("error", "max"),
        worst_unflagged=("worst_unflagged", "max"),
    )
    return table.assign(ratio=table.median_error / table.best)


if __name__ == "__main__":
    warnings.simplefilter("ignore", gss.GssWarning)
    print(comparison(int(sys.argv[1]) if len(sys.argv) > 1 else 100).round(4).to_string())
