"""Reads what `density` and `histospline` are given, and refuses what can have no density."""

import os
from collections.abc import Mapping
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from gss_py.arguments import floats
from gss_py.data import Scale, Training, training_rows
from gss_py.data.table import open_table
from gss_py.errors import DataError, FormulaError, listing, suggestion
from gss_py.formula import Expression, Formula, Parametric, Smooth, parse
from gss_py.inference.effects.axes import name_of
from gss_py.problems.densities.cells import Bins
from gss_py.problems.densities.scaling import Stated

# The parser needs a response, which users neither write nor see.
_RESPONSE = "__count "
_MOST_VARIABLES = 3
_SHAPES = {"increasing"}, {"decreasing"}, {"unimodal"}


def shown(formula: Formula) -> str:
    return formula.text.removeprefix(_RESPONSE)


def one_sided(text: str, context: Mapping[str, Any] | None = None) -> Formula:
    if not text.lstrip().startswith("~"):
        raise FormulaError(f"A density has no response. Write its formula like '~ s(x)', not {text!r}.")
    try:
        return parse(_RESPONSE + text, context)
    except FormulaError as error:
        *lines, source, carets = ["", "", *str(error).split("\n")]
        if not source.startswith("    " + _RESPONSE):
            raise
        message = [*lines[2:], source.replace(_RESPONSE, "", 1), carets[len(_RESPONSE) :]]
        raise FormulaError("\n".join(message)) from None


def default_formula(names: list[str]) -> str:
    """Every variable, and the dependence of every pair."""
    words = [Expression.of_column(name).text for name in names]
    return "~ " + " + ".join(
        [*(f"s({a})" for a in words), *(f"ti({a}, {b})" for a, b in combinations(words, 2))]
    )


def read_sample(given: Any, data: Any, context: Any, missing: str) -> tuple[Formula, Training]:
    if isinstance(given, str) and data is not None:
        is_name = "~" not in given and "(" not in given
        text = default_formula([given]) if is_name else given
    elif data is not None:
        raise DataError("data= goes with a formula, as in density('~ s(x)', data). Give a sample alone.")
    elif isinstance(given, str | os.PathLike):
        raise DataError(
            f"{str(given)!r} is no sample. Give numbers, or a formula and its data: ('~ s(x)', data)."
        )
    else:
        data = _as_table(given)
        names = open_table(data, []).names
        if not 0 < len(names) <= _MOST_VARIABLES:
            raise DataError(
                f"The sample has {len(names):,} columns, and a density takes 1 to {_MOST_VARIABLES}. Give "
                "one row for each observation, and choose columns with a formula such as '~ s(x)'."
            )
        text = default_formula(names)
    formula = one_sided(text, context)
    _check_formula(formula)
    training = training_rows(replace(formula, response=Expression.constant(0)), data, missing=missing)
    for variable in formula.variables:
        if training.schema.variables[variable.text].kind == "factor":
            raise DataError(
                f"{name_of(variable)} is a factor, but a density needs numbers, dates or durations. Estimate "
                "one for each of its levels instead."
            )
    return formula, training


def _as_table(sample: Any) -> Any:
    if isinstance(sample, Mapping) or hasattr(sample, "columns"):
        return sample
    try:
        dimensions = np.ndim(sample)
    except ValueError:
        dimensions = 0
    if dimensions == 1:
        name = getattr(sample, "name", None)
        return {name if isinstance(name, str) and name.strip() and "`" not in name else "x": sample}
    if dimensions != 2:
        raise DataError(
            f"A {type(sample).__name__} of this shape is no sample. Give a list, an array or a Series, or a "
            "table with a row for each observation."
        )
    columns = np.asanyarray(sample).T
    return {"xyz"[j] if len(columns) <= 3 else f"x{j}": column for j, column in enumerate(columns)}


def _check_formula(formula: Formula) -> None:
    variables = formula.variables
    if not 0 < len(variables) <= _MOST_VARIABLES:
        raise FormulaError(
            f"A density takes 1 to {_MOST_VARIABLES} variables, and {shown(formula)!r} has {len(variables)}."
        )
    if len({name for variable in variables for name in variable.columns}) < len(variables):
        raise FormulaError(
            f"{listing(variables)} are computed from fewer columns than their number, so they have no joint "
            "density. Write each variable in one way."
        )
    if formula.offsets or not formula.intercept:
        raise FormulaError(
            "A density's formula takes no offset and keeps its intercept. Leave that part out."
        )
    for spec in formula.smooths:
        if spec.kind not in ("polynomial", "periodic", "thinplate"):
            raise FormulaError(
                f"{spec.label} is of a kind that a density does not take. Use s(x), s(x, period=), s(x, y) "
                "or ti(x, y)."
            )
        if spec.shapes and (len(formula.terms) > 1 or set(spec.shapes) not in _SHAPES):
            raise FormulaError(
                'A density can be "increasing", "decreasing" or "unimodal", if its formula is one s(x). '
                f"Change the formula, or leave shape= out of {spec.label}."
            )
        for option in ("m", "period"):
            if isinstance(value := spec.options.get(option), str):
                raise FormulaError(
                    f"A density does not take {option}={value!r} in {spec.label}. Give a number."
                )


def read_stated(formula: Formula, training: Training, domain: Any) -> list[Stated]:
    """What `domain` and the formula's own options say of each variable."""
    names = [name_of(variable) for variable in formula.variables]
    pairs = _pairs(domain, names)
    return [
        _stated(variable, formula, training, pairs.get(name))
        for name, variable in zip(names, formula.variables, strict=True)
    ]


