"""What results other than a fit share, tried on a small one of our own."""

import json
import pickle
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import gss_py as gss
from gss_py import storage
from gss_py.loading import load
from gss_py.notes import Note
from gss_py.posterior.model import Model
from gss_py.report.numbers import number
from gss_py.report.outline import Drawing, Outline, Statistic
from gss_py.report.prose import var
from gss_py.report.tables import ReportTable, TableColumn
from gss_py.result import Result
from gss_py.storage.kinds import Kind
from gss_py.storage.schema import SCHEMA

SCHEMA["test/toy"] = Kind(
    name=str,
    values=np.ndarray,
    notes=[Note],
    models=[Model],
    kernel=Callable | None,
    table=pd.DataFrame | pd.Series | None,
)


@storage.storable("test/toy")
@dataclass(frozen=True, eq=False)
class ToyRecord:
    name: str
    values: np.ndarray
    notes: tuple[Note, ...] = ()
    models: tuple[Model, ...] = ()
    kernel: Callable | None = None
    table: pd.DataFrame | pd.Series | None = None

    def check(self):
        storage.require(self.values.ndim == 1, "its values are not a list")


class Toy(Result[ToyRecord], record=ToyRecord):
    def _outline(self):
        record = self._record
        frame = pd.DataFrame({"value": record.values}).rename_axis("place")
        return Outline(
            title=f"A toy of {record.name}",
            statistics=[Statistic("Count", str(len(frame)), "how many there are")],
            findings=[f"{var(record.name)} is small."],
            tables={"Values": ReportTable("values", frame, [TableColumn("value", "Value", number)])},
            values={"largest": record.values.max()},
            method=["By counting."],
            call="toy = make()",
        )

    def _drawings(self):
        return [Drawing(lambda ax: ax.plot(self._record.values), "The values in order.")] * 2


RECORD = ToyRecord("<b>x", np.array([1.5, np.inf]), (Note("gap", "Mind the gap."),))


def again(record, folder, **options):
    Toy(record).save(folder / "toy.gss")
    return load(folder / "toy.gss", **options)


def test_the_summary_in_its_three_forms():
    summary = Toy(RECORD).summary()
    assert all(part in str(summary) for part in ("Count: 2", "<b>x is small.", "1.500", "- Mind the gap."))
    assert "<var>&lt;b&gt;x</var>" in summary._repr_html_()
    assert json.loads(json.dumps(summary.to_dict(), allow_nan=False)) == {
        "largest": None,
        "values": [{"place": 0, "value": 1.5}, {"place": 1, "value": None}],
        "notes": ["Mind the gap."],
    }


def test_the_report_and_the_plot(tmp_path):
    toy = Toy(RECORD)
    page = toy.report(tmp_path / "toy.html", title="Mine")
    assert page == (tmp_path / "toy.html").read_text(encoding="utf-8")
    assert all(part in page for part in ("<h1>Mine</h1>", "Mind the gap.", "By counting.", "1.500"))
    assert page.count("<img") == len(toy.plot().axes) == 2
    assert "<b>x" not in page
    ax = Figure().add_subplot()
    assert toy.plot(ax=ax) is ax.figure
    assert len(ax.lines) == 1


def test_a_result_is_immutable_pickles_and_loads_as_its_own_type(tmp_path):
    toy = Toy(RECORD)
    with pytest.raises(AttributeError, match="immutable"):
        toy.name = "y"
    for copy in (pickle.loads(pickle.dumps(toy)), again(RECORD, tmp_path)):
        assert type(copy) is Toy
        assert str(copy.summary()) == str(toy.summary())


def test_a_record_holds_several_models(tmp_path):
    x = np.linspace(1, 2, 30)
    data = {"x": x, "y": x + np.random.default_rng(0).normal(size=30)}
    fits = [gss.ssanova(text, data, context={"f": np.sqrt}) for text in ("y ~ x", "y ~ f(x)")]
    record = replace(RECORD, models=tuple(fit._model for fit in fits))
    for fit, model in zip(fits, again(record, tmp_path, context={"f": np.sqrt})._record.models, strict=True):
        assert gss.Fit(model).interval(data).equals(fit.interval(data))
    with pytest.raises(gss.FormulaError, match="same functions"):
        again(record, tmp_path, context={"f": np.exp})


def test_a_function_in_a_field_is_asked_for_by_the_field_s_name(tmp_path):
    record = replace(RECORD, kernel=np.sin)
    with pytest.raises(gss.GssError, match=r'context=\{"kernel": kernel\}'):
        again(record, tmp_path)
    assert again(record, tmp_path, context={"kernel": np.sin})._record.kernel is np.sin


def test_tables_come_back_as_they_were(tmp_path):
    columns = {"a": [1.5, np.nan], "b": ["u", "v"], 3: pd.to_datetime(["2020", "2021"]), "d": [True, False]}
    frame = pd.DataFrame(columns, pd.Index([7, 7], name="row")).assign(e=pd.Categorical(["p", "q"]))
    pd.testing.assert_frame_equal(again(replace(RECORD, table=frame), tmp_path)._record.table, frame)
    pd.testing.assert_series_equal(again(replace(RECORD, table=frame[3]), tmp_path)._record.table, frame[3])


def test_a_record_checks_itself_on_loading(tmp_path):
    with pytest.raises(gss.GssError, match="damaged: its values are not a list"):
        again(replace(RECORD, values=np.eye(2)), tmp_path)


def test_what_needs_a_regression_refuses_another_result(tmp_path):
    Toy(RECORD).save(tmp_path / "toy.gss")
    with pytest.raises(gss.GssError, match="'test/toy', not a regression"):
        storage.load(tmp_path / "toy.gss")


def test_a_name_is_given_once_and_only_if_the_schema_has_it():
    with pytest.raises(TypeError, match="taken by Model"):
        storage.storable("model")(ToyRecord)
    with pytest.raises(TypeError, match="no kind"):
        storage.storable("test/other")(Toy)
