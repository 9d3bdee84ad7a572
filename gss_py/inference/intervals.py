"""Bayesian intervals (Wahba 5.1), simultaneous bands, and the bootstrap (Wahba 5.2)."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import stdtrit

from gss_py.arguments import choice, flag, number, whole_number
from gss_py.columns.queries import Functionals, Query, over_rows
from gss_py.columns.sampling import canonical_order, chunks, with_extremes
from gss_py.data import Rows
from gss_py.data.prediction import PairedRows
from gss_py.engine.newton import NEAR_ZERO, ceiling
from gss_py.engine.solution import solve
from gss_py.errors import FitError, option
from gss_py.fitting.refits import on_full_basis
from gss_py.inference.constrained import refuse_constrained, within_constraints
from gss_py.inference.resampling import redrawn_effects, refits, refuse_beyond_basis, residual_refits
from gss_py.likelihoods.joint import Joint
from gss_py.posterior.base import Posterior
from gss_py.posterior.model import Model
from gss_py.posterior.prediction import at_rows, functionals, means, over_chunks, predictors

KINDS = ("mean", "observation", "simultaneous", "bootstrap", "residual_bootstrap")
_DEFAULT_DRAWS = {"simultaneous": 10_000, "bootstrap": 500, "residual_bootstrap": 500}
_MOST_DRAWS = 10_000_000
_BAND_ROWS = 2000
# Three points, at 0 and ±√3 with weights 4/6 and 1/6, integrate a normal density exactly to degree five.
_NODE, _NODE_WEIGHT = np.sqrt(3), 1 / 6
_LARGEST_SPREAD = 2.0


@dataclass(frozen=True)
class Request:
    """`with_mean` lets a smooth term's limits include the uncertainty of the overall mean."""

    kind: str = "mean"
    level: float = 0.95
    unconditional: bool = False
    with_mean: bool = True
    draws: int | None = None
    seed: int = 0

    @classmethod
    def checked(
        cls, kind: Any, level: Any, unconditional: Any, with_mean: Any, draws: Any, seed: Any
    ) -> "Request":
        """From what the user gave."""
        request = cls(
            kind=choice("kind", kind, KINDS),
            level=number("level", level, 0, 1),
            unconditional=flag("unconditional", unconditional),
            with_mean=flag("with_mean", with_mean),
            draws=None if draws is None else whole_number("draws", draws, 2, _MOST_DRAWS),
            seed=whole_number("seed", seed, 0),
        )
        if draws is not None and kind not in _DEFAULT_DRAWS:
            raise FitError(
                f"{option('kind', kind)} is not simulated, so {option('draws')} has no part in it. "
                "Leave it out."
            )
        return request


def checked_simulation(draws: Any, seed: Any) -> tuple[int, int]:
    return whole_number("draws", draws, 2, _MOST_DRAWS), whole_number("seed", seed, 0)


def t_quantile(level: float, df: Any) -> Any:
    """For one number of degrees of freedom, or an array in which many may be the same."""
    distinct, which = np.unique(np.minimum(df, 1e12), return_inverse=True)
    return stdtrit(distinct, (1 + level) / 2)[which].reshape(np.shape(df))[()]


def intervals(model: Model, query: Query, rows: Rows, request: Request, drawn: bool = False) -> np.ndarray:
    """Columns fit, se, lower and upper, (n, 4).

    A new level stands for the population, unless its effects are `drawn` from that, as an observation's are.
    """
    draws = request.draws or _DEFAULT_DRAWS.get(request.kind, 0)
    if draws and draws * (1 - request.level) < 2:
        raise FitError(
            f"{option('draws', draws)} is too few for {option('level', request.level, 'g')}. Give "
            f"{2 / (1 - request.level):.0f} or more."
        )
    if not query.on_response or isinstance(rows, PairedRows) or query.derivative:
        return _linear(model, query, rows, request, draws, drawn)
    if isinstance(model.likelihood, Joint):
        return _of_part(model, model.likelihood, query, rows, request, draws)
    return _on_response(model, rows, request)


