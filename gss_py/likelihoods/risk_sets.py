"""The sums of Cox's partial likelihood, with Efron's allowance for ties, in time linear in the rows.

A slot with d events has d terms. In the one with f = l/d, for l from 0 to d − 1, the rows that fail there
count 1 − f times. With r = w·exp(η), S the sum of r over the risk set and E that over those rows, the term
adds w̄/(S − fE) to the hazard, where w̄ is their mean weight.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csc_array

from gss_py.data import Rows
from gss_py.data.survival import ENTRY, EXIT, STRATUM
from gss_py.likelihoods.baseline import Blocks, Coupling

# A coarsened stratum keeps so many slots, which moves a standard error by about a part in a thousand.
_COARSE_SLOTS = 512


def slots_of(rows: Rows, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Entries and exits, for arrays of this `size`."""
    entry, exit_ = (np.minimum(rows.structure[key], size - 1).astype(np.intp) for key in (ENTRY, EXIT))
    return entry, exit_


def coarsened(rows: Rows, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Entries and exits when neighbouring slots of a large stratum are tied."""
    (entry, exit_), failed = slots_of(rows, size), rows.y > 0
    strata = np.zeros(size)
    strata[exit_[failed]] = rows.structure[STRATUM][failed]
    strata, places = np.maximum.accumulate(strata)[1:], np.arange(size - 1)
    first = strata.searchsorted(strata)
    width = -(-(strata.searchsorted(strata, "right") - first) // _COARSE_SLOTS)
    merged = np.append(0, np.cumsum((places - first) % width == 0))
    return np.minimum(merged[entry], merged[exit_] - failed), merged[exit_]


def _onwards(values: np.ndarray) -> np.ndarray:
    return np.cumsum(values[::-1], axis=0)[::-1]


class RiskSets(Coupling):
    """Arrays over slots begin with a slot 0 that is empty. Each slot's part counts `emphasis` times."""

    def __init__(
        self,
        rows: Rows,
        eta: np.ndarray,
        entry: np.ndarray,
        exit_: np.ndarray,
        size: int,
        emphasis: Any = 1.0,
    ) -> None:
        self.entry, self.exit, self.size, self._emphasis = entry, exit_, size, emphasis
        self.failed, self.events = rows.y > 0, rows.y * rows.all_weights
        self.risk = rows.all_weights * np.exp(eta.clip(-150, 150))
        counts = np.bincount(exit_[self.failed], minlength=size)
        self.deaths, failing = (
            np.bincount(exit_, self.events, size),
            np.bincount(exit_, self.risk * rows.y, size),
        )
        at_risk = _onwards(np.bincount(exit_, self.risk, size) - np.bincount(entry, self.risk, size))
        self._slots = slots = np.repeat(np.arange(size), counts)
        self._fractions = (np.arange(len(slots)) - (np.cumsum(counts) - counts)[slots]) / counts[slots]
        self._totals = np.maximum(at_risk, failing)[slots] - self._fractions * failing[slots]
        self._mean_weights = self.deaths[slots] / counts[slots]
        # What each slot adds to the hazard, and how much of that its own events are spared.
        self.hazard, self.spared = self._moments(1, 2)

    def _over_terms(self, values: np.ndarray) -> np.ndarray:
        return self._emphasis * np.bincount(self._slots, self._mean_weights * values, self.size)

    def _moments(self, power: int, count: int) -> list[np.ndarray]:
        """Σ w̄ fᵏ/(S − fE)^power in each slot, for k below `count`."""
        inverse = self._totals**-power
        return [self._over_terms(inverse * self._fractions**k) for k in range(count)]

    @property
    def log_ties(self) -> np.ndarray:
        """Minus each slot's log likelihood if only its events were at risk, all with η = 0."""
        return self._over_terms(np.log(self.deaths[self._slots] * (1 - self._fractions)))

    @property
    def log_hazard(self) -> np.ndarray:
        """With η, the log likelihood of an event of weight 1, less its share of −`log_ties`."""
        return (self.log_ties - self._over_terms(np.log(self._totals))) / self.deaths.clip(1e-300)

    @cached_property
    def squares(self) -> list[np.ndarray]:
        """The first is also the variance of each slot's `hazard`, given η."""
        return self._moments(2, 3)

    def exposed(self, steps: np.ndarray, spared: np.ndarray, rows: Any = slice(None)) -> np.ndarray:
        """For some rows, r times the sum of `steps` over the slots where each is at risk."""
        return self._between(np.cumsum(steps, axis=0), spared, rows)

    def _between(self, totals: np.ndarray, spared: np.ndarray, rows: Any) -> np.ndarray:
        exit_ = self.exit[rows]
        return (
            ((totals[exit_] - totals[self.entry[rows]]).T - self.failed[rows] * spared[exit_].T)
            * self.risk[rows]
        ).T

    @cached_property
    def weights(self) -> np.ndarray:  # type: ignore[override]
        return self.exposed(self.hazard, self.spared).clip(0)

    @cached_property
    def scores(self) -> np.ndarray:  # type: ignore[override]
        return self.events * np.broadcast_to(self._emphasis, self.size)[self.exit] - self.weights

    @cached_property
    def _tied(self) -> np.ndarray:
        return np.flatnonzero(self.spared)

    @cached_property
    def gather(self) -> Any:
        """The sums of rx that leave the risk set at each slot, and then those of the events of tied slots."""
        place = np.zeros(self.size, dtype=np.intp)
        place[self._tied] = self.size + np.arange(len(self._tied))
        tied, n = place[self.exit] * self.failed, len(self.risk)
        # Nothing is ever read of slot 0, which takes what has no other place.
        where, values = np.column_stack([self.exit, self.entry, tied]), np.outer(self.risk, [1, -1, 1])
        return csc_array(
            (values.ravel(), where.ravel(), 3 * np.arange(n + 1)), (self.size + len(self._tied), n)
        )

    def lost(self, sums: np.ndarray) -> np.ndarray:
        """Σ w̄ x̄x̄′ over the terms, where x̄ is the mean of x under the weights r."""
        (first, second, third), tied = self.squares, self._tied
        at_risk, failing = _onwards(sums[: self.size]), sums[self.size :]
        mixed = (at_risk[tied].T * second[tied]) @ failing
        return (at_risk.T * first) @ at_risk - mixed - mixed.T + (failing.T * third[tied]) @ failing

    def steadied(self, information: np.ndarray, sums: np.ndarray, blocks: Blocks) -> np.ndarray:
        """Rows that fail early have both high scores and low weights, which makes a score test too bold.

        Σ (x − x̄)(x − x̄)′ over the events estimates the information too, and errs the other way. The two are
        mixed so that a row's weight is uncorrelated with its score.
        """
        means, products = self._means(*self._split(sums)), np.zeros_like(information)
        for part, block in blocks:
            residuals = (block - means[self.exit[part]]) * np.sqrt(self.events[part])[:, None]
            products += residuals.T @ residuals
        share = np.clip(-(self.scores @ self.weights) / max(self.scores @ self.scores, 1e-300), 0.0, 0.9)
        return (1 - share) * information + share * products

    def spent(self, sums: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Σ x̄ dM over the terms, with M the row's martingale residual."""
        (first, second, third), (at_risk, failing) = self.squares, self._split(sums)
        means, spared = self._means(at_risk, failing), (second * at_risk - third * failing).T
        totals = np.cumsum(first * at_risk - second * failing, axis=1).T

        def of_rows(rows: np.ndarray) -> np.ndarray:
            return self.events[rows, None] * means[self.exit[rows]] - self._between(totals, spared, rows)

        return of_rows

    def _split(self, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Σ rx over each slot's risk set, and over its events if they are tied, each (p, slots)."""
        at_risk = _onwards(sums[: self.size]).T
        failing = np.zeros_like(at_risk)
        failing[:, self._tied] = sums[self.size :].T
        return at_risk, failing

    def _means(self, at_risk: np.ndarray, failing: np.ndarray) -> np.ndarray:
        """x̄, averaged over each slot's terms, (slots, p)."""
        return ((self.hazard * at_risk - self.spared * failing) / self.deaths.clip(1e-300)).T
