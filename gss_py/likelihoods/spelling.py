"""From what users write as `family=` to a likelihood, and back."""

from dataclasses import replace
from typing import Any

import numpy as np

from gss_py.errors import FitError, either, option, suggestion
from gss_py.likelihoods.base import KINDS, Likelihood
from gss_py.likelihoods.links import LINKS, Link

_OTHER_NAMES = {
    "normal": "gaussian",
    "logistic": "binomial",
    "bernoulli": "binomial",
    "nb": "negative_binomial",
}


def family_names() -> list[str]:
    return sorted(KINDS)


def likelihood_of(given: Any) -> Likelihood:
    """From a name, or one of statsmodels' families."""
    if isinstance(given, Likelihood):
        return given
    names = family_names()
    if isinstance(given, str) and given in names:
        return KINDS[given].usual()
    theirs = given if isinstance(given, type) else type(given)
    ours = next((kind for kind in KINDS.values() if _is_from_statsmodels(theirs, kind.statsmodels)), None)
    if ours is None:
        known = _OTHER_NAMES.get(str(given).lower(), given)
        others = either(", or one of statsmodels' own families", "")
        raise FitError(
            f"{option('family', given)} is not one of {', '.join(names)}{others}.{suggestion(known, names)}"
        )
    if isinstance(given, type):
        raise FitError(f"family= takes an instance, not the class. Write {theirs.__name__}().")
    likelihood = with_link(ours.usual(), _link_of(given.link))
    if keyword := ours.shape_keyword:
        value, (low, high) = getattr(given, keyword), ours.shape_limits
        if not low <= value <= high:
            raise FitError(
                f"The family's {keyword}={value!r} will not do: give one from {low:g} to {high:g}."
            )
        likelihood = likelihood.holding(float(value))
    means = np.array([0.2, 0.7])
    if not np.allclose(given.variance(means), likelihood.variance(means)):
        raise FitError(
            f"This {theirs.__name__} family was given a variance function of its own, for which there is "
            "no deviance. Use the family as it comes, or Tweedie(var_power=) for a power of the mean."
        )
    return likelihood


def with_link(likelihood: Likelihood, link: Link) -> Likelihood:
    if link.is_for_probabilities and likelihood.bounds[1] != 1:
        raise FitError(
            f"The {link} link is for probabilities, not for family {likelihood.name}. Use the log link."
        )
    return replace(likelihood, link=link)


def is_usual(likelihood: Likelihood) -> bool:
    """Whether its name alone gives it."""
    return not likelihood.statsmodels or likelihood == likelihood.usual()


def spelt(likelihood: Likelihood) -> str:
    """The Python for `family=`. Unless it `is_usual`, that needs statsmodels.api as sm."""
    if is_usual(likelihood):
        return repr(likelihood.name)
    link, keyword = likelihood.link, likelihood.shape_keyword
    written = f"{LINKS[link.name][0]}()" if link.name in LINKS else f"Power({link.power!r})"
    shape = f", {keyword}={likelihood.shape!r}" * bool(keyword)
    return f"sm.families.{likelihood.statsmodels}(sm.families.links.{written}{shape})"


def _is_from_statsmodels(kind: type, title: str) -> bool:
    return kind.__module__.startswith("statsmodels.") and kind.__name__.lower() == title.lower()


def _link_of(link: Any) -> Link:
    curves = {title: Link.named(name) for name, (title, _) in LINKS.items() if Link.named(name).is_unitless}
    for title, ours in curves.items():
        if _is_from_statsmodels(type(link), title):
            return ours
    power = getattr(link, "power", 0) if type(link).__module__.startswith("statsmodels.") else 0
    if not power:
        raise FitError(
            f"The link {type(link).__name__} is not supported. Use statsmodels' {', '.join(curves)}, "
            "Identity or a power."
        )
    return Link.of_power(float(power))
