"""The result of `spectrum`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from gss_py.arguments import choice, entry_point, floats, number
from gss_py.columns.queries import Query
from gss_py.errors import DataError
from gss_py.inference.intervals import Request, intervals
from gss_py.problems.spectra.record import SpectrumRecord, rows_at
from gss_py.problems.spectra.words import outline
from gss_py.report.outline import Drawing, Outline
from gss_py.result import Result
from gss_py.terminal import printable


class Spectrum(Result[SpectrumRecord], record=SpectrumRecord):
    """A one-sided power spectral density, made by `spectrum` or `load`. Frequencies are cycles per `unit`."""

    def __repr__(self) -> str:
        return printable(f"<Spectrum of {self._record.name}: {self.nobs:,} values, edf {self.edf:.2f}>")

    @property
    def nobs(self) -> int:
        """The length of the series."""
        return self._record.size

    @property
    def rate(self) -> float:
        """The number of values per unit of time."""
        return self._record.rate

    @property
    def unit(self) -> str | None:
        """The unit of time, such as "year" or "step". None if it is that of `rate=` or of a numeric index."""
        return self._record.unit or None

    @property
    def edf(self) -> float:
        """The effective degrees of freedom of the log spectrum: 1 for white noise."""
        return self._record.model.edf

    @property
    def frequencies(self) -> np.ndarray:
        """The Fourier frequencies above zero."""
        return self._record.frequencies * self.rate

    @property
    def periodogram(self) -> pd.Series:
        """The raw estimate at `frequencies`."""
        return pd.Series(self._record.power / self.rate, self._index(), name="periodogram")

    @property
    def fitted(self) -> pd.Series:
        """The smooth estimate at `frequencies`."""
        return pd.Series(self._record.smooth / self.rate, self._index(), name="fitted")

    @entry_point
    def predict(self, frequencies: Any = None) -> Any:
        """The density at frequencies from 0 to rate/2: a number, an array or a Series to match."""
        if frequencies is None:
            return self.fitted
        given = self._checked(frequencies)
        values = np.exp(self._record.log_density(given.ravel() / self.rate)) / self.rate
        if isinstance(frequencies, pd.Series):
            return pd.Series(values, frequencies.index, name="fit")
        return values.reshape(given.shape) if given.ndim else float(values[0])

    @entry_point
    def interval(self, frequencies: Any = None, *, level: float = 0.95, kind: str = "mean") -> pd.DataFrame:
        """Columns `fit`, `se`, `lower` and `upper`, by frequency.

        Args:
            kind: "mean", which covers on average over the frequencies; or "simultaneous", which covers all
                those given at once.
        """
        given = self.frequencies if frequencies is None else self._checked(frequencies).ravel()
        kind, model = choice("kind", kind, ("mean", "simultaneous")), self._record.model
        request = Request(kind=kind, level=number("level", level, 0, 1))
        logs, errors, *limits = intervals(
            model, Query.of(model.design), rows_at(given / self.rate), request
        ).T
        fit, lower, upper = np.exp([logs, *limits]) / self.rate
        columns = {"fit": fit, "se": fit * errors, "lower": lower, "upper": upper}
        return pd.DataFrame(columns, pd.Index(given, name="frequency"))

    @entry_point
    def peaks(self) -> pd.DataFrame:
        """The local maxima, highest first.

        `frequency` and `period`; `power`, the density there, with 95% `lower` and `upper` limits; `share`,
        the part of the variance between the valleys on either side; and whether it is `distinct` from them.
        """
        found = self._record.peaks
        frequency = found["frequency"].to_numpy() * self.rate
        band = self.interval(frequency).reset_index().rename(columns={"fit": "power"})
        period = np.divide(1, frequency, out=np.full(len(found), np.inf), where=frequency > 0)
        table = band.assign(period=period, share=found["share"], distinct=found["distinct"])
        return table[["frequency", "period", "power", "lower", "upper", "share", "distinct"]].rename_axis(
            "peak"
        )

    def _index(self) -> pd.Index:
        return pd.Index(self.frequencies, name="frequency")

    def _checked(self, frequencies: Any) -> np.ndarray:
        if (given := floats(frequencies)) is None:
            raise DataError(f"Frequencies are numbers, not a {type(frequencies).__name__} like this.")
        for value in given[~((given >= 0) & (given <= self.rate / 2 * (1 + 1e-9)))][:1]:
            raise DataError(
                f"The frequency {value:g} is outside 0 to {self.rate / 2:g}, which is all that a rate of "
                f"{self.rate:g} can show. For a period p, give 1/p."
            )
        return given

    def _outline(self) -> Outline:
        return outline(self._record, self.peaks())

    def _drawings(self) -> Sequence[Drawing]:
        from gss_py.problems.spectra.figures import drawings

        return drawings(self._record, self.interval(self._record.grid * self.rate), self.peaks())
