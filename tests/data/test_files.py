"""Files as people save them give the frame of a clean one, or a message that says what to do."""

import datetime as dt
import decimal
import gzip
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest

from gss_py.data.files import read_numbered, read_table
from gss_py.data.files.options import ReadingOptions
from gss_py.data.files.wanted import Wanted
from gss_py.errors import DataError, GssWarning

CLEAN = "dose,température,city\n1,1234.5,Genève\n2,-0.25,Zürich\n30,7.0,Besançon\n"
FRAME = pd.DataFrame(
    {"dose": [1, 2, 30], "température": [1234.5, -0.25, 7.0], "city": ["Genève", "Zürich", "Besançon"]}
)
GERMAN = "dose;température;city\n1;1.234,5;Genève\n2;-0,25;Zürich\n30;7;Besançon\n"
ROWS = [list(FRAME), *FRAME.to_numpy().tolist()]


@pytest.fixture
def save(tmp_path):
    def write(content):
        path = tmp_path / "data.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def read(save):
    return lambda content, **options: read_table(save(content), **options)


@pytest.fixture
def workbook(tmp_path):
    openpyxl = pytest.importorskip("openpyxl")

    def write(**sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return write


def read_columns(path, names, **options):
    return read_numbered(path, Wanted(names), ReadingOptions(**options)).frame


def column_of(*cells, delimiter="\t"):
    return f"id{delimiter}x\n" + "".join(f"{row}{delimiter}{cell}\n" for row, cell in enumerate(cells))


def values(series):
    return [None if pd.isna(value) else value for value in series]


SAME_AS_CLEAN = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
    "code page": CLEAN.encode("cp1252"),
    "decomposed accents": CLEAN.replace("é", "e\u0301").replace("ü", "u\u0308"),
    "gzip": gzip.compress(GERMAN.encode("utf-16"), mtime=0),
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "doubled returns": CLEAN.replace("\n", "\r\r\n"),
    "mac lines": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.rstrip(),
    "control-z": CLEAN + "\x1a",
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "aligned": CLEAN.replace(",", "   "),
    "decimal commas": GERMAN,
    "declared": "sep=;\n" + GERMAN,
    "declared oddly": "sep=^\n" + CLEAN.replace(",", "^"),
    "spaces": CLEAN.replace(",", " ,\xa0"),
    "thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "minus sign": CLEAN.replace("-", "−"),
    "title": "Trial results\n" + CLEAN,
    "title with commas": "Trial 4, May, 2021\n\n" + CLEAN,
    "padded title": "Trial results,,\n,,\n" + CLEAN,
    "title over semicolons": "Trial 4, May\n" + GERMAN,
    "remarks": "# Exported: 2021-08-02\n# By A, B, C\n" + CLEAN,
    "pairs above": "Site,North\nYear,2021\n" + CLEAN,
    "blank rows": "\n" + CLEAN.replace("\n", "\n,,\n \n"),
    "blank columns": "".join(f",{line.replace(',', ',,')},\n" for line in CLEAN.splitlines()),
    "closing delimiters": CLEAN.replace("\n", ",\n").replace("city,", "city"),
}


@pytest.mark.parametrize("case", SAME_AS_CLEAN)
def test_reads_as_the_clean_file(read, case):
    pd.testing.assert_frame_equal(read(SAME_AS_CLEAN[case]), FRAME, check_exact=True)


