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
from gss_py.fitting.holding import fixed_theta
from gss_py.fitting.passes.base import RowPass
from gss_py.fitting.passes.grouped import GroupedWorking
from gss_py.fitting.pirls import Estimate
from gss_py.fitting.principal_axes import AXIS, on_axes
from gss_py.options import Options
from gss_py.posterior.base import Posterior
from gss_py.posterior.grouped import GroupedPosterior
from gss_py.posterior.state_space import posterior_of
from gss_py.spaces.nominal import Nominal
from gss_py.spaces.products import Part

# About so many functions of each level's curve are enough for a dense fit.
_CURVE_COLUMNS = 8
_MOST_COLUMNS, _MOST_OF_A_LEVEL = MOST_COLUMNS // 2, 200
# The features that the fixed terms are taken to have, before their basis is known.
_FIRST_FEATURES = 20


def settled(
    layout: Layout, rows: Rows, n: int, options: Options, budget: Budget, obstacle: str
) -> tuple[Layout, np.ndarray]:
    """The layout with its random effects eliminated if that is better, and θ where the user holds it.

    An `obstacle` names anything that rules elimination out, beyond what the options say.
    """
    design = layout.design
    _refuse_unidentified(design, n, options)
    count = sum(_width(design, item) * design.levels_of(item) for item in design.random)
    correlated = [item for item in design.random if item.correlated]
    obstacle = obstacle or _obstacle(design, options)
    costly = count > budget.dense_effects or n * count > budget.dense_effect_cells
    if not obstacle and (correlated or count > _MOST_COLUMNS or (costly and not design.formula.shapes)):
        return _eliminated(layout, rows, n, options, budget)
    if count > _MOST_COLUMNS:
        raise FitError(
            f"{obstacle} is not available with the {count:,} effects of {_labels(design, design.random)}; "
            f"the limit is {_MOST_COLUMNS:,}. Merge levels, or leave it out."
        )
    if correlated and (options.solver == "exact" or options.interpolates):
        exact = (
            option("smoothing", 0)
            if options.interpolates
            else f"{option('solver', 'exact')} beside {obstacle}"
        )
        raise FitError(
            f"{exact} is not available with the correlated effects of {_labels(design, correlated)}. Write "
            "|| for independent ones, or leave it out."
        )
    layout = on_axes(layout, rows) if correlated else layout
    return layout, fixed_theta(layout.design, rows, options, n)


def _eliminated(
    layout: Layout, rows: Rows, n: int, options: Options, budget: Budget
) -> tuple[Layout, np.ndarray]:
    design = layout.design
    fixed = fixed_theta(design, rows, options, n)
    for item in design.random:
        label, width = _labels(design, [item]), _width(design, item)
        if item.correlated and isinstance(options.smoothing, dict) and not np.isnan(fixed[item.subspaces[0]]):
            raise FitError(
                f"{keyword('smoothing')} cannot hold the correlated effects of {label}. Write || for "
                "independent ones, or leave that term out of it."
            )
        if width > _MOST_OF_A_LEVEL:
            raise FitError(
                f"{label} has {width:,} random effects for each level; the limit is {_MOST_OF_A_LEVEL}. "
                "Merge levels, or for one effect of each combination write (1 | a:b)."
            )
    layout, fixed = eliminating(layout, rows, n, fixed)
    shapes = GroupedColumns(layout.design).shapes
    cells = sum(levels * width * (width + design.null_size + _FIRST_FEATURES) for levels, width in shapes)
    if cells > budget.effect_cells:
        raise FitError(
            f"{_labels(design, design.random)} has {sum(map(prod, shapes)):,} effects, too many to hold in "
            "memory beside these terms. Give a curve fewer functions, as in (s(t, k=5) | g), or drop a "
            "random slope."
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
        f"{keyword('smoothing')} for an axis": isinstance(options.smoothing, dict)
        and any(AXIS in label for label in options.smoothing),
        option("df"): options.df is not None,
        options.robustness: options.vcov == "robust",
        option("covariance"): options.covariance,
        option("ar1"): options.ar1 is not None and not options.family.is_least_squares,
        option("bounds"): options.bounds is not None,
        options.cause_of_parts: bool(design.formula.parts) or not options.family.has_intercept,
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
