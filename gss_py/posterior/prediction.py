"""Values of the fit, of some of its terms, or of their derivatives, as linear functionals of (d, b)."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from gss_py.columns import passes
from gss_py.columns.derivatives import checked_derivative, expand, refuse_too_rough
from gss_py.columns.design import Design
from gss_py.columns.sampling import chunks
from gss_py.columns.smooths import refuse_off_the_globe
from gss_py.data import NewRows, Rows, Schema, prediction_rows
from gss_py.data.prediction import PairedRows
from gss_py.data.structure import SOURCE
from gss_py.engine.solution import Solution
from gss_py.engine.threads import side_by_side
from gss_py.errors import FitError, listing, warn
from gss_py.formula import Expression
from gss_py.posterior.curve.values import curve_moments
from gss_py.posterior.model import Model
from gss_py.spaces.basis import Basis
from gss_py.spaces.capped import uncapped
from gss_py.spaces.interval import Polynomials
from gss_py.spaces.sphere import Sphere

INTERCEPT = "Intercept"
_CHUNK_CELLS = 1_500_000
# The kernel's diagonal less the features' squares is rounding error below this share of the diagonal.
_ROUNDING = 2e-13


@dataclass(frozen=True)
class Query:
    """Which part of the predictor is wanted, differentiated by which columns.

    With `on_response`, it is the whole prediction, through the inverse link.
    """

    terms: tuple[int, ...]
    intercept: bool = False
    offsets: tuple[Expression, ...] = ()
    derivative: tuple[str, ...] = ()
    on_response: bool = False

    @classmethod
    def of(cls, design: Design, terms: str | Iterable[str] | None = None, derivative: Any = None) -> "Query":
        formula, columns = design.formula, checked_derivative(design, derivative)
        if terms is None:
            return cls(tuple(range(len(design.components))), formula.intercept, formula.offsets, columns)
        labels = [terms] if isinstance(terms, str) or not isinstance(terms, Iterable) else list(terms)
        if not labels or not all(isinstance(label, str) for label in labels):
            raise FitError(f"terms={terms!r} will not do: give one or more labels from fit.terms.")
        offsets = {f"offset({offset.text})".replace(" ", ""): offset for offset in formula.offsets}
        squeezed = [label.replace(" ", "") for label in labels]
        extras = {*offsets, *[INTERCEPT] * formula.intercept}
        ordinary = [label for label, short in zip(labels, squeezed, strict=True) if short not in extras]
        return cls(
            terms=tuple(design.find(ordinary)) if ordinary else (),
            intercept=formula.intercept and INTERCEPT in squeezed,
            offsets=tuple(offset for label, offset in offsets.items() if label in squeezed),
            derivative=columns,
        )


@dataclass(frozen=True, eq=False)
class Functionals:
    """The wanted values are `matrix`·(d, b) + `known`.

    `left_out`, (k, q), is the prior variance, for θ = 1, that each subspace's basis misses there.
    """

    matrix: np.ndarray
    known: np.ndarray
    left_out: np.ndarray

    def variance(self, solution: Solution, theta: np.ndarray) -> np.ndarray:
        """The posterior variance over σ², with what the basis misses at this θ, (k,)."""
        return solution.variance(self.matrix) + self.left_out @ theta


class IndirectRows(Rows, ABC):
    """Rows that stand for other functionals than values, such as integrals."""

    @abstractmethod
    def functionals(self, model: Model, query: Query, with_variance: bool) -> Functionals: ...


def rows_to_predict(
    model: Model, query: Query, data: Any, unseen: str = "raise", weights: Any = None, versus: Any = None
) -> NewRows:
    """The new data's rows, or the training rows, with one warning if any lie outside a domain."""
    design = model.design
    if data is None:
        rows = model.training_rows("predicting at the data fitted")
        if versus is None:
            return NewRows(rows, np.ones(len(rows), dtype=bool), rows.index)
        columns = {name: design.schema.columns[name].decode(x) for name, x in rows.columns.items()}
        data = pd.DataFrame(columns).set_axis(rows.index)
    variables = design.variables(query.terms)
    new = prediction_rows(
        design.schema, variables, query.offsets, data, unseen=unseen, weights=weights, versus=versus
    )
    if query.on_response and len(query.derivative) > 1:
        raise FitError("On the response scale, only a first derivative is given. Add scale='link'.")
    members = {j for term in query.terms for j in design.components[term].members}
    sides = [new.rows, new.rows.baseline] if isinstance(new.rows, PairedRows) else [new.rows]
    located = [design.locations(side).points for side in sides]
    points = {j: np.concatenate([side[j] for side in located]) for j in members}
    for j in members:
        if isinstance(uncapped(design.margins[j]), Sphere):
            refuse_off_the_globe(design.inputs[j], points[j])
    outside = {
        j: design.margins[j].outside(points[j]).reshape(len(sides), -1).any(axis=0) for j in sorted(members)
    }
    names = dict.fromkeys(v.text for j, beyond in outside.items() if beyond.any() for v in design.inputs[j])
    if names:
        count = int(reduce(np.logical_or, outside.values()).sum())
        margins = [uncapped(design.margins[j]) for j, beyond in outside.items() if beyond.any()]
        how = " as a polynomial (a straight line for m=2)" * all(isinstance(m, Polynomials) for m in margins)
        warn(
            f"{count:,} of {len(new.index):,} rows lie outside the domain of {listing(names)}. The fit is "
            f"extrapolated there{how}, which the data cannot check."
        )
    return new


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
    part = on_basis(model.design, model.basis, query, rows, with_variance)
    if model.curve is not None:
        # What the finite basis misses of the exact curve is known, so it is put back.
        mean, variance = _on_curve(model, query, rows, with_variance and not isinstance(rows, PairedRows))
        left_out = part.left_out
        if with_variance and model.theta[0] and not isinstance(rows, PairedRows):
            left_out = (variance - model.solution.variance(part.matrix))[:, None] / model.theta
        part = Functionals(part.matrix, mean - part.matrix @ model.solution.coefficients, left_out)
    if not isinstance(rows, PairedRows):
        return part
    baseline = functionals(model, query, rows.baseline)
    left_out = _left_out_of_difference(model, query, rows, part) if with_variance else part.left_out
    return Functionals(part.matrix - baseline.matrix, part.known - baseline.known, left_out)


