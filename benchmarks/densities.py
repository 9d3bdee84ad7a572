"""The error and coverage of densities and spectra, and the level of the test of independence.

    python benchmarks/densities.py [SECTION ...]

All the sections take about five minutes on one core. ssden needs Rscript with gss.
"""

import argparse
import shutil
import subprocess
import tempfile
import warnings
from pathlib import Path

import numpy as np
from calibration import DRAWS, header, rates, row
from scipy import stats
from scipy.signal import freqz, lfilter

import gss_py as gss

SIZE, SAMPLES, POINTS = 500, 100, 2000
# Equal mixtures, and a range that holds nearly all their mass. It ends where the support does.
MIXTURES = {
    "normal": ([stats.norm()], (-5.5, 5.5)),
    "two humps, N(±1, 4/9)": ([stats.norm(-1, 2 / 3), stats.norm(1, 2 / 3)], (-5, 5)),
    "exponential": ([stats.expon()], (0, 16)),
    "beta(2, 5)": ([stats.beta(2, 5)], (0, 1)),
    "t, 3 df": ([stats.t(3)], (-20, 20)),
}
AUTOREGRESSIONS = {"white noise": [1], "AR(1), 0.7": [1, -0.7], "AR(2), 1.3 and −0.8": [1, -1.3, 0.8]}


def ssden(samples, ends):
    """Its domain is `ends`, widened to hold the sample. Each answer is a function."""
    grids = [np.linspace(min(ends[0], x.min()), max(ends[1], x.max()), POINTS) for x in samples]
    with tempfile.TemporaryDirectory() as folder:
        np.hstack([samples, grids]).tofile(path := Path(folder) / "cases")
        command = ["Rscript", Path(__file__).with_suffix(".R"), path, str(SIZE), str(POINTS)]
        lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    return [
        lambda x, grid=grid, line=line: np.interp(x, grid, np.array(line.split(), float), 0, 0)
        for grid, line in zip(grids, lines, strict=True)
    ]


def covered(band, truth):
    return np.mean((band.lower <= truth) & (truth <= band.upper))


def mixture_row(parts, ends):
    def truth(x):
        return np.mean([part.pdf(x) for part in parts], axis=0)

    def draw(rng):
        return np.choose(rng.integers(len(parts), size=SIZE), [part.rvs(SIZE, rng) for part in parts])

    def mise(estimates):
        # Midpoints, so that none is on a cliff, and beyond the support, where an estimate may spill.
        step = np.ptp(ends) / POINTS
        x = ends[0] + step * (np.arange(-POINTS // 5, POINTS + POINTS // 5) + 0.5)
        errors = 1000 * step * np.array([np.sum((pdf(x) - truth(x)) ** 2) for pdf in estimates])
        return f"{errors.mean():.2f} ± {stats.sem(errors):.2f}"

    samples, support = (
        [draw(np.random.default_rng([seed, SIZE])) for seed in range(SAMPLES)],
        parts[0].support(),
    )
    free = [gss.density(x) for x in samples]
    return (
        mise(estimate.pdf for estimate in free),
        mise(gss.density(x, domain=support).pdf for x in samples) if np.isfinite(support[0]) else "",
        mise(map(stats.gaussian_kde, samples)),
        mise(ssden(samples, ends)) if shutil.which("Rscript") else "not run",
        f"{np.mean([covered(own.interval(x), truth(x)) for own, x in zip(free, samples, strict=True)]):.3f}",
    )


def error():
    header("1000 × MISE", "`density`", "with `domain=`", "`gaussian_kde`", "`ssden`", "Coverage")
    for label, (parts, ends) in MIXTURES.items():
        row(label, *mixture_row(parts, ends))


def independence():
    header("Rejections at 5%", "LMP, GCV, GML")
    cases = {
        "two normals": lambda x, y: (x, y),
        "a lognormal and a uniform": lambda x, y: (np.exp(x), stats.norm.cdf(y)),
        "dependent: y = 0.15x² + noise": lambda x, y: (x, 0.15 * x**2 + y),
    }
    for label, pair in cases.items():
        normals = (np.random.default_rng(seed).normal(size=(2, 300)) for seed in range(200))
        tests = [gss.density(np.column_stack(pair(*own))).test(draws=DRAWS) for own in normals]
        row(label, rates(np.array([test.p_value for test in tests])))


def spectra():
    header("Series", "Method", "RMSE of the log", "Coverage", "Simultaneous coverage")
    for label, poles in AUTOREGRESSIONS.items():
        for method in ("whittle", "log"):
            found = []
            for seed in range(200):
                series = lfilter([1], poles, np.random.default_rng(seed).normal(size=1024))[512:]
                estimate = gss.spectrum(series, method=method)
                truth = 2 * np.abs(freqz(1, poles, estimate.frequencies, fs=1)[1]) ** 2
                band, whole = estimate.interval(), estimate.interval(kind="simultaneous")
                found.append(
                    [np.mean(np.log(band.fit / truth) ** 2), covered(band, truth), covered(whole, truth) == 1]
                )
            squared, average, simultaneous = np.mean(found, axis=0)
            row(label, method, f"{squared**0.5:.3f}", f"{average:.3f}", f"{simultaneous:.2f}")


SECTIONS = {section.__name__: section for section in (error, independence, spectra)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(SECTIONS))
    warnings.simplefilter("ignore", gss.GssWarning)
    for name in parser.parse_args().sections or SECTIONS:
        SECTIONS[name]()
