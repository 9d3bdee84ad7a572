"""Likelihoods of y − η alone, for responses on the whole line."""

import math
from abc import abstractmethod
from typing import Any, ClassVar

import numpy as np

from gss_py.data import Rows
from gss_py.data.response import REAL
from gss_py.likelihoods.base import Likelihood
from gss_py.likelihoods.expansion import Expansion


def winsorised(values: np.ndarray, tail: float = 0.1) -> np.ndarray:
    """Held within the range between the two tails, widened by its own length each way.

    Lest wild values fill a tail, they are also held within 2/`tail` median distances of the median.
    """
    centre = np.median(values)
    if reach := 2 / tail * np.median(np.abs(values - centre)):
        values = values.clip(centre - reach, centre + reach)
    for share in (tail, tail / 10, 0.0):
        low, high = np.quantile(values, [share, 1 - share])
        if high > low:
            break
    return values.clip(2 * low - high, 2 * high - low)


class Location(Likelihood):
    """The scores are bounded, so the weights are Fisher's: they do not depend on the residuals."""

    usual_link, responses, bounds = "identity", REAL, (-math.inf, math.inf)
    excused: ClassVar[tuple[str, ...]] = ("outliers",)

    @abstractmethod
    def _derivatives(self, rows: Rows, misfit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's deviance and its score, from y − η."""

    @abstractmethod
    def _precisions(self, rows: Rows) -> np.ndarray:
        """The information in each row, (n,)."""

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return eta

    def slope(self, eta: np.ndarray) -> np.ndarray:
        return np.ones_like(eta)

    def is_in_range(self, eta: np.ndarray) -> np.ndarray:
        return np.isfinite(eta)

    def expand(self, rows: Rows, eta: np.ndarray) -> Expansion:
        (deviances, scores), weights = self._derivatives(rows, rows.y - eta[:, 0]), self._precisions(rows)
        return Expansion(
            eta, eta + (scores / weights)[:, None], weights[:, None, None], float(deviances.sum())
        )

    def information(self, rows: Rows, eta: np.ndarray) -> np.ndarray:
        return self._precisions(rows)[:, None, None]

    def average_limits(self, average: np.ndarray, se: np.ndarray, trials: Any) -> np.ndarray:
        return average + np.outer([-1.96, 1.96], se)
