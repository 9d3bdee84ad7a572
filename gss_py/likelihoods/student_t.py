"""Errors with long tails, under which a wild row has almost no pull (Lange, Little and Taylor 1989)."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
from scipy.special import betaln, stdtrit

from gss_py.data import Rows
from gss_py.errors import DataError, option
from gss_py.likelihoods.base import Dispersion, Words
from gss_py.likelihoods.location import Location, winsorised
from gss_py.likelihoods.shapes import WithDispersion

# A few gross outliers would take ν as low as it may go. At 3 a fit keeps nine tenths of its efficiency on
# normal errors, and stands a quarter of the rows being wild. At the other end the law is as good as normal.
_LEAST_DF, _MOST_DF, _FIRST_DF = 3.0, 200.0, 5.0


class StudentT(Location, WithDispersion):
    """(y − η)√w/σ has Student's law with ν degrees of freedom. `shape` is ν, and the dispersion is σ²."""

    name, searched = "student_t", (_LEAST_DF, _MOST_DF)
    words = Words("Student t", "σ²ν/(ν − 2)", "the centre")

    @property
    def df(self) -> float:
        return self.shape or _FIRST_DF

    def prepared(self, rows: Rows, name: str) -> Self:
        values, counts = np.unique(rows.y, return_counts=True)
        # Beyond the share ν/(ν + 1) of equal responses, the likelihood grows without end as σ falls.
        if counts.max() > 0.7 * len(rows):
            raise DataError(
                f"{name} is {values[counts.argmax()]:g} in {counts.max() / len(rows):.0%} of the rows, so "
                f"family {self.name} would take the others for outliers. Use {option('family', 'tweedie')} "
                f"for amounts with many zeros, or {option('family', 'ordinal')} for a few values."
            )
        centre = float(np.median(rows.y))
        spread = np.mean(rows.all_weights * (winsorised(rows.y) - centre) ** 2)
        return replace(self, average=centre, parameters=self.parameters or (float(spread),))

    def start(self, rows: Rows) -> np.ndarray:
        return winsorised(rows.y)[:, None]

    def _derivatives(self, rows: Rows, misfit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        width = self.df * self.phi / rows.all_weights
        return (self.df + 1) * np.log1p(misfit**2 / width), (self.df + 1) * misfit / (width + misfit**2)

    def _precisions(self, rows: Rows) -> np.ndarray:
        return rows.all_weights * (self.df + 1) / (self.df + 3) / self.phi

    def variance(self, mean: np.ndarray, weights: Any = 1.0) -> np.ndarray:
        return np.ones_like(mean) * self.phi * self.df / (self.df - 2) / weights

    def deviances(self, response: np.ndarray, mean: np.ndarray, weights: Any) -> np.ndarray:
        return (self.df + 1) * np.log1p(weights * (response - mean) ** 2 / (self.df * self.phi))

    def _saturated(self, response: np.ndarray, weights: np.ndarray, scale: float) -> np.ndarray:
        return np.log(weights / (self.df * self.phi)) / 2 - betaln(self.df / 2, 0.5)

    def _first_guess(self, rows: Rows, mean: np.ndarray) -> tuple[float, float, float]:
        # Residuals below a millionth of the response's spread are taken for none.
        least = 1e-12 * np.mean(rows.all_weights * (winsorised(rows.y) - self.average) ** 2)
        return float(np.median(rows.all_weights * (rows.y - mean) ** 2)), float(least), _FIRST_DF

    def _law(self, mean: np.ndarray, weights: np.ndarray, scale: float) -> Any:
        from scipy import stats

        return stats.t(self.df, mean, np.sqrt(self.phi / weights))

    def _limits(self, mean: np.ndarray, variance: np.ndarray, weights: np.ndarray, tails: np.ndarray) -> Any:
        return mean + stdtrit(self.df, tails) * np.sqrt(variance * (self.df - 2) / self.df)

    def dispersion(self, sigma: float, given: bool = False) -> Dispersion:
        return Dispersion(self.phi, "σ², the square of the scale", True)

    @property
    def own_values(self) -> dict[str, float]:
        return {"df": self.df}

    @property
    def title(self) -> str:
        limit = (
            ", the least allowed"
            if self.df < 1.001 * _LEAST_DF
            else " or more" * (self.df > 0.999 * _MOST_DF)
        )
        return f"Student t (ν = {self.df:.3g}{limit})"
