"""Time and error beside R's gss and mgcv, on the same data in the same run; and memory at a million rows.

    python benchmarks/speed.py [WORKLOAD:N ...]

Needs Rscript with gss and mgcv. Run it on an otherwise idle machine.
"""

import resource
import shutil
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from scipy.interpolate import make_smoothing_spline
from workloads import FORMULAS, make

import gss_py as gss

CASES = ["card:500", "card:10000", "pairs:1000", "pairs:10000", "card:1000000"]
PEERS = ["gss", "bam-k", "bam"]
PATIENCE = 60
REPEATS = 50
ROUNDS = 3


def time_ours(name, n, solver="auto"):
    """Best seconds, the error against the truth, and the process's peak memory in MB."""
    data, times = make(name, n, seed=1), []
    while len(times) < REPEATS and sum(times) < 3:
        start = time.perf_counter()
        fit = gss.ssanova(FORMULAS[name], data, solver=solver)
        times.append(time.perf_counter() - start)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    return min(times), float(np.sqrt(np.mean((fit.fitted - data.truth) ** 2))), peak


def time_peer(peer, path):
    command = ["Rscript", Path(__file__).with_suffix(".R"), path, peer, str(REPEATS)]
    try:
        output = subprocess.run(command, capture_output=True, text=True, check=True, timeout=PATIENCE).stdout
    except subprocess.TimeoutExpired:
        return np.inf, np.nan
    return tuple(map(float, output.split()))


def measure(name, n, path):
    """The fitters take turns, so that a slow spell of the machine falls on all of them."""
    make(name, n, seed=1).to_csv(path, index=False)
    peers = [peer for peer in PEERS if shutil.which("Rscript") and (peer != "gss" or n <= 10_000)]
    best = {}
    for _ in range(ROUNDS):
        with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
            result = fresh.submit(time_ours, name, n).result()
        best["gss_py"] = min(best.get("gss_py", result), result)
        for peer in peers:
            if peer not in best or best[peer][0] < 2:
                result = time_peer(peer, path)
                best[peer] = min(best.get(peer, result), result)
    return best


def exact_curves():
    print(
        "\n| curve, n | Exact | Peak MB | Low rank | SciPy's make_smoothing_spline |\n|---|---|---|---|---|"
    )
    for n in (10_000, 100_000, 1_000_000):
        with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
            fast, exact = (
                fresh.submit(time_ours, "curve", n, solver).result() for solver in ("lowrank", "exact")
            )
        data, start = make("curve", n, seed=1).sort_values("x1"), time.perf_counter()
        try:
            make_smoothing_spline(data.x1, data.y)
            scipy = f"{time.perf_counter() - start:.3g} s"
        except (ValueError, np.linalg.LinAlgError):
            scipy = "refuses"
        ours = f"{exact[0]:.3g} s, {exact[1]:.4f} | {exact[2]:.0f} | {fast[0]:.3g} s, {fast[1]:.4f}"
        print(f"| {n:,} | {ours} | {scipy} |", flush=True)


def cell(result, ours):
    if result is None:
        return "not run"
    if np.isinf(result[0]):
        return f"over {PATIENCE} s"
    return f"{result[0]:.3g} s ({result[0] / ours:.1f}×), {result[1]:.4f}"


if __name__ == "__main__":
    if not shutil.which("Rscript"):
        print("Rscript was not found, so the peers are not run.", file=sys.stderr)
    print(f"| Workload, n | gss_py | Peak MB | {' | '.join(PEERS)} |\n|---|---|---|{'---|' * len(PEERS)}")
    with tempfile.TemporaryDirectory() as folder:
        for case in sys.argv[1:] or CASES:
            name, n = case.split(":")
            best = measure(name, int(n), Path(folder) / "data.csv")
            seconds, error, peak = best["gss_py"]
            peers = " | ".join(cell(best.get(peer), seconds) for peer in PEERS)
            print(f"| {name}, {int(n):,} | {seconds:.3g} s, {error:.4f} | {peak:.0f} | {peers} |", flush=True)
    if not sys.argv[1:]:
        exact_curves()
