"""One fitter on one workload, in a process of its own: the Python half of what speed.py runs.

    python speed_fit.py FITTER WORKLOAD DATA COLUMNS SECONDS

DATA holds the comma-separated COLUMNS as doubles, one after another. The fit is repeated for about SECONDS.
Prints the best time, the megabytes that the first fit added to the process, and the error against the truth.
"""

import re
import sys
import time
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
from workloads import FORMULAS

MOST_REPEATS, SCORED_ROWS = 30, 100_000


def megabytes(figure):
    """VmRSS is the memory in use, and VmHWM its peak. Only Linux gives them."""
    status = Path("/proc/self/status")
    if not status.exists():
        return np.nan
    return int(re.search(rf"{figure}:\s*(\d+)", status.read_text())[1]) * 1.024e-3


def fitter_of(fitter, workload, columns):
    """The function that fits a frame, and the one that gives a model's linear predictor on a frame."""
    smooths = [name for name in columns if name.startswith("x")]
    linear = [name for name in columns if name == "z"]
    pairs = [] if workload == "additive" else list(combinations(smooths, 2))
    family, used = "binomial" if workload == "logit" else "gaussian", smooths + linear

    def on_link(means):
        return np.log(means / (1 - means)) if family == "binomial" else means

    if fitter.startswith("gss_py"):
        import gss_py as gss

        if family == "binomial":
            import statsmodels.genmod.families  # noqa: F401  No other fitter is timed while it loads.
        options = {"family": family, "solver": "exact" if fitter == "gss_py-exact" else "auto"}
        return (
            lambda data: gss.ssanova(FORMULAS[workload], data, **options),
            lambda model, data: model.predict(data, scale="link"),
        )
    if fitter.startswith("gamrs"):
        from gamrs import CrTerm, Gam, ParametricTerm, TiTerm

        main, pair = (10, 5) if fitter == "gamrs" else (80 if workload == "curve" else 40, 10)
        terms = [CrTerm(x, k=main) for x in smooths] + [TiTerm(both, (pair, pair)) for both in pairs]
        terms += map(ParametricTerm, linear)
        return (
            lambda data: Gam(terms=terms, family=family).fit(data[used], data["y"]),
            lambda model, data: model.predict(data[used], scale="link"),
        )
    if fitter == "gamfit":
        import gamfit

        terms = [f"s({x})" for x in smooths] + [f"ti({a}, {b})" for a, b in pairs] + linear
        return (
            lambda data: gamfit.fit(data, "y ~ " + " + ".join(terms), family=family),
            lambda model, data: on_link(np.ravel(model.predict(data[used]))),
        )
    import pygam

    terms = [*map(pygam.s, range(len(smooths))), *(pygam.te(*map(used.index, both)) for both in pairs)]
    terms = pygam.terms.TermList(*terms, *(pygam.l(used.index(z)) for z in linear))
    kind = pygam.LogisticGAM if family == "binomial" else pygam.LinearGAM
    return (
        lambda data: kind(terms).gridsearch(data[used].to_numpy(), data["y"].to_numpy(), progress=False),
        lambda model, data: on_link(model.predict_mu(data[used].to_numpy())),
    )


def main(fitter, workload, path, columns, seconds):
    columns, times = columns.split(","), []
    fit, predict = fitter_of(fitter, workload, columns)
    data = pd.DataFrame(np.fromfile(path).reshape(len(columns), -1).T, columns=columns, copy=False)
    before = megabytes("VmRSS")
    while len(times) < MOST_REPEATS and sum(times) < float(seconds):
        start = time.perf_counter()
        model = fit(data)
        times.append(time.perf_counter() - start)
        if len(times) == 1:
            added = megabytes("VmHWM") - before
    scored = data.iloc[:SCORED_ROWS]
    print(min(times), added, np.sqrt(np.mean((np.ravel(predict(model, scored)) - scored["truth"]) ** 2)))


if __name__ == "__main__":
    main(*sys.argv[1:])
