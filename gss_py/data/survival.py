"""Survival data as risk sets.

The distinct times of events are numbered from 1, by stratum and then by time, and are called slots. A row is
at risk in the slots s with entry < s ≤ exit, and if it has an event, that is in slot `exit`. Any subset of
the rows keeps its meaning.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from gss_py.data.column import Column
from gss_py.data.encoding import as_factor
from gss_py.data.scale import Scale

# The keys of `Rows.structure`.
ENTRY, EXIT, STOP, STRATUM = "entry", "exit", "stop", "stratum"


def stratum_key(name: str) -> str:
    """That of a column's scale in `Schema.structure`."""
    return f"{STRATUM} {name}"


def crossed(codes: Sequence[np.ndarray], scales: Sequence[Scale], size: int) -> np.ndarray:
    """One number for each combination of levels."""
    stratum = np.zeros(size)
    for own, scale in zip(codes, scales, strict=True):
        stratum = stratum * len(scale.levels) + own
    return stratum


def risk_sets(
    times: Sequence[np.ndarray], events: np.ndarray, strata: Mapping[str, Column]
) -> tuple[dict[str, np.ndarray], dict[str, Scale]]:
    """`Rows.structure` and its scales. `times` are the stops, or the starts and the stops."""
    factors = {stratum_key(name): as_factor(column) for name, column in strata.items()}
    scales = {key: scale for key, (_, scale) in factors.items()}
    stratum = crossed([codes for codes, _ in factors.values()], list(scales.values()), len(events))
    distinct, ranks = np.unique(np.concatenate(times), return_inverse=True)
    first = np.unique(stratum, return_inverse=True)[1] * (len(distinct) + 1)
    places = first + 1 + ranks.reshape(len(times), -1)
    slots = np.unique(places[-1][events > 0])
    entry, exit_ = (
        slots.searchsorted(own, "right") for own in (places[0] if times[1:] else first, places[-1])
    )
    return {ENTRY: entry.astype(float), EXIT: exit_.astype(float), STOP: times[-1], STRATUM: stratum}, scales
