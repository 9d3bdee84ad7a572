"""A saved or pickled model answers exactly as the original does."""

import datetime as dt
import os
import pickle
import subprocess
import sys
import zipfile
from dataclasses import replace
from decimal import Decimal
from fractions import Fraction
from functools import cache
from pathlib import Path
from uuid import UUID

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal, assert_index_equal, assert_series_equal
from saved import record
from simulate import without_tests

import gss_py as gss
from gss_py import storage
from gss_py.errors import option
from gss_py.notes import Note

fitted = cache(record.made)
NEW = record.new_rows()
SIX = {"x": [0.0, 1, 2, 3, 4, 5], "y": [0.1, 0.9, 2.2, 2.8, 4.1, 5.0]}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.gss"


def assert_same(first, second):
    part = first.outcomes[0] if first.family == "multinomial" else "mean"
    assert_frame_equal(first.interval(NEW, part=part), second.interval(NEW, part=part), check_exact=True)
    assert_frame_equal(first.components(), second.components(), check_exact=True)
    assert_frame_equal(first.anova(draws=20), second.anova(draws=20), check_exact=True)
    assert_series_equal(first.leverage, second.leverage, check_exact=True)
    assert (first.formula, first.notes, first.score) == (second.formula, second.notes, second.score)


@pytest.mark.parametrize("name", record.MODELS)
def test_every_kind_of_model_survives_saving_and_pickling(name, path):
    fit = fitted(name)
    fit.save(path)
    loaded = gss.load(path, context=record.FUNCTIONS)
    assert_same(loaded, fit)
    assert_same(pickle.loads(pickle.dumps(fit)), fit)
    loaded.save(path.with_name("again.gss"))
    assert path.with_name("again.gss").read_bytes() == path.read_bytes()


def test_notes_keep_their_codes_and_their_options(path):
    notes = Note("some_code", f"Give {option('method', 'gcv')}."), "Plain words."
    storage.save(replace(fitted("curve")._model, notes=notes), path)
    first, second = storage.load(path).notes
    assert (first, second, first.code, second.code) == (*notes, "some_code", "unknown")
    assert first.on_command_line == "Give --method gcv."


@pytest.mark.slow
def test_a_new_process_gives_the_same_summary_tests_intervals_and_report(path):
    data = record.sample(200).assign(z=lambda d: d.z.mask(d.a < 0.05))
    with pytest.warns(gss.GssWarning, match="distinct values"):
        fit = gss.ssanova("y ~ s(a) + g + s(two) + z", data, weights="w")
    fit.save(path)
    results = "fit.summary().to_dict(), fit.test('s(a)'), fit.interval(kind='simultaneous'), fit.report()"
    script = f"""
import pickle, sys, gss_py
fit = gss_py.load(sys.argv[1])
sys.stdout.buffer.write(pickle.dumps(({results})))
"""
    root = Path(gss.__file__).parent.parent
    child = subprocess.run([sys.executable, "-c", script, path], capture_output=True, cwd=root)
    assert child.returncode == 0, child.stderr.decode()
    summary, test, band, report = pickle.loads(child.stdout)
    assert summary == fit.summary().to_dict()
    assert_frame_equal(test, fit.test("s(a)"), check_exact=True)
    assert_frame_equal(band, fit.interval(kind="simultaneous"), check_exact=True)
    assert report == fit.report()


