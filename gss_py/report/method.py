"""The account of the data and the method, with what is needed to repeat a fit."""

import platform
from collections.abc import Mapping, Sequence
from dataclasses import fields
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd

from gss_py._version import __version__
from gss_py.errors import listing
from gss_py.inference.overview.data import ranges
from gss_py.likelihoods import Likelihood
from gss_py.likelihoods.spelling import is_usual, spelt
from gss_py.options import Options
from gss_py.posterior.model import Model
from gss_py.report.numbers import NOTHING, position
from gss_py.report.prose import code
from gss_py.report.scales import response_name, success_and_failure
from gss_py.report.tables import ReportTable, TableColumn


def variables(model: Model) -> ReportTable:
    names: list[str] = []
    records = []
    for axis, median in ranges(model):
        levels, kind = axis.scale.levels, str(axis.scale.kind)
        if axis.is_factor:
            kind = f"{'ordered ' * axis.scale.ordered}factor, {len(levels):,} levels"
            values = listing(levels, 6)
        else:
            values = (
                f"{position(axis, axis.low)} to {position(axis, axis.high)}" if axis.is_known else NOTHING
            )
        is_response = not names and model.rows is not None
        if is_response and (outcomes := model.design.schema.outcomes):
            two = f"{outcomes[0]} (failure) and {outcomes[1]} (success)"
            values, median = two if success_and_failure(model) else listing(outcomes, 10), np.nan
        names.append(response_name(model) if is_response else axis.name)
        records.append(
            (
                "response" if is_response else kind,
                values,
                NOTHING if np.isnan(median) else position(axis, median),
            )
        )
    frame = pd.DataFrame(records, pd.Index(names, name="variable"), ["kind", "range", "median"])
    if model.rows is None:
        return ReportTable(
            "variables", frame, [TableColumn("kind", "Kind"), TableColumn("range", "Range drawn")]
        )
    return ReportTable("variables", frame, [TableColumn(key, key.capitalize()) for key in frame.columns])


def chosen(model: Model) -> str:
    """The options that the data chose, as a sentence."""
    found = [
        f"{name} = {value:.3g} for {code(label)}"
        for label, options in model.design.chosen().items()
        for name, value in options.items()
    ]
    return f"The data also chose {listing(found, len(found))}." if found else ""


def call(function: str, formula: str, model: Model, leading: Mapping[str, Any] | None = None) -> str:
    """The Python that makes this model from `data`. Arrays and functions appear as names to be supplied."""
    arguments = {name: _literal(value) for name, value in (leading or {}).items()}
    for item in fields(Options):
        value = getattr(model.options, item.name)
        if item.name in arguments:
            continue
        if item.name == "method" or isinstance(value, np.ndarray) or value != item.default:
            arguments[item.name] = item.name if isinstance(value, np.ndarray) else _literal(value)
    if model.options.covariance:
        arguments["covariance"] = "covariance"
    if model.imposed.listed:
        arguments["constraints"] = "constraints"
    if has_array_of_weights(model):
        arguments["weights"] = "weights"
    if model.design.formula.context:
        arguments["context"] = (
            f"{{{', '.join(f'{name!r}: {name}' for name in model.design.formula.context)}}}"
        )
    lines = [repr(formula), "data", *(f"{name}={value}" for name, value in arguments.items())]
    return f"gss.{function}(\n" + "".join(f"    {line},\n" for line in lines) + ")"


def has_array_of_weights(model: Model) -> bool:
    """The trials of cbind() are weights too, but the formula supplies them."""
    return (
        model.observed.weighted and model.options.weights is None and not model.design.formula.response.counts
    )


def imports(models: Sequence[Model]) -> str:
    """Those that the models' `call` needs."""
    named = all(is_usual(model.options.family) for model in models)
    return "import statsmodels.api as sm\n" * (not named) + "import gss_py as gss"


def _literal(value: Any) -> str:
    if isinstance(value, Likelihood):
        return spelt(value)
    if isinstance(value, tuple):
        return repr(tuple(end if np.isfinite(end) else None for end in value))
    if isinstance(value, Mapping):
        return f"{{{', '.join(f'{key!r}: {_literal(item)}' for key, item in value.items())}}}"
    return "float('inf')" if value == np.inf else repr(value)


def versions() -> str:
    libraries = [f"{name} {version(name)}" for name in ("numpy", "scipy", "pandas", "matplotlib")]
    return ", ".join([f"gss_py {__version__}", f"Python {platform.python_version()}", *libraries])
