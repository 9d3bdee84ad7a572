"""Each type of column, in each kind of frame, becomes the right floats on the right scale."""

import datetime as dt
import json
import subprocess
import sys
from decimal import Decimal
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from gss_py.data import Scale, prediction_rows, training_rows
from gss_py.errors import DataError
from gss_py.formula import parse


def train(x, term="x"):
    return training_rows(parse(f"y ~ {term}"), {"y": 1.0, "x": x})


def encode(x, term="x"):
    rows, schema, _ = train(x, term)[:3]
    [values], [scale] = rows.values.values(), schema.variables.values()
    return values.tolist(), scale


def predict(trained_on, x, term="x", **options):
    variables = parse(f"y ~ {term}").variables
    new = prediction_rows(train(trained_on, term).schema, variables, [], {"x": x}, **options)
    return new.rows.values[variables[0].text].tolist()


def objects(values):
    return np.array(values, dtype=object)


def arrow(values, kind):
    return pd.Series(values, dtype=pd.ArrowDtype(kind))


def types_of(values):
    return {
        f"{number}-{getattr(value, 'dtype', type(value).__name__)}": value
        for number, value in enumerate(values)
    }


def for_each(values):
    named = types_of(values)
    return pytest.mark.parametrize("x", named.values(), ids=named.keys())


NUMBERS = [3, None, 1, 20]
WORDS = ["b", None, "c", "a", "b"]
FLAGS = [True, None, False, True]
DAYS = [dt.datetime(1970, 1, 2, 12), None, dt.datetime(1969, 12, 31)]
SPANS = [dt.timedelta(hours=36), None, dt.timedelta(hours=-6)]

numbers = for_each(
    [
        NUMBERS,
        tuple(NUMBERS),
        objects([Decimal("3.0"), Decimal("NaN"), 1.0, np.int8(20)]),
        objects([3.0, pd.NA, 1.0, 20.0]),
        np.array(NUMBERS, dtype=float),
        np.array(NUMBERS, dtype=np.float32),
        np.ma.masked_equal([3, -99, 1, 20], -99),
        np.ma.masked_invalid([3, np.inf, 1, 20]),
        *(pd.Series(NUMBERS, dtype=kind) for kind in ("Int64", "UInt8", "Float32", "int64[pyarrow]", object)),
        pd.Series([3, np.nan, 1, 20], dtype="Sparse[float]"),
        arrow([Decimal(3), None, Decimal(1), Decimal(20)], pa.decimal128(5, 2)),
        pa.array([3.0, np.nan, 1.0, 20.0]),
        *(pl.Series(NUMBERS).cast(kind) for kind in (pl.Int32, pl.Float64, pl.Int128, pl.Decimal(9, 2))),
    ]
)


@numbers
def test_numbers_in_any_storage(x):
    assert encode(x) == ([3, 1, 20], Scale("number"))


@numbers
def test_numeric_codes_give_one_factor_in_any_storage(x):
    values, scale = encode(x, "C(x)")
    assert values == [1, 0, 2]
    assert json.dumps(scale.levels) == "[1, 3, 20]"


@for_each(
    [
        WORDS,
        ["b", np.nan, "c", "a", "b"],
        np.array(["b", " ", "c", "a", "b"]),
        np.array([b"b", b"", b"c", b"a", b"b"]),
        np.ma.masked_equal(objects(["b", "?", "c", "a", "b"]), "?"),
        *(pd.Series(WORDS, dtype=kind) for kind in (None, object, "string", "string[pyarrow]", "category")),
        arrow(WORDS, pa.string()),
        arrow(WORDS, pa.large_string()),
        pa.array(WORDS).dictionary_encode(),
        *(
            pl.Series(WORDS, dtype=kind)
            for kind in (pl.String, pl.Categorical, pl.Enum(["a", "b", "c", "d"]))
        ),
    ]
)
def test_a_grouping_column_has_the_same_codes_in_any_storage(x):
    assert encode(x) == ([1, 2, 0, 1], Scale("factor", ("a", "b", "c")))


@for_each(
    [
        FLAGS,
        np.ma.MaskedArray([True, True, False, True], [0, 1, 0, 0]),
        *(pd.Series(FLAGS, dtype=kind) for kind in (object, "boolean", "bool[pyarrow]", "category")),
        pl.Series(FLAGS),
    ]
)
def test_booleans_are_factors_as_predictors_and_numbers_elsewhere(x):
    values, scale = encode(x)
    assert (values, json.dumps(scale.levels)) == ([1, 0, 1], "[false, true]")
    assert encode(x, "I(2 * x + 1)")[0] == [3, 1, 3]
    assert training_rows(parse("x ~ z"), {"x": x, "z": 1}).rows.response.tolist() == [1, 0, 1]
    assert training_rows(parse("y ~ z"), {"y": range(4), "z": 1}, weights=x).rows.response.tolist() == [0, 3]


