"""Checks of random effects, and of columns that should have them."""

import re
from collections.abc import Iterator

import numpy as np

from gss_py.errors import listing
from gss_py.inference.random_effects import effect_names, group_name
from gss_py.notes import Note
from gss_py.posterior.grouped import GroupedPosterior
from gss_py.posterior.model import Model
from gss_py.spaces.capped import Capped
from gss_py.spaces.interval import Interval

_FEW_LEVELS = 5
# A level's curve is cut short if its data decide this share of even its last function.
_LAST_SHARE = 0.5
_IDENTIFIER = re.compile(
    r"(?:.*[\W_])?(?:id|subject|subj|patient|participant|person|student|school|family|cluster)(?:[\W_]?(?:id|no))?",
    re.IGNORECASE,
)


def group_notes(model: Model) -> Iterator[Note]:
    design = model.design
    # In a spread, or in one class of several, s(g) is there to shrink the levels together.
    items = [
        own
        for own in design.random
        if design.formula.terms[own.term].bar
        or not design.formula.parts
        or (own.term in design.terms_of(0) and "" in design.formula.parts)
    ]
    counts = {design.group_of(item).inner.text: design.levels_of(item) for item in items}
    for name in (name for name, count in counts.items() if count < _FEW_LEVELS):
        fixed = ":".join(f"C({part})" for part in name.split(":")) if "`" not in name else f"C({name})"
        yield Note(
            "few_levels",
            f"{name} has random effects but only {counts[name]} levels, too few to tell their variance, so "
            "limits for the population are wide and rough. If these levels are the ones of interest, make "
            f"them fixed: write {fixed} as a term in their place, and by= for a slope or a curve at each "
            "level.",
        )
    estimated = [
        own
        for own in model.variances.covariances
        if own.item in items and own.is_free and own.batch[0] in own.item.unpenalised
    ]
    zeros = [
        f"{name} of {group_name(model, own.item)}"
        for own in estimated
        for name, is_zero in zip(effect_names(own), own.is_zero, strict=True)
        if is_zero
    ]
    if zeros:
        yield Note(
            "zero_variance",
            f"The variance of the random {listing(zeros)} is estimated as zero: the levels differ no more "
            "than noise would make them. The fit is sound, and is that of the model without it. The upper "
            "limit among the variance components says how large it could still be.",
        )
    for own in (own for own in estimated if own.is_singular and not own.is_zero.any()):
        yield Note(
            "singular_covariance",
            f"The effects of {design.components[own.item.term].label} are estimated as perfectly "
            "correlated: the levels vary in fewer ways than the term allows. The fit is sound. For a "
            "simpler one, write || or drop a slope.",
        )
    yield from _short_curves(model)


def _short_curves(model: Model) -> Iterator[Note]:
    if not isinstance(model.posterior, GroupedPosterior):
        return
    for own in model.variances.covariances:
        basis, effect = own.item.basis, own.batch[0]
        margins = [part.margin for part in own.item.effects[effect] if part.penalised]
        if basis is None or len(margins) != 1 or isinstance(model.design.margins[margins[0]], Capped):
            continue
        rank, last = basis.ranks[effect], own.positions[basis.ranks[effect] - 1 :: basis.ranks[effect]]
        has_more = np.count_nonzero(basis.eigenbases[margins[0]].eigenvalues > 0) > rank
        if has_more and model.variances.all_effects.influences(last).mean() > _LAST_SHARE:
            yield Note(
                "largest_rank",
                f"Each level's curve in {model.design.components[own.item.term].label} has {rank} "
                "functions, and the data ask for more, so finer detail is smoothed away. Give that curve "
                f"k={2 * rank + 2}.",
            )


def identifier_notes(model: Model) -> Iterator[Note]:
    """Whole numbers under s() that have the name of an identifier, and several rows each."""
    design = model.design
    for component in design.components:
        margin, *others = component.members
        name = design.inputs[margin][0].column
        if others or name is None or type(design.margins[margin]) is not Interval:
            continue
        if not (_IDENTIFIER.fullmatch(name) or re.search(r"[a-z](Id|ID)$", name)):
            continue
        text = design.inputs[margin][0].text
        values = model.training_rows("diagnostics").values[text]
        if not (values % 1).any() and 2 * len(np.unique(values)) <= len(values):
            yield Note(
                "identifier_smoothed",
                f"{text} looks like an identifier, but it holds numbers, so {component.label} is a smooth "
                f"curve over their order. For an effect of each one, write (1 | {text}) instead.",
            )
