"""Requests that are too large or unsafe are refused before memory is taken, with what to do instead."""

import subprocess
import sys
import tracemalloc
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from simulate import curve, rms

import gss_py as gss

SMALL = curve(40)


@contextmanager
def within(megabytes):
    tracemalloc.start()
    try:
        yield
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < megabytes * 1e6


def wide(n, columns):
    values = np.random.default_rng(0).uniform(size=(n, columns + 1))
    return pd.DataFrame(values, columns=["y", *(f"v{j}" for j in range(columns))])


def smooths(count):
    return " + ".join(f"s(v{j})" for j in range(count))


def test_the_exact_solver_on_many_rows():
    data = curve(50_000)
    with within(60), pytest.raises(gss.FitError, match=r"50,000.*lowrank"):
        gss.ssanova("y ~ s(x1) + s(x2)", data, solver="exact")


@pytest.mark.parametrize("term", ["id", "s(id)", "C(x2)", "ti(x1, id)"])
def test_a_factor_with_very_many_levels(term):
    data = curve(100_000).assign(id=[f"p{i}" for i in range(100_000)])
    with within(100), pytest.raises(gss.GssError, match=r"100,000 .*Merge"):
        gss.ssanova(f"y ~ s(x1) + {term}", data)


@pytest.mark.parametrize("right", ["a * b", "s(a) * s(b)", "a + s(b) + a:s(b)"])
def test_a_product_of_large_factors(right):
    rng = np.random.default_rng(0)
    data = curve(20_000).assign(**{name: pd.Categorical(rng.integers(300, size=20_000)) for name in "ab"})
    with within(150), pytest.raises(gss.FitError, match=r"limit is .*Merge"):
        gss.ssanova(f"y ~ {right}", data)


@pytest.mark.parametrize(
    "right",
    [
        f"({smooths(40)})**4",
        "*".join(f"s(v{j})" for j in range(40)),
        f"te({', '.join(f'v{j}' for j in range(30))})",
        f"ti({', '.join(f'v{j}' for j in range(30))})",
        f"({smooths(40)})**2",
        f"({smooths(22)})**2",
    ],
    ids=["fourth power", "long product", "te", "ti", "780 pairs", "231 pairs"],
)
def test_a_formula_that_expands_too_far(right):
    data = wide(1000, 40)
    with within(100), pytest.raises(gss.GssError, match=r"select|order|fewer"):
        gss.ssanova(f"y ~ {right}", data)


@pytest.mark.parametrize(
    "right",
    [
        "(" * 5000 + "x1" + ")" * 5000,
        "s(" + "sin(" * 5000 + "x1" + ")" * 5001,
        "I(" + "-" * 5000 + "x1)",
        "I(" + "+".join(["x1"] * 5000) + ")",
    ],
    ids=["brackets", "calls", "signs", "sums"],
)
def test_absurd_nesting(right):
    with pytest.raises(gss.FormulaError, match=r"deep|nest") as caught:
        gss.ssanova(f"y ~ {right}", SMALL)
    assert len(str(caught.value)) < 1000


@pytest.mark.parametrize("term", ["s(x1, k=1000000000)", "poly(x1, 1000000000)", "s(x1, m=1000)"])
def test_absurd_sizes_in_a_term(term):
    with within(20), pytest.raises(gss.FormulaError, match=term[-4:-1]):
        gss.ssanova(f"y ~ {term}", SMALL)


@pytest.mark.parametrize(
    "expression",
    [
        "__import__('pathlib').Path('made').touch()",
        "open('made', 'w')",
        "np.save('made', x1)",
        "x1.tofile('made')",
        "x1.__class__.__name__()",
        "eval('x1')",
        "[x for x in x1]",
        "(lambda: x1)()",
    ],
)
@pytest.mark.parametrize("template", ["y ~ s({})", "y ~ {}", "I({}) ~ x2", "y ~ s(x2, k={})"])
def test_a_formula_cannot_run_code(expression, template, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(gss.FormulaError):
        gss.ssanova(template.format(expression), SMALL)
    assert list(tmp_path.iterdir()) == []


def test_the_callers_variables_are_not_searched():
    shift = 2.0
    with pytest.raises(gss.DataError, match="shift"):
        gss.ssanova("y ~ s(x1 + shift)", SMALL)
    assert gss.ssanova("y ~ s(x1 + shift)", SMALL, context={"shift": shift}).nobs == 40


def test_many_rows_never_make_a_whole_design_matrix():
    data = curve(300_000, noise=0.1)
    with within(100):
        fit = gss.ssanova("y ~ s(x1)", data)
        fitted = fit.fitted
    assert 8 * len(data) * fit.subspaces()["rank"].sum() > 100e6
    assert rms(fitted - data.truth) < 2e-3


@pytest.mark.slow
def test_importing_loads_no_heavy_library():
    code = "import sys, gss_py; print(*{'matplotlib', 'statsmodels', 'sklearn', 'dask'} & set(sys.modules))"
    home = Path(gss.__file__).parents[1]
    result = subprocess.run(
        [sys.executable, "-c", code], cwd=home, capture_output=True, text=True, check=True
    )
    assert result.stdout.split() == []
