"""Text that leaves the package: options in two spellings, control characters and narrow encodings."""

import copy
import io
import pickle
import re
import sys
import unicodedata
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import gss_py as gss
from gss_py.cli.commands import _reworded
from gss_py.data.large.tally import Tally
from gss_py.errors import Message, keyword, marked, option, warn
from gss_py.inference.coverage import Coverage
from gss_py.notes import Note
from gss_py.terminal import encodable, escaped

pytestmark = pytest.mark.filterwarnings("ignore::gss_py.GssWarning")

NAME, LEVEL = "do\x1b[31m\nse\u202e", "lo\x9b2J\r\x07w"


@pytest.mark.parametrize(
    ("text", "python", "command"),
    [
        (option("method", "gcv"), "method='gcv'", "--method gcv"),
        (option("variance_by"), "variance_by=", "--variance-by"),
        (option("alpha", 2.0, "g"), "alpha=2", "--alpha 2"),
        (option("bounds", (0, None)), "bounds=(0, None)", "--bounds 0 none"),
        (option("decimal", ","), "decimal=','", "--decimal ','"),
        (keyword("sigma"), "sigma", "--sigma"),
    ],
)
def test_a_marked_option_has_two_spellings_and_other_text_has_one(text, python, command):
    error = gss.DataError(f"Column df=3 needs {text}.")
    with pytest.warns(gss.GssWarning) as heard:
        warn(f"Column df=3 needs {text}.")
    for item in (error, pickle.loads(pickle.dumps(error)), copy.deepcopy(error), heard[0].message):
        assert str(item) == f"{item}" == item.args[0] == f"Column df=3 needs {python}."
        assert Message(item).on_command_line == f"Column df=3 needs {command}."
    quoted = gss.FitError(f"In part 2: {marked(error)}")
    assert Message(quoted).on_command_line == f"In part 2: Column df=3 needs {command}."


def test_a_warning_has_the_code_of_its_note_even_when_blocks_are_tallied():
    tally = Tally()
    for _ in range(2):
        with tally.block(5):
            warn(Note("some", f"2 of 5 rows need {option('df')}."))
            warn("No note.")
    with pytest.warns(gss.GssWarning) as heard:
        tally.warn()
    found = [pickle.loads(pickle.dumps(item.message)) for item in heard]
    assert [item.code for item in found] == ["some", None]
    assert Message(found[0]).on_command_line == "4 of 10 rows need --df."


def test_the_command_line_rewords_a_note_and_keeps_its_code(data):
    model = gss.ssanova("y ~ g", data)._model
    fit = gss.Fit(replace(model, notes=(Note("some", f"Give {option('df')}."),)))
    assert [(note.code, note) for note in _reworded(fit).notes] == [("some", "Give --df.")]


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    x = rng.uniform(size=128)
    return pd.DataFrame({NAME: x, "g": np.resize(["high", LEVEL], 128), "y": np.sin(6 * x) + x[::-1] / 3})


@pytest.fixture(scope="module")
def results(data):
    formula = f"y ~ s(`{NAME}`) + g"
    fits = [gss.ssanova(formula, data, variance_by="g"), gss.density(data[[NAME]]), gss.spectrum(data[NAME])]
    compared = gss.compare(gss.ssanova(formula, data), gss.ssanova("y ~ g", data))
    return [*fits, *(fit.summary() for fit in fits), gss.select(formula, data), compared]


def controls(text):
    return {character for character in text if unicodedata.category(character) in ("Cc", "Cf")}


def test_names_and_levels_cannot_steer_the_terminal(results):
    for result in results:
        assert controls(repr(result)) <= {"\n"}
        assert "do\\x1b[31m\\nse\\u202e" in repr(result)
    table = re.search(r"Coefficients:\n(.*?)\n\n", repr(results[3]), re.DOTALL)[1].splitlines()
    assert "lo\\x9b2J\\r\\x07w" in table[-1]
    assert len({re.match(r"\S+ +\S+", line).end() for line in table[1:]}) == 1


def test_nor_can_they_in_errors_and_warnings(data):
    with pytest.raises(gss.DataError, match="is constant") as error:
        gss.ssanova(f"y ~ `{NAME}`", data.assign(**{NAME: 1.0}))
    with pytest.warns(gss.GssWarning, match="outside") as heard:
        gss.ssanova(f"y ~ s(`{NAME}`)", data).predict({NAME: [9.0]})
    assert not controls("".join([str(error.value), *(str(item.message) for item in heard)]))


def test_nor_in_the_regions_of_low_coverage():
    coverage = Coverage(0.9)
    coverage.level, coverage.mc_error = 0.95, 0.01
    coverage.by_region = pd.DataFrame(
        {"variable": [NAME], "from": [LEVEL], "coverage": [0.5], "mc_error": [0.01]}
    )
    assert len(repr(coverage).split("\n")) == 3
    assert controls(repr(coverage)) == {"\n"}


def test_ordinary_text_is_left_alone(data):
    assert escaped(text := "männlich 日本\u3000語 می\u200cشود a\\b") == text
    assert "Formula: y ~ 1 + g\n" in repr(gss.ssanova("\n  y ~ 1 +\n\tg\n", data).summary())


@pytest.mark.parametrize("encoding", ["cp1252", "cp437", "cp932", "ascii"])
def test_every_result_prints_on_a_code_page(results, monkeypatch, encoding):
    stream = io.TextIOWrapper(io.BytesIO(), encoding)
    monkeypatch.setattr(sys, "stdout", stream)
    print(*results, flush=True)
    text = stream.buffer.getvalue().decode(encoding)
    assert "<= 0.0" in text or "≤ 0.0" in text
    assert set(re.findall(r"\\u....", text)) == {"\\u202e"}


def test_no_respelling_changes_a_meaning():
    assert encodable("é ≤ ≠ ½ ≮ R² λ 日", "ascii") == "e <= != \\xbd \\u226e R^2 lambda \\u65e5"
