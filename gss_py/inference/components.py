"""Tables of coefficients, terms and subspaces. They come from the reduced problem, not from the rows.

Sums over the data carry the user's weights. Concurvity and projections also carry a family's working
weights, or the errors' correlation, since those decide what the data can tell apart.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import stdtr

from gss_py.columns.queries import intercept_labels
from gss_py.data.structure import SOURCE
from gss_py.engine.solution import Solution, solve
from gss_py.errors import FitError
from gss_py.inference.constrained import held_columns, refuse_constrained
from gss_py.inference.intervals import t_quantile
from gss_py.inference.variables import columns_by_term
from gss_py.likelihoods.baseline import WithBaseline
from gss_py.likelihoods.joint import Joint
from gss_py.posterior.model import Model

# When asking what other terms could mimic, each of their subspaces gets at least this θτ: a few edf.
_RIVAL_STRENGTH = 300.0


def coefficient_table(model: Model) -> pd.DataFrame:
    design = model.design
    named = [(label, k) for k, label in enumerate(intercept_labels(design))] + parametric_columns(model)
    named.sort(key=lambda pair: [pair[1] in design.null_of(k) for k in range(design.predictors)].index(True))
    posterior, columns = model.posterior, np.array([column for _, column in named], dtype=int)
    rows = np.zeros((len(named), posterior.width))
    rows[np.arange(len(named)), columns] = 1.0
    estimate, variance = posterior.coefficients[columns], posterior.variance(rows)
    for place in np.flatnonzero((columns > 0) & (columns < design.intercepts)):
        rows[place] = row = posterior.intercept_row_of(columns[place])
        estimate[place], variance[place] = row @ posterior.coefficients, posterior.variance(row[None])[0]
    if design.formula.intercept:
        rows[0], (estimate[0], variance[0]) = posterior.intercept_row, posterior.intercept
        estimate[0] += design.response_centre
    table = estimate_table(
        model, [name for name, _ in named], estimate, variance, model.least_variance(rows), rows
    )
    held = held_columns(model)
    table.loc[[column in held for _, column in named], "p_value"] = np.nan
    return _with_cut_points(model, table.iloc[1:]) if isinstance(model.likelihood, WithBaseline) else table


def _with_cut_points(model: Model, table: pd.DataFrame) -> pd.DataFrame:
    """They are measured from the intercept, whose uncertainty is theirs."""
    assert isinstance(model.likelihood, WithBaseline)
    names, estimate, slopes, variance = model.likelihood.cut_points(model.design.schema.outcomes)
    if not names:
        return table
    rows = slopes - model.posterior.intercept_row
    variance, least = variance + model.posterior.variance(rows), variance + model.least_variance(rows)
    cuts = estimate_table(model, names, estimate, variance, least, rows)
    return pd.concat([table, cuts]) if len(table) else cuts


def parametric_columns(model: Model) -> list[tuple[str, int]]:
    """The name and the position in T of each column of a wholly parametric term."""
    named = (item for item in model.design.components if item.names)
    return [pair for item in named for pair in zip(item.names, item.null, strict=True)]


def estimate_table(
    model: Model,
    names: list[str],
    estimate: np.ndarray,
    variance: np.ndarray,
    least: np.ndarray,
    matrix: np.ndarray | None = None,
) -> pd.DataFrame:
    """Standard errors from the variances over σ²; 95% limits and p-values, which also allow for `least`.

    The `matrix` of the functionals gives each its own degrees of freedom beside random effects.
    """
    df = model.limit_df if matrix is None else model.degrees(matrix, variance)
    se = model.sigma * np.sqrt(variance)
    spread = np.maximum(se, np.sqrt(least)).clip(1e-150)
    reach = t_quantile(0.95, df) * spread
    p_value = np.maximum(2 * stdtr(np.minimum(df, 1e12), -np.abs(estimate) / spread), 1e-300)
    columns = {"estimate": estimate, "se": se, "lower": estimate - reach, "upper": estimate + reach}
    return pd.DataFrame({**columns, "p_value": p_value}, index=pd.Index(names, name="term"))


def variation(model: Model, terms: Sequence[int]) -> float:
    """The weighted sum of squares over the data of some terms together, about their mean."""
    return float(
        np.sum(model.posterior.terms_at(model.at_data, terms) ** 2)
    ) + model.posterior.eliminated_squares(terms)


def term_mean(model: Model, term: int) -> float:
    """The term's weighted mean over the data."""
    posterior = model.posterior
    query, mean, level = posterior.centred(model.at_data, (term,))
    intercept = model.design.response_centre + posterior.intercept[0] if query.intercept else 0.0
    return float(mean @ posterior.coefficients + level - intercept)


def component_table(model: Model) -> pd.DataFrame:
    components = model.design.components
    terms, penalties = range(len(components)), model.posterior.penalties
    spreads = np.array([model.posterior.term_squares(model.at_data, term) for term in terms])
    parts = np.array([term.predictor for term in model.design.formula.terms], dtype=int)
    totals = np.bincount(parts, spreads)[parts]
    uncentred = model.is_version_1 and model.design.formula.intercept
    means = np.array([term_mean(model, term) if uncentred else 0.0 for term in terms])
    columns = {
        "edf": model.posterior.term_edf,
        "norm": np.sqrt(spreads / model.observed.weight + means**2),
        "penalty": [penalties[list(item.subspaces)].sum() for item in components],
        "share": spreads / np.where(totals > 0, totals, 1.0),
        "concurvity": [concurvity(model, term) for term in terms],
    }
    return pd.DataFrame(
        columns, index=pd.Index([item.label for item in components], name="term"), dtype=float
    )


