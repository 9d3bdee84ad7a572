"""Data simulated from a fit, on the reduced problem, so that the cost does not grow with n."""

from collections.abc import Iterator

import numpy as np

from gss_py.engine.problem import Problem
from gss_py.engine.solution import Solution
from gss_py.errors import FitError
from gss_py.model.fitted import Model
from gss_py.progress import progress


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
    problem, tuning = with_spare_row(model.problem), model.tuning
    mean = problem.root[:, :-1] @ model.solution.coefficients
    for response in responses(mean, model.sigma, model.n, draws, seed, task):
        problem = problem.with_response(response)
        solution = tuning.choose(problem, model.theta).solution
        yield solution, tuning.criterion.sigma(solution)
