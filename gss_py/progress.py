"""A progress bar on standard error, for long loops on a terminal."""

import sys
from collections.abc import Collection, Iterable
from typing import TypeVar

Item = TypeVar("Item")


def progress(items: Collection[Item], description: str) -> Iterable[Item]:
    if not (sys.stderr is not None and sys.stderr.isatty()):
        return items
    from tqdm import tqdm

    return tqdm(items, desc=description, leave=False, delay=0.3)
