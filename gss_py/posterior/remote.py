"""New rows that lie away from the data: what outside= does with them, and the warnings that they raise."""

from dataclasses import replace
from functools import reduce

import numpy as np

from gss_py.columns.queries import Query, over_rows
from gss_py.columns.sampling import with_extremes
from gss_py.columns.smooths import refuse_off_the_globe
from gss_py.data import NewRows, Rows
from gss_py.data.column import cite_rows
from gss_py.data.prediction import PairedRows
from gss_py.errors import DataError, FitError, either, listing, option, warn
from gss_py.formula import Expression
from gss_py.notes import Note
from gss_py.posterior.footprint import Footprint
from gss_py.posterior.model import Model
from gss_py.spaces.capped import uncapped
from gss_py.spaces.interval import Polynomials
from gss_py.spaces.margin import Margin
from gss_py.spaces.periodic import Periodic
from gss_py.spaces.regression_spline import RegressionSpline
from gss_py.spaces.sphere import Sphere

OUTSIDES = ("extend", "clamp", "nan", "raise")
# A standard error is wild beyond this multiple of the largest at the data, unless it is under the given share
# of the fit's own standard deviation, as it can be where there is little noise.
_WILD, _NEGLIGIBLE = 3.0, 0.1
_FOOTPRINT_ROWS, _ROWS_AT_ONCE = 20_000, 200


def with_footprint(model: Model) -> Model:
    rows = model.training_rows(option("outside"))
    rows = rows.take(with_extremes(rows, _FOOTPRINT_ROWS)[0])
    footprint, whole = Footprint.of(model.design, rows), Query.of(model.design)
    # Only remote rows are ever judged, so the data's own must be among the standards.
    remote = [found[:_ROWS_AT_ONCE] for found in footprint.remote(rows)]
    some, stands_for = with_extremes(rows, _ROWS_AT_ONCE)
    errors = _standard_errors(model, whole, rows.take(reduce(np.union1d, remote, some)))
    eta = model.posterior.values(replace(whole, offsets=()), rows.take(some))
    spread = np.cov(eta, aweights=stands_for, ddof=0) ** 0.5
    # Under a link, a lone far row can have no information, and then a standard error of any size.
    second, largest = np.sort(errors)[-2:]
    largest = min(largest, _WILD * second)
    limit = max(_WILD * largest, _NEGLIGIBLE * spread / model.sigma) if model.sigma else np.inf
    return model.observing(footprint=replace(footprint, limit=float(limit)))


def placed(model: Model, query: Query, new: NewRows, outside: str) -> NewRows:
    """The rows as `outside` wants them, with a warning for those still beyond a domain and for wild ones."""
    if outside != "extend":
        new = _within_range(model, query, new, outside)
    reported = _warn_beyond_domain(model, query, new)
    for name, filled in new.rows.gaps.items():
        reported |= filled
        text = f"{filled.sum():,} of {len(new.index):,} rows have a gap in {name}, which had none in the fit."
        if filled.any():
            warn(Note("unseen_gap", f"{text} Its terms are averaged over the data there."))
    is_whole = {*model.design.terms_of(0)} <= {*query.terms} and not query.derivative
    is_whole &= model.design.schema.variables.keys() <= new.rows.values.keys()
    if model.observed.footprint and is_whole and not isinstance(new.rows, PairedRows):
        _warn_wild(model, model.observed.footprint, new, reported)
    return new


def _sides(rows: Rows) -> list[Rows]:
    return [rows, rows.baseline] if isinstance(rows, PairedRows) else [rows]


def _ranges(model: Model, query: Query) -> dict[Expression, tuple[float, float]]:
    """Of the query's numbers and dates, but for those on a cycle or the sphere, which have no ends."""
    design, footprint = model.design, model.observed.footprint or with_footprint(model).observed.footprint
    assert footprint is not None
    return {
        variable: footprint.lines[variable.text].range
        for term in query.terms
        for j in design.components[term].members
        for variable in design.inputs[j]
        if design.schema.variables[variable.text].kind != "factor"
        and not _is_endless(uncapped(design.margins[j]))
    }


def _is_endless(margin: Margin) -> bool:
    return isinstance(margin, Periodic | Sphere) or (isinstance(margin, RegressionSpline) and margin.cyclic)


