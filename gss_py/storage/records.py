"""The classes that the layers above add to the format: what a density, a spectrum and the like are made of.

As in `classes`, a name and the fields that go with it never change.
"""

from collections.abc import Callable
from dataclasses import is_dataclass
from typing import TypeVar

from gss_py.storage.classes import CLASSES

Stored = TypeVar("Stored", bound=type)

RECORDS: dict[str, type] = {}


def storable(name: str) -> Callable[[Stored], Stored]:
    """Let files hold a frozen dataclass under this name.

    Its fields may be scalars, text, numeric arrays, tuples, mappings, pandas objects and other stored
    classes, and are checked against their annotations on loading. A field that holds a user's function is
    saved as the field's name, under which `load` asks for it in `context`. If the class has a method
    `check`, loading calls it, and it should `require` what evaluation takes on trust.
    """

    def register(cls: Stored) -> Stored:
        if not is_dataclass(cls) or not cls.__dataclass_params__.frozen:  # type: ignore[attr-defined]
            raise TypeError(f"{cls.__name__} is not a frozen dataclass.")
        # A module that is reloaded defines its classes again.
        holder = stored_classes().get(name, cls)
        if (holder.__module__, holder.__name__) != (cls.__module__, cls.__name__):
            raise TypeError(f"The name {name!r} is taken by {holder.__name__}.")
        RECORDS[name] = cls
        return cls

    return register


def stored_classes() -> dict[str, type]:
    return {**CLASSES, **RECORDS}
