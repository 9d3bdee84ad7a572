"""Leaves out of the by= terms' means what other terms span under other names, which only the rows tell."""

from dataclasses import replace
from functools import partial, reduce

import numpy as np

from gss_py.columns.design import Design
from gss_py.columns.sampling import chunks
from gss_py.data import Rows
from gss_py.data.source import Source
from gss_py.engine.problem import joined_roots, triangle
from gss_py.formula import Smooth
from gss_py.spaces.parametric import Coding

_ROUNDING = 1e-12
_FIRST_ROWS = 2000

# For a term, the combinations of its means' columns that stay.
_Kept = dict[int, np.ndarray]


def without_spanned_means(design: Design, rows: Rows, source: Source | None) -> Design:
    """A design whose unpenalised columns are independent is not changed.

    `rows` are a sample of the `source`, if there is one.
    """
    if not _terms_with_means(design):
        return design
    # Columns that differ on some rows differ on all, so most designs need only the first look.
    some = rows.take(slice(None, None, 1 + len(rows) // max(_FIRST_ROWS, 4 * design.null_size)))
    kept = _kept(design, _root(design, some))
    if kept and len(some) < len(rows):
        kept = _kept(design, _root(design, rows))
    if kept and source is not None and source.n > len(rows):
        kept = _kept(design, source.total(partial(_root, design), joined_roots))
    return _reduced(design, kept) if kept else design


def _terms_with_means(design: Design) -> dict[int, int]:
    """Each with the margin of its means, which are its first product."""
    return {
        k: item.products[0][0]
        for k, (term, item) in enumerate(zip(design.formula.terms, design.components, strict=True))
        if term.by and len(item.products) > 1 and len(item.products[0]) == 1
        # A coefficient cannot be held positive without its mean.
        if item.indicators or "positive" not in term.shapes
    }


def _shrunken_factors(design: Design) -> dict[str, int]:
    """The factors of terms such as s(g) that could be a by= variable renamed, and their contrasts' count."""
    sizes = {design.margins[j].null_size for j in _terms_with_means(design).values()}
    alone = (term.margins[0] for term in design.formula.terms if len(term.margins) == 1)
    names = (spec.variables[0].text for spec in alone if isinstance(spec, Smooth))
    counts = {name: len(design.schema.variables[name].levels) - 1 for name in names}
    return {name: count for name, count in counts.items() if count in sizes and design.formula.intercept}


def _root(design: Design, rows: Rows) -> np.ndarray:
    """R of the unpenalised columns, followed by the contrasts of the shrunken factors."""
    factors = _shrunken_factors(design)

    def of_part(part: slice) -> np.ndarray:
        some = rows.take(part)
        contrasts = (some.values[name][:, None] == np.arange(count) for name, count in factors.items())
        return triangle(np.hstack([design.null_columns(design.locations(some)), *contrasts]))

    return reduce(joined_roots, map(of_part, chunks(len(rows), design.null_size)))


def _kept(design: Design, root: np.ndarray) -> _Kept:
    """For the terms that lose some. Of two by= terms with the same means, the first keeps them."""
    margins = _terms_with_means(design)
    own = {k: list(design.components[k].null[: design.margins[j].null_size]) for k, j in margins.items()}
    others = np.delete(root[:, : design.null_size], [j for columns in own.values() for j in columns], axis=1)
    ends = design.null_size + np.cumsum([0, *_shrunken_factors(design).values()])
    shrunken, kept = np.split(root, ends, axis=1)[1:-1], {}
    for k, columns in own.items():
        margin, means = design.margins[margins[k]], root[:, columns]
        # Orthonormal over the levels, so that what stays does not depend on their order.
        axes = np.linalg.inv(triangle(margin.table)) if isinstance(margin, Coding) else np.eye(1)
        new = axes @ _beyond(others, means @ axes)
        with_constant = np.hstack([root[:, :1], means])
        if any(g.shape == means.shape and not _beyond(with_constant, g).size for g in shrunken):
            new = new[:, :0]
        if new.shape[1] < len(columns):
            kept[k] = new
        others = np.hstack([others, means @ new])
    return kept


def _beyond(spanning: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The combinations of `columns` that are orthogonal to all those in the span of the others."""
    basis = np.linalg.qr(spanning)[0]
    _, singular, axes = np.linalg.svd(columns - basis @ (basis.T @ columns), full_matrices=False)
    return axes[singular > _ROUNDING * np.linalg.norm(columns)].T


def _reduced(design: Design, kept: _Kept) -> Design:
    margins, inputs, components = list(design.margins), list(design.inputs), []
    width = int(design.formula.intercept)
    for k, component in enumerate(design.components):
        products, size = component.products, len(component.null)
        if k in kept:
            j, products = products[0][0], products[1:]
            size -= margins[j].null_size - kept[k].shape[1]
            if kept[k].size:
                products = ((len(margins),), *products)
                coding = margins[j]
                assert isinstance(coding, Coding)
                margins.append(replace(coding, table=coding.table @ kept[k]))
                inputs.append(inputs[j])
        components.append(replace(component, products=products, null=tuple(range(width, width + size))))
        width += size
    return replace(
        design,
        margins=tuple(margins),
        inputs=tuple(inputs),
        components=tuple(components),
        centre=np.zeros(width),
    )
