"""`Constraint`, and its rows as conditions on a model's coefficients."""

from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from gss_py.arguments import choice, floats
from gss_py.columns.queries import Query
from gss_py.data import Rows, prediction_rows
from gss_py.data.prediction import PairedRows
from gss_py.engine.conditions import Between
from gss_py.errors import DataError, FitError, GssError, listing, marked
from gss_py.functionals.functional import is_functional
from gss_py.functionals.operator import functional_rows
from gss_py.likelihoods import Likelihood
from gss_py.posterior.model import Model
from gss_py.posterior.prediction import IndirectRows, functionals, predict


@dataclass(frozen=True, eq=False)
class Constraint:
    """Holds `fit.predict(at, terms=, scale=, derivative=, versus=)` within limits, or at given values.

    Args:
        at: The places, as a frame or a mapping from columns to values, such as {"x": [0, 1]}; or a
            `Functional`, such as an integral.
        lower, upper, equal: A number, or one for each row. An infinite limit is no limit.
        terms, scale, derivative, versus: As in `Fit.predict`.
        combine: Weights, one for each row of `at`, to hold the weighted sum of the predictions in place of
            each one. A matrix gives a sum for each of its rows.
    """

    at: Any
    _: KW_ONLY
    lower: Any = None
    upper: Any = None
    equal: Any = None
    terms: str | Iterable[str] | None = None
    scale: str = "response"
    derivative: Mapping[str, int] | None = None
    versus: Mapping[str, Any] | None = None
    combine: Any = None

    def __post_init__(self) -> None:
        if (self.equal is None) == (self.lower is None and self.upper is None):
            raise FitError("A Constraint takes lower=, upper= or both, or else equal= alone.")
        choice("scale", self.scale, ("response", "link"))


def checked_constraints(given: Any) -> tuple[Constraint, ...]:
    several = () if given is None else given if isinstance(given, list | tuple) else (given,)
    for item in (item for item in several if not isinstance(item, Constraint)):
        raise FitError(
            f"constraints= takes a gss.Constraint or a list of them, not {type(item).__name__}. Write "
            "gss.Constraint({'x': [0]}, equal=0), or put a shape in the formula: s(x, shape='increasing')."
        )
    return tuple(several)


@dataclass(frozen=True, eq=False)
class Placed:
    """lower ≤ combine·(the query at `rows`) ≤ upper, on the link scale. Each limit has a label."""

    statement: str
    query: Query
    rows: Rows
    combine: np.ndarray | None
    lower: np.ndarray
    upper: np.ndarray
    labels: np.ndarray

    @classmethod
    def of(cls, model: Model, constraint: Constraint, position: int) -> "Placed":
        try:
            return _placed(model, constraint)
        except GssError as error:
            raise type(error)(f"In constraints[{position}]: {marked(error)}") from None

    @property
    def sides(self) -> list[Rows]:
        if isinstance(self.rows, IndirectRows):
            return []
        return [self.rows, self.rows.baseline] if isinstance(self.rows, PairedRows) else [self.rows]

    def spread(self, fitted: Model) -> float:
        """The size of what is summed into a fit's values here, against which rounding is judged."""
        terms = np.abs(functionals(fitted, self.query, self.rows).matrix) @ np.abs(
            fitted.posterior.coefficients
        )
        return float((terms if self.combine is None else np.abs(self.combine) @ terms).max())

    def condition(self, model: Model, spread: float, as_values: bool = False) -> Between:
        """On the model's basis; or `as_values`, with the model's own fit as the only column."""
        if as_values:
            matrix, known = predict(model, self.query, self.rows)[:, None], np.zeros(len(self.rows))
        else:
            part = functionals(model, self.query, self.rows)
            matrix, known = part.matrix, part.known
        if self.combine is not None:
            matrix, known = self.combine @ matrix, self.combine @ known
        limits = np.array([self.lower, self.upper]) - known
        size = spread + (1e-5 if as_values else 1) * np.abs(limits[np.isfinite(limits)]).max(initial=0.0)
        return Between(matrix, limits[0], limits[1], self.labels, np.full(len(matrix), size))


