"""Each predictor taken whole, and what the findings say of one whose terms are unclear one by one."""

import numpy as np
import pandas as pd
import pytest
from simulate import CARD, assert_close, card, ignore_notes, observed, predictors

import gss_py as gss
from gss_py.inference.effects.grids import Effects
from gss_py.report.findings import Narrative
from gss_py.report.prose import plain

pytestmark = ignore_notes
DATA = card(150, 1)


def findings_of(fit):
    effects = Effects(fit._model)
    narrative = Narrative(fit._overview, {term: effects.panels(term) for term in range(len(fit.terms))})
    return {label: finding for finding in narrative.all() for label in finding.labels}


@pytest.mark.parametrize("weights", [None, "w"])
def test_importance_is_the_variance_of_a_predictors_terms(weights):
    fit, w = gss.ssanova(CARD, DATA, weights=weights), DATA.w if weights else np.ones(150)
    terms = {"x1": ["s(x1)", "ti(x1, x2)"], "x2": ["s(x2)", "ti(x1, x2)"], "z": ["lin(z)"]}
    table = fit.variables()
    assert table.columns.tolist() == ["importance", "p_value"] and table.importance.is_monotonic_decreasing
    sizes = pd.Series({name: np.cov(fit.predict(terms=own), aweights=w) for name, own in terms.items()})
    assert_close(table.importance[sizes.index], sizes / sizes.sum(), 0.01)
    for name, own in terms.items():
        assert table.p_value[name] == fit.test(own).p_value["GML"]


def test_origins_units_and_order_do_not_matter():
    data = observed(DATA, DATA.z * (DATA.g == "b") + DATA.x1)
    moved = data.assign(z=1000 + 5 * data.z, y=7 - 1e4 * data.y).sample(frac=1, random_state=0)
    moved["g"] = pd.Categorical(moved.g, list("bdca"))
    first, second = (
        gss.ssanova("y ~ g * z + s(x1)", each, weights="w").variables() for each in (data, moved)
    )
    assert_close(second, first, 2e-3)


def test_a_square_is_seen_far_from_the_origin():
    data = observed(DATA, 0.4 * DATA.z**2)
    near, far = (
        gss.ssanova("y ~ z + I(z**2)", data.assign(z=data.z + origin)).variables() for origin in (0, 2000)
    )
    assert near.p_value["z"] < 0.01
    assert far.p_value["z"] == pytest.approx(near.p_value["z"], abs=1e-3)


def test_a_constrained_predictor_has_no_test_and_a_constant_no_rows():
    table = gss.ssanova("y ~ s(x1, shape='concave') + z", DATA).variables()
    assert np.isnan(table.p_value["x1"]) and table.p_value["z"] < 0.05
    assert gss.ssanova("y ~ 1", DATA).variables().empty


def test_a_file_without_rows_has_the_same_importances(tmp_path):
    fit = gss.ssanova("y ~ s(x1) + g", DATA.assign(y=DATA.y.abs().round()), family="poisson")
    fit.save(tmp_path / "fit.gss", rows=False)
    assert_close(gss.load(tmp_path / "fit.gss").variables().importance, fit.variables().importance, 1e-9)


def test_a_variable_that_acts_only_in_a_pair_has_indirect_evidence():
    data = predictors(200, 3)
    fit = gss.ssanova(CARD, observed(data, 12 * (data.x1 - data.x1.mean()) * (data.x2 - data.x2.mean())))
    findings = findings_of(fit)
    assert [findings[label].grade for label in ("s(x1)", "s(x2)", "lin(z)")] == ["indirect"] * 2 + ["none"]
    assert "Taken together" in plain(findings["s(x1)"].text)


def test_no_evidence_is_never_said_against_the_joint_test_or_that_of_linearity():
    indirect = 0
    for seed in range(10):
        data = predictors(80, seed)
        fit = gss.ssanova("y ~ s(x1) + x2 + I(x2**2)", observed(data, 0.4 * np.cos(7 * data.x1) + data.x2))
        findings, joint, tests = findings_of(fit), fit.variables().p_value, fit._overview.tests
        for label, name in zip(fit.terms, ["x1", "x2", "x2"], strict=True):
            if joint[name] <= 0.05 or tests.GML_parametric[label] <= 0.05:
                assert "no evidence" not in plain(findings[label].text).lower()
                indirect += findings[label].grade == "indirect"
    assert indirect >= 3
