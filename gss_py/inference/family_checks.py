"""Checks that only a family or an estimated covariance needs. Each gives a note, or None."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from gss_py.columns.sampling import spread, with_every_level, with_extremes
from gss_py.data import Rows
from gss_py.data.column import cite_rows
from gss_py.data.structure import SERIES, SOURCE
from gss_py.errors import listing
from gss_py.posterior import residuals
from gss_py.posterior.model import Model
from gss_py.posterior.prediction import Query, functionals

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
    family, rows = model.family, model.rows
    if rows is None or family.name not in ("binomial", "poisson"):
        return None
    chosen = spread(len(rows), most_rows)
    rows, mean = rows.take(chosen), family.mean(residuals.predictor(model, chosen))
    assert rows.response is not None
    trials, y = np.ones(len(rows)) if rows.weights is None else rows.weights, rows.response
    count, variance = trials * y, trials * family.variance(mean)
    if family.name == "binomial" and not ((y > 0) & (y < 1) & (trials > 1)).any():
        return None
    spare = 1 - model.edf / model.n
    squares = (count - trials * mean) ** 2
    if family.name == "poisson":
        score, information = np.sum(squares - count + (1 - spare) * variance), 2 * variance @ variance
    else:
        expected = spare * variance + (count - trials * mean) * (1 - 2 * mean)
        score = np.sum(squares - expected)
        information = 2 * np.sum(variance**2 * (1 - 1 / trials).clip(0))
    ratio = np.mean(squares / variance.clip(1e-12)) / max(spare, 1e-9)
    return Overdispersion(float(ratio), float(ndtr(-score / np.sqrt(max(information, 1e-300)))))


def family_notes(model: Model) -> list[str | None]:
    return [_not_counts(model) or _overdispersed(model)]


def rough_counts(model: Model) -> str | None:
    """Where the family fixes the variance, curves can take up extra variation and so hide it from χ²."""
    if model.family.scale is None or not model.family.is_discrete or not _is_rough(model, 0.5):
        return None
    rows = model.training_rows("diagnostics")
    if model.family.name == "binomial" and np.isin(np.asarray(rows.response), (0, 1)).all():
        return None
    near = _is_rough(model, 0.8)
    return (
        f"The fit {'nearly interpolates' if near else 'closely follows'} the data ({model.edf:.1f} degrees "
        f"of freedom for {model.n} rows). That is what overdispersion looks like under family "
        f"{model.family.name}: try family={_wider_families(model)}."
    )


def _is_rough(model: Model, share: float) -> bool:
    """Whether the penalised parts use this share of the degrees of freedom that are open to them."""
    unpenalised = model.problem.null_size
    return model.edf - unpenalised > share * (model.n - unpenalised)


def _wider_families(model: Model) -> str:
    if model.family.name == "binomial":
        return "'quasibinomial'"
    return "'negative_binomial' or 'quasipoisson'" if model.family.name == "poisson" else "'quasipoisson'"


def covariance_notes(model: Model) -> list[str | None]:
    errors, notes = model.errors, list[str | None]()
    assert errors is not None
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
    likelihood, family = model.likelihood, model.family
    if likelihood is None or not family.reaches_zero:
        return None
    rows = model.training_rows("diagnostics")
    sampled, stands_for = with_extremes(rows, _CHECKED_ROWS)
    chosen = with_every_level(rows, model.design.schema, sampled)
    rows, mass = rows.take(chosen), np.ones(len(chosen))
    mass[chosen.searchsorted(sampled)] = stands_for
    part = functionals(model, Query.of(model.design), rows)
    eta = part.matrix @ model.solution.coefficients + part.known
    mean, se = family.mean(eta), model.sigma * np.sqrt(model.solution.variance(part.matrix))
    exposure = (
        1.0 if rows.offset is None or family.link != "log" else np.exp(rows.offset - rows.offset.mean())
    )
    typical = likelihood.average * exposure / np.mean(exposure)
    sides = [(rows.response == 0, mean, typical)]
    if family.distribution == "binomial":
        sides.append((rows.response == 1, 1 - mean, 1 - typical))
    flagged, trials = np.zeros(len(rows), dtype=bool), mass * (1.0 if rows.weights is None else rows.weights)
    # A steep logistic curve is ordinary, and also has tails with one outcome.
    unsure = 2.0 if family.distribution == "binomial" else 0.6
    lost = (se > np.maximum(_LOST_SE, np.abs(eta - family.link_of(typical)))) & (family.power is None)
    for on_bound, distance, usual in sides:
        depth = np.log(usual / distance.clip(1e-300))
        # The deepest rows, for as long as every one of them is on the bound.
        run = depth > max(depth[~on_bound].max(initial=0.0), 1.0)
        missing = np.sum((trials * usual)[run])
        if likelihood.cushion or (missing > _MISSING_EVENTS and np.median(se[run]) > unsure):
            flagged |= run
        flagged |= run & lost
    if not flagged.any() and not likelihood.cushion:
        return None
    return _edge_note(model, rows, flagged)


def _edge_note(model: Model, rows: Rows, flagged: np.ndarray) -> str:
    assert model.likelihood is not None and rows.response is not None
    name, kept = model.design.formula.response.text, ""
    if model.likelihood.cushion:
        kept = " To keep the estimates finite, one average observation was spread over the rows."
    where, options = _region(model, rows, flagged), model.options
    chosen = options.df is None and model.tuning.free(model.problem).any()
    # Curves that follow overdispersed counts dive at every zero, which is no region of zeros.
    if chosen and options.method == "gml" and (note := rough_counts(model)):
        return note
    rough = model.edf > model.problem.null_size + _FEW_EDF and _is_rough(model, _UNDERSMOOTHED)
    if chosen and rough and options.method != "gml":
        return (
            f"The fit puts the mean of {name} at a bound {where}, and uses {model.edf:.1f} degrees of "
            f"freedom for {model.n} rows. method={options.method!r} may have smoothed too little, so that "
            f"the curves follow chance runs of one outcome.{kept} Use method='gml' before you trust this fit."
        )
    if model.family.distribution == "binomial":
        return (
            f"Perfect separation: {name} has only one outcome {where}, so the data cannot say how near 0 or "
            f"1 its probability is there.{kept} Trust the probabilities, but not the size or the standard "
            "error of effects on the link scale. Merge rare levels, or drop the term that gives the "
            "outcome away."
        )
    return (
        f"{name} is zero in every row {where}, so the data cannot say how near zero its mean is there.{kept} "
        "Trust the means, but not the size or the standard error of effects on the link scale. Merge rare "
        "levels, or leave out a region where zeros are certain."
    )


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
    rows, family = model.training_rows("diagnostics"), model.family
    if not family.is_discrete or family.scale is None:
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
    if family.name == "binomial":
        remedy = "Give the numbers of trials as weights=, or use family='quasibinomial'"
    else:
        remedy = "For a rate, model the count with an offset; for an amount, use family='quasipoisson'"
    return (
        f"{name} is not a whole number of events in {cite_rows(rows.index, faulty)}, so the variance that "
        f"family {family.name} assumes, and with it the smoothing and the intervals, may be far off. "
        f"{remedy}."
    )


def _overdispersed(model: Model) -> str | None:
    found = overdispersion(model, 5 * _CHECKED_ROWS)
    if found is None or found.ratio < 1.25 or found.p_value > _FALSE_ALARM:
        return None
    return (
        f"Overdispersion: {model.design.formula.response.text} varies about {found.ratio:.3g} times as much "
        f"as family {model.family.name} allows, so the fit is too rough, and tests and intervals are too "
        f"bold. Use family={_wider_families(model)}."
    )
