"""center(), scale() and poly() by the moments of all the rows, when the design was laid out on a sample."""

from dataclasses import replace
from functools import partial

import numpy as np
from numpy.polynomial.polynomial import polyvander

from gss_py.columns.codings import codings
from gss_py.columns.layout import Layout
from gss_py.data import Rows
from gss_py.data.source import Source
from gss_py.engine.problem import joined_roots, triangle
from gss_py.formula import Parametric
from gss_py.spaces.parametric import Powers

# A variable's text; a centre and a scale near its own; and the highest power.
_Wanted = tuple[str, float, float, int]


def with_exact_moments(layout: Layout, sample: Rows, source: Source | None) -> Layout:
    """The coefficients of those terms depend on the moments, so a sample's will not do. This takes a pass."""
    design = layout.design
    specs = {
        j: spec
        for component, products in zip(design.components, codings(design.formula, design.schema), strict=True)
        # The means of a by= term come first, and may have been left out.
        for members, coding in zip(component.products[::-1], products[::-1], strict=False)
        for j, (spec, _) in zip(members, coding, strict=True)
        if isinstance(spec, Parametric)
        and spec.transform in ("center", "scale", "poly")
        and not spec.options.get("raw")
    }
    if source is None or not specs:
        return layout
    margins, wanted = list(design.margins), []
    for j, spec in specs.items():
        x = sample.values[spec.variable.text]
        wanted.append((spec.variable.text, float(x.mean()), float(x.std()), margins[j].null_size))
    roots = source.total(partial(_roots, wanted), _joined)
    for (j, spec), (_, centre, scale, _), root in zip(specs.items(), wanted, roots, strict=True):
        if spec.transform == "poly":
            margins[j] = Powers(centre, scale, np.linalg.inv(root)[:, 1:])
        else:
            deviation = scale * root[1, 1] / np.sqrt(source.n - 1) if spec.transform == "scale" else 1.0
            margins[j] = Powers.raw(1, float(centre + scale * root[0, 1] / root[0, 0]), float(deviation))
    return replace(layout, design=replace(design, margins=tuple(margins)))


def _roots(wanted: list[_Wanted], rows: Rows) -> list[np.ndarray]:
    """For each variable, R of the QR factorisation of its powers."""
    return [
        triangle(polyvander((rows.values[text] - centre) / scale, degree))
        for text, centre, scale, degree in wanted
    ]


def _joined(first: list[np.ndarray], second: list[np.ndarray]) -> list[np.ndarray]:
    return list(map(joined_roots, first, second))
