"""A progress bar on standard error, for long loops on a terminal."""

import sys
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

Item = TypeVar("Item")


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


def _on_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()
