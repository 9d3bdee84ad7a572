"""The average coverage probability (ACP) of the intervals on the user's own design, by simulation."""

from typing import Any

import numpy as np
import pandas as pd

from gss_py.columns.queries import Query
from gss_py.columns.sampling import canonical_order, spread
from gss_py.data import Rows
from gss_py.engine.guard import guarded_sigma, least_df, least_variance
from gss_py.errors import FitError
from gss_py.fitting.refits import on_full_basis, with_effects_as_columns
from gss_py.inference.constrained import refuse_constrained
from gss_py.inference.intervals import t_quantile
from gss_py.inference.resampling import refits, refuse_eliminated
from gss_py.posterior.model import Model
from gss_py.posterior.prediction import functionals
from gss_py.terminal import printable

_MOST_ROWS = 2000
_STRETCHES = 10


class Coverage(float):
    """The average coverage, as a number, with where it falls short.

    Attributes:
        level: The intervals' nominal level.
        mc_error: The Monte Carlo standard error of the average.
        by_row: The coverage at each row (at 2,000 spread over the data, if there are more).
        by_region: The coverage along each predictor, by tenths of the rows or by level.
        low: The rows of `by_region` that miss half as often again as they should, beyond chance.
    """

    level: float
    mc_error: float
    by_row: pd.Series
    by_region: pd.DataFrame

    @property
    def low(self) -> pd.DataFrame:
        regions = self.by_region
        short = regions["coverage"] < 1 - 1.5 * (1 - self.level)
        return regions[short & (regions["coverage"] + 2 * regions["mc_error"] < self.level)]

    def __repr__(self) -> str:
        head = f"Average coverage {float(self):.3f} ± {self.mc_error:.3f} at the {self.level:.4g} level"
        if self.low.empty:
            return printable(f"{head}; no region is markedly low.")
        # A level's line break must not pass for the end of a row.
        low = self.low.map(lambda cell: printable(cell) if isinstance(cell, str) else cell)
        table = low.to_string(index=False, float_format="{:.4g}".format)
        return printable(f"{head}; low in:", *table.split("\n"))


def coverage(model: Model, level: float, draws: int, seed: int) -> Coverage:
    refuse_constrained(model, "coverage()")
    model = with_effects_as_columns(model)
    refuse_eliminated(model, "coverage()", "Use cross_validate(), which scores intervals on rows left out")
    if model.options.vcov == "robust":
        raise FitError(
            "coverage() simulates even, independent errors, so it cannot judge the limits of a sandwich. Fit "
            f"without {model.options.robustness}."
        )
    rows, model = model.training_rows("coverage()"), on_full_basis(model)
    rows = rows.take(np.sort(canonical_order(rows)[spread(len(rows), _MOST_ROWS)]))
    part = functionals(model, Query.of(model.design), rows, with_variance=True)
    covered = np.empty((draws, len(rows)), dtype=bool)
    for draw, (solution, sigma) in enumerate(refits(model, draws, seed, "Coverage")):
        error = part.matrix @ (solution.coefficients - model.posterior.coefficients)
        variance = sigma**2 * part.variance(solution, solution.theta)
        guarded = guarded_sigma(solution, model.criterion)
        least = least_variance(solution, part.matrix, guarded)
        se = np.sqrt(np.maximum(variance, least))
        df = (
            np.inf if np.isinf(model.error_df) else max(solution.residual_df, least_df(model.n, guarded), 1.0)
        )
        covered[draw] = np.abs(error) <= t_quantile(level, df) * se
    average, mc_error = _average(covered)
    result = Coverage(average)
    result.level, result.mc_error = level, mc_error
    result.by_row = pd.Series(covered.mean(axis=0), index=rows.index, name="coverage")
    result.by_region = _by_region(model, rows, covered)
    return result


def _average(covered: np.ndarray) -> tuple[float, float]:
    by_draw = covered.mean(axis=1)
    return float(by_draw.mean()), float(by_draw.std(ddof=1) / np.sqrt(len(by_draw)))


def _by_region(model: Model, rows: Rows, covered: np.ndarray) -> pd.DataFrame:
    records: list[tuple[Any, ...]] = []
    for name, values in rows.values.items():
        scale = model.design.schema.variables[name]
        edges = np.quantile(values, np.arange(1, _STRETCHES) / _STRETCHES)
        region = values if scale.kind == "factor" else np.searchsorted(edges, values)
        for inside in (region == value for value in np.unique(region)):
            first, last = scale.decode(np.array([values[inside].min(), values[inside].max()]))
            records.append((name, first, last, int(inside.sum()), *_average(covered[:, inside])))
    return pd.DataFrame(records, columns=["variable", "from", "to", "rows", "coverage", "mc_error"])
