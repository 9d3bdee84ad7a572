"""The held-out gain of a term, against real refits, and selection among pairs."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from budgets import fit_within
from dense import Dense, Spline
from dense_sandwich import held_out_squares
from simulate import card, curve, ignore_notes, predictors

import gss_py as gss
from gss_py.budget import Budget
from gss_py.inference import hypotheses
from gss_py.inference.gain import Gains

pytestmark = ignore_notes


def gain_of_last(fit):
    terms = range(len(fit.terms))
    return Gains(hypotheses.Tester(fit._model)).of(terms[-1:], terms)


@pytest.mark.parametrize(("weights", "clusters"), [(None, None), ("w", None), ("w", "c")])
def test_against_real_refits_at_fixed_smoothing(weights, clusters):
    data = card(70, 2, interaction=0, noise=0.5).assign(c=np.arange(70) // 4)
    options = {"weights": weights, "clusters": clusters, "solver": "exact", "average": "domain"}
    errors = []
    for names in (["x2"], ["x2", "x1"]):
        terms = {f"s({name})": [Spline(data, name)] for name in names}
        fit = gss.ssanova("y ~ " + " + ".join(terms), data, **options)
        dense = Dense(terms, data, weights).at(fit.subspaces().theta)
        errors.append(held_out_squares(dense, data.c if clusters else data.index))
    assert gain_of_last(fit) == pytest.approx(1 - errors[1] / errors[0], abs=0.005)


def test_a_family_gains_in_deviance():
    data = predictors(120, 1)
    data["y"] = np.random.default_rng(0).poisson(np.exp(2 + 0.15 * data.z + 0.5 * data.x1))
    family, deviances = sm.families.Poisson(), []
    for X in (sm.add_constant(data[names]).to_numpy() for names in (["x1"], ["x1", "z"])):
        fits = (sm.GLM(np.delete(data.y, i), np.delete(X, i, 0), family).fit() for i in range(120))
        deviances.append(
            family.deviance(data.y, np.exp([x @ f.params for x, f in zip(X, fits, strict=True)]))
        )
    gain = gain_of_last(gss.ssanova("y ~ x1 + z", data, family="poisson"))
    assert gain == pytest.approx(1 - deviances[1] / deviances[0], abs=0.02)


def test_summing_up_most_rows_changes_little():
    data, formula = card(1000, 1), "y ~ s(x2) + s(x1)"
    summed = gain_of_last(fit_within(Budget(flipped_rows=100), formula, data))
    assert summed == pytest.approx(gain_of_last(gss.ssanova(formula, data)), abs=0.003)


def test_a_clusters_own_level_is_no_gain_on_new_clusters():
    data = curve(200, 1).assign(c=pd.Categorical(np.arange(200) // 10))
    data["y"] += np.repeat(np.random.default_rng(0).normal(size=20), 10) - data.truth + data.z
    assert gain_of_last(gss.ssanova("y ~ z + c", data)) > 0.8
    assert abs(gain_of_last(gss.ssanova("y ~ z + c", data, clusters="c"))) < 0.1


def test_selection_shows_the_gain():
    selection = gss.select("y ~ (s(x1) + s(x2))**2 + x3", card(300, 3))
    gains = selection.table.set_index("term").gain
    assert gains["ti(x1, x2)"] > 0.2 and gains["x3"] < 0.01 and np.isnan(gains["s(x1)"])
    assert "held-out gain" in repr(selection)


def test_a_pair_is_not_kept_for_four_extreme_rows():
    data = curve(300, 4)
    data.loc[:3, ["x1", "x2"]] = [[0, 0], [1, 1], [0, 1], [1, 0]]
    data["y"] = data.x1 + data.x2 + 0.3 * data.e + np.append([4, 4, -4, -4], np.zeros(296))
    formula = "y ~ (s(x1) + s(x2))**2"
    assert "ti(x1, x2)" in gss.select(formula, data, robust=False).terms
    assert "ti(x1, x2)" not in gss.select(formula, data).terms
