"""Calls that need every random effect as a column still work where the fit eliminated them."""

import numpy as np
import pandas as pd
from budgets import fit_within

import gss_py as gss
from gss_py.budget import Budget


def test_they_answer_as_a_fit_without_elimination_does():
    rng, level = np.random.default_rng(0), np.arange(240) % 30
    x = rng.uniform(size=240)
    data = pd.DataFrame({"x": x, "g": [f"site {k}" for k in level]})
    data["y"] = np.sin(5 * x) + rng.normal(size=30)[level] / 2 + rng.normal(size=240) / 2
    formula = "y ~ s(x) + s(g)"
    eliminated, dense = fit_within(Budget(dense_effects=0), formula, data), gss.ssanova(formula, data)
    assert eliminated._model.design.eliminated and not dense._model.design.eliminated
    assert eliminated.coverage(draws=20) == dense.coverage(draws=20)
    pd.testing.assert_series_equal(eliminated.project("s(x)"), dense.project("s(x)"))
    pd.testing.assert_frame_equal(*(fit.test("s(g)", refit=True, draws=19) for fit in (eliminated, dense)))
