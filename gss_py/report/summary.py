"""The summary of a fit: as text, for a notebook, and as plain data."""

import math
import textwrap
import unicodedata
from collections.abc import Sequence
from typing import Any

import pandas as pd

from gss_py.engine.threads import single_threaded_blas
from gss_py.errors import listing
from gss_py.inference.overview.tables import Overview
from gss_py.posterior.model import Model
from gss_py.report import assumptions, tables
from gss_py.report.numbers import fixed, number, percent
from gss_py.report.prose import plain
from gss_py.report.templating import Templates
from gss_py.report.wording import Wording
from gss_py.terminal import one_line, printable

WIDTH = 100
_STARS = ((0.001, "***"), (0.01, "**"), (0.05, "*"), (0.1, "."))


class Summary:
    """What `Fit.summary` gives. Print it, display it in a notebook, or call `to_dict`."""

    def __init__(self, overview: Overview) -> None:
        self._overview = overview

    @single_threaded_blas()
    def __repr__(self) -> str:
        overview, model = self._overview, self._overview.model
        opening = [part for line in self._opening() for part in wrapped(plain(line), later="  ")]
        blocks = [["Smoothing-spline ANOVA", f"Formula: {one_line(model.design.formula.text)}", *opening]]
        if len(overview.coefficients):
            marks = [_stars(p) for p in overview.coefficients["p_value"]]
            blocks.append(["Coefficients:", *table_lines(tables.coefficients(overview), marks, after=5)])
        if len(overview.terms):
            blocks.append(["Terms:", *table_lines(tables.terms(overview))])
        if overview.outcomes:
            marks = [_stars(p) for p in overview.tests["Holm"]]
            blocks.append(
                [
                    f"Tests (p-values; GCV and GML from {overview.draws:,} draws; "
                    "Holm is GML adjusted over terms):",
                    *table_lines(tables.tests(overview), marks, after=4),
                    "Signif. codes: 0 '***' 0.001 '**' 0.01 '*' 0.05 '.' 0.1",
                ]
            )
        if sources := tables.sources(overview):
            blocks.append([f"Errors by {model.options.variance_by}:", *table_lines(sources)])
        blocks.append(self._closing())
        return as_text(blocks, model.notes)

    def _opening(self) -> list[str]:
        model = self._overview.model
        held = assumptions.constraints(model)
        held += " Constrained terms are not tested." * bool(model.imposed.terms)
        return [*assumptions.headlines(Wording(model)), *[held] * bool(held), f"Rows: {rows_used(model)}"]

    def _closing(self) -> list[str]:
        model, (explained, adjusted) = self._overview.model, self._overview.r_squared
        wording = Wording(model)
        spread = "".join(f"{name}: {value} ({meaning})   " for name, value, meaning in wording.spread())
        if model.likelihood.has_additive_errors:
            fit = f"R²: {explained:.4f}   Adjusted R²: {adjusted:.4f}"
        else:
            fit = f"Deviance: {number(model.deviance)}   Deviance explained: {percent(explained)}"
        return [f"{spread}Total edf: {fixed(model.edf)}", f"{fit}   {wording.score}: {number(model.score)}"]

    @single_threaded_blas()
    def _repr_html_(self) -> str:
        overview, model = self._overview, self._overview.model
        statistics = [f"{name} {value}" for name, value, _ in Wording(model).statistics(overview)]
        return Templates().render(
            "notebook.html",
            formula=model.design.formula.text,
            lines=[*self._opening(), " · ".join(statistics)],
            tables={
                "Coefficients": tables.coefficients(overview),
                "Terms": tables.terms(overview),
                "Tests (p-values)": tables.tests(overview) if overview.outcomes else None,
                f"Errors by {model.options.variance_by}": tables.sources(overview),
            },
            notes=model.notes,
        )

    @single_threaded_blas()
    def to_dict(self) -> dict[str, Any]:
        """Plain, unrounded data for strict JSON. A number that is missing or infinite becomes None."""
        overview, model = self._overview, self._overview.model
        family, errors, sigmas = model.likelihood, model.errors, overview.sigmas
        is_normal, by_deviance = family.has_additive_errors, not family.is_least_squares
        return {
            "formula": model.design.formula.text,
            "family": family.name,
            "link": family.link.name,
            "success": _label(model.design.schema.outcomes[-1]) if model.design.schema.outcomes else None,
            "method": model.scoring.method,
            "constraints": list(model.imposed.statements),
            "constraints_bind": model.is_constrained,
            "solver": model.solver,
            "nobs": int(model.n),
            "ndropped": int(model.observed.dropped.total - model.n),
            "edf": _plain(model.edf),
            "sigma": _plain(model.sigma) if is_normal else None,
            "r_squared": _plain(overview.r_squared[0]) if is_normal else None,
            "adjusted_r_squared": _plain(overview.r_squared[1]) if is_normal else None,
            "deviance": _plain(model.deviance),
            "null_deviance": _plain(model.deviances.null) if by_deviance else None,
            "deviance_explained": _plain(overview.r_squared[0]) if by_deviance else None,
            "dispersion": _plain(model.dispersion),
            "ar1": _plain(errors.ar1),
            "ar1_step": None if errors.ar1 is None else _plain(errors.step),
            "sigmas": None if sigmas is None else {str(key): _plain(value) for key, value in sigmas.items()},
            "score": _plain(model.score),
            "converged": bool(model.search.converged),
            "coefficients": _records(tables.coefficients(overview).frame),
            "terms": _records(pd.concat([overview.terms, overview.tests], axis=1)),
            "subspaces": _records(overview.subspaces),
            "draws": overview.draws,
            "seed": overview.seed,
            "notes": list(model.notes),
        }


