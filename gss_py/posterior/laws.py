"""The law of a new response at the fit: its quantiles, and the chance of each class."""

from typing import Any

import numpy as np

from gss_py.data import Rows
from gss_py.posterior.model import Model
from gss_py.posterior.prediction import predictors


def class_labels(model: Model) -> tuple[Any, ...]:
    """Empty unless the response is one of a few classes."""
    return model.design.schema.outcomes or model.likelihood.classes


def probabilities(model: Model, rows: Rows) -> np.ndarray:
    """(n, classes)."""
    return model.likelihood.probabilities(predictors(model, rows))


def quantiles(levels: np.ndarray, model: Model, rows: Rows) -> np.ndarray:
    """(n, levels)."""
    return model.likelihood.quantiles(rows, predictors(model, rows), model.sigma**2, levels)
