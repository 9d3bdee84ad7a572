"""Exponential families and their links (Wahba 9.2), on statsmodels' variance functions and deviances.

With μ = g⁻¹(η) and prior weight w, a Newton step is least squares on the working response
z = η + (y − μ)/μ′(η), with the working weight w μ′(η)²/V(μ).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.special import xlogy

from gss_py.data.response import Range
from gss_py.errors import FitError, suggestion

_DEFAULT_LINKS = {
    "gaussian": "identity",
    "binomial": "logit",
    "poisson": "log",
    "gamma": "log",
    "inverse_gaussian": "log",
    "negative_binomial": "log",
    "quasibinomial": "logit",
    "quasipoisson": "log",
}
FAMILIES = tuple(_DEFAULT_LINKS)
_CLASSES = {
    "gaussian": "Gaussian",
    "binomial": "Binomial",
    "poisson": "Poisson",
    "gamma": "Gamma",
    "inverse_gaussian": "InverseGaussian",
    "negative_binomial": "NegativeBinomial",
    "tweedie": "Tweedie",
}
_OTHER_NAMES = {
    "normal": "gaussian",
    "logistic": "binomial",
    "bernoulli": "binomial",
    "nb": "negative_binomial",
}
_SHAPE_NAMES = {"negative_binomial": "alpha", "tweedie": "var_power"}
_UNIT_SCALE = ("binomial", "poisson", "negative_binomial")
# statsmodels' class for each link, and the range of η within which μ is told apart from its bounds.
_LINKS = {
    "logit": ("Logit", -30.0, 30.0),
    "probit": ("Probit", -7.3, 7.3),
    "cauchy": ("Cauchy", -1e6, 1e6),
    "cloglog": ("CLogLog", -23.0, 3.4),
    "loglog": ("LogLog", -3.4, 23.0),
    "log": ("Log", -230.0, 230.0),
}
_POWERS = {"identity": 1.0, "sqrt": 0.5, "inverse": -1.0, "inverse_squared": -2.0}
# A working residual beyond this is shortened and its weight raised in step, which keeps the score.
_LONGEST_RESIDUAL = 1e4


class Working(NamedTuple):
    """z and its weights, (n,), and the deviance, which is infinite if some μ is out of range."""

    response: np.ndarray
    weights: np.ndarray
    deviance: float


@dataclass(frozen=True)
class Family:
    """`scale` is the dispersion if that is known. `power` is that of a link μᵖ.

    `shape` is α in the negative binomial's V = μ + αμ², None until it is estimated, or p in Tweedie's μᵖ.
    """

    name: str = "gaussian"
    link: str = "identity"
    scale: float | None = None
    shape: float | None = None
    power: float | None = 1.0

    @classmethod
    def of(cls, given: Any) -> "Family":
        """From a name, or one of statsmodels' families."""
        if isinstance(given, Family):
            return given
        if isinstance(given, str) and given in FAMILIES:
            return cls._named(given, _DEFAULT_LINKS[given])
        kind = given if isinstance(given, type) else type(given)
        names = [name for name, title in _CLASSES.items() if _is_from_statsmodels(kind, title)]
        if not names:
            known = _OTHER_NAMES.get(str(given).lower(), given)
            raise FitError(
                f"family={given!r} is not one of {', '.join(FAMILIES)}, or one of statsmodels' own "
                f"families.{suggestion(known, FAMILIES)}"
            )
        if isinstance(given, type):
            raise FitError(f"family= takes an instance, not the class. Write {kind.__name__}().")
        family = cls._named(names[0], *_link_of(given.link))
        shape = _SHAPE_NAMES.get(family.name)
        family = family if shape is None else family._with_shape(shape, getattr(given, shape))
        means = np.array([0.2, 0.7])
        if not np.allclose(given.variance(means), family.variance(means)):
            raise FitError(
                f"This {kind.__name__} family was given a variance function of its own, for which there is "
                "no deviance. Use the family as it comes, or Tweedie(var_power=) for a power of the mean."
            )
        return family

    @classmethod
    def _named(cls, name: str, link: str, power: float | None = None) -> "Family":
        family = cls(name, link, 1.0 if name in _UNIT_SCALE else None, None, _POWERS.get(link, power))
        if link not in ("log", *_POWERS, "power") and family.distribution != "binomial":
            raise FitError(f"The {link} link is for probabilities, not for family {name}. Use the log link.")
        return family

    def _with_shape(self, name: str, value: float) -> "Family":
        low, high = (1, 3) if self.name == "tweedie" else (1e-10, 1e10)
        if not low <= value <= high:
            raise FitError(f"The family's {name}={value!r} will not do: give one from {low:g} to {high:g}.")
        return replace(self, shape=float(value))

    @property
    def distribution(self) -> str:
        """The name without "quasi", which only frees the dispersion."""
        return self.name.removeprefix("quasi")

    @property
    def is_linear(self) -> bool:
        """Whether the fit is plain least squares."""
        return self.name == "gaussian" and self.link == "identity"

    @property
    def known_sigma(self) -> float | None:
        return None if self.scale is None else self.scale**0.5

    @property
    def is_discrete(self) -> bool:
        return self.distribution in _UNIT_SCALE

    @property
    def bounds(self) -> tuple[float, float]:
        """The open range of μ."""
        if self.distribution == "binomial":
            return 0.0, 1.0
        return -math.inf if self.is_linear else 0.0, math.inf

    @property
    def reaches_zero(self) -> bool:
        """Whether a response can lie on the bound of μ."""
        return self.is_discrete or (self.name == "tweedie" and (self.shape or 0) < 2)

    @property
    def response_range(self) -> Range:
        if self.name == "gaussian":
            return "real"
        if self.distribution == "binomial":
            return "proportion"
        return "non-negative" if self.reaches_zero else "positive"

    @property
    def statsmodels(self) -> Any:
        return _statsmodels_family(self.distribution, self.link, self.power, self.shape)

    def link_of(self, mean: Any) -> np.ndarray:
        """η = g(μ)."""
        return np.log(mean) if self.link == "log" else self.statsmodels.link(np.asarray(mean, dtype=float))

    def mean(self, eta: np.ndarray) -> np.ndarray:
        """μ = g⁻¹(η), held within its bounds."""
        if self.is_linear:
            return eta
        return np.clip(self.statsmodels.link.inverse(self._within(eta)), *self.bounds)

    def slope(self, eta: np.ndarray) -> np.ndarray:
        """μ′(η)."""
        if self.link == "identity":
            return np.ones_like(eta)
        return self.statsmodels.link.inverse_deriv(self._within(eta))

    def curvature(self, eta: np.ndarray) -> np.ndarray:
        """μ″(η)."""
        return self._derivative(self.slope, eta)

    def variance(self, mean: np.ndarray) -> np.ndarray:
        """V(μ)."""
        if self.name == "negative_binomial":
            return mean + (self.shape or 0.0) * mean**2
        return np.ones_like(mean) if self.name == "gaussian" else self.statsmodels.variance(mean)

    def information(self, eta: np.ndarray) -> np.ndarray:
        """The working weight of a row of weight 1."""
        return self.slope(eta) ** 2 / self.variance(self.mean(eta)).clip(1e-300)

    def information_slope(self, eta: np.ndarray) -> np.ndarray:
        """The derivative of `information` in η."""
        return self._derivative(self.information, eta)

    def is_in_range(self, eta: np.ndarray) -> np.ndarray:
        """Where η stands for a mean that the family allows."""
        if self.is_linear:
            return np.isfinite(eta)
        top = (0.0 if self.link == "log" else 1.0) if self.distribution == "binomial" else math.inf
        if self.power is None:
            return eta < (top if self.link == "log" else math.inf)
        return eta > 1 if self.power < 0 and top == 1 else (eta > 0) & (eta < top)

    def unit_deviance(self, response: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """Twice the log likelihood by which μ falls short of y, at weight and dispersion 1."""
        if self.name == "gaussian":
            return np.square(response - mean)
        with np.errstate(all="ignore"):
            if self.name == "gamma" or (self.name, self.shape) == ("tweedie", 2):
                # statsmodels clips at 2e-16, where the deviance would part from the score.
                return 2 * (response / mean - 1 - np.log(response / mean)).clip(0)
            if self.name == "negative_binomial":
                # statsmodels takes the log of a ratio next to 1, and multiplies its rounding by 1/α.
                size = 1 / (self.shape or 1.0)
                low, high = np.minimum(response, mean), np.maximum(response, mean)
                log_ratio = np.sign(response - mean) * np.log1p((high - low) / (low + size))
                return 2 * (xlogy(response, response / mean) - (response + size) * log_ratio).clip(0)
            return np.square(self.statsmodels.resid_dev(response, mean))

    def working(self, response: np.ndarray, weights: np.ndarray | None, eta: np.ndarray) -> Working:
        prior = 1.0 if weights is None else weights
        inside = self._within(eta)
        mean, slope = self.mean(inside), self.slope(inside)
        with np.errstate(all="ignore"):
            residual = (response - mean) / slope
            information = prior * slope * (slope / self.variance(mean))
            # Beyond the link's range the deviance goes on as a line, so that it agrees with the score.
            deviance = np.sum(prior * self.unit_deviance(response, mean))
            deviance -= 2 * (information * residual) @ (eta - inside)
            if self.power is None:
                excess = np.maximum(np.abs(residual) / _LONGEST_RESIDUAL, 1.0)
                residual, information = residual / excess, information * excess
        usable = np.isfinite(deviance) and self.is_in_range(eta).all()
        return Working(eta + residual, information, float(deviance) if usable else math.inf)

    def _within(self, eta: np.ndarray) -> np.ndarray:
        if self.power is None:
            return np.clip(eta, *_LINKS[self.link][1:])
        # A power of a negative η is no mean.
        return np.maximum(eta, 1e-100 ** min(abs(self.power), 1.0))

    def _derivative(self, function: Callable[[np.ndarray], np.ndarray], eta: np.ndarray) -> np.ndarray:
        step = 1e-4 if self.power is None else 1e-4 * np.abs(eta) + 1e-300
        return (function(eta + step) - function(eta - step)) / (2 * step)


GAUSSIAN = Family()


def _is_from_statsmodels(kind: type, title: str) -> bool:
    return kind.__module__.startswith("statsmodels.") and kind.__name__.lower() == title.lower()


def _link_of(link: Any) -> tuple[str, float | None]:
    for name, (title, _, _) in _LINKS.items():
        if _is_from_statsmodels(type(link), title):
            return name, None
    power = getattr(link, "power", 0) if type(link).__module__.startswith("statsmodels.") else 0
    if not power:
        raise FitError(
            f"The link {type(link).__name__} is not supported. Use statsmodels' "
            f"{', '.join(title for title, _, _ in _LINKS.values())}, Identity or a power."
        )
    return next((name for name, value in _POWERS.items() if value == power), "power"), float(power)


@lru_cache(64)
def _statsmodels_family(name: str, link: str, power: float | None, shape: float | None) -> Any:
    from statsmodels.genmod import families

    function = getattr(families.links, _LINKS[link][0])() if power is None else families.links.Power(power)
    keyword = _SHAPE_NAMES.get(name)
    extra = {keyword: shape or 1.0} if keyword else {}
    return getattr(families, _CLASSES[name])(function, check_link=False, **extra)
