"""Simulated workloads with a known `truth`, shared by the benchmarks."""

import numpy as np
import pandas as pd

FORMULAS = {
    "curve": "y ~ s(x1)",
    "additive": "y ~ s(x1) + s(x2) + s(x3) + s(x4)",
    "card": "y ~ s(x1) + s(x2) + ti(x1, x2) + lin(z)",
    "pairs": "y ~ (s(x1) + s(x2) + s(x3) + s(x4))**2",
    "logit": "y ~ s(x1) + s(x2) + ti(x1, x2) + lin(z)",
}


def bumps(x):
    """The two-humped test function of Wahba 11.3."""
    return 1e6 * x**11 * (1 - x) ** 6 + 1e4 * x**3 * (1 - x) ** 10


def main_effects(x1, x2):
    return 2 * np.sin(np.pi * x1) + 0.2 * bumps(x2)


def make(name, n, seed):
    """Uniform x1 to x4, normal z, and y = truth + N(0, 1); for logit, `truth` is the log odds of y = 1."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.uniform(size=(4, n)).T, columns=["x1", "x2", "x3", "x4"])
    data["z"] = rng.normal(size=n)
    x1, x2, x3, x4, z = (data[column].to_numpy() for column in data)
    wave = np.cos(2 * np.pi * (x1 - x2))
    if name == "curve":
        truth = 0.2 * bumps(x1) + np.sin(30 * x1**2)
    elif name in ("card", "logit"):
        truth = main_effects(x1, x2) + 1.5 * wave + 0.5 * z
    else:
        truth = 10 * np.sin(np.pi * x2) + np.exp(3 * x3) + bumps(x4)
        if name == "pairs":
            truth += 3 * wave + 8 * (x3 - 0.5) * np.sin(2 * np.pi * x4)
    used = [column for column in data if column in FORMULAS[name]]
    if name == "logit":
        truth = 0.6 * (truth - 3.5)
        return data[used].assign(y=1.0 * (rng.uniform(size=n) < 1 / (1 + np.exp(-truth))), truth=truth)
    return data[used].assign(y=truth + rng.normal(size=n), truth=truth)
