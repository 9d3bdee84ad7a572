"""All that is kept of an estimated spectrum. Frequencies here are in cycles per sample."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy.fft import irfft

from gss_py.columns.queries import Functionals, Query
from gss_py.data import Rows
from gss_py.notes import Note
from gss_py.posterior.model import Model
from gss_py.posterior.prediction import over_chunks, predict
from gss_py.problems.peaks import find_peaks
from gss_py.spaces.basis import EigenProducts
from gss_py.storage import require, storable

FREQUENCY = "frequency"


@storable("spectrum")
@dataclass(frozen=True, eq=False)
class SpectrumRecord:
    """`model` is of the log density. `power` is the periodogram of the `size` values, above frequency 0.

    `options` are the arguments that repeat the estimate.
    """

    model: Model
    name: str
    size: int
    rate: float
    unit: str
    power: np.ndarray
    variance: float
    options: Mapping[str, str | float]
    notes: tuple[Note, ...] = ()

    def check(self) -> None:
        matches = self.power.shape == (self.size // 2,) and (self.power > 0).all()
        require(matches and 0 < self.rate < np.inf, "its periodogram is impossible")

    @property
    def frequencies(self) -> np.ndarray:
        return np.arange(1, len(self.power) + 1) / self.size

    @cached_property
    def smooth(self) -> np.ndarray:
        """The density at the periodogram's frequencies. A series of cosines is summed by one transform."""
        model, basis = self.model, self.model.basis
        assert isinstance(basis, EigenProducts)
        level, *weights = model.posterior.coefficients
        sizes = np.sqrt(2 * basis.eigenbases[0].eigenvalues[: len(weights)]) * weights
        # Twice the length, so that no cosine is at or beyond the transform's own highest frequency.
        waves = irfft(np.append(0.0, sizes), 2 * self.size)[2 : self.size + 1 : 2] * self.size
        return np.exp(waves + level + model.design.response_centre)

    def log_density(self, frequencies: np.ndarray) -> np.ndarray:
        return predict(self.model, Query.of(self.model.design), rows_at(frequencies))

    def log_error(self, frequencies: np.ndarray) -> np.ndarray:
        model, rows = self.model, rows_at(frequencies)
        variance = partial(Functionals.variance, solution=model.posterior.solution, theta=model.theta)
        return np.sqrt(over_chunks(model, Query.of(model.design), rows, variance, True))

    @property
    def grid(self) -> np.ndarray:
        """From 0 to ½, fine enough for the fastest cosine."""
        return np.linspace(0, 0.5, max(8 * self.model.basis.ranks[0], 512) + 1)

    @cached_property
    def peaks(self) -> pd.DataFrame:
        """Highest first: `frequency`, whether it is `distinct`, and its `share` of the power."""
        grid = self.grid
        logs = self.log_density(grid)
        found = find_peaks(logs, self.log_error(grid))
        places, ordered = found.positions, np.sort(found.positions)
        valleys = [a + int(logs[a:b].argmin()) for a, b in pairwise(ordered)]
        density = np.exp(logs - logs.max())
        below = np.append(0.0, np.cumsum(density[1:] + density[:-1]))
        shares = np.diff(below[[0, *valleys, -1]]) / below[-1]
        # The vertex of the parabola through three points. At either end the spectrum is its own mirror image.
        before, top, after = (np.pad(logs, 1, "reflect")[places + k] for k in range(3))
        frequency = grid[places] + grid[1] * (after - before) / (2 * (2 * top - before - after)).clip(1e-300)
        share = shares[np.searchsorted(ordered, places)]
        return pd.DataFrame({"frequency": frequency, "share": share, "distinct": found.is_distinct})


def rows_at(frequencies: np.ndarray) -> Rows:
    return Rows.of({FREQUENCY: frequencies.copy()})