def _through_the_link(model: Model, query: Query, rows: Rows, with_variance: bool) -> Functionals:
    """μ, its first derivative, or a difference of those, made linear at the fit: the delta method."""
    family, coefficients = model.family, model.solution.coefficients
    if isinstance(rows, PairedRows):
        own = Rows(**{name: value for name, value in vars(rows).items() if name != "baseline"})
        here = _through_the_link(model, query, own, with_variance)
        there = _through_the_link(model, query, rows.baseline, with_variance)
        left_out = here.left_out
        if with_variance:
            # The two remainders keep the correlation that they have on the link scale.
            link, sides = replace(query, on_response=False), (own, rows.baseline)
            first, second = (functionals(model, link, side, True).left_out for side in sides)
            shared = first + second - functionals(model, link, rows, True).left_out
            scale = np.sqrt(here.left_out * there.left_out / (first * second).clip(1e-300))
            left_out = (left_out + there.left_out - scale * shared).clip(0) * (
                here.matrix != there.matrix
            ).any(axis=1)[:, None]
        return Functionals(here.matrix - there.matrix, here.known - there.known, left_out)
    level = functionals(model, Query.of(model.design), rows, with_variance)
    eta = level.matrix @ coefficients + level.known
    slope = family.slope(eta)[:, None]
    if not query.derivative:
        value, matrix, left_out = means(model, eta), slope * level.matrix, slope**2 * level.left_out
    else:
        part = functionals(model, replace(query, on_response=False), rows, with_variance)
        change = part.matrix @ coefficients + part.known
        value, bend = slope[:, 0] * change, (family.curvature(eta) * change)[:, None]
        matrix, left_out = (
            slope * part.matrix + bend * level.matrix,
            slope**2 * part.left_out,
        )
    return Functionals(matrix, value - matrix @ coefficients, left_out)


def means(model: Model, eta: np.ndarray) -> np.ndarray:
    """μ, with a warning where the link lets η leave the range of a mean."""
    family = model.family
    if count := np.count_nonzero(~family.is_in_range(eta)):
        warn(
            f"Under the {family.link} link, {count:,} predictions fall outside the range of family "
            f"{family.name}, and were put at its edge. Use scale='link' to see them, or fit another link."
        )
    return family.mean(eta)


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
                _weight(design, query, first, rows)
                * _weight(design, query, second, rows.baseline)
                * here.covariance(design.subspaces[which], left, there, right, basis.absorbed)
                for first, left in pieces
                for second, right in pieces
            )
            own, other = part.matrix[:, blocks[which]], baseline.matrix[:, blocks[which]]
            shared = np.nan_to_num((1 - _ROUNDING) * prior - np.einsum("ij,ij->i", own, other))
            bound = np.sqrt(part.left_out[:, which] * baseline.left_out[:, which])
            left_out[:, which] -= 2 * shared.clip(-bound, bound)
            left_out[:, which] *= (own != other).any(axis=1)
    return left_out.clip(0)


