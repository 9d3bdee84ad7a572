"""Progress on standard error, for long work on a terminal."""

import sys
import threading
import time
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

Item = TypeVar("Item")

_REFRESH_SECONDS = 0.5
_counts: ContextVar[dict[str, int] | None] = ContextVar("counts", default=None)


def progress(items: Collection[Item], description: str) -> Iterable[Item]:
    if not _on_terminal():
        return items
    from tqdm import tqdm

    return tqdm(items, desc=description, leave=False, delay=0.3)


@contextmanager
def meter(total: float, description: str) -> Iterator[Callable[[float], object]]:
    """For work in uneven steps: gives the function that moves the bar on. `total` may be an estimate."""
    if not _on_terminal():
        yield lambda step: None
        return
    from tqdm import tqdm

    shape = "{l_bar}{bar}| {elapsed}<{remaining}"
    with tqdm(total=total, desc=description, leave=False, delay=0.3, bar_format=shape) as bar:
        yield lambda step: bar.update(min(step, 0.999 * total - bar.n))


@contextmanager
def activity(description: str) -> Iterator[None]:
    """For work of unknown length: a line with the time so far, and what `count_step` has been told.

    A thread draws it, so that it keeps moving during one long call to BLAS or Dask. Only the outermost shows.
    """
    if _counts.get() is not None or not _on_terminal():
        yield
        return
    counts: dict[str, int] = {}
    done, token = threading.Event(), _counts.set(counts)
    drawer = threading.Thread(target=_draw, args=(description, counts, done), daemon=True)
    try:
        drawer.start()
        yield
    finally:
        done.set()
        _counts.reset(token)
        if drawer.is_alive():
            drawer.join()


def count_step(rows: int, columns: int) -> None:
    """One more step of the present activity, on a problem of this size."""
    if (counts := _counts.get()) is not None:
        counts.update(steps=counts.get("steps", 0) + 1, rows=rows, columns=columns)


def _draw(description: str, counts: dict[str, int], done: threading.Event) -> None:
    start = time.monotonic()
    if done.wait(_REFRESH_SECONDS):
        return
    from tqdm import tqdm

    with tqdm(desc=description, leave=False, bar_format="{desc}") as line:
        while not done.is_set():
            state = counts and ", step {steps:,} on {rows:,} rows and {columns:,} columns".format(**counts)
            line.set_description_str(f"{description}: {time.monotonic() - start:.0f} s{state or ''}")
            done.wait(_REFRESH_SECONDS)


def _on_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()
