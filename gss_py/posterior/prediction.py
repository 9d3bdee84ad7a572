"""Predictions for new rows: on the link's or the response's scale, and as differences from a baseline."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from gss_py.columns.derivatives import expand
from gss_py.columns.queries import (
    KERNEL_ROUNDING,
    Functionals,
    Query,
    factor_at,
    on_basis,
    over_rows,
    summed_loadings,
)
from gss_py.data import NewRows, Rows, Schema, prediction_rows
from gss_py.data.prediction import PairedRows
from gss_py.data.structure import SOURCE
from gss_py.errors import FitError, option, warn
from gss_py.formula import Expression
from gss_py.likelihoods import Likelihood
from gss_py.likelihoods.joint import Joint
from gss_py.notes import Note
from gss_py.posterior.gaps import averaging_over_gaps, gap_functionals
from gss_py.posterior.model import Model
from gss_py.posterior.remote import placed


class IndirectRows(Rows, ABC):
    """Rows that stand for other functionals than values, such as integrals."""

    @abstractmethod
    def functionals(self, model: Model, query: Query, with_variance: bool) -> Functionals: ...


def rows_to_predict(
    model: Model,
    query: Query,
    data: Any,
    unseen: str = "raise",
    weights: Any = None,
    versus: Any = None,
    outside: str = "extend",
) -> NewRows:
    """The new data's rows, or the training rows, with a warning if any lie away from the data."""
    design = model.design
    if data is None:
        rows = model.training_rows("predicting at the data fitted")
        if versus is None and set(query.derivative).isdisjoint(design.schema.gapped):
            return NewRows(rows, np.ones(len(rows), dtype=bool), rows.index)
        data = rows.decoded(design.schema)
    # A gap has no slope.
    schema = design.schema.without_fills(query.derivative) if query.derivative else design.schema
    terms = terms_read(model, query)
    variables = design.variables(terms)
    new = prediction_rows(
        schema, variables, query.offsets, data, unseen=unseen, weights=weights, versus=versus
    )
    if query.on_response and len(query.derivative) > 1:
        raise FitError(
            f"On the response scale, only a first derivative is given. Add {option('scale', 'link')}."
        )
    return placed(model, replace(query, terms=tuple(terms)), new, outside)


def terms_read(model: Model, query: Query) -> list[int]:
    """A part's value reads the predictors that enter it. A whole η may be for a law, and reads them all."""
    family, design = model.likelihood, model.design
    if not isinstance(family, Joint) or not (query.on_response or query == Query.of(design)):
        return list(query.terms)
    read = family.reads(query.predictor) if query.on_response else range(design.predictors)
    return [term for k in read for term in design.terms_of(k)]


def with_sources(model: Model, new: NewRows, data: Any) -> NewRows:
    """The rows that also have a level of `variance_by`, with that level."""
    name, scale = model.options.variance_by or "", model.design.schema.structure[SOURCE]
    variable = Expression.of_column(name)
    levels = prediction_rows(Schema({name: scale}, {variable.text: scale}), [variable], (), data)
    sources = levels.rows.values[variable.text][new.complete[levels.complete]]
    rows = replace(new.rows.take(levels.complete[new.complete]), structure={SOURCE: sources})
    return NewRows(rows, new.complete & levels.complete, new.index)


def functionals(model: Model, query: Query, rows: Rows, with_variance: bool = False) -> Functionals:
    if isinstance(rows, IndirectRows):
        return rows.functionals(model, query, with_variance)
    if query.on_response:
        return _through_the_link(model, query, rows, with_variance)
    part = gap_functionals(model, query, rows, with_variance)
    if not isinstance(rows, PairedRows):
        return part
    baseline = functionals(model, query, rows.baseline)
    left_out = _left_out_of_difference(model, query, rows, part) if with_variance else part.left_out
    return _difference(part, baseline, left_out)


