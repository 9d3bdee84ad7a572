"""Lays a formula's terms out as products of margins, with the columns and subspaces of each."""

import itertools
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from math import prod

import numpy as np

from gss_py.columns.averages import averaged
from gss_py.columns.codings import codings
from gss_py.columns.design import Component, Design
from gss_py.columns.margins import Built, level_margins, parametric_margin, points_of
from gss_py.columns.means import without_spanned_means
from gss_py.columns.random import RandomTerm, bar_subspaces, random_term
from gss_py.columns.smooths import Chosen, smooth_margin
from gss_py.data import Rows, Schema
from gss_py.data.factors import MOST_LEVELS, too_many_levels
from gss_py.data.source import Source
from gss_py.errors import FitError, either, listing
from gss_py.formula import Formula, Parametric, Smooth, Term
from gss_py.notes import Note
from gss_py.spaces.capped import uncapped
from gss_py.spaces.lspline import LSpline
from gss_py.spaces.margin import Measure, PenalisedMargin, distinct_rows
from gss_py.spaces.products import Subspace, subspaces_of

MOST_COLUMNS = 6000
_MOST_PRODUCTS = 1000
_MOST_CURVES = 100


@dataclass(frozen=True, eq=False)
class Layout:
    """A design, with where each penalised margin's data lie and what had to be simplified."""

    design: Design
    measures: Mapping[int, Measure]
    notes: tuple[Note, ...] = ()

    @classmethod
    def of(cls, design: Design, rows: Rows) -> "Layout":
        """The layout of a design that already exists."""
        at, margins = design.locations(rows), sorted(design.penalised_margins)
        return cls(design, {j: at.penalised(j).measure(at.points[j], rows.weights) for j in margins})