def _on_curve(model: Model, query: Query, rows: Rows, with_variance: bool) -> tuple[np.ndarray, np.ndarray]:
    """The mean, and the variance over σ², from the linear-time solver."""
    design, pieces = model.design, []
    for component in (design.components[term] for term in query.terms):
        for factor, derivative in expand(design, component, query.derivative):
            refuse_too_rough(design, component, derivative, with_variance)
            pieces.append((_weight(design, query, factor, rows), derivative[0][0]))
    intercepts = 0 if query.derivative else query.intercept - len(query.terms)
    points = design.locations(rows).points.get(0, np.zeros((len(rows), 1)))
    mean, variance = curve_moments(model, points, pieces, intercepts, with_variance)
    return mean + _known(design, query, rows), variance


def _weight(design: Design, query: Query, factor: Expression, rows: Rows) -> np.ndarray:
    return rows.evaluate(factor, design.schema) if query.derivative else np.ones(len(rows))


def _known(design: Design, query: Query, rows: Rows) -> np.ndarray:
    known = np.full(len(rows), design.response_centre if query.intercept and not query.derivative else 0.0)
    for offset in query.offsets:
        known += rows.evaluate(reduce(Expression.derivative, query.derivative, offset), design.schema)
    return known


def on_basis(design: Design, basis: Basis, query: Query, rows: Rows, with_variance: bool) -> Functionals:
    at, blocks, size = design.locations(rows), design.blocks(basis.ranks), len(rows)
    matrix = np.zeros((size, design.null_size + sum(basis.ranks)), order="F")
    left_out = np.zeros((size, len(blocks) if with_variance else 0))
    for component in (design.components[term] for term in query.terms):
        pieces = []
        for factor, derivative in expand(design, component, query.derivative):
            refuse_too_rough(design, component, derivative, with_variance)
            weight = _weight(design, query, factor, rows)
            pieces.append((weight, derivative))
            matrix[:, list(component.null)] += weight[:, None] * component.null_columns(at, derivative)
        for which in component.subspaces:
            features = matrix[:, blocks[which]]
            for weight, derivative in pieces:
                if query.derivative:
                    piece = np.empty_like(features)
                    basis.write(which, at, derivative, piece)
                    features += weight[:, None] * piece
                else:
                    basis.write(which, at, derivative, features)
            if with_variance and pieces:
                prior = sum(
                    first * second * at.variance(design.subspaces[which], left, right, basis.absorbed)
                    for first, left in pieces
                    for second, right in pieces
                )
                left_out[:, which] = (1 - _ROUNDING) * prior - np.einsum("ij,ij->i", features, features)
    if query.intercept and not query.derivative:
        matrix[:, 0] = 1.0
        matrix[:, : design.null_size] -= design.centre
    return Functionals(matrix, _known(design, query, rows), left_out.clip(0))


def over_chunks(
    model: Model,
    query: Query,
    rows: Rows,
    work: Callable[[Functionals], np.ndarray],
    with_variance: bool = False,
) -> np.ndarray:
    """`work` on the functionals of each chunk of rows, joined along the first axis."""
    parts = chunks(len(rows), model.problem.root.shape[1], _CHUNK_CELLS) or [slice(0, 0)]
    results = side_by_side(
        lambda part: work(functionals(model, query, rows.take(part), with_variance)), parts
    )
    return np.concatenate(list(results))


def predict(model: Model, query: Query, rows: Rows) -> np.ndarray:
    if query.on_response and not query.derivative and not isinstance(rows, PairedRows):
        return means(model, predict(model, replace(query, on_response=False), rows))
    if model.curve is not None and not isinstance(rows, PairedRows | IndirectRows):
        return _on_curve(model, query, rows, False)[0]
    design, coefficients = model.design, model.solution.coefficients
    plain = not query.derivative and not isinstance(rows, PairedRows | IndirectRows) and model.curve is None
    if plain and len(rows) * len(coefficients) > passes.WORTH_TABLES:
        values = passes.sum_of_terms(design, model.basis, coefficients, query.terms, rows)
        own = design.parts(query.terms, intercept=False)[0]
        values += design.centre[own] @ coefficients[own] + _known(design, query, rows)
        if query.intercept:
            values += coefficients[0] - design.centre @ coefficients[: design.null_size]
        return values
    return over_chunks(model, query, rows, lambda part: part.matrix @ coefficients + part.known)


def leverage(model: Model, rows: Rows) -> np.ndarray:
    """The diagonal of A at some training rows."""
    solution, whole = model.solution, Query.of(model.design)
    if model.curve is None:
        variance = over_chunks(model, whole, rows, lambda part: solution.leverage(part.matrix))
    else:
        parts = chunks(len(rows), 1)
        variance = np.concatenate([_on_curve(model, whole, rows.take(part), True)[1] for part in parts])
    # At interpolation, rounding in the features is magnified.
    return np.minimum(variance if rows.weights is None else variance * rows.weights, 1.0)
