"""A second predictor for the log of σ, or of a family's dispersion.

Plain likelihood would let the mean pass through a lone row and send that row's σ to zero. So the spread is
estimated as REML does it: the log likelihood loses ½hᵢ log Wᵢ, where h are the mean's leverages, held fixed,
and W its weights. For Gaussian errors a squared residual then estimates (1 − h)σ².

Long tails make the spread's scores vary more than their information says, and GML would take the excess for
signal. So they have a dispersion of their own, `tempering`, which is Pearson's and at least 1.
"""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from scipy.special import betaln, digamma, gammaln, zeta

from gss_py.data import Rows
from gss_py.errors import FitError, option
from gss_py.likelihoods.base import Likelihood, Words
from gss_py.likelihoods.beta import Beta, beta_log_density
from gss_py.likelihoods.counts import stirling
from gss_py.likelihoods.gamma import Gamma, gamma_deviances
from gss_py.likelihoods.gaussian import Gaussian
from gss_py.likelihoods.joint import LEVERAGE, Facet, Joint
from gss_py.likelihoods.links import Link
from gss_py.likelihoods.negative_binomial import NegativeBinomial
from gss_py.likelihoods.student_t import StudentT

SPREADS: dict[type[Likelihood], type["Spread"]] = {}
# Where responses are tied, their variance would fall to zero. It stays above this share of the even fit's.
# An automatic formula must suit any table, and with a wider range of weights the mean can give up on the
# noisy rows to pass through the quiet ones.
_LEAST_VARIANCE, _LEAST_IF_AUTOMATIC = 1e-4, 1e-2
# Scoring overshoots at an outlier, so a working residual beyond this is shortened and its weight raised.
_LONGEST_RESIDUAL = 10.0
# How far from its level the spread's predictor is told apart.
_REACH = 30.0
_INHERITED = "name words usual_link responses bounds is_discrete has_additive_errors statsmodels excused"


