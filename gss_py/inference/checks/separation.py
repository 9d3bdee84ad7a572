"""Regions where every response lies on a bound of the mean."""

import numpy as np

from gss_py.columns.queries import Query
from gss_py.columns.sampling import with_every_level, with_extremes
from gss_py.data import Rows
from gss_py.data.column import cite_rows
from gss_py.errors import listing, option
from gss_py.inference.checks.dispersion import is_rough, rough_counts
from gss_py.notes import Note
from gss_py.posterior.model import Model
from gss_py.posterior.prediction import functionals

_CHECKED_ROWS = 1000
# A region at a bound is noted if the average rate would have put this many events in it.
_MISSING_EVENTS = 15
# An estimate has run off when its standard error on the link scale is above this, and above its own size.
_LOST_SE = 10.0
# Real separation needs few degrees of freedom. Beyond this many and this share, the criterion is suspect.
_FEW_EDF, _UNDERSMOOTHED = 6, 0.1


def separation_note(model: Model) -> Note | None:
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
    lost = (se > np.maximum(_LOST_SE, np.abs(eta - family.predictor(typical)))) & family.link.is_unitless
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


def _edge_note(model: Model, rows: Rows, flagged: np.ndarray) -> Note:
    name, where, options = model.design.formula.response.text, _region(model, rows, flagged), model.options
    chosen = options.df is None and model.tuning.free(model.problem).any()
    # Curves that follow overdispersed counts dive at every zero, which is no region of zeros.
    if chosen and options.method == "gml" and (note := rough_counts(model)):
        return note
    if chosen and follows_runs(model) and options.method != "gml":
        return Note(
            "undersmoothed",
            f"The fit puts the mean of {name} at a bound {where}, and uses {model.edf:.1f} degrees of "
            f"freedom for {model.n} rows. {option('method', options.method)} may have smoothed too little, "
            f"so that the curves follow chance runs of one outcome. Use {option('method', 'gml')} before "
            "you trust this fit.",
        )
    return Note("separation", model.likelihood.words.on_edge.format(name=name, where=where))


def follows_runs(model: Model) -> bool:
    """Whether the fit is too rough for its bounds to be put down to real separation."""
    return model.edf > model.problem.null_size + _FEW_EDF and is_rough(model, _UNDERSMOOTHED)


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
