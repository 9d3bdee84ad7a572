"""A few draws of the property test. benchmarks/combinations.py runs thousands."""

import pytest
from draws import FAMILIES, FIRST_JOINT, FIRST_LARGE, SOURCES, STAND_INS, draw
from invariants import CHECKS, run

WITHOUT_REPORT = [name for name in CHECKS if name != "check_report"]

NO_TEST = {"test": "cannot be tested under constraints"}
NO_BOOTSTRAP = {"bootstrap": "kind='bootstrap' is not available under constraints"}
NO_UNCONDITIONAL = {"unconditional": "unconditional=True is not available under constraints"}

# Each outcome is pinned: if any listed refusal would do, code that refused every df= would pass.
PASSES = [5, 7, 10, 11, 12, 13, 16, 18, 19, 20, 23, 25, 26, 28, 29, 30, 31, 32, 34, 35]
PASSES += [140, 234, 252, 255, 345, 360, *(FIRST_LARGE + k for k in (2, 3, 4, 5, 7))]
FIT_IS_REFUSED = {
    1: "method='loocv' is not available with covariance=",
    3: "ar1= needs all the rows in memory",
    4: "ar1= needs all the rows in memory",
    6: "bounds= needs the exact extremes",
    8: "solver='exact' needs all the rows in memory",
    9: "sigma= is for errors that are known",
    14: "solver='exact' needs all the rows in memory",
    15: "bounds= needs the exact extremes",
    21: "method='loocv' is not available with family inverse_gaussian",
    24: "bounds= cannot hold for every value of an offset",
    27: "method='discrepancy' is not available with family negative_binomial",
    33: "bounds= needs the exact extremes",
    38: "df= is out of reach",
    75: "bounds= needs the exact extremes",
}
CALLS_ARE_REFUSED = {
    0: NO_TEST | NO_UNCONDITIONAL,
    2: NO_TEST,
    17: NO_TEST | NO_BOOTSTRAP | NO_UNCONDITIONAL,
    22: NO_TEST | NO_BOOTSTRAP,
    56: {"observation": "Family cox predicts hazard ratios"},
    101: NO_TEST | NO_UNCONDITIONAL,
    174: {"unconditional": "allows for estimated smoothing, and this fit has none"},
    250: NO_TEST | NO_BOOTSTRAP | NO_UNCONDITIONAL,
    286: NO_TEST | NO_UNCONDITIONAL,
    521: {"observation": "Family quantile knows one quantile"},
    543: NO_TEST,
}
REFUSALS = {seed: {} for seed in PASSES} | CALLS_ARE_REFUSED
REFUSALS |= {seed: {"fit": words} for seed, words in FIT_IS_REFUSED.items()}


@pytest.mark.parametrize("seed", sorted(REFUSALS))
def test_a_model_keeps_its_invariants_or_is_refused_for_its_own_reason(seed, tmp_path):
    # Drawing a report takes longer than all the other checks together.
    refused = run(draw(seed), tmp_path, WITHOUT_REPORT if seed % 6 else CHECKS)
    assert refused.keys() == REFUSALS[seed].keys(), refused
    for call, words in REFUSALS[seed].items():
        assert words in refused[call]


@pytest.mark.slow
@pytest.mark.parametrize("seed", [16, 1, 2, 3, 44, 5, 14, 15])
def test_a_model_of_several_predictors_keeps_its_invariants(seed, tmp_path):
    assert "fit" not in run(draw(FIRST_JOINT + seed), tmp_path, WITHOUT_REPORT)


def test_the_models_that_are_fitted_use_every_family_source_and_main_option():
    cases = [draw(seed) for seed in [*PASSES, *CALLS_ARE_REFUSED]]
    assert {case.family for case in cases} == {"gaussian", *FAMILIES, *STAND_INS.values()}
    assert {case.source for case in cases} == set(SOURCES)
    options = {name for case in cases for name in case.options}
    assert options >= {"df", "smoothing", "weights", "ar1", "variance_by", "covariance", "bounds"}
    assert any(case.limits for case in cases)
    assert any("shape=" in case.formula for case in cases)
