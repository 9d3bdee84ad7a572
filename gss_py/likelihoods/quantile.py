"""One quantile of the response, by a smoothed check loss (after Fasiolo, Wood and others 2021).

A first fit guides it, with a local scale s. For u = (y − η)/s the loss is

    ρ(u) = (τ′ − 1)u + h log(1 + exp(u/h)).

Smoothing by h would move the quantile, so τ′ is the level at which the guide's errors have their true one.
The loss is no likelihood, and its weight is free. At f/v, with f = Eρ″ and v = Eρ′², a score's variance is
its information, as for a likelihood, so GML, the intervals and the tests all keep their meaning.
"""

from dataclasses import replace
from typing import Any, Self

import numpy as np
from scipy.special import entr, expit

from gss_py.data import Rows
from gss_py.errors import DataError, FitError, option
from gss_py.likelihoods.base import Likelihood, Words
from gss_py.likelihoods.location import Location

# The keys of `Rows.structure` for the guide's quantile and its scale.
GUIDE, LOCAL_SCALE = "guide", "local scale"
# h falls as the cube root of the rows beyond the quantile for each degree of freedom, from this many times
# the length of the errors' tail there.
_BANDWIDTH = 0.5
_FEWEST_BEYOND = 3


class CheckLoss(Location):
    """`shape` is the level τ, and `parameters` are τ′, h, f and v."""

    name, usual_scale, is_quasi, needs_all_rows, predicts_response = "quantile", 1.0, True, True, False
    excused = "outliers", "uneven_spread"
    words = Words(
        "quantile",
        "1",
        "the quantile",
        fitted="Fitted quantile of {}",
        assumed=(
            "The rows are taken to be independent, with no particular distribution. Each is weighted by the "
            "local spread, which a first fit estimated."
        ),
    )

    @property
    def level(self) -> float:
        return self.shape or 0.5

    def at_level(self, level: float) -> Self:
        return replace(self, shape=level)

    def is_whole(self, width: int) -> bool:
        return len(self.parameters) == 4 and min(self.parameters) > 0 and 0 < self.level < 1

    def refuse_rows(self, rows: Rows, name: str) -> None:
        if (needed := _FEWEST_BEYOND / min(self.level, 1 - self.level)) > len(rows):
            raise DataError(
                f"{option('quantile', self.level, 'g')} needs at least {needed:,.0f} rows, so that a few lie "
                f"beyond it, and there are {len(rows):,}. Give a level nearer 0.5, or fit a family and ask "
                "for its quantiles."
            )
        if not np.ptp(rows.y):
            raise DataError(f"{name} is the same in every row used, so there is nothing to model.")

    def calibrated(self, errors: np.ndarray, edf: float) -> tuple[Self, float]:
        """For the guide's `errors` over their scale, on so many degrees of freedom; with their quantile."""
        level, variance = self.level, self.level * (1 - self.level)
        # Where errors are tied, a wider span of levels is needed to see any spread.
        for span in np.array([0.6, 0.9, 2.0, np.inf]) * variance:
            low, high = max(level - span, 0.0), min(level + span, 1.0)
            below, centre, above = np.quantile(errors, [low, level, high])
            if above - below > 1e-3:
                break
        tail = variance * max(above - below, 1e-3) / (high - low)
        width = _BANDWIDTH * tail * min(edf / (len(errors) * variance), 1.0) ** (1 / 3)
        under = expit((centre - errors) / width)
        found = under.mean(), width, np.mean(under * (1 - under)) / width, under.var()
        return replace(self, parameters=tuple(map(float, found))), float(centre)

    def prepared(self, rows: Rows, name: str) -> Self:
        return replace(self, average=float(np.quantile(rows.y, self.level)))

    def start(self, rows: Rows) -> np.ndarray:
        return rows.structure[GUIDE][:, None]

    def as_observed(self, rows: Rows, eta: np.ndarray) -> tuple[Likelihood, Rows, np.ndarray]:
        return self, replace(rows, weights=rows.structure[LOCAL_SCALE] ** -2), eta[:, 0]

    def _derivatives(self, rows: Rows, misfit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (level, width, density, variance), scale = self.parameters, rows.structure[LOCAL_SCALE]
        scores = density / variance * (level - expit(-misfit / scale / width)) / scale
        return self.deviances(misfit, 0.0, scale**-2), scores

    def deviances(self, response: np.ndarray, mean: Any, weights: Any) -> np.ndarray:
        level, width, density, variance = self.parameters
        u = (response - mean) * np.sqrt(weights) / width
        loss = (level - 1) * u + np.logaddexp(0, u) - entr(level) - entr(1 - level)
        return 2 * density / variance * width * loss.clip(0)

    def _precisions(self, rows: Rows) -> np.ndarray:
        return 1 / self.variance(rows.structure[LOCAL_SCALE], rows.structure[LOCAL_SCALE] ** -2)

    def variance(self, mean: np.ndarray, weights: Any = 1.0) -> np.ndarray:
        """That of a working response."""
        return np.ones_like(mean) * self.parameters[3] / self.parameters[2] ** 2 / weights

    def residual_kind(self, weights: np.ndarray | None) -> str:
        return "deviance"

    @property
    def centiles(self) -> tuple[float, ...]:
        return (self.level,)

    def refuse_quantiles(self, levels: np.ndarray) -> None:
        if not np.allclose(levels, self.level, rtol=1e-9):
            raise FitError(
                f"This fit knows only its own quantile, {self.level:g}. Fit one for each level, or fit a "
                "family that has a whole distribution."
            )

    def quantiles(self, rows: Rows, eta: np.ndarray, scale: float, levels: np.ndarray) -> np.ndarray:
        return eta

    def _limits(self, mean: np.ndarray, variance: np.ndarray, weights: np.ndarray, tails: np.ndarray) -> Any:
        raise FitError(
            "Family quantile knows one quantile of a new response, and no limits for it. Fit a low and a "
            f"high one, as with {option('quantile', 0.025)} and 0.975."
        )

    def scores(self, rows: Rows, eta: np.ndarray, scale: float, every: Rows) -> dict[str, float]:
        misfit = rows.y - eta[:, 0]
        loss = np.average(misfit * (self.level - (misfit < 0)), weights=np.sqrt(rows.all_weights))
        return {"check_loss": float(loss), "below": float(np.mean(misfit < 0))}

    def risk(self, rows: Rows, eta: np.ndarray, edf: float) -> float:
        """The check loss to be expected on new rows: that on these, plus sv/f for each degree of freedom."""
        scale = np.average(rows.structure[LOCAL_SCALE], weights=np.sqrt(rows.all_weights))
        optimism = scale * self.parameters[3] / self.parameters[2] * edf / len(rows)
        return self.scores(rows, eta, 1.0, rows)["check_loss"] + float(optimism)

    @property
    def own_values(self) -> dict[str, float]:
        return {"quantile": self.level}

    @property
    def title(self) -> str:
        return f"quantile (level {self.level:g})"

    @property
    def deviance_kind(self) -> tuple[object, ...]:
        return self.name, self.level, *self.parameters
