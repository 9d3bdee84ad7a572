"""Whether the residuals of consecutive rows are alike."""

import numpy as np

from gss_py.data.structure import CLUSTER
from gss_py.errors import option
from gss_py.inference.checks.ordering import grouping_note, sorted_by_response
from gss_py.inference.checks.sample import Residuals
from gss_py.notes import Note
from gss_py.posterior.model import Model


def autocorrelation_note(model: Model, residuals: Residuals) -> Note | None:
    """Smoothing makes neighbours' residuals differ: E eᵢeᵢ₋₁ = −σ²aᵢ,ᵢ₋₁. That is added back."""
    later = np.flatnonzero(residuals.follows)
    if model.options.clusters:
        # Within a cluster it is allowed for.
        clusters = residuals.rows.structure[CLUSTER]
        later = later[clusters[later] != clusters[later - 1]]
    if not len(later):
        return None
    values, leverage, typical = residuals.values, residuals.leverage, residuals.typical
    spare = np.sum(1 - leverage[later])
    # Rows that happen to hold no event have tiny residuals, all of one sign.
    variance = max(
        np.sum(values[typical] ** 2) / max(np.sum(1 - leverage[typical]), 1e-9),
        0.5 * (model.likelihood.scale or 0),
        1e-300,
    )
    products = values[later] * values[later - 1] / variance
    # The last bar is for heavy tails, as of rare events, where a few chance pairs make the whole sum.
    observed, bar = products.sum(), max(0.15 * spare, 3.3 * np.sqrt(spare), 2.2 * np.linalg.norm(products))

    def is_high(added_back: float) -> bool:
        # A smoother that runs along the rows takes up correlation, and narrows the statistic's null with it.
        narrowing = max(1 - 2 * added_back / len(later), 0.5)
        return observed + added_back > narrowing * bar

    if not is_high(leverage[later].sum()):
        return None
    together = model.gml_solution.variance(residuals.matrix[later] + residuals.matrix[later - 1])
    if (loadings := residuals.loadings) is not None:
        together += model.posterior.level_variance(loadings[later] + loadings[later - 1])
    added_back = np.sum(together - leverage[later] - leverage[later - 1]) / 2
    if not is_high(added_back) or sorted_by_response(model):
        return None
    if note := grouping_note(model, residuals):
        return note
    if not model.likelihood.has_pearson_scores:
        remedy = "Add a term for the trend or the group, or pool neighbouring rows"
    elif model.options.ar1 is None:
        remedy = (
            f"Give {option('ar1', 'estimate')} (see {option('order')} and {option('groups')}), or add a term "
            "for the trend or the group"
        )
    else:
        remedy = (
            f"{option('ar1', model.options.ar1)} does not account for it: add a term for the season or the "
            "group"
        )
    clustered = f" If rows share a subject or a site, name that column in {option('clusters')}."
    return Note(
        "autocorrelation",
        "Residuals of consecutive rows are correlated (about "
        f"{min((observed + added_back) / spare, 0.99):.2f} even after smoothing). If the rows are in order "
        "of time or place, the smoothing is too light, above all by GCV, and tests and intervals are too "
        f"bold. {remedy}.{clustered * model.could_be_clustered}",
    )
