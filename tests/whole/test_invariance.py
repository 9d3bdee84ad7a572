"""What must not change a fit: units, origins, the order of rows and terms, and the scale of the weights."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from simulate import CARD, SOLVERS, assert_close, card, curve, ignore_notes

import gss_py as gss

pytestmark = ignore_notes


def on_a_binary_grid(data):
    """Values that survive the addition of 1.7e9 exactly, so that any change is the fit's own."""
    return data.assign(**{name: np.round(data[name] * 2**20) / 2**20 for name in ("x1", "x2", "z", "y")})


DATA = on_a_binary_grid(card(80, seed=4, interaction=0.8, noise=0.7))


def results(fit, unit=1.0, origin=0.0):
    table = fit.interval().sort_index()
    return (table.fit - origin) / unit, table.se / abs(unit), fit.anova(draws=199).fillna(1).sort_index()


def assert_same(found, expected):
    assert_close(found[0], expected[0], 1e-4)
    assert_close(found[1], expected[1], 1e-3)
    np.testing.assert_allclose(found[2], expected[2], rtol=1e-2, atol=1e-9)


@cache
def baseline(method="gml", solver="lowrank", weights=None):
    return results(gss.ssanova(CARD, DATA, method=method, solver=solver, weights=weights))


@pytest.mark.parametrize(("unit", "origin"), [(1e-8, 0), (1e8, 0), (1, 1.7e9), (-1, 0)])
@pytest.mark.parametrize("column", ["x1", "z", "y"])
def test_units_and_origin(column, unit, origin):
    method, solver = ("gcv", "exact") if origin or (column, unit) == ("y", 1e-8) else ("gml", "lowrank")
    fit = gss.ssanova(
        CARD, DATA.assign(**{column: DATA[column] * unit + origin}), method=method, solver=solver
    )
    assert_same(results(fit, *((unit, origin) if column == "y" else ())), baseline(method, solver))


@settings(max_examples=6)
@given(
    powers=st.lists(st.floats(-8, 8), min_size=4, max_size=4),
    shift=st.floats(-1e3, 1e3),
    order=st.permutations(range(len(DATA))),
    method=st.sampled_from(["gml", "gcv"]),
)
@pytest.mark.slow
def test_everything_at_once(powers, shift, order, method):
    units = dict(zip(["x1", "x2", "y", "w"], 10.0 ** np.array(powers), strict=True))
    changed = DATA.assign(**{name: (DATA[name] + shift * (name != "w")) * u for name, u in units.items()})
    fit = gss.ssanova(CARD, changed.iloc[order], method=method, weights="w")
    assert_same(results(fit, units["y"], shift * units["y"]), baseline(method, weights="w"))


@pytest.mark.parametrize("method", ["gml", "loocv", "kfold"])
def test_the_order_of_tied_rows(method):
    data = DATA.round({"x1": 1, "x2": 1})
    first, second = (
        gss.ssanova("y ~ s(x1) + s(x2)", d, method=method)
        for d in (data, data.sample(frac=1, random_state=0))
    )
    assert_close(second.fitted.sort_index(), first.fitted, 1e-12)


def test_the_order_of_terms_and_margins():
    fit = gss.ssanova("y ~ lin(z) + ti(x2, x1) + s(x2) + s(x1)", DATA)
    assert_same(results(fit), baseline())


def test_a_subsampled_large_fit_ignores_order_and_units():
    data = on_a_binary_grid(curve(45_000, noise=1))
    changed = data.assign(x1=data.x1 + 1.7e9, y=1e-8 * data.y).sample(frac=1, random_state=0)
    first, second = (gss.ssanova("y ~ s(x1)", d) for d in (data, changed))
    assert_close(1e8 * second.fitted.sort_index(), first.fitted, 1e-5)
    assert second.edf == pytest.approx(first.edf, rel=1e-4)


def test_sigma_is_the_error_at_weight_one():
    first, second = (gss.ssanova(CARD, DATA, weights=DATA.w * factor) for factor in (1, 100))
    assert second.sigma == pytest.approx(10 * first.sigma, rel=1e-5)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_zero_weight_is_a_deleted_row(solver):
    extreme = [DATA.x1.idxmax(), DATA.x2.idxmin(), 7]
    zeroed = gss.ssanova(
        CARD, DATA.assign(w=DATA.w.mask(DATA.index.isin(extreme), 0)), weights="w", solver=solver
    )
    deleted = gss.ssanova(CARD, DATA.drop(extreme), weights="w", solver=solver)
    assert (zeroed.nobs, zeroed.ndropped) == (77, 3)
    assert_close(zeroed.interval(), deleted.interval(), 1e-12)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("options", [{}, {"method": "gcv"}, {"weights": "w"}, {"df": 14}], ids=str)
def test_passing_smoothing_back_reproduces_the_fit(options, solver):
    fit = gss.ssanova(CARD, DATA, solver=solver, **options)
    again = gss.ssanova(CARD, DATA, solver=solver, **{**options, "df": None}, smoothing=fit.smoothing)
    assert_close(again.interval(), fit.interval(), 1e-9)
    assert again.score == pytest.approx(fit.score, rel=1e-9)


def test_adding_an_unpenalised_function_moves_only_the_parametric_part():
    plane = 40 * DATA.x1 * DATA.x2 - 7 * DATA.z + 100
    first, second = (gss.ssanova(CARD, d) for d in (DATA, DATA.assign(y=DATA.y + plane)))
    assert_close(second.residuals, first.residuals, 1e-5)


def test_nothing_random_is_global_and_the_data_are_untouched():
    data, before = DATA.copy(), np.random.get_state()[1].copy()  # noqa: NPY002
    first, second = (gss.ssanova(CARD, data).test("ti(x1, x2)") for _ in range(2))
    assert first.equals(second)
    assert data.equals(DATA)
    assert (np.random.get_state()[1] == before).all()  # noqa: NPY002