def _linear(
    model: Model, query: Query, rows: Rows, request: Request, draws: int, drawn: bool = False
) -> np.ndarray:
    """Of a quantity that is linear in the coefficients, or is taken to be."""
    paired = isinstance(rows, PairedRows)
    resampled = request.kind.endswith("bootstrap")
    if request.unconditional or resampled:
        refuse_constrained(
            model, "unconditional=True" if request.unconditional else option("kind", request.kind)
        )
    if paired or request.unconditional or resampled:
        model = on_full_basis(model)
    if resampled:
        return _bootstrap(model, query, rows, request, draws)
    if request.kind == "observation" and (
        paired or query != Query.of(model.design) or not model.likelihood.is_least_squares
    ):
        raise FitError(
            f"{option('kind', 'observation')} is for the whole prediction, on the response's scale. Leave "
            f"out {option('terms')}, derivative=, versus= and {option('scale')}."
        )
    if paired or request.unconditional:
        refuse_beyond_basis(model, "versus=" if paired else "unconditional=True")
    neighbours = _neighbours(model) if request.unconditional else []
    moments = partial(_moments, model, query, neighbours, request.kind == "observation", drawn)
    fit, variance, least, df = over_rows(moments, rows, model.posterior.width).T
    # A term that is fitted as a line has no variance where it crosses zero, but its bias there is not zero.
    smooth = any(model.design.components[term].subspaces for term in query.terms)
    centred = smooth and model.design.formula.intercept and not query.intercept and not query.derivative
    widened = centred and request.with_mean and not paired
    mean_variance = model.posterior.mean_variance_in(query.predictor) if widened else 0.0
    multiplier = t_quantile(request.level, df)
    if request.kind == "simultaneous" and len(rows):
        part = functionals(model, query, _band_rows(rows))
        whole = band_multiplier(model, part, len(rows), mean_variance, request.level, draws, request.seed)
        multiplier = np.maximum(multiplier, whole)
    reach = multiplier * np.sqrt(np.maximum(variance, least) + model.sigma**2 * mean_variance)
    table = np.column_stack([fit, np.sqrt(variance), fit - reach, fit + reach])
    return table if request.kind == "observation" else within_constraints(model, query, rows, table)


def _on_response(model: Model, rows: Rows, request: Request) -> np.ndarray:
    """Limits pass through the link, and se follows by the delta method."""
    family, observed = model.likelihood, request.kind == "observation"
    on_link = intervals(
        model, Query.of(model.design), rows, replace(request, kind="mean") if observed else request, observed
    )
    mean, se = means(model, on_link[:, 0]), np.abs(family.slope(on_link[:, 0])) * on_link[:, 1]
    if not observed:
        return np.column_stack([mean, se, np.sort(family.mean(on_link[:, 2:]), axis=1)])
    reach = t_quantile(request.level, model.limit_df)
    return np.column_stack(
        [mean, *family.observation_limits(mean, se, rows.all_weights, model.sigma**2, reach)]
    )


def _of_part(
    model: Model, family: Joint, query: Query, rows: Rows, request: Request, draws: int
) -> np.ndarray:
    """The delta method's limits, moved to the scale of the part's link so that they stay within range."""
    observed, link = request.kind == "observation", family.link_of(query.predictor)
    if observed and not family.has_mean:
        raise FitError(f"A class has no limits for {option('kind', 'observation')}. Ask for its probability.")
    if observed and query.predictor:
        raise FitError(f"{option('kind', 'observation')} is for the response. Leave out {option('part')}.")
    table = _linear(model, query, rows, replace(request, kind="mean") if observed else request, draws)
    fit, se = table[:, 0], table[:, 1]
    if observed:
        if model.design.random:
            between = model.variances.between_levels(rows, model.design.terms_of(0))[0]
            se = np.sqrt(se**2 + between * family.value(predictors(model, rows), 0)[1][:, 0] ** 2)
        (given, rows, _), reach = at_rows(model, rows), t_quantile(request.level, model.limit_df)
        weights = rows.all_weights
        if family.spread_is_sigma:
            # Where log σ has the posterior variance v, σ² has exp(2v) times its estimate as its mean.
            unsure = _linear(model, Query.of(model.design, predictor=1), rows, Request(), 0)[:, 1]
            weights = weights * np.exp(-2 * np.minimum(unsure, 1.0) ** 2)
        return np.column_stack([fit, *given.observation_limits(fit, se, weights, 1.0, reach)])
    if not link.is_identity:
        with np.errstate(divide="ignore"):
            centre = link.clipped(link(fit))[:, None]
        moved = centre + (table[:, 2:] - fit[:, None]) / link.slope(centre)
        table[:, 2:] = np.sort(family.inverse(moved, query.predictor), axis=1)
    return table


def _moments(
    model: Model, query: Query, neighbours: list[Posterior], observed: bool, drawn: bool, rows: Rows
) -> np.ndarray:
    """The mean, the variance, `least_variance` and the degrees of freedom, (k, 4).

    `neighbours` average the variance over θ. It includes an error's if the rows are `observed`.
    """
    part = functionals(model, query, rows, True)

    def given(posterior: Posterior) -> tuple[np.ndarray, np.ndarray]:
        variance = (posterior.variance(part.matrix) + part.left_out @ model.tail_theta).clip(0)
        return part.matrix @ posterior.coefficients, model.sigma**2 * variance

    mean, variance = given(model.posterior)
    extra = np.zeros_like(variance)
    for other_mean, other_variance in map(given, neighbours):
        extra += _NODE_WEIGHT * (other_variance - variance + (other_mean - mean) ** 2)
    noise = model.errors.variance(rows) if observed else 0.0
    between, slopes = (
        model.variances.between_levels(rows, query.terms)
        if model.design.random and (observed or drawn)
        else (0.0, 0.0)
    )
    variance += extra.clip(0) + model.sigma**2 * (
        model.posterior.level_variance(part.loadings) + between + noise
    )
    least = model.least_variance(part.matrix) + model.guarded_sigma**2 * noise
    if part.loadings is not None:
        slopes = slopes + model.variances.within_levels(part)
    df = model.degrees(part.matrix, variance / max(model.sigma**2, 1e-300), slopes)
    return np.column_stack([mean + part.known, variance, least, df])


