"""The criteria that leave rows out, and so must hold them all."""

import numpy as np

from gss_py.budget import Budget
from gss_py.columns.base import Columns
from gss_py.data import Rows
from gss_py.data.structure import FOLD
from gss_py.engine.criteria import Criterion
from gss_py.engine.problem import condense
from gss_py.engine.validation import KFold, LeaveOneOut
from gss_py.errors import FitError, option
from gss_py.fitting.passes.base import RowPass
from gss_py.likelihoods import Expansion
from gss_py.options import MOST_FOLDS, Options

_USUAL_FOLDS = 10


def refuse_too_many_cells(options: Options, n: int, width: int, budget: Budget) -> None:
    if options.leaves_rows_out and max(n, 4 * width) * width > budget.validation_cells:
        raise FitError(
            f"{option('method', options.method)} keeps all {n:,} rows of at least {width:,} columns in "
            f"memory, which is too many. Use {option('method', 'gcv')}, which estimates the same error."
        )


def validator(rows: RowPass, columns: Columns, options: Options) -> Criterion:
    n, size = len(rows.rows), columns.null_size
    refuse_too_many_cells(options, n, columns.width, rows.budget)
    whitened = columns.whitened(rows.rows, Expansion.of_responses(rows.rows))
    if options.method == "loocv":
        return LeaveOneOut(rows=whitened)
    folds = _folds(rows.rows, options.folds)
    masks, training = [folds == fold for fold in np.unique(folds)], []
    for mask in masks:
        if (rest := n - int(mask.sum())) >= size:
            training.append(condense(whitened.__getitem__, [~mask], size, columns.ranks, rest, rows.by_qr)[0])
        if rest < size or (training[-1].separation() < 1e-10).any():
            raise FitError(
                f"{option('method', 'kfold')} cannot estimate the unpenalised terms without one of its "
                f"folds: some level or value is too rare, or lies in one fold. Use {option('method', 'gcv')}."
            )
    return KFold(held_out=tuple(whitened[mask] for mask in masks), training=tuple(training))


def _folds(rows: Rows, given: int | str | None) -> np.ndarray:
    """Each row's fold. A column with too many levels to refit for each has them dealt out whole."""
    if isinstance(given, str):
        levels = rows.structure[FOLD].astype(np.intp)
        return levels if levels.max() < MOST_FOLDS else _dealt(levels.max() + 1, _USUAL_FOLDS)[levels]
    if given and given > len(rows):
        raise FitError(
            f"{option('folds', given)} is more than the {len(rows)} rows. Give fewer, or use "
            f"{option('method', 'loocv')}."
        )
    return _dealt(len(rows), given or min(_USUAL_FOLDS, len(rows)))


def _dealt(size: int, count: int) -> np.ndarray:
    """The items come sorted, so each run of `count` neighbours is dealt out one to a fold."""
    deals = np.random.default_rng(0).permuted(np.tile(np.arange(count), (size // count + 1, 1)), axis=1)
    return deals.ravel()[:size]
