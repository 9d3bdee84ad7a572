"""What shape= asks of a term, and the conditions that say so."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from gss_py.columns.design import Design
from gss_py.engine.conditions import Condition, Floor, Peak, PiecewisePolynomial
from gss_py.errors import FormulaError, listing
from gss_py.fitting.constraints.tracing import Tracer, Values, separate
from gss_py.formula import Expression, Parametric, Smooth, Term
from gss_py.notes import Note
from gss_py.spaces.capped import uncapped
from gss_py.spaces.interval import Polynomials
from gss_py.spaces.periodic import Periodic

# The derivative that each shape holds, and its sign.
DERIVATIVES = {"increasing": (1, 1), "decreasing": (1, -1), "convex": (2, 1), "concave": (2, -1)}


@dataclass(frozen=True)
class Shaped:
    """The term at position `term` has these `shapes`: at each level of a by= factor, or per unit of a number.

    "positive" is among them only for a varying coefficient, whose mean may be in the terms `beside` it.
    """

    term: int
    shapes: tuple[str, ...]
    beside: tuple[int, ...] = ()

    def statement(self, design: Design) -> str:
        return f"{design.components[self.term].label} is {' and '.join(self.shapes)}"

    def caveat(self, design: Design) -> Iterator[Note]:
        """A shape of one term says nothing of the curve that a user sees, if another bends that curve."""
        terms = design.formula.terms
        term, variable = terms[self.term], terms[self.term].variables[0]
        if term.by is not None and _is_coefficient(design, term):
            rivals = [other for other in terms if _reads(other, term.by.variable)]
        else:
            rivals = [other for other in terms if term.by or len(other.margins) > 1]
        labels = listing(other.label for other in rivals if other is not term and _reads(other, variable))
        if labels:
            yield Note(
                "shape_of_a_part",
                f"{self.statement(design)}, but predictions need not be: their curve in {variable.text} "
                f"also has a part from {labels}. {_remedy(variable)}",
            )

    def spread(self, fitted: Tracer) -> float:
        """The range of the curves in a fit that is traced `as_values`."""
        design = fitted.model.design
        term = design.formula.terms[self.term]
        curves = (
            self._derivative(fitted, term.variables[0], held, 0)[0] for _, held in _copies(design, term)
        )
        return max(float(np.ptp(curve.scan(np.ones(1), False)[2])) for curve in curves)

    def conditions(self, tracer: Tracer, spread: float) -> list[Condition]:
        """`spread` is the size of the curve's changes, against which rounding is judged."""
        design = tracer.model.design
        term = design.formula.terms[self.term]
        variable, found = term.margins[0].variables[0], list[Condition]()
        for where, held in _copies(design, term):
            for shape in self.shapes:
                label = f"{term.label} is {shape}{where}"
                order, sign = DERIVATIVES.get(shape, (int(shape == "unimodal"), 1))
                pieces, width = self._derivative(tracer, variable, held, order)
                size = spread / width**order
                if shape == "unimodal":
                    found.append(Peak(label, size, pieces, 0, len(pieces) - 1))
                else:
                    parts = (pieces if sign > 0 else -pieces, *self._mean(tracer, term, order))
                    found.append(Floor(label, size, parts))
        return found

    def _derivative(
        self, tracer: Tracer, variable: Expression, held: Values, order: int
    ) -> tuple[PiecewisePolynomial, float]:
        """With the width of the domain. The levels of an ordered factor have differences."""
        design = tracer.model.design
        count = len(design.schema.variables[variable.text].levels)
        if count:
            values = {name: column.repeat(count) for name, column in held.items()}
            rows = tracer.rows([self.term], {**values, variable.text: np.arange(float(count))})
            return separate(np.diff(rows, order, axis=0)), count
        low, high = domain_of(design, self.term, variable)
        return tracer.along([self.term], variable, (low, high), held, order), high - low

    def _mean(self, tracer: Tracer, term: Term, order: int) -> list[PiecewisePolynomial]:
        if order or not self.beside:
            return []
        assert term.by is not None
        rows = tracer.rows(self.beside, {term.by.variable.text: np.array([0.0, 1.0])})
        return [separate(np.diff(rows, axis=0))]