@pytest.mark.parametrize(
    ("content", "labels"),
    [
        ('"","x","y"\n"3",1.5,2\n"7",2.5,4\n', [3, 7]),
        ('"";"x";"y"\n"a";1,5;2\n"b";2,5;4\n', ["a", "b"]),
        ('"x" "y"\n"3" 1.5 2\n"7" 2.5 4\n', [3, 7]),
        ('"x" "y"\n"3" 1,5 2\n"7" 2,5 4\n', [3, 7]),
        ('"x","y"\n"a b",1.5,2\n"c",2.5,4\n', ["a b", "c"]),
        ("x\ty\n3\t1.5\t2\n7\t2.5\t4\n", [3, 7]),
        ('Title\n"","x","y"\n"3",1.5,2\n"7",2.5,4\n', [3, 7]),
        ('Title\n"x"\t"y"\n"3"\t1.5\t2\n"7"\t2.5\t4\n', [3, 7]),
    ],
)
def test_row_names_from_r_become_the_index(read, content, labels):
    pd.testing.assert_frame_equal(read(content), pd.DataFrame({"x": [1.5, 2.5], "y": [2, 4]}, index=labels))


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("Body Mass\n1\n2\n", {"Body Mass": [1, 2]}),
        ("x\n1,5\n2,5\n", {"x": [1.5, 2.5]}),
        ("full name\nAda King\nAlan Kay\n", {"full name": ["Ada King", "Alan Kay"]}),
        ("Title\n\nx\n1\n2\n", {"x": [1, 2]}),
        ("Title\nx,y\n1,2\n", {"x": [1], "y": [2]}),
        ("Year,2021\nRuns,2\nx,y\n1,2\n3,4\n5,6\n", {"x": [1, 3, 5], "y": [2, 4, 6]}),
        ("Title\ng,h\na,b\nc,d\n", {"g": ["a", "c"], "h": ["b", "d"]}),
        ("x,X\n1,2\n", {"x": [1], "X": [2]}),
        ("g,x\na,oops\nb,3\nc,4\n", {"g": ["a", "b", "c"], "x": ["oops", "3", "4"]}),
        ("x,g\n1,a;b\n2,c;d\n", {"x": [1, 2], "g": ["a;b", "c;d"]}),
        ('x,g\n1,"a,\n""b"""\n2,5" nail\n', {"x": [1, 2], "g": ['a,\n"b"', '5" nail']}),
        ('"body\nmass",y\n1,2\n', {"body mass": [1], "y": [2]}),
    ],
)
def test_small_and_awkward_layouts(read, content, expected):
    assert read(content).to_dict("list") == expected


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1,234", "2,5"], [1.234, 2.5]),
        (["1,234", "2.5"], [1234, 2.5]),
        (["1,234", "0,125"], [1.234, 0.125]),
        (["1,234", "1,234,567"], [1234, 1234567]),
        (["1.234", "1.234.567"], [1234, 1234567]),
        (["1.234", "5.678"], [1.234, 5.678]),
        (["1\u202f234,5", "12 000"], [1234.5, 12000]),
        (["1’234.5", "1'000"], [1234.5, 1000]),
        (["12,34,567", "1"], [1234567, 1]),
        (["1,5E−3", "+2", "-Inf"], [0.0015, 2, -np.inf]),
        (["(3.25)", "4,200.5-", "０．２５"], [-3.25, -4200.5, 0.25]),
        (["$1,200.50", "-$3", "$-4"], [1200.5, -3, -4]),
        (["1,5 €", "2 €"], [1.5, 2]),
        (["12.3%", "7 %"], [0.123, 0.07]),
        (["$1", "€2"], ["$1", "€2"]),
        (["9007199254740993", "1"], [9007199254740993, 1]),
        (["1", "NA", "n/a", "None", ".", "-", "?", "#N/A", ""], [1, *[None] * 8]),
        (["1.234,5", "oops", "NA", "2,5"], ["1234.5", "oops", None, "2.5"]),
        (["1", "#DIV/0!", "1_000", "3"], ["1", "#DIV/0!", "1_000", "3"]),
        (["None", "mild", "-", "NA", "NULL", ""], ["None", "mild", "-", None, None, None]),
        (["None", "None"], ["None", "None"]),
        (["TRUE", "false", "NA"], [True, False, None]),
        (["1.2.10", "1.3.11"], ["1.2.10", "1.3.11"]),
        (["2021-02-30", "2021-02-03"], ["2021-02-30", "2021-02-03"]),
    ],
)
def test_values(read, cells, expected):
    assert values(read(column_of(*cells))["x"]) == expected


def test_na_among_two_letter_codes_is_a_level_unless_r_wrote_it(read):
    with pytest.warns(GssWarning, match="two-letter codes"):
        assert values(read(column_of("EU", "NA", ""))["x"]) == ["EU", "NA", None]
    assert values(read('"id","x"\n1,"EU"\n2,NA\n')["x"]) == ["EU", None]


def test_other_columns_decide(read):
    assert read("x;y\n1.234;0,5\n")["x"].tolist() == [1234]
    assert read('x,y\n"1,234",0.5\n')["x"].tolist() == [1234]
    assert read("a,b\n03/04/2021,04/13/2021\n")["a"].tolist() == [pd.Timestamp("2021-03-04")]


