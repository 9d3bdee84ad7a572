"""What a fit in an exponential family knows beyond its last working problem."""

import operator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import gammaln, xlogy

from gss_py.data import Rows
from gss_py.data.source import Source
from gss_py.errors import DataError
from gss_py.likelihoods.family import Family, Working


@dataclass(frozen=True)
class Likelihood:
    """`family` has its estimated shape. `average` is the mean response, and `null_deviance` is that of a
    constant with the offset. `saturated` is the log likelihood at μ = y, or NaN for a quasi-likelihood.

    `cushion` is the share by which responses were drawn towards their average to keep the fit finite.
    """

    family: Family
    average: float
    cushion: float = 0.0
    deviance: float = 0.0
    null_deviance: float = 0.0
    saturated: float = 0.0

    @classmethod
    def before_fitting(cls, family: Family, rows: Rows, name: str) -> "Likelihood":
        assert rows.response is not None
        average, (low, high) = float(np.average(rows.response, weights=rows.weights)), family.bounds
        if family.name == "gaussian" and average <= 0:
            raise DataError(
                f"{name} has a mean of {average:.4g}, but the {family.link} link needs one above zero. Use "
                "the identity link."
            )
        if not low < average < high:
            raise DataError(
                f"{name} has the same outcome in every row used, so there is nothing to model. Check the "
                "response, and which rows were dropped."
            )
        return cls(family, average)

    def working(self, rows: Rows, eta: np.ndarray) -> Working:
        assert rows.response is not None
        y = rows.response
        return self.family.working(
            y + self.cushion * (self.average - y) if self.cushion else y, rows.weights, eta
        )

    def first_guess(self, rows: Rows) -> np.ndarray:
        """η halfway from each response to the average, which is always in range."""
        assert rows.response is not None
        return self.family.link_of((rows.response.clip(0) + self.average) / 2)

    def working_rows(self, rows: Rows, eta: np.ndarray | None = None) -> Rows:
        """At `first_guess` they depend on the data alone, so that a basis chosen from them does too."""
        working = self.working(rows, self.first_guess(rows) if eta is None else eta)
        return replace(rows, response=working.response, weights=working.weights)

    def constant(self, rows: Rows) -> float:
        """The intercept that fits these rows best beside their offset."""
        level = float(self.family.link_of(self.average))
        if rows.offset is None:
            return level
        level -= float(
            np.average(rows.offset, weights=rows.weights) if self.family.power is None else rows.offset.min()
        )
        deviance, score, information = self._at_constant(level, rows)
        for _ in range(50):
            step = score / information
            for _ in range(30):
                if (trial := self._at_constant(level + step, rows))[0] <= deviance:
                    break
                step /= 2
            if not trial[0] < deviance * (1 - 1e-13):
                break
            level, (deviance, score, information) = level + step, trial
        return level

    def completed(self, deviance: float, source: Source, sample: Rows) -> "Likelihood":
        """With the fit's deviance, and the two figures that take one more look at every row."""
        real = replace(self, cushion=0.0)
        level, scale = real.constant(sample), self.family.scale or max(deviance / source.n, 1e-300)
        null, score, information, saturated = source.total(
            partial(real._closing_sums, level, scale), operator.add
        )
        # One Newton step makes up for a constant that came from a sample.
        null -= score**2 / information
        return replace(
            self, deviance=max(deviance, 0.0), null_deviance=float(null), saturated=float(saturated)
        )

    def deviance_at(self, level: float, rows: Rows) -> float:
        """The deviance of a constant beside the offset."""
        return self._at_constant(level, rows)[0]

    def _at_constant(self, level: float, rows: Rows) -> tuple[float, float, float]:
        eta = np.full(len(rows), level) if rows.offset is None else rows.offset + level
        working = self.working(rows, eta)
        with np.errstate(all="ignore"):
            return working.deviance, working.weights @ (working.response - eta), working.weights.sum()

    def _closing_sums(self, level: float, scale: float, rows: Rows) -> np.ndarray:
        return np.array([*self._at_constant(level, rows), _saturated(self.family, rows, scale)])


def _saturated(family: Family, rows: Rows, scale: float) -> float:
    """A row is the average of w observations, so for counts the law is that of their total, wy."""
    assert rows.response is not None
    y, w = rows.response, np.ones(len(rows)) if rows.weights is None else rows.weights
    match family.name:
        case "binomial":
            return float(np.sum(_stirling(w) - _stirling(w * y) - _stirling(w * (1 - y))))
        case "poisson":
            return float(-np.sum(_stirling(w * y)))
        case "negative_binomial":
            y, size = w * y, w / (family.shape or 1.0)
            return float(np.sum(_stirling(y + size) - _stirling(y) - _stirling(size) - np.log1p(y / size)))
        case "gamma":
            return float(np.sum(np.log(w / scale) - np.log(y) - _stirling(w / scale)))
        case "gaussian" | "inverse_gaussian":
            return float(-np.sum(np.log(2 * np.pi * scale / w * family.variance(y))) / 2)
    return np.nan


def _stirling(x: np.ndarray) -> np.ndarray:
    """log x! − x log x + x, whose terms would cancel for a large x."""
    large = np.maximum(x, 1e4)
    return np.where(
        x > 1e4, np.log(2 * np.pi * large) / 2 + 1 / (12 * large), gammaln(x + 1) - xlogy(x, x) + x
    )
