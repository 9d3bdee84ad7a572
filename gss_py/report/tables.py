"""Tables, formatted once for the text summary, the notebook and the page, and unrounded for CSV."""

import csv
import io
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gss_py.inference.canonical import TESTS
from gss_py.inference.overview.tables import Overview
from gss_py.report.numbers import fixed, number, p_value, percent, ratio, rough, whole
from gss_py.report.prose import capital
from gss_py.report.scales import Measure

_MOST_ROWS = 60


@dataclass(frozen=True)
class Column:
    """`write` gets the column's value or, for `whole_row`, the row as a mapping."""

    key: str
    heading: str
    write: Callable[[Any], str] = str
    meaning: str = ""
    group: str = ""
    whole_row: bool = False

    @property
    def is_text(self) -> bool:
        return self.write is str


@dataclass(frozen=True, eq=False)
class Table:
    """The frame's index labels the rows. A long table is cut short, except in its CSV.

    The last four fields are for the text summary alone. There a `caption` replaces the heading, and each row
    has one of the `marks` after the column numbered `marked`.
    """

    name: str
    frame: pd.DataFrame
    columns: Sequence[Column]
    most_rows: int | None = _MOST_ROWS
    caption: str = ""
    footnote: str = ""
    marks: Sequence[str] = ()
    marked: int | None = None

    def __len__(self) -> int:
        return len(self.frame)

    @property
    def corner(self) -> str:
        return str(self.frame.index.name).capitalize()

    @property
    def groups(self) -> list[tuple[str, int]]:
        """Headings that span several columns, with their widths."""
        names = [column.group for column in self.columns]
        return [(name, names.count(name)) for name in dict.fromkeys(names)] if any(names) else []

    @property
    def rows(self) -> list[tuple[str, list[str]]]:
        shown = self.frame.iloc[: self.most_rows]
        return [
            (str(label), [item.write(row if item.whole_row else row[item.key]) for item in self.columns])
            for label, row in zip(shown.index, shown.to_dict("records"), strict=True)
        ]

    @property
    def hidden(self) -> int:
        return len(self.frame) - len(self.frame.iloc[: self.most_rows])

    def csv(self) -> str:
        text = io.StringIO()
        frame = self.frame[[column.key for column in self.columns]]
        lines = [(frame.index.name, *frame.columns), *frame.itertuples(name=None)]
        csv.writer(text).writerows([_csv_cell(value) for value in line] for line in lines)
        return text.getvalue()


def _csv_cell(value: Any) -> Any:
    if isinstance(value, str):
        # A spreadsheet would run text that starts like a formula.
        return f"'{value}" if value.lstrip().startswith(("=", "+", "-", "@")) else value
    return "" if isinstance(value, float) and math.isnan(value) else value


def coefficients(overview: Overview) -> Table:
    """Under a logit or a log link, each coefficient but the intercept is also given as a ratio."""
    model, frame, measure = overview.model, overview.coefficients, Measure.of(overview.model)
    test = "z" if model.likelihood.scale is not None else "t"
    columns = [
        Column("estimate", "Estimate", number, f"the coefficient{measure.unit}, given the other terms"),
        Column("se", "Std. error", number, "its posterior standard deviation, given the smoothing"),
        Column("lower", "Lower 95%", number),
        Column("upper", "Upper 95%", number),
        Column(
            "p_value", "p-value", p_value, f"from a {test} test that it is zero, not adjusted for other tests"
        ),
    ]
    intercepts = int(model.design.formula.intercept)
    if measure.ratio and len(frame) > intercepts:
        sources = {"ratio": "estimate", "ratio_lower": "lower", "ratio_upper": "upper"}
        logarithms = frame.iloc[intercepts:]
        with np.errstate(over="ignore"):
            frame = frame.assign(**{key: np.exp(logarithms[source]) for key, source in sources.items()})
        columns += [
            Column("ratio", capital(measure.ratio), _ratio, "exp(estimate), followed by its 95% limits"),
            Column("ratio_lower", "from", _ratio),
            Column("ratio_upper", "to", _ratio),
        ]
    return Table("coefficients", frame, columns)


def _ratio(value: float) -> str:
    return ratio(math.log(value) if value else -math.inf)


def sources(overview: Overview) -> Table | None:
    """None unless each level of a column has its own error variance."""
    if (sigmas := overview.sigmas) is None:
        return None
    columns = [
        Column("sigma", "Sigma", number, "the standard deviation of this source's errors"),
        Column(
            "weight",
            "Weight",
            rough,
            "how much one of its rows counts, beside one of the most precise source",
        ),
    ]
    frame = sigmas.to_frame().assign(weight=(sigmas.min() / sigmas) ** 2)
    return Table("sources", frame.rename_axis("source"), columns)


def terms(overview: Overview) -> Table:
    columns = [
        Column("edf", "edf", fixed, "effective degrees of freedom: 1 for a straight line, more for a curve"),
        Column("norm", "Norm", number, "the term's root mean square over the data, without centring"),
        Column("share", "Share", percent, "its part of the terms' summed variances"),
        Column("concurvity", "Concurvity", fixed, "from 0 to 1, how well other terms could mimic it"),
    ]
    return Table("terms", overview.terms, columns, None)


def tests(overview: Overview) -> Table:
    meanings = {
        "LMP": "the locally most powerful test, best against a small, smooth effect",
        "GCV": "asks whether the term lowers the cross-validation score by more than chance",
        "GML": "the likelihood ratio test, a good choice in general",
        "Holm": "the GML p-value, adjusted for the number of terms tested",
    }
    simulated = partial(p_value, floor=overview.least_p_value)

    def adjusted(suffix: str, row: dict[str, float]) -> str:
        value = row["Holm" + suffix]
        return p_value(value, value if row["GML" + suffix] <= overview.least_p_value else 0.0)

    questions = [("", "Is it absent?")]
    if overview.model.design.subspaces:
        questions.append(("_parametric", "Is it only parametric?"))
    columns = []
    for suffix, question in questions:
        for name in (*TESTS, "Holm"):
            write = partial(adjusted, suffix) if name == "Holm" else p_value if name == "LMP" else simulated
            meaning = "" if suffix else meanings[name]
            columns.append(Column(name + suffix, name, write, meaning, question, whole_row=name == "Holm"))
    return Table("tests", overview.tests, columns, None)


def subspaces(overview: Overview) -> Table:
    columns = [
        Column(
            "theta", "θ", rough, "the subspace's weight, with nλ = 1; zero means it was shrunk to nothing"
        ),
        Column("smoothing", "λ/θ", rough, "its smoothing parameter"),
        Column("rank", "Rank", whole, "the number of basis functions used"),
        Column("edf", "edf", fixed),
        Column("penalty", "Penalty", rough, "the roughness of its part of the fit"),
        Column("sum_of_squares", "Sum of squares", rough, "the size of that part over the data"),
        Column("left_out", "Left out", fixed, "about how many degrees of freedom the finite basis cost"),
    ]
    return Table("subspaces", overview.subspaces, columns)
