"""The engine on random arrays, against finite differences and direct linear algebra."""

from functools import cache

import numpy as np
import pytest
from scipy import stats
from scipy.linalg import null_space
from simulate import assert_close

from gss_py.engine.criteria import Gcv, Gml, UnbiasedRisk
from gss_py.engine.lines import Line
from gss_py.engine.problem import Problem, condense
from gss_py.engine.solution import ByFeatures, ByRows
from gss_py.engine.validation import KFold, LeaveOneOut
from gss_py.inference.quadratic_forms import chance_positive

N, M = 40, 3
THETA = np.array([0.7, 0.05, 3.0])
SHAPES = {"tall": (4, 6, 3), "wide": (20, 25, 12)}
FOLDS = [np.arange(N) % 4 == fold for fold in range(4)]

every_form = pytest.mark.parametrize("form", [ByFeatures, ByRows])
every_shape = pytest.mark.parametrize("shape", SHAPES)


@cache
def rows_of(shape):
    rng = np.random.default_rng(0)
    decay = np.concatenate([np.ones(M), *(1 / np.arange(1, k + 1) for k in SHAPES[shape])])
    X = rng.normal(size=(N, len(decay))) * decay
    return np.column_stack([X, X @ rng.normal(size=len(decay)) + rng.normal(size=N)])


def problem_of(shape, keep=slice(None)):
    rows = rows_of(shape)[keep].copy()
    return Problem.from_rows(rows, M, SHAPES[shape], len(rows))


def ridge(shape, theta, keep=slice(None)):
    """The coefficients, and their covariance over σ², from the normal equations."""
    X, y = rows_of(shape)[keep, :-1], rows_of(shape)[keep, -1]
    covariance = np.linalg.inv(X.T @ X + np.diag(np.append(np.zeros(M), 1 / np.repeat(theta, SHAPES[shape]))))
    return covariance @ X.T @ y, covariance


def criterion_of(name, shape):
    rows = rows_of(shape)
    return {
        "gml": Gml,
        "gcv": Gcv,
        "gcv 1.4": lambda: Gcv(1.4),
        "ubr": lambda: UnbiasedRisk(0.8, 1.2),
        "loocv": lambda: LeaveOneOut(rows=rows),
        "kfold": lambda: KFold(
            held_out=tuple(rows[fold] for fold in FOLDS),
            training=tuple(problem_of(shape, ~fold) for fold in FOLDS),
        ),
    }[name]()


@every_shape
@every_form
def test_solution_against_the_normal_equations(form, shape):
    solution, (coefficients, covariance) = form(problem_of(shape), THETA), ridge(shape, THETA)
    X, y = rows_of(shape)[:, :-1], rows_of(shape)[:, -1]
    rest = np.eye(N) - X @ covariance @ X.T
    Q, new = null_space(X[:, :M].T), np.random.default_rng(1).normal(size=(5, X.shape[1]))
    assert_close(solution.coefficients, coefficients, 1e-10)
    assert_close(solution.variance(new), np.diag(new @ covariance @ new.T), 1e-10)
    assert solution.rss == pytest.approx(y @ rest @ rest @ y)
    assert solution.penalised_rss == pytest.approx(y @ rest @ y)
    assert solution.log_det == pytest.approx(-np.linalg.slogdet(Q.T @ rest @ Q)[1])
    assert solution.residual_df == pytest.approx(np.trace(rest))
    assert solution.subspace_edf().sum() + M == pytest.approx(N - np.trace(rest))


@every_form
def test_posterior_draws_have_the_posterior_covariance(form):
    draws = form(problem_of("tall"), THETA).draw_errors(np.random.default_rng(0), 40_000)
    white = np.linalg.solve(np.linalg.cholesky(ridge("tall", THETA)[1]), draws)
    assert_close(white @ white.T / 40_000, np.eye(len(white)), 0.03)


@every_shape
@every_form
@pytest.mark.parametrize("name", ["gml", "gcv", "gcv 1.4", "ubr", "loocv", "kfold"])
def test_derivatives_against_finite_differences(name, form, shape, monkeypatch):
    monkeypatch.setattr("gss_py.engine.validation.solve", form)
    problem, criterion, h = problem_of(shape), criterion_of(name, shape), 1e-3

    def value(step):
        return criterion.value(form(problem, THETA * (1 + h * step)))

    axes, jet = np.eye(3), criterion.jet(form(problem, THETA))
    hessian = [[value(a + b) - value(a - b) - value(b - a) + value(-a - b) for a in axes] for b in axes]
    assert jet.value == pytest.approx(value(0))
    assert_close(jet.gradient, [(value(a) - value(-a)) / (2 * h) for a in axes], 1e-5)
    assert_close(jet.hessian, np.divide(hessian, 4 * h**2), 1e-4)


