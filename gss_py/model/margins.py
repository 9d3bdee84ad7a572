"""Turns what the formula says of a variable, and the variable's data, into a margin."""

from dataclasses import dataclass

import numpy as np

from gss_py.data import Rows, Scale, Schema
from gss_py.errors import DataError, FormulaError
from gss_py.formula import Expression, Parametric, Smooth
from gss_py.spaces.capped import Capped
from gss_py.spaces.interval import Interval, Polynomials
from gss_py.spaces.margin import Margin, Measure, PenalisedMargin
from gss_py.spaces.nominal import Nominal
from gss_py.spaces.parametric import Coding, Powers

_WIDENING = 0.05
_LARGEST_K = 1000


@dataclass(frozen=True, eq=False)
class Built:
    """A margin with the variables it reads. `names` label a parametric margin's columns."""

    margin: Margin
    variables: tuple[Expression, ...]
    measure: Measure | None = None
    names: tuple[str, ...] = ()
    note: str | None = None


def points_of(rows: Rows, variables: tuple[Expression, ...]) -> np.ndarray:
    columns = [rows.values[variable.text] for variable in variables]
    return columns[0][:, None] if len(columns) == 1 else np.column_stack(columns)


def smooth_margin(spec: Smooth, rows: Rows, schema: Schema, chosen_order: int | None) -> Built:
    """`chosen_order` stands in for m="auto"."""
    scale, points = schema.variables[spec.variables[0].text], points_of(rows, spec.variables)
    _refuse_constant(spec.label, spec.variables[0], points[:, 0], scale)
    margin: PenalisedMargin
    if scale.kind == "factor":
        if spec.options:
            raise FormulaError(
                f"{spec.label} is a factor's effect, where {next(iter(spec.options))}= has no meaning. "
                "Remove the option, or make the column numeric."
            )
        margin = Nominal(len(scale.levels))
        return Built(margin, spec.variables, margin.measure(points, rows.weights))

    m = spec.options.get("m", 2)
    m = (chosen_order or 2) if m == "auto" else m
    lower, upper = _domain(spec, points[:, 0], scale)
    margin = Interval(lower, upper, m)
    measure = margin.measure(points, rows.weights)
    distinct = len(measure.mass)
    if distinct == 1:
        raise DataError(f"The data of {spec.label} are one point of its domain. Give a narrower domain=.")
    if distinct <= m:
        shape = "a straight line" if distinct == 2 else f"a polynomial of degree {distinct - 1}"
        note = (
            f"{spec.variables[0].text} has only {distinct} distinct values, so {spec.label} was simplified to "
            f"{shape}. Write it as a parametric term to say so yourself."
        )
        return Built(Polynomials(lower, upper, distinct), spec.variables, note=note)
    if "k" in spec.options:
        if spec.options["k"] > _LARGEST_K:
            raise FormulaError(f"k={spec.options['k']} in {spec.label} is above {_LARGEST_K}. Leave k out.")
        margin = Capped.of(margin, measure, max(spec.options["k"] - m, 1))
    return Built(margin, spec.variables, measure)


def parametric_margin(spec: Parametric, rows: Rows, schema: Schema, every_level: bool) -> Built:
    """`every_level` gives a factor an indicator for each level, in place of contrasts."""
    scale, x = schema.variables[spec.variable.text], rows.values[spec.variable.text]
    _refuse_constant(spec.label, spec.variable, x, scale)
    if scale.kind == "factor":
        if spec.transform:
            raise FormulaError(
                f"{spec.label} needs numbers, but {spec.variable.text} is a factor. Write it alone."
            )
        table, suffixes = _contrasts(spec, scale, every_level)
        return Built(Coding(table), (spec.variable,), names=tuple(spec.label + end for end in suffixes))
    if spec.transform != "poly":
        centre = float(x.mean()) if spec.transform else 0.0
        spread = float(x.std(ddof=1)) if spec.transform == "scale" else 1.0
        return Built(Powers.raw(1, centre, spread), (spec.variable,), names=(spec.label,))
    degree, distinct = spec.options.get("degree", 1), len(np.unique(x))
    if degree >= distinct:
        raise DataError(
            f"{spec.label} needs more than {degree} distinct values and has {distinct}. Lower the degree."
        )
    margin = Powers.raw(degree) if spec.options.get("raw") else Powers.orthonormal(x, degree)
    return Built(margin, (spec.variable,), names=tuple(f"{spec.label}[{j + 1}]" for j in range(degree)))


def _refuse_constant(label: str, variable: Expression, x: np.ndarray, scale: Scale) -> None:
    low, high = x.min(), x.max()
    if high - low <= 4 * np.finfo(float).eps * max(abs(low), abs(high)):
        raise DataError(
            f"{variable.text} is constant ({scale.decode(x[:1])[0]}) in the rows used, so {label} cannot be "
            "estimated. Remove the term."
        )


def _domain(spec: Smooth, x: np.ndarray, scale: Scale) -> tuple[float, float]:
    low, high = float(x.min()), float(x.max())
    if "domain" not in spec.options:
        return low - _WIDENING * (high - low), high + _WIDENING * (high - low)
    lower, upper = (scale.encode(end) for end in spec.options["domain"])
    if low < lower or high > upper:
        first, last = scale.decode(np.array([low, high]))
        raise DataError(
            f"{spec.variables[0].text} runs from {first} to {last}, outside domain={spec.options['domain']} of "
            f"{spec.label}. Widen the domain, or drop those rows."
        )
    return lower, upper


def _contrasts(spec: Parametric, scale: Scale, every_level: bool) -> tuple[np.ndarray, list[str]]:
    """The coding matrix, (levels, columns), and the suffix of each column's name, as formulaic has them."""
    from formulaic.transforms import contrasts

    levels = list(scale.levels)
    if every_level:
        return np.eye(len(levels)), [f"[{level}]" for level in levels]
    kind, base = spec.options.get("contrasts", "treatment"), spec.options.get("base")
    if kind == "treatment":
        if base is not None and base not in levels:
            raise DataError(
                f"The base level {base!r} of {spec.label} is not in the data. Choose from {levels[:10]}."
            )
        others = [j for j in range(len(levels)) if j != (0 if base is None else levels.index(base))]
        return np.eye(len(levels))[:, others], [f"[T.{levels[j]}]" for j in others]
    coding = {
        "sum": contrasts.SumContrasts,
        "helmert": contrasts.HelmertContrasts,
        "diff": contrasts.DiffContrasts,
        "poly": contrasts.PolyContrasts,
    }[kind]()
    table = coding.get_coding_matrix(levels, reduced_rank=True)
    form = coding.get_factor_format(levels, reduced_rank=True)
    return np.asarray(table, dtype=float), [form.format(name="", field=field) for field in table.columns]
