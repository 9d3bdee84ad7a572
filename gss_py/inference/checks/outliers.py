"""Rows far from the fit that the others give.

Outliers inflate σ̂, so residuals are judged on a robust scale. A fit can also hide them by bending. Only where
there is a sign of that is the model fitted again, on the checks' sample without the suspects.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from gss_py.columns.queries import Query
from gss_py.columns.sampling import with_every_level
from gss_py.data import Rows, Training
from gss_py.data.column import cite_rows
from gss_py.data.source import Resident
from gss_py.errors import GssError, collected_warnings, listing, option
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
from gss_py.posterior.prediction import at_rows, functionals, predict, predictors
from gss_py.posterior.streaming import with_rows

# The end of an honest tail is named only if this few rows double σ̂, or one has a Cook's distance above 1.
_FEW, _MOST = 3, 0.75
# At this leverage the fit has gone a good way towards a row.
_PULL = 0.3
# A miss by less than this share of the response's spread is how a spline follows data without noise.
_NEGLIGIBLE = 0.05
# A pass over all the rows keeps this many.
_KEPT = 1000
_FEWEST_ROWS, _NEIGHBOURS = 8, 4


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
    """Pearson's residuals, `plain` and studentised, and their `sizes` on a robust `centre` and `scale`."""

    rows: Rows
    plain: np.ndarray
    values: np.ndarray
    leverage: np.ndarray
    sizes: np.ndarray
    centre: float
    scale: float
    strays: np.ndarray

    @classmethod
    def of(
        cls,
        model: Model,
        rows: Rows,
        eta: np.ndarray,
        plain: np.ndarray,
        variance: np.ndarray,
        leverage: np.ndarray,
    ) -> "_Misfits":
        family, values = model.likelihood, plain / np.sqrt(variance)
        distances = np.abs(values - (centre := middle(values)))
        scale = max(robust_scale(distances, rows.y), family.known_sigma or 1e-12 * distances.max(), 1e-300)
        if _has_two_outcomes(model, rows):
            # An outcome of chance p has the residual 1/√p, and n rows are expected to hold one with p = 1/n.
            scale = max(scale, float(np.sqrt(model.n * rows.all_weights.mean())))
        sizes = distances / scale
        strays = far = np.flatnonzero(sizes > FAR)
        if len(far):
            miss = np.abs(rows.y[far] - family.mean(eta[far])) / np.minimum(variance[far], 1)
            excused = miss < _NEGLIGIBLE * middle(np.abs(rows.y - middle(rows.y)))
            excused |= _is_vouched_for(model, rows, far, miss)
            # They stay in the tail, against which the others are judged.
            strays = np.setdiff1d(standing_apart(sizes, len(rows), len(rows) < model.n), far[excused])
            sizes[far[excused]] = FAR
        return cls(rows, plain, values, leverage, sizes, centre, scale, strays[np.argsort(-sizes[strays])])

    @property
    def farthest(self) -> np.ndarray:
        """A few rows at most."""
        far = np.flatnonzero(self.sizes > FAR)
        return far[np.argsort(-self.sizes[far])[:_FEW]]


def find_outliers(model: Model, residuals: Residuals) -> Outliers | None:
    rows, leverage = residuals.rows, residuals.leverage.clip(0, 1 - 1e-9)
    if len(rows) < _FEWEST_ROWS:
        return None
    if model.errors.ar1 is not None or model.errors.is_given:
        # The leverages are of whitened rows, which would pass an outlier on to its neighbours.
        leverage = np.minimum(leverage, middle(leverage))
    plain = residuals.values if model.options.is_plain else _pearson(model, rows, residuals.fitted)
    misfits = _Misfits.of(model, rows, residuals.fitted, plain, 1 - leverage, leverage)
    suspects, strays = _suspects(model, misfits), misfits.strays
    is_open = len(suspects) and set(suspects.tolist()) != set(strays.tolist())
    if is_open and (found := _without(model, residuals, np.union1d(suspects, strays))):
        return found
    total = _squares(model)
    if not model.errors.is_independent:
        total = np.sum(plain[~residuals.typical] ** 2) + model.n * np.mean(plain[residuals.typical] ** 2)
    elif len(rows) < model.n and _needs_every_row(model, misfits, residuals.typical):
        table = _largest(model, misfits)
        if len(apart := table.iloc[standing_apart(table["size"].to_numpy(), model.n)]):
            return _named(model, apart.index, apart["y"].to_numpy(), np.sum(apart["value"] ** 2) / total)
        # Unless the strays are more than the pass keeps, their gap was the sample's.
        if len(strays) and table["size"].min() < misfits.sizes[strays].min() / 2:
            strays = strays[:0]
    return _verdict(model, misfits, strays, total) if misfits.sizes.max() > FAR else None


