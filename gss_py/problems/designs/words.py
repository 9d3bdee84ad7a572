"""What a design says of itself."""

from functools import partial

import numpy as np
import pandas as pd

from gss_py.problems.designs.record import PlanRecord
from gss_py.report.numbers import counted, number, percent, whole
from gss_py.report.outline import Outline, Statistic
from gss_py.report.tables import ReportTable, TableColumn

_TARGETS = {
    "function": "the mean variance of the function over the domain",
    "integral": "the variance of the integral over the domain",
    "functional": "the mean variance of the target",
}
_SOURCES = {
    "fit": "Variances are those of the fit's posterior on the link scale, given its smoothing and its σ. New "
    "observations are taken to be independent, and as precise as the fit expects at their places.",
    "noisy": "Variances are multiples of the error variance σ², for the smoothing that was given.",
    "exact": "Observations are taken to be exact. Variances are under the prior whose covariance is the "
    "reproducing kernel, so only their ratios have meaning.",
}


def outline(record: PlanRecord) -> Outline:
    new, errors = len(record.new), record.errors
    statistics = [
        *(
            Statistic(f"{status.capitalize()} points", whole(len(own)))
            for status, own in record.groups.items()
        ),
        Statistic("Variance", number(record.variance), _TARGETS[record.target]),
    ]
    if errors is not None:
        statistics.append(
            Statistic("Worst-case error", number(errors.max()), "of the weights, at a penalty of 1")
        )
    return Outline(
        title="Sampling plan"
        if new
        else "Optimal quadrature"
        if errors is not None
        else "Assessment of points",
        formula=record.space,
        statistics=statistics,
        findings=_findings(record),
        tables={"Points": _table(record)},
        values={
            "space": record.space,
            "target": record.target,
            "variance": record.variance,
            "variance_before": record.variance_before,
            "worst_case_error": errors if errors is None or len(errors) > 1 else errors[0],
        },
        method=[
            _SOURCES[record.source],
            *[
                "Points were added one at a time, exchanged with other candidates, and then, if they were "
                "free to, moved to a local minimum. Another design may be slightly better."
            ]
            * bool(new),
            *["The weights apply the target to the spline that fits the points (Wahba 1990, section 12.2)."]
            * (errors is not None),
        ],
    )


def _findings(record: PlanRecord) -> list[str]:
    status = "new" if len(record.new) else "given"
    count = len(record.new) or len(record.given)
    subject = counted(count, f"{status} point") if count else "rows that were fitted"
    measure, before, after = _TARGETS[record.target], record.variance_before, record.variance
    change = f"is {number(after)}"
    if count and 0 < before < np.inf:
        change = f"falls by {percent(1 - after / before)}, from {number(before)} to {number(after)}"
    findings = [f"With the {subject}, {measure} {change}.", f"The domain is {record.domain}."]
    if record.errors is not None:
        estimated = "the target" if record.target == "functional" else "the integral"
        findings.append(
            f"The weights estimate {estimated}. They are exact for the unpenalised functions, and for any "
            f"other they err by at most {number(record.errors.max())} times the square root of its "
            f"penalty{', apart from noise' * (record.source != 'exact')}."
        )
    return findings


def _table(record: PlanRecord) -> ReportTable:
    frame = record.points
    if len(record.groups) > 1:
        frame = frame.reset_index(drop=True)
    columns = [
        TableColumn(name, name, partial(number, digits=5) if frame[name].dtype.kind == "f" else str)
        for name in frame
    ]
    extra: dict[str, object] = {}
    if len(record.groups) > 1:
        extra["Status"] = [status for status, own in record.groups.items() for _ in range(len(own))]
    if record.weights is not None and record.weights.shape[1] == 1:
        extra["Weight"] = record.weights.to_numpy()[:, 0]
    for heading, values in extra.items():
        key = heading.lower()
        while key in frame:
            key += "_"
        frame = frame.assign(**{key: values})
        columns.append(TableColumn(key, heading, number if heading == "Weight" else str))
    return ReportTable("points", frame.set_axis(pd.Index(list(map(str, frame.index)), name="row")), columns)
