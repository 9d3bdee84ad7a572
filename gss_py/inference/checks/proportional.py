"""Whether hazard ratios stay the same over time."""

from gss_py.errors import listing
from gss_py.inference.hazards import proportionality
from gss_py.notes import Note
from gss_py.posterior.model import Model

# Shared among the terms. It is the model's one main assumption, so its check is not as strict as others.
_LEVEL = 0.01


def proportionality_note(model: Model) -> Note | None:
    if not model.likelihood.responses.timed:
        return None
    p_values = proportionality(model)["p_value"].sort_values()
    if not len(drifting := p_values[p_values * len(p_values) < _LEVEL]):
        return None
    return Note(
        "hazards_not_proportional",
        f"The hazard ratio of {listing(drifting.index)} changes over time "
        f"(p = {max(drifting.iloc[0], 1e-16):.1g}), so the fit gives its average over the follow-up, and the "
        "survival curves are off. Move a factor into strata(), or split the follow-up with "
        "Surv(start, stop, event) and let the effect differ by period.",
    )
