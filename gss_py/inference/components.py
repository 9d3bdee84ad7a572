"""Tables of coefficients, terms and subspaces. They come from the reduced problem, not from the rows.

Sums over the data carry the user's weights. Concurvity and projections also carry a family's working
weights, or the errors' correlation, since those decide what the data can tell apart.
"""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
from scipy.special import stdtr

from gss_py.engine.guard import least_variance
from gss_py.engine.problem import Problem
from gss_py.engine.solution import Solution, solve
from gss_py.inference.constrained import held_columns, refuse_constrained
from gss_py.inference.intervals import t_quantile
from gss_py.posterior.model import Model
from gss_py.posterior.prediction import INTERCEPT

# When asking what other terms could mimic, each of their subspaces gets at least this θτ: a few edf.
_PLIANT = 300.0


def coefficient_table(model: Model) -> pd.DataFrame:
    design = model.design
    named = [(INTERCEPT, 0)] * design.formula.intercept + parametric_columns(model)
    rows, known = np.zeros((len(named), model.problem.root.shape[1] - 1)), np.zeros(len(named))
    rows[np.arange(len(named)), np.array([column for _, column in named], dtype=int)] = 1.0
    if design.formula.intercept:
        rows[0, : design.null_size] -= design.centre
        known[0] = design.response_centre
    estimate, variance = rows @ model.solution.coefficients, model.solution.variance(rows)
    if model.curve is not None:
        estimate[0], variance[0] = model.curve.intercept
    least = least_variance(model.solution, rows, model.guarded_sigma)
    table = estimate_table(model, [name for name, _ in named], estimate + known, variance, least)
    held = held_columns(model)
    table.loc[[column in held for _, column in named], "p_value"] = np.nan
    return table


def parametric_columns(model: Model) -> list[tuple[str, int]]:
    """The name and the position in T of each column of a wholly parametric term."""
    named = (item for item in model.design.components if item.names)
    return [pair for item in named for pair in zip(item.names, item.null, strict=True)]


def estimate_table(
    model: Model, names: list[str], estimate: np.ndarray, variance: np.ndarray, least: np.ndarray
) -> pd.DataFrame:
    """Standard errors from the variances over σ²; 95% limits and p-values, which also allow for `least`."""
    se = model.sigma * np.sqrt(variance)
    spread = np.maximum(se, np.sqrt(least)).clip(1e-150)
    reach = t_quantile(0.95, model.limit_df) * spread
    p_value = np.maximum(2 * stdtr(min(model.limit_df, 1e12), -np.abs(estimate) / spread), 1e-300)
    columns = {"estimate": estimate, "se": se, "lower": estimate - reach, "upper": estimate + reach}
    return pd.DataFrame({**columns, "p_value": p_value}, index=pd.Index(names, name="term"))


def term_values(
    model: Model, terms: Iterable[int], centred: bool = True, problem: Problem | None = None
) -> np.ndarray:
    """The sum of some terms at the data, in the rows of `problem`, by default `Model.at_data`, (r,).

    It is about its mean if `centred`, provided that the model has an intercept.
    """
    null, subspaces = model.design.parts(terms, intercept=False)
    problem = problem or model.at_data
    columns, coefficients = problem.columns(null, subspaces), model.solution.coefficients
    values = problem.root[:, columns] @ coefficients[columns]
    if model.design.formula.intercept:
        # The first row of the root is the constant direction.
        shift = problem.root[0, 0] * (model.design.centre[null] @ coefficients[null])
        values[0] = 0.0 if centred else values[0] + shift
    return values


def component_table(model: Model) -> pd.DataFrame:
    components = model.design.components
    terms, penalties = range(len(components)), _penalties(model)
    variation = np.array([np.sum(term_values(model, [term]) ** 2) for term in terms])
    columns = {
        "edf": model.term_edf,
        "norm": [_norm(model, term) for term in terms],
        "penalty": [penalties[list(item.subspaces)].sum() for item in components],
        "share": variation / (variation.sum() or 1.0),
        "concurvity": [concurvity(model, term) for term in terms],
    }
    return pd.DataFrame(
        columns, index=pd.Index([item.label for item in components], name="term"), dtype=float
    )


