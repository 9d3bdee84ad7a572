"""Time, memory and error beside other fitters, on the same data in the same run.

    python benchmarks/speed.py [--peers-python PYTHON] [WORKLOAD:N ...]

Without workloads it runs them all, within 15 minutes, and rewrites the figures in docs/performance.md. The
peers are R's gss and mgcv, and gamrs, gamfit and pygam from PyPI. Run it on an otherwise idle machine.
"""

import argparse
import math
import os
import platform
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from pages import rewrite, table
from workloads import FORMULAS, make

import gss_py as gss

HERE = Path(__file__).parent
SMALL = [("card", 500), ("pairs", 500), ("card", 10**4), ("pairs", 10**4), ("logit", 10**4)]
LARGE = [(name, 10**6) for name in FORMULAS]
OURS, RIVAL = "gss_py", "bam-k"
R_PACKAGES = {RIVAL: "mgcv", "bam": "mgcv", "gam": "mgcv", "gss": "gss"}
PYTHON_PACKAGES = {"gamrs": "gamrs", "gamrs-k": "gamrs", "gamfit": "gamfit", "pyGAM": "pygam"}
# In seconds: for one process of gss_py or bam-k, for one of another peer, and for the whole run.
LONG_PATIENCE, PATIENCE, BUDGET = 120, 15, 840
ROUNDS = 3


class Result(NamedTuple):
    seconds: float
    megabytes: float
    error: float


class Runner:
    """Keeps each fitter's best `Result` on each case, or else the words that say why there is none."""

    def __init__(self, folder, peers_python):
        self.folder, self.peers_python = Path(folder), peers_python
        self.results, self._columns, self._start = {}, {}, time.monotonic()

    def version(self, fitter):
        """Of the fitter's package, or None if that is not installed."""
        if fitter in R_PACKAGES:
            command = ["Rscript", "-e", f"cat(packageDescription('{R_PACKAGES[fitter]}')$Version)"]
        else:
            code = f"import importlib.metadata as m; print(m.version('{PYTHON_PACKAGES[fitter]}'))"
            command = [self.peers_python, "-c", code]
        try:
            return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()
        except (OSError, subprocess.CalledProcessError):
            return None

    def run(self, fitter, case):
        path = self.folder / "{}-{}".format(*case)
        if not path.exists():
            data = make(*case, seed=1)
            data.to_numpy().T.copy().tofile(path)
            self._columns[case] = ",".join(data)
        python = self.peers_python if fitter in PYTHON_PACKAGES else sys.executable
        program = ["Rscript", HERE / "speed.R"] if fitter in R_PACKAGES else [python, HERE / "speed_fit.py"]
        patience = LONG_PATIENCE if fitter == RIVAL or fitter.startswith(OURS) else PATIENCE
        if time.monotonic() - self._start + patience > BUDGET:
            result = "no time left"
        else:
            result = self._timed([*program, fitter, case[0], path, self._columns[case], "1"], patience)
        spent = time.monotonic() - self._start
        print(f"{spent:4.0f} s  {fitter}, {title(case)}: {cell(result)}", file=sys.stderr)
        known = self.results.get((fitter, case))
        if not isinstance(known, Result) or (isinstance(result, Result) and result < known):
            self.results[fitter, case] = result
        if case[1] > 10**6:
            path.unlink()
        return self.results[fitter, case]

    def take_turns(self, fitters, case):
        """So that a slow spell of the machine falls on all. A fitter that takes long has only one turn."""
        for _ in range(ROUNDS):
            fitters = [fitter for fitter in fitters if seconds_of(self.run(fitter, case)) < 6]

    @staticmethod
    def _timed(command, patience):
        try:
            done = subprocess.run(command, capture_output=True, text=True, check=True, timeout=patience)
        except subprocess.TimeoutExpired:
            return f"over {patience} s"
        except subprocess.CalledProcessError as failure:
            print(failure.stderr[-500:], file=sys.stderr)
            return "fails"
        return Result(*map(float, done.stdout.split()[-3:]))


def seconds_of(result):
    return result.seconds if isinstance(result, Result) else math.inf


def title(case):
    return f"{case[0]}, {case[1]:,}"


def cell(result):
    if not isinstance(result, Result):
        return result
    memory = "" if math.isnan(result.megabytes) else f" {result.megabytes:,.0f} MB,"
    return f"{result.seconds:.3g} s,{memory} {result.error:.4f}"


def comparison(results, fitters, cases):
    rows = [[fitter, *(cell(results[fitter, case]) for case in cases)] for fitter in [OURS, *fitters]]
    for fitter in (fitter for fitter in (RIVAL, "gss") if fitter in fitters):
        ratios = [seconds_of(results[fitter, case]) / seconds_of(results[OURS, case]) for case in cases]
        if any(map(math.isfinite, ratios)):
            cells = (f"**{ratio:.1f}**" if math.isfinite(ratio) else "" for ratio in ratios)
            rows.append([f"**Time of {fitter} over ours**", *cells])
    return table(["", *map(title, cases)], rows)


