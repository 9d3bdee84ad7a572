"""What the figures of a random term show: its levels' effects, and their curves about the population's."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from gss_py.columns.random import RandomTerm
from gss_py.columns.sampling import spread
from gss_py.inference.effects import support
from gss_py.inference.effects.axes import Axes, Axis
from gss_py.inference.effects.panels import Curves, Quantity, Series
from gss_py.inference.effects.values import EffectValues, rows_at
from gss_py.inference.random_effects import effect_names, level_effects
from gss_py.posterior.model import Model

MOST_NAMED = 24
_MOST_CURVES, _PLACES = 60, 60


@dataclass(frozen=True, eq=False)
class LevelEffects:
    """One effect's `table` of levels, largest first. `deviation` is that of their population, or NaN."""

    group: Axis
    name: str
    table: pd.DataFrame
    deviation: float

    @property
    def extremes(self) -> pd.DataFrame:
        """All the levels, or as many from each end as can be named."""
        count = MOST_NAMED // 2 - 2
        return (
            self.table
            if len(self.table) <= MOST_NAMED
            else pd.concat([self.table[:count], self.table[-count:]])
        )


def drawn_by_level(model: Model, term: int) -> RandomTerm | None:
    """The term, if it is random and not a smooth of so few levels that an ordinary figure will do."""
    design = model.design
    for item in (item for item in design.random if item.term == term):
        if design.formula.terms[term].bar or design.eliminated or design.levels_of(item) > MOST_NAMED:
            return item
    return None


def sorted_effects(model: Model, item: RandomTerm) -> list[LevelEffects]:
    group = Axes(model).variables[model.design.group_of(item).text]
    deviations = {
        name: model.sigma * float(own.matrix[i, i]) ** 0.5
        for own in model.variances.covariances
        if own.item is item
        for i, name in enumerate(effect_names(own))
    }
    tables = (
        own.sort_values("estimate", ascending=False, kind="stable") for own in level_effects(model, item)
    )
    return [
        LevelEffects(group, name, own, deviations.get(name, np.nan))
        for own in tables
        for name in own["name"][:1]
    ]


def level_curves(model: Model, item: RandomTerm) -> Curves | None:
    """If the term varies along one number: the fixed terms in that alone, among some levels' curves."""
    design, axes = model.design, Axes(model)
    group = axes.variables[design.group_of(item).text]
    others = [axis for axis in axes.of_term(item.term) if axis.text != group.text]
    if len(others) != 1 or others[0].is_factor or not others[0].is_known:
        return None
    axis, count = others[0], len(group.scale.levels)
    reads = [{own.text for own in design.variables([term])} for term in range(len(design.components))]
    fixed = tuple(term for term in design.beside(item.term) if reads[term] == {axis.text})
    random = tuple(
        term
        for term in design.beside(item.term)
        if term in design.random_terms and reads[term] - {axis.text} == {group.text}
    )
    quantity, x = Quantity("levels", fixed, design.formula.intercept), axis.grid(_PLACES)
    fit, lower, upper = EffectValues(model, quantity).band(rows_at(quantity, {axis: x}))
    levels, departure = spread(count, _MOST_CURVES).astype(float), Quantity("term", random)
    places = rows_at(departure, {axis: np.tile(x, len(levels)), group: levels.repeat(len(x))})
    curves = fit + EffectValues(model, departure).at(places).reshape(len(levels), -1)
    seen = (support.along(axis, x, ((group, level),)) for level in levels)
    faint = tuple(np.where(own, curve, np.nan) for own, curve in zip(seen, curves, strict=True))
    return Curves(
        quantity, axis, x, (Series((), fit, lower, upper, np.ones(len(x), dtype=bool)),), others=faint
    )