def as_text(blocks: Sequence[Sequence[str]], notes: Sequence[str]) -> str:
    """Blocks of lines and then the notes, safe to print."""
    noted = [line for note in notes for line in wrapped(note, "- ", "  ")]
    return "\n\n".join(printable(*block) for block in [*blocks, noted and ["Notes:", *noted]] if block)


def wrapped(paragraph: str, first: str = "", later: str = "") -> list[str]:
    return textwrap.wrap(printable(paragraph), WIDTH, initial_indent=first, subsequent_indent=later)


def rows_used(model: Model) -> str:
    dropped = model.observed.dropped
    several = len(dropped.by_column) > 1
    gaps = listing(f"{name} ({count:,})" if several else name for name, count in dropped.by_column.items())
    reasons = [
        f"{count:,} dropped for {reason}"
        for count, reason in ((dropped.missing, f"gaps in {gaps}"), (dropped.zero_weight, "a zero weight"))
        if count
    ]
    return f"{model.n:,} used, {'; '.join(reasons) or 'none dropped'}"


def _plain(value: Any) -> Any:
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    return value


def _label(label: Any) -> Any:
    return _plain(label) if isinstance(label, str | int | float) else str(label)


def _records(frame: pd.DataFrame) -> list[dict[str, Any]]:
    return [
        {key: _plain(value) for key, value in row.items()} for row in frame.reset_index().to_dict("records")
    ]


def _stars(p_value: float) -> str:
    return next((stars for limit, stars in _STARS if p_value <= limit), "")


def _width(text: str) -> int:
    """The columns that text takes in a terminal."""
    return sum(1 + (unicodedata.east_asian_width(c) in "WF") - bool(unicodedata.combining(c)) for c in text)


def table_lines(table: tables.Table, marks: Sequence[str] = (), after: int | None = None) -> list[str]:
    """Aligned columns, with `marks` following the column numbered `after`, or the last."""
    cells = [
        ["", *(column.heading for column in table.columns)],
        *([label, *row] for label, row in table.rows),
    ]
    cells = [list(map(printable, row)) for row in cells]
    widths = [max(map(_width, column)) for column in zip(*cells, strict=True)]
    lines, marked = [], after or len(table.columns)
    for row, mark in zip(cells, ["", *(marks or [""] * len(table))], strict=False):
        gaps = [" " * (width - _width(cell)) for width, cell in zip(widths, row, strict=True)]
        padded = [row[0] + gaps[0], *(gap + cell for gap, cell in zip(gaps[1:], row[1:], strict=True))]
        padded[marked] += f" {mark:<3}"
        lines.append("  ".join(padded).rstrip())
    if table.groups:
        heading, start = " " * widths[0], 1
        for name, count in table.groups:
            heading += (
                "  " + f" {name} ".center(sum(widths[start : start + count]) + 2 * count - 2, "-") + " " * 4
            )
            start += count
        lines.insert(0, heading.rstrip())
    return lines + [f"… and {table.hidden:,} more"] * bool(table.hidden)
