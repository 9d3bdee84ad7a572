"""Gaussian errors that are correlated, or whose variance differs by source (Wahba 4.9, 6.1 and 11.4).

Under AR(1), an error k steps after the one before has the independent innovation
(eᵢ − ρᵏeᵢ₋₁)/√(1 − ρ²ᵏ), where e is the error times √w. So whitening takes linear time.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_banded, solve_triangular

from gss_py.data import Rows
from gss_py.data.structure import PLACE, SERIES, SOURCE, TIME

# Calendar months differ by up to 11%, and still count as equal steps.
_NEARLY_WHOLE = 0.12


@dataclass(frozen=True, eq=False)
class Errors:
    """The covariance, up to σ² and the weights.

    `ar1` is the correlation at a distance of one `step`, to which gaps are rounded if `regular`.
    `variances` has a factor for each source, with a geometric mean of 1 over the rows. `root` is the
    Cholesky factor of a covariance that `is_given`, unless the rows are gone, and `new_variance` the mean of
    its diagonal, which new rows get. `log_det` is that of the whole. The defaults are independent errors.
    """

    ar1: float | None = None
    step: float = 1.0
    regular: bool = True
    variances: np.ndarray | None = None
    root: np.ndarray | None = None
    log_det: float = 0.0
    new_variance: float = 1.0
    is_given: bool = False

    @property
    def is_independent(self) -> bool:
        """Whether the weights say all that there is to say."""
        return self.ar1 is None and self.variances is None and not self.is_given

    def links(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        """Each row's predecessor, and the steps since. A series' first row is its own, infinitely far."""
        earlier, gaps = predecessors(rows)
        lags = gaps / self.step
        return earlier, np.maximum(np.round(lags), 1.0) if self.regular else lags

    def carried(self, lags: np.ndarray) -> np.ndarray:
        """ρᵏ, which is 0 for an infinite k."""
        first = np.isinf(lags)
        return np.where(first, 0.0, (self.ar1 or 0.0) ** np.where(first, 1.0, lags))

    def variance(self, rows: Rows) -> np.ndarray:
        """Each error's variance over σ², (n,)."""
        variance = self._by_source(rows) / (1.0 if rows.weights is None else rows.weights)
        if self.root is not None and PLACE in rows.structure:
            return variance * np.square(self.root[rows.structure[PLACE].astype(np.intp)]).sum(axis=1)
        return variance * self.new_variance

    def root_at(self, rows: Rows) -> np.ndarray | None:
        """The Cholesky factor of a given covariance among some of its rows."""
        if self.root is None:
            return None
        part = self.root[rows.structure[PLACE].astype(np.intp)]
        return np.linalg.cholesky(part @ part.T)

    def whitening(self, rows: Rows) -> Callable[[Callable[[np.ndarray], np.ndarray], np.ndarray], np.ndarray]:
        """A function of `values` and `chosen` that gives the whitened values at those of all the `rows`.

        `values(positions)` has the shape (k, width), and is not yet weighted.
        """
        scale = (np.ones(len(rows)) if rows.weights is None else rows.weights) / self._by_source(rows)
        scale = np.sqrt(scale)[:, None]
        earlier, lags = self.links(rows) if self.ar1 else (None, None)
        carried = None if lags is None else self.carried(lags)[:, None]

        def whiten(values: Callable[[np.ndarray], np.ndarray], chosen: np.ndarray) -> np.ndarray:
            if self.root is not None:
                places = rows.structure[PLACE].astype(np.intp)
                order = np.argsort(places)
                whole = solve_triangular(
                    self.root, values(order) * scale[order], lower=True, check_finite=False
                )
                return whole[places[chosen]]
            own = values(chosen) * scale[chosen]
            if earlier is None or carried is None:
                return own
            before = earlier[chosen]
            return (own - carried[chosen] * scale[before] * values(before)) / np.sqrt(
                1 - carried[chosen] ** 2
            )

        return whiten

    def draw(self, rng: np.random.Generator, rows: Rows) -> np.ndarray:
        """Errors with this covariance, for σ = 1."""
        noise = rng.standard_normal(len(rows))
        if self.root is not None:
            noise = (self.root @ noise)[rows.structure[PLACE].astype(np.intp)]
        elif self.ar1:
            order = in_sequence(rows)
            carried = self.carried(self.links(rows)[1])[order]
            bands = np.array([np.ones(len(rows)), np.append(-carried[1:], 0.0)])
            noise[order] = solve_banded((1, 0), bands, noise * np.sqrt(1 - carried**2))
        return noise * np.sqrt(self._by_source(rows) / (1.0 if rows.weights is None else rows.weights))

    def _by_source(self, rows: Rows) -> np.ndarray:
        if self.variances is None:
            return np.ones(len(rows))
        return self.variances[rows.structure[SOURCE].astype(np.intp)]


def in_sequence(rows: Rows) -> np.ndarray:
    """The order by series and then by time."""
    return np.lexsort([rows.structure[key] for key in (TIME, SERIES) if key in rows.structure])


def predecessors(rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """The position of the row before each in its series, and the time since."""
    order = in_sequence(rows)
    gaps = np.diff(rows.structure[TIME][order], prepend=-np.inf)
    if SERIES in rows.structure:
        gaps[np.diff(rows.structure[SERIES][order], prepend=-1.0) != 0] = np.inf
    earlier, since = np.empty_like(order), np.empty(len(order))
    earlier[order], since[order] = np.where(np.isinf(gaps), order, np.roll(order, 1)), gaps
    return earlier, since


def time_step(gaps: np.ndarray) -> tuple[float, bool]:
    """The distance at which the correlation is stated, and whether all gaps are multiples of it.

    It is the shortest gap if they are, or else 1 if they are whole numbers, or else the median gap.
    """
    shortest = float(gaps[gaps <= (1 + _NEARLY_WHOLE) * gaps.min()].mean())
    lags = gaps / shortest
    if (np.abs(lags - np.round(lags)) <= _NEARLY_WHOLE + 0.01 * lags).all() and np.median(lags) < 5:
        return shortest, True
    return (
        (1.0, True)
        if (gaps == np.round(gaps)).all() and np.median(gaps) < 20
        else (float(np.median(gaps)), False)
    )
