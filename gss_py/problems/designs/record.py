"""What a design keeps. It holds only numbers, so it loads without the user's functions."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from gss_py import storage
from gss_py.notes import Note

# The most points that are weighed, or drawn, when some are a fit's rows.
MOST_WEIGHED = 1500
TARGETS = ("function", "integral", "functional")
SOURCES = ("fit", "noisy", "exact")


@storage.storable("sampling-plan")
@dataclass(frozen=True, eq=False)
class PlanRecord:
    """`weights` has a row for each of the `points`, and `errors` an element for each of its columns.

    `deviations`, (2, k), are those of f at the `nodes` before and after. `domain` is in words, and
    `from_table` says that the nodes are its rows.
    """

    space: str
    target: str
    source: str
    domain: str
    fitted: pd.DataFrame
    given: pd.DataFrame
    new: pd.DataFrame
    variance: float
    variance_before: float
    weights: pd.DataFrame | None
    errors: np.ndarray | None
    nodes: pd.DataFrame
    deviations: np.ndarray
    on_globe: bool
    from_table: bool
    notes: tuple[Note, ...] = ()

    @property
    def groups(self) -> dict[str, pd.DataFrame]:
        """The points by their status. A fit's rows count only if they are weighed."""
        groups = {
            "fitted": self.fitted[: len(self.fitted) * (self.weights is not None)],
            "given": self.given,
            "new": self.new,
        }
        return {status: frame for status, frame in groups.items() if len(frame)}

    @property
    def points(self) -> pd.DataFrame:
        return pd.concat(list(self.groups.values()) or [self.new])

    def check(self) -> None:
        storage.require(self.target in TARGETS and self.source in SOURCES, "its target is of an unknown kind")
        count = sum(map(len, self.groups.values()))
        storage.require(
            all(own.columns.equals(self.nodes.columns) for own in (self.fitted, self.given, self.new))
            and self.deviations.shape == (2, len(self.nodes))
            and (
                self.weights is None or self.errors is None or self.weights.shape == (count, len(self.errors))
            ),
            "its points do not match its weights",
        )
