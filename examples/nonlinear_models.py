"""A nonlinear partial spline (Wahba 9.1), and a diffusion coefficient from the equation's solution (9.7).

python examples/nonlinear_models.py [SEEDS]
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy.linalg import eigh_tridiagonal

import gss_py as gss

T = np.linspace(0, 1, 100)
TRUTH = {"size": 1.0, "rate": 3.0}
FACES = (np.arange(40) + 0.5) / 40
TIMES = np.array([0.005, 0.02, 0.05, 0.1, 0.3])


def ringing(f, size, rate):
    """A damped oscillation on a smooth background."""
    return size * np.exp(-rate * T) * np.cos(40 * T) + f


def partial_spline(seeds):
    exact, tables = ringing(np.sin(4 * T) + T, **TRUTH), []
    for seed in range(seeds):
        y = exact + 0.1 * np.random.default_rng(seed).normal(size=len(T))
        fit = gss.nonlinear("s(t)", ringing, y, at=T, parameters={"size": 0.5, "rate": 1})
        tables.append(fit.parameters.assign(truth=pd.Series(TRUTH)))
    every = pd.concat(tables).eval("covered = lower < truth < upper").groupby("parameter")
    return every.agg(
        truth=("truth", "first"),
        mean=("estimate", "mean"),
        sd=("estimate", "std"),
        mean_se=("se", "mean"),
        coverage=("covered", "mean"),
    )


def diffusivity(x):
    return 1 + 0.8 * np.exp(-(((x - 0.35) / 0.15) ** 2)) + 0.5 * x


def solution(rho):
    """u at `TIMES` for ∂u/∂t = ∂(ρ ∂u/∂x)/∂x, with u = 0 at first, and then 0 and 1 at the two ends."""
    if rho.min() <= 0:
        raise ValueError("The diffusivity must be positive.")
    flow = rho * len(rho) ** 2
    rates, modes = eigh_tridiagonal(flow[:-1] + flow[1:], -flow[1:-1])
    return -np.expm1(-np.outer(TIMES, rates)) * (flow[-1] * modes[-1] / rates) @ modes.T


def diffusion(seeds, noises=(0.03, 0.01, 0.003, 0.001)):
    """The data come from a grid four times finer than the one that is fitted."""
    exact, table = solution(diffusivity((np.arange(160) + 0.5) / 160))[:, 3::4], {}
    for sigma in noises:
        errors = []
        for seed in range(seeds):
            y = exact + sigma * np.random.default_rng(seed).normal(size=exact.shape)
            fit = gss.nonlinear("rho ~ s(x)", solution, y, at=FACES, start=1.0)
            errors.append(np.sqrt(np.mean((fit.predict(FACES) / diffusivity(FACES) - 1) ** 2)))
        table[sigma] = np.median(errors)
    return pd.Series(table, name="median relative error").rename_axis("noise")


if __name__ == "__main__":
    warnings.simplefilter("ignore", gss.GssWarning)
    seeds = int(sys.argv[1]) if len(sys.argv) > 1 else 400
    print(partial_spline(seeds).round(3), diffusion(max(seeds // 20, 1)).round(4).to_frame(), sep="\n\n")