@for_each(
    [
        DAYS,
        ["1970-01-02T12:00", None, "1969-12-31"],
        [pd.Timestamp(DAYS[0]), pd.NaT, dt.date(1969, 12, 31)],
        *(np.array(DAYS, dtype=f"M8[{unit}]") for unit in ("h", "s", "ms", "us", "ns")),
        pd.Series(DAYS),
        pd.PeriodIndex(DAYS, freq="h"),
        arrow(DAYS, pa.timestamp("ms")),
        pl.Series(DAYS),
    ]
)
def test_dates_are_days_in_any_storage(x):
    assert encode(x) == ([1.5, -1], Scale("date"))
    assert encode(x, "C(x)")[0] == [1, 0]


@for_each([arrow([dt.date(1970, 1, 3), None], pa.date32()), pl.Series([dt.date(1970, 1, 3), None])])
def test_dates_without_a_time(x):
    assert encode(x) == ([2], Scale("date"))


def test_an_instant_is_one_float_in_every_unit():
    seconds = np.random.default_rng(0).integers(-2 * 10**9, 4 * 10**9, 500).astype("M8[s]")
    assert encode(seconds) == encode(seconds.astype("M8[ns]")) == encode(seconds.astype(str))


TOKYO = pd.Series(pd.to_datetime(["1970-01-02 09:00", None])).dt.tz_localize("Asia/Tokyo")


@for_each([TOKYO, TOKYO.astype(object), arrow(TOKYO, pa.timestamp("s", "Asia/Tokyo")), pl.Series(TOKYO)])
def test_zoned_dates_count_from_utc(x):
    values, scale = encode(x)
    assert (values, scale) == ([1], Scale("date", timezone="Asia/Tokyo"))
    assert str(scale.decode(np.array(values))[0]) == "1970-01-02 09:00:00+09:00"


def test_the_hour_that_repeats_when_the_clocks_go_back():
    hours = pd.to_datetime(["2021-10-31 00:30Z", "2021-10-31 01:30Z"]).tz_convert(ZoneInfo("Europe/Paris"))
    assert encode(list(hours.to_pydatetime())) == encode(hours)


def test_booleans_among_numbers_are_numbers_in_any_order():
    assert encode([True, 1, False]) == encode([1, True, False]) == ([1, 1, 0], Scale("number"))


def test_offsets_from_utc_in_text():
    assert encode(["1970-01-01T06:00-06:00", "1970-01-02T00:00Z"]) == (
        [0.5, 1],
        Scale("date", timezone="UTC"),
    )
    scale = encode(["1970-01-01T06:00-06:30"])[1]
    assert str(scale.decode(np.array([0.5]))[0]) == "1970-01-01 05:30:00-06:30"


@for_each(
    [
        SPANS,
        np.array(SPANS, dtype="m8[m]"),
        pd.Series(SPANS),
        arrow(SPANS, pa.duration("s")),
        pl.Series(SPANS),
    ]
)
def test_durations_are_days_in_any_storage(x):
    assert encode(x) == ([1.5, -0.25], Scale("duration"))


def test_durations_as_levels_sort_by_length():
    assert encode(pd.to_timedelta([10, 2], unit="D"), "C(x)")[0] == [1, 0]


def test_numerals_are_numbers_unless_declared_a_factor():
    text = ["10", " 2.5", "-1e2"]
    assert encode(text) == ([10, 2.5, -100], Scale("number"))
    assert encode(text, "C(x)") == ([2, 1, 0], Scale("factor", ("-1e2", " 2.5", "10")))
    assert encode(pd.Categorical([10, 2])) == ([1, 0], Scale("factor", (2, 10)))


def test_a_categorical_keeps_its_order_and_loses_unused_levels():
    x = pd.Categorical(["high", "low", "high"], ["low", "middle", "high"], ordered=True)
    assert encode(x) == encode(x, "C(x)") == ([1, 0, 1], Scale("factor", ("low", "high"), ordered=True))
    assert encode(pa.array(x)) == encode(x)
    assert encode(pl.Series(["a", "z"], dtype=pl.Enum(["z", "a"])))[1].levels == ("z", "a")