DAYS = pd.date_range("2021-03-26", periods=6)
INDEXES = {
    "range": pd.RangeIndex(10, -2, -2, name="id"),
    "repeats": pd.Index([3, 3, 1, 2**62, -1, 0]),
    "small": pd.Index(np.arange(6, dtype=np.uint8)),
    "floats": pd.Index([0.1, np.nan, np.inf, -0.0, 1e-300, 2.0], name=7),
    "booleans": pd.Index([True, False] * 3),
    "text": pd.Index(["a", "é", "", np.nan, "1", "\n"]),
    "string": pd.Index(["a", None, "c", "d", "e", "f"], dtype="string"),
    "nullable": pd.Index([1, None, 3, 4, 5, 2**60 + 1], dtype="Int64"),
    "arrow": pd.Index([1, None, 3, 4, 5, 6], dtype="int32[pyarrow]"),
    "arrow text": pd.Index(list("abcdef"), dtype="utf8[pyarrow]"),
    "days": DAYS,
    "seconds": DAYS.as_unit("s").insert(0, pd.NaT)[:6],
    "nanoseconds": DAYS.as_unit("ns") + pd.Timedelta(1, "ns"),
    "zoned": pd.date_range("2021-03-26", periods=6, tz="Europe/Paris"),
    "offset": DAYS.tz_localize(dt.timezone(dt.timedelta(hours=5, minutes=30))),
    "durations": DAYS - DAYS[0],
    "periods": pd.period_range("2020Q1", periods=6, freq="Q"),
    "months": pd.period_range("2020-01", periods=6, freq="M"),
    "intervals": pd.interval_range(0, 3, periods=6, closed="left"),
    "categories": pd.CategoricalIndex([*"baba", None, "b"], list("cba"), ordered=True, name="c"),
    "multi": pd.MultiIndex.from_arrays([[*"aabb", None, "c"], DAYS], names=["site", ("day", 1)]),
    "dates": pd.Index(DAYS.date),
    "mixed": pd.Index([1, "1", None, (2, ("x", 2.5)), b"\xff", 10**30], dtype=object),
    "objects": pd.Index(
        [Decimal("1.10"), Fraction(1, 3), UUID(int=5), dt.time(3), DAYS[0], pd.NA], dtype=object
    ),
}


@pytest.mark.parametrize("name", INDEXES)
def test_the_index_survives(name, path):
    index = INDEXES[name]
    gss.ssanova("y ~ x", pd.DataFrame(SIX, index)).save(path)
    found = gss.load(path).fitted.index
    assert_index_equal(found, index, exact=True)
    assert list(map(type, found)) == list(map(type, index))
    assert getattr(found, "freq", None) == getattr(index, "freq", None)


def test_labels_of_an_unknown_type_are_saved_as_text_with_a_warning(path):
    fit = gss.ssanova("y ~ x", pd.DataFrame(SIX, [Path(name) for name in "abcdef"]))
    with pytest.warns(gss.GssWarning, match="Path were saved as their text"):
        fit.save(path)
    assert gss.load(path).fitted.index.tolist() == list("abcdef")


@pytest.mark.parametrize(
    "levels",
    [[True, False], [7, 2**62], [0.1, 2.5], ["7", "07"], ["é", '"\\'], DAYS[:2], DAYS[:2] - DAYS[0]],
    ids=str,
)
def test_levels_survive(levels, path):
    data = pd.DataFrame({**SIX, "g": pd.Categorical(list(levels) * 3)})
    fit = gss.ssanova("y ~ x + g", data)
    fit.save(path)
    assert_frame_equal(gss.load(path).coefficients, fit.coefficients, check_exact=True)
    assert_series_equal(gss.load(path).predict(data[::-1]), fit.predict(data[::-1]), check_exact=True)


def test_a_model_without_rows_answers_what_needs_none(path):
    data = record.sample(400)
    fit = gss.ssanova("y ~ s(a) + s(b) + ti(a, b) + g + grade + s(lon)", data, solver="lowrank")
    fit.save(path, rows=False)
    content = path.read_bytes()
    assert b"row 17" not in content
    assert not any(value.tobytes() in content for value in data.y.to_numpy())
    loaded = gss.load(path)
    assert_frame_equal(loaded.interval(NEW), fit.interval(NEW), check_exact=True)
    assert_frame_equal(loaded.anova(robust=False), fit.anova(robust=False), check_exact=True)
    assert_frame_equal(loaded.test("ti(a, b)"), fit.test("ti(a, b)"), rtol=0.3, atol=0.005)
    assert without_tests(loaded.summary()) == without_tests(fit.summary())
    for needs_rows in (lambda: loaded.residuals, loaded.predict, loaded.coverage):
        with pytest.raises(gss.FitError, match="saved without its rows"):
            needs_rows()


