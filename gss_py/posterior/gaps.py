"""A gap in a column that had none in the fit: each term that reads the column is averaged over it."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import reduce

import numpy as np
from scipy import sparse

from gss_py.columns.queries import Functionals, Query
from gss_py.columns.sampling import chunks
from gss_py.data import Rows
from gss_py.engine.grouped import Sparse
from gss_py.formula import Expression, Smooth
from gss_py.posterior.footprint import NODES
from gss_py.posterior.model import Model


def gap_functionals(model: Model, query: Query, rows: Rows, with_variance: bool) -> Functionals:
    """The posterior's own, with the gaps averaged over."""
    posterior = model.posterior
    if not rows.gaps:
        return posterior.functionals(query, rows, with_variance)

    def stacked(own: Query, some: Rows) -> np.ndarray:
        part = posterior.functionals(own, some, with_variance)
        return np.column_stack([part.matrix, part.known, part.left_out])

    table, width = averaging_over_gaps(model, query, rows, stacked), posterior.width
    loadings = _loadings(model, query, rows) if model.design.eliminated else None
    return Functionals(table[:, :width], table[:, width], table[:, width + 1 :].clip(0), loadings)


def _loadings(model: Model, query: Query, rows: Rows) -> Sparse | None:
    """As `averaging_over_gaps` would give them, if they were not sparse."""

    def of(own: Query, some: Rows) -> Sparse:
        return model.posterior.functionals(own, some, False).loadings

    total, placing = of(query, rows), sparse.identity(len(rows), format="csc")
    for term in (term for term in query.terms if term in model.design.eliminated):
        alone = Query((term,), derivative=query.derivative)
        for positions, variables in _patterns(model, term, rows):
            some = rows.take(positions)
            change = -of(alone, some)
            if not _averages_to_zero(model, term, variables):
                averaging = sparse.kron(sparse.identity(len(some)), np.full((1, NODES), 1 / NODES))
                change += averaging @ of(alone, _at_nodes(model, some, variables))
            total = sparse.csr_array(total + placing[:, positions] @ change)
    return total


def averaging_over_gaps(
    model: Model, query: Query, rows: Rows, work: Callable[[Query, Rows], np.ndarray]
) -> np.ndarray:
    """`work`, which must add up over terms and give a row for each row, with the gaps averaged over."""
    result = work(query, rows)
    for term in query.terms if rows.gaps else ():
        alone = Query((term,), derivative=query.derivative)
        for positions, variables in _patterns(model, term, rows):
            result[positions] -= work(alone, rows.take(positions))
            if not _averages_to_zero(model, term, variables):
                for part in chunks(len(positions), NODES * result[:1].size):
                    values = work(alone, _at_nodes(model, rows.take(positions[part]), variables))
                    result[positions[part]] += values.reshape(-1, NODES, *result.shape[1:]).mean(axis=1)
    return result


def _patterns(model: Model, term: int, rows: Rows) -> Iterator[tuple[np.ndarray, list[Expression]]]:
    """The rows that lack the same variables of the term, and those variables."""
    masks = {
        variable: reduce(np.logical_or, own)
        for variable in model.design.variables([term])
        if (own := [rows.gaps[name] for name in variable.columns if name in rows.gaps])
        and not variable.gaps_of
    }
    codes = sum(mask << k for k, mask in enumerate(masks.values()))
    for code in np.setdiff1d(codes, [0]):
        yield np.flatnonzero(codes == code), [variable for k, variable in enumerate(masks) if code >> k & 1]


def _averages_to_zero(model: Model, term: int, variables: list[Expression]) -> bool:
    """A smooth margin does, by its side conditions. With by=, the term also holds the levels' means."""
    spec = model.design.formula.terms[term]
    margins = (margin for margin in spec.margins if isinstance(margin, Smooth))
    return spec.by is None and any(
        all(
            own in variables and not model.design.schema.variables[own.text].levels
            for own in margin.variables
        )
        for margin in margins
    )


def _at_nodes(model: Model, rows: Rows, variables: list[Expression]) -> Rows:
    """Each row once for each node. A factor takes its population level, and numbers pair off as a lattice."""
    count, footprint = len(rows), model.observed.footprint
    assert footprint is not None
    rows, values = rows.take(np.arange(count).repeat(NODES)), {}
    for k, variable in enumerate(variables):
        nodes = footprint.nodes.get(variable.text, np.full(NODES, -1.0))
        values[variable.text] = np.tile(nodes[np.arange(len(nodes)) * 19**k % len(nodes)], count)
    return replace(rows, values={**rows.values, **values})
