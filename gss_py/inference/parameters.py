"""The coefficients as users see them, each term's part in a prediction, and draws.

`params` go with the columns [1 T Z] as the formula gives them. The engine's T is centred, which changes the
intercept alone.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gss_py.columns.queries import INTERCEPT, Functionals, Query, intercept_labels, over_rows
from gss_py.data import Rows
from gss_py.errors import FitError
from gss_py.fitting.refits import on_full_basis
from gss_py.formula.formula import in_part
from gss_py.inference.components import term_mean
from gss_py.inference.resampling import refuse_beyond_basis
from gss_py.likelihoods.joint import Joint
from gss_py.posterior.grouped import GroupedPosterior
from gss_py.posterior.laws import class_labels
from gss_py.posterior.model import Model
from gss_py.posterior.prediction import functionals, means, over_chunks, predict, predictors


def on_a_basis(model: Model, task: str) -> Model:
    """The same fit, with a finite basis that holds its detail."""
    model = on_full_basis(model)
    refuse_beyond_basis(model, task)
    return model


def by_class(model: Model, names: Any, with_first: bool = False) -> pd.Index:
    """The columns, under each class if each has a prediction. The first class has no predictor of its own."""
    if model.likelihood.has_mean:
        return pd.Index(names)
    return pd.MultiIndex.from_product([class_labels(model)[not with_first :], names], names=["class", None])


def _predictions(model: Model) -> list[Query]:
    """The linear predictor of the mean, or that of each class but the first."""
    count = 1 if model.likelihood.has_mean else model.design.predictors
    return [Query.of(model.design, predictor=k) for k in range(count)]


def parameter_names(model: Model) -> pd.Index:
    """Those of `coefficients`. Other columns are numbered within their term, or their subspace."""
    design = model.design
    names = intercept_labels(design)
    for item in design.components:
        names += item.names or [f"{item.label}[null {k + 1}]" for k in range(len(item.null))]
    for label, rank in zip(design.subspace_labels, model.basis.ranks, strict=True):
        names += [f"{label}[{k + 1}]" for k in range(rank)]
    if isinstance(model.posterior, GroupedPosterior):
        names += model.posterior.grouped.names
    return pd.Index(names, name="parameter")


def parameters(model: Model) -> pd.Series:
    values = model.posterior.coefficients.copy()
    for k in range(model.design.intercepts):
        values[k] = model.posterior.intercept_row_of(k) @ values + model.design.response_centre * (k == 0)
    if isinstance(model.posterior, GroupedPosterior):
        values = np.append(values, model.posterior.effects)
    return pd.Series(values, parameter_names(model), name="estimate")


def covariance(model: Model) -> pd.DataFrame:
    rows, names = np.eye(model.posterior.width), parameter_names(model)
    for k in range(model.design.intercepts):
        rows[k] = model.posterior.intercept_row_of(k)
    matrix = model.sigma**2 * model.posterior.covariance(rows)
    if isinstance(posterior := model.posterior, GroupedPosterior):
        _refuse_too_large(model, len(names), "vcov()")
        elimination, own = posterior.elimination, slice(posterior.width, None)
        matrix = posterior.covariance(np.vstack([rows, -elimination.scale @ elimination.slopes[:, :-1]]))
        matrix[own, own] += elimination.scale @ elimination.solved(elimination.scale.T.toarray())
        matrix *= model.sigma**2
    return pd.DataFrame((matrix + matrix.T) / 2, names, names.copy())


def design_rows(model: Model, rows: Rows) -> np.ndarray:
    """[1 T Z], (n, M + p), for each prediction side by side."""
    return np.hstack([_columns(model, whole, rows) for whole in _predictions(model)])


def _columns(model: Model, whole: Query, rows: Rows) -> np.ndarray:
    terms = tuple(k for k in whole.terms if k not in model.design.eliminated)
    matrix = over_chunks(model, Query(terms), rows, lambda part: part.matrix)
    matrix[:, whole.predictor : whole.predictor + whole.intercept] = 1.0
    if not isinstance(model.posterior, GroupedPosterior):
        return matrix
    _refuse_too_large(model, len(rows), "design_matrix()")
    return np.hstack([matrix, model.posterior.grouped.at(rows).toarray()])


def _refuse_too_large(model: Model, rows: int, task: str) -> None:
    if rows * (size := model.posterior.eliminated_size) > model.budget.effect_cells:
        raise FitError(
            f"{task} would have {rows:,} rows of {size:,} random effects, which is too many. For standard "
            "errors use random_effects(), interval() or contrast()."
        )


def summand_names(model: Model) -> list[str]:
    design = model.design
    prefix = in_part(next(iter(design.formula.parts), ""), "")
    offsets = [f"offset({offset.text})" for offset in design.formula.offsets]
    labels = [design.components[term].label.removeprefix(prefix) for term in design.terms_of(0)]
    return [INTERCEPT] * design.formula.intercept + labels + offsets


def term_means(model: Model) -> np.ndarray:
    """Over the rows fitted. They stay in their terms if there is no intercept to take them."""
    terms = [term for whole in _predictions(model) for term in whole.terms]
    return np.array([term_mean(model, term) if model.design.formula.intercept else 0.0 for term in terms])


def parts(centres: np.ndarray, model: Model, rows: Rows) -> np.ndarray:
    """The average row's η, each term less its mean in `centres`, and each offset: (n, parts)."""
    columns = []
    for whole in _predictions(model):
        if whole.intercept:
            level = predict(model, replace(whole, terms=(), offsets=()), rows)
            columns.append(level + centres[list(whole.terms)].sum())
        columns += [predict(model, Query((term,)), rows) - centres[term] for term in whole.terms]
        columns += [predict(model, Query((), offsets=(offset,)), rows) for offset in whole.offsets]
    return np.column_stack(columns)