def on_link_scale(family: Likelihood, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Limits of the mean as limits of the predictor. One that the link always keeps becomes infinite."""
    if family.link.is_identity:
        return lower, upper
    least, most = family.bounds
    if (lower >= most).any() or (upper <= least).any():
        value = lower.max() if (lower >= most).any() else upper.min()
        raise FitError(
            f"The mean of family {family.name} lies strictly between {least:g} and {most:g} under the "
            f"{family.link} link, so it cannot reach {value:g}. Give a limit inside that range."
        )
    sign = -1.0 if family.link.is_decreasing else 1.0
    ends = np.full(len(lower), -sign * np.inf), np.full(len(upper), sign * np.inf)
    for end, given, real in zip(ends, (lower, upper), (lower > least, upper < most), strict=True):
        end[real] = family.link(given[real])
    return ends if sign > 0 else (ends[1], ends[0])


def range_in_words(lower: float, upper: float) -> str:
    if lower == upper:
        return f"is {lower:g}"
    if np.isfinite([lower, upper]).all():
        return f"is between {lower:g} and {upper:g}"
    return f"is at least {lower:g}" if np.isfinite(lower) else f"is at most {upper:g}"


def _rows(model: Model, given: Constraint, query: Query) -> Rows:
    design, at = model.design, given.at
    if is_functional(at):
        if given.versus is not None:
            raise FitError("versus= is for places. Subtract one Functional from another instead.")
        return functional_rows(at, model, query)
    if isinstance(at, Mapping):
        # A single value stands for every row, as in {"x": grid, "g": "treated"}.
        count = max((len(values) for values in at.values() if np.ndim(values)), default=1)
        at = {name: values if np.ndim(values) else [values] * count for name, values in at.items()}
    new = prediction_rows(
        design.schema, design.variables(query.terms), query.offsets, at, versus=given.versus
    )
    if not new.complete.all() or not len(new.rows):
        raise DataError("Its places have missing values, or there are none. Give complete rows.")
    return new.rows


def _placed(model: Model, given: Constraint) -> Placed:
    query = Query.of(model.design, given.terms, given.derivative)
    rows = _rows(model, given, query)
    # A derivative that has no finite variance can be moved at no cost, so holding it would mean nothing.
    functionals(model, query, rows.take(slice(1)), with_variance=True)
    combine = None if given.combine is None else _weights(given.combine, len(rows))
    count = len(rows) if combine is None else len(combine)
    summed = combine is not None or isinstance(rows, IndirectRows)
    lower = _limits("lower" if given.equal is None else "equal", given, count, -np.inf)
    upper = _limits("upper" if given.equal is None else "equal", given, count, np.inf)
    for row in np.flatnonzero((lower > upper) | (lower == np.inf) | (upper == -np.inf))[:1]:
        raise FitError(f"No value lies from {lower[row]:g} up to {upper[row]:g}. Check its limits.")
    if not np.isfinite([lower, upper]).any():
        raise FitError("All its limits are infinite, so it holds nothing. Leave it out.")

    subject = _subject(given, query)
    places = [f" (sum {k + 1})" * (count > 1) for k in range(count)] if summed else _places(model, rows)
    labels = [
        f"{subject}{place} {range_in_words(*ends)}" for place, *ends in zip(places, lower, upper, strict=True)
    ]
    alike = (lower == lower[0]).all() and (upper == upper[0]).all()
    statement = f"{subject} {range_in_words(lower[0], upper[0]) if alike else 'is within given limits'}"
    statement += f" for {count:,} sets of weights" if summed else f" at {count:,} places"
    if given.terms is None and given.scale == "response" and not model.likelihood.link.is_identity:
        if query.derivative or given.versus is not None or summed:
            raise FitError(
                f"Under the {model.likelihood.link} link, slopes, differences and sums of the mean are not "
                "linear in the fit. Give scale='link'."
            )
        lower, upper = on_link_scale(model.likelihood, lower, upper)
    return Placed(
        labels[0] if count == 1 else statement,
        query,
        rows,
        combine,
        lower,
        upper,
        np.array(labels, object),
    )


def _numbers(name: str, given: Any) -> np.ndarray:
    if (values := floats(given)) is None:
        raise FitError(f"{name}={given!r:.60} will not do: give numbers.")
    if np.isnan(values).any():
        raise FitError(f"{name}= has missing values. Give numbers; an infinite limit is no limit.")
    return values


def _limits(name: str, constraint: Constraint, count: int, absent: float) -> np.ndarray:
    given = getattr(constraint, name)
    values = _numbers(name, absent if given is None else given)
    if values.shape not in ((), (1,), (count,)):
        raise FitError(f"{name}= has shape {values.shape}. Give one number, or {count:,}.")
    return np.broadcast_to(values, count).copy()


def _weights(given: Any, count: int) -> np.ndarray:
    weights = np.atleast_2d(_numbers("combine", given))
    if weights.ndim > 2 or weights.shape[1] != count or not weights.size or np.isinf(weights).any():
        raise FitError(f"combine= needs a finite weight for each of the {count:,} places, or rows of them.")
    return weights


def _subject(given: Constraint, query: Query) -> str:
    subject = "the fit" if given.scale == "response" else "the predictor"
    if given.terms is not None:
        subject = given.terms if isinstance(given.terms, str) else " + ".join(given.terms)
    if query.derivative:
        order = len(query.derivative)
        subject = f"{'the slope' if order == 1 else f'derivative {order}'} of {subject}"
        subject += f" in {listing(dict.fromkeys(query.derivative))}"
    if given.versus is not None:
        subject += f", less that at {listing(f'{name} = {value}' for name, value in given.versus.items())},"
    if is_functional(given.at):
        subject = f"a functional of {subject}"
    return subject if given.combine is None else f"a weighted sum of {subject}"


def _places(model: Model, rows: Rows) -> list[str]:
    words = []
    for name, values in rows.columns.items():
        scale = model.design.schema.columns[name]
        form = ".10g" if scale.kind == "number" else ""
        words.append([f"{name} = {format(value, form)}" for value in scale.decode(values)])
    return [f" at {', '.join(place)}" for place in zip(*words, strict=True)] or [""] * len(rows)
