"""Submodels of a fit whose random effects were eliminated, each with those effects' covariances found afresh.

A mean slope that the null model lacks is taken up by the variance of the levels' slopes. That bounds its
score, and so allows for few levels much as Student's t does.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gss_py.columns.grouped import adjusted
from gss_py.engine.problem import Problem, triangle
from gss_py.engine.scatter import Scatter
from gss_py.engine.variances import LEAST_RATIO, GroupedFit, VarianceSearch, level_weights
from gss_py.fitting.scattering import WorkingRows, scatter_of
from gss_py.fitting.working import Point
from gss_py.posterior.grouped import GroupedPosterior
from gss_py.posterior.model import Model


class VarianceRefitter:
    """It needs no rows. A family keeps the weights of the whole fit."""

    def __init__(self, model: Model, known_sigma: float | None) -> None:
        assert isinstance(model.posterior, GroupedPosterior)
        self.model, self.posterior, self.known_sigma = model, model.posterior, known_sigma

    def fit(self, null: Sequence[int], subspaces: Sequence[int], dropped: Sequence[int] = ()) -> GroupedFit:
        """By REML, with these columns of T and these subspaces, and without the `dropped` random terms."""
        problem, whole = self.model.problem, self.posterior.elimination
        ranks = [problem.ranks[b] for b in subspaces]
        free = [item.term not in dropped for item, _ in self.posterior.grouped.owners]
        roots = (
            root * is_free if root.any() or not is_free else np.eye(len(root)) * (LEAST_RATIO / weight) ** 0.5
            for root, is_free, weight in zip(whole.roots, free, level_weights(whole), strict=True)
        )
        products = whole.products.on(problem.columns(null, subspaces), len(null), ranks)
        search = VarianceSearch(free, np.full(len(ranks), np.nan), self.known_sigma, 1e-3)
        start = replace(whole, products=products, roots=tuple(roots))
        return search.descend(search.at(start, self.model.gml_solution.theta[list(subspaces)]))

    def under_null(
        self, null: Sequence[int], subspaces: Sequence[int], robust: bool
    ) -> tuple[Problem, np.ndarray, Scatter | None]:
        """The whole problem at a submodel's covariances, that model's θ, and a scatter if it is `robust`."""
        model, fit = self.model, self.fit(null, subspaces)
        elimination = replace(self.posterior.elimination, roots=fit.elimination.roots)
        if not robust:
            return elimination.problem, fit.solution.theta, None
        scatter, solution = model.observed.scatter, fit.solution
        if model.has_data:
            coefficients = np.zeros(model.problem.width)
            coefficients[model.problem.columns(null, subspaces)] = solution.coefficients
            point = Point(adjusted(self.posterior.columns, elimination), self.posterior.coefficients)
            scatter = scatter_of(model, WorkingRows(model.likelihood, point), solution, coefficients)
        assert scatter is not None
        # The effects absorb a share of each row's error, and their own prior is a normal part of the scores.
        absorbed = sum(
            own.positions.size - np.einsum("kii", elimination.covariances(own.positions)).sum()
            for own in elimination.batches
        )
        left = max(1 - absorbed / model.n, 1e-6)
        sigma = self.known_sigma or (solution.penalised_rss / (model.n - len(null))) ** 0.5
        rest = np.vstack([scatter.rest * left**-0.5, sigma * triangle(elimination.slopes[:, :-1])])
        return elimination.problem, solution.theta, Scatter(scatter.rows * left**-0.25, scatter.sizes, rest)
