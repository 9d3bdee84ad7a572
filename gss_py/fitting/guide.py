"""The two least-squares fits that guide a quantile: one of the response, and one of its errors' size."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gss_py.columns.queries import Query
from gss_py.data import Rows
from gss_py.formula import Formula
from gss_py.likelihoods.location import winsorised
from gss_py.likelihoods.quantile import GUIDE, LOCAL_SCALE, CheckLoss
from gss_py.posterior.model import Model
from gss_py.posterior.prediction import predict

# The share of each tail that may be wild. A narrow peak of the response should stay within the rest.
_TAIL = 0.02
# Errors count as at least this share of their mean size, and the scale stays within this ratio of its median.
_LEAST_ERROR, _WIDEST_RATIO = 0.02, 30.0


def guided(
    family: CheckLoss, formula: Formula, rows: Rows, fit: Callable[[Formula, Rows], Model]
) -> tuple[CheckLoss, Rows]:
    """The calibrated loss, and the rows with the guide's quantile and scale."""
    family.refuse_rows(rows, formula.response.text)
    roots, offset = np.sqrt(rows.all_weights), 0.0 if rows.offset is None else rows.offset
    first = fit(formula, replace(rows, response=offset + winsorised(rows.y - offset, _TAIL)))
    centre = predict(first, Query.of(first.design), rows)
    errors = (rows.y - centre) * roots * np.sqrt(first.n / max(first.posterior.residual_df, 1.0))
    sizes = np.abs(winsorised(errors, _TAIL))
    least = max(_LEAST_ERROR * sizes.mean(), 1e-7 * roots.mean() * np.ptp(winsorised(rows.y)))
    logs = replace(rows, response=np.log(sizes + least), weights=None, offset=None)
    # The scale's errors pass into the quantile, where those of an interaction would look like one.
    mains = {variable for term in formula.terms if len(term.margins) == 1 for variable in term.variables}
    terms = tuple(
        term for term in formula.terms if len(term.margins) == 1 or not mains.issuperset(term.variables)
    )
    second = fit(replace(formula, terms=terms, intercept=True, offsets=()), logs)
    logs_fitted = predict(second, Query.of(second.design), logs)
    middle = np.median(logs_fitted)
    # The unpenalised columns follow noise too, so they are shrunk as James and Stein would.
    noise = (second.design.null_size - 1) * second.sigma**2 / second.n
    kept = max(1 - noise / max(logs_fitted.var(), 1e-300), 0.0)
    scale = np.exp(middle) * np.exp(kept * (logs_fitted - middle)).clip(1 / _WIDEST_RATIO, _WIDEST_RATIO)
    family, quantile = family.calibrated(errors / scale, first.edf)
    found = {GUIDE: centre + quantile * scale / roots, LOCAL_SCALE: scale / roots}
    return family, replace(rows, structure={**rows.structure, **found})