def domain_of(design: Design, term: int, variable: Expression) -> tuple[float, float]:
    for j in (j for j in design.components[term].members if variable in design.inputs[j]):
        margin = uncapped(design.margins[j])
        if isinstance(margin, Polynomials):
            return margin.lower, margin.upper
        if isinstance(margin, Periodic):
            return 0.0, margin.period
    return np.inf, -np.inf


def own_shapes(design: Design, term: Term) -> tuple[str, ...]:
    """An interaction has none. In s(x, shape=...)*s(z) the shape is that of the main effect."""
    if len(term.margins) == 1 + (term.by is not None):
        return term.shapes
    mains = {
        (other.margins[0].key, other.shapes)
        for other in design.formula.terms
        if len(other.margins) == 1 + (other.by is not None)
    }
    for margin in term.margins:
        if isinstance(margin, Smooth) and margin.shapes and (margin.key, margin.shapes) not in mains:
            remedy = _remedy(margin.variables[0])
            raise FormulaError(f"shape= is for a curve, and {term.label} is an interaction. {remedy}")
    return ()


def shaped_terms(design: Design) -> tuple[list[Shaped], list[str]]:
    """The terms with shapes of their own, and the labels of those that ask for a positive prediction."""
    shaped, positive = [], []
    for position, term in enumerate(design.formula.terms):
        shapes, beside = own_shapes(design, term), tuple[int, ...]()
        if "positive" in shapes and _is_coefficient(design, term):
            beside = _mean_of_coefficient(design, position)
        elif "positive" in shapes:
            positive.append(term.label)
            shapes = tuple(shape for shape in shapes if shape != "positive")
        if set(shapes) - {"positive"}:
            _refuse_levels(design, term, shapes)
        if shapes:
            shaped.append(Shaped(position, shapes, beside))
    return shaped, positive


def _copies(design: Design, term: Term) -> list[tuple[str, Values]]:
    """Each curve of the term: its name, and the value of by= that gives it."""
    if term.by is None:
        return [("", {})]
    name = term.by.variable.text
    levels = design.schema.variables[name].levels
    copies: list[tuple[str, Values]] = [
        (f" for {name} = {level}", {name: np.array([float(k)])}) for k, level in enumerate(levels)
    ]
    return copies or [("", {name: np.ones(1)})]


def _is_coefficient(design: Design, term: Term) -> bool:
    by = term.by
    return by is not None and len(term.margins) == 2 and not design.schema.variables[by.variable.text].levels


def _reads(term: Term, variable: Expression) -> bool:
    return any(set(own.columns) & set(variable.columns) for own in term.variables)


def _mean_of_coefficient(design: Design, position: int) -> tuple[int, ...]:
    """The plain linear term in z, if the formula has one beside s(x, by=z)."""
    terms = design.formula.terms
    by = terms[position].by
    assert by is not None
    others = tuple(k for k, other in enumerate(terms) if k != position and _reads(other, by.variable))
    for other in (terms[k] for k in others):
        margin = other.margins[0]
        if (
            other.variables != (by.variable,)
            or not isinstance(margin, Parametric)
            or margin.transform in ("poly", "jump", "bs", "cr", "cc")
        ):
            raise FormulaError(
                f"{other.label} holds part of the effect of {by.label}, so a positive "
                f"{terms[position].label} would not make that effect positive. Drop one of them, or hold "
                f"the slope in {by.label} at chosen places with constraints=."
            )
    return others


def _remedy(variable: Expression) -> str:
    return (
        f"For a shaped curve at each level of a factor g, write s({variable.text}, by=g, shape=...) as the "
        f"only term in {variable.text}. Otherwise hold slopes at chosen places with constraints=."
    )


def _refuse_levels(design: Design, term: Term, shapes: tuple[str, ...]) -> None:
    variable = term.variables[0]
    scale = design.schema.variables[variable.text]
    if scale.levels and not scale.ordered:
        raise FormulaError(
            f"The levels of {variable.text} have no order, so {term.label} cannot be {shapes[0]}. Make the "
            "column an ordered categorical, or numeric."
        )
    if len(scale.levels) == 2 and {"convex", "concave"} & set(shapes):
        raise FormulaError(f"{variable.text} has two levels, so {term.label} cannot bend. Drop that shape.")
