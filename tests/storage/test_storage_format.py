"""The file format: old files open, changes are deliberate, and bad files are refused."""

import importlib
import inspect
import io
import json
import pickle
import pkgutil
import zipfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from saved import record

import gss_py as gss
from gss_py.options import Options
from gss_py.spaces.basis import Basis
from gss_py.spaces.margin import Eigenbasis, Margin
from gss_py.storage import versions
from gss_py.storage.classes import CLASSES

SAVED = sorted(Path(__file__).parents[1].glob("saved/version-*/*.gss"))
PAIR = record.PRESENT / "pair.gss"


def members(path=PAIR):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def document_of(path=PAIR):
    return json.loads(members(path)["model.json"])


def fields_of(document, name):
    return next(entry["fields"] for entry in document["objects"] if entry["class"] == name)


def npy(array):
    stream = io.BytesIO()
    np.save(stream, array)
    return stream.getvalue()


@pytest.fixture
def altered(tmp_path):
    """Writes the recorded pair again, with another document or other members."""

    def write(document=None, replaced=(), compression=zipfile.ZIP_STORED):
        content = {**members(), "model.json": json.dumps(document or document_of()), **dict(replaced)}
        with zipfile.ZipFile(tmp_path / "altered.gss", "w", compression) as archive:
            for name, data in content.items():
                if data is not None:
                    archive.writestr(name, data)
        return tmp_path / "altered.gss"

    return write