def _difference(here: Functionals, there: Functionals, left_out: np.ndarray) -> Functionals:
    loadings = summed_loadings((1.0, here), (-1.0, there))
    return Functionals(here.matrix - there.matrix, here.known - there.known, left_out, loadings)


def _through_the_link(model: Model, query: Query, rows: Rows, with_variance: bool) -> Functionals:
    """μ, its first derivative, or a difference of those, made linear at the fit: the delta method."""
    family, coefficients = model.likelihood, model.posterior.coefficients
    if isinstance(rows, PairedRows):
        own = Rows(**{name: value for name, value in vars(rows).items() if name != "baseline"})
        here = _through_the_link(model, query, own, with_variance)
        there = _through_the_link(model, query, rows.baseline, with_variance)
        left_out = here.left_out
        if with_variance:
            # The two remainders keep the correlation that they have on the link scale.
            link = replace(query, on_response=False, terms=tuple(terms_read(model, query)), predictor=0)
            first, second = (functionals(model, link, side, True).left_out for side in (own, rows.baseline))
            shared = first + second - functionals(model, link, rows, True).left_out
            scale = np.sqrt(here.left_out * there.left_out / (first * second).clip(1e-300))
            left_out = (left_out + there.left_out - scale * shared).clip(0) * (
                here.matrix != there.matrix
            ).any(axis=1)[:, None]
        return _difference(here, there, left_out)
    if isinstance(family, Joint):
        return _of_part(model, family, query, rows, with_variance)
    level = functionals(model, Query.of(model.design), rows, with_variance)
    eta = level.matrix @ coefficients + level.known
    slope = family.slope(eta)[:, None]
    if not query.derivative:
        value, matrix, left_out = means(model, eta), slope * level.matrix, slope**2 * level.left_out
        loadings = summed_loadings((slope, level))
    else:
        part = functionals(model, replace(query, on_response=False), rows, with_variance)
        change = part.matrix @ coefficients + part.known
        value, bend = slope[:, 0] * change, (family.curvature(eta) * change)[:, None]
        matrix, left_out = (
            slope * part.matrix + bend * level.matrix,
            slope**2 * part.left_out,
        )
        loadings = summed_loadings((slope, part), (bend, level))
    return Functionals(matrix, value - matrix @ coefficients, left_out, loadings)


def _of_part(model: Model, family: Joint, query: Query, rows: Rows, with_variance: bool) -> Functionals:
    """As `_through_the_link`, for a value that may depend on several predictors."""
    coefficients, reads = model.posterior.coefficients, list(family.reads(query.predictor))

    def of_each(derivative: tuple[str, ...]) -> tuple[list[Functionals], np.ndarray]:
        queries = (replace(Query.of(model.design, predictor=k), derivative=derivative) for k in reads)
        parts = [functionals(model, own, rows, with_variance) for own in queries]
        values = np.zeros((len(rows), family.predictors))
        values[:, reads] = np.column_stack([part.at(coefficients) for part in parts])
        return parts, values

    def weighted(factors: np.ndarray, arrays: Iterable[np.ndarray]) -> np.ndarray:
        return reduce(np.add, (factors[:, k, None] * own for k, own in zip(reads, arrays, strict=True)))

    levels, eta = of_each(())
    (value, slopes), parts, bend = family.value(eta, query.predictor), levels, np.zeros((1, 1))
    if query.derivative:
        parts, change = of_each(query.derivative)
        step = 1e-4 / (np.abs(change[:, reads]).max(axis=1, keepdims=True) + 1e-100)
        ahead, behind = (family.value(eta + sign * step * change, query.predictor)[1] for sign in (1, -1))
        value = np.sum(slopes * change, axis=1)
        bend = weighted((ahead - behind) / (2 * step), (level.matrix for level in levels))
    matrix = weighted(slopes, (part.matrix for part in parts)) + bend
    left_out = weighted(slopes**2, (part.left_out for part in parts))
    return Functionals(matrix, value - matrix @ coefficients, left_out)