def test_a_model_without_rows_still_reports(path):
    gss.ssanova("y ~ s(a, k=6)", record.sample(), solver="lowrank").save(path, rows=False)
    assert "s(a)" in gss.load(path).report()


def test_leaving_out_the_rows_of_an_exact_fit_warns_that_they_can_be_recovered(path):
    with pytest.warns(gss.GssWarning, match="solver='lowrank'"):
        fitted("exact-pair").save(path, rows=False)


def test_functions_must_be_supplied_again_and_be_the_same(path):
    fitted("context").save(path)
    with pytest.raises(gss.FormulaError, match=r'uses root, .*context=\{.*"root": root'):
        gss.load(path, context={"bell": record.bell})
    for other in ({"root": np.sqrt}, {"bell": lambda a, b: record.bell(2 * a, 2 * b)}):
        with pytest.raises(gss.FormulaError, match="same functions"):
            gss.load(path, context={**record.FUNCTIONS, **other})
    with pytest.raises(gss.FormulaError, match=r"middle=0\.4, not the 0\.5"):
        gss.load(path, context={**record.FUNCTIONS, "middle": 0.5})


def test_constants_are_saved_and_no_other_entry_hides_a_column(path):
    data = record.sample()
    context = {
        "ends": np.array([-1, 2]),
        "order": pd.Series(["west", "süd", "north"]),
        "p": np.float32(2),
        "z": data,
    }
    formula = "y ~ s(a, domain=ends) + C(g, levels=order) + I(`z`**p) + b"
    fit = gss.ssanova(formula, data, context=context)
    fit.save(path)
    for given in (None, context, {"b": 3}):
        assert_frame_equal(gss.load(path, context=given).interval(NEW), fit.interval(NEW), check_exact=True)


@pytest.mark.parametrize("fault", [OSError(28, "No space left on device"), KeyboardInterrupt()])
def test_a_failed_save_leaves_the_old_file_and_nothing_else(fault, path, monkeypatch):
    fitted("curve").save(path)
    before = path.read_bytes()

    def fail(*arguments, **options):
        raise fault

    monkeypatch.setattr(np.lib.format, "write_array", fail)
    with pytest.raises((gss.GssError, KeyboardInterrupt), match=r"No space left|^$"):
        fitted("pair").save(path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.skipif(os.name == "nt", reason="POSIX permissions and links")
def test_saving_again_follows_a_link_and_keeps_permissions(path):
    path.touch(0o600)
    link = path.with_name("link.gss")
    link.symlink_to(path)
    fitted("curve").save(link)
    assert link.is_symlink()
    assert zipfile.is_zipfile(path)
    assert path.stat().st_mode & 0o777 == 0o600


def test_places_that_cannot_be_saved_to(tmp_path):
    fit = fitted("curve")
    for place, message in (
        (tmp_path, "is a folder"),
        (tmp_path / "a" / "b", "no folder"),
        (None, "give a path"),
    ):
        with pytest.raises(gss.GssError, match=message):
            fit.save(place)
    with pytest.raises(gss.GssError, match="Only a regression"):
        storage.save(fitted("smoothest")._record, tmp_path / "model.gss", rows=False)
    with pytest.raises(gss.GssError, match="rows='no'"):
        fit.save(tmp_path / "model.gss", rows="no")
    assert not list(tmp_path.iterdir())


def test_a_file_without_rows_keeps_only_the_basis_functions_in_use(tmp_path):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.uniform(size=(600, 4)), columns=list("abct"))
    data["y"] = np.sin(4 * data.a) * data.b + data.c**2 + rng.normal(size=600)
    fit = gss.ssanova("y ~ s(a, b) + s(c) + s(t, period=1)", data)
    fit.save(tmp_path / "model.gss", rows=False)
    loaded = gss.load(tmp_path / "model.gss")
    basis, whole = loaded._model.basis, fit._model.basis
    for j in (0, 1):
        assert (
            basis.eigenbases[j].coefficients.shape[1]
            == basis.counts[j]
            < len(whole.eigenbases[j].eigenvalues)
        )
    for rows in (data, data.head(1)):
        assert loaded.interval(rows).equals(fit.interval(rows))
