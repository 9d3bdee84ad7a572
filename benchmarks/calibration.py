"""The level and power of the tests, the coverage of the intervals, and selection, beside mgcv.

    python benchmarks/calibration.py [--cache FOLDER] [SECTION ...]

All the sections take about an hour on two cores. mgcv needs Rscript; FOLDER keeps its answers between runs.
"""

import argparse
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import studies
from workloads import FORMULAS, make

import gss_py as gss

DRAWS = 999
TRUE_PAIRS = {"ti(x1, x2)", "ti(x3, x4)"}


def quiet(work, *arguments):
    with warnings.catch_warnings(action="ignore", category=gss.GssWarning):
        return work(*arguments)


def _on_data(work, draw, seed):
    return quiet(work, draw(seed), seed)


def ours(study, work):
    """`work(data, seed)` on each of the study's data sets, on every core."""
    with ProcessPoolExecutor() as pool:
        return np.array(list(pool.map(partial(_on_data, work, study.draw), range(study.count), chunksize=10)))


def row(*cells):
    print("| " + " | ".join(cells) + " |", flush=True)


def header(*cells):
    print()
    row(*cells)
    print("|---" * len(cells) + "|")


def rates(p_values):
    return " ".join(f"{100 * rate:.1f}" for rate in np.atleast_1d(np.mean(p_values <= 0.05, axis=0)))


def interaction_p_values(data, seed):
    fit = gss.ssanova("y ~ s(x1) + s(x2) + ti(x1, x2)", data)
    return fit.test("ti(x1, x2)", draws=DRAWS, seed=seed).p_value.to_numpy()


def null_p_values(data, seed):
    """Of a null interaction, a null main effect, and linearity when the truth is a line."""
    formula, sloped = "y ~ s(x1) + s(x2) + s(x3)", data.assign(y=data.y + 2 * data.x3)
    absent = gss.ssanova(formula, data).test("s(x3)", draws=DRAWS, seed=seed)
    linear = gss.ssanova(formula, sloped).test("s(x3)", null="parametric", draws=DRAWS, seed=seed)
    return [interaction_p_values(data, seed), absent.p_value.to_numpy(), linear.p_value.to_numpy()]


def level(cache, cases=studies.LEVEL, title="n, correlation"):
    header(title, "Interaction", "mgcv", "Main effect", "mgcv", "Linearity")
    for label, study in cases.items():
        found, peer = ours(study, null_p_values), study.mgcv(cache)
        mgcv = ["not run"] * 2 if peer is None else rates(peer).split()
        row(label, rates(found[:, 0]), mgcv[0], rates(found[:, 1]), mgcv[1], rates(found[:, 2]))


def robustness(cache):
    level(cache, studies.ROBUSTNESS, "Errors")


def power(cache):
    header("Added interaction", "LMP", "GCV", "GML", "mgcv")
    for label, study in studies.POWER.items():
        peer = study.mgcv(cache)
        row(
            label,
            *rates(ours(study, interaction_p_values)).split(),
            "not run" if peer is None else rates(peer),
        )


def covered(data, seed):
    """The share of rows covered by three kinds of interval, and whether two bands cover everywhere."""
    fit = gss.ssanova(FORMULAS["card"], data)

    def inside(band):
        return (band.lower <= data.truth) & (data.truth <= band.upper)

    bootstrap = inside(fit.interval(kind="bootstrap", draws=100, seed=seed)).mean() if seed < 20 else np.nan
    return [
        inside(fit.interval()).mean(),
        inside(fit.interval(unconditional=True)).mean(),
        bootstrap,
        inside(fit.interval(kind="simultaneous", draws=2000, seed=seed)).all(),
    ]


def band_covers(data, seed):
    band = gss.ssanova("y ~ s(x1)", data).interval(kind="simultaneous", draws=2000, seed=seed)
    return ((band.lower <= data.truth) & (data.truth <= band.upper)).all()


def coverage(cache):
    header("card, n", "Data sets", "ACP", "Unconditional", "Bootstrap", "mgcv", "Whole surface in the band")
    for label, study in studies.COVERAGE.items():
        *average, whole = (f"{x:.3f}" for x in np.nanmean(ours(study, covered), axis=0))
        peer = study.mgcv(cache)
        row(label, str(study.count), *average, "not run" if peer is None else f"{peer.mean():.3f}", whole)
    header("Curve", "Data sets", "Whole curve in the band")
    for label, study in studies.BANDS.items():
        row(label, str(study.count), f"{ours(study, band_covers).mean():.3f}")


def pairs_chosen(data, seed):
    """Whether exactly the true pairs were kept, and whether any false one was."""
    kept = {term for term in gss.select(FORMULAS["pairs"], data).terms if term.startswith("ti(")}
    return [kept == TRUE_PAIRS, bool(kept - TRUE_PAIRS)]


def selection(cache):
    header("pairs, n = 500", "Exactly the true pairs", "A false pair kept")
    row("gss.select", *(f"{share:.1%}" for share in ours(studies.SELECTION, pairs_chosen).mean(axis=0)))
    if (peer := studies.SELECTION.mgcv(cache)) is not None:
        exact, false = (peer == [1, 0, 0, 0, 0, 1]).all(axis=1), peer[:, 1:5].any(axis=1)
        row("mgcv with Holm's correction", f"{exact.mean():.1%}", f"{false.mean():.1%}")


def timing(cache):
    def seconds(work, repeats=5):
        times = []
        for _ in range(repeats):
            start = time.perf_counter()
            result = quiet(work)
            times.append(time.perf_counter() - start)
        return min(times), result

    header("Workload, n", "Fit", "anova()", "Ratio")
    for name, n in [("curve", 100), ("additive", 500), ("card", 500), ("card", 10_000), ("pairs", 1000)]:
        fitting, fit = seconds(partial(gss.ssanova, FORMULAS[name], make(name, n, 1)))
        testing = seconds(fit.anova)[0]
        row(f"{name}, {n:,}", f"{fitting:.3f} s", f"{testing:.3f} s", f"{testing / fitting:.1f}")


def search_outcome(formula, data, seed):
    fits = [gss.ssanova(formula, data, method=method) for method in ("gml", "gcv")]
    return [[fit.converged, fit.iterations] for fit in fits]


def convergence(cache):
    header("Workload, n", "Criterion", "Converged", "Median Newton steps", "Most")
    for (name, n), study in studies.CONVERGENCE.items():
        found = ours(study, partial(search_outcome, FORMULAS[name]))
        for method, (converged, steps) in zip(("GML", "GCV"), found.transpose(1, 2, 0), strict=True):
            share = f"{converged.sum()} of {study.count}"
            row(f"{name}, {n}", method, share, f"{np.median(steps):g}", str(steps.max()))


SECTIONS = {
    work.__name__: work for work in (level, robustness, power, coverage, selection, convergence, timing)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(SECTIONS))
    parser.add_argument("--cache", metavar="FOLDER")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        for section in given.sections or SECTIONS:
            SECTIONS[section](given.cache or folder)
