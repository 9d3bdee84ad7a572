"""The figures of docs/domains.md.

python benchmarks/domains.py [coverage] [ranges] [solvers] [timings]

Run the timings on an otherwise idle machine.
"""

import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from multiprocessing import get_context

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import gss_py as gss

SPACE_TIME = "y ~ s(lon, lat) + s(t) + ti(s(lon, lat), t)"
MARGINS = [
    "s(u, period=1)",
    "s(u, v)",
    "s(u, v, t, m=3)",
    "s(lat, lon, kind='sphere')",
    "s(u, v, kind='matern')",
    "s(u, operator=D * harmonic(1))",
    "s(u, by=g)",
    "te(s(u, v), t)",
]


def franke(x, y):
    x, y = 9 * x, 9 * y
    return (
        0.75 * np.exp(-((x - 2) ** 2 + (y - 2) ** 2) / 4)
        + 0.75 * np.exp(-((x + 1) ** 2) / 49 - (y + 1) / 10)
        + 0.5 * np.exp(-((x - 7) ** 2 + (y - 3) ** 2) / 4)
        - 0.2 * np.exp(-((x - 4) ** 2) - (y - 7) ** 2)
    )


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def space_time(n, noise):
    rng = np.random.default_rng(1)
    u, v, t = rng.uniform(size=(3, n))
    interaction = np.sin(np.pi * u) * np.cos(2 * np.pi * v) * np.cos(2 * np.pi * t)
    data = pd.DataFrame({"u": u, "v": v, "t": t, "lon": 40 * u - 10, "lat": 30 * v + 35})
    data["g"], data["truth"] = (
        rng.choice(list("abc"), n),
        3 * franke(u, v) + np.sin(2 * np.pi * t) + interaction,
    )
    return data.assign(y=data.truth + rng.normal(0, noise, n))


def groups(n, noise):
    rng = np.random.default_rng(1)
    g, x = rng.integers(0, 1000, n), rng.uniform(size=n)
    truth = rng.normal(size=1000)[g] + np.sin(2 * np.pi * x)
    return pd.DataFrame({"g": g, "x": x, "truth": truth, "y": truth + rng.normal(0, noise, n)})


def coverage(sets=200):
    """Franke's function on a 13 × 13 grid with σ = 0.03 (Wahba chapter 5), and the size of a jump."""
    x, y = (axis.ravel() for axis in np.meshgrid(*[(np.arange(13) + 0.5) / 13] * 2))
    truth = franke(x, y)
    print("| Term | Method | ACP | Of fit ± 1.96 se | Mean σ̂ |\n" + "|---" * 5 + "|")
    for term, method in product(["s(x, y)", "s(x, y, m=3)", "s(x, y, m='auto')"], ["gml", "gcv"]):
        found = []
        for seed in range(sets):
            data = {"x": x, "y": y, "z": truth + np.random.default_rng(seed).normal(0, 0.03, len(x))}
            fit = gss.ssanova(f"z ~ {term}", data, method=method)
            band = fit.interval()
            plain = np.abs(band.fit - truth) < 1.96 * band.se
            found.append([np.mean((band.lower < truth) & (truth < band.upper)), plain.mean(), fit.sigma])
        (acp, by_se, sigma), error = np.mean(found, axis=0), np.std(found, axis=0)[0] / sets**0.5
        print(
            f"| `{term}` | {method.upper()} | {acp:.3f} ± {error:.3f} | {by_se:.3f} | {sigma:.3f} |",
            flush=True,
        )
    for order, size in ((0, 0.5), (1, 4.0)):
        covered = []
        for seed in range(5 * sets):
            rng = np.random.default_rng(seed)
            x = rng.uniform(size=300)
            y = np.sin(2 * np.pi * x) + size * (x >= 0.4) * (x - 0.4) ** order + rng.normal(0, 0.2, 300)
            fit = gss.ssanova(f"y ~ s(x) + jump(x, at=0.4, order={order})", {"x": x, "y": y})
            row = fit.coefficients.loc["jump(x)"]
            covered.append(row.lower < size < row.upper)
        print(
            f"Jump of order {order}: the interval covers its size in {np.mean(covered):.1%} of {len(covered)}"
        )


def ranges(sets=40, n=300):
    """Matérn fields with ν = 3/2 and unit variance on the unit square, and noise 0.3."""
    for true in (0.1, 0.3):
        found = []
        for seed in range(sets):
            rng = np.random.default_rng(seed)
            sites = rng.uniform(size=(n, 2))
            z = 3**0.5 * cdist(sites, sites) / true
            field = np.linalg.cholesky((1 + z) * np.exp(-z) + 1e-10 * np.eye(n)) @ rng.normal(size=n)
            data = {"a": sites[:, 0], "b": sites[:, 1], "y": field + rng.normal(0, 0.3, n)}
            found.append(gss.ssanova("y ~ s(a, b, kind='matern')", data).chosen["s(a, b)"]["range"])
        print(f"Range {true}: quartiles of the estimates {np.quantile(found, [0.25, 0.5, 0.75]).round(3)}")


def solvers(n=1000):
    print("| Margin | Distance in standard errors | Largest change in a standard error |\n|---|---|---|")
    data = space_time(n, 0.5)
    for margin in MARGINS:
        exact, quick = (gss.ssanova(f"y ~ {margin}", data, solver=s).interval() for s in ("exact", "lowrank"))
        distance, change = rms((quick.fit - exact.fit) / exact.se), np.abs(quick.se / exact.se - 1).max()
        print(f"| `{margin}` | {distance:.3f} | {change:.1%} |", flush=True)


def timed(formula, make, n, noise):
    data = make(n, noise)
    start, processor = time.perf_counter(), time.process_time()
    fit = gss.ssanova(formula, data)
    seconds, processor = time.perf_counter() - start, time.process_time() - processor
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    error = rms(fit.predict(data[:5000]) - data.truth[:5000])
    cells = f"{seconds:.1f} | {processor:.1f} | {peak:.0f} | {fit.edf:.0f} | {error:.3f}"
    return f"| `{formula}` | {n:,} | {noise} | {cells} |"


def timings():
    print("| Formula | Rows | σ | Seconds | CPU seconds | Peak MB | edf | Error |\n" + "|---" * 8 + "|")
    for case in [
        (SPACE_TIME, space_time, 100_000, 1.0),
        (SPACE_TIME, space_time, 100_000, 0.5),
        ("y ~ s(C(g)) + s(x)", groups, 20_000, 1.0),
    ]:
        # A fresh process for each, so that its peak memory is its own.
        with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
            print(fresh.submit(timed, *case).result(), flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", gss.GssWarning)
    studies = {study.__name__: study for study in (coverage, ranges, solvers, timings)}
    for name in sys.argv[1:] or studies:
        studies[name]()
