"""How a regression's residuals scatter, which its reduced problem does not say.

A unit is a row, or a cluster of rows whose errors may be correlated. Units are independent, with any
variances. Unit c has the score X_c′e_c, and Σ (score)(score)′ is the meat of a sandwich.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dpotrf

from gss_py.engine.solution import Solution

# Where 1 − leverage is below this, a residual is zero whatever the error.
_FITTED_EXACTLY = 1e-8


@dataclass(frozen=True, eq=False)
class Scatter:
    """Some units in full: their whitened `rows` [T Z y], (m, M + p + 1), and their `sizes`, (g,).

    A cluster's rows may be rotated and cut short, as a problem's are. All other units are summed up at one
    fit: `rest`, (r, M + p), has their meat as its cross-products.
    """

    rows: np.ndarray
    sizes: np.ndarray
    rest: np.ndarray

    @classmethod
    def of(cls, rows: np.ndarray, sizes: np.ndarray | None = None) -> "Scatter":
        return cls(rows, np.ones(len(rows), dtype=int) if sizes is None else sizes, rows[:0, :-1])

    @classmethod
    def joined(cls, parts: Sequence["Scatter"]) -> "Scatter":
        names = "rows", "sizes", "rest"
        return cls(*(np.concatenate([getattr(part, name) for part in parts]) for name in names))

    def on(self, columns: np.ndarray) -> "Scatter":
        """For the model of these columns."""
        return Scatter(self.rows[:, np.append(columns, -1)], self.sizes, self.rest[:, columns])

    def take(self, chosen: np.ndarray) -> "Scatter":
        """With only the units in full that this mask marks."""
        return Scatter(self.rows[np.repeat(chosen, self.sizes)], self.sizes[chosen], self.rest)

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Of (m, ...) within each unit, (g, ...)."""
        return values if len(self.sizes) == len(values) else np.add.reduceat(values, self._starts)

    def scores(self, residuals: np.ndarray) -> np.ndarray:
        """X_c′e_c, (g, M + p)."""
        return self.sums(self.rows[:, :-1] * residuals[:, None])

    def residuals(self, coefficients: np.ndarray) -> np.ndarray:
        """e, (m,)."""
        return self.rows @ np.append(-coefficients, 1.0)

    def restored(
        self, fit: Solution, power: float, residuals: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """(I − A_cc)^(−power) e_c for each unit, (m,), which makes up for what the fit absorbed.

        At ½ it has the errors' variance under the Bayes model (Bell and McCaffrey 2002), and at 1 it is the
        error when the unit is left out. Also gives, as scores for σ = 1, (k, M + p), the combinations of
        errors that are absorbed entirely, of which the residuals say nothing. Other `residuals` may stand
        in for the fit's own.
        """
        residuals = self.residuals(fit.coefficients) if residuals is None else residuals.copy()
        unseen = [self.rest[:0]]
        if fit not in self._kept:
            self._kept.clear()
            self._kept[fit] = list(self._spectra(fit))
        for positions, left, axes in self._kept[fit]:
            along = np.einsum("gij,gi->gj", axes, residuals[positions])
            along *= (left > _FITTED_EXACTLY) * left.clip(_FITTED_EXACTLY) ** -power
            residuals[positions] = np.einsum("gij,gj->gi", axes, along)
            unit, axis = np.nonzero(left <= _FITTED_EXACTLY)
            unseen.append(np.einsum("ki,kiw->kw", axes[unit, :, axis], self.rows[positions[unit], :-1]))
        return residuals, np.vstack(unseen)

    @cached_property
    def _kept(self) -> dict[Solution, list[tuple[np.ndarray, np.ndarray, np.ndarray]]]:
        """The `_spectra` of the last fit."""
        return {}

    @cached_property
    def _starts(self) -> np.ndarray:
        return np.cumsum(self.sizes) - self.sizes

    def _spectra(self, fit: Solution) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For the units of each size s: their rows, (g, s), and the eigenvalues and vectors of I − A_cc."""
        for size in np.unique(self.sizes):
            positions = self._starts[self.sizes == size, None] + np.arange(size)
            own = (
                self.rows[:, :-1] if len(self.sizes) == len(self.rows) else self.rows[positions.ravel(), :-1]
            )
            if size == 1:
                yield positions, 1 - fit.variance(own)[:, None], np.ones((len(own), 1, 1))
                continue
            shape = *positions.shape, own.shape[1]
            influence = own.reshape(shape) @ fit.covariance_times(own).T.reshape(shape).transpose(0, 2, 1)
            yield positions, *np.linalg.eigh(np.eye(size) - influence)


def least_p_value(units: float) -> float:
    """The data are one of the patterns of signs, and its mirror image is as extreme."""
    return 2.0 ** (1 - units)


def triangular_root(gram: np.ndarray) -> np.ndarray:
    """As `root_of`, at a tenth of the cost. The jitter is of the size of that one's rounding."""
    root, failed = dpotrf(gram + np.diag(1e-13 * gram.diagonal() + 1e-290))
    return root_of(gram) if failed else root


def root_of(gram: np.ndarray) -> np.ndarray:
    """A matrix with these cross-products, however singular, and whatever the columns' units."""
    length = np.sqrt(np.abs(gram.diagonal())).clip(1e-150)
    values, vectors = np.linalg.eigh(gram / length / length[:, None])
    # The symmetric root, because rounding decides the signs of eigenvectors, and draws would follow them.
    return (vectors * np.sqrt(values.clip(0))) @ vectors.T * length
