"""Tables, formatted once for the text summary, the notebook and the page, and unrounded for CSV."""

import csv
import io
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gss_py.columns.queries import intercept_labels
from gss_py.inference.canonical import TESTS
from gss_py.inference.components import parametric_columns
from gss_py.inference.overview.tables import Overview
from gss_py.report.numbers import fixed, number, p_value, percent, ratio, rough, whole
from gss_py.report.prose import capital
from gss_py.report.scales import EffectScale

_MOST_ROWS = 60


@dataclass(frozen=True)
class TableColumn:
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
class ReportTable:
    """The frame's index labels the rows. A long table is cut short, except in its CSV.

    The last four fields are for the text summary alone. There a `caption` replaces the heading, and each row
    has one of the `marks` after the column numbered `marked`.
    """

    name: str
    frame: pd.DataFrame
    columns: Sequence[TableColumn]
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


def coefficients(overview: Overview) -> ReportTable:
    """Under a logit or a log link, each coefficient but the intercept is also given as a ratio."""
    model, frame, measure = overview.model, overview.coefficients, EffectScale.of(overview.model)
    test = "z" if np.isinf(model.limit_df) else "t"
    if model.design.random and model.options.vcov == "model":
        test = "Satterthwaite t"
    spread = "posterior standard deviation" if model.options.vcov == "model" else "sandwich standard error"
    columns = [
        TableColumn("estimate", "Estimate", number, f"the coefficient{measure.unit}, given the other terms"),
        TableColumn("se", "Std. error", number, f"its {spread}, given the smoothing"),
        TableColumn("lower", "Lower 95%", number),
        TableColumn("upper", "Upper 95%", number),
        TableColumn(
            "p_value", "p-value", p_value, f"from a {test} test that it is zero, not adjusted for other tests"
        ),
    ]
    first, count = (
        int(model.design.formula.intercept and model.likelihood.has_intercept),
        len(parametric_columns(model)),
    )
    parts = [EffectScale.of(model, k) for k in range(model.design.predictors)]
    if measure.ratio and count and all(own.ratio for own in parts):
        measure = measure if len({own.ratio for own in parts}) == 1 else replace(measure, ratio="ratio")
        sources = {"ratio": "estimate", "ratio_lower": "lower", "ratio_upper": "upper"}
        logarithms = frame.iloc[first : first + count + model.design.predictors - 1]
        logarithms = logarithms.drop(intercept_labels(model.design)[1:])
        with np.errstate(over="ignore"):
            frame = frame.assign(**{key: np.exp(logarithms[source]) for key, source in sources.items()})
        columns += [
            TableColumn("ratio", capital(measure.ratio), _ratio, "exp(estimate), followed by its 95% limits"),
            TableColumn("ratio_lower", "from", _ratio),
            TableColumn("ratio_upper", "to", _ratio),
        ]
    return ReportTable("coefficients", frame, columns)


def _ratio(value: float) -> str:
    return ratio(math.log(value) if value else -math.inf)


def proportionality(overview: Overview) -> ReportTable | None:
    if overview.survival is None or not len(table := overview.survival[2]):
        return None
    columns = [
        TableColumn(
            "statistic", "χ²", fixed, "the score test that the term's effect drifts with the rank of time"
        ),
        TableColumn("df", "df", whole),
        TableColumn("p_value", "p-value", p_value, "a small one speaks against proportional hazards"),
    ]
    return ReportTable("proportional-hazards", table, columns)


def sources(overview: Overview) -> ReportTable | None:
    """None unless each level of a column has its own error variance."""
    if (sigmas := overview.sigmas) is None:
        return None
    columns = [
        TableColumn("sigma", "Sigma", number, "the standard deviation of this source's errors"),
        TableColumn(
            "weight",
            "Weight",
            rough,
            "how much one of its rows counts, beside one of the most precise source",
        ),
    ]
    frame = sigmas.to_frame().assign(weight=(sigmas.min() / sigmas) ** 2)
    return ReportTable("sources", frame.rename_axis("source"), columns)


def variances(overview: Overview) -> ReportTable | None:
    """None without random effects."""
    if not overview.model.design.random:
        return None
    columns = [
        TableColumn("name", "Component", str, "a standard deviation between levels, or a correlation"),
        TableColumn("estimate", "Estimate", number),
        TableColumn("lower", "Lower 95%", number),
        TableColumn("upper", "Upper 95%", number),
    ]
    return ReportTable(
        "variance_components", overview.variances.drop(columns="term").set_index("group"), columns
    )


def terms(overview: Overview) -> ReportTable:
    size = "root mean square" if overview.model.is_version_1 else "standard deviation"
    columns = [
        TableColumn(
            "edf", "edf", fixed, "effective degrees of freedom: 1 for a straight line, more for a curve"
        ),
        TableColumn("norm", "Norm", number, f"the term's {size} over the data"),
        TableColumn("share", "Share", percent, "its part of the terms' summed variances"),
        TableColumn("concurvity", "Concurvity", fixed, "from 0 to 1, how well other terms could mimic it"),
    ]
    return ReportTable("terms", overview.terms, columns, None)


def tests(overview: Overview) -> ReportTable:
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
            columns.append(
                TableColumn(name + suffix, name, write, meaning, question, whole_row=name == "Holm")
            )
    return ReportTable("tests", overview.tests, columns, None)


def predictors(overview: Overview) -> ReportTable:
    columns = [
        TableColumn("importance", "Importance", percent, "the variance of all its terms, as a share"),
        TableColumn(
            "p_value",
            "p-value",
            partial(p_value, floor=overview.least_p_value),
            "from the GML test of all its terms together, not adjusted for other tests",
        ),
    ]
    return ReportTable("predictors", overview.variables, columns)


def subspaces(overview: Overview) -> ReportTable:
    columns = [
        TableColumn(
            "theta", "θ", rough, "the subspace's weight, with nλ = 1; zero means it was shrunk to nothing"
        ),
        TableColumn("smoothing", "λ/θ", rough, "its smoothing parameter"),
        TableColumn("rank", "Rank", whole, "the number of basis functions used"),
        TableColumn("edf", "edf", fixed),
        TableColumn("penalty", "Penalty", rough, "the roughness of its part of the fit"),
        TableColumn("sum_of_squares", "Sum of squares", rough, "the size of that part over the data"),
        TableColumn("left_out", "Left out", fixed, "about how many degrees of freedom the finite basis cost"),
    ]
    return ReportTable("subspaces", overview.subspaces, columns)
