"""Data simulated from a fit, on the reduced problem, so that the cost does not grow with n.

For a family or an estimated covariance that is only right for large n. On fewer rows, responses are drawn
for the rows themselves, and everything is estimated again.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from gss_py.engine.problem import Problem
from gss_py.engine.scatter import Scatter, root_of
from gss_py.engine.solution import Solution, solve
from gss_py.errors import FitError, keyword, option
from gss_py.fitting.refits import Refitter
from gss_py.fitting.scattering import WorkingRows, scatter_of
from gss_py.posterior.model import Model
from gss_py.posterior.prediction import predictors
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


def _reduced(problem: Problem, products: np.ndarray, squares: float) -> np.ndarray:
    """Errors with this X′ε and ‖ε‖², as the last column of a problem `with_spare_row`."""
    noise = problem.reducer @ products
    noise[-1] = np.sqrt(max(squares - noise @ noise, 1e-6 * squares))
    return noise


def flipped_responses(
    problem: Problem,
    fit: Solution,
    scatter: Scatter,
    factor: float,
    draws: int,
    seed: int,
    task: str,
    sigma: float = 0.0,
) -> Iterator[np.ndarray]:
    """As `responses`, by the wild bootstrap: the residuals, times `factor`, with a random sign for each unit.

    `fit` may use only the leading columns of the `problem` and its `scatter`. If it uses all, the errors
    that it absorbs entirely can be drawn too: they are normal, with this `sigma`.
    """
    own, rng = scatter.on(np.arange(fit.problem.width)), np.random.default_rng(seed)
    plain, (restored, unseen) = own.residuals(fit.coefficients), own.restored(fit, 0.5)
    # By size, so that the signs depend neither on the clusters' labels nor on the order of many rows.
    sizes = scatter.sums(restored**2)
    order = np.argsort((sizes / sizes.max(initial=1e-300)).astype(np.float32), kind="stable")
    scores, mean = scatter.scores(restored)[order], fit.problem.fitted(fit.coefficients)
    others = max(fit.rss - plain @ plain, 0.0) * problem.n / max(fit.residual_df, 1.0)
    normal = scatter.rest
    if sigma and len(unseen):
        normal = np.vstack([normal, sigma * root_of(unseen.T @ unseen)])
        others += sigma**2 * len(unseen)
    for _ in progress(range(draws), task):
        products = rng.choice([-1.0, 1.0], len(scores)) @ scores
        products += rng.standard_normal(len(normal)) @ normal
        yield mean + factor * _reduced(problem, products, restored @ restored + others)


def resampled_responses(
    problem: Problem, fit: Solution, scatter: Scatter, draws: int, seed: int, task: str
) -> Iterator[np.ndarray]:
    """As `responses`, with errors drawn from the residuals (Wahba 5.2). `scatter` has all the rows."""
    (restored, _), rng = scatter.restored(fit, 0.5), np.random.default_rng(seed)
    # A row that is fitted exactly has no residual to give.
    pool, mean = restored[restored != 0] if restored.any() else restored, problem.fitted(fit.coefficients)
    pool -= pool.mean()
    for _ in progress(range(draws), task):
        errors = rng.choice(pool, len(restored))
        yield mean + _reduced(problem, errors @ scatter.rows[:, :-1], errors @ errors)


def redrawn_effects(model: Model, draws: int, seed: int) -> np.ndarray | float:
    """What other levels would add to the coefficients of refits, which all have these levels' effects."""
    subspaces = [b for item in model.design.random for b in item.subspaces]
    if not subspaces:
        return 0.0
    problem, rng = model.problem, np.random.default_rng([seed, 1])
    pulls = rng.standard_normal((len(problem.owner), draws)) * np.isin(problem.owner, subspaces)[:, None]
    return model.sigma * model.posterior.solution.covariance_times(np.zeros((draws, problem.width)), pulls)


