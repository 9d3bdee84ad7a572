"""Whether a family's fit has the right mean and the right variance, in groups of rows with like fits."""

from dataclasses import dataclass, replace

import numpy as np

from gss_py.columns.sampling import spread
from gss_py.likelihoods.joint import Joint
from gss_py.posterior.laws import probabilities
from gss_py.posterior.model import Model
from gss_py.posterior.prediction import at_rows

MOST_ROWS = 25_000
_REACH = 1.96
_COUNTED_ROWS, _MOST_COUNT = 5000, 50


@dataclass(frozen=True, eq=False)
class Calibration:
    """For k groups: the mean `fitted` value, (k,), and two estimates with 95% limits.

    `observed`, (3, k), is the mean response. `dispersion`, (3, k), is the mean squared Pearson residual over
    φ(1 − tr A/n), which is 1 if the variance is right, and `pearson` is the same over all the rows.
    `zeros` are the shares of zeros seen and expected.
    """

    pearson: float
    fitted: np.ndarray
    observed: np.ndarray
    dispersion: np.ndarray
    zeros: tuple[float, float] | None

    @classmethod
    def of(cls, model: Model) -> "Calibration":
        rows = model.training_rows("calibration")
        rows = rows.take(spread(len(rows), MOST_ROWS))
        family, own, eta = at_rows(model, rows)
        y, weights, mean = own.y, own.all_weights, family.mean(eta)
        if not model.likelihood.has_mean:
            # Each class of each row counts as an outcome.
            chances = probabilities(model, rows)
            seen = rows.y[:, None] == np.arange(chances.shape[1])
            y, weights, mean = seen.ravel(), weights.repeat(chances.shape[1]), chances.ravel()
        group = _groups(mean)
        variance = (model.sigma**2 * weights * family.variance(mean, weights)).clip(1e-100)
        sizes, total = np.bincount(group), np.bincount(group, weights)
        fitted, observed = (np.bincount(group, weights * values) / total for values in (mean, y))
        se = np.sqrt(np.bincount(group, weights * variance)) / total
        limits = family.average_limits(observed, se, total / model.sigma**2)

        squares = (weights * (y - mean) ** 2 / variance).clip(max=1e100) / max(1 - model.edf / model.n, 1e-9)
        ratio = np.bincount(group, squares) / sizes
        # On the log scale, since squares are skewed.
        error = np.sqrt(np.bincount(group, (squares / ratio.clip(1e-100)[group] - 1) ** 2)) / sizes
        dispersion = ratio * np.exp(np.outer([0, -_REACH, _REACH], error))

        of_zero = family.chance_of_zero(mean, weights)
        zeros = None if of_zero is None else (float(np.mean(y == 0)), float(of_zero.mean()))
        return cls(float(squares.mean()), fitted, np.vstack([observed, limits]), dispersion, zeros)


def count_frequencies(model: Model) -> np.ndarray | None:
    """How many rows have each count 0, 1, 2 and so on, seen and expected, (2, k): a rootogram's numbers.

    None unless the response is a count with a law, and is mostly small enough to draw.
    """
    rows, family = model.training_rows("calibration"), model.likelihood
    rows = rows.take(spread(len(rows), _COUNTED_ROWS))
    counts, repeats = rows.y, rows.all_weights
    if isinstance(family, Joint) and family.counts_rows:
        rows = replace(rows, weights=None)
    laws, rows, eta = at_rows(model, rows)
    if rows.weights is not None or (counts % 1).any() or np.median(counts) > _MOST_COUNT / 2:
        return None
    if not family.is_discrete or laws.chance_of_zero(laws.mean(eta), rows.all_weights) is None:
        return None
    values = np.arange(min(np.quantile(counts, 0.99), _MOST_COUNT - 1) + 1)
    at = (replace(rows, response=np.full(len(rows), value)) for value in values)
    expected = [repeats @ np.exp(laws.log_density(own, eta[:, None], 1.0)) for own in at]
    return np.array([repeats @ (counts[:, None] == values), expected])


def _groups(mean: np.ndarray) -> np.ndarray:
    """Numbered from 0 in order of the mean, and of about one size. Rows that tie stay together."""
    count = int(np.clip(np.sqrt(len(mean)) / 2, 2, 20))
    # In single precision, so that rounding does not part rows with the same predictors.
    rounded = mean.clip(max=1e38).astype(np.float32)
    distinct, group = np.unique(rounded, return_inverse=True)
    if len(distinct) <= count:
        return group
    edges = np.quantile(rounded, np.arange(1, count) / count, method="lower")
    return np.unique(edges.searchsorted(rounded), return_inverse=True)[1]