@pytest.mark.parametrize(
    ("cells", "first"),
    [
        (["2021-04-03", "NA"], "2021-04-03"),
        (["2021/4/3"], "2021-04-03"),
        (["03/04/2021", "13/04/2021"], "2021-04-03"),
        (["4/3/21", "4/13/21"], "2021-04-03"),
        (["04/04/99"], "1999-04-04"),
        (["03.04.2021"], "2021-04-03"),
        (["3 April 2021", "04-Apr-21", "05APR2021"], "2021-04-03"),
        (["Saturday, April 3rd, 2021"], "2021-04-03"),
        (["4/13/2021 12:05 AM"], "2021-04-13 00:05"),
        (["2021-04-03T14:05:06.25", "2021-04-04"], "2021-04-03 14:05:06.25"),
        (["2021-04-03 14:00+02:00", "2021-12-03T14:00:00Z"], "2021-04-03 12:00Z"),
    ],
)
def test_dates(read, cells, first):
    assert read(column_of(*cells))["x"].iloc[0] == pd.Timestamp(first)


@pytest.mark.parametrize(
    ("encoding", "words"),
    [
        ("cp1252", ["crème", "Müller"]),
        ("cp1252", ["España", "São Paulo", "Tromsø", "20 °C", "µg"]),
        ("cp1250", ["Łódź", "Gdańsk"]),
        ("cp1250", ["Plzeň", "Třebíč"]),
        ("cp1254", ["İzmir", "Muğla", "Eskişehir"]),
    ],
)
def test_code_pages_that_spelling_tells(read, encoding, words):
    assert read(column_of(*words).encode(encoding))["x"].tolist() == words


@pytest.mark.parametrize(
    ("content", "message", "option", "expected"),
    [
        (column_of("5", "1,234"), r"'1,234'.*line 3.*decimal='\.' \(--decimal", {"decimal": "."}, 1234),
        (column_of("1,234"), r"'1,234'.*line 2.*decimal=','", {"decimal": ","}, 1.234),
        (column_of("1.234", delimiter=";"), r"'1\.234'.*line 2", {"decimal": ","}, 1234),
        ('x,picks\n1.234,"1,2"\n', r"'1\.234'.*line 2", {"decimal": ","}, 1234),
        (
            "Title\n\n" + column_of("03/04/2021"),
            r"'03/04/2021'.*line 4.*dayfirst=True \(--dayfirst\).*--monthfirst",
            {"dayfirst": False},
            pd.Timestamp("2021-03-04"),
        ),
        (
            column_of("Москва").encode("cp1251"),
            "line 2.*'Москва'.*--encoding",
            {"encoding": "cp1251"},
            "Москва",
        ),
        (column_of("Győr").encode("cp1250"), "line 2.*'Győr'.*--encoding", {"encoding": "cp1250"}, "Győr"),
        (column_of("Genève").encode("cp850"), "line 2.*'Genève'", {"encoding": "cp850"}, "Genève"),
        ("x,2020\na,1.5\nb,2.5\n", r"line 1.*header_row=1 \(--header-row 1\)", {"header_row": 1}, "b"),
        ("a,b\nx,y\n1,2\n3,4\n", "line 1 or line 2.*--header-row 2", {"header_row": 2}, 3),
    ],
)
def test_ambiguity_is_an_error_that_an_option_settles(read, content, message, option, expected):
    with pytest.raises(DataError, match=message):
        read(content)
    assert read(content, **option)["x"].iloc[-1] == expected


def test_a_named_delimiter(read):
    assert read("x:y\n1:2\n", delimiter=":").to_dict("list") == {"x": [1], "y": [2]}
    assert read("x,z\ty\n1,5\t2\n", delimiter="tab").to_dict("list") == {"x,z": [1.5], "y": [2]}


def test_ambiguity_matters_only_in_the_columns_asked_for(save):
    path = save("Dose\tday\tcost\tcity\n1\t03/04/2021\t1,234\tМосква\n".encode("cp1251"))
    frame = read_columns(path, [" DOSE ", "absent"])
    assert frame.to_dict("list") == {" DOSE ": [1]}
    for name, option in [("Day", "dayfirst"), ("cost", "decimal"), ("city", "encoding"), ("é", "encoding")]:
        with pytest.raises(DataError, match=option):
            read_columns(path, [name])
    assert read_columns(path, ["cost"], decimal=".")["cost"].tolist() == [1234]


