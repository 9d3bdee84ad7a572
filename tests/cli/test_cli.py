"""The command line gives the library's answers, and meets mistakes with one plain message."""

import csv
import errno
import inspect
import io
import json
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal, assert_series_equal

import gss_py as gss
from gss_py.cli import arguments, commands, main
from gss_py.errors import Message

FORMULA = "y ~ s(dose) + sex"
ROOT = Path(gss.__file__).parent.parent


def trial(n=120):
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.uniform(size=(n, 3)).round(4), columns=["dose", "age", "mass"])
    data = data.assign(sex=np.resize(["f", "männlich"], n), w=rng.integers(1, 3, n))
    noise = rng.normal(0, 0.2, n) / np.sqrt(data.w)
    return data.assign(y=(3 + np.sin(6 * data.dose) + 0.5 * (data.sex == "f") + noise).round(4))


@pytest.fixture(scope="module")
def fit():
    return gss.ssanova(FORMULA, trial(), weights="w")


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch, fit):
    monkeypatch.chdir(tmp_path)
    trial().to_csv("trial.csv", index=False)
    trial().drop(columns="y").head(5).to_csv("new.csv", index=False)
    fit.save("model.gss")


@pytest.fixture
def run(capsys):
    """Standard output and standard error of a command that must end with this status."""

    def command(line, status=0):
        try:
            found = main(shlex.split(line))
        except SystemExit as stop:
            found = stop.code
        out, err = capsys.readouterr()
        assert found == status, err
        return out, err

    return command


def table(text):
    return pd.DataFrame(list(csv.DictReader(io.StringIO(text))))


def process(*words, variables=()):
    variables = {**os.environ, "PYTHONPATH": str(ROOT), **dict(variables)}
    command = [sys.executable, "-m", "gss_py", *words]
    return subprocess.Popen(command, env=variables, stdout=subprocess.PIPE, stderr=subprocess.PIPE)


def test_fit_prints_the_summary_and_writes_the_report_and_the_model(run, fit):
    out, err = run(f'fit trial.csv "{FORMULA}" --weights w --report r.html --title "My trial" --save m.gss')
    assert (out, err) == (f"{fit.summary()}\n", "")
    assert "<title>My trial</title>" in Path("r.html").read_text(encoding="utf-8")
    assert_series_equal(gss.load("m.gss").fitted, fit.fitted, check_index_type=False)


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--method gcv --alpha 1.4", {"method": "gcv", "alpha": 1.4}),
        ("--method ubr --sigma 0.2", {"method": "ubr", "sigma": 0.2}),
        ("--method kfold --folds 4", {"method": "kfold", "folds": 4}),
        ("--df 9 --solver exact", {"df": 9, "solver": "exact"}),
        ("--smoothing 1e-5", {"smoothing": 1e-5}),
        ("--smoothing 's(dose, m=2)=2e-5'", {"smoothing": {"s(dose)": 2e-5}}),
    ],
)
def test_fitting_options_reach_the_fit(run, flags, options):
    out, _ = run(f'fit trial.csv "{FORMULA}" --json {flags}')
    assert json.loads(out) == gss.ssanova(FORMULA, trial(), **options).summary().to_dict()


def test_every_keyword_of_the_library_has_a_flag():
    def keywords(function):
        parameters = inspect.signature(function).parameters.values()
        return {item.name for item in parameters if item.kind is item.KEYWORD_ONLY} - {"context"}

    assert keywords(gss.ssanova) - {"constraints"} == {*arguments.FITTING, *arguments.FIXING}
    assert keywords(gss.select) == set(arguments.SELECTING)
    assert keywords(gss.read_table) == {*arguments.READING, "dayfirst"}


