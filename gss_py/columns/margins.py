"""Margins with the variables that they read, and the building of unpenalised ones."""

from dataclasses import dataclass, replace

import numpy as np

from gss_py.columns.regression_splines import regression_spline
from gss_py.columns.sampling import chunks
from gss_py.data import Rows, Scale, Schema
from gss_py.errors import DataError, FormulaError, marked
from gss_py.formula import Expression, Parametric
from gss_py.formula.splines import SPLINES
from gss_py.notes import Note
from gss_py.spaces.capped import Capped
from gss_py.spaces.margin import Margin, Measure, PenalisedMargin
from gss_py.spaces.parametric import Coding, Jump, Powers, polynomial_contrasts


@dataclass(frozen=True, eq=False)
class Built:
    """A margin with the variables it reads. `names` label a parametric margin's columns.

    One that `averages` can take anchors from the data. The contrasts of a by= factor, whose every level
    `departs` from the average, then sum to zero over those. `k` is a cap that is still to be applied.
    """

    margin: Margin
    variables: tuple[Expression, ...]
    measure: Measure | None = None
    names: tuple[str, ...] = ()
    note: Note | None = None
    averages: bool = False
    departs: bool = False
    k: int | None = None

    @property
    def distinct(self) -> int:
        """The number of sites of a penalised margin."""
        assert self.measure is not None
        return len(self.measure.mass)

    def anchored(self, anchors: Measure) -> "Built":
        margin = replace(self.margin, anchors=anchors)  # type: ignore[type-var]
        if isinstance(margin, Coding) and self.departs:
            margin = Coding(margin.table - margin.mean, anchors)
        return replace(self, margin=margin)

    def capped(self) -> Margin:
        margin = self.margin
        if self.k is None or self.measure is None:
            return margin
        assert isinstance(margin, PenalisedMargin)
        return Capped.of(margin, self.measure, max(self.k - margin.null_size - 1, 1))


def points_of(rows: Rows, variables: tuple[Expression, ...]) -> np.ndarray:
    columns = [rows.values[variable.text] for variable in variables]
    return columns[0][:, None] if len(columns) == 1 else np.column_stack(columns)


def parametric_margin(spec: Parametric, rows: Rows, schema: Schema, every_level: bool) -> Built:
    """`every_level` gives a factor an indicator for each level, in place of contrasts."""
    scale, x = schema.variables[spec.variable.text], rows.values[spec.variable.text]
    refuse_constant(f"by={spec.label}" if spec.transform == "by" else spec.label, spec.variable, x, scale)
    if scale.kind == "factor":
        if spec.transform not in (None, "by"):
            raise FormulaError(
                f"{spec.label} needs numbers, but {spec.variable.text} is a factor. Write it alone."
            )
        table, suffixes = _contrasts(spec, scale, every_level)
        names, departs = tuple(spec.label + end for end in suffixes), bool(spec.transform) and not every_level
        return Built(Coding(table), (spec.variable,), names=names, averages=True, departs=departs)
    if spec.transform == "jump":
        return Built(_jump(spec, x, scale), (spec.variable,), names=(spec.label,))
    if spec.transform in SPLINES:
        spline, names = regression_spline(spec, x, scale, every_level)
        return Built(spline, (spec.variable,), names=names)
    if spec.transform != "poly":
        centre = float(x.mean()) if spec.transform in ("center", "scale") else 0.0
        spread = float(x.std(ddof=1)) if spec.transform == "scale" else 1.0
        return Built(Powers.raw(1, centre, spread), (spec.variable,), names=(spec.label,))
    degree, distinct = spec.options.get("degree", 1), len(np.unique(x))
    if degree >= distinct:
        raise DataError(
            f"{spec.label} needs more than {degree} distinct values and has {distinct}. Lower the degree."
        )
    names = tuple(f"{spec.label}[{j + 1}]" for j in range(degree))
    if spec.options.get("raw"):
        return Built(Powers.raw(degree), (spec.variable,), names=names)
    margin = Powers.orthonormal(x, degree)
    return Built(margin, (spec.variable,), names=names, note=_lost_orthogonality(spec, margin, x))


def _lost_orthogonality(spec: Parametric, margin: Powers, x: np.ndarray) -> Note | None:
    """High powers of skewed values cancel. The columns then still span the polynomials, but are mixed."""
    parts = (margin.null(x[part, None], (0,)) for part in chunks(len(x), margin.null_size))
    error = np.abs(sum(part.T @ part for part in parts) - np.eye(margin.null_size)).max()
    if error < 1e-6:
        return None
    return Note(
        "lost_orthogonality",
        f"Rounding leaves the columns of {spec.label} off orthonormal by {error:.1g}, so do not read its "
        f"coefficients one by one. Lower the degree, transform {spec.variable.text} to spread it more "
        f"evenly, or use s({spec.variable.text}).",
    )


def refuse_constant(label: str, variable: Expression, x: np.ndarray, scale: Scale) -> None:
    low, high = x.min(), x.max()
    if high - low <= 4 * np.finfo(float).eps * max(abs(low), abs(high)):
        raise DataError(
            f"{variable.text} is constant ({scale.decode(x[:1])[0]}) in the rows used, so {label} cannot be "
            "estimated. Remove the term."
        )


def level_margins(spec: Parametric, schema: Schema) -> list[Built]:
    """The indicator of each level of a factor, as a margin of its own."""
    levels = schema.variables[spec.variable.text].levels
    return [
        Built(Coding(column[:, None]), (spec.variable,), names=(str(level),), averages=True)
        for level, column in zip(levels, np.eye(len(levels)), strict=True)
    ]


def _jump(spec: Parametric, x: np.ndarray, scale: Scale) -> Jump:
    written, order = spec.options["at"], spec.options["order"]
    try:
        at = scale.encode(written)
    except DataError as error:
        raise DataError(
            f"at={written!r} of {spec.label} does not suit {spec.variable.text}: {marked(error)}"
        ) from None
    if not (x.min() < at < x.max() or (at == x.max() and order == 0)):
        first, last = scale.decode(np.array([x.min(), x.max()]))
        raise DataError(
            f"at={written!r} of {spec.label} needs data on both sides, but {spec.variable.text} runs from "
            f"{first} to {last}. Move the break inside that range."
        )
    return Jump(at, order)


def _contrasts(spec: Parametric, scale: Scale, every_level: bool) -> tuple[np.ndarray, list[str]]:
    """The coding matrix, (levels, columns), and the suffix of each column's name, as formulaic has them."""
    from formulaic.transforms import contrasts

    levels = list(scale.levels)
    if every_level:
        return np.eye(len(levels)), [f"[{level}]" for level in levels]
    # The curves of by= depart from a common curve alike, so no level is the base.
    kind, base = (
        spec.options.get("contrasts", "sum" if spec.transform else "treatment"),
        spec.options.get("base"),
    )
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
    table = (
        polynomial_contrasts(len(levels))
        if kind == "poly"
        else coding.get_coding_matrix(levels, reduced_rank=True)
    )
    fields = coding.get_coding_column_names(levels, reduced_rank=True)
    form = coding.get_factor_format(levels, reduced_rank=True)
    return np.asarray(table, dtype=float), [form.format(name="", field=field) for field in fields]
