"""A barrier against separation leaves the other rows alone, and a limit on size acts before any work."""

import numpy as np
import pandas as pd
import pytest
from budgets import fit_within
from simulate import curve, ignore_notes

import gss_py as gss
from gss_py.budget import Budget
from gss_py.fitting.passes.base import RowPass

pytestmark = ignore_notes


def groups(family, means, wave=0.5):
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"g": np.repeat(["edge", "low", "high"], 40), "x": rng.uniform(size=120)})
    mean = np.repeat(means, 40)
    if family == "binomial":
        return data.assign(y=rng.binomial(1, mean))
    return data.assign(y=rng.poisson(mean * np.exp(wave * np.sin(6 * data.x))))


@pytest.mark.parametrize("formula", ["y ~ g", "y ~ g + s(x)"])
@pytest.mark.parametrize(
    ("family", "means"),
    [("poisson", [0, 2, 5000]), ("binomial", [0, 0.1, 0.7]), ("binomial", [1, 0.1, 0.7])],
    ids=str,
)
def test_the_other_groups_keep_their_score_equations(family, means, formula):
    data = groups(family, means, 0.5 * ("s(x)" in formula))
    fit = gss.ssanova(formula, data, family=family)
    assert "separation" in fit._model.search.safeguards
    fitted, observed = fit.fitted.groupby(data.g).sum(), data.y.groupby(data.g).sum()
    np.testing.assert_allclose(fitted[["low", "high"]], observed[["low", "high"]], rtol=1e-3)
    assert abs(fitted["edge"] - observed["edge"]) < 0.1


@pytest.mark.parametrize(("family", "means"), [("poisson", [1, 2, 5000]), ("binomial", [0.5, 0.1, 0.7])])
def test_nothing_is_recorded_without_separation(family, means):
    assert gss.ssanova("y ~ g + s(x)", groups(family, means), family=family)._model.search.safeguards == ()


def test_empty_bins_do_not_inflate_the_others():
    counts, edges = np.histogram(np.random.default_rng(0).normal(size=100_000), 120, (-15, 15))
    data = pd.DataFrame({"x": (edges[1:] + edges[:-1]) / 2, "y": counts})
    fitted = gss.ssanova("y ~ s(x)", data, family="poisson").fitted
    tails, beyond = data.x.abs().between(3, 5), data.x.abs() > 6
    assert fitted.sum() == pytest.approx(100_000, abs=1)
    assert fitted[tails].sum() == pytest.approx(data.y[tails].sum(), rel=0.1)
    assert fitted[beyond].sum() < 0.5


@pytest.mark.parametrize("formula", ["y ~ g + z + x2", "y ~ s(x1) + s(x2)"])
def test_too_many_cells_for_loocv_are_refused_before_any_pass(formula, monkeypatch):
    def begin(*arguments):
        raise AssertionError("a pass was made")

    monkeypatch.setattr(RowPass, "begin", begin)
    with pytest.raises(gss.FitError, match="too many"):
        fit_within(Budget(validation_cells=1000), formula, curve(200), method="loocv")
    with pytest.raises(AssertionError, match="a pass was made"):
        gss.ssanova(formula, curve(200), method="loocv")
