"""Everything that a fit is asked to meet: shapes, bounds and listed constraints."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gss_py.columns.design import Design
from gss_py.data import Rows
from gss_py.engine.conditions import Condition, Standard, holds
from gss_py.errors import listing
from gss_py.fitting.constraints.bounds import Bounded
from gss_py.fitting.constraints.constraint import Constraint, Placed
from gss_py.fitting.constraints.shapes import Shaped, shaped_terms
from gss_py.fitting.constraints.tracing import Tracer
from gss_py.notes import Note
from gss_py.options import Options
from gss_py.posterior.imposed import Imposed
from gss_py.posterior.model import Model

# The free fit may miss a limit by this share of its size, which is only rounding.
_ROUNDING = 1e-14


def shapes_and_bounds(design: Design, options: Options, rows: Rows) -> tuple[list[Shaped], Bounded | None]:
    """Refuses any that the terms cannot have. That needs no fit."""
    shaped, positive = shaped_terms(design)
    return shaped, Bounded.of(design, options, rows, positive) if positive or options.bounds else None


@dataclass(frozen=True, eq=False)
class Demands:
    """`free` is the fit without them."""

    free: Model
    shaped: list[Shaped]
    bounded: Bounded | None
    placed: list[Placed]

    @classmethod
    def of(cls, free: Model, rows: Rows, constraints: Sequence[Constraint]) -> "Demands | None":
        shaped, bounded = shapes_and_bounds(free.design, free.options, rows)
        placed = [Placed.of(free, constraint, k) for k, constraint in enumerate(constraints)]
        return cls(free, shaped, bounded, placed) if shaped or bounded or placed else None

    @cached_property
    def terms(self) -> tuple[int, ...]:
        """The terms that some constraint reads."""
        design, problem = self.free.design, self.free.problem
        read = {column for item in self.placed for column in item.condition(self.free, 0.0).columns.tolist()}
        shaped = {term for item in self.shaped for term in (item.term, *item.beside)}
        return tuple(
            term
            for term, component in enumerate(design.components)
            if self.bounded
            or term in shaped
            or read.intersection(problem.columns(component.null, component.subspaces).tolist())
        )

    @property
    def places(self) -> list[Rows]:
        return [rows for item in self.placed for rows in item.sides]

    def notes(self) -> Iterator[Note]:
        design, family = self.free.design, self.free.likelihood
        for item in self.shaped:
            yield from item.caveat(design)
        if self.shaped and family.link.is_decreasing:
            yield Note(
                "shape_reversed",
                f"Shapes are those of the terms, on the link scale. Under the {family.link} link the "
                "mean falls where a term rises.",
            )
        beyond = {
            variable.text: None
            for rows in self.places
            for j, points in design.locations(rows).points.items()
            for variable in design.inputs[j]
            if design.margins[j].outside(points).any()
        }
        if beyond:
            yield Note(
                "constraints_outside_domain",
                f"Some constraints lie outside the domain of {listing(beyond)}, where the fit is only "
                "extrapolated and cannot bend to meet them. For s(x), give a domain= that holds them.",
            )

    def imposed(self) -> Imposed:
        statements = [item.statement(self.free.design) for item in self.shaped]
        statements += self.bounded.statements if self.bounded else []
        statements += [item.statement for item in self.placed]
        limits = self.bounded.limits if self.bounded else (-np.inf, np.inf)
        return Imposed(tuple(statements), self.terms, limits, bool(self.placed))

    def conditions(self, model: Model) -> list[Condition]:
        """On the basis of `model`."""
        return self._conditions(Tracer(model))

    def broken(self) -> np.ndarray:
        """Which of the conditions the free fit does not meet."""
        standard = Standard(_ROUNDING, everywhere=True)
        conditions = self._conditions(Tracer(self.free, as_values=True))
        return np.array([not holds(condition, np.ones(1), standard) for condition in conditions])

    def _conditions(self, tracer: Tracer) -> list[Condition]:
        found = [
            condition
            for item, spread in zip(self._everywhere, self._spreads, strict=True)
            for condition in item.conditions(tracer, spread)
        ]
        return found + [
            item.condition(tracer.model, spread, tracer.as_values)
            for item, spread in zip(self.placed, self._spreads_at_places, strict=True)
        ]

    @property
    def _everywhere(self) -> list[Shaped | Bounded]:
        return [*self.shaped, *filter(None, [self.bounded])]

    @cached_property
    def _spreads(self) -> list[float]:
        """Each curve's range in the free fit. A flat one takes a size from the noise, or from the level."""
        free = self.free
        least = free.sigma / free.search.weight**0.5 + 1e-6 * abs(free.design.response_centre)
        return [item.spread(Tracer(free, as_values=True)) + least for item in self._everywhere]

    @cached_property
    def _spreads_at_places(self) -> list[float]:
        return [item.spread(self.free) for item in self.placed]