def _neighbours(model: Model) -> list[Posterior]:
    """Fits either side of θ̂ along each axis of its uncertainty, from GML's information in log(1 + θτ)."""
    problem = model.problem
    free = model.tuning.free(problem)
    # A target for tr A settles one θ.
    if free.sum() <= (model.options.df is not None):
        raise FitError(
            "unconditional=True allows for estimated smoothing, and this fit has none. Leave it out."
        )
    traces, theta = problem.traces[free], model.theta.copy()
    theta[free] = np.maximum(theta[free], NEAR_ZERO / traces)
    log_det = solve(problem, theta).likelihood_jets()[1]
    stretch = 1 + 1 / (theta[free] * traces)
    slope = log_det.gradient[free] * stretch
    information = -log_det.hessian[free][:, free] * np.outer(stretch, stretch)
    if model.options.known_sigma is None:
        information -= np.outer(slope, slope) / (problem.n - problem.null_size)
    precision, axes = np.linalg.eigh(information / 2)
    steps = (_NODE * axes / np.sqrt(precision.clip(0) + _LARGEST_SPREAD**-2)).T
    neighbours = []
    for step in (*steps, *-steps):
        moved = theta.copy()
        moved[free] = np.expm1(np.log1p(theta[free] * traces) + step).clip(0, ceiling(problem)) / traces
        neighbours.append(model.posterior.moved(solve(problem, moved)))
    return neighbours


def _band_rows(rows: Rows) -> Rows:
    if len(rows) > _BAND_ROWS and rows.values:
        rows = rows.take(canonical_order(rows))
    return rows.take(with_extremes(rows, _BAND_ROWS)[0])


def band_multiplier(
    model: Model, part: Functionals, places: int, mean_variance: float, level: float, draws: int, seed: int
) -> float:
    """The standard errors that a band needs to hold all `places` at once; `part` is a sample of them."""
    if model.posterior.outruns_basis:
        # Šidák's bound holds whatever the correlations.
        return t_quantile(level ** (1 / places), model.limit_df)
    maxima = _largest_errors(model, part, mean_variance, draws, seed)
    return max(t_quantile(level, model.limit_df), float(np.quantile(maxima, level)))


def _largest_errors(
    model: Model, part: Functionals, mean_variance: float, draws: int, seed: int
) -> np.ndarray:
    """Posterior draws of the largest standardised error of some functionals, (draws,)."""
    matrix, posterior = part.matrix, model.posterior
    variance = posterior.variance(matrix) + posterior.level_variance(part.loadings)
    spread, df = (
        np.sqrt(variance + mean_variance),
        min(float(np.median(model.degrees(matrix, variance))), 1e12),
    )
    scale = np.divide(1, spread, out=np.zeros_like(spread), where=spread > 0)[:, None]
    used = np.flatnonzero(matrix.any(axis=0))
    width = max(matrix.shape)
    matrix, rng, maxima = matrix[:, used] * scale, np.random.default_rng(seed), []
    for some in chunks(draws, width):
        count = len(range(draws)[some])
        errors = matrix @ posterior.draw_errors(rng, count)[used]
        errors += scale * posterior.draw_level_errors(part.loadings, rng, count)
        errors += scale * (np.sqrt(mean_variance) * rng.standard_normal(count))
        maxima.append(np.abs(errors).max(axis=0))
    return np.concatenate(maxima) / np.sqrt(rng.chisquare(df, draws) / df)


def _bootstrap(model: Model, query: Query, rows: Rows, request: Request, draws: int) -> np.ndarray:
    """Percentiles of fits to data simulated from this one, each with its own θ."""
    if request.unconditional:
        raise FitError(
            f"{option('kind', request.kind)} already chooses the smoothing afresh in every draw. Leave out "
            "unconditional=."
        )
    parametric = request.kind == "bootstrap" and model.options.vcov == "model"
    simulate = refits if parametric else residual_refits
    coefficients = np.column_stack(
        [fit.coefficients for fit, _ in simulate(model, draws, request.seed, "Bootstrap")]
    )
    coefficients += redrawn_effects(model, draws, request.seed)
    tails = [(1 - request.level) / 2, (1 + request.level) / 2]

    def percentiles(part: Functionals) -> np.ndarray:
        rng = np.random.default_rng([request.seed, 1])
        values = part.matrix @ coefficients + model.sigma * model.posterior.draw_level_errors(
            part.loadings, rng, draws
        )
        limits = np.quantile(values, tails, axis=1, method="weibull") + part.known
        return np.column_stack(
            [part.matrix @ model.posterior.coefficients + part.known, values.std(axis=1, ddof=1), *limits]
        )

    return over_chunks(model, query, rows, percentiles)
