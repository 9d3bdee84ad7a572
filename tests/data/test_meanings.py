"""A column means in the model what it meant to whoever wrote it, and no row comes or goes unannounced."""

import datetime as dt
import json
import re
import zipfile
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import gss_py as gss
from gss_py.cli import main
from gss_py.data import Scale, prediction_rows, training_rows
from gss_py.data.files import blocks, columns
from gss_py.formula import parse

LONG = [2**60 + 1, None, 2**60 + 2]


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def text(tmp_path):
    def write(*lines):
        (tmp_path / "t.csv").write_text("".join(f"{line}\n" for line in lines), encoding="utf-8")
        return "t.csv"

    return write


def sheet(*rows, merge=(), formats=None):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for span in merge:
        book.active.merge_cells(span)
    for cell in book.active["A"] if formats else ():
        cell.number_format = formats
    book.save("t.xlsx")
    return "t.xlsx"


def read(data, term="x"):
    """The values of a term, as the model has them, and their scale."""
    rows, schema, *_ = training_rows(
        parse(f"y ~ {term}"), {"x": data, "y": 0} if type(data) is list else data
    )
    return list(schema.variables[term].decode(rows.values[term])), schema.variables[term]


def parquet(x):
    pq.write_table(pa.table({"x": x, "y": [0.0] * len(x)}), "t.parquet", row_group_size=2)
    return "t.parquet"


@pytest.fixture(scope="module")
def line():
    return gss.ssanova("y ~ x", {"x": [0, 1, 2, 3], "y": [0, 1.1, 1.9, 3]})


# Labels


@pytest.mark.parametrize(
    ("x", "scale"),
    [
        (pa.array(["yes", "no", "maybe"]).dictionary_encode(), Scale("factor", ("maybe", "no", "yes"))),
        (pa.array([30, 4, 10]).dictionary_encode(), Scale("factor", (4, 10, 30))),
        (pa.array(pd.Categorical(["a", "z"], ["z", "a"], True)), Scale("factor", ("z", "a"), True)),
        (pa.array(pd.Categorical([3, 2, 1], ordered=True)), Scale("factor", (1, 2, 3), True)),
    ],
)
def test_a_parquet_dictionary_is_a_factor_that_is_sorted_unless_ordered(x, scale):
    assert read(parquet(x))[1] == scale


@pytest.mark.parametrize(
    "x",
    [
        pd.Categorical(["a", "z"], ["z", "a"]),
        pd.Categorical([10, 2]),
        pd.arrays.ArrowExtensionArray(pa.array(["z", "a"]).dictionary_encode()),
        pl.Series(["a", "z"], dtype=pl.Enum(["z", "a"])),
    ],
)
def test_a_frame_and_its_parquet_file_have_the_same_levels(x):
    frame = (pl if isinstance(x, pl.Series) else pd).DataFrame({"x": x, "y": [0, 1]})
    (frame.write_parquet if isinstance(x, pl.Series) else frame.to_parquet)("t.parquet")
    assert read("t.parquet") == read(frame)


@pytest.mark.parametrize("ids", [LONG, [10**22 + 1, None, 10**22 + 2]])
def test_long_identifiers_stay_apart(text, ids):
    decimals = pa.array([x and Decimal(x) for x in ids], pa.decimal128(30, 2))
    assert read(parquet(decimals), "C(x)")[0] == ids[::2]
    assert read(text("x,y", *(f"{x or ''},0" for x in ids)), "C(x)")[0] == ids[::2]
    assert gss.read_table("t.csv")["x"].dropna().tolist() == ids[::2]


def test_codes_keep_their_spelling_only_as_labels(text):
    assert read(text("x;y", "1,1;0", "1,10;0", ".;0"), "C(x)")[0] == ["1.1", "1.10"]
    assert read("t.csv")[0] == [1.1, 1.1]
    assert read(text("x,y", "2020,0", "2021.0,0"), "C(x)")[0] == [2020, 2021]
    assert read(sheet(["x", "y"], [7, 0], [12, 0], formats="000"), "C(x)")[0] == ["007", "012"]


@pytest.mark.parametrize("level", ["1.1", "1.10", "NA", "None"])
def test_a_known_level_is_found_in_a_file_by_itself(text, level):
    formula = parse("y ~ C(x)")
    schema = training_rows(formula, {"x": ["1.1", "1.10", "NA", "None"], "y": 0}).schema
    new = prediction_rows(schema, formula.variables, (), text("x,z", f"{level},0"))
    assert list(schema.columns["x"].decode(new.rows.columns["x"])) == [level]


def test_a_code_that_lost_its_zeros_still_finds_its_level(text):
    fit = gss.ssanova("y ~ C(x)", {"x": ["01", "10"] * 2, "y": [0, 4, 2, 6]})
    assert fit.predict(text("x", 1, 10)).tolist() == pytest.approx([1, 5])


@pytest.mark.parametrize("top", ["3+", ">2", "≥3", "3-5", "3 or more"])
def test_counts_with_an_open_class_are_a_factor(top):
    assert read([0, 1, 2, top])[1] == Scale("factor", ("0", "1", "2", top))
    with pytest.raises(gss.DataError, match="mostly numbers"):
        read([0.5, 1, 2, top])