def _squares(model: Model) -> float:
    """Of all the residuals. The reduced problem's would include eliminated effects."""
    return model.posterior.rss if model.design.eliminated else model.gml_solution.rss


def _suspects(model: Model, misfits: _Misfits) -> np.ndarray:
    """Rows that the fit may have bent to meet."""
    rows, leverage, fit = misfits.rows, misfits.leverage, model.gml_solution
    sampled = len(rows) < model.n
    found = [far_values(rows.y, sampled)]
    if leverage.max() > _PULL:
        found.append(misfits.farthest[leverage[misfits.farthest] > _PULL])
    if not model.likelihood.is_least_squares:
        # An outlier raises its own mean and the dispersion, and so the variance by which it is judged.
        found.append(misfits.farthest[misfits.plain[misfits.farthest] ** 2 > fit.rss / 2])
    if leverage.max() > max(_PULL / _FEW, 10 * middle(leverage)):
        scales = model.design.schema.variables
        found += [far_values(x, sampled) for name, x in rows.values.items() if scales[name].kind != "factor"]
    if not sampled and misfits.sizes.max() <= FAR:
        # Among few rows, one outlier disturbs all the residuals, and so their robust scale too.
        worst = np.argmax(np.abs(misfits.values), keepdims=True)
        square = misfits.values[worst] ** 2
        found.append(worst[square > (fit.penalised_rss - square) * max(1, FAR**2 / max(fit.residual_df, 1))])
    return np.concatenate(found)


def _needs_every_row(model: Model, misfits: _Misfits, typical: np.ndarray) -> bool:
    """Whether the sample has too many strays to hold them all, or lacks half the fit's sum of squares."""
    strays, squares = misfits.strays, misfits.plain**2
    if len(strays) > (0 if model.is_sampled else SAMPLED_EXTREMES):
        return True
    ordinary = typical.copy()
    ordinary[strays] = False
    return bool(_squares(model) - squares[strays].sum() > 2 * model.n * squares[ordinary].mean())


def _verdict(model: Model, misfits: _Misfits, strays: np.ndarray, total: float) -> Outliers | None:
    """`total` is the sum of the squared residuals of all the rows."""
    rows, squares = misfits.rows, misfits.plain**2
    if len(strays):
        share = squares[strays].sum() / total
        return _named(model, rows.index[strays], rows.y[strays], share, _may_be_more(model, rows, strays))
    far = misfits.farthest
    if squares[far].sum() <= _MOST * total:
        pull = misfits.values[far] ** 2 * misfits.leverage[far] / (1 - misfits.leverage[far])
        far = far[pull > model.edf * total / max(model.gml_solution.residual_df, 1.0)]
    return _influential(model, rows.take(far)) if len(far) else None


def _pearson(model: Model, rows: Rows, eta: np.ndarray) -> np.ndarray:
    """Not whitened. A count's variance is at least one event's, so that no rare event is an outlier."""
    family, rows, _ = at_rows(model, rows) if model.design.formula.parts else (model.likelihood, rows, eta)
    mean = family.mean(eta)
    if family.is_least_squares:
        return (rows.y - mean) / np.sqrt(model.errors.variance(rows))
    variance = family.variance(mean, rows.all_weights)
    if family.is_discrete and not family.is_quasi and not _has_two_outcomes(model, rows):
        variance = variance + rows.all_weights**-2.0
    return (rows.y - mean) / np.sqrt(variance.clip(1e-300))


