"""Checks that only a family or an estimated covariance needs. Each gives a note, or None."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from gss_py.columns.queries import Query
from gss_py.columns.sampling import spread, with_every_level, with_extremes
from gss_py.data import Rows
from gss_py.data.column import cite_rows
from gss_py.data.structure import SERIES, SOURCE
from gss_py.errors import listing
from gss_py.posterior import residuals
from gss_py.posterior.model import Model
from gss_py.posterior.prediction import functionals

_CHECKED_ROWS = 1000
_DISPERSION_ROWS = 20_000
_FALSE_ALARM = 5e-4
# A region at a bound is noted if the average rate would have put this many events in it.
_MISSING_EVENTS = 15
# An estimate has run off when its standard error on the link scale is above this, and above its own size.
_LOST_SE = 10.0
# Real separation needs few degrees of freedom. Beyond this many and this share, the criterion is suspect.
_FEW_EDF, _UNDERSMOOTHED = 6, 0.1


class Overdispersion(NamedTuple):
    """Pearson's χ² over its degrees of freedom, and the score test's p-value for a ratio above 1."""

    ratio: float
    p_value: float


def overdispersion(model: Model, most_rows: int = _DISPERSION_ROWS) -> Overdispersion | None:
    """None unless the family fixes the variance and the data could show more, as 0/1 outcomes cannot.

    Pearson's statistic is far from χ² for small counts, so the test is the score test for a random effect
    on each row, with Dean and Lawless's allowance for leverage.
    """
    likelihood, rows = model.likelihood, model.rows
    if rows is None or not likelihood.words.wider:
        return None
    chosen, spare = spread(len(rows), most_rows), 1 - model.edf / model.n
    rows, mean = rows.take(chosen), likelihood.mean(residuals.predictor(model, chosen))
    if (found := likelihood.excess_score(rows, mean, spare)) is None:
        return None
    weights = rows.all_weights
    ratio = np.mean((weights * (rows.y - mean)) ** 2 / (weights * likelihood.variance(mean)).clip(1e-12))
    return Overdispersion(
        float(ratio / max(spare, 1e-9)), float(ndtr(-found[0] / max(found[1], 1e-300) ** 0.5))
    )


def is_binary(model: Model) -> bool:
    """Whether every row at hand is a success or a failure."""
    edges = model.likelihood.edges
    return len(edges) == 2 and model.rows is not None and bool(np.isin(model.rows.y, edges).all())


def family_notes(model: Model) -> list[str | None]:
    return [_not_counts(model) or _overdispersed(model)]


def rough_counts(model: Model) -> str | None:
    """Where the family fixes the variance, curves can take up extra variation and so hide it from χ²."""
    if not model.likelihood.words.wider or not _is_rough(model, 0.5) or is_binary(model):
        return None
    near = _is_rough(model, 0.8)
    return (
        f"The fit {'nearly interpolates' if near else 'closely follows'} the data ({model.edf:.1f} degrees "
        f"of freedom for {model.n} rows). That is what overdispersion looks like under family "
        f"{model.likelihood.name}: try family={_wider_families(model)}."
    )


def _is_rough(model: Model, share: float) -> bool:
    """Whether the penalised parts use this share of the degrees of freedom that are open to them."""
    unpenalised = model.problem.null_size
    return model.edf - unpenalised > share * (model.n - unpenalised)


def _wider_families(model: Model) -> str:
    return " or ".join(map(repr, model.likelihood.words.wider))


def covariance_notes(model: Model) -> list[str | None]:
    errors, notes = model.errors, list[str | None]()
    rows = model.training_rows("diagnostics")
    series = len(np.unique(rows.structure[SERIES])) if SERIES in rows.structure else 1
    if model.options.ar1 == "estimate" and abs(errors.ar1 or 0) > 1 - min(0.01, series / model.n):
        lost = "a trend" if series == 1 else f"a trend or an effect of {model.options.groups}"
        notes.append(
            f"ar1 was estimated at {errors.ar1:.4f}: the errors wander like a random walk, so {lost} cannot "
            "be told from them, and sigma and the intercept mean little. Model the differences, or fix ar1=."
        )
    if errors.variances is not None:
        levels = model.design.schema.structure[SOURCE].levels
        if (tiny := np.flatnonzero(errors.variances < 1e-9 * errors.variances.max())).size:
            notes.append(
                f"The error variance of {listing(repr(levels[k]) for k in tiny)} in "
                f"{model.options.variance_by} was estimated as almost zero, so the fit passes through those "
                "rows. If they are not exact, merge that level with another, or give weights=."
            )
    return notes


def at_the_edge(model: Model) -> str | None:
    """Where all responses lie on a bound, the data bound the link from one side only."""
    family = model.likelihood
    if not family.edges:
        return None
    rows = model.training_rows("diagnostics")
    sampled, stands_for = with_extremes(rows, _CHECKED_ROWS)
    chosen = with_every_level(rows, model.design.schema, sampled)
    rows, mass = rows.take(chosen), np.ones(len(chosen))
    mass[chosen.searchsorted(sampled)] = stands_for
    part = functionals(model, Query.of(model.design), rows)
    eta = part.matrix @ model.posterior.coefficients + part.known
    mean, se = family.mean(eta), model.sigma * np.sqrt(model.posterior.variance(part.matrix))
    exposure = (
        1.0 if rows.offset is None or family.link.name != "log" else np.exp(rows.offset - rows.offset.mean())
    )
    typical = family.average * exposure / np.mean(exposure)
    sides = [(rows.response == edge, np.abs(mean - edge), np.abs(typical - edge)) for edge in family.edges]
    flagged, trials = np.zeros(len(rows), dtype=bool), mass * (1.0 if rows.weights is None else rows.weights)
    # A steep logistic curve is ordinary, and also has tails with one outcome.
    unsure = 2.0 if len(sides) > 1 else 0.6
    lost = (se > np.maximum(_LOST_SE, np.abs(eta - family.link(typical)))) & family.link.is_unitless
    for on_bound, distance, usual in sides:
        depth = np.log(usual / distance.clip(1e-300))
        # The deepest rows, for as long as every one of them is on the bound.
        run = depth > max(depth[~on_bound].max(initial=0.0), 1.0)
        missing = np.sum((trials * usual)[run])
        if family.floor or (missing > _MISSING_EVENTS and np.median(se[run]) > unsure):
            flagged |= run
        flagged |= run & lost
    if not flagged.any() and not family.floor:
        return None
    return _edge_note(model, rows, flagged)


def _edge_note(model: Model, rows: Rows, flagged: np.ndarray) -> str:
    name, where, options = model.design.formula.response.text, _region(model, rows, flagged), model.options
    chosen = options.df is None and model.tuning.free(model.problem).any()
    # Curves that follow overdispersed counts dive at every zero, which is no region of zeros.
    if chosen and options.method == "gml" and (note := rough_counts(model)):
        return note
    rough = model.edf > model.problem.null_size + _FEW_EDF and _is_rough(model, _UNDERSMOOTHED)
    if chosen and rough and options.method != "gml":
        return (
            f"The fit puts the mean of {name} at a bound {where}, and uses {model.edf:.1f} degrees of "
            f"freedom for {model.n} rows. method={options.method!r} may have smoothed too little, so that "
            f"the curves follow chance runs of one outcome. Use method='gml' before you trust this fit."
        )
    return model.likelihood.words.on_edge.format(name=name, where=where)


def _region(model: Model, rows: Rows, flagged: np.ndarray) -> str:
    """The flagged rows, by the one predictor that marks them out if there is one."""
    scales = model.design.schema.variables
    # Any few rows have their own values of a number, so a factor is the better account.
    for name in sorted(rows.values, key=lambda name: scales[name].kind != "factor") if flagged.any() else ():
        scale, values = scales[name], rows.values[name]
        if scale.kind == "factor":
            levels = np.unique(values[flagged])
            if flagged[np.isin(values, levels)].mean() > 0.9:
                return f"where {name} is {listing(map(repr, scale.decode(levels)))}"
            continue
        order = np.argsort(values, kind="stable")
        alike = np.split(order, np.flatnonzero(np.diff(np.asarray(rows.response)[order])) + 1)
        runs = [run for run in alike if flagged[run].any()]
        # Tied values are in no order, so a run says something only if it holds all the rows at its values.
        spans = [(values >= values[run[0]]) & (values <= values[run[-1]]) for run in runs[:4]]
        if len(runs) <= 3 and sum(map(len, runs)) > 0.9 * np.any(spans, axis=0).sum():
            ends = [scale.decode(values[[run[0], run[-1]]]) for run in runs]
            words = [[f"{end:.4g}" if scale.kind == "number" else str(end) for end in pair] for pair in ends]
            stretches = (first if first == last else f"from {first} to {last}" for first, last in words)
            return f"where {name} is {listing(stretches)}"
    return f"in a region that holds {cite_rows(rows.index, flagged)}" if flagged.any() else "in some region"


def _not_counts(model: Model) -> str | None:
    rows, family = model.training_rows("diagnostics"), model.likelihood
    if not family.is_discrete or family.is_quasi:
        return None
    rows = rows.take(spread(len(rows), _DISPERSION_ROWS))
    assert rows.response is not None

    def fractional(values: np.ndarray) -> np.ndarray:
        return np.abs(values - np.round(values)) > 1e-6

    faulty = fractional(rows.response)
    if rows.weights is not None:
        # Published proportions and rates are rounded.
        faulty &= (
            np.abs(rows.response * rows.weights - np.round(rows.response * rows.weights))
            > 0.005 * rows.weights
        )
    if not faulty.any():
        return None
    name = model.design.formula.response.text
    return (
        f"{name} is not a whole number of events in {cite_rows(rows.index, faulty)}, so the variance that "
        f"family {family.name} assumes, and with it the smoothing and the intervals, may be far off. "
        f"{family.words.fractions}."
    )


def _overdispersed(model: Model) -> str | None:
    found = overdispersion(model, 5 * _CHECKED_ROWS)
    if found is None or found.ratio < 1.25 or found.p_value > _FALSE_ALARM:
        return None
    return (
        f"Overdispersion: {model.design.formula.response.text} varies about {found.ratio:.3g} times as much "
        f"as family {model.likelihood.name} allows, so the fit is too rough, and tests and intervals are too "
        f"bold. Use family={_wider_families(model)}."
    )