def test_select(run):
    formula = "y ~ s(dose)*s(age) + s(mass) + sex"
    expected = gss.select(formula, trial(), keep="s(mass)", level=0.01, seed=3)
    line = f'select trial.csv "{formula}" --keep "s(mass)" --level 0.01 --seed 3'
    found = json.loads(run(f"{line} --json --save m.gss --no-rows --solver lowrank")[0])
    assert found["terms"] == expected.terms == gss.load("m.gss").terms == ["s(dose)", "s(mass)", "sex"]
    assert [step["reason"] for step in found["steps"]] == expected.table["reason"].tolist()
    with pytest.raises(gss.FitError, match="without its rows"):
        gss.load("m.gss").predict()
    out, _ = run(f"{line} --report r.html")
    assert f"Selected: {expected.fit.formula}" in out
    assert str(expected.fit.summary()) in out
    assert "ti(dose, age)" in Path("r.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("", {}),
        ("--kind observation --level 0.8", {"kind": "observation", "level": 0.8}),
        ("--kind simultaneous --draws 200 --seed 4", {"kind": "simultaneous", "draws": 200, "seed": 4}),
        ("--terms s(dose) --terms Intercept", {"terms": ["s(dose)", "Intercept"]}),
    ],
)
def test_predict_adds_the_intervals_to_the_last_bit(run, fit, flags, options):
    new = gss.read_table("new.csv")
    assert run(f"predict model.gss new.csv --interval -o out.tsv {flags}") == ("", "")
    expected = new.join(fit.interval(new, **options))
    assert_frame_equal(gss.read_table("out.tsv", delimiter="tab"), expected, check_exact=True)


def test_predict_copies_the_table_and_leaves_a_gap_for_a_gap(run, fit):
    Path("odd.csv").write_text(
        "Visits\n\n;ZIP;Dose ;SEX;count;day\nfirst;00501;0,5;f;3;13.04.2021\nsecond;10001;;f;;14.04.2021\n"
    )
    value = fit.predict({"dose": [0.5], "sex": "f"}).iloc[0]
    assert run("predict model.gss odd.csv")[0].splitlines() == [
        "row,ZIP,Dose,SEX,count,day,fit",
        f"first,00501,0.5,f,3,2021-04-13,{value}",
        "second,10001,,f,,2021-04-14,",
    ]
    rows = json.loads(run("predict model.gss odd.csv --json")[0])
    assert [(row["ZIP"], row["fit"]) for row in rows] == [("00501", value), ("10001", None)]


def test_a_long_table_keeps_its_codes_and_comes_whole(run, fit):
    new = pd.DataFrame({"dose": np.linspace(0.1, 0.9, 20_001), "sex": "f", "code": [*["12"] * 20_000, "007"]})
    new.to_csv("long.csv", index=False)
    for found in (
        table(run("predict model.gss long.csv")[0]),
        pd.DataFrame(json.loads(run("predict model.gss long.csv --json")[0])),
    ):
        assert found["code"].tolist() == new["code"].tolist()
        np.testing.assert_allclose(found["fit"].astype(float), fit.predict(new), rtol=1e-12)


@pytest.mark.parametrize("write", ["to_csv", "to_excel", "to_parquet"])
def test_a_header_alone_gives_a_header_alone(run, write):
    suffix = {"to_excel": "xlsx"}.get(write, write[3:])
    getattr(trial()[["dose", "sex"]].head(0), write)(f"none.{suffix}", index=False)
    assert run(f"predict model.gss none.{suffix} --interval") == ("dose,sex,fit,se,lower,upper\n", "")
    assert json.loads(run(f"predict model.gss none.{suffix} --json")[0]) == []
    assert "no rows" in run(f'fit none.{suffix} "dose ~ sex"', 2)[1]


def test_no_cell_can_become_a_formula(run):
    cells = ["=1+1", "+cmd", "-2+3", "@SUM(A1)", "a;=1+1", "-3.5", "plain - text"]
    pd.DataFrame({"dose": 0.5, "sex": "f", "=note": cells, "change": -1.5}).to_csv("cells.csv", index=False)
    found = table(run("predict model.gss cells.csv")[0])
    assert found["'=note"].tolist() == ["'=1+1", "'+cmd", "'-2+3", "'@SUM(A1)", "a;'=1+1", *cells[-2:]]
    assert set(found["change"]) == {"-1.5"}