@pytest.mark.parametrize("path", SAVED, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_every_recorded_file_gives_the_answers_recorded_with_it(path):
    expected = json.loads(path.with_suffix(".json").read_text(encoding="utf-8"))
    answers = record.answers(path.stem, gss.load(path, context=record.FUNCTIONS), expected.pop("new"))
    for name, value in expected.items():
        assert answers[name] == pytest.approx(value, rel=1e-6, abs=1e-7), name


def test_a_stored_class_changes_only_together_with_the_format():
    recorded = json.loads((record.PRESENT / "fields.json").read_text(encoding="utf-8"))
    assert not record.breaking_changes(recorded, record.class_fields()), "Raise VERSION and add a migration."
    assert recorded == record.class_fields(), "Old files still open. Run tests/saved/record.py."


def test_what_counts_as_a_breaking_change():
    old = {"a": {"x": "required", "y": "1"}, "b": {}}
    assert not record.breaking_changes(old, {"a": {"x": "0", "y": "1", "z": "None"}, "b": {}, "c": {}})
    assert record.breaking_changes(old, {"a": {"y": "2", "z": "required"}}) == [
        "a.x is gone",
        "a.y has another default",
        "a.z has no default",
        "b is gone",
    ]


def test_every_margin_and_basis_is_registered():
    names = [module.name for module in pkgutil.walk_packages(gss.__path__, "gss_py.")]
    concrete = {
        cls
        for name in names
        if name.startswith(("gss_py.spaces", "gss_py.columns", "gss_py.posterior", "gss_py.engine"))
        for _, cls in inspect.getmembers(importlib.import_module(name), inspect.isclass)
        if issubclass(cls, Margin | Eigenbasis | Basis) and not inspect.isabstract(cls)
    }
    assert len(concrete) > 10
    assert not concrete - set(CLASSES.values()), "Add it to gss_py/model/storage/classes.py."


def test_every_registered_class_is_in_a_recorded_file():
    present = [document_of(path) for path in record.PRESENT.glob("*.gss")]
    seen = {entry["class"] for document in present for entry in document["objects"]}
    assert seen == set(record.own_classes()), (
        "Add a model that uses it to tests/saved/record.py, and run that."
    )


def test_a_file_holds_only_json_and_plain_arrays():
    for name, content in members().items():
        if name == "model.json":
            assert b"gss_py." not in content
        else:
            assert np.load(io.BytesIO(content), allow_pickle=False).dtype.kind in "fi"


def test_a_field_added_since_takes_its_default(monkeypatch):
    @dataclass(frozen=True)
    class Later(Options):
        novelty: int = 7

    monkeypatch.setitem(CLASSES, "options", Later)
    assert gss.load(PAIR)._model.options.novelty == 7


def test_an_older_version_passes_through_each_migration(monkeypatch, altered):
    document, sigma = document_of(), gss.load(PAIR).sigma
    fields_of(document, "model")["variance"] = fields_of(document, "model").pop("sigma") ** 2

    def rename(document):
        fields_of(document, "model")["sigma"] = fields_of(document, "model").pop("variance")
        return document

    def take_root(document):
        fields_of(document, "model")["sigma"] **= 0.5
        return document

    monkeypatch.setattr(versions, "MIGRATIONS", {versions.VERSION: rename, versions.VERSION + 1: take_root})
    monkeypatch.setattr(versions, "VERSION", versions.VERSION + 2)
    assert gss.load(altered(document)).sigma == pytest.approx(sigma)


@pytest.mark.parametrize(
    "change",
    [
        lambda document: document.update(version=versions.VERSION + 1),
        lambda document: document["objects"][0].update({"class": "margin/torus"}),
        lambda document: fields_of(document, "options").update(novelty=1),
    ],
)
def test_a_newer_file_asks_for_an_upgrade(altered, change):
    change(document := document_of())
    with pytest.raises(gss.GssError, match=r"altered\.gss.*newer than gss_py.*Upgrade"):
        gss.load(altered(document))


def test_a_file_cut_anywhere_is_called_damaged(tmp_path):
    whole = PAIR.read_bytes()
    for size in (0, 4, 40, 1000, len(whole) // 2, len(whole) - 1):
        (tmp_path / "cut.gss").write_bytes(whole[:size])
        with pytest.raises(gss.GssError, match=r"cut\.gss is damaged: it is (cut short|empty)"):
            gss.load(tmp_path / "cut.gss")


def test_a_changed_byte_is_noticed_or_changes_nothing(tmp_path):
    path = record.PRESENT / "curve.gss"
    whole, expected, refused = path.read_bytes(), gss.load(path).fitted, 0
    # The end is the zip's directory, where no checksum helps.
    for position in [*range(0, len(whole), len(whole) // 60), *range(len(whole) - 200, len(whole))]:
        changed = bytearray(whole)
        changed[position] ^= 0x55
        (tmp_path / "changed.gss").write_bytes(changed)
        try:
            assert gss.load(tmp_path / "changed.gss").fitted.equals(expected)
        except gss.GssError:
            refused += 1
    assert refused > 60


def test_foreign_files_are_called_foreign(tmp_path, altered):
    np.savez(tmp_path / "arrays.npz", x=np.arange(3))
    (tmp_path / "table.csv").write_text("x,y\n1,2\n")
    (tmp_path / "fit.pickle").write_bytes(pickle.dumps(gss.load(PAIR)))
    for path in [*tmp_path.iterdir(), altered({"format": "another program's"})]:
        with pytest.raises(gss.GssError, match=rf"{path.name}.*not a saved model"):
            gss.load(path)


def test_paths_that_are_no_file(tmp_path):
    for path, message in (
        (tmp_path, "folder"),
        (tmp_path / "absent.gss", "No such file"),
        (3, "give a path"),
    ):
        with pytest.raises(gss.GssError, match=message):
            gss.load(path)


def test_an_array_of_objects_is_not_unpickled(altered):
    with pytest.raises(gss.GssError, match="holds object values"):
        gss.load(altered(replaced={"arrays/0.npy": npy(np.array([{}], dtype=object))}))


@pytest.mark.parametrize("text", ["y ~ s(__import__('os'))", "y ~ s(open('x'))", "y ~ s(a.real())"])
def test_the_formula_is_checked_like_any_other(altered, text):
    document = document_of()
    document["formula"]["text"] = text
    with pytest.raises(gss.FormulaError) as direct:
        gss.ssanova(text, record.sample())
    with pytest.raises(gss.FormulaError) as loaded:
        gss.load(altered(document))
    assert str(direct.value) in str(loaded.value)


def test_a_file_packed_again_opens_unless_it_is_oversized(altered):
    assert gss.load(altered(compression=zipfile.ZIP_DEFLATED)).edf == gss.load(PAIR).edf
    with pytest.raises(gss.GssError, match="would unpack to"):
        gss.load(altered(None, {"arrays/0.npy": npy(np.zeros(3_000_000))}, zipfile.ZIP_DEFLATED))


def test_an_array_cannot_claim_more_memory_than_it_fills(altered):
    stream = io.BytesIO()
    np.lib.format.write_array_header_1_0(stream, {"descr": "<f8", "fortran_order": False, "shape": (10**12,)})
    with pytest.raises(gss.GssError, match="does not hold an array of shape"):
        gss.load(altered(replaced={"arrays/0.npy": stream.getvalue()}))


@pytest.mark.parametrize(
    ("name", "field", "value", "message"),
    [
        ("model", "sigma", "large", "sigma of its model is of the wrong type"),
        ("model", "sigma", -1.0, "impossible"),
        ("model", "basis", {"object": 10**6}, "do not fit together"),
        ("model", "notes", [{"python": "os.system"}], "unknown kind"),
        ("model", "weighted", True, "lack some columns"),
        ("problem", "ranks", [1, 2], "do not match its terms"),
        ("problem", "n", 35, "35 labels"),
        ("component", "label", "s(q)", "not those of its formula"),
        ("component", "null", [5], "do not account"),
        ("design", "inputs", [[{"variable": "q"}]], "no variable q"),
        ("margin/polynomials", "m", 10**9, "order"),
    ],
)
def test_parts_that_do_not_fit_together(altered, name, field, value, message):
    document = document_of()
    fields_of(document, name)[field] = value
    with pytest.raises(gss.GssError, match=f"damaged.*{message}"):
        gss.load(altered(document))


@pytest.mark.parametrize(
    ("name", "field"),
    [
        ("model", "theta"),
        ("problem", "root"),
        ("design", "centre"),
        ("rows", "response"),
        ("eigenbasis/splines", "coefficients"),
        ("eigenbasis/splines", "knots"),
    ],
)
def test_an_array_that_is_absent_misshapen_or_undefined(altered, name, field):
    member = f"arrays/{fields_of(document_of(), name)[field]['array']}.npy"
    array = np.load(io.BytesIO(members()[member]))
    for content in (None, npy(np.concatenate([array, array]).T), npy(array * np.nan)):
        with pytest.raises(gss.GssError, match="is damaged"):
            gss.load(altered(replaced={member: content}))
