"""Control of threads. NumPy and SciPy each bring a BLAS pool, and the two fight when both are awake."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")


class _SharedLimit:
    """The BLAS limit is global, so the first thread in sets it and the last one out restores it."""

    lock = threading.Lock()
    users = 0
    controller: Any = None
    limiter: Any = None


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    with _SharedLimit.lock:
        if _SharedLimit.users == 0:
            if _SharedLimit.controller is None:
                _SharedLimit.controller = ThreadpoolController()
                # glibc maps each large temporary afresh, which costs a seventh of a small fit, until it
                # has seen a larger block freed.
                np.empty(2**21)
            _SharedLimit.limiter = _SharedLimit.controller.limit(limits=1, user_api="blas")
        _SharedLimit.users += 1
    try:
        yield
    finally:
        with _SharedLimit.lock:
            _SharedLimit.users -= 1
            if _SharedLimit.users == 0:
                _SharedLimit.limiter.restore_original_limits()


def cores() -> int:
    """How many threads are worth having."""
    return min(len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1, 8)


def shares(items: Sequence[Item]) -> list[Sequence[Item]]:
    """The items dealt out to the cores, for work whose result is costly to hand back after each one."""
    count = min(cores(), len(items))
    return [items[start::count] for start in range(count)]


def side_by_side(
    work: Callable[[Item], Result], items: Iterable[Item], long: bool = False
) -> Iterator[Result]:
    """`map` on every core, in order, with only a few results in memory at a time.

    A thread is worth starting for two items, or for one that is `long`.
    """
    items = list(items)
    workers = min(cores(), len(items) if long else len(items) // 2)
    if workers < 2:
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