def losses(results, fitters, cases):
    rows = []
    for case in cases:
        ours, faster, closer = results[OURS, case], [], []
        for fitter in fitters:
            theirs = results[fitter, case]
            if isinstance(theirs, Result) and isinstance(ours, Result):
                speed, error = theirs.seconds / ours.seconds, theirs.error / ours.error
                faster += [f"{fitter}: {speed:.2f} of the time, {error:.2f} of the error"] * (speed < 1)
                closer += [f"{fitter} by {1 - error:.1%}"] * (error < 0.9995)
        if faster or closer:
            rows.append([title(case), "; ".join(faster), "; ".join(closer)])
    return table(["Workload, n", "Faster than gss_py", "Less error"], rows)


def scaling(runner):
    sizes, rows = (10**5, 10**6, 10**7), []
    for name in FORMULAS:
        found = (runner.results.get((OURS, (name, n))) or runner.run(OURS, (name, n)) for n in sizes)
        rows.append([name, *map(cell, found)])
    exact = (cell(runner.run("gss_py-exact", ("curve", n))) for n in sizes[:2])
    rows.append(['curve, `solver="exact"`', *exact, "not run"])
    return table(["", *(f"{n:,}" for n in sizes)], rows)


def timed(call):
    start = time.perf_counter()
    call()
    return f"{time.perf_counter() - start:.2f} s"


def first_fits():
    def in_new_process(name, family):
        code = (
            "import gss_py, workloads as w; "
            f"gss_py.ssanova(w.FORMULAS[{name!r}], w.make({name!r}, 500, 1), family={family!r})"
        )
        return timed(lambda: subprocess.run([sys.executable, "-c", code], cwd=HERE, check=True))

    families = {name: "binomial" if name == "logit" else "gaussian" for name in FORMULAS}
    return table(list(families), [[in_new_process(*item) for item in families.items()]])


def results_by_row(name):
    data = make(name, 10**6, seed=1)
    fit = gss.ssanova(FORMULAS[name], data)
    return [name, *map(timed, (lambda: fit.predict(data), lambda: fit.interval(data), lambda: fit.leverage))]


def setting(versions):
    packages = R_PACKAGES | PYTHON_PACKAGES
    found = dict.fromkeys(f"{packages[fitter]} {version}" for fitter, version in versions.items() if version)
    missing = dict.fromkeys(packages[fitter] for fitter, version in versions.items() if not version)
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    processor = next((line.partition(": ")[2] for line in lines if "model name" in line), platform.machine())
    return (
        f"Measured on {os.cpu_count()} cores ({processor}), with Python {platform.python_version()}.\n"
        f"Peers: {', '.join(found) or 'none'}. Not installed: {', '.join(missing) or 'none'}."
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="WORKLOAD:N", help=f"of {', '.join(FORMULAS)}")
    parser.add_argument("--peers-python", default=sys.executable, help="the Python that has the peers")
    given = parser.parse_args()
    chosen = [(name, int(float(n))) for name, n in (case.split(":") for case in given.cases)]
    cases = chosen or SMALL + LARGE
    with tempfile.TemporaryDirectory() as folder:
        runner = Runner(folder, given.peers_python)
        versions = {fitter: runner.version(fitter) for fitter in R_PACKAGES | PYTHON_PACKAGES}
        peers, sections = [fitter for fitter in versions if versions[fitter]], {"setting": setting(versions)}
        print(sections["setting"], file=sys.stderr)
        for case in cases:
            runner.take_turns([OURS, RIVAL] if RIVAL in peers else [OURS], case)
        if not chosen:
            sections["scaling"], sections["first fit"] = scaling(runner), first_fits()
            rows = map(results_by_row, ("curve", "additive", "card"))
            sections["by row"] = table(["", "`predict`", "`interval`", "`leverage`"], rows)
        for fitter in (fitter for fitter in peers if fitter != RIVAL):
            for case in cases:
                # A million rows would take a hundred times as long.
                smaller = runner.results.get((fitter, ("card", 10**4)))
                if case[1] >= 10**6 and smaller and seconds_of(smaller) > PATIENCE / 10:
                    runner.results[fitter, case] = "too slow to try"
                else:
                    runner.run(fitter, case)
    groups = {"chosen": chosen} if chosen else {"small": SMALL, "large": LARGE}
    sections |= {name: comparison(runner.results, peers, group) for name, group in groups.items()}
    sections["losses"] = losses(runner.results, peers, cases)
    print("\n\n".join(f"## {name}\n\n{text}" for name, text in sections.items()))
    if not chosen:
        rewrite("performance.md", sections)


if __name__ == "__main__":
    main()
