"""Which products of margins span each term, once what earlier terms span is left out."""

from collections.abc import Collection
from dataclasses import dataclass
from itertools import combinations

from gss_py.data import Schema
from gss_py.formula import Formula, Parametric, Random, Smooth, Term
from gss_py.formula.terms import Margin

# A margin, and for a factor whether it gets an indicator for every level in place of contrasts. A
# smooth factor that does has random effects.
Coded = tuple[Smooth | Parametric, bool]
# A piece of the model: its margins other than unpenalised factors, and those factors, coded by contrasts.
_Piece = tuple[frozenset[str], frozenset[str]]
_SMOOTH = "smooth "
_CONSTANT: _Piece = frozenset(), frozenset()


@dataclass
class _Spanned:
    """The pieces that the terms so far span."""

    schema: Schema
    pieces: set[_Piece]

    def is_factor(self, spec: Margin) -> bool:
        return self.schema.variables[spec.variables[0].text].kind == "factor"

    def new_products(
        self, margins: tuple[Smooth | Parametric, ...], optional: bool = False
    ) -> list[list[Coded]]:
        """A product with factors spans one piece for each subset of them, coded by contrasts.

        Pieces that are spanned already are left out, and two pieces that differ by one factor merge into
        its indicators. With nothing new, a product that is not `optional` is kept whole, for the check of
        collinearity to name it.
        """
        names = [_identity(spec) for spec in margins]
        factors = [
            name
            for name, spec in zip(names, margins, strict=True)
            if isinstance(spec, Parametric) and (self.is_factor(spec) or spec.spans_constant)
        ]
        others = frozenset(names) - set(factors)
        subsets = [frozenset(some) for k in range(len(factors) + 1) for some in combinations(factors, k)]
        new = [some for some in subsets if (others, some) not in self.pieces] or subsets[-1:] * (not optional)
        self.pieces.update((others, some) for some in subsets)
        pieces = [dict.fromkeys(some, False) for some in new]
        for factor in factors:
            for piece in [piece for piece in pieces if factor not in piece]:
                if {**piece, factor: False} in pieces:
                    pieces.remove({**piece, factor: False})
                    piece[factor] = True
        return [
            [
                (spec, piece.get(name, False))
                for name, spec in zip(names, margins, strict=True)
                if name in others or name in piece
            ]
            for piece in pieces
        ]

    def add_implied(self, term: Term) -> None:
        """A spline holds its variables' linear terms, and a factor's shrunken effects stand for its own."""
        first = term.margins[0]
        if len(term.margins) == 1 and isinstance(first, Smooth):
            for variable in first.variables:
                name = frozenset([variable.inner.text])
                if self.is_factor(first):
                    self.pieces.add((frozenset([_SMOOTH]), name))
                elif _has_linear_part(first):
                    self.pieces.add((name, frozenset()))
        elif all(_has_linear_part(spec) and len(spec.variables) == 1 for spec in term.margins):
            self.pieces.add((frozenset(variable.text for variable in term.variables), frozenset()))

    def of_bar(self, bar: Random) -> list[list[Coded]]:
        """Its effects are coded among themselves, as a formula of their own would be."""
        within = _Spanned(self.schema, {_CONSTANT} if bar.intercept else set())
        effects = [list[Coded]()] * bar.intercept + [
            own for term in bar.effects for own in within.of_term(term)
        ]
        if bar.intercept:
            self.pieces.add((frozenset([_SMOOTH]), frozenset([bar.group.inner.text])))
        return [[*own, (Smooth.of((bar.group,), {}), True)] for own in effects]

    def of_term(self, term: Term, random: Collection[Margin] = ()) -> list[list[Coded]]:
        """The margins in `random` are factors with random effects."""
        if term.bar:
            return self.of_bar(term.bar)
        products = []
        is_slope = term.by and term.margins[0] in random and not self.is_factor(term.by)
        if term.by and len(term.margins) == 2 and not is_slope:
            # A varying coefficient, or a level's curve, has a mean, unless another term supplies it.
            shrunken = (frozenset([_SMOOTH]), frozenset([_identity(term.by)])) in self.pieces
            products = [] if shrunken else self.new_products((term.by,), optional=True)
        products += self.new_products(tuple(own for own in term.margins if not isinstance(own, Random)))
        self.add_implied(term)
        return [[(spec, every or spec in random) for spec, every in own] for own in products]


def codings(formula: Formula, schema: Schema, random: bool = False) -> list[list[list[Coded]]]:
    """For each term, the products that span it once.

    With `random`, a smooth factor without an order has random effects. In an interaction it has not if its
    main effect is fixed.
    """
    spanned = _Spanned(schema, {_CONSTANT} if formula.intercept else set())
    mains = (term.margins[0] for term in formula.terms if len(term.margins) == 1)
    fixed = {spec.variable.inner for spec in mains if isinstance(spec, Parametric)}

    def factors(term: Term) -> list[Margin]:
        smooths = [spec for spec in term.margins if isinstance(spec, Smooth)]
        scales = (
            (spec, schema.variables[spec.variables[0].text])
            for spec in smooths
            if not spec.variables[0].gaps_of
        )
        nominal = (spec for spec, scale in scales if scale.kind == "factor" and not scale.ordered)
        return [spec for spec in nominal if len(smooths) == 1 or spec.variables[0].inner not in fixed]

    return [spanned.of_term(term, factors(term) if random else ()) for term in formula.terms]


def _has_linear_part(spec: Margin) -> bool:
    if not isinstance(spec, Smooth) or spec.kind in ("periodic", "sphere"):
        return False
    if spec.kind == "lspline":
        return not any(spec.options["operator"].coefficients[:2])
    return spec.options.get("m", 1 if spec.kind in ("matern", "supplied") else 2) != 1


def _identity(spec: Smooth | Parametric) -> str:
    if isinstance(spec, Smooth):
        return _SMOOTH + ", ".join(sorted(variable.text for variable in spec.variables))
    if spec.transform and spec.transform != "by":
        return spec.label
    return spec.variable.inner.text