class Spread(Joint):
    """The family `base`, whose dispersion follows a predictor. `shape` is any further parameter."""

    base: ClassVar[type[Likelihood]]
    quantity: ClassVar[str]
    # The power of the modelled quantity to which a row's precision is proportional.
    power: ClassVar[float]
    is_restricted = True

    def __init_subclass__(cls) -> None:
        SPREADS[cls.base] = cls
        for name in _INHERITED.split():
            setattr(cls, name, getattr(cls.base, name))

    @abstractmethod
    def _own(self, rows: Rows, mean: np.ndarray, log_spread: np.ndarray) -> tuple[np.ndarray, ...]:
        """Each row's log likelihood, and its derivatives in μ and in the log of the spread."""

    @abstractmethod
    def _own_information(self, rows: Rows, mean: np.ndarray, log_spread: np.ndarray) -> tuple[Any, Any, Any]:
        """About μ, about the log of the spread, and between the two."""

    @cached_property
    def even(self) -> Likelihood:
        """The family with one spread for all rows."""
        return replace(self.base.usual(), link=self.link, average=self.average)

    @property
    def facets(self) -> tuple[Facet, ...]:
        words = Words(self.quantity, "", f"the {self.quantity}", f"ratio of {self.quantity}s")
        return Facet("", self.link, self.words, self.bounds), Facet("spread", Link.named("log"), words)

    @property
    def weighing(self) -> int:
        return 1

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return self.even.mean(eta)

    def slope(self, eta: np.ndarray) -> np.ndarray:
        return np.ones_like(eta) if self.link.is_identity else super().slope(eta)

    def is_in_range(self, eta: np.ndarray) -> np.ndarray:
        return self.even.is_in_range(eta)

    def prepared(self, rows: Rows, name: str) -> Self:
        self.even.prepared(rows, name)
        return super().prepared(rows, name)

    def after(self, even: Likelihood, sigma: float) -> Self:
        return replace(self, parameters=(0.0, float(np.log(self._of(even, sigma)))))

    def widening(self, edf: float, n: int) -> float:
        """Errors in the log weights of variance v add v to the mean's, and hide as much."""
        return 1 + 2 * (2 * self.tempering * edf / n)

    def _of(self, even: Likelihood, sigma: float) -> float:
        return even.shape or sigma**2

    def given(self, rows: Rows, eta: np.ndarray) -> tuple[Likelihood, Rows, np.ndarray]:
        family = replace(self.even, scale=1.0, shape=self.even.estimated * 1.0 or None, estimated=False)
        return family, replace(rows, weights=self._precisions(rows, self._log_spread(eta))), eta[:, 0]

    def derivatives(self, rows: Rows, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        log_spread = self._log_spread(eta)
        values, by_mean, by_spread = self._own(rows, self.mean(eta[:, 0]), log_spread)
        if LEVERAGE in rows.structure:
            log_weight, slope = self._log_weight(log_spread)
            values = values - rows.structure[LEVERAGE] * log_weight / 2
            by_spread = by_spread - rows.structure[LEVERAGE] * slope / 2
        values = np.where(self.is_in_range(eta[:, 0]), values, -np.inf)
        inside = log_spread == eta[:, 1]
        return values, np.column_stack([by_mean * self.slope(eta[:, 0]), by_spread * inside])

    def fisher(self, rows: Rows, eta: np.ndarray) -> np.ndarray:
        by_mean, by_spread, between = self._own_information(rows, self.mean(eta[:, 0]), self._log_spread(eta))
        slope, left = self.slope(eta[:, 0]), 1 - rows.structure.get(LEVERAGE, 0.0)
        weights = np.empty((len(eta), 2, 2))
        weights[:, 0, 0], weights[:, 1, 1] = by_mean * slope**2, by_spread * left
        weights[:, 0, 1] = weights[:, 1, 0] = between * slope * left
        return weights

    def _steadied(self, weights: np.ndarray, scores: np.ndarray) -> np.ndarray:
        weights[:, 1, 1] = np.maximum(weights[:, 1, 1], np.abs(scores[:, 1]) / _LONGEST_RESIDUAL)
        return super()._steadied(weights, scores)

    def updated(self, rows: Rows, eta: np.ndarray, leverage: float, bias: float = 0.0) -> Self:
        scores, weights = self.derivatives(rows, eta)[1][:, 1], self.fisher(rows, eta)[:, 1, 1]
        excess = scores @ scores / (weights.sum() + 1e-300)
        return replace(self, arrays={**self.arrays, "tempering": np.array([max(excess, 1.0)])})

    def extremes(self, rows: Rows, eta: np.ndarray) -> Iterator[tuple[str, np.ndarray, str]]:
        text = (
            "The errors of {name} are so small in {rows} that its spread was held at a floor there, and "
            "limits are too wide. If those responses are tied, as at zero, use a family that allows for that."
        )
        text += f" Otherwise write out {option('spread')}, which lowers the floor." * ("least" in self.arrays)
        yield "spread_at_floor", self._least(self._log_spread(eta)) > 0.3, text

    def residual_kind(self, weights: np.ndarray | None) -> str:
        return self.even.residual_kind(weights)

    def has_law(self, weights: np.ndarray | None) -> bool:
        return self.even.has_law(weights)

    def _log_spread(self, eta: np.ndarray) -> np.ndarray:
        return eta[:, 1].clip(self.parameters[1] - _REACH, self.parameters[1] + _REACH)

    def _precisions(self, rows: Rows, log_spread: np.ndarray) -> np.ndarray:
        return rows.all_weights * np.exp(self.power * log_spread)

    def _log_weight(self, log_spread: np.ndarray) -> tuple[np.ndarray, Any]:
        """The log of the mean's weight, as far as the spread sets it, and its derivative."""
        return self.power * (log_spread - self.parameters[1]), self.power

    def _least(self, log_spread: np.ndarray) -> np.ndarray:
        """The least variance, over the present one."""
        return self.arrays.get("least", [_LEAST_VARIANCE])[0] * np.exp(self._log_weight(log_spread)[0])


class GaussianSpread(Spread):
    base, quantity, power = Gaussian, "standard deviation", -2.0
    spread_is_sigma = True

    def _of(self, even: Likelihood, sigma: float) -> float:
        return sigma

    def _own(self, rows: Rows, mean: np.ndarray, log_spread: np.ndarray) -> tuple[np.ndarray, ...]:
        precision, misfit = self._precisions(rows, log_spread), rows.y - mean
        squares = precision * misfit**2 + self._least(log_spread)
        return (np.log(precision / (2 * np.pi)) - squares) / 2, precision * misfit, squares - 1

    def _own_information(self, rows: Rows, mean: np.ndarray, log_spread: np.ndarray) -> tuple[Any, Any, Any]:
        return self._precisions(rows, log_spread), 2.0, 0.0


class StudentSpread(Spread):
    """`shape` is the degrees of freedom."""

    base, quantity, power = StudentT, "scale", -2.0
    spread_is_sigma = True

    def after(self, even: Likelihood, sigma: float) -> Self:
        return replace(super().after(even, sigma), shape=even.shape)

    def _of(self, even: Likelihood, sigma: float) -> float:
        return even.sigma(sigma)

    @property
    def _standard(self) -> StudentT:
        return StudentT(self.link, 1.0, self.shape, True, self.average)

    def given(self, rows: Rows, eta: np.ndarray) -> tuple[Likelihood, Rows, np.ndarray]:
        return self._standard, *super().given(rows, eta)[1:]

    def _own(self, rows: Rows, mean: np.ndarray, log_spread: np.ndarray) -> tuple[np.ndarray, ...]:
        precision, misfit, df = self._precisions(rows, log_spread), rows.y - mean, self._standard.df
        squares = precision * misfit**2 + self._least(log_spread)
        values = np.log(precision / df) / 2 - betaln(df / 2, 0.5) - (df + 1) / 2 * np.log1p(squares / df)
        pull = (df + 1) / (df + squares)
        return values, pull * precision * misfit, pull * squares - 1

    def _own_information(self, rows: Rows, mean: np.ndarray, log_spread: np.ndarray) -> tuple[Any, Any, Any]:
        df = self._standard.df
        return self._precisions(rows, log_spread) * (df + 1) / (df + 3), 2 * df / (df + 3), 0.0

    def updated(self, rows: Rows, eta: np.ndarray, leverage: float, bias: float = 0.0) -> Self:
        """ν, which needs no tempering beside it. A common factor of σ is estimated too, and left out."""
        family, own, mean = self.given(rows, eta)
        leverage = float(np.mean(rows.structure.get(LEVERAGE, 0.0)))
        return replace(self, shape=family.updated(own, mean[:, None], leverage).shape)

    @property
    def free_parameters(self) -> int:
        return 1

    @property
    def own_values(self) -> dict[str, float]:
        return self._standard.own_values

    @property
    def title(self) -> str:
        return self._standard.title


class GammaSpread(Spread):
    base, quantity, power = Gamma, "dispersion", -1.0

    def _own(self, rows: Rows, mean: np.ndarray, log_spread: np.ndarray) -> tuple[np.ndarray, ...]:
        shape = self._precisions(rows, log_spread)
        half = (shape * gamma_deviances(rows.y, mean) + self._least(log_spread)) / 2
        expected = np.where(shape > 1e5, 0.5 + 1 / (12 * shape), shape * (np.log(shape) - digamma(shape)))
        values = np.log(shape / rows.y) - stirling(shape) - half
        return values, shape * (rows.y / mean - 1) / mean, half - expected

    def _own_information(self, rows: Rows, mean: np.ndarray, log_spread: np.ndarray) -> tuple[Any, Any, Any]:
        shape = self._precisions(rows, log_spread)
        return shape / mean**2, _curvature(shape), 0.0


class BetaSpread(Spread):
    base, quantity, power = Beta, "precision", 1.0

    def _own(self, rows: Rows, mean: np.ndarray, log_spread: np.ndarray) -> tuple[np.ndarray, ...]:
        precision, least = self._precisions(rows, log_spread), self._least(log_spread) / 2
        by_a = precision * (np.log(rows.y) - digamma(mean * precision) + digamma(precision))
        by_b = precision * (np.log1p(-rows.y) - digamma((1 - mean) * precision) + digamma(precision))
        values = beta_log_density(rows.y, mean, precision) - least
        return values, by_a - by_b, mean * by_a + (1 - mean) * by_b - least

    def _own_information(self, rows: Rows, mean: np.ndarray, log_spread: np.ndarray) -> tuple[Any, Any, Any]:
        precision, other = self._precisions(rows, log_spread), 1 - mean
        a, b = _curvature(mean * precision), _curvature(other * precision)
        by_mean = precision / (mean * other) + a / mean**2 + b / other**2
        return by_mean, a + b - _curvature(precision), a / mean - b / other


class NegativeBinomialSpread(Spread):
    base, quantity, power = NegativeBinomial, "dispersion", -1.0

    def _of(self, even: Likelihood, sigma: float) -> float:
        # Next to Poisson's variance the scores say nothing of where α should rise.
        return max(even.shape or 0.0, 0.1 / self.average)

    def given(self, rows: Rows, eta: np.ndarray) -> tuple[Likelihood, Rows, np.ndarray]:
        alpha: Any = np.exp(self._log_spread(eta)).clip(*NegativeBinomial.shape_limits)
        return replace(self.even, shape=alpha, estimated=False), rows, eta[:, 0]

    def _log_weight(self, log_spread: np.ndarray) -> tuple[np.ndarray, Any]:
        """As it is at the average count."""
        excess = self.average * np.exp(log_spread)
        return -np.log1p(excess), -excess / (1 + excess)

    def _own(self, rows: Rows, mean: np.ndarray, log_spread: np.ndarray) -> tuple[np.ndarray, ...]:
        weights, size = rows.all_weights, self._precisions(rows, log_spread)
        count, mean = weights * rows.y, weights * mean
        # log Γ(y + k) − log Γ(k) − y log k, and k times its derivative, in forms that keep their digits.
        rising = (count + size - 1) * np.log1p(count / size) - count + stirling(count + size) - stirling(size)
        gap = size * (digamma(count + size) - digamma(size) - np.log1p(count / size))
        gap = np.where(size > 1e4, count / (count + size) / 2, gap)
        values = rising + count * np.log(mean) - (count + size) * np.log1p(mean / size) - gammaln(count + 1)
        share = (count - mean) / (size + mean)
        return values, weights * size * share / mean, size * (share - np.log1p(share)) - gap

    def _own_information(self, rows: Rows, mean: np.ndarray, log_spread: np.ndarray) -> tuple[Any, Any, Any]:
        """ψ′(k) − Eψ′(k + y) is an integral of y's generating function, by the trapezoid rule in log t."""
        weights, size = rows.all_weights, self._precisions(rows, log_spread)
        mean, total = weights * mean, np.zeros(len(mean))
        for node in np.exp(np.arange(-12.0, 3.7, 0.6)):
            t = node / size
            fall = -np.expm1(-t)
            reached = -np.expm1(-size * np.log1p(mean * fall / size))
            total += 0.6 * node * np.exp(-node) * (t * reached / fall + np.expm1(-mean * t))
        # Near Poisson's law the integrand cancels, and its leading term is enough.
        near = (mean / (size + mean)) ** 2 * size / (size + 1) / 2
        by_spread = np.where((size > 1e3) | (near < 1e-9), near, size * total)
        return weights**2 * size / (mean * (size + mean)), by_spread, 0.0


def _curvature(x: np.ndarray) -> np.ndarray:
    """x²ψ′(x) − x, whose terms would cancel for a large x."""
    return np.where(x > 1e4, 0.5 + 1 / (6 * x), x * (x * zeta(2, x) - 1))


def with_spread(family: Likelihood, automatic: bool = False) -> Likelihood:
    """The family with a predictor for its spread."""
    if isinstance(family, Joint) and any(facet.name == "spread" for facet in family.facets):
        return family
    if type(family) not in SPREADS:
        names = ", ".join(sorted(kind.name for kind in SPREADS))
        raise FitError(
            f"{option('spread')} is not available with family {family.name}, only with {names}. Use one of "
            "those, or leave it out."
        )
    if family.shape is not None:
        raise FitError(
            f"This family was given its {family.shape_keyword}, which {option('spread')} would estimate. Use "
            f"{option('family', family.name)}."
        )
    arrays = {"least": np.array([_LEAST_IF_AUTOMATIC])} if automatic else {}
    return SPREADS[type(family)](family.link, 1.0, arrays=arrays)
