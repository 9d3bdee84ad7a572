"""Proportional hazards (Cox 1972; Wahba 9.2): a row's hazard is exp(η) times that of its stratum.

The response is whether a row ends in an event. Given the baseline, that is a Poisson count whose mean is
exp(η) times the baseline's sum over the row's time at risk. At the best baseline, the deviance is minus twice
the log partial likelihood, up to a constant for ties.
"""

from dataclasses import replace
from typing import Any, Self

import numpy as np

from gss_py.data import Rows
from gss_py.data.response import Range
from gss_py.data.survival import ENTRY, EXIT, STOP, STRATUM
from gss_py.errors import DataError, FitError
from gss_py.likelihoods.base import Likelihood, Words
from gss_py.likelihoods.baseline import WithBaseline
from gss_py.likelihoods.poisson import QuasiPoisson
from gss_py.likelihoods.ranking import concordance
from gss_py.likelihoods.risk_sets import RiskSets, coarsened, slots_of


def harrell(rows: Rows, eta: np.ndarray) -> float:
    """The concordance: how often a row that fails has a higher η than one of its stratum that outlasts it."""
    # In single precision, so that rounding does not part rows with the same predictors.
    scores, slots = -eta.astype(np.float32), rows.structure
    return concordance(scores, slots[EXIT], rows.all_weights, rows.y > 0, slots[ENTRY])


