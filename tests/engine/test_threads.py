"""A fit holds BLAS to one thread, and must leave the setting as it found it."""

import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import gss_py as gss
from gss_py.columns.points import PointValues
from gss_py.engine import threads

FORMULA = "y ~ s(x) * s(u)"


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def frame(n, seed):
    rng = np.random.default_rng(seed)
    x, u = rng.uniform(size=(2, n))
    return pd.DataFrame({"x": x, "u": u, "y": np.sin(6 * x) * u + 0.5 * rng.normal(size=n)})


@pytest.fixture
def _three_threads():
    with threadpool_limits(3, user_api="blas"):
        if blas_threads() != {3}:
            pytest.skip("This BLAS has no setting for its threads.")
        yield


@pytest.mark.usefixtures("_three_threads")
@pytest.mark.parametrize("calls", [1, 4])
def test_an_interrupted_fit_restores_the_thread_settings(monkeypatch, calls):
    block, seen, running = PointValues.block, [], threading.active_count()

    def interrupted(*given):
        seen.append(blas_threads())
        if len(seen) == calls:
            raise KeyboardInterrupt
        return block(*given)

    monkeypatch.setattr(PointValues, "block", interrupted)
    with pytest.raises(KeyboardInterrupt):
        gss.ssanova(FORMULA, frame(12_000, 0))
    assert seen == [{1}] * calls
    assert blas_threads() == {3}
    assert threading.active_count() <= running


def overlapping_fits():
    """This thread is the first in, and another is the last out."""
    threadpool_limits(3, user_api="blas")
    block, before, seen = PointValues.block, blas_threads(), []
    entered, ended = threading.Event(), threading.Event()

    def waiting(*given):
        if threading.current_thread() is not threading.main_thread():
            entered.set()
            ended.wait(60)
            seen.append(blas_threads())
        elif not entered.is_set():
            other.start()
            entered.wait(60)
        return block(*given)

    PointValues.block = waiting
    other = threading.Thread(target=gss.ssanova, args=("y ~ s(x)", frame(50, 0)))
    gss.ssanova("y ~ s(x)", frame(50, 1))
    ended.set()
    other.join()
    assert seen[0] == {1} and blas_threads() == before


@pytest.mark.slow
def test_the_last_of_overlapping_fits_restores_the_settings():
    # In this process the suite's own limit would keep other threads from changing the setting.
    code = "import test_threads; test_threads.overlapping_fits()"
    path = os.pathsep.join([str(Path(__file__).parents[1]), *sys.path])
    subprocess.run([sys.executable, "-c", code], env=os.environ | {"PYTHONPATH": path}, check=True)


def test_fits_from_several_threads_do_not_disturb_one_another():
    def limits(data):
        return gss.ssanova(FORMULA, data).interval(data.iloc[:300])

    frames = [frame(n, seed) for seed, n in enumerate([200, 9000, 700, 9000, 300, 200])]
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(limits, frames))
    for data, found in zip(frames, together, strict=True):
        pd.testing.assert_frame_equal(found, limits(data), rtol=1e-9)


@pytest.mark.parametrize("cores", [1, 2, 5])
def test_shared_work_comes_back_in_order(monkeypatch, cores):
    monkeypatch.setattr(threads, "cores", lambda: cores)
    assert threads.in_relay(lambda k: k + 1, np.square, range(20)) == [k * k for k in range(1, 21)]
    assert list(threads.side_by_side(np.square, range(20))) == [k * k for k in range(20)]


@pytest.fixture
def _six_cores(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(6), raising=False)
    for name in [name for name in os.environ if "THREAD" in name]:
        monkeypatch.delenv(name)


@pytest.mark.usefixtures("_three_threads", "_six_cores")
@pytest.mark.parametrize(
    ("name", "value", "expected"),
    [
        ("OMP_NUM_THREADS", "1", 1),
        ("OMP_NUM_THREADS", "2,1", 2),
        ("MKL_NUM_THREADS", " 2", 2),
        ("OPENBLAS_NUM_THREADS", "5", 3),
        *[("OMP_NUM_THREADS", unset, 3) for unset in ("", "0", "many")],
    ],
)
def test_the_strictest_of_the_users_limits_holds(monkeypatch, name, value, expected):
    monkeypatch.setenv(name, value)
    with threads.single_threaded_blas(), threads.single_threaded_blas():
        assert threads.cores() == expected
    assert threads.cores() == expected


@pytest.mark.usefixtures("_three_threads", "_six_cores")
def test_a_fit_limited_to_one_thread_starts_none_and_gives_the_same(monkeypatch):
    started, start, data = [], threading.Thread.start, frame(30_000, 0)
    monkeypatch.setattr(threading.Thread, "start", lambda thread: (started.append(thread), start(thread)))
    with threadpool_limits(1):
        alone = gss.ssanova(FORMULA, data).fitted
    assert not started
    np.testing.assert_allclose(gss.ssanova(FORMULA, data).fitted, alone, atol=1e-8)
    assert started
