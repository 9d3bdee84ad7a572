"""Awkward frames and degenerate designs, through `ssanova` and `Fit.predict`."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from dense import Dense, Spline
from simulate import (
    CARD,
    SOLVERS,
    assert_agree,
    assert_close,
    card,
    curve,
    ignore_notes,
    observed,
    rms,
    warns_of,
)

import gss_py as gss

DATA = curve(100, seed=3).assign(y=lambda d: d.y + (d.g == "b"))
every_solver = pytest.mark.parametrize("solver", SOLVERS)


def doses(jitter=0.0):
    d = DATA.iloc[:50].assign(x1=np.repeat(np.arange(1.0, 11), 5))
    return observed(d, np.log(d.x1), 0.2).assign(x1=d.x1 + jitter * d.z)


def replicated(values):
    d = DATA.assign(x1=np.resize(np.linspace(0, 1, values), 100))
    return observed(d, np.sin(4 * d.x1), 0.3)


DESIGNS = {
    "doses": doses(),
    "broken ties": doses(1e-12),
    "nearly tied": doses(1e-7),
    "mostly zeros": DATA.assign(x1=DATA.x1.where(DATA.index >= 80, 0.0)).pipe(
        lambda d: observed(d, np.sin(5 * d.x1), 0.2)
    ),
    "far value": DATA.assign(x1=DATA.x1.mask(DATA.index == 9, 1000.0)),
    "3 values": replicated(3),
    "5 values": replicated(5),
    "8 rows": DATA.iloc[:8],
}
DEGENERATE = {
    "2 values": replicated(2),
    "linear": DATA.assign(y=2 - 3 * DATA.x1),
    "constant": DATA.assign(y=4.2),
    "zero": DATA.assign(y=0.0),
    "noiseless": DATA.assign(y=DATA.truth),
    "4 rows": DATA.iloc[:4],
    "copied rows": pd.concat([DATA.iloc[:30]] * 3),
    "wild response": DATA.assign(y=DATA.y.mask(DATA.index == 9, 1e9)),
}


def assert_usable(fit):
    """Every answer is finite, and in its range."""
    for options in ({}, {"kind": "observation"}, {"kind": "simultaneous", "draws": 200}, {"terms": "s(x1)"}):
        table = fit.interval(**options)
        assert np.isfinite(table).all(axis=None)
        assert ((table.lower <= table.fit) & (table.fit <= table.upper)).all()
    for table in (fit.coefficients, fit.components(), fit.subspaces().drop(columns="term")):
        assert np.isfinite(table).all(axis=None)
    assert fit.leverage.between(0, 1 + 1e-6).all()
    assert fit.leverage.sum() == pytest.approx(fit.edf, rel=1e-4)
    p_values = fit.anova(draws=99)[["LMP", "GCV", "GML"]]
    assert ((p_values > 0) & (p_values <= 1)).all(axis=None)
    assert "nan" not in str(fit.summary()).lower().split()


@pytest.mark.parametrize(
    "retype",
    [
        lambda d: d.astype({"g": object}),
        lambda d: d.astype({"g": "string"}),
        lambda d: d.astype({"g": "category"}),
        lambda d: d.assign(g=pd.Categorical(d.g, list("dzcab"))),
        lambda d: d.assign(g=pd.Categorical(d.g.map({"a": 7, "b": 1, "c": 30, "d": 4}))),
        lambda d: d.convert_dtypes(),
        lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
        lambda d: d.astype(object),
        lambda d: pl.DataFrame(d.to_dict("list")),
        lambda d: pl.DataFrame(d.to_dict("list")).with_columns(pl.col("g").cast(pl.Categorical)).lazy(),
        lambda d: {name: d[name].to_numpy() for name in d},
        lambda d: d.to_dict("list"),
    ],
)
@pytest.mark.parametrize("group", ["g", "s(g)", "(x1 | g)"])
@pytest.mark.filterwarnings("ignore:g has random effects", "ignore:The (variance|effects) of")
def test_every_type_of_column_gives_the_same_fit(retype, group):
    expected = gss.ssanova(f"y ~ s(x1) + {group}", DATA).interval()
    fit = gss.ssanova(f"y ~ s(x1) + {group}", retype(DATA))
    assert_close(fit.interval(), expected, 1e-6)
    assert_close(fit.predict(retype(DATA)), expected.fit, 1e-6)


@pytest.mark.parametrize("dtype", [bool, "boolean", object, "bool[pyarrow]"])
def test_booleans_are_a_factor(dtype):
    fit = gss.ssanova("y ~ s(x1) + b", DATA.assign(b=(DATA.g == "b").astype(dtype)))
    labelled = gss.ssanova("y ~ s(x1) + b", DATA.assign(b=np.where(DATA.g == "b", "yes", "no")))
    assert_close(fit.coefficients, labelled.coefficients, 1e-8)
    assert np.diff(fit.predict({"x1": 0.5, "b": [False, True]})) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("dtype", ["int8", "uint8", "Int64", "float16", "float32"])
def test_narrow_numbers_do_not_overflow(dtype):
    data = DATA.assign(x1=np.round(120 * DATA.x1), y=np.round(20 * DATA.y + 60), w=np.ceil(15 * DATA.w))
    narrow = data.astype(dict.fromkeys(["x1", "y", "w"], dtype))
    first, second = (gss.ssanova("y ~ s(x1) + I(x1 * x1) + g", d, weights="w") for d in (data, narrow))
    assert_close(second.interval(), first.interval(), 1e-12)


@pytest.mark.parametrize(
    "timed",
    [
        lambda hours: pd.Timestamp("2021-03-01") + hours,
        lambda hours: pd.Timestamp("2021-03-01", tz="Europe/Paris") + hours,
        lambda hours: (pd.Timestamp("1921-03-01") + hours).astype("datetime64[s]"),
        lambda hours: hours,
    ],
    ids=["dates", "across a change of clocks", "seconds", "durations"],
)
def test_times_are_predictors(timed):
    hours = np.round(2000 * DATA.x1)
    data = DATA.assign(t=timed(pd.to_timedelta(hours, "h")))
    expected = gss.ssanova("y ~ s(t) + g", DATA.assign(t=hours)).fitted
    assert_close(gss.ssanova("y ~ s(t) + g", data).predict(data.iloc[:7]), expected[:7], 1e-6)


def test_objects_with_none_are_numbers():
    values = DATA.x1.astype(object)
    values[[4, 8]] = None
    fit = gss.ssanova("y ~ s(x1) + g", DATA.assign(x1=values))
    assert_close(fit.fitted, gss.ssanova("y ~ s(x1) + g", DATA.drop([4, 8])).fitted, 1e-12)


@pytest.mark.parametrize("column", ["x1", "y", "w"])
@pytest.mark.parametrize("dtype", [object, str])
def test_a_stray_word_is_named_with_its_row(column, dtype):
    data = DATA.astype({column: dtype})
    data.loc[57, column] = "oops"
    with pytest.raises(gss.DataError, match=rf"(?s)(?=.*{column})(?=.*oops)(?=.*57)"):
        gss.ssanova("y ~ s(x1)", data, weights="w")


def test_a_stray_word_in_new_data_is_named():
    with pytest.raises(gss.DataError, match="oops"):
        gss.ssanova("y ~ s(x1) + g", DATA).predict({"x1": [0.2, "oops"], "g": "a"})


@pytest.mark.parametrize(
    "written",
    [
        *["s", "lin", "C", "class", "`dose-mg`", "`body mass`", "Sepal.Length", "2nd", "température"],
        *["Intercept", "weights", "fit", "`a, b`", "`s(x)`"],
    ],
)
def test_awkward_names(written):
    name, plain = written.strip("`"), gss.ssanova("y ~ s(x1) + g", DATA)
    fit = gss.ssanova(f"y ~ s({written}) + g", DATA.rename(columns={"x1": name}))
    new = {name: [0.3, 0.6], "g": "a"}
    assert_close(fit.predict(new), plain.predict({"x1": [0.3, 0.6], "g": "a"}), 1e-9)
    assert_close(fit.predict(terms=fit.terms[0]), plain.predict(terms="s(x1)"), 1e-9)
    assert_close(fit.predict(derivative={name: 1}), plain.predict(derivative={"x1": 1}), 1e-9)
    again = gss.ssanova(fit.formula, DATA.rename(columns={"x1": name}), smoothing=fit.smoothing)
    assert_close(again.fitted, fit.fitted, 1e-9)
    for formula, column in ((f"y ~ s(x1) + {written}", "g"), (f"{written} ~ s(x1) + g", "y")):
        assert_close(gss.ssanova(formula, DATA.rename(columns={column: name})).fitted, plain.fitted, 1e-9)


@pytest.mark.parametrize(
    ("formula", "options", "nearest"),
    [
        ("y ~ s(trooth)", {}, "truth"),
        ("Y ~ s(x1)", {}, "y"),
        ("y ~ s(x1)", {"weights": "W"}, "w"),
        ("y ~ s(x1, domian=(0, 1))", {}, "domain"),
    ],
)
def test_a_misspelling_gets_the_nearest_name(formula, options, nearest):
    with pytest.raises(gss.GssError, match=rf"Did you mean\W+{nearest}\W"):
        gss.ssanova(formula, DATA, **options)


@ignore_notes
def test_gaps_go_through_one_mask_and_labels_survive():
    data = DATA.copy()
    data.loc[[1, 2], "y"], data.loc[[2, 30], "x1"], data.loc[44, "w"], data.loc[60, "g"] = (np.nan,) * 4
    data.loc[::2, "z"] = np.nan
    data = data.set_axis([f"row {i % 40}" for i in data.index]).sample(frac=1, random_state=1)
    complete = data.dropna(subset=["y", "x1", "w", "g"])
    fit, clean = (gss.ssanova("y ~ s(x1) + g", d, weights="w") for d in (data, complete))
    assert (fit.nobs, fit.ndropped) == (95, 5)
    for found in (fit.fitted, fit.residuals, fit.leverage, fit.predict(), fit.interval()):
        assert found.index.equals(complete.index)
    assert_close(fit.interval(), clean.interval(), 1e-12)
    assert_close(fit.fitted + fit.residuals, complete.y, 1e-12)
    assert_close(gss.ssanova("y ~ s(x1) + g", data, weights=data.w.to_numpy()).fitted, clean.fitted, 1e-12)
    assert fit.predict(data).isna().sum() == 3
    assert str(fit.summary()) != str(clean.summary())
    with pytest.raises(gss.DataError, match="missing"):
        gss.ssanova("y ~ s(x1)", data, missing="raise")


def test_a_level_that_only_dropped_rows_hold_is_gone():
    data = DATA.assign(y=DATA.y.mask(DATA.g == "a")).astype({"g": "category"})
    fit = gss.ssanova("y ~ s(x1) + g", data)
    assert len(fit.coefficients) == 3
    with pytest.raises(gss.DataError, match="'a'"):
        fit.predict(DATA)


@pytest.mark.parametrize(
    ("formula", "column", "value"),
    [
        ("y ~ s(x1)", "x1", np.inf),
        ("y ~ s(x1)", "y", -np.inf),
        ("y ~ s(x1)", "w", np.inf),
        ("y ~ s(x1)", "w", -1.0),
        ("y ~ s(log(x1))", "x1", 0.0),
        ("log(x2) ~ s(x1)", "x2", 0.0),
        ("y ~ s(x1) + offset(sqrt(x2))", "x2", -1.0),
    ],
)
def test_impossible_values_are_named_with_their_rows(formula, column, value):
    data = DATA.assign(**{column: DATA[column].mask(DATA.index.isin([17, 71]), value)})
    with pytest.raises(gss.DataError, match=rf"(?s)(?=.*{column})(?=.*rows 17 .*and 71)"):
        gss.ssanova(formula, data, weights="w")


@ignore_notes
@pytest.mark.parametrize("method", ["gml", "gcv"])
@pytest.mark.parametrize("name", DESIGNS)
def test_hard_designs_give_the_textbook_spline(name, method):
    data = DESIGNS[name]
    exact, low = (gss.ssanova("y ~ s(x1)", data, method=method, solver=solver) for solver in SOLVERS)
    assert exact.converged
    assert low.converged
    assert_agree(low, exact)
    assert_usable(low)
    if name != "far value":
        dense = Dense({"s(x1)": [Spline(data, "x1")]}, data).at(exact.subspaces().theta)
        assert_close(exact.fitted, dense.fitted, 1e-5)


@pytest.mark.parametrize("method", ["gml", "gcv"])
@pytest.mark.parametrize("n", [40, 100])
def test_one_copied_row_changes_little(n, method):
    """With a copied row, GCV falls to zero at interpolation."""
    data = curve(n)
    plain, copied = (gss.ssanova("y ~ s(x1)", d, method=method) for d in (data, pd.concat([data, data[:1]])))
    assert copied.edf == pytest.approx(plain.edf, abs=1)


@every_solver
def test_ties_broken_by_rounding_are_ties(solver):
    tied, broken = (gss.ssanova("y ~ s(x1)", doses(jitter), solver=solver) for jitter in (0, 1e-12))
    assert_close(broken.interval(), tied.interval(), 1e-6)


@ignore_notes
@every_solver
@pytest.mark.parametrize(("distance", "m"), [(1e3, 2), (1e4, 2), (1e6, 2), (1e3, 4)])
def test_a_far_value_leaves_the_curve_alone(distance, m, solver):
    """A natural spline can reach a far point at almost no cost, so the others are fitted as without it."""
    near, formula = DATA.drop(9), f"y ~ s(x1, m={m}) + g"
    fit = gss.ssanova(formula, DATA.assign(x1=DATA.x1.mask(DATA.index == 9, distance)), solver=solver)
    expected, warned = gss.ssanova(formula, near).interval(), any("x1" in note for note in fit.notes)
    assert rms((fit.predict(near) - expected.fit) / expected.se) < 0.3 or warned
    assert not (warned and (distance, m) == (1e3, 2))


@ignore_notes
@pytest.mark.parametrize(
    "options", [{}, {"method": "gcv"}, {"solver": "exact"}, {"method": "loocv"}], ids=str
)
@pytest.mark.parametrize("name", DEGENERATE)
def test_degenerate_data_give_finite_answers(name, options):
    assert_usable(gss.ssanova("y ~ s(x1)", DEGENERATE[name], **options))


@ignore_notes
@pytest.mark.parametrize("name", [*DESIGNS, "2 values", "linear", "constant", "noiseless"])
def test_hard_margins_in_an_interaction(name):
    data = {**DESIGNS, **DEGENERATE}[name].iloc[-70:]
    assert_usable(gss.ssanova("y ~ s(x1) * s(x2)", data))


@every_solver
@pytest.mark.parametrize(("values", "m"), [(2, 2), (2, 4), (3, 3), (3, 4)])
def test_too_few_values_for_a_spline_give_the_group_means_and_a_note(values, m, solver):
    data = replicated(values)
    with warns_of("term_simplified", rf"only {values} distinct values.*s\(x1\)"):
        fit = gss.ssanova(f"y ~ s(x1, m={m})", data, solver=solver)
    assert_close(fit.fitted, data.groupby("x1").y.transform("mean"), 1e-10)
    assert len(fit.notes) == 1


@every_solver
@pytest.mark.parametrize("method", ["gml", "gcv", "loocv", "kfold"])
@pytest.mark.parametrize("name", ["linear", "constant", "zero"])
def test_an_exact_response_is_reproduced_with_one_note(name, method, solver):
    data = DEGENERATE[name]
    with pytest.warns(gss.GssWarning, match="fit y exactly") as caught:
        fit = gss.ssanova("y ~ s(x1) + s(x2)", data, method=method, solver=solver)
    assert len(caught) == 1
    np.testing.assert_allclose(fit.fitted, data.y, atol=1e-12)
    assert fit.edf == pytest.approx(3)
    assert fit.sigma < 1e-12
    assert (fit.test("s(x2)", draws=99).p_value > 0.5).all()


@ignore_notes
@every_solver
@pytest.mark.parametrize("noise", [0, 1e-10, 1e-6])
def test_a_noiseless_curve_is_interpolated(noise, solver):
    data, grid = curve(200, noise=noise), np.linspace(0.05, 0.95, 50)
    fit = gss.ssanova("y ~ s(x1)", data, solver=solver)
    np.testing.assert_allclose(fit.predict({"x1": grid}), np.sin(2 * np.pi * grid), atol=5e-5)
    assert not any("converge" in note for note in fit.notes)


@ignore_notes
@every_solver
def test_weights_over_many_decades(solver):
    data = DATA.assign(w=10.0 ** (12 * DATA.x2 - 6))
    data = observed(data, data.truth, 1 / np.sqrt(data.w))
    fit = gss.ssanova("y ~ s(x1)", data, weights="w", solver=solver)
    assert fit.sigma == pytest.approx(1, abs=0.3)
    assert rms((fit.fitted - data.truth)[data.w > 100]) < 0.01


@every_solver
@pytest.mark.parametrize(
    ("right", "named"),
    [
        ("s(x1) + s(one)", ["s(one)"]),
        ("s(x1) + one", ["one"]),
        ("s(x1) + label", ["label"]),
        ("s(x1) + s(label)", ["s(label)"]),
        ("s(x1) + ti(x1, one)", ["one"]),
        ("s(x1) + lin(x1)", ["s(x1)", "lin(x1)"]),
        ("s(x1) + s(twice)", ["s(x1)", "s(twice)"]),
        ("s(x2) + lin(x1) + lin(twice)", ["lin(x1)", "lin(twice)"]),
        ("lin(x1) + lin(x2) + lin(z) + lin(total)", ["lin(x1)", "lin(x2)", "lin(total)"]),
        ("te(x1, x2) + lin(x1):lin(x2)", ["ti(x1, x2)", "lin(x1):lin(x2)"]),
        ("lin(g) + s(g)", ["s(g)", "lin(g)"]),
        ("lin(g) + lin(copy)", ["lin(g)", "lin(copy)"]),
    ],
)
def test_terms_that_cannot_be_estimated_are_named(right, named, solver):
    data = DATA.assign(one=0.1, label="u", twice=2.54 * DATA.x1, total=DATA.x1 + DATA.x2, copy=DATA.g + "!")
    with pytest.raises(gss.GssError) as caught:
        gss.ssanova(f"y ~ {right}", data, solver=solver)
    assert [label for label in named if label not in str(caught.value)] == []


@pytest.mark.parametrize("rows", [2, 3, 6])
def test_too_few_rows_names_the_terms(rows):
    with pytest.raises(gss.GssError, match=r"Too few rows.*ti\(x1, x2\)"):
        gss.ssanova(CARD, DATA.iloc[:rows])


@pytest.mark.parametrize(
    "data", [DATA.iloc[:0], DATA.iloc[:1], DATA.assign(y=np.nan), DATA.assign(w=0)], ids=range(4)
)
def test_no_usable_rows(data):
    with pytest.raises(gss.GssError, match="row"):
        gss.ssanova(CARD, data, weights="w")


@ignore_notes
@pytest.mark.parametrize("method", ["gml", "gcv"])
@pytest.mark.parametrize("n", [7, 8, 12])
def test_barely_enough_rows(n, method):
    for seed in range(3):
        assert_usable(gss.ssanova(CARD, card(n, seed), method=method))


@ignore_notes
@pytest.mark.parametrize("group", ["s(id)", "s(rare)", "rare", "s(rare) + ti(x1, rare)", "s(g) + s(nested)"])
def test_levels_with_one_row(group):
    data = DATA.assign(
        id=[f"p{i}" for i in DATA.index],
        rare=DATA.g.mask(DATA.index == 0, "lone"),
        nested=DATA.g + np.where(DATA.z > 0, "+", "-"),
    )
    fit = gss.ssanova(f"y ~ s(x1) + {group}", data)
    assert_usable(fit)
    assert np.std(fit.predict(terms="s(x1)") - data.truth) < 0.2


def test_a_rare_level_survives_subsampling():
    data = curve(6000).assign(g=lambda d: d.g.mask(d.index == 77, "lone"))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "High leverage")
        fit = gss.ssanova("y ~ s(x1) + g", data)
    assert fit.leverage[77] == pytest.approx(1)
    assert rms((fit.fitted - data.truth).drop(77)) < 0.03
