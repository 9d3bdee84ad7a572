"""Checks of a fit that become its notes. The thresholds are set so that an ordinary good fit passes all."""

from dataclasses import dataclass

import numpy as np
from scipy.special import fdtrc

from gss_py.columns.queries import Query
from gss_py.columns.sampling import with_extremes
from gss_py.data import Rows
from gss_py.engine.newton import ceiling
from gss_py.errors import listing
from gss_py.inference.components import concurvity, rivals
from gss_py.inference.family_checks import at_the_edge, covariance_notes, family_notes, rough_counts
from gss_py.inference.jagged import jagged_notes
from gss_py.posterior.model import Model
from gss_py.posterior.prediction import functionals
from gss_py.posterior.residuals import predictor, whitened_columns
from gss_py.posterior.residuals import residuals as residuals_at
from gss_py.spaces.capped import uncapped
from gss_py.spaces.interval import Polynomials

_RUNS, _RUN_LENGTH = 10, 100
_FALSE_ALARM = 5e-4


@dataclass(frozen=True, eq=False)
class _Residuals:
    """Whitened residuals of the GML fit at some rows. `follows` marks a row next to the one before."""

    rows: Rows
    positions: np.ndarray
    matrix: np.ndarray
    fitted: np.ndarray
    values: np.ndarray
    leverage: np.ndarray
    follows: np.ndarray


def diagnose(model: Model) -> list[str]:
    if note := at_the_edge(model):
        # Vanishing weights set off the checks of residuals and terms too, to no purpose.
        return [
            note for note in (note, _convergence(model), *family_notes(model), *jagged_notes(model)) if note
        ]
    rough = interpolation_note(model)
    own = *family_notes(model), *covariance_notes(model)
    notes = [rough or _convergence(model), *own, *_crowding(model)]
    if model.interpolates:
        # An interpolant can mimic anything, and has no residuals.
        return [note for note in notes if note]
    notes += [] if rough else [*jagged_notes(model), *_concurvity(model)]
    # Residuals say nothing when the fit leaves few degrees of freedom, or only rounding.
    fit = model.gml_solution
    noisy = fit.rss**0.5 > 1e4 * model.rounding
    if noisy and not _unbounded(model, fit.theta) and fit.residual_df > max(10, 0.25 * model.n):
        residuals = _sample_residuals(model)
        notes += [
            _autocorrelation(model, residuals),
            None if model.likelihood.is_discrete else _uneven_variance(model, residuals),
            _leverage(model, residuals),
        ]
    return [note for note in notes if note]


def _convergence(model: Model) -> str | None:
    if model.search.converged:
        return None
    other = "another method=" if model.options.method == "gml" else "method='gml'"
    return (
        "The search for the smoothing parameters did not converge, so the fit may not be the best one. "
        f"Drop weak interactions, try {other}, or fix smoothing=."
    )


def interpolation_note(model: Model) -> str | None:
    problem, free = model.problem, model.tuning.free(model.problem)
    if not free.any() or model.options.df is not None:
        return None
    if note := rough_counts(model):
        return note
    if model.posterior.residual_df < 0.2 * (model.n - problem.null_size):
        by_gml = model.options.method == "gml"
        remedy = (
            "drop terms, give df=, or use m=3"
            if by_gml
            else "use method='gml', or method='gcv' with alpha=1.4"
        )
        if not model.design.formula.intercept:
            remedy = "put back the intercept, which no smooth term can supply"
        return (
            f"The fit nearly interpolates the data ({model.edf:.1f} degrees of freedom for {model.n} rows): "
            "λ is close to zero, and sigma and se may be far too small. Unless the data are "
            f"almost free of noise, {remedy}."
        )
    if model.guarded_sigma > 1.4 * model.sigma:
        return (
            f"The fit uses {model.edf:.1f} of the {model.n} degrees of freedom, and its sigma of "
            f"{model.sigma:.3g} may be too small: a smoother fit gives {model.guarded_sigma:.3g}. The "
            "limits of intervals allow for that, but se does not. If the function is very smooth use m=3, "
            "or else method='gcv' with alpha=1.4."
        )
    if terms := _unbounded(model, np.where(free, model.theta, 0.0)):
        return (
            f"λ went to zero for {listing(terms)}: the "
            "data show no noise there. Check for copied rows, or give df= or smoothing=."
        )
    return None


def _unbounded(model: Model, theta: np.ndarray) -> list[str]:
    """The terms whose θ ran to the limit of double precision."""
    found = np.flatnonzero(theta * model.problem.traces > 0.5 * ceiling(model.problem))
    return list(dict.fromkeys(model.design.term_of(b).label for b in found.tolist()))


