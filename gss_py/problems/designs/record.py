"""What a design keeps. It holds only numbers, so it loads without the user's functions."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from gss_py.model import storage

TARGETS = ("function", "integral", "functional")
SOURCES = ("fit", "noisy", "exact")


@storage.storable("sampling-plan")
@dataclass(frozen=True, eq=False)
class PlanRecord:
    """`weights` has a row for each given point and then each new one, and `errors` an element a column.

    `deviations`, (2, k), are those of f at the `nodes` before and after. `domain` is in words.
    """

    space: str
    target: str
    source: str
    domain: str
    given: pd.DataFrame
    new: pd.DataFrame
    variance: float
    variance_before: float
    weights: pd.DataFrame | None
    errors: np.ndarray | None
    nodes: pd.DataFrame
    deviations: np.ndarray
    on_globe: bool
    notes: tuple[str, ...] = ()

    @property
    def points(self) -> pd.DataFrame:
        return pd.concat([frame for frame in (self.given, self.new) if len(frame)])

    def check(self) -> None:
        storage.require(self.target in TARGETS and self.source in SOURCES, "its target is of an unknown kind")
        count, columns = len(self.given) + len(self.new), list(self.nodes.columns)
        storage.require(
            count > 0
            and list(self.given.columns) == list(self.new.columns) == columns
            and self.deviations.shape == (2, len(self.nodes))
            and (self.weights is None or self.weights.shape == (count, np.size(self.errors))),
            "its points do not match its weights",
        )