def subspace_table(model: Model) -> pd.DataFrame:
    design, problem = model.design, model.at_data
    columns = {
        "term": [design.term_of(b).label for b in range(len(model.theta))],
        "theta": np.where(model.interpolates & (model.theta > 0), np.inf, model.theta),
        "rank": np.array(problem.ranks, dtype=int),
        "edf": model.posterior.subspace_edf,
        "penalty": model.posterior.penalties,
        "sum_of_squares": model.posterior.subspace_squares(problem),
        "left_out": model.search.left_out,
    }
    return pd.DataFrame(columns, index=pd.Index(design.subspace_labels, name="subspace"), copy=True)


def smoothing_series(model: Model, spent: int = 0) -> pd.Series:
    """λ/θ. `spent` counts the rows that other unknowns took from the model."""
    n, design = model.n + spent, model.design
    eliminated = {
        own.item.labels[own.batch[0]]: own.matrix.item()
        for own in (model.variances.covariances if design.eliminated else ())
        if not own.item.is_joint(own.batch)
    }
    theta, labels = np.append(model.theta, list(eliminated.values())), [*design.subspace_labels, *eliminated]
    ratios = np.divide(1, n * theta, out=np.full(len(theta), np.inf), where=theta > 0)
    if model.interpolates:
        ratios[theta > 0] = 0.0
    return pd.Series(ratios, index=pd.Index(labels, name="subspace"), name="smoothing")


def sigma_series(model: Model) -> pd.Series | None:
    """The error standard deviation of each source, if they have their own."""
    if model.errors.variances is None:
        return None
    levels = pd.Index(model.design.schema.structure[SOURCE].levels, name=model.options.variance_by)
    return pd.Series(model.sigma * np.sqrt(model.errors.variances), levels, name="sigma")


def r_squared(model: Model) -> tuple[float, float]:
    """The share of the response's variation, or of a family's deviance, that the fit explains.

    It is given as it is, and adjusted for tr A.
    """
    constant = int(model.design.formula.intercept)
    if isinstance(model.likelihood, Joint) and (model.likelihood.even or model.likelihood).is_least_squares:
        # Under the user's weights alone, so that it compares with that of one spread for all rows.
        data, first = model.at_data, model.design.positions(model.basis.ranks)[0]
        misfit = data.squares_at(model.posterior.coefficients * np.isin(np.arange(data.width), first))
        whole = data.cross_products(np.array([-1]), 1).item()
    elif not model.likelihood.is_least_squares:
        # A family's null deviance is that of a constant, even if the model has none.
        misfit, whole, constant = model.deviance, model.deviances.null, 1
    else:
        data, independent = model.at_data, model.errors.is_independent
        misfit = model.deviance if independent else model.posterior.squares_left(data)
        whole = data.cross_products(np.array([-1]), bool(constant)).item()
    unexplained = min(misfit / max(whole, 1e-300), 1.0)
    spare = model.error_df if model.interpolates else model.posterior.residual_df
    spare = max(model.n - model.edf, 1.0) if model.design.predictors > 1 else spare
    return float(1 - unexplained), float(1 - unexplained * (model.n - constant) / spare)


def rivals(model: Model, term: int) -> list[int]:
    """The terms that might mimic this one: those of no higher order that it is not built on.

    Random effects are no rivals. That subjects could mimic their arms is the design, and the limits allow for
    it.
    """
    design = model.design
    columns = columns_by_term(design)

    def is_rival(other: int) -> bool:
        if {term, other} & {*design.random_terms}:
            return False
        if columns[other] == columns[term]:
            return other != term and all(design.components[k].subspaces for k in (term, other))
        order = [len(design.formula.terms[k].margins) for k in (other, term)]
        return order[0] <= order[1] and not columns[other] < columns[term]

    return [other for other in design.beside(term) if is_rival(other)]


def concurvity(model: Model, term: int, others: Sequence[int] | None = None) -> float:
    """The adjusted R² with which its rivals reproduce the term's fitted values."""
    others = rivals(model, term) if others is None else others
    values = model.posterior.terms_at(model.problem, [term])
    if not others or not values.any():
        return 0.0
    mimic = _smooth(model, values, others, _RIVAL_STRENGTH)
    unexplained = mimic.rss / (values @ values) * (model.problem.n - 1) / mimic.residual_df
    return float(np.clip(1 - unexplained, 0, 1))


def projection(model: Model, kept: Sequence[int]) -> pd.Series:
    """The Kullback–Leibler projection on the `kept` terms, which may take up the others at the fit's θ."""
    refuse_constrained(model, "project()")
    terms = range(len(model.design.components))
    for term in (term for term in model.design.eliminated if term not in kept):
        raise FitError(
            f"project() compares the other terms beside {model.design.components[term].label}, which is "
            "part of the errors' covariance there. Add it to the terms kept."
        )
    dropped = model.posterior.terms_at(model.problem, [term for term in terms if term not in kept])
    lost = _smooth(model, dropped, kept, 0.0).rss
    whole = np.sum(model.posterior.terms_at(model.problem, terms) ** 2)
    return pd.Series(
        {"ratio": lost / (whole or 1.0), "kl": lost / (2 * model.n * model.sigma**2)}, name="projection"
    )


def _smooth(model: Model, values: np.ndarray, terms: Sequence[int], least: float) -> Solution:
    null, subspaces = model.design.parts(terms)
    problem = model.problem.restricted(null, subspaces, values)
    return solve(problem, np.maximum(model.theta[subspaces], least * problem.unit_theta))
