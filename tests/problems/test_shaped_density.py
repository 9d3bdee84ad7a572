"""Monotone and unimodal densities."""

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import trapezoid
from simulate import codes, ignore_notes

import gss_py as gss

pytestmark = ignore_notes


def shaped(x, shape, **options):
    return gss.density(f'~ s(x, shape="{shape}")', {"x": x}, **options)


def signs_of_slope(estimate, low, high):
    steps = np.diff(estimate.logpdf(np.linspace(low, high, 20_001)))
    signs = np.sign(steps[np.abs(steps) > 1e-8])
    return signs[np.diff(signs, prepend=0) != 0].tolist()


@pytest.mark.parametrize(
    ("law", "shape", "signs"),
    [
        (stats.halfnorm(), "decreasing", [-1]),
        (stats.lomax(1.5), "decreasing", [-1]),
        (stats.beta(3, 1), "increasing", [1]),
        (stats.t(2), "unimodal", [1, -1]),
    ],
)
def test_the_shape_holds_into_the_tails_and_the_estimate_is_near_the_truth(law, shape, signs):
    x = law.rvs(1000, random_state=0)
    estimate, grid = shaped(x, shape), law.ppf(np.linspace(0.001, 0.999, 4000))
    low, high = np.clip(estimate.domain, x.min() - np.ptp(x), x.max() + np.ptp(x))
    assert signs_of_slope(estimate, low, high) == signs
    assert np.abs(estimate.cdf(grid) - law.cdf(grid)).max() < 0.04
    assert trapezoid(estimate.pdf(grid), grid) == pytest.approx(np.ptp(estimate.cdf(grid)), abs=2e-3)
    assert not estimate.notes


def test_a_bump_is_flattened_as_by_grenanders_estimate():
    """Where a monotone constraint binds, the likelihood pools the sample into one height."""
    rng = np.random.default_rng(0)
    x = np.concatenate([rng.uniform(0, 1, 2000), rng.uniform(1, 2, 3000), rng.uniform(2, 4, 1000)])
    estimate = shaped(x, "decreasing", domain=(0, 4))
    assert estimate.pdf([0.3, 1, 1.6, 3]) == pytest.approx([5 / 12] * 3 + [1 / 12], rel=0.08)
    assert "constraints_contradicted" in codes(estimate)


def test_two_humps_become_one_with_a_note_and_are_saved(tmp_path):
    x = np.random.default_rng(0).normal(size=600) + 5 * (np.arange(600) < 200)
    shaped(x, "unimodal").save(tmp_path / "density.gss")
    loaded = gss.load(tmp_path / "density.gss")
    assert signs_of_slope(gss.density(x), -2, 7) == [1, -1, 1, -1]
    assert signs_of_slope(loaded, -15, 20) == [1, -1]
    assert "constraints_contradicted" in codes(loaded)
    assert "held to be unimodal" in loaded.report()
    assert loaded.interval([0, 3]).eval("0 < lower < fit < upper").all()


def test_a_true_shape_is_not_contradicted_by_a_small_sample():
    samples = (stats.uniform.rvs(size=60, random_state=seed) for seed in range(4))
    assert not any(shaped(x, "increasing").notes for x in samples)


def test_shapes_that_a_density_cannot_have_are_refused():
    x = np.random.default_rng(0).exponential(size=50)
    with pytest.raises(gss.DataError, match="needs an end"):
        shaped(x, "decreasing", domain=(-np.inf, None))
    with pytest.raises(gss.FormulaError, match="unimodal"):
        shaped(x, "convex")
    with pytest.raises(gss.DataError, match="predictors of a regression"):
        gss.density(x, missing="keep")
