"""What a model of several linear predictors needs before its fit: a formula for each part, and a start."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from gss_py.columns.sampling import canonical_order
from gss_py.data import Rows, Training
from gss_py.errors import DataError, FitError, listing, option
from gss_py.fitting.passes.stacked import Stacked
from gss_py.fitting.pirls import Estimate
from gss_py.formula import Formula, Smooth
from gss_py.formula.formula import joined
from gss_py.formula.parts import right_side, with_parts
from gss_py.formula.terms import spell_variable
from gss_py.likelihoods.joint import LEVERAGE, START, Joint
from gss_py.options import AUTO, Options
from gss_py.posterior import residuals
from gss_py.posterior.model import Model

# With m=1 nothing is free of the penalty, so a curve costs nothing where it is flat, and no far row can tilt
# it. Squared residuals are noisy, and seldom show more detail than k allows.
_SHRUNK = ", m=1, k=16"
# A factor with more levels, such as a subject's, would cost more columns than all else.
_MOST_LEVELS = 100


def with_given_parts(formula: Formula, options: Options, context: Mapping[str, Any] | None) -> Formula:
    """Before the data are read. A part that is automatic, or was not given, is a constant so far."""
    if not isinstance(options.family, Joint):
        return formula
    sides = {facet.name: options.sides.get(facet.name, AUTO) for facet in options.family.facets[1:]}
    return with_parts(formula, {name: "1" if text == AUTO else text for name, text in sides.items()}, context)


def with_every_part(formula: Formula, training: Training, options: Options) -> Formula:
    """With the automatic formulas, which depend on the kinds of the variables."""
    if AUTO not in options.sides.values():
        return formula
    first, sides = formula.parts[""], {name: right_side(own) for name, own in formula.parts.items() if name}
    additive = " + ".join(_main_effects(first, training)) or "1"
    sides |= {name: additive for name, text in options.sides.items() if text == AUTO}
    return with_parts(first, sides, formula.context)


def _main_effects(formula: Formula, training: Training) -> Iterator[str]:
    """A factor's effects are shrunk, so that a rare level borrows from the rest. A cycle stays a cycle."""
    cycles = {
        spec.variables[0]: Smooth.of(spec.variables, {"period": spec.options["period"]}).spelling
        for spec in formula.smooths
        if "period" in spec.options
    }
    seen = set()
    for variable in formula.variables:
        text, count = spell_variable(variable), len(np.unique(training.rows.values[variable.text]))
        is_factor = training.schema.variables[variable.text].kind == "factor"
        if is_factor and count > _MOST_LEVELS:
            continue
        # Two functions of one column, such as x and x², could be collinear.
        if count > 1 and (variable.columns not in seen or variable in cycles or variable.gaps_of):
            is_smooth = count > 2
            yield cycles.get(
                variable, f"s({text}{_SHRUNK * (not is_factor)})" if is_smooth else f"lin({text})"
            )
        seen.add(variable.columns)


def for_each_class(formula: Formula, training: Training, options: Options) -> Formula:
    """With a copy of the terms for each class but the first, if the response is a class."""
    if options.family.has_mean:
        return formula
    name, labels = formula.response.text, training.schema.outcomes
    if formula.offsets:
        raise FitError(
            f"An offset is not available with {options.cause_of_parts}, since it would belong to one class. "
            "Make it a term."
        )
    if len(seen := np.unique(training.rows.y)) < max(len(labels), 2):
        raise DataError(
            f"{name} has only the classes {listing((repr(labels[int(k)]) for k in seen), 10)} in the rows "
            "used, and needs two or more, with a row of each. Merge rare ones, or check which were dropped."
        )
    return formula if formula.parts else joined(dict.fromkeys(map(str, labels[1:]), formula))


def for_parts(formula: Formula, training: Training, options: Options, constrained: bool) -> Options:
    """With the formulas that selection has left. What several predictors cannot have is refused."""
    if not formula.parts:
        return options
    refuse_parts(formula, options, constrained)
    written = with_every_part(formula, training, options).parts
    sides: dict[str, Any] = {
        name: right_side(formula.parts[name])
        for name, text in options.sides.items()
        if text != AUTO or written[name].text != formula.parts[name].text
    }
    return replace(options, **sides)


def refuse_parts(formula: Formula, options: Options, constrained: bool) -> None:
    remedies = {
        "A constraint or a shape": (constrained, "Leave one of them out"),
        "A formula without an intercept": (
            not all(part.intercept for part in (formula, *formula.parts.values())),
            "Put it back",
        ),
        'm="auto", which GCV chooses,': (
            any(spec.options.get("m") == "auto" for spec in formula.smooths),
            "Give m",
        ),
    }
    for setting, (given, remedy) in remedies.items():
        if given:
            raise FitError(f"{setting} is not available with {options.cause_of_parts}. {remedy}.")


def after_even_fit(likelihood: Joint, even: Model, rows: Rows) -> tuple[Joint, Rows, np.ndarray]:
    """The likelihood, the rows and the mean's θ that start from a fit of the mean alone.

    From further off, the spread could take the mean's signal for noise, and keep it.
    """
    if even.likelihood.scale is None and even.posterior.solution.penalised_rss**0.5 <= 1e4 * even.rounding:
        raise FitError(
            f"The terms fit {even.design.formula.response.text} exactly, which leaves nothing for "
            f"{option('spread')} to describe. Leave it out."
        )
    even = even.observing(rows=rows)
    known = {START: residuals.predictor(even)}
    if likelihood.is_restricted:
        known[LEVERAGE] = residuals.leverage(even).clip(0, 1 - 1e-6)
    started = replace(rows, structure={**rows.structure, **known})
    return likelihood.after(even.likelihood, even.sigma), started, even.theta * even.sigma**2


def with_leverages(model: Model, row_pass: Stacked, estimate: Estimate) -> Model:
    """With the leverages that the likelihood reads, so that tests and refits see the same likelihood."""
    rows, fitted = model.rows, row_pass.with_leverage(estimate.working, estimate.solution).structure
    if rows is None or LEVERAGE not in fitted:
        return model
    leverage = fitted[LEVERAGE][np.argsort(canonical_order(rows))]
    return model.observing(rows=replace(rows, structure={**rows.structure, LEVERAGE: leverage}))
