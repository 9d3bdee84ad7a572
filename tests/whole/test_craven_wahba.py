"""A short run of the example that repeats Craven and Wahba's Table 1."""

import runpy
from pathlib import Path

import pytest


@pytest.mark.filterwarnings("ignore::gss_py.GssWarning")
@pytest.mark.slow
def test_gcv_is_efficient_and_beats_discrepancy():
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "craven_wahba.py"))
    medians = example["median_inefficiencies"](7)
    assert medians["GCV"].between(0.999, 1.5).all()
    assert medians["Discrepancy"].mean() > medians["GCV"].mean()
