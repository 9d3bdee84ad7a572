"""Tables of the random effects: their standard deviations and correlations, and each level's own."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from scipy.special import chdtrc, chdtri, ndtri

from gss_py.columns.queries import Functionals
from gss_py.columns.random import RandomTerm
from gss_py.columns.sampling import chunks
from gss_py.data.beside import labels_of
from gss_py.engine.variances import unit_change
from gss_py.errors import FitError, listing, suggestion
from gss_py.fitting.variance_refits import VarianceRefitter
from gss_py.inference.components import estimate_table, sigma_series
from gss_py.posterior.grouped import GroupedPosterior
from gss_py.posterior.model import Model
from gss_py.posterior.variances import Covariance
from gss_py.spaces.products import Derivative, Locations

_TAILS = np.array([0.025, 0.975])


def group_name(model: Model, item: RandomTerm) -> str:
    group = model.design.group_of(item).inner
    return group.column or group.text


def effect_names(own: Covariance) -> list[str]:
    """One for each row of the covariance matrix."""
    names = [name for k in own.batch for name in own.item.names[k]]
    return names if own.item.is_joint(own.batch) else [", ".join(names)]


def variance_table(model: Model) -> pd.DataFrame:
    """With the `term` of each row, or −1 for the errors."""
    rows: list[tuple[object, ...]] = [
        (own.item.term, group_name(model, own.item), *row)
        for own in model.variances.covariances
        for row in (*_deviations(model, own), *_correlations(model, own))
    ]
    if model.likelihood.scale is None:
        spread = 2 / model.error_df if not model.design.random else model.variances.uncertainty[-1, -1]
        ratios = np.sqrt([1.0, *_limits(1.0, spread, 0.0)])
        rows.append((-1, "Residual", "sd", *(model.sigma * ratios)))
        if (sigmas := sigma_series(model)) is not None:
            rows += [(-1, "Residual", f"sd({level})", own, np.nan, np.nan) for level, own in sigmas.items()]
    return pd.DataFrame(rows, columns=["term", "group", "name", "estimate", "lower", "upper"])


def _limits(variance: float, spread: float, noise: float) -> np.ndarray:
    """For a variance whose estimate has the variance `spread`.

    With the `noise` in a level's own estimate added, it is about a multiple of χ².
    """
    df = np.clip(2 * (variance + noise) ** 2 / max(spread, 1e-300), 0.5, 1e15)
    return ((variance + noise) * df / chdtri(df, _TAILS) - noise).clip(0)


def _deviations(model: Model, own: Covariance) -> Iterator[tuple[str, float, float, float]]:
    variances, size = model.variances, model.sigma * own.item.sizes[own.batch[0]]
    for i, name in enumerate(effect_names(own)):
        variance, limits = own.matrix[i, i], np.full(2, np.nan)
        if own.is_free:
            unit, column = unit_change(len(own.scale), i, i), np.linalg.inv(own.mixing)[:, i]
            change = own.relative(np.outer(column, column))
            if own.is_zero[i]:
                # The estimate has no information of its own there, so the expected one serves.
                each = np.tensordot(variances.all_effects.influences(own.positions), change)
                inner, total = each @ each, each.sum()
                spread = 2 / max(inner, 1e-300)
            else:
                inner, total = (x.item() for x in variances.effects.information([(own.positions, change)]))
                spread = variances.spread(own, unit, variance)
            limits = _limits(variance, spread, max(total / max(inner, 1e-300) - variance, 0.0))
        yield f"sd({name})", size * variance**0.5, size * limits[0] ** 0.5, size * limits[1] ** 0.5


def _correlations(model: Model, own: Covariance) -> Iterator[tuple[str, float, float, float]]:
    """Limits are normal on Fisher's scale. On its edge they are not known."""
    variances, names, matrix = model.variances, effect_names(own), own.matrix
    for j, i in zip(*np.triu_indices(len(names), 1), strict=True):
        name = f"cor({names[j]}, {names[i]})"
        if own.is_zero[[i, j]].any():
            yield name, np.nan, np.nan, np.nan
            continue
        product = np.sqrt(matrix[i, i] * matrix[j, j])
        estimate = float(np.clip(matrix[i, j] / product, -1, 1))
        if own.is_singular:
            yield name, estimate, np.nan, np.nan
            continue
        slopes = np.zeros_like(matrix)
        slopes[i, j], slopes[[i, j], [i, j]] = 1 / product, -estimate / (2 * matrix[[i, j], [i, j]])
        se = variances.spread(own, slopes / (1 - estimate**2)) ** 0.5
        lower, upper = np.tanh(np.arctanh(estimate) + ndtri(_TAILS) * se)
        yield name, estimate, lower, upper


