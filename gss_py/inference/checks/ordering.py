"""Rows that are in order of their response. They have like neighbours however independent they are."""

import numpy as np

from gss_py.columns.sampling import spread
from gss_py.data import Rows
from gss_py.errors import option
from gss_py.inference.checks.sample import Residuals
from gss_py.notes import Note
from gss_py.posterior.model import Model
from gss_py.posterior.residuals import fitted

_CHECKED_ROWS = 2000
# Three steps in four go one way, where a stationary series has two.
_ONE_WAY = 0.75
# The correlation of ranks with places, or of neighbours' outcomes, that few series reach.
_SORTED, _IN_BLOCKS = 0.9, 0.75


def sorted_by_response(model: Model) -> bool:
    """Whether all rows are. Zeros may be set apart from the rest.

    A series that only grows is in order too, but then so is its time.
    """
    if model.errors.ar1 is not None:
        return False
    rows, scales = model.training_rows("diagnostics"), model.design.schema.variables
    if not (_is_monotone(rows.y) or _is_monotone(1.0 * (rows.y == 0))):
        return False
    return not any(_is_monotone(rows.values[name]) for name in rows.values if scales[name].kind != "factor")


def grouping_note(model: Model, residuals: Residuals) -> Note | None:
    """For residuals that are correlated: whether rows sorted roughly, or in blocks, are the cause."""
    rows, scales, later = residuals.rows, model.design.schema.variables, np.flatnonzero(residuals.follows)
    numeric = [values for name, values in rows.values.items() if scales[name].kind != "factor"]
    if model.errors.ar1 is not None or any(_is_series(values, residuals.follows) for values in numeric):
        return None
    y, mean = rows.y, fitted(model, residuals.positions)
    steps, expected = y[later] - y[later - 1], mean[later] - mean[later - 1]
    # Under correlated errors, y changes from row to row as its mean does. Sorting holds it still.
    slope, error = _slope(steps, expected)
    if slope - 2 * error > 0.5:
        return None
    lowest = 1.0 * (y == y.min())
    changes = np.count_nonzero(lowest[later] != lowest[later - 1])
    alike = 1 - changes / max(2 * len(later) * lowest.var(), 1e-300)
    in_blocks = lowest.mean() > 0.05 and (alike > _IN_BLOCKS or (alike > 0.3 and slope + 2 * error < 0.75))
    rising, moving = np.count_nonzero(steps > 0), np.count_nonzero(steps)
    one_way = moving >= 20 and max(rising, moving - rising) > _ONE_WAY * moving
    # Seasonal series that share a trend turn often too.
    is_trend = any(_is_series(values, residuals.follows, strict=True) for values in numeric)
    if not (in_blocks or one_way or (not is_trend and _follows_places(model.training_rows("diagnostics")))):
        return None
    name = model.design.formula.response.text
    remedy = (
        f"give {option('ar1', 'estimate')}" if model.likelihood.has_pearson_scores else "add a term for it"
    )
    return Note(
        "grouped_by_outcome",
        f"The rows seem to be sorted or grouped by {name}, which makes neighbours' residuals alike. That "
        "does the fit no harm, but it hides any real correlation. To check for that, put the rows in the "
        f"order in which they were collected. If this is that order, {name} drifts with time: {remedy}.",
    )


def _is_monotone(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return bool((steps > 0).any() != (steps < 0).any())


def _is_series(values: np.ndarray, follows: np.ndarray, strict: bool = False) -> bool:
    """Independent values turn at two rows in three, a random walk at one in two, and a time never.

    Their successive steps also have the correlation −½. That is the `strict` sign, which blocks would upset.
    """
    steps, pairs = np.diff(values), follows[1:-1] & follows[2:]
    first, products = steps[:-1][pairs], (steps[:-1] * steps[1:])[pairs]
    if np.count_nonzero(first) <= len(first) / 2:
        # A time that several rows share only ever advances. So does a site's number, but seldom.
        return bool(np.count_nonzero(first) > len(first) / 20) and _is_monotone(values)
    if strict:
        return bool(products.sum() > -0.4 * (first @ first))
    return bool(np.count_nonzero(products < 0) < 0.55 * np.count_nonzero(products))


def _slope(y: np.ndarray, x: np.ndarray) -> tuple[float, float]:
    """Through the origin, with its standard error."""
    if not (size := x @ x):
        return 0.0, np.inf
    slope = x @ y / size
    return float(slope), float(np.linalg.norm(x * (y - slope * x)) / size)


def _follows_places(rows: Rows) -> bool:
    """Whether the response's ranks follow the rows' order, overall or within a predictor's long runs."""
    rows = rows.take(spread(len(rows), _CHECKED_ROWS))
    if len(np.unique(rows.y)) <= 10:
        # Ties would be ranked by their places.
        return False
    for values in (np.zeros(len(rows)), *rows.values.values()):
        run = np.cumsum(np.diff(values, prepend=values[0]) != 0)
        counts = np.bincount(run)
        centre = (np.cumsum(counts) - (counts + 1) / 2)[run]
        places, ranks = np.arange(len(rows)) - centre, np.argsort(np.lexsort([rows.y, run])) - centre
        if 10 * len(counts) <= len(rows) and abs(places @ ranks) > _SORTED * (places @ places):
            return True
    return False
