"""Control of threads. NumPy and SciPy each bring a BLAS pool, and the two fight when both are awake."""

import os
import threading
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Prepared = TypeVar("Prepared")
Result = TypeVar("Result")

_MOST_THREADS = 8
_LIMITING_VARIABLES = (
    "OMP_NUM_THREADS",
    "OMP_THREAD_LIMIT",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)


class _SharedLimit:
    """Most BLAS limits are global, so the first thread in notes the settings and the last out restores them.

    MKL's and OpenMP's belong to a thread, so each thread also sets and restores its own.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._depths: Counter[int] = Counter()
        self._settings: dict[Any, int] = {}

    def enter(self) -> None:
        with self._lock:
            if not self._depths:
                self._settings = {pool: pool.num_threads for pool in self._blas.lib_controllers}
            self._depths[threading.get_ident()] += 1
            self._set(dict.fromkeys(self._settings, 1))

    def leave(self) -> None:
        with self._lock:
            self._depths -= Counter([threading.get_ident()])
            if not self._depths:
                self._set(self._settings)
            elif threading.get_ident() not in self._depths:
                own = self._blas.select(internal_api="mkl", threading_layer="openmp").lib_controllers
                self._set({pool: self._settings[pool] for pool in own})

    def allowed(self) -> list[int]:
        """The threads that the user lets each BLAS have, whatever is in force here."""
        with self._lock:
            if self._depths:
                return list(self._settings.values())
            return [pool.num_threads for pool in self._blas.lib_controllers]

    def _set(self, settings: dict[Any, int]) -> None:
        if not (changes := {pool: count for pool, count in settings.items() if pool.num_threads != count}):
            return
        # threadpoolctl obeys only the thread that last set a limit, until that leaves a block like this one.
        with self._blas.select(user_api=[]).limit():
            for pool, count in changes.items():
                pool.set_num_threads(count)

    @cached_property
    def _blas(self) -> Any:
        # glibc maps each large temporary afresh, which costs a seventh of a small fit, until it has seen a
        # larger block freed.
        np.empty(2**21)
        return ThreadpoolController().select(user_api="blas")


_LIMIT = _SharedLimit()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    try:
        _LIMIT.enter()
        yield
    finally:
        _LIMIT.leave()


def cores() -> int:
    """How many threads are worth having, within the strictest limit that the user has set."""
    present = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    # OpenMP takes a list, with a number for each depth of nesting.
    words = (os.environ.get(name, "").partition(",")[0].strip() for name in _LIMITING_VARIABLES)
    limits = [
        present or 1,
        _MOST_THREADS,
        *_LIMIT.allowed(),
        *(int(word) for word in words if word.isdecimal()),
    ]
    return min(limit for limit in limits if limit and limit > 0)


def shares(items: Sequence[Item]) -> list[Sequence[Item]]:
    """The items dealt out to the cores, for work whose result is costly to hand back after each one."""
    count = min(cores(), len(items))
    return [items[start::count] for start in range(count)]


def in_relay(
    prepare: Callable[[Item], Prepared], finish: Callable[[Prepared], Result], items: Sequence[Item]
) -> list[Result]:
    """`finish(prepare(item))` for each, with all that is prepared in memory at once.

    For work of a few milliseconds, where threads that both run Python would mostly wait for each other.
    This one prepares, and another does `finish`, which should be one long call to BLAS.
    """
    if len(items) < 3 or cores() < 2:
        return [finish(prepare(item)) for item in items]
    with ThreadPoolExecutor(1) as pool:
        jobs = [(prepared, pool.submit(finish, prepared)) for prepared in map(prepare, items)]
        return [finish(prepared) if job.cancel() else job.result() for prepared, job in jobs[::-1]][::-1]


def side_by_side(
    work: Callable[[Item], Result], items: Iterable[Item], long: bool = False
) -> Iterator[Result]:
    """`map` on every core, in order, with only a few results in memory at a time.

    A thread is worth starting for two items, or for one that is `long`.
    """
    items = list(items)
    workers = len(items) if long else len(items) // 2
    if workers < 2 or (workers := min(cores(), workers)) < 2:
        yield from map(work, items)
        return
    with ThreadPoolExecutor(workers) as pool:
        pending: deque[Future[Result]] = deque()
        for item in items:
            pending.append(pool.submit(work, item))
            if len(pending) > workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