def _pairs(domain: Any, names: list[str]) -> dict[str, Any]:
    if domain is None:
        return {}
    if isinstance(domain, Mapping):
        for name in (name for name in domain if name not in names):
            raise DataError(
                f"domain names {name!r}, which is not a variable.{suggestion(name, names)} The variables are "
                f"{listing(names)}."
            )
        return dict(domain)
    if len(names) == 1:
        return {names[0]: domain}
    if _is_list(domain, len(names)) and all(pair is None or _is_list(pair, 2) for pair in domain):
        return dict(zip(names, domain, strict=True))
    raise DataError(
        f"domain={domain!r} will not do: map variables to their ends, as in {{{names[0]!r}: (0, 1)}}."
    )


def _is_list(value: Any, length: int) -> bool:
    return (
        isinstance(value, tuple | list | np.ndarray)
        and getattr(value, "ndim", 1) > 0
        and len(value) == length
    )


def _stated(variable: Expression, formula: Formula, training: Training, pair: Any) -> Stated:
    name, x = name_of(variable), training.rows.values[variable.text]
    scale = training.schema.variables[variable.text]
    specs = [spec for spec in formula.margins if variable in spec.variables]
    smooths = [spec for spec in specs if isinstance(spec, Smooth)]
    written = [pair, *(spec.options.get("domain") for spec in smooths)]
    supports = [_support(name, ends, scale) for ends in written if ends is not None] or [(np.nan, np.nan)]
    lower, upper = supports[0]
    if any(not np.array_equal(other, (lower, upper), equal_nan=True) for other in supports):
        raise DataError(f"{name} is given two different domains. Give it once.")
    if periods := {spec.options["period"] for spec in smooths if spec.kind == "periodic"}:
        return Stated(_cycle(name, periods, x, lower, upper), may_warp=False, periodic=True)
    if x.min() < lower or x.max() > upper:
        first, last = scale.decode(np.array([x.min(), x.max()]))
        ends = next(tuple(ends) for ends in written if ends is not None)
        raise DataError(
            f"{name} runs from {first} to {last}, outside its domain {ends}. Widen it, or drop those rows."
        )
    jumps = [spec for spec in specs if isinstance(spec, Parametric) and spec.transform == "jump"]
    # Any other margin is defined in the variable's own units.
    plain = all(
        spec in smooths and spec.kind == "polynomial" and "domain" not in spec.options for spec in specs
    )
    for shape, end in (("decreasing", lower), ("increasing", upper)):
        if shape in formula.shapes and np.isinf(end):
            raise DataError(
                f"A density that is {shape} needs an end at which it is highest, and the domain of {name} "
                f"has {end:g} there. Give a number, or None to leave that end to the data."
            )
    breaks = tuple(scale.encode(spec.options["at"]) for spec in jumps)
    return Stated((lower, upper), plain, breaks=breaks, shapes=tuple(formula.shapes))


def _support(name: str, pair: Any, scale: Scale) -> tuple[float, float]:
    def encoded(end: Any) -> float:
        if end is None:
            return np.nan
        return float(end) if isinstance(end, float) and np.isinf(end) else scale.encode(end)

    if not _is_list(pair, 2):
        raise DataError(
            f"The domain of {name} is {pair!r}. Give its two ends, such as (0, 1) or (0, np.inf)."
        )
    try:
        lower, upper = map(encoded, pair)
    except DataError as error:
        raise DataError(f"The domain of {name} will not do: {error}") from None
    if lower >= upper:
        raise DataError(
            f"The domain of {name} is {pair!r}. Give the lower end first, and a higher one second."
        )
    return lower, upper


def _cycle(name: str, periods: set[float], x: np.ndarray, lower: float, upper: float) -> tuple[float, float]:
    """The stated cycle; or else the one from zero, unless the data are signed angles."""
    period = float(max(periods))
    if np.isnan([lower, upper]).all():
        lower = -period / 2 if x.min() < 0 and np.abs(x).max() <= period / 2 else 0.0
    elif not np.isclose(upper - lower, period, rtol=1e-9, atol=0):
        raise DataError(
            f"{name} has period={period:g}, so its domain must be one cycle, such as (0, {period:g})."
        )
    return lower, lower + period


def read_histogram(edges: Any, counts: Any) -> Bins:
    if isinstance(edges, pd.CategoricalIndex):
        edges = pd.Index(list(edges))
    if isinstance(edges, pd.IntervalIndex):
        if not (edges.left[1:] == edges.right[:-1]).all():
            raise DataError(
                "The intervals in edges must follow one another without gaps. Sort them, and add empty bins."
            )
        edges = [*edges.left[:1], *edges.right]
    edges, counts = _numbers("edges", edges), _numbers("counts", counts)
    if len(edges) != len(counts) + 1:
        swapped = " They seem to be swapped: np.histogram gives the counts first." * (
            len(counts) == len(edges) + 1
        )
        raise DataError(
            f"{len(counts):,} counts need {len(counts) + 1:,} edges, not {len(edges):,}.{swapped}"
        )
    for k in np.flatnonzero(~(edges[1:] > edges[:-1]))[:1]:
        raise DataError(
            f"edges must increase, but {edges[k]:g} is followed by {edges[k + 1]:g}. Sort the bins."
        )
    for k in np.flatnonzero(~(np.isfinite(counts) & (counts >= 0)))[:1]:
        raise DataError(
            f"The bin from {edges[k]:g} to {edges[k + 1]:g} has the count {counts[k]:g}. Give zero or more."
        )
    if not counts.any():
        raise DataError("Every bin is empty, so there is no density to estimate. Check the counts.")
    return Bins((edges,), counts)


def _numbers(name: str, given: Any) -> np.ndarray:
    values = floats(given)
    if values is None or values.ndim != 1 or np.asarray(given).dtype.kind not in "iufO":
        raise DataError(f"{name} must be a list or a one-dimensional array of numbers.")
    return values