def lay_out(
    formula: Formula,
    schema: Schema,
    rows: Rows,
    chosen: Chosen,
    whole: Rows | None = None,
    source: Source | None = None,
    over: Rows | None = None,
) -> Layout:
    """If `rows` are a sample, the `whole` sets what users see of parametric terms, such as a mean.

    Where the whole is not in memory, its `source` settles which means of by= terms are spanned already.
    `over` are the rows under the user's weights, if terms are to average to zero over the data. Only a
    regression gives the `whole`, and only it can have terms with a bar.
    """
    for term in (term for term in formula.terms if term.bar and whole is None):
        raise FitError(f"{term.label} is a random effect, which only ssanova fits. Remove it, or write s(g).")
    _refuse_too_many_products(formula, schema)
    built: list[Built] = []
    positions: dict[Hashable, int] = {}

    def position(spec: Smooth | Parametric, every_level: bool) -> int:
        key = spec.label, spec.key, repr(sorted(spec.options.items())), every_level
        if key not in positions:
            positions[key] = len(built)
            count = len(schema.variables[spec.variables[0].text].levels)
            if count > MOST_LEVELS and not (isinstance(spec, Smooth) and every_level):
                raise too_many_levels(f"Column {spec.variables[0].inner.text!r}", count, MOST_LEVELS)
            if isinstance(spec, Smooth):
                built.append(smooth_margin(spec, rows, schema, chosen, every_level))
            else:
                built.append(parametric_margin(spec, whole or rows, schema, every_level))
        return positions[key]

    components: list[Component] = []
    subspaces: list[Subspace] = []
    labels: list[str] = []
    random: list[RandomTerm] = []
    width = int(formula.intercept)
    for term, coded in zip(formula.terms, codings(formula, schema, over is not None), strict=True):
        products = [tuple(position(spec, every) for spec, every in coding) for coding in coded]
        # Each level of a by= factor has subspaces of its own, and so its own smoothness.
        levels = _by_level(term, products[-1], rows, built, schema)
        indicators = tuple(range(len(built), len(built) + len(levels)))
        built += levels
        penalised = [(*products[-1][:-1], j) for j in indicators] or products
        margins = [item.margin for item in built]
        size = sum(prod(margins[j].null_size for j in members) for members in products)
        if width + size > MOST_COLUMNS:
            raise FitError(
                f"{term.label} brings the unpenalised columns to {width + size:,}; the limit is "
                f"{MOST_COLUMNS:,}. Merge rare levels, or drop the term."
            )
        own = [subspace for members in penalised for subspace in subspaces_of(margins, members)]
        own = bar_subspaces(own, built) if term.bar else own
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
                indicators=indicators,
            )
        )
        own_labels = _subspace_labels(term, own, built, indicators)
        if item := random_term(len(components) - 1, term, components[-1].subspaces, own, own_labels, built):
            random.append(item)
        labels += item.labels if item else own_labels
        subspaces += own
        width += size

    built = built if over is None else averaged(built, over, source)
    design = Design(
        formula=formula,
        schema=schema,
        margins=tuple(item.capped() for item in built),
        inputs=tuple(item.variables for item in built),
        components=tuple(components),
        subspaces=tuple(subspaces),
        subspace_labels=tuple(labels),
        centre=np.zeros(width),
        response_centre=0.0,
    )
    some = design.locations(rows.take(slice(None, None, 1 + len(rows) // 1000))) if random else None
    design = replace(design, random=tuple(item.measured(some) for item in random) if some else ())
    design = without_spanned_means(design, whole or rows, source)
    _refuse_too_few_rows(len(rows), design.null_size, design.components)
    return Layout(
        design=_centred(design, rows) if formula.intercept else design,
        measures={j: item.measure for j, item in enumerate(built) if item.measure is not None},
        notes=tuple(dict.fromkeys(item.note for item in built if item.note)),
    )


def _by_level(
    term: Term, product: tuple[int, ...], rows: Rows, built: list[Built], schema: Schema
) -> list[Built]:
    """The levels of the term's by= factor, if it has one and each level can have a curve."""
    if term.by is None or schema.variables[term.by.variable.text].kind != "factor":
        return []
    name, levels = term.by.variable.text, schema.variables[term.by.variable.text].levels
    remedy = f"Merge levels, or write te(x, {name}), which shrinks the curves together."
    if len(levels) > _MOST_CURVES:
        raise FitError(
            f"{term.label} has a curve for each of {len(levels):,} levels; the limit is {_MOST_CURVES}. "
            f"{remedy}"
        )
    for item in (built[j] for j in product[:-1] if built[j].margin.null_size):
        sites = distinct_rows(points_of(rows, (term.by.variable, *item.variables)))[0]
        counts = np.bincount(sites[:, 0].astype(int))
        if counts.min() <= item.margin.null_size:
            raise FitError(
                f"Level {levels[counts.argmin()]!r} of {name} has too few distinct values of "
                f"{listing(item.variables)} for a curve of its own in {term.label}: {counts.min()}, where "
                f"{item.margin.null_size + 1} are needed. {remedy}"
            )
    return level_margins(term.by, schema)


def _names(built: list[Built], members: tuple[int, ...]) -> list[str]:
    return [":".join(names[::-1]) for names in itertools.product(*(built[j].names for j in members[::-1]))]


def _subspace_labels(
    term: Term, subspaces: list[Subspace], built: list[Built], indicators: tuple[int, ...]
) -> list[str]:
    if len(subspaces) == 1:
        return [term.label]

    def describe(position: int, penalised: bool) -> str:
        margin, names = built[position].margin, built[position].names
        if penalised:
            return "levels" if isinstance(margin, PenalisedMargin) and margin.levels else "smooth"
        if names:
            return names[0] if position in indicators else built[position].variables[0].text
        if isinstance(uncapped(margin), LSpline):
            return "parametric"
        return "linear" if margin.null_size == len(built[position].variables) else "polynomial"

    if len(subspaces) == len(indicators):
        return [f"{term.label}[{built[j].names[0]}]" for j in indicators]

    return [
        f"{term.label}[{', '.join(describe(p.margin, p.penalised) for p in parts)}]" for parts in subspaces
    ]


def _refuse_too_many_products(formula: Formula, schema: Schema) -> None:
    """A product of k smooths or factors has up to 2ᵏ pieces."""
    factors = {text for text, scale in schema.variables.items() if scale.kind == "factor"}
    counts = {
        term.label: 2
        ** sum(isinstance(spec, Smooth) or spec.variables[0].text in factors for spec in term.margins)
        - 1
        for term in formula.terms
    }
    if sum(counts.values()) > _MOST_PRODUCTS:
        raise FitError(
            f"The formula has {sum(counts.values()):,} subspaces, {max(counts, key=counts.__getitem__)} the "
            f"most; the limit is {_MOST_PRODUCTS:,}. Use interactions of lower order, or let "
            f"{either('gss.select', 'gss-py select')} screen them."
        )


def _refuse_too_few_rows(n: int, width: int, components: tuple[Component, ...]) -> None:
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
