"""The words and tables about a function recovered from indirect observations."""

import pandas as pd

from gss_py.inference.components import estimate_table, smoothing_series
from gss_py.problems.indirect.record import NonlinearRecord, RecoveryRecord
from gss_py.report import assumptions
from gss_py.report.numbers import approximate, counted, fixed, number, p_value, rough, whole
from gss_py.report.outline import Outline, Statistic
from gss_py.report.prose import var
from gss_py.report.tables import ReportTable, TableColumn
from gss_py.report.wording import Wording

_PARAMETERS = (
    TableColumn("estimate", "Estimate", number),
    TableColumn("se", "Std. error", number, "allowing for the uncertainty of the function"),
    TableColumn("lower", "Lower 95%", number),
    TableColumn("upper", "Upper 95%", number),
    TableColumn("p_value", "p-value", p_value, "from a t test that it is zero"),
)
_EIGENVALUES = (
    TableColumn(
        "eigenvalue", "Eigenvalue", rough, "how strongly this direction of the function reaches the data"
    ),
    TableColumn(
        "signal_to_noise", "Signal/noise", rough, "its expected variance in the data, over that of the noise"
    ),
    TableColumn("kept", "Kept", fixed, "the share of it that the smoothing keeps, before any constraints"),
    TableColumn("z", "|z|", rough, "the size of the data along it, over σ: about 1 for noise alone"),
)
_MOST_DIRECTIONS = 15


def parameter_table(record: NonlinearRecord) -> pd.DataFrame:
    model, parameters = record.model, record.parameters
    own = parameters.covariance.diagonal()
    variance = model.posterior.variance(parameters.rows) + own
    least = model.least_variance(parameters.rows) + model.guarded_sigma**2 * own
    table = estimate_table(model, list(parameters.names), parameters.estimate(model), variance, least)
    return table.rename_axis("parameter")


def outline(record: RecoveryRecord) -> Outline:
    model, wording = record.model, Wording(record.model)
    values = {
        "formula": model.design.formula.text,
        "method": model.scoring.method,
        "nobs": len(record.observed),
        "edf": record.edf,
        "pieces": record.pieces,
        "sigma": model.sigma,
        "score": model.score,
        "converged": model.search.converged,
        "smoothing": smoothing_series(model, record.spent),
        "quadrature_error": record.quadrature_error,
    }
    statistics = [
        Statistic("Observations", whole(len(record.observed))),
        Statistic("Pieces of information", whole(record.pieces), "independent, and above the noise"),
        Statistic("Degrees of freedom", fixed(record.edf), "the trace of the influence matrix"),
        Statistic("Error s.d.", number(model.sigma), "at weight 1" * model.observed.weighted),
        Statistic(wording.score, number(model.score)),
    ]
    tables, method = {}, [f"{wording.smoothing} {assumptions.errors(wording)}"]
    if isinstance(record, NonlinearRecord):
        title, values["iterations"] = "A nonlinear model", record.steps
        tables["Parameters"] = ReportTable("parameters", parameter_table(record), _PARAMETERS)
        method.append(
            f"The fit took {counted(record.steps, 'damped Gauss–Newton step')}. The smoothing, the intervals "
            "and the eigenvalues are those of the model linearised about the estimate."
        )
    else:
        title = "An inverse problem"
    shown = min(record.pieces + 3, _MOST_DIRECTIONS)
    tables["Leading eigenvalues"] = ReportTable("eigenvalues", record.eigenvalues, _EIGENVALUES, shown)
    method.append(
        "Intervals are Bayesian, and cover on average over the region. Where the data say little, they "
        "rest on the assumption that the function is as smooth there as elsewhere."
    )
    method += filter(None, [assumptions.under_constraints(model)])
    return Outline(
        title=f"{title} for {record.name}({', '.join(record.space.columns)})",
        formula=model.design.formula.text,
        statistics=statistics,
        findings=_findings(record),
        tables=tables,
        values=values,
        method=method,
    )


def _findings(record: RecoveryRecord) -> list[str]:
    name, found, held = var(record.name), record.sensitivity, record.model.is_constrained
    findings = [
        f"The {len(record.observed):,} observations hold about "
        f"{counted(record.pieces, 'independent piece')} of information. Any finer detail of {name} is lost "
        f"in the noise, and is filled in by smoothness{' and the constraints' * held}.",
        *filter(None, [assumptions.constraints(record.model)]),
    ]
    if held and record.model.tuning.free(record.model.problem).any():
        findings.append(
            f"Under constraints, very different amounts of smoothing can predict the observations equally "
            f"well and yet differ in {name}. Trust the features that stay when the smoothing is varied."
        )
    if found is not None:
        findings.append(
            f"Other amounts of smoothing that the data support as well would change {name} by up to "
            f"{approximate(found.change)}, as a root mean square over its region."
        )
    if record.quadrature_error:
        findings.append(
            f"Taking the integrals on another mesh changes no fitted value by more than "
            f"{approximate(record.quadrature_error)}."
        )
    return findings
