"""Which rows are used, and what training and prediction make of them."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest

from gss_py.data import Dropped, prediction_rows, training_rows
from gss_py.errors import DataError
from gss_py.formula import Expression, parse


@pytest.fixture
def frame():
    columns = {"y": [1.0, 2, 3, 4], "x": [1.0, 10, 100, 1000], "g": list("abca"), "w": [1.0, 2, 3, 4]}
    return pd.DataFrame(columns, index=list("pqrs"))


def train(text, data, context=None, **options):
    return training_rows(parse(text, context), data, **options)


def predict(text, trained_on, data, **options):
    formula = parse(text)
    schema = training_rows(formula, trained_on).schema
    return prediction_rows(schema, formula.variables, formula.offsets, data, **options)


def lists(arrays):
    return {name: array.tolist() for name, array in arrays.items()}


@pytest.mark.parametrize("convert", [pd.DataFrame, dict, pl.DataFrame, pl.LazyFrame])
def test_every_kind_of_frame(frame, convert):
    data = convert(frame.to_dict("list") | {"unused": [[1], None, [2], [3]]})
    rows, schema, dropped = train("2 * y ~ s(log10(x)) + g + offset(w) + offset(2 * x)", data, weights="w")[
        :3
    ]
    assert lists(rows.values) == {"log10(x)": [0, 1, 2, 3], "g": [0, 1, 2, 0]}
    assert set(rows.columns) == set(schema.columns) == {"x", "g", "w"}
    assert rows.response.tolist() == [2, 4, 6, 8]
    assert rows.offset.tolist() == [3, 22, 203, 2004]
    assert rows.weights.tolist() == [1, 2, 3, 4]
    assert dropped == Dropped(4, 0, 0, {})


@pytest.mark.parametrize("convert", [pd.DataFrame, pl.LazyFrame])
@pytest.mark.parametrize("name", ["s", "C", "class", "dose-mg", "body mass", "2nd", "température", "^.*$"])
def test_awkward_names(name, convert):
    rows = train(f"y ~ s(`{name}`)", convert({"y": [1, 2], name: [3, 4]})).rows
    assert lists(rows.columns) == {name: [3, 4]}


def test_a_path_matches_names_loosely(tmp_path):
    path = tmp_path / "data.csv"
    path.write_text("Y, Dose ,x,X\n1,2,3,4\n5,6,7,8\n")
    rows = train("y ~ dose + X", path).rows
    assert lists(rows.values) == {"dose": [2, 6], "X": [4, 8]}
    assert lists(predict("y ~ dose", path, str(path)).rows.values) == {"dose": [2, 6]}


def test_an_ambiguous_column_of_a_file_matters_only_if_it_is_used(tmp_path):
    path = tmp_path / "data.csv"
    path.write_text("y,x,day\n1,2,03/04/2021\n5,6,04/05/2021\n")
    assert lists(train("y ~ x", path).rows.values) == {"x": [2, 6]}
    with pytest.raises(DataError, match="dayfirst"):
        train("y ~ day", path)


def test_one_mask_under_a_shuffled_index_with_repeats():
    gap = np.nan
    data = pd.DataFrame(
        {
            "y": [gap, 2, 3, 4, 5, 6, 7, gap],
            "g": ["z", None, "b", "z", "z", "a", "z", "z"],
            "o": [1, 1, 1, 1, 1, 1, gap, 1],
            "w": [1, 1, 2, gap, 0, 3, 1, 0],
            "unused": gap,
        },
        index=[9, 3, 3, 1, 7, 3, 0, 0],
    )
    rows, schema, dropped = train("y ~ g + offset(o)", data, weights="w")[:3]
    assert (rows.index.tolist(), rows.response.tolist(), rows.weights.tolist()) == ([3, 3], [3, 6], [2, 3])
    assert schema.variables["g"].levels == ("a", "b")
    assert dropped == Dropped(total=8, missing=4, zero_weight=2, by_column={"y": 1, "g": 1, "o": 1, "w": 1})


@pytest.mark.parametrize("fault", [np.inf, 0, -1, "oops"])
def test_a_dropped_row_raises_nothing(fault):
    data = {"y": [1, 2, 3, None], "x": [1, fault, 10, fault]}
    rows, _, dropped = train("y ~ log10(x)", data, weights=[1, 0, 1, fault or 1])[:3]
    assert lists(rows.values) == {"log10(x)": [0, 1]}
    assert (dropped.missing, dropped.zero_weight) == (1, 1)


def test_missing_raise(frame):
    frame.loc[["q", "s"], "x"] = np.nan
    with pytest.raises(DataError, match="'x' is missing in rows 'q' and 's'"):
        train("y ~ x", frame, missing="raise")
    assert len(train("y ~ x", frame, missing="raise", weights=[1, 0, 1, 0]).rows) == 2


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("y ~ log(x - 1)", {}, r"log\(x - 1\) is infinite or undefined in row 'p' \(-inf from x = 1.0\)"),
        ("sqrt(2 - y) ~ x", {}, r"rows 'r' \(nan from y = 3.0\) and 's'"),
        ("y ~ x + offset(1 / (w - 2))", {}, "row 'q'"),
        ("y ~ C(log(x - 1))", {}, "row 'p'"),
        ('y ~ where(log(x - 2) > 1, "a", "b")', {}, "row 'p'"),
        ("y ~ x", {"weights": [1, -2, 1, 1]}, r"weights is negative in row 'q' \(-2\)"),
        ("y ~ x", {"weights": [1, np.inf, 1, 1]}, "weights is infinite in row 'q'"),
        ("y ~ x", {"weights": [1, 2]}, "2 values, but the data have 4 rows"),
        ("y ~ x", {"weights": "g"}, "'g' must hold numbers to serve as weights"),
        ("y ~ x", {"weights": "ww"}, "Did you mean 'w'"),
        (
            "y ~ x",
            {"weights": [0, 0, 0, None]},
            "No rows.*'weights' is missing in 1 and the weight is zero in 3",
        ),
        ("y ~ x", {"missing": "rase"}, "Did you mean 'raise'"),
        ("y ~ X", {}, "no column 'X'. Did you mean 'x'"),
        ("g ~ x", {}, r"'g' must hold numbers to serve as the response.*'p' \('a'\)"),
        ('where(x > 1, "a", "b") ~ w', {}, "is a factor"),
        ("y ~ x + offset(g)", {}, "to serve as an offset"),
        ("y ~ I(x * w)", {"context": {"w": 2}}, "'w' is both a constant in context and a column"),
    ],
)
def test_mistakes_in_training(frame, text, options, message):
    with pytest.raises(DataError, match=message):
        train(text, frame, **options)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (np.ones((3, 2)), "not ndarray"),
        (None, "not NoneType"),
        ({"y": [1, 2, 3], "x": [1, 2]}, "'y' has 3 and 'x' has 2"),
        ({"y": [], "x": []}, "no rows"),
        (pd.DataFrame([[1, 2, 3]], columns=["y", "x", "x"]), "2 columns go by the name 'x'"),
        ({"y": pd.Series([1, 2]), "x": pd.Series([1, 2], index=[1, 2])}, "index differs"),
        ({"y": pd.Categorical([1, 2]), "x": [1, 2]}, "categorical"),
        ({"y": pd.to_datetime(["2020", "2021"]), "x": [1, 2]}, "holds dates"),
    ],
)
def test_unsuitable_data(data, message):
    with pytest.raises(DataError, match=message):
        train("y ~ x", data)


def test_duplicate_names_that_are_not_used():
    data = pd.DataFrame([[1, 2, 3, 4]], columns=["y", "z", "z", "x"])
    assert lists(train("y ~ x", data).rows.values) == {"x": [4]}


def test_series_are_aligned_by_label_or_refused(frame):
    assert train("y ~ x", frame, weights=frame.w[::-1]).rows.weights.tolist() == [1, 2, 3, 4]
    assert train("y ~ x", frame[1:3], weights=frame.w).rows.weights.tolist() == [2, 3]
    rows = train("y ~ x", {"y": frame.y, "x": frame.x[::-1]}).rows
    assert (rows.index.tolist(), rows.values["x"].tolist()) == (list("pqrs"), [1, 10, 100, 1000])
    counted = frame.reset_index()
    for data, weights in [
        (frame, counted.w),
        (frame.set_axis([0, 0, 1, 1]), counted.w),
        (frame.to_dict("list"), counted.w[::-1]),
    ]:
        with pytest.raises(DataError, match="index differs"):
            train("y ~ x", data, weights=weights)


@pytest.mark.parametrize(
    "function",
    [lambda x: x - x.mean(), lambda x: x / x.max(), np.cumsum, np.sort, np.gradient, lambda x: x - x[0]],
)
def test_a_function_of_the_whole_column_is_refused(frame, function):
    for text in ("y ~ s(f(x))", "y ~ w + offset(f(x))"):
        with pytest.raises(DataError, match=r"f\(x\).*depends on the other rows"):
            train(text, frame, {"f": function})


def test_row_wise_functions_and_constants(frame):
    context = {"f": lambda x, k: x * k, "name": lambda g: np.where(g == "a", "A", "other"), "k": 2}
    rows = train("y ~ s(f(w, k)) + name(g)", frame, context).rows
    assert list(lists(rows.values).values()) == [[2, 4, 6, 8], [0, 1, 1, 0]]


def test_rows_are_read_only_copies_held_once():
    x, labels = np.array([1.0, 2, 3]), np.array([7, 8, 9])
    data = pd.DataFrame({"x": x, "y": x, "g": [1, 2, 1]}, index=pd.Index(labels, copy=False), copy=False)
    rows = train("y ~ x + C(g) + offset(x)", data, weights=x).rows
    assert x.flags.writeable
    assert not np.shares_memory(rows.index.to_numpy(), labels)
    for some in (rows, rows.take(slice(1, 3)), rows.take(np.array([2, 0])), pickle.loads(pickle.dumps(rows))):
        assert some.values["x"] is some.columns["x"]
        assert some.values["C(g)"] is some.columns["g"]
        for array in (some.values["x"], some.response, some.weights, some.offset):
            assert not array.flags.writeable
            assert not np.shares_memory(array, x)


def test_take(frame):
    rows = train("y ~ x", frame).rows
    for indexer in (slice(1, None, 2), np.array([1, 3]), np.array([False, True, False, True])):
        some = rows.take(indexer)
        assert (len(some), some.index.tolist(), some.response.tolist()) == (2, ["q", "s"], [2, 4])
        assert (some.values["x"].tolist(), some.weights, some.offset) == ([10, 1000], None, None)


def test_evaluate(frame):
    rows, schema, _ = train("y ~ x + g", frame)[:3]
    [product] = parse('y ~ I(x * (g == "a"))').variables
    assert rows.evaluate(product, schema).tolist() == [1, 0, 0, 1000]
    assert rows.evaluate(Expression.constant(2), schema).tolist() == [2, 2, 2, 2]
    for name, message in (("g", "is a factor"), ("w", "no column 'w'")):
        with pytest.raises(DataError, match=message):
            rows.evaluate(Expression.of_column(name), schema)


def test_a_column_as_a_number_and_as_a_factor(frame):
    new = predict("y ~ x + C(x)", frame, {"x": [100, 5]}, unseen="population")
    assert lists(new.rows.values) == {"x": [100, 5], "C(x)": [2, -1]}


def test_prediction_keeps_the_complete_rows(frame):
    data = pd.DataFrame({"g": ["c", "new", "a"], "w": [1, 1, 5], "x": [10, None, 1]}, index=[4, 4, 2])
    rows, complete, index = predict("y ~ log10(x) + g + offset(w)", frame, data, weights=[2, 0, 3])
    assert (complete.tolist(), index.tolist(), rows.index.tolist()) == (
        [True, False, True],
        [4, 4, 2],
        [4, 2],
    )
    assert lists(rows.values) == {"log10(x)": [1, 0], "g": [2, 0]}
    assert (rows.offset.tolist(), rows.weights.tolist(), rows.response) == ([1, 5], [2, 3], None)


@pytest.mark.parametrize("part", [slice(0, 0), slice(2, 3), slice(None, None, -1)])
def test_any_batch_gives_the_training_numbers(frame, part):
    text = 'y ~ s(log(x)) + g + C(w > 2) + I(x * (g == "a")) + offset(w)'
    expected, new = train(text, frame).rows.take(part), predict(text, frame, frame[part], weights="w").rows
    assert lists(new.values) == lists(expected.values)
    assert new.offset.tolist() == expected.offset.tolist()


def test_prediction_reads_only_what_it_needs(frame):
    schema = train("y ~ x + g", frame).schema
    new = prediction_rows(schema, [Expression.of_column("x")], [], {"x": 3, "g": ["new", None]})
    assert lists(new.rows.values) == {"x": [3, 3]}
    for data, count in [(frame, 4), ({"z": [1, 2]}, 2), ({"z": 1}, 1), (pl.LazyFrame({"z": [1, 2, 3]}), 3)]:
        assert len(prediction_rows(schema, [], [], data).rows) == count


def test_scalars_are_repeated(frame):
    assert lists(predict("y ~ x + g", frame, {"x": [1, 2], "g": "b"}).rows.values) == {
        "x": [1, 2],
        "g": [1, 1],
    }
    assert lists(predict("y ~ x + g", frame, {"x": np.array(5), "g": "c"}).rows.values) == {
        "x": [5],
        "g": [2],
    }


def test_an_unseen_level_at_the_population(frame):
    formula = parse('y ~ g + I((g == "a") + 2 * (g == "new"))')
    schema = training_rows(formula, frame).schema
    rows = prediction_rows(
        schema, formula.variables, [], {"g": ["new", "a", "other"]}, unseen="population"
    ).rows
    assert list(lists(rows.values).values()) == [[-1, 0, -1], [2, 1, 0]]
    assert rows.take(slice(0, 2)).evaluate(formula.variables[1], schema).tolist() == [2, 1]


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ({"x": [0]}, {}, r"log\(x\) is infinite or undefined in row 0"),
        ({"x": [np.inf]}, {}, "infinite in row 0"),
        ({"xx": [1]}, {}, "Did you mean 'xx'"),
        ({"x": [1]}, {"weights": [0]}, "zero in row 0"),
        ({"x": [1]}, {"unseen": "populaton"}, "Did you mean 'population'"),
    ],
)
def test_mistakes_in_prediction(frame, data, options, message):
    with pytest.raises(DataError, match=message):
        predict("y ~ log(x)", frame, data, **options)