def test_a_stored_index_is_a_column():
    frame = pd.DataFrame({"x": [0, 1, 2], "g": list("aba"), "y": 0.5})
    for keys in ("x", ["g", "x"]):
        frame.set_index(keys).to_parquet("t.parquet")
        assert read("t.parquet")[0] == read(".")[0] == read(frame.set_index(keys))[0] == [0, 1, 2]
        assert list(gss.read_table("t.parquet").index.names) == list(frame.set_index(keys).index.names)


# Times


@pytest.mark.parametrize(
    "spelt",
    [
        *("2019-07", "2019/7", "07/2019", "7-2019", "2019M07", "2019m7", "Jul 2019", "July, 2019", "JUL2019"),
        *(
            "2019 Jul",
            "2019Q3",
            "2019-q3",
            "Q3 2019",
            "Q3/2019",
            "3Q2019",
            "2019 Qtr 3",
            "2019H2",
            "2019-W27",
        ),
    ],
)
def test_a_period_is_the_date_on_which_it_starts(spelt):
    assert read([spelt])[0] == [pd.Timestamp("2019-07-01")]
    assert read([spelt], "C(x)")[0] == [spelt]


@pytest.mark.parametrize("spelt", ["Jul-19", "19-Jul", "Jul '19", "Q3-19", "3Q19", "FY19 Q3", "3 Jul 2019"])
def test_a_period_without_a_sure_year_is_refused(spelt):
    with pytest.raises(gss.DataError, match=f"a day or a year.*{re.escape(spelt)}"):
        read([spelt])


@pytest.mark.parametrize(
    "labels",
    [["2009-10", "2010-11"], ["Jan", "May"], ["Q10", "Q21"], ["1q21", "2q37"], ["1001-01", "1001-02"]],
)
def test_labels_that_resemble_periods_are_a_factor(labels):
    assert read(labels)[1] == Scale("factor", tuple(labels))


@pytest.mark.parametrize("shown", ["[h]:mm:ss", "[h]:mm", "h:mm:ss"])
def test_durations_in_a_workbook(shown):
    path = sheet(["x", "y"], [0.25, 0], [1.5, 0], [70, 0], formats=shown)
    assert read(path)[0] == [dt.timedelta(days) for days in (0.25, 1.5, 70)]


@pytest.mark.parametrize(
    "labels",
    [["2019-1", "2019-2"], ["2019-T3"], ["2019-01", "2019-20", "2019-52"], ["mai 2019", "oct. 2019"]],
)
def test_periods_of_unsure_length_are_refused(labels):
    with pytest.raises(gss.DataError, match=r"not certain whether these are months.*inside C\(\)"):
        read(labels)
    assert read(labels, "C(x)")[0] == labels


def test_durations_in_text():
    hours = read(["26:00:00", "1 day, 2:00:00", "-1 days +22:00:00", "-2:00:00", "3 days"])[0]
    assert hours == [dt.timedelta(hours=h) for h in (26, 26, -2, -2, 72)]


# Workbooks


def test_a_merged_value_belongs_to_each_of_its_cells():
    rows = [["Trial"], ["g", "a", "b"], ["n", 1, 2], [None, 3], [None, 5, 6], ["s", 7, 8], [], ["The end"]]
    frame = gss.read_table(sheet(*rows, merge=["A1:C1", "A3:A5", "B4:C4", "A6:A7", "A8:C8"]))
    assert frame.fillna(0).to_numpy().tolist() == [
        *(["n", 1, 2], ["n", 3, 3], ["n", 5, 6], ["s", 7, 8]),
        ["The end", 0, 0],
    ]


def with_results(results, provisional):
    path, stored = sheet(["x", "y", "z"], [0, 1, "=A2"], [2, 3, "=A3"]), iter(results)
    with zipfile.ZipFile(path) as source, zipfile.ZipFile("stored.xlsx", "w") as target:
        for name in source.namelist():
            content = re.sub("<v ?/>|<v></v>", lambda _: f"<v>{next(stored)}</v>", source.read(name).decode())
            target.writestr(name, content if provisional else content.replace('fullCalcOnLoad="1"', ""))
    return "stored.xlsx"


def test_zeros_in_place_of_results_are_refused():
    with pytest.raises(gss.DataError, match=r"Cell C2 .* never computed"):
        gss.read_table(with_results([0, 0], provisional=True))
    assert read("stored.xlsx")[0] == [0, 2]
    assert gss.read_table(with_results([0, 2], provisional=True))["z"].tolist() == [0, 2]
    assert gss.read_table(with_results([0, 0], provisional=False))["z"].tolist() == [0, 0]


# Rows and dialects


@pytest.mark.parametrize(
    ("delimiter", "inside"), [(",", ";"), (",", "\t"), (",", "|"), (";", "\t"), (";", ",")]
)
def test_a_mark_inside_quotes_is_no_delimiter(text, delimiter, inside):
    path = text(*(delimiter.join([x, f'"a{inside}b{inside}c"', y]) for x, y in ["xy", "12", "34"]))
    assert list(gss.read_table(path)) == ["x", f"a{inside}b{inside}c", "y"]


