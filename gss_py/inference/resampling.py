"""Data simulated from a fit, on the reduced problem, so that the cost does not grow with n.

For a family or an estimated covariance that is only right for large n. On fewer rows, responses are drawn
for the rows themselves, and everything is estimated again.
"""

from collections.abc import Iterator

import numpy as np

from gss_py.columns.queries import Query
from gss_py.engine.solution import Solution
from gss_py.errors import FitError, keyword, option
from gss_py.fitting.refits import Refitter
from gss_py.posterior.model import Model
from gss_py.posterior.prediction import predict
from gss_py.progress import progress


def responses(
    mean: np.ndarray, sigma: float, n: int, draws: int, seed: int, task: str
) -> Iterator[np.ndarray]:
    """Last columns for a problem `with_spare_row`, as if n rows had been drawn around `mean` and reduced."""
    rng, seen = np.random.default_rng(seed), min(len(mean) - 1, n)
    for _ in progress(range(draws), task):
        noise = np.zeros(len(mean))
        noise[:seen] = rng.standard_normal(seen)
        noise[-1] = np.sqrt(2 * rng.standard_gamma((n - seen) / 2))
        yield mean + sigma * noise


def refuse_beyond_basis(model: Model, task: str) -> None:
    if model.posterior.outruns_basis:
        raise FitError(
            f"{task} works on a finite basis, and this exact curve, with {model.edf:,.0f} degrees of "
            "freedom, is too rough for one. Use more smoothing, or plain intervals."
        )


def refits(model: Model, draws: int, seed: int, task: str) -> Iterator[tuple[Solution, float]]:
    """Fits, with their σ̂, to data simulated from the model. θ is chosen again by the model's own rule."""
    if model.interpolates:
        raise FitError(
            f"{task} simulates noise, and with {option('smoothing', 0)} the model has none. Leave "
            f"{keyword('smoothing')} out."
        )
    refuse_beyond_basis(model, task)
    rows, likelihood = model.rows, model.likelihood
    few = rows is not None and model.n <= model.budget.simulated_rows and not model.is_sampled
    if few and rows and not model.options.has_known_errors and likelihood.has_law(rows.weights):
        refitter, rng = Refitter(model), np.random.default_rng(seed)
        eta = predict(model, Query.of(model.design), refitter.rows)[:, None]
        for _ in progress(range(draws), task):
            solution = refitter.with_response(
                likelihood.draw(rng, refitter.rows, eta, model.sigma**2)
            ).solution
            yield solution, model.criterion.sigma(solution)
        return
    problem, tuning = model.problem.with_spare_row(), model.tuning
    for response in responses(
        problem.fitted(model.posterior.coefficients), model.sigma, model.n, draws, seed, task
    ):
        problem = problem.with_response(response)
        solution = tuning.choose(problem, model.theta).solution
        yield solution, tuning.criterion.sigma(solution)