def mean_draws(count: int, seed: int, model: Model, rows: Rows) -> np.ndarray:
    """Posterior draws of μ, (n, count), or of each class's chance.

    A seed gives the same functions at any rows.
    What the basis leaves out widens each row's draws about their mean, so that they keep their smoothness.
    """
    posterior = model.posterior
    errors = model.sigma * posterior.draw_errors(np.random.default_rng(seed), count)

    def drawn(part: Functionals) -> np.ndarray:
        widening = 1 + part.left_out @ model.tail_theta / posterior.variance(part.matrix).clip(1e-300)
        spread = np.sqrt(widening.clip(0))[:, None] * (part.matrix @ errors)
        spread += model.sigma * posterior.draw_level_errors(
            part.loadings, np.random.default_rng([seed, 1]), count
        )
        return part.at(posterior.coefficients)[:, None] + spread

    def of_chunk(some: Rows) -> np.ndarray:
        queries = [Query.of(model.design, predictor=k) for k in range(model.design.predictors)]
        if not isinstance(family := model.likelihood, Joint):
            return means(model, drawn(functionals(model, queries[0], some, True)))
        eta = np.column_stack([drawn(functionals(model, query, some, True)).ravel() for query in queries])
        return np.hstack([own.value.reshape(-1, count) for own in family.readings(eta)])

    return over_rows(of_chunk, rows, posterior.width)


def responses(count: int, seed: int, model: Model, rows: Rows) -> np.ndarray:
    """Draws from the fitted law of the response, (n, count)."""
    family, rng = model.likelihood, np.random.default_rng(seed)
    if not family.has_law(rows.weights):
        raise FitError(
            f"simulate() needs the whole distribution of a response, and this fit of family {family.name} "
            "does not have one. Use draws() for the uncertainty of the fit, or fit a family that does."
        )
    for group in map(model.design.group_of, model.design.random):
        if (rows.values[group.text] < 0).any():
            raise FitError(
                f"simulate() keeps each level's fitted effects, and some levels of {group.text} are new. "
                "Give known levels, or use interval(kind='observation') for a new one's range."
            )
    if not len(rows):
        return np.empty((0, count))
    eta = predictors(model, rows)
    return np.column_stack([family.draw(rng, rows, eta, model.sigma**2) for _ in range(count)])
