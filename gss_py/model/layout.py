"""Lays a formula's terms out as products of margins, with the columns and subspaces of each."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from itertools import combinations, product
from math import prod

import numpy as np

from gss_py.data import Rows, Schema
from gss_py.errors import FitError, listing
from gss_py.formula import Formula, Parametric, Smooth, Term
from gss_py.model.design import Component, Design
from gss_py.model.margins import Built, parametric_margin, smooth_margin
from gss_py.spaces.margin import Measure, PenalisedMargin
from gss_py.spaces.products import Subspace, subspaces_of

MOST_COLUMNS = 6000
_MOST_PRODUCTS = 1000


@dataclass(frozen=True, eq=False)
class Layout:
    """A design, with where each penalised margin's data lie and what had to be simplified."""

    design: Design
    measures: Mapping[int, Measure]
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, design: Design, rows: Rows) -> "Layout":
        """The layout of a design that already exists."""
        points = design.locations(rows).points
        margins = (
            (j, margin) for j, margin in enumerate(design.margins) if isinstance(margin, PenalisedMargin)
        )
        return cls(design, {j: margin.measure(points[j], rows.weights) for j, margin in margins})


def lay_out(formula: Formula, schema: Schema, rows: Rows, orders: Mapping[str, int]) -> Layout:
    """`orders` gives m for each smooth, by label, that has m="auto"."""
    _refuse_too_many_products(formula, schema)
    built: list[Built] = []
    positions: dict[Hashable, int] = {}

    def position(spec: Smooth | Parametric, every_level: bool) -> int:
        key = spec.label, repr(sorted(spec.options.items())), every_level
        if key not in positions:
            positions[key] = len(built)
            if isinstance(spec, Smooth):
                built.append(smooth_margin(spec, rows, schema, orders.get(spec.label)))
            else:
                built.append(parametric_margin(spec, rows, schema, every_level))
        return positions[key]

    components: list[Component] = []
    subspaces: list[Subspace] = []
    labels: list[str] = []
    width = int(formula.intercept)
    for term, codings in zip(formula.terms, _codings(formula, schema), strict=True):
        products = [tuple(position(spec, every) for spec, every in coding) for coding in codings]
        margins = [item.margin for item in built]
        size = sum(prod(margins[j].null_size for j in members) for members in products)
        if width + size > MOST_COLUMNS:
            raise FitError(
                f"{term.label} brings the unpenalised columns to {width + size:,}; the limit is {MOST_COLUMNS:,}. "
                "Merge rare levels, or drop the term."
            )
        own = [subspace for members in products for subspace in subspaces_of(margins, members)]
        parametric = all(isinstance(spec, Parametric) for spec in term.margins)
        components.append(
            Component(
                label=term.label,
                products=tuple(products),
                null=tuple(range(width, width + size)),
                subspaces=tuple(range(len(subspaces), len(subspaces) + len(own))),
                names=tuple(name for members in products for name in _names(built, members))
                if parametric
                else (),
            )
        )
        labels += _subspace_labels(term, own, built)
        subspaces += own
        width += size
    _refuse_too_few_rows(len(rows), width, components)

    design = Design(
        formula=formula,
        schema=schema,
        margins=tuple(item.margin for item in built),
        inputs=tuple(item.variables for item in built),
        components=tuple(components),
        subspaces=tuple(subspaces),
        subspace_labels=tuple(labels),
        centre=np.zeros(width),
        response_centre=0.0,
    )
    return Layout(
        design=_centred(design, rows) if formula.intercept else design,
        measures={j: item.measure for j, item in enumerate(built) if item.measure is not None},
        notes=tuple(dict.fromkeys(item.note for item in built if item.note)),
    )


