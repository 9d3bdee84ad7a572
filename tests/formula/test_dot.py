"""The dot for every other column."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from simulate import codes, ignore_notes, note_on

import gss_py as gss
from gss_py.cli import main
from gss_py.sklearn import SSANOVAClassifier, SSANOVARegressor

pytestmark = ignore_notes

RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"a": RNG.uniform(size=120), "b c": RNG.uniform(1, 2, 120), "g": ["p", "q", "r"] * 40})
DATA["y"] = np.sin(6 * DATA.a) + RNG.normal(0, 0.2, 120)
UNTIDY = DATA.assign(
    row=np.arange(120),
    name=[f"person {k}" for k in range(120)],
    customer_id=RNG.integers(0, 50, 120),
    one=1,
    price=[*map(str, range(39)), "lots"] * 3,
    blank=np.nan,
    total=DATA.a + DATA["b c"],
    copy=DATA.g.str.upper(),
    flag=RNG.integers(0, 2, 120),
    year=1900 + RNG.permutation(120),
    overlap=DATA.g.where(DATA.g == "p", RNG.choice(["u", "v"], 120)),
)


@pytest.mark.parametrize(
    ("short", "long"),
    [
        (".", "a + `b c` + g"),
        ("s(.)", "s(a) + s(`b c`) + g"),
        ("s(., k=5) - 1", "s(a, k=5) + s(`b c`, k=5) + g - 1"),
        ("s(.)**2 - s(a):g", "(s(a) + s(`b c`) + g) ** 2 - s(a):g"),
        ("s(.) - s(a)", "s(`b c`) + g"),
        ("s(.)^2 - a - g", "(s(`b c`))"),
        (". + s(log(a)) + I(`b c`**2)", "`b c` + g + s(log(a)) + I(`b c`**2)"),
        ("s(.) + ti(a, g) + offset(`b c`)", "s(a) + g + ti(a, g) + offset(`b c`)"),
        ("g*.", "g*(a + `b c`)"),
        ("s(., by=g)", "s(a, by=g) + s(`b c`, by=g)"),
    ],
)
def test_the_dot_is_written_out(short, long):
    fit = gss.ssanova(f"y ~ {short}", DATA)
    assert fit.formula.replace(" ", "") == f"y~{long}".replace(" ", "")
    assert "columns_left_out" not in codes(fit)


@pytest.mark.parametrize("source", ["frame", "dask", "file"])
def test_columns_that_cannot_predict_are_left_out_with_a_note(source, tmp_path):
    UNTIDY.to_csv(tmp_path / "data.csv", index=False)
    data = {"frame": UNTIDY, "dask": dd.from_pandas(UNTIDY, npartitions=3), "file": tmp_path / "data.csv"}
    fit = gss.ssanova("y ~ s(.)", data[source])
    assert fit.formula == "y ~ s(a) + s(`b c`) + g + flag + s(year) + s(overlap)"
    note = note_on(fit, "columns_left_out")
    assert "'row', 'name' and 'customer_id', which seem to identify rows" in note
    assert "'one' and 'blank', which never vary" in note
    assert "'price', which holds numbers or dates in a form" in note
    assert "'total' and 'copy', which follow exactly" in note


def test_the_notes_remedy_works_and_options_keep_their_columns():
    fit = gss.ssanova("y ~ . + s(row)", DATA.assign(row=np.arange(120)), weights="b c", clusters="g")
    assert fit.terms == ["a", "s(row)"]
    assert "columns_left_out" not in codes(fit)


def test_a_column_that_varies_only_in_one_late_row_of_a_large_table_is_kept(monkeypatch):
    monkeypatch.setattr("gss_py.data.glance._ROWS", 20)
    blocks = dd.from_pandas(DATA.assign(rare=np.arange(120) == 117), npartitions=3)
    assert "rare" in gss.ssanova("y ~ .", blocks).terms


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("y ~ log(.)", "stands alone"),
        ("y ~ s(., a)", "stands alone"),
        ("y ~ . - a - g - `b c`", "No column is left"),
        ("y ~ . - h", "cannot be removed"),
        ("y ~ . +", "missing"),
        (". ~ a", "cannot stand here"),
        ("yy ~ .", "no column 'yy'"),
    ],
)
def test_mistakes_are_explained(formula, words):
    with pytest.raises(gss.GssError, match=words):
        gss.ssanova(formula, DATA)


def test_the_command_line_takes_a_dot_and_its_model_needs_only_the_columns_used(tmp_path):
    UNTIDY.to_csv(tmp_path / "data.csv", index=False)
    assert main(["fit", str(tmp_path / "data.csv"), "y ~ .", "--save", str(tmp_path / "model.gss")]) == 0
    loaded = gss.load(tmp_path / "model.gss")
    np.testing.assert_allclose(
        loaded.predict(UNTIDY.drop(columns="row")), gss.ssanova("y ~ .", UNTIDY).fitted
    )


def test_the_estimators_need_no_formula():
    table = DATA.drop(columns="y")
    assert SSANOVARegressor().fit(table, DATA.y).fit_.terms == ["s(a)", "s(`b c`)", "g"]
    array = table[["a", "b c"]].to_numpy()
    assert SSANOVAClassifier().fit(array, DATA.y > 0).score(array, DATA.y > 0) > 0.85


def test_survival_times_strata_and_groups_are_not_predictors():
    data = DATA.assign(y=DATA.y.abs(), dead=np.arange(120) % 4 > 0)
    assert gss.ssanova("Surv(y, dead) ~ . + strata(g)", data, family="cox").terms == ["a", "`b c`"]
    assert gss.ssanova("y ~ . + (1 + a | g)", DATA).terms == ["a", "`b c`", "(1 + a | g)"]