def subspace_table(model: Model) -> pd.DataFrame:
    design, problem = model.design, model.at_data
    fitted = [
        problem.root[:, block] @ model.solution.coefficients[block] for block in design.blocks(problem.ranks)
    ]
    if model.curve is not None:
        fitted = [model.curve.weighted_values(penalised_part=True)]
    columns = {
        "term": [design.term_of(b).label for b in range(len(fitted))],
        "theta": np.where(model.interpolates & (model.theta > 0), np.inf, model.theta),
        "rank": np.array(problem.ranks, dtype=int),
        "edf": model.solution.subspace_edf(),
        "penalty": _penalties(model),
        "sum_of_squares": np.array([values @ values for values in fitted]),
        "left_out": model.left_out,
    }
    return pd.DataFrame(columns, index=pd.Index(design.subspace_labels, name="subspace"), copy=True)


def smoothing_series(model: Model, spent: int = 0) -> pd.Series:
    """λ/θ. `spent` counts the rows that other unknowns took from the model."""
    n = model.n + spent
    ratios = np.divide(1, n * model.theta, out=np.full(len(model.theta), np.inf), where=model.theta > 0)
    if model.interpolates:
        ratios[model.theta > 0] = 0.0
    return pd.Series(ratios, index=pd.Index(model.design.subspace_labels, name="subspace"), name="smoothing")


def r_squared(model: Model) -> tuple[float, float]:
    """The share of the response's variation, or of a family's deviance, that the fit explains.

    It is given as it is, and adjusted for tr A.
    """
    # A family's null deviance is that of a constant, even if the model has none.
    constant = int(model.design.formula.intercept or model.likelihood is not None)
    if model.likelihood is not None:
        misfit, whole = model.deviance, max(model.likelihood.null_deviance, 1e-300)
    else:
        root = model.at_data.root
        misfit, whole = model.solution.rss, np.sum(root[constant:, -1] ** 2)
        if model.errors is not None:
            misfit = np.sum((root @ np.append(-model.solution.coefficients, 1.0)) ** 2)
    unexplained = min(misfit / max(whole, 1e-300), 1.0)
    spare = model.error_df if model.interpolates else model.solution.residual_df
    return float(1 - unexplained), float(1 - unexplained * (model.n - constant) / spare)


def rivals(model: Model, term: int) -> list[int]:
    """The terms that might mimic this one: those of no higher order that it is not built on."""
    design = model.design
    columns = [
        {name for v in design.variables([k]) for name in v.columns} for k in range(len(design.components))
    ]

    def is_rival(other: int) -> bool:
        if columns[other] == columns[term]:
            return other != term and all(design.components[k].subspaces for k in (term, other))
        order = [len(design.formula.terms[k].margins) for k in (other, term)]
        return order[0] <= order[1] and not columns[other] < columns[term]

    return [other for other in range(len(columns)) if is_rival(other)]


def concurvity(model: Model, term: int, others: Sequence[int] | None = None) -> float:
    """The adjusted R² with which its rivals reproduce the term's fitted values."""
    others, values = (
        rivals(model, term) if others is None else others,
        term_values(model, [term], problem=model.problem),
    )
    if not others or not values.any():
        return 0.0
    mimic = _smooth(model, values, others, _PLIANT)
    unexplained = mimic.rss / (values @ values) * (model.n - 1) / mimic.residual_df
    return float(np.clip(1 - unexplained, 0, 1))


def projection(model: Model, kept: Sequence[int]) -> pd.Series:
    """The Kullback–Leibler projection on the `kept` terms, which may take up the others at the fit's θ."""
    refuse_constrained(model, "project()")
    terms = range(len(model.design.components))
    lost = _smooth(
        model,
        term_values(model, [term for term in terms if term not in kept], problem=model.problem),
        kept,
        0.0,
    ).rss
    whole = np.sum(term_values(model, terms, problem=model.problem) ** 2)
    return pd.Series(
        {"ratio": lost / (whole or 1.0), "kl": lost / (2 * model.n * model.sigma**2)}, name="projection"
    )


def _smooth(model: Model, values: np.ndarray, terms: Sequence[int], least: float) -> Solution:
    null, subspaces = model.design.parts(terms)
    problem = model.problem.restricted(null, subspaces, values)
    return solve(problem, np.maximum(model.theta[subspaces], least * problem.unit_theta))


def _norm(model: Model, term: int) -> float:
    values = model.curve.weighted_values() if model.curve else term_values(model, [term], centred=False)
    return float(np.linalg.norm(values) / np.sqrt(model.data_weight))


def _penalties(model: Model) -> np.ndarray:
    """‖P_β f‖² of Wahba 10.1.9, (q,)."""
    if model.curve is not None:
        return np.array([model.curve.fit.penalty])
    return model.solution.coefficients[model.problem.null_size :] ** 2 @ model.problem.membership
