"""Objects to JSON and a list of arrays, and back.

A tuple is a list. Anything else that JSON lacks is an object with one key, which says what it is:
{"array": 3}, {"object": 7}, {"float": "inf"}. `objects` lists the instances of stored classes, each once
and after those that it holds, so that shared parts stay shared and no file can describe a cycle.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields
from functools import cache
from types import UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

import numpy as np
import pandas as pd

from gss_py.errors import GssError
from gss_py.formula import Expression, Formula
from gss_py.storage.archive import NUMERIC_KINDS
from gss_py.storage.damage import Damaged, require
from gss_py.storage.indexes import describe_index, describe_table, read_index, read_table
from gss_py.storage.records import stored_classes
from gss_py.storage.versions import too_new


@cache
def stored_fields(cls: Any) -> dict[str, Any]:
    """The annotation of each argument of the class's constructor."""
    hints = get_type_hints(cls)
    return {field.name: hints[field.name] for field in fields(cls) if field.init}


class Encoder:
    """`functions` gathers, by the name of their field, the functions that no formula names."""

    def __init__(self, formulas: Sequence[Formula]) -> None:
        self.objects: list[dict[str, Any]] = []
        self.arrays: list[np.ndarray] = []
        self.functions: dict[str, Any] = {}
        self._names = {cls: name for name, cls in stored_classes().items()}
        self._formulas = {id(formula): number for number, formula in enumerate(formulas)}
        self._functions = {id(entry): name for name, entry in _functions_of(formulas).items()}
        # The values are kept too, since the id of a freed object is used again.
        self._seen: dict[int, tuple[Any, dict[str, int]]] = {}

    def encode(self, value: Any) -> Any:
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, float) and not math.isfinite(value):
            return {"float": repr(value)}
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if type(value) in self._names or isinstance(value, np.ndarray):
            if id(value) not in self._seen:
                reference = self._array(value) if isinstance(value, np.ndarray) else self._object(value)
                self._seen[id(value)] = value, reference
            return self._seen[id(value)][1]
        if isinstance(value, tuple | list):
            return [self.encode(item) for item in value]
        if isinstance(value, Mapping):
            return {"mapping": [[self.encode(key), self.encode(item)] for key, item in value.items()]}
        if isinstance(value, pd.Index):
            return {"index": self.encode(describe_index(value))}
        if isinstance(value, pd.DataFrame | pd.Series):
            return {"table": self.encode(describe_table(value))}
        if isinstance(value, Formula):
            return {"formula": self._formulas[id(value)] or None}
        if isinstance(value, Expression):
            return {"variable": value.text}
        if id(value) in self._functions:
            return {"function": self._functions[id(value)]}
        raise GssError(f"The model holds a {type(value).__name__}, which cannot be saved. Pickle the fit.")

    def _array(self, array: np.ndarray) -> dict[str, int]:
        if array.dtype.kind not in NUMERIC_KINDS:
            raise GssError(
                f"The model holds an array of {array.dtype}, which cannot be saved. Pickle the fit."
            )
        # The order of the elements in memory decides how BLAS rounds, so a view keeps its own.
        self.arrays.append(array if array.flags.forc else array.copy(order="K"))
        return {"array": len(self.arrays) - 1}

    def _object(self, value: Any) -> dict[str, int]:
        cls: Any = type(value)
        content = {name: self._field(name, getattr(value, name)) for name in stored_fields(cls)}
        self.objects.append({"class": self._names[cls], "fields": content})
        return {"object": len(self.objects) - 1}

    def _field(self, name: str, value: Any) -> Any:
        known = id(value) in self._functions or type(value) in self._names
        own = callable(value) and not known and not isinstance(value, Formula | Expression)
        if own and name not in self._functions.values():
            self.functions[name], self._functions[id(value)] = value, name
        return self.encode(value)


