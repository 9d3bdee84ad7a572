"""The fast paths beside the exact ones, fast waves, and the checks of the null distribution and of GCV.

python benchmarks/accuracy.py
"""

import warnings
from unittest import mock

import numpy as np
import pandas as pd
from calibration import header, row
from workloads import FORMULAS, main_effects, make

import gss_py as gss
from gss_py.budget import Budget
from gss_py.engine.search import Tuning
from gss_py.fitting.regression import fit_model, prepare
from gss_py.inference.hypotheses import Tester

DESIGNS = {
    "uniform": lambda u: u,
    "skewed": lambda u: np.exp(5 * u) / np.exp(5),
    "tied": lambda u: np.round(u * 12) / 12,
    "correlated": lambda u: np.array([u[0], 0.75 * u[0] + 0.25 * u[1]]),
}


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def card_on(design, n, seed):
    rng = np.random.default_rng(seed)
    (x1, x2), z = DESIGNS[design](rng.uniform(size=(2, n))), rng.normal(size=n)
    y = main_effects(x1, x2) + 1.5 * np.cos(2 * np.pi * (x1 - x2)) + 0.5 * z + rng.normal(size=n)
    return pd.DataFrame({"x1": x1, "x2": x2, "z": z, "y": y})


def solvers():
    header("Predictors", "Criterion", "Distance in se", "Error of se, rms", "Error of se, worst row")
    for design in DESIGNS:
        for method in ("gml", "gcv"):
            found = []
            for seed in range(4):
                data = card_on(design, 400, seed)
                exact, fast = (
                    gss.ssanova(FORMULAS["card"], data, method=method, solver=solver).interval()
                    for solver in ("exact", "lowrank")
                )
                error = fast.se / exact.se - 1
                found.append([rms((fast.fit - exact.fit) / exact.se), rms(error), error.abs().max()])
            distance, typical, worst = np.max(found, axis=0)
            row(design, method.upper(), f"{distance:.3f}", f"{typical:.1%}", f"{worst:.1%}")


def sketch():
    header("n = 1,000,000", "Distance in se, rms", "At the worst row", "Error of se, worst row", "edf")
    for name, formula in FORMULAS.items():
        data, family = make(name, 10**6, seed=1), "binomial" if name == "logit" else "gaussian"
        fits = [gss.ssanova(formula, data, family=family)]
        prepared = prepare(formula, data, None, family=family)
        fits.append(gss.Fit(fit_model(*prepared, budget=Budget(sketch_cost=0.0))))
        fast, full = (fit.interval(data.head(20_000), scale="link") for fit in fits)
        distance, error = ((fast.fit - full.fit) / full.se).abs(), (fast.se / full.se - 1).abs()
        edf = " and ".join(f"{fit.edf:.1f}" for fit in fits)
        row(name, f"{rms(distance):.3f}", f"{distance.max():.3f}", f"{error.max():.1%}", edf)


def waves():
    header("Cycles, n", "edf", "Error against the truth (noise 0.05)")
    for cycles, n in [(8, 300), (40, 5000)]:
        rng = np.random.default_rng(1)
        x = rng.uniform(size=n)
        truth = np.sin(2 * np.pi * cycles * x)
        fit = gss.ssanova("y ~ s(x)", {"x": x, "y": truth + 0.05 * rng.normal(size=n)})
        row(f"{cycles}, {n:,}", f"{fit.edf:.0f}", f"{rms(fit.fitted - truth):.4f}")


def null_mass():
    fit = gss.ssanova("y ~ s(x)", {"x": np.arange(100), "y": np.random.default_rng(0).normal(size=100)})
    gcv, gml = (Tester(fit._model, draws=300_000).test([0], "parametric").null[1:] == 1).mean(axis=1)
    print(f"\nOn 100 equally spaced points the null puts {gcv:.3f} (GCV) and {gml:.3f} (GML) at λ = ∞.")


def rough_minima():
    """GCV as fitted, where a very rough minimum must win clearly, beside its plain global minimum."""

    def errors(n):
        found = []
        for seed in range(300):
            rng = np.random.default_rng(seed)
            x = rng.uniform(size=n)
            truth = np.sin(2 * np.pi * x)
            fit = gss.ssanova("y ~ s(x)", {"x": x, "y": truth + 0.3 * rng.normal(size=n)}, method="gcv")
            found.append(np.mean((fit.fitted - truth) ** 2))
        return np.array(found)

    header(
        "n",
        "Fits that differ",
        "Of those, closer to the truth",
        "Mean squared error",
        "At the global minimum",
    )
    for n in (30, 100):
        guarded = errors(n)
        with mock.patch.object(Tuning, "_handicap", return_value=0.0):
            plain = errors(n)
        differ = ~np.isclose(guarded, plain, rtol=0.01)
        counts = f"{differ.sum()} of {len(differ)}", str((guarded < plain)[differ].sum())
        row(str(n), *counts, f"{guarded.mean():.4f}", f"{plain.mean():.4f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", gss.GssWarning)
    for section in (null_mass, rough_minima, waves, solvers, sketch):
        section()
