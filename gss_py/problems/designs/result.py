"""A design as the user sees it."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from gss_py.errors import FitError
from gss_py.problems.designs.record import MOST_WEIGHED, PlanRecord
from gss_py.problems.designs.words import outline
from gss_py.report.outline import Drawing, Outline
from gss_py.result import Result


class SamplingPlan(Result[PlanRecord], record=PlanRecord):
    """Points to observe and what they are worth, made by `design` or `load`."""

    def __repr__(self) -> str:
        new, given = len(self._record.new), len(self._record.given)
        return f"<SamplingPlan: {new:,} new and {given:,} given points, variance {self.variance:.4g}>"

    @property
    def points(self) -> pd.DataFrame:
        """The new points, sorted. Those that were chosen among candidates keep their labels."""
        return self._record.new.copy()

    @property
    def variance(self) -> float:
        """The posterior variance of the target once all the points are observed.

        From a Fit it is on the link scale. From a formula it is a multiple of σ², or for exact observations
        of the prior's scale.
        """
        return self._record.variance

    @property
    def variance_before(self) -> float:
        """The same without the new points; or, if there are none, without the given ones. It may be inf."""
        return self._record.variance_before

    @property
    def weights(self) -> pd.Series | pd.DataFrame:
        """wᵢ such that Σ wᵢ f(xᵢ) best estimates the integral of f, or the target if that is a `Functional`.

        A Fit's rows come first, then the given points, then the new ones. A target of several rows has a
        column for each.
        """
        weights = self._rule("weights")[0]
        return weights.copy() if weights.shape[1] > 1 else weights.iloc[:, 0].rename("weight").copy()

    @property
    def worst_case_error(self) -> float | pd.Series:
        """The largest error of the `weights` on exact values of any f whose penalty is 1."""
        errors = self._rule("worst-case error")[1]
        return pd.Series(errors, name="worst_case_error", copy=True) if len(errors) > 1 else float(errors[0])

    def _rule(self, wanted: str) -> tuple[pd.DataFrame, np.ndarray]:
        record = self._record
        if record.weights is None or record.errors is None:
            raise FitError(
                f"This design has no {wanted}. From a Fit that needs target='integral' or a Functional, "
                "Gaussian errors, and all its rows, which with the other points may number "
                f"{MOST_WEIGHED:,} at most. Otherwise pass the formula, and the points as given."
            )
        return record.weights, record.errors

    def _outline(self) -> Outline:
        return outline(self._record)

    def _drawings(self) -> Sequence[Drawing]:
        from gss_py.problems.designs.figures import drawings

        return drawings(self._record)
