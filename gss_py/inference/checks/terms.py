"""Checks of what the predictors' values let the terms resolve."""

import numpy as np

from gss_py.errors import listing
from gss_py.inference.components import concurvity, rivals
from gss_py.notes import Note
from gss_py.posterior.model import Model
from gss_py.spaces.capped import uncapped
from gss_py.spaces.interval import Polynomials


def crowding_notes(model: Model) -> list[Note]:
    """A spline's penalty on a stretch s of its domain is s²ᵐ⁻¹ of the whole, and can be lost to rounding."""
    design, notes = model.design, []
    rows = model.training_rows("diagnostics")
    for margin, (variable, *_) in zip(map(uncapped, design.margins), design.inputs, strict=True):
        if not isinstance(margin, Polynomials):
            continue
        values = np.unique(rows.values[variable.text][:: 1 + len(rows) // 2000])
        spare = max(1, len(values) // 10)
        share = (values[-1 - spare] - values[spare]) / margin.width if len(values) > 5 else 1.0
        if share < max(1e-7, 1e-11 ** (1 / (2 * margin.m - 1))):
            notes.append(
                Note(
                    "crowded_values",
                    f"Most values of {variable.text} lie within {share:.1g} of its range, too close for the "
                    "spline to resolve, so the curve may be too flat among them. Drop the far values, or "
                    "transform it.",
                )
            )
    return list(dict.fromkeys(notes))


def concurvity_note(model: Model) -> Note | None:
    design = model.design
    mains = [term for term, written in enumerate(design.formula.terms) if len(written.margins) == 1]
    mains = [term for term in mains if term not in design.random_terms]
    values = {term: concurvity(model, term) for term in _nearly_spanned(model, mains)}
    high = [term for term, value in values.items() if value > 0.9]
    if not high:
        return None
    described = listing(f"{design.components[term].label} ({values[term]:.2f})" for term in high)
    closest = max(rivals(model, high[0]), key=lambda other: concurvity(model, high[0], [other]))
    return Note(
        "concurvity",
        f"High concurvity: other terms can mimic {described}; {design.components[closest].label} comes "
        "closest to the first. Predictions hold, but these terms' separate shapes and tests are weakly "
        "determined. Drop one, or test them together.",
    )


def _nearly_spanned(model: Model, terms: list[int]) -> list[int]:
    """The terms that the others could mimic with no penalty at all: a quick bound on their concurvity."""
    if len(terms) < 2:
        return []
    design, problem = model.design, model.problem
    groups = [problem.columns(*design.parts([term], intercept=False)) for term in terms]
    positions = np.concatenate(groups)
    gram = problem.cross_products(positions, design.intercepts)
    length = np.sqrt(gram.diagonal()) + 1e-150
    gram = gram / np.outer(length, length) + 1e-10 * np.eye(len(positions))
    precision, fitted = np.linalg.inv(gram), model.posterior.coefficients[positions] * length
    spanned, start = [], 0
    for term, group in zip(terms, groups, strict=True):
        own = slice(start, start := start + len(group))
        if (
            fitted[own] @ np.linalg.solve(precision[own, own], fitted[own])
            < 0.1 * fitted[own] @ gram[own, own] @ fitted[own]
        ):
            spanned.append(term)
    return spanned
