"""Whether counts vary as their family says."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from gss_py.columns.sampling import spread
from gss_py.data.column import cite_rows
from gss_py.errors import option
from gss_py.inference.checks.sample import FALSE_ALARM
from gss_py.notes import Note
from gss_py.posterior import residuals
from gss_py.posterior.model import Model

_CHECKED_ROWS, _DISPERSION_ROWS = 5000, 20_000


class Overdispersion(NamedTuple):
    """Pearson's χ² over its degrees of freedom, and the score test's p-value for a ratio above 1."""

    ratio: float
    p_value: float


def overdispersion(model: Model, most_rows: int = _DISPERSION_ROWS) -> Overdispersion | None:
    """None unless the family fixes the variance and the data could show more, as 0/1 outcomes cannot.

    Pearson's statistic is far from χ² for small counts, so the test is the score test for a random effect
    on each row, with Dean and Lawless's allowance for leverage.
    """
    likelihood, rows = model.likelihood, model.rows
    if rows is None or not likelihood.words.wider:
        return None
    chosen, spare = spread(len(rows), most_rows), 1 - model.edf / model.n
    rows, mean = rows.take(chosen), residuals.fitted(model, chosen)
    if (found := likelihood.excess_score(rows, mean, spare)) is None:
        return None
    weights = rows.all_weights
    ratio = np.mean((weights * (rows.y - mean)) ** 2 / (weights * likelihood.variance(mean)).clip(1e-12))
    return Overdispersion(
        float(ratio / max(spare, 1e-9)), float(ndtr(-found[0] / max(found[1], 1e-300) ** 0.5))
    )


def is_binary(model: Model) -> bool:
    """Whether every row at hand is a success or a failure, or one of several classes."""
    edges = model.likelihood.edges
    if not model.likelihood.has_mean:
        return True
    return len(edges) == 2 and model.rows is not None and bool(np.isin(model.rows.y, edges).all())


def rough_counts(model: Model) -> Note | None:
    """Where the family fixes the variance, curves can take up extra variation and so hide it from χ²."""
    if not model.likelihood.words.wider or not is_rough(model, 0.5) or is_binary(model):
        return None
    near = is_rough(model, 0.8)
    return Note(
        "overdispersion",
        f"The fit {'nearly interpolates' if near else 'closely follows'} the data ({model.edf:.1f} degrees "
        f"of freedom for {model.n} rows). That is what overdispersion looks like under family "
        f"{model.likelihood.name}: try {_wider_families(model)}.",
    )


def is_rough(model: Model, share: float) -> bool:
    """Whether the penalised parts use this share of the degrees of freedom that are open to them."""
    unpenalised = model.problem.null_size
    return model.edf - unpenalised > share * (model.n - unpenalised)


def _wider_families(model: Model) -> str:
    return " or ".join(option("family", name) for name in model.likelihood.words.wider)


def fractions_note(model: Model) -> Note | None:
    rows, family = model.training_rows("diagnostics"), model.likelihood
    if not family.is_discrete or family.is_quasi:
        return None
    rows = rows.take(spread(len(rows), _DISPERSION_ROWS))
    assert rows.response is not None

    def fractional(values: np.ndarray) -> np.ndarray:
        return np.abs(values - np.round(values)) > 1e-6

    faulty = fractional(rows.response)
    if rows.weights is not None:
        # Published proportions and rates are rounded.
        faulty &= (
            np.abs(rows.response * rows.weights - np.round(rows.response * rows.weights))
            > 0.005 * rows.weights
        )
    if not faulty.any():
        return None
    name = model.design.formula.response.text
    return Note(
        "not_counts",
        f"{name} is not a whole number of events in {cite_rows(rows.index, faulty)}, so the variance that "
        f"family {family.name} assumes, and with it the smoothing and the intervals, may be far off. "
        f"{family.words.fractions}.",
    )


def overdispersion_note(model: Model) -> Note | None:
    found = overdispersion(model, _CHECKED_ROWS)
    if found is None or found.ratio < 1.25 or found.p_value > FALSE_ALARM:
        return None
    return Note(
        "overdispersion",
        f"Overdispersion: {model.design.formula.response.text} varies about {found.ratio:.3g} times as much "
        f"as family {model.likelihood.name} allows, so the fit is too rough, and intervals are too "
        f"narrow. Use {_wider_families(model)}.",
    )