class Cox(WithBaseline, QuasiPoisson):
    """`arrays` has, by slot, the `times` and `strata` and what `RiskSets` finds of the hazard.

    `ends`, (2, strata), are each stratum and the last time at which it was followed.
    """

    name, is_quasi, is_relative, predicts_response = "cox", False, True, False
    responses = Range(0.0, np.inf, timed=True)
    # Survival data often come sorted by time, and martingale residuals then follow one another.
    excused = "outliers", "survey_weights", "autocorrelation", "grouped_by_outcome"
    words = Words(
        "Cox (proportional hazards)",
        "μ",
        mean="the hazard",
        log_ratio="hazard ratio",
        fitted="Hazard ratio against the average row",
        assumed=(
            "Censoring is taken to say nothing of the hazard, and each term to multiply the hazard by the "
            "same factor at all times. Tied events are shared by Efron's rule."
        ),
        on_edge=(
            "The order of the events of {name} is foretold entirely {where}, as when a group has none, so "
            "the data cannot say how large the hazard ratio is. Do not trust its size or its standard error. "
            "Merge rare levels, or move the column into strata()."
        ),
    )

    @property
    def free_parameters(self) -> int:
        """The intercept is counted among the coefficients, and is none."""
        return -1

    @property
    def deviance_kind(self) -> tuple[object, ...]:
        return (self.name,)

    @property
    def pieces(self) -> int:
        return self.arrays["ends"].shape[1]

    def is_whole(self, width: int) -> bool:
        shapes = {name: own.shape for name, own in self.arrays.items()}
        by_slot = dict.fromkeys(
            ("times", "strata", "hazard", "spared", "log_hazard"), shapes.get("times", ())[:1]
        )
        return shapes == {**by_slot, "ends": (2, *shapes.get("ends", ())[-1:])} and len(self.parameters) == 1

    def prepared(self, rows: Rows, name: str) -> Self:
        if not (failed := rows.y > 0).any():
            raise DataError(f"{name} has no events in the rows used. Check how the events are coded.")
        size = int(rows.structure[EXIT].max()) + 1
        slots, (times, strata) = slots_of(rows, size)[1][failed], np.zeros((2, size))
        times[slots], strata[slots] = rows.structure[STOP][failed], rows.structure[STRATUM][failed]
        distinct, which = np.unique(rows.structure[STRATUM], return_inverse=True)
        last = np.full(len(distinct), -np.inf)
        np.maximum.at(last, which, rows.structure[STOP])
        arrays = {"times": times, "strata": strata, "ends": np.array([distinct, last])}
        return super(Cox, replace(self, arrays=arrays)).prepared(rows, name)

    def risk_sets(self, rows: Rows, eta: np.ndarray, emphasis: Any = 1.0) -> RiskSets:
        size = len(self.arrays["times"])
        return RiskSets(rows, eta[:, 0], *slots_of(rows, size), size, emphasis)

    def at_null(self, rows: Rows) -> Self:
        return self.profiled(rows, self.start(rows))

    def profiled(self, rows: Rows, eta: np.ndarray) -> Self:
        sets = self.risk_sets(rows, eta)
        found = {"hazard": sets.hazard, "spared": sets.spared, "log_hazard": sets.log_hazard}
        return replace(self, arrays={**self.arrays, **found})

    def coupling(self, rows: Rows, eta: np.ndarray, most: int) -> RiskSets:
        if (size := len(self.arrays["times"])) <= most:
            return self.risk_sets(rows, eta)
        entry, exit_ = coarsened(rows, size)
        return RiskSets(rows, eta[:, 0], entry, exit_, int(exit_.max()) + 1)

    def lowered(self, shift: float) -> Self:
        own = self.arrays
        raised = {name: own[name] * np.exp(shift) for name in ("hazard", "spared")}
        return replace(self, arrays={**own, **raised, "log_hazard": own["log_hazard"] + shift})

    def as_observed(self, rows: Rows, eta: np.ndarray) -> tuple[Likelihood, Rows, np.ndarray]:
        return QuasiPoisson(self.link, 1.0), rows, eta[:, 0] + np.log(self._exposure(rows).clip(1e-100))

    def _exposure(self, rows: Rows) -> np.ndarray:
        totals = np.cumsum(self.arrays["hazard"])
        entry, exit_ = slots_of(rows, len(totals))
        return (totals[exit_] - totals[entry] - rows.y * self.arrays["spared"][exit_]).clip(0)

    def _derivatives(self, rows: Rows, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        # `RiskSets` follows η no further.
        expected = self._exposure(rows) * np.where(eta < 150, np.exp(eta), np.inf)
        own = eta + self.arrays["log_hazard"][slots_of(rows, len(self.arrays["times"]))[1]]
        return 2 * (expected - rows.y * (own + 1)), rows.y - expected, expected

    def information(self, rows: Rows, eta: np.ndarray) -> np.ndarray:
        return (rows.all_weights * self._exposure(rows) * self.mean(eta[:, 0]))[:, None, None]

    def saturated(self, rows: Rows, scale: float) -> float:
        return -float(self.risk_sets(rows, self.start(rows)).log_ties.sum())

    def has_law(self, weights: np.ndarray | None) -> bool:
        return False

    def curve(self, stratum: float) -> tuple[np.ndarray, np.ndarray, float]:
        """A stratum's slots with events, its cumulative hazard before and at each, and its last time."""
        own = self.arrays
        slots = np.flatnonzero((own["strata"] == stratum) & (own["hazard"] > 0))
        last = own["ends"][1][own["ends"][0] == stratum].max(initial=-np.inf)
        return slots, np.append(0.0, np.cumsum(own["hazard"][slots])), float(last)

    def refuse_quantiles(self, levels: np.ndarray) -> None:
        return

    def quantiles(self, rows: Rows, eta: np.ndarray, scale: float, levels: np.ndarray) -> np.ndarray:
        """Of the time to the event. NaN where the curve does not fall so far."""
        found, needed = np.empty((len(rows), len(levels))), -np.log1p(-levels) / self.mean(eta)
        for stratum in np.unique(rows.structure[STRATUM]):
            (slots, totals, _), within = self.curve(stratum), rows.structure[STRATUM] == stratum
            found[within] = np.append(self.arrays["times"][slots], np.nan)[
                totals[1:].searchsorted(needed[within])
            ]
        return found

    def observation_limits(
        self, mean: np.ndarray, se: np.ndarray, weights: np.ndarray, scale: float, reach: float
    ) -> np.ndarray:
        raise FitError(
            "Family cox predicts hazard ratios, which are not observed. For a new row's time, ask for its "
            "quantiles or its survival curve."
        )

    def scores(self, rows: Rows, eta: np.ndarray, scale: float, every: Rows) -> dict[str, float]:
        """The held-out rows are compared among themselves, so that the baseline plays no part."""
        if not rows.y.any():
            return {"deviance": 0.0, "concordance": np.nan}
        own = self.prepared(rows, "").profiled(rows, eta)
        return {
            "deviance": own.expand(rows, eta).deviance / len(rows),
            "concordance": harrell(rows, eta[:, 0]),
        }
