"""The criteria that leave rows out, and so must hold them all."""

import numpy as np

from gss_py.budget import Budget
from gss_py.columns.base import Columns
from gss_py.engine.criteria import Criterion
from gss_py.engine.problem import condense
from gss_py.engine.validation import KFold, LeaveOneOut
from gss_py.errors import FitError, option
from gss_py.fitting.passes.base import RowPass
from gss_py.likelihoods import Expansion
from gss_py.options import Options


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
    count = options.folds or min(10, n)
    if count > n:
        raise FitError(
            f"{option('folds', count)} is more than the {n} rows. Give fewer, or use "
            f"{option('method', 'loocv')}."
        )
    # The rows come sorted, so each run of `count` neighbours is dealt out one to a fold.
    deals = np.random.default_rng(0).permuted(np.tile(np.arange(count), (n // count + 1, 1)), axis=1)
    masks, training = [deals.ravel()[:n] == fold for fold in range(count)], []
    for mask in masks:
        if (rest := n - int(mask.sum())) >= size:
            training.append(condense(whitened.__getitem__, [~mask], size, columns.ranks, rest, rows.by_qr)[0])
        if rest < size or (training[-1].separation() < 1e-10).any():
            raise FitError(
                f"{option('method', 'kfold')} cannot estimate the unpenalised terms without one of its "
                f"folds: some level or value is too rare. Use {option('method', 'gcv')}."
            )
    return KFold(held_out=tuple(whitened[mask] for mask in masks), training=tuple(training))
