"""Bounds on the whole prediction, wherever in the domain each variable is.

Terms that share no variable reach their extremes independently, so each group of linked terms is traced
alone: along its one curved variable, at every level of its factors and both ends of its linear variables.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations
from math import prod

import numpy as np

from gss_py.columns.design import Design
from gss_py.data import Rows
from gss_py.engine.conditions import Condition, Floor, PiecewisePolynomial
from gss_py.errors import FitError, listing, option
from gss_py.fitting.constraints.constraint import on_link_scale, range_in_words
from gss_py.fitting.constraints.shapes import domain_of
from gss_py.fitting.constraints.tracing import TRACEABLE, Tracer, separate
from gss_py.formula import Expression
from gss_py.options import Options
from gss_py.spaces.capped import uncapped
from gss_py.spaces.parametric import Powers
from gss_py.spaces.periodic import Periodic

_MOST_COPIES = 5000
_REMEDY = "Hold the fit at chosen places instead: constraints=gss.Constraint(grid, lower=..., upper=...)."


@dataclass(frozen=True, eq=False)
class _Group:
    terms: tuple[int, ...]
    curved: Expression | None
    span: tuple[float, float]
    held: Mapping[str, np.ndarray]

    def pieces(self, tracer: Tracer) -> PiecewisePolynomial:
        if self.curved is None:
            return separate(tracer.rows(self.terms, self.held))
        return tracer.along(self.terms, self.curved, self.span, self.held)


@dataclass(frozen=True, eq=False)
class Bounded:
    """`limits` are on the link scale, and each has a label."""

    limits: tuple[float, float]
    labels: tuple[str, str]
    groups: tuple[_Group, ...]

    @classmethod
    def of(cls, design: Design, options: Options, rows: Rows, positive: list[str]) -> "Bounded | None":
        """From bounds= and the terms with shape="positive". `rows` give the ranges of parametric terms."""
        family = options.family
        lower, upper = options.bounds or (-np.inf, np.inf)
        if positive and upper <= 0:
            raise FitError(
                f"{positive[0]} is to be positive, which conflicts with {option('bounds')} up to {upper:g}."
            )
        lower = max(lower, 0.0) if positive else lower
        ends = on_link_scale(family, np.array([lower]), np.array([upper]))
        if not np.isfinite(ends).any():
            # The link keeps the mean within them, as the log keeps it positive.
            return None
        asker = f'shape="positive" in {positive[0]}' if positive else option("bounds")
        if design.formula.offsets:
            raise FitError(f"{asker} cannot hold for every value of an offset. {_REMEDY}")
        labels = f"the fit {range_in_words(lower, np.inf)}", f"the fit {range_in_words(-np.inf, upper)}"
        _refuse_dependent(design, asker)
        groups = tuple(_group(design, rows, terms, asker) for terms in _linked(design))
        return cls(
            (ends[0].item(), ends[1].item()), labels[::-1] if family.link.is_decreasing else labels, groups
        )

    @property
    def statements(self) -> list[str]:
        return [label for label, limit in zip(self.labels, self.limits, strict=True) if np.isfinite(limit)]

    def spread(self, fitted: Tracer) -> float:
        """The range of a fit that is traced `as_values`."""
        return sum(float(np.ptp(group.pieces(fitted).scan(np.ones(1), False)[2])) for group in self.groups)

    def conditions(self, tracer: Tracer, spread: float) -> list[Condition]:
        parts, centre = (
            (tracer.level(), *(g.pieces(tracer) for g in self.groups)),
            tracer.model.design.response_centre,
        )
        found: list[Condition] = []
        for sign, limit, label in zip((1, -1), self.limits, self.labels, strict=True):
            if np.isfinite(limit):
                size = spread + 1e-4 * (abs(limit) + abs(centre))
                signed = parts if sign > 0 else tuple(-part for part in parts)
                found.append(Floor(label, size, signed, sign * (limit - centre)))
        return found


def _linked(design: Design) -> list[tuple[int, ...]]:
    groups: list[tuple[int, ...]] = []
    for term in range(len(design.components)):
        own = set(design.variables([term]))
        joined = [group for group in groups if own & set(design.variables(group))]
        groups = [group for group in groups if group not in joined] + [(*sum(joined, ()), term)]
    return groups


def _refuse_dependent(design: Design, asker: str) -> None:
    """x and x² cannot be moved one at a time. A cycle can, since every phase comes round."""
    for mark in (variable for variable in design.formula.variables if variable.gaps_of):
        raise FitError(
            f"{asker} is not available with {mark.text}, which varies with {mark.gaps_of}. Leave out "
            f"{option('missing', 'keep')}. {_REMEDY}"
        )
    cycles = {
        inputs[0]
        for margin, inputs in zip(design.margins, design.inputs, strict=True)
        if isinstance(uncapped(margin), Periodic)
    }
    for first, second in combinations(set(design.formula.variables) - cycles, 2):
        if set(first.columns) & set(second.columns):
            names = listing(sorted([first.text, second.text]))
            raise FitError(
                f"{asker} holds over the whole range of each variable, but {names} cannot vary apart. "
                f"Write them as one term, such as poly(x, 2). {_REMEDY}"
            )


def _group(design: Design, rows: Rows, terms: tuple[int, ...], asker: str) -> _Group:
    members = {j for term in terms for j in design.components[term].members}
    labels, choices = listing(design.components[term].label for term in terms), {}
    untraceable = f"{asker} needs the exact extremes of {labels}, which cannot be found. {_REMEDY}"
    curved: list[tuple[Expression, tuple[float, float]]] = []
    for variable in design.variables(terms):
        if count := len(design.schema.variables[variable.text].levels):
            choices[variable.text] = np.arange(float(count))
            continue
        own = {j: uncapped(design.margins[j]) for j in members if variable in design.inputs[j]}
        periods = {getattr(margin, "period", None) for margin in own.values()}
        if len(periods) > 1 or not all(isinstance(margin, TRACEABLE) for margin in own.values()):
            raise FitError(untraceable)
        ends = np.array([domain_of(design, term, variable) for term in terms])
        x = rows.values[variable.text]
        span = (ends[:, 0].min(), ends[:, 1].max()) if np.isfinite(ends).any() else (x.min(), x.max())
        linear = all(isinstance(margin, Powers) and len(margin.coefficients) == 2 for margin in own.values())
        if linear and all(len(own.keys() & design.components[term].members) < 2 for term in terms):
            choices[variable.text] = np.array(span)
        else:
            curved.append((variable, span))
    if len(curved) > 1 or prod(map(len, choices.values())) > _MOST_COPIES:
        raise FitError(untraceable)
    grids = np.meshgrid(*choices.values())
    held = {name: grid.ravel() for name, grid in zip(choices, grids, strict=True)}
    along, ends_of_curve = curved[0] if curved else (None, (0.0, 0.0))
    return _Group(terms, along, ends_of_curve, held)