def level_table(model: Model, group: str) -> pd.DataFrame:
    """A row for each level and each unpenalised effect."""
    design = model.design
    known = list(dict.fromkeys(group_name(model, item) for item in design.random))
    items = [item for item in design.random if group_name(model, item) == group]
    if not items:
        others = f"Its groups are {listing(known)}" if known else "Add some to the formula, as in (1 | g)"
        raise FitError(f"The model has no random effects of {group!r}.{suggestion(group, known)} {others}.")
    tables = [table for item in items for table in level_effects(model, item)]
    if not tables:
        label = design.components[items[0].term].label
        raise FitError(f"The random effects of {group} are curves alone. Use predict(terms={label!r}).")
    return pd.concat(tables, ignore_index=True)


def level_effects(model: Model, item: RandomTerm) -> Iterator[pd.DataFrame]:
    """For each unpenalised effect of a term, its coefficient at every level."""
    posterior, design = model.posterior, model.design
    scale = design.schema.variables[design.group_of(item).text]
    levels = np.arange(len(scale.levels), dtype=float)
    for k in item.unpenalised:
        for column, name in enumerate(item.names[k]):
            tables = []
            for some in chunks(len(levels), posterior.width, 3_000_000):
                part = _coefficient(model, item, k, column, levels[some])
                variance = posterior.variance(part.matrix) + posterior.level_variance(part.loadings)
                estimate = part.at(posterior.coefficients)
                tables.append(estimate_table(model, [name] * len(estimate), estimate, variance, 0 * variance))
            table = pd.concat(tables).drop(columns="p_value").rename_axis("name").reset_index()
            table.insert(0, "level", labels_of(scale, levels))
            yield table


class _OneFunction(Locations):
    """Places at which each margin's unpenalised functions are zero, but for the one that `picks` names."""

    picks: dict[int, int]

    def null(self, margin: int, derivative: Derivative) -> np.ndarray:
        return np.tile(np.eye(self.margins[margin].null_size)[self.picks[margin]], (self.size, 1))


def _coefficient(model: Model, item: RandomTerm, effect: int, column: int, levels: np.ndarray) -> Functionals:
    posterior, design, size = model.posterior, model.design, len(levels)
    part = Functionals(np.zeros((size, posterior.width), order="F"), np.zeros(size), np.empty((size, 0)))
    if isinstance(posterior, GroupedPosterior):
        assert item.basis is not None
        unit, joint = np.eye(sum(item.basis.ranks))[sum(item.basis.ranks[:effect]) + column], len(item.mixing)
        unit[:joint] = unit[:joint] @ item.mixing
        return posterior.beside(
            part, posterior.grouped.placed({item: np.tile(unit, (size, 1))}, {item: levels}, size)
        )
    for k, weight in enumerate(item.mixing[effect]) if effect < item.correlated else [(effect, 1.0)]:
        members, which = [own.margin for own in item.effects[k]], item.subspaces[k]
        points = {j: np.zeros((size, len(design.inputs[j]))) for j in members}
        at = _OneFunction(design.margins, points | {item.grouping: levels[:, None]}, size)
        shape = [design.margins[j].null_size for j in members]
        at.picks = dict(zip(members, map(int, np.unravel_index(column, shape or 1, order="F")), strict=False))
        model.basis.write(which, at, {}, own := part.matrix[:, design.blocks(model.basis.ranks)[which]])
        own *= weight
    return part


def likelihood_ratio(
    refitter: VarianceRefitter, terms: Sequence[int], others: Sequence[int]
) -> tuple[float, float]:
    """The drop in −2 log restricted likelihood when some eliminated terms join the `others`, and its p-value.

    With k parameters, the null is taken as χ² on k or k − 1 degrees of freedom with even chances (Stram and
    Lee 1994). For one variance that is the limit on many levels, and for more it errs on the safe side.
    """
    model = refitter.model
    parts, absent = model.design.parts(others), [k for k in model.design.eliminated if k not in others]
    within = refitter.fit(*parts, [k for k in absent if k not in terms]).value
    drop = max(refitter.fit(*parts, absent).value - within, 0.0)
    sizes = [len(own.scale) for own in model.variances.covariances if own.item.term in terms]
    count = sum(size * (size + 1) // 2 for size in sizes)
    fewer = chdtrc(count - 1, drop) if count > 1 else 0.0
    return drop, max(float(chdtrc(count, drop) + fewer) / 2, 1e-300) if drop > 1e-3 else 1.0
