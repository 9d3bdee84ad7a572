"""Monotone, convex and unimodal fits keep their shape everywhere, and are nearer the truth than free ones.

    python examples/shapes.py [seeds]

`breach` is the worst that any seed does against the shape on 100,000 points: the most negative slope or
curvature. Errors are mean squares at the data, and `coverage` is that of the 95% intervals there.
"""

import sys
import warnings

import numpy as np
import pandas as pd

import gss_py as gss

TRUTHS = {
    "increasing": lambda x: 1 / (1 + np.exp(-40 * (x - 0.5))),
    "convex": lambda x: 3 * np.maximum(np.abs(x - 0.5) - 0.2, 0),
    "unimodal": lambda x: np.exp(-100 * (x - 0.4) ** 2),
}
GRID = np.linspace(0, 1, 100_000)


def sample(truth, seed, n=100, sigma=0.2):
    rng = np.random.default_rng(seed)
    x = rng.uniform(size=n)
    return pd.DataFrame({"x": x, "y": truth(x) + sigma * rng.normal(size=n)})


def breach(fit, shape):
    curve = fit.spline()
    values = curve(GRID, 2 if shape == "convex" else 1)
    if shape == "unimodal":
        peak = curve(GRID).argmax()
        values = np.append(values[:peak], -values[peak + 1 :])
    return max(0.0, -values.min())


def compare(seeds, method="gml"):
    records = []
    for shape, truth in TRUTHS.items():
        for seed in range(seeds):
            data = sample(truth, seed)
            for name, option in {"free": "", "shaped": f", shape={shape!r}"}.items():
                fit = gss.ssanova(f"y ~ s(x, domain=(0, 1){option})", data, method=method)
                band, f = fit.interval(), truth(data.x)
                covered = f.between(band.lower, band.upper).mean()
                records.append((shape, name, breach(fit, shape), np.mean((band.fit - f) ** 2), covered))
    table = pd.DataFrame(records, columns=["truth", "fit", "breach", "error", "coverage"])
    return table.groupby(["truth", "fit"], sort=False).agg(
        {"breach": "max", "error": "mean", "coverage": "mean"}
    )


def change_where_already_monotone():
    data = sample(lambda x: 4 * x + np.sin(3 * x), 0)
    free, shaped = (gss.ssanova(f"y ~ s(x{option})", data) for option in ("", ", shape='increasing'"))
    return (shaped.interval() - free.interval()).abs().max().max()


if __name__ == "__main__":
    warnings.simplefilter("ignore", gss.GssWarning)
    for method in ("gml", "gcv"):
        table = compare(int(sys.argv[1]) if sys.argv[1:] else 20, method)
        print(f"method={method!r}", table.to_string(float_format="{:.3g}".format), sep="\n", end="\n\n")
    print("Largest change to a fit that is already monotone:", change_where_already_monotone())
