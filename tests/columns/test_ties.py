"""Products over tied predictors, against the same products of the columns built in full."""

import numpy as np
import pandas as pd
import pytest
from budgets import UNSKETCHED, fit_within

import gss_py as gss
from gss_py.budget import Budget
from gss_py.columns.points import PointValues
from gss_py.likelihoods import Expansion

pytestmark = pytest.mark.filterwarnings("ignore::gss_py.GssWarning")


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(0), 24_000
    data = pd.DataFrame(
        {
            "a": rng.lognormal(size=n).round(1),
            "b": rng.integers(30, size=n),
            "fine": rng.integers(3000, size=n),
            "free": rng.uniform(size=n),
            "g": rng.choice(list("abcdefgh"), n),
            "w": rng.gamma(2, size=n),
        }
    )
    eta = np.log1p(data.a) * np.sin(data.b / 5) + np.sin(data.fine / 400) + data.free**2 - 1
    return data.assign(y=eta + rng.normal(size=n), event=1.0 * (rng.logistic(size=n) < eta))


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ s(a) + s(b) + ti(a, b) + s(fine) + g + offset(free)",
        "y ~ 0 + g + s(b, period=7, by=g) + s(a) + s(free) + a:free",
    ],
)
def test_products_are_those_of_the_full_columns(data, formula):
    model = gss.ssanova(formula, data, weights="w")._model
    columns, rows, coefficients = (
        PointValues(model.design, model.basis),
        model.rows,
        model.posterior.coefficients,
    )
    assert columns.shares_work(rows)
    whole = columns.whitened(rows, Expansion.of_responses(rows))
    lengths = np.linalg.norm(whole, axis=0)
    gram = columns.gram(rows, Expansion.of_responses(rows))
    np.testing.assert_allclose((gram - whole.T @ whole) / np.outer(lengths, lengths), 0, atol=1e-12)
    np.testing.assert_allclose(
        columns.ties(rows).times(coefficients, rows), columns.block(rows) @ coefficients, atol=1e-10
    )


@pytest.mark.parametrize("budget", [Budget(), Budget(planning_rows=5000)])
def test_a_family_is_fitted_as_without_them(data, budget, monkeypatch):
    formula = "event ~ s(a) + s(b) + ti(a, b) + s(fine) + g"
    shared = fit_within(budget, formula, data, family="binomial")
    monkeypatch.setattr(PointValues, "ties", lambda *_: None)
    plain = fit_within(UNSKETCHED, formula, data, family="binomial").interval(data[:500], scale="link")
    assert (abs(shared.predict(data[:500], scale="link") - plain.fit) / plain.se).max() < 0.25


def test_untied_predictors_share_nothing(data):
    model = gss.ssanova("y ~ s(free) + s(w)", data)._model
    assert not PointValues(model.design, model.basis).shares_work(model.rows)
