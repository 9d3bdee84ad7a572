"""The terms in which `schema` is written.

A type is a class or a union of classes; the name of a kind; [T] for any number of T; (A, B) for exactly
those; {K: V} for a mapping; or `OneOf` several types.
"""

from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import dataclass
from typing import Any

from gss_py.storage.damage import require


class OneOf:
    def __init__(self, *types: Any) -> None:
        self.types = types


@dataclass(frozen=True)
class Key:
    """`default` is what a file without the key means, so it never changes. Without one it is required.

    `attribute` is the name in Python, if that differs. `get` finds the value to store, if that is not simply
    the attribute. A `cached` key fills a cached property; if it is None, the object works it out.
    """

    type: Any
    default: Any = ...
    attribute: str = ""
    get: Callable[[Any], Any] | None = None
    cached: bool = False


class Kind:
    """What a file holds of a class: for each key a `Key`, or only its type.

    `make` builds the object from its attributes, if the class itself does not. `cls` is None until a layer
    above storage has named its class with `storable`.
    """

    def __init__(
        self, cls: type | None = None, make: Callable[..., Any] | None = None, /, **keys: Any
    ) -> None:
        self.cls, self.make = cls, make
        self.keys = {name: key if isinstance(key, Key) else Key(key) for name, key in keys.items()}

    def values_of(self, part: Any) -> dict[str, Any]:
        return {
            name: key.get(part) if key.get else getattr(part, key.attribute or name)
            for name, key in self.keys.items()
        }

    def built(self, name: str, values: Mapping[str, Any], kinds: Mapping[str, "Kind"]) -> Any:
        arguments: dict[str, Any] = {}
        cached: dict[str, Any] = {}
        for label, key in self.keys.items():
            value = values[label] if label in values else copy(key.default)
            require(value is not ..., f"its {name} has no {label}")
            require(conforms(value, key.type, kinds), f"the {label} of its {name} is of the wrong type")
            (cached if key.cached else arguments)[key.attribute or label] = value
        make = self.make or self.cls
        assert make is not None
        part = make(**arguments)
        vars(part).update({label: value for label, value in cached.items() if value is not None})
        return part


def conforms(value: Any, wanted: Any, kinds: Mapping[str, Kind]) -> bool:
    def fits(value: Any, wanted: Any) -> bool:
        match wanted:
            case None:
                return value is None
            case str():
                return type(value) is kinds[wanted].cls
            case OneOf():
                return any(fits(value, option) for option in wanted.types)
            case list():
                [each] = wanted
                return isinstance(value, tuple) and all(fits(item, each) for item in value)
            case tuple():
                return (
                    isinstance(value, tuple) and len(value) == len(wanted) and all(map(fits, value, wanted))
                )
            case dict():
                [pair] = wanted.items()
                return isinstance(value, dict) and all(fits(item, pair) for item in value.items())
        # A whole number will do for a float.
        return isinstance(value, wanted) or (isinstance(value, int) and isinstance(0.0, wanted))

    return fits(value, wanted)
