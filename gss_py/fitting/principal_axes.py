"""Correlated effects as ordinary subspaces, for the fits that cannot have them eliminated.

Along the principal axes of their covariance the effects are independent. So each axis is a subspace, and
between fits the axes turn to those of REML's covariance on the last working problem.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.sparse import csr_array

from gss_py.columns.design import Design
from gss_py.columns.grouped import orthonormal_mixing
from gss_py.columns.layout import Layout
from gss_py.columns.random import RandomTerm
from gss_py.data import Rows
from gss_py.engine.grouped import Batch, Elimination, GroupedProducts
from gss_py.engine.solution import solve
from gss_py.engine.variances import LEAST_RATIO, GroupedFit, VarianceSearch, level_weights
from gss_py.fitting.growth import basis_of
from gss_py.fitting.pirls import Estimate
from gss_py.fitting.smoother import Smoother
from gss_py.spaces.blend import Blend
from gss_py.spaces.products import Part

# The axes stay once turning them would lower −2 log likelihood by less than this.
_WORTH_A_TURN = 1e-4
# Axes without any variance could not turn, so the search starts them at this signal-to-noise ratio.
_FIRST_RATIO = 0.1
# What sets the label of such a subspace apart.
AXIS = "[axis "


def on_axes(layout: Layout, rows: Rows) -> Layout:
    """With a subspace for each correlated function of a term. They start orthonormal over the rows."""
    design = layout.design
    margins, inputs, components, random = list(design.margins), list(design.inputs), [], []
    subspaces, labels = list[tuple[Part, ...]](), list[str]()
    items = {item.term: item for item in design.random}
    for term, component in enumerate(design.components):
        own = [design.subspaces[b] for b in component.subspaces]
        names = [design.subspace_labels[b] for b in component.subspaces]
        if (item := items.get(term)) and (count := item.correlated):
            mixing, joint = orthonormal_mixing(design, item, rows), item.effects[:count]
            members = list(dict.fromkeys(part.margin for effect in joint for part in effect))
            products = tuple(tuple(members.index(part.margin) for part in effect) for effect in joint)
            axes = [Part(len(margins) + k, False) for k in range(len(mixing))]
            margins += [Blend(tuple(design.margins[j] for j in members), products, own) for own in mixing.T]
            inputs += [tuple(design.inputs[j][0] for j in members)] * len(axes)
            own[:count] = [(axis, Part(item.grouping, True)) for axis in axes]
            names[:count] = [f"{component.label}{AXIS}{k + 1}]" for k in range(len(axes))]
            blended = tuple((axis.margin, item.grouping) for axis in axes)
            component = replace(component, products=blended + component.products)
            item = replace(
                item,
                effects=(*((axis,) for axis in axes), *item.effects[count:]),
                names=(*((name,) for own in item.names[:count] for name in own), *item.names[count:]),
                labels=tuple(names),
                sizes=(1.0,) * len(axes) + item.sizes[count:],
                correlated=len(axes),
                mixing=mixing,
            )
        places = tuple(range(len(subspaces), len(subspaces) + len(own)))
        components.append(replace(component, subspaces=places))
        random += [replace(item, subspaces=places)] if item else []
        subspaces, labels = subspaces + own, labels + names
    design = replace(design, margins=tuple(margins), inputs=tuple(inputs), components=tuple(components))
    design = replace(design, random=tuple(random), subspaces=tuple(subspaces), subspace_labels=tuple(labels))
    return replace(layout, design=design)


def turned(layout: Layout, estimate: Estimate, smoother: Smoother) -> Layout | None:
    """The layout on better axes, or None if these will do."""
    design, theta = layout.design, estimate.solution.theta
    if not (items := [item for item in design.random if item.correlated and item.subspaces]):
        return None
    joint = [list(item.subspaces[: item.correlated]) for item in items]
    others = [b for b in range(len(theta)) if not any(b in own for own in joint)]
    correction = smoother.rows.laplace_correction(
        estimate.working.widest, partial(solve, estimate.working.widest.problem, theta)
    )
    start = _as_eliminated(design, items, estimate, others, correction)
    search = VarianceSearch([True] * len(items), smoother.fixed[others], smoother.options.known_sigma)

    def at_least(ratio: float) -> GroupedFit:
        pairs = zip(joint, level_weights(start), strict=True)
        roots = (np.diag(np.maximum(theta[own], ratio / weight)) ** 0.5 for own, weight in pairs)
        return search.at(replace(start, roots=tuple(roots)), theta[others])

    first, best = at_least(LEAST_RATIO), search.descend(at_least(_FIRST_RATIO))
    # Another criterion may have chosen θ, so the gain is also measured from REML's variances on these axes.
    squares = (np.diag(np.square(root).sum(axis=1)) ** 0.5 for root in best.elimination.roots)
    unturned = search.at(replace(start, roots=tuple(squares)), best.solution.theta)
    if min(first.value, unturned.value) - best.value < _WORTH_A_TURN:
        return None
    margins, random = list(design.margins), {item.term: item for item in design.random}
    for item, root in zip(items, best.elimination.roots, strict=True):
        mixing = item.mixing @ np.linalg.svd(root)[0]
        random[item.term] = replace(item, mixing=mixing)
        for (part,), weights in zip(item.effects, mixing.T, strict=False):
            margins[part.margin] = replace(margins[part.margin], weights=weights)  # type: ignore[type-var]
    return replace(layout, design=replace(design, margins=tuple(margins), random=tuple(random.values())))


def _as_eliminated(
    design: Design,
    items: list[RandomTerm],
    estimate: Estimate,
    others: list[int],
    correction: np.ndarray | None,
) -> Elimination:
    """The working problem with the correlated effects as Z, and the `others` subspaces in X."""
    problem, basis = estimate.solution.problem, basis_of(estimate)
    places = [item.joint_columns(design.blocks(basis.ranks), basis) for item in items]
    effects, kept = (
        np.concatenate([own.ravel() for own in places]),
        problem.columns(range(problem.null_size), others),
    )
    both, count = np.append(effects, kept), len(effects)
    gram, wide = problem.cross_products(np.append(both, -1), False), estimate.working.widest.problem
    products = GroupedProducts(
        effects=csr_array(gram[:count, :count]),
        border=gram[:count, count:],
        gram=gram[count:, count:],
        pulls=np.zeros(len(both)) if correction is None else correction[wide.leading(problem.ranks)][both],
        shapes=tuple(own.shape for own in places),
        null_size=problem.null_size,
        ranks=tuple(problem.ranks[b] for b in others),
        n=problem.n,
    )
    positions = np.split(np.arange(count), np.cumsum([own.size for own in places])[:-1])
    batches = (Batch(k, own.shape[1], positions[k].reshape(own.shape)) for k, own in enumerate(places))
    return Elimination(products, tuple(batches), ())