def predictors(model: Model, rows: Rows, wanted: Iterable[int] | None = None) -> np.ndarray:
    """η, (n, K). Those that are not `wanted` are zero, and the rows need not have their variables."""
    eta = np.zeros((len(rows), model.design.predictors))
    for k in range(eta.shape[1]) if wanted is None else wanted:
        eta[:, k] = predict(model, Query.of(model.design, predictor=k), rows)
    return eta


def is_linked(model: Model) -> bool:
    """Whether the mean is a function of the first predictor alone."""
    family = model.likelihood
    return family.has_mean and (not isinstance(family, Joint) or family.reads(0) == (0,))


def at_rows(model: Model, rows: Rows) -> tuple[Likelihood, Rows, np.ndarray]:
    """The laws of these rows' responses, as `Likelihood.given` has them."""
    return model.likelihood.given(rows, predictors(model, rows))


def means(model: Model, eta: np.ndarray) -> np.ndarray:
    """μ, with a warning where the link lets η leave the range of a mean."""
    warn_out_of_range(model, eta)
    return model.likelihood.mean(eta)


def warn_out_of_range(model: Model, eta: np.ndarray) -> None:
    family = model.likelihood
    if count := np.count_nonzero(~family.is_in_range(eta)):
        warn(
            Note(
                "mean_out_of_range",
                f"Under the {family.link} link, {count:,} predictions fall outside the range of family "
                f"{family.name}, and were put at its edge. Use {option('scale', 'link')} to see them, or fit "
                "another link.",
            )
        )


def _left_out_of_difference(model: Model, query: Query, rows: PairedRows, part: Functionals) -> np.ndarray:
    """The two sides' remainders are correlated, and cancel as the sides come together."""
    design, basis = model.design, model.basis
    baseline, blocks = on_basis(design, basis, query, rows.baseline, True), design.blocks(basis.ranks)
    here, there = design.locations(rows), design.locations(rows.baseline)
    left_out = part.left_out + baseline.left_out
    for component in (design.components[term] for term in query.terms):
        pieces = list(expand(design, component, query.derivative))
        for which in component.subspaces:
            prior = sum(
                factor_at(design, query, first, rows)
                * factor_at(design, query, second, rows.baseline)
                * here.covariance(design.subspaces[which], left, there, right, basis.absorbed)
                for first, left in pieces
                for second, right in pieces
            )
            own, other = part.matrix[:, blocks[which]], baseline.matrix[:, blocks[which]]
            shared = np.nan_to_num((1 - KERNEL_ROUNDING) * prior - np.einsum("ij,ij->i", own, other))
            bound = np.sqrt(part.left_out[:, which] * baseline.left_out[:, which])
            left_out[:, which] -= 2 * shared.clip(-bound, bound)
            left_out[:, which] *= (own != other).any(axis=1)
    return left_out.clip(0)


def over_chunks(
    model: Model,
    query: Query,
    rows: Rows,
    work: Callable[[Functionals], np.ndarray],
    with_variance: bool = False,
) -> np.ndarray:
    """`work` on the functionals of each chunk of rows, joined along the first axis."""
    return over_rows(
        lambda some: work(functionals(model, query, some, with_variance)), rows, model.posterior.width
    )


def predict(model: Model, query: Query, rows: Rows) -> np.ndarray:
    """The posterior mean, (n,)."""
    if isinstance(rows, PairedRows | IndirectRows) or (query.on_response and query.derivative):
        return over_chunks(model, query, rows, lambda part: part.at(model.posterior.coefficients))
    if query.on_response and isinstance(family := model.likelihood, Joint):
        return family.value(predictors(model, rows, family.reads(query.predictor)), query.predictor)[0]
    eta = averaging_over_gaps(model, query, rows, model.posterior.values)
    return means(model, eta) if query.on_response else eta
