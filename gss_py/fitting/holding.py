"""The θ that the user holds with smoothing=, and the reach of df=."""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from gss_py.columns.design import Design
from gss_py.data import Rows
from gss_py.engine.solution import FEATURES_LIMIT
from gss_py.errors import FitError, FormulaError, keyword, listing, option, suggestion
from gss_py.options import Options


def fixed_theta(design: Design, rows: Rows, options: Options, n: int) -> np.ndarray:
    """θ = 1/(n·smoothing) where the user holds it, and NaN where it is to be estimated."""
    ratios = _fixed_ratios(design, options)
    if not options.interpolates:
        return 1 / (n * ratios)
    if not np.isin(ratios, [0, np.inf]).all():
        raise FitError(
            f"{option('smoothing', 0)} interpolates, which leaves nothing for other smoothed terms to fit. "
            "Give 0 for all of them, or a small positive number."
        )
    at, weights = design.locations(rows), rows.all_weights
    largest = max(weights @ at.variance(subspace, {}, {}, {}) for subspace in design.subspaces)
    return np.where(ratios == 0, FEATURES_LIMIT / largest, 0.0)


def _fixed_ratios(design: Design, options: Options) -> np.ndarray:
    labels, smoothing = design.subspace_labels, options.smoothing
    ratios = np.full(len(labels), np.nan)
    if not isinstance(smoothing, Mapping):
        if smoothing is not None and not labels:
            raise FitError(
                f"{option('smoothing')} has nothing to act on: the formula has no penalised term. Leave it "
                "out."
            )
        ratios[:] = np.nan if smoothing is None else smoothing
        return ratios
    if isinstance(smoothing, defaultdict):
        # Selection's: another model's subspaces by their labels, and one value for the rest.
        return np.array([smoothing[label] for label in labels], dtype=float)
    squeezed = {label.replace(" ", ""): [b] for b, label in enumerate(labels)}
    for label, value in smoothing.items():
        chosen = squeezed.get(label.replace(" ", ""))
        if chosen is None:
            try:
                chosen = design.parts(design.find(label))[1]
            except FormulaError:
                chosen = []
        if not chosen:
            raise FitError(
                f"{keyword('smoothing')} names {label!r}, which is not a penalised term or "
                f"subspace.{suggestion(label, labels)} The subspaces are {listing(labels, 8) or 'none'}."
            )
        ratios[chosen] = value
    return ratios


def refuse_unreachable(design: Design, options: Options, fixed: np.ndarray, n: int) -> None:
    if options.df is None:
        return
    if not np.isnan(fixed).any():
        raise FitError(
            f"{option('df', options.df, 'g')} needs a penalised term whose smoothing is not fixed. Leave "
            "out one of them."
        )
    if not design.null_size <= options.df < n:
        raise FitError(
            f"{option('df', options.df, 'g')} is out of reach: it must be at least {design.null_size}, the "
            f"number of unpenalised columns with the intercept, and below the {n} rows."
        )
