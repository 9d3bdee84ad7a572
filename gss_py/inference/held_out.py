"""Cross-validation of a whole model: each fold is scored by a fit, made afresh, to the other rows."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import log_softmax, logsumexp

from gss_py.columns.queries import Query
from gss_py.columns.sampling import canonical_order
from gss_py.data import Dropped, Rows, Training
from gss_py.data.structure import CLUSTER, PLACE, SOURCE, TIME
from gss_py.errors import FitError, GssError, marked, option, warn
from gss_py.fitting.regression import fit_model
from gss_py.fitting.sandwiches import with_sandwich
from gss_py.formula import Formula
from gss_py.inference.intervals import Request, intervals
from gss_py.likelihoods.covariance import in_sequence
from gss_py.notes import Note
from gss_py.posterior.model import Model
from gss_py.posterior.prediction import predictors
from gss_py.progress import progress

MOST_FOLDS = 100
# In standard deviations between levels. They are close, since a response may be far less uncertain.
_NODES = np.linspace(-6, 6, 301)


def dealt(rows: Rows, count: int, seed: int) -> np.ndarray:
    """Each row's fold. Dependent rows stay together, since one would give the other's error away."""
    rng, folds = np.random.default_rng(seed), np.empty(len(rows), dtype=np.intp)
    if CLUSTER in rows.structure:
        distinct, clusters = np.unique(rows.structure[CLUSTER], return_inverse=True)
        folds = rng.permutation(len(distinct))[clusters] % count
    elif TIME in rows.structure:
        folds[in_sequence(rows)] = np.arange(len(rows)) * count // len(rows)
    else:
        # Rows with neighbouring responses go to different folds, so that each has its share of rare ones.
        order = rng.permutation(canonical_order(rows))
        order = order[np.argsort(rows.y[order], kind="stable")]
        deals = rng.permuted(np.tile(np.arange(count), (len(rows) // count + 1, 1)), axis=1)
        folds[order] = deals.ravel()[: len(rows)]
    if (filled := len(np.unique(folds))) < count:
        raise FitError(f"{option('folds', count)} is more than the {filled} rows or clusters. Give fewer.")
    return folds


def cross_validation(model: Model, rows: Rows, folds: np.ndarray, labels: pd.Index) -> pd.DataFrame:
    """`folds` are positions in `labels`."""
    if model.imposed.listed:
        raise FitError(
            "cross_validate() refits the model, and a fit does not keep its constraints=. State them with "
            "shape= or bounds=, or fit each fold yourself."
        )
    if model.is_sampled:
        warn(
            Note(
                "validated_on_sample",
                f"The folds come from a sample of {len(rows):,} of the {model.n:,} rows, so the scores "
                "are those of a fit to fewer rows, and a little pessimistic.",
            )
        )
    scores = []
    for fold in progress(range(len(labels)), "Folds"):
        training, held = _split(model, rows, folds == fold)
        try:
            refit = fit_model(
                _estimable(model.design.formula, training), training, model.options, budget=model.budget
            )
        except GssError as error:
            raise type(error)(
                f"The model cannot be fitted without fold {labels.tolist()[fold]!r}. {marked(error)}"
            ) from None
        scores.append({"rows": len(held), **_scores(with_sandwich(refit), held, rows)})
    return pd.DataFrame(scores, labels)


def _estimable(formula: Formula, training: Training) -> Formula:
    """Without the terms of gaps that only the held-out rows have."""
    lost = {v for v in formula.variables if v.gaps_of and len(training.schema.variables[v.text].levels) < 2}
    return (
        formula.with_terms(term for term in formula.terms if lost.isdisjoint(term.variables))
        if lost
        else formula
    )


def _split(model: Model, rows: Rows, out: np.ndarray) -> tuple[Training, Rows]:
    """Levels that only the held-out rows have are unseen, and are predicted for the population."""
    schema, values = model.design.schema, dict(rows.values)
    scales = dict(schema.variables)
    for text, scale in scales.items():
        if scale.kind == "factor":
            codes = values[text].astype(np.intp)
            seen = np.isin(np.arange(len(scale.levels)), codes[~out])
            values[text] = np.where(seen, np.cumsum(seen) - 1.0, -1.0)[codes]
            scales[text] = replace(scale, levels=tuple(np.array(scale.levels, dtype=object)[seen]))
    rows = replace(rows, values=values)
    kept, held = rows.take(~out), rows.take(out)
    if (root := model.errors.root_at(kept)) is not None:
        kept = replace(kept, structure={**kept.structure, PLACE: np.arange(len(kept), dtype=float)})
        mean_variance = np.vdot(root, root) / len(root)
        held = replace(held, structure={}, weights=mean_variance / model.errors.variance(held))
    if SOURCE in rows.structure and not np.isin(held.structure[SOURCE], kept.structure[SOURCE]).all():
        raise FitError(
            f"A fold holds every row of a level of {model.options.variance_by}, whose variance the other "
            "rows cannot tell. Give other folds."
        )
    schema = replace(schema, variables=scales)
    return Training(kept, schema, Dropped(len(kept), 0, 0, {}), covariance_root=root), held


def _scores(model: Model, held: Rows, every: Rows) -> dict[str, float]:
    family, whole = model.likelihood, Query.of(model.design)
    eta, scale = predictors(model, held), model.sigma**2
    # A row's error has the variance of its source, and is scored apart from its neighbours'.
    alone = (
        replace(held, weights=1 / model.errors.variance(held)) if not model.errors.is_independent else held
    )
    scores = family.scores(alone, eta, scale, every)
    if model.design.random and {"rmse", "log_loss"} <= scores.keys():
        scores["log_loss"] = -_over_new_levels(model, alone, eta).mean()
    if "rmse" in scores and "auc" not in scores:
        query = replace(whole, on_response=not family.is_least_squares)
        lower, upper = intervals(model, query, held, Request("observation"))[:, 2:].T
        scores["coverage"] = float(np.mean((lower <= held.y) & (held.y <= upper)))
    return scores


def _over_new_levels(model: Model, rows: Rows, eta: np.ndarray) -> np.ndarray:
    """Each response's log density, with the random effects of an unseen level integrated out, (n,)."""
    between, scale = model.variances.between_levels(rows, model.design.terms_of(0))[0], model.sigma**2
    nodes = _NODES if np.any(between) else np.zeros(1)
    step = np.outer(np.sqrt(scale * between), np.eye(eta.shape[1])[0])
    logs = np.array([model.likelihood.log_density(rows, eta + node * step, scale) for node in nodes])
    return logsumexp(logs + log_softmax(-(nodes**2) / 2)[:, None], axis=0)