def test_a_row_of_totals_is_left_out(read):
    with pytest.warns(GssWarning, match="'Total' on line 5"):
        pd.testing.assert_frame_equal(read(CLEAN + "Total,1241.25,\n"), FRAME)
    assert len(read("cover,x\nnone,1\npartial,2\ntotal,9\n")) == 3


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "is empty"),
        ("\n \n", {}, "is empty"),
        ("x,y\n", {}, "no rows of data"),
        ("1.5,2\n2.5,3\n", {}, "no row of names"),
        ("x,y,z\n1,2,3\n4,5\n6,7,8\n", {}, "Line 3.*2 cells where the header has 3"),
        ("x,y\n1,2\n4,5,6\n7,8\n", {}, "Line 3.*3 cells where the header has 2"),
        ("x,y\n1,5,2\n2,7,3\n", {}, "Line 2.*3 cells"),
        ("x,y\n1\n2\n3\n", {}, "Line 2.*1 cell "),
        ("x,y, x\n1,2,3\n", {}, "more than one column named 'x'"),
        ("x,,z\n1,2,3\n", {}, "Column 2 has no name"),
        ('x,g\n1,a\n2,"b\n3,"c\n4,d\n', {}, "Line 3.*quotation mark"),
        ('x,g\n1,a\n2,"b', {}, "Line 3.*quotation mark"),
        (bytes(range(256)), {}, "binary"),
        (CLEAN * 200 + "\0", {}, "binary"),
        ("x,g\n" + "1,north\n" * 20 + "2,south\0\n", {}, "Line 22 .* zero byte"),
        ("x,g\n1,北京市\n2,上海市\n".encode("gbk"), {}, "'北京市' in gbk"),
        (CLEAN.encode() + b"4,5,caf\xe9\n", {}, "partly UTF-8.*line 5"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-12], {}, "damaged or cut short"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", {}, r"old \(\.xls\)"),
        (column_of("1.5", "2,5"), {}, "line 2.*decimal point.*line 3.*decimal comma"),
        (column_of("13/01/2021", "01/13/2021"), {}, "line 2.*day first.*line 3.*month first"),
        (column_of("2021-01-01 10:00Z", "2021-01-01 11:00"), {}, "time zone"),
        (column_of("1.5"), {"decimal": ","}, "'1.5'.*not a number with decimal=','"),
        (column_of("13/01/2021"), {"dayfirst": False}, "not a date with.*--monthfirst"),
        (CLEAN.encode("cp1252"), {"encoding": "utf-8"}, "Line 1.*not valid utf-8"),
        (CLEAN.encode("utf-16"), {"encoding": "cp1252"}, "marked as utf-16"),
        (CLEAN, {"encoding": "klingon"}, "no encoding 'klingon'"),
        (CLEAN, {"delimiter": ";;"}, "one punctuation mark"),
        (CLEAN, {"decimal": ";"}, "--decimal"),
        (CLEAN, {"header_row": 0}, "counted from 1"),
        (CLEAN, {"header_row": 9}, "empty from line 9"),
        ("\n" + CLEAN, {"header_row": 1}, "blank line"),
        (CLEAN, {"sheet": "a"}, "--sheet a.*does not apply"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_faults_are_named(read, content, options, message):
    with pytest.raises(DataError, match=message):
        read(content, **options)


def test_only_local_files_are_read(save, tmp_path):
    path = save(CLEAN)
    with pytest.raises(DataError, match=r"no file.*Did you mean 'data\.csv'"):
        read_table(tmp_path / "date.csv")
    with pytest.raises(DataError, match="not URLs"):
        read_table(path.as_uri())


@pytest.mark.parametrize("rows", [20, 2000])
@pytest.mark.parametrize("style", [{}, {"sep": ";", "decimal": ","}, {"quoting": 2}])
def test_floats_round_trip_exactly(read, rows, style):
    rng = np.random.default_rng(0)
    x = rng.normal(size=rows) * 10.0 ** rng.integers(-300, 300, rows)
    frame = pd.DataFrame(
        {"x": x, "u": rng.random(rows), "n": np.arange(rows), "g": ["a, b", "c"] * (rows // 2)}
    )
    frame.loc[3, "u"] = np.nan
    pd.testing.assert_frame_equal(read(frame.to_csv(index=False, **style)), frame, check_exact=True)


@pytest.mark.parametrize(
    ("start", "last", "expected"),
    [
        ("n,x\n1,0.5\n", "2.5,NA", [2.5, None]),
        ("n,x\n1,0.5\n", "2,oops", [2, "oops"]),
        ("n,x\n1,0.5\n", ",\n\n2,−1", [2, -1]),
        ("n,x\n1,0.5\n", ",", [1, 0.5]),
        ("n,x\n1,0.5\n", "9007199254740993,1", [9007199254740993, 1]),
        ("n;x\n1;0,5\n", "1.000;1.234", [1000, 1234]),
        ("n;x\n1;2\n", "1.000;2,5", [1000, 2.5]),
    ],
)
def test_a_surprise_far_down_a_long_file(read, start, last, expected):
    frame = read(start + start.partition("\n")[2] * 4000 + last + "\n")
    assert [values(frame[name])[-1] for name in frame] == expected


@pytest.mark.parametrize(
    ("last", "message"),
    [
        ("1,0.5", "Line 4002"),
        ("1,0.5,1/1/2021,7", "Line 4002"),
        ("1,0.5,1/2/2021", "'1/2/2021'.*line 4002"),
    ],
)
def test_a_fault_far_down_a_long_file(read, last, message):
    with pytest.raises(DataError, match=message):
        read("n,x,day\n" + "1,0.5,1/1/2021\n" * 4000 + last)


def test_a_long_clean_file_is_not_split_in_python(read, monkeypatch):
    monkeypatch.delattr("gss_py.data.files.delimited.split_rows")
    frame = read('"","x"\n' + "".join(f'"{row}",0.5\n' for row in range(1, 1001)) + "\n")
    pd.testing.assert_frame_equal(frame, pd.DataFrame({"x": 0.5}, index=np.arange(1, 1001)))


def test_a_workbook_reads_as_the_clean_file(workbook):
    path = workbook(Notes=[["Made in May"], ["by us"]], Data=[["Trial"], [], *([None, *row] for row in ROWS)])
    pd.testing.assert_frame_equal(read_table(path), FRAME)
    pd.testing.assert_frame_equal(read_table(path.rename(path.with_suffix(".csv")), header_row=3), FRAME)


def test_stored_numbers_and_dates_mix_with_typed_ones(workbook):
    rows = [["x", "day", "ok"], [1.234, dt.date(2021, 4, 3), True], ["2,5", "13/04/2021", False], ["#N/A"]]
    frame = read_table(workbook(Data=rows))
    assert values(frame["x"]) == [1.234, 2.5, None]
    assert values(frame["day"]) == [pd.Timestamp("2021-04-03"), pd.Timestamp("2021-04-13"), None]
    assert values(frame["ok"]) == [True, False, None]


def test_choosing_a_sheet(workbook):
    path = workbook(First=[["a", "b"], [1, 2]], Second=ROWS)
    for sheet in ("second", 2, "2"):
        pd.testing.assert_frame_equal(read_table(path, sheet=sheet), FRAME)
    with pytest.raises(DataError, match=r"'First' and 'Second'.*--sheet First"):
        read_table(path)
    with pytest.raises(DataError, match="Did you mean 'Second'"):
        read_table(path, sheet="Secnd")


def test_faulty_workbooks(workbook, read):
    with pytest.raises(DataError, match=r"Cell B2.*never computed"):
        read_table(workbook(Data=[["x", "y"], [1, "=A2*2"], [2, 4]]))
    with pytest.raises(DataError, match="is empty"):
        read_table(workbook(Data=[]))
    path = workbook(Data=ROWS)
    with pytest.raises(DataError, match="does not apply"):
        read_table(path, delimiter=";")
    with pytest.raises(DataError, match="damaged"):
        read(path.read_bytes()[:900])
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("data.csv", CLEAN)
        archive.writestr("more.csv", CLEAN)
    with pytest.raises(DataError, match="zip archive"):
        read_table(path)


def test_parquet(tmp_path, read):
    pytest.importorskip("pyarrow")
    path = tmp_path / "data.parquet"
    stored = FRAME.assign(city=FRAME["city"].astype("category")).set_axis([5, 3, 9])
    decimals = [decimal.Decimal(str(value)) for value in FRAME["température"]]
    stored.assign(température=decimals).rename(columns={"dose": " dose "}).to_parquet(path)
    pd.testing.assert_frame_equal(read_table(path), stored)
    with pytest.raises(DataError, match="does not apply"):
        read_table(path, decimal=",")
    with pytest.raises(DataError, match="damaged"):
        read(path.read_bytes()[:-20])


@pytest.mark.parametrize(
    ("module", "start", "extra"),
    [("openpyxl", b"PK\x03\x04", "excel"), ("pyarrow.parquet", b"PAR1\x15", "parquet")],
)
def test_a_missing_extra_says_how_to_install_it(read, monkeypatch, module, start, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(DataError, match=rf'pip install "\.\[{extra}\]"'):
        read(start)
