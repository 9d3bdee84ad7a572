"""A density in words and tables."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from gss_py.errors import listing
from gss_py.problems.densities.features import DRAWS, Features
from gss_py.problems.densities.log_spline import LogSpline
from gss_py.report.numbers import counted, fixed, number, p_phrase, p_value, position, whole
from gss_py.report.outline import Outline, Statistic
from gss_py.report.prose import var
from gss_py.report.tables import ReportTable, TableColumn

_SHARES = np.array([0.025, 0.25, 0.5, 0.75, 0.975])
_LEAST_P = 1 / (DRAWS + 1)


def outline(features: Features, formula: str) -> Outline:
    record, shape = features.record, features.shape
    quantiles = np.array([features.quantile(j, _SHARES) for j in range(len(record.names))])
    statistics = [
        Statistic(
            "Observations",
            whole(features.nobs) if features.nobs % 1 == 0 else number(features.nobs),
            _source(features),
        ),
        Statistic("edf", fixed(features.edf), "effective degrees of freedom: more for a more detailed shape"),
    ]
    tables = {"Quantiles": _quantile_table(features, quantiles)}
    if len(record.names) > 1:
        tables["Dependence"] = _dependence_table(features)
    if record.from_histogram:
        tables["Bins"] = _bin_table(features)
    return Outline(
        title="Histospline" if record.from_histogram else f"Density of {listing(record.names)}",
        formula=formula,
        statistics=statistics,
        findings=[
            *_dependence(features),
            *map(partial(_spread, features), *zip(*enumerate(quantiles), strict=True)),
        ],
        tables=tables,
        values={
            "formula": formula or None,
            "variables": record.names,
            "nobs": features.nobs,
            "ndropped": record.dropped,
            "edf": features.edf,
            "converged": shape.model.search.converged if isinstance(shape, LogSpline) else True,
            "domain": {
                name: features.decoded(j, shape.axes[j].support) for j, name in enumerate(record.names)
            },
            "modes": features.decoded(0, features.modes),
        },
        method=list(_method(features)),
        call=record.call,
    )


def _source(features: Features) -> str:
    if features.record.from_histogram:
        return f"in {counted(features.shape.cells.counts.size, 'bin')}"
    return f"{features.record.dropped:,} more dropped for gaps" if features.record.dropped else "none dropped"


def _spread(features: Features, which: int, quantiles: np.ndarray) -> str:
    axis, name = features.shape.axes[which], var(features.record.names[which])
    at = partial(position, features.view(which))
    low, lower, median, upper, high = map(at, quantiles)
    sentences = [
        f"The median of {name} is {median}. Half lies from {lower} to {upper}, and 95% from {low} to {high}."
    ]
    if axis.periodic:
        sentences = [f"{name} is a cycle from {at(axis.support[0])} to {at(axis.support[1])}."]
    if len(modes := features.modes):
        count = "one distinct peak" if len(modes) == 1 else f"{len(modes)} distinct peaks"
        sentences.append(f"The density has {count}, near {listing(map(at, modes), 8)}.")
    if ends := [at(end) for end, found in zip(axis.support, axis.found, strict=True) if found]:
        sentences.append(
            f"The sample stops abruptly, so the density was taken to end at {listing(ends)}. Give "
            "domain= if you know where it does."
        )
    return " ".join(sentences)


def _dependence(features: Features) -> Iterator[str]:
    names = [var(name) for name in features.record.names]
    for (j, k), row in features.dependence.iterrows():
        pair = f"{names[j]} and {names[k]}"
        given = "".join(f" given {name}" for i, name in enumerate(names) if i not in (j, k))
        correlation = f"Their rank correlation is {fixed(round(row['rank_correlation'], 2) + 0.0)}."
        evidence = p_phrase(row["GML"], _LEAST_P)
        if not row["modelled"]:
            yield f"The formula takes {pair} to be independent{given}."
        elif np.isnan(row["GML"]):
            yield f"{pair} share a surface, whose dependence cannot be tested apart. {correlation}"
        elif row["GML"] <= 0.05:
            yield f"{pair} are dependent{given} ({evidence}). {correlation}"
        else:
            yield f"The data do not show that {pair} are dependent{given} ({evidence}). {correlation}"


def _quantile_table(features: Features, quantiles: np.ndarray) -> ReportTable:
    keys, views = [f"{share:.1%}".replace(".0", "") for share in _SHARES], range(len(quantiles))
    rows = [features.decoded(j, quantiles[j]) for j in views]
    frame = pd.DataFrame(rows, pd.Index(features.record.names, name="variable"), keys)
    written = {
        value: position(features.view(j), x)
        for j in views
        for value, x in zip(rows[j], quantiles[j], strict=True)
    }
    return ReportTable("quantiles", frame, [TableColumn(key, key, written.__getitem__) for key in keys])


def _dependence_table(features: Features) -> ReportTable:
    names, frame = features.record.names, features.dependence
    frame = frame.set_axis(pd.Index([f"{names[j]}, {names[k]}" for j, k in frame.index], name="pair"))
    simulated = partial(p_value, floor=_LEAST_P)
    columns = [
        TableColumn(
            "rank_correlation",
            "Rank correlation",
            fixed,
            "of the estimated density; dependence need not show in it",
        ),
        TableColumn(
            "LMP", "LMP", p_value, "the p-value of the test that is best against weak, smooth dependence"
        ),
        TableColumn("GCV", "GCV", simulated, "that of the test by estimated risk"),
        TableColumn("GML", "GML", simulated, "that of the likelihood ratio test, a good choice in general"),
    ]
    return ReportTable("dependence", frame, columns)


def _bin_table(features: Features) -> ReportTable:
    shape = features.shape
    [edges], counts = shape.cells.edges, shape.cells.counts
    fitted = np.diff(shape.masses.cdf(shape.axes[0].to_u(edges)[:, None])).clip(0) * counts.sum()
    frame = pd.DataFrame({"from": edges[:-1], "to": edges[1:], "observed": counts, "fitted": fitted})
    # Enough digits to tell the nearest edges apart.
    finite = shape.cells.finite_edges
    digits = int(np.log10(np.abs(finite).max() / np.diff(finite).min())) + 4
    columns = [
        *(TableColumn(key, key.capitalize(), f"{{:.{max(digits, 6)}g}}".format) for key in ("from", "to")),
        TableColumn("observed", "Observed", whole if (counts % 1 == 0).all() else number),
        TableColumn("fitted", "Fitted", number, "the density's area over the bin, times the total"),
    ]
    return ReportTable("bins", frame.set_axis(pd.RangeIndex(1, len(frame) + 1, name="bin")), columns)


def _method(features: Features) -> Iterator[str]:
    shape = features.shape
    if not isinstance(shape, LogSpline):
        yield (
            "The density is continuous, non-negative and quadratic within each bin, and gives every bin "
            "exactly its share. Its slope is as small as that allows. It keeps the histogram's noise, and "
            "its limits show that noise alone."
        )
        return
    df = shape.model.options.df
    yield (
        "The logarithm of the density is a smoothing spline, which balances the likelihood of the counts in "
        f"{counted(shape.cells.counts.size, 'cell')} against roughness. "
        + (
            f"Its smoothing was set to give {df:g} degrees of freedom. "
            if df
            else "GML chose the smoothing. "
        )
        + "Intervals are Bayesian, given the smoothing, and cover the true density on average over the data."
    )
    for name in shape.model.design.formula.shapes:
        yield f"The density is held to be {name}, and the intervals take that as true."
    if warped := [
        var(name) for name, axis in zip(features.record.names, shape.axes, strict=True) if axis.warp
    ]:
        yield f"To suit long tails, the spline works on the inverse hyperbolic sine of {listing(warped)}."
    if any(np.isfinite(axis.plateau).any() for axis in shape.axes):
        yield "Beyond the sample the tails are assumed to fall like a normal's, on the spline's scale."