def _codings(formula: Formula, schema: Schema) -> list[list[list[tuple[Smooth | Parametric, bool]]]]:
    """For each term, products of (margin, whether a factor gets every level) that span it once.

    A term with factors spans one piece for each subset of them, coded by contrasts. Pieces that an
    earlier term spans are left out, and two pieces that differ by one factor merge into its indicators.
    """
    spanned: set[tuple[frozenset[str], frozenset[str]]] = set()
    if formula.intercept:
        spanned.add((frozenset(), frozenset()))
    codings = []
    for term in formula.terms:
        names = [_identity(spec) for spec in term.margins]
        factors = [
            name
            for name, spec in zip(names, term.margins, strict=True)
            if isinstance(spec, Parametric) and schema.variables[spec.variable.text].kind == "factor"
        ]
        others = frozenset(names) - set(factors)
        subsets = [frozenset(some) for k in range(len(factors) + 1) for some in combinations(factors, k)]
        # With nothing new, the term is kept whole, for the check of collinearity to name it.
        new = [some for some in subsets if (others, some) not in spanned] or subsets[-1:]
        spanned.update((others, some) for some in subsets)
        if all(isinstance(spec, Smooth) and spec.options.get("m") != 1 for spec in term.margins):
            spanned.add((frozenset(name.removeprefix("smooth ") for name in names), frozenset()))
        pieces = [dict.fromkeys(some, False) for some in new]
        for factor in factors:
            for piece in [piece for piece in pieces if factor not in piece]:
                if {**piece, factor: False} in pieces:
                    pieces.remove({**piece, factor: False})
                    piece[factor] = True
        codings.append(
            [
                [
                    (spec, piece.get(name, False))
                    for name, spec in zip(names, term.margins, strict=True)
                    if name in others or name in piece
                ]
                for piece in pieces
            ]
        )
    return codings


def _identity(spec: Smooth | Parametric) -> str:
    if isinstance(spec, Smooth):
        return "smooth " + ", ".join(variable.text for variable in spec.variables)
    if spec.transform:
        return spec.label
    return spec.variable.inner.text if spec.variable.is_factor else spec.variable.text


def _names(built: list[Built], members: tuple[int, ...]) -> list[str]:
    return [":".join(names[::-1]) for names in product(*(built[j].names for j in members[::-1]))]


def _subspace_labels(term: Term, subspaces: list[Subspace], built: list[Built]) -> list[str]:
    if len(subspaces) == 1:
        return [term.label]

    def describe(position: int, penalised: bool) -> str:
        margin, names = built[position].margin, built[position].names
        if penalised:
            return "levels" if isinstance(margin, PenalisedMargin) and margin.levels else "smooth"
        if names:
            return built[position].variables[0].text
        return "linear" if margin.null_size == 1 else "polynomial"

    return [
        f"{term.label}[{', '.join(describe(p.margin, p.penalised) for p in parts)}]" for parts in subspaces
    ]


def _refuse_too_many_products(formula: Formula, schema: Schema) -> None:
    """A product of k smooths or factors has up to 2ᵏ pieces."""
    factors = {text for text, scale in schema.variables.items() if scale.kind == "factor"}
    counts = {
        term.label: 2
        ** sum(isinstance(spec, Smooth) or spec.variable.text in factors for spec in term.margins)
        - 1
        for term in formula.terms
    }
    if sum(counts.values()) > _MOST_PRODUCTS:
        raise FitError(
            f"The formula has {sum(counts.values()):,} subspaces, {max(counts, key=counts.__getitem__)} the most; the "
            f"limit is {_MOST_PRODUCTS:,}. Use interactions of lower order, or let gss.select screen them."
        )


def _refuse_too_few_rows(n: int, width: int, components: list[Component]) -> None:
    needed = width + (2 if any(component.subspaces for component in components) else 1)
    if n < needed:
        terms = listing(component.label for component in components) or "the intercept"
        raise FitError(
            f"Too few rows: {n} can be used, but {terms} take {width} unpenalised columns, so at least "
            f"{needed} are needed. Drop terms or add data."
        )


def _centred(design: Design, rows: Rows) -> Design:
    """Any centre near the mean keeps the cross-products accurate, so a spread of rows is enough."""
    some = rows.take(slice(None, None, 1 + len(rows) // 1000))
    centre = design.null_columns(design.locations(some)).mean(axis=0)
    centre[0] = 0.0
    return replace(design, centre=centre, response_centre=float(design.target(some).mean()))
