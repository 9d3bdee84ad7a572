"""The values of a sum of terms, with their 95% limits, at places that are not rows of the data."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd

from gss_py.columns.queries import Functionals, Query
from gss_py.data import Rows
from gss_py.data.prediction import PairedRows
from gss_py.formula import Smooth
from gss_py.inference.effects.axes import Axis
from gss_py.inference.effects.panels import Held, Quantity
from gss_py.inference.intervals import band_multiplier, t_quantile
from gss_py.posterior.base import Centred
from gss_py.posterior.model import Model
from gss_py.posterior.prediction import functionals, over_chunks, predict

_LEVEL = 0.95
_WANDERING = 0.9
_BAND_DRAWS, _BAND_PLACES = 2000, 500


def rows_at(quantity: Quantity, moving: Mapping[Axis, np.ndarray], held: Held = ()) -> Rows:
    """A slope is the value of its terms where their variable is 1."""
    size = len(next(iter(moving.values())))
    fixed = held if quantity.per is None else (*held, (quantity.per, 1.0))
    values = {axis.text: np.array(column, dtype=float) for axis, column in moving.items()}
    values |= {axis.text: np.full(size, value) for axis, value in fixed}
    return Rows(values, {}, None, None, None, pd.RangeIndex(size))


class EffectValues:
    """A centred quantity is f(x) − f̄, with f̄ its weighted mean over the data. Smooth terms whose side
    conditions are over the data are left as they are.

    Its variance also has that of the overall mean, so that a line's band does not pinch to a point.
    """

    def __init__(self, model: Model, quantity: Quantity) -> None:
        self.model, self.quantity = model, quantity
        plain = Centred(Query(quantity.terms), np.zeros(model.posterior.width), 0.0)
        specs = (spec for term in quantity.terms for spec in model.design.formula.terms[term].margins)
        as_fitted = model.averages_over_data(quantity.terms) and all(isinstance(s, Smooth) for s in specs)
        moves = quantity.centred and not as_fitted
        centred = model.posterior.centred(model.at_data, quantity.terms) if moves else plain
        self.query, self._mean, self._level = centred

    def at(self, rows: Rows) -> np.ndarray:
        return (
            predict(self.model, self.query, rows)
            - self._mean @ self.model.posterior.coefficients
            - self._level
        )

    def band(self, rows: Rows) -> np.ndarray:
        """The fit and its pointwise limits, (3, len(rows))."""

        def moments(part: Functionals) -> np.ndarray:
            return self._moments(
                part.matrix - self._mean, part.known - self._level, part.left_out, self._mean_variance
            )

        return self._limits(over_chunks(self.model, self.query, rows, moments, with_variance=True))

    def contrast(self, *signed: tuple[int, Rows]) -> np.ndarray:
        """As `band`, for Σ sᵢf(rowsᵢ) with signs that add up to zero.

        What the basis leaves out, r, has Var Σsᵢrᵢ = −Σ sᵢsⱼ Var(rᵢ − rⱼ), summed over the pairs.
        """
        parts = [(sign, functionals(self.model, self.query, rows)) for sign, rows in signed]
        matrix = np.sum([sign * part.matrix for sign, part in parts], axis=0)
        left_out = np.zeros((len(matrix), len(self.model.theta)))
        for (first, here), (second, there) in combinations(signed, 2):
            pair = PairedRows(**vars(here), baseline=there)
            left_out -= first * second * functionals(self.model, self.query, pair, True).left_out
        return self._limits(self._moments(matrix, np.zeros(len(matrix)), left_out.clip(0), 0.0))

    def widening(self, rows: Rows) -> float:
        """How much wider than the pointwise band one must be to hold the whole curve."""
        some = rows.take(slice(None, None, 1 + len(rows) // _BAND_PLACES))
        model, part = self.model, functionals(self.model, self.query, some)
        part = replace(part, matrix=part.matrix - self._mean)
        whole = band_multiplier(model, part, len(rows), self._mean_variance, _LEVEL, _BAND_DRAWS, 0)
        df = np.median(model.degrees(part.matrix, model.posterior.variance(part.matrix)))
        return max(whole / t_quantile(_LEVEL, df), 1.0)

    def _moments(
        self, matrix: np.ndarray, known: np.ndarray, left_out: np.ndarray, extra: float
    ) -> np.ndarray:
        model, posterior = self.model, self.model.posterior
        variance = model.sigma**2 * (posterior.variance(matrix) + left_out @ model.tail_theta)
        df = model.degrees(matrix, variance / max(model.sigma**2, 1e-300))
        variance = np.maximum(variance, model.least_variance(matrix))
        variance += model.sigma**2 * extra
        return np.column_stack([matrix @ posterior.coefficients + known, variance, df])

    def _limits(self, moments: np.ndarray) -> np.ndarray:
        reach = t_quantile(_LEVEL, moments[:, 2]) * np.sqrt(moments[:, 1])
        return moments[:, 0] + np.outer([0, -1, 1], reach)

    @property
    def _mean_variance(self) -> float:
        model = self.model
        if not self.quantity.centred or self.query.intercept:
            return 0.0
        if (rho := model.errors.ar1 or 0.0) > _WANDERING:
            # The level of such a series is barely known, and would swamp a curve that is drawn without it.
            return min(model.posterior.mean_variance, (1 - rho**2) / model.search.weight)
        predictors = (model.design.formula.terms[term].predictor for term in self.quantity.terms)
        return model.posterior.mean_variance_in(next(predictors, 0))