def _has_two_outcomes(model: Model, rows: Rows) -> bool:
    edges = model.likelihood.edges
    return len(edges) == 2 and bool(((rows.y == edges[0]) | (rows.y == edges[1])).all())


def _is_vouched_for(model: Model, rows: Rows, far: np.ndarray, miss: np.ndarray) -> np.ndarray:
    """Whether an ordinary neighbour has about the same response, as beside a jump that a spline rounds."""
    design, others = model.design, np.delete(np.arange(len(rows)), far)
    distances = np.zeros((len(far), len(others)))
    # A variable counts by the detail that the fit has along it.
    for term, edf in enumerate(model.posterior.term_edf):
        for variable in (variables := design.variables([term])):
            x = rows.values[variable.text]
            steps = np.abs(x[far, None] - x[others]) / (np.ptp(x[others]) or 1.0)
            is_factor = design.schema.variables[variable.text].kind == "factor"
            distances += (steps > 0 if is_factor else steps) * edf / model.edf / len(variables)
    nearest = np.argpartition(distances, min(_NEIGHBOURS, len(others) - 1))[:, :_NEIGHBOURS]
    is_near = np.take_along_axis(distances, nearest, 1) < 1 / 4
    return (is_near & (np.abs(rows.y[others[nearest]] - rows.y[far, None]) < miss[:, None] / 4)).any(axis=1)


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
            if model.search.shortfall is not None or model.options.effort == "quick":
                # The check should not cost as much again as a fit that spent its allowance.
                options = replace(options, effort="quick")
            clean = fit_model(design.formula, training, options, budget=model.budget)
            part = functionals(clean, Query.of(clean.design), rows, True)
    except GssError:
        # The suspects alone determine part of the model, so nothing can speak against them.
        return None
    eta = part.at(clean.posterior.coefficients)
    information = clean.likelihood.information(rows, predictors(clean, rows))[:, 0, 0]
    variance = part.variance(clean.posterior.solution, clean.tail_theta) + clean.posterior.level_variance(
        part.loadings
    )
    relative = information * variance.clip(0)
    leverage = np.where(left_out, relative / (1 + relative), relative).clip(0, 1 - 1e-9)
    variance = np.where(left_out, 1 + relative, 1 - leverage)
    misfits = _Misfits.of(clean, rows, eta, _pearson(clean, rows, eta), variance, leverage)
    strays, far = misfits.strays, misfits.farthest
    if not left_out[strays].any():
        strays = strays[:0]
    named, squares = strays if len(strays) else far, misfits.values**2
    share = squares[named].sum() / (
        squares[named].sum() + model.n * np.delete(squares, named).mean() + 1e-300
    )
    if len(strays):
        return _named(model, rows.index[strays], rows.y[strays], share, _may_be_more(model, rows, strays))
    return _influential(model, rows.take(far)) if share > _MOST and left_out[far].any() else None


def _may_be_more(model: Model, sample: Rows, strays: np.ndarray) -> bool:
    return len(sample) < model.n and (model.is_sampled or len(strays) > SAMPLED_EXTREMES)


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
    model: Model, index: pd.Index, responses: np.ndarray, share: float, more: bool = False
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
    options = model.options
    if options.is_plain and options.method in ("gml", "gcv") and not _is_mostly_tied(model):
        text += f" If the values are real, {option('family', 'student_t')} gives such rows little weight."
    return Outliers(Note("outliers", text), responses, spoil)


def _is_mostly_tied(model: Model) -> bool:
    y = model.training_rows("diagnostics").y
    return bool(np.mean(y == middle(y)) > 0.5)


def _influential(model: Model, rows: Rows) -> Outliers:
    one = len(rows) == 1
    text = (
        f"The fit depends heavily on {_cited(model, rows.index, rows.y)}, where "
        f"{model.design.formula.response.text} is far from what the other rows predict. Check the values, "
        f"and compare a fit without {'that row' if one else 'those rows'}. If the response is skewed, "
        "transform it or use a family that allows for that."
    )
    return Outliers(Note("influential_rows", text), rows.y[:0], False)
