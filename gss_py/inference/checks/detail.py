"""A note on terms whose detail was left out, by the effort allowed or by the user's k=."""

import numpy as np

from gss_py.columns.sampling import has_repeats, spread
from gss_py.errors import listing, option
from gss_py.notes import Note
from gss_py.posterior.model import Model
from gss_py.spaces.margin import distinct_rows

# θ asks for much more if the edf left out are over this many, and this share of those fitted.
_MANY_EDF, _LARGE_SHARE = 5.0, 0.25
# Residuals with less than this share of the variance that T leaves are hardly noise.
_NO_NOISE = 1e-5
_CHECKED_ROWS, _LEAST_TIES = 20_000, 3


def small_k_note(model: Model) -> Note | None:
    shortfall, design = model.search.shortfall, model.design
    if shortfall is None:
        return None
    held = np.flatnonzero(shortfall.unfinished & ~shortfall.short).tolist()
    if not (terms := dict.fromkeys(design.term_of(b).label for b in held)):
        return None
    can_correlate = model.options.ar1 is None and model.likelihood.has_pearson_scores
    trend = f"give {option('ar1', 'estimate')}" if can_correlate else "keep it, and read those with caution"
    return Note(
        "k_too_small",
        f"k= is too small for {listing(terms)}: the residuals still show a clear pattern there. Other terms "
        "may take that up, and then their estimates and tests are wrong. Leave k out, and the basis grows as "
        f"far as the data ask. If k is meant to keep only a slow trend in time, {trend}.",
    )


def detail_note(model: Model, found: set[str]) -> Note | None:
    """`found` are the codes of the fit's other notes, which may give the cause."""
    shortfall, design = model.search.shortfall, model.design
    if shortfall is None or "separation" in found:
        return None
    left_out, edf = model.search.left_out, model.posterior.subspace_edf
    seen = shortfall.short & shortfall.unfinished
    asked = shortfall.short & (left_out > np.maximum(_MANY_EDF, _LARGE_SHARE * edf))
    # The term that asked for most is the one that follows the noise.
    cut = sorted(np.flatnonzero(seen | asked).tolist(), key=lambda b: (not seen[b], -left_out[b]))
    cause = _cause(model, cut[0], bool(seen.any()), found) if cut else None
    if cause is None and not seen.any():
        return None
    terms = listing(dict.fromkeys(design.term_of(b).label for b in cut if seen[b] or not seen.any()))
    more = option("effort", "normal" if model.options.effort == "quick" else "full")
    if shortfall.taming < 1:
        return Note(
            "detail_left_out",
            f"Finer detail of {terms} was left out, and the smoothing is {1 / shortfall.taming:,.0f} times "
            "that which the criterion chose, because that fit swung wildly between rows with sparse values. "
            f"Transform skewed predictors and the response, as with log(). For that fit, give "
            f"{option('effort', 'full')}.",
        )
    ending = f"{cause} If the detail is real, give {more}." if cause else f"To fit it, give {more}."
    return Note(
        "detail_left_out",
        f"Finer detail of {terms} was left out, because it would cost far more than it seems worth. {ending}",
    )


def _cause(model: Model, subspace: int, is_seen: bool, found: set[str]) -> str | None:
    """Why GML may take noise for signal, with the remedy."""
    rows, solution = model.training_rows("diagnostics"), model.gml_solution
    if solution.rss < _NO_NOISE * model.problem.residual_length**2:
        return (
            "The data have next to no noise, so no basis is ever fine enough, and the fit is already close."
        )
    if "overdispersion" in found:
        return "It probably follows the overdispersion, so change the family first."
    if not model.likelihood.is_discrete and has_repeats(rows, model.n) and _has_many_values(rows.y):
        return "Many rows are exact copies, whose common noise looks like signal. Drop the copies."
    if "autocorrelation" in found:
        give = f"Give {option('ar1', 'estimate')}, with the rows in order of time or with {option('order')}. "
        return (
            "It probably follows serial correlation, which makes forecasts from it wild. "
            f"{give * (model.options.ar1 is None and model.likelihood.has_pearson_scores)}To keep only a "
            "slow trend, give that term a small k=."
        )
    names = [v.text for part in model.design.subspaces[subspace] for v in model.design.inputs[part.margin]]
    some = rows.take(spread(len(rows), _CHECKED_ROWS))
    values = distinct_rows(np.column_stack([some.values[name] for name in names]))[0]
    if _LEAST_TIES * len(values) <= len(some) and is_seen:
        return (
            f"Rows with the same {listing(names)} probably share their noise, as repeated measurements of a "
            "subject or a day do. Add a random effect for the group."
        )
    if found & {"uneven_spread", "outliers", "influential_rows"}:
        return "It probably follows the rows whose noise is largest, so see to the uneven spread first."
    return None


def _has_many_values(response: np.ndarray) -> bool:
    """Otherwise equal rows are a matter of chance."""
    some = response[spread(len(response), _CHECKED_ROWS)]
    return 25 * len(np.unique(some)) > len(some)