def test_results_never_replace_a_column(run):
    run("predict model.gss new.csv -o once.csv")
    out, err = run("predict model.gss once.csv")
    assert table(out)["fit_2"].equals(table(out)["fit"])
    assert "already have fit, so the results are in fit_2" in err


def test_warnings_go_to_standard_error_and_name_flags(run):
    Path("far.csv").write_text("dose,sex\n5,f\n0.5,other\n")
    out, err = run("predict model.gss far.csv --unseen population")
    assert len(table(out)) == 2
    assert re.fullmatch(r"gss-py: warning: 1 of 2 rows lie outside[^\n]*\n", err)
    uneven = trial(400).assign(
        y=lambda d: d.y + 8 * d.dose * np.random.default_rng(0).normal(size=400) * d.dose
    )
    uneven.to_csv("uneven.csv", index=False)
    out, err = run('fit uneven.csv "y ~ s(dose)" --json')
    assert "--weights" in err
    assert err.splitlines() == [f"gss-py: warning: {note}" for note in json.loads(out)["notes"]]


def test_reading_options_settle_an_ambiguous_file(run):
    rows = [f"0{k}/0{k % 3 + 1}/2021|{k},{k * k % 7}00" for k in range(1, 10)]
    Path("odd.txt").write_bytes("\n".join(["a|b", "", "день|y", *rows]).encode("cp1251"))
    line = 'fit odd.txt "y ~ день" --json --header-row 3 --delimiter "|" --encoding cp1251'
    assert "with --dayfirst and" in run(line, 2)[1]
    assert "with --decimal ','" in run(f"{line} --monthfirst", 2)[1]
    data = {
        "день": [f"2021-0{k}-0{k % 3 + 1}" for k in range(1, 10)],
        "y": [k + k * k % 7 / 10 for k in range(1, 10)],
    }
    found = json.loads(run(f"{line} --monthfirst --decimal ,")[0])
    assert found["sigma"] == pytest.approx(gss.ssanova("y ~ день", data).sigma)


def test_a_message_cites_the_row_as_a_spreadsheet_numbers_it(run):
    lines = Path("trial.csv").read_text(encoding="utf-8").splitlines()
    lines[6] = "oops," + lines[6].partition(",")[2]
    Path("stray.csv").write_text("\n".join(lines), encoding="utf-8")
    for line in (f'fit stray.csv "{FORMULA}"', "predict model.gss stray.csv"):
        assert "row 7 ('oops')" in run(line, 2)[1]


