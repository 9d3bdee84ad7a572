"""A file read in blocks, or a folder, gives the frame that the same table gives when it is read whole."""

import gzip
import io
import os
import re
import sys
import warnings

import numpy as np
import pandas as pd
import pytest

from gss_py.data.files import blocks, read_numbered, read_table, spool
from gss_py.data.files.blocks import Piece, TableFiles
from gss_py.data.files.options import ReadingOptions
from gss_py.data.files.stacking import stacked
from gss_py.data.files.wanted import Wanted
from gss_py.errors import DataError, GssWarning

N = 600
DAYS = pd.date_range("2021-01-01", periods=N, freq="h")
FRACTIONS = [f"{k / 7:.5f}" for k in range(N)]


def table(cells, delimiter=",", other=range(N)):
    rows = zip(cells, other, strict=True)
    return "".join(f"{a}{delimiter}{b}\n" for a, b in [("x", "k"), *rows])


def late(usual, *last):
    """The last cells alone show what the column is."""
    return [*[usual] * (N - len(last)), *last]


@pytest.fixture(autouse=True)
def _small_blocks(monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_CHARACTERS", 1500)
    monkeypatch.setattr(blocks, "BLOCK_CELLS", 400)


@pytest.fixture
def save(tmp_path):
    def write(content, name="data.csv"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


def in_blocks(path, names=("x", "k"), **options):
    files = TableFiles(path, Wanted(names), ReadingOptions(**options))
    files.settle()
    frames, lines, _ = zip(*files.pieces("Reading"), strict=True)
    return Piece(stacked(frames), lines[0].append(list(lines[1:])), path)


def at_once(path):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(blocks, "BLOCK_CHARACTERS", 10**6)
        return read_table(path)


def read_columns(path, names):
    return read_numbered(path, Wanted(names), ReadingOptions()).frame


def outcome(read):
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        frame = read()
    return frame.astype(object).where(frame.notna(), None), [str(warning.message) for warning in raised]


TABLES = {
    "plain": table(FRACTIONS),
    "decimal commas": table([cell.replace(".", ",") for cell in FRACTIONS], ";"),
    "thousands that look like decimals": table(late("1.234", "1.234,5"), "\t"),
    "ambiguous until the end": table(late("1,234", "0,5"), ";"),
    "fractions after whole numbers": table(late("3", "2.5")),
    "missing marks": table(["."] * 400 + FRACTIONS[:197] + ["NA", "?", ""]),
    "a level that looks like a gap": table(["None"] * 400 + ["mild"] * 200),
    "codes before words": table(["007"] * 280 + ["a"] * 320),
    "a stray word": table(late("0.50", "<0.1")),
    "NA as a code": table(["NA"] * 400 + ["EU"] * 200),
    "NA as a gap": table(["EU", "NA"] * 299 + ["Asia"] * 2),
    "days that could be months": table(DAYS.strftime("%d/%m/%Y %H:%M")),
    "dotted dates, month first": table(late("01.02.2021", "01.13.2021")),
    "dates after gaps": table(["-"] * 400 + list(DAYS[:200].strftime("%Y-%m-%dT%H:%M:%SZ"))),
    "truths": table(late("TRUE", "", "false")),
    "percentages": table(late("12%", "", "0.5%")),
    "quoted lines": table(['"a,\n""b""\nc"'] * N),
    "inches": table(['5" nail', "pin", "pin"] * 200),
    "a title and blank rows": "Trial\n\n" + table(FRACTIONS).replace("0\n", "0\n\n,\n") + "\n" * 4000,
    "totals": table(["a"] * N) + f"Total,{sum(range(N))}\n\n",
    "a level named Total": table(late("a", "Total")),
    "row names": '"","x","k"\n' + "".join(f'"r{k}",{k / 4},{k}\n' for k in range(N)),
    "UTF-16": table(late("a", "Zürich")).replace("\n", "\r\n").encode("utf-16"),
    "a code page": table(late("a", "Genève", "Besançon", "Zürich")).encode("cp1252"),
    "gzip": gzip.compress(table(FRACTIONS).encode()),
    "spaces": table(FRACTIONS, "  "),
}


@pytest.mark.parametrize("name", TABLES)
def test_blocks_are_read_by_the_rules_of_the_whole_file(save, name):
    path = save(TABLES[name])
    (found, raised), (expected, due) = (
        outcome(lambda: in_blocks(path).frame),
        outcome(lambda: at_once(path)),
    )
    pd.testing.assert_frame_equal(found, expected, check_exact=True)
    assert raised == due


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (table(["0.25"] * 599 + ["0,25"], ";"), "on line 2 .* decimal point, but '0,25' .* line 601"),
        (table(["1,234"] * N, ";"), "ambiguous.*--decimal"),
        (table(late("13/01/2021", "01/13/2021")), "line 2 .* day first, but .* line 601"),
        (table(["5%"] * 300 + [""] * 299 + ["5"]), "line 2 .* line 601 .* differ in their unit"),
        (table(late("1", "1,2")), "Line 601 .* has 3 cells"),
        (table(late("1", '"open')), "Line 601 .* never closed"),
        (gzip.compress(table(FRACTIONS).encode())[:-200], "cut short"),
    ],
    ids=range(7),
)
def test_a_fault_far_down_is_cited_by_its_line(save, content, message):
    with pytest.raises(DataError, match=message):
        in_blocks(save(content))