@every_shape
@every_form
@pytest.mark.parametrize("name", ["loocv", "kfold"])
def test_cross_validation_against_refitting(name, form, shape, monkeypatch):
    monkeypatch.setattr("gss_py.engine.validation.solve", form)
    rows, folds = rows_of(shape), FOLDS if name == "kfold" else np.eye(N, dtype=bool)
    errors = np.concatenate([rows[out, -1] - rows[out, :-1] @ ridge(shape, THETA, ~out)[0] for out in folds])
    assert criterion_of(name, shape).score(form(problem_of(shape), THETA)) == pytest.approx(
        np.mean(errors**2)
    )


@every_shape
@every_form
@pytest.mark.parametrize("name", ["gml", "gcv 1.4", "ubr"])
@pytest.mark.parametrize(
    ("start", "direction", "steps"),
    [(THETA, [0, 1, 0], [-0.05, -0.01, 0, 0.2, 1]), ([0, 0, 0], THETA, [0, 1e-3, 0.1, 1])],
    ids=["one subspace", "overall"],
)
def test_a_line_against_direct_solves(start, direction, steps, name, form, shape):
    problem, criterion = problem_of(shape), criterion_of(name, shape)
    start, direction = np.array(start, dtype=float), np.array(direction, dtype=float)
    columns = (problem.features * np.sqrt(direction)[problem.owner])[:, direction[problem.owner] > 0]
    values, complexity = Line.along(form(problem, start), columns).profile(criterion, np.array(steps))
    direct = [form(problem, start + step * direction) for step in steps]
    assert_close(values, [criterion.value(solution) for solution in direct], 1e-9)
    assert_close(complexity, [s.log_det if name == "gml" else s.residual_df for s in direct], 1e-9)


@pytest.mark.parametrize("careful", [False, True], ids=["Gram", "QR"])
def test_reduction_in_chunks_keeps_the_fit(careful):
    rows = rows_of("tall")
    problem, used_qr = condense(lambda fold: rows[fold], FOLDS, M, SHAPES["tall"], N, careful)
    assert used_qr == careful
    assert_close(problem.root.T @ problem.root, rows.T @ rows, 1e-12)
    assert_close(ByFeatures(problem, THETA).coefficients, ridge("tall", THETA)[0], 1e-10)


def test_tiny_residuals_survive_the_reduction():
    rows = rows_of("tall").copy()
    rows[:, -1] = rows[:, :M].sum(axis=1) + 1e-9 * rows[:, -1]
    problem, _ = condense(lambda fold: rows[fold], FOLDS, M, SHAPES["tall"], N)
    expected = 1e-18 * ByFeatures(problem_of("tall"), THETA).rss
    assert ByFeatures(problem, THETA).rss == pytest.approx(expected, rel=1e-5, abs=0)


def test_a_huge_theta_gives_least_squares():
    rows = rows_of("tall")
    solution = ByFeatures(problem_of("tall"), np.full(3, 1e18))
    assert_close(solution.coefficients, np.linalg.lstsq(rows[:, :-1], rows[:, -1], rcond=None)[0], 1e-10)
    assert solution.residual_df == pytest.approx(N - M - 13)


@pytest.mark.parametrize(
    "df", [(1, 1), (1, 5), (2, 30), (7, 3), (1, 10**6), (40, 10**4), (500, 500)], ids=str
)
def test_chance_positive_is_the_f_distribution(df):
    for chance in (1 - 1e-6, 0.99, 0.5, 0.05, 1e-4, 1e-10, 1e-30, 1e-60):
        share = stats.beta.ppf(chance, df[1] / 2, df[0] / 2)
        found = chance_positive(np.array([1.0, 1 - 1 / share]), np.array(df, dtype=float))
        assert found == pytest.approx(chance, rel=1e-5, abs=0)


def test_chance_positive_against_simulation():
    weights, df = np.append(1 / np.arange(1, 9) ** 2, 0) - 0.06, np.append(np.ones(8), 30)
    share = np.mean(np.random.default_rng(0).chisquare(df, (200_000, 9)) @ weights > 0)
    assert chance_positive(weights, df) == pytest.approx(share, abs=0.003)
    assert chance_positive(weights, df) + chance_positive(-weights, df) == pytest.approx(1, abs=1e-8)
    assert chance_positive(np.abs(weights), df) == 1
    assert 0 < chance_positive(-np.abs(weights), df) < 1e-200
