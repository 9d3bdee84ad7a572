"""The space of an unknown function, written as the terms of a formula, and places in its domain."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from gss_py.columns.design import Design
from gss_py.data import Rows, prediction_rows
from gss_py.errors import DataError, FormulaError, listing
from gss_py.formula import Formula, parse
from gss_py.functionals.mesh import Mesh

_DEEPEST_GRADING = 60


def real_array(name: str, given: Any, gaps: bool = False) -> np.ndarray:
    """A copy in floats. With `gaps`, it may hold NaN."""
    try:
        if isinstance(given, np.ma.MaskedArray):
            given = np.ma.filled(given.astype(float), np.nan)
        values = np.asarray(given)
        if values.dtype.kind not in "biufO" or given is None:
            raise TypeError
        values = np.where(pd.isna(values), np.nan, values).astype(float)
    except (TypeError, ValueError):
        remedy = " Give dates as days since some origin." * bool(re.search("(?i)date|timest", repr(given)))
        raise DataError(f"{name} must be an array of real numbers, not {given!r:.60}.{remedy}") from None
    faulty = np.isinf(values) if gaps else ~np.isfinite(values)
    if faulty.any():
        raise DataError(f"{name} has the value {values[faulty][0]}. Give finite numbers.")
    return values


def with_unused_response(terms: str) -> str:
    """A formula of these terms, under a response that no column can be mistaken for."""
    name = "f"
    while re.search(rf"\b{name}\b", terms):
        name += "f"
    return f"{name} ~ {terms}"


@dataclass(frozen=True, eq=False)
class Space:
    """The formula's response names the function, and the columns that its terms read are the coordinates."""

    formula: Formula

    @classmethod
    def parsed(cls, text: Any, context: Mapping[str, Any] | None) -> "Space":
        if not isinstance(text, str):
            raise FormulaError(f'The space is a string such as "s(x)", not {type(text).__name__}.')
        text = text if "~" in text else with_unused_response(text)
        space = cls(parse(text, context))
        formula = space.formula
        if formula.response.column is None:
            raise FormulaError(
                f"The left side of {text!r} only names the unknown function, so it cannot be an expression. "
                "Give a plain name, or leave it out."
            )
        if not formula.terms:
            raise FormulaError(f"{text!r} has no terms. Write the space of the function, such as s(x).")
        for variable in (variable for variable in formula.variables if variable.is_factor):
            raise FormulaError(f"{variable.text} is a factor, but the function's coordinates are numbers.")
        return space

    @cached_property
    def columns(self) -> tuple[str, ...]:
        """In the order in which the formula first names them."""
        formula = self.formula
        names = dict.fromkeys(
            name for item in (*formula.variables, *formula.offsets) for name in item.columns
        )

        def position(name: str) -> int:
            found = re.search(rf"(?<![\w.]){re.escape(name)}(?!\w|\s*\(|\s*=[^=])", formula.text)
            return found.start() if found else len(formula.text)

        return tuple(sorted(names, key=position))

    @cached_property
    def declared(self) -> np.ndarray:
        """The lower and upper ends that domain= or period= give, (2, d); NaN where there are none."""
        ends = np.full((2, len(self.columns)), np.nan)
        for spec in self.formula.smooths:
            if name := spec.variables[0].column:
                own = spec.options.get("domain", (0, spec.options.get("period")))
                if all(isinstance(end, Real) for end in own):
                    ends[:, self.columns.index(name)] = own
        return ends

    def points(self, name: str, given: Any) -> np.ndarray:
        """Places as (n, d), from rows, from a tuple with an entry for each coordinate, or by name."""
        columns, dimension = self.columns, len(self.columns)
        if isinstance(given, Mapping | pd.DataFrame):
            if absent := [column for column in columns if column not in given]:
                raise DataError(f"{name} lacks {listing(absent)}. The coordinates are {listing(columns)}.")
            given = tuple(given[column] for column in columns)
        if isinstance(given, tuple) and len(given) == dimension:
            axes = [np.atleast_1d(real_array(name, axis)) for axis in given]
            if len({axis.shape for axis in axes} - {(1,)}) > 1 or max(axis.ndim for axis in axes) > 1:
                shapes = listing(axis.shape for axis in axes)
                raise DataError(f"The coordinates of {name} have shapes {shapes}. Give flat arrays, alike.")
            given = np.column_stack(np.broadcast_arrays(*axes))
        points = real_array(name, given)
        if points.ndim < 2 and (dimension == 1 or points.size == dimension):
            points = points.reshape(-1, dimension)
        if points.ndim != 2 or points.shape[1] != dimension or not len(points):
            raise DataError(
                f"{name} has shape {points.shape}, but the coordinates are {listing(columns)}. Give one or "
                f"more rows of {dimension}, or a mapping from those names to arrays."
            )
        return points

    def frame(self, points: np.ndarray) -> dict[str, np.ndarray]:
        return dict(zip(self.columns, points.T, strict=True))

    def rows(self, design: Design, points: np.ndarray) -> Rows:
        formula = design.formula
        return prediction_rows(design.schema, formula.variables, formula.offsets, self.frame(points)).rows

    def mesh(self, box: np.ndarray, cells: int) -> Mesh:
        """About `cells` along each axis of the box, (2, d), with an edge at every jump()."""
        jumps = [spec for spec in self.formula.margins if "at" in spec.options]
        edges = []
        for axis, name in enumerate(self.columns):
            own = [spec.options["at"] for spec in jumps if spec.variables[0].column == name]
            own = [at for at in own if isinstance(at, Real) and box[0, axis] < at < box[1, axis]]
            edges.append(np.union1d(self.graded(axis, box, cells), own))
        return Mesh(tuple(edges))

    def graded(self, axis: int, box: np.ndarray, cells: int) -> np.ndarray:
        """Edges that are about evenly spaced in what the terms read, as in log(x) for s(log(x))."""
        name, (low, high) = self.columns[axis], box[:, axis]
        readers = [item for item in self.formula.variables if item.columns == (name,)]
        high = high if high > low else low + max(abs(low), 1.0) * 1e-6
        even, edges = np.linspace(low, high, cells + 1), np.linspace(low, high, cells // 8 + 2)
        if all(item.column for item in readers):
            return even
        for _ in range(_DEEPEST_GRADING):
            with np.errstate(all="ignore"):
                values = np.array([item.evaluate({name: edges}) for item in readers])
            if values.dtype.kind != "f" or not np.isfinite(values).all():
                return even
            wide = (np.abs(np.diff(values)) > 1.5 * np.ptp(values, axis=1)[:, None] / cells).any(axis=0)
            if not wide.any() or len(edges) > 4 * cells:
                break
            edges = np.union1d(edges, (edges[:-1] + np.diff(edges) / 2)[wide])
        return edges
