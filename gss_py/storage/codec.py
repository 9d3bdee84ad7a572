"""The parts that `schema` describes, to JSON and a list of arrays, and back.

A tuple is a list. Anything else that JSON lacks is an object whose first key says what it is:
{"array": 3}, {"object": 7}, {"float": "inf"}. `objects` lists the parts, each once and after those that it
holds, so that shared parts stay shared and no file can describe a cycle.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from gss_py.errors import GssError
from gss_py.formula import Expression, Formula
from gss_py.storage import triangles
from gss_py.storage.archive import NUMERIC_KINDS
from gss_py.storage.checks import check_part
from gss_py.storage.damage import Damaged, require
from gss_py.storage.indexes import describe_index, describe_table, read_index, read_table
from gss_py.storage.schema import SCHEMA, kind_names
from gss_py.storage.versions import too_new


class Encoder:
    """It gathers the `parts` and `formulas` that it meets, and by key the `functions` of no formula."""

    def __init__(self) -> None:
        self.objects: list[dict[str, Any]] = []
        self.arrays: list[np.ndarray] = []
        self.parts: list[Any] = []
        self.formulas: list[Formula] = []
        self.functions: list[str] = []
        self._names = kind_names()
        # The values are kept too, since the id of a freed object is used again.
        self._seen: dict[int, tuple[Any, dict[str, Any]]] = {}

    def encode(self, value: Any, key: str = "") -> Any:
        if id(value) in self._seen:
            return self._seen[id(value)][1]
        if type(value) in self._names:
            return self._remembered(value, self._object(value))
        if isinstance(value, np.ndarray):
            return self._remembered(value, self._array(value))
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, float) and not math.isfinite(value):
            return {"float": repr(value)}
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, tuple | list):
            return [self.encode(item) for item in value]
        if isinstance(value, Mapping):
            return {"mapping": [[self.encode(label), self.encode(item)] for label, item in value.items()]}
        if isinstance(value, pd.Index):
            return {"index": self.encode(describe_index(value))}
        if isinstance(value, pd.DataFrame | pd.Series):
            return {"table": self.encode(describe_table(value))}
        if isinstance(value, Formula):
            for name, function in _functions_of([value]).items():
                self._remembered(function, {"function": name})
            self.formulas.append(value)
            return self._remembered(value, {"formula": len(self.formulas) - 1})
        if isinstance(value, Expression):
            return {"variable": value.text}
        if callable(value) and key and key not in (*self.functions, *_functions_of(self.formulas)):
            self.functions.append(key)
            return self._remembered(value, {"function": key})
        raise GssError(f"The model holds a {type(value).__name__}, which cannot be saved. Pickle the fit.")

    def _remembered(self, value: Any, reference: dict[str, Any]) -> dict[str, Any]:
        self._seen[id(value)] = value, reference
        return reference

    def _array(self, array: np.ndarray) -> dict[str, Any]:
        if array.dtype.kind not in NUMERIC_KINDS:
            raise GssError(
                f"The model holds an array of {array.dtype}, which cannot be saved. Pickle the fit."
            )
        # The order of the elements in memory decides how BLAS rounds, so a view keeps its own.
        values, layout = triangles.packed(array if array.flags.forc else array.copy(order="K"))
        self.arrays.append(values)
        return {"array": len(self.arrays) - 1, **layout}

    def _object(self, part: Any) -> dict[str, int]:
        name = self._names[type(part)]
        keys = {key: self.encode(value, key) for key, value in SCHEMA[name].values_of(part).items()}
        self.objects.append({"kind": name, "keys": keys})
        self.parts.append(part)
        return {"object": len(self.objects) - 1}


def _functions_of(formulas: Sequence[Formula]) -> dict[str, Any]:
    return {name: entry for formula in formulas for name, entry in formula.context.items() if callable(entry)}


class Decoder:
    """Each part is checked as soon as it is built, so that none is built on a bad one."""

    def __init__(
        self,
        formulas: Sequence[Formula],
        functions: Mapping[str, Any],
        arrays: Sequence[np.ndarray],
        objects: Sequence[Any],
    ) -> None:
        self._formulas, self._arrays = dict(enumerate(formulas)), dict(enumerate(arrays))
        self._functions = {**functions, **_functions_of(formulas)}
        self._variables = {
            item.text: item
            for formula in formulas
            for item in (formula.response, *formula.offsets, *formula.variables)
        }
        self._triangles: dict[int, np.ndarray] = {}
        self._objects: dict[int, Any] = {}
        for number, entry in enumerate(objects):
            self._objects[number] = self._object(entry["kind"], entry["keys"])

    def decode(self, plain: Any) -> Any:
        match plain:
            case None | bool() | int() | float() | str():
                return plain
            case list():
                return tuple(self.decode(item) for item in plain)
            case {"float": "inf" | "-inf" | "nan" as text}:
                return float(text)
            case {"array": int(number), "triangle": str(side), "shape": list(shape), "order": str(order)}:
                if number not in self._triangles:
                    self._triangles[number] = triangles.unpacked(self._arrays[number], side, shape, order)
                return self._triangles[number]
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
            case {"formula": int(number)}:
                return self._formulas[number]
            case {"variable": str(text)}:
                require(text in self._variables, f"its formula has no variable {text}")
                return self._variables[text]
            case {"function": str(name)}:
                return self._functions[name]
        raise Damaged(f"it holds a value of an unknown kind, {str(plain)[:40]}")

    def _object(self, name: str, content: Mapping[str, Any]) -> Any:
        if name not in SCHEMA:
            raise too_new(f"holds a part of the kind {name!r}")
        kind = SCHEMA[name]
        if kind.cls is None:
            raise GssError(f"It holds a part of the kind {name!r}, not a regression. Open it with gss.load.")
        for key in (key for key in content if key not in kind.keys):
            raise too_new(f"gives its {name} the key {key!r}")
        part = kind.built(name, {key: self.decode(plain) for key, plain in content.items()}, SCHEMA)
        check_part(part)
        return part
