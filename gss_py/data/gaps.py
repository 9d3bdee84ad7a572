"""missing="keep": a gap takes its column's median or commonest level, and terms of its own mark it.

With an unpenalised mark the value filled in does not matter, since the mark takes up any difference. Where
gaps are few, such a mark would follow their noise or separate their outcomes, so it is shrunk instead.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gss_py.data.column import Column
from gss_py.data.encoding import as_factor, infer_scale
from gss_py.data.glance import glance, new_shares
from gss_py.data.table import columns_read
from gss_py.data.training import Recipe, refuse_shadowed_columns
from gss_py.formula import Parametric, Smooth
from gss_py.formula.gaps import with_gap_terms

# The gaps that a column needs for a mark without a penalty, and for marks within interactions.
_MANY_GAPS = 20


def keeping_gaps(recipe: Recipe, data: Any) -> Recipe:
    """The response, offsets, weights and the errors' structure have no stand-in, so their gaps still drop."""
    formula, table = recipe.formula, glance(data, recipe.wanted)
    refuse_shadowed_columns(formula, table.names, recipe.names)
    bare, kept = recipe.answered(table)
    names = [name for name in columns_read(formula.variables) if name not in bare.names]
    factors = {name for variable in formula.variables if variable.is_factor for name in variable.columns}
    fills, values, gaps, is_factor = {}, {}, {}, {}
    for name in names:
        column = table.columns[name]
        present = kept if column.gaps is None else kept & ~column.gaps
        # A column with no value at all drops every row, and that error names it.
        if present.any():
            fills[name], floats, is_factor[name] = _typical(
                column.select(*table.locate(present)), name in factors
            )
            values[name] = np.full(kept.sum(), floats[-1])
            values[name][present[kept]] = floats[:-1]
            if not present[kept].all():
                gaps[name] = ~present[kept]

    # A mark that the unpenalised terms or an earlier mark can already make is left to them.
    unpenalised = {
        variable.inner.column
        for term in formula.terms
        if len(term.margins) == 1 and isinstance(term.margins[0], Parametric | Smooth)
        for variable in term.variables
        if isinstance(term.margins[0], Parametric) or not is_factor.get(variable.inner.column or "")
    }
    others = [name for name in values if name in unpenalised and np.ptp(values[name])]
    marked = sorted(gaps, key=lambda name: gaps[name].sum() < _MANY_GAPS)
    if marked:
        numbers, levels = ([values[name] for name in others if is_factor[name] == own] for own in (0, 1))
        shares = new_shares(numbers, [*levels, *(gaps[name] for name in marked)])[len(others) :]
        marked = [name for name, share in zip(marked, shares, strict=True) if share]

    def is_common(some: Sequence[str]) -> bool:
        """And whether, for two columns, that says more than a gap in either does."""
        if not gaps.keys() >= set(some):
            return False
        count = np.logical_and.reduce([gaps[name] for name in some]).sum()
        return count >= _MANY_GAPS and (len(some) == 1 or all(count < gaps[name].sum() for name in some))

    free, shrunken = ([name for name in marked if is_common([name]) == own] for own in (1, 0))
    formula = with_gap_terms(formula, free, shrunken, is_common)
    return replace(recipe, formula=formula, fills=fills, gapped=tuple(gaps))


def _typical(column: Column, is_factor: bool) -> tuple[Any, np.ndarray, bool]:
    """A value that the column has, as it is written there; the floats, with that value's last; the kind."""
    floats, scale = as_factor(column) if is_factor else infer_scale(column)
    is_factor = scale.kind == "factor"
    middle = len(floats) // 2
    typical = np.bincount(floats.astype(int)).argmax() if is_factor else np.partition(floats, middle)[middle]
    row = int((floats == typical).argmax())
    return replace(column, values=column.values[[row]]).cells()[0], np.append(floats, typical), is_factor
