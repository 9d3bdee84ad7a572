"""Each predictor taken whole: how much of the fit it accounts for, and the test of all its terms."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from gss_py.columns.design import Design
from gss_py.posterior.model import Model


def columns_by_term(design: Design) -> list[set[str]]:
    """The data's columns that each term reads."""
    terms = range(len(design.components))
    return [{name for variable in design.variables([term]) for name in variable.columns} for term in terms]


def terms_by_column(design: Design) -> dict[str, tuple[int, ...]]:
    """Beside a mean, the terms of other predictors are left out. A term with a bar counts for its groups, and
    for any column that no other term has.
    """
    pairs = zip(columns_by_term(design), design.formula.terms, strict=True)
    columns = [set() if term.predictor and "" in design.formula.parts else own for own, term in pairs]
    terms = design.formula.terms
    fixed = {name for own, term in zip(columns, terms, strict=True) if not term.bar for name in own}
    columns = [
        own - (fixed - {*term.bar.group.columns}) if term.bar else own
        for own, term in zip(columns, terms, strict=True)
    ]
    names = dict.fromkeys(name for own in columns for name in sorted(own))
    return {name: tuple(k for k, own in enumerate(columns) if name in own) for name in names}


def variable_table(model: Model, p_value: Callable[[tuple[int, ...]], float]) -> pd.DataFrame:
    """`p_value` tests some terms together."""
    groups = terms_by_column(model.design)
    sizes = np.array([_variation(model, terms) for terms in groups.values()])
    columns = {
        "importance": sizes / sizes.sum() if sizes.any() else np.ones(len(sizes)) / max(len(sizes), 1),
        "p_value": [np.nan if {*own} & {*model.imposed.terms} else p_value(own) for own in groups.values()],
    }
    table = pd.DataFrame(columns, index=pd.Index(list(groups), name="variable"), dtype=float)
    return table.sort_values("importance", ascending=False, kind="stable")


def _variation(model: Model, terms: tuple[int, ...]) -> float:
    """The sum of squares of a predictor's terms together, about their mean.

    A product such as g:x holds a multiple of g that depends only on x's origin, so interactions count
    without what the unpenalised columns of their other parents can fit, beside the predictor's own.
    """
    design, data, posterior = model.design, model.at_data, model.posterior
    columns = columns_by_term(design)
    parents = [
        k
        for k, own in enumerate(columns)
        if k not in terms and any(own < columns[j] and k in design.beside(j) for j in terms)
    ]
    joint = [term for term in terms if any(columns[k] < columns[term] for k in parents)]
    alone = [term for term in terms if term not in joint]
    values = posterior.terms_at(data, alone)
    if joint:
        own = design.parts(alone, intercept=False)[0]
        values = values + data.beyond(posterior.terms_at(data, joint), design.parts(parents)[0], own)
        values = data.centred(values, design.intercepts)
    return float(values @ values) + posterior.eliminated_squares(terms)