def _within_range(model: Model, query: Query, new: NewRows, outside: str) -> NewRows:
    ranges, rows, kept = _ranges(model, query), new.rows, np.ones(len(new.rows), dtype=bool)
    if outside == "clamp":
        if query.derivative:
            raise FitError(
                f"{option('outside', 'clamp')} makes the fit flat beyond the data, so it has no derivative "
                f"there to estimate. Use {option('outside', 'nan')}, or leave it out."
            )
        own, *baseline = (_clamped(model, ranges, side) for side in _sides(rows))
        return new._replace(rows=replace(own, baseline=baseline[0]) if baseline else own)  # type: ignore[call-arg]
    for side in _sides(rows):
        for variable, (low, high) in ranges.items():
            x = side.values[variable.text]
            beyond = (x < low) | (x > high)
            if outside == "raise" and beyond.any():
                decode = model.design.schema.variables[variable.text].decode
                first, last, *values = map(str, decode(np.append([low, high], x[beyond][:5])))
                raise DataError(
                    f"{variable.text} was fitted from {first} to {last}, and is beyond that in "
                    f"{cite_rows(rows.index, beyond, values)}. Leave those rows out, or give "
                    f"{option('outside', 'clamp')}, {option('outside', 'nan')} or "
                    f"{option('outside', 'extend')}."
                )
            kept &= ~beyond
    complete = new.complete.copy()
    complete[complete] = kept
    return NewRows(rows.take(kept), complete, new.index)


def _clamped(model: Model, ranges: dict[Expression, tuple[float, float]], rows: Rows) -> Rows:
    """A column that is itself a predictor is moved first, so that x and I(x**2) stay in step."""
    bare = {v.column: rows.columns[v.column].clip(*ends) for v, ends in ranges.items() if v.column}
    moved = replace(rows, columns={**rows.columns, **bare})
    values = {v.text: moved.evaluate(v, model.design.schema).clip(*ends) for v, ends in ranges.items()}
    return replace(rows, values={**rows.values, **values})


def _warn_beyond_domain(model: Model, query: Query, new: NewRows) -> np.ndarray:
    """Gives the rows that it warns of, as a mask."""
    design, beyond = model.design, np.zeros(len(new.rows), dtype=bool)
    members, crossed = {j for term in query.terms for j in design.components[term].members}, set()
    for side in _sides(new.rows):
        points = design.locations(side).points
        for j in members:
            if isinstance(uncapped(design.margins[j]), Sphere):
                refuse_off_the_globe(design.inputs[j], points[j])
            if (outside := design.margins[j].outside(points[j])).any():
                beyond |= outside
                crossed.add(j)
    if crossed:
        names = dict.fromkeys(variable.text for j in sorted(crossed) for variable in design.inputs[j])
        margins = [uncapped(design.margins[j]) for j in crossed]
        how = " as a polynomial (a straight line for m=2)" * all(isinstance(m, Polynomials) for m in margins)
        warn(
            Note(
                "extrapolated",
                f"{beyond.sum():,} of {len(new.index):,} rows lie outside the domain of {listing(names)}. "
                f"The fit is extrapolated there{how}, which the data cannot check. "
                f"For predictions and intervals, {option('outside', 'clamp')} holds it at the data's edge.",
            )
        )
    return beyond


def _warn_wild(model: Model, footprint: Footprint, new: NewRows, reported: np.ndarray) -> None:
    """A standard error costs far more than a prediction, so only remote rows get one.

    Where those are many, they are taken the most remote first, for as long as wild ones turn up.
    """
    # An interpolant has no error at the data, which is then no standard.
    if model.interpolates or not (queues := list(footprint.remote(new.rows))):
        return
    rows, whole, scales = new.rows, Query.of(model.design), model.design.schema.variables
    # The population level of a factor is uncertain by the user's own choice.
    skipped = reduce(
        np.logical_or, [rows.values[name] < 0 for name in scales if scales[name].levels], reported
    )
    queues, start, wild = [found[~skipped[found]] for found in queues], 0, np.empty(0, dtype=int)
    while len(some := reduce(np.union1d, [found[start : 2 * start + _ROWS_AT_ONCE] for found in queues])):
        some = some[_standard_errors(model, whole, rows.take(some)) > footprint.limit]
        if not len(some):
            break
        wild, start = np.union1d(wild, some), 2 * start + _ROWS_AT_ONCE
    if not len(wild):
        return
    example = rows.take(wild[:_ROWS_AT_ONCE])
    parts = [_standard_errors(model, Query((term,)), example) for term in whole.terms]
    labels = [model.design.components[term].label for term in np.unique(np.argmax(parts, axis=0))]
    warn(
        Note(
            "wild_prediction",
            f"{len(wild):,} of {len(new.index):,} rows lie where the data are too sparse for "
            f"{listing(labels)}, and their standard errors are far beyond those in the data. "
            f"Do not trust those predictions; {either('fit.interval', '--interval')} shows which they are. "
            "Refit with a skewed predictor inside log() or arcsinh(), without its far values, or without the "
            f"interaction. Beyond the data's range, give {option('outside', 'clamp')}.",
        )
    )


def _standard_errors(model: Model, query: Query, rows: Rows) -> np.ndarray:
    """On the link scale and over σ, (n,)."""
    posterior, query = model.posterior, replace(query, offsets=())

    def of_chunk(some: Rows) -> np.ndarray:
        part = posterior.functionals(query, some, True)
        return (posterior.variance(part.matrix) + part.left_out @ model.tail_theta).clip(0) ** 0.5

    return over_rows(of_chunk, rows, posterior.width)
