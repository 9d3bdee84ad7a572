"""Breaks in a function or in its derivatives (Wahba 6.1)."""

from math import factorial

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import make_smoothing_spline
from simulate import SOLVERS, assert_close, ignore_notes, observed, predictors

import gss_py as gss

pytestmark = ignore_notes


def broken(order, n=300, seed=0, size=0.7, noise=0.1):
    d = predictors(n, seed).assign(x=lambda d: 20 + 10 * d.x1)
    step = np.where(d.x >= 24, (d.x - 24) ** order / factorial(order), 0)
    return observed(d.assign(step=step), np.sin(d.x / 2) + size * step, noise)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("order", [0, 1, 2])
def test_the_size_is_that_of_the_partial_spline(order, solver):
    """With S the cubic smoother and t the break's column, the size is t′(I − S)y / t′(I − S)t."""
    data = broken(order, 60).sort_values("x")
    rough = data.step - make_smoothing_spline(data.x, data.step, lam=60 * 1e-4 * 10**3)(data.x)
    formula = f"y ~ s(x, domain=(20, 30)) + jump(x, at=24, order={order})"
    fit = gss.ssanova(formula, data, smoothing=1e-4, solver=solver)
    row = fit.coefficients.loc["jump(x)"]
    assert row.estimate == pytest.approx(rough @ data.y / (rough @ data.step), rel=1e-6)
    assert row.se == pytest.approx(fit.sigma / np.sqrt(rough @ data.step), rel=1e-6)


@pytest.mark.parametrize("order", [0, 1, 2])
def test_the_size_is_the_step_in_the_derivative_in_the_users_units(order):
    data, formula = broken(order), "y ~ s(x, m=3) + jump(x, at={}, order=" + f"{order})"
    fit = gss.ssanova(formula.format(24), data)
    size = fit.coefficients.estimate["jump(x)"]
    before, after = fit.predict({"x": [24 - 1e-9, 24]}, derivative={"x": order})
    assert after - before == pytest.approx(size, rel=1e-5)
    scaled = gss.ssanova(formula.format(1_024_000), data.assign(x=1000 * data.x + 1e6))
    assert scaled.coefficients.estimate["jump(x)"] * 1000**order == pytest.approx(size, rel=1e-4)


def test_the_interval_covers_the_size():
    formula = "y ~ s(x) + jump(x, at=24)"
    rows = [gss.ssanova(formula, broken(0, 160, seed)).coefficients.loc["jump(x)"] for seed in range(60)]
    assert sum(row.lower < 0.7 < row.upper for row in rows) >= 53
    assert max(row.upper - row.lower for row in rows) < 0.5


def test_a_break_on_a_date_has_a_slope_per_day():
    data = broken(1)
    data["when"] = pd.Timestamp("2020-02-29") + pd.to_timedelta(data.x, unit="D")
    dated = gss.ssanova("y ~ s(when) + jump(when, at='2020-03-24', order=1)", data).coefficients
    plain = gss.ssanova("y ~ s(x) + jump(x, at=24, order=1)", data).coefficients
    assert_close(dated.loc["jump(when)"], plain.loc["jump(x)"], 1e-6)


def test_selection_keeps_the_break_that_is_real():
    formula, data = "y ~ s(x) + jump(x, at=24) + jump(x, at=27) + jump(x, at=24, order=1)", broken(0)
    tests = gss.ssanova(formula, data).anova(draws=999).GML
    assert tests["jump(x, at=24)"] < 0.01 < tests["jump(x, at=27)"]
    assert gss.select(formula, data).fit.formula == "y ~ s(x) + jump(x, at=24)"


def test_a_break_may_vary_with_another_variable():
    data = broken(0)
    data["y"] += data.step * np.sin(2 * np.pi * data.x2)
    fit = gss.ssanova("y ~ s(x) + jump(x, at=24)*s(x2)", data)
    before, after = (fit.predict({"x": [x, x], "x2": [0.25, 0.75]}) for x in (24 - 1e-9, 24))
    assert_close(after - before, [1.7, -0.3], 0.08)


@pytest.mark.parametrize(
    ("term", "reason"),
    [
        ("jump(x, at=31)", "data on both sides"),
        ("jump(x, at=2)", "data on both sides"),
        ("jump(x, at='2020-01-01')", "not a finite number"),
        ("jump(g, at=1)", "g is a factor"),
        ("jump(x, at=24) + I(x >= 24)", "collinear"),
    ],
)
def test_bad_input(term, reason):
    with pytest.raises(gss.GssError, match=reason):
        gss.ssanova(f"y ~ s(x) + {term}", broken(0))
