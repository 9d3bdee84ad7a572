"""Rows far from the fit that the others give.

Outliers inflate σ̂, so residuals are judged on a robust scale. A fit can also hide them by bending. Only where
there is a sign of that is the model fitted again, on the checks' sample without the suspects.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from gss_py.columns.queries import Query
from gss_py.columns.sampling import with_every_level
from gss_py.data import Rows, Training
from gss_py.data.column import cite_rows
from gss_py.data.source import Resident
from gss_py.errors import GssError, collected_warnings, listing
from gss_py.fitting.regression import fit_model
from gss_py.inference.checks.codes import CODES, MissingCode
from gss_py.inference.checks.sample import Residuals
from gss_py.inference.checks.tails import (
    FAR,
    SAMPLED_EXTREMES,
    far_values,
    middle,
    robust_scale,
    standing_apart,
)
from gss_py.notes import Note
from gss_py.options import Options
from gss_py.posterior.model import Model
from gss_py.posterior.prediction import functionals, predict
from gss_py.posterior.streaming import with_rows

# The end of an honest tail is named only if this few rows double σ̂, or one has a Cook's distance above 1.
_FEW = 3
# At this leverage the fit has gone a good way towards a row.
_PULL = 0.3
# A miss by less than this share of the response's spread is how a spline follows data without noise.
_NEGLIGIBLE = 0.05
# A pass over all the rows keeps this many.
_KEPT = 1000


@dataclass(frozen=True, eq=False)
class Outliers:
    """The `responses` of the rows named. If they `spoil_fit`, its other checks would mislead."""

    note: Note
    responses: np.ndarray
    spoil_fit: bool

    def accounts_for(self, code: MissingCode) -> bool:
        return code.in_response and bool(np.isin(code.values, self.responses).all())


@dataclass(frozen=True, eq=False)
class _Misfits:
    """Studentised residuals, as `sizes` over their robust `scale` about their `centre`."""

    sizes: np.ndarray
    centre: float
    scale: float


def find_outliers(model: Model, residuals: Residuals) -> Outliers | None:
    rows, fit = residuals.rows, model.gml_solution
    if len(rows) < 8:
        return None
    sampled, leverage = len(rows) < model.n, residuals.leverage.clip(0, 1 - 1e-9)
    if not model.errors.is_independent and model.errors.variances is None:
        # Whitening would pass an outlier on to its neighbours.
        leverage = np.minimum(leverage, middle(leverage))
    plain = _pearson(model, rows, residuals.fitted) if not model.options.is_plain else residuals.values
    values = plain / np.sqrt(1 - leverage)
    misfits = _misfits(model, rows, residuals.fitted, values, leverage)
    sizes, strays = misfits.sizes, np.empty(0, dtype=np.intp)
    if is_far := sizes.max() > FAR:
        strays = standing_apart(sizes, len(rows), sampled)

    hidden = [far_values(rows.y, sampled)]
    worst = int(np.argmax(np.abs(values)))
    others = fit.penalised_rss - values[worst] ** 2
    if not sampled and values[worst] ** 2 > others * max(1.0, FAR**2 / max(fit.residual_df, 1.0)):
        hidden.append(np.array([worst] if not len(strays) and not is_far else [], dtype=np.intp))
    if leverage.max() > _PULL:
        largest = np.argsort(-sizes)[:_FEW]
        hidden.append(largest[(sizes[largest] > FAR) & (leverage[largest] > _PULL)])
    if leverage.max() > max(_PULL / _FEW, 10 * middle(leverage)):
        scales = model.design.schema.variables
        hidden += [far_values(x, sampled) for name, x in rows.values.items() if scales[name].kind != "factor"]
    suspects = np.concatenate(hidden)
    is_open = len(suspects) and not np.isin(suspects, strays).all()
    if is_open and (found := _without(model, residuals, np.union1d(suspects, strays))):
        return found

    if sampled and model.errors.is_independent:
        rest = np.delete(plain, strays)[np.delete(residuals.typical, strays)]
        unexplained = fit.rss - plain[strays] @ plain[strays] > 2 * model.n * np.mean(rest**2)
        unsure = len(strays) > (0 if model.is_sampled else SAMPLED_EXTREMES)
        if unexplained or unsure:
            table = _largest(model, misfits)
            found_sizes = table["size"].to_numpy()
            if len(apart := standing_apart(found_sizes, model.n)):
                share = np.sum(table["value"].to_numpy()[apart] ** 2) / fit.rss
                return _named(
                    model, table.index[apart], table["y"].to_numpy()[apart], found_sizes[apart], share
                )
            if not len(strays) or found_sizes.min() < sizes[strays].min() / 2:
                strays = strays[:0]
    if not is_far:
        return None
    total = fit.rss if model.errors.is_independent else model.n * np.mean(plain[residuals.typical] ** 2)
    if len(strays):
        share, more = plain[strays] @ plain[strays] / total, sampled and len(strays) > SAMPLED_EXTREMES
        return _named(model, rows.index[strays], rows.y[strays], sizes[strays], share, more=more)
    largest = np.argsort(-sizes)[:_FEW]
    largest = largest[sizes[largest] > FAR]
    if plain[largest] @ plain[largest] <= 0.75 * total:
        pull = values[largest] ** 2 * leverage[largest] / (1 - leverage[largest])
        largest = largest[pull > model.edf * total / fit.residual_df]
    return _influential(model, rows.take(largest), sizes[largest]) if len(largest) else None


def _pearson(model: Model, rows: Rows, eta: np.ndarray) -> np.ndarray:
    """Not whitened. A count's variance is at least one event's, so that no rare event is an outlier."""
    family = model.likelihood
    mean = family.mean(eta)
    if not model.errors.is_independent:
        return (rows.y - mean) / np.sqrt(model.errors.variance(rows))
    variance = family.variance(mean, rows.all_weights)
    if family.is_discrete and not family.is_quasi and not _has_two_outcomes(model, rows):
        variance = variance + rows.all_weights**-2.0
    return (rows.y - mean) / np.sqrt(variance.clip(1e-300))


def _has_two_outcomes(model: Model, rows: Rows) -> bool:
    edges = model.likelihood.edges
    return len(edges) == 2 and bool(((rows.y == edges[0]) | (rows.y == edges[1])).all())


def _misfits(model: Model, rows: Rows, eta: np.ndarray, values: np.ndarray, leverage: np.ndarray) -> _Misfits:
    family, centre = model.likelihood, middle(values)
    distances = np.abs(values - centre)
    scale = max(robust_scale(distances, rows.y), family.known_sigma or 0.0, 1e-12 * distances.max(), 1e-300)
    if _has_two_outcomes(model, rows):
        # An outcome of chance p has the residual 1/√p, and n rows are expected to hold one with p = 1/n.
        scale = max(scale, float(np.sqrt(model.n * rows.all_weights.mean())))
    sizes = distances / scale
    if sizes.max() > FAR:
        miss = np.abs(rows.y - family.mean(eta)) / (1 - leverage)
        sizes[miss < _NEGLIGIBLE * middle(np.abs(rows.y - middle(rows.y)))] = 0.0
    return _Misfits(sizes, centre, scale)


def _without(model: Model, residuals: Residuals, suspects: np.ndarray) -> Outliers | None:
    """The suspects that stand apart from a fit to the other rows, allowing for its uncertainty there."""
    design, everything = model.design, model.training_rows("diagnostics")
    positions = with_every_level(everything, design.schema, residuals.positions)
    rows, left_out = everything.take(positions), np.isin(positions, residuals.positions[suspects])
    training = Training(rows.take(~left_out), design.schema, model.observed.dropped)
    family = model.options.family
    try:
        with collected_warnings():
            options = Options(family=family if _has_two_outcomes(model, rows) else family.lenient)
            clean = fit_model(design.formula, training, options, budget=model.budget)
            part = functionals(clean, Query.of(clean.design), rows, True)
    except GssError:
        # The suspects alone determine part of the model, so nothing can speak against them.
        return None
    eta = part.at(clean.posterior.coefficients)
    information = clean.likelihood.information(rows, eta[:, None])[:, 0, 0]
    relative = information * part.variance(clean.posterior.solution, clean.theta).clip(0)
    leverage = np.where(left_out, 0.0, relative.clip(0, 1 - 1e-9))
    values = _pearson(clean, rows, eta) / np.sqrt(np.where(left_out, 1 + relative, 1 - leverage))
    sizes = _misfits(clean, rows, eta, values, leverage).sizes
    strays = standing_apart(sizes, len(rows), len(rows) < model.n)
    far = np.flatnonzero(left_out & (sizes > FAR))
    share = values[far] @ values[far] / max(values @ values * model.n / len(rows), 1e-300)
    if left_out[strays].any():
        whole = values[strays] @ values[strays]
        share = whole / (whole + model.n * np.mean(np.delete(values, strays) ** 2))
        more = len(rows) < model.n and (model.is_sampled or len(strays) > SAMPLED_EXTREMES)
        return _named(model, rows.index[strays], rows.y[strays], sizes[strays], share, more=more)
    return _influential(model, rows.take(far), sizes[far]) if share > 0.75 and len(far) <= _FEW else None


def _largest(model: Model, misfits: _Misfits) -> pd.DataFrame:
    """The largest residuals of all the rows, wherever those are kept."""
    source = model.observed.source or Resident(model.training_rows("diagnostics"))
    work = partial(_largest_of, with_rows(model, None), misfits.centre, misfits.scale)
    return source.total(work, _larger)


def _largest_of(model: Model, centre: float, scale: float, rows: Rows) -> pd.DataFrame:
    values = _pearson(model, rows, predict(model, Query.of(model.design), rows))
    sizes = np.abs(values - centre) / scale
    kept = np.argpartition(-sizes, min(_KEPT, len(rows) - 1))[:_KEPT]
    return pd.DataFrame({"size": sizes[kept], "value": values[kept], "y": rows.y[kept]}, rows.index[kept])


def _larger(first: pd.DataFrame, second: pd.DataFrame) -> pd.DataFrame:
    return pd.concat([first, second]).nlargest(_KEPT, "size")


def _cited(model: Model, index: pd.Index, responses: np.ndarray) -> str:
    outcomes = model.design.schema.outcomes
    shown = [repr(outcomes[int(y)]) if outcomes else f"{y:.6g}" for y in responses[:10]]
    return cite_rows(index, np.ones(len(index), dtype=bool), shown)


def _named(
    model: Model, index: pd.Index, responses: np.ndarray, sizes: np.ndarray, share: float, more: bool = False
) -> Outliers:
    """`share` is theirs of the squared residuals. There may be `more` outside the sample."""
    one, spoil = len(index) == 1, share > 0.5
    text = (
        f"{'Outlier' if one else 'Outliers'}: {model.design.formula.response.text} is far from what the "
        f"other rows predict in {_cited(model, index, responses)}{', and perhaps in others' * more}."
    )
    if spoil:
        text += (
            f" {'That row outweighs' if one else 'Those rows outweigh'} all the rest, so the curves, "
            "intervals and tests may be badly wrong."
        )
    if codes := [f"{value:g}" for value in np.unique(responses).tolist() if value in CODES]:
        text += f" {listing(codes)} often {'stands' if len(codes) == 1 else 'stand'} for a missing value."
    text += " Correct what is wrong or make it missing, and fit again."
    return Outliers(Note("outliers", text), responses, spoil)


def _influential(model: Model, rows: Rows, sizes: np.ndarray) -> Outliers:
    one = len(rows) == 1
    text = (
        f"The fit depends heavily on {_cited(model, rows.index, rows.y)}, where "
        f"{model.design.formula.response.text} is far from what the other rows predict. Check the values, "
        f"and compare a fit without {'that row' if one else 'those rows'}. If the response is skewed, "
        "transform it or use a family that allows for that."
    )
    return Outliers(Note("influential_rows", text), rows.y[:0], False)