FIT = f'fit trial.csv "{FORMULA}"'


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "required: command"),
        ("fit trial.csv", "required: FORMULA"),
        ("fit trial.csv y ~ dose", "double quotes"),
        ('fit "y ~ s(dose)" trial.csv', "Swap"),
        ('fit trail.csv "y ~ dose"', "Did you mean 'trial.csv'"),
        ('fit trial.csv "y ~ s(dos)"', "Did you mean 'dose'"),
        ('fit trial.csv "y ~ s(dose, df=4)"', "df= is not an option of a term. Use --df"),
        ('fit trial.csv "y ~ cube(dose)"', "Add its values to the data"),
        (f"{FIT} --methd gcv", "Did you mean '--method'"),
        (f"{FIT} --method reml", "--method reml is not one of"),
        (f"{FIT} --method ubr", "--method ubr needs the errors' known standard deviation: give --sigma."),
        (f"{FIT} --alpha 1.4", "--alpha 1.4 has no part in --method gml. Use --method gcv"),
        (f"{FIT} --alpha big", "--alpha: invalid float value: 'big'"),
        (f"{FIT} --df nan", "--df nan will not do"),
        (f"{FIT} --missing skip", "--missing must be"),
        (f"{FIT} --smoothing lots", "neither a number"),
        (f"{FIT} --smoothing 1 --smoothing s(dose)=1", "once as a number"),
        (f"{FIT} --smoothing s(age)=1", "--smoothing names 's(age)'"),
        (f"{FIT} --smoothing s(dose)=-1", '--smoothing "s(dose)=-1.0" will not do'),
        (f"{FIT} --bounds 1 0", "--bounds 1.0 0.0 will not do: give a lower and a higher limit, as in 0 1."),
        (f"{FIT} --method 'use df=3'", "--method 'use df=3' is not one of"),
        (f"{FIT} --variance-by sex --method loocv", "--method loocv is not available with --variance-by."),
        (f"{FIT} --weights wt", "no column 'wt'"),
        (f"{FIT} --sheet 2", "--sheet 2 does not apply"),
        (f"{FIT} --title T", "--title has no effect without --report"),
        (f"{FIT} --no-rows", "--no-rows has no effect without --save"),
        ('select trial.csv "y ~ s(dose)" --df 4', "has no option --df"),
        ('select trial.csv "y ~ s(dose)" --rule gcv --level 0.1', "--level 0.1 has no part in --rule gcv"),
        ("predict new.csv model.gss", "not a saved model"),
        ("predict model.gss new.csv --level 0.9", "--level has no effect without --interval"),
        ("predict model.gss new.csv --interval --level 95", "--level 95.0 will not do"),
        ("predict model.gss new.csv -o out.xlsx", "ends in .csv"),
        ("predict model.gss new.csv -o out.json", "Add --json"),
    ],
)
def test_a_mistake_is_one_plain_message(run, line, message):
    out, err = run(line, 2)
    assert out == ""
    assert err.startswith("gss-py: error: ")
    assert message in err
    assert len([text for text in err.splitlines() if not text.startswith("    ")]) == 1


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"{FIT} --report trial.csv", "would overwrite the file given as DATA"),
        (f"{FIT} --save ./sub/../trial.csv", "would overwrite"),
        (f"{FIT} --save twin", "would overwrite"),
        (f"{FIT} --save both --report both", "given as --report"),
        (f"{FIT} --report new.csv", "does not write a table"),
        (f"{FIT} --report absent/r.html", "no folder absent"),
        (f"{FIT} --save sub", "is a folder"),
        ("predict model.gss new.csv -o new.csv", "given as DATA"),
        ("predict model.gss new.csv -o model.gss", "given as MODEL"),
    ],
)
def test_outputs_are_checked_before_any_work(run, monkeypatch, line, message):
    Path("sub").mkdir()
    Path("twin").hardlink_to("trial.csv")
    before = {path: path.read_bytes() for path in Path().iterdir() if path.is_file()}
    monkeypatch.delattr(commands, "read_numbered")
    assert message in run(line, 2)[1]
    assert {path: path.read_bytes() for path in Path().iterdir() if path.is_file()} == before


@pytest.mark.parametrize(
    "message",
    [
        "k=3 in s(x, kind='sphere') is low.",
        "I(level==2) is constant.",
        "It has levels=['a'].",
        "Column 'df=1' is",
    ],
)
def test_only_options_are_respelt(message):
    assert Message(message).on_command_line == message


def test_the_examples_in_the_help_run(run):
    trial().to_excel("trial.xlsx", sheet_name="May", index=False)
    assert run("--version")[0] == f"gss-py {gss.__version__}\n"
    for command in ("fit", "select", "predict"):
        examples = run(f"{command} --help")[0].partition("examples:\n")[2].splitlines()
        assert examples[0] in run("--help")[0]
        for example in examples:
            # Drawing the reports is slow, and is tested above.
            out, _ = run(re.sub(r"--report \S+", "", example.removeprefix("  gss-py")))
            assert out or "-o" in example


@pytest.mark.slow
def test_an_ascii_console_gets_readable_text_and_a_pipe_gets_utf8():
    ascii_only = {"PYTHONIOENCODING": "ascii"}
    summary = process("fit", "trial.csv", FORMULA, variables=ascii_only)
    predictions = process("predict", "model.gss", "new.csv", variables=ascii_only)
    (text, complaints), (data, _) = summary.communicate(), predictions.communicate()
    assert (summary.returncode, complaints) == (0, b"")
    assert "mannlich" in text.decode("ascii")
    assert "männlich" in data.decode("utf-8")