def test_intervals_as_levels():
    x = pd.cut([1, 12, 3], [0, 2, 10, 20])
    assert encode(x) == ([0, 2, 1], Scale("factor", ("(0, 2]", "(2, 10]", "(10, 20]"), ordered=True))
    assert predict(x, x[1:]) == [2, 1]


def test_listed_levels():
    assert encode(["a", "b"], 'C(x, levels=["c", "b", "a"])') == ([1, 0], Scale("factor", ("b", "a")))
    with pytest.raises(DataError, match=r"leaves out, in row 1 \('b'\)"):
        encode(["a", "b"], 'C(x, levels=["a", "c"])')


def test_long_identifiers_stay_distinct():
    big = [2**60 + 1, None, 2**60]
    for x in (big, pd.array(big, dtype="Int64"), pl.Series(big)):
        assert encode(x, "C(x)") == ([1, 0], Scale("factor", (2**60, 2**60 + 1)))


def test_factors_from_expressions():
    assert encode([1.5, 7.2, 1.1], "C(floor(x))") == ([0, 1, 0], Scale("factor", (1, 7)))
    assert encode([1, 5], 'where(x > 2, "big", "small")') == ([1, 0], Scale("factor", ("big", "small")))
    assert predict([1.5, 7.2], [7.9], "C(floor(x))") == [1]


def test_a_stray_word_is_accepted_inside_c():
    assert encode(["1", "2", "3+"], "C(x)") == ([0, 1, 2], Scale("factor", ("1", "2", "3+")))
    assert encode(["a", "b", "c", "7", 7]) == ([1, 2, 3, 0, 0], Scale("factor", ("7", "a", "b", "c")))


@pytest.mark.parametrize(
    ("x", "message"),
    [
        ([1.5, 2, "oops", 4], r"mostly numbers.*row 2 \('oops'\).*C\(\)"),
        (["1", "nan", "3"], r"row 1 \('nan'\)"),
        (["<LOD"] * 70 + list(range(30)), r"rows 0 \('<LOD'\).* and 65 more"),
        (["2021-02-27", "2021-02-28", "2021-02-30"], r"mostly dates.*row 2 \('2021-02-30'\)"),
        ([f"{n},5" for n in range(30)], "formatted numbers"),
        ([f"{n}/01/2021" for n in range(1, 30)], "formatted numbers or dates"),
        (["2021-01-01T00:00Z", "2021-01-02"], "time zone, but none in row 1"),
        ([1, -np.inf], r"'x' is infinite in row 1 \(-inf\)"),
        ([1, 10**400], "infinite in row 1"),
        (pd.Categorical([1, np.inf]), "infinite in row 1"),
        (["1", "1e999"], "infinite in row 1"),
        ([f"id{n}" for n in range(2001)], "2,001 levels.*Merge"),
        (np.array([1j, 2]), "complex"),
        ([1j, 2], "complex"),
        (np.ones((3, 1)), r"shape \(3, 1\)"),
        ([[1, 2], [3, 4]], "one value in each row"),
        (pl.Series([[1, 2], [3]]), "one value in each row"),
        ([dt.time(3), dt.time(4)], "type time"),
        ({1, 2}, "is a set"),
    ],
)
def test_columns_that_are_refused(x, message):
    with pytest.raises(DataError, match=message):
        train(x)


@pytest.mark.parametrize(
    ("x", "message"), [(np.arange(100_000), "100,000 levels"), (np.array([1, np.inf]), "infinite in row 1")]
)
def test_factors_that_are_refused(x, message):
    with pytest.raises(DataError, match=message):
        train(x, "C(x)")


@pytest.mark.parametrize(
    ("trained_on", "x", "term", "expected"),
    [
        (["a", "b", "c"], pd.Categorical(["c", "a"], ["c", "z", "a"]), "x", [2, 0]),
        (["7", "a", "b"], ["7"], "x", [0]),
        (["a", "b", "7"], np.array([7.0]), "x", [0]),
        (["01", "02"], [2], "C(x)", [1]),
        ([1, 2], [2.0, 1], "C(x)", [1, 0]),
        ([1, 2], ["2"], "C(x)", [1]),
        (np.array([0.1, 0.2], dtype=np.float32), [0.2], "C(x)", [1]),
        ([True, False], ["TRUE", 0], "x", [1, 0]),
        ([1.5, 2.5], ["7"], "x", [7]),
        ([1.5, 2.5], pd.Categorical([7]), "x", [7]),
        (DAYS, "1970-01-05", "x", [4]),
        (DAYS, np.datetime64("1970-01-05"), "x", [4]),
        (DAYS, ["1969-12-31"], "C(x)", [0]),
        (TOKYO, TOKYO.dt.tz_convert("Europe/Paris"), "x", [1]),
        (SPANS, pd.Timedelta("12h"), "x", [0.5]),
        (["a", "b"], [None, None], "x", []),
        (DAYS, np.array([np.nan]), "x", []),
        (TOKYO, pl.Series([None]), "x", []),
        ([1, 2], arrow([None], pa.null()), "x", []),
        (["a", "b"], [], "x", []),
    ],
)
def test_the_schema_decides_what_a_batch_means(trained_on, x, term, expected):
    assert predict(trained_on, x, term) == expected


