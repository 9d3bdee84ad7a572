"""Level, coverage and convergence for exponential families and for correlated errors.

    python benchmarks/families.py [--share FRACTION] [SECTION ...]

All the sections take about a quarter of an hour on two cores. --share runs that fraction of the data sets.
"""

import argparse
from functools import partial

import numpy as np
import pandas as pd
from calibration import DRAWS, header, ours, rates, row
from scipy.signal import lfilter
from scipy.special import expit
from studies import Study, wave
from workloads import main_effects

import gss_py as gss

FULL = "y ~ s(x1) + s(x2) + ti(x1, x2)"
# The family, and the mean of the link.
CASES = {
    "binomial": ("binomial", 0.0),
    "binomial, rare": ("binomial", -2.3),
    "Poisson": ("poisson", 1.0),
    "Poisson, sparse": ("poisson", -2.0),
    "gamma, shape 2": ("gamma", 1.0),
    "gamma, shape ½": ("gamma", 1.0),
    "negative binomial": ("negative_binomial", 1.0),
}


def family_data(case, n, seed, interaction=0.0):
    family, level = CASES[case]
    rng = np.random.default_rng([seed, n])
    x1, x2 = rng.uniform(size=(2, n))
    truth = (
        level
        + (1.0 if family == "binomial" else 0.6) * (main_effects(x1, x2) - 1.95)
        + interaction * wave(x1, x2)
    )
    shape = 0.5 if "½" in case else 2.0
    y = {
        "binomial": lambda: rng.binomial(1, expit(truth)),
        "poisson": lambda: rng.poisson(np.exp(truth)),
        "gamma": lambda: rng.gamma(shape, np.exp(truth) / shape),
        "negative_binomial": lambda: rng.poisson(rng.gamma(shape, np.exp(truth) / shape)),
    }[family]()
    return pd.DataFrame({"x1": x1, "x2": x2, "y": y, "truth": truth})


def covered(fit, data):
    band = fit.interval(scale="link")
    return ((band.lower <= data.truth) & (data.truth <= band.upper)).mean()


def family_outcome(family, data, seed):
    fit = gss.ssanova(FULL, data, family=family)
    p_values = fit.test("ti(x1, x2)", draws=DRAWS, seed=seed).p_value
    return [*p_values, covered(fit, data), fit.converged, bool(fit.notes)]


def families(share):
    header(
        "n = 500",
        "Data sets",
        "Null rejected: LMP, GCV, GML",
        "ACP",
        "With a note",
        "Power",
        "Its ACP",
        "Converged",
    )
    for case, (family, _) in CASES.items():
        count = round(share * (1000 if case in ("binomial", "Poisson") else 400))
        work = partial(family_outcome, family)
        null = ours(Study(case, "", count, partial(family_data, case, 500)), work)
        real = ours(
            Study(case, "", round(share * 200), partial(family_data, case, 500, interaction=1.25)), work
        )
        converged = f"{null[:, 4].sum() + real[:, 4].sum():.0f} of {len(null) + len(real)}"
        acp, noted = f"{null[:, 3].mean():.3f}", f"{null[:, 5].mean():.1%}"
        row(
            case,
            str(count),
            rates(null[:, :3]),
            acp,
            noted,
            rates(real[:, 2]),
            f"{real[:, 3].mean():.3f}",
            converged,
        )


def survival_data(n, seed):
    """Exponential times with a log hazard of x, of which about half are censored."""
    rng = np.random.default_rng([seed, n])
    x = rng.uniform(size=n)
    time, end = rng.exponential(np.exp(-x)), rng.uniform(0, 1.8, n)
    return pd.DataFrame({"x": x, "t": np.minimum(time, end), "y": time < end})


def survival_outcome(data, seed):
    fit = gss.ssanova("y ~ s(x) + offset(log(t))", data, family="poisson")
    return fit.test("s(x)", null="parametric", draws=DRAWS, seed=seed).p_value


def survival(share):
    header("Survival times", "Data sets", "A true line rejected: LMP, GCV, GML")
    for n in (70, 300):
        study = Study("survival", "", round(share * 1000), partial(survival_data, n))
        row(str(n), str(study.count), rates(ours(study, survival_outcome)))


def serial_data(rho, n, seed):
    rng = np.random.default_rng([seed, n])
    t, noise = np.arange(n) / n, rng.normal(size=n)
    noise[1:] *= np.sqrt(1 - rho**2)
    truth = np.sin(2 * np.pi * t) + 2 * np.exp(-(((t - 0.6) / 0.1) ** 2))
    errors = 0.5 * lfilter([1.0], [1.0, -rho], noise)
    return pd.DataFrame({"t": t, "y": truth + errors, "line": t + errors, "truth": truth})


def serial_outcome(options, data, seed):
    fit = gss.ssanova("y ~ s(t)", data, **options)
    line = gss.ssanova("line ~ s(t)", data, **options).test("s(t)", null="parametric", draws=DRAWS, seed=seed)
    error = np.sqrt(np.mean((fit.fitted - data.truth) ** 2))
    return [covered(fit, data), error, fit.edf, fit.ar1 or 0.0, line.p_value["GML"], bool(fit.notes)]


def correlation(share):
    header(
        "ρ, n = 300", "Fitted with", "ACP", "Error", "edf", "Mean ρ", "A true line rejected", "With a note"
    )
    for rho in (0.5, 0.8):
        study = Study("serial", "", round(share * 400), partial(serial_data, rho, 300))
        for options in ({"ar1": "estimate"}, {"ar1": rho}, {}, {"method": "gcv"}):
            found = ours(study, partial(serial_outcome, options))
            acp, error, edf, mean = found[:, :4].mean(axis=0)
            label = "".join(f"`{name}={value!r}`" for name, value in options.items()) or "nothing"
            figures = f"{acp:.3f}", f"{error:.3f}", f"{edf:.1f}", f"{mean:.2f}" if "ar1" in options else ""
            row(f"{rho}", label, *figures, rates(found[:, 4]), f"{found[:, 5].mean():.0%}")


def convergence_outcome(family, data, seed):
    methods = ("gml", "gcv", "ubr")[: 3 if family == "poisson" else 2]
    fits = [gss.ssanova(FULL, data, family=family, method=method) for method in methods]
    return [fit.converged and np.isfinite(fit.interval().to_numpy()).all() for fit in fits]


def convergence(share):
    header("n = 200", "Data sets", "Converged: GML, GCV, unbiased risk")
    for case in ("gamma, shape 2", "gamma, shape ½", "Poisson, sparse", "binomial, rare"):
        study = Study(case, "", round(share * 200), partial(family_data, case, 200, interaction=1.25))
        found = ours(study, partial(convergence_outcome, CASES[case][0]))
        row(case, str(study.count), " ".join(map(str, found.sum(axis=0))))


SECTIONS = {work.__name__: work for work in (families, survival, correlation, convergence)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(SECTIONS))
    parser.add_argument("--share", type=float, default=1.0, metavar="FRACTION")
    given = parser.parse_args()
    for section in given.sections or SECTIONS:
        SECTIONS[section](given.share)
