"""Fits the card workload, generated partition by partition, on a local Dask cluster.

    python benchmarks/cluster.py [--rows 1e8] [--partition 1e6] [--workers 2] [--memory 2GB]

Every pass generates the rows again, which stands in for reading them.
"""

import argparse
import math
import pickle
import time
from dataclasses import dataclass
from functools import partial

import dask.dataframe as dd
import numpy as np
import psutil
from dask.distributed import Client, LocalCluster
from workloads import FORMULAS, make

import gss_py as gss
from gss_py.data.large.blocks import Block, Partitions

FAR_ROWS, FAR_WORKERS = 10**10, 100
BYTES_A_SECOND = 125e6  # one gigabit
FAN_IN = 4


@dataclass
class Pass:
    name: str
    seconds: float
    work: object
    to_client: int


def recording(passes):
    """`Partitions.fold`, which also notes each pass."""
    fold = Partitions.fold

    def recorded(self, work, combine, description):
        start = time.perf_counter()
        result = fold(self, work, combine, description)
        passes.append(Pass(description, time.perf_counter() - start, work, len(pickle.dumps(result))))
        return result

    return recorded


def partition(size, number):
    return make("card", size, seed=number + 1).drop(columns="truth")


def peak_megabytes():
    memory = psutil.Process().memory_info()
    if hasattr(memory, "peak_wset"):
        return memory.peak_wset / 1e6
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if psutil.MACOS else 1e3)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=float, default=1e8)
    parser.add_argument("--partition", type=float, default=1e6, help="rows in each")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--memory", default="2GB", help="the limit of each worker")
    given = parser.parse_args()
    size = int(given.partition)
    count = math.ceil(given.rows / size)
    data = dd.from_map(partial(partition, size), range(count), meta=partition(0, 0))
    passes = []
    Partitions.fold = recording(passes)

    local = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    }
    with (
        LocalCluster(
            n_workers=given.workers, threads_per_worker=1, memory_limit=given.memory, **local
        ) as cluster,
        Client(cluster) as client,
    ):
        workers = set(client.nthreads())
        start = time.perf_counter()
        fit = gss.ssanova(FORMULAS["card"], data)
        seconds = time.perf_counter() - start
        peaks, on_client = client.run(peak_megabytes), peak_megabytes()

    first = Block(partition(size, 0), 0, "partition 0")
    sent = [len(pickle.dumps(item.work(first))) for item in passes]
    fresh = make("card", 20_000, seed=0)
    limits = fit.interval(fresh)
    error = np.sqrt(np.mean((limits["fit"] - fresh["truth"]) ** 2))
    print(
        f"{fit.nobs:,} rows in {count} partitions on {given.workers} workers of {given.memory}: "
        f"{seconds:.1f} s"
    )
    print(f"edf {fit.edf:.0f}, sigma {fit.sigma:.5f}, error against the truth {error:.5f}, ", end="")
    print(f"coverage of 95% intervals {fresh['truth'].between(limits['lower'], limits['upper']).mean():.3f}")
    print(f"Peak memory: {max(peaks.values()):.0f} MB on a worker, {on_client:.0f} MB on the client")
    print(f"Workers restarted: {len(workers - set(peaks))}\n")
    print("| Pass | Seconds | Bytes from each partition | Bytes to the client |\n|---|---|---|---|")
    for item, each in zip(passes, sent, strict=True):
        print(f"| {item.name} | {item.seconds:.1f} | {each:,} | {item.to_client:,} |")

    in_passes, far_count = sum(item.seconds for item in passes), FAR_ROWS / size
    working = in_passes * (FAR_ROWS / FAR_WORKERS) / (fit.nobs / given.workers)
    # Every result crosses the network, side by side; but the levels of the tree follow one another.
    levels = math.ceil(math.log(far_count, FAN_IN))
    largest = sum(max(each, item.to_client) for item, each in zip(passes, sent, strict=True))
    moving = largest * (far_count * FAN_IN / (FAN_IN - 1) / FAR_WORKERS + FAN_IN * levels) / BYTES_A_SECOND
    # Dask's scheduler takes about a millisecond a task, and a partition has about three.
    scheduling, alone = 3e-3 * far_count * len(passes), seconds - in_passes
    print(
        f"\nESTIMATE, not a measurement, for {FAR_ROWS:.0e} rows on {FAR_WORKERS} such workers: "
        f"{(working + moving + scheduling + alone) / 60:.0f} minutes. That is {working:.0f} s of work on "
        f"each worker, {moving:.0f} s of transfers at one gigabit a second, {scheduling:.0f} s of "
        f"scheduling and {alone:.0f} s on the client, with nothing overlapped. It assumes the same passes "
        "and the same basis, though more rows usually call for a larger one."
    )


if __name__ == "__main__":
    main()
