"""A few draws of the property test. benchmarks/combinations.py runs thousands."""

import pytest
from draws import FIRST_LARGE, draw
from invariants import CHECKS, run

WITHOUT_REPORT = [name for name in CHECKS if name != "check_report"]


@pytest.mark.parametrize("seed", [*range(36), 543, FIRST_LARGE + 4, FIRST_LARGE + 7])
def test_a_model_keeps_its_invariants_or_is_refused_with_a_reason(seed, tmp_path):
    # Drawing a report takes longer than all the other checks together.
    run(draw(seed), tmp_path, WITHOUT_REPORT if seed % 6 else CHECKS)
