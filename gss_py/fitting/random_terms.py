"""Whether a model's random effects are eliminated, what is refused then, and the posterior that results.

Few independent effects cost little as ordinary subspaces, where every option reaches them.
"""

import operator
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from math import prod

import numpy as np

from gss_py.budget import Budget
from gss_py.columns.base import DesignColumns
from gss_py.columns.design import Design
from gss_py.columns.grouped import GroupedColumns, eliminating
from gss_py.columns.layout import MOST_COLUMNS, Layout
from gss_py.columns.queries import Query
from gss_py.columns.random import RandomTerm
from gss_py.data import Rows
from gss_py.data.factors import MOST_LEVELS
from gss_py.errors import FitError, keyword, listing, option
from gss_py.fitting.passes.base import RowPass
from gss_py.fitting.passes.grouped import GroupedWorking
from gss_py.fitting.pirls import Estimate
from gss_py.options import Options
from gss_py.posterior.base import Posterior
from gss_py.posterior.grouped import GroupedPosterior
from gss_py.posterior.state_space import posterior_of
from gss_py.spaces.nominal import Nominal
from gss_py.spaces.products import Part

# About so many functions of each level's curve are enough for a dense fit.
_CURVE_COLUMNS = 8
_MOST_OF_A_LEVEL = 200


def settled(
    layout: Layout, rows: Rows, n: int, fixed: np.ndarray, options: Options, budget: Budget, obstacle: str
) -> tuple[Layout, np.ndarray]:
    """The layout and the `fixed` θ, with the random effects eliminated if that is needed or cheaper.

    An `obstacle` names anything that rules that out, beyond what the options say.
    """
    design = layout.design
    if not design.random:
        return layout, fixed
    _refuse_unidentified(design, n, options)
    count, labels = (
        sum(_width(design, item) * design.levels_of(item) for item in design.random),
        _labels(design, design.random),
    )
    correlated = [item for item in design.random if item.correlated]
    needed, obstacle = bool(correlated) or count > MOST_COLUMNS // 2, obstacle or _obstacle(design, options)
    if needed and obstacle:
        cause = (
            f"the correlated effects of {_labels(design, correlated)}. Write || for independent ones"
            if correlated
            else f"the {count:,} effects of {labels}; the limit is {MOST_COLUMNS // 2:,}. Merge levels"
        )
        raise FitError(f"{obstacle} is not available with {cause}, or leave it out.")
    costly = count > budget.dense_effects or n * count > budget.dense_effect_cells
    if not needed and (obstacle or design.formula.shapes or not costly):
        return layout, fixed
    if isinstance(options.smoothing, dict):
        for item in (own for own in correlated if not np.isnan(fixed[own.subspaces[0]])):
            raise FitError(
                f"{keyword('smoothing')} cannot hold the correlated effects of {_labels(design, [item])}. "
                "Write || for independent ones, or leave that term out of it."
            )
    for item in (own for own in design.random if _width(design, own) > _MOST_OF_A_LEVEL):
        raise FitError(
            f"{_labels(design, [item])} has {_width(design, item):,} random effects for each level; the "
            f"limit is {_MOST_OF_A_LEVEL}. Merge levels, or for one effect of each combination write (1 | "
            "a:b)."
        )
    layout, fixed = eliminating(layout, rows, n, fixed)
    shapes = GroupedColumns(layout.design).shapes
    if (
        sum(levels * width * (width + design.null_size + 20) for levels, width in shapes)
        > budget.effect_cells
    ):
        raise FitError(
            f"{labels} has {sum(map(prod, shapes)):,} effects, too many to hold in memory beside these "
            "terms. Give a curve fewer functions, as in (s(t, k=5) | g), or drop a random slope."
        )
    return layout, fixed


def _labels(design: Design, items: Sequence[RandomTerm]) -> str:
    return listing(design.components[item.term].label for item in items)


def _width(design: Design, item: RandomTerm) -> int:
    """About how many effects each level has."""

    def size(part: Part) -> int:
        margin = design.margins[part.margin]
        if not part.penalised:
            return margin.null_size
        return margin.count if isinstance(margin, Nominal) else _CURVE_COLUMNS

    return sum(prod(map(size, effect)) for effect in item.effects)


def _obstacle(design: Design, options: Options) -> str:
    """An option that needs every effect as a column of the reduced problem."""
    given = {
        option("method", options.method): options.leaves_rows_out
        or (options.has_target and options.df is None),
        option("smoothing", 0): options.interpolates,
        option("df"): options.df is not None,
        options.robustness: options.vcov == "robust",
        option("covariance"): options.covariance,
        option("ar1"): options.ar1 is not None and not options.family.is_least_squares,
        option("bounds"): options.bounds is not None,
        options.cause_of_parts: design.predictors > 1 or not options.family.has_intercept,
    }
    return next((name for name, is_given in given.items() if is_given), "")


def _refuse_unidentified(design: Design, n: int, options: Options) -> None:
    seen: dict[tuple[str, tuple[str, ...]], RandomTerm] = {}
    for item in design.random:
        group = design.group_of(item)
        for names in item.names:
            if (other := seen.setdefault((group.inner.text, names), item)) is not item:
                raise FitError(
                    f"{_labels(design, [other, item])} both have the effect {listing(names)} of "
                    f"{group.inner.text}, so their variances cannot be told apart. Keep it in one; 0 + "
                    "removes an intercept, as in (0 + x | g)."
                )
        is_meant = (design.formula.terms[item.term].bar and () in item.effects) or n > MOST_LEVELS
        if design.levels_of(item) == n and options.known_sigma is None and is_meant:
            raise FitError(
                f"Each of the {n:,} levels of {group.inner.text} has one row, so the effects of "
                f"{_labels(design, [item])} cannot be told from the errors. Merge levels, or remove the term."
            )


def posterior_from(estimate: Estimate, rows: RowPass) -> Posterior:
    columns, working = estimate.columns, estimate.working
    assert isinstance(columns, DesignColumns)
    if not isinstance(working, GroupedWorking):
        return posterior_of(columns.design, columns.basis, estimate.solution)
    elimination = working.fit.elimination
    posterior = GroupedPosterior(
        columns.design, columns.basis, estimate.solution, elimination.products, elimination.roots
    )
    vars(posterior)["elimination"] = elimination
    sums = rows.source.total(
        partial(_sums, posterior, not working.likelihood.errors.is_independent), operator.add
    )
    means = sums[1, :-1] / rows.source.total_weight
    squares = (sums[0, :-1] - sums[1, :-1] * means).clip(0)
    posterior = replace(
        posterior, means=tuple(means.tolist()), squares=tuple(squares.tolist()), misfit=float(sums[0, -1])
    )
    vars(posterior)["elimination"] = elimination
    return posterior


def _sums(posterior: Posterior, with_misfit: bool, rows: Rows) -> np.ndarray:
    """Σwv² and Σwv, for v each random term and then the residual."""
    design = posterior.design
    values = [posterior.values(Query((item.term,)), rows) for item in design.random]
    values.append(rows.y - posterior.values(Query.of(design), rows) if with_misfit else np.zeros(len(rows)))
    return np.array([np.square(values) @ rows.all_weights, values @ rows.all_weights])