ROWS = ["ann,1,10", "bob,2,10", "cy,4,20"]


@pytest.mark.parametrize(
    "lines",
    [
        [*ROWS, "Average,2.33,13.3"],
        [*ROWS, ",,", "Total:,7,40", "Mean,2.3,"],
        [*ROWS, "N,3,3", "Mean,2.333,13.333", "SD,1.5,5.8"],
        [*ROWS, "Median,2,10"],
        [*ROWS, "Total of all sites,7,40"],
        [*ROWS, "count,3,3", "mean,2.33,13.33", "50%,2,10", "max,4,20"],
        ["Total,7,40", *ROWS],
        ["1,1,10", "2,2,10", "3,4,20", "Average,9,9"],
    ],
)
def test_summary_rows_are_left_out(text, lines):
    for path in (text("who,x,y", *lines), sheet(*(row.split(",") for row in ["who,x,y", *lines]))):
        with pytest.warns(gss.GssWarning, match="summarises the others"):
            assert read(path)[0] == [1, 2, 4]


@pytest.mark.parametrize(
    "lines", [[*ROWS, "Max,4,20"], [*ROWS, "Average,9,9"], ["Average,2,1", *ROWS[:2], "Average,2,7"]]
)
def test_a_label_that_summarises_nothing_is_data(text, lines):
    assert len(read(text("who,x,y", *lines))[0]) == 4


def test_subtotals_are_refused(text):
    with pytest.raises(gss.DataError, match=r"'Grand Total' on line 22 .* subtotals"):
        read(text("who,x,y", *[*ROWS, "Subtotal,7,40"] * 5, "Grand Total,35,200"))


@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize(
    ("header", "records"),
    [("x", ['""', "1", '""']), ("x", ["", "1", "", "", "2"]), ("x,z", [",", "1,a", ","]), ("x,z", [","])],
)
def test_an_empty_record_gets_a_prediction(text, line, monkeypatch, header, records, streamed):
    if streamed:
        monkeypatch.setattr(blocks, "LARGEST_WHOLE", 0)
        monkeypatch.setattr(blocks, "BLOCK_CHARACTERS", 100)
    for copies in (1, 200):
        found = line.predict(text(header, *records * copies, ""))
        assert found.notna().to_dict() == dict(enumerate(r[:1].isdigit() for r in records * copies))


def test_an_empty_row_of_a_sheet_gets_a_prediction(line):
    assert line.predict(sheet(["x"], [1], [], [2])).notna().tolist() == [True, False, True]


def test_only_the_columns_in_use_are_typed(text, monkeypatch):
    typed, evidence = [], columns._Column.evidence
    monkeypatch.setattr(columns._Column, "evidence", lambda self: typed.append(self.name) or evidence(self))
    read(text(",".join(["x", "y", *(f"v{k}" for k in range(500))]), *[",".join(["0.5"] * 502)] * 3))
    assert typed == ["x", "y"]


def test_another_column_settles_a_doubt_however_far_down(text):
    path = text("x\ty\tz", *["1.234\t0\t1"] * 400, "1.234\t0\t0,5")
    assert set(read(path)[0]) == {1234}


# What `predict` writes


@pytest.fixture
def written(line, capsys):
    line.save("model.gss")

    def predict(*words):
        assert main(["predict", "model.gss", *words]) == 0
        out = capsys.readouterr().out
        return json.loads(out) if "--json" in words else [row.rpartition(",")[0] for row in out.splitlines()]

    return predict


def test_predict_copies_numerals_as_they_were_written(text, written):
    lines = ["x,code,price,id,month", f"1.0,1.10,2.50,{LONG[0]},Jan 2019", ",,,,", "2,1.1,3.25,,2019Q1"]
    assert written(text(*lines)) == lines
    long = [lines[0], *[lines[-1]] * 400, *lines[1:]]
    assert written(text(*long)) == long
    text(*lines)
    first = written("t.csv", "--json")[0]
    assert [first[name] for name in ("x", "code", "price", "id")] == [1, "1.10", 2.5, str(LONG[0])]


def test_predict_copies_stored_values_exactly(written):
    money = pa.array([Decimal("1.10"), None, Decimal("12345678901234567.89")])
    pq.write_table(pa.table({"x": np.float32([1.1, 2, 3]), "id": LONG, "money": money}), "t.parquet")
    assert written("t.parquet")[1:] == [f"1.1,{LONG[0]},1.10", "2,,", f"3,{LONG[2]},12345678901234567.89"]
    assert [row["money"] for row in written("t.parquet", "--json")] == [1.1, None, "12345678901234567.89"]


def test_predict_writes_a_stored_index_once(written):
    pd.DataFrame({"x": [0.5], "g": "a", "z": 1}).set_index(["g", "x"]).to_parquet("t.parquet")
    assert written("t.parquet") == ["g,x,z", "a,0.5,1"]
