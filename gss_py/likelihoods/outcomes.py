"""The distribution of a response given its mean: to draw from, and for residuals and observation limits.

A row of weight w is the average of w observations, so its variance is φV(μ)/w.
"""

import numpy as np
from scipy.special import ndtr, ndtri

from gss_py.errors import FitError
from gss_py.likelihoods.family import Family


def is_generative(family: Family, weights: np.ndarray | None) -> bool:
    """Whether the family, with these weights, is a whole distribution and not only two moments."""
    if family.name == "binomial":
        return weights is None or bool(np.allclose(weights, np.round(weights), rtol=1e-9, atol=0))
    return family.name == family.distribution and family.name != "tweedie"


def draw(
    family: Family, rng: np.random.Generator, mean: np.ndarray, weights: np.ndarray, scale: float
) -> np.ndarray:
    match family.name:
        case "binomial":
            return rng.binomial(np.round(weights).astype(np.int64), mean) / np.round(weights)
        case "poisson":
            return rng.poisson(weights * mean) / weights
        case "negative_binomial":
            size = weights / (family.shape or 1.0)
            return rng.poisson(weights * mean * rng.standard_gamma(size) / size) / weights
        case "gamma":
            return mean * np.maximum(rng.standard_gamma(weights / scale), 1e-100) * scale / weights
        case "inverse_gaussian":
            return rng.wald(mean, weights / scale)
    return mean + np.sqrt(scale / weights) * rng.standard_normal(len(mean))


def normal_scores(
    family: Family, uniform: np.ndarray, y: np.ndarray, mean: np.ndarray, weights: np.ndarray, scale: float
) -> np.ndarray:
    """Φ⁻¹(F(y)), standard normal if the model is right. `uniform` spreads each atom over its probability."""
    from scipy import stats

    if not is_generative(family, weights):
        raise FitError(
            f"Quantile residuals need a whole distribution, and family {family.name} with these weights "
            "gives only a mean and a variance. Use kind='deviance'."
        )
    size = weights / (family.shape or 1.0)
    match family.name:
        case "binomial":
            law = stats.binom(np.round(weights), mean)
        case "poisson":
            law = stats.poisson(weights * mean)
        case "negative_binomial":
            law = stats.nbinom(size, size / (size + weights * mean))
        case "gamma":
            law = stats.gamma(weights / scale, scale=mean * scale / weights)
        case "inverse_gaussian":
            law = stats.invgauss(mean * scale / weights, scale=weights / scale)
        case _:
            return (y - mean) * np.sqrt(weights / scale)
    value = np.round(y * weights) if family.is_discrete else y
    atom = law.pmf(value) if family.is_discrete else 0.0
    with np.errstate(all="ignore"):
        below = law.cdf(value - family.is_discrete) + uniform * atom
        above = law.sf(value) + (1 - uniform) * atom
    return np.where(below < above, ndtri(below.clip(1e-300)), -ndtri(above.clip(1e-300)))


def observation_limits(
    family: Family, mean: np.ndarray, variance: np.ndarray, weights: np.ndarray, reach: float
) -> np.ndarray:
    """Limits, (2, n), with the tails that ±`reach` leaves of a normal law.

    `variance` counts the uncertainty of the mean too. It is matched by the family's own law, or for counts
    by its overdispersed relative, so that limits are values that the response can take.
    """
    from scipy import stats

    tails = ndtr(np.array([[-reach], [reach]]))
    if family.name == "gaussian":
        return mean + np.array([[-reach], [reach]]) * np.sqrt(variance)
    if family.distribution == "binomial":
        # SciPy's search for a quantile does not end among too many trials.
        trials = np.clip(np.round(weights), 1.0, 1e12)
        like = np.clip(np.round(mean * (1 - mean) / variance.clip(1e-300)), 1.0, trials)
        lower, upper = stats.binom.ppf(tails, like, mean) * trials / like
        return np.array([np.floor(lower + 1e-9), np.ceil(upper - 1e-9)]) / trials
    if family.is_discrete:
        count = weights * mean
        excess = np.clip(weights * variance / mean - 1, 1e-7, 1e12)
        # Beyond 2⁵³ there are no counts to search among.
        limits = stats.nbinom.ppf(tails, np.clip(count, 1e-12, 1e12) / excess, 1 / (1 + excess)) / weights
        return np.where(count < 1e12, limits, mean + np.array([[-reach], [reach]]) * np.sqrt(variance)).clip(
            0
        )
    shape = np.clip((mean / np.sqrt(variance.clip(1e-300))) ** 2, 1e-8, 1e14)
    if family.name == "inverse_gaussian":
        # From there on the two laws agree, and SciPy's search for the quantile is unsafe.
        skewed = stats.invgauss.ppf(tails, 1 / np.minimum(shape, 1e4), scale=np.minimum(shape, 1e4))
        return mean * np.where(shape < 1e4, skewed, stats.gamma.ppf(tails, shape) / shape)
    limits = mean * stats.gamma.ppf(tails, shape) / shape
    if family.reaches_zero:
        # A Tweedie response is zero with probability exp(−μ²/((2 − p) variance)).
        limits *= np.exp(-shape / (2 - (family.shape or 1.0))) < tails
    return limits
