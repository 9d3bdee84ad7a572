"""The layout of several linear predictors, from that of each. T begins with their K intercepts."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gss_py.columns.design import Component
from gss_py.columns.layout import Layout
from gss_py.columns.random import RandomTerm
from gss_py.formula import Formula
from gss_py.formula.formula import in_part
from gss_py.spaces.products import Part, Subspace


def of_each_part(formula: Formula, lay_out: Callable[[Formula], Layout]) -> Layout:
    """Predictors with the same terms share their margins."""
    if not formula.parts:
        return lay_out(formula)
    by_text = {
        text: lay_out(part) for text, part in {own.text: own for own in formula.parts.values()}.items()
    }
    layouts, distinct = [by_text[part.text] for part in formula.parts.values()], list(by_text.values())
    ends = np.cumsum([0, *(len(own.design.margins) for own in distinct)]).tolist()
    starts = dict(zip(distinct, ends, strict=False))
    components: list[Component] = []
    subspaces: list[Subspace] = []
    random: list[RandomTerm] = []
    labels, centre = [], [0.0] * len(layouts)
    for name, layout in zip(formula.parts, layouts, strict=True):
        design, start = layout.design, starts[layout]
        random += [
            replace(
                item,
                term=item.term + len(components),
                grouping=item.grouping + start,
                effects=_moved(item.effects, start),
                names=tuple(tuple(in_part(name, word) for word in own) for own in item.names),
                labels=tuple(in_part(name, label) for label in item.labels),
                subspaces=_shifted(item.subspaces, len(subspaces)),
            )
            for item in design.random
        ]
        components += [
            replace(
                item,
                label=in_part(name, item.label),
                products=tuple(_shifted(members, start) for members in item.products),
                null=_shifted(item.null, len(centre) - 1),
                subspaces=_shifted(item.subspaces, len(subspaces)),
                names=tuple(in_part(name, own) for own in item.names),
                indicators=_shifted(item.indicators, start),
            )
            for item in design.components
        ]
        subspaces += _moved(design.subspaces, start)
        labels += [in_part(name, label) for label in design.subspace_labels]
        centre += design.centre[1:].tolist()
    design = replace(
        layouts[0].design,
        formula=formula,
        margins=tuple(margin for own in distinct for margin in own.design.margins),
        inputs=tuple(variables for own in distinct for variables in own.design.inputs),
        components=tuple(components),
        subspaces=tuple(subspaces),
        subspace_labels=tuple(labels),
        centre=np.array(centre),
        random=tuple(random),
    )
    measures = {j + starts[own]: measure for own in distinct for j, measure in own.measures.items()}
    return Layout(design, measures, tuple(dict.fromkeys(note for own in distinct for note in own.notes)))


def _shifted(positions: tuple[int, ...], by: int) -> tuple[int, ...]:
    return tuple(position + by for position in positions)


def _moved(subspaces: tuple[Subspace, ...], by: int) -> tuple[Subspace, ...]:
    return tuple(tuple(Part(part.margin + by, part.penalised) for part in own) for own in subspaces)