def _functions_of(formulas: Sequence[Formula]) -> dict[str, Any]:
    return {name: entry for formula in formulas for name, entry in formula.context.items() if callable(entry)}


class Decoder:
    def __init__(
        self,
        formulas: Sequence[Formula],
        functions: Mapping[str, Any],
        arrays: Sequence[np.ndarray],
        objects: Sequence[Any],
    ) -> None:
        self._formulas, self._arrays = dict(enumerate(formulas)), dict(enumerate(arrays))
        self._functions, self._classes = {**functions, **_functions_of(formulas)}, stored_classes()
        self._variables = {
            item.text: item
            for formula in formulas
            for item in (formula.response, *formula.offsets, *formula.variables)
        }
        self._objects: dict[int, Any] = {}
        for number, entry in enumerate(objects):
            self._objects[number] = self._object(entry["class"], entry["fields"])

    def decode(self, plain: Any) -> Any:
        match plain:
            case None | bool() | int() | float() | str():
                return plain
            case list():
                return tuple(self.decode(item) for item in plain)
            case {"float": "inf" | "-inf" | "nan" as text}:
                return float(text)
            case {"array": int(number)}:
                return self._arrays[number]
            case {"object": int(number)}:
                return self._objects[number]
            case {"mapping": list(pairs)}:
                return {self.decode(key): self.decode(item) for key, item in pairs}
            case {"index": description}:
                return read_index(self.decode(description))
            case {"table": description}:
                return read_table(self.decode(description))
            case {"formula": None | int() as number}:
                return self._formulas[number or 0]
            case {"variable": str(text)}:
                require(text in self._variables, f"its formula has no variable {text}")
                return self._variables[text]
            case {"function": str(name)}:
                return self._functions[name]
        raise Damaged(f"it holds a value of an unknown kind, {str(plain)[:40]}")

    def _object(self, name: str, content: Mapping[str, Any]) -> Any:
        """A field that the file lacks takes its default: it was added after the file was written."""
        if name not in self._classes:
            raise too_new(f"holds a part of the kind {name!r}")
        hints, values = stored_fields(self._classes[name]), {}
        for field, plain in content.items():
            if field not in hints:
                raise too_new(f"gives its {name} the field {field!r}")
            values[field] = self.decode(plain)
            require(conforms(values[field], hints[field]), f"the {field} of its {name} is of the wrong type")
        return self._classes[name](**values)


def parts(value: Any, kind: type | tuple[type, ...]) -> list[Any]:
    """The instances of `kind` that a value is or holds, each once and in the order of the fields."""
    classes, found = set(stored_classes().values()), []
    seen: set[int] = set()

    def visit(item: Any) -> None:
        if id(item) in seen:
            return
        seen.add(id(item))
        if isinstance(item, kind):
            found.append(item)
        if type(item) in classes:
            item = [getattr(item, name) for name in stored_fields(item.__class__)]
        if isinstance(item, tuple | list | Mapping):
            for inner in item.values() if isinstance(item, Mapping) else item:
                visit(inner)

    visit(value)
    return found


def conforms(value: Any, hint: Any) -> bool:
    """Whether a decoded value is what an annotation asks for."""
    origin, arguments = get_origin(hint) or hint, get_args(hint)
    if hint is Any:
        return True
    if origin in (Union, UnionType):
        return any(conforms(value, option) for option in arguments)
    if origin is Literal:
        return isinstance(value, str | int) and value in arguments
    if origin is Callable:
        return callable(value)
    if not isinstance(value, int | float if hint is float else origin):
        return False
    if isinstance(value, dict) and arguments:
        return all(
            conforms(key, arguments[0]) and conforms(item, arguments[1]) for key, item in value.items()
        )
    if isinstance(value, tuple) and arguments:
        each = [arguments[0]] * len(value) if origin is not tuple or arguments[-1] is ... else arguments
        return len(each) == len(value) and all(map(conforms, value, each))
    return True
