"""Seeded simulations, and mgcv's answers on the same data sets."""

import shutil
import subprocess
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import ndtr
from workloads import bumps, main_effects, make

_BATCH = 200


def wave(a, b):
    return 0.4 * np.cos(2 * np.pi * (a - b))


def peak(a, b):
    return 2.25 * np.exp(-((a - 0.3) ** 2 + (b - 0.6) ** 2) / 0.03)


def product(a, b):
    return 2.4 * (a - 0.5) * (b - 0.5)


def varying_slope(a, b):
    return 1.1 * (a - 0.5) * np.sin(2 * np.pi * b)


ALTERNATIVES = {
    "0.4 cos 2π(x1 − x2)": wave,
    "2.25 exp(−((x1 − 0.3)² + (x2 − 0.6)²)/0.03)": peak,
    "2.4 (x1 − ½)(x2 − ½)": product,
    "1.1 (x1 − ½) sin 2πx2": varying_slope,
}


@dataclass(frozen=True)
class Study:
    """`count` data sets from `draw(seed)`. `task` names what calibration.R does with each."""

    name: str
    task: str
    count: int
    draw: Callable[[int], pd.DataFrame]

    def mgcv(self, cache):
        """A row for each data set, or None without R. The answers are kept in the folder `cache`."""
        saved = Path(cache) / f"{self.name}-{self.count}.txt"
        if not saved.exists():
            if not shutil.which("Rscript"):
                return None
            batches = (
                range(start, min(start + _BATCH, self.count)) for start in range(0, self.count, _BATCH)
            )
            saved.write_text("".join(map(self._run_r, batches)))
        return np.loadtxt(saved, ndmin=2)

    def _run_r(self, seeds):
        with tempfile.TemporaryDirectory() as folder:
            frames, path = [self.draw(seed) for seed in seeds], Path(folder) / "data"
            np.array([frame.to_numpy().T for frame in frames]).tofile(path)
            script = Path(__file__).with_name("calibration.R")
            command = ["Rscript", script, self.task, path, str(len(frames[0])), *frames[0].columns]
            return subprocess.run(command, capture_output=True, text=True, check=True).stdout


def additive_data(n, seed, correlation=0.0, errors="normal", interaction=None):
    """Uniform x1, x2 and x3, joined by a normal copula. The truth is additive in x1 and x2."""
    rng = np.random.default_rng([seed, n, round(100 * correlation)])
    # A normal correlation of 2 sin(πr/6) gives the uniforms a correlation of r.
    shared = 2 * np.sin(np.pi * correlation / 6)
    x1, x2, x3 = ndtr(np.sqrt(shared) * rng.normal(size=n) + np.sqrt(1 - shared) * rng.normal(size=(3, n)))
    noise = rng.standard_t(3, n) / np.sqrt(3) if errors == "t3" else rng.normal(size=n)
    if errors == "uneven":
        noise *= 0.4 + 1.2 * x1
    y = main_effects(x1, x2) + (interaction(x1, x2) if interaction else 0) + noise
    return pd.DataFrame({"x1": x1, "x2": x2, "x3": x3, "y": y})


def curve_data(shape, n, seed):
    rng = np.random.default_rng([seed, n])
    x = rng.uniform(size=n)
    truth = {"sin 2πx": np.sin(2 * np.pi * x), "two bumps": 0.4 * bumps(x), "a line": x}[shape]
    return pd.DataFrame({"x1": x, "y": truth + rng.normal(size=n), "truth": truth})


def _level(n, correlation=0.0, errors="normal", count=2000):
    draw = partial(additive_data, n, correlation=correlation, errors=errors)
    return Study(f"level-{n}-{correlation}-{errors}", "level", count, draw)


def _power(number, added):
    return Study(f"power-{number}", "power", 1000, partial(additive_data, 200, interaction=added))


def _card(n, count):
    return Study(f"coverage-{n}", "coverage", count, partial(make, "card", n))


LEVEL = {
    f"{n:,}, {correlation:g}": _level(n, correlation) for n in (60, 200, 5000) for correlation in (0.0, 0.7)
}
ROBUSTNESS = {
    "t, 3 df": _level(200, errors="t3", count=1000),
    "σ from 0.4 to 1.6 along x1": _level(200, errors="uneven", count=1000),
}
POWER = {label: _power(number, added) for number, (label, added) in enumerate(ALTERNATIVES.items())}
COVERAGE = {"500": _card(500, 200), "20,000": _card(20_000, 50)}
SELECTION = Study("selection", "selection", 200, partial(make, "pairs", 500))
BANDS = {
    f"{shape}, n = {n:,}": Study("bands", "", 500, partial(curve_data, shape, n))
    for shape in ("sin 2πx", "two bumps", "a line")
    for n in (100, 2000)
}
CONVERGENCE = {
    (name, n): Study("convergence", "", 100, partial(make, name, n))
    for name, n in [("additive", 100), ("pairs", 500)]
}
