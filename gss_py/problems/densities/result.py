"""The result of `density` and `histospline`."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from gss_py.arguments import entry_point, floats, number, whole_number
from gss_py.columns.queries import Query
from gss_py.errors import FitError
from gss_py.inference.intervals import checked_simulation
from gss_py.problems.densities.features import Features, interactions
from gss_py.problems.densities.log_spline import LogSpline
from gss_py.problems.densities.points import read_points
from gss_py.problems.densities.record import DensityRecord
from gss_py.problems.densities.sample import shown
from gss_py.problems.densities.words import outline
from gss_py.report.outline import Drawing, Outline
from gss_py.result import Result
from gss_py.terminal import printable


class Density(Result[DensityRecord], record=DensityRecord):
    """An estimated density, made by `density`, `histospline` or `load`.

    Points are given as a number, an array (whose last axis runs over the variables, if there are several),
    a Series or a table. The answer is a number, an array or a Series to match, with NaN for a gap.
    """

    def __repr__(self) -> str:
        return printable(
            f"<Density of {', '.join(self.variables)}: {self.nobs:,} observations, edf {self.edf:.2f}>"
        )

    @property
    def variables(self) -> list[str]:
        """The variables' names, in the order in which an array of points gives them."""
        return list(self._record.names)

    @property
    def formula(self) -> str | None:
        """The terms of the log density. A histospline has none."""
        shape = self._record.shape
        if self._record.from_histogram or not isinstance(shape, LogSpline):
            return None
        return shown(shape.model.design.formula)

    @property
    def domain(self) -> Any:
        """The two ends of the support, or for several variables a mapping to theirs."""
        axes = self._record.shape.axes
        ends = [tuple(self._features.decoded(j, axis.support)) for j, axis in enumerate(axes)]
        return ends[0] if len(ends) == 1 else dict(zip(self.variables, ends, strict=True))

    @property
    def nobs(self) -> float:
        """The number of observations."""
        return self._features.nobs

    @property
    def edf(self) -> float:
        """The effective degrees of freedom, with one for the normalising constant."""
        return self._features.edf

    @entry_point
    def pdf(self, points: Any) -> Any:
        """The density, which is zero outside the domain. For a date or a duration it is per day."""
        given = read_points(self._record, points)
        return given.answer(np.exp(self._log_pdf(given.values)), "pdf")

    @entry_point
    def logpdf(self, points: Any) -> Any:
        """The logarithm of the density."""
        given = read_points(self._record, points)
        return given.answer(self._log_pdf(given.values), "logpdf")

    @entry_point
    def cdf(self, points: Any) -> Any:
        """The probability that every variable is at most its value in the point."""
        given, shape = read_points(self._record, points), self._record.shape
        known = ~np.isnan(given.values).any(axis=1)
        x, values = given.values[known], np.full(len(known), np.nan)
        lower, upper = np.array([axis.support for axis in shape.axes]).T
        inside = shape.masses.cdf(np.column_stack([axis.to_u(x[:, j]) for j, axis in enumerate(shape.axes)]))
        values[known] = np.where(
            (x <= lower).any(axis=1), 0.0, np.where((x >= upper).all(axis=1), 1.0, inside)
        )
        return given.answer(values, "cdf")

    @entry_point
    def quantile(self, q: Any) -> Any:
        """The inverse of the cdf. For several variables, a table of the quantiles of each alone."""
        shares = _shares(q)
        columns = [
            scale.decode(self._features.quantile(j, shares.ravel()))
            for j, scale in enumerate(self._record.scales)
        ]
        if len(columns) > 1:
            table = pd.DataFrame(
                dict(zip(self.variables, columns, strict=True)), pd.Index(shares.ravel(), name="q")
            )
            return table if shares.ndim else table.iloc[0]
        if isinstance(q, pd.Series):
            return pd.Series(columns[0], q.index, name="quantile")
        if isinstance(columns[0], pd.Index):
            return columns[0] if shares.ndim else columns[0][0]
        return columns[0].reshape(shares.shape) if shares.ndim else float(columns[0][0])

    @entry_point
    def interval(self, points: Any, *, level: float = 0.95) -> pd.DataFrame:
        """Columns `fit`, `se`, `lower` and `upper` of the density, with average coverage."""
        given, level = read_points(self._record, points), number("level", level, 0, 1)
        x, inside = self._inside(given.values)
        table = np.where(np.isnan(x).any(axis=1, keepdims=True), np.nan, np.zeros(4))
        table[inside] = self._record.shape.limits(x[inside], level)
        return pd.DataFrame(table, given.index, ["fit", "se", "lower", "upper"])

    @entry_point
    def sample(self, size: int, *, seed: int = 0) -> Any:
        """Independent draws: an array for one variable, and a table for several."""
        shape, rng = self._record.shape, np.random.default_rng(whole_number("seed", seed, 0))
        drawn = shape.masses.draw(whole_number("size", size, 0), rng).T
        columns = [
            scale.decode(axis.to_x(u))
            for scale, axis, u in zip(self._record.scales, shape.axes, drawn, strict=True)
        ]
        return (
            columns[0] if len(columns) == 1 else pd.DataFrame(dict(zip(self.variables, columns, strict=True)))
        )

    @entry_point
    def test(
        self, terms: str | Iterable[str] | None = None, *, draws: int = 9999, seed: int = 0
    ) -> pd.DataFrame:
        """The LMP, GCV and GML tests that some interactions are absent: `statistic`, `p_value`, `mc_error`.

        Without `terms` it tests them all, which is a test of independence.
        """
        shape = self._record.shape
        if not isinstance(shape, LogSpline) or not (known := interactions(shape)):
            raise FitError(
                "This density has no interaction to test. For dependence, fit '~ s(x) + s(y) + ti(x, y)'."
            )
        design = shape.model.design
        chosen = known if terms is None else list(Query.of(design, terms).terms)
        if not chosen or not set(chosen) <= set(known):
            labels = ", ".join(design.components[term].label for term in known)
            raise FitError(f"terms={terms!r} will not do: only interactions can be tested, here {labels}.")
        return shape.test(chosen, *checked_simulation(draws, seed)).table()

    @cached_property
    def _features(self) -> Features:
        return Features(self._record)

    def _inside(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points, each cycle brought round to the first, and which are finite and in the support."""
        axes = self._record.shape.axes
        x = np.column_stack([axis.wrapped(points[:, j]) for j, axis in enumerate(axes)])
        lower, upper = np.array([axis.support for axis in axes]).T
        return x, ((x >= lower) & (x <= upper) & (np.abs(x) < 1e200)).all(axis=1)

    def _log_pdf(self, points: np.ndarray) -> np.ndarray:
        x, inside = self._inside(points)
        values = np.where(np.isnan(x).any(axis=1), np.nan, -np.inf)
        values[inside] = self._record.shape.log_pdf(x[inside])
        return values

    def _outline(self) -> Outline:
        return outline(self._features, self.formula or "")

    def _drawings(self) -> Sequence[Drawing]:
        from gss_py.problems.densities.figures import drawings

        return drawings(self._features)


def _shares(given: Any) -> np.ndarray:
    shares = floats(given)
    if shares is None or not ((shares >= 0) & (shares <= 1)).all():
        raise FitError(f"q={given!r} will not do: give probabilities from 0 to 1.")
    return shares