def test_a_column_that_is_not_read_still_shows_the_decimal_mark(save):
    found = in_blocks(save(table(["1.234"] * N, ";", ["0,5"] * N)), ["X"]).frame
    assert found.to_dict("list") == {"X": [1234] * N}


def test_gaps_in_every_column_read_do_not_make_a_blank_row(save):
    piece = in_blocks(save(table(["", "1.5"] * 300)), ["x"])
    assert piece.lines.tolist() == list(range(2, N + 2))
    assert piece.frame["x"].isna().sum() == 300


@pytest.mark.parametrize("index", [pd.RangeIndex(N), pd.RangeIndex(5, 5 + 2 * N, 2), DAYS.rename("when")])
def test_parquet_keeps_its_types_and_labels(tmp_path, index):
    levels = pd.Categorical(["low"] * 500 + ["high"] * 100, ["low", "mid", "high"], ordered=True)
    pd.DataFrame({"x": levels, "k": range(N), "other": 1.0}, index).to_parquet(
        tmp_path / "a", row_group_size=250
    )
    pd.testing.assert_frame_equal(in_blocks(tmp_path / "a").frame, read_table(tmp_path / "a")[["x", "k"]])


def test_a_folder_is_one_table(save, tmp_path):
    save("x,k\n03/04/2021,1.5\n", "d/part10.csv")
    save("K,X\nNA,13/04/2021\n2,14/04/2021\n", "d/part2.csv")
    save("x,k\n", "d/part3.csv")
    pd.DataFrame({"x": pd.to_datetime(["2021-05-01"]), "k": [7]}).to_parquet(tmp_path / "d/part11.parquet")
    for name in ("_SUCCESS", ".part2.csv.crc", "README.txt", "notes.md"):
        save("not a table", f"d/{name}")
    frame = read_columns(tmp_path / "d", ["x", "k"])
    assert frame.index.tolist() == [
        ("part2.csv", 0),
        ("part2.csv", 1),
        ("part10.csv", 0),
        ("part11.parquet", 0),
    ]
    assert pd.DatetimeIndex(frame["x"]).strftime("%m-%d").tolist() == ["04-13", "04-14", "04-03", "05-01"]
    np.testing.assert_array_equal(frame["k"], [np.nan, 2, 1.5, 7])


def test_folders_named_for_values_give_columns(tmp_path):
    data = pd.DataFrame({"year": [2020, 2020, 2021], "site": ["a b", "c/d", None], "k": [1, 2, 3]})
    data.to_parquet(tmp_path / "d", partition_cols=["year", "site"])
    found = read_columns(tmp_path / "d", list(data)).sort_values("k").reset_index(drop=True)
    pd.testing.assert_frame_equal(found[list(data)].fillna("?"), data.fillna("?"), check_dtype=False)


def test_what_does_not_belong_in_a_folder_is_named(save, tmp_path):
    with pytest.raises(DataError, match="no CSV, Parquet or Excel file"):
        read_columns(tmp_path, ["x"])
    save("x,k\n1,2\n", "a.csv")
    save("x,k\n3,4\n", "b.txt")
    with pytest.warns(GssWarning, match=r"b\.txt in .* went unread"):
        assert len(read_columns(tmp_path, ["x"])) == 1
    save("z,k\n1,2\n", "c.csv")
    with pytest.raises(DataError, match=r"c\.csv has no column 'x', as .*a\.csv has"):
        read_columns(tmp_path, ["x"])


@pytest.mark.parametrize(("room", "parses"), [(10**9, 1), (10_000, 2)])
def test_text_is_parsed_once_if_the_disk_has_room(save, monkeypatch, room, parses):
    files, calls = TableFiles(save(table(FRACTIONS)), Wanted(["x"]), ReadingOptions()), []
    detect = blocks.detect_layout
    monkeypatch.setattr(blocks, "detect_layout", lambda *given: calls.append(given) or detect(*given))
    usage = spool.shutil.disk_usage(os.curdir)._replace(free=room)
    monkeypatch.setattr(spool.shutil, "disk_usage", lambda folder: usage)
    for _ in range(2):
        frame = pd.concat(piece.frame for piece in files.pieces("Reading", keep=True))
        assert frame["x"].tolist() == list(map(float, FRACTIONS))
    assert len(calls) == parses


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_on_a_terminal_alone(save, monkeypatch, terminal):
    import tqdm

    screen, bar = io.StringIO(), tqdm.tqdm
    screen.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(tqdm, "tqdm", lambda **given: bar(**{**given, "delay": 0, "mininterval": 0}))
    in_blocks(save(table(FRACTIONS)))
    assert bool(re.search(r"Reading: +59%", screen.getvalue())) == terminal == bool(screen.getvalue())
