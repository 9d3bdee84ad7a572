"""Data simulated from a fit, on the reduced problem, so that the cost does not grow with n.

For a family or an estimated covariance that is only right for large n. On fewer rows, responses are drawn
for the rows themselves, and everything is estimated again.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gss_py.engine.problem import Problem
from gss_py.engine.solution import Solution
from gss_py.errors import FitError
from gss_py.fitting.regression import reducer_of
from gss_py.fitting.solvers import choose
from gss_py.likelihoods.outcomes import draw, is_generative
from gss_py.posterior.model import Model
from gss_py.posterior.prediction import Query, predict
from gss_py.progress import progress

_FEW_ROWS = 5000


def with_spare_row(problem: Problem) -> Problem:
    """The problem with a last row of zeros, to carry the χ² remainder of the n − r unseen rows."""
    root = np.vstack([problem.root, np.zeros(problem.root.shape[1])])
    return Problem(root, problem.null_size, problem.ranks, problem.n)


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
    if model.outruns_basis:
        raise FitError(
            f"{task} works on a finite basis, and this exact curve, with {model.edf:,.0f} degrees of "
            "freedom, is too rough for one. Use more smoothing, or plain intervals."
        )


def refits(model: Model, draws: int, seed: int, task: str) -> Iterator[tuple[Solution, float]]:
    """Fits, with their σ̂, to data simulated from the model. θ is chosen again by the model's own rule."""
    if model.interpolates:
        raise FitError(
            f"{task} simulates noise, and with smoothing=0 the model has none. Leave smoothing out."
        )
    refuse_beyond_basis(model, task)
    rows = model.rows
    few = rows is not None and model.n <= _FEW_ROWS and not model.is_sampled
    if few and rows and not model.options.has_known_errors and is_generative(model.family, rows.weights):
        yield from _refits_of_rows(model, draws, seed, task)
        return
    problem, tuning = with_spare_row(model.problem), model.tuning
    mean = problem.root[:, :-1] @ model.solution.coefficients
    for response in responses(mean, model.sigma, model.n, draws, seed, task):
        problem = problem.with_response(response)
        solution = tuning.choose(problem, model.theta).solution
        yield solution, tuning.criterion.sigma(solution)


def _refits_of_rows(model: Model, draws: int, seed: int, task: str) -> Iterator[tuple[Solution, float]]:
    reducer, rng = reducer_of(model), np.random.default_rng(seed)
    rows = reducer.rows
    mean = model.family.mean(predict(model, Query.of(model.design), rows))
    weights = np.ones(len(rows)) if rows.weights is None else rows.weights
    # The copies below then share what the first pass keeps of the basis.
    reducer.problem(model.basis)
    for _ in progress(range(draws), task):
        if model.errors is None:
            response = draw(model.family, rng, mean, weights, model.sigma**2)
        else:
            response = mean + model.sigma * model.errors.draw(rng, rows)
        solution = choose(
            replace(reducer, rows=replace(rows, response=response)), model.basis, model.theta
        ).solution
        yield solution, model.criterion.sigma(solution)
