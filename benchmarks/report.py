"""The size of a report and the time that it takes, from a few hundred rows to a million.

    python benchmarks/report.py

Each case runs in a new process, so the time includes importing matplotlib. It includes the tests of every
term, and excludes the fit. The exit status is 1 if a report of the card model exceeds 1.5 MB or 5 seconds.
"""

import sys
import time
from concurrent.futures import ProcessPoolExecutor

from workloads import FORMULAS, make

import gss_py as gss

CASES = [("card", 500), ("card", 10_000), ("card", 1_000_000), ("pairs", 500), ("pairs", 10_000)]
MOST_MEGABYTES, MOST_SECONDS = 1.5, 5.0


def measure(name, n):
    """The number of terms, megabytes, seconds by the clock, and seconds of processor time."""
    fit = gss.ssanova(FORMULAS[name], make(name, n, seed=1))
    clock, processor = time.perf_counter(), time.process_time()
    page = fit.report()
    clock, processor = time.perf_counter() - clock, time.process_time() - processor
    return len(fit.terms), len(page.encode()) / 1e6, clock, processor


def main():
    print("| Model | Terms | Rows | MB | Seconds | Processor seconds |\n|---|---|---|---|---|---|")
    within = True
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        for name, n in CASES:
            terms, size, clock, processor = pool.submit(measure, name, n).result()
            print(f"| {name} | {terms} | {n:,} | {size:.2f} | {clock:.1f} | {processor:.1f} |", flush=True)
            within &= name != "card" or (size < MOST_MEGABYTES and clock < MOST_SECONDS)
    return 0 if within else 1


if __name__ == "__main__":
    sys.exit(main())