def _crowding(model: Model) -> list[str]:
    """A spline's penalty on a stretch s of its domain is s²ᵐ⁻¹ of the whole, and can be lost to rounding."""
    design, notes = model.design, []
    rows = model.training_rows("diagnostics")
    for margin, (variable, *_) in zip(map(uncapped, design.margins), design.inputs, strict=True):
        if not isinstance(margin, Polynomials):
            continue
        values = np.unique(rows.values[variable.text][:: 1 + len(rows) // 2000])
        spare = max(1, len(values) // 10)
        share = (values[-1 - spare] - values[spare]) / margin.width if len(values) > 5 else 1.0
        if share < max(1e-7, 1e-11 ** (1 / (2 * margin.m - 1))):
            notes.append(
                f"Most values of {variable.text} lie within {share:.1g} of its range, too close for the "
                "spline to resolve, so the curve may be too flat among them. Drop the far values, or "
                "transform it."
            )
    return list(dict.fromkeys(notes))


def _concurvity(model: Model) -> list[str]:
    design = model.design
    mains = [term for term, written in enumerate(design.formula.terms) if len(written.margins) == 1]
    values = {term: concurvity(model, term) for term in _nearly_spanned(model, mains)}
    high = [term for term, value in values.items() if value > 0.9]
    if not high:
        return []
    described = listing(f"{design.components[term].label} ({values[term]:.2f})" for term in high)
    closest = max(rivals(model, high[0]), key=lambda other: concurvity(model, high[0], [other]))
    return [
        f"High concurvity: other terms can mimic {described}; {design.components[closest].label} comes "
        "closest to the first. Predictions hold, but these terms' separate shapes and tests are weakly "
        "determined. Drop one, or test them together."
    ]


def _nearly_spanned(model: Model, terms: list[int]) -> list[int]:
    """The terms that the others could mimic with no penalty at all: a quick bound on their concurvity."""
    if len(terms) < 2:
        return []
    design, problem = model.design, model.problem
    groups = [problem.columns(*design.parts([term], intercept=False)) for term in terms]
    positions = np.concatenate(groups)
    gram = problem.cross_products(positions, design.formula.intercept)
    length = np.sqrt(gram.diagonal()) + 1e-150
    gram = gram / np.outer(length, length) + 1e-10 * np.eye(len(positions))
    precision, fitted = np.linalg.inv(gram), model.posterior.coefficients[positions] * length
    spanned, start = [], 0
    for term, group in zip(terms, groups, strict=True):
        own = slice(start, start := start + len(group))
        if (
            fitted[own] @ np.linalg.solve(precision[own, own], fitted[own])
            < 0.1 * fitted[own] @ gram[own, own] @ fitted[own]
        ):
            spanned.append(term)
    return spanned


def _sample_residuals(model: Model) -> _Residuals:
    """All rows, or runs of consecutive rows with the most extreme ones added."""
    rows, solution = model.training_rows("diagnostics"), model.gml_solution
    positions = np.arange(len(rows))
    if len(rows) > _RUNS * _RUN_LENGTH:
        starts = np.linspace(0, len(rows) - _RUN_LENGTH, _RUNS).astype(int)
        positions = np.union1d(starts[:, None] + np.arange(_RUN_LENGTH), with_extremes(rows, 1)[0])
    follows = np.diff(positions, prepend=-2) == 1
    if model.is_sampled or model.options.order or model.options.groups or model.options.covariance:
        follows[:] = False
    if not model.options.is_plain:
        matrix, values = whitened_columns(model, positions), residuals_at(model, "pearson", positions)
        fitted = predictor(model, positions)
        return _Residuals(
            rows.take(positions), positions, matrix, fitted, values, solution.variance(matrix), follows
        )
    rows = rows.take(positions) if len(positions) < len(rows) else rows
    part = functionals(model, Query.of(model.design), rows)
    fitted = part.matrix @ solution.coefficients + part.known
    root_weights = np.ones(len(rows)) if rows.weights is None else np.sqrt(rows.weights)
    matrix = part.matrix if rows.weights is None else part.matrix * root_weights[:, None]
    return _Residuals(
        rows,
        positions,
        matrix,
        fitted,
        root_weights * (rows.response - fitted),
        solution.variance(matrix),
        follows,
    )


def _autocorrelation(model: Model, residuals: _Residuals) -> str | None:
    """Smoothing makes neighbours' residuals differ: E eᵢeᵢ₋₁ = −σ²aᵢ,ᵢ₋₁. That is added back."""
    later = np.flatnonzero(residuals.follows)
    if not len(later):
        return None
    values, leverage = residuals.values, residuals.leverage
    spare = np.sum(1 - leverage[later])
    # Rows that happen to hold no event have tiny residuals, all of one sign.
    variance = max(
        values @ values / max(np.sum(1 - leverage), 1e-9), 0.5 * (model.likelihood.scale or 0), 1e-300
    )
    products = values[later] * values[later - 1] / variance
    # The last bar is for heavy tails, as of rare events, where a few chance pairs make the whole sum.
    observed, bar = products.sum(), max(0.15 * spare, 3.3 * np.sqrt(spare), 2.2 * np.linalg.norm(products))

    def is_high(added_back: float) -> bool:
        # A smoother that runs along the rows takes up correlation, and narrows the statistic's null with it.
        narrowing = max(1 - 2 * added_back / len(later), 0.5)
        return observed + added_back > narrowing * bar

    if not is_high(leverage[later].sum()):
        return None
    together = model.gml_solution.variance(residuals.matrix[later] + residuals.matrix[later - 1])
    added_back = np.sum(together - leverage[later] - leverage[later - 1]) / 2
    if not is_high(added_back) or sorted_by_response(model):
        return None
    if not model.likelihood.is_least_squares:
        remedy = "Add a term for the trend or the group, or pool neighbouring rows"
    elif model.options.ar1 is None:
        remedy = "Give ar1='estimate' (see order= and groups=), or add a term for the trend or the group"
    else:
        remedy = f"ar1={model.options.ar1!r} does not account for it: add a term for the season or the group"
    return (
        "Residuals of consecutive rows are correlated (about "
        f"{min((observed + added_back) / spare, 0.99):.2f} even after smoothing). If the rows are in order "
        "of time or place, the smoothing is too light, above all by GCV, and tests and intervals are too "
        f"bold. {remedy}."
    )


def sorted_by_response(model: Model) -> bool:
    """Such rows have like neighbours however independent they are. Zeros may be set apart from the rest.

    A series that only grows is in order too, but then so is its time.
    """
    if model.errors.ar1 is not None:
        return False
    rows, scales = model.training_rows("diagnostics"), model.design.schema.variables
    assert rows.response is not None
    if not (_is_monotone(rows.response) or _is_monotone(1.0 * (rows.response == 0))):
        return False
    return not any(_is_monotone(rows.values[name]) for name in rows.values if scales[name].kind != "factor")


def _is_monotone(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return bool((steps > 0).any() != (steps < 0).any())


def _uneven_variance(model: Model, residuals: _Residuals) -> str | None:
    """Levene's test on quarters of the fitted values and of each predictor, or on a factor's levels."""
    usable = residuals.leverage < 0.9
    size = np.abs(residuals.values[usable]) / np.sqrt(1 - residuals.leverage[usable])
    candidates = {"the fitted value": residuals.fitted, **residuals.rows.values}
    worst = (1.8, "")
    for name, values in candidates.items():
        values, scale = values[usable], model.design.schema.variables.get(name)
        if scale is not None and scale.kind == "factor" and len(scale.levels) <= 12:
            group = values.astype(int)
        else:
            group = np.searchsorted(np.sort(values)[np.arange(1, 4) * len(values) // 4], values)
        counts, totals = np.bincount(group), np.bincount(group, size)
        large = counts >= 8
        counts, means = counts[large], totals[large] / counts[large]
        if len(counts) < 2 or means.max() <= worst[0] * means.min():
            continue
        between = counts @ (means - counts @ means / counts.sum()) ** 2
        within = max(np.sum(size[large[group]] ** 2) - counts @ means**2, 1e-16 * between)
        df = len(counts) - 1, counts.sum() - len(counts)
        if fdtrc(*df, between / df[0] / (within / df[1])) < _FALSE_ALARM / len(candidates):
            worst = (means.max() / max(means.min(), 1e-3 * means.max()), name)
    if not worst[1]:
        return None
    return (
        f"The spread of the residuals changes with {worst[1]}, by a factor of about {worst[0]:.1f}. "
        "Intervals are too narrow where it is large, and tests may mislead. "
        f"{_spread_remedy(model, residuals, worst[1])}."
    )


def _spread_remedy(model: Model, residuals: _Residuals, name: str) -> str:
    """Only what this response and these options would accept."""
    scale, y = model.design.schema.variables.get(name), model.training_rows("diagnostics").response
    assert y is not None
    if not model.likelihood.is_least_squares:
        return "Try a family with another variance function, or give weights="
    if model.errors.is_independent and np.isin(y, (0, 1)).all():
        return "For two outcomes, use family='binomial'"
    if scale is not None and scale.kind == "factor" and not model.options.covariance:
        return f"Give variance_by={name.removeprefix('C(').removesuffix(')')!r}, or weights="
    grows = (residuals.fitted - residuals.fitted.mean()) @ np.abs(residuals.values) > 0
    if y.min() < 0 or not grows:
        return "Give weights=, in inverse proportion to the variance"
    transform, family = ("a log", "gamma") if y.min() > 0 else ("a square root", "quasipoisson")
    other = f" use family={family!r}," if model.errors.is_independent else ""
    return f"Transform the response ({transform}, say),{other} or give weights="


def _leverage(model: Model, residuals: _Residuals) -> str | None:
    high = np.flatnonzero(
        residuals.leverage > max(0.97, 4 * (model.n - model.gml_solution.residual_df) / model.n)
    )
    if len(high) and model.errors.ar1:
        # As ρ nears 1 the whitened rows are differences, and the first of a series alone holds its level.
        lags = model.errors.links(model.training_rows("diagnostics"))[1]
        high = high[np.isfinite(lags[residuals.positions[high]]) | (model.errors.ar1 < 0.9)]
    if not len(high):
        return None
    return (
        f"High leverage at {'row' if len(high) == 1 else 'rows'} {listing(residuals.rows.index[high])}: the "
        "fit there follows that row alone, so an error in it would go unseen. Check the values, transform "
        "a skewed predictor, or merge rare levels."
    )