@pytest.mark.parametrize(
    ("trained_on", "x", "message"),
    [
        ([1, 2], pd.Series(DAYS), "must hold numbers.*holds dates"),
        ([1, 2], ["many"], r"must hold numbers.*row 0 \('many'\)"),
        (DAYS, np.array([2021]), "must hold dates.*holds numbers"),
        (DAYS, TOKYO, "has a time zone"),
        (TOKYO, ["2021-01-01"], "no time zone.*Asia/Tokyo"),
        (SPANS, [3], "must hold durations"),
        (["a", "b"], pd.Series(DAYS), "holds dates.*factor"),
        (["north", "south"], ["nort"], r"row 0 \('nort'\).*'north' and 'south'.*unseen=\"population\""),
        (["07", "7", "a", "b", "c"], [7], "not seen"),
        (["7", "a", "b"], ["07"], "not seen"),
    ],
)
def test_batches_that_do_not_suit_the_schema(trained_on, x, message):
    with pytest.raises(DataError, match=message):
        predict(trained_on, x)


@pytest.mark.parametrize(
    ("scale", "value", "number"),
    [
        (Scale("number"), np.float32(2.5), 2.5),
        (Scale("factor", ("a", "b")), "b", 1),
        (Scale("factor", (3, 1)), 1.0, 1),
        (Scale("date"), "1970-01-02 06:00", 1.25),
        (Scale("date"), dt.date(1970, 1, 3), 2),
        (Scale("date", timezone="Asia/Tokyo"), "1970-01-02 09:00", 1),
        (Scale("date", timezone="Asia/Tokyo"), pd.Timestamp("1970-01-02", tz="UTC"), 1),
        (Scale("duration"), "36h", 1.5),
        (Scale("duration"), np.timedelta64(2, "D"), 2),
    ],
)
def test_one_value_is_encoded_and_decoded(scale, value, number):
    assert scale.encode(value) == number
    assert scale.encode(scale.decode(np.array([number]))[0]) == number


@pytest.mark.parametrize(
    ("scale", "value"),
    [
        (Scale("number"), "2021-01-01"),
        (Scale("number"), np.nan),
        (Scale("factor", ("a",)), "b"),
        (Scale("date"), 2021),
        (Scale("date"), "03/04/2021"),
        (Scale("date"), pd.NaT),
        (Scale("date"), "2021-01-01T00:00Z"),
        (Scale("date", timezone="Europe/Paris"), "2021-10-31 02:30"),
        (Scale("duration"), "3"),
        (Scale("duration"), "soon"),
    ],
)
def test_a_value_that_does_not_suit_its_scale(scale, value):
    with pytest.raises(DataError):
        scale.encode(value)


def test_decoding_gaps_and_the_population():
    assert Scale("factor", ("a", "b")).decode(np.array([1, -1, np.nan])).tolist() == ["b", None, None]
    assert Scale("date").decode(np.array([np.nan, 0])).isna().tolist() == [True, False]


@pytest.mark.slow
def test_polars_needs_no_pyarrow_and_is_not_imported():
    script = """
import sys
sys.modules["pyarrow"] = None
from gss_py.data import training_rows
from gss_py.formula import parse
assert "polars" not in sys.modules
import datetime, polars as pl
frame = pl.DataFrame({"y": [1, None], "g": ["a", "b"], "t": [datetime.datetime(1970, 1, 2)] * 2})
frame = frame.with_columns(pl.col("t").dt.replace_time_zone("UTC"), c=pl.col("g").cast(pl.Categorical))
assert training_rows(parse("y ~ g + c + t"), frame.lazy()).rows.values["t"].tolist() == [1]
"""
    root = str(Path(__file__).parents[2])
    subprocess.run([sys.executable, "-c", script], check=True, cwd=root)
