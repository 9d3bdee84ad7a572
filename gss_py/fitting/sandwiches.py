"""The pass that gives a fit its sandwich covariance, and the notes on its clusters."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from gss_py.data.structure import CLUSTER
from gss_py.engine.problem import joined_roots, triangle
from gss_py.engine.scatter import Scatter, least_p_value
from gss_py.engine.solution import Solution
from gss_py.errors import option
from gss_py.fitting.scattering import WorkingRows
from gss_py.notes import Note
from gss_py.posterior.model import Model
from gss_py.posterior.sandwich import SandwichPosterior

FEW_CLUSTERS = 30


def _meats(fit: Solution, sigma: float, factor: float, scatter: Scatter) -> tuple[np.ndarray, np.ndarray]:
    left_out, unseen = scatter.restored(fit, 1.0)
    plain = factor * scatter.residuals(fit.coefficients)
    meat, jackknife = (
        triangle(np.vstack([scatter.scores(own), sigma * unseen])) for own in (plain, left_out)
    )
    return meat, jackknife


def _joined_meats(
    first: tuple[np.ndarray, ...], second: tuple[np.ndarray, ...]
) -> tuple[np.ndarray, np.ndarray]:
    return joined_roots(first[0], second[0]), joined_roots(first[1], second[1])


def _confounded(model: Model, name: str, clusters: int) -> Iterator[Note]:
    """Factors whose levels are the clusters themselves."""
    rows, design = model.training_rows("clusters"), model.design
    for term, component in enumerate(design.components):
        text, *others = (variable.text for variable in design.variables([term]))
        if others or len(design.schema.variables[text].levels) != clusters:
            continue
        if len(np.unique(rows.structure[CLUSTER] * clusters + rows.values[text])) == clusters:
            yield Note(
                "term_is_clusters",
                f"Each level of {component.label} is one cluster of {name}, so its effects cannot be told "
                "from errors that a cluster shares. Its test says nothing, and selection will drop it unless "
                f"it is in {option('keep')}. To test it, fit without {option('clusters')}.",
            )


def with_sandwich(model: Model) -> Model:
    """The same fit with the covariance that its options ask for."""
    if model.options.vcov == "model":
        return model
    posterior, n, name = model.posterior, model.n, model.options.clusters
    units = len(np.unique(model.training_rows("clusters").structure[CLUSTER])) if name else n
    factor = units / (units - 1) * (model.problem.n - 1) / max(posterior.residual_df, 1.0)
    sigma = max(model.sigma, 1e-140)
    meat, jackknife = WorkingRows.at_fit(model).total(
        model, partial(_meats, posterior.solution, sigma, factor**0.5), _joined_meats
    )
    jackknife *= (1 - 1 / units) ** 0.5
    model = replace(
        model,
        posterior=SandwichPosterior(
            model.design, model.basis, posterior.solution, meat / sigma, jackknife / sigma, units
        ),
    )
    model = model.with_notes(_confounded(model, name, units) if name else ())
    if not name or units >= FEW_CLUSTERS:
        return model
    floor = f" No test of a term can give a p-value below {least_p_value(units):.2g}." * (units <= 10)
    text = (
        f"{name} has only {units} clusters, so the standard errors are themselves uncertain. Limits and "
        "p-values allow for that, but only roughly, and can miss real effects. Report them with that "
        f"caution, or cluster by a finer unit if errors are independent between those.{floor}"
    )
    return model.with_notes([Note("few_clusters", text)])