def refuse_eliminated(model: Model, task: str, remedy: str) -> None:
    for term in model.design.eliminated:
        raise FitError(
            f"{task} is not available beside {model.design.components[term].label}, whose effects are many "
            f"or correlated. {remedy}."
        )


def refuse_beyond_basis(model: Model, task: str) -> None:
    if model.posterior.outruns_basis:
        raise FitError(
            f"{task} works on a finite basis, and this exact curve, with {model.edf:,.0f} degrees of "
            "freedom, is too rough for one. Use more smoothing, or plain intervals."
        )


def _refuse_to_simulate(model: Model, task: str) -> None:
    if model.interpolates:
        raise FitError(
            f"{task} simulates noise, and with {option('smoothing', 0)} the model has none. Leave "
            f"{keyword('smoothing')} out."
        )
    refuse_beyond_basis(model, task)


def residual_refits(model: Model, draws: int, seed: int, task: str) -> Iterator[tuple[Solution, float]]:
    """As `refits`, with errors made from the whitened residuals.

    They are drawn with replacement, or flipped in place if the fit does not take its errors to be alike.
    On many rows the sums of drawn residuals are normal, and are drawn as such.
    """
    _refuse_to_simulate(model, task)
    refuse_eliminated(model, "Resampling the residuals", f"Use {option('kind', 'bootstrap')}")
    fit, problem = model.posterior.solution, model.problem.with_spare_row()
    # The residuals of several predictors cannot stand in for each other.
    # Beside a baseline, a residual's law depends too much on its row to be moved to another.
    alike = model.options.vcov == "model" and model.design.predictors == 1 and model.likelihood.has_intercept
    if alike and model.n > model.budget.flipped_rows:
        sigma = (fit.rss / max(fit.residual_df, 1.0)) ** 0.5
        drawn = responses(problem.fitted(fit.coefficients), sigma, problem.n, draws, seed, task)
        return _refitted(model, problem, drawn)
    scatter = model.observed.scatter
    if scatter is None or (alike and len(scatter.rows) < model.n):
        scatter = scatter_of(model, WorkingRows.at_fit(model), fit, fit.coefficients)
    fit = solve(problem, model.theta)
    if alike:
        return _refitted(model, problem, resampled_responses(problem, fit, scatter, draws, seed, task))
    drawn = flipped_responses(problem, fit, scatter, 1.0, draws, seed, task, model.sigma)
    return _refitted(model, problem, drawn)


def refits(model: Model, draws: int, seed: int, task: str) -> Iterator[tuple[Solution, float]]:
    """Fits, with their σ̂, to data simulated from the model. θ is chosen again by the model's own rule."""
    _refuse_to_simulate(model, task)
    rows, likelihood = model.rows, model.likelihood
    few = rows is not None and model.n <= model.budget.simulated_rows and not model.is_sampled
    # The reduced problem's errors include new effects for every level, if those were eliminated.
    few &= not model.design.eliminated
    is_joint = likelihood.is_least_squares or model.errors.is_independent
    if few and rows and is_joint and not model.options.has_known_errors and likelihood.has_law(rows.weights):
        refitter, rng = Refitter(model), np.random.default_rng(seed)
        eta = predictors(model, refitter.rows)
        for _ in progress(range(draws), task):
            solution = refitter.with_response(
                likelihood.draw(rng, refitter.rows, eta, model.sigma**2)
            ).solution
            yield solution, model.criterion.sigma(solution)
        return
    problem = model.problem.with_spare_row()
    mean = problem.fitted(model.posterior.coefficients)
    yield from _refitted(model, problem, responses(mean, model.sigma, problem.n, draws, seed, task))


def _refitted(
    model: Model, problem: Problem, drawn: Iterable[np.ndarray]
) -> Iterator[tuple[Solution, float]]:
    tuning = model.tuning
    for response in drawn:
        problem = problem.with_response(response)
        solution = tuning.choose(problem, model.theta).solution
        yield solution, tuning.criterion.sigma(solution)