def test_a_formula_typed_under_an_ascii_locale(run):
    trial().rename(columns={"dose": "dosé"}).to_csv("accents.csv", index=False)
    escaped = "dosé".encode().decode("ascii", "surrogateescape")
    assert json.loads(run(f'fit accents.csv "y ~ s({escaped})" --json')[0])["formula"] == "y ~ s(dosé)"


def test_a_closed_pipe_ends_quietly_and_loses_no_file():
    with process("fit", "trial.csv", FORMULA, "--save", "m.gss") as child:
        child.stdout.close()
        assert child.stderr.read() == b""
    assert child.returncode == 141
    assert gss.load("m.gss").nobs == 120


class Trickle(io.RawIOBase):
    """A device that takes a few bytes at a time, is busy at first, and may fill up."""

    def __init__(self, room):
        self.room, self.taken, self.busy = room, b"", True

    def writable(self):
        return True

    def write(self, data):
        if self.busy:
            self.busy = False
            return None
        if len(self.taken) >= self.room:
            raise OSError(errno.ENOSPC, "No space left on device")
        self.taken += bytes(data[:5])
        return len(data[:5])


@pytest.mark.parametrize(
    "line", ["predict model.gss new.csv", 'fit trial.csv "y ~ dose"', "predict --help", "--version"]
)
def test_the_output_is_whole_or_the_command_fails(run, monkeypatch, line):
    whole = run(line)[0].encode()
    for room, status in ((len(whole), 0), (5, 2)):
        device = Trickle(room)
        monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(device, "utf-8", write_through=True))
        assert ("No space left" in run(line, status)[1]) == bool(status)
        assert device.taken.replace(b"\r", b"") == whole[:room]
    monkeypatch.setattr(sys, "stdout", None)
    assert "standard output is closed" in run(line, 2)[1]


@pytest.mark.parametrize("start", [["-m", "gss_py"], ["gss-py"]])
def test_ctrl_c_during_the_imports_ends_quietly(start, tmp_path):
    (tmp_path / "gss-py").write_text("from gss_py.cli import main\nmain()")
    (tmp_path / "sitecustomize.py").write_text("""
import signal, sys

class Interrupting:
    def find_spec(self, name, *_):
        if name == "numpy":
            try:
                signal.raise_signal(signal.SIGINT)
            except KeyboardInterrupt:
                raise ImportError("as a compiled module would report it")

signal.signal(signal.SIGINT, signal.default_int_handler)
sys.meta_path.insert(0, Interrupting())
""")
    paths = {**os.environ, "PYTHONPATH": os.pathsep.join([str(tmp_path), str(ROOT)])}
    child = subprocess.run(
        [sys.executable, *start, "--version"], capture_output=True, cwd=tmp_path, env=paths
    )
    assert (child.returncode, child.stdout, child.stderr) == (130, b"", b"")


def test_a_terminal_gets_no_escapes_and_a_file_gets_the_cells_as_they_are(run, monkeypatch):
    trial().assign(note="\x1b[2Jgone").to_csv("noted.csv", index=False)
    assert "\x1b[2Jgone" in run("predict model.gss noted.csv")[0]
    assert "\\x1b[2J" in run("predict model.gss \x1b[2J.csv", 2)[1]
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    assert "\\x1b[2Jgone" in run("predict model.gss noted.csv")[0]


def test_a_selection_names_its_flag_and_leaves_the_formula_alone(run):
    trial().rename(columns={"dose": "log df=1"}).to_csv("odd.csv", index=False)
    out, _ = run("select odd.csv 'y ~ s(`log df=1`)' --rule gcv")
    assert out.startswith("Selection by --rule gcv from y ~ s(`log df=1`)\n")
